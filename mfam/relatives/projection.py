"""P = V^-1 - U U', which weights people by V = I + ratio A and takes the covariates out."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from mfam._linalg import whitener
from mfam._typing import Bools, Floats
from mfam.pedigree.additive import Inverse
from mfam.pedigree.pieces import Piece
from mfam.relatives.kinship import Kinship, PedigreeSample


@dataclass(frozen=True, eq=False)
class Weighting:
    """P within one piece. It is zero for the people who are not `present`.

    Attributes:
        inverse: V^-1, unless the ratio is 0.
        root: The piece's rows of U.
    """

    piece: Piece
    ratio: float
    present: Bools
    inverse: Inverse | None
    root: Floats

    def solve(self, values: Floats) -> Floats:
        """V^-1 times some columns."""
        solved = values if self.inverse is None else self.inverse @ values
        return solved if self.present.all() else solved * self.present[:, None]

    def __matmul__(self, values: Floats) -> Floats:
        fitted = self.root @ (self.root.T @ values)
        return np.asarray(np.subtract(self.solve(values), fitted, out=fitted))

    def alone(self, design: Floats) -> "Weighting":
        """P as it would be if the piece, with its rows of the design, were the whole study."""
        solved = self.solve(design)
        gram = design.T @ solved
        return replace(self, root=solved @ whitener(gram, np.diag(gram).max()))

    @property
    def n_sources(self) -> int:
        """How many independent values a draw is made from."""
        return len(self.piece) + (self.piece.additive.n_nodes if self.ratio else 0)

    def draw(self, n_colours: int, rng: np.random.Generator) -> Floats:
        """Columns Y with E Y Y' = P: a trait with covariance V, times P.

        Each source of variation gets a random sign and enters one column. So Y Y' is exactly P if
        each has a column of its own.
        """
        sources, n = np.arange(self.n_sources), len(self.piece)
        noise = np.zeros((len(sources), n_colours))
        noise[sources, sources % n_colours] = rng.integers(2, size=len(sources)) * 2 - 1
        if self.ratio:
            noise[:n] += np.sqrt(self.ratio) * self.piece.additive.inherit(noise[n:])
        return self @ noise[:n]


class Projection:
    """P for a whole study, at a working heritability.

    Attributes:
        design: People by columns, with the intercept first.
        white: The matrix that makes U from V^-1 times the design.
    """

    def __init__(self, kinship: Kinship, working: float, present: Bools, design: Floats) -> None:
        self.kinship, self.present, self.design = kinship, present, design
        self.ratio = working / (1 - working)
        self.root = design[:, :0]
        solved = self._solve(design.copy())
        self.gram = design.T @ solved
        self.white = whitener(self.gram, np.diag(self.gram).max())
        self.root = solved @ self.white

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_inverses"}

    @cached_property
    def _inverses(self) -> "WeakKeyDictionary[Piece, Inverse]":
        return WeakKeyDictionary()

    def on(self, piece: Piece) -> Weighting:
        """The rows and columns of P that belong to a piece."""
        present = self.present[piece.people]
        if self.ratio and piece not in self._inverses:
            self._inverses[piece] = piece.additive.inverse(self.ratio, present)
        inverse = self._inverses.get(piece)
        return Weighting(piece, self.ratio, present, inverse, self.root[piece.people])

    def on_sample(self, sample: PedigreeSample) -> Weighting:
        """The same for a sample, where the copies of a person share their row of U."""
        weighting = self.on(sample.piece)
        return replace(weighting, root=weighting.root / np.sqrt(sample.copies)[:, None])

    def slopes(self, values: Floats) -> Floats:
        """The generalised least-squares coefficients of the design."""
        return np.asarray(self.white @ (self.root.T @ values))

    def __matmul__(self, values: Floats) -> Floats:
        fitted = self.design @ self.slopes(values)
        return self._solve(np.subtract(values, fitted, out=fitted))

    def _solve(self, values: Floats) -> Floats:
        for piece in self.kinship.pieces:
            values[piece.rows] = self.on(piece).solve(values[piece.rows])
        return values
