"""Who is whose child, as arrays; and the sibships that follow."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfam._errors import InputError, Report, counted, listing
from mfam._typing import Bools, Ints
from mfam.io.cells import Labels, together
from mfam.io.table import TypedTable
from mfam.pedigree.links import Pedigree


class Keyed(NamedTuple):
    """A table, and the columns that name the person on each row."""

    table: TypedTable
    id: str
    family: str | None


@dataclass(frozen=True, eq=False)
class Register:
    """People numbered from 0: those with a row first, then the parents who have none.

    Attributes:
        keys: Each person's family ID, "" if there are none, and own ID.
        father: Each person's father, or -1.
        mother: Each person's mother, or -1.
        rows: The row of each person who has one.
        fold: Whether IDs ignore case.
    """

    keys: pd.MultiIndex
    father: Ints
    mother: Ints
    rows: Ints
    fold: bool

    @classmethod
    def of(cls, people: Keyed, measured: Bools, father: str, mother: str, fold: bool) -> "Register":
        """Link people to their parents, and refuse what no pedigree can have."""
        table = people.table
        parents = [_text(table.labels(column), fold, unknown="0") for column in (father, mother)]
        needed = measured | (parents[0].codes >= 0) | (parents[1].codes >= 0)
        rows, family, own = _identify(people, needed, fold)
        names, (own_codes, *parent_codes) = together([own, *parents])
        name = np.concatenate([own_codes[rows], *(codes[rows] for codes in parent_codes)])
        known = name >= 0
        person = np.full(len(name), -1)
        key = np.tile(family.codes[rows], 3).astype(np.int64) * len(names) + name
        person[known], keys = pd.factorize(key[known])
        of_family, of_name = np.divmod(keys, max(len(names), 1))
        index = _keys(Labels(of_family, family.levels), Labels(of_name, names))
        own_number, fathers, mothers = np.split(person, 3)
        absent = np.full(len(keys) - len(np.unique(own_number)), -1)
        pedigree = cls(index, np.append(fathers, absent), np.append(mothers, absent), rows, fold)
        pedigree.refuse_repeats(own_number, table)
        pedigree._check_parents(table.origin)
        pedigree._check_spellings(table.report)
        return pedigree

    def __len__(self) -> int:
        return len(self.keys)

    def names(self, people: Ints | Bools) -> list[str]:
        """What messages call some people."""
        return [f"{family}:{own}" if family else own for family, own in self.keys[people]]

    def refuse_repeats(self, people: Ints, table: TypedTable) -> None:
        """Refuse a table in which a person has several rows."""
        if (repeated := np.flatnonzero(np.bincount(people) > 1)).size:
            advice = "" if self._has_families else " If IDs repeat across families, give family=."
            raise InputError(
                f"In {table.origin}, {counted(repeated.size, 'ID has', 'IDs have')} more than one "
                f"row: {listing(self.names(repeated[:8]))}.{advice}"
            )

    def match(self, other: Keyed, needed: Bools, report: Report) -> tuple[Ints, Ints]:
        """The rows of another table that are in the pedigree, and who is on them."""
        by_family = self._has_families and other.family is not None
        other = other if by_family else other._replace(family=None)
        rows, family, own = _identify(other, needed, self.fold)
        theirs = _keys(*(Labels(labels.codes[rows], labels.levels) for labels in (family, own)))
        ours: pd.Index[Any] = self.keys if by_family else self.keys.get_level_values(1)
        if not ours.is_unique:
            raise InputError(
                f"IDs such as {listing(ours[ours.duplicated()], 3)} repeat across families, and "
                f"{other.table.origin} has no family column to tell them apart."
            )
        people = ours.get_indexer(theirs if by_family else theirs.get_level_values(1))
        found = people >= 0
        self.refuse_repeats(people[found], other.table)
        if (lost := ~found & needed[rows]).any():
            strays = [f"{f}:{i}" if f else i for f, i in theirs[lost][:4]]
            unmatched = np.setdiff1d(np.arange(len(self)), people)
            examples = self.names((unmatched if unmatched.size else np.arange(len(self)))[:4])
            matched = int((found & needed[rows]).sum())
            sentence = (
                f"{matched:,} of the {counted(int(needed.sum()), 'person', 'people')} in "
                f"{other.table.origin} matched the pedigree, and the rest are left out. "
                f"They have IDs such as {listing(strays)}; the pedigree has {listing(examples)}."
            )
            if not matched:
                raise InputError(sentence)
            report.add(sentence, serious=bool(lost.sum() > 0.1 * needed.sum()))
        return rows[found], people[found]

    @cached_property
    def _has_families(self) -> bool:
        return bool(self.keys.levels[0].tolist() != [""])

    def _check_spellings(self, report: Report) -> None:
        """Warn of parents without a row who would have one, if 07, 7.0 and 7 were one ID."""
        if len(self) > len(self.rows):
            plain = [name.lower().removesuffix(".0").lstrip("0") for name in self.keys.levels[1]]
            name = pd.factorize(np.array(plain, dtype=object))[0][self.keys.codes[1]]
            own, rowless = np.split(
                name + len(plain) * np.asarray(self.keys.codes[0], np.int64), [len(self.rows)]
            )
            if (near := np.flatnonzero(np.isin(rowless, own))).size:
                parent, person = self.names(
                    np.array([len(own) + near[0], np.argmax(own == rowless[near[0]])])
                )
                report.add(
                    f"{counted(near.size, 'parent has', 'parents have')} no row, though one is "
                    f"spelled nearly alike: {parent!r} and {person!r}. They count as two people.",
                    serious=True,
                )

    def _check_parents(self, origin: str) -> None:
        both = np.intersect1d(self.father[self.father >= 0], self.mother[self.mother >= 0])
        if both.size:
            raise InputError(
                f"In {origin}, {counted(both.size, 'ID stands', 'IDs stand')} both as a father and "
                f"as a mother: {listing(self.names(both[:8]))}. An unknown parent is 0 or blank."
            )
        if (loop := Pedigree(self.father, self.mother, self.father).own_ancestors()).size:
            raise InputError(
                f"In {origin}, {counted(loop.size, 'person is', 'people are')} their own "
                f"ancestor: {listing(self.names(loop[:8]))}."
            )


def _keys(*parts: Labels) -> pd.MultiIndex:
    codes, levels = zip(*parts, strict=True)
    return pd.MultiIndex(levels, codes, verify_integrity=False)


def _text(found: Labels, fold: bool, unknown: str | None = None) -> Labels:
    names = [name.upper() for name in found.names] if fold else found.names
    return found.recoded([None if name == unknown else name for name in names])


def _identify(people: Keyed, needed: Bools, fold: bool) -> tuple[Ints, Labels, Labels]:
    """The rows that have an ID; and the family IDs and own IDs of all rows."""
    table = people.table
    own = _text(table.identifiers(people.id, needed, "ID"), fold)
    family = Labels(np.zeros(len(table), dtype=np.intp), pd.Index([""], dtype=object))
    if people.family is not None:
        family = _text(table.identifiers(people.family, own.codes >= 0, "family ID"), fold)
    return np.flatnonzero(own.codes >= 0), family, own
