"""Fitting a mixed model: its likelihood, the start, the maximum and its covariance."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mfam._errors import InputError, listing
from mfam._linalg import RANK_TOLERANCE
from mfam._memory import expect
from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Members
from mfam.inference.optimiser import UnboundedError, maximise
from mfam.mixed import equations
from mfam.mixed.equations import Equations, SparseLikelihood, fit_fewer, too_large
from mfam.mixed.fixed import FixedEffects
from mfam.mixed.groups import Groups
from mfam.mixed.identify import described, hidden_directions
from mfam.mixed.likelihood import MixedLikelihood
from mfam.mixed.random_effects import RandomEffects
from mfam.mixed.records import TraitTerms
from mfam.mixed.relationships import Relationship
from mfam.mixed.sandwich import (
    SandwichErrors,
    check_clusters,
    errors_of_fixed,
    errors_of_theta,
    find_clusters,
)
from mfam.mixed.shapes import ShapeLikelihood, Shapes
from mfam.mixed.spec import MixedSpec
from mfam.mixed.terms import LinearModel
from mfam.pedigree.sparse import diagonal

#: The most of (records + effects) x traits x covariance parameters.
MOST_WORKING_NUMBERS = 200_000_000
#: What each of those takes at the peak of a fit.
_BYTES_PER_NUMBER = 28
#: An eigenvalue below this, for traits of unit variance, puts a component on the boundary.
_BOUNDARY = 1e-6
#: The most fixed columns that are rotated by a relationship matrix's eigenvectors, and made dense.
_MOST_ROTATED = 50


class MixedEstimator:
    """A fitted mixed model. Its parameters are for traits in units of `fixed.sd`.

    Attributes:
        model: The records and terms as matrices.
        rotation: The orthogonal matrix by which the records were made independent, if they were.
        point: The likelihood at its maximum.
        hidden: The directions of theta that the data leave open, as `hidden_directions` has them.
        unknown: Which covariances those directions move.
    """

    def __init__(
        self,
        spec: MixedSpec,
        records: Members,
        terms: TraitTerms,
        progress: bool = False,
        like: "MixedEstimator | None" = None,
    ) -> None:
        # `like` is a fit to the same rows with much the same values. Its terms are used again.
        self.spec, self.records, self.terms, self.progress = spec, records, terms, progress
        groups = like.random.groups if like else Groups.of(records, spec.by, spec.residual_by)
        self.fixed = fixed = FixedEffects(records, terms)
        self.random: RandomEffects = (
            like.random if like else RandomEffects(spec, records, groups, fixed.residuals)
        )
        random = self.random
        if spec.sandwich:
            check_clusters(random, self.cluster)
        self.model = LinearModel(
            fixed.residuals,
            fixed.design,
            fixed.active,
            random.terms,
            random.residual,
            spec.reml,
            spec.allow_negative,
        )
        theta = random.start(self.correlations)
        start = self._likelihood(theta if like is None else 0.02 * theta + 0.98 * like.point.theta)
        self.hidden = hidden_directions(random, start)
        self.unknown: Bools = np.any([np.zeros(len(theta)), *self.hidden.values()], axis=0)
        try:
            optimum = maximise(start, random.constraints, progress)
        except UnboundedError as error:
            raise self._unbounded(error.point.singular_direction) from None
        self.point: MixedLikelihood = optimum.point
        self.converged, self.n_iterations = optimum.converged, optimum.n_iterations

    def _likelihood(self, theta: Floats) -> MixedLikelihood:
        """The likelihood at theta: from sufficient statistics, or else by the sparse equations."""
        model, self.rotation = _rotated(self.model.unweighted())
        family = self.random.family if self.rotation is None else np.arange(len(self.records))
        if (shapes := Shapes.of(model, family)) is not None:
            self._check_size(shapes.values.size)
            return ShapeLikelihood(shapes, theta)
        sparse = Equations(model)
        self._check_size((len(model.values) + sparse.pattern.n_nodes) * sparse.n_traits)
        return SparseLikelihood(sparse, theta)

    def _check_size(self, n_rows: int) -> None:
        n, p = self.records.values.shape
        if (working := n_rows * len(self.random.units)) > MOST_WORKING_NUMBERS:
            cause = (
                f"{n:,} records of {p} traits need {working:,} numbers for their information, and "
                f"the limit is {MOST_WORKING_NUMBERS:,}"
            )
            raise too_large(cause, "fewer records or components", p, bool(self.spec.matrices))
        expect(_BYTES_PER_NUMBER * working, "its information", fit_fewer("fewer records", p))

    @cached_property
    def correlations(self) -> Floats:
        """The residuals' correlation matrix, made positive definite."""
        residuals, identity = self.fixed.residuals, np.eye(len(self.records.traits))
        complete = residuals[np.isfinite(residuals).all(axis=1)]
        if len(complete) > 2 * len(identity):
            values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(complete.T)))
            if values[0] < RANK_TOLERANCE:
                raise self._unbounded(vectors[:, 0])
        correlations = pd.DataFrame(residuals).corr(min_periods=5).fillna(0).to_numpy()
        correlations = np.where(identity > 0, 1, correlations)
        ridge = max(0.02 - np.linalg.eigvalsh(correlations)[0], 0)
        return np.asarray((correlations + ridge * identity) / (1 + ridge))

    def _unbounded(self, direction: Floats) -> InputError:
        """The error for an unbounded likelihood, given the combination of traits that causes it."""
        weights = np.abs(direction)
        traits = [t for t, w in zip(self.records.traits, weights, strict=True) if w > 0.05]
        if self.spec.allow_negative:
            remedy = "Leave allow_negative off, or fit fewer traits or components."
        else:
            remedy = "Fit fewer traits or components."
        subject = f"{'a combination of ' if traits[1:] else ''}{listing(traits)}"
        return InputError(
            f"The likelihood has no maximum: the model fits {subject} exactly, with no residual. "
            "Is a trait made from the others, is one copied within individuals or groups, or do "
            f"too few individuals have them together? {remedy}"
        )

    @cached_property
    def theta(self) -> Floats:
        """The estimates, with exact zeros where they are held at zero or all but vanish."""
        theta = np.where(self.random.held, 0.0, self.point.theta)
        return self.random.constraints.with_exact_zeros(theta)

    @cached_property
    def estimated(self) -> Bools:
        """The parameters that suffice to describe the fit: none is held at zero, or redundant."""
        return ~self.random.held & ~np.isin(np.arange(len(self.theta)), list(self.hidden))

    @cached_property
    def free(self) -> Bools:
        """Which parameters the data determine. A last place, which is False, answers for -1."""
        return np.append(~self.random.held & ~self.unknown, False)

    @cached_property
    def blank(self) -> Bools:
        """The entries that have no value: those that are `unknown`, and those that cannot arise.

        E has none between two groups, or between a trait that is repeated and one that is not.
        """
        random = self.random
        is_partial = (np.array(random.names) == "E") | (
            random.between[:, 0] != random.between[:, 1]
        )
        absent = is_partial[:, None, None] & (random.numbers < 0)
        return np.asarray(np.append(self.unknown, False)[random.numbers] | absent)

    @cached_property
    def by_record(self) -> SparseLikelihood:
        """The likelihood at its maximum, with a row for each record and no stand-ins."""
        if isinstance(self.point, SparseLikelihood):
            return self.point
        return SparseLikelihood(Equations(self.point.model), self.point.theta)

    def project(self, columns: Floats) -> Floats:
        """P at the maximum, times columns on (record, trait, column)."""
        root_weights, rotation = self.model.root_weights[:, None, None], self.rotation
        if self.spec.weights and rotation is None:
            return root_weights * self.point.project_records(root_weights * columns)
        if rotation is None:
            return self.point.project_records(columns)
        projected = self.point.project_records(np.tensordot(rotation, columns, 1))
        return np.tensordot(rotation, projected, (0, 0))

    @cached_property
    def projected(self) -> Floats:
        """P y, on (record, trait)."""
        return self.project(np.nan_to_num(self.model.values)[..., None])[..., 0]

    def covariance_times(self, trait: int, columns: Floats) -> Floats:
        """The fitted covariance among the records of one trait, times columns on (record, ...)."""
        parts = [(k.block(self.point.theta)[trait, trait], k) for k in self.model.kernels]
        return np.asarray(sum(part * kernel.times(columns) for part, kernel in parts if part))

    @cached_property
    def cluster(self) -> Ints:
        """A number for each record, which it shares with all that are not independent of it."""
        return find_clusters(self.random)

    @cached_property
    def robust(self) -> SandwichErrors:
        """The errors of theta by the sandwich, whether or not the fit reports those."""
        point, normal = self.point, self.inverse_information
        if isinstance(point, ShapeLikelihood) and (shapes := point.shapes.by_family()):
            cluster = self.cluster[shapes.record[:, 0]].repeat(shapes.record.shape[1])
            return errors_of_theta(ShapeLikelihood(shapes, point.theta), cluster, normal)
        return errors_of_theta(self.by_record, self.cluster, normal)

    @cached_property
    def robust_fixed(self) -> SandwichErrors:
        """Those of the active fixed effects, column by column and then trait by trait."""
        return errors_of_fixed(self.by_record, self.cluster)

    @cached_property
    def covariance(self) -> Floats:
        """The sampling covariance of theta."""
        return self.robust.covariance if self.spec.sandwich else self.inverse_information

    @cached_property
    def inverse_information(self) -> Floats:
        """The inverse of the average information, among the parameters that are `estimated`."""
        covariance, free = np.zeros((len(self.theta),) * 2), np.ix_(self.estimated, self.estimated)
        information = self.point.average_information[free]
        scale = np.sqrt(np.maximum(np.diag(information), 1e-12))
        values, vectors = np.linalg.eigh(information / scale / scale[:, None])
        root = vectors / scale[:, None] / np.sqrt(np.maximum(values, 1e-12))
        covariance[free] = root @ root.T
        return covariance

    @cached_property
    def singular(self) -> list[str]:
        """The components that are on the boundary of the positive semidefinite matrices."""
        on_edge: list[Ints] = [np.arange(0)]
        for numbers in self.random.constraints.definite_parts:
            values, vectors = np.linalg.eigh(self.theta[numbers])
            weights = np.abs(vectors[:, values < _BOUNDARY]).max(axis=1, initial=0)
            on_edge.append(numbers.diagonal()[weights > 1e-3])
        return described(self.random, np.concatenate(on_edge))[0]

    @property
    def loglik(self) -> float:
        """The log-likelihood in the data's units. REML's takes the fixed design as orthonormal."""
        fixed, reml, observed = self.fixed, self.spec.reml, np.isfinite(self.fixed.residuals)
        n = observed.sum(axis=0) - reml * fixed.active.sum(axis=0)
        constant = n @ (np.log(2 * np.pi) / 2 + np.log(fixed.sd))
        constant -= observed.sum(axis=1) @ np.log(self.model.root_weights)
        return float(self.point.value - constant + reml * fixed.log_determinant / 2)

    @property
    def n_parameters(self) -> int:
        """The number of fixed effects and of covariance parameters that are estimated."""
        return int(self.fixed.active.sum() + self.estimated.sum())

    @cached_property
    def n_individuals(self) -> int:
        """How many individuals have records."""
        return len(pd.unique(self.records.person_numbers))

    def relative_variances(self) -> Floats:
        """Each value's variance in the fit over its trait's mean, as groups and weights make it."""
        random, groups = self.random, self.random.groups
        is_residual = np.array(random.names)[:, None] == "E"
        parts = np.full((2, len(groups.level), len(self.records.traits)), np.nan)
        for part, chosen in zip(parts, (~is_residual, is_residual), strict=True):
            part[groups.group, groups.trait] = (
                random.weighted_sums(random.in_total * chosen) @ self.theta
            )
        shared, own = parts[:, groups.of_record]
        is_weighted = self.model.residual.numbers.diagonal().reshape(-1, own.shape[1]) >= 0
        variances = shared + own / self.model.root_weights[:, None] ** (2 * is_weighted.any(axis=0))
        return np.asarray(variances / np.nanmean(variances, axis=0))

    @property
    def sd(self) -> Floats:
        """The unit of each reported trait."""
        return self.fixed.sd[self.random.groups.trait]


def _rotated(model: LinearModel) -> tuple[LinearModel, Floats | None]:
    """A model with the same likelihood and independent records, and the rotation that gives them.

    A dense matrix's eigenvectors are such a rotation, if it is the only term and the records are
    otherwise alike: one for each level, with no gaps, groups or weights.
    Other models stay as they are.
    """
    from scipy.sparse import csr_array

    if len(model.terms) != 1 or len(model.residual.designs) > 1:
        return model, None
    (term,), n = model.terms, len(model.values)
    design, relationship = term.designs[0], term.relationship
    if not (
        relationship.is_dense
        and len(term.designs) == 1
        and n == relationship.n_levels <= equations.MOST_CORE_ROWS
        and (design.data == 1).all()
        and model.n_observations == model.values.size
        and len(model.active) <= _MOST_ROTATED
    ):
        return model, None
    values, vectors = relationship.spectrum
    rotation = vectors.T if (design.indices == np.arange(n)).all() else vectors[design.indices].T
    term = replace(
        term, relationship=Relationship(np.arange(n), n), designs=[diagonal(values**0.5)]
    )
    fixed = csr_array(rotation @ model.fixed.toarray())
    return replace(model, values=rotation @ model.values, fixed=fixed, terms=[term]), rotation
