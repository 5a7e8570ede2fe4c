"""Families in a Dask DataFrame. Workers reduce the people, and only sums come back.

Each partition holds whole families. Adjusting for covariates takes three passes over them: for the
complete cases and their levels; for the moments that decide the coding; and for the statistics of
each size pattern, under that one coding.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, NoReturn, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from mfam._cache import Cache
from mfam._errors import InputError
from mfam._notes import Note
from mfam._typing import Floats, Ints
from mfam.families.family_data import FamilyData
from mfam.families.members import Covariate, Members, has_value
from mfam.io import limits
from mfam.reduction.cases import (
    KEEPING,
    CaseSummary,
    CompleteCases,
    covariate_range,
    take_complete_cases,
)
from mfam.reduction.covariates import (
    Coding,
    ColumnMoments,
    Levels,
    RawColumns,
    levels_present,
    raw_columns,
)
from mfam.reduction.patterns import Patterns, group_by_pattern, merge, summarise
from mfam.reduction.rows import Rows
from mfam.reduction.study import ReducedStudy

#: Each size pattern comes back as two square matrices of this many rows at most.
MOST_TRAITS = 500
#: How many partitions' results are added up in one task.
_FAN_IN = 8

#: Each role's traits, or each role's terms.
NamesByRole: TypeAlias = Mapping[str, Sequence[str]]
T = TypeVar("T")


def add_up(
    partitions: Sequence[Any],
    function: Callable[..., T],
    *arguments: object,
    combine: Callable[[T, T], T] = add,
) -> T:
    """Apply a function to each delayed partition, and add up the results on the workers."""
    from dask import delayed

    parts = [delayed(function)(part, *arguments) for part in partitions]
    while len(parts) > 1:
        runs = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
        parts = [delayed(reduce)(combine, run) for run in runs]
    result: T = parts[0].compute()
    return result


def check_width(traits: NamesByRole, n_covariate_columns: int = 0) -> None:
    """Refuse more traits, and columns of covariates, than the sums have room for."""
    advice = "Select fewer, or pass table.compute() to from_long."
    width = sum(map(len, traits.values())) + n_covariate_columns
    unit = "traits and columns of covariates" if n_covariate_columns else "traits"
    limits.check(width, MOST_TRAITS, "The Dask table", f"{unit} over its roles", advice)


def refuse_on_dask(
    purpose: str, remedy: str = "Use a size-based scheme or the likelihood"
) -> NoReturn:
    """Refuse a purpose for which sums are not enough."""
    raise InputError(
        f"{purpose} needs single individuals or families, and a Dask table is reduced to sums by "
        f"size pattern. {remedy}, or pass table.compute() to from_long."
    )


@dataclass(frozen=True)
class Sums:
    """The unadjusted statistics of some whole families. Those of different families add up.

    Attributes:
        traits: Each role's traits.
        sizes: How many families have each pattern of sizes, counting everyone with some trait.
        patterns: The statistics of the complete cases' traits.
        cases: Who is a complete case, in each role.
        levels: The levels among each role's complete cases, of the covariates that are asked for.
        ranges: The `covariate_range` of each role and covariate, over everyone with some trait.
    """

    traits: NamesByRole
    sizes: Counter[tuple[int, ...]]
    patterns: Patterns
    cases: Mapping[str, CaseSummary]
    levels: Mapping[str, Levels]
    ranges: Mapping[tuple[str, str], Floats]

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.traits,
            self.sizes + other.sizes,
            _add_patterns(self.patterns, other.patterns),
            _add_by_role(self.cases, other.cases),
            {role: levels | other.levels[role] for role, levels in self.levels.items()},
            {
                key: covariate_range(np.append(extremes, other.ranges[key]))
                for key, extremes in self.ranges.items()
            },
        )

    def reordered(self, roles: Sequence[str]) -> "Sums":
        """These sums with their roles in another order."""
        places = [list(self.traits).index(role) for role in roles]
        owner = np.repeat(np.arange(len(places)), list(map(len, self.traits.values())))
        columns = np.concatenate([np.flatnonzero(owner == place) for place in places])

        def moved(sizes: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(sizes[place] for place in places)

        return replace(
            self,
            traits={role: self.traits[role] for role in roles},
            sizes=Counter({moved(sizes): count for sizes, count in self.sizes.items()}),
            patterns={moved(sizes): part.take(columns) for sizes, part in self.patterns.items()},
            cases={role: self.cases[role] for role in roles},
        )


def _add_patterns(first: Patterns, second: Patterns) -> Patterns:
    return merge([first, second])


def _add_by_role(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    return {role: part + second[role] for role, part in first.items()}


def partition_sums(
    members: Mapping[str, Members], traits: NamesByRole, terms: NamesByRole | None = None
) -> Sums:
    """Reduce some traits of a partition, over the people who have them and each role's `terms`."""
    n_families = _n_families(members)
    complete, cases, levels, ranges, sizes = {}, {}, {}, {}, []
    for role, names in traits.items():
        group = _measured(members[role], names)
        role_terms = terms[role] if terms else ()
        complete[role], cases[role] = take_complete_cases(group, role_terms)
        levels[role] = levels_present(complete[role].covariates, role_terms)
        sizes.append(np.bincount(group.family, minlength=n_families))
        for name, column in group.covariates.items():
            ranges[role, name] = covariate_range(column)
    if not n_families:
        return Sums(traits, Counter(), {}, cases, levels, ranges)
    groups = group_by_pattern(sizes)
    counts = Counter({pattern: len(groups[pattern]) for pattern in groups if any(pattern)})
    study = ReducedStudy(pd.RangeIndex(n_families), complete, dict.fromkeys(traits, ()))
    return Sums(traits, counts, study.patterns, cases, levels, ranges)


def _n_families(members: Mapping[str, Members]) -> int:
    return max(len(group.sizes) for group in members.values())


def _measured(group: Members, traits: Sequence[str]) -> Members:
    """Some traits of a role, and the people who have any of them."""
    group = group.with_traits(traits)
    return group if group.missing is None else group.take(has_value(group.values))


class _Regression:
    """What a worker needs to make a partition's columns just as all other partitions' are made."""

    def __init__(
        self, traits: NamesByRole, terms: NamesByRole, levels: Mapping[str, Levels]
    ) -> None:
        self.traits, self.terms, self.levels = traits, terms, levels

    def moments(self, members: Mapping[str, Members]) -> dict[str, ColumnMoments]:
        """The moments of each role's raw columns and traits."""
        moments = {}
        for role in self.traits:
            group, raw = self._complete_cases(members, role)
            moments[role] = ColumnMoments.of(raw, group.values)
        return moments

    def people(
        self, members: Mapping[str, Members], codings: Mapping[str, Coding]
    ) -> dict[str, CompleteCases]:
        """Each role's complete cases, under the coding of the whole table."""
        people = {}
        for role, coding in codings.items():
            group, raw = self._complete_cases(members, role)
            sizes = np.bincount(group.family, minlength=_n_families(members))
            people[role] = CompleteCases.coded(group, raw, coding, sizes)
        return people

    def patterns(self, members: Mapping[str, Members], codings: Mapping[str, Coding]) -> Patterns:
        """The statistics of each size pattern, of the coded covariates and the traits."""
        if not _n_families(members):
            return {}
        people = self.people(members, codings)
        return summarise(people, group_by_pattern([cases.sizes for cases in people.values()]))

    def _complete_cases(
        self, members: Mapping[str, Members], role: str
    ) -> tuple[Members, RawColumns]:
        terms = self.terms[role]
        group, _ = take_complete_cases(members[role].with_traits(self.traits[role]), terms)
        return group, raw_columns(group.covariates, len(group), terms, self.levels[role])


class PartitionedData(FamilyData):
    """Families whose people stay on Dask's workers.

    Attributes:
        partitions: Delayed mappings from each role to its `Members`.
        members: Each role's traits, the `covariates` as empty columns, and nobody.
        sums: The statistics of the people who have every trait.
    """

    in_memory = can_keep_gaps = False

    def __init__(
        self,
        partitions: Sequence[Any],
        traits: NamesByRole,
        covariates: Mapping[str, Covariate],
        notes: Sequence[Note],
        sums: Sums | None = None,
    ) -> None:
        self.partitions = partitions
        self.sums = sums or add_up(partitions, partition_sums, traits)
        self._covariates = covariates
        self.members = {
            role: Members(np.empty(0, np.intp), tuple(names), np.empty((0, len(names))), covariates)
            for role, names in traits.items()
        }
        self.ids = pd.RangeIndex(self.sums.sizes.total())
        self.cluster = None
        self.pedigree_data = None
        self.person_keys = None
        self.ordinal = {}
        self.notes = tuple(notes)
        self.nuclear_study = Cache("latest")
        for role, cases in self.sums.cases.items():
            if not cases.n_people:
                raise InputError(f"Nobody in role {role!r} has a value for any of its traits.")

    def covariate_range(self, role: str, name: str) -> Floats:
        """The least and the greatest value of a covariate in a role."""
        return self.sums.ranges[role, name]

    def complete_cases(
        self, terms: NamesByRole, missing: str
    ) -> tuple[ReducedStudy, Mapping[str, CaseSummary]]:
        """The study of the people who have what is needed, and what that did to each role."""
        if missing in KEEPING:
            refuse_on_dask(f"missing={missing!r}")
        sums = self.sums
        if any(terms.values()):
            sums = add_up(self.partitions, partition_sums, sums.traits, terms)
        ids = pd.RangeIndex(sums.sizes.total())
        study = _PartitionedStudy(ids, self.members, terms, partitions=self.partitions, sums=sums)
        return study, sums.cases

    def require_people(self, purpose: str) -> NoReturn:
        refuse_on_dask(purpose)

    @property
    def text_ids(self) -> NoReturn:
        refuse_on_dask("A list of the families")

    def among(self, ids: Any) -> NoReturn:
        refuse_on_dask("Picking families")

    def chosen(self, ids: Any, having: Any) -> NoReturn:
        refuse_on_dask("Picking families")

    def with_members(
        self, members: Mapping[str, Members], notes: Any = (), pedigree_data: Any = None
    ) -> FamilyData:
        traits = {role: group.traits for role, group in members.items()}
        return PartitionedData(self.partitions, traits, self._covariates, self.notes)

    def size_frequency(self, role: str) -> Ints:
        place, sizes = self.roles.index(role), self.sums.sizes
        counts = np.bincount([pattern[place] for pattern in sizes], list(sizes.values()), 1)
        return counts.astype(np.intp)

    def n_incomplete(self, role: str) -> int:
        return self.sums.cases[role].n_lost


@dataclass(eq=False)
class _PartitionedStudy(ReducedStudy):
    """A study that is known only by its statistics, which the workers compute when needed."""

    partitions: Sequence[Any] = field(kw_only=True)
    sums: Sums = field(kw_only=True)

    def require_people(self, purpose: str) -> None:
        refuse_on_dask(purpose)

    @cached_property
    def _regression(self) -> _Regression:
        return _Regression(self.traits, self.covariates, self.sums.levels)

    @cached_property
    def _codings(self) -> dict[str, Coding]:
        """Each role's coding, decided once from the moments of the whole table."""
        if any(self.covariates.values()):
            moments = add_up(self.partitions, self._regression.moments, combine=_add_by_role)
        else:
            moments = self._regression.moments(self.members)
        codings = {role: Coding.of(moments[role]) for role in self.traits}
        check_width(self.traits, sum(len(coding.kept) for coding in codings.values()))
        return codings

    @cached_property
    def people(self) -> dict[str, CompleteCases]:
        """Each role's coding and removed slopes, with nobody in it."""
        return self._regression.people(self.members, self._codings)

    @cached_property
    def size_table(self) -> tuple[dict[str, Floats], Floats]:
        counts = Counter({sizes: summary.count for sizes, summary in self.unadjusted().items()})
        if n_emptied := len(self) - counts.total():
            counts[(0,) * len(self.traits)] = n_emptied
        sizes = np.array(list(counts), dtype=float).T
        return dict(zip(self.traits, sizes, strict=True)), np.array(list(counts.values()), float)

    @cached_property
    def patterns(self) -> Patterns:
        if not any(len(coding.kept) for coding in self._codings.values()):
            return self.unadjusted()
        patterns = add_up(
            self.partitions, self._regression.patterns, self._codings, combine=_add_patterns
        )
        return dict(sorted(patterns.items()))

    def unadjusted(self) -> Patterns:
        return dict(sorted(self.sums.patterns.items()))

    @cached_property
    def by_family(self) -> Rows:
        refuse_on_dask("A row for each family")

    @cached_property
    def family_slopes(self) -> tuple[Rows, dict[str, Floats]]:
        refuse_on_dask("A regression within each family (slopes='family')", "Use slopes='pooled'")

    def shortest(self, cross_traits: bool = True) -> Rows:
        return self.by_pattern
