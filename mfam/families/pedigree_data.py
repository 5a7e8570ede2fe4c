"""The whole pedigree that some `Families` were cut from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mfam._notes import Note
from mfam._typing import Bools, Ints
from mfam.families.members import Covariate, Members, as_levels
from mfam.pedigree.generations import dated_generations
from mfam.pedigree.links import Pedigree

#: The covariate that any pedigree can supply.
GENERATION = "generation"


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
            Their `person` is their number in the pedigree. Each person is a unit of their own, so
            their `family` is that number too.
        sex: For everyone in the pedigree, 1 for male, 0 for female and -1 for unknown.
        by: The parents that define a sibship: "both", "mother" or "father".
        keys: Everyone's family ID, which is "" if there are none, and own ID.
        notes: The families' notes, except for those with one of the `nuclear_codes`.
        nuclear_codes: The codes of the notes about cutting out nuclear families, which do not
            concern an analysis of the whole pedigree.
        covariates: Those of everyone in the pedigree, measured or not, if a table had them.
        parent_columns: The names that the table gave its columns of fathers and of mothers.
        birth: A code that co-twins of either zygosity share, or -1; if fraternal ones are known.
        cluster: A code that those in related families share, or -1; if the user has given any.
        role_covariate: The covariate that holds the roles, if the pedigree was made from those.
    """

    pedigree: Pedigree
    people: Members
    sex: Ints
    by: str
    keys: pd.MultiIndex
    notes: tuple[Note, ...] = ()
    nuclear_codes: frozenset[str] = frozenset()
    covariates: Mapping[str, Covariate] = field(default_factory=dict)
    parent_columns: tuple[str | None, str | None] = (None, None)
    birth: Ints | None = None
    cluster: Ints | None = None
    role_covariate: str | None = None

    @property
    def parents(self) -> dict[str, Ints]:
        """Everyone's "father" and "mother", also under the names of their columns."""
        links = self.pedigree.father, self.pedigree.mother
        own_names = zip(self.parent_columns, links, strict=True)
        return {"father": links[0], "mother": links[1]} | {n: p for n, p in own_names if n}

    def births(self) -> Ints:
        """A code that the twins of one birth share. Anybody else has one of their own."""
        genome = self.pedigree.genomes()
        return (
            genome
            if self.birth is None
            else np.where(self.birth < 0, genome, len(genome) + self.birth)
        )

    def with_generation(self) -> "PedigreeData":
        """A copy whose people have the covariate "generation", unless they have their own."""
        people = self.people
        if GENERATION in (*people.covariates, *people.traits):
            return self
        generation = generation_covariate(self.pedigree)[people.person_numbers]
        people = replace(people, covariates={**people.covariates, GENERATION: generation})
        return replace(self, people=people.with_records(people.records))

    def names(self, people: Ints | Bools) -> NDArray[Any]:
        """Some people's IDs as text, each unique in the pedigree."""
        return person_names(self.keys, people)

    def noting(self, notes: Iterable[Note]) -> "PedigreeData":
        """A copy with more notes, less any that are about cutting out nuclear families."""
        more = (note for note in notes if note.code not in self.nuclear_codes)
        return replace(self, notes=(*self.notes, *more))

    def unplaced(self, members: Iterable[Members]) -> Bools:
        """Which of `people` are not among some members of nuclear families."""
        placed = np.zeros(len(self.pedigree), dtype=bool)
        for group in members:
            placed[group.person] = True
        return ~placed[self.people.person]

    def keeping(self, rows: Bools) -> "PedigreeData":
        """A copy of the pedigree in which only some rows of `people` are still measured."""
        return self if rows.all() else replace(self, people=self.people.take(rows))

    @property
    def mixed(self) -> int:
        """How many sibships are known to have half-sibs among their measured children."""
        return self._sibs[0]

    @property
    def sib_pairs(self) -> SibPairs:
        """The numbers of full-sib, half-sib and undetermined pairs within sibships."""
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
        """The number of sibships that mix half-sibs, and the counts of pairs within sibships."""
        pedigree, people = self.pedigree, self.people.person_numbers
        known = np.minimum(pedigree.father, pedigree.mother)[people] >= 0
        couple = pedigree.sibship_codes("both", people[known])
        full = count_pairs(np.bincount(couple))
        if self.by == "both":
            return 0, SibPairs(full, 0, 0)
        sibship = pedigree.sibship_codes(self.by, people)
        settled, every = (count_pairs(np.bincount(codes)) for codes in (sibship[known], sibship))
        first_of_couple = np.unique(couple, return_index=True)[1]
        mixed = int((np.bincount(sibship[known][first_of_couple]) > 1).sum())
        return mixed, SibPairs(full, settled - full, every - settled)


def generation_covariate(pedigree: Pedigree) -> pd.Categorical:
    """Everyone's generation as a factor, whose levels count from 1."""
    return as_levels((dated_generations(pedigree) + 1).astype(float))


def count_pairs(sizes: Ints) -> int:
    """The number of pairs within groups of these sizes."""
    return int(sizes @ (sizes - 1)) // 2


def person_names(keys: pd.MultiIndex, people: Ints | Bools) -> NDArray[Any]:
    """`family:own`, or the own ID alone where there is no family ID."""
    family, own_id = id_text(keys, 0, people), id_text(keys, 1, people)
    return np.asarray(np.where(family == "", own_id, family + ":" + own_id))


def id_text(keys: pd.MultiIndex, level: int, people: Ints | Bools) -> NDArray[Any]:
    """Some people's family IDs (level 0) or own IDs (level 1), as text."""
    ids = keys.levels[level].to_numpy()[keys.codes[level][people]]
    return np.asarray(ids if ids.dtype == object else ids.astype(str), dtype=object)
