"""The people who hold one role."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, distinct, unknown
from mfam._notes import Note, fact
from mfam._threads import map_columns
from mfam._typing import Bools, Floats, Ints

Covariate: TypeAlias = "Floats | pd.Categorical"


@dataclass(frozen=True, eq=False)
class Members:
    """The people in one role, a row each, in any order.

    The arrays belong to mfam and are never written to.

    Attributes:
        family: Each person's position in the families' IDs. In `PedigreeData.people`, each person
            is a unit of their own, and this equals `person`.
        traits: The names of the columns of `values`.
        values: People by traits; finite, or NaN where a value is missing.
        covariates: Floats with NaN for missing, or a categorical with text levels.
        person: Each person's number in the pedigree or among the IDs, if there are any; or -1.
        records: With `repeats="keep"`, a row for each record that has some trait, with its own
            covariates. A record's `family` is its person's row here, where `values` are the means.
    """

    family: Ints
    traits: tuple[str, ...]
    values: Floats
    covariates: Mapping[str, Covariate] = field(default_factory=dict)
    person: Ints | None = None
    records: "Members | None" = None

    def __len__(self) -> int:
        return len(self.family)

    @cached_property
    def missing(self) -> Bools | None:
        """Which values are missing, or None where none is."""
        return (
            np.isnan(self.values) if len(self) and np.isnan(self._extremes_or_nan).any() else None
        )

    @cached_property
    def extremes(self) -> Floats:
        """Each trait's least value and its greatest, as two rows; NaN if nobody has one."""
        if len(self) and self.missing is None:
            return self._extremes_or_nan
        return np.stack([f.reduce(self.values, axis=0, initial=np.nan) for f in (np.fmin, np.fmax)])

    @cached_property
    def _extremes_or_nan(self) -> Floats:
        """`extremes`, but NaN for any trait that has a missing value."""

        def of_block(traits: slice) -> Floats:
            block = self.values[:, traits]
            return np.stack([block.min(axis=0, initial=np.inf), block.max(axis=0, initial=-np.inf)])

        by_column = self.values.flags.f_contiguous
        return np.hstack(
            map_columns(of_block, self.values.shape) if by_column else [of_block(slice(None))]
        )

    @cached_property
    def sizes(self) -> Ints:
        """How many of these people each family has, up to the last family that has any."""
        return np.bincount(self.family)

    @property
    def person_numbers(self) -> Ints:
        """`person`, for people who are known to have numbers, as those of a pedigree do."""
        assert self.person is not None
        return self.person

    @property
    def largest_size(self) -> int:
        """The most of these people in one family."""
        return int(self.sizes.max(initial=0))

    def take(self, people: Ints | Bools) -> "Members":
        """Some of the people."""
        covariates = {name: column[people] for name, column in self.covariates.items()}
        person = None if self.person is None else self.person[people]
        records = (
            None if self.records is None else self.records.in_units(np.arange(len(self))[people])
        )
        return Members(
            self.family[people], self.traits, self.values[people], covariates, person, records
        )

    def in_units(self, units: Ints) -> "Members":
        """The rows whose `family` is among `units`, which may repeat, numbered by place there."""
        sizes = np.bincount(self.family, minlength=units.max(initial=-1) + 1)
        ends, unit = np.cumsum(sizes), np.repeat(np.arange(len(units)), sizes[units])
        places = np.arange(len(unit)) + (ends[units] - np.cumsum(sizes[units]))[unit]
        return replace(self.take(np.argsort(self.family, kind="stable")[places]), family=unit)

    def with_records(self, records: "Members | None") -> "Members":
        """These people with other records, less any that have no trait.

        A covariate that the records lack is taken from their people.
        """
        if records is None:
            return replace(self, records=None)
        if not (has_trait := has_value(records.values)).all():
            records = records.take(has_trait)
        covariates = {
            name: records.covariates[name] if name in records.covariates else column[records.family]
            for name, column in self.covariates.items()
        }
        return replace(
            self, records=Members(records.family, self.traits, records.values, covariates)
        )

    def as_records(self) -> "Members":
        """`records`; or, if none were kept, each person as one record."""
        if self.records is not None:
            return self.records
        return Members(np.arange(len(self)), self.traits, self.values, self.covariates)

    def with_traits(self, traits: Sequence[str]) -> "Members":
        """Some of the traits, in the order given."""
        if tuple(traits) == self.traits:
            return self
        position = {trait: index for index, trait in enumerate(self.traits)}
        columns = [position[trait] for trait in traits]
        people = replace(self, traits=tuple(traits), values=self.values[:, columns])
        if self.records is None:
            return people
        return people.with_records(self.records.with_traits(traits))


def person_means(values: Floats, person: Ints, n_people: int) -> Floats:
    """Each person's mean of the observed values in each column; NaN where they have none."""
    means = np.empty((values.shape[1], n_people))
    for mean, column in zip(means, values.T, strict=True):
        seen = ~np.isnan(column)
        totals, counts = (np.bincount(person[seen], w, n_people) for w in (column[seen], None))
        mean[:] = totals / np.where(counts > 0, counts, np.nan)
    return means.T


def has_value(values: Floats, axis: int = 1) -> Bools:
    """Which people have some trait; or, along axis 0, which traits somebody has."""
    return ~np.asarray(np.isnan(values).all(axis=axis))


def measured(members: Mapping[str, Members], notes: list[Note]) -> dict[str, Members]:
    """Leave out people with no trait at all, and roles with nobody."""
    kept = {}
    for role, group in members.items():
        if group.missing is not None and not (has_trait := has_value(group.values)).all():
            notes.append(unmeasured(role, int((~has_trait).sum())))
            group = group.take(has_trait)
        if len(group):
            kept[role] = group
        else:
            notes.append(fact("empty_role", f"Nobody is measured in role {role!r}."))
    if not kept:
        raise InputError("Nobody has a value for any of the traits.")
    return kept


def unmeasured(role: str, n_people: int) -> Note:
    """The note on people who were left out for having no trait at all."""
    people = counted(n_people, "individual")
    return fact("unmeasured_people", f"Left out {people} in role {role!r} with no trait measured.")


def persons(groups: Iterable[Members]) -> Ints:
    """The `person` numbers of several groups end to end, from the groups that have them."""
    return np.concatenate([np.arange(0), *(g.person for g in groups if g.person is not None)])


def known_traits(names: str | Iterable[str], groups: Iterable[Members]) -> list[str]:
    """Some traits, each of which one of the groups must have."""
    names, known = distinct("trait", names), all_traits(groups)
    for name in set(names).difference(known):
        raise unknown("trait", name, known)
    return names


def all_traits(groups: Iterable[Members]) -> list[str]:
    """The traits that any of the groups has."""
    return list(dict.fromkeys(trait for group in groups for trait in group.traits))


def concatenate(groups: Sequence[Members]) -> Members:
    """Stack people who have the same traits. A covariate that some lack is missing for them."""
    traits = groups[0].traits
    names = dict.fromkeys(name for group in groups for name in group.covariates)
    records = None
    if any(group.records is not None for group in groups):
        parts, starts = [group.as_records() for group in groups], np.cumsum([0, *map(len, groups)])
        records = concatenate(
            [replace(p, family=p.family + n) for p, n in zip(parts, starts[:-1], strict=True)]
        )
    return Members(
        np.concatenate([group.family for group in groups]),
        traits,
        np.concatenate([group.with_traits(traits).values for group in groups]),
        {name: stacked(groups, name) for name in names},
        None if any(group.person is None for group in groups) else persons(groups),
        records,
    )


def stacked(groups: Sequence[Members], name: str) -> Covariate:
    """One covariate of several groups, end to end."""
    parts = [group.covariates.get(name, np.full(len(group), np.nan)) for group in groups]
    if not any(isinstance(part, pd.Categorical) for part in parts):
        return np.concatenate(parts)
    factors = [pd.Categorical(part) for part in parts]
    texts = [pd.Index([level_text(level) for level in f.categories]) for f in factors]
    levels = pd.Index(sorted(set().union(*texts)), dtype=object)
    codes = [
        np.append(levels.get_indexer(t), -1)[f.codes] for t, f in zip(texts, factors, strict=True)
    ]
    return pd.Categorical.from_codes(np.concatenate(codes), levels)


def level_text(level: object) -> str:
    """A level of a covariate as text, with 7.0 written as 7."""
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def as_levels(column: Covariate) -> pd.Categorical:
    """A covariate as a factor, whose levels are text. Numbers keep their order."""
    levels = pd.Categorical(column)
    return levels.rename_categories(level_text)
