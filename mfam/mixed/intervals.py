"""Confidence limits that respect their ranges, from an approximate profile likelihood.

Near its maximum the log-likelihood is a quadratic, given by the score and the average information.
That is profiled exactly over the few parameters behind one quantity, within their own cone of
possible values. Each limit is then moved for the third derivative in its direction, since the
likelihood of a variance falls more slowly upwards than downwards. In a small or a selected study
that is not enough, and each limit is the start of a short search along the true profile.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import zip_longest
from math import sqrt

import numpy as np
from numpy.polynomial.polynomial import polyder

from mfam._typing import Floats, Ints
from mfam.inference.optimiser import UnboundedError, point_on_profile
from mfam.inference.parameters import Correlations
from mfam.mixed.estimator import MixedEstimator

#: Beyond this, the series in the third derivative no longer holds. It is about 9 degrees of
#: freedom.
_MOST_BEND = 0.7
#: In a study of up to so many people, limits are taken from the true profile. In a larger one only
#: the first component's are, in a pedigree, which may be selected; and only if that is cheap.
_SMALL_STUDY = 1000
#: That is done component by component, until about so many operations are spent: a few seconds.
_MOST_WORK = 1e10
#: The search along a profile ends after so many points, or at one so near the normal deviate.
_MOST_SECANTS, _NEAR_ENOUGH = 5, 0.15


def proportion_range(fit: MixedEstimator) -> tuple[float, float]:
    """The range of a proportion of variance. With negative components, it is merely very wide."""
    return (-5.0, 6.0) if fit.spec.allow_negative else (0.0, 1.0)


class Quantity(ABC):
    """A function of a few parameters, in the quadratic approximation to the likelihood.

    Attributes:
        numbers: The places of those parameters in theta.
        estimate: Its value in the fit, which its interval always contains.
        ends: Its least and greatest possible values.
        forms: If it is a ratio, its forms as `Correlations` takes them.
    """

    forms: Floats

    def __init__(
        self, fit: MixedEstimator, numbers: Ints, estimate: float, ends: tuple[float, float]
    ) -> None:
        self.numbers, self.estimate = numbers, estimate
        self.ends = min(ends[0], estimate), max(ends[1], estimate)
        self.signed = fit.spec.allow_negative
        covariance = fit.covariance[np.ix_(numbers, numbers)]
        values, vectors = np.linalg.eigh(covariance)
        self._whitener = (vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))).T
        self._to_theta = fit.covariance[:, numbers] @ self._whitener.T
        # One Newton step leads to the quadratic's summit, which lies outside a boundary.
        summit = fit.point.theta[numbers] + fit.covariance[numbers] @ fit.point.score
        self._summit = self._whitener @ summit
        self._best_value, self._best = self.maximum()

    @abstractmethod
    def nearest(self, value: float) -> Floats:
        """The whitened parameters that are nearest the summit, of those that give a value."""

    @abstractmethod
    def maximum(self) -> tuple[float, Floats]:
        """The value, and the whitened parameters, that are nearest the summit of all."""

    def _weights(self, generators: Floats, target: Floats) -> Floats:
        """The weights of some whitened columns that come nearest a target; none negative."""
        from scipy.optimize import lsq_linear

        weights = np.linalg.lstsq(generators, target, rcond=None)[0]
        if not self.signed and (weights < 0).any():
            # The columns may be dependent, which `nnls` cannot bear in some versions of SciPy.
            weights = lsq_linear(generators, target, (0, np.inf), "bvls").x
        return np.asarray(weights, dtype=float)

    def _distance(self, point: Floats) -> float:
        return float((point - self._summit) @ (point - self._summit))

    def limit(self, side: int, z: float) -> float:
        """The lower (side 0) or upper limit, at which the signed root of the deviance is z."""
        from scipy.optimize import brentq

        least, end = self._distance(self._best), self.ends[side]

        def surplus(value: float) -> float:
            return sqrt(max(self._distance(self.nearest(value)) - least, 0)) - z

        start = float(np.clip(self._best_value, *self.ends))
        if surplus(end) <= 0:
            return end
        limit = start if surplus(start) >= 0 else brentq(surplus, start, end, xtol=1e-7)
        return float(max(limit, self.estimate) if side else min(limit, self.estimate))

    def step(self, value: float) -> tuple[Floats, float]:
        """The change in all of theta from the maximum to a value, and its squared length."""
        whitened = self.nearest(value) - self._best
        return self._to_theta @ whitened, float(whitened @ whitened)


class Proportion(Quantity):
    """The proportion of one trait's variance that some components make up."""

    def __init__(self, fit: MixedEstimator, trait: int, chosen: Floats) -> None:
        numbers, self._chosen = fit.numbers[:, trait, trait], chosen > 0
        variances = fit.theta[numbers]
        self.forms = fit.proportion_forms(chosen, np.array([trait]), np.array([trait]))
        estimate = float(chosen @ variances / variances.sum())
        super().__init__(fit, numbers, estimate, proportion_range(fit))

    def nearest(self, value: float) -> Floats:
        inside, outside = self._whitener[:, self._chosen], self._whitener[:, ~self._chosen]
        edges = value * inside[:, :, None] + (1 - value) * outside[:, None, :]
        edges = edges.reshape(len(edges), -1)
        return np.asarray(edges @ self._weights(edges, self._summit))

    def maximum(self) -> tuple[float, Floats]:
        variances = self._weights(self._whitener, self._summit)
        value = (
            variances[self._chosen].sum() / variances.sum() if variances.any() else self.estimate
        )
        return float(value), self._whitener @ variances


class Variance(Quantity):
    """One component's variance of one trait."""

    def __init__(self, fit: MixedEstimator, trait: int, component: int) -> None:
        numbers, self._component = fit.numbers[:, trait, trait], component
        estimate = float(fit.theta[numbers[component]])
        reach = 100 * fit.covariance[numbers[component], numbers[component]] ** 0.5
        least = 0.0 if fit.constraints.definite[component] else estimate - reach
        super().__init__(fit, numbers, estimate, (least, estimate + reach))

    def nearest(self, value: float) -> Floats:
        held = value * self._whitener[:, self._component]
        others = np.delete(self._whitener, self._component, axis=1)
        return np.asarray(held + others @ self._weights(others, self._summit - held))

    def maximum(self) -> tuple[float, Floats]:
        variances = self._weights(self._whitener, self._summit)
        return float(variances[self._component]), self._whitener @ variances


class Correlation(Quantity):
    """One component's correlation between two traits, whose variances in it are positive."""

    def __init__(self, fit: MixedEstimator, component: int, first: int, second: int) -> None:
        numbers = fit.numbers[component][[first, first, second], [first, second, second]]
        self.forms = fit.correlation_forms(component, np.array([first]), np.array([second]))
        a, covariance, b = fit.theta[numbers]
        estimate = covariance / np.sqrt(a * b)
        estimate = np.clip(estimate, -1, 1) if fit.constraints.definite[component] else estimate
        super().__init__(fit, numbers, float(estimate), (-1.0, 1.0))

    def nearest(self, value: float) -> Floats:
        # With t the ratio of the two standard deviations, the parameters lie on the ray through
        # (1, value t, t^2). The summit's squared projection on it is top(t)^2 / bottom(t), for two
        # polynomials, and is greatest at a turning point or at an end.
        columns = self._whitener * [1, value, 1]
        top = self._summit @ columns
        bottom = np.sum([np.convolve(row, row) for row in columns], axis=0)
        turning = 2 * np.convolve(polyder(top), bottom) - np.convolve(top, polyder(bottom))
        roots = np.roots(turning[:-1][::-1])  # The highest power cancels.
        t = np.append(np.abs(roots), [0, 1e8])
        rays = columns @ np.stack([np.ones(len(t)), t, t * t])
        rays /= np.linalg.norm(rays, axis=0)
        reach = self._summit @ rays
        return np.asarray(rays[:, reach.argmax()] * max(reach.max(), 0))

    def maximum(self) -> tuple[float, Floats]:
        a, covariance, b = np.linalg.solve(self._whitener, self._summit)
        if min(a, b) > 0 and abs(value := covariance / np.sqrt(a * b)) <= self.ends[1]:
            return float(value), self._summit
        value = min(self.ends, key=lambda end: self._distance(self.nearest(end)))
        return value, self.nearest(value)


def n_profiled(fit: MixedEstimator) -> int:
    """For how many components, from the first, the limits are taken from the true profile."""
    equations = fit.point.equations
    p, n_parameters = equations.n_traits, len(fit.theta)
    step = 1000 * equations.n_observations * n_parameters + (equations.pattern.n_core * p) ** 3 / 4
    affordable = _MOST_WORK / (4 * step * p * (p + 1))
    is_small = len(np.unique(fit.records.person_numbers)) <= _SMALL_STUDY
    return int(affordable) if is_small else int(affordable >= 4 and fit.spec.kinship is None)


def limits(
    fit: MixedEstimator, quantities: Sequence[Quantity], z: float, profiled: Sequence[bool] = ()
) -> Floats:
    """The lower and upper limit of each quantity, on (2, quantity).

    Args:
        profiled: Which of them to take from the true profile; by default, none.
    """
    wanted = [(quantity, side) for side in (0, 1) for quantity in quantities]
    if not wanted:
        return np.empty((2, 0))
    steps = [quantity.step(quantity.limit(side, z)) for quantity, side in wanted]
    changes, lengths = map(np.array, zip(*steps, strict=True))
    # Over a step of squared length h and third derivative k, the signed root of the deviance is
    # that of the quadratic times 1 - k / 6h. The next term is that of a scaled chi-square.
    bend = fit.point.third_derivatives(changes) / (6 * np.maximum(lengths, 1e-12))
    bend = np.clip(bend, -_MOST_BEND, _MOST_BEND)
    stretches = np.exp(bend + 5 / 16 * bend**2)
    values = []
    for (quantity, side), stretch, check in zip_longest(wanted, stretches, [*profiled] * 2):
        value = quantity.limit(side, z * stretch)
        values.append(_profiled(fit, quantity, side, value, z) if check else value)
    return np.array(values).reshape(2, -1)


def _profiled(fit: MixedEstimator, quantity: Quantity, side: int, value: float, z: float) -> float:
    """A limit on the true profile, by the secant method from a first value.

    The root of the deviance is nearly linear, so a point or two on the profile are enough.
    """
    estimate, end, point = quantity.estimate, quantity.ends[side], fit.point
    last_reach, last_root, reach, room = 0.0, 0.0, abs(value - estimate), abs(end - estimate)
    if reach < 1e-3:
        return value
    for _ in range(_MOST_SECANTS):
        # The penalty leaves a point a tenth short. A correlation of 1 may have no likelihood.
        target = estimate + np.sign(end - estimate) * min(1.1 * reach, 0.999 * room)
        fixed = fit.constraints.with_ratios(quantity.forms, np.eye(1), target)
        try:
            point = point_on_profile(point, fixed, 10 * (z / reach) ** 2)
        except UnboundedError:
            break
        reached = abs(Correlations(quantity.forms, point.theta).value.item() - estimate)
        root = sqrt(2 * max(fit.point.value - point.value, 0))
        slope = (root - last_root) / (reached - last_reach) if reached != last_reach else 0
        at_end, reach = reach == room, reached + (z - root) / max(slope, 1e-9)
        reach = float(np.clip(reach, reached / 2, min(3 * reached, room)))
        if abs(root - z) < _NEAR_ENOUGH or (at_end and reach == room):
            break
        last_reach, last_root = reached, root
    return end if reach == room else float(estimate + np.sign(end - estimate) * reach)
