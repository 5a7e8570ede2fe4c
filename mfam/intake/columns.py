"""Checking the columns that a user names."""

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, distinct, unknown
from mfam.families.terms import factors
from mfam.io.missing import Missing
from mfam.io.raw import RawTable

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


def in_columns(covariates: Mapping[str, bool], *tables: Container[str]) -> dict[str, bool]:
    """The same, with a term such as `age*sex` replaced by the columns that it needs."""
    known = [term for term in covariates if any(term in table for table in tables)]
    names = [name for term in covariates for name in factors(term, known)]
    return {name: covariates.get(name, False) for name in names}


def plain(terms: Iterable[str]) -> list[str]:
    """The names that a header may be expected to have for some covariates."""
    return [term for term in terms if "*" not in term]


def check_missing(missing: Missing, *tables: RawTable) -> None:
    """Refuse missing values for a column that none of the tables has."""
    for name in missing.by_column:
        if not any(name in map(str.casefold, table.names) for table in tables):
            known = [column for table in tables for column in table.names if column]
            raise unknown("column", name, known, " in na_values=")


def check_apart(keys: Mapping[str, str | Sequence[str] | None], traits: Iterable[str]) -> None:
    """Refuse a column that is given as an identifier and as a trait."""
    traits = set(traits)
    for argument, names in keys.items():
        for trait in traits.intersection([names] if isinstance(names, str) else names or ()):
            raise InputError(f"Column {trait!r} is named in {argument}= and as a trait.")
