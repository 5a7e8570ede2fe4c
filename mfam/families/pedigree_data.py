"""The whole pedigree that some `Families` were cut from."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mfam._typing import Bools, Ints
from mfam.families.members import Members
from mfam.pedigree.links import Pedigree


class SibPairs(NamedTuple):
    """The pairs of measured children within sibships. `unknown` ones lack their other parent."""

    full: int
    half: int
    unknown: int


@dataclass(frozen=True, eq=False)
class PedigreeData:
    """A pedigree, and what is known of its people.

    Attributes:
        people: A row for each measured person, with or without a place in a nuclear family.
            Their `family` is their number in the pedigree.
        sex: For everyone in the pedigree, 1 for male, 0 for female and -1 for unknown.
        by: The parents that define a sibship: "both", "mother" or "father".
        keys: Everyone's family ID, which is "" if there are none, and own ID.
        notes: Those of the families' notes that are not about cutting out nuclear families.
        nuclear_notes: Those that are.
    """

    pedigree: Pedigree
    people: Members
    sex: Ints
    by: str
    keys: pd.MultiIndex
    notes: tuple[str, ...] = ()
    nuclear_notes: frozenset[str] = frozenset()

    def names(self, people: Ints | Bools) -> NDArray[Any]:
        """Some people's IDs as text, each unique in the pedigree."""
        return person_names(self.keys, people)

    def noting(self, notes: Iterable[str]) -> "PedigreeData":
        """The same, with more notes."""
        more = (note for note in notes if note not in self.nuclear_notes)
        return replace(self, notes=(*self.notes, *more))

    def apart(self, members: Iterable[Members]) -> Bools:
        """Which of `people` are not among some members of nuclear families."""
        placed = np.zeros(len(self.pedigree), dtype=bool)
        for group in members:
            placed[group.person] = True
        return ~placed[self.people.family]

    def keeping(self, rows: Bools) -> "PedigreeData":
        """The same pedigree, with only some of `people` still measured."""
        return self if rows.all() else replace(self, people=self.people.take(rows))

    @property
    def mixed(self) -> int:
        """How many sibships are known to have half-sibs among their measured children."""
        return self._sibs[0]

    @property
    def sib_pairs(self) -> SibPairs:
        """What the children of one sibship are to each other."""
        return self._sibs[1]

    @property
    def half_sibs(self) -> Literal["none", "all", "mixture", "unknown"]:
        """Whether sibs are half-sibs, as far as their other parents are known."""
        full, half, unknown = self.sib_pairs
        if half:
            return "mixture" if full else "all"
        return "unknown" if unknown > full else "none"

    @cached_property
    def _sibs(self) -> tuple[int, SibPairs]:
        father, mother = (
            p[self.people.family] for p in (self.pedigree.father, self.pedigree.mother)
        )
        shared, other = (mother, father) if self.by == "mother" else (father, mother)
        known = np.minimum(shared, other) >= 0
        couples, sizes = np.unique(
            shared[known] * len(self.pedigree) + other[known], return_counts=True
        )
        full = count_pairs(sizes)
        if self.by == "both":
            return 0, SibPairs(full, 0, 0)
        settled, every = (count_pairs(np.bincount(shared[rows])) for rows in (known, shared >= 0))
        mixed = int((np.bincount(couples // len(self.pedigree)) > 1).sum())
        return mixed, SibPairs(full, settled - full, every - settled)


def count_pairs(sizes: Ints) -> int:
    """The number of pairs within groups of these sizes."""
    return int(sizes @ (sizes - 1)) // 2


def person_names(keys: pd.MultiIndex, people: Ints | Bools) -> NDArray[Any]:
    """`family:own`, or the own ID alone where there is no family ID."""
    family, own = id_text(keys, 0, people), id_text(keys, 1, people)
    return np.asarray(np.where(family == "", own, family + ":" + own))


def id_text(keys: pd.MultiIndex, level: int, people: Ints | Bools) -> NDArray[Any]:
    """Some people's family IDs, which are level 0, or their own."""
    found = keys.levels[level].to_numpy()[keys.codes[level][people]]
    return np.asarray(found if found.dtype == object else found.astype(str), dtype=object)
