"""Twins' sexes: from their own columns, or from what each zygosity says of its pairs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, listing, option, worded
from mfam._notes import Note, fact, warning
from mfam._typing import Ints
from mfam.families.members import Members
from mfam.families.reshaping import CONFLICTING, shared_code
from mfam.intake.sexes import as_covariate, read_sexes
from mfam.intake.zygosity import Zygosity
from mfam.io.cells import Labels, clean
from mfam.io.table import TypedTable

#: The code of each letter that stands for a twin's sex.
_LETTERS = {"F": 0, "M": 1, "?": -1}


def from_columns(table: TypedTable, columns: Sequence[str], asked: bool) -> list[pd.Categorical]:
    """The sex of each twin on a row, given each one's column. They are decoded together.

    Args:
        asked: Whether the user named the columns. If not, a coding that is not plain gives nothing.
    """
    if not columns or (sexes := read_sexes(table, columns, asked)) is None:
        return []
    if len(sexes.categories.difference(["unknown"])) not in (1, 2):
        raise InputError(
            f"Column {columns[0]!r} has {listing(sexes.categories) or 'no values'}, which are not "
            f"two sexes. If a value stands for a pair, give that column as {option('zygosity')}, "
            f"with {sexes_by_zygosity()}."
        )
    return [sexes[rows] for rows in np.split(np.arange(len(sexes)), len(columns))]


def from_zygosities(
    table: TypedTable,
    zygosity: Zygosity,
    labels: Labels,
    sexes: Mapping[Any, Any],
    used: Ints,
    n_on_row: int,
) -> list[pd.Categorical]:
    """The sex of each twin on a row, given the sexes of each zygosity's pairs, as "FF" or "FM".

    Args:
        labels: Each row's zygosity.
        used: The rows that are kept, whose zygosities must all be given.
    """
    codes, given = np.full((len(labels.levels) + 1, 2), -1), np.zeros(len(labels.levels), bool)
    for value, letters in sexes.items():
        pair = [_LETTERS.get(letter) for letter in str(letters).upper()]
        if len(pair) != 2 or None in pair:
            raise InputError(
                f"In {option('sex')}, {value!r} has {letters!r}. Give two of the letters F and M, "
                "one for each twin; or ? for a sex that is not known."
            )
        levels = zygosity.levels_named(table, labels, clean(value))
        codes[:-1][levels], given = pair, given | levels
    in_use, names = np.unique(labels.codes[used]), np.array(labels.names, dtype=object)
    if len(lacking := in_use[~given[in_use]]):
        raise InputError(f"{option('sex')} gives no sexes for {listing(sorted(names[lacking]))}.")
    for level in in_use[codes[in_use, 0] != codes[in_use, 1]]:
        if n_on_row == 1:
            raise InputError(
                f"With a row for each twin, nothing says which twin of a pair that is "
                f"{names[level]!r} has which sex. Give {option('sex')} a column."
            )
        first, second = np.array(["female", "male", "of unknown sex"])[codes[level]]
        finding = f"In {names[level]!r}, the first twin is taken as {first}, the second {second}."
        table.notes.append(fact("sex_by_order", finding))
    return [as_covariate(codes[labels.codes, twin]) for twin in range(n_on_row)]


def unlike_identical(identical: Members | None, ids: "pd.Index[Any]") -> list[Note]:
    """The warning on identical twins who differ in sex, if any do."""
    if identical is None or "sex" not in identical.covariates:
        return []
    sex = pd.Categorical(identical.covariates["sex"])
    codes = np.where(sex == "unknown", -1, sex.codes).astype(np.intp)
    if not len(
        unlike := np.flatnonzero(shared_code(identical.family, codes, len(ids)) == CONFLICTING)
    ):
        return []
    finding = (
        f"{counted(len(unlike), 'identical pair differs', 'identical pairs differ')} in sex: "
        f"{listing(ids[unlike], 4)}."
    )
    remedy = f"Correct them; or if they are many, check {option('identical')}."
    return [warning("twin_sex_conflict", finding, remedy)]


def sexes_by_zygosity() -> str:
    """An example of `sex=` with the sexes of each zygosity."""
    return worded("sex={'MZFF': 'FF', 'DZOS': 'FM', ...}", "--sex MZFF=FF,DZOS=FM,...")
