"""Who is who in a pedigree: from IDs to numbered people, refusing what no pedigree can have."""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, listing, option
from mfam._notes import Note, fact, warning
from mfam._typing import Bools, Ints
from mfam.families.pedigree_data import person_names
from mfam.families.reshaping import CONFLICTING, shared_code
from mfam.intake import columns, missing_codes
from mfam.io.cells import Labels, blank_labels, common_levels, multi_index
from mfam.io.levels import alike, spelling_keys, spelling_warnings
from mfam.io.options import NO_PARENT, Missing
from mfam.io.spelling import spelled_alike
from mfam.io.table import TypedTable
from mfam.pedigree.links import Pedigree


class KeyedTable(NamedTuple):
    """A table, and the columns that name the person on each row."""

    table: TypedTable
    id: str
    family: list[str]


class PedigreeColumns(NamedTuple):
    """The columns that link a pedigree's people, and the rules of its format or its user.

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


#: A larger set of identical twins draws a warning.
_MOST_TWINS = 5
#: The values in a column of twins that say that a person is not an identical twin.
_NOT_IDENTICAL = (
    r"(?i)0(\.0)?|no?|false|none|dz(?![a-z]{3}).*|di(-?zyg.*)?|fraternal.*|single(ton)?s?"
    r"|sib(ling)?s?"
)
#: So many sires with the same dams suggest that the dams are numbered within each sire.
_MANY_SIRES = 5


@dataclass(frozen=True, eq=False)
class PersonRegister:
    """People numbered from 0: the `n_listed` who have a row, and then the parents who have none.

    Attributes:
        keys: Each person's family ID, which is "" if there are none, and own ID.
        person: Who is on each row of the table, or -1.
    """

    keys: pd.MultiIndex
    pedigree: Pedigree
    person: Ints
    n_listed: int
    links: PedigreeColumns

    @classmethod
    def of(cls, people: KeyedTable, measured: Bools, links: PedigreeColumns) -> "PersonRegister":
        """Number the people of a table, link them to their parents, and check the links.

        The `measured` rows, and those that name a parent, must have an ID.
        """
        table = people.table
        names, own_id, parents = _read_ids(people, links)
        needed = measured | (np.maximum(*parents) >= 0)
        table.require(people.id, Labels(own_id, names), needed, "ID")
        family, rows = _family_ids(people, own_id >= 0, links.fold), np.flatnonzero(own_id >= 0)
        name = np.concatenate([codes[rows] for codes in (own_id, *parents)])
        key = np.tile(family.codes[rows], 3).astype(np.int64) * len(names) + name
        numbers = np.full(len(name), -1)
        numbers[name >= 0], distinct_keys = pd.factorize(key[name >= 0])
        of_family, of_name = np.divmod(distinct_keys, max(len(names), 1))
        index = multi_index(Labels(of_family, family.levels), Labels(of_name, names))
        listed, *of_rows = np.split(numbers, 3)
        father, mother = (shared_code(listed, parent, len(distinct_keys)) for parent in of_rows)
        person = np.full(len(table), -1)
        person[rows] = listed
        pedigree = Pedigree(father, mother, np.full(len(distinct_keys), -1))
        register = cls(index, pedigree, person, int(listed.max(initial=-1)) + 1, links)
        register.refuse_repeats(listed, table)
        if links.repeats != "raise":  # One individual's records may be under two spellings.
            clashes = alike(names[np.unique(own_id[rows])], zeros_count=True)
            table.notes.extend(spelling_warnings([people.id], clashes))
        register._check_parents(table.origin, table.notes)
        register._check_parents_without_rows(table.notes)
        register._check_nested_mothers(table.notes)
        return register if links.twins is None else register._with_twins(table, links.twins)

    def __len__(self) -> int:
        return len(self.keys)

    def names(self, people: Ints | Bools) -> list[str]:
        """What messages call some people."""
        return list(person_names(self.keys, people))

    def refuse_repeats(self, people: Ints, table: TypedTable) -> None:
        """Refuse a table in which a person has several rows, unless repeats are allowed."""
        if (
            self.links.repeats == "raise"
            and (repeated := np.flatnonzero(np.bincount(people) > 1)).size
        ):
            advice = (
                ""
                if self._has_families
                else f" If IDs repeat across families, give {option('family')}."
            )
            raise InputError(
                f"In {table.origin}, {counted(repeated.size, 'ID has', 'IDs have')} more than one "
                f"row: {listing(self.names(repeated[:8]))}.{advice} To average an individual's "
                f"records, give {option('repeats', 'mean')}; to keep them for a mixed model, "
                f"{option('repeats', 'keep')}."
            )

    def match(self, other: KeyedTable, needed: Bools) -> Ints:
        """The person on each row of another table, or -1. Notes the `needed` rows with no match."""
        table, by_family = other.table, self._has_families and bool(other.family)
        ids = _case_folded(
            table.identifiers(other.id, table.reading.missing.numbers), self.links.fold
        )
        table.require(other.id, ids, needed, "ID")
        family = _family_ids(
            other if by_family else other._replace(family=[]), ids.codes >= 0, self.links.fold
        )
        pedigree_keys = self.keys.codes[1].astype(np.int64)
        row_keys = _positions_in(ids, self.keys.levels[1], table.notes)
        if by_family:
            of_family = _positions_in(family, self.keys.levels[0], table.notes)
            width = len(self.keys.levels[1])
            pedigree_keys = pedigree_keys + self.keys.codes[0].astype(np.int64) * width
            row_keys = np.where(
                np.minimum(row_keys, of_family) < 0, -1, row_keys + of_family * width
            )
        if not (index := pd.Index(pedigree_keys)).is_unique:
            twice = self.keys.get_level_values(1)[index.duplicated()]
            raise InputError(
                f"IDs such as {listing(twice, 3)} repeat across families, and {table.origin} has "
                "no family column to tell them apart."
            )
        people = index.get_indexer(pd.Index(row_keys))
        self.refuse_repeats(people[(people >= 0) & needed], table)
        if (lost := (people < 0) & needed).any():
            lost_names = person_names(multi_index(family, ids), np.flatnonzero(lost)[:4])
            unmatched = np.setdiff1d(np.arange(len(self)), people)
            examples = self.names((unmatched if unmatched.size else np.arange(len(self)))[:4])
            matched = int((needed & ~lost).sum())
            sentence = (
                f"{matched:,} of the {counted(int(needed.sum()), 'individual')} in "
                f"{table.origin} matched the pedigree, and the rest are left out. They have IDs "
                f"such as {listing(lost_names)}; the pedigree has {listing(examples)}."
            )
            if not matched:
                raise InputError(sentence)
            make_note = warning if lost.sum() > 0.1 * needed.sum() else fact
            table.notes.append(make_note("not_in_pedigree", sentence))
        return np.asarray(people)

    @property
    def _has_families(self) -> bool:
        return bool(self.keys.levels[0][:2].tolist() != [""])

    def _check_parents(self, origin: str, notes: list[Note]) -> None:
        """Refuse conflicting parents, fathers who are mothers, and loops; warn of placeholders."""
        father, mother = self.pedigree.father, self.pedigree.mother
        if (conflicting := np.flatnonzero(np.minimum(father, mother) == CONFLICTING)).size:
            raise InputError(
                f"In {origin}, the rows of {listing(self.names(conflicting[:8]))} name different "
                f"parents. If IDs repeat across families, give {option('family')}."
            )
        n_children = [np.bincount(p[p >= 0], minlength=len(self)) for p in (father, mother)]
        names, of_name = self.keys.levels[1], self.keys.codes[1]
        if not self.links.hermaphrodites and (both := np.flatnonzero(np.minimum(*n_children))).size:
            raise InputError(
                f"In {origin}, {counted(both.size, 'ID stands', 'IDs stand')} both as a father "
                f"and as a mother: {listing(self.names(both[:8]))}. If that means an unknown "
                f"parent, say so in {option('na_values')}. If one plant can be both, give "
                f"{option('hermaphrodites', True)}."
            )
        if (loop := self.pedigree.own_ancestors()).size:
            raise InputError(
                f"In {origin}, {counted(loop.size, 'individual is', 'individuals are')} their own "
                f"ancestor: {listing(self.names(loop[:8]))}."
            )
        groups = self._groups_of_unknown_parents()
        if groups.size:
            n_children_of_groups = int((np.isin(father, groups) | np.isin(mother, groups)).sum())
            codes = names[np.unique(of_name[groups])]
            notes.append(missing_codes.group_warning(codes, n_children_of_groups))
        for column, counts in zip((self.links.father, self.links.mother), n_children, strict=True):
            sizes = np.bincount(of_name, counts, len(names)).astype(np.intp)
            # A placeholder can have a row too, but then it has no parents.
            sizes[of_name[np.maximum(father, mother) >= 0]] = 0
            sizes[of_name[groups]] = 0
            largest = missing_codes.largest_groups(sizes, names)
            notes.extend(missing_codes.parent_warnings(largest[largest > 0], str(column)))

    def _groups_of_unknown_parents(self) -> Ints:
        """The parents with no row and a negative ID, if there are several and no row has one."""
        names, of_name = self.keys.levels[1], self.keys.codes[1]
        rowless = np.unique(of_name[self.n_listed :])
        negative = [
            n
            for n, name in zip(rowless, names[rowless].tolist(), strict=True)
            if _is_negative(name)
        ]
        if len(negative) < 2 or any(map(_is_negative, names[of_name[: self.n_listed]].tolist())):
            return np.arange(0)
        return np.flatnonzero(np.isin(of_name, negative))

    def _check_nested_mothers(self, notes: list[Note]) -> None:
        """Warn if mothers with no row seem to be numbered afresh for each father.

        Then a father with k mates has the k mothers who have the most mates themselves.
        """
        father, mother = self.pedigree.father, self.pedigree.mother
        known = (father >= 0) & (mother >= self.n_listed)
        couples = np.unique(father[known].astype(np.int64) * len(self) + mother[known])
        sire, dam = (np.unique(p, return_inverse=True)[1] for p in np.divmod(couples, len(self)))
        n_dams, n_sires = np.bincount(sire), np.bincount(dam)
        rank = np.argsort(np.argsort(-n_sires, kind="stable"))
        has_the_first = np.bincount(sire, rank[dam] >= n_dams[sire]) == 0
        if (has_the_first & (n_dams > 1)).sum() >= max(_MANY_SIRES, 0.7 * len(n_dams)):
            every = "Every" if n_sires.min() == len(n_dams) else "Nearly every"
            mothers = self.names(np.unique(mother[known])[np.argsort(rank)[:4]])
            notes.append(
                warning(
                    "mothers_within_fathers",
                    f"{every} father has children by the same mothers in column "
                    f"{self.links.mother!r}, such as {listing(mothers)}, which makes half-sibs of "
                    "different fathers' children.",
                    "Unless this is a factorial cross, give each mother an ID of her own, such as "
                    "the father's ID and hers together.",
                )
            )

    def _check_parents_without_rows(self, notes: list[Note]) -> None:
        """Warn of parents without a row who seem to have one, spelled or filed otherwise."""
        if len(self) == self.n_listed:
            return
        family, name = (np.asarray(codes, np.int64) for codes in self.keys.codes)
        plain = np.array(spelling_keys(list(map(str, self.keys.levels[1].tolist()))), dtype=object)
        doubts = {
            "is spelled nearly alike": (
                pd.factorize(plain)[0][name] + len(plain) * family,
                "spell it one way",
            )
        }
        if self._has_families and pd.Index(name[: self.n_listed]).is_unique:
            doubts["has that ID in another family"] = name, "give relatives one family ID"
        for likeness, (key, remedy) in doubts.items():
            listed, rowless = np.split(key, [self.n_listed])
            if (near := np.flatnonzero(np.isin(rowless, listed))).size:
                pair = np.array([len(listed) + near[0], np.argmax(listed == rowless[near[0]])])
                notes.append(
                    warning(
                        "parent_without_row",
                        f"{counted(near.size, 'parent has', 'parents have')} no row, though a row "
                        f"{likeness}: {' and '.join(map(repr, self.names(pair)))}. They count as "
                        "two individuals.",
                        f"If they are one, {remedy}.",
                    )
                )

    def _with_twins(self, table: TypedTable, column: str) -> "PersonRegister":
        """Mark identical twins. Where their parent is unknown, they are given one to share."""
        marks, pattern = table.identifiers(column), self.links.twin_marks
        fits = np.array([re.fullmatch(pattern or _NOT_IDENTICAL, n) for n in marks.names], bool)
        others = ~fits if pattern else fits
        if named := sorted(set(map(str, marks.levels[others])) - {"0", "0.0"}):
            finding = f"In column {column!r}, no identical twin is marked by {listing(named, 4)}."
            table.notes.append(fact("not_identical_twins", finding))
        marks = marks.without(others)
        rows = self.person >= 0
        mark = shared_code(self.person[rows], marks.codes[rows], len(self))
        twins = np.flatnonzero(mark >= 0)
        parents = [self.pedigree.father, self.pedigree.mother]
        scope: list[Any] = [self.keys.codes[0], mark, *(parents if pattern else [])]
        code = np.unique(np.column_stack(scope)[twins], axis=0, return_inverse=True)[1].ravel()
        paired = np.bincount(code)[code] > 1
        if not paired.all():
            lone = listing(dict.fromkeys(marks.levels[mark[twins[~paired]]]), 4)
            finding = f"In column {column!r}, no co-twin shares the value {lone}."
            table.notes.append(fact("twin_alone", finding))
        twins = twins[paired]
        code, sets = pd.factorize(code[paired])
        if (sizes := np.bincount(code)).max(initial=0) > _MOST_TWINS:
            value = marks.names[mark[twins[np.argmax(code == sizes.argmax())]]]
            table.notes.append(
                warning(
                    "many_identical_twins",
                    f"The value {value!r} in column {column!r} makes identical twins of "
                    f"{sizes.max():,} individuals.",
                    "Unless they are clones, give each pair its own value.",
                )
            )
        first_twin = twins[np.unique(code, return_index=True)[1]]
        index = self.keys
        twin = np.full(len(self) + 2 * len(sets), -1)
        twin[twins] = code
        for place, relation in enumerate(("father", "mother")):
            shared = shared_code(code, parents[place][twins], len(sets))
            if (conflicting := twins[shared[code] == CONFLICTING]).size:
                raise InputError(
                    f"In {table.origin}, {listing(self.names(conflicting[:4]))} have different "
                    f"{relation}s, but column {column!r} makes identical twins of some. Give each "
                    "pair a value of its own, and leave everyone else blank, or name their value "
                    f"in {option('na_values')}."
                )
            lacking = first_twin[shared < 0]
            shared[shared < 0] = len(index) + np.arange(len(lacking))
            if lacking.size:
                extra = [(f, f"{relation} of {own_id}") for f, own_id in self.keys[lacking]]
                index = pd.MultiIndex.from_tuples(
                    [*((f, str(own_id)) for f, own_id in index), *extra]
                )
            parents[place] = np.append(parents[place], np.full(2 * len(sets), -1))
            parents[place][twins] = shared[code]
        pedigree = Pedigree(*(links[: len(index)] for links in (*parents, twin)))
        return replace(self, keys=index, pedigree=pedigree)


def _read_ids(
    people: KeyedTable, links: PedigreeColumns
) -> "tuple[pd.Index[Any], Ints, list[Ints]]":
    """All the IDs; and the positions among them of each row's person and two parents, or -1."""
    table, missing = people.table, people.table.reading.missing
    given = [people.id, *(name for name in (links.father, links.mother) if name is not None)]
    id_columns = [_case_folded(ids, links.fold) for ids in table.linked_identifiers(given)]
    names, codes = common_levels(id_columns)
    coded = np.append(
        missing.at_ids("", _codes_that_are_ids(missing, id_columns[0].levels, names)).among_labels(
            names
        ),
        True,
    )
    own_id = np.where(coded[codes[0]], -1, codes[0])
    unknown = np.append(NO_PARENT.among_labels(names), True)
    if (listed := own_id[unknown[own_id] & (own_id >= 0)]).size:
        zero = listed[np.isin(names[listed].astype(str), ["0", "0.0"])]
        unknown[np.setdiff1d(listed, zero)] = False  # Somebody is called NA.
        if zero.size and any(np.isin(parent_codes, zero).any() for parent_codes in codes[1:]):
            table.notes.append(
                warning(
                    "id_zero",
                    f"In {table.origin}, somebody has the ID 0, but a parent of 0 is an unknown "
                    "one.",
                    "If that individual has children, give them another ID.",
                )
            )
    known = {n: np.where((unknown | coded)[c], -1, c) for n, c in zip(given, codes, strict=True)}
    nobody = np.full(len(own_id), -1)
    return names, own_id, [nobody if n is None else known[n] for n in (links.father, links.mother)]


def _codes_that_are_ids(
    missing: Missing, listed_ids: "pd.Index[Any]", names: "pd.Index[Any]"
) -> set[float]:
    """The missing-value codes that are real IDs: any in a run of IDs, or positive with a row."""
    listed = {n for n in missing.numbers if n > 0 and Missing.of(n).among_labels(listed_ids).any()}
    return listed | missing.in_runs(names)


def _family_ids(people: KeyedTable, needed: Bools, fold: bool) -> Labels:
    """The family ID of each row, which is "" where the table has no family column."""
    if not people.family:
        return blank_labels(len(people.table))
    # Here a family ID only tells apart people who share an ID, so even a missing code will do.
    spared = dict.fromkeys(people.family, people.table.reading.missing.numbers)
    return _case_folded(
        columns.family_key(people.table, people.family, needed, spared=spared), fold
    )


def _case_folded(ids: Labels, fold: bool) -> Labels:
    """IDs in upper case if `fold`, so that case is ignored."""
    return ids.recoded([name.upper() for name in ids.names]) if fold else ids


def _is_negative(name: object) -> bool:
    return bool(re.fullmatch(r"-\d+(?:\.0)?", str(name)))


def _positions_in(ids: Labels, levels: "pd.Index[Any]", notes: list[Note]) -> Ints:
    """Each row's position among other levels, or -1."""
    _, (_, codes) = common_levels(spelled_alike([Labels(np.arange(0), levels), ids], notes))
    return np.where(codes < len(levels), codes, -1)
