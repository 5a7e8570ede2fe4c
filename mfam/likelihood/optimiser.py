"""Climbing the likelihood, also where its maximum is on the semidefinite boundary.

The first steps are Fisher scoring, and later ones move to Newton's method as far as the observed
information allows. A step is halved until the objective rises. C is moved through a factor of it,
so it stays semidefinite, and a maximum on the boundary is an ordinary one in that factor. So is A
where there are gaps; complete data keep it from the boundary by themselves.
Equalities enter through an augmented Lagrangian.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, pairwise

import numpy as np

from mfam._linalg import positive_part
from mfam._progress import track
from mfam._typing import Floats, Ints
from mfam.likelihood.constraints import Constraints
from mfam.likelihood.objective import Point

MOST_ITERATIONS = 2000
_GAIN = 1e-10
_GAP = 1e-10
_SINGULAR = 1e12


class UnboundedError(Exception):
    """The likelihood has no maximum: on the way to `point`, it rose without end."""

    def __init__(self, point: Point) -> None:
        self.point = point


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where the iteration ended, and the objective after each step of its last ascent."""

    point: Point
    converged: bool
    n_iterations: int
    path: list[float]


@dataclass(frozen=True, eq=False)
class _Merit:
    """The log-likelihood, less multiplier @ gap + stiffness |gap|^2 / 2."""

    point: Point
    constraints: Constraints
    multiplier: Floats
    stiffness: float

    @cached_property
    def _at(self) -> tuple[Floats, Floats]:
        return self.constraints.at(self.point.theta)

    @property
    def gap(self) -> Floats:
        return self._at[0]

    @property
    def pull(self) -> Floats:
        return self.multiplier + self.stiffness * self.gap

    @property
    def value(self) -> float:
        return self.point.value - float(self.gap @ (self.multiplier + self.pull)) / 2

    @cached_property
    def score(self) -> Floats:
        return self.point.score - self.pull @ self._at[1]

    def curvature(self, observed: bool) -> Floats:
        penalty = self.stiffness * self._at[1].T @ self._at[1]
        if not observed:
            return self.point.information + penalty
        bend = self.constraints.hessian(self.point.theta, self.pull)
        return self.point.observed_information + penalty + bend

    def moved(self, theta: Floats) -> "_Merit | None":
        components = self.constraints.layout.unpack(theta)
        if not (np.diag(components.between + components.within) > 0).all():
            return None
        point = self.point.objective.at(theta)
        return None if point is None else replace(self, point=point)


class _Factor:
    """Coordinates S, lower triangular, for a part M of C or A: M = V (D + S) (D + S)' V'.

    V and D^2 are the eigenvectors and eigenvalues of the present M, largest first, so a zero
    eigenvalue leaves no direction undetermined.

    Attributes:
        numbers: The parameter at each place of M.
        own: Those of its upper triangle, which the coordinates stand for.
    """

    def __init__(self, numbers: Ints, theta: Floats) -> None:
        self.numbers, self.upper = numbers, np.triu_indices(len(numbers))
        self.own = numbers[self.upper]
        values, vectors = np.linalg.eigh(theta[numbers])
        # A floor keeps a way off the boundary open, should the score point inwards.
        self.root, self.vectors = np.sqrt(np.maximum(values[::-1], 1e-14)), vectors[:, ::-1]
        self.i, self.j = np.tril_indices(len(numbers))
        down, across = (self.vectors[ends] for ends in self.upper)
        products = down[:, self.i] * across[:, self.j] + down[:, self.j] * across[:, self.i]
        self.jacobian = products * self.root[self.j]

    def bend(self, slope: Floats, observed: bool) -> Floats:
        """The curvature that comes from the coordinates themselves."""
        outward = -self.vectors.T @ slope[self.numbers] @ self.vectors
        outward = outward if observed else positive_part(outward)
        return np.asarray(2 * outward[self.i[:, None], self.i] * (self.j[:, None] == self.j))

    def moved(self, step: Floats) -> Floats:
        factor = np.diag(self.root)
        factor[self.i, self.j] += step
        factor = self.vectors @ factor
        return np.asarray((factor @ factor.T)[self.upper])


class _Chart:
    """Coordinates near a point: factors of the semidefinite parts, then the rest of theta."""

    def __init__(self, merit: _Merit) -> None:
        self.merit, constraints = merit, merit.constraints
        self.factors = [_Factor(part, merit.point.theta) for part in constraints.definite_parts]
        self.plain = np.ones(len(constraints.layout), dtype=bool)
        for numbers in (constraints.implied_zeros, *(factor.own for factor in self.factors)):
            self.plain[numbers] = False
        self.ends = np.cumsum([0, *(len(factor.own) for factor in self.factors)])
        self.score = self._through(merit.score)

    def _through(self, derivative: Floats) -> Floats:
        parts = [factor.jacobian.T @ derivative[factor.own] for factor in self.factors]
        return np.concatenate([*parts, derivative[self.plain]])

    def curvature(self, observed: bool) -> Floats:
        merit = self.merit
        curvature = self._through(self._through(merit.curvature(observed)).T)
        slope = merit.score / merit.constraints.layout.multiplicity
        for factor, (start, stop) in zip(self.factors, pairwise(self.ends), strict=True):
            curvature[start:stop, start:stop] += factor.bend(slope, observed)
        if not merit.point.objective.observed.sees_all:
            # Levenberg's damping holds still what the data leave open, and fades at the maximum.
            damping = np.linalg.norm(self.score) + 1e-9 * merit.point.objective.n_vectors
            curvature += damping * np.eye(len(curvature))
        return curvature

    def theta(self, step: Floats) -> Floats:
        theta = np.where(self.plain, self.merit.point.theta, 0.0)
        theta[self.plain] += step[self.ends[-1] :]
        for factor, (start, stop) in zip(self.factors, pairwise(self.ends), strict=True):
            theta[factor.own] = factor.moved(step[start:stop])
        return theta


def maximise(start: Point, constraints: Constraints, progress: bool = False) -> Optimum:
    """The maximum that is reached from a start."""
    weight = start.objective.n_vectors
    merit = _Merit(start, constraints, np.zeros(len(constraints.at(start.theta)[0])), 10 * weight)
    if constraints.empty_slots.any():
        merit = merit.moved(_emptied(start.theta, constraints)) or merit
    noise = _GAIN + 1e-15 * weight * constraints.layout.width
    path, rounds = [merit.value], 0
    for iteration in track(count(1), "Likelihood", progress):
        merit, gain, moved = _step(merit, newton=iteration > 2)
        path.append(merit.value)
        if merit.point.sharpest > _SINGULAR:
            raise UnboundedError(merit.point)
        if gain < noise or not moved:
            gap, rounds = np.abs(merit.gap).max(initial=0), rounds + 1
            if gap < _GAP or rounds > 25:
                converged = gain < 1000 * noise and gap < 1000 * _GAP
                return Optimum(merit.point, bool(converged), iteration, path)
            merit = _Merit(
                merit.point, constraints, merit.pull, min(10 * merit.stiffness, 1e7 * weight)
            )
            path = [merit.value]
        if iteration >= MOST_ITERATIONS:
            break
    return Optimum(merit.point, False, MOST_ITERATIONS, path)


def _emptied(theta: Floats, constraints: Constraints) -> Floats:
    """Theta with the empty rows of C at zero, and their variance moved to A."""
    components, empty = constraints.layout.unpack(theta), constraints.empty_slots
    within = components.within + np.diag(np.diag(components.between) * empty)
    return constraints.layout.pack(components.between * np.outer(~empty, ~empty), within)


def _step(merit: _Merit, newton: bool) -> tuple[_Merit, float, bool]:
    """The next point, the gain that the step promised, and whether the objective rose."""
    chart = _Chart(merit)
    step = _direction(chart, newton)
    gain = float(step @ chart.score) / 2
    step /= max(np.abs(step).max(), 1)
    for _ in range(1 if gain < _GAIN else 50):
        trial = merit.moved(chart.theta(step))
        # A step that promises less than the rounding of the objective cannot be judged by it.
        if trial and (
            trial.value > merit.value or (gain < _GAIN and trial.value > merit.value - _GAIN)
        ):
            return trial, gain, True
        step /= 2
    return merit, gain, False


def _direction(chart: _Chart, newton: bool) -> Floats:
    """The step for the observed curvature, mixed with as much of the expected as it needs."""
    observed = chart.curvature(observed=True) if newton else None
    if observed is not None and (step := _solve(observed, chart.score)) is not None:
        return step
    expected = chart.curvature(observed=False)
    if observed is not None:
        for share in (0.01, 0.1, 0.3):
            if (step := _solve(observed + share * (expected - observed), chart.score)) is not None:
                return step
    for ridge in 10.0 ** np.arange(-14, 1, 2):
        if (step := _solve(expected + ridge * np.diag(np.diag(expected)), chart.score)) is not None:
            return step
    raise UnboundedError(chart.merit.point)


def _solve(curvature: Floats, score: Floats) -> Floats | None:
    from scipy.linalg import cho_factor, cho_solve

    try:
        return np.asarray(cho_solve(cho_factor(curvature, check_finite=False), score), dtype=float)
    except np.linalg.LinAlgError:
        return None
