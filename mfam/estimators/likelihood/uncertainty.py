"""The covariance and bias of the components and coefficients at the maximum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfam._typing import Floats
from mfam.estimators.likelihood.constraints import Constraints
from mfam.estimators.likelihood.objective import Point
from mfam.estimators.likelihood.restricted import overlap

#: Where the observed information is of no use, it counts for at least this share of the expected.
_LEAST_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Normal theory, for the likelihood that was maximised.

    Attributes:
        estimable: The directions of theta that are free, and on which the data bear.
        observed: Whether to use the observed information. The expected one takes the gaps for
            fixed, and so is wrong when they depend on other values.
    """

    point: Point
    constraints: Constraints
    estimable: Floats
    observed: bool
    on_boundary: bool

    def _among(self, information: Floats) -> Floats:
        return np.asarray(self.estimable.T @ information @ self.estimable)

    def _inverse(self, reduced: Floats) -> Floats:
        return np.asarray(self.estimable @ np.linalg.solve(reduced, self.estimable.T))

    @cached_property
    def theta(self) -> Floats:
        """The inverse information."""
        from scipy.linalg import eigh

        point, reml = self.point, self.point.objective.reml
        if not self.observed:
            lost = 2 * point.lost_information - overlap(point) if reml else 0
            return self._inverse(self._among(point.information - lost))
        observed = self._among(point.observed_information - (overlap(point) if reml else 0))
        if not self.on_boundary and np.linalg.eigvalsh(observed)[0] > 0:
            return self._inverse(observed)
        # The score does not vanish here, so the likelihood may even curve upwards.
        shares, axes = eigh(observed, self._among(point.information))
        root = self.estimable @ axes / np.sqrt(np.maximum(shares, _LEAST_SHARE))
        return np.asarray(root @ root.T)

    @cached_property
    def whole(self) -> Floats:
        """The same for theta and then the coefficients. Gaps can make the two correlated."""
        from scipy.linalg import block_diag

        psi, n = self.point.means.covariance, len(self.theta)
        if not self.observed:
            return np.asarray(block_diag(self.theta, psi), dtype=float)
        follows = np.vstack([np.eye(n), -psi @ self.point.mixed_information])
        return np.asarray(follows @ self.theta @ follows.T + block_diag(np.zeros((n, n)), psi))

    @cached_property
    def bias(self) -> Floats:
        """Theta's, to order 1 / N: the score's expectation, and the bending of the constraints."""
        point, constraints, covariance = self.point, self.constraints, self.theta
        bias = np.zeros(len(covariance)) if point.objective.reml else -covariance @ point.lost_score
        if len(constraints.mixing):
            bend = constraints.curvature_bias(point.theta, covariance)
            across = np.linalg.lstsq(constraints.at(point.theta)[1], -bend, rcond=1e-7)[0]
            bias += across - covariance @ (point.information @ across)
        return np.asarray(bias)

    def under_reml(self) -> tuple[Floats, Floats, Floats]:
        """For a plain likelihood: about how far REML would move theta, and the two covariances."""
        information = self.point.information
        plain = self._inverse(self._among(information))
        restricted = self._inverse(self._among(information - self.point.lost_information))
        return restricted @ self.point.lost_score, plain, restricted
