"""What a `Fit` needs from an estimator: arrays for any set of entries, worked out on demand."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import isnan
from typing import NamedTuple

from mfam._typing import Bools, Floats, Pair, Seed
from mfam.families.container import Families
from mfam.inference.entries import Entries
from mfam.inference.intervals import has_atanh
from mfam.inference.pivots import Estimates, PiecewisePivot, Pivot, Stabilised
from mfam.inference.plugin import Lookup


class Counts(NamedTuple):
    """What stands behind each entry, and the degrees of freedom of its t interval."""

    n_families: Floats
    n_a: Floats
    n_b: Floats
    df: Floats
    n_pairs: Floats


class SamplingErrors(NamedTuple):
    """Each entry's variance and bias, and remarks with the entries that they concern."""

    variance: Floats
    bias: Floats
    remarks: Mapping[str, Bools]


class IntervalOptions(NamedTuple):
    """The options of an interval that takes long."""

    n_resamples: int = 2000
    rng: Seed = None
    progress: bool = True


class Slopes(NamedTuple):
    """A role's slopes on (covariate, trait), or on (family, covariate, trait), by name."""

    covariates: Sequence[str]
    values: Mapping[str, Floats]
    families: Sequence[str] | None = None


class Check(NamedTuple):
    """One check of a fit's assumptions. It has failed if it has advice.

    Attributes:
        figure: The size of the harm that was found, or NaN if the check could not be made.
        finding: The first half of a sentence.
        advice: The second half.
    """

    name: str
    figure: float
    finding: str
    advice: str = ""

    @property
    def verdict(self) -> str:
        """One of "ok", "warning" and "not checked"."""
        return "warning" if self.advice else "not checked" if isnan(self.figure) else "ok"


def doubts(checks: Iterable[Check]) -> list[str]:
    """A sentence for each check that has failed."""
    return [f"{check.finding}; {check.advice}." for check in checks if check.advice]


@dataclass(frozen=True)
class Settings:
    """What was estimated, and how.

    Attributes:
        blocks: Each block's name and its two ends, which are keys of `traits` in their order there.
            By default every two roles make a block, which is named after them.
        families: The data, before anybody was left out.
    """

    traits: Mapping[str, tuple[str, ...]]
    interclass: str
    intraclass: str
    covariance: str
    n_families: int
    cross_traits: bool = True
    missing: str = "drop"
    details: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    blocks: Mapping[str, Pair] = field(default_factory=dict)
    families: Families | None = None

    def name(self, pair: Pair) -> str:
        """What a block is called in print."""
        return next((name for name, own in self.blocks.items() if own == pair), "-".join(pair))


class Source(ABC):
    """An estimator that has met its data. Pairs are in the order of the roles."""

    settings: Settings

    @abstractmethod
    def why_not_estimable(self, pair: Pair) -> str | None:
        """Why a block cannot be estimated, or None if it can."""

    @abstractmethod
    def has_pairs(self, pair: Pair) -> bool:
        """Whether any family has two people in these roles, so that a user expects the block."""

    @abstractmethod
    def estimate(self, entries: Entries) -> Floats:
        """The correlations."""

    @abstractmethod
    def plug_in(self) -> Lookup:
        """All the fit's correlations, those within a person too."""

    @abstractmethod
    def counts(self, entries: Entries) -> Counts:
        """The families and people behind them."""

    @abstractmethod
    def errors(self, entries: Entries) -> SamplingErrors:
        """Their variances and biases."""

    @abstractmethod
    def null_variance(self, entries: Entries, variance: Floats, rho0: Floats) -> Floats:
        """What each `variance` would be if the true value were rho0."""

    def effective_n_clusters(self, entries: Entries) -> Floats:
        """How many independent families or clusters of equal weight would inform them as well."""
        return self.counts(entries).df + 2

    def pivot(self, entries: Entries, known: Estimates) -> Pivot:
        """The statistic behind their `small_sample` intervals and their p-values."""

        def stabilised(chosen: Bools) -> Pivot:
            some, part = entries[chosen], known.take(chosen)
            return Stabilised(part, partial(self.null_variance, some, part.se**2))

        return PiecewisePivot.of(known, has_atanh(known.value) & (known.se > 1e-12), stabilised)

    @abstractmethod
    def covariance(self, first: Entries, second: Entries, paired: bool = False) -> Floats:
        """The covariance of each of `first` with each of `second`, or, if paired, with its own."""

    @abstractmethod
    def leave_one_out(self, entries: Entries) -> tuple[Sequence[str], Floats]:
        """The families' IDs, and on (family, entry) each estimate less what it is without one."""

    @abstractmethod
    def limits(
        self, entries: Sequence[Entries], method: str, level: float, options: IntervalOptions
    ) -> list[tuple[Floats, Mapping[str, Bools]]]:
        """Limits on (2, entry), with remarks, by a method that needs more than standard errors."""

    @abstractmethod
    def components(self, entries: Entries) -> tuple[Floats, Floats, Floats]:
        """The covariance and the two variances that make each correlation."""

    @abstractmethod
    def totals(self, pair: Pair) -> tuple[Floats, Floats] | None:
        """The two roles' whole covariance matrices, unless each entry has its own."""

    @abstractmethod
    def slopes(self, role: str) -> Slopes:
        """A role's regression on its covariates."""

    @abstractmethod
    def harmonic_size(self, role: str) -> float:
        """The harmonic mean size of a role, over the families that have it."""
