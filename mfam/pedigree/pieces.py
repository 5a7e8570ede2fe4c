"""A pedigree cut into pieces that share no relatives, each small enough to stay in the cache.

The kernels of which a pedigree's covariance is made, numbered and applied together.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfam._typing import Bools, Floats, Ints
from mfam.pedigree.additive import RelationshipMatrix, genomes
from mfam.pedigree.kernels import Kernel, Paths
from mfam.pedigree.kinds import Kind
from mfam.pedigree.links import Pedigree, components

#: About how many measured people a piece holds, unless one connected pedigree has more.
_PIECE = 1 << 14


class Piece:
    """Some whole connected pedigrees, with their measured people pedigree by pedigree.

    Attributes:
        pedigrees: Their numbers in the forest.
        sizes: How many measured people each has.
        people: Those people's numbers in the forest.
        kernels: The kernel of each kind of relationship.
    """

    def __init__(self, forest: "Forest", pedigrees: Ints, kinds: Sequence[Kind]) -> None:
        self.pedigrees, self.sizes = pedigrees, forest.sizes[pedigrees]
        self.people = _members(forest.first[pedigrees], self.sizes)
        nodes = _members(forest.first_node[pedigrees], forest.n_nodes[pedigrees])
        shift, whole = np.arange(len(nodes)) - nodes, forest.pedigree
        links = (whole.father[nodes], whole.mother[nodes], whole.twin[nodes])
        self._pedigree = Pedigree(*(np.where(link < 0, -1, link + shift) for link in links))
        self._measured = np.flatnonzero(forest.measured[nodes])
        paths = Paths(self._pedigree, forest.sex[nodes], self._measured)
        self.kernels: dict[Kind, Kernel] = {kind: paths.kernel(kind) for kind in kinds}

    def __len__(self) -> int:
        return len(self.people)

    @property
    def rows(self) -> slice:
        """`people` as a slice, for a piece whose pedigrees follow one another in the forest."""
        return slice(self.people[0], self.people[-1] + 1)

    @cached_property
    def additive(self) -> RelationshipMatrix:
        """The additive relationships."""
        return RelationshipMatrix(self._pedigree, self._measured)

    @property
    def exact_inbreeding(self) -> bool:
        """False if the additive relationships were needed, and rest on estimated inbreeding."""
        return "additive" not in vars(self) or self.additive.exact

    @cached_property
    def place(self) -> Ints:
        """Each person's place within their own connected pedigree."""
        return _members(np.zeros_like(self.sizes), self.sizes)

    def sums(self, values: Floats) -> Floats:
        """Add up the people's rows within each connected pedigree."""
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis=0)

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """Give each person the row of their connected pedigree."""
        return np.repeat(values, self.sizes, axis=0)


class Forest:
    """The connected pedigrees that have measured people, from the smallest to the largest.

    Whoever links no measured people is left out. The order of everyone else depends on their keys
    alone, so all that follows is the same, to the last bit, whatever the order of a file's rows.

    Attributes:
        pedigree: The links, in that order. A twin's code is the number of the first twin.
        sizes: The number of measured people in each connected pedigree.
        n_nodes: The number of all its people.
        first: The number of its first measured person; and `first_node` that among all people.
        order: The place of each measured person among those that were given.
    """

    def __init__(self, pedigree: Pedigree, sex: Ints, measured: Ints, keys: NDArray[Any]) -> None:
        row = np.full(len(pedigree), -1)
        row[measured] = np.arange(len(measured))
        kept = np.flatnonzero(_needed(pedigree, row >= 0))
        kept = kept[np.argsort(keys[kept])]
        connected = _connected(_renumbered(pedigree, kept))
        sizes = np.bincount(connected, row[kept] >= 0).astype(np.intp)
        first = np.empty(len(sizes), dtype=np.intp)
        first[connected[::-1]] = np.arange(len(kept))[::-1]
        ranking = np.lexsort([first, sizes])
        kept = kept[np.argsort(np.argsort(ranking)[connected], kind="stable")]
        ordered = _renumbered(pedigree, kept)
        twin = np.where(ordered.twin < 0, -1, genomes(ordered))
        self.pedigree = Pedigree(ordered.father, ordered.mother, twin)
        self.sex, self.measured = sex[kept], row[kept] >= 0
        self.sizes, self.n_nodes = sizes[ranking], np.bincount(connected)[ranking]
        self.first, self.first_node = (np.cumsum(n) - n for n in (self.sizes, self.n_nodes))
        self.order = row[kept][self.measured]

    def __len__(self) -> int:
        return len(self.sizes)

    def runs(self) -> list[Ints]:
        """The connected pedigrees of each piece. Those of one piece are of like size."""
        size_class = np.ceil(np.log2(np.maximum(self.sizes, 16)))
        steps = np.diff((np.cumsum(self.sizes) - 1) // _PIECE) + np.diff(size_class)
        return np.split(np.arange(len(self)), np.flatnonzero(steps) + 1)


def _needed(pedigree: Pedigree, measured: Bools) -> Bools:
    """The measured people, the children that make two of them spouses, and all their ancestors."""
    known = np.append(measured, False)
    needed = np.append(measured | (known[pedigree.father] & known[pedigree.mother]), True)
    newest = np.flatnonzero(needed[:-1])
    while newest.size:
        parents = np.concatenate([pedigree.father[newest], pedigree.mother[newest]])
        newest = np.unique(parents[~needed[parents]])
        needed[newest] = True
    return needed[:-1]


def _renumbered(pedigree: Pedigree, people: Ints) -> Pedigree:
    number = np.full(len(pedigree) + 1, -1)
    number[people] = np.arange(len(people))
    father, mother = number[pedigree.father[people]], number[pedigree.mother[people]]
    return Pedigree(father, mother, pedigree.twin[people])


def _connected(pedigree: Pedigree) -> Ints:
    """Each person's connected pedigree. Identical twins are in one, even with no known parent."""
    links = np.column_stack([pedigree.father, pedigree.mother, genomes(pedigree)])
    person, which = np.nonzero((links >= 0) & (links != np.arange(len(links))[:, None]))
    return components(person, links[person, which], len(pedigree))


def _members(starts: Ints, sizes: Ints) -> Ints:
    """Runs of so many numbers from each start, end to end."""
    return np.asarray(np.arange(sizes.sum()) + np.repeat(starts + sizes - np.cumsum(sizes), sizes))


class Basis:
    """The identity first; each kind, with its transpose next if it is ordered; the remainder last.

    The remainder, R = A - I - sum a K, stands for inbreeding and all kinship that has no kernel.

    Attributes:
        place: The number of each kind's kernel.
        mirror: The number of each kernel's transpose.
        shares: Each kernel's coefficient in A.
    """

    def __init__(self, kinds: Sequence[Kind]) -> None:
        self.kinds = tuple(kinds)
        self._terms = [(kind, side) for kind in kinds for side in range(1 + kind.ordered)]
        self.place = {kind: self._terms.index((kind, 0)) + 1 for kind in kinds}
        steps = [kind.ordered * (1 - 2 * side) for kind, side in self._terms]
        self.mirror = np.arange(len(self)) + np.array([0, *steps, 0])
        self.shares = np.array([1.0, *(kind.shares.additive for kind, _ in self._terms), 1.0])

    def __len__(self) -> int:
        return len(self._terms) + 2

    def additive(self, ratio: float) -> Floats:
        """The kernels' coefficients in I + ratio A."""
        return np.asarray(ratio * self.shares + (np.arange(len(self)) == 0))

    def one(self, piece: Piece, number: int, values: Floats) -> Floats:
        """A kernel, other than the remainder, times some columns."""
        if not number:
            return values
        kind, side = self._terms[number - 1]
        kernel = piece.kernels[kind]
        return (kernel.transposed if side else kernel) @ values

    def times(self, piece: Piece, values: Floats, remainder: bool = True) -> Floats:
        """Every kernel times some columns, on (kernel, person, column)."""
        images = np.empty((len(self) - (not remainder), *values.shape))
        for number in range(len(self) - 1):
            images[number] = self.one(piece, number, values)
        if remainder:
            counted = self.shares[:-1] @ images[:-1].reshape(len(self) - 1, -1)
            np.subtract(piece.additive @ values, counted.reshape(values.shape), out=images[-1])
        return images
