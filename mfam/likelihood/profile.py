"""Profile-likelihood limits for single correlations."""

from contextlib import suppress
from functools import cache

import numpy as np

from mfam._progress import track
from mfam._typing import Floats
from mfam.inference.entries import Entries
from mfam.inference.intervals import quantile
from mfam.likelihood.constraints import Constraints
from mfam.likelihood.objective import Point
from mfam.likelihood.optimiser import UnboundedError, maximise


class _ProfileError(Exception):
    """A constrained fit failed, or rose above the maximum."""


def profile_limits(
    best: Point,
    constraints: Constraints,
    entries: Entries,
    estimate: Floats,
    se: Floats,
    level: float,
    progress: bool,
) -> Floats:
    """Profile-likelihood limits on (2, entry); NaN where the profile could not be followed.

    A limit is where twice the fall in log-likelihood reaches its chi-square quantile.
    """
    z = float(quantile(level))
    limits = np.full((2, len(entries)), np.nan)
    for e in track(np.flatnonzero(~np.isnan(estimate)).tolist(), "Profile", progress):
        lowest = 0.0 if constraints.semidefinite and entries.same_trait_intraclass[e] else -1.0
        for side, end in enumerate((lowest, 1.0)):
            with suppress(_ProfileError, UnboundedError):
                limits[side, e] = _limit(
                    best, constraints, entries[e : e + 1], estimate[e], se[e], end, z
                )
    return limits


def _limit(
    best: Point,
    constraints: Constraints,
    entry: Entries,
    estimate: float,
    se: float,
    end: float,
    z: float,
) -> float:
    """One limit: step from the estimate towards `end` to bracket it, then use Brent's method."""
    from scipy.optimize import brentq

    @cache
    def surplus(rho: float) -> float:
        if rho == estimate:
            return -z
        optimum = maximise(best, constraints.fixing(entry, rho))
        fall = best.value - optimum.point.value
        if not optimum.converged or fall < -1e-6:
            raise _ProfileError
        return float(np.sqrt(2 * max(fall, 0)) - z)

    near = estimate
    step = np.sign(end - estimate) * z * se
    while se > 0 and abs(end - near) > 1e-6:
        far = near + step
        if (end - far) * step <= 0:
            far = end if end == 0 else (near + end) / 2  # No likelihood is left at +/-1.
        try:
            if surplus(far) > 0:
                return float(brentq(surplus, near, far, xtol=1e-8))
            near = far
        except _ProfileError:
            step = (far - near) / 2
            if abs(step) < 1e-3 * se:
                raise
    return end if se > 0 else estimate
