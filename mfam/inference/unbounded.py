"""The stabilised scale for an estimate that is a covariance, and need not lie within +/-1.

Across two traits, a low estimate comes with low estimates of both traits' own covariances, and so
with too small an error. If those are held where they are, the truth lies above the interval twice
as often as it should. For a Wishart matrix on n degrees of freedom the entry has the variance
V(x) = (ab + x^2) / n; and, given that it is x where r was seen, a and b are each likeliest to be
1 + (x - r) V' / V times their estimates. All that can be read from V itself, as n = 2 / V''.
"""

from collections.abc import Callable

import numpy as np

from mfam._linalg import divide
from mfam._typing import Bools, Floats
from mfam.inference.pivots import Estimates, Pivot, Stabilised


class Unbounded(Pivot):
    """`Stabilised` on the plain scale. The limits stop at `bound`, unless the estimate is past it.

    Args:
        variance: Gives the variances at any true values.
        across: The entries that are between two traits.
    """

    def __init__(
        self,
        known: Estimates,
        variance: Callable[[Floats], Floats],
        across: Bools,
        bound: float = np.inf,
    ) -> None:
        value, se, bias, df = known
        if across.any():
            variance, units = _following(known, variance, across)
            df = units if df is None else df
        # So far inside (-1, 1), atanh has no effect.
        self._unit = unit = 100 * (1 + np.abs(value) + se)
        self._bound = np.where(np.abs(value) < bound, bound, np.inf)
        small = Estimates(value / unit, se / unit, bias / unit, df)
        self._pivot = Stabilised(small, lambda x: variance(x * unit))

    def deviate(self, rho: Floats) -> Floats:
        return self._pivot.deviate(rho / self._unit)

    def limit(self, deviate: Floats) -> Floats:
        return np.clip(self._pivot.limit(deviate) * self._unit, -self._bound, self._bound)


def _following(
    known: Estimates, variance: Callable[[Floats], Floats], across: Bools
) -> tuple[Callable[[Floats], Floats], Floats]:
    """V with a and b following x; and n."""
    below, at, above = (variance(known.value + side * known.se) for side in (-1, 0, 1))
    slope = (above - below) / (2 * known.se)
    bend = across * np.fmax(above + below - 2 * at, 0) / known.se**2

    def following(x: Floats) -> Floats:
        own, step = variance(x), x - known.value
        rise = slope + bend * step
        share = (bend > 0) * np.fmax(1 - divide(rise**2, 2 * bend * own), 0)
        factor = np.fmax(1 + step * divide(rise, own), 0.1)
        return np.asarray(own * (1 + share * (factor**2 - 1)))

    return following, 2 / np.clip(bend, 1e-12, 1)
