"""A likelihood fit to nuclear families, as the source of a `Fit`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mfam._errors import InputError, worded
from mfam._linalg import is_positive_definite, positive_part
from mfam._notes import Note, doubt
from mfam._progress import track
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.forms.named import ANOVA, SRIVASTAVA
from mfam.inference.constraints import free_directions
from mfam.inference.entries import Entries
from mfam.inference.information import bivariate_variance
from mfam.inference.intervals import quantile
from mfam.inference.normal import positive_variance, rescale_to_null
from mfam.inference.optimiser import Optimum, UnboundedError, maximise, profile_limit
from mfam.inference.parameters import Correlations
from mfam.inference.plugin import Components, Local, Lookup
from mfam.inference.sandwich import with_leverage
from mfam.likelihood.constraints import NuclearConstraints, Restrictions, matched_slots
from mfam.likelihood.identify import check_identified, check_measured, describe_singularity
from mfam.likelihood.means import MeanModel
from mfam.likelihood.objective import NuclearPoint, Objective
from mfam.likelihood.uncertainty import Uncertainty, family_scores
from mfam.likelihood.vectors import Batch, complete_batch, incomplete_batches
from mfam.moments.blocks import Blocks, SchemeOptions, cannot_estimate
from mfam.moments.nuclear import NuclearEstimator, block_by_block
from mfam.reduction.study import ReducedStudy
from mfam.results.likelihood_fit import Solution
from mfam.results.source import (
    Counts,
    IntervalMethod,
    IntervalOptions,
    Limits,
    SamplingErrors,
    Settings,
    Slopes,
)

_NOT_CONVERGED = doubt("not_converged", "the likelihood did not converge")
PROFILE_LOST = doubt("profile_lost", "the profile likelihood could not be followed")
_UNKNOWN = doubt(
    "no_estimate", "no estimate, as these traits were never measured on two such individuals"
)


@dataclass(frozen=True)
class LikelihoodModel:
    """The arguments of `maximum_likelihood` that set the estimates."""

    reml: bool = False
    allow_negative: bool = False
    restrictions: Restrictions = Restrictions()  # noqa: RUF009


class LikelihoodEstimator(NuclearEstimator):
    """Maximum likelihood or REML estimates for nuclear families. Making one runs the iteration.

    Attributes:
        scale: The rough standard deviations by which the stacked traits are divided.
        layout: The order of the covariance components in the parameter vector, theta.
        point: The likelihood and its derivatives at the maximum.
        fitted: The covariance components there.
    """

    def __init__(
        self, study: ReducedStudy, model: LikelihoodModel, settings: Settings, progress: bool
    ) -> None:
        self.study, self.model, self.settings = study, model, settings
        check_measured(study)
        self.blocks = Blocks(study.filled, SchemeOptions(SRIVASTAVA, ANOVA))
        check_identified(self.blocks)
        traits, rows = study.traits, self.blocks.rows
        self.scale = np.sqrt(np.concatenate([self._variances(role) for role in traits]))
        batches = (
            incomplete_batches(study, rows, self.scale)
            if study.has_gaps
            else [complete_batch(rows, self.scale)]
        )
        self.layout = layout = batches[0].strata.layout
        tied = matched_slots(model.restrictions.equal_means, traits, layout)
        ties = [(int(s), int(t)) for slots in tied for s, t in zip(*slots, strict=True)]
        self.objective = Objective(batches, MeanModel.of(study, rows, self.scale, ties), model.reml)
        self.observed = self.objective.observed
        self.constraints = self.constraints_for(model.restrictions)
        self.optimum = self._maximum(progress)
        self.point = self.optimum.point
        self.fitted = self.point.components

    def _variances(self, role: str) -> Floats:
        """Rough variances of a role's traits, undoing the shrinkage that filling gaps causes."""
        variances, gaps = (
            self.blocks.role_forms(role)[1].variances,
            self.study.members[role].missing,
        )
        return variances if gaps is None else variances / (1 - gaps.mean(axis=0))

    def constraints_for(self, restrictions: Restrictions) -> NuclearConstraints:
        """A user's restrictions as constraints on this fit's parameters."""
        semidefinite, study = not self.model.allow_negative, self.study
        constraints = NuclearConstraints.of(
            restrictions, study.traits, self.layout, self.scale, semidefinite
        )
        roles_with_gaps = [
            role for role, group in study.members.items() if group.missing is not None
        ]
        return replace(constraints, roles_with_gaps=roles_with_gaps)

    def _start(self) -> Floats:
        """The moment estimates, moved inside the parameter space if they are not there."""
        start = Components.from_lookup(self.layout.widths, self.blocks.lookup)
        between = start.between
        if not is_positive_definite(between):
            between = positive_part(between) + 0.05 * np.eye(len(between))
        return self.layout.pack(between, start.within)

    def _maximum(self, progress: bool) -> Optimum[NuclearPoint]:
        """The maximum of the likelihood. An unbounded one is refused, with its cause."""
        cause = "the traits' covariance is too nearly singular"
        try:
            if start := self.objective.at(self._start()):
                optimum = maximise(start, self.constraints, progress)
                # Among few families, rounding can halt an endless ascent before it is plain.
                if (
                    optimum.converged
                    or not self.study.has_gaps
                    or optimum.point.largest_precision < 1e6
                ):
                    return optimum
                raise UnboundedError(optimum.point)
        except UnboundedError as error:
            cause = describe_singularity(error.point, self.study.traits)
        advice = "Select fewer traits."
        if self.model.allow_negative:
            advice = "Leave allow_negative off."
        elif self.study.has_gaps:
            route = worded(
                "mfam.estimate with missing='pairwise'", "--method moments --missing pairwise"
            )
            advice = f"Select fewer traits, or use {route}."
        raise InputError(f"The likelihood is unbounded: {cause}. {advice}")

    def refit(self, study: ReducedStudy, families: Ints) -> "LikelihoodEstimator | None":
        try:
            again = LikelihoodEstimator(study, self.model, self.settings, progress=False)
        except InputError:
            return None
        return again if again.optimum.converged else None

    @cached_property
    def free(self) -> Floats:
        """An orthonormal basis of the directions in which the constraints leave theta free."""
        return free_directions(self.constraints.at(self.point.theta)[1])

    @cached_property
    def hidden(self) -> Floats:
        """The free directions of theta that no data identify, as when two roles never meet."""
        if self.observed.identifies_all:
            return self.free[:, :0]
        jacobian = self.constraints.at(self.point.theta)[1]
        return free_directions(np.vstack([jacobian, self.observed.seen]))

    @cached_property
    def estimable(self) -> Floats:
        """The free directions of theta that the data identify."""
        if not self.hidden.size:
            return self.free
        return self.free @ free_directions(self.hidden.T @ self.free)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The parameters' sampling covariance and bias under normal theory."""
        gaps = self.study.has_gaps
        return Uncertainty(self.point, self.constraints, self.estimable, gaps, self.on_boundary)

    @cached_property
    def _family_batches(self) -> Sequence[Batch]:
        if self.study.has_gaps or self.blocks.rows is self.study.by_family:
            return self.objective.batches
        return [complete_batch(self.study.by_family, self.scale)]

    def _influence(self, onto: Floats) -> Floats:
        """Each cluster's score times `onto`, centred, and scaled for the centring."""
        terms = self.point.terms_of(self._family_batches)
        scores = family_scores(terms, self.point.means, onto, len(self.study))
        has_data = np.sum([people.sizes for people in self.study.people.values()], axis=0)
        scores, used = self.clusters.sums(scores), self.clusters.sums(has_data * 1.0) > 0
        scores -= np.outer(used, scores.sum(axis=0) / used.sum())
        scores *= np.sqrt(used.sum() / max(used.sum() - 1, 1))
        return scores

    def influence(self, entries: Entries) -> Floats:
        """Each cluster's influence, on (cluster, entry): to first order, what it adds to each."""
        whole = self.uncertainty.whole
        return self._influence(whole[:, : len(self.layout)] @ self.jacobian(entries).T)

    @cached_property
    def _covariance(self) -> Floats:
        """The sampling covariance of theta and then the regression coefficients."""
        if not self.settings.sandwich:
            return self.uncertainty.whole
        influence = self._influence(self.uncertainty.whole)
        return np.asarray(influence.T @ influence)

    def _correlations(self, entries: Entries) -> Correlations:
        return Correlations(self.layout.forms(entries), self.point.theta)

    def is_hidden(self, rows: Floats) -> Bools:
        """Which of some linear functions of theta the data do not identify."""
        return np.asarray(np.abs(rows @ self.hidden).max(axis=-1, initial=0) > 1e-6)

    def unknown(self, entries: Entries) -> Bools:
        """Which entries the data do not identify."""
        if not self.hidden.size:
            return np.zeros(len(entries), dtype=bool)
        return self.is_hidden(self._correlations(entries).jacobian)

    def jacobian(self, entries: Entries) -> Floats:
        """The entries' derivatives: 0 if the constraints fix them, and NaN if they are unknown."""
        if entries.log_variance:
            rows = self.layout.forms(entries)[0]
            return np.asarray(rows / (rows @ self.point.theta)[:, None])
        jacobian = self._correlations(entries).jacobian
        if len(self.free) > self.free.shape[1]:
            jacobian[np.abs(jacobian @ self.free).max(axis=1) < 1e-7] = 0
        jacobian[self.is_hidden(jacobian)] = np.nan
        return jacobian

    def plug_in(self) -> Lookup:
        """All of the estimated correlations, including those within a person."""
        if self.study.has_gaps and self.hidden.size:
            raise InputError("Some of this fit's correlations have no estimate. See fit.notes.")
        return self.fitted.lookup

    def why_not_estimable(self, pair: Pair) -> Note | None:
        if reason := self.blocks.why_not_estimable(pair):
            return reason
        if self.hidden.size and self.unknown(Entries.distinct(pair, self.study.traits)).all():
            return cannot_estimate(pair, "no two such relatives were both measured.")
        return None

    def estimate(self, entries: Entries) -> Floats:
        values = self.fitted.lookup(*entries.slots, entries.same_person)
        return np.where(self.unknown(entries), np.nan, np.where(np.abs(values) < 1e-9, 0, values))

    def _present(self, entries: Entries) -> Floats:
        first, second = (self.study.people[role].sizes for role in entries.pair)
        return np.asarray((first * second > 0) * 1.0)

    def counts(self, entries: Entries) -> Counts:
        counts = self.blocks.counts(entries)
        if self.study.has_gaps:
            counts = self.observed.counts(entries, self.blocks.ratio(entries).n_covariates)
        if not self.settings.sandwich:
            return counts
        return self.with_cluster_df(counts, self._present(entries))

    def errors(self, entries: Entries) -> SamplingErrors:
        jacobian, uncertainty = self.jacobian(entries), self.uncertainty
        variance = np.maximum(self.covariance(entries, entries, paired=True), 0)
        curvature = self._correlations(entries).curvature_bias(uncertainty.theta)
        bias = jacobian @ uncertainty.bias + curvature * jacobian.any(axis=1)
        notes = {
            _NOT_CONVERGED: np.full(len(entries), not self.optimum.converged),
            _UNKNOWN: self.unknown(entries),
        }
        return SamplingErrors(variance, bias, notes)

    def null_variance(self, entries: Entries, variance: Floats, rho0: Floats) -> Floats:
        own_traits = partial(bivariate_variance, *self.observed.size_table(entries), entries)
        local = Local.among(entries.slots, self.fitted.lookup)
        at_null, _ = positive_variance(own_traits, local.at_null(entries, rho0))
        moved = rescale_to_null(variance, own_traits(local), at_null)
        return np.where(np.isnan(variance), np.nan, moved)

    def covariance(self, first: Entries, second: Entries, paired: bool = False) -> Floats:
        one, n = self.jacobian(first), len(self.layout)
        left, other = (
            one @ self._covariance[:n, :n],
            one if second is first else self.jacobian(second),
        )
        return np.asarray((left * other).sum(axis=1) if paired else left @ other.T)

    @cached_property
    def _units(self) -> Floats:
        return self.layout.pack(*[np.outer(self.scale, self.scale)] * 2)

    def _in_units(self, rows: Floats) -> Floats:
        return np.where(self.is_hidden(rows), np.nan, rows @ (self.point.theta * self._units))

    def components(self, entries: Entries) -> tuple[Floats, Floats, Floats]:
        cross, first, second = self._in_units(self.layout.forms(entries))
        return cross, first, second

    def totals(self, pair: Pair) -> tuple[Floats, Floats]:
        """The total covariance matrices of a block's two roles."""
        numbers = (self.layout.numbers[:, span, span] for span in map(self.layout.spans.get, pair))
        first, second = (
            self._in_units(self.layout.select(*n.reshape(2, -1))).reshape(n.shape[1:])
            for n in numbers
        )
        return first, second

    def interval_methods(self) -> Mapping[str, IntervalMethod]:
        methods = dict(super().interval_methods())
        if not self.settings.sandwich:
            methods["profile"] = block_by_block(self._profile_limits)
        return methods

    def _profile_limits(self, entries: Entries, level: float, options: IntervalOptions) -> Limits:
        estimate, se = self.estimate(entries), np.sqrt(self.errors(entries).variance)
        z, limits = float(quantile(level)), np.full((2, len(entries)), np.nan)
        for e in track(np.flatnonzero(~np.isnan(estimate)).tolist(), "Profile", options.progress):
            positive = self.constraints.semidefinite and entries.same_trait_intraclass[e]
            fixing = partial(self.constraints.fixing, entries[e : e + 1])
            for side, end in enumerate((0.0 if positive else -1.0, 1.0)):
                limits[side, e] = profile_limit(self.point, fixing, estimate[e], se[e], end, z)
        return Limits(limits, {PROFILE_LOST: np.isnan(limits.sum(axis=0)) & ~np.isnan(estimate)})

    def slopes(self, role: str) -> Slopes:
        """A role's regression coefficients and their standard errors."""
        estimate, se = self.solution.coefficients(role)
        n_units = len(self.clusters) if self.settings.sandwich else self.study.n_families(role)
        design, df = self.study.design(role), np.full(se[1:].shape, max(n_units - len(se), 1.0))
        estimate, se = estimate[1:], se[1:]
        if self.settings.sandwich:
            normal = self._solution(self.uncertainty.whole).coefficients(role)[1][1:]
            spread = self.clusters.spread_of_slopes(design.columns, self.study.members[role].family)
            variance, left = with_leverage(se**2, normal**2, spread)
            se, df = np.sqrt(variance), np.minimum(df, left)
        return Slopes(design.names, {"estimate": estimate, "se": se, "df": df})

    @cached_property
    def on_boundary(self) -> bool:
        """Whether a covariance between or within families is singular, and not by constraint."""
        theta, parts = self.point.theta, self.constraints.definite_parts
        if not any(np.linalg.eigvalsh(theta[numbers])[0] < 1e-7 for numbers in parts):
            return False
        # What the data leave open may happen to make it singular. Then nothing presses outwards.
        pressure = np.abs(self.point.score @ self.estimable).max()
        return bool(not self.hidden.size or pressure > 1e-4 * np.sqrt(self.objective.n_vectors))

    @cached_property
    def solution(self) -> Solution:
        """The components, means, slopes and log-likelihood, in the data's units."""
        return self._solution(self._covariance)

    def _solution(self, covariance: Floats) -> Solution:
        from scipy.linalg import block_diag

        means = self.objective.means
        to_user = block_diag(np.diag(self._units), means.to_user)
        values = to_user @ np.append(self.point.theta, self.point.means.coefficients)
        values[len(self.layout) :] += means.origin
        unknown = np.append(np.abs(self.hidden).max(axis=1, initial=0) > 1e-6, means.undetermined)
        blank = np.where(unknown, np.nan, 1.0)
        return Solution(
            self.layout,
            {role: self.study.design(role).names for role in self.study.traits},
            values * blank,
            to_user @ covariance @ to_user.T * np.outer(blank, blank),
            self.point.value + self.objective.constant(self.scale),
            self.estimable.shape[1] + means.basis.shape[1],
            self.optimum.converged,
            self.on_boundary,
            self.optimum.n_iterations,
        )
