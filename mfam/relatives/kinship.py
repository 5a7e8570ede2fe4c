"""Who is related to whom among the measured people: all that does not depend on their traits."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfam._linalg import divide
from mfam._progress import track
from mfam._typing import Bools, Floats, Ints
from mfam.pedigree.kinds import Kind
from mfam.pedigree.pieces import Basis, Forest, Piece

#: A relationship with fewer pairs has no kernel of its own, and is left in the remainder.
FEWEST_PAIRS = 10
#: Traces are always exact in a connected pedigree of up to so many measured people.
ALWAYS_EXACT = 100
#: Traces are exact in larger pedigrees too, while that is no more work than one of this size.
MOST_EXACT = 3000
#: About how many people a sample of pedigrees has.
SAMPLE = 6000
#: One connected pedigree counts for at most so many people towards the size of a sample.
_MOST_COUNTED = 400


class PathCounts(NamedTuple):
    """Counts of the paths between relatives among some people, for each kernel but the remainder.

    Attributes:
        degrees: On (kernel, person), the number of paths that have the person first.
        by_pedigree: The number of paths, on (kernel, connected pedigree).
        pairs: Each kernel's number of paths in all; halved where each pair stands in both orders.
    """

    degrees: Floats
    by_pedigree: Floats
    pairs: Floats


class PedigreeSample(NamedTuple):
    """A probability sample of the connected pedigrees.

    Attributes:
        piece: The pedigrees that were drawn, each as often as it was drawn.
        weight: Each person's sampling weight: the inverse of the expected number of draws.
        copies: How often each person was drawn.
    """

    piece: Piece
    weight: Floats
    copies: Ints


class Kinship:
    """A forest in pieces, with a kernel for each kind of relationship that has enough pairs.

    Attributes:
        pairs: The number of pairs of every kind that was asked for.
        pieces: The forest's connected pedigrees, in groups that are worked on together.
        basis: The kernels of the kinds that have enough pairs.
        everyone: The counts of paths among all the measured people.
        exact: For each piece, whether its traces are taken exactly.
    """

    def __init__(self, forest: Forest, kinds: Sequence[Kind], with_sexes: bool = False) -> None:
        self.forest, self.n_people = forest, int(forest.sizes.sum())
        sizes = forest.sizes
        exact = (sizes <= ALWAYS_EXACT) | (np.cumsum(sizes**2) <= MOST_EXACT**2)
        groups = []
        for group in forest.pedigrees_by_piece():
            groups += [group[exact[group]], group[~exact[group]]]
        if not exact[-1] and sizes[-1] > 0.9 * self.n_people:
            # Apart, the few others would double the work on the covariates.
            groups = [np.arange(len(forest))]
        groups = [group for group in groups if group.size]
        self.exact = [bool(exact[group[-1]]) for group in groups]
        self.pieces = [Piece(forest, group, kinds) for group in track(groups, "Finding relatives")]
        self.basis = Basis(kinds, with_sexes)
        all_kinds = self._tally(np.ones(self.n_people, dtype=bool))
        self.pairs = {
            kind: float(all_kinds.pairs[place]) for kind, place in self.basis.place.items()
        }
        basis = Basis([kind for kind in kinds if self.pairs[kind] >= FEWEST_PAIRS], with_sexes)
        self.everyone = PathCounts(*(part[basis.places_in(self.basis)] for part in all_kinds))
        self.basis = basis

    def tally(self, present: Bools) -> PathCounts:
        """Count the paths between relatives among the people who are `present`."""
        return self.everyone if present.all() else self._tally(present)

    def _tally(self, present: Bools) -> PathCounts:
        basis = self.basis
        degrees = np.empty((len(basis) - 1, self.n_people))
        for piece in self.pieces:
            indicator = present[piece.rows].astype(float)
            degrees[:, piece.rows] = basis.apply_all(piece, indicator, remainder=False) * indicator
        by_pedigree = np.add.reduceat(degrees, self.forest.first, axis=1)
        both_orders = basis.mirror[:-1] == np.arange(len(degrees))
        both_orders[0] = False
        return PathCounts(degrees, by_pedigree, by_pedigree.sum(axis=1) / (1 + both_orders))

    @cached_property
    def distant(self) -> Floats:
        """The absolute sum of the remainder kernel's entries in each connected pedigree."""
        sums = [
            piece.sums(self.basis.apply_all(piece, np.ones((len(piece), 1)))[-1, :, 0])
            for piece in self.pieces
        ]
        return np.abs(np.concatenate(sums)).round(9)

    @cached_property
    def _whole(self) -> Piece:
        """The whole forest as one piece."""
        if len(self.pieces) == 1:
            return self.pieces[0]
        return Piece(self.forest, np.arange(len(self.forest)), self.basis.kinds)

    def in_one_piece(self) -> "Kinship":
        """This kinship with random traces over the whole forest, for a P that joins pedigrees."""
        joined = copy(self)
        joined.pieces, joined.exact = [self._whole], [False]
        return joined

    def samples(self, paths: Floats, rng: np.random.Generator) -> Iterator[PedigreeSample]:
        """Endless independent samples of the pedigrees; or all of them, if they are not too many.

        The sampling is systematic, with probability proportional to size.

        Args:
            paths: The measures of size, on (kernel, connected pedigree). A pedigree's chance
                follows its proportion of each row, so that one with a rare relationship is sure to
                be drawn, and more than once.
        """
        sizes = self.forest.sizes
        counted = np.minimum(sizes, _MOST_COUNTED)
        while counted.sum() <= SAMPLE:
            yield PedigreeSample(
                self._whole, np.ones(self.n_people), np.ones(self.n_people, dtype=np.intp)
            )
        importance = divide(paths, paths.sum(axis=1, keepdims=True)).sum(axis=0) + 1e-3 / len(sizes)
        most_copies = np.maximum(ALWAYS_EXACT // sizes, 1)
        # Scale the expected numbers of draws to the sample's size, while capping each.
        expected = importance
        for _ in range(30):
            expected = np.minimum(expected * SAMPLE / (expected @ counted), most_copies)
        while True:
            # Equal steps from a random start along the pedigrees, which stand in order of size.
            copies = np.diff(np.floor(np.cumsum([rng.random(), *expected]))).astype(np.intp)
            drawn = np.repeat(np.arange(len(sizes)), copies)
            piece = Piece(self.forest, drawn, self.basis.kinds)
            yield PedigreeSample(
                piece, piece.spread(1 / expected[drawn]), piece.spread(copies[drawn])
            )
