"""What is observed in a study, beside what its mixed model expects.

Both are taken from a trait's least-squares residuals e = M y, whose covariance in the model is
M V M. So the expected values allow for the covariates, for inbreeding and for drift.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mfam._linalg import divide
from mfam._typing import Floats
from mfam.mixed.comparisons import Comparisons, Grouping, Relatives
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.probes import trace_probes
from mfam.mixed.score_tests import Departure, Means, Scales, ScoreTests
from mfam.results.goodness import GoodnessOfFit, goodness_dataset

#: The probes hold about so many numbers, which makes the traces of a small study exact.
_PROBE_NUMBERS, _FEWEST_PROBES = 2_000_000, 64


class Row(NamedTuple):
    """One comparison in one trait. `se` is that of the observed value."""

    n: int
    observed: float
    expected: float
    se: float


class Observed:
    """One trait's observed and expected values."""

    def __init__(self, fit: MixedEstimator, trait: int) -> None:
        self._fit, self._trait = fit, trait
        self._seen = ~np.isnan(fit.model.values[:, trait])
        self._residuals = np.nan_to_num(fit.model.values[:, trait])

    @cached_property
    def _sd(self) -> Floats:
        """Each record's, as groups and weights make it; 0 for a gap."""
        return np.sqrt(np.where(self._seen, self._fit.relative_variances()[:, self._trait], 0))

    def _covariance_times(self, columns: Floats) -> Floats:
        """M V M times some columns."""
        return self._less_fitted(
            self._fit.covariance_times(self._trait, self._less_fitted(columns))
        )

    def _less_fitted(self, columns: Floats) -> Floats:
        residuals, own = np.zeros(columns.shape), columns[self._seen]
        residuals[self._seen] = own - self._fit.fixed.regressions[self._trait].fitted(own)
        return residuals

    @cached_property
    def _probed(self) -> tuple[Floats, Floats, Floats]:
        """Probes, and the standardised residuals' covariance times them; and its diagonal."""
        fit, per_sd = self._fit, divide(1.0, self._sd)[:, None]
        probes = trace_probes(fit.cluster, len(fit.model.active), _n_probes(len(per_sd)))
        probes *= self._seen[:, None]
        image = per_sd * self._covariance_times(per_sd * probes)
        return probes, image, np.einsum("rc,rc->r", probes, image)

    def correlation(self, pairs: Relatives) -> Row:
        """The correlation over all the pairs, each counted in both orders if it has none."""
        if not (n := pairs.count(self._seen)):
            return Row(0, np.nan, np.nan, np.nan)
        values, (probes, image, diagonal) = divide(self._residuals, self._sd), self._probed
        ends = np.array([pairs.times(self._seen * 1.0, back) for back in (False, True)])
        squares, variances = ends @ values**2, ends @ diagonal
        forward, backward = (pairs.times(values, back) for back in (False, True))
        observed = float(divide(values @ forward, np.sqrt(squares.prod())))
        expected = divide(
            float(np.vdot(image, pairs.times(probes))), np.sqrt(abs(variances.prod()))
        )
        gradient = divide(forward + backward, np.sqrt(squares.prod()))
        gradient -= observed * values * (divide(1.0, squares) @ ends)
        return Row(n, observed, float(expected), self._sd_of(divide(gradient, self._sd)) / 2**0.5)

    def moments(self, grouping: Grouping) -> Iterator[tuple[Row, Row]]:
        """Each group's mean and variance, in units of the variance of all the records."""
        variances, person = self._probed[2] * self._sd**2, self._fit.records.person_numbers
        total = variances.sum() / self._seen.sum()
        for members in grouping.members.T * self._seen:
            if (n := len(np.unique(person[members > 0]))) < 2:
                yield Row(n, np.nan, np.nan, np.nan), Row(n, np.nan, np.nan, np.nan)
                continue
            weights = members / members.sum()
            mean, se = weights @ self._residuals, self._sd_of(weights)
            deviations = self._residuals - mean
            observed, expected = weights @ deviations**2, weights @ variances - se**2
            spread = 2**0.5 * self._sd_of(weights * deviations)
            yield (
                Row(n, mean / total**0.5, 0.0, se / total**0.5),
                Row(n, observed / total, expected / total, spread / total),
            )

    def _sd_of(self, weights: Floats) -> float:
        """The standard deviation of a weighted sum of the residuals."""
        return float(np.sqrt(abs(weights @ self._covariance_times(weights[:, None])[:, 0])))


def goodness_of_fit(fit: MixedEstimator) -> GoodnessOfFit:
    """Every comparison of every trait, with its score test."""
    comparisons = Comparisons(fit.spec.pedigree_data, fit.records)
    relatives, groupings = comparisons.relatives_by_sex, comparisons.groupings
    groups = [name for grouping in groupings for name in grouping.names]
    labels = [("correlation", pairs.name, pairs.kind.coefficients.additive) for pairs in relatives]
    labels += [(moment, name, np.nan) for moment in ("mean", "variance") for name in groups]
    traits = fit.records.traits
    table = np.empty((len(traits), len(labels), len(Row._fields)))
    z = np.empty(table.shape[:2])
    if labels:
        departures: list[Departure] = [comparisons.tested(pairs) for pairs in relatives]
        departures += [kind(g.members) for kind in (Means, Scales) for g in groupings]
        tests = ScoreTests(fit, ample_probes(fit))
        for trait, scores in enumerate(tests.of(departures)):
            observed = Observed(fit, trait)
            moments = [both for grouping in groupings for both in observed.moments(grouping)]
            rows = [both[moment] for moment in (0, 1) for both in moments]
            table[trait], z[trait] = [*map(observed.correlation, relatives), *rows], scores.z
    values = dict(zip(Row._fields, table.T, strict=True))
    # A group's mean that the trait is adjusted for has no error, and nothing to test.
    values["z"] = np.where(values["se"] > 1e-6, z.T, np.nan)
    values["p_value"] = 2 * special.ndtr(-np.abs(values["z"]))
    return goodness_dataset(labels, traits, values)


def ample_probes(fit: MixedEstimator) -> int:
    """How many probes leave the score tests with little error."""
    return _n_probes(fit.records.values.size * len(fit.records.traits))


def _n_probes(cost: int) -> int:
    return max(_PROBE_NUMBERS // cost, _FEWEST_PROBES)
