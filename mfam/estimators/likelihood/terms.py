"""One batch's part in the likelihood and its derivatives, at one theta."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfam._typing import Floats, Ints
from mfam.estimators.likelihood.means import FittedMeans, MeanModel
from mfam.estimators.likelihood.vectors import Batch, Products
from mfam.inference.information import Traces, summed_outer
from mfam.inference.plugin import Components


@dataclass(frozen=True)
class Mixture:
    """A sum of multiples of three scatters. Every derivative is made from one such sum.

    Attributes:
        scatter: Of the scatter about the fitted means.
        loss: Of the scatter that fitting those means is expected to take away.
        expected: Of the scatter that is expected about the true means.
    """

    scatter: float = 0.0
    loss: float = 0.0
    expected: float = 0.0


class Terms(ABC):
    """The inverse covariance P of each of a batch's strata, and what is made from it.

    Making one raises `LinAlgError` if some covariance is not positive definite.
    """

    batch: Batch
    log_determinant: float

    @property
    @abstractmethod
    def diagonal(self) -> Floats:
        """The blocks of P within layers, on (stratum, layer, slot, slot)."""

    @abstractmethod
    def weigh(self, stratum: Ints, vectors: Floats) -> Floats:
        """P times some vectors on (row, layer, slot, vector), given each row's stratum."""

    @abstractmethod
    def normal_equations(self, means: MeanModel) -> tuple[Floats, Floats, float]:
        """X'PX, X'Px and x'Px, for the coefficients' columns X and the traits x."""

    @abstractmethod
    def chain(self, mixture: Mixture, fitted: FittedMeans) -> Floats:
        """tr(P S P dU) on (stratum, theta), for the scatter S of a mixture."""

    @abstractmethod
    def traces(self, mixture: Mixture, fitted: FittedMeans) -> Traces:
        """The sum of tr(P dU P S P dU), on (theta, theta)."""

    @abstractmethod
    def mixed(self, fitted: FittedMeans) -> tuple[Floats, Floats]:
        """X'P dU P r, for the residuals r, on (coefficient, slot, slot) of C and of A."""


class DenseTerms(Terms):
    """With P written out, and the data as each stratum's cross products."""

    def __init__(self, batch: Batch, components: Components, keep: bool) -> None:
        self.batch, self._strata, self._keep = batch, batch.strata, keep
        self._precisions, self.log_determinant = batch.strata.precisions(components)

    @cached_property
    def _products(self) -> Products:
        return self.batch.products(self._keep)

    def _by_layers(self, matrices: Floats) -> Floats:
        """A view on (stratum, layer, layer, row, column)."""
        return self._strata.layered(matrices).swapaxes(2, 3)

    @property
    def diagonal(self) -> Floats:
        return np.asarray(np.einsum("sllij->slij", self._by_layers(self._precisions)))

    def weigh(self, stratum: Ints, vectors: Floats) -> Floats:
        flat = vectors.reshape(len(vectors), -1, vectors.shape[-1])
        return (self._precisions[stratum] @ flat).reshape(vectors.shape)

    def normal_equations(self, means: MeanModel) -> tuple[Floats, Floats, float]:
        (zz, zx, xx), precisions = self._products, self._precisions
        normal = summed_outer(self._by_layers(precisions), self._by_layers(zz))
        target = np.einsum("sllct->ct", self._by_layers(zx @ precisions))
        return (
            normal[means.slot[:, None], means.slot, means.column[:, None], means.column],
            target[means.column, means.slot],
            float(np.vdot(precisions, xx)),
        )

    def _design_residual(self, fitted: FittedMeans) -> Floats:
        return self._products.zx - _times(self._products.zz, fitted.matrix)

    def _weighted(self, mixture: Mixture, fitted: FittedMeans) -> Floats:
        precisions = self._precisions
        expected = precisions * (mixture.expected * self._strata.count)[:, None, None]
        if not mixture.scatter and not mixture.loss:
            return expected
        (zz, zx, xx), scatter = self._products, np.zeros_like(precisions)
        if mixture.scatter:
            scatter = xx - _times(zx.swapaxes(1, 2), fitted.matrix)
            scatter -= _times(self._design_residual(fitted).swapaxes(1, 2), fitted.matrix).swapaxes(
                1, 2
            )
            scatter *= mixture.scatter
        if mixture.loss:
            loss = np.tensordot(self._by_layers(zz), mixture.loss * fitted.spread, 2)
            self._by_layers(scatter)[...] += loss
        return np.asarray(precisions @ scatter @ precisions + expected)

    def chain(self, mixture: Mixture, fitted: FittedMeans) -> Floats:
        return self._strata.chain(self._weighted(mixture, fitted))

    def traces(self, mixture: Mixture, fitted: FittedMeans) -> Traces:
        return self._strata.traces(self._precisions, self._weighted(mixture, fitted))

    def mixed(self, fitted: FittedMeans) -> tuple[Floats, Floats]:
        strata, means, left = self._strata, fitted.model, self._by_layers(self._precisions)
        right = self._by_layers(self._design_residual(fitted) @ self._precisions)
        shared = left.sum(axis=2) * strata.shared[:, None, None, None]
        between = summed_outer(shared, right.sum(axis=2))
        within = summed_outer(left * strata.load[:, None, :, None, :], right)
        return between[means.slot, :, means.column], within[means.slot, :, means.column]


def _times(products: Floats, coefficients: Floats) -> Floats:
    """Products with the design on the right, turned into products with the fitted means."""
    flat = products.reshape(-1, len(coefficients)) @ coefficients
    return flat.reshape(*products.shape[:2], -1)
