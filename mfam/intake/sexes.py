"""From a column of sexes, in whatever coding, to female and male."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from mfam._errors import InputError
from mfam._typing import Ints
from mfam.families.members import Covariate
from mfam.io.cells import Labels
from mfam.io.raw import RawTable
from mfam.io.table import TypedTable

_SEXES = {"m": 1, "male": 1, "f": 0, "fem": 0, "female": 0}
_UNKNOWN = {"0", "-9", "u", "unk", "unknown", "?", "x", "na"}


def sex_codes(recorded: Labels, numbered: bool = False) -> Ints | None:
    """1 for male, 0 for female and -1 for unknown; or None if the coding is not plain.

    Args:
        numbered: Whether the format says that 1 is male and 2 female. Elsewhere that is assumed
            only if there is a 2.
    """
    levels = [level.casefold().removesuffix(".0") for level in recorded.names]
    known = _SEXES | ({"1": 1, "2": 0} if numbered or "2" in levels else {})
    if not numbered and not _UNKNOWN.union(known).issuperset(levels):
        return None
    return np.array([*(known.get(level, -1) for level in levels), -1])[recorded.codes]


def as_covariate(codes: Ints) -> pd.Categorical:
    """The codes as "female" and "male"."""
    return pd.Categorical.from_codes(codes, pd.Index(["female", "male"], dtype=object))


def unasked(source: RawTable, named: Iterable[str]) -> list[str]:
    """The column "sex" in a list, if the table has one that is not among the `named` ones."""
    return ["sex"] if "sex" in source and "sex" not in {name.casefold() for name in named} else []


def plain_sex(table: TypedTable, columns: Iterable[str]) -> dict[str, Covariate]:
    """The covariate that such a column makes, if its coding is plain. This never fails."""
    for name in columns:
        with suppress(InputError):
            codes = sex_codes(table.labels(name))
            if codes is not None and (codes >= 0).any():
                return {name: as_covariate(codes)}
    return {}
