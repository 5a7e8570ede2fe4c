"""The joint sampling covariance of many correlations, and the Wald test that uses it."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from mfam._errors import InputError
from mfam._notes import Note, doubt
from mfam._typing import Floats
from mfam.inference import intervals, wald
from mfam.inference.entries import Entries
from mfam.results.source import Source
from mfam.results.tables import EntryTable

#: The most numbers in one covariance array: 200 MB, or 5,000 correlations with each other.
MOST_NUMBERS = 25_000_000


def check_size(n_numbers: int, advice: str) -> None:
    """Refuse an array that would be too large, before any work is done."""
    if n_numbers > MOST_NUMBERS:
        raise InputError(
            f"That array has {n_numbers:,} numbers; the limit is {MOST_NUMBERS:,}. {advice}"
        )


def need_cross_traits(source: Source, purpose: str) -> None:
    """Refuse what needs the covariance between traits, if the fit has left that out."""
    if not source.settings.cross_traits:
        raise InputError(f"{purpose} needs cross-trait correlations, and cross_traits=False.")


def joint_covariance(source: Source, blocks: Sequence[Entries]) -> Floats:
    """The covariance matrix of some sets of entries, taken end to end."""
    ends = np.cumsum([0, *map(len, blocks)])
    check_size(
        int(ends[-1]) ** 2,
        "Ask block by block, with fit.cov(pair1, pair2), or fit fewer traits at a time.",
    )
    covariance = np.empty((ends[-1], ends[-1]))
    for m, n in combinations_with_replacement(range(len(blocks)), 2):
        piece = source.covariance(blocks[m], blocks[n])
        down, across = slice(*ends[m : m + 2]), slice(*ends[n : n + 2])
        covariance[down, across] = (piece + piece.T) / 2 if m == n else piece
        covariance[across, down] = covariance[down, across].T
    return covariance


def indefiniteness(covariance: Floats) -> list[Note]:
    """A warning if a covariance has gaps, or gives some contrast a negative variance."""
    if not np.isfinite(covariance).all():
        return [
            doubt("no_estimate", "The covariance is NaN for the entries that have no estimate.")
        ]
    try:
        ridge = 1e-8 * np.diag(covariance) + 1e-12 * np.diag(covariance).max() + 1e-300
        np.linalg.cholesky(covariance + np.diag(ridge))
    except np.linalg.LinAlgError:
        finding = (
            "This covariance is not positive semidefinite, because the estimates taken together "
            "are not a possible covariance."
        )
        return [doubt("indefinite", finding, "The sandwich and the likelihood always give one.")]
    return []


def joint_test(
    studies: Sequence[Sequence[EntryTable]], contrast: Floats, value: Floats, on_atanh: bool
) -> tuple[wald.Outcome, float]:
    """The Wald test of contrast @ rho = value, and the degrees of freedom of its covariance.

    Args:
        studies: For each of one or more independent studies, some tables of its fit. rho is all
            their estimates, end to end.
        on_atanh: Whether the hypothesis says the same of atanh(rho), which is nearer to normal.
    """
    from scipy.linalg import block_diag

    estimate = np.concatenate([table.estimate for tables in studies for table in tables])
    covariance = block_diag(
        *(joint_covariance(tables[0].source, [t.entries for t in tables]) for tables in studies)
    )
    if on_atanh and intervals.has_atanh(estimate).all():
        estimate, slope = intervals.on_atanh_scale(estimate)
        covariance = covariance * np.outer(slope, slope)
    df = sum(float(min(t.joint_df(len(contrast)).min() for t in tables)) for tables in studies)
    sandwich = any(tables[0].sandwich for tables in studies)
    gap, variance = contrast @ estimate - value, contrast @ covariance @ contrast.T
    return wald.wald(gap, variance, df, sandwich), df
