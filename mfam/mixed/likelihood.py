"""The log-likelihood of a linear mixed model, and its derivatives in the covariance parameters.

With V the covariance of the records, X the fixed effects' design, and
P = V^-1 - V^-1 X (X' V^-1 X)^-1 X' V^-1,

    -2 log-likelihood = log|V| + log|X' V^-1 X| + y' P y
    2 dloglik / dtheta = y' P dV P y - tr(P dV)

Plain maximum likelihood leaves out the second determinant, and has V^-1 for P in the trace. A
subclass supplies the determinants, the traces and products with P: `equations` by Henderson's
sparse equations, and `shapes` from the sufficient statistics of small families.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from mfam._linalg import chunks
from mfam._typing import Floats
from mfam.inference.optimiser import Precision
from mfam.inference.parameters import entries_of
from mfam.mixed.terms import Kernel, LinearModel, derivatives_times

#: The information that every parameter is given beyond the data's, so that steps stay finite.
_LEAST_INFORMATION = 1e-3


class MixedLikelihood(ABC):
    """The restricted or plain log-likelihood at one theta, less its constants.

    Making one raises `LinAlgError` if theta gives the records no positive definite covariance.

    Attributes:
        kernels: The model's kernels, among the rows of `projected`.
        value: The log-likelihood.
        projected: P y, on (row, trait). A row is a record, or stands in for some.
    """

    model: LinearModel
    kernels: Sequence[Kernel]
    theta: Floats
    value: float
    projected: Floats
    #: Whether sufficient statistics stand in for the records, so that their number costs nothing.
    is_reduced: ClassVar[bool] = False

    @abstractmethod
    def at(self, theta: Floats) -> Self:
        """The same likelihood at another theta."""

    @abstractmethod
    def project(self, columns: Floats) -> Floats:
        """P times columns on (row, trait, column)."""

    @abstractmethod
    def traces(self) -> list[Floats]:
        """For each kernel, tr(P dV) for a unit change in each entry of its block."""

    @abstractmethod
    def coefficients(self) -> tuple[Floats, Floats]:
        """The fixed effects and their sampling variances, on (column, trait)."""

    @abstractmethod
    def contrast_covariance(self, contrasts: Floats) -> Floats:
        """The covariance of contrasts of the fixed effects, given on (column, trait, contrast)."""

    @abstractmethod
    def contrast_weights(self, contrasts: Floats) -> Floats:
        """What each value counts for in some contrasts' estimates, on (row, trait, contrast)."""

    def project_records(self, columns: Floats) -> Floats:
        """As `project`, with a row for each record even where others stand in for them."""
        return self.project(columns)

    def quadratic_form(self, columns: Floats) -> Floats:
        """F' P F, for columns F on (row, trait, column)."""
        n = columns.shape[-1]
        return columns.reshape(-1, n).T @ self.project(columns).reshape(-1, n)

    def moved(self, theta: Floats) -> Self | None:
        """The likelihood at another theta, or None if that is not a possible covariance."""
        try:
            return self.at(theta)
        except np.linalg.LinAlgError:
            return None

    @cached_property
    def _spread(self) -> list[Floats]:
        """Each kernel's matrix times P y."""
        return [kernel.times(self.projected) for kernel in self.kernels]

    @cached_property
    def _slopes(self) -> list[Floats]:
        """For each kernel, the log-likelihood's derivative in each entry of its block of theta."""
        parts = zip(self.kernels, self._spread, self.traces(), strict=True)
        return [(self.projected.T @ spread - trace) * k.units / 2 for k, spread, trace in parts]

    @cached_property
    def score(self) -> Floats:
        """The gradient in theta."""
        numbers = np.ravel([kernel.numbers for kernel in self.kernels])
        return np.bincount(numbers + 1, np.ravel(self._slopes))[1:].astype(float)

    def derivatives(self) -> Floats:
        """dV/dtheta P y, on (row, trait, parameter)."""
        return derivatives_times(self.kernels, self._spread, len(self.theta))

    @cached_property
    def average_information(self) -> Floats:
        """F' P F / 2, where F holds the `derivatives`."""
        information = self.quadratic_form(self.derivatives())
        return np.asarray(information + information.T) / 4

    @property
    def information(self) -> Floats:
        """The average information, with a little more for the directions in which it has none."""
        return self.average_information + _LEAST_INFORMATION * np.eye(len(self.theta))

    @property
    def observed_information(self) -> Floats:
        """The average information stands in for it."""
        return self.information

    def third_derivatives(self, directions: Floats) -> Floats:
        """The log-likelihood's third derivative along each of some rows of changes in theta.

        With D the change in the records' covariance, its expectation is 2 tr (P D)^3, of which
        2 y' (P D)^3 P y is an unbiased estimate.
        """
        result, spread = np.zeros(len(directions)), np.stack(self._spread)
        for run in chunks(len(directions), self.projected.size, 1 << 22):
            changes = np.stack(
                [entries_of(directions[run], k.numbers) * k.units for k in self.kernels], axis=1
            )
            image = self.project(np.tensordot(spread, changes, ([0, 2], [1, 3])).swapaxes(1, 2))
            for kernel, change in zip(self.kernels, changes.swapaxes(0, 1), strict=True):
                products = image.transpose(2, 1, 0) @ kernel.times(image).transpose(2, 0, 1)
                result[run] += 2 * np.einsum("dij,dij->d", products, change)
        return result

    @property
    def precision(self) -> Precision:
        """How closely this likelihood can be maximised."""
        n = self.model.n_observations
        return Precision(2e-7, 1e-13 * n, n, identifies_all=True)

    @cached_property
    def _held_by_floor(self) -> Floats:
        """The derivative in the logarithm of the floor under the residual, on (trait, trait)."""
        slopes = np.tensordot([kernel.floor for kernel in self.kernels], self._slopes, 1)
        return np.asarray(slopes + slopes.T) / 2

    @property
    def is_singular(self) -> bool:
        """Whether it is only the floor under the residual variances that bounds the likelihood."""
        return bool(-np.trace(self._held_by_floor) > 0.25)

    @property
    def singular_direction(self) -> Floats:
        """The combination of traits whose residual variance most wants to be smaller."""
        return np.asarray(np.linalg.eigh(self._held_by_floor)[1][:, 0])
