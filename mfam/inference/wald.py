"""The Wald test of several linear constraints at once."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mfam._errors import InputError
from mfam._linalg import independent_columns, is_positive_definite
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


def wald(gap: Floats, covariance: Floats, df: float, empirical: bool) -> Outcome:
    """Test that `gap` has mean zero, with a covariance estimated on `df` degrees of freedom.

    An `empirical` covariance is a sum of outer products, whose noise Hotelling's T^2 allows for.
    Otherwise the statistic is taken as a sum of squares of independent Student's t, and referred
    to the multiple of F that has that sum's mean and, nearly, its variance.
    """
    rank = len(gap)
    if not is_positive_definite(covariance):
        raise InputError(
            f"The covariance of the {rank:,} constraints is not positive definite: the families "
            "are too few for them, or the fit already imposes some. Test fewer at once."
        )
    statistic = float(gap @ np.linalg.solve(covariance, gap))
    if empirical:
        left = df - rank + 1
        scale = left / df
    else:
        left = df * (rank + 2) / 3 if df > 2 else df
        scale = (1 - 2 / df) / (1 - 2 / left) if df > 2 else 1
    if left <= 0:
        raise InputError(f"There are too few clusters to test {rank:,} constraints at once.")
    return Outcome(statistic, rank, float(special.fdtrc(rank, left, scale * statistic / rank)))
