"""The Wald test of several linear constraints at once."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mfam._errors import InputError
from mfam._linalg import divide, independent_columns, is_positive_definite
from mfam._typing import Floats


class Outcome(NamedTuple):
    """The chi-square statistic, its degrees of freedom, and its p-value."""

    statistic: float
    df: int
    p_value: float


def independent_constraints(contrast: Floats, value: Floats) -> tuple[Floats, Floats]:
    """Leave out the rows of contrast @ rho = value that the others imply."""
    kept = independent_columns(contrast @ contrast.T)
    if not kept.size:
        raise InputError("The hypothesis constrains nothing: it holds whatever the data are.")
    if len(kept) < len(contrast):
        solution = np.linalg.lstsq(contrast[kept], value[kept], rcond=None)[0]
        if not np.allclose(contrast @ solution, value):
            raise InputError("The rows of the hypothesis contradict each other.")
    return contrast[kept], value[kept]


def wald(departure: Floats, covariance: Floats, df: float, empirical: bool) -> Outcome:
    """Test that `departure` has mean zero, with a covariance estimated on `df` degrees of freedom.

    The p-value is that of `tail_probability`.
    """
    rank = len(departure)
    if not is_positive_definite(covariance):
        raise InputError(
            f"The covariance of the {rank:,} constraints is not positive definite: the families "
            "are too few for them, or the fit already imposes some. Test fewer at once."
        )
    statistic = float(departure @ np.linalg.solve(covariance, departure))
    if empirical and df - rank + 1 <= 0:
        raise InputError(f"There are too few clusters to test {rank:,} constraints at once.")
    return Outcome(statistic, rank, float(tail_probability(statistic, rank, df, empirical)))


def tail_probability(
    statistic: Floats | float, rank: Floats | int, df: Floats | float | None, empirical: bool
) -> Floats:
    """The p-value of a Wald statistic on `rank` constraints.

    Args:
        df: The degrees of freedom of the covariance; None if it is taken as known.
        empirical: Whether the covariance is a sum of outer products, whose noise Hotelling's T^2
            allows for. If not, the statistic is taken as a sum of squares of independent Student's
            t, and referred to the multiple of F that has that sum's mean and, nearly, its variance.
    """
    if df is None:
        return np.asarray(special.chdtrc(rank, statistic))
    df = np.asarray(df, dtype=float)
    if empirical:
        denominator_df = df - rank + 1
        scale = denominator_df / df
    else:
        denominator_df = np.where(df > 2, df * (rank + 2) / 3, df)
        scale = np.where(df > 2, divide(1 - 2 / df, 1 - 2 / denominator_df), 1)
    f = divide(scale * statistic, np.asarray(rank, dtype=float))
    return np.asarray(special.fdtrc(rank, denominator_df, f))
