"""Dividing people by the values of a covariate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError, listing
from mfam._typing import Ints
from mfam.families.members import Members, stacked


def levels_of(groups: Sequence[Members], name: str) -> tuple[list[Ints], list[Any]]:
    """Each group's codes in a covariate, with -1 for missing; and the values that they stand for.

    Whole numbers come back as integers.
    """
    codes, levels = pd.factorize(pd.Series(stacked(groups, name)), sort=True)
    values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels.tolist()]
    return np.split(codes, np.cumsum([len(group) for group in groups])[:-1]), values


def new_roles(levels: Sequence[Any], into: Mapping[Any, str] | None, by: str) -> list[str]:
    """The new role of each level. Case counts only where `into` tells levels apart by it."""
    names = list(map(_text, levels))
    if into is None:
        return names
    exact = {_text(level): role for level, role in into.items()}
    folded = {level.casefold(): role for level, role in exact.items()}
    if len(folded) == len(exact):
        exact = {name: folded[name.casefold()] for name in names if name.casefold() in folded}
    if unplaced := [name for name in names if name not in exact]:
        raise InputError(f"into= gives no role for {by!r} = {listing(unplaced)}. Add it there.")
    return [exact[name] for name in names]


def shared_code(unit: Ints, codes: Ints, n_units: int) -> Ints:
    """The code that the people of each unit share: -1 if none has one, and -2 if they differ."""
    unit, codes = unit[codes >= 0], codes[codes >= 0]
    shared = np.full(n_units, -1)
    shared[unit] = codes
    shared[unit[shared[unit] != codes]] = -2
    return shared


def _text(value: object) -> str:
    """A covariate's value as text, so that 1, 1.0 and '1' are one level."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
