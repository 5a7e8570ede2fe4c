"""Array arithmetic that serves one study, or a stack of studies of the same families.

Pairwise deletion makes many small studies, which are fitted together as a stack. Every array then
has one more axis at its end, with a place for each study, and what is a number for one study is a
vector. Most of NumPy needs no change for that; the rest is here. Arrays are stored column by
column, so that each study's part is contiguous.

An `if` on the data cannot be vectorised in this way. Such a branch is written
`if branch_or_split(condition)`, and code that may meet one is run by `run_splitting`.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias, TypeVar, cast

import numpy as np

from mfam._typing import Bools, Floats, Ints

#: A number, or one for each study of a stack.
Number: TypeAlias = float | Floats
Result = TypeVar("Result")


class _SplitStack(Exception):
    """Abandons the work on a stack. Only `run_splitting` catches it."""

    def __init__(self, condition: Bools) -> None:
        self.condition = condition


def branch_or_split(condition: Bools | np.bool_ | bool) -> bool:
    """The condition of a branch, for one study or for a stack whose studies all go the same way.

    If they go different ways, this does not return: the work is abandoned, and `run_splitting`
    starts it again on the two parts.
    """
    if not isinstance(condition, np.ndarray):
        return bool(condition)
    if condition.any() and not condition.all():
        raise _SplitStack(condition)
    return bool(condition.any())


def run_splitting(work: Callable[[Ints], Result], studies: Ints) -> Iterator[Result]:
    """Run `work` on a stack of studies, split as often as `branch_or_split` demands.

    Args:
        work: Takes the numbers of the studies to stack.

    Yields:
        Its result for each part of the stack.
    """
    pending = [studies]
    while pending:
        part = pending.pop()
        try:
            result = work(part)
        except _SplitStack as split:
            pending += [part[split.condition], part[~split.condition]]
        else:
            yield result


def dot(left: Floats, right: Floats | Bools) -> Floats:
    """The sum of products down the first axis."""
    if left.ndim == right.ndim == 1:
        return cast(Floats, left @ right)
    return cast(Floats, np.einsum("f...,f...->...", left, right))


def inner(left: Floats, right: Floats) -> Floats:
    """The matrix product left' right, study by study."""
    return np.asarray(right.T @ left.swapaxes(0, 1).T).T


def times(left: Floats, right: Floats) -> Floats:
    """The matrix product left right, study by study."""
    if len(right) == 1:  # NumPy's matrix product is slow at this.
        return np.multiply(left, right, order="F")
    return np.asarray(right.T @ left.T).T


def rows_at(values: Floats, index: Ints) -> Floats:
    """The rows of `values` at `index`, still stored column by column."""
    return values.T.take(index, axis=-1).T


def side_by_side(*parts: Floats) -> Floats:
    """The columns of some matrices, in one that is stored column by column."""
    return np.concatenate([part.T for part in parts], axis=-2).T
