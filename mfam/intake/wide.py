"""`from_wide`: a table with relatives side by side on one row."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, Unpack

import numpy as np
import pandas as pd

from mfam._errors import InputError, Report, choose, listing
from mfam._typing import Bools, Ints
from mfam.families.container import Families, distinct
from mfam.families.members import Covariate, Members, concatenate, has_value
from mfam.intake import columns
from mfam.intake.columns import Names
from mfam.intake.roles import check_parents
from mfam.io.cells import Labels
from mfam.io.opening import open_table
from mfam.io.options import Reading, ReadOptions
from mfam.io.table import TypedTable

#: For each role, the column of each name; or a list of such, one for each member on a row.
Places: TypeAlias = Mapping[str, Mapping[str, str] | Sequence[Mapping[str, str]]]
_Slots: TypeAlias = dict[str, list[dict[str, str]]]


def from_wide(
    table: Any,
    *,
    family: str | None = None,
    roles: Places,
    repeated: Names = (),
    covariates: Names | Places = (),
    cluster: str | None = None,
    categorical: Names = (),
    **options: Unpack[ReadOptions],
) -> Families:
    """Families from a table with several relatives on a row.

    Args:
        table: A table or a path, as in `from_long`.
        family: The column of family IDs. Without one, each row is a family.
        roles: `{role: {trait: column}}`, in the order of the roles. A list of such dicts puts
            several members of a role on one row. Empty cells are an absent member.
        repeated: The roles that are written again on each row of a family, as parents are beside
            each child. They count once, and their rows must agree.
        covariates: Columns that describe everyone on a row; or, in the shape of `roles`, each
            member's own.
        cluster: A column that groups related families.
        categorical: Covariates whose numbers are only codes.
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
    family = columns.optional_name(family, "family")
    cluster = columns.optional_name(cluster, "cluster")
    once = [choose("role", role, slots) for role in columns.column_names(repeated, "repeated")]
    if once and family is None:
        raise InputError("repeated= needs family=, to tell which rows belong together.")
    own, shared = _covariate_slots(covariates, categorical, slots)
    forced = columns.column_names(categorical, "categorical")
    kinds = {c: n in forced or c in forced for r in own.values() for s in r for n, c in s.items()}
    traits = distinct("column", [c for role in slots.values() for s in role for c in s.values()])
    columns.check_apart({"family": family, "cluster": cluster}, traits)
    labels = [*filter(None, [family, cluster]), *(name for name, text in kinds.items() if text)]
    report = Report()
    source = open_table(table, [*labels, *traits, *kinds], Reading.of(options), report)
    loaded = source.load(labels, [*traits, *kinds])
    values = {r: [loaded.numbers(list(s.values())) for s in role] for r, role in slots.items()}
    used = np.logical_or.reduce([has_value(v) for role in values.values() for v in role])
    ids = _family_ids(loaded, family, used)
    read = columns.read_covariates(loaded, kinds)
    members = {}
    for role in slots:
        groups = []
        for slot, matrix, names in zip(slots[role], values[role], own[role], strict=True):
            described = {name: read[column] for name, column in names.items()}
            group = Members(ids.codes, tuple(slot), matrix, described)
            rows = np.flatnonzero(has_value(matrix))
            if role in once:
                group = _Repeated(loaded, ids, rows, role).once(group, slot | names, shared)
            else:
                group = group.take(rows)
                _check_not_repeated(role, group, report)
            groups.append(group)
        members[role] = concatenate(groups)
    check_parents({r: m.largest_size for r, m in members.items()}, report)
    clusters = columns.family_clusters(loaded, cluster, ids)
    return Families(members, ids.levels, cluster=clusters, notes=report.announce())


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
    covariates: Names | Places, categorical: Names, slots: _Slots
) -> tuple[_Slots, bool]:
    """Each member's covariates, and whether they were given for whole rows."""
    if not isinstance(covariates, Mapping):
        names = {name: name for name in columns.covariate_names(covariates, categorical)}
        return {role: [names] * len(members) for role, members in slots.items()}, True
    own: _Slots = {role: [{}] * len(members) for role, members in slots.items()}
    for role, members in _slots(covariates, "covariates").items():
        if len(members) != len(slots[choose("role", role, slots)]):
            raise InputError(f"covariates= must list as many members of {role!r} as roles= does.")
        own[role] = members
    known = [n for role in own.values() for member in role for item in member.items() for n in item]
    for name in columns.column_names(categorical, "categorical"):
        choose("covariate", name, known)
    return own, False


def _family_ids(table: TypedTable, family: str | None, used: Bools) -> Labels:
    if family is None:
        names = table.index if table.index.is_unique else pd.RangeIndex(len(table))
        ids = Labels(np.arange(len(table)), names.to_flat_index())
    else:
        ids = table.identifiers(family, used, "family ID")
        table.check_case(family, ids)
    return columns.in_order_of_appearance(ids, used)


class _Repeated:
    """One person of each family, who is written on some of its rows."""

    def __init__(self, table: TypedTable, ids: Labels, rows: Ints, role: str) -> None:
        self.table, self.ids, self.rows, self.role = table, ids, rows, role
        self.person, self.families = pd.factorize(ids.codes[rows])

    def once(self, group: Members, names: Mapping[str, str], shared: bool) -> Members:
        """The people, with each value taken from whichever rows have it."""
        values = np.empty((len(self.families), len(group.traits)))
        for place, trait in enumerate(group.traits):
            values[:, place] = self._agreed(group.values[:, place], names[trait])
        covariates = {}
        for name, column in group.covariates.items():
            try:
                covariates[name] = self._agreed(column, names[name])
            except InputError:
                if not shared:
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


def _check_not_repeated(role: str, group: Members, report: Report) -> None:
    """Warn if all the rows of every family are alike, and there are enough of them to tell."""
    n_families = len(np.unique(group.family))
    if len(group) - n_families >= 3:
        rows = pd.DataFrame(np.column_stack([group.family, group.values]))
        if (~rows.duplicated()).sum() == n_families:
            report.add(
                f"Role {role!r} has the same values on every row of each family. If that is one "
                "person written again, name the role in repeated=.",
                serious=True,
            )
