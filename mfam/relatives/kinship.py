"""Who is related to whom among the measured people: all that does not depend on their traits."""

from collections.abc import Iterator, Sequence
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
#: Traces are exact in connected pedigrees of up to so many measured people; and in larger ones, as
#: long as that is no more work than one pedigree of the second size.
ALWAYS_EXACT, MOST_EXACT = 100, 3000
#: About how many people a sample of pedigrees has. One pedigree counts for at most the second.
SAMPLE, _MOST_COUNTED = 6000, 400


class Tally(NamedTuple):
    """The paths among some people, for each kernel but the remainder.

    Attributes:
        degrees: On (kernel, person), the paths that have the person first.
        by_pedigree: Their sums, on (kernel, connected pedigree).
        pairs: Their sum in all; halved where each pair stands in both orders.
    """

    degrees: Floats
    by_pedigree: Floats
    pairs: Floats


class PedigreeSample(NamedTuple):
    """Some connected pedigrees that stand for all.

    Attributes:
        weight: For each person, how many people he or she stands for.
        copies: For each person, how often he or she was drawn.
    """

    piece: Piece
    weight: Floats
    copies: Ints


class Kinship:
    """A forest in pieces, with a kernel for each kind of relationship that has enough pairs.

    Attributes:
        pairs: The number of pairs of every kind that was asked for.
        everyone: The paths among all the people.
        exact: For each piece, whether its traces are taken exactly.
    """

    def __init__(self, forest: Forest, kinds: Sequence[Kind]) -> None:
        self.forest, self.n_people = forest, int(forest.sizes.sum())
        sizes = forest.sizes
        exact = (sizes <= ALWAYS_EXACT) | (np.cumsum(sizes**2) <= MOST_EXACT**2)
        runs = [part for run in forest.runs() for part in (run[exact[run]], run[~exact[run]])]
        if not exact[-1] and sizes[-1] > 0.9 * self.n_people:
            # Apart, the few others would double the work on the covariates.
            runs = [np.arange(len(forest))]
        runs = [run for run in runs if run.size]
        self.exact = [bool(exact[run[-1]]) for run in runs]
        self.pieces = [Piece(forest, run, kinds) for run in track(runs, "Relationships")]
        self.basis = Basis(kinds)
        whole = self._tally(np.ones(self.n_people, dtype=bool))
        self.pairs = {kind: float(whole.pairs[place]) for kind, place in self.basis.place.items()}
        kept = [0, *np.flatnonzero(whole.pairs[1:] >= FEWEST_PAIRS) + 1]
        self.everyone = Tally(*(part[kept] for part in whole))
        self.basis = Basis([kind for kind in kinds if self.pairs[kind] >= FEWEST_PAIRS])

    def tally(self, present: Bools) -> Tally:
        """Count the paths among some of the people."""
        return self.everyone if present.all() else self._tally(present)

    def _tally(self, present: Bools) -> Tally:
        basis = self.basis
        degrees = np.empty((len(basis) - 1, self.n_people))
        for piece in self.pieces:
            own = present[piece.rows].astype(float)
            degrees[:, piece.rows] = basis.times(piece, own, remainder=False) * own
        by_pedigree = np.add.reduceat(degrees, self.forest.first, axis=1)
        twice = basis.mirror[:-1] == np.arange(len(degrees))
        twice[0] = False
        return Tally(degrees, by_pedigree, by_pedigree.sum(axis=1) / (1 + twice))

    @cached_property
    def distant(self) -> Floats:
        """For each connected pedigree, the sum of the remainder."""
        sums = [
            piece.sums(self.basis.times(piece, np.ones((len(piece), 1)))[-1, :, 0])
            for piece in self.pieces
        ]
        return np.abs(np.concatenate(sums)).round(9)

    @cached_property
    def _whole(self) -> Piece:
        if len(self.pieces) == 1:
            return self.pieces[0]
        return Piece(self.forest, np.arange(len(self.forest)), self.basis.kinds)

    def samples(self, paths: Floats, rng: np.random.Generator) -> Iterator[PedigreeSample]:
        """Endless independent samples; or everyone, if they are not too many.

        Args:
            paths: On (kernel, connected pedigree). A pedigree's chance follows its share of each
                row, so that one with a rare relationship is sure to be drawn, and more than once.
        """
        sizes = self.forest.sizes
        counted = np.minimum(sizes, _MOST_COUNTED)
        while counted.sum() <= SAMPLE:
            yield PedigreeSample(
                self._whole, np.ones(self.n_people), np.ones(self.n_people, dtype=np.intp)
            )
        importance = divide(paths, paths.sum(axis=1, keepdims=True)).sum(axis=0) + 1e-3 / len(sizes)
        most, expected = np.maximum(ALWAYS_EXACT // sizes, 1), importance
        for _ in range(30):
            expected = np.minimum(expected * SAMPLE / (expected @ counted), most)
        while True:
            # Every so many along the pedigrees, which stand in order of size.
            copies = np.diff(np.floor(np.cumsum([rng.random(), *expected]))).astype(np.intp)
            drawn = np.repeat(np.arange(len(sizes)), copies)
            piece = Piece(self.forest, drawn, self.basis.kinds)
            yield PedigreeSample(
                piece, piece.spread(1 / expected[drawn]), piece.spread(copies[drawn])
            )
