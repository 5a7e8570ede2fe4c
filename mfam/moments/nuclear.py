"""What all estimators share: the study, the bootstrap, and the wording of refusals."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mfam._errors import InferenceWarning, InputError, counted
from mfam._linalg import divide
from mfam._notes import warn
from mfam._progress import track
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.families.container import Families
from mfam.forms.named import ANOVA, SRIVASTAVA, Named
from mfam.forms.quadratic import Ratio
from mfam.forms.scheme import Block
from mfam.inference.entries import Entries, Slot
from mfam.inference.f_ratio import Reference, intraclass_pivot
from mfam.inference.intervals import upper_tail
from mfam.inference.normal import NormalTheory
from mfam.inference.pivots import Atanh, Estimates, Pivot
from mfam.inference.sandwich import ENOUGH_CLUSTERS, Clusters, effective_n_clusters
from mfam.moments.blocks import Blocks, SchemeOptions
from mfam.reduction.study import ReducedStudy, resamples
from mfam.results.source import Counts, IntervalOptions, Source

#: For how many families an influence is found by fitting again without them.
_REFITTED = 25


class NuclearEstimator(Source):
    """A source that holds its study, and can be run again on another."""

    study: ReducedStudy
    #: Whether its bias and errors are those that normal theory gives its `forms`.
    follows_forms = False

    @abstractmethod
    def refit(self, study: ReducedStudy, families: Ints) -> "NuclearEstimator | None":
        """The same estimator on a bootstrap sample made of `families`, if it can be had."""

    @abstractmethod
    def special_limits(
        self, entries: Entries, method: str, level: float, progress: bool
    ) -> tuple[Floats, Mapping[str, Bools]]:
        """Limits by a method that belongs to this estimator."""

    def forms(self, entries: Entries, by_family: bool = False) -> Ratio:
        """Forms whose estimates are distributed much as these are, on the data's own rows.

        By default they are those of the `adaptive` scheme, which the likelihood nearly equals.
        """

        def working(role: str) -> float:
            every = Slot(role, np.arange(len(study.traits[role])))
            return float(np.clip(self.lookup(every, every, False).mean(), 0, 1))

        study = self.study.filled
        if entries.same_person:
            return Blocks(study, SchemeOptions(SRIVASTAVA, ANOVA), by_family).ratio(entries)
        rows = study.by_family if by_family else study.shortest()
        return Named("adaptive", entries.intraclass)._ratio(Block(rows, entries.pair, working))

    def lookup(self, first: Slot, second: Slot, same_person: bool) -> Floats:
        """The fit's correlations as a `Lookup`, with 0 for any that it does not have."""
        entries = Entries((first.role, second.role), first.trait, second.trait, same_person)
        return np.nan_to_num(self.estimate(entries))

    def effective_n_clusters(self, entries: Entries) -> Floats:
        sibs = [self.lookup(slot, slot, False) for slot in entries.slots]
        return effective_n_clusters(self.forms(entries, by_family=True), self.clusters, *sibs)

    def reference(self, entries: Entries) -> Reference:
        """What the F test of some intraclass entries is referred to."""
        ratio = self.forms(entries)
        theory = NormalTheory(lambda entries, limit: ratio, self.lookup, limit=False)
        return Reference.of(entries, theory, self.follows_forms)

    def pivot(self, entries: Entries, known: Estimates) -> Pivot:
        if entries.intraclass and not entries.same_person:
            return intraclass_pivot(entries, known, lambda chosen: self.reference(entries[chosen]))
        if known.df is not None:
            return Atanh(known)
        return Atanh(
            known._replace(df=self.counts(entries).df),
            partial(self.null_variance, entries, known.se**2),
        )

    def limits(
        self, entries: Sequence[Entries], method: str, level: float, options: IntervalOptions
    ) -> list[tuple[Floats, Mapping[str, Bools]]]:
        if method != "bootstrap":
            return [self.special_limits(e, method, level, options.progress) for e in entries]
        tail, n = upper_tail(level), options.n_resamples
        if not isinstance(n, int | np.integer) or n * tail < 1 - 1e-9:
            raise InputError(
                f"A bootstrap interval at level {level} needs a whole number of resamples, "
                f"at least {np.ceil(1 / tail - 1e-9):.0f}, not {n!r}."
            )
        draws = [np.full((n, len(block)), np.nan) for block in entries]
        samples = resamples(self.study, np.random.default_rng(options.rng))
        for run in track(range(n), "Bootstrap", options.progress):
            again = self.refit(*next(samples))
            for values, block in zip(draws, entries, strict=True):
                if again is not None and again.why_not_estimable(block.pair) is None:
                    values[run] = again.estimate(block)
        return [_percentiles(values, tail) for values in draws]

    @abstractmethod
    def influence(self, entries: Entries) -> Floats:
        """Nearly what each cluster adds to each estimate, on (cluster, entry)."""

    def leave_one_out(self, entries: Entries) -> tuple[Sequence[str], Floats]:
        study, every = replace(self.study, cluster=None), np.arange(len(self.study))
        study.need_people("Each family's influence")
        apart = self if self.study.cluster is None else self.refit(study, every) or self
        moved, estimate = apart.influence(entries), self.estimate(entries)
        # That approximation is at its worst for the families that matter most, so refit those.
        reach = np.nan_to_num(np.abs(moved)).max(axis=1)
        for family in np.argsort(-reach)[: min(_REFITTED, (reach > 1e-3).sum())]:
            members = {role: own.take(own.family != family) for role, own in study.members.items()}
            try:
                again = self.refit(ReducedStudy(study.ids, members, study.covariates), every)
            except InputError:
                break  # B matrices are tied to the families that they were made for.
            if again is not None and again.why_not_estimable(entries.pair) is None:
                moved[family] = estimate - again.estimate(entries)
        return list(study.ids.astype(str)), moved

    def harmonic_size(self, role: str) -> float:
        sizes, count = self.study.size_table
        return float(count @ (sizes[role] > 0) / (count @ divide(1.0, sizes[role])))

    def has_pairs(self, pair: Pair) -> bool:
        sizes, _ = self.study.size_table
        return bool((sizes[pair[0]] * (sizes[pair[1]] - (pair[0] == pair[1])) > 0).any())

    @property
    def clusters(self) -> Clusters:
        """The independent units."""
        return Clusters(self.study.cluster, len(self.study))

    def clustered(self, counts: Counts, weight: Floats) -> Counts:
        """Counts whose degrees of freedom allow for few or unequal clusters."""
        if self.study.cluster is None:
            return counts
        return counts._replace(
            df=np.minimum(counts.df, np.maximum(self.clusters.effective(weight) - 1, 1))
        )


def _percentiles(values: Floats, tail: float) -> tuple[Floats, dict[str, Bools]]:
    failed = np.isnan(values).sum(axis=0)
    limits = np.full((2, values.shape[1]), np.nan)
    enough = (len(values) - failed) * tail >= 1 - 1e-9
    if enough.any():
        limits[:, enough] = np.nanquantile(values[:, enough], [tail, 1 - tail], axis=0)
    remark = f"up to {failed.max()} of {counted(len(values), 'resample')} gave no estimate"
    return np.clip(limits, -1, 1), {remark: failed > 0}


def opening_notes(families: Families, study: ReducedStudy, covariance: str) -> list[str]:
    """What a fit must say about its data, with a warning if they break its assumptions."""
    notes = [*families.notes, *study.report.notes]
    if dependence := _dependence(families, covariance):
        warn(dependence, InferenceWarning)
        notes.append(dependence)
    return notes


def describe_adjustment(study: ReducedStudy) -> dict[str, str]:
    """The covariates of each role, for a result's attributes."""
    adjusted = {role: ", ".join(names) for role, names in study.covariates.items() if names}
    if not adjusted:
        return {}
    if len(adjusted) == len(study.covariates) and len(set(adjusted.values())) == 1:
        return {"adjust": adjusted.popitem()[1]}
    return {"adjust": "; ".join(f"{role}: {names}" for role, names in adjusted.items())}


def _dependence(families: Families, covariance: str) -> str | None:
    """A sentence for families that are related, when the errors do not allow for it."""
    cluster = families._cluster
    n_clusters = len(families) if cluster is None else int(cluster.max()) + 1
    if covariance == "sandwich" or n_clusters == len(families):
        return None
    cause = f"the {len(families):,} families form {counted(n_clusters, 'cluster')}"
    if families._overlap:
        stand = counted(families._overlap, "person stands", "people stand")
        cause = f"{stand} in more than one family"
    remedies = []
    if Clusters(cluster, len(families)).effective(np.ones(len(families))) >= ENOUGH_CLUSTERS:
        remedies.append("covariance='sandwich'")
    if families._pedigree_data is not None:
        remedies.append("mfam.estimate_relatives")
    advice = f"Use {' or '.join(remedies)} to allow for that."
    if not remedies:
        advice = "The clusters are too few to allow for that; adjusting for them may do."
    return f"The errors assume independent families, but {cause}. {advice}"
