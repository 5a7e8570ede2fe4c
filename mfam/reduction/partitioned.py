"""What a worker makes of one partition of people: sums that add to their like.

Families in a Dask DataFrame. Workers reduce the people, and only sums come back.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import compress
from operator import add
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from mfam._errors import InputError
from mfam._notes import Report
from mfam._typing import Floats, Ints
from mfam.families.container import Families
from mfam.families.members import Members, has_value
from mfam.io import limits
from mfam.reduction.cases import KEEPING, Adjust, complete_cases, report_losses
from mfam.reduction.patterns import Patterns, group_by_pattern, merge
from mfam.reduction.rows import Rows
from mfam.reduction.study import ReducedStudy


@dataclass(frozen=True)
class Sums:
    """Whole families, reduced.

    Attributes:
        sizes: How many families have each pattern of sizes, counting everyone with some trait.
        patterns: The statistics of the people who have every trait.
        incomplete: How many people of each role lack one.
        lacking: The roles and traits in which some value is missing.
    """

    traits: Mapping[str, Sequence[str]]
    sizes: Counter[tuple[int, ...]]
    patterns: Patterns
    incomplete: Counter[str]
    lacking: frozenset[tuple[str, str]]

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.traits,
            self.sizes + other.sizes,
            merge([self.patterns, other.patterns]),
            self.incomplete + other.incomplete,
            self.lacking | other.lacking,
        )

    def reordered(self, roles: Sequence[str]) -> "Sums":
        """The same, with the roles in another order."""
        places = [list(self.traits).index(role) for role in roles]
        owner = np.repeat(np.arange(len(places)), [len(own) for own in self.traits.values()])
        columns = np.concatenate([np.flatnonzero(owner == place) for place in places])
        return Sums(
            {role: self.traits[role] for role in roles},
            Counter({tuple(k[p] for p in places): n for k, n in self.sizes.items()}),
            {tuple(k[p] for p in places): s.take(columns) for k, s in self.patterns.items()},
            self.incomplete,
            self.lacking,
        )


def partition_sums(members: Mapping[str, Members], traits: Mapping[str, Sequence[str]]) -> Sums:
    """Reduce some traits of a partition that has the whole of each of its families."""
    ids = pd.RangeIndex(max(len(group.sizes) for group in members.values()))
    complete, sizes, incomplete, lacking = {}, [], Counter[str](), set()
    for role, own in traits.items():
        group = members[role].with_traits(own)
        group = group if group.missing is None else group.take(has_value(group.values))
        complete[role] = complete_cases(role, group, (), "drop", Report())
        sizes.append(np.bincount(group.family, minlength=len(ids)))
        incomplete[role] = len(group) - len(complete[role])
        lacking |= {(role, trait) for trait in compress(own, np.isnan(group.values).sum(axis=0))}
    if not len(ids):
        return Sums(traits, Counter(), {}, incomplete, frozenset())
    counts = Counter({k: len(found) for k, found in group_by_pattern(sizes).items() if any(k)})
    study = ReducedStudy(ids, complete, dict.fromkeys(traits, ()))
    return Sums(traits, counts, study.patterns, incomplete, frozenset(lacking))


#: Each size pattern comes back as two square matrices of this many rows at most.
MOST_TRAITS = 500
_FAN_IN = 8

T = TypeVar("T")


def add_up(partitions: Sequence[Any], function: Callable[..., T], *arguments: object) -> T:
    """Apply a function to each delayed partition, and add up the results on the workers."""
    from dask import delayed

    parts = [delayed(function)(part, *arguments) for part in partitions]
    while len(parts) > 1:
        runs = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
        parts = [delayed(reduce)(add, run) for run in runs]
    result: T = parts[0].compute()
    return result


def check_width(traits: Mapping[str, Sequence[str]]) -> None:
    """Refuse more traits than the sums have room for."""
    advice = "Select fewer, or pass table.compute() to from_long."
    width = sum(map(len, traits.values()))
    limits.check(width, MOST_TRAITS, "The Dask table", "traits over its roles", advice)


def _refuse(purpose: str) -> NoReturn:
    raise InputError(
        f"{purpose} needs single people or families, and a Dask table is reduced to sums by size "
        "pattern. Use a size-based scheme or the likelihood, or pass table.compute() to from_long."
    )


class PartitionedFamilies(Families):
    """`Families` whose people stay on the workers. Here, each role has its traits and nobody."""

    def __init__(
        self,
        partitions: Sequence[Any],
        traits: Mapping[str, Sequence[str]],
        notes: Sequence[str],
        sums: Sums | None = None,
    ) -> None:
        self._partitions = partitions
        self._sums = sums or add_up(partitions, partition_sums, traits)
        self._members = {
            role: Members(np.empty(0, np.intp), tuple(own), np.empty((0, len(own))))
            for role, own in traits.items()
        }
        self._ids = pd.RangeIndex(self._sums.sizes.total())
        self._cluster, self._pedigree_data, self._notes = None, None, tuple(notes)
        for role, n_people in self._people().items():
            if not n_people:
                raise InputError(f"Nobody in role {role!r} has a value for any of its traits.")

    @property
    def ids(self) -> NoReturn:
        """Not at hand."""
        _refuse("A list of the families")

    @property
    def sizes(self) -> NoReturn:
        """Not at hand."""
        _refuse("A size for each family")

    def split(self, role: str, by: str, into: Mapping[Any, str] | None = None) -> NoReturn:
        """Not possible: set the role column beforehand."""
        _refuse("Splitting a role")

    def merge(self, roles: Sequence[str], into: str) -> NoReturn:
        """Not possible: set the role column beforehand."""
        _refuse("Merging roles")

    def transform(self, how: Any, traits: Any = None) -> NoReturn:
        """Not possible: transform the columns beforehand."""
        _refuse("A transform")

    def groupby(self, covariate: str) -> NoReturn:
        """Not possible: filter the table beforehand."""
        _refuse("Grouping")

    def _among(self, ids: Any) -> NoReturn:
        _refuse("Picking families")

    def _chosen(self, ids: Any, having: Any) -> NoReturn:
        _refuse("Picking families")

    def _with(
        self, members: Mapping[str, Members], notes: Any = (), pedigree_data: Any = None
    ) -> Families:
        traits = {role: group.traits for role, group in members.items()}
        return PartitionedFamilies(self._partitions, traits, self._notes)

    def _size_frequency(self, role: str) -> Ints:
        place, sizes = self.roles.index(role), self._sums.sizes
        counts = np.bincount([pattern[place] for pattern in sizes], list(sizes.values()), 1)
        return counts.astype(np.intp)

    def _people(self) -> dict[str, int]:
        frequencies = {role: self._size_frequency(role) for role in self.roles}
        return {role: int(f @ np.arange(len(f))) for role, f in frequencies.items()}

    def _n_incomplete(self, role: str) -> int:
        return self._sums.incomplete[role]

    def _study(self, adjust: Adjust, missing: str) -> ReducedStudy:
        if adjust:
            _refuse("Adjusting for covariates")
        if missing in KEEPING:
            _refuse(f"missing={missing!r}")
        report = Report()
        for role, total in self._people().items():
            if lost := self._n_incomplete(role):
                lacking = [t for t in self.traits[role] if (role, t) in self._sums.lacking]
                report_losses(
                    role, lost, total, lacking, missing, report, "Select fewer traits to keep more."
                )
        covariates = dict.fromkeys(self.roles, ())
        return _Reduced(self._ids, self._members, covariates, report=report, sums=self._sums)


@dataclass(eq=False)
class _Reduced(ReducedStudy):
    """A study that is known only by its statistics."""

    sums: Sums = field(kw_only=True)

    def need_people(self, purpose: str) -> None:
        _refuse(purpose)

    @cached_property
    def people(self) -> Any:
        return ReducedStudy(pd.RangeIndex(0), self.members, self.covariates).people

    @cached_property
    def size_table(self) -> tuple[dict[str, Floats], Floats]:
        counts = Counter({sizes: summary.count for sizes, summary in self.patterns.items()})
        counts[(0,) * len(self.traits)] = len(self) - counts.total()
        sizes = np.array(list(+counts), dtype=float).T
        return dict(zip(self.traits, sizes, strict=True)), np.array([*(+counts).values()], float)

    @cached_property
    def patterns(self) -> Patterns:
        return dict(sorted(self.sums.patterns.items()))

    @cached_property
    def by_family(self) -> Rows:
        _refuse("A row for each family")

    def shortest(self, cross_traits: bool = True) -> Rows:
        return self.by_pattern
