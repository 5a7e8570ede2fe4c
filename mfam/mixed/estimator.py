"""Fitting a mixed model: the start, the test of identification, the maximum and its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mfam._errors import InputError, listing, option
from mfam._linalg import RANK_TOLERANCE, independent_columns
from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Members
from mfam.inference.constraints import Constraints
from mfam.inference.optimiser import UnboundedError, maximise
from mfam.mixed.equations import MOST_CORE_ROWS, Equations, MixedLikelihood
from mfam.mixed.fixed import FixedEffects
from mfam.mixed.records import TraitTerms
from mfam.mixed.spec import MixedSpec
from mfam.mixed.terms import KinshipTerm, RandomTerm
from mfam.pedigree.links import components as connected_components

#: An eigenvalue below this, for traits of unit variance, puts a component on the boundary.
_BOUNDARY = 1e-6
#: A variance below this is reported as zero.
_ZERO = 1e-9
#: A parameter with less average information than this, per observation, has none.
_NO_INFORMATION = 1e-11
#: The most fixed columns that are rotated by a relationship matrix's eigenvectors, and made dense.
_MOST_ROTATED = 50
#: What each component needs of the data.
_NEEDS = {
    "A": "relatives who both have the trait",
    "C": "full sibs or twins, and other relatives to compare them with",
    "D": "full sibs or twins, and other relatives to compare them with",
    "PE": "people with several records of the trait that differ, or else repeats='mean'",
}


@dataclass(frozen=True, eq=False)
class MixedConstraints(Constraints):
    """The constraints of a mixed model.

    Attributes:
        numbers: The place in theta of each entry, on (component, trait, trait).
        group: On (component, trait). Traits of different groups are uncorrelated.
        definite: Which components stay positive semidefinite.
    """

    numbers: Ints
    group: Ints
    definite: Bools

    @classmethod
    def of(cls, numbers: Ints, zeros: Bools, allow_negative: bool) -> "MixedConstraints":
        """Semidefinite components, or only the residual, with some covariances held at zero."""
        n_components, p, _ = numbers.shape
        group = np.stack([connected_components(a, b, p) for a, b in map(np.nonzero, ~zeros)])
        definite = (np.arange(n_components) == n_components - 1) | (not allow_negative)
        within = np.unique(numbers[zeros & (group[:, :, None] == group[:, None, :])])
        none = cls(*cls.none(numbers.max() + 1), numbers, group, definite)
        return none.with_linear(np.eye(numbers.max() + 1)[within])

    @cached_property
    def multiplicity(self) -> Floats:
        return np.bincount(self.numbers.ravel()).astype(float)

    @cached_property
    def definite_parts(self) -> list[Ints]:
        return [
            numbers[np.ix_(group == label, group == label)]
            for numbers, group in zip(
                self.numbers[self.definite], self.group[self.definite], strict=True
            )
            for label in np.unique(group)
        ]

    @cached_property
    def implied_zeros(self) -> Ints:
        return np.unique(self.numbers[self.group[:, :, None] != self.group[:, None, :]])


class MixedEstimator:
    """A fitted mixed model. Its parameters are for traits in units of `fixed.sd`.

    Attributes:
        point: The likelihood at its maximum.
        free: Which parameters are estimated: neither held at zero, nor without information.
        unknown: Which covariances no data inform.
    """

    def __init__(
        self, spec: MixedSpec, records: Members, terms: TraitTerms, progress: bool = False
    ) -> None:
        self.spec, self.records, self.terms = spec, records, terms
        self.fixed = FixedEffects(records, terms)
        self.random_terms = spec.random_terms(records)
        equations = self.equations(self.random_terms, may_rotate=True)
        self.numbers, zeros = equations.numbers, spec.zero_mask(records.traits)
        self.constraints = MixedConstraints.of(self.numbers, zeros, spec.allow_negative)
        start = MixedLikelihood(equations, self._start(zeros), spec.reml, spec.allow_negative)
        held = np.isin(np.arange(len(start.theta)), self.numbers[zeros])
        self.unknown = self._identify(start, held)
        self.free = ~held & ~self.unknown
        try:
            optimum = maximise(start, self.constraints, progress)
        except UnboundedError as error:
            raise self._unbounded(error.point.singular_direction) from None
        self.point, self.converged = optimum.point, optimum.converged
        self.n_iterations = optimum.n_iterations

    def equations(self, terms: Sequence[RandomTerm], may_rotate: bool) -> Equations:
        """The mixed-model equations of these records, with some random terms.

        Args:
            may_rotate: Whether the records may be replaced by independent ones with the same
                likelihood. A relationship matrix's eigenvectors give those, if it is the only term
                and no value is missing.
        """
        from scipy.sparse import csr_array

        values, design, active = self.fixed.residuals, self.fixed.design, self.fixed.active
        if (
            may_rotate
            and len(terms) == 1
            and isinstance(term := terms[0], KinshipTerm)
            and self.records.missing is None
            and len(values) == term.n_levels <= MOST_CORE_ROWS
            and len(active) <= _MOST_ROTATED
        ):
            vectors, order = term.spectrum[1], np.argsort(term.level)
            values, design = vectors.T @ values[order], csr_array((design[order].T @ vectors).T)
            terms = [RandomTerm("A", np.arange(len(values)), len(values), term.eigenvalues**0.5)]
        return Equations(values, design, active, terms, self.spec.components)

    def _start(self, zeros: Bools) -> Floats:
        """The residuals' correlation matrix: half for E, and the other half shared equally."""
        residuals, identity = self.fixed.residuals, np.eye(len(self.records.traits))
        complete = residuals[np.isfinite(residuals).all(axis=1)]
        if len(complete) > 2 * len(identity):
            values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(complete.T)))
            if values[0] < RANK_TOLERANCE:
                raise self._unbounded(vectors[:, 0])
        correlations = pd.DataFrame(residuals).corr(min_periods=5).fillna(0).to_numpy()
        correlations = np.where(identity > 0, 1, correlations)
        ridge = max(0.02 - np.linalg.eigvalsh(correlations)[0], 0)
        correlations = (correlations + ridge * identity) / (1 + ridge)
        n_random = len(zeros) - 1
        shares = np.append(np.full(n_random, 0.5 / max(n_random, 1)), 0.5 if n_random else 1)
        matrices = np.where(np.any(zeros, axis=(1, 2), keepdims=True), identity, correlations)
        theta = np.empty(self.numbers.max() + 1)
        theta[self.numbers] = shares[:, None, None] * matrices
        return theta

    def _identify(self, start: MixedLikelihood, held: Bools) -> Bools:
        """The covariances that no data inform. Parameters that cannot be told apart are refused."""
        information = start.average_information
        empty = np.asarray(np.diag(information) < _NO_INFORMATION * start.equations.n_observations)
        variances = np.einsum("cii->ci", self.numbers)
        if (absorbed := np.take(empty, variances)).any():
            component, trait = np.argwhere(absorbed)[0]
            raise InputError(
                f"Cannot estimate the {self.spec.components[component]!r} variance of "
                f"{self.records.traits[trait]!r}: the mean and the covariates absorb it. It needs "
                f"several levels, and must not be in {option('adjust')} too."
            )
        others = np.setdiff1d(np.flatnonzero(~empty & ~held), variances)
        order = np.concatenate([variances.T.ravel(), others])
        scale = np.sqrt(np.diag(information)[order])
        gram = information[np.ix_(order, order)] / scale / scale[:, None]
        kept = independent_columns(gram)
        if len(kept) < len(order):
            lost = np.setdiff1d(np.arange(len(order)), kept)[0]
            earlier = kept[kept < lost]
            weights = np.linalg.solve(gram[np.ix_(earlier, earlier)], gram[earlier, lost])
            raise self._confounded(order[[*earlier[np.abs(weights) > 1e-5], lost]])
        return np.asarray(empty & ~held)

    def _confounded(self, parameters: Ints) -> InputError:
        """The error for parameters of which the data show only a combination."""
        component, first, second = np.nonzero(np.isin(self.numbers, parameters))
        names = [self.spec.components[c] for c in np.unique(component)]
        traits = [self.records.traits[t] for t in np.unique(first)]
        if (first == second).all() and len(traits) == 1:
            needs = [f"{name} needs {_NEEDS[name]}" for name in names if name in _NEEDS]
            needs += [
                f"{name!r} needs levels that several records share, and that no other term repeats"
                for name in names
                if name not in (*_NEEDS, "E")
            ]
            return InputError(
                f"The data cannot tell {listing(names)} apart for {traits[0]!r}: "
                f"{'; '.join(needs)}." + " Fit fewer components." * ("PE" not in names)
            )
        if (first != second).all() and len(traits) == 2:
            remedy = option("zero_correlations", [(names[-1], *traits)])
            return InputError(
                f"The data cannot tell {listing(names)} apart for the covariance of "
                f"{listing(traits)}. Hold one at zero, as with {remedy}."
            )
        return InputError(
            f"There are too few records to tell {listing(names)} apart for {listing(traits)}. Fit "
            "fewer traits or components."
        )

    def _unbounded(self, direction: Floats) -> InputError:
        """The error for an unbounded likelihood, given the combination of traits that causes it."""
        weights = np.abs(direction)
        traits = [t for t, w in zip(self.records.traits, weights, strict=True) if w > 0.05]
        subject = f"{'a combination of ' if traits[1:] else ''}{listing(traits)}"
        return InputError(
            f"The likelihood has no maximum: the model fits {subject} exactly, with no residual. "
            "Is a trait made from the others, is one copied within people or groups, or do too few "
            "people have them together? Fit fewer traits or components."
        )

    @cached_property
    def theta(self) -> Floats:
        """The estimates, with exact zeros where they are held at zero or all but vanish."""
        theta = np.where(self.free | self.unknown, self.point.theta, 0.0)
        vanishing = np.abs(np.einsum("cii->ci", theta[self.numbers])) < _ZERO
        vanishing &= self.constraints.definite[:, None]
        theta[self.numbers[vanishing[:, :, None] | vanishing[:, None, :]]] = 0
        return theta

    @cached_property
    def covariance(self) -> Floats:
        """The inverse of the average information, with zeros for parameters that are not free."""
        covariance, free = np.zeros((len(self.theta),) * 2), np.ix_(self.free, self.free)
        information = self.point.information[free]
        scale = np.sqrt(np.diag(information))
        values, vectors = np.linalg.eigh(information / scale / scale[:, None])
        root = vectors / scale[:, None] / np.sqrt(np.maximum(values, 1e-12))
        covariance[free] = root @ root.T
        return covariance

    @cached_property
    def singular(self) -> list[str]:
        """The components that are on the boundary of the positive semidefinite matrices."""
        least = np.linalg.eigvalsh(self.theta[self.numbers])[:, 0]
        on_edge = self.constraints.definite & (least < _BOUNDARY)
        return [name for name, edge in zip(self.spec.components, on_edge, strict=True) if edge]

    @property
    def loglik(self) -> float:
        """The log-likelihood in the data's units. REML's takes the fixed design as orthonormal."""
        fixed, reml = self.fixed, self.spec.reml
        n = np.isfinite(fixed.residuals).sum(axis=0) - reml * fixed.active.sum(axis=0)
        constant = n @ (np.log(2 * np.pi) / 2 + np.log(fixed.sd))
        return float(self.point.value - constant + reml * fixed.log_determinant / 2)

    @property
    def n_parameters(self) -> int:
        """The number of fixed effects and free covariance parameters."""
        return int(self.fixed.active.sum() + self.free.sum())

    def proportion_forms(self, weights: Floats, first: Ints, second: Ints) -> Floats:
        """The forms of a weighted sum of the components, over the traits' standard deviations."""
        select = np.eye(len(self.theta))[self.numbers]
        total = select.sum(axis=0)
        part = np.tensordot(weights, select[:, first, second], 1)
        return np.stack([part, total[first, first], total[second, second]])

    def correlation_forms(self, component: int, first: Ints, second: Ints) -> Floats:
        """The forms of a component's own correlations, as `Correlations` takes them."""
        select = np.eye(len(self.theta))[self.numbers[component]]
        return np.stack([select[first, second], select[first, first], select[second, second]])
