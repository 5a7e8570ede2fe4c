"""Intervals for the difference of two correlations."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mfam._errors import InputError
from mfam._typing import Floats


def se_of_difference(first: Floats, second: Floats, correlation: Floats) -> Floats:
    """The standard error of a difference, from those of its two terms."""
    return np.sqrt(np.maximum(first**2 + second**2 - 2 * correlation * first * second, 0))


def mover_limits(
    first: Floats, limits_1: Floats, second: Floats, limits_2: Floats, r: Floats
) -> Floats:
    """The MOVER limits of first - second (Kowalik 3.4.6, 3.4.7), on a new first axis."""
    first_margins = np.abs(limits_1 - first)
    second_margins = np.abs(limits_2 - second)[::-1]
    margins = se_of_difference(first_margins, second_margins, r)
    return np.stack([first - second - margins[0], first - second + margins[1]])


def kowalik_correlation(first: Floats, second: Floats, interclass: Floats, sizes: Floats) -> Floats:
    """Kowalik's (2009, 3.4.5) approximation to the correlation of two intraclass estimates.

    `sizes` holds the harmonic mean size of each role, on (2, ...).
    """
    n, m = sizes
    design_effects = (1 + (n - 1) * first) * (1 + (m - 1) * second)
    return np.asarray(interclass**2 * np.sqrt(n * m * (n - 1) * (m - 1)) / design_effects)


def mover(
    first: ArrayLike,
    first_limits: Sequence[ArrayLike],
    second: ArrayLike,
    second_limits: Sequence[ArrayLike],
    correlation: ArrayLike = 0.0,
) -> tuple[float, float] | tuple[Floats, Floats]:
    """An interval for `first - second`, from published estimates and limits alone.

    The method of variance estimates recovery (MOVER) reads a variance off each limit, so the
    interval keeps their asymmetry and their level. With d the difference and r the correlation,
    the lower limit is d - sqrt(x^2 + y^2 - 2 r x y), where x = first - its lower limit and
    y = second's upper limit - second (Kowalik 2009, 3.4.6 and 3.4.7).

    Args:
        first: An estimate, or an array of them.
        first_limits: Its lower and upper confidence limits.
        second: The estimate to subtract.
        second_limits: Its limits, at the same level.
        correlation: The correlation between the two estimates: 0 for independent studies.

    Returns:
        The lower and the upper limit.

    Examples:
        >>> import mfam
        >>> low, high = mfam.mover(0.385, (0.274, 0.497), 0.421, (0.300, 0.533), 0.061)
        >>> round(low, 3), round(high, 3)
        (-0.189, 0.124)
    """
    try:
        (low_1, high_1), (low_2, high_2) = first_limits, second_limits
        given = (low_1, first, high_1, low_2, second, high_2, correlation)
        values = np.array(np.broadcast_arrays(*given), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Give two estimates, each with (lower, upper): {error}.") from None
    if not np.isfinite(values).all():
        raise InputError("An estimate, a limit or the correlation is missing or infinite.")
    if (np.diff(values[:3], axis=0) < 0).any() or (np.diff(values[3:6], axis=0) < 0).any():
        raise InputError("Each estimate must lie between its lower and its upper limit.")
    if (np.abs(values[6]) > 1).any():
        raise InputError("The correlation between the estimates must lie in [-1, 1].")
    low, high = mover_limits(values[1], values[[0, 2]], values[4], values[[3, 5]], values[6])
    return (low, high) if low.ndim else (float(low), float(high))
