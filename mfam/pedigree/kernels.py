"""Relationships as matrices that count paths between people, held as products of sparse factors.

With M the matrix from children to parents, S that of full sibs, and diagonals set to zero, they are
M' (parent), M M' - 2 S (half-sib), (M M)' (grandparent), (M S)' (avuncular) and M S M' (cousin).
S itself goes through the sibships, so no pair is ever listed, and a product costs O(people).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mfam._typing import Bools, Floats, Ints
from mfam.pedigree.additive import genomes
from mfam.pedigree.kinds import SEXES, UNKNOWN, Kind
from mfam.pedigree.links import Pedigree
from mfam.pedigree.sparse import Sparse, diagonal, selector, stacked


@dataclass(frozen=True, eq=False)
class Kernel:
    """The matrix left @ right', or `left` alone. The elder, or the father, is on the row."""

    left: Sparse
    right: Sparse | None = None

    @classmethod
    def off_diagonal(cls, left: Sparse, right: Sparse) -> "Kernel":
        """left @ right', without the paths from a person back to the same person."""
        own = left.multiply(right) @ np.ones(left.shape[1])
        if own.any():
            left = stacked([left, diagonal(own)], 1)
            right = stacked([right, -diagonal(own != 0)], 1)
        return cls(left, right).trimmed()

    def trimmed(self) -> "Kernel":
        """Without the columns that join nobody; and multiplied out, if that is no larger."""
        if self.right is None:
            return self
        first, second = (np.bincount(m.indices, None, m.shape[1]) for m in (self.left, self.right))
        used = first * second > 0
        if first @ second <= 1.5 * (first + second + 1) @ used:
            return Kernel(self.left @ self.right.T)
        return Kernel(self.left[:, used], self.right[:, used])

    def between(self, rows: Bools, columns: Bools) -> "Kernel":
        """Only the pairs that have one of `rows` first and one of `columns` second."""
        left, keep = diagonal(rows) @ self.left, diagonal(columns)
        return Kernel(left @ keep) if self.right is None else Kernel(left, keep @ self.right)

    def __add__(self, other: "Kernel") -> "Kernel":
        if self.right is None:
            return Kernel(self.left + other.left)
        return Kernel(stacked([self.left, other.left], 1), stacked([self.right, other.right], 1))

    @cached_property
    def transposed(self) -> "Kernel":
        """The same pairs, each in the other order."""
        return Kernel(self.left.T) if self.right is None else Kernel(self.right, self.left)

    @cached_property
    def _gather(self) -> Sparse:
        return None if self.right is None else self.right.T

    def __matmul__(self, values: Floats) -> Floats:
        return np.asarray(self.left @ (values if self.right is None else self._gather @ values))


class Paths:
    """Makes the kernels among some people of a pedigree. The others still link them."""

    def __init__(self, pedigree: Pedigree, sex: Ints, measured: Ints) -> None:
        self._pedigree, self._sex, self._measured = pedigree, sex[measured], measured
        self._genome = genomes(pedigree)
        self._wholes: dict[tuple[str, str], Kernel] = {}
        # Whoever lacks a parent is a sibship of one, or of identical twins.
        low, high = np.sort([pedigree.father, pedigree.mother], axis=0)
        key = np.where(low < 0, -1 - self._genome, low * len(pedigree) + high)
        self._sibship = pd.factorize(key)[0]

    def kernel(self, kind: Kind) -> Kernel:
        """The kernel of a relationship, or of a subtype."""
        key = kind.relationship, kind.line
        if key not in self._wholes:
            self._wholes[key] = self._whole(kind)
        whole, sex = self._wholes[key], self._sex
        if kind.sexes == UNKNOWN:
            first = whole.between(sex < 0, np.ones(len(sex), dtype=bool))
            return (first + whole.between(sex >= 0, sex < 0)).trimmed()
        if any(kind.sexes):
            return whole.between(*(sex == SEXES[own] for own in kind.sexes)).trimmed()
        return whole

    def _whole(self, kind: Kind) -> Kernel:
        own, (groups, signed) = self._own, self._sibs
        up = self._parents[kind.lines[0]]
        match kind.relationship:
            case "spouse":
                return self._spouses()
            case "parent":
                return Kernel(own @ up.T)
            case "sib":
                return Kernel.off_diagonal(own @ groups, own @ signed)
            case "mz_twin":
                twins = self._pedigree.twin[self._measured] >= 0
                same = selector(np.where(twins, self._genome[self._measured], -1), own.shape[1])
                return Kernel.off_diagonal(same, same)
            case "half_sib":
                sibship, n = self._sibship[self._measured], own.shape[1]
                shared = selector(sibship, n, -(up @ np.ones(n)))
                return Kernel.off_diagonal(
                    stacked([up, selector(sibship, n)], 1), stacked([up, shared], 1)
                )
            case "grandparent":
                return Kernel(own @ (up @ (self._links["paternal"] + self._links["maternal"])).T)
            case "avuncular":
                return Kernel(own @ groups, up @ signed).trimmed()
        return Kernel.off_diagonal(up @ groups, self._parents[kind.lines[1]] @ signed)

    @cached_property
    def _own(self) -> Sparse:
        return selector(self._measured, len(self._pedigree))

    @cached_property
    def _links(self) -> dict[str, Sparse]:
        parents = {"paternal": self._pedigree.father, "maternal": self._pedigree.mother}
        return {line: selector(parent, len(parent)) for line, parent in parents.items()}

    @cached_property
    def _parents(self) -> dict[str, Sparse]:
        """From the measured people to their parents in one line, or in both."""
        lines = {line: self._own @ links for line, links in self._links.items()}
        return {**lines, "": lines["paternal"] + lines["maternal"]}

    @cached_property
    def _sibs(self) -> tuple[Sparse, Sparse]:
        """Two factors of S: the same sibship, less the same genome."""
        n, sibship, genome = len(self._pedigree), self._sibship, self._genome
        has_sibs = np.bincount(sibship, genome == np.arange(n))[sibship] > 1
        together, alike = (
            selector(np.where(has_sibs, group, -1), 2 * n) for group in (sibship, n + genome)
        )
        return together + alike, together - alike

    def _spouses(self) -> Kernel:
        n = len(self._measured)
        row = np.full(len(self._pedigree) + 1, -1)
        row[self._measured] = np.arange(n)
        first = np.unique(self._sibship, return_index=True)[1]
        father, mother = row[self._pedigree.father[first]], row[self._pedigree.mother[first]]
        couple = (np.minimum(father, mother) >= 0) & (father != mother)
        return Kernel(selector(father[couple], n).T.tocsr() @ selector(mother[couple], n))
