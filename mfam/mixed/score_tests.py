"""Rao's score tests of a fitted mixed model against departures from it, with no refit.

A departure in the covariance is one more kernel K among the records. With r = P y, its score is

    U = (r' K r - tr(P K)) / 2

and its information is (K r)' P (K r) / 2, as for the model's own parameters. Regressing U on their
scores gives the efficient score (Neyman 1959), which holds on the boundary too. All the traces come
from the same probes, so most of their error cancels in that regression. A departure in the mean is
a column x, with score x' r and information x' P x.

P allows for every other record, so selection on the recorded traits is no departure. With several
traits, a departure in one reaches the others as far as they are correlated with it. The test is
then of the trait itself, and not of what the others leave of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mfam._linalg import chunks, divide, whitener
from mfam._typing import Bools, Floats, Ints
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.probes import trace_probes

#: A departure is in the model already if less than this part of its information is its own.
_IN_MODEL = 1e-6
#: The most numbers that are projected at a time.
_MOST_NUMBERS = 1 << 22


class Departure(Protocol):
    """One way, or a few of one kind, in which the model could be wrong."""

    def evaluate(self, tests: "ScoreTests") -> tuple[Floats, Floats | None]:
        """K r on (record, trait, way) and tr(P K) on (trait, way); or for means, x and None."""


@dataclass(frozen=True, eq=False)
class Covariance:
    """More covariance by a symmetric `kernel`, which is anything that multiplies with `@`."""

    kernel: Any

    def evaluate(self, tests: "ScoreTests") -> tuple[Floats, Floats]:
        """As for any `Departure`."""
        probed = tests.projected_probes.reshape(len(tests.directions), -1)
        traces = probed @ (self.kernel @ tests.probes).ravel()
        return (self.kernel @ tests.residuals)[..., None], traces[:, None]


@dataclass(frozen=True, eq=False)
class Means:
    """A slope on each of some `columns`, on (record, column)."""

    columns: Floats

    def evaluate(self, tests: "ScoreTests") -> tuple[Floats, None]:
        """As for any `Departure`."""
        shape = *tests.residuals.shape, self.columns.shape[1]
        return np.broadcast_to(self.columns[:, None], shape), None


@dataclass(frozen=True, eq=False)
class ResidualVariances:
    """More residual variance in each of some `groups`, which are 0 or 1 on (record, group)."""

    groups: Floats

    def evaluate(self, tests: "ScoreTests") -> tuple[Floats, Floats]:
        """As for any `Departure`."""
        return tests.residuals[..., None] * self.groups[:, None], tests.diagonal @ self.groups


@dataclass(frozen=True, eq=False)
class Scales:
    """Larger units in each of some `groups`, so that all the components grow together.

    With D a group's diagonal matrix, the kernel is D V + V D.
    """

    groups: Floats

    def evaluate(self, tests: "ScoreTests") -> tuple[Floats, Floats]:
        """As for any `Departure`."""
        columns = tests.residuals[..., None] * self.groups[:, None]
        for trait, (errors, _) in enumerate(tests.times_covariance):
            columns[:, trait] = tests.fit.covariance_times(trait, columns[:, trait])
            columns[:, trait] += errors[:, None] * self.groups
        return columns, 2 * np.array(
            [diagonal for _, diagonal in tests.times_covariance]
        ) @ self.groups


@dataclass(frozen=True, eq=False)
class Scores:
    """The efficient scores of some departures in one trait, with their ways side by side.

    Attributes:
        departure: Which departure each way belongs to.
        covariance: That of the scores.
        least: For each way, the variance below which it is taken to be in the model.
        step: On (parameter, way), the change in theta that goes with a unit of each score.
        forms: r' K r, which is the same only for kernels that are.
    """

    departure: Ints
    score: Floats
    covariance: Floats
    least: Floats
    step: Floats
    forms: Floats

    @property
    def z(self) -> Floats:
        """Each way's normal deviate; NaN for one that the model has."""
        variance = self.covariance.diagonal()
        return np.asarray(self.score / np.sqrt(np.where(variance > self.least, variance, np.nan)))

    def _whitener(self, departure: int) -> tuple[Bools, Floats]:
        """A departure's ways that the model lacks, and columns that make them independent."""
        ways = (self.departure == departure) & (self.covariance.diagonal() > self.least)
        if not ways.any():
            return ways, np.empty((0, 0))
        sd = np.sqrt(self.covariance.diagonal()[ways])
        correlations = self.covariance[np.ix_(ways, ways)] / sd / sd[:, None]
        return ways, whitener(correlations, 1e5) / sd[:, None]

    def chi_square(self, departure: int) -> tuple[float, int]:
        """The statistic of all the ways of one departure, and its degrees of freedom."""
        ways, whitening = self._whitener(departure)
        deviates = self.score[ways] @ whitening
        return float(deviates @ deviates), len(deviates)

    def given(self, departure: int) -> "Scores":
        """The scores as they would be if the model allowed for one of the departures."""
        ways, whitening = self._whitener(departure)
        loadings = self.covariance[:, ways] @ whitening
        score = self.score - loadings @ (self.score[ways] @ whitening)
        covariance = self.covariance - loadings @ loadings.T
        return Scores(self.departure, score, covariance, self.least, self.step, self.forms)

    def change(self, departure: int) -> Floats:
        """Newton's step in theta, if the model were to allow for a departure with one way."""
        ways = self.departure == departure
        return np.asarray(self.step[:, ways] @ self.score[ways])


class ScoreTests:
    """The score tests of a fit.

    Args:
        most_probes: The traces' error adds about one part in so many to a score's variance. Small
            families need few, and have none.

    Attributes:
        directions: On (trait, trait), how a departure in each reaches all of them.
        residuals: r in each trait's direction, on (record, trait).
        projected_probes: P times the `probes` in each direction, on (trait, record, probe).
        diagonal: That of P in each trait's direction, on (trait, record).
    """

    def __init__(self, fit: MixedEstimator, most_probes: int) -> None:
        self.fit, self.directions, kernels = fit, fit.correlations, fit.model.kernels
        projected = fit.projected
        self.residuals = projected @ self.directions
        self.probes = trace_probes(fit.cluster, len(fit.model.active), most_probes)
        n_probes, is_exact = self.probes.shape[1], np.bincount(fit.cluster).max() <= most_probes
        self._probing_error = 0 if is_exact else 1 / n_probes
        self._spread = np.stack([kernel.times(projected) for kernel in kernels])
        images = np.stack([kernel.times(self.probes) for kernel in kernels])
        p = len(self.directions)
        self.projected_probes = np.zeros((p, *self.probes.shape))
        slopes = projected.T @ self._spread
        for trait, unit in enumerate(np.eye(p)):
            solved = fit.project(self.probes[:, None] * unit[:, None]).swapaxes(0, 1).reshape(p, -1)
            slopes[:, :, trait] -= images.reshape(len(kernels), -1) @ solved.T
            along = self.directions[trait][:, None] * (self.directions @ solved)
            self.projected_probes += along.reshape(self.projected_probes.shape)
        self.diagonal = np.einsum("trc,rc->tr", self.projected_probes, self.probes)
        self._own_score = fit.model.by_parameter(slopes[..., None])[:, 0] / 2

    @cached_property
    def times_covariance(self) -> list[tuple[Floats, Floats]]:
        """For each trait, V r and the diagonal of V P."""
        products = []
        for trait, projected in enumerate(self.projected_probes):
            columns = np.column_stack([self.residuals[:, trait], self.probes])
            image = self.fit.covariance_times(trait, columns)
            products.append((image[:, 0], np.einsum("rc,rc->r", projected, image[:, 1:])))
        return products

    def of(self, departures: Sequence[Departure]) -> list[Scores]:
        """Each trait's scores."""
        parts = [departure.evaluate(self) for departure in departures]
        widths = [columns.shape[-1] for columns, _ in parts]
        departure = np.repeat(np.arange(len(parts)), widths)
        is_mean = np.repeat([traces is None for _, traces in parts], widths)
        scores = []
        for trait in range(len(self.directions)):
            columns, traces = np.hstack([c[:, trait] for c, _ in parts]), np.zeros(len(departure))
            traces[~is_mean] = [t for _, own in parts if own is not None for t in own[trait]]
            scores.append(self._scores(trait, departure, columns, traces, is_mean))
        return scores

    def _scores(
        self, trait: int, departure: Ints, columns: Floats, traces: Floats, is_mean: Bools
    ) -> Scores:
        half, forms = np.where(is_mean, 1, 0.5), self.residuals[:, trait] @ columns
        information, with_theta = self._information(trait, columns)
        information *= half * (is_mean == is_mean[:, None])
        with_theta *= ~is_mean / 2
        regression = self._regression(self._free(trait), with_theta)
        score = half * (forms - traces) - self._own_score @ regression
        covariance = information - with_theta.T @ regression
        step = -regression * divide(1.0, covariance.diagonal())
        least = _IN_MODEL * information.diagonal() + 1e-9 * len(columns)
        inflation = np.where(is_mean, 1, self._inflation(trait))
        return Scores(departure, score, covariance * inflation, least * inflation, step, forms)

    def _information(self, trait: int, columns: Floats) -> tuple[Floats, Floats]:
        """c' P c for columns c in a trait's direction; and (dV/dtheta r)' P c."""
        direction, n = self.directions[trait], columns.shape[1]
        own, crossed = np.empty((n, n)), np.empty((len(self._own_score), n))
        for run in chunks(n, self.residuals.size, _MOST_NUMBERS):
            solved = self.fit.project(columns[:, None, run] * direction[:, None])
            own[:, run] = columns.T @ (direction @ solved)
            products = np.tensordot(self._spread, solved, (1, 0)).swapaxes(1, 2)
            crossed[:, run] = self.fit.model.by_parameter(products)
        return (own + own.T) / 2, crossed

    def _regression(self, free: Bools, with_theta: Floats) -> Floats:
        """The inverse information among some parameters, times columns on (parameter, column)."""
        information = self.fit.point.average_information[np.ix_(free, free)]
        sd = np.sqrt(information.diagonal())
        whitening = whitener(information / sd / sd[:, None], 1.0) / sd[:, None]
        regression = np.zeros_like(with_theta)
        regression[free] = whitening @ (whitening.T @ with_theta[free])
        return regression

    @cached_property
    def _unbounded(self) -> Floats:
        """About where theta would be if no component had to be positive."""
        return self.fit.theta + self.fit.inverse_information @ self._own_score

    def _free(self, trait: int) -> Bools:
        """The parameters that can take up a departure: all but variances that would be negative."""
        fit = self.fit
        # A covariance that is wrongly held at zero is no fault of either trait's own model.
        free = fit.estimated | (fit.random.held & (fit.point.average_information.diagonal() > 1e-6))
        if fit.singular:
            variances = np.einsum("cii->ci", fit.random.numbers)[
                :, fit.random.groups.trait == trait
            ]
            variances = variances[(variances >= 0) & fit.random.is_variance[variances]]
            free[variances] &= self._unbounded[variances] > 0
        return free

    def _inflation(self, trait: int) -> float:
        """How many times more a square varies than with a normal trait and exact traces."""
        squares, expected = self.residuals[:, trait] ** 2, self.diagonal[trait]
        kurtosis = np.mean((squares / squares.mean()) ** 2) / np.mean(
            (expected / expected.mean()) ** 2
        )
        return max(float(kurtosis - 1) / 2, 1.0) + self._probing_error
