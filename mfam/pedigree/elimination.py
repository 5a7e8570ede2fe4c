"""Solving a pedigree's sparse, positive definite equations, for many right-hand sides at once.

People with few links are eliminated exactly, in rounds: the youngest generation, unmeasured
ancestors and every tree-like branch go that way, at no cost in memory. What is left is the core of
the loops, whose factor would be dense. A small core is inverted, and a large one is iterated on.
"""

import numpy as np

from mfam._errors import ConvergenceWarning
from mfam._linalg import divide
from mfam._notes import warn
from mfam._typing import Bools, Floats
from mfam.pedigree.sparse import Sparse, Triangle, diagonal, selector, stacked

#: The most links of a person who is eliminated, which makes up to half that many squared.
_MOST_LINKS = 12
#: Elimination stops at a core so small, and a core up to the second size is inverted.
_SMALL_CORE, _DENSE_CORE = 100, 1500
_TOLERANCE, _MOST_STEPS = 1e-9, 5000


class Solver:
    """The inverse of a matrix, for vectors that stand in `order`."""

    def __init__(self, matrix: Sparse) -> None:
        n = matrix.shape[0]
        left = np.arange(n)
        # Ties are broken by a fixed scramble: in a chain, rising numbers would free one at a time.
        scramble = (left * (np.sqrt(5) - 1) / 2) % 1
        rounds, pivots, multipliers = [], [np.empty(0)], []
        while len(left) > _SMALL_CORE:
            chosen = _unlinked(matrix, scramble[left])
            if chosen.mean() < 0.02:
                break
            pivots.append(matrix.diagonal()[chosen])
            rest = matrix[~chosen]
            links = rest[:, chosen]
            multiplier = (links @ diagonal(-1 / pivots[-1])).T.tocsr()
            matrix = rest[:, ~chosen] + links @ multiplier
            rounds.append(left[chosen])
            left = left[~chosen]
            multipliers.append(multiplier @ selector(left, n))
        self.order = np.concatenate([*rounds, left])
        above = stacked([*multipliers, selector(np.full(len(left), -1), n)], 0)[:, self.order]
        bounds = np.cumsum([0, *map(len, rounds), len(left)]).tolist()
        self._triangle = Triangle(above.T.tocsr(), bounds)
        self._scale = 1 / np.concatenate(pivots)[:, None]
        self._core = matrix
        self._inverse = np.linalg.inv(matrix.toarray()) if len(left) <= _DENSE_CORE else None

    def solve(self, values: Floats) -> Floats:
        """Overwrite columns with their solutions."""
        eliminated, core = np.split(self._triangle.solve(values), [len(self._scale)])
        eliminated *= self._scale
        core[:] = _iterate(self._core, core) if self._inverse is None else self._inverse @ core
        return self._triangle.solve_transposed(values)


def _unlinked(matrix: Sparse, scramble: Floats) -> Bools:
    """People with few links, and fewer than any neighbour has. No two of them are linked."""
    links = np.diff(matrix.indptr) - 1
    rank = links + scramble
    least = np.minimum.reduceat(rank[matrix.indices], matrix.indptr[:-1])
    return np.asarray((rank == least) & (links <= _MOST_LINKS))


def _iterate(matrix: Sparse, values: Floats) -> Floats:
    """Conjugate gradients on every column at once, scaled by the diagonal."""
    scale = 1 / np.sqrt(matrix.diagonal())
    matrix = diagonal(scale) @ matrix @ diagonal(scale)
    residual = values * scale[:, None]
    solution, direction = np.zeros_like(residual), residual.copy()
    size = np.einsum("pk,pk->k", residual, residual)
    goal = _TOLERANCE**2 * size
    for _ in range(_MOST_STEPS):
        if (size <= goal).all():
            break
        image = matrix @ direction
        step = divide(size, np.einsum("pk,pk->k", direction, image))
        residual -= np.multiply(image, step, out=image)
        solution += np.multiply(direction, step, out=image)
        before, size = size, np.einsum("pk,pk->k", residual, residual)
        direction *= divide(size, before)
        direction += residual
    else:
        warn("The pedigree's equations were not solved. Try lower weights=.", ConvergenceWarning)
    return np.asarray(solution * scale[:, None])
