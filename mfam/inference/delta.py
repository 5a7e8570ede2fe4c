"""The delta method for rho = F / sqrt(Va Vb), on the scale where Va = Vb = 1."""

import numpy as np

from mfam._typing import Floats

#: The slots of F, Va and Vb, counted from the first slot of their correlation.
SLOTS = ((0, 1), (0, 0), (1, 1))


def gradient(rho: Floats) -> Floats:
    """The derivatives with respect to F, Va and Vb, on a new first axis."""
    return np.stack([np.ones_like(rho), -rho / 2, -rho / 2])


def propagate(covariance: Floats, first: Floats, second: Floats) -> Floats:
    """The covariance of two correlations, from that of their forms on (3, 3, ...)."""
    return np.asarray(
        np.einsum("m...,mn...,n...->...", gradient(first), covariance, gradient(second))
    )


def hessian(rho: Floats) -> Floats:
    """The second derivatives, on two new first axes."""
    zero, half = np.zeros_like(rho), np.full_like(rho, -1 / 2)
    return np.array(
        [[zero, half, half], [half, 3 * rho / 4, rho / 4], [half, rho / 4, 3 * rho / 4]]
    )


def curvature_bias(covariance: Floats, rho: Floats) -> Floats:
    """Half the Hessian against the covariance of a correlation's own three forms."""
    return np.asarray((hessian(rho) * covariance).sum(axis=(0, 1)) / 2)
