"""The fixed effects of a mixed model: a sparse design, of which each trait uses some columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, option
from mfam._typing import Bools, Floats
from mfam.families.members import Members
from mfam.mixed.records import TraitTerms, covariates_in, filled
from mfam.reduction.covariates import ROUNDING
from mfam.reduction.sparse_design import LeastSquares, SparseDesign

#: A trait is constant if the covariates leave less than this fraction of its standard deviation.
_NOTHING_LEFT = 1e-7


class FixedEffects:
    """The design matrix, and each trait's ordinary least-squares fit on its own columns.

    The mixed model is fitted to the standardised residuals. That changes no REML or ML estimate,
    and keeps a large mean or an odd unit from costing digits.

    Attributes:
        names: "intercept", and then a name for each column, as `age` or `sex[male]`.
        terms: The term that each of those belongs to.
        design: Records by columns. Plain numbers are centred, and all are scaled.
        scale: What each column was divided by.
        at_zero: The row of `design` at which every covariate is zero, or at its first level.
        used: On (column, trait), the columns of each trait's terms.
        active: Among those, a set of full rank.
        estimable: Whether the data determine a coefficient; for the intercept, that at zero.
        coefficients: The least-squares coefficients, on (column, trait).
        sd: The standard deviation of each trait's residuals.
        residuals: The residuals over `sd`, on (record, trait), with NaN for a gap.
        leverage: The part of each residual's leverage that comes from the largest term.
        regressions: Each trait's least squares, among the records that have it.
        log_determinant: The sum over traits of log |X'X|, for their active columns X.
    """

    def __init__(self, records: Members, terms: TraitTerms) -> None:
        every_term = list(dict.fromkeys(t for trait in records.traits for t in terms[trait]))
        design = self._build_design(records, every_term, [terms[t] for t in records.traits])
        shape = len(self.names), len(records.traits)
        self.used, self.active, self.estimable = np.zeros((3, *shape), dtype=bool)
        self.coefficients, self.sd = np.zeros(shape), np.empty(shape[1])
        self.residuals = np.full(records.values.shape, np.nan)
        self.leverage = np.zeros(records.values.shape)
        self.log_determinant = 0.0
        self.regressions: list[LeastSquares] = []
        regressions: dict[tuple[bytes, bytes], LeastSquares] = {}
        differ = len({tuple(terms[trait]) for trait in records.traits}) > 1
        for t, trait in enumerate(records.traits):
            rows = ~np.isnan(records.values[:, t])
            wanted = np.isin(design.term_of_column, [-1, *map(every_term.index, terms[trait])])
            if differ:  # Another trait's terms may need columns that these do not.
                own = SparseDesign.of(self._covariates, len(records), terms[trait]).names
                wanted &= np.isin(self.names, ["intercept", *own])
            if (key := (rows.tobytes(), wanted.tobytes())) not in regressions:
                regressions[key] = design.take(rows).least_squares(wanted)
            self.regressions.append(regression := regressions[key])
            self.used[:, t], self.active[regression.active, t] = wanted, True
            self.estimable[:, t] = regression.estimable(self.at_zero * wanted)
            self.log_determinant += regression.log_determinant
            self.leverage[rows, t] = regression.leverage
            self._standardise(t, trait, rows, records.values[rows, t], regression)

    def _build_design(
        self, records: Members, terms: list[str], by_trait: list[Sequence[str]]
    ) -> SparseDesign:
        """Set the design and its descriptions, and return it."""
        # A record that lacks a covariate has no trait that is adjusted for it, so any value will
        # do.
        self._covariates = {
            name: filled(column, np.asarray(pd.isna(column)))
            for name in covariates_in(terms, records)
            for column in [records.covariates[name]]
        }
        design = SparseDesign.of(self._covariates, len(records), terms, by_trait)
        self.names, self.design = ["intercept", *design.names], design.matrix
        self.terms = np.array(["intercept", *terms])[design.term_of_column + 1].tolist()
        self.scale, self.at_zero = np.append(1.0, design.scale), design.at_zero
        return design

    def _standardise(
        self, t: int, trait: str, rows: Bools, values: Floats, regression: LeastSquares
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
        residuals = centred / spread - regression.fitted(centred / spread)
        sd = float(np.sqrt(residuals @ residuals / (len(values) - rank)))
        if sd < _NOTHING_LEFT * np.std(centred / spread):
            raise InputError(
                f"Trait {trait!r} is constant once it is adjusted: its covariates predict it "
                f"exactly. Take some out of {option('adjust')}."
            )
        self.coefficients[:, t] = regression.solve(values / spread) * spread
        self.sd[t], self.residuals[rows, t] = sd * spread, residuals / sd
