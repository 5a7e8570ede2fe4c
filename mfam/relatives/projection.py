"""The REML projection P = V^-1 - V^-1 Z (Z' V^-1 Z)^-1 Z' V^-1, as an operator.

V = I + ratio A is the working covariance, and Z is the design matrix of the fixed effects. P
weights the people and takes the covariates out. It is held as V^-1 - U U', where U has a column
for each independent column of Z.

With a factor of many levels, U is too large to hold. `SparseProjection` keeps Z sparse, inverts
Z' V^-1 Z, and solves with V twice in each product.
"""

from dataclasses import dataclass, replace

import numpy as np

from mfam._cache import Cache
from mfam._linalg import chunks, whitener
from mfam._progress import track
from mfam._typing import Bools, Floats, Ints
from mfam.pedigree.additive import Inverse
from mfam.pedigree.pieces import Piece
from mfam.pedigree.sparse import Sparse, diagonal, selector
from mfam.reduction.sparse_design import SparseDesign
from mfam.relatives.kinship import Kinship, PedigreeSample

#: How many of a factor's levels are solved for at a time.
_LEVELS_AT_ONCE = 16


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
        has_root: Whether U is formed.
    """

    has_root = True

    def __init__(
        self, kinship: Kinship, heritability: float, present: Bools, design: Floats
    ) -> None:
        self.kinship, self.present, self.design = kinship, present, design
        self.ratio = heritability / (1 - heritability)
        self.root = np.empty((len(present), 0))
        self._inverses: Cache[Inverse] = Cache("while_key_lives")  # V^-1 in each piece.
        self._factorise()

    def _factorise(self) -> None:
        solved = self._solve(self.design.copy())
        self.gram = self.design.T @ solved
        self.white = whitener(self.gram, np.diag(self.gram).max())
        self.root = solved @ self.white

    def on(self, piece: Piece) -> ProjectionBlock:
        """The rows and columns of P that belong to a piece."""
        present, inverse = self.present[piece.people], None
        if self.ratio:
            inverse = self._inverses.get(piece, lambda: piece.additive.inverse(self.ratio, present))
        return ProjectionBlock(piece, self.ratio, present, inverse, self.root[piece.people])

    def on_sample(self, sample: PedigreeSample) -> ProjectionBlock:
        """The block of P for a sample of pedigrees. A person's copies divide a row of U."""
        weighting = self.on(sample.piece)
        return replace(weighting, root=weighting.root / np.sqrt(sample.copies)[:, None])

    def slopes(self, values: Floats) -> Floats:
        """The generalised least-squares coefficients of the design, on (column, trait)."""
        return np.asarray(self.white @ (self.root.T @ values))

    def fitted(self, slopes: Floats) -> Floats:
        """The design times some coefficients."""
        return self.design @ slopes

    def weights(self, columns: Ints) -> Floats:
        """What each person's value counts for in some of the coefficients."""
        return np.asarray(self.root @ self.white[columns].T)

    @property
    def determined(self) -> Bools:
        """The columns of the design whose coefficients the people who are present determine."""
        return np.isclose(np.diag(self.white @ self.white.T @ self.gram), 1)

    def __matmul__(self, values: Floats) -> Floats:
        fitted = self.fitted(self.slopes(values))
        return self._solve(np.subtract(values, fitted, out=fitted))

    def _solve(self, values: Floats) -> Floats:
        """Overwrite some columns with V^-1 times them."""
        for piece in self.kinship.pieces:
            values[piece.rows] = self.on(piece).solve(values[piece.rows])
        return values


@dataclass(frozen=True, eq=False)
class SparseProjectionBlock(ProjectionBlock):
    """A diagonal block of a `SparseProjection`. Its `root` has no columns.

    Attributes:
        design: The piece's rows of Z.
        gram_inverse: The inverse of the whole study's Z' V^-1 Z.
    """

    design: Sparse
    gram_inverse: Floats

    def __matmul__(self, values: Floats) -> Floats:
        solved = self.solve(values)
        fitted = self.solve(self.design @ (self.gram_inverse @ (self.design.T @ solved)))
        return np.asarray(np.subtract(solved, fitted, out=fitted))


class SparseProjection(Projection):
    """The same projection P for a sparse design, whose U is never formed.

    Such a factor ties the connected pedigrees together, so `kinship` must be in one piece.

    Attributes:
        design: The independent columns of Z, with zeros for the people who are not present.
    """

    design: Sparse
    has_root = False

    def __init__(
        self, kinship: Kinship, heritability: float, present: Bools, design: SparseDesign
    ) -> None:
        equations = design.take(present).least_squares()
        self._active, self._determined = equations.active, equations.estimable(design.at_zero)
        self._term = design.term_of_column[self._active]
        columns = diagonal(present) @ design.matrix[:, self._active]
        super().__init__(kinship, heritability, present, columns)

    def _factorise(self) -> None:
        from scipy.linalg import lapack

        (piece,) = self.kinship.pieces
        gram = np.zeros((len(self._active), len(self._active)))
        for term in np.unique(self._term):
            columns = np.flatnonzero(self._term == term)
            gram[:, columns] = self._gram_with(super().on(piece), self.design[:, columns])
        upper = lapack.dpotri(np.linalg.cholesky(gram).T, overwrite_c=True)[0]
        self._gram_inverse = np.ascontiguousarray(upper + np.triu(upper, 1).T)

    def _gram_with(self, weighting: ProjectionBlock, term: Sparse) -> Floats:
        """Z' V^-1 times the columns of one term, in each row of which is at most one value.

        V^-1 never joins two connected pedigrees, so one solve serves a level of each: the levels
        are numbered within each pedigree, and those with the same number share a column.
        """
        if not self.ratio:
            return np.asarray((self.design.T @ term).toarray())
        piece, n_levels, cells = weighting.piece, term.shape[1], term.tocoo()
        pedigree = piece.spread(np.arange(len(piece.sizes)))
        keys, key = np.unique(pedigree[cells.row] * n_levels + cells.col, return_inverse=True)
        holder, level = np.divmod(keys, n_levels)
        number = np.arange(len(keys)) - np.searchsorted(holder, holder)
        width = int(number.max()) + 1
        level_of = np.full((width, len(piece.sizes)), -1)
        level_of[number, holder] = level
        gram, transposed = np.zeros((self.design.shape[1], n_levels)), self.design.T.tocsr()
        for run in track(chunks(width, 1, _LEVELS_AT_ONCE), "Fixed effects"):
            levels, chosen = level_of[run], (run.start <= number[key]) & (number[key] < run.stop)
            columns = np.zeros((len(piece), len(levels)))
            columns[cells.row[chosen], number[key[chosen]] - run.start] = cells.data[chosen]
            for solved, targets in zip(weighting.solve(columns).T, levels, strict=True):
                part = (transposed @ selector(targets[pedigree], n_levels, solved)).tocoo()
                gram[part.row, part.col] += part.data
        return gram

    def on(self, piece: Piece) -> SparseProjectionBlock:
        """The rows and columns of P that belong to a piece."""
        return SparseProjectionBlock(
            **vars(super().on(piece)),
            design=self.design[piece.people],
            gram_inverse=self._gram_inverse,
        )

    def on_sample(self, sample: PedigreeSample) -> SparseProjectionBlock:
        """The block of P for a sample of pedigrees. A person's copies divide a row of Z."""
        weighting = self.on(sample.piece)
        return replace(weighting, design=diagonal(1 / np.sqrt(sample.copies)) @ weighting.design)

    def slopes(self, values: Floats) -> Floats:
        """The generalised least-squares coefficients, with 0 for a column that is not needed."""
        slopes = np.zeros((len(self._determined), values.shape[1]))
        slopes[self._active] = self._gram_inverse @ (self.design.T @ self._solve(values.copy()))
        return slopes

    def fitted(self, slopes: Floats) -> Floats:
        """The design times some coefficients."""
        return np.asarray(self.design @ slopes[self._active])

    def weights(self, columns: Ints) -> Floats:
        """What each person's value counts for in some of the coefficients."""
        chosen = self._gram_inverse @ (self._active[:, None] == columns)
        return self._solve(self.design @ chosen)

    @property
    def determined(self) -> Bools:
        """The columns of the design whose coefficients the people who are present determine."""
        return self._determined

    def __matmul__(self, values: Floats) -> Floats:
        # P leaves this unchanged, and large fixed effects then cost no digits.
        fitted = self.fitted(self.slopes(values))
        return self.on(self.kinship.pieces[0]) @ np.asarray(values - fitted)
