"""A likelihood fit as a source of estimates and errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfam._errors import InputError
from mfam._linalg import is_positive_definite, positive_part
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.estimators.base import Estimator
from mfam.estimators.blocks import Blocks, Options
from mfam.estimators.likelihood.constraints import (
    Constraints,
    Restrictions,
    free_directions,
    matched,
)
from mfam.estimators.likelihood.identify import check_identified
from mfam.estimators.likelihood.means import MeanModel
from mfam.estimators.likelihood.objective import Objective, Stacked
from mfam.estimators.likelihood.optimiser import UnboundedError, maximise
from mfam.estimators.likelihood.profile import profile_limits
from mfam.forms.named import ANOVA, SRIVASTAVA
from mfam.inference import classical
from mfam.inference.entries import Entries
from mfam.inference.information import own_traits_variance
from mfam.inference.parameters import Correlations
from mfam.inference.plugin import Components, Local, Lookup
from mfam.inference.theory import carry_to_null, positive_variance
from mfam.reduction.study import ReducedStudy
from mfam.results.likelihood_fit import Solution
from mfam.results.source import Counts, Errors, Settings, Slopes

NOT_CONVERGED = "the likelihood did not converge"


@dataclass(frozen=True)
class LikelihoodModel:
    """The arguments of `maximum_likelihood` that set the estimates."""

    reml: bool = False
    allow_negative: bool = False
    restrictions: Restrictions = Restrictions()  # noqa: RUF009


class Likelihood(Estimator):
    """Making one runs the iteration."""

    def __init__(
        self, study: ReducedStudy, model: LikelihoodModel, settings: Settings, progress: bool
    ) -> None:
        self.study, self.model, self.settings = study, model, settings
        self.blocks = Blocks(study, Options(SRIVASTAVA, ANOVA))
        check_identified(self.blocks)
        traits, rows = study.traits, self.blocks.rows
        self.scale = np.concatenate(
            [np.sqrt(self.blocks.role_forms(r)[1].variances) for r in traits]
        )
        stacked = Stacked(rows, self.scale)
        self.layout = layout = stacked.strata.layout
        tied = matched(model.restrictions.equal_means, traits, layout)
        ties = [(int(s), int(t)) for slots in tied for s, t in zip(*slots, strict=True)]
        self.objective = Objective(stacked, MeanModel.of(study, rows, self.scale, ties), model.reml)
        self.constraints = self.constraints_for(model.restrictions)
        try:
            start = self.objective.at(self._start())
            if start is None:
                raise UnboundedError("the traits' covariance is too nearly singular")
            self.optimum = maximise(start, self.constraints, progress)
        except UnboundedError as error:
            advice = "Leave allow_negative off." if model.allow_negative else "Select fewer traits."
            raise InputError(f"The likelihood is unbounded: {error}. {advice}") from None
        self.point = self.optimum.point
        self.fitted = layout.unpack(self.point.theta)

    def constraints_for(self, restrictions: Restrictions) -> Constraints:
        """Restrictions, in this fit's coordinates."""
        semidefinite = not self.model.allow_negative
        return Constraints.of(
            restrictions, self.study.traits, self.layout, self.scale, semidefinite
        )

    def _start(self) -> Floats:
        """The moment estimates, moved inside the parameter space if they are not there."""
        start = Components.from_lookup(self.layout.widths, self.blocks.lookup)
        between = start.between
        if not is_positive_definite(between):
            between = positive_part(between) + 0.05 * np.eye(len(between))
        return self.layout.pack(between, start.within)

    def refit(self, study: ReducedStudy, families: Ints) -> "Likelihood | None":
        try:
            again = Likelihood(study, self.model, self.settings, progress=False)
        except InputError:
            return None
        return again if again.optimum.converged else None

    @cached_property
    def free(self) -> Floats:
        """The directions in which theta is free."""
        return free_directions(self.constraints.at(self.point.theta)[1])

    @cached_property
    def _inverse_information(self) -> Floats:
        free = self.free
        return np.asarray(free @ np.linalg.solve(free.T @ self.point.information @ free, free.T))

    @cached_property
    def _covariance(self) -> Floats:
        """Of theta and then the coefficients."""
        from scipy.linalg import block_diag

        bread = block_diag(self._inverse_information, self.point.coefficient_covariance)
        if self.settings.covariance != "sandwich":
            return bread
        scores = self.clusters.sums(
            self.point.family_scores(Stacked(self.study.by_family, self.scale))
        )
        scores = scores[scores.any(axis=1)]
        influence = (scores - scores.mean(axis=0)) @ bread
        return np.asarray(influence.T @ influence * len(scores) / (len(scores) - 1))

    @property
    def _theta_covariance(self) -> Floats:
        return self._covariance[: len(self.layout), : len(self.layout)]

    @cached_property
    def _theta_bias(self) -> Floats:
        """To order 1 / N: the score's expectation, and the bending of the constraints."""
        theta, covariance = self.point.theta, self._inverse_information
        bias = covariance @ self.point.expected_score
        if len(self.constraints.mixing):
            bend = self.constraints.curvature_bias(theta, covariance)
            across = np.linalg.lstsq(self.constraints.at(theta)[1], -bend, rcond=1e-7)[0]
            bias += across - covariance @ (self.point.information @ across)
        return np.asarray(bias)

    def _correlations(self, entries: Entries) -> Correlations:
        return Correlations(self.layout.forms(entries), self.point.theta)

    def _is_fixed(self, entries: Entries) -> Bools:
        """Which entries the constraints set to zero."""
        return np.asarray(
            np.abs(self._correlations(entries).jacobian @ self.free).max(axis=1) < 1e-7
        )

    def plug_in(self) -> Lookup:
        return self.fitted.lookup

    def obstacle(self, pair: Pair) -> str | None:
        return self.blocks.obstacle(pair)

    def estimate(self, entries: Entries) -> Floats:
        values = self.fitted.lookup(*entries.slots, entries.same_person)
        return np.where(np.abs(values) < 1e-9, 0.0, values)

    def _present(self, entries: Entries) -> Floats:
        rows = self.study.by_family
        return np.asarray((rows[entries.pair[0]].size * rows[entries.pair[1]].size > 0) * 1.0)

    def counts(self, entries: Entries) -> Counts:
        counts = self.blocks.counts(entries)
        if self.settings.covariance != "sandwich":
            return counts
        return self.clustered(counts, self._present(entries))

    def errors(self, entries: Entries) -> Errors:
        correlations, free = self._correlations(entries), ~self._is_fixed(entries)
        variance = np.maximum(correlations.variance(self._theta_covariance), 0)
        bias = correlations.jacobian @ self._theta_bias
        bias += correlations.curvature_bias(self._inverse_information)
        remarks = {NOT_CONVERGED: np.full(len(entries), not self.optimum.converged)}
        if self.settings.covariance == "sandwich":
            remarks |= self.cluster_remarks(entries, self._present(entries))
        return Errors(variance * free, bias * free, remarks)

    def null_variance(self, entries: Entries, variance: Floats, rho0: Floats) -> Floats:
        def own_traits(values: Local) -> Floats:
            return own_traits_variance(*self.study.size_table, entries, values)

        local = Local.among(entries.slots, self.fitted.lookup)
        at_null, _ = positive_variance(own_traits, local.at_null(entries, rho0))
        return carry_to_null(variance, own_traits(local), at_null)

    def covariance(self, first: Entries, second: Entries, paired: bool = False) -> Floats:
        one, other = (
            self._correlations(e).jacobian * ~self._is_fixed(e)[:, None] for e in (first, second)
        )
        left = one @ self._theta_covariance
        return np.asarray((left * other).sum(axis=1) if paired else left @ other.T)

    @cached_property
    def _units(self) -> Floats:
        return self.layout.pack(*[np.outer(self.scale, self.scale)] * 2)

    def components(self, entries: Entries) -> tuple[Floats, Floats, Floats]:
        cross, first, second = self.layout.forms(entries) @ (self.point.theta * self._units)
        return cross, first, second

    def totals(self, pair: Pair) -> tuple[Floats, Floats]:
        total = (self.fitted.between + self.fitted.within) * np.outer(self.scale, self.scale)
        first, second = (self.layout.spans[role] for role in pair)
        return total[first, first], total[second, second]

    def special_limits(
        self, entries: Entries, method: str, level: float, progress: bool
    ) -> tuple[Floats, Mapping[str, Bools]]:
        if self.settings.covariance == "sandwich":
            raise InputError(classical.not_robust(method))
        if method != "profile":
            raise InputError(
                f"The {method!r} interval belongs to moment estimates. "
                "For a likelihood fit use 'profile', 'atanh_t', 'atanh', 'wald' or 'bootstrap'."
            )
        estimate, se = self.estimate(entries), np.sqrt(self.errors(entries).variance)
        limits = profile_limits(
            self.point, self.constraints, entries, estimate, se, level, progress
        )
        return limits, {
            "the profile likelihood could not be followed": np.isnan(limits.sum(axis=0))
        }

    def slopes(self, role: str) -> Slopes:
        estimate, se = self.solution.coefficients(role)
        return Slopes(self.study.design(role).names, {"estimate": estimate[1:], "se": se[1:]})

    @cached_property
    def on_boundary(self) -> bool:
        """Whether C is singular, other than by the user's constraints."""
        from scipy.linalg import eigh

        live = np.ix_(*[~self.constraints.empty_slots] * 2)
        between, total = self.fitted.between[live], (self.fitted.between + self.fitted.within)[live]
        if self.model.allow_negative or not between.size:
            return False
        return bool(eigh(between, total, eigvals_only=True)[0] < 1e-7)

    @cached_property
    def solution(self) -> Solution:
        """Everything else that a likelihood fit reports, in the data's units."""
        from scipy.linalg import block_diag

        means = self.objective.means
        to_user = block_diag(np.diag(self._units), means.to_user)
        values = to_user @ np.append(self.point.theta, self.point.coefficients)
        values[len(self.layout) :] += means.origin
        return Solution(
            self.layout,
            {role: self.study.design(role).names for role in self.study.traits},
            values,
            to_user @ self._covariance @ to_user.T,
            float(self.point.value + self.objective.constant),
            self.free.shape[1] + means.basis.shape[1],
            self.optimum.converged,
            self.on_boundary,
            self.optimum.n_iterations,
        )
