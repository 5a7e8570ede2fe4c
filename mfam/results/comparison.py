"""The difference between two correlations, cell by cell."""

from typing import NamedTuple

import numpy as np

from mfam._errors import InputError
from mfam._linalg import divide
from mfam._typing import Floats
from mfam.inference import differences, intervals
from mfam.inference.entries import Entries
from mfam.results.source import Source
from mfam.results.tables import Bounded
from mfam.results.views import View


class Compared(NamedTuple):
    """One of the two things compared, in the order of the cells."""

    cells: Entries
    estimate: Floats
    se: Floats
    limits: Floats
    df: Floats

    @classmethod
    def of(cls, view: View, bounded: Bounded) -> "Compared":
        """Lay a table out as its view does."""
        index, table = view.index.ravel(), bounded.table
        return cls(
            view.cells,
            table.estimate[index],
            table.se[index],
            bounded.limits[:, index],
            table.counts.df[index],
        )


def joint_correlation(source: Source, first: Compared, second: Compared) -> Floats:
    """The correlation between the two estimates, from their joint covariance."""
    covariance = source.covariance(first.cells, second.cells, paired=True)
    return divide(covariance, first.se * second.se)


def kowalik_correlation(source: Source, first: Compared, second: Compared) -> Floats:
    """The same by Kowalik's approximation, with the fit's own interclass estimate."""
    roles = list(source.settings.traits)
    first, second = sorted((first, second), key=lambda side: roles.index(side.cells.pair[0]))
    a, b = first.cells.pair[0], second.cells.pair[0]
    if a == b or not all(side.cells.same_trait_intraclass.all() for side in (first, second)):
        raise InputError(
            "Kowalik's approximation applies only to the same-trait intraclass correlations of "
            "two different roles. Name such entries, or use correlation='joint'."
        )
    if reason := source.obstacle((a, b)):
        raise InputError(f"Kowalik's approximation needs the interclass estimate. {reason}")
    interclass = source.estimate(Entries((a, b), first.cells.i, second.cells.i))
    sizes = np.array([source.harmonic_size(a), source.harmonic_size(b)])
    return differences.kowalik_correlation(first.estimate, second.estimate, interclass, sizes)


CORRELATIONS = {"joint": joint_correlation, "kowalik": kowalik_correlation}


def difference(first: Compared, second: Compared, correlation: Floats) -> dict[str, Floats]:
    """The variables of a comparison. The test of equality is made on the atanh scale."""

    def spread(one: Floats, other: Floats) -> Floats:
        return np.sqrt(np.maximum(one**2 + other**2 - 2 * correlation * one * other, 0))

    estimate, se = first.estimate - second.estimate, spread(first.se, second.se)
    (z_1, slope_1), (z_2, slope_2) = (intervals.on_atanh_scale(s.estimate) for s in (first, second))
    statistic = np.where(
        intervals.has_atanh(first.estimate) & intervals.has_atanh(second.estimate),
        intervals.standardise(z_1 - z_2, spread(first.se * slope_1, second.se * slope_2)),
        intervals.standardise(estimate, se),
    )
    lower, upper = differences.recover(
        first.estimate, first.limits, second.estimate, second.limits, correlation
    )
    # A correlation against itself, or against one that a constraint ties to it.
    tied = (np.abs(estimate) < 1e-7) & (correlation > 1 - 1e-7)
    return {
        "estimate": estimate,
        "se": se,
        "lower": np.where(tied, estimate, lower),
        "upper": np.where(tied, estimate, upper),
        "p_value": intervals.p_value(
            np.where(tied, 0, statistic), df=np.minimum(first.df, second.df)
        ),
        "correlation": correlation,
    }
