"""The columns that a user names: checking them, and reading each row's family and cluster."""

from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, distinct, listing, option, unknown
from mfam._typing import Bools, Ints
from mfam.families.terms import factors
from mfam.io.cells import Labels, joined
from mfam.io.options import Missing
from mfam.io.raw import RawTable
from mfam.io.table import TypedTable

Names: TypeAlias = str | Iterable[str]


def column_name(name: Any, argument: str) -> str:
    """The name of one column, as text."""
    if not isinstance(name, str | int | np.integer):
        raise InputError(f"{argument}= takes the name of a column, not {type(name).__name__}.")
    return str(name)


def optional_name(name: Any, argument: str) -> str | None:
    """The name of one column as text, or None if none is given."""
    return None if name is None else column_name(name, argument)


def column_names(names: Names | None, argument: str, *, required: bool = False) -> list[str]:
    """One column name or several, as a list without repeats."""
    given: Iterable[Any] = [] if names is None else names
    if not pd.api.types.is_list_like(given):
        given = [given]
    checked = [column_name(name, argument) for name in given]
    return distinct(argument.removesuffix("s"), checked) if checked or required else []


def covariate_names(covariates: Names | None, categorical: Names | None) -> dict[str, bool]:
    """Each covariate, and whether it is categorical whatever it holds."""
    names = dict.fromkeys(column_names(covariates, "covariates"), False)
    return names | dict.fromkeys(column_names(categorical, "categorical"), True)


def in_columns(covariates: Mapping[str, bool], *tables: Container[str]) -> dict[str, bool]:
    """The columns that some covariates need, and whether each must be categorical.

    A term such as `age*sex` is replaced by its factors, unless one of the tables has a column of
    that name.
    """
    known = [term for term in covariates if any(term in table for table in tables)]
    names = [name for term in covariates for name in factors(term, known)]
    return {name: covariates.get(name, False) for name in names}


def plain(terms: Iterable[str]) -> list[str]:
    """The terms that are plain column names, and so may be expected in a header."""
    return [term for term in terms if "*" not in term]


def check_missing(missing: Missing, *tables: RawTable) -> None:
    """Refuse missing values for a column that none of the tables has."""
    for name in missing.by_column:
        if not any(name in map(str.casefold, table.names) for table in tables):
            known = [column for table in tables for column in table.names if column]
            raise unknown("column", name, known, f" in {option('na_values')}")


def check_apart(keys: Mapping[str, str | Sequence[str] | None], traits: Iterable[str]) -> None:
    """Refuse a column that is given as an identifier and as a trait."""
    traits = set(traits)
    for argument, names in keys.items():
        for trait in traits.intersection([names] if isinstance(names, str) else names or ()):
            raise InputError(f"Column {trait!r} is named in {option(argument)} and as a trait.")


#: The choices for a row with no family ID.
NO_FAMILY = ("raise", "drop", "alone")


def family_key(
    table: TypedTable,
    key: Sequence[str],
    needed: Bools | None,
    advice: str = "",
    spared: Mapping[str, Collection[float]] | None = None,
    what: str = "family ID",
) -> Labels:
    """The ID that one or more columns make, which the `needed` rows must have."""
    parts = [table.identifiers(name, None if spared is None else spared[name]) for name in key]
    for name, part in zip(key, parts, strict=True):
        table.require(name, part, needed, what, advice)
    return joined(parts)


def families_of(
    table: TypedTable,
    key: Sequence[str],
    used: Bools | None,
    no_family: str,
    what: str = "family ID",
) -> tuple[Labels, Bools | None]:
    """The family of each `used` row, numbered as if the others were not there; None is all rows.

    Also which of those rows had no ID, if any had none. They have -1, unless each is left "alone".
    """
    needed = used if no_family == "raise" else np.zeros(len(table), dtype=bool)
    advice = (
        f". To keep or leave out such rows, give {option('no_family', 'alone')} or "
        f"{option('no_family', 'drop')}"
    )
    ids, without_id = family_key(table, key, needed, advice, what=what), None
    if no_family != "raise":
        without_id = (ids.codes < 0) & (True if used is None else used)
    if without_id is not None and no_family == "alone" and without_id.any():
        rows = table.index[without_id] if table.index.is_unique else np.flatnonzero(without_id)
        codes = ids.codes.copy()
        codes[without_id] = len(ids.levels) + np.arange(len(rows))
        ids = Labels(codes, pd.Index([*ids.names, *(f"(row {row})" for row in rows)], dtype=object))
        used = np.ones(len(table), dtype=bool) if used is None else used
    return (ids if used is None else among_used(ids, used)), without_id


def among_used(ids: Labels, used: Bools) -> Labels:
    """The labels renumbered among the `used` rows, with -1 for the other rows."""
    kept = ids.take(used)
    codes = np.full(len(used), -1)
    codes[used] = kept.codes
    return Labels(codes, kept.levels)


def clusters_of(table: TypedTable, name: str | None, families: Labels) -> Ints | None:
    """Each family's cluster, which all its rows must agree on."""
    if name is None:
        return None
    rows, cluster_ids = np.flatnonzero(families.codes >= 0), table.identifiers(name)
    table.require(name, cluster_ids, families.codes >= 0, "cluster")
    cluster = np.zeros(len(families.levels), dtype=np.intp)
    cluster[families.codes[rows]] = cluster_ids.codes[rows]
    for row in rows[cluster[families.codes[rows]] != cluster_ids.codes[rows]][:1]:
        family = families.codes[row]
        both = listing(cluster_ids.levels[[cluster_ids.codes[row], cluster[family]]])
        problem = f"family {str(families.levels[family])!r} is in two clusters, {both}"
        raise table.error(name, row, problem)
    return cluster
