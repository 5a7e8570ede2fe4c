"""The additive relationship matrix A among the measured people, as an operator.

A = L D L', where L^-1 = I - M / 2 takes half of each parent from each child, and D holds the
variances of Mendelian sampling. Identical twins are one node.
"""

from itertools import pairwise

import numpy as np

from mfam._typing import Bools, Floats, Ints
from mfam.pedigree.elimination import Solver
from mfam.pedigree.links import Pedigree
from mfam.pedigree.sparse import Sparse, Triangle, diagonal, selector, stacked

#: The most links from people to their ancestors that are held to find inbreeding exactly.
_MOST_LINKS = 1 << 24


class RelationshipMatrix:
    """A, its square root, and the inverse of I + ratio A.

    Attributes:
        exact: False if the pedigree is so deep and wide that inbreeding had to be estimated.
    """

    def __init__(self, pedigree: Pedigree, measured: Ints) -> None:
        own = genomes(pedigree)
        depth = _generations(pedigree)
        people = np.flatnonzero(own == np.arange(len(own)))
        people = people[np.argsort(depth[people], kind="stable")]
        node = np.empty(len(own), dtype=np.intp)
        node[people] = np.arange(len(people))
        node = np.append(node[own], -1)
        parents = node[np.stack([pedigree.father[people], pedigree.mother[people]])]
        bounds = [0, *np.cumsum(np.bincount(depth[people])).tolist()]
        self.n_nodes = len(people)
        self._halves = sum(selector(parent, len(people), 0.5) for parent in parents)
        self._triangle = Triangle(self._halves, bounds)
        self._mendelian, self.exact = _mendelian(parents, self._halves, bounds)
        self._node = node[measured]
        self._gather = selector(self._node, len(people)).T.tocsr()

    def __matmul__(self, values: Floats) -> Floats:
        ancestral = self._triangle.solve_transposed(self._gather @ values)
        ancestral *= self._mendelian[:, None]
        return self._triangle.solve(ancestral).take(self._node, axis=0)

    def inherit(self, noise: Floats) -> Floats:
        """Values with covariance A, from independent ones of variance 1, a row for each node."""
        sampled = noise * np.sqrt(self._mendelian)[:, None]
        return self._triangle.solve(sampled).take(self._node, axis=0)

    def inverse(self, ratio: float, present: Bools) -> "Inverse":
        """(I + ratio A)^-1 among some of the measured people, by Henderson's equations."""
        step = diagonal(np.ones(self.n_nodes)) - self._halves
        precision = step.T.tocsr() @ diagonal(1 / (ratio * self._mendelian)) @ step
        counts = np.bincount(self._node, present, self.n_nodes)
        return Inverse(Solver(precision + diagonal(counts)), np.where(present, self._node, -1))


class Inverse:
    """Takes from values their predicted genetic part. Absent people's rows pass unchanged."""

    def __init__(self, solver: Solver, node: Ints) -> None:
        self._solver = solver
        self._spread = selector(np.append(np.argsort(solver.order), -1)[node], len(solver.order))
        self._gather = self._spread.T.tocsr()

    def __matmul__(self, values: Floats) -> Floats:
        predicted = self._spread @ self._solver.solve(self._gather @ values)
        return np.asarray(np.subtract(values, predicted, out=predicted))


def genomes(pedigree: Pedigree) -> Ints:
    """Each person's own number; or, for identical twins, that of the first of them."""
    own, twins = np.arange(len(pedigree)), np.flatnonzero(pedigree.twin >= 0)
    _, first, group = np.unique(pedigree.twin[twins], return_index=True, return_inverse=True)
    own[twins] = twins[first][group]
    return own


def _generations(pedigree: Pedigree) -> Ints:
    """The length of each person's longest line of ancestors."""
    depth = np.append(np.zeros(len(pedigree), dtype=np.intp), -1)
    rising = np.arange(len(pedigree))
    while rising.size:
        new = 1 + np.maximum(depth[pedigree.father[rising]], depth[pedigree.mother[rising]])
        rising, new = rising[new > depth[rising]], new[new > depth[rising]]
        depth[rising] = new
    return depth[:-1]


def _mendelian(parents: Ints, halves: Sparse, bounds: list[int]) -> tuple[Floats, bool]:
    """D, which is 1 less (1 + F) / 4 for each known parent of inbreeding F; and if it is exact.

    F is half the product of two parents' rows of L sqrt(D), so only grandparents' rows are needed.
    If those outgrow their room, columns are folded together with random signs, which keeps every
    product unbiased.
    """
    n = parents.shape[1]
    is_parent = np.isin(np.arange(n), parents)
    is_grandparent = np.isin(np.arange(n), parents[:, is_parent])
    # The last place answers for the unknown parent, who passes on nothing.
    inbreeding, variance = np.append(np.zeros(n), -1), np.empty(n)
    column, sign, exact = np.arange(n), np.ones(n), True
    rows = selector(np.arange(0), n)
    for start, stop in pairwise(bounds):
        level = slice(start, stop)
        variance[level] = np.maximum(1 - (1 + inbreeding[parents[:, level]]).sum(axis=0) / 4, 1e-9)
        wanted = start + np.flatnonzero(is_parent[level] & (parents[:, level] >= 0).all(axis=0))
        if wanted.size:
            father, mother = (rows[parent] for parent in parents[:, wanted])
            inbreeding[wanted] = np.minimum(father.multiply(mother) @ np.ones(n) / 2, 1)
        kept = is_grandparent[level]
        own = selector(np.where(kept, column[level], -1), n, sign[level] * np.sqrt(variance[level]))
        rows = stacked([rows, diagonal(kept) @ halves[level, :start] @ rows + own], 0)
        if exact and rows.nnz > _MOST_LINKS / 2:
            column, exact = column % max(_MOST_LINKS // is_grandparent.sum(), 64), False
            sign = np.random.default_rng(0).choice([-1.0, 1.0], n)
            rows = rows @ selector(column, n, sign)
    return variance, exact
