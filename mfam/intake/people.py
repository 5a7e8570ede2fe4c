"""From a table's rows to people, with repeated records averaged; and from people to `Families`.

Every constructor makes `People`, and `People.to_families` is the one way from there to `Families`.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, listing, option
from mfam._notes import Note, announce, fact, warning
from mfam._typing import Bools, Floats, Ints
from mfam.families.container import Families
from mfam.families.family_data import FamilyData
from mfam.families.members import Covariate, Members, person_means
from mfam.families.pedigree_data import PedigreeData
from mfam.families.reshaping import CONFLICTING, shared_code, varies
from mfam.intake.category_order import misplaced_categories
from mfam.intake.data_warnings import EXAMINED_IN_FULL, DataSummary, Tally
from mfam.intake.ordinal import Categories, refuse_one_category


@dataclass(frozen=True, eq=False)
class TableRows:
    """The traits and covariates on some rows of a table, before the rows are put in families.

    Attributes:
        row: The position of each row in the table, from 0.
        values: Rows by traits, with NaN for missing.
    """

    row: Ints
    traits: tuple[str, ...]
    values: Floats
    covariates: Mapping[str, Covariate] = field(default_factory=dict)

    def take(self, kept: Ints | Bools) -> "TableRows":
        """Some of the rows."""
        covariates = {name: column[kept] for name, column in self.covariates.items()}
        return TableRows(self.row[kept], self.traits, self.values[kept], covariates)

    def as_members(self, family: Ints, person: Ints | None = None) -> Members:
        """The people on these rows, given the family and the person on every row of the table."""
        person = None if person is None else person[self.row]
        return Members(family[self.row], self.traits, self.values, self.covariates, person)


@dataclass(frozen=True, eq=False)
class People:
    """A row for each measured person, kept role by role, before the checks.

    Attributes:
        ids: The families' IDs.
        key: The columns that `ids` came from; none if mfam made them up, and "" for an array.
        remedy: What a user should do, in this shape of table, about a person entered twice.
        tally: What became of the rows that are not here.
        examined: How many people the checks take in full, before they turn to a sample.
        person_keys: Without a pedigree, the family ID, or "", and the own ID of each `person`.
    """

    members: Mapping[str, Members]
    ids: "pd.Index[Any]"
    cluster: Ints | None = None
    pedigree_data: PedigreeData | None = None
    key: Sequence[str] = ()
    remedy: str = "If so, keep one row for each."
    tally: Tally = field(default_factory=Counter)
    examined: int = EXAMINED_IN_FULL
    person_keys: pd.MultiIndex | None = None

    def summary(self) -> DataSummary:
        """The totals and the sample of these people that the checks look at."""
        unplaced = None
        if self.pedigree_data is not None:
            unplaced = self.pedigree_data.people.take(
                self.pedigree_data.unplaced(self.members.values())
            )
        ids = self.ids if self.key else pd.RangeIndex(len(self.ids))
        return DataSummary.of(self.members, ids, unplaced, self.tally, self.examined)

    def to_families(
        self, notes: list[Note], categories: Mapping[str, Categories] | None = None
    ) -> Families:
        """Examine the people, raise the warnings, and make the families.

        `categories` are those of the ordinal traits.
        """
        categories = categories or {}
        everyone = [self.pedigree_data.people] if self.pedigree_data else self.members.values()
        refuse_one_category(categories, everyone)
        self.summary().add_notes(self.key, self.remedy, notes, categories)
        notes.extend(misplaced_categories(categories, self.members.values()))
        announced = announce(notes)
        pedigree_data = self.pedigree_data and self.pedigree_data.noting(announced)
        data = FamilyData(
            self.members,
            self.ids,
            cluster=self.cluster,
            notes=announced,
            pedigree_data=pedigree_data,
            person_keys=self.person_keys,
            ordinal=categories,
        )
        return Families(data)


def keep_observed_traits(members: Mapping[str, Members], notes: list[Note]) -> dict[str, Members]:
    """Give each role only the traits that somebody in it has."""
    present = {
        role: list(compress(group.traits, ~np.isnan(group.extremes[0])))
        for role, group in members.items()
        if len(group)
    }
    every = next(iter(members.values())).traits if members else ()
    note_absent_traits(every, present, notes)
    return {
        role: group.with_traits(present[role]) if present.get(role) else group
        for role, group in members.items()
    }


def refuse_absent_traits(traits: Sequence[str], present: Iterable[str]) -> None:
    """Refuse a trait that nobody has."""
    if nowhere := sorted(set(traits).difference(present)):
        raise InputError(f"Nobody has a value of {listing(nowhere)}. Check {option('traits')}.")


def note_absent_traits(
    traits: Sequence[str], present: Mapping[str, Sequence[str]], notes: list[Note]
) -> None:
    """Say which traits a role goes without, and refuse one that every role does."""
    refuse_absent_traits(traits, set().union(*present.values()))
    for role, role_traits in present.items():
        if 0 < len(role_traits) < len(traits):
            absent = listing(sorted(set(traits).difference(role_traits)))
            notes.append(
                fact(
                    "role_lacks_trait",
                    f"Role {role!r} goes without {absent}: nobody in it has a value.",
                )
            )


#: The choices for an ID with several rows.
REPEATS = ("raise", "mean", "keep")
#: The code of the notes which say that an analysis sees only the means of kept records.
RECORDS_KEPT = "records_kept"


def records_kept(n_records: int, n_people: int) -> Note:
    """The note on records that were kept beside their means."""
    return fact(
        RECORDS_KEPT,
        f"Kept {counted(n_records, 'record')} of {counted(n_people, 'individual')}. Only a "
        "mixed model uses them one by one; every other analysis uses each individual's mean.",
    )


def averaged(group: Members, person: Ints, notes: list[Note], keep: bool = False) -> Members:
    """A row for each `person`, who are numbered from 0, with the mean of each observed value.

    A category on which a person's records disagree becomes missing.

    Args:
        keep: Whether the rows stay too, as the people's `records`.
    """
    first = np.unique(person, return_index=True)[1]
    covariates: dict[str, Covariate] = {}
    for name, column in group.covariates.items():
        if not isinstance(column, pd.Categorical):
            covariates[name] = person_means(column[:, None], person, len(first))[:, 0]
            continue
        codes = shared_code(person, column.codes.astype(np.intp), len(first))
        covariates[name] = pd.Categorical.from_codes(np.maximum(codes, -1), column.categories)
        if n_conflicting := int((codes == CONFLICTING).sum()):
            finding = (
                f"The records of {counted(n_conflicting, 'individual')} disagree on "
                f"{name!r}, which is taken as missing for"
            )
            remedy = "Adjust the traits for it before they are averaged."
            notes.append(
                fact(RECORDS_KEPT, f"{finding} their means.")
                if keep
                else warning("records_disagree", f"{finding} them.", remedy)
            )
    values = person_means(group.values, person, len(first))
    person_number = None if group.person is None else group.person[first]
    people = Members(group.family[first], group.traits, values, covariates, person_number)
    if not keep:
        return people
    # A sex that is written on one of a person's rows holds for the others too.
    by_record = {
        name: column
        for name, column in group.covariates.items()
        if name.casefold() != "sex" or varies(replace(group, family=person), name)
    }
    return people.with_records(Members(person, group.traits, group.values, by_record))
