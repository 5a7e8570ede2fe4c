"""What the constructors share: checking the columns that a user names, and reading them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, Report, listing
from mfam._typing import Bools, Floats, Ints
from mfam.families.container import distinct
from mfam.families.members import Covariate, Members, has_value
from mfam.io.cells import Labels
from mfam.io.table import TypedTable

Names: TypeAlias = str | Iterable[str]


def column_name(name: Any, argument: str) -> str:
    """The name of one column, as text."""
    if not isinstance(name, str | int | np.integer):
        raise InputError(f"{argument}= takes the name of a column, not {type(name).__name__}.")
    return str(name)


def optional_name(name: Any, argument: str) -> str | None:
    """The same, or None."""
    return None if name is None else column_name(name, argument)


def column_names(names: Names | None, argument: str, *, required: bool = False) -> list[str]:
    """One name or several, as a list."""
    given = [] if names is None else [names] if not pd.api.types.is_list_like(names) else names
    found = [column_name(name, argument) for name in given]
    return distinct(argument.removesuffix("s"), found) if found or required else []


def covariate_names(covariates: Names | None, categorical: Names | None) -> dict[str, bool]:
    """Each covariate, and whether it is categorical whatever it holds."""
    names = dict.fromkeys(column_names(covariates, "covariates"), False)
    return names | dict.fromkeys(column_names(categorical, "categorical"), True)


def check_apart(keys: Mapping[str, str | None], traits: Iterable[str]) -> None:
    """Refuse a column that is given as an identifier and as a trait."""
    for trait in set(traits).intersection(keys.values()):
        argument = next(argument for argument, name in keys.items() if name == trait)
        raise InputError(f"Column {trait!r} is named in {argument}= and as a trait.")


def read_covariates(table: TypedTable, names: Mapping[str, bool]) -> dict[str, Covariate]:
    """The covariates of every row."""
    return {name: table.covariate(name, categorical) for name, categorical in names.items()}


def measured(values: Floats) -> Bools | None:
    """Which rows have some value; None if it is quick to see that all do."""
    if not len(values) or not np.isnan(values[:, 0]).any():
        return None
    return has_value(values)


def own_traits(members: Mapping[str, Members], report: Report) -> dict[str, Members]:
    """Give each role only the traits that somebody in it has."""
    present = {
        role: group.traits
        if group.missing is None
        else list(compress(group.traits, has_value(group.values, axis=0)))
        for role, group in members.items()
        if len(group)
    }
    every = next(iter(members.values())).traits if members else ()
    report_absent_traits(every, present, report)
    return {
        role: group.with_traits(present[role]) if present.get(role) else group
        for role, group in members.items()
    }


def report_absent_traits(
    traits: Sequence[str], present: Mapping[str, Sequence[str]], report: Report
) -> None:
    """Say which traits a role goes without, and refuse one that every role does."""
    anywhere = set().union(*present.values())
    if nowhere := [trait for trait in traits if trait not in anywhere]:
        raise InputError(f"Nobody has a value of {listing(nowhere)}. Check traits=.")
    for role, own in present.items():
        if 0 < len(own) < len(traits):
            absent = listing(sorted(set(traits).difference(own)))
            report.add(f"Role {role!r} goes without {absent}: nobody in it has a value.")


def in_order_of_appearance(families: Labels, used: Bools | None) -> Labels:
    """Number the families as they would be if only the `used` rows were there."""
    if used is None or used.all():
        return families
    codes = np.full(len(used), -1)
    codes[used], order = pd.factorize(families.codes[used])
    return Labels(codes, families.levels[order])


def family_clusters(table: TypedTable, name: str | None, families: Labels) -> Ints | None:
    """Each family's cluster, which all its rows must agree on."""
    if name is None:
        return None
    rows = np.flatnonzero(families.codes >= 0)
    found = table.identifiers(name, families.codes >= 0, "cluster")
    cluster = np.zeros(len(families.levels), dtype=np.intp)
    cluster[families.codes[rows]] = found.codes[rows]
    for row in rows[cluster[families.codes[rows]] != found.codes[rows]][:1]:
        family = families.codes[row]
        both = listing(found.levels[[found.codes[row], cluster[family]]])
        problem = f"family {str(families.levels[family])!r} is in two clusters, {both}"
        raise table.error(name, row, problem)
    return cluster


def with_rows(group: Members, families: Labels, covariates: Mapping[str, Covariate]) -> Members:
    """Fill in people whose `family` so far holds their rows of the table."""
    rows = group.family
    own = {name: column[rows] for name, column in covariates.items()}
    return replace(group, family=families.codes[rows], covariates=own)
