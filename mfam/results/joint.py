"""The joint covariance of many correlations."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from mfam._errors import InputError
from mfam._typing import Floats
from mfam.inference.entries import Entries
from mfam.results.source import Source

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


def indefiniteness(covariance: Floats) -> list[str]:
    """A sentence if some contrast of the estimates would have a negative variance."""
    if not np.isfinite(covariance).all():
        return ["The covariance is NaN for the entries that have no estimate."]
    try:
        ridge = 1e-8 * np.diag(covariance) + 1e-12 * np.diag(covariance).max() + 1e-300
        np.linalg.cholesky(covariance + np.diag(ridge))
    except np.linalg.LinAlgError:
        return [
            "This covariance is not positive semidefinite, because the estimates taken together "
            "are not a possible covariance. The sandwich and the likelihood always give one."
        ]
    return []
