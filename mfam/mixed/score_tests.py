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
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from mfam._linalg import chunks, divide, whitener
from mfam._typing import Bools, Floats, Ints
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.probes import trace_probes

#: A departure is in the model already if less than this part of its information is its own.
_IN_MODEL = 1e-6
#: The most numbers that are projected at a time.
_MOST_NUMBERS = 1 << 22


class Evaluated(NamedTuple):
    """What the tests need of a departure, which may have several ways.

    Attributes:
        columns: K r, or for a mean x; on (record, trait, way).
        traces: Each probe's part of tr(P K), on (trait, way, probe); None for a mean.
        df: The degrees of freedom of its information.
    """

    columns: Floats
    traces: Floats | None
    df: float = np.inf


class Departure(Protocol):
    """One way, or a few of one kind, in which the model could be wrong."""

    def evaluate(self, tests: "ScoreTests") -> Evaluated:
        """Its products with the residuals and with the probes."""


@dataclass(frozen=True, eq=False)
class Covariance:
    """More covariance by a symmetric `kernel`, which is anything that multiplies with `@`."""

    kernel: Any

    def evaluate(self, tests: "ScoreTests") -> Evaluated:
        """As for any `Departure`."""
        traces = np.einsum("trc,rc->tc", tests.projected_probes, self.kernel @ tests.probes)
        return Evaluated((self.kernel @ tests.residuals)[..., None], traces[:, None])


@dataclass(frozen=True, eq=False)
class Means:
    """A slope on each of some `columns`, on (record, column)."""

    columns: Floats

    def evaluate(self, tests: "ScoreTests") -> Evaluated:
        """As for any `Departure`."""
        shape = *tests.residuals.shape, self.columns.shape[1]
        return Evaluated(np.broadcast_to(self.columns[:, None], shape), None)


@dataclass(frozen=True, eq=False)
class ResidualVariances:
    """More residual variance in each of some `groups`, which are 0 or 1 on (record, group)."""

    groups: Floats

    def evaluate(self, tests: "ScoreTests") -> Evaluated:
        """As for any `Departure`."""
        columns = tests.residuals[..., None] * self.groups[:, None]
        traces = self.groups.T @ (tests.projected_probes * tests.probes)
        return Evaluated(columns, traces, _df_of_variances(self.groups))


@dataclass(frozen=True, eq=False)
class Scales:
    """Larger units in each of some `groups`, so that all the components grow together.

    With D a group's diagonal matrix, the kernel is D V + V D.
    """

    groups: Floats

    def evaluate(self, tests: "ScoreTests") -> Evaluated:
        """As for any `Departure`."""
        columns, (errors, products) = tests.residuals[..., None] * self.groups[:, None], tests.by_v
        for trait in range(columns.shape[1]):
            columns[:, trait] = tests.fit.covariance_times(trait, columns[:, trait])
        columns += errors[..., None] * self.groups[:, None]
        return Evaluated(columns, 2 * self.groups.T @ products, _df_of_variances(self.groups))


def _df_of_variances(groups: Floats) -> float:
    """Half the size of the smallest group, counting the rest as one.

    A group that varies little by chance also seems to hold little information. With so many degrees
    of freedom, Student's t has about the tail that this gives to its score.
    """
    sizes = groups.sum(axis=0)
    return float(min(sizes.min(), (len(groups) - sizes.sum()) or np.inf) / 2)


@dataclass(frozen=True, eq=False)
class Scores:
    """The efficient scores of some departures in one trait, with their ways side by side.

    Attributes:
        departure: Which departure each way belongs to.
        covariance: That of the scores.
        least: For each way, the variance below which it is taken to be in the model.
        step: On (parameter, way), the change in theta that goes with a unit of each score.
        forms: r' K r, which is the same only for kernels that are.
        df: The degrees of freedom of each departure's covariance.
    """

    departure: Ints
    score: Floats
    covariance: Floats
    least: Floats
    step: Floats
    forms: Floats
    df: Floats

    @property
    def z(self) -> Floats:
        """Each way's normal deviate; NaN for one that the model has."""
        variance = self.covariance.diagonal()
        t = self.score / np.sqrt(np.where(variance > self.least, variance, np.nan))
        deviate = -special.ndtri(special.stdtr(self.df[self.departure], -np.abs(t)))
        return np.asarray(np.sign(t) * np.minimum(deviate, np.abs(t)))

    def _whitener(self, departure: int) -> tuple[Bools, Floats]:
        """A departure's ways that the model lacks, and columns that make them independent."""
        ways = (self.departure == departure) & (self.covariance.diagonal() > self.least)
        if not ways.any():
            return ways, np.empty((0, 0))
        sd = np.sqrt(self.covariance.diagonal()[ways])
        correlations = self.covariance[np.ix_(ways, ways)] / sd / sd[:, None]
        return ways, whitener(correlations, 1e5) / sd[:, None]

    def chi_square(self, departure: int) -> tuple[float, int, float]:
        """The statistic of all the ways of one departure, its degrees of freedom and p-value."""
        ways, whitening = self._whitener(departure)
        deviates = self.score[ways] @ whitening
        statistic, rank = float(deviates @ deviates), max(len(deviates), 1)
        return statistic, len(deviates), special.fdtrc(rank, self.df[departure], statistic / rank)

    def given(self, departure: int) -> "Scores":
        """The scores as they would be if the model allowed for one of the departures."""
        ways, whitening = self._whitener(departure)
        loadings = self.covariance[:, ways] @ whitening
        score = self.score - loadings @ (self.score[ways] @ whitening)
        covariance = self.covariance - loadings @ loadings.T
        return replace(self, score=score, covariance=covariance)

    def change(self, departure: int) -> Floats:
        """Newton's step in theta, if the model were to allow for a departure with one way."""
        ways = self.departure == departure
        return np.asarray(self.step[:, ways] @ self.score[ways])


class ScoreTests:
    """The score tests of a fit.

    Args:
        most_probes: The fewer they are, the more the traces' error adds to a score's variance.
            Small families need few, and have no such error.

    Attributes:
        directions: On (trait, trait), how a departure in each reaches all of them.
        residuals: r in each trait's direction, on (record, trait).
        projected_probes: P times the `probes` in each direction, on (trait, record, probe).
        is_exact: Whether no two relatives are in one probe.
    """

    def __init__(self, fit: MixedEstimator, most_probes: int) -> None:
        self.fit, self.directions, kernels = fit, fit.correlations, fit.model.kernels
        self.residuals = fit.projected @ self.directions
        self.probes = trace_probes(fit.cluster, len(fit.model.active), most_probes)
        self.is_exact = bool(np.bincount(fit.cluster).max() <= most_probes)
        self._spread = np.stack([kernel.times(fit.projected) for kernel in kernels])
        images, p = (
            np.stack([kernel.times(self.probes) for kernel in kernels]),
            len(self.directions),
        )
        self.projected_probes = np.zeros((p, *self.probes.shape))
        traces = np.empty((len(kernels), p, p, self.probes.shape[1]))
        for trait, unit in enumerate(np.eye(p)):
            solved = fit.project(self.probes[:, None] * unit[:, None])
            traces[:, :, trait] = np.einsum("krc,rtc->ktc", images, solved)
            along = np.tensordot(self.directions, solved, (1, 1))
            self.projected_probes += self.directions[trait, :, None, None] * along
        self._own_traces = fit.model.by_parameter(traces)
        forms = fit.model.by_parameter((fit.projected.T @ self._spread)[..., None])[:, 0]
        self._own_score = (forms - self._own_traces.sum(axis=1)) / 2

    @cached_property
    def by_v(self) -> tuple[Floats, Floats]:
        """V r on (record, trait); and V times the probes, times the `projected_probes`."""
        errors, products = np.empty_like(self.residuals), self.projected_probes.copy()
        for trait, own in enumerate(products):
            columns = np.column_stack([self.residuals[:, trait], self.probes])
            image = self.fit.covariance_times(trait, columns)
            errors[:, trait] = image[:, 0]
            own *= image[:, 1:]
        return errors, products

    def of(self, departures: Sequence[Departure]) -> list[Scores]:
        """Each trait's scores."""
        parts = [departure.evaluate(self) for departure in departures]
        return [self._scores(trait, parts) for trait in range(len(self.directions))]

    def _scores(self, trait: int, parts: Sequence[Evaluated]) -> Scores:
        columns = np.hstack([part.columns[:, trait] for part in parts])
        departure = np.repeat(np.arange(len(parts)), [part.columns.shape[-1] for part in parts])
        is_mean = np.array([part.traces is None for part in parts])[departure]
        traces = np.zeros((len(departure), self.probes.shape[1]))
        for place, part in enumerate(parts):
            traces[departure == place] = 0 if part.traces is None else part.traces[trait]

        half, forms = np.where(is_mean, 1, 0.5), self.residuals[:, trait] @ columns
        information, with_theta = self._information(trait, columns)
        information *= half * (is_mean == is_mean[:, None])
        with_theta *= ~is_mean / 2
        regression = self._regression(self._free(trait), with_theta)
        score = half * (forms - traces.sum(axis=1)) - self._own_score @ regression
        covariance = information - with_theta.T @ regression
        step = -regression * divide(1.0, covariance.diagonal())
        least = _IN_MODEL * information.diagonal() + 1e-9 * len(columns)
        is_tested = covariance.diagonal() > least

        covariance *= np.where(is_mean, 1, self._inflation(trait))
        if not self.is_exact:
            left = (traces - regression.T @ self._own_traces) * is_tested[:, None] / 2
            # The probes are too few to show how the errors of two scores go together.
            covariance += np.diag(left.var(axis=1, ddof=1) * left.shape[1])
        df = np.minimum([part.df for part in parts], 1e9)
        return Scores(
            departure, score, covariance, np.where(is_tested, least, np.inf), step, forms, df
        )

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
        return np.asarray(self.fit.theta + self.fit.inverse_information @ self._own_score)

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
        """How many times more a square varies than it would if the trait were normal."""
        squares, expected = (
            self.residuals[:, trait] ** 2,
            (self.projected_probes[trait] * self.probes).sum(axis=1),
        )
        kurtosis = np.mean((squares / squares.mean()) ** 2) / np.mean(
            (expected / expected.mean()) ** 2
        )
        return max(float(kurtosis - 1) / 2, 1.0)
