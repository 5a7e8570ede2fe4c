"""What all estimators share: the study, the bootstrap, and the wording of refusals."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from mfam._errors import InferenceWarning, InputError, counted, listing, warn
from mfam._linalg import divide
from mfam._progress import track
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.families.container import Families
from mfam.inference.entries import Entries
from mfam.inference.intervals import upper_tail
from mfam.inference.sandwich import ENOUGH_CLUSTERS, Clusters
from mfam.reduction.resample import resamples
from mfam.reduction.study import ReducedStudy
from mfam.results.source import Counts, Resampling, Source


class Estimator(Source):
    """A source that holds its study, and can be run again on another."""

    study: ReducedStudy

    @abstractmethod
    def refit(self, study: ReducedStudy, families: Ints) -> "Estimator | None":
        """The same estimator on a bootstrap sample made of `families`, if it can be had."""

    @abstractmethod
    def special_limits(
        self, entries: Entries, method: str, level: float, progress: bool
    ) -> tuple[Floats, Mapping[str, Bools]]:
        """Limits by a method that belongs to this estimator."""

    def limits(
        self, entries: Sequence[Entries], method: str, level: float, options: Resampling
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
                if again is not None and again.obstacle(block.pair) is None:
                    values[run] = again.estimate(block)
        return [_percentiles(values, tail) for values in draws]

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
            df=np.minimum(counts.df, max(self.clusters.effective(weight) - 1, 1))
        )

    def cluster_remarks(self, entries: Entries, weight: Floats) -> dict[str, Bools]:
        """A remark if the sandwich has too few clusters."""
        if (effective := self.clusters.effective(weight)) >= ENOUGH_CLUSTERS:
            return {}
        unit = "families" if self.clusters.of_family is None else "clusters"
        remark = (
            f"too few {unit} for reliable sandwich errors "
            f"(as good as {effective:.0f} of equal weight; {ENOUGH_CLUSTERS} are needed)"
        )
        return {remark: np.ones(len(entries), dtype=bool)}


def _percentiles(values: Floats, tail: float) -> tuple[Floats, dict[str, Bools]]:
    failed = np.isnan(values).sum(axis=0)
    limits = np.full((2, values.shape[1]), np.nan)
    enough = (len(values) - failed) * tail >= 1 - 1e-9
    if enough.any():
        limits[:, enough] = np.nanquantile(values[:, enough], [tail, 1 - tail], axis=0)
    remark = f"up to {failed.max()} of {counted(len(values), 'resample')} gave no estimate"
    return np.clip(limits, -1, 1), {remark: failed > 0}


def cannot_estimate(pair: Pair, reason: str) -> str:
    """The sentence for a block that is out of reach."""
    a, b = pair
    what = f"intraclass correlation of {a!r}" if a == b else f"correlation of {a!r} and {b!r}"
    return f"Cannot estimate the {what}: {reason}"


def constant_traits(names: Sequence[str], role: str, n_people: float, adjusted: bool) -> str:
    """The reason for refusing traits that do not vary."""
    subject = f"trait {names[0]!r} is" if len(names) == 1 else f"traits {listing(names)} are"
    after = ", once adjusted," if adjusted else ""
    return (
        f"{subject} constant{after} among the {counted(n_people, 'person', 'people')} in role "
        f"{role!r}. Leave {'it' if len(names) == 1 else 'them'} out of traits=."
    )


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
    return (
        f"The errors assume independent families, but {cause}. "
        "Use covariance='sandwich' to allow for that."
    )
