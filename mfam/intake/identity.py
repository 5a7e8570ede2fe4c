"""Who is who in a pedigree: from IDs to numbered people, refusing what no pedigree can have."""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, listing
from mfam._notes import Report
from mfam._typing import Bools, Ints
from mfam.families.pedigree_data import person_names
from mfam.families.reshaping import shared_code
from mfam.intake import keys, placeholders
from mfam.io.cells import Labels, together
from mfam.io.missing import NO_PARENT, Missing
from mfam.io.table import TypedTable
from mfam.pedigree.links import Pedigree


class Keyed(NamedTuple):
    """A table, and the columns that name the person on each row."""

    table: TypedTable
    id: str
    family: list[str]


class Links(NamedTuple):
    """The columns of a pedigree, and the rules of its format or its user.

    Attributes:
        twins: A column in which identical twins share a value.
        twin_marks: In a format's own such column, the values that count, within a sibship.
        numbered_sex: Whether the format has 1 for male and 2 for female.
        fold: Whether IDs ignore case.
    """

    father: str | None
    mother: str | None
    sex: str | None
    twins: str | None = None
    twin_marks: str | None = None
    numbered_sex: bool = False
    fold: bool = False
    hermaphrodites: bool = False
    repeats: str = "raise"


_MOST_TWINS = 5
_NOT_IDENTICAL = r"(?i)0(\.0)?|no?|false|none|dz.*|di.*|fraternal|single.*|sib.*"


@dataclass(frozen=True, eq=False)
class Register:
    """People numbered from 0: the `n_listed` who have a row, and then the parents who have none.

    Attributes:
        keys: Each person's family ID, which is "" if there are none, and own ID.
        person: Who is on each row of the table, or -1.
    """

    keys: pd.MultiIndex
    pedigree: Pedigree
    person: Ints
    n_listed: int
    links: Links

    @classmethod
    def of(cls, people: Keyed, measured: Bools, links: Links) -> "Register":
        """Link people to their parents."""
        table = people.table
        names, own, parents = _named(people, links)
        needed = measured | (np.maximum(*parents) >= 0)
        table.require(people.id, Labels(own, names), needed, "ID")
        family, rows = _families(people, own >= 0, links.fold), np.flatnonzero(own >= 0)
        name = np.concatenate([codes[rows] for codes in (own, *parents)])
        key = np.tile(family.codes[rows], 3).astype(np.int64) * len(names) + name
        numbers = np.full(len(name), -1)
        numbers[name >= 0], found = pd.factorize(key[name >= 0])
        of_family, of_name = np.divmod(found, max(len(names), 1))
        index = _index(Labels(of_family, family.levels), Labels(of_name, names))
        listed, *of_rows = np.split(numbers, 3)
        father, mother = (shared_code(listed, parent, len(found)) for parent in of_rows)
        person = np.full(len(table), -1)
        person[rows] = listed
        pedigree = Pedigree(father, mother, np.full(len(found), -1))
        register = cls(index, pedigree, person, int(listed.max(initial=-1)) + 1, links)
        register.refuse_repeats(listed, table)
        register._check_parents(table.origin, table.report)
        register._check_rowless(table.report)
        return register if links.twins is None else register._with_twins(table, links.twins)

    def __len__(self) -> int:
        return len(self.keys)

    def names(self, people: Ints | Bools) -> list[str]:
        """What messages call some people."""
        return list(person_names(self.keys, people))

    def refuse_repeats(self, people: Ints, table: TypedTable) -> None:
        """Refuse a table in which a person has several rows, unless they are to be averaged."""
        if (
            self.links.repeats == "raise"
            and (repeated := np.flatnonzero(np.bincount(people) > 1)).size
        ):
            advice = "" if self._has_families else " If IDs repeat across families, give family=."
            raise InputError(
                f"In {table.origin}, {counted(repeated.size, 'ID has', 'IDs have')} more than one "
                f"row: {listing(self.names(repeated[:8]))}.{advice} To average a person's records, "
                "give repeats='mean'."
            )

    def match(self, other: Keyed, needed: Bools) -> Ints:
        """Who is on each row of another table, or -1."""
        table, by_family = other.table, self._has_families and bool(other.family)
        own = _folded(table.identifiers(other.id, table.reading.missing.numbers), self.links.fold)
        table.require(other.id, own, needed, "ID")
        family = _families(
            other if by_family else other._replace(family=[]), own.codes >= 0, self.links.fold
        )
        ours = self.keys.codes[1].astype(np.int64)
        theirs = _recoded(own, self.keys.levels[1])
        if by_family:
            of_family, width = _recoded(family, self.keys.levels[0]), len(self.keys.levels[1])
            ours = ours + self.keys.codes[0].astype(np.int64) * width
            theirs = np.where(np.minimum(theirs, of_family) < 0, -1, theirs + of_family * width)
        if not (index := pd.Index(ours)).is_unique:
            twice = self.keys.get_level_values(1)[index.duplicated()]
            raise InputError(
                f"IDs such as {listing(twice, 3)} repeat "
                f"across families, and {table.origin} has no family column to tell them apart."
            )
        people = index.get_indexer(pd.Index(theirs))
        self.refuse_repeats(people[(people >= 0) & needed], table)
        if (lost := (people < 0) & needed).any():
            strays = person_names(_index(family, own), np.flatnonzero(lost)[:4])
            unmatched = np.setdiff1d(np.arange(len(self)), people)
            examples = self.names((unmatched if unmatched.size else np.arange(len(self)))[:4])
            matched = int((needed & ~lost).sum())
            sentence = (
                f"{matched:,} of the {counted(int(needed.sum()), 'person', 'people')} in "
                f"{table.origin} matched the pedigree, and the rest are left out. "
                f"They have IDs such as {listing(strays)}; the pedigree has {listing(examples)}."
            )
            if not matched:
                raise InputError(sentence)
            table.report.add(sentence, serious=bool(lost.sum() > 0.1 * needed.sum()))
        return np.asarray(people)

    @property
    def _has_families(self) -> bool:
        return bool(self.keys.levels[0][:2].tolist() != [""])

    def _check_parents(self, origin: str, report: Report) -> None:
        father, mother = self.pedigree.father, self.pedigree.mother
        if (torn := np.flatnonzero(np.minimum(father, mother) == -2)).size:
            raise InputError(
                f"In {origin}, the rows of {listing(self.names(torn[:8]))} name different parents. "
                "If IDs repeat across families, give family=."
            )
        n_children = [np.bincount(p[p >= 0], minlength=len(self)) for p in (father, mother)]
        if not self.links.hermaphrodites and (both := np.flatnonzero(np.minimum(*n_children))).size:
            raise InputError(
                f"In {origin}, {counted(both.size, 'ID stands', 'IDs stand')} both as a father and "
                f"as a mother: {listing(self.names(both[:8]))}. If that means an unknown parent, "
                "say so in na_values=. If one plant can be both, give hermaphrodites=True."
            )
        if (loop := self.pedigree.own_ancestors()).size:
            raise InputError(
                f"In {origin}, {counted(loop.size, 'person is', 'people are')} their own "
                f"ancestor: {listing(self.names(loop[:8]))}."
            )
        names, of_name = self.keys.levels[1], self.keys.codes[1]
        for column, counts in zip((self.links.father, self.links.mother), n_children, strict=True):
            sizes = np.bincount(of_name, counts, len(names)).astype(np.intp)
            # A placeholder can have a row too, but then it has no parents.
            sizes[of_name[np.maximum(father, mother) >= 0]] *= 0
            largest = placeholders.largest(sizes, names)
            for sentence in placeholders.parent_warnings(largest[largest > 0], str(column)):
                report.add(sentence, serious=True)

    def _check_rowless(self, report: Report) -> None:
        """Warn of parents without a row who seem to have one, spelled or filed otherwise."""
        if len(self) == self.n_listed:
            return
        family, name = (np.asarray(codes, np.int64) for codes in self.keys.codes)
        texts = map(str, self.keys.levels[1].tolist())
        plain = np.array(
            [text.lower().removesuffix(".0").lstrip("0") for text in texts], dtype=object
        )
        doubts = {
            "is spelled nearly alike": (
                pd.factorize(plain)[0][name] + len(plain) * family,
                "spell it one way",
            )
        }
        if self._has_families and pd.Index(name[: self.n_listed]).is_unique:
            doubts["has that ID in another family"] = name, "give relatives one family ID"
        for likeness, (key, remedy) in doubts.items():
            own, rowless = np.split(key, [self.n_listed])
            if (near := np.flatnonzero(np.isin(rowless, own))).size:
                pair = np.array([len(own) + near[0], np.argmax(own == rowless[near[0]])])
                report.add(
                    f"{counted(near.size, 'parent has', 'parents have')} no row, though a row "
                    f"{likeness}: {' and '.join(map(repr, self.names(pair)))}. They count as two "
                    f"people. If they are one, {remedy}.",
                    serious=True,
                )

    def _with_twins(self, table: TypedTable, column: str) -> "Register":
        """Mark identical twins. Where their parent is unknown, they are given one to share."""
        found, pattern = table.identifiers(column), self.links.twin_marks
        fits = np.array([re.fullmatch(pattern or _NOT_IDENTICAL, n) for n in found.names], bool)
        found = found.without(~fits if pattern else fits)
        rows = self.person >= 0
        mark = shared_code(self.person[rows], found.codes[rows], len(self))
        twins = np.flatnonzero(mark >= 0)
        parents = [self.pedigree.father, self.pedigree.mother]
        scope: list[Any] = [self.keys.codes[0], mark, *(parents if pattern else [])]
        code = np.unique(np.column_stack(scope)[twins], axis=0, return_inverse=True)[1].ravel()
        paired = np.bincount(code)[code] > 1
        twins, (code, sets) = twins[paired], pd.factorize(code[paired])
        if (sizes := np.bincount(code)).max(initial=0) > _MOST_TWINS:
            value = found.names[mark[twins[np.argmax(code == sizes.argmax())]]]
            table.report.add(
                f"The value {value!r} in column {column!r} makes identical twins of "
                f"{sizes.max():,} people. Unless they are clones, give each pair its own value.",
                serious=True,
            )
        eldest = twins[np.unique(code, return_index=True)[1]]
        index, twin = self.keys, np.full(len(self) + 2 * len(sets), -1)
        twin[twins] = code
        for place, relation in enumerate(("father", "mother")):
            shared = shared_code(code, parents[place][twins], len(sets))
            if (torn := twins[shared[code] == -2]).size:
                raise InputError(
                    f"In {table.origin}, {listing(self.names(torn[:4]))} have different "
                    f"{relation}s, but column {column!r} makes identical twins of some. Give each "
                    "pair a value of its own, and leave everyone else blank."
                )
            lacking = eldest[shared < 0]
            shared[shared < 0] = len(index) + np.arange(len(lacking))
            if lacking.size:
                extra = [(f, f"{relation} of {own}") for f, own in self.keys[lacking]]
                index = pd.MultiIndex.from_tuples([*((f, str(own)) for f, own in index), *extra])
            parents[place] = np.append(parents[place], np.full(2 * len(sets), -1))
            parents[place][twins] = shared[code]
        pedigree = Pedigree(*(links[: len(index)] for links in (*parents, twin)))
        return replace(self, keys=index, pedigree=pedigree)


def _named(people: Keyed, links: Links) -> "tuple[pd.Index[Any], Ints, list[Ints]]":
    """All the IDs; and each row's own, its father's and its mother's among them, or -1."""
    table, missing = people.table, people.table.reading.missing
    given = [people.id, *(name for name in (links.father, links.mother) if name is not None)]
    found = [_folded(table.identifiers(name, missing.numbers), links.fold) for name in given]
    names, codes = together(found)
    coded = np.append(
        missing.at_ids("", _spared(missing, found[0].levels, names)).among_labels(names), True
    )
    own = np.where(coded[codes[0]], -1, codes[0])
    unknown = np.append(NO_PARENT.among_labels(names), True)
    if (listed := own[unknown[own] & (own >= 0)]).size:
        zero = listed[np.isin(names[listed].astype(str), ["0", "0.0"])]
        unknown[np.setdiff1d(listed, zero)] = False  # Somebody is called NA.
        if zero.size and any(np.isin(own_codes, zero).any() for own_codes in codes[1:]):
            table.report.add(
                f"In {table.origin}, somebody has the ID 0, but a parent of 0 is an unknown one. "
                "If that person has children, give them another ID.",
                serious=True,
            )
    known = {n: np.where((unknown | coded)[c], -1, c) for n, c in zip(given, codes, strict=True)}
    nobody = np.full(len(own), -1)
    return names, own, [nobody if n is None else known[n] for n in (links.father, links.mother)]


def _spared(missing: Missing, own: "pd.Index[Any]", names: "pd.Index[Any]") -> set[float]:
    """The missing codes that are IDs here: those in a run of IDs, and a positive one with a row."""
    listed = {n for n in missing.numbers if n > 0 and Missing.of(n).among_labels(own).any()}
    return listed | missing.in_runs(names)


def _families(people: Keyed, needed: Bools, fold: bool) -> Labels:
    if not people.family:
        return Labels(np.zeros(len(people.table), dtype=np.intp), pd.Index([""], dtype=object))
    # Here a family ID only tells apart people who share an ID, so even a missing code will do.
    spared = dict.fromkeys(people.family, people.table.reading.missing.numbers)
    return _folded(keys.family_key(people.table, people.family, needed, spared=spared), fold)


def _folded(found: Labels, fold: bool) -> Labels:
    return found.recoded([name.upper() for name in found.names]) if fold else found


def _recoded(found: Labels, levels: "pd.Index[Any]") -> Ints:
    """Each row's position among other levels, or -1."""
    _, (_, codes) = together([Labels(np.arange(0), levels), found])
    return np.where(codes < len(levels), codes, -1)


def _index(*parts: Labels) -> pd.MultiIndex:
    codes, levels = zip(*parts, strict=True)
    return pd.MultiIndex(levels, codes, verify_integrity=False)
