"""Relationships as matrices that count paths between people, held as products of sparse factors.

With M the matrix from children to parents, S that of full sibs, and diagonals set to zero, they are
M' (parent), M M' - 2 S (half-sib), (M M)' (grandparent), (M S)' (avuncular) and M S M' (cousin).
S itself goes through the sibships, so no pair is ever listed, and a product costs O(people).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfam._cache import Cache
from mfam._errors import InputError
from mfam._typing import Bools, Floats, Ints
from mfam.pedigree.kinds import SEXES, UNKNOWN_SEXES, Kind
from mfam.pedigree.links import Pedigree
from mfam.pedigree.sparse import Sparse, diagonal, selector, stacked


@dataclass(frozen=True, eq=False)
class Kernel:
    """A matrix whose entries count the paths by which two people have a relationship.

    It is left @ right', or `left` alone. The older generation, or the father, is on the row.
    """

    left: Sparse
    right: Sparse | None = None

    @classmethod
    def off_diagonal(cls, left: Sparse, right: Sparse) -> "Kernel":
        """The kernel left @ right', without the paths from a person back to the same person."""
        self_paths = left.multiply(right) @ np.ones(left.shape[1])
        if self_paths.any():
            left = stacked([left, diagonal(self_paths)], 1)
            right = stacked([right, -diagonal(self_paths != 0)], 1)
        return cls(left, right).trimmed()

    def trimmed(self) -> "Kernel":
        """An equal kernel without unused columns; multiplied out, if that is hardly larger."""
        if self.right is None:
            return self
        n_left, n_right = (
            np.bincount(m.indices, None, m.shape[1]) for m in (self.left, self.right)
        )
        used = n_left * n_right > 0
        if n_left @ n_right <= 1.5 * (n_left + n_right + 1) @ used:
            return Kernel(self.left @ self.right.T)
        return Kernel(self.left[:, used], self.right[:, used])

    def between(self, rows: Bools, columns: Bools) -> "Kernel":
        """The kernel of the pairs that have one of `rows` first and one of `columns` second."""
        left, keep = diagonal(rows) @ self.left, diagonal(columns)
        return Kernel(left @ keep) if self.right is None else Kernel(left, keep @ self.right)

    def involving(self, people: Bools) -> "Kernel":
        """The kernel of the pairs that have one of some people, at either end."""
        return self.between(people, np.ones_like(people)) + self.between(~people, people)

    def __add__(self, other: "Kernel") -> "Kernel":
        if self.right is None:
            return Kernel(self.left + other.left)
        return Kernel(stacked([self.left, other.left], 1), stacked([self.right, other.right], 1))

    @cached_property
    def transposed(self) -> "Kernel":
        """The transposed kernel, which has each pair in the other order."""
        return Kernel(self.left.T) if self.right is None else Kernel(self.right, self.left)

    @cached_property
    def _gather(self) -> Sparse:
        return None if self.right is None else self.right.T

    def __matmul__(self, values: Floats) -> Floats:
        return np.asarray(self.left @ (values if self.right is None else self._gather @ values))


class Paths:
    """Builds the kernels among a pedigree's measured people, whom the others still link."""

    def __init__(self, pedigree: Pedigree, sex: Ints, measured: Ints) -> None:
        self._pedigree, self._sex, self._measured = pedigree, sex[measured], measured
        self._genome = pedigree.genomes()
        self._unsplit_kernels: Cache[Kernel] = Cache()
        # Whoever lacks a parent is a sibship of one, or of identical twins.
        everyone = np.arange(len(pedigree))
        self._sibship = pedigree.sibship_codes("both_unordered", everyone)[self._genome]

    def kernel(self, kind: Kind) -> Kernel:
        """The kernel of a relationship, or of its subtype by line or by sex."""
        key, sex = (kind.relationship, kind.line), self._sex
        unsplit = self._unsplit_kernels.get(key, lambda: self._unsplit_kernel(kind))
        if kind.sexes == UNKNOWN_SEXES:
            return unsplit.involving(sex < 0).trimmed()
        if any(kind.sexes):
            return unsplit.between(*(sex == SEXES[name] for name in kind.sexes)).trimmed()
        return unsplit

    def _unsplit_kernel(self, kind: Kind) -> Kernel:
        """The kernel of a relationship in one line or in both, whatever the two sexes."""
        measured = self._select_measured
        groups, signed = self._sib_factors
        to_parents = self._parents[kind.lines[0]]
        match kind.relationship:
            case "spouse":
                return self._spouses()
            case "parent":
                return Kernel(measured @ to_parents.T)
            case "sib":
                return Kernel.off_diagonal(measured @ groups, measured @ signed)
            case "mz_twin":
                twins = self._pedigree.twin[self._measured] >= 0
                same = selector(
                    np.where(twins, self._genome[self._measured], -1), measured.shape[1]
                )
                return Kernel.off_diagonal(same, same)
            case "half_sib":
                sibship, n = self._sibship[self._measured], measured.shape[1]
                shared = selector(sibship, n, -(to_parents @ np.ones(n)))
                return Kernel.off_diagonal(
                    stacked([to_parents, selector(sibship, n)], 1), stacked([to_parents, shared], 1)
                )
            case "grandparent":
                return Kernel(
                    measured @ (to_parents @ (self._links["paternal"] + self._links["maternal"])).T
                )
            case "avuncular":
                return Kernel(measured @ groups, to_parents @ signed).trimmed()
            case "cousin":
                to_other_parents = self._parents[kind.lines[1]]
                return Kernel.off_diagonal(to_parents @ groups, to_other_parents @ signed)
            case _:
                raise InputError(
                    f"No kernel is defined for the relationship {kind.relationship!r}."
                )

    @cached_property
    def _select_measured(self) -> Sparse:
        """The selection matrix on (measured person, person)."""
        return selector(self._measured, len(self._pedigree))

    @cached_property
    def _links(self) -> dict[str, Sparse]:
        """For each line, the matrix from every person to the parent in that line."""
        parents = {"paternal": self._pedigree.father, "maternal": self._pedigree.mother}
        return {line: selector(parent, len(parent)) for line, parent in parents.items()}

    @cached_property
    def _parents(self) -> dict[str, Sparse]:
        """The matrices from the measured people to their parent in each line; "" has both."""
        lines = {line: self._select_measured @ links for line, links in self._links.items()}
        return {**lines, "": lines["paternal"] + lines["maternal"]}

    @cached_property
    def _sib_factors(self) -> tuple[Sparse, Sparse]:
        """Two factors whose product is S: pairs in one sibship, less pairs with one genome."""
        n, sibship, genome = len(self._pedigree), self._sibship, self._genome
        has_sibs = np.bincount(sibship, genome == np.arange(n))[sibship] > 1
        by_sibship, by_genome = (
            selector(np.where(has_sibs, group, -1), 2 * n) for group in (sibship, n + genome)
        )
        return by_sibship + by_genome, by_sibship - by_genome

    def _spouses(self) -> Kernel:
        """The kernel from the father to the mother of each sibship, if both are measured."""
        n = len(self._measured)
        row = np.full(len(self._pedigree) + 1, -1)
        row[self._measured] = np.arange(n)
        first = np.unique(self._sibship, return_index=True)[1]
        father, mother = row[self._pedigree.father[first]], row[self._pedigree.mother[first]]
        couple = (np.minimum(father, mother) >= 0) & (father != mother)
        return Kernel(selector(father[couple], n).T.tocsr() @ selector(mother[couple], n))
