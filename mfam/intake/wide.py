"""`from_wide`: a table with relatives side by side on one row."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, Unpack

import numpy as np
import pandas as pd

from mfam._errors import InputError, choose, distinct, listing, option, worded
from mfam._notes import Note, fact, warning
from mfam._typing import Bools, Ints
from mfam.families.container import Families
from mfam.families.members import Covariate, Members, concatenate, has_value
from mfam.intake import columns
from mfam.intake.columns import Names
from mfam.intake.data_warnings import EXAMINED_IN_FULL
from mfam.intake.ordinal import Ordinal, check_traits, coded, declared
from mfam.intake.people import People, TableRows
from mfam.intake.sexes import implicit_sex_column, plain_sex
from mfam.intake.side_by_side import read_covariates
from mfam.io.cells import Labels
from mfam.io.formats import open_table
from mfam.io.limits import within_memory
from mfam.io.options import Reading, ReadOptions
from mfam.io.raw import RawTable
from mfam.io.table import TypedTable

#: For each role, the column of each name; or a list of such, one for each member on a row.
Places: TypeAlias = Mapping[str, Mapping[str, str] | Sequence[Mapping[str, str]]]
#: `Places` once checked: for each role, a {name: column} for each of its members on a row.
_Slots: TypeAlias = dict[str, list[dict[str, str]]]
#: A pair's second entry can be anywhere in a twin registry's file, so more people are examined.
EXAMINED_IN_WIDE = 20 * EXAMINED_IN_FULL


@within_memory
def from_wide(
    table: Any,
    *,
    family: Names | None = None,
    roles: Places,
    repeated: Names = (),
    covariates: Names | Places = (),
    cluster: str | None = None,
    categorical: Names = (),
    ordinal: Ordinal = (),
    no_family: str = "raise",
    **options: Unpack[ReadOptions],
) -> Families:
    """Families from a table with several relatives on a row.

    Args:
        table: A table or a path, as in `from_long`.
        family: The column of family IDs, or several. Without one, each row is a family.
        roles: `{role: {trait: column}}`, in the order of the roles. A list of such dicts puts
            several members of a role on one row. Empty cells are an absent member.
        repeated: The roles that are written again on each row of a family, as parents are beside
            each child. They count once, and their rows must agree.
        covariates: Columns that describe everyone on a row; or, in the shape of `roles`, each
            member's own.
        cluster: A column that groups related families.
        categorical: Covariates whose numbers are only codes.
        ordinal: Traits that are ordered categories, as in `from_long`. Name traits, not columns.
        no_family: For a row with no family ID: `"raise"`, `"drop"`, or `"alone"`, its own family.
        **options: `na_values`, `sep`, `decimal`, `encoding` and `sheet`.

    Examples:
        >>> import mfam
        >>> table = {"id": [1, 1, 2], "mum": [160, 160, 171], "kid": [165, 158, 180]}
        >>> roles = {"mother": {"height": "mum"}, "child": {"height": "kid"}}
        >>> families = mfam.from_wide(table, family="id", roles=roles, repeated=["mother"])
        >>> families.sizes.values.tolist()
        [[1, 2], [1, 1]]
    """
    slots = _slots(roles, "roles")
    key = columns.column_names(family, "family")
    cluster = columns.optional_name(cluster, "cluster")
    choose("rule for rows with no family", no_family, columns.NO_FAMILY)
    repeated_roles = [
        choose("role", role, slots) for role in columns.column_names(repeated, "repeated")
    ]
    if repeated_roles and not key:
        raise InputError(
            f"{option('repeated')} needs {option('family')}, to tell which rows belong together."
        )
    traits = distinct("column", [c for role in slots.values() for s in role for c in s.values()])
    columns.check_apart({"family": key, "cluster": cluster}, traits)
    columns_of: dict[str, list[str]] = {}
    for trait, column in (item for role in slots.values() for s in role for item in s.items()):
        columns_of.setdefault(trait, []).append(column)
    orders = declared(ordinal)
    check_traits(orders, columns_of)
    notes: list[Note] = []
    labels = [*key, *filter(None, [cluster])]
    reading = Reading.of(options)
    source = open_table(table, [*labels, *traits], reading, notes)
    columns.check_missing(reading.missing, source)
    categorical_names = columns.column_names(categorical, "categorical")
    covariate_slots = _covariate_slots(covariates, categorical_names, slots, source)
    uses = [
        (r, n, c) for r, role in covariate_slots.items() for slot in role for n, c in slot.items()
    ]
    is_categorical = {
        column: name in categorical_names or column in categorical_names for _, name, column in uses
    }
    # A column that is given to several roles may turn out to describe only one of them.
    shared = Counter(column for _, column in {(role, column) for role, _, column in uses})
    lenient = {c for c in is_categorical if shared[c] > 1 or not isinstance(covariates, Mapping)}
    # A column of sexes can only be that of the one member who is not written again.
    single = [role for role in slots if role not in repeated_roles for _ in slots[role]]
    named = [*labels, *traits, *(name for use in uses for name in use[1:])]
    sex_columns = implicit_sex_column(source, named) if len(single) == 1 else []
    loaded = source.load(
        [*labels, *sex_columns, *(c for c in is_categorical if is_categorical[c])],
        [*traits, *is_categorical],
    )
    loaded, categories = coded(loaded, orders, columns_of)
    values = {r: [loaded.numbers(list(s.values())) for s in role] for r, role in slots.items()}
    used = np.logical_or.reduce([has_value(v) for role in values.values() for v in role])
    ids, without_id = family_ids(loaded, key, used, no_family)
    covariate_columns = read_covariates(loaded, covariate_slots.values(), is_categorical)
    members, tally = {}, Counter[tuple[str, str]]()
    for role in slots:
        groups = []
        for slot, matrix, names in zip(
            slots[role], values[role], covariate_slots[role], strict=True
        ):
            described = {name: covariate_columns[column] for name, column in names.items()}
            described |= plain_sex(loaded, sex_columns if role in single else [])
            measured = has_value(matrix)
            if without_id is not None:
                event = "alone" if no_family == "alone" else "dropped"
                tally[event, role] += int((without_id & measured).sum())
            all_rows = TableRows(np.arange(len(loaded)), tuple(slot), matrix, described)
            kept = np.flatnonzero(measured & (ids.codes >= 0))
            if role in repeated_roles:
                groups.append(
                    _RepeatedMember(loaded, ids, kept, role).once(all_rows, slot | names, lenient)
                )
            else:
                groups.append(all_rows.take(kept).as_members(ids.codes))
        members[role] = concatenate(groups)
    remedy = (
        f"If a role is written again on each row, name the role in {option('repeated')}. If each "
        "pair is there in both orders, keep one row."
    )
    clusters = columns.clusters_of(loaded, cluster, ids)
    return People(
        members, ids.levels, clusters, None, key, remedy, tally, EXAMINED_IN_WIDE
    ).to_families(notes, categories)


def _slots(places: Places, argument: str) -> _Slots:
    """Check an argument in the shape of `roles`, and give every role a list of members."""
    shape = f"{argument}= is a dict such as {{'mother': {{'height': 'mother_height'}}}}."
    if not isinstance(places, Mapping) or not places:
        raise InputError(shape)
    slots = {}
    for role, given in places.items():
        members = [given] if isinstance(given, Mapping) else given
        if not isinstance(members, Sequence) or not all(isinstance(m, Mapping) for m in members):
            raise InputError(shape)
        if not members or not all(members):
            given_in = worded(option(argument), "--member")
            raise InputError(f"{given_in} gives role {role!r} a member with no columns.")
        for member in members:
            if differing := set(member) ^ set(members[0]):
                raise InputError(f"Only some members of role {role!r} have {listing(differing)}.")
        slots[str(role)] = [
            {str(name): columns.column_name(column, argument) for name, column in member.items()}
            for member in members
        ]
    return slots


def _covariate_slots(
    covariates: Names | Places, categorical: list[str], slots: _Slots, source: RawTable
) -> _Slots:
    """The column of each covariate of each member on a row."""
    if not isinstance(covariates, Mapping):
        names = list(columns.in_columns(columns.covariate_names(covariates, categorical), source))
        for stem, n_columns in Counter(re.sub(r"[._]?\d+", "", name) for name in names).items():
            if n_columns > 1 and n_columns in map(len, slots.values()):
                alike = [name for name in names if re.sub(r"[._]?\d+", "", name) == stem]
                how = worded(
                    "in covariates= in the shape of roles=",
                    "as NAME=COLUMN in --member, and --adjust NAME",
                )
                source.notes.append(
                    warning(
                        "row_covariates",
                        f"The covariates {listing(alike)} each describe everyone on a row.",
                        f"If they are one for each member, give each member its own {stem!r}, "
                        f"{how}.",
                    )
                )
        return {role: [{n: n for n in names}] * len(members) for role, members in slots.items()}
    by_role: _Slots = {role: [{}] * len(members) for role, members in slots.items()}
    for role, members in _slots(covariates, "covariates").items():
        if len(members) != len(slots[choose("role", role, slots)]):
            raise InputError(f"covariates= must list as many members of {role!r} as roles= does.")
        by_role[role] = members
    known = [
        n for role in by_role.values() for member in role for item in member.items() for n in item
    ]
    for name in categorical:
        choose("covariate", name, known)
    return by_role


def family_ids(
    table: TypedTable, key: list[str], used: Bools, no_family: str
) -> tuple[Labels, Bools | None]:
    """The family of each `used` row, and which rows had no ID. With no `key`, a row is a family."""
    if key:
        return columns.families_of(table, key, used, no_family)
    names = table.index if table.index.is_unique else pd.RangeIndex(len(table))
    return columns.among_used(Labels(np.arange(len(table)), names.to_flat_index()), used), None


class _RepeatedMember:
    """One person of each family, who is written on some of its rows."""

    def __init__(self, table: TypedTable, ids: Labels, rows: Ints, role: str) -> None:
        self.table, self.ids, self.rows, self.role = table, ids, rows, role
        self.person, self.families = pd.factorize(ids.codes[rows])

    def once(self, all_rows: TableRows, names: Mapping[str, str], lenient: set[str]) -> Members:
        """A row for each person, with each value taken from whichever rows have it.

        `names` gives the column of each trait and covariate. A covariate in one of the `lenient`
        columns is left out if it varies within a family; other disagreements are refused.
        """
        values = np.empty((len(self.families), len(all_rows.traits)))
        for place, trait in enumerate(all_rows.traits):
            values[:, place] = self._agreed(all_rows.values[:, place], names[trait])
        covariates = {}
        for name, column in all_rows.covariates.items():
            try:
                covariates[name] = self._agreed(column, names[name])
            except InputError:
                if names[name] not in lenient:
                    raise
                self.table.notes.append(
                    fact(
                        "role_lacks_covariate",
                        f"Role {self.role!r} goes without {name!r}, which varies within families.",
                    )
                )
        return Members(self.families, all_rows.traits, values, covariates)

    def _agreed(self, column: Covariate, name: str) -> Any:
        """Each person's value in a column, on which their rows must agree."""
        known = ~np.asarray(pd.isna(column[self.rows]))
        rows, person = self.rows[known], self.person[known]
        first = np.empty(len(self.families), dtype=np.intp)
        first[self.person] = self.rows
        first[person[::-1]] = rows[::-1]
        for place in np.flatnonzero(column[rows] != column[first[person]])[:1]:
            row, earlier = rows[place], first[person[place]]
            cells = self.table.columns[name].to_numpy() if name in self.table.ordinal else column
            raise self.table.error(
                name,
                row,
                f"the {self.role} of family {str(self.ids.levels[self.ids.codes[row]])!r} has "
                f"{cells[row]} here and {cells[earlier]} in row {self.table.index[earlier]}. A "
                "repeated individual's values must agree",
            )
        return column[first]
