"""The additive (numerator) relationship matrix A among the measured people, as an operator.

A is held as its LDL' factorisation. L^-1 = I - M / 2, where M links each child to its known
parents, and the diagonal D holds the Mendelian sampling variances. A product with A is then two
passes through the pedigree (Colleau's indirect method), and A^-1 is sparse (Henderson's rules).
Identical twins are one node.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from mfam._linalg import chunks
from mfam._progress import track
from mfam._typing import Bools, Floats, Ints
from mfam.pedigree.elimination import Solver
from mfam.pedigree.generations import generations
from mfam.pedigree.links import Pedigree
from mfam.pedigree.sparse import Sparse, UnitTriangular, diagonal, selector, stacked

#: The most links from people to their ancestors that are held to find inbreeding exactly.
_MOST_LINKS = 1 << 24
#: Beyond so many generations the tabular method is the faster, while it needs to work out no more
#: than so many relationships.
_DEEP, _MOST_TABULATED = 20, 1 << 31
#: The floor of a Mendelian variance. Below it, rounding in A^-1 would hide a likelihood's maximum.
_LEAST_MENDELIAN = 1e-6
#: About how many people a mean inbreeding coefficient is taken over.
_INBREEDING_SAMPLE = 100


class RelationshipMatrix:
    """Products with A, with its square root L sqrt(D), and with the inverse of I + ratio A.

    Args:
        pedigree: Everyone, including the unmeasured people who link the others.
        measured: The people who are the rows and columns of A.

    Attributes:
        n_nodes: The number of distinct genomes in the pedigree.
        node: The genome of each measured person.
    """

    def __init__(self, pedigree: Pedigree, measured: Ints) -> None:
        genome = pedigree.genomes()
        depth = generations(pedigree)
        people = np.flatnonzero(genome == np.arange(len(genome)))
        people = people[np.argsort(depth[people], kind="stable")]
        node = np.empty(len(genome), dtype=np.intp)
        node[people] = np.arange(len(people))
        node = np.append(node[genome], -1)
        parents = node[np.stack([pedigree.father[people], pedigree.mother[people]])]
        bounds = [0, *np.cumsum(np.bincount(depth[people])).tolist()]
        self.n_nodes = len(people)
        self._halves = sum(selector(parent, len(people), 0.5) for parent in parents)
        self._triangle = UnitTriangular(self._halves, bounds)
        self._parents, self._bounds = parents, bounds
        self.node = node[measured]
        self._gather = selector(self.node, len(people)).T.tocsr()

    @classmethod
    def of_ancestors(cls, pedigree: Pedigree, measured: Ints) -> "RelationshipMatrix":
        """The matrix of some people, with nodes for only them and their ancestors."""
        kept = np.flatnonzero(pedigree.with_ancestors(measured))
        return cls(pedigree.among(kept), np.searchsorted(kept, measured))

    @cached_property
    def _mendelian_and_exact(self) -> tuple[Floats, bool]:
        if (variances := _by_tabular_method(self._parents, self._bounds)) is not None:
            return variances, True
        return _mendelian_variances(self._parents, self._halves, self._bounds)

    @property
    def _mendelian(self) -> Floats:
        return self._mendelian_and_exact[0]

    @property
    def mendelian(self) -> Floats:
        """The Mendelian sampling variance of each measured person."""
        return np.asarray(self._mendelian[self.node])

    @property
    def exact(self) -> bool:
        """False if the pedigree is so deep and wide that inbreeding had to be estimated."""
        return self._mendelian_and_exact[1]

    @property
    def log_determinant(self) -> float:
        """The logarithm of the determinant of A among all the nodes."""
        return float(np.log(self._mendelian).sum())

    def links(self) -> Sparse:
        """A matrix with the nonzero pattern of A^-1, for which no inbreeding need be found."""
        family = diagonal(np.ones(self.n_nodes)) + self._halves
        return family.T.tocsr() @ family

    def precision(self, ratio: float = 1.0) -> Sparse:
        """(ratio A)^-1 among all the nodes, by Henderson's rules."""
        l_inverse = diagonal(np.ones(self.n_nodes)) - self._halves
        return l_inverse.T.tocsr() @ diagonal(1 / (ratio * self._mendelian)) @ l_inverse

    def __matmul__(self, values: Floats) -> Floats:
        return self.among_nodes(self._gather @ values).take(self.node, axis=0)

    def among_nodes(self, values: Floats) -> Floats:
        """A among all the nodes, times values on (node, column), which are overwritten."""
        ancestral = self._triangle.solve_transposed(values)
        ancestral *= self._mendelian[:, None]
        return self._triangle.solve(ancestral)

    def breeding_values(self, noise: Floats) -> Floats:
        """Breeding values with covariance A, on (measured person, column).

        Args:
            noise: Independent values of variance 1 on (node, column), which are scaled to be the
                Mendelian sampling terms.
        """
        return self.inherited(noise * np.sqrt(self._mendelian)[:, None])

    def inherited(self, own: Floats) -> Floats:
        """For each measured person, their own values plus half of each known parent's result.

        Args:
            own: On (node, column). It is overwritten.
        """
        return self._triangle.solve(own).take(self.node, axis=0)

    def inverse(self, ratio: float, present: Bools) -> "Inverse":
        """(I + ratio A)^-1 among the people `present`, by Henderson's mixed-model equations.

        The equations' matrix is Z'Z + A^-1 / ratio, where Z links the people present to their
        nodes, and `ratio` is the additive variance over the residual variance.
        """
        n_records = np.bincount(self.node, present, self.n_nodes)
        return Inverse(
            Solver(self.precision(ratio) + diagonal(n_records)), np.where(present, self.node, -1)
        )


class Inverse:
    """(I + ratio A)^-1 as an operator: it subtracts from values their BLUP breeding values.

    Args:
        solver: Solves the mixed-model equations.
        node: Each person's node; or -1 for an absent person, whose row passes unchanged.
    """

    def __init__(self, solver: Solver, node: Ints) -> None:
        self._solver = solver
        self._spread = selector(np.append(np.argsort(solver.order), -1)[node], len(solver.order))
        self._gather = self._spread.T.tocsr()

    def __matmul__(self, values: Floats) -> Floats:
        predicted = self._spread @ self._solver.solve(self._gather @ values)
        return np.asarray(np.subtract(values, predicted, out=predicted))


def _by_tabular_method(parents: Ints, bounds: list[int]) -> Floats | None:
    """The Mendelian sampling variances of a deep, narrow pedigree; or None for any other.

    A is held in full among the breeders, who are the nodes so far with offspring still to come. So
    a generation takes no longer for having many before it.

    Args:
        parents: On (2, node), the father's and the mother's node, or -1.
        bounds: The first node of each generation, and then the number of nodes.
    """
    n, n_generations = parents.shape[1], len(bounds) - 1
    if n_generations <= _DEEP:
        return None
    born = np.repeat(np.arange(n_generations), np.diff(bounds))
    last_bred = np.append(born, 0)  # The last place answers for the unknown parent.
    for parent in parents:
        np.maximum.at(last_bred, parent, born)
    n_breeders = np.cumsum(np.diff(bounds) - np.bincount(last_bred[:n], minlength=n_generations))
    if n_breeders.max() ** 2 > _MOST_LINKS or n_breeders @ n_breeders > _MOST_TABULATED:
        return None
    # The first breeder stands for the unknown parent, who is related to nobody.
    breeders, table, variance = np.array([-1]), np.zeros((1, 1)), np.empty(n)
    for generation, (start, stop) in enumerate(track(list(pairwise(bounds)), "Inbreeding")):
        places = np.searchsorted(breeders, parents[:, start:stop])
        variance[start:stop] = np.maximum(
            1 - table.diagonal()[places].sum(axis=0) / 4, _LEAST_MENDELIAN
        )
        staying = np.flatnonzero((last_bred[breeders] > generation) | (breeders < 0))
        joining = np.flatnonzero(last_bred[start:stop] > generation)
        father, mother = (np.append(staying, place[joining]) for place in places)
        table = (table[father] + table[mother]) / 2
        table = (table[:, father] + table[:, mother]) / 2
        new = np.arange(len(staying), len(table))
        table[new, new] += variance[start + joining]
        breeders = np.append(breeders[staying], start + joining)
    return variance


def _mendelian_variances(parents: Ints, halves: Sparse, bounds: list[int]) -> tuple[Floats, bool]:
    """The Mendelian sampling variances D, and whether they are exact.

    D is 1 less (1 + F) / 4 for each known parent with inbreeding coefficient F. F is half the
    inner product of two parents' rows of L sqrt(D), so only grandparents' rows are needed. If those
    outgrow `_MOST_LINKS`, columns are added together with random signs (a count sketch), which
    keeps every inner product unbiased.

    Args:
        parents: On (2, node), the father's and the mother's node, or -1.
        halves: M / 2.
        bounds: The first node of each generation, and then the number of nodes.
    """
    n = parents.shape[1]
    if len(bounds) <= 3:  # In two generations no parent is inbred.
        return 1 - (parents >= 0).sum(axis=0) / 4, True
    is_parent = np.isin(np.arange(n), parents)
    is_grandparent = np.isin(np.arange(n), parents[:, is_parent])
    # The last place answers for the unknown parent, who passes on nothing.
    inbreeding = np.append(np.zeros(n), -1)
    variance = np.empty(n)
    exact = True
    # Where each node's column goes in the sketch, and with which sign.
    column, sign = np.arange(n), np.ones(n)
    rows = selector(np.arange(0), n)
    for start, stop in track(list(pairwise(bounds)), "Inbreeding"):
        generation = slice(start, stop)
        variance[generation] = np.maximum(
            1 - (1 + inbreeding[parents[:, generation]]).sum(axis=0) / 4, _LEAST_MENDELIAN
        )
        needs_inbreeding = start + np.flatnonzero(
            is_parent[generation] & (parents[:, generation] >= 0).all(axis=0)
        )
        if needs_inbreeding.size:
            father, mother = (rows[parent] for parent in parents[:, needs_inbreeding])
            inbreeding[needs_inbreeding] = np.minimum(father.multiply(mother) @ np.ones(n) / 2, 1)
        kept = is_grandparent[generation]
        diagonal_part = selector(
            np.where(kept, column[generation], -1),
            n,
            sign[generation] * np.sqrt(variance[generation]),
        )
        rows = stacked(
            [rows, diagonal(kept) @ halves[generation, :start] @ rows + diagonal_part], 0
        )
        if exact and rows.nnz > _MOST_LINKS / 2:
            exact = False
            column = column % max(_MOST_LINKS // is_grandparent.sum(), 64)
            sign = np.random.default_rng(0).choice([-1.0, 1.0], n)
            rows = rows @ selector(column, n, sign)
    return variance, exact


def inbreeding(pedigree: Pedigree) -> Floats:
    """Everyone's inbreeding coefficient F.

    An offspring with no other known parent would have a Mendelian variance of 1 - (1 + F) / 4.
    """
    everyone, none = np.arange(len(pedigree)), np.full(len(pedigree), -1)
    links = (pedigree.father, everyone), (pedigree.mother, none), (pedigree.twin, none)
    with_offspring = Pedigree(*(np.concatenate(pair) for pair in links))
    return np.asarray(
        3 - 4 * RelationshipMatrix(with_offspring, len(pedigree) + everyone).mendelian
    )


def mean_inbreeding(pedigree: Pedigree, people: Ints) -> float:
    """The mean inbreeding coefficient of some people; of an even sample, if they are many."""
    people = people[:: max(len(people) // _INBREEDING_SAMPLE, 1)]
    parents = np.stack([pedigree.father[people], pedigree.mother[people]])
    parents = parents[:, (parents >= 0).all(axis=0)]
    # Two founders are unrelated, unless they are one individual or identical twins.
    are_founders = (np.maximum(pedigree.father, pedigree.mother)[parents] < 0).all(axis=0)
    genomes = pedigree.genomes()[parents]
    parents = parents[:, ~are_founders | (genomes[0] == genomes[1])]
    if not (n := parents.shape[1]):
        return 0.0
    matrix, total = RelationshipMatrix.of_ancestors(pedigree, parents.ravel()), 0.0
    for run in chunks(n, matrix.n_nodes, 1 << 22):
        fathers = np.eye(2 * n, n)[:, run]
        total += float(np.vdot((matrix @ fathers)[n:], fathers[:n])) / 2
    return float(total / len(people))
