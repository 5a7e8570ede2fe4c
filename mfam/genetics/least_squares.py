"""Variance components from correlations, by generalised least squares, a pair of traits at a time.

For each block, (rho_ij + rho_ji) / 2 = a A_ij + c C_ij + d D_ij; and E is what is left of the
correlation within a person. The weights are taken under the fitted model, not at the estimates, or
a correlation that is low by chance would earn itself a high weight.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from mfam._linalg import RANK_TOLERANCE, divide
from mfam._typing import Floats, Ints
from mfam.genetics.gls_inputs import GlsInputs, TraitPairs
from mfam.inference import delta, intervals
from mfam.inference.pivots import Estimates, Unbounded

_ROUNDS = 4
Covariance: TypeAlias = Callable[[TraitPairs, TraitPairs], Floats]


class ComponentCorrelations(NamedTuple):
    """A component's correlations between traits, on (entry, component)."""

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats


class LeastSquares:
    """The components of some pairs of traits. E is the last.

    Args:
        shares: On (block, component), without E.
        pairs: Each trait with itself, in order; and then any pairs of different traits.

    Attributes:
        estimate: On (entry, component). NaN where the blocks that have the entry cannot tell.
    """

    def __init__(self, evidence: GlsInputs, shares: Floats, pairs: TraitPairs) -> None:
        self._evidence, self._pairs, self._same = evidence, pairs, pairs[0] == pairs[1]
        self._shares = np.pad(shares, [(0, evidence.n_rows - 1 - len(shares)), (0, 0)])
        rows = evidence.estimates(pairs)
        self._present, self._rows = ~np.isnan(rows[:, :-1]), np.nan_to_num(rows)
        self._design = self._shares * self._present[..., None]
        self._known = np.linalg.matrix_rank(self._design) == shares.shape[1]
        self._sandwich = evidence.source.settings.covariance == "sandwich"
        self._model: Floats | None = None
        for _ in range(_ROUNDS):
            self._weights = self._solve(evidence.smooth(self._model, pairs, pairs))
            self._fitted = np.einsum("ecr,er->ec", self._weights, self._rows)
            self._model = self._possible(self._fitted)
        self._covariance = evidence.covariance(self._model, pairs, pairs)
        self._spread = self._weights @ self._covariance @ self._weights.swapaxes(1, 2)
        variance = np.diagonal(self._spread, axis1=1, axis2=2)
        self.estimate = np.where(self._known[:, None], self._fitted, np.nan)
        self.estimate[np.isnan(rows[:, -1]), -1] = np.nan
        self.se = np.sqrt(np.where((variance > 0) & ~np.isnan(self.estimate), variance, np.nan))
        self._bias = np.einsum("ecr,er->ec", self._weights, evidence.bias(pairs))
        # Satterthwaite's degrees of freedom, from each row's part in the variance.
        parts = np.abs(self._weights * (self._weights @ self._covariance))
        parts = divide(parts, parts.sum(axis=2, keepdims=True))
        self._df = 1 / np.clip(divide(parts**2, evidence.df(pairs)[:, None]).sum(axis=2), 1e-9, 1)

    def _blocks(self, covariance: Floats) -> Floats:
        """The blocks' own covariance, made positive definite; an absent block stands apart."""
        own = covariance[:, :-1, :-1] * self._present[:, None] * self._present[..., None]
        scale = np.sqrt(np.abs(np.diagonal(own, axis1=1, axis2=2)))
        scale = np.where(scale > 0, scale, 1)
        outer = scale[:, None] * scale[..., None]
        unit = own / outer
        unit[:, *np.diag_indices(scale.shape[1])] = 1
        values, vectors = np.linalg.eigh(unit)
        return np.asarray(
            (vectors * np.maximum(np.abs(values), 1e-4)[:, None]) @ vectors.swapaxes(1, 2) * outer
        )

    def _solve(self, covariance: Floats) -> Floats:
        """The weights on (entry, component, row)."""
        design, with_last = self._design, covariance[:, :-1, -1] * self._present
        solved = np.linalg.solve(self._blocks(covariance), np.dstack([design, with_last]))
        weighted, slopes = solved[..., :-1].swapaxes(1, 2), solved[:, None, :, -1]
        shared = np.linalg.pinv(weighted @ design, RANK_TOLERANCE, hermitian=True) @ weighted
        # The last row, less its regression on what the model leaves of the others, is the sum.
        rest = slopes @ design @ shared - slopes - shared.sum(axis=1, keepdims=True)
        weights = np.pad(np.hstack([shared, rest]), [(0, 0), (0, 0), (0, 1)])
        weights[:, -1, -1] = 1
        return np.asarray(weights)

    def _possible(self, components: Floats) -> Floats:
        """The model of some components, kept to correlations that any pedigree can have."""
        (i, j), n = self._pairs, int(self._same.sum())
        rho = components[:, :-1] @ self._shares.T
        own = np.clip(rho[:n], 0, 0.995)
        # A little room, since own correlations that were raised to 0 would leave none.
        most = np.minimum(np.sqrt(own[i] * own[j]) + 0.02, 0.995)
        rho = np.where(self._same[:, None], own[i], np.clip(rho, -most, most))
        if self._same.all() and not self._evidence.source.settings.cross_traits:
            return rho[:, None]
        model = np.zeros((n, n, rho.shape[1]))
        model[i, j] = model[j, i] = rho
        return model

    def _varied(self, chosen: Ints, steps: Floats) -> Floats:
        """The model in which some entries' components have moved."""
        moved = self._fitted.copy()
        moved[chosen] += steps
        return self._possible(moved)

    def _combined(
        self, covariance: Covariance, component: int, first: Ints, second: Ints
    ) -> Floats:
        """The covariance of a component's estimates at two sets of entries."""
        (i, j), weights = self._pairs, self._weights[:, component]
        rows = covariance((i[first], j[first]), (i[second], j[second]))
        return np.asarray(np.einsum("er,ers,es->e", weights[first], rows, weights[second]))

    def limits(self, level: float) -> Floats:
        """On (2, entry, component)."""
        limits = np.full((2, *self.estimate.shape), np.nan)
        for component, same in np.ndindex(self.estimate.shape[1], 2):
            chosen = np.flatnonzero((self._same == same) & (self.se[:, component] > 0))
            value, se, bias, df = (
                own[chosen, component] for own in (self.estimate, self.se, self._bias, self._df)
            )
            own = Estimates(value, se, bias, df if self._sandwich else None)
            variance = partial(self._variance_at, chosen, component)
            limits[:, chosen, component] = _limits(own, variance, level, not same)
        return limits

    def _variance_at(self, chosen: Ints, component: int, values: Floats) -> Floats:
        """A component's variance at other true values, with the rest moving by their regression."""
        spread, step = self._spread[chosen, component], values - self._fitted[chosen, component]
        model = self._varied(chosen, spread * (step / spread[:, component])[:, None])
        return self._combined(partial(self._evidence.smooth, model), component, chosen, chosen)

    def correlations(self, level: float) -> ComponentCorrelations:
        """V_ij / sqrt(V_ii V_jj) for each component V; NaN unless both shares are positive."""
        (i, j), covariance = self._pairs, partial(self._evidence.covariance, self._model)
        positive = np.where(self.estimate > 0, self.estimate, np.nan)
        bottom = np.sqrt(positive[i] * positive[j])
        value = self.estimate / bottom
        found = np.array([value, 0 * value, value, value])
        for component in range(value.shape[1]):
            if (chosen := np.flatnonzero(~self._same & ~np.isnan(value[:, component]))).size:
                own = value[chosen, component]
                variance = self._ratio_variance(covariance, chosen, component, own)
                se = np.sqrt(np.where(variance > 0, variance, np.nan))
                known = Estimates(own, se, 0 * se, self._df[chosen, component])
                at = partial(self._ratio_variance_at, chosen, component, bottom[chosen, component])
                found[1:, chosen, component] = se, *_limits(known, at, level)
        return ComponentCorrelations(*found)

    def _ratio_variance(
        self, covariance: Covariance, chosen: Ints, component: int, values: Floats
    ) -> Floats:
        """The delta method's variance of a component's correlations."""
        places = chosen, self._pairs[0][chosen], self._pairs[1][chosen]
        first, second = (self._fitted[own, component] for own in places[1:])
        gradient = delta.gradient(values) / [np.sqrt(first * second), first, second]
        terms = [
            (1 + (m < n))
            * gradient[m]
            * gradient[n]
            * self._combined(covariance, component, places[m], places[n])
            for m, n in combinations_with_replacement(range(3), 2)
        ]
        return np.asarray(np.sum(terms, axis=0))

    def _ratio_variance_at(
        self, chosen: Ints, component: int, bottom: Floats, values: Floats
    ) -> Floats:
        spread = self._spread[chosen, component]
        step = values * bottom - self._fitted[chosen, component]
        model = self._varied(chosen, spread * (step / spread[:, component])[:, None])
        return self._ratio_variance(
            partial(self._evidence.smooth, model), chosen, component, values
        )

    def test(self) -> tuple[Floats, Floats, Floats]:
        """For each entry, the chi-square of what the model leaves, its df and its p-value."""
        covariance = self._blocks(self._covariance)
        solved = np.linalg.solve(covariance, np.dstack([self._design, self._rows[:, :-1]]))
        weighted, rows = solved[..., :-1], self._rows[:, :-1]
        score = np.einsum("erc,er->ec", weighted, rows)
        information = np.linalg.pinv(weighted.swapaxes(1, 2) @ self._design, hermitian=True)
        statistic = (solved[..., -1] * rows).sum(axis=1)
        statistic -= np.einsum("ec,ecd,ed->e", score, information, score)
        df = (self._present.sum(axis=1) - self._shares.shape[1]) * self._known * 1.0
        statistic = np.where(df > 0, np.maximum(statistic, 0), np.nan)
        if not self._sandwich:
            return statistic, df, special.chdtrc(df, statistic)
        # Hotelling's allowance for a covariance that is itself a sum over a few units.
        units = self._df[:, 0]
        left = np.maximum(units - df + 1, 1)
        return statistic, df, special.fdtrc(df, left, divide(statistic * left, units * df))


def _limits(
    known: Estimates, variance: Callable[[Floats], Floats], level: float, across: bool = False
) -> Floats:
    """Lower and upper limits, on the scale where the error is the same at any true value."""
    if not (n := len(known.value)):
        return np.empty((2, 0))
    pivot, z = Unbounded(known, variance, np.full(n, across)), intervals.quantile(level)
    return np.array([pivot.limit(np.full(n, own)) for own in (z, -z)])
