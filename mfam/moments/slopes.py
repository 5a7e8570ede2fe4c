"""One role's slopes by generalised least squares, given the covariance of its sibs."""

import numpy as np

from mfam._linalg import divide, group_sums, whitener
from mfam._typing import Floats
from mfam.inference.sandwich import Clusters
from mfam.reduction.rows import RoleRows

#: The sibs' correlation is taken to be no more than this, so that the weights stay finite.
_MOST_ALIKE = 0.99


def generalised_slopes(
    rows: RoleRows, sibs: Floats, variances: Floats, clusters: Clusters | None, within: bool
) -> Floats:
    """The slopes, their variances by normal theory, and those by the sandwich if it is wanted.

    Each is on (covariate, trait), and NaN where the slope is not determined.

    Args:
        sibs: Each trait's covariance between two members of a family.
        clusters: Those of the sandwich, if that is wanted. Then each row must be one family.
        within: Whether the deviations within families count, beside their means.
    """
    deviations, n_columns = rows.within, rows.design.shape[1]
    inner = np.pad(deviations.design.reshape(-1, n_columns - 1), ((0, 0), (1, 0))) * within
    found = np.full((3, n_columns, len(variances)), np.nan)
    for t, rho in enumerate(np.clip(divide(sibs, variances), 0, _MOST_ALIKE)):
        between = rows.design * (rows.size / (1 + (rows.size - 1) * rho))[:, None]
        apart = inner / (1 - rho)
        gram = between.T @ rows.design + apart.T @ inner
        white = whitener(gram, gram.diagonal().max())
        inverse = white @ white.T
        slopes = inverse @ (between.T @ rows.means[:, t] + apart.T @ deviations.values[:, t])
        found[:2, :, t] = slopes, variances[t] * inverse.diagonal()
        if clusters is not None:
            scores = between * (rows.means[:, t] - rows.design @ slopes)[:, None]
            left = deviations.values[:, t] - inner @ slopes
            scores += group_sums(apart * left[:, None], deviations.owner, len(scores))
            found[2, :, t] = clusters.variances(scores @ inverse)
        found[:, ~np.isclose(np.diag(inverse @ gram), 1), t] = np.nan
    return found[:, 1:]
