"""Intervals and p-values that need only estimates and standard errors."""

import numpy as np
from scipy import special

from mfam._errors import InputError, choose, worded
from mfam._typing import Bools, Floats

#: The methods that apply to every correlation.
GENERAL = ("small_sample", "wald", "atanh", "atanh_t")
ALTERNATIVES = ("two-sided", "greater", "less")


def upper_tail(level: float) -> float:
    """The probability above a two-sided interval."""
    if isinstance(level, bool) or not isinstance(level, float | np.floating) or not 0 < level < 1:
        name = worded("level", "--level")
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, but it is {level!r}.")
    return (1 - level) / 2


def quantile(level: float, df: Floats | float | None = None) -> Floats:
    """The half-width of an interval in standard errors, on the normal or on Student's t."""
    tail = upper_tail(level)
    if df is None:
        return np.asarray(-special.ndtri(tail))
    distinct, position = np.unique(df, return_inverse=True)
    return np.asarray(-special.stdtrit(distinct, tail)[position].reshape(np.shape(df)))


def has_atanh(estimate: Floats) -> Bools:
    """Which estimates lie inside (-1, 1) by more than rounding."""
    return np.abs(estimate) < 1 - 1e-12


def on_atanh_scale(estimate: Floats) -> tuple[Floats, Floats]:
    """The atanh of the estimates and its derivative; zero and one where there is none."""
    inside = np.where(has_atanh(estimate), estimate, 0.0)
    return np.arctanh(inside), 1 / (1 - inside**2)


def limits(estimate: Floats, se: Floats, df: Floats, method: str, level: float) -> Floats:
    """Lower and upper limits on a new first axis. `wald` stands in where there is no atanh."""
    sign = np.array([-1.0, 1.0]).reshape(2, *[1] * estimate.ndim)
    normal = sign * quantile(level)
    if method == "wald":
        return np.asarray(np.clip(estimate + normal * se, -1, 1))
    return step_from(
        estimate, se, sign * quantile(level, df if method == "atanh_t" else None), normal
    )


def step_from(estimate: Floats, se: Floats, atanh_steps: Floats, plain_steps: Floats) -> Floats:
    """The values that lie `atanh_steps` standard errors from the estimates on the atanh scale.

    An estimate at or beyond +/-1 has no atanh, and moves by `plain_steps` on its own scale.
    """
    centre, slope = on_atanh_scale(estimate)
    wald = np.clip(estimate + plain_steps * se, -1, 1)
    return np.where(has_atanh(estimate), np.tanh(centre + atanh_steps * se * slope), wald)


def standardise(difference: Floats, se: Floats) -> Floats:
    """difference / se, which is infinite where se is zero, unless the difference is too."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(difference == 0, 0.0, difference / se)


def p_value(statistic: Floats, alternative: str = "two-sided", df: Floats | None = None) -> Floats:
    """The tail area on the normal or on Student's t, without subtracting from one."""
    choose("alternative", alternative, ALTERNATIVES)
    point = {"two-sided": -np.abs(statistic), "greater": -statistic, "less": statistic}[alternative]
    tail = special.ndtr(point) if df is None else special.stdtr(df, point)
    return np.asarray(2 * tail if alternative == "two-sided" else tail)


def adjust_p_values(p_values: Floats, method: str) -> Floats:
    """Holm's or Benjamini and Hochberg's adjustment, over the values that are not NaN."""
    choose("p-value adjustment", method, ("holm", "benjamini_hochberg"))
    n = int((~np.isnan(p_values)).sum())
    order = np.argsort(p_values)[:n]
    rank = np.arange(1, n + 1)
    if method == "holm":
        ordered = np.maximum.accumulate(p_values[order] * (n + 1 - rank))
    else:
        ordered = np.minimum.accumulate((p_values[order] * n / rank)[::-1])[::-1]
    adjusted = np.full_like(p_values, np.nan)
    adjusted[order] = np.minimum(ordered, 1)
    return adjusted
