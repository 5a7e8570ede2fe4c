"""The ordered probit of one trait on its covariates, fitted as if people were independent."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mfam._linalg import group_sums
from mfam._typing import Bools, Floats, Ints

#: A slight penalty on the standardised slopes keeps them finite where a covariate separates cases.
_RIDGE = 1e-3
#: A slope is separated if that penalty is more than this part of its information.
_SEPARATED = 5e-3
#: Newton's method stops when a step promises less than this, or after so many steps.
_TOLERANCE, _MOST_STEPS = 1e-5, 100
#: A large fit starts from one to about so many of its people.
_PILOT = 20_000
#: Stands for the infinite ends of the first and the last category.
_FAR = 1e3


def density(x: Floats) -> Floats:
    """The standard normal density."""
    return np.asarray(np.exp(-x * x / 2) / np.sqrt(2 * np.pi))


def probability(lower: Floats, upper: Floats) -> Floats:
    """The standard normal probability of some intervals, with its digits even in the upper tail."""
    sign = np.where(lower + upper > 0, -1.0, 1.0)
    return np.asarray(
        np.maximum(sign * (special.ndtr(sign * upper) - special.ndtr(sign * lower)), 1e-300)
    )


def interval_means(lower: Floats, upper: Floats) -> Floats:
    """The means of the standard normal over some intervals."""
    means = (density(lower) - density(upper)) / probability(lower, upper)
    # Too far out for a float, an interval's mean is its nearer end.
    return np.asarray(np.clip(means, lower, upper))


def with_ends(thresholds: Floats) -> Floats:
    """Thresholds on a last axis, between the ends of the first and of the last category."""
    ends = np.full((*thresholds.shape[:-1], 1), _FAR)
    return np.concatenate([-ends, thresholds, ends], axis=-1)


@dataclass(frozen=True, eq=False)
class Probit:
    """A liability x b + e with standard normal e, whose category is the interval that it falls in.

    Attributes:
        thresholds: The cuts between the categories, where the design's columns are zero.
        slopes: b.
        separated: Which slopes the data would drive to infinity.
    """

    thresholds: Floats
    slopes: Floats
    separated: Bools

    @classmethod
    def fit(cls, category: Ints, design: Floats) -> "Probit":
        """The maximum likelihood fit, where each category from 0 up has somebody in it."""
        counts, n_slopes = np.bincount(category), design.shape[1]
        n_cuts = len(counts) - 1
        theta = np.append(special.ndtri(np.cumsum(counts)[:-1] / len(category)), np.zeros(n_slopes))
        if not (n_cuts and n_slopes):
            return cls(theta[:n_cuts], theta[n_cuts:], np.zeros(n_slopes, dtype=bool))
        pilot = slice(None, None, len(category) // _PILOT or 1)
        if (
            len(category) > 2 * _PILOT
            and np.bincount(category[pilot], None, len(counts)).min() > 20
        ):
            start = cls.fit(category[pilot], design[pilot])
            theta = theta if start.separated.any() else np.append(start.thresholds, start.slopes)
        value, score, information = _derivatives(theta, category, design)
        for _ in range(_MOST_STEPS):
            step = np.linalg.solve(information, score)
            if step @ score < _TOLERANCE:
                theta = theta + step
                break
            while (trial := _derivatives(theta + step, category, design))[0] < value - _TOLERANCE:
                step /= 2
            theta, (value, score, information) = theta + step, trial
        separated = _RIDGE * np.diag(np.linalg.inv(information))[n_cuts:] > _SEPARATED
        return cls(theta[:n_cuts], theta[n_cuts:], separated)

    def weights(self, category: Ints, design: Floats) -> tuple[Floats, Floats]:
        """Each person's weights in the slopes, on (person, slope); and their generalised residual.

        To first order, a slope's error is the sum of those products.
        """
        cuts, predictor = with_ends(self.thresholds), design @ self.slopes
        lower, upper = cuts[:-1] - predictor[:, None], cuts[1:] - predictor[:, None]
        residuals = interval_means(lower, upper)
        information = (probability(lower, upper) * residuals**2).sum(axis=1)
        centred = design - information @ design / information.sum()
        gram = (centred.T * information) @ centred + _RIDGE * np.eye(design.shape[1])
        return centred @ np.linalg.inv(gram), residuals[np.arange(len(design)), category]


def _derivatives(theta: Floats, category: Ints, design: Floats) -> tuple[float, Floats, Floats]:
    """The penalised log-likelihood at some thresholds and slopes, its score and its information."""
    n_cuts = len(theta) - design.shape[1]
    cuts, slopes = with_ends(theta[:n_cuts]), theta[n_cuts:]
    if (np.diff(cuts) <= 0).any():
        return -np.inf, theta, theta
    predictor = design @ slopes
    lower, upper = cuts[category] - predictor, cuts[category + 1] - predictor
    p = probability(lower, upper)
    below, above = density(lower) / p, density(upper) / p
    # Minus the second derivatives in a person's lower end, in their upper end, and in both.
    at_lower, at_upper, both = below * (below - lower), above * (above + upper), -below * above

    def by_cut(at_lower: Floats, at_upper: Floats) -> Floats:
        """Sums over people, for each threshold, of what belongs to their two ends."""
        lower_ends, upper_ends = (group_sums(x, category, n_cuts + 1) for x in (at_lower, at_upper))
        return lower_ends[1:] + upper_ends[:-1]

    score = np.append(by_cut(-below, above), (below - above) @ design - _RIDGE * slopes)
    neighbours = np.diag(np.bincount(category, both)[1:-1], 1)
    among_cuts = np.diag(by_cut(at_lower, at_upper)) + neighbours + neighbours.T
    at_lower, at_upper = at_lower + both, at_upper + both
    across = -np.array([by_cut(at_lower * column, at_upper * column) for column in design.T])
    among_slopes = (design.T * (at_lower + at_upper)) @ design + _RIDGE * np.eye(len(slopes))
    information = np.block([[among_cuts, across.T], [across, among_slopes]])
    return float(np.log(p).sum() - _RIDGE * slopes @ slopes / 2), score, information
