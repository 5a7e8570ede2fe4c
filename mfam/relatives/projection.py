"""The REML projection P = V^-1 - V^-1 Z (Z' V^-1 Z)^-1 Z' V^-1, as an operator.

V = I + ratio A is the working covariance, and Z is the design matrix of the fixed effects. P
weights the people and takes the covariates out. It is held as V^-1 - U U', where U has a column
for each independent column of Z.
"""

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
class ProjectionBlock:
    """The diagonal block of the REML projection P = V^-1 - U U' that belongs to one piece.

    Attributes:
        ratio: The additive variance over the residual variance, in V = I + ratio A.
        present: The people who are used. The rows and columns of the others are zero.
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

    def alone(self, design: Floats) -> "ProjectionBlock":
        """P as it would be if the piece, with its rows of the design, were the whole study."""
        solved = self.solve(design)
        gram = design.T @ solved
        return replace(self, root=solved @ whitener(gram, np.diag(gram).max()))

    @property
    def n_sources(self) -> int:
        """How many independent values a probe is made from: residuals and Mendelian terms."""
        return len(self.piece) + (self.piece.additive.n_nodes if self.ratio else 0)

    def draw(self, n_probes: int, rng: np.random.Generator) -> Floats:
        """Hutchinson probes Y with E[Y Y'] = P: simulated traits with covariance V, times P.

        Each source of variation gets a random sign and enters one of the columns. So Y Y' is
        exactly P if there are `n_sources` columns.
        """
        sources, n = np.arange(self.n_sources), len(self.piece)
        noise = np.zeros((len(sources), n_probes))
        noise[sources, sources % n_probes] = rng.integers(2, size=len(sources)) * 2 - 1
        if self.ratio:
            noise[:n] += np.sqrt(self.ratio) * self.piece.additive.breeding_values(noise[n:])
        return self @ noise[:n]


class Projection:
    """The REML projection P = V^-1 - U U' for a whole study, at a working heritability.

    Attributes:
        ratio: The additive variance over the residual variance, in V = I + ratio A.
        design: The design matrix Z on (person, column), with the intercept first.
        gram: Z' V^-1 Z.
        white: The whitening matrix W, with W' gram W = I.
        root: U = V^-1 Z W.
    """

    def __init__(
        self, kinship: Kinship, heritability: float, present: Bools, design: Floats
    ) -> None:
        self.kinship, self.present, self.design = kinship, present, design
        self.ratio = heritability / (1 - heritability)
        self.root = design[:, :0]
        solved = self._solve(design.copy())
        self.gram = design.T @ solved
        self.white = whitener(self.gram, np.diag(self.gram).max())
        self.root = solved @ self.white

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_inverses"}

    @cached_property
    def _inverses(self) -> "WeakKeyDictionary[Piece, Inverse]":
        """V^-1 in each piece that is still alive. It is not pickled, but made again."""
        return WeakKeyDictionary()

    def on(self, piece: Piece) -> ProjectionBlock:
        """The rows and columns of P that belong to a piece."""
        present = self.present[piece.people]
        if self.ratio and piece not in self._inverses:
            self._inverses[piece] = piece.additive.inverse(self.ratio, present)
        inverse = self._inverses.get(piece)
        return ProjectionBlock(piece, self.ratio, present, inverse, self.root[piece.people])

    def on_sample(self, sample: PedigreeSample) -> ProjectionBlock:
        """The block of P for a sample of pedigrees. A person's copies divide a row of U."""
        weighting = self.on(sample.piece)
        return replace(weighting, root=weighting.root / np.sqrt(sample.copies)[:, None])

    def slopes(self, values: Floats) -> Floats:
        """The generalised least-squares coefficients of the design, on (column, trait)."""
        return np.asarray(self.white @ (self.root.T @ values))

    def __matmul__(self, values: Floats) -> Floats:
        fitted = self.design @ self.slopes(values)
        return self._solve(np.subtract(values, fitted, out=fitted))

    def _solve(self, values: Floats) -> Floats:
        """Overwrite some columns with V^-1 times them."""
        for piece in self.kinship.pieces:
            values[piece.rows] = self.on(piece).solve(values[piece.rows])
        return values
