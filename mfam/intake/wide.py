"""`from_wide`: a table with relatives side by side on one row."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, Unpack

import numpy as np
import pandas as pd

from mfam._errors import InputError, choose, distinct, listing
from mfam._notes import Report
from mfam._typing import Bools, Ints
from mfam.families.container import Families
from mfam.families.members import Covariate, Members, concatenate, has_value
from mfam.intake import columns, keys, sexes
from mfam.intake.checks import WHOLE
from mfam.intake.columns import Names
from mfam.intake.people import People
from mfam.io.cells import Labels
from mfam.io.limits import within_memory
from mfam.io.opening import open_table
from mfam.io.options import Reading, ReadOptions
from mfam.io.raw import RawTable
from mfam.io.table import TypedTable

#: For each role, the column of each name; or a list of such, one for each member on a row.
Places: TypeAlias = Mapping[str, Mapping[str, str] | Sequence[Mapping[str, str]]]
_Slots: TypeAlias = dict[str, list[dict[str, str]]]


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
    choose("rule for rows with no family", no_family, keys.NO_FAMILY)
    once = [choose("role", role, slots) for role in columns.column_names(repeated, "repeated")]
    if once and not key:
        raise InputError("repeated= needs family=, to tell which rows belong together.")
    traits = distinct("column", [c for role in slots.values() for s in role for c in s.values()])
    columns.check_apart({"family": key, "cluster": cluster}, traits)
    report, labels = Report(), [*key, *filter(None, [cluster])]
    reading = Reading.of(options)
    source = open_table(table, [*labels, *traits], reading, report)
    columns.check_missing(reading.missing, source)
    forced = columns.column_names(categorical, "categorical")
    own = _covariate_slots(covariates, forced, slots, source)
    uses = [(r, n, c) for r, role in own.items() for slot in role for n, c in slot.items()]
    kinds = {column: name in forced or column in forced for _, name, column in uses}
    # A column that is given to several roles may turn out to describe only one of them.
    shared = Counter(column for _, column in {(role, column) for role, _, column in uses})
    lenient = {c for c in kinds if shared[c] > 1 or not isinstance(covariates, Mapping)}
    # A column of sexes can only be that of the one member who is not written again.
    single = [role for role in slots if role not in once for _ in slots[role]]
    named = [*labels, *traits, *(name for use in uses for name in use[1:])]
    sexed = sexes.unasked(source, named) if len(single) == 1 else []
    loaded = source.load([*labels, *sexed, *(c for c in kinds if kinds[c])], [*traits, *kinds])
    values = {r: [loaded.numbers(list(s.values())) for s in role] for r, role in slots.items()}
    used = np.logical_or.reduce([has_value(v) for role in values.values() for v in role])
    ids, stray = _family_ids(loaded, key, used, no_family)
    read = {column: loaded.covariate(column, text) for column, text in kinds.items()}
    members, tally = {}, Counter[tuple[str, str]]()
    for role in slots:
        groups = []
        for slot, matrix, names in zip(slots[role], values[role], own[role], strict=True):
            described = {name: read[column] for name, column in names.items()}
            described |= sexes.plain_sex(loaded, sexed if role in single else [])
            group, measured = Members(ids.codes, tuple(slot), matrix, described), has_value(matrix)
            if stray is not None:
                tally["alone" if no_family == "alone" else "dropped", role] += int(
                    (stray & measured).sum()
                )
            rows = np.flatnonzero(measured & (ids.codes >= 0))
            groups.append(
                _Repeated(loaded, ids, rows, role).once(group, slot | names, lenient)
                if role in once
                else group.take(rows)
            )
        members[role] = concatenate(groups)
    remedy = (
        "If a role is written again on each row, name the role in repeated=. If each pair is "
        "there in both orders, keep one row."
    )
    clusters = keys.clusters_of(loaded, cluster, ids)
    # A pair's second entry can be anywhere in a twin registry's file, so more is examined.
    return People(members, ids.levels, clusters, None, key, remedy, tally, 20 * WHOLE).admit(report)


def _slots(places: Places, argument: str) -> _Slots:
    shape = f"{argument}= is a dict such as {{'mother': {{'height': 'mother_height'}}}}."
    if not isinstance(places, Mapping) or not places:
        raise InputError(shape)
    slots = {}
    for role, given in places.items():
        members = [given] if isinstance(given, Mapping) else given
        if not isinstance(members, Sequence) or not all(isinstance(m, Mapping) for m in members):
            raise InputError(shape)
        if not members or not all(members):
            raise InputError(f"{argument}= gives role {role!r} a member with no columns.")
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
    """Each member's covariates."""
    if not isinstance(covariates, Mapping):
        names = list(columns.in_columns(columns.covariate_names(covariates, categorical), source))
        for stem, n_columns in Counter(re.sub(r"[._]?\d+", "", name) for name in names).items():
            if n_columns > 1 and n_columns in map(len, slots.values()):
                alike = [name for name in names if re.sub(r"[._]?\d+", "", name) == stem]
                source.report.add(
                    f"The covariates {listing(alike)} each describe everyone on a row. If they are "
                    f"one for each member, give each member its own {stem!r}, in covariates= "
                    "in the shape of roles=.",
                    serious=True,
                )
        return {role: [{n: n for n in names}] * len(members) for role, members in slots.items()}
    own: _Slots = {role: [{}] * len(members) for role, members in slots.items()}
    for role, members in _slots(covariates, "covariates").items():
        if len(members) != len(slots[choose("role", role, slots)]):
            raise InputError(f"covariates= must list as many members of {role!r} as roles= does.")
        own[role] = members
    known = [n for role in own.values() for member in role for item in member.items() for n in item]
    for name in categorical:
        choose("covariate", name, known)
    return own


def _family_ids(
    table: TypedTable, key: list[str], used: Bools, no_family: str
) -> tuple[Labels, Bools | None]:
    if key:
        return keys.families_of(table, key, used, no_family)
    names = table.index if table.index.is_unique else pd.RangeIndex(len(table))
    return keys.only(Labels(np.arange(len(table)), names.to_flat_index()), used), None


class _Repeated:
    """One person of each family, who is written on some of its rows."""

    def __init__(self, table: TypedTable, ids: Labels, rows: Ints, role: str) -> None:
        self.table, self.ids, self.rows, self.role = table, ids, rows, role
        self.person, self.families = pd.factorize(ids.codes[rows])

    def once(self, group: Members, names: Mapping[str, str], lenient: set[str]) -> Members:
        """The people, with each value taken from whichever rows have it."""
        values = np.empty((len(self.families), len(group.traits)))
        for place, trait in enumerate(group.traits):
            values[:, place] = self._agreed(group.values[:, place], names[trait])
        covariates = {}
        for name, column in group.covariates.items():
            try:
                covariates[name] = self._agreed(column, names[name])
            except InputError:
                if names[name] not in lenient:
                    raise
                self.table.report.add(
                    f"Role {self.role!r} goes without {name!r}, which varies within families."
                )
        return Members(self.families, group.traits, values, covariates)

    def _agreed(self, column: Covariate, name: str) -> Any:
        known = ~np.asarray(pd.isna(column[self.rows]))
        rows, person = self.rows[known], self.person[known]
        first = np.empty(len(self.families), dtype=np.intp)
        first[self.person] = self.rows
        first[person[::-1]] = rows[::-1]
        for place in np.flatnonzero(column[rows] != column[first[person]])[:1]:
            row, earlier = rows[place], first[person[place]]
            raise self.table.error(
                name,
                row,
                f"the {self.role} of family {str(self.ids.levels[self.ids.codes[row]])!r} has "
                f"{column[row]} here and {column[earlier]} in row {self.table.index[earlier]}. "
                "A repeated person's values must agree",
            )
        return column[first]
