"""Statistics by size pattern, which are all that size-based schemes and the likelihood need.

Also the grouping of families by their sizes, and of traits by their gaps.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from mfam._linalg import CACHE, chunks, indicator
from mfam._typing import Bools, Floats, Ints
from mfam.reduction.cases import CompleteCases

#: How many neighbouring families are reduced at a time. Threads gain nothing at this size.
_RUN_OF_FAMILIES = 1 << 15
#: They are more, if there would otherwise be fewer than this for each size pattern.
_FAMILIES_PER_PATTERN = 2000


@dataclass(frozen=True, eq=False)
class Summary:
    """The sufficient statistics of some families that share a size pattern.

    Attributes:
        count: How many families there are.
        mean: The mean of their stacked role means, with zeros for absent roles.
        scatter: The centred scatter of those stacked means.
        within: The summed scatter within families, in a diagonal block for each role.
    """

    count: int
    mean: Floats
    scatter: Floats
    within: Floats

    def matches(self, other: "Summary") -> bool:
        """Whether another summary equals this one but for rounding."""
        spread = np.sqrt(np.diag(self.scatter + self.within)) + 1e-5 * np.abs(self.mean)
        differences = np.abs([self.scatter - other.scatter, self.within - other.within])
        return bool(
            self.count == other.count
            and (np.abs(self.mean - other.mean) <= 1e-9 * spread).all()
            and (differences <= 1e-9 * np.outer(spread, spread)).all()
        )

    def take(self, columns: Ints) -> "Summary":
        """The summary of some of the columns."""
        square = np.ix_(columns, columns)
        return Summary(self.count, self.mean[columns], self.scatter[square], self.within[square])

    def __add__(self, other: "Summary") -> "Summary":
        count = self.count + other.count
        shift = other.mean - self.mean
        between = np.outer(shift, shift) * (self.count * other.count / count)
        return Summary(
            count,
            self.mean + shift * (other.count / count),
            self.scatter + other.scatter + between,
            self.within + other.within,
        )


#: The summary of each size pattern, which is a family's number of people in each role.
Patterns: TypeAlias = dict[tuple[int, ...], Summary]


def merge(parts: Iterable[Patterns]) -> Patterns:
    """The statistics of several sets of whole families taken together."""
    merged: Patterns = {}
    for part in parts:
        for sizes, summary in part.items():
            merged[sizes] = merged[sizes] + summary if sizes in merged else summary
    return merged


def group_by_pattern(sizes: Sequence[Ints]) -> dict[tuple[int, ...], Ints]:
    """The families with each pattern of sizes, given each role's sizes.

    Patterns are in rising order, so rows by family and rows by pattern give the same strata.
    """
    code = sizes[0]
    for size in sizes[1:]:
        code = pd.factorize(code * (size.max() + 1) + size)[0]
    groups = {tuple(int(size[group[0]]) for size in sizes): group for group in group_by_code(code)}
    return {pattern: groups[pattern] for pattern in sorted(groups)}


def group_by_code(code: Ints) -> list[Ints]:
    """The positions of each code that occurs, from the lowest code up."""
    counts = np.bincount(code)
    # A stable sort of small integers is a radix sort, and so takes linear time.
    order = np.argsort(code.astype(np.min_scalar_type(len(counts))), kind="stable")
    return np.split(order, np.cumsum(counts[counts > 0]))[:-1]


def gap_groups(missing: Bools | None, n_traits: int) -> Ints:
    """A group number for each trait, shared by the traits that just the same people lack.

    Groups are numbered in order of first appearance. `missing` is on (person, trait), or None if
    there are no gaps.
    """
    if missing is None:
        return np.zeros(n_traits, dtype=np.intp)
    masks = [column.tobytes() for column in np.packbits(missing, axis=0).T]
    return pd.factorize(np.array(masks, dtype=object))[0]


def summarise(
    people: Mapping[str, CompleteCases], groups: Mapping[tuple[int, ...], Ints]
) -> Patterns:
    """Reduce people to the statistics of each size pattern.

    Neighbouring families are reduced together, so that a sorted table is read from memory once.
    """
    tables = [_ByFamily(role) for role in people.values()]
    width, n_families = sum(table.width for table in tables), len(tables[0].first)
    step = max(_RUN_OF_FAMILIES, _FAMILIES_PER_PATTERN * len(groups))

    def summarise_run(start: int) -> Patterns:
        parts = []
        for sizes, families in groups.items():
            if any(sizes):
                families = families[slice(*np.searchsorted(families, [start, start + step]))]
                cost = width * max(sizes)
                for run in chunks(len(families), cost, max(2 * CACHE, 4 * width * cost)):
                    parts.append({sizes: _summary(tables, sizes, families[run])})
        return merge(parts)

    return dict(sorted(merge(map(summarise_run, range(0, n_families, step))).items()))


class _ByFamily:
    """One role's values, ready to be fetched family by family."""

    def __init__(self, people: CompleteCases) -> None:
        self.values = people.stacked
        self.width = self.values.shape[1]
        self.first = np.cumsum(people.sizes) - people.sizes
        self.order: Ints | None = None
        if (people.family[1:] < people.family[:-1]).any():
            # Turning a sparse matrix round is a counting sort, and so takes linear time.
            self.order = indicator(people.family, len(people.sizes)).tocsr().indices

    def fetch(self, families: Ints, size: int) -> Floats:
        """A new array on (column, member, family), for families of one size."""
        people = self.first[families] + np.arange(size)[:, None]
        if self.order is not None:
            people = self.order[people]
        if self.values.flags.f_contiguous:
            return self.values.T.take(people, axis=1, mode="clip")
        return np.ascontiguousarray(self.values.take(people, axis=0).transpose(2, 0, 1))


def _summary(tables: Sequence[_ByFamily], sizes: tuple[int, ...], families: Ints) -> Summary:
    """Summarise some families that all have one pattern of `sizes`."""
    width = sum(table.width for table in tables)
    means, within = np.zeros((width, len(families))), np.zeros((width, width))
    start = 0
    for table, size in zip(tables, sizes, strict=True):
        columns = slice(start, start + table.width)
        start = columns.stop
        if size:
            values = table.fetch(families, size)
            values.mean(axis=1, out=means[columns])
        if size > 1:
            values -= means[columns, None]
            deviations = values.reshape(table.width, -1)
            within[columns, columns] = deviations @ deviations.T
    mean = means.mean(axis=1)
    means -= mean[:, None]
    return Summary(len(families), mean, means @ means.T, within)
