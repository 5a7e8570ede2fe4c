"""The fixed effects of a mixed model: a sparse design, of which each trait uses some columns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, option
from mfam._linalg import independent_columns
from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Members
from mfam.io import limits
from mfam.mixed.records import TraitTerms, covariates_in, filled
from mfam.pedigree.sparse import Sparse, diagonal, selector, stacked
from mfam.reduction.covariates import ROUNDING, coded_terms, levels_present

#: The most columns beside those of the largest term, which alone is kept sparse in least squares.
_MOST_DENSE_COLUMNS = 5000
#: A trait is constant if the covariates leave less than this fraction of its standard deviation.
_NOTHING_LEFT = 1e-7


class FixedEffects:
    """The design matrix, and each trait's ordinary least-squares fit on its own columns.

    The mixed model is fitted to the standardised residuals. That changes no REML or ML estimate,
    and keeps a large mean or an odd unit from costing digits.

    Attributes:
        names: "intercept", and then a name for each column, as `age` or `sex[male]`.
        design: Records by columns. Plain numbers are centred, and all are scaled.
        scale: What each column was divided by.
        at_zero: The row of `design` at which every covariate is zero, or at its first level.
        active: On (column, trait), a set of columns of full rank for each trait.
        estimable: Whether the data determine a coefficient; for the intercept, that at zero.
        coefficients: The least-squares coefficients, on (column, trait).
        sd: The standard deviation of each trait's residuals.
        residuals: The residuals over `sd`, on (record, trait), with NaN for a gap.
        leverage: The part of each residual's leverage that comes from the largest term.
        log_determinant: The sum over traits of log |X'X|, for their active columns X.
    """

    def __init__(self, records: Members, terms: TraitTerms) -> None:
        every_term = list(dict.fromkeys(t for trait in records.traits for t in terms[trait]))
        term_of_column = self._build_design(records, every_term)
        shape = len(self.names), len(records.traits)
        self.active, self.estimable = np.zeros(shape, dtype=bool), np.zeros(shape, dtype=bool)
        self.coefficients, self.sd = np.zeros(shape), np.empty(shape[1])
        self.residuals = np.full(records.values.shape, np.nan)
        self.leverage = np.zeros(records.values.shape)
        self.log_determinant = 0.0
        regressions: dict[tuple[bytes, bytes], _LeastSquares] = {}
        for t, trait in enumerate(records.traits):
            rows = ~np.isnan(records.values[:, t])
            wanted = np.isin(term_of_column, [-1, *map(every_term.index, terms[trait])])
            if (key := (rows.tobytes(), wanted.tobytes())) not in regressions:
                regressions[key] = _LeastSquares.of(self.design[rows], wanted, term_of_column)
            regression = regressions[key]
            self.active[regression.absorbed, t] = self.active[regression.kept, t] = True
            self.estimable[:, t] = regression.estimable(self.at_zero * wanted)
            self.log_determinant += regression.log_determinant
            self.leverage[rows, t] = regression.leverage
            self._standardise(t, trait, rows, records.values[rows, t], regression)

    def _build_design(self, records: Members, terms: list[str]) -> Ints:
        """Set the design and its descriptions. Returns each column's term; -1 for the intercept."""
        # A record that lacks a covariate has no trait that is adjusted for it, so any value will
        # do.
        covariates = {
            name: filled(column, np.asarray(pd.isna(column)))
            for name in covariates_in(terms, records)
            for column in [records.covariates[name]]
        }
        n = len(records)
        self.names, parts = ["intercept"], [selector(np.zeros(n, dtype=np.intp), 1)]
        term_of_column, scale, at_zero = [-1], [1.0], [1.0]
        for term in coded_terms(covariates, n, terms, levels_present(covariates, terms)):
            present = np.unique(term.column[term.column >= 0])
            value, centre = term.value, 0.0
            if len(present) == 1 and term.column.min() >= 0:
                varies = np.ptp(value) > ROUNDING * np.abs(value).max()
                centre = float(value.mean())
                value = (value - centre) * varies
            size = float(np.sqrt(np.mean(value**2))) or 1.0
            column = np.where(term.column < 0, -1, np.searchsorted(present, term.column))
            parts.append(selector(column, len(present), value / size))
            self.names += [term.names[place] for place in present]
            term_of_column += [terms.index(term.term)] * len(present)
            scale += [size] * len(present)
            at_zero += [-centre / size] * len(present)
        self.design, self.scale, self.at_zero = (
            stacked(parts, 1),
            np.array(scale),
            np.array(at_zero),
        )
        return np.array(term_of_column)

    def _standardise(
        self, t: int, trait: str, rows: Bools, values: Floats, regression: "_LeastSquares"
    ) -> None:
        """Set one trait's coefficients, residuals and standard deviation."""
        rank = int(self.active[:, t].sum())
        if len(values) <= rank:
            raise InputError(
                f"Trait {trait!r} has {counted(len(values), 'value')}, and its mean and covariates "
                f"use up {rank:,}. Leave out the trait, or adjust for less."
            )
        centred = values - values.mean()
        spread = float(np.abs(centred).max())
        if spread <= ROUNDING * np.abs(values).max():
            raise InputError(f"Trait {trait!r} is constant. Leave it out of {option('traits')}.")
        residuals = centred / spread - regression.design @ regression.solve(centred / spread)
        sd = float(np.sqrt(residuals @ residuals / (len(values) - rank)))
        if sd < _NOTHING_LEFT * np.std(centred / spread):
            raise InputError(
                f"Trait {trait!r} is constant once it is adjusted: its covariates predict it "
                f"exactly. Take some out of {option('adjust')}."
            )
        self.coefficients[:, t] = regression.solve(values / spread) * spread
        self.sd[t], self.residuals[rows, t] = sd * spread, residuals / sd


@dataclass(frozen=True, eq=False)
class _LeastSquares:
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
    def of(cls, design: Sparse, wanted: Bools, term_of_column: Ints) -> "_LeastSquares":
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
        sums, coefficients = self.design.T @ values, np.zeros(self.design.shape[1])
        left = sums[self.others] - self.regression.T @ sums[self.absorbed]
        coefficients[self.kept] = np.linalg.solve(self._gram, left[self.independent])
        coefficients[self.absorbed] = (
            sums[self.absorbed] / self.squares - self.regression @ coefficients[self.others]
        )
        return coefficients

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
