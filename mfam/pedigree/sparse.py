"""Sparse matrices, and triangular systems that are solved a whole level at a time."""

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mfam._typing import Bools, Floats, Ints

#: SciPy's `csr_array`, which is imported only when a pedigree is first analysed.
Sparse: TypeAlias = Any


def selector(columns: Ints, n_columns: int, values: ArrayLike = 1.0) -> Sparse:
    """A row for each of `columns`, with its value in that column. A -1 gives an empty row."""
    from scipy.sparse import csr_array

    present = columns >= 0
    starts = np.zeros(len(columns) + 1, dtype=np.int32)
    np.cumsum(present, out=starts[1:])
    data = np.broadcast_to(np.asarray(values, dtype=float), len(columns))[present]
    return csr_array((data, columns[present].astype(np.int32), starts), (len(columns), n_columns))


def diagonal(values: Floats | Ints | Bools) -> Sparse:
    """The diagonal matrix, with no zeros stored."""
    return selector(np.where(values != 0, np.arange(len(values)), -1), len(values), values)


def stacked(matrices: list[Sparse], axis: int) -> Sparse:
    """Matrices one below another, or, along axis 1, side by side."""
    from scipy.sparse import hstack, vstack

    return (hstack if axis else vstack)(matrices, format="csr")


class Triangle:
    """I - N, where the rows of N fall into levels that each refer to earlier levels only.

    A level is one sparse product with all the right-hand sides, so Python loops over levels, never
    over people. Both solves overwrite their argument.
    """

    def __init__(self, below: Sparse, bounds: list[int]) -> None:
        levels = [slice(start, stop) for start, stop in pairwise(bounds)]
        above = below.T.tocsr()
        self._down = [(level, below[level]) for level in levels[1:]]
        self._up = [(level, above[level]) for level in levels[-2::-1]]

    def solve(self, values: Floats) -> Floats:
        """(I - N)^-1 values."""
        for level, rows in self._down:
            values[level] += rows @ values
        return values

    def solve_transposed(self, values: Floats) -> Floats:
        """(I - N')^-1 values."""
        for level, rows in self._up:
            values[level] += rows @ values
        return values
