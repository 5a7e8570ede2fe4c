"""Arithmetic that serves one study, or a stack of studies of the same families.

In a stack, every array has one more axis at its end, with a place for each study, and what is a
number for one study is a vector. Most of NumPy then needs no change; the rest is here. Arrays are
stored column by column, so each study's part is in one piece.
"""

from typing import TypeAlias, cast

import numpy as np

from mfam._typing import Bools, Floats, Ints

#: A number, or one for each study of a stack.
Number: TypeAlias = float | Floats


class SplitStack(Exception):
    """The studies of a stack need different branches of the code. `side` tells them apart."""

    def __init__(self, side: Bools) -> None:
        self.side = side


def branch_or_split(condition: Bools | np.bool_ | bool) -> bool:
    """Whether a condition holds, on which all the studies of a stack must agree."""
    if not isinstance(condition, np.ndarray):
        return bool(condition)
    if (some := bool(condition.any())) and not condition.all():
        raise SplitStack(condition)
    return some


def dot(left: Floats, right: Floats | Bools) -> Floats:
    """The sum of products down the first axis."""
    if left.ndim == right.ndim == 1:
        return cast(Floats, left @ right)
    return cast(Floats, np.einsum("f...,f...->...", left, right))


def inner(left: Floats, right: Floats) -> Floats:
    """left' right."""
    return np.asarray(right.T @ left.swapaxes(0, 1).T).T


def times(left: Floats, right: Floats) -> Floats:
    """left right."""
    if len(right) == 1:  # NumPy's matrix product is slow at this.
        return np.multiply(left, right, order="F")
    return np.asarray(right.T @ left.T).T


def rows_at(values: Floats, index: Ints) -> Floats:
    """Some rows, still stored column by column."""
    return values.T.take(index, axis=-1).T


def side_by_side(*parts: Floats) -> Floats:
    """The columns of some matrices, in one that is stored column by column."""
    return np.concatenate([part.T for part in parts], axis=-2).T
