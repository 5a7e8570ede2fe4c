"""Konishi and Khatri's estimators and their errors, on people who have every trait."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from mfam._errors import InputError
from mfam._stacks import branch_or_split
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.forms.quadratic import LowRank, Ratio
from mfam.inference import classical
from mfam.inference.entries import Entries, Slot
from mfam.inference.intervals import has_atanh, limits
from mfam.inference.normal import NormalTheory, carry_to_null
from mfam.inference.plugin import Lookup
from mfam.inference.sandwich import Influence, cross_product
from mfam.moments.blocks import Blocks, SchemeOptions, cannot_estimate
from mfam.moments.nuclear import NuclearEstimator
from mfam.reduction import covariates
from mfam.reduction.study import ReducedStudy
from mfam.results.source import Counts, SamplingErrors, Settings, Slopes

COVARIANCES = ("normal", "asymptotic", "sandwich")
DENSE = "B has large off-diagonal entries, for which only covariance='normal' is right"


class MomentEstimator(NuclearEstimator):
    """Moment estimates, with normal-theory or sandwich errors."""

    blocks_type = Blocks

    def __init__(self, study: ReducedStudy, options: SchemeOptions, settings: Settings) -> None:
        self.study, self.settings = study, settings
        self._sandwich = settings.covariance == "sandwich"
        self.follows_forms = not self._sandwich
        self.blocks = self.blocks_type(study, options, by_family=self._sandwich)
        self.theory = NormalTheory(
            self.blocks.ratio, self.blocks.lookup, limit=settings.covariance == "asymptotic"
        )
        self._influences: dict[Ratio, Influence] = {}

    def refit(self, study: ReducedStudy, families: Ints) -> "MomentEstimator":
        settings = replace(self.settings, covariance="normal")
        return MomentEstimator(study, self.blocks.options.resampled(families), settings)

    def _ratio(self, pair: Pair, same_person: bool = False) -> Ratio:
        none = np.empty(0, np.intp)
        return self.blocks.ratio(Entries(pair, none, none, same_person))

    def plug_in(self) -> Lookup:
        return self.blocks.lookup

    def why_not_estimable(self, pair: Pair, same_person: bool = False) -> str | None:
        if (reason := self.blocks.why_not_estimable(pair, same_person)) or not self._sandwich:
            return reason
        used = self._ratio(pair, same_person).used
        n = np.count_nonzero(self.clusters.sums(used.astype(float)), axis=0)
        if branch_or_split(n < 3):
            return cannot_estimate(
                pair,
                f"sandwich errors need at least 3 clusters; it has {n}. "
                "For one large pedigree use mfam.estimate_relatives.",
            )
        return None

    def estimate(self, entries: Entries) -> Floats:
        return self.blocks.estimate(entries)

    def components(self, entries: Entries) -> tuple[Floats, Floats, Floats]:
        (cross, first, second), i, j = self.blocks.ratio(entries).forms, entries.i, entries.j
        return self.blocks.values(cross, i, j), first.variances[i], second.variances[j]

    def totals(self, pair: Pair) -> tuple[Floats, Floats]:
        ratio = self._ratio(pair)
        return ratio.total_a.value, ratio.total_b.value

    def counts(self, entries: Entries) -> Counts:
        counts = self.blocks.counts(entries)
        if not self._sandwich:
            return counts
        return self.clustered(counts, self.blocks.ratio(entries).cross.matrix.diagonal)

    def errors(self, entries: Entries) -> SamplingErrors:
        ratio = self.blocks.ratio(entries)
        if self._sandwich:
            variance, remarks = self.covariance(entries, entries, paired=True), {}
        else:
            variance, repaired = self.theory.variance(entries)
            remarks = self.theory.remarks(entries, variance, repaired)
        if self.settings.covariance != "normal" and not ratio.nearly_diagonal:
            remarks[DENSE] = np.ones(len(entries), dtype=bool)
        return SamplingErrors(variance, self.theory.bias(entries), remarks)

    def null_variance(self, entries: Entries, variance: Floats, rho0: Floats) -> Floats:
        at_null, _ = self.theory.variance(entries, rho0)
        if not self._sandwich:
            return at_null
        return carry_to_null(variance, self.theory.variance(entries)[0], at_null)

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
        influence = self._influences.setdefault(ratio, Influence(ratio, self.clusters))
        return influence(entries, self.blocks.values(ratio.cross, entries.i, entries.j))

    def special_limits(
        self, entries: Entries, method: str, level: float, progress: bool
    ) -> tuple[Floats, Mapping[str, Bools]]:
        if method == "profile":
            raise InputError("The 'profile' interval needs a fit from mfam.maximum_likelihood.")
        if self._sandwich:
            raise InputError(classical.not_robust(method))
        if entries.intraclass:
            if method in ("fisher", "f") and self.settings.intraclass != "anova":
                raise InputError(
                    f"The {method!r} interval is built around intraclass='anova', and this fit "
                    f"has {self.settings.intraclass!r}. 'exact' suits any scheme."
                )
            return classical.intraclass_limits(self.blocks.rows, entries, method, level)
        if method != "fisher":
            raise InputError(classical.not_interclass(method))
        estimate = self.estimate(entries)
        intraclass = np.stack([self.blocks.lookup(slot, slot, False) for slot in entries.slots])
        ratio = self.blocks.ratio(entries)
        fisher = classical.fisher_interclass(self.blocks.rows, ratio, estimate, intraclass, level)
        se = np.sqrt(self.theory.variance(entries)[0])
        return np.where(has_atanh(estimate), fisher, limits(estimate, se, se, "wald", level)), {}

    def slopes(self, role: str) -> Slopes:
        design, own = self.study.design(role), self.blocks.rows[role]
        matrix = self.blocks.role_forms(role)[1].matrix
        weight = matrix.weight if isinstance(matrix, LowRank) else matrix.diagonal
        root = np.sqrt(weight)[:, None]
        total = float(self.blocks.rows.count @ weight)
        found = {"between": covariates.slopes(root * own.design, root * own.means, total)[1:]}
        ids = None
        if own.size.max() > 1 and self.blocks.options.slopes == "family":
            found["within"], ids = self.study.family_slopes[1][role], self.study.ids.astype(str)
        elif own.size.max() > 1:
            within = own.within
            found["within"] = covariates.slopes(within.design, within.values, within.df.sum())
        removed, scale = self.study.removed(role), design.scale[:, None]
        values = {name: (slopes + removed) / scale for name, slopes in found.items()}
        return Slopes(design.names, values, None if ids is None else list(ids))
