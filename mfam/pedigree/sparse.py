"""Constructors of sparse matrices, and sparse triangular solves by level scheduling."""

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mfam._typing import Bools, Floats, Ints

#: SciPy's `csr_array`. It is not named here, since importing it would slow `import mfam`.
Sparse: TypeAlias = Any


def selector(columns: Ints, n_columns: int, values: ArrayLike = 1.0) -> Sparse:
    """A matrix whose row r holds `values[r]` in column `columns[r]`. A -1 gives an empty row."""
    from scipy.sparse import csr_array

    present = columns >= 0
    starts = np.zeros(len(columns) + 1, dtype=np.int32)
    np.cumsum(present, out=starts[1:])
    data = np.broadcast_to(np.asarray(values, dtype=float), len(columns))[present]
    return csr_array((data, columns[present].astype(np.int32), starts), (len(columns), n_columns))


def diagonal(values: Floats | Ints | Bools) -> Sparse:
    """The sparse diagonal matrix of some values, with no zeros stored."""
    return selector(np.where(values != 0, np.arange(len(values)), -1), len(values), values)


def stacked(matrices: list[Sparse], axis: int) -> Sparse:
    """Sparse matrices one below another (axis 0), or side by side (axis 1)."""
    from scipy.sparse import hstack, vstack

    return (hstack if axis else vstack)(matrices, format="csr")


class UnitTriangular:
    """A unit lower triangular matrix I - N, solved by level scheduling.

    The rows of N fall into levels that each refer to earlier levels only, as generations do. A
    level is one sparse product with all the right-hand sides, so Python loops over levels, never
    over people.

    Args:
        below: N, which is strictly lower triangular.
        bounds: The first row of each level, and then the number of rows.
    """

    def __init__(self, below: Sparse, bounds: list[int]) -> None:
        levels = [slice(start, stop) for start, stop in pairwise(bounds)]
        above = below.T.tocsr()
        self._forward = [(level, below[level]) for level in levels[1:]]
        self._backward = [(level, above[level]) for level in levels[-2::-1]]

    def solve(self, values: Floats) -> Floats:
        """Overwrite `values` with (I - N)^-1 values, by forward substitution."""
        for level, rows in self._forward:
            values[level] += rows @ values
        return values

    def solve_transposed(self, values: Floats) -> Floats:
        """Overwrite `values` with (I - N')^-1 values, by back substitution."""
        for level, rows in self._backward:
            values[level] += rows @ values
        return values
