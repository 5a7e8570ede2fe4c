"""What a `Fit` needs from an estimator.

Every estimator is a `Source`. What only some can do is an optional ability: a protocol below, which
an estimator has by having its methods, and which callers ask for with `isinstance`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from math import isnan
from typing import ClassVar, NamedTuple, Protocol, TypeAlias, runtime_checkable

from mfam._notes import Note
from mfam._typing import Bools, Floats, Ints, Pair, Seed
from mfam.families.family_data import FamilyData
from mfam.inference.entries import Entries
from mfam.inference.pivots import Estimates, Pivot
from mfam.inference.plugin import Lookup
from mfam.pedigree.kinds import Kind, RelationshipCoefficients

#: Notes on single entries, each with the mask of the entries that it concerns.
EntryNotes: TypeAlias = Mapping[Note, Bools]
#: The code of the note on a block that has some families, but too few.
TOO_FEW = "too_few_families"


class Counts(NamedTuple):
    """The families, people at each end and pairs behind each entry, and its degrees of freedom."""

    n_families: Floats
    n_a: Floats
    n_b: Floats
    df: Floats
    n_pairs: Floats


class SamplingErrors(NamedTuple):
    """Each entry's sampling variance and bias, and any notes on them."""

    variance: Floats
    bias: Floats
    notes: EntryNotes


class Limits(NamedTuple):
    """Lower and upper confidence limits on (2, entry), and any notes on them."""

    values: Floats
    notes: EntryNotes


class IntervalOptions(NamedTuple):
    """The options of the slow interval methods, which are the bootstrap and the profile."""

    n_resamples: int = 2000
    rng: Seed = None
    progress: bool = True


#: Gives the limits of several sets of entries at a confidence level.
IntervalMethod: TypeAlias = Callable[[Sequence[Entries], float, IntervalOptions], list[Limits]]


class Slopes(NamedTuple):
    """A role's regression coefficients by name, each on ([family,] covariate, trait).

    Among them are `estimate`, its `se`, and the `df` of that.
    """

    covariates: Sequence[str]
    values: Mapping[str, Floats]
    families: Sequence[str] | None = None


class CheckResult(NamedTuple):
    """The outcome of one check of a fit's assumptions.

    Attributes:
        figure: The size of the harm that was found, or NaN if the check could not be made.
        note: What was found. It is a warning if the check failed.
    """

    name: str
    figure: float
    note: Note

    @property
    def verdict(self) -> str:
        """One of "ok", "warning" and "not checked"."""
        if self.note.level == "warning":
            return "warning"
        return "not checked" if isnan(self.figure) else "ok"


@dataclass(frozen=True)
class Settings:
    """What was estimated, and how.

    Attributes:
        traits: The traits of each role. In a fit by relationship, the roles are the two ends of
            each relationship, such as "parent" and "offspring".
        details: Further arguments, for headings and attributes.
        relationships: In a fit by relationship, that of each pair of ends. Otherwise it is empty,
            and every two roles make a block.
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
    relationships: Mapping[Pair, Kind] = field(default_factory=dict)
    families: FamilyData | None = None

    @property
    def by_relationship(self) -> bool:
        """Whether the blocks are the relationships of a pedigree, rather than pairs of roles."""
        return bool(self.relationships)

    @property
    def sandwich(self) -> bool:
        """Whether standard errors come from the sandwich estimator, and not from normal theory."""
        return self.covariance == "sandwich"

    @property
    def named_blocks(self) -> dict[str, Pair]:
        """The blocks that have names of their own, such as "half_sib"."""
        return {kind.name: pair for pair, kind in self.relationships.items()}

    def name(self, pair: Pair) -> str:
        """The printed name of a block."""
        return self.relationships[pair].name if pair in self.relationships else "-".join(pair)

    def blocks(self) -> list[Entries]:
        """The distinct entries of each block that the fit may have."""
        roles = list(self.traits)
        role_pairs = [*combinations(roles, 2), *zip(roles, roles, strict=True)]
        pairs = self.relationships or role_pairs
        return [Entries.distinct(pair, self.traits, self.cross_traits) for pair in pairs]


class Source(ABC):
    """Estimates, standard errors and covariances of one fitted method, computed on demand.

    The two roles of a pair are always in the order of `settings.traits`.
    """

    #: The `early_notes`, which a fit's results do not raise again.
    warned_of: ClassVar[tuple[Note, ...]] = ()
    settings: Settings

    def early_notes(self, entries: Entries) -> EntryNotes:
        """The warnings on single entries that are raised once, as the fit is made."""
        return {}

    @abstractmethod
    def why_not_estimable(self, pair: Pair) -> Note | None:
        """Why a block cannot be estimated, or None if it can.

        The note is a warning if the data have such relatives, so that a user expects the block.
        """

    @abstractmethod
    def estimate(self, entries: Entries) -> Floats:
        """The estimated correlations."""

    @abstractmethod
    def components(self, entries: Entries) -> tuple[Floats, Floats, Floats]:
        """The covariance and the two variances whose ratio is each correlation."""

    @abstractmethod
    def counts(self, entries: Entries) -> Counts:
        """The numbers of families, people and pairs behind each correlation."""

    @abstractmethod
    def errors(self, entries: Entries) -> SamplingErrors:
        """The sampling variance and the bias of each estimate."""

    @abstractmethod
    def null_variance(self, entries: Entries, variance: Floats, rho0: Floats) -> Floats:
        """What each estimate's sampling `variance` would be if its true value were rho0."""

    @abstractmethod
    def covariance(self, first: Entries, second: Entries, paired: bool = False) -> Floats:
        """The sampling covariance of each of `first` with each of `second`.

        If `paired`, only that of the k-th of `first` with the k-th of `second`.
        """

    @abstractmethod
    def pivot(self, entries: Entries, known: Estimates) -> Pivot:
        """The test statistic behind the default intervals and the p-values."""


@runtime_checkable
class HasClusters(Protocol):
    """A source that knows its independent units. The sandwich and the bootstrap need this."""

    def effective_n_clusters(self, entries: Entries) -> Floats:
        """How many independent clusters of equal weight would be as informative on each entry."""

    def remedy_for_few_clusters(self) -> str:
        """What to use when the clusters are too few for sandwich standard errors."""


@runtime_checkable
class HasIntervalMethods(Protocol):
    """A source with confidence intervals that need more than estimates and standard errors."""

    def interval_methods(self) -> Mapping[str, IntervalMethod]:
        """The methods that apply to this fit, by name."""


@runtime_checkable
class HasLeaveOneOut(Protocol):
    """A source that can tell each family's influence."""

    def leave_one_out(self, entries: Entries) -> tuple[Sequence[str], Floats]:
        """The families' IDs; and on (family, entry), each estimate less that without the family."""


@runtime_checkable
class HasSlopes(Protocol):
    """A source that has regressed the traits on covariates."""

    def slopes(self, role: str) -> Slopes:
        """A role's regression coefficients, in the units of the data."""


@runtime_checkable
class HasLinearisation(Protocol):
    """A source whose estimates are far from linear in the data, as on the liability scale."""

    def linearised(self, entries: Entries, rho0: Floats) -> Floats:
        """The estimates to first order about rho0, which can be averaged without bias."""


@runtime_checkable
class HasCoefficients(Protocol):
    """A source that can find what its blocks really hold of the genetic components."""

    def coefficients(
        self, stated: Mapping[Pair, RelationshipCoefficients], i: Ints, j: Ints
    ) -> Floats:
        """Those of A, C and D in some blocks and then in the variance; on (entry, block, 3)."""


@runtime_checkable
class HasTotals(Protocol):
    """A source whose entries can share their two roles' total covariance matrices."""

    def totals(self, pair: Pair) -> tuple[Floats, Floats] | None:
        """Those two matrices; or None, if gaps give each entry variances of its own."""


@runtime_checkable
class HasFamilySizes(Protocol):
    """A source whose data are nuclear families."""

    def harmonic_size(self, role: str) -> float:
        """The harmonic mean number of members in a role, over the families that have any."""


@runtime_checkable
class HasNuclearModel(Protocol):
    """A source whose correlations together are one model of a nuclear family."""

    def plug_in(self) -> Lookup:
        """All of the model's correlations, including those within a person."""
