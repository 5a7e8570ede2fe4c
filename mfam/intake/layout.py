"""Which columns of a long table hold what, and who stands in which rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfam._errors import InputError, Report
from mfam._typing import Bools, Ints
from mfam.families.container import distinct
from mfam.families.members import Members, has_value
from mfam.intake import columns
from mfam.intake.columns import Names
from mfam.io.opening import open_table
from mfam.io.options import Reading
from mfam.io.table import TypedTable
from mfam.reduction.patterns import group_by_code


@dataclass(frozen=True)
class LongLayout:
    """The arguments of `from_long`, checked.

    Attributes:
        columns: The traits of all roles together.
        by_role: Each role's own, if the user gave them so.
    """

    family: str
    role: str | None
    columns: list[str]
    by_role: dict[str, list[str]] | None
    reading: Reading

    @classmethod
    def of(
        cls, family: str, role: str | None, traits: Names | Mapping[str, Names], reading: Reading
    ) -> "LongLayout":
        """Check the names."""
        family, role = columns.column_name(family, "family"), columns.optional_name(role, "role")
        by_role = None
        if isinstance(traits, Mapping):
            if role is None and len(traits) > 1:
                raise InputError(
                    "traits= names several roles. Say which column has them, in role=."
                )
            by_role = {
                name: columns.column_names(own, "traits", required=True)
                for name, own in zip(
                    distinct("role", map(str, traits)), traits.values(), strict=True
                )
            }
            traits = dict.fromkeys(trait for own in by_role.values() for trait in own)
        names = columns.column_names(list(traits) if by_role else traits, "traits", required=True)
        columns.check_apart({"family": family, "role": role}, names)
        return cls(family, role, names, by_role, reading)

    @property
    def keys(self) -> list[str]:
        """The columns that say who a row is."""
        return [self.family] if self.role is None else [self.family, self.role]

    def open(
        self, table: Any, labels: Sequence[str] = (), numbers: Sequence[str] = ()
    ) -> TypedTable:
        """Load these columns of a table, and any others that are named."""
        labels, numbers = [*self.keys, *labels], [*self.columns, *numbers]
        return open_table(table, labels + numbers, self.reading, Report()).load(labels, numbers)

    def spellings(self, table: TypedTable) -> dict[str, Ints]:
        """The rows that have each spelling of a role."""
        if self.role is None:
            return {next(iter(self.by_role or ["child"])): np.arange(len(table))}
        found = table.labels(self.role)
        groups = group_by_code(found.codes + 1)
        if groups and found.codes[groups[0][0]] < 0:
            nameless = groups.pop(0)
            for row in nameless[has_value(table.numbers(self.columns, nameless))][:1]:
                raise table.error(self.role, row, "the role is missing")
        return dict(zip(found.names, groups, strict=True))

    def people(
        self, table: TypedTable, spellings: Mapping[str, Ints], roles: Mapping[str, str]
    ) -> tuple[dict[str, Members], Bools | None]:
        """Each role's measured people, with their rows in place of their families.

        Also which rows are used, or None if all are.
        """
        members = {}
        for role in dict.fromkeys(roles.values()):
            parts = [rows for spelling, rows in spellings.items() if roles.get(spelling) == role]
            rows = parts[0] if len(parts) == 1 else np.sort(np.concatenate([np.arange(0), *parts]))
            traits = self.columns if self.by_role is None else self.by_role[role]
            values = table.numbers(traits, None if len(rows) == len(table) else rows)
            group, kept = Members(rows, tuple(traits), values), columns.measured(values)
            members[role] = group if kept is None or kept.all() else group.take(kept)
        if sum(map(len, members.values())) == len(table):
            return members, None
        used = np.zeros(len(table), dtype=bool)
        for group in members.values():
            used[group.family] = True
        return members, used
