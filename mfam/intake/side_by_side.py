"""Covariates that have a column for each relative on a row. Those columns must be read alike."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from mfam._errors import listing
from mfam._notes import Note, warning
from mfam.families.members import Covariate
from mfam.io import levels, parsing
from mfam.io.table import TypedTable


def read_covariates(
    table: TypedTable,
    roles: Iterable[Sequence[Mapping[str, str]]],
    is_categorical: Mapping[str, bool],
) -> dict[str, Covariate]:
    """Each column of covariates, with a warning where the columns of one covariate disagree.

    Args:
        roles: For each member of each role, the column of each covariate.
        is_categorical: Whether each column holds categories whatever its cells are.
    """
    values = {column: table.covariate(column, text) for column, text in is_categorical.items()}
    role_of: dict[str, dict[str, int]] = {}
    for role, members in enumerate(roles):
        for name, column in (item for member in members for item in member.items()):
            if not np.all(pd.isna(values[column])):
                role_of.setdefault(name, {})[column] = role
    for name, columns in role_of.items():
        if len(columns) > 1:
            values |= _alike(table, name, {column: values[column] for column in columns}, columns)
    return values


def _alike(
    table: TypedTable, name: str, values: dict[str, Covariate], role_of: Mapping[str, int]
) -> Mapping[str, Covariate]:
    """The columns of one covariate, with times in one unit and sexes in one case."""
    factors = {c: column for c, column in values.items() if isinstance(column, pd.Categorical)}
    kinds, seconds = dict.fromkeys(factors, "categories"), {}
    for column in (c for c in values if c not in factors):
        times = parsing.parse_times(table.columns[column], table.reading.missing.at(column))
        kinds[column] = "numbers" if times is None else times.kind
        if times is not None:
            seconds[column] = times.seconds
    if set(kinds.values()) == {parsing.CLOCK_TIMES, parsing.SPANS}:
        return seconds
    if len(set(kinds.values())) > 1:
        table.notes.append(_unlike(name, ", ".join(f"{c!r} has {kinds[c]}" for c in values)))
        return values
    if levels.are_sexes_in_two_cases({level for f in factors.values() for level in f.categories}):
        factors = {column: f.rename_categories(str.casefold) for column, f in factors.items()}
    _check_levels(name, {c: f.categories for c, f in factors.items()}, role_of, table.notes)
    return values | factors


def _check_levels(
    name: str, own: "Mapping[str, pd.Index[str]]", role_of: Mapping[str, int], notes: list[Note]
) -> None:
    """Warn of levels that columns spell differently, and of a role's columns that share none."""
    clashes = set(levels.alike(pd.Index(sorted(set().union(*own.values())), dtype=object)))
    if clashes.difference(*map(levels.alike, own.values())):
        notes.extend(levels.spelling_warnings(list(own), clashes))
        return
    for pair in combinations(own, 2):
        first, second = (own[column] for column in pair)
        are_peers = role_of[pair[0]] == role_of[pair[1]]
        if are_peers and min(len(first), len(second)) > 1 and set(first).isdisjoint(second):
            notes.append(
                _unlike(name, " and ".join(f"{c!r} has {listing(own[c], 3)}" for c in pair))
            )
            return


def _unlike(name: str, contents: str) -> Note:
    return warning(
        "unlike_columns",
        f"The columns of the covariate {name!r} are not coded alike: {contents}.",
        "If they record the same thing, write them alike.",
    )
