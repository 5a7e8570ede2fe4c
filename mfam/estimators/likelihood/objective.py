"""The log-likelihood of the covariance components, with the fixed effects profiled out.

Traits are divided by their standard deviations, and the data enter through one cross-product
matrix for each stratum. Complete data have a stratum for each pattern of sizes, so an evaluation
costs nothing in the number of families. With gaps there is at most one for each family.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import TypeVar

import numpy as np

from mfam._linalg import divide
from mfam._typing import Floats
from mfam.estimators.likelihood.means import MeanModel
from mfam.estimators.likelihood.observed import Observed
from mfam.estimators.likelihood.vectors import Batch, Products
from mfam.inference.information import Strata, Traces, summed_outer

#: With cross products of up to this many numbers, a point keeps the matrices that it works out.
_KEPT = 1 << 20

T = TypeVar("T", Floats, Traces)


class Objective:
    """The log-likelihood, or the restricted one, as a function of theta."""

    def __init__(self, batches: Sequence[Batch], means: MeanModel, reml: bool) -> None:
        self.batches, self.means, self.reml = batches, means, reml
        self.layout = batches[0].strata.layout
        self.observed = Observed([batch.strata for batch in batches])
        self.n_vectors = float(sum(batch.strata.count.sum() for batch in batches))
        self.keeps = len(batches) == 1 or sum(batch.size for batch in batches) <= _KEPT

    def constant(self, scale: Floats) -> float:
        """What a point's value lacks, for traits that were divided by `scale`."""
        total = 0.0
        for strata in (batch.strata for batch in self.batches):
            # The mean of k values stands for their sum over the root of k.
            spread = scale * np.sqrt(2 * np.pi * divide(1.0, strata.load))
            total -= strata.count @ np.log(np.where(spread > 0, spread, 1)).sum(axis=(1, 2))
        if self.reml:
            total += self.means.basis.shape[1] * np.log(2 * np.pi) / 2 - self.means.log_scale
        return float(total)

    def at(self, theta: Floats) -> "Point | None":
        """The likelihood at theta, or None if some family's covariance is impossible there."""
        try:
            return Point(self, theta)
        except np.linalg.LinAlgError:
            return None


class Point:
    """The log-likelihood less its constant, and its derivatives, at one theta.

    Attributes:
        coefficients: The generalised least-squares means and slopes.
        coefficient_covariance: Their covariance at a known theta: Smith's Psi.
        coefficient_root: A matrix whose cross product that is.
        sharpest: The largest entry of any stratum's precision.
    """

    def __init__(self, objective: Objective, theta: Floats) -> None:
        self.objective, self.theta, means = objective, theta, objective.means
        self.components = objective.layout.unpack(theta)
        self._kept: list[Terms] = []
        self.sharpest, deviance = 0.0, 0.0
        normal, target = np.zeros([len(means.slot)] * 2), np.zeros(len(means.slot))
        for batch in objective.batches:
            strata, products = batch.strata, batch.products(objective.keeps)
            precisions, log_determinant = strata.precisions(self.components)
            self.sharpest = max(self.sharpest, float(precisions.max()))
            deviance += log_determinant + float(np.vdot(precisions, products.xx))
            normal += means.normal(by_layers(strata, precisions), by_layers(strata, products.zz))
            weighted = np.einsum("slclt->ct", strata.layered(products.zx @ precisions))
            target += weighted[means.column, means.slot]
            if objective.keeps:
                self._kept.append(Terms(self, strata, products, precisions))
        factor = np.linalg.cholesky(means.basis.T @ normal @ means.basis)
        self.coefficient_root: Floats = np.linalg.solve(factor, means.basis.T)
        self.coefficient_covariance: Floats = self.coefficient_root.T @ self.coefficient_root
        step = self.coefficient_covariance @ (target - normal @ means.start)
        self.coefficients: Floats = means.start + step
        self.value = (
            -(deviance + float(self.coefficients @ (normal @ self.coefficients - 2 * target))) / 2
        )
        if objective.reml:
            self.value -= float(np.log(np.diag(factor)).sum())

    def terms(self) -> Iterator["Terms"]:
        """Each batch's part in the derivatives."""
        yield from self._kept
        for batch in () if self._kept else self.objective.batches:
            precisions, _ = batch.strata.precisions(self.components)
            yield Terms(self, batch.strata, batch.products(keep=False), precisions)

    def _sum(self, part: Callable[["Terms"], T]) -> T:
        return reduce(add, map(part, self.terms()))

    @cached_property
    def coefficient_matrix(self) -> Floats:
        """The coefficients on (design column, slot)."""
        return self.objective.means.matrix(self.coefficients)

    @cached_property
    def spread(self) -> Floats:
        """Their covariance on (column, column, slot, slot)."""
        return self.objective.means.spread(self.coefficient_covariance)

    @cached_property
    def score(self) -> Floats:
        """The gradient in theta."""
        return self._sum(lambda t: t.chain(t.weighted_scatter - t.expected_scatter))

    @cached_property
    def lost_score(self) -> Floats:
        """What fitting the means takes from the expected score. REML puts it back."""
        return self._sum(lambda t: t.chain(t.weighted_loss))

    @cached_property
    def information(self) -> Floats:
        """The expected information, were the means known: half of Smith's T."""
        return self._sum(lambda t: t.traces(t.expected_scatter / 2)).matrix

    @cached_property
    def lost_information(self) -> Floats:
        """Nearly what fitting the means takes from it; exactly so in a balanced study."""
        return self._sum(lambda t: t.traces(t.weighted_loss / 2)).matrix

    @cached_property
    def _hessian(self) -> tuple[Floats, Floats]:
        parts = (
            (t.traces(t.weighted_scatter - t.expected_scatter / 2), t.mixed) for t in self.terms()
        )
        traces, mixed = reduce(lambda a, b: (a[0] + b[0], a[1] + b[1]), parts)
        return traces.matrix, mixed

    @property
    def mixed_information(self) -> Floats:
        """Minus the second derivatives on (coefficient, theta)."""
        return self._hessian[1]

    @cached_property
    def observed_information(self) -> Floats:
        """Minus the Hessian. For REML it lacks the term that `restricted.overlap` gives."""
        fixed, mixed = self._hessian
        return np.asarray(fixed - mixed.T @ self.coefficient_covariance @ mixed)


@dataclass(frozen=True, eq=False)
class Terms:
    """One batch at one point. A weighted matrix has the precision on both sides of it."""

    point: Point
    strata: Strata
    products: Products
    precisions: Floats

    def chain(self, weighted: Floats) -> Floats:
        """Half the sum of tr(weighted dU), for each parameter."""
        return np.asarray(self.strata.chain(weighted).sum(axis=0) / 2)

    def traces(self, weighted: Floats) -> Traces:
        """The sum of tr(precision dU weighted dU), for each two."""
        return self.strata.traces(self.precisions, weighted)

    def _fitted(self, products: Floats) -> Floats:
        """Products with the design on the right, turned into products with the fitted means."""
        matrix = self.point.coefficient_matrix
        return (products.reshape(-1, len(matrix)) @ matrix).reshape(*products.shape[:2], -1)

    @cached_property
    def _design_residual(self) -> Floats:
        return self.products.zx - self._fitted(self.products.zz)

    @cached_property
    def weighted_scatter(self) -> Floats:
        """The scatter about the fitted means; for REML, with what they took from it."""
        scatter = self.products.xx - self._fitted(self.products.zx.swapaxes(1, 2))
        scatter -= self._fitted(self._design_residual.swapaxes(1, 2)).swapaxes(1, 2)
        if self.point.objective.reml:
            scatter += fitting_loss(self.strata, self.products.zz, self.point.spread)
        return np.asarray(self.precisions @ scatter @ self.precisions)

    @property
    def weighted_loss(self) -> Floats:
        """The scatter that each stratum is expected to lose to the fitted means."""
        loss = fitting_loss(self.strata, self.products.zz, self.point.spread)
        return np.asarray(self.precisions @ loss @ self.precisions)

    @property
    def expected_scatter(self) -> Floats:
        """The scatter that it is expected to have about the true means."""
        return self.strata.count[:, None, None] * self.precisions

    @property
    def mixed(self) -> Floats:
        """Its part of `Point.mixed_information`."""
        strata, means, layout = self.strata, self.point.objective.means, self.strata.layout
        left = by_layers(strata, self.precisions)
        right = by_layers(strata, self._design_residual @ self.precisions)
        parts = (
            summed_outer(left.sum(axis=2) * strata.shared[:, None, None, None], right.sum(axis=2)),
            summed_outer(left * strata.load[:, None, :, None, :], right),
        )
        own = [part[means.slot, :, means.column] for part in parts]
        return layout.pack(*(part + part.swapaxes(1, 2) for part in own)) * layout.multiplicity / 2


def by_layers(strata: Strata, matrices: Floats) -> Floats:
    """A view on (stratum, layer, layer, row, column)."""
    return strata.layered(matrices).swapaxes(2, 3)


def fitting_loss(strata: Strata, zz: Floats, spread: Floats) -> Floats:
    """The covariance of the fitted means, summed over the rows whose designs gave `zz`."""
    loss = np.tensordot(by_layers(strata, zz), spread, 2).swapaxes(2, 3)
    return loss.reshape(len(zz), strata.present.shape[1], -1)
