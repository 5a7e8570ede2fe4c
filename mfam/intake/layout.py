"""Which columns of a long table hold what, and the people that its rows make."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError, choose, counted, distinct, option, worded
from mfam._typing import Bools, Ints
from mfam.families.members import Covariate, Members, has_value
from mfam.intake import columns
from mfam.intake.columns import Names
from mfam.intake.data_warnings import Tally
from mfam.intake.duplicates import note_copied_records
from mfam.intake.ordinal import refuse_repeats
from mfam.intake.people import REPEATS, People, averaged, records_kept
from mfam.io.cells import Labels, blank_labels, multi_index
from mfam.io.levels import alike, spelling_warnings
from mfam.io.table import TypedTable
from mfam.reduction.patterns import group_by_code


@dataclass(frozen=True)
class LongLayout:
    """The arguments of `from_long`, checked.

    Attributes:
        family: The columns of family IDs; or that of people's IDs, if everyone stands alone.
        columns: The traits of all roles together.
        by_role: Each role's traits, if the user gave them by role.
    """

    family: list[str]
    role: str | None
    id: str | None
    columns: list[str]
    by_role: dict[str, list[str]] | None
    repeats: str
    no_family: str

    @classmethod
    def of(
        cls,
        family: Names | None,
        role: Any,
        id: Any,
        traits: Names | Mapping[str, Names],
        repeats: str,
        no_family: str,
    ) -> "LongLayout":
        """Check the names of the columns and of the rules."""
        role, id = columns.optional_name(role, "role"), columns.optional_name(id, "id")
        if family is None and id is None:
            raise InputError(
                f"A table with a row for each individual needs {option('family')}. If everyone "
                f"stands alone, as beside a relationship matrix, give only {option('id')}."
            )
        key = [] if family is None else columns.column_names(family, "family", required=True)
        choose("rule for rows with no family", no_family, columns.NO_FAMILY)
        if choose("rule for repeats", repeats, REPEATS) != "raise" and id is None:
            raise InputError(
                f"{option('repeats', repeats)} needs {option('id')}, to tell which rows are one "
                "individual's."
            )
        by_role = None
        if isinstance(traits, Mapping):
            if role is None and len(traits) > 1:
                raise InputError(
                    f"{worded('traits=', '--roles')} names several roles. Say which column has "
                    f"them, in {option('role')}."
                )
            roles = distinct("role", map(str, traits))
            by_role = {
                name: columns.column_names(role_traits, "traits", required=True)
                for name, role_traits in zip(roles, traits.values(), strict=True)
            }
            traits = dict.fromkeys(trait for names in by_role.values() for trait in names)
        names = columns.column_names(list(traits) if by_role else traits, "traits", required=True)
        columns.check_apart({"family": key, "role": role, "id": id}, names)
        return cls(key or [str(id)], role, id, names, by_role, repeats, no_family)

    @property
    def labels(self) -> list[str]:
        """The columns that say who a row is."""
        others = (name for name in (self.role, self.id) if name is not None)
        return list(dict.fromkeys([*self.family, *others]))

    def spellings(self, table: TypedTable) -> dict[str, Ints]:
        """The rows that have each spelling of a role."""
        if self.role is None:
            return {next(iter(self.by_role or ["child"])): np.arange(len(table))}
        # A role may well be coded 0 or 9, though a trait's 0 or 9 is missing.
        missing = table.reading.missing
        missing = missing.at_ids(self.role, [n for n in missing.numbers if n >= 0])
        labels = table.labels(self.role, missing, merge=True)
        groups = group_by_code(labels.codes + 1)
        if groups and labels.codes[groups[0][0]] < 0:
            nameless = groups.pop(0)
            for row in nameless[has_value(table.numbers(self.columns, nameless))][:1]:
                raise table.error(self.role, row, "the role is missing")
        return dict(zip(labels.names, groups, strict=True))

    def rows(
        self, table: TypedTable, spellings: Mapping[str, Ints], roles: Mapping[str, str]
    ) -> dict[str, Members]:
        """Each role's rows, measured or not, with their positions in place of their families."""
        members = {}
        for role in dict.fromkeys(roles.values()):
            parts = [rows for spelling, rows in spellings.items() if roles.get(spelling) == role]
            rows = parts[0] if len(parts) == 1 else np.sort(np.concatenate([np.arange(0), *parts]))
            traits = self.columns if self.by_role is None else self.by_role[role]
            values = table.numbers(traits, None if len(rows) == len(table) else rows)
            members[role] = Members(rows, tuple(traits), values)
        return members

    def people(
        self,
        table: TypedTable,
        rows: Mapping[str, Members],
        covariates: Mapping[str, Covariate],
        cluster: str | None = None,
    ) -> People:
        """The measured people on each role's `rows`, with their families and covariates."""
        tally: Tally = Counter()
        members = {
            role: _kept(g, _measured(g), tally, "unmeasured", role) for role, g in rows.items()
        }
        used = None
        if sum(map(len, members.values())) < len(table):
            used = np.zeros(len(table), dtype=bool)
            for group in members.values():
                used[group.family] = True
        what = "ID" if self.family == [self.id] else "family ID"
        ids, stray = columns.families_of(table, self.family, used, self.no_family, what)
        persons = None if self.id is None else table.identifiers(self.id)
        if persons is not None and self.repeats != "raise" and self.family != [self.id]:
            clashes = alike(persons.levels, zeros_count=True)
            table.notes.extend(spelling_warnings([str(self.id)], clashes))
        for role, group in members.items():
            if stray is not None and self.no_family == "drop":
                group = _kept(group, ~stray[group.family], tally, "dropped", role)
            places: Any = slice(None) if len(group) == len(table) else group.family
            role_covariates = {name: column[places] for name, column in covariates.items()}
            members[role] = replace(group, family=ids.codes[places], covariates=role_covariates)
            if stray is not None and self.no_family == "alone":
                tally["alone", role] = int(stray[places].sum())
            if persons is not None:
                members[role] = self._one_row_each(
                    table, role, members[role], group.family, persons, stray, tally
                )
        if any(group.records is not None for group in members.values()):
            members = {role: g.with_records(g.as_records()) for role, g in members.items()}
            n_records = sum(len(group.as_records()) for group in members.values())
            table.notes.append(records_kept(n_records, sum(map(len, members.values()))))
        keys = None
        if persons is not None:
            n_ids = len(persons.levels)
            keys = multi_index(blank_labels(n_ids), Labels(np.arange(n_ids), persons.levels))
        remedy = "If so, give each of them one ID."
        if self.id is None:
            remedy = (
                f"If so, name the column of their IDs in {option('id')}, and give "
                f"{option('repeats', 'mean')}."
            )
        clusters = columns.clusters_of(table, cluster, ids)
        return People(
            members,
            ids.levels,
            clusters,
            key=self.family,
            remedy=remedy,
            tally=tally,
            person_keys=keys,
        )

    def _one_row_each(
        self,
        table: TypedTable,
        role: str,
        group: Members,
        rows: Ints,
        persons: Labels,
        stray: Bools | None,
        tally: Tally,
    ) -> Members:
        """One row for each ID in each family. A person left alone is one person too."""
        code, family = persons.codes[rows], group.family
        tally["nameless", role] = int((code < 0).sum())
        if stray is not None:
            family = np.where(stray[rows], -1, family)
        key = np.where(
            code < 0, -1 - np.arange(len(code)), (family + 1) * len(persons.levels) + code
        )
        person, distinct_keys = pd.factorize(key)
        group = replace(group, person=code)
        if len(distinct_keys) == len(group):
            return group
        if self.repeats == "raise":
            place = int(pd.Index(person).duplicated().argmax())
            several = counted(int((np.bincount(person) > 1).sum()), "ID has", "IDs have")
            raise table.error(
                str(self.id),
                rows[place],
                f"{str(persons.levels[code[place]])!r} has a row in this family already ({several} "
                f"several). To average an individual's records, give {option('repeats', 'mean')}; "
                f"to keep them for a mixed model, {option('repeats', 'keep')}",
            )
        refuse_repeats(table, group, person)
        note_copied_records(table, group, rows, person, self.repeats == "keep")
        if self.repeats == "mean":
            tally["averaged", role] = len(group) - len(distinct_keys)
        return averaged(group, person, table.notes, keep=self.repeats == "keep")


def _measured(group: Members) -> Bools | None:
    """Which rows have some value; None if it is quick to see that all do."""
    return has_value(group.values) if np.isnan(group.values[:, 0]).any() else None


def _kept(group: Members, kept: Bools | None, tally: Tally, event: str, role: str) -> Members:
    """The `kept` rows, or all if that is None. The others are tallied under `event`."""
    if kept is None or kept.all():
        return group
    tally[event, role] = int((~kept).sum())
    return group.take(kept)
