"""Konishi and Khatri's estimators and their standard errors, on people who have every trait."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mfam._cache import Cache
from mfam._errors import InputError, listing, option, worded
from mfam._notes import Note, doubt
from mfam._stacks import branch_or_split
from mfam._typing import Floats, Ints, Pair
from mfam.forms.quadratic import LowRank, Ratio
from mfam.inference import classical
from mfam.inference.entries import Entries, Slot
from mfam.inference.intervals import GENERAL, has_atanh, limits
from mfam.inference.normal import NormalTheory, rescale_to_null
from mfam.inference.plugin import Lookup
from mfam.inference.sandwich import Influence, cross_product, with_leverage
from mfam.moments.blocks import Blocks, SchemeOptions, cannot_estimate
from mfam.moments.nuclear import NuclearEstimator, block_by_block
from mfam.moments.slopes import generalised_slopes
from mfam.reduction import covariates
from mfam.reduction.study import ReducedStudy
from mfam.results.source import (
    Counts,
    IntervalMethod,
    IntervalOptions,
    Limits,
    SamplingErrors,
    Settings,
    Slopes,
)

COVARIANCES = ("normal", "asymptotic", "sandwich")
_DENSE = doubt(
    "dense_b", "B has large off-diagonal entries, for which only covariance='normal' is right"
)


class MomentEstimator(NuclearEstimator):
    """Moment estimates, with normal-theory or sandwich standard errors."""

    blocks_type = Blocks

    def __init__(self, study: ReducedStudy, options: SchemeOptions, settings: Settings) -> None:
        self.study, self.settings = study, settings
        self._sandwich = settings.sandwich
        self.follows_forms = not self._sandwich
        self.blocks = self.blocks_type(study, options, by_family=self._sandwich)
        self.theory = NormalTheory(
            self.blocks.ratio, self.blocks.lookup, limit=settings.covariance == "asymptotic"
        )
        self._influences: Cache[Influence] = Cache()

    @property
    def moment_estimator(self) -> "MomentEstimator":
        return self

    def refit(self, study: ReducedStudy, families: Ints) -> "MomentEstimator":
        settings = replace(self.settings, covariance="normal")
        return MomentEstimator(study, self.blocks.options.resampled(families), settings)

    def _ratio(self, pair: Pair, same_person: bool = False) -> Ratio:
        none = np.empty(0, np.intp)
        return self.blocks.ratio(Entries(pair, none, none, same_person))

    def plug_in(self) -> Lookup:
        """All of the estimated correlations, including those within a person."""
        return self.blocks.lookup

    def why_not_estimable(self, pair: Pair, same_person: bool = False) -> Note | None:
        if (reason := self.blocks.why_not_estimable(pair, same_person)) or not self._sandwich:
            return reason
        used = self._ratio(pair, same_person).used
        n_clusters = np.count_nonzero(self.clusters.sums(used.astype(float)), axis=0)
        if branch_or_split(n_clusters < 3):
            return cannot_estimate(
                pair,
                f"sandwich errors need at least 3 clusters; it has {n_clusters}. For one large "
                f"pedigree use {worded('mfam.estimate_relatives', 'mfam relatives')}.",
            )
        return None

    def estimate(self, entries: Entries) -> Floats:
        return self.blocks.estimate(entries)

    def components(self, entries: Entries) -> tuple[Floats, Floats, Floats]:
        (cross, first, second), i, j = self.blocks.ratio(entries).forms, entries.i, entries.j
        return self.blocks.values(cross, i, j), first.variances[i], second.variances[j]

    def totals(self, pair: Pair) -> tuple[Floats, Floats]:
        """The total covariance matrices of a block's two roles."""
        ratio = self._ratio(pair)
        return ratio.total_a.value, ratio.total_b.value

    def counts(self, entries: Entries) -> Counts:
        counts = self.blocks.counts(entries)
        if not self._sandwich:
            return counts
        return self.with_cluster_df(counts, self.blocks.ratio(entries).cross.matrix.diagonal)

    def errors(self, entries: Entries) -> SamplingErrors:
        ratio = self.blocks.ratio(entries)
        if self._sandwich:
            variance, notes = self.covariance(entries, entries, paired=True), {}
        else:
            variance, repaired = self.theory.variance(entries)
            notes = self.theory.notes(entries, variance, repaired)
        if self.settings.covariance != "normal" and not ratio.nearly_diagonal:
            notes[_DENSE] = np.ones(len(entries), dtype=bool)
        return SamplingErrors(variance, self.theory.bias(entries), notes)

    def null_variance(self, entries: Entries, variance: Floats, rho0: Floats) -> Floats:
        at_null, _ = self.theory.variance(entries, rho0)
        if not self._sandwich:
            return at_null
        return rescale_to_null(variance, self.theory.variance(entries)[0], at_null)

    def forms(self, entries: Entries, by_family: bool = False) -> Ratio:
        return (self._by_family if by_family else self.blocks).ratio(entries)

    def lookup(self, first: Slot, second: Slot, same_person: bool) -> Floats:
        return self.blocks.lookup(first, second, same_person)

    @cached_property
    def _by_family(self) -> Blocks:
        return (
            self.blocks
            if self._sandwich
            else self.blocks_type(self.study, self.blocks.options, True)
        )

    def covariance(self, first: Entries, second: Entries, paired: bool = False) -> Floats:
        if not self._sandwich:
            return self.theory.covariance(first, second, paired)
        return cross_product(self.influence, first, second, paired, self.study.n_people)

    def influence(self, entries: Entries) -> Floats:
        ratio = self.forms(entries, by_family=True)
        influence = self._influences.get(ratio, lambda: Influence(ratio, self.clusters))
        return influence(entries, self.blocks.values(ratio.cross, entries.i, entries.j))

    def interval_methods(self) -> Mapping[str, IntervalMethod]:
        methods = dict(super().interval_methods())
        for name in () if self._sandwich else classical.METHODS:
            methods[name] = block_by_block(partial(self._classical_limits, name))
        return methods

    def _classical_limits(
        self, method: str, entries: Entries, level: float, _: IntervalOptions
    ) -> Limits:
        """The papers' intervals, which rest on the analysis of variance or on counting pairs."""
        if entries.intraclass:
            if method in ("fisher", "f") and self.settings.intraclass != "anova":
                raise InputError(
                    f"The {method!r} interval is built around {option('intraclass', 'anova')}, "
                    f"and this fit has {self.settings.intraclass!r}. 'exact' suits any scheme."
                )
            return Limits(*classical.intraclass_limits(self.blocks.rows, entries, method, level))
        if method != "fisher":
            raise InputError(
                f"The {method!r} interval applies only to intraclass correlations. For an "
                f"interclass block use one of {listing([*GENERAL, 'fisher', 'bootstrap'])}."
            )
        estimate = self.estimate(entries)
        intraclass = np.stack([self.blocks.lookup(slot, slot, False) for slot in entries.slots])
        ratio = self.blocks.ratio(entries)
        fisher = classical.fisher_interclass(self.blocks.rows, ratio, estimate, intraclass, level)
        se = np.sqrt(self.theory.variance(entries)[0])
        wald = limits(estimate, se, se, "wald", level)
        return Limits(np.where(has_atanh(estimate), fisher, wald), {})

    def slopes(self, role: str) -> Slopes:
        """A role's regression coefficients: between families' means, within them, and both."""
        design, rows = self.study.design(role), self.blocks.rows[role]
        matrix = self.blocks.role_forms(role)[1].matrix
        weight = matrix.weight if isinstance(matrix, LowRank) else matrix.diagonal
        root = np.sqrt(weight)[:, None]
        total = float(self.blocks.rows.count @ weight)
        slopes_by_kind = {
            "between": covariates.slopes(root * rows.design, root * rows.means, total)[1:]
        }
        ids = None
        if rows.size.max() > 1 and self.blocks.options.slopes == "family":
            slopes_by_kind["within"], ids = (
                self.study.family_slopes[1][role],
                self.study.ids.astype(str),
            )
        elif rows.size.max() > 1:
            within = rows.within
            slopes_by_kind["within"] = covariates.slopes(
                within.design, within.values, within.df.sum()
            )
        removed, scale = self.study.removed(role), design.scale[:, None]
        sibs, variances = (form.variances for form in self.blocks.role_forms(role))
        clusters = self.clusters if self.settings.sandwich else None
        pooled = (self.study.by_family if clusters else self.study.shortest(False))[role]
        estimate, variance, robust = generalised_slopes(
            pooled, sibs, variances, clusters, within=ids is None
        )
        slopes_by_kind["estimate"] = estimate
        values = {name: (slopes + removed) / scale for name, slopes in slopes_by_kind.items()}
        n_units = min(self.study.n_families(role), len(clusters) if clusters else len(self.study))
        df = np.full(variance.shape, max(n_units - len(variance) - 1, 1.0))
        if clusters is not None:
            spread = clusters.spread_of_slopes(design.columns, self.study.members[role].family)
            variance, left = with_leverage(robust, variance, spread)
            df = np.minimum(df, left)
        values |= {"se": np.sqrt(variance) / scale, "df": df}
        return Slopes(design.names, values, None if ids is None else list(ids))
