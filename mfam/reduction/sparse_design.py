"""A design matrix that stays sparse, for factors with many levels, and its least squares."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfam._errors import option
from mfam._linalg import independent_columns
from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Covariate
from mfam.io import limits
from mfam.pedigree.sparse import Sparse, diagonal, selector, stacked
from mfam.reduction.covariates import ROUNDING, coded_terms, levels_present

#: The most columns beside those of the largest term, which alone is kept sparse in least squares.
_MOST_DENSE_COLUMNS = 5000
#: A design is best kept sparse if it has more columns than this, and more cells than that.
_FEW_COLUMNS, _FEW_CELLS = 64, 2_000_000


@dataclass(frozen=True, eq=False)
class SparseDesign:
    """The intercept and the columns of some terms, which need not have full rank.

    Attributes:
        names: A name for each column after the intercept, as `age` or `sex[male]`.
        matrix: People by columns. Plain numbers are centred, and all are scaled.
        scale: What each column after the intercept was divided by.
        at_zero: The row of `matrix` at which every covariate is zero, or at its first level.
        term_of_column: The place of each column's term; -1 for the intercept.
    """

    names: tuple[str, ...]
    matrix: Sparse
    scale: Floats
    at_zero: Floats
    term_of_column: Ints

    @classmethod
    def of(
        cls,
        covariates: Mapping[str, Covariate],
        n: int,
        terms: Sequence[str],
        by_trait: Collection[Sequence[str]] = (),
    ) -> "SparseDesign":
        """Code some terms in the complete covariates of `n` individuals; see `coded_terms`."""
        levels = levels_present(covariates, terms)
        names, parts = list[str](), [selector(np.zeros(n, dtype=np.intp), 1)]
        term_of_column, scale, at_zero = [-1], list[float](), [1.0]
        for term in coded_terms(covariates, n, terms, levels, by_trait):
            present = np.unique(term.column[term.column >= 0])
            value, centre = term.value, 0.0
            if len(present) > 1 and term.column.min() >= 0 and (value == 1).all():
                # The cells of a product of factors add up to the intercept, so one needs no column.
                term = term._replace(column=np.where(term.column == present[-1], -1, term.column))
                present = present[:-1]
            if len(present) == 1 and term.column.min() >= 0:
                varies = np.ptp(value) > ROUNDING * np.abs(value).max()
                centre = float(value.mean())
                value = (value - centre) * varies
            size = float(np.sqrt(np.mean(value**2))) or 1.0
            column = np.where(term.column < 0, -1, np.searchsorted(present, term.column))
            parts.append(selector(column, len(present), value / size))
            names += [term.names[place] for place in present]
            term_of_column += [terms.index(term.term)] * len(present)
            scale += [size] * len(present)
            at_zero += [-centre / size] * len(present)
        return cls(
            tuple(names),
            stacked(parts, 1),
            np.array(scale),
            np.array(at_zero),
            np.array(term_of_column),
        )

    @classmethod
    def if_large(
        cls, covariates: Mapping[str, Covariate], n: int, terms: Sequence[str]
    ) -> "SparseDesign | None":
        """The design, if it would be costly as a dense matrix; and otherwise None."""
        coded = coded_terms(covariates, n, terms, levels_present(covariates, terms))
        widths = [len(term.names) for term in coded]
        is_large = sum(widths) > _FEW_COLUMNS and n * sum(widths) > _FEW_CELLS
        if is_large or max(widths, default=0) > limits.LEVELS:
            return cls.of(covariates, n, terms)
        return None

    def take(self, rows: Ints | Bools) -> "SparseDesign":
        """The design of some of the people."""
        return replace(self, matrix=self.matrix[rows])

    def least_squares(self, wanted: Bools | None = None) -> "LeastSquares":
        """The normal equations of all the columns, or of those that are `wanted`."""
        wanted = np.ones(self.matrix.shape[1], dtype=bool) if wanted is None else wanted
        return LeastSquares.of(self.matrix, wanted, self.term_of_column)


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The normal equations of some columns of a sparse design, with the largest term absorbed.

    A record has a value in at most one column of a term, so that term's own equations are diagonal.

    Attributes:
        absorbed: The columns of the largest term that are not empty.
        squares: Their sums of squares.
        others: The rest of the columns that are wanted.
        regression: The coefficients of those on the absorbed ones.
        schur: The Gram matrix of what that leaves of them.
        independent: The places among `others` of a set with full rank.
    """

    design: Sparse
    absorbed: Ints
    squares: Floats
    others: Ints
    regression: Sparse
    schur: Floats
    independent: Ints

    @classmethod
    def of(cls, design: Sparse, wanted: Bools, term_of_column: Ints) -> "LeastSquares":
        gram = (design.T @ design).tocsr()
        squares, sizes = gram.diagonal(), np.bincount(term_of_column[wanted] + 1)
        in_largest = (term_of_column + 1 == sizes.argmax()) & (sizes.max() > 1)
        absorbed, others = (
            np.flatnonzero(in_largest & (squares > 0)),
            np.flatnonzero(wanted & ~in_largest),
        )
        advice = f"Give a factor with many levels in {option('random')} instead."
        subject = f"Beside its largest term, {option('adjust')}"
        limits.check(len(others), _MOST_DENSE_COLUMNS, subject, "columns", advice)
        cross = gram[absorbed][:, others]
        regression = diagonal(1 / squares[absorbed]) @ cross
        schur = (gram[others][:, others] - cross.T @ regression).toarray()
        independent = independent_columns(schur, squares[others])
        return cls(design, absorbed, squares[absorbed], others, regression, schur, independent)

    @property
    def kept(self) -> Ints:
        """The columns that, with the absorbed ones, have full rank."""
        return self.others[self.independent]

    @property
    def active(self) -> Ints:
        """The absorbed and the kept columns."""
        return np.concatenate([self.absorbed, self.kept])

    @property
    def _gram(self) -> Floats:
        return self.schur[np.ix_(self.independent, self.independent)]

    @property
    def log_determinant(self) -> float:
        """That of the Gram matrix of the absorbed and the kept columns."""
        return float(np.log(self.squares).sum() + np.linalg.slogdet(self._gram)[1])

    @property
    def leverage(self) -> Floats:
        """Each record's leverage in the absorbed term."""
        return np.asarray(self.design[:, self.absorbed].power(2) @ (1 / self.squares))

    def solve(self, values: Floats) -> Floats:
        """The coefficient of every column, with 0 for those that are neither absorbed nor kept."""
        sums, coefficients = (
            self.design.T @ values,
            np.zeros((self.design.shape[1], *values.shape[1:])),
        )
        left = sums[self.others] - self.regression.T @ sums[self.absorbed]
        coefficients[self.kept] = np.linalg.solve(self._gram, left[self.independent])
        coefficients[self.absorbed] = (
            sums[self.absorbed].T / self.squares
        ).T - self.regression @ coefficients[self.others]
        return coefficients

    def fitted(self, values: Floats) -> Floats:
        """The fitted values of a column, or of several."""
        return np.asarray(self.design @ self.solve(values))

    def estimable(self, intercept: Floats) -> Bools:
        """Which coefficients the data determine. In the first place stands a contrast of them."""
        dropped = np.setdiff1d(np.arange(len(self.others)), self.independent)
        null = np.zeros((self.design.shape[1], len(dropped)))
        null[self.others[dropped], np.arange(len(dropped))] = 1
        null[self.kept] = -np.linalg.solve(
            self._gram, self.schur[np.ix_(self.independent, dropped)]
        )
        null[self.absorbed] = -(self.regression @ null[self.others])
        null[0] = intercept @ null / np.abs(intercept).max()
        present = np.isin(np.arange(len(null)), np.concatenate([self.absorbed, self.others]))
        return np.asarray(present & (np.abs(null).max(axis=1, initial=0) < 1e-6))
