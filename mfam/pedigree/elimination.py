"""Solving a pedigree's sparse, positive definite equations, for many right-hand sides at once.

The method is a partial LDL' factorisation with a multiple minimum degree ordering. Nodes of low
degree are eliminated exactly, an independent set in each round: the youngest generation, unmeasured
ancestors and every tree-like branch go that way, at no cost in memory. What is left is the core:
the Schur complement on the pedigree's loops, whose factor would be dense. `Solver` inverts a small
core, and solves a large one by conjugate gradients. `block_ldl` repeats the same elimination on
equations whose entries are matrices.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mfam._errors import ConvergenceWarning, option
from mfam._linalg import chunks, divide
from mfam._notes import announce, warning
from mfam._typing import Bools, Floats, Ints
from mfam.pedigree.sparse import Sparse, UnitTriangular, diagonal, selector, stacked

#: The highest degree of a node that is eliminated. Its fill-in is up to half the degree squared.
_MOST_DEGREE = 12
#: Elimination stops at a core of so few nodes.
_SMALL_CORE = 100
#: It also stops when a round would eliminate less than this fraction of the nodes that are left.
_LEAST_PROGRESS = 0.02
#: A core of up to so many nodes is inverted as a dense matrix.
_DENSE_CORE = 1500
#: A larger one is factorised if it can be put in a band of this width.
_WIDEST_BAND = 150
#: Conjugate gradients stop when every residual's norm has shrunk by this factor.
_TOLERANCE = 1e-9
#: Conjugate gradients give up after so many steps.
_MOST_STEPS = 5000
#: They take so many right-hand sides at a time, which then stay in the cache.
_COLUMNS_AT_ONCE = 8


class Elimination(NamedTuple):
    """A partial LDL' factorisation of a sparse, symmetric, positive definite matrix.

    Attributes:
        order: The nodes, round by round and then those of the core. All else is in this order.
        bounds: The first node of each round, then that of the core, then the number of nodes.
        pivots: D, for the nodes that were eliminated.
        multipliers: I - L', which is strictly upper triangular, and empty in the core's rows.
        core: The Schur complement.
    """

    order: Ints
    bounds: list[int]
    pivots: Floats
    multipliers: Sparse
    core: Sparse


def eliminate(
    matrix: Sparse,
    most_degree: Callable[[int], float],
    small_core: int,
    least_progress: float,
    kept: Bools | None = None,
) -> Elimination:
    """Eliminate the nodes of low degree, an independent set in each round.

    Args:
        most_degree: The highest degree of a node that is eliminated, given how many are left.
        small_core: Elimination stops when so few nodes are left.
        least_progress: It also stops when a round would take less than this fraction of them.
        kept: Nodes that must stay in the core.
    """
    n = matrix.shape[0]
    remaining = np.arange(n)
    # Ties are broken by a fixed scramble: in a chain, rising numbers would free one at a time.
    tie_breaker = (remaining * (np.sqrt(5) - 1) / 2) % 1
    if kept is not None:
        tie_breaker[kept] = np.inf
    rounds, pivots, multipliers = [], [np.empty(0)], []
    while len(remaining) > small_core:
        chosen = _independent_set(matrix, tie_breaker[remaining], most_degree(len(remaining)))
        if chosen.mean() < least_progress:
            break
        pivots.append(matrix.diagonal()[chosen])
        rest = matrix[~chosen]
        links = rest[:, chosen]
        multiplier = (links @ diagonal(-1 / pivots[-1])).T.tocsr()
        matrix = rest[:, ~chosen] + links @ multiplier
        rounds.append(remaining[chosen])
        remaining = remaining[~chosen]
        multipliers.append(multiplier @ selector(remaining, n))
    order = np.concatenate([*rounds, remaining])
    above = stacked([*multipliers, selector(np.full(len(remaining), -1), n)], 0)[:, order]
    bounds = np.cumsum([0, *map(len, rounds), len(remaining)]).tolist()
    return Elimination(order, bounds, np.concatenate(pivots), above, matrix)


class Solver:
    """A factorised sparse, symmetric, positive definite matrix.

    Attributes:
        order: The elimination order. The rows of right-hand sides and solutions stand in it.
    """

    def __init__(self, matrix: Sparse) -> None:
        factor = eliminate(matrix, lambda n_left: _MOST_DEGREE, _SMALL_CORE, _LEAST_PROGRESS)
        self.order = factor.order
        self._triangle = UnitTriangular(factor.multipliers.T.tocsr(), factor.bounds)
        self._inverse_pivots = 1 / factor.pivots[:, None]
        self._solve_core = _core_solver(factor.core)

    def solve(self, values: Floats) -> Floats:
        """Overwrite right-hand sides, on (node in `order`, column), with their solutions."""
        eliminated, core = np.split(self._triangle.solve(values), [len(self._inverse_pivots)])
        eliminated *= self._inverse_pivots
        core[:] = self._solve_core(core)
        return self._triangle.solve_transposed(values)


def _core_solver(core: Sparse) -> Callable[[Floats], Floats]:
    """What solves a core's equations: a direct method if it is small or narrow, or else iteration.

    A deep, narrow pedigree has a banded core, on which iteration would be slowest.
    """
    if core.shape[0] <= _DENSE_CORE:
        return partial(np.matmul, np.linalg.inv(core.toarray()))
    from scipy.linalg import cholesky_banded
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(core.tocsr(), symmetric_mode=True).astype(np.intp)
    cells = core[order][:, order].tocoo()
    below = cells.row - cells.col
    if below.max() <= _WIDEST_BAND:
        band, kept = np.zeros((below.max() + 1, len(order))), below >= 0
        band[below[kept], cells.col[kept]] = cells.data[kept]
        return partial(_solve_banded, cholesky_banded(band, lower=True), order)
    # The Jacobi preconditioner: the core is scaled to a unit diagonal.
    scale = 1 / np.sqrt(core.diagonal())
    return partial(_solve_by_iteration, diagonal(scale) @ core @ diagonal(scale), scale[:, None])


def _solve_banded(factor: Floats, order: Ints, values: Floats) -> Floats:
    from scipy.linalg import cho_solve_banded

    values[order] = cho_solve_banded((factor, True), values[order])
    return values


def _solve_by_iteration(scaled: Sparse, scale: Floats, values: Floats) -> Floats:
    for run in chunks(values.shape[1], 1, _COLUMNS_AT_ONCE):
        values[:, run] = scale * _conjugate_gradients(scaled, scale * values[:, run])
    return values


def _independent_set(matrix: Sparse, tie_breaker: Floats, most_degree: float) -> Bools:
    """The nodes whose degree is low, and lower than any neighbour's. No two are adjacent."""
    degree = np.diff(matrix.indptr) - 1
    rank = degree + tie_breaker
    least = np.minimum.reduceat(rank[matrix.indices], matrix.indptr[:-1])
    return np.asarray((rank == least) & (rank < most_degree + 1))


def _conjugate_gradients(matrix: Sparse, values: Floats) -> Floats:
    """Solve for every column at once, by conjugate gradients."""
    residual = values.copy()
    solution, direction = np.zeros_like(residual), residual.copy()
    squared_norm = np.einsum("pk,pk->k", residual, residual)
    goal = _TOLERANCE**2 * squared_norm
    for _ in range(_MOST_STEPS):
        if (squared_norm <= goal).all():
            break
        image = matrix @ direction
        step = divide(squared_norm, np.einsum("pk,pk->k", direction, image))
        residual -= np.multiply(image, step, out=image)
        solution += np.multiply(direction, step, out=image)
        previous, squared_norm = squared_norm, np.einsum("pk,pk->k", residual, residual)
        direction *= divide(squared_norm, previous)
        direction += residual
    else:
        # Solves also run on demand, after the fit has returned, so this cannot wait in a list.
        note = warning(
            "pedigree_not_solved",
            "The pedigree's equations were not solved.",
            f"Try lower {option('weights')}.",
            ConvergenceWarning,
        )
        announce([note])
    return solution
