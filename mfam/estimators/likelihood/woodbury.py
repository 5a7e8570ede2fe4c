"""The same terms for families with many layers, at a cost that is linear in their number.

Let W be the inverse of a layer's own A / k, and H the sum of W over the layers. The family's best
estimate of its own mean gives each layer the share L = W / H, and has the covariance C + 1 / H,
whose inverse is K. By Woodbury's identity P is then W within layers, plus L (K - H) L' between any
two. A role without sibs has no A: it takes W = H = 1, which cancel, and adds nothing to C.
"""

from typing import NamedTuple

import numpy as np

from mfam._typing import Bools, Floats, Ints
from mfam.estimators.likelihood.means import FittedMeans, MeanModel
from mfam.estimators.likelihood.terms import Mixture, Terms
from mfam.estimators.likelihood.vectors import Batch
from mfam.inference.information import Traces, inverses, summed_outer
from mfam.inference.plugin import Components


class _Parts(NamedTuple):
    """A matrix over layers: `own` within each, plus left @ right' between any two."""

    own: Floats
    left: Floats
    right: Floats

    @property
    def diagonal(self) -> Floats:
        return self.own + self.left @ self.right.swapaxes(2, 3)

    @property
    def half(self) -> Floats:
        """Summed over the layers of its rows."""
        return np.asarray(self.own + self.left.sum(axis=1)[:, None] @ self.right.swapaxes(2, 3))


class WoodburyTerms(Terms):
    """For a batch in which each stratum is the means of one family."""

    def __init__(self, batch: Batch, components: Components) -> None:
        self.batch, load, layout = batch, batch.strata.load, batch.strata.layout
        single = np.diag(layout.numbers[1]) < 0
        own, first = _inverses(load[..., None] * (components.within + np.diag(single)), load > 0)
        total, seen = own.sum(axis=1), load.sum(axis=1) > 0
        spread, second = _inverses(total, seen)
        inner, third = _inverses(components.between + spread * ~single, seen)
        share = own @ spread[:, None]
        self._precision = _Parts(own, share, share @ (inner - total)[:, None])
        self._half = inner[:, None] @ share.swapaxes(2, 3)
        self._inner = inner
        self.log_determinant = first + second + third

    @property
    def diagonal(self) -> Floats:
        return self._precision.diagonal

    def weigh(self, stratum: Ints, vectors: Floats) -> Floats:
        own, left, right = (part[stratum] for part in self._precision)
        shared: Floats = (right.swapaxes(2, 3) @ vectors).sum(axis=1, keepdims=True)
        return own @ vectors + left @ shared

    def _weigh(self, vectors: Floats) -> Floats:
        return self.weigh(self.batch.stratum, vectors)

    def _columns(self, means: MeanModel) -> Floats:
        design = self.batch.design.reshape(*self._half.shape[:2], 1, -1)
        return np.asarray(
            design[..., means.column] * (means.slot == np.arange(self._half.shape[2])[:, None])
        )

    def _weighted_residuals(self, fitted: FittedMeans) -> Floats:
        return self._weigh(fitted.residuals(self.batch.design, self.batch.values))

    def normal_equations(self, means: MeanModel) -> tuple[Floats, Floats, float]:
        values = self.batch.values.reshape(*self._half.shape[:3], 1)
        both = np.concatenate([self._columns(means), values], axis=3)
        products = np.tensordot(both, self._weigh(both), ([0, 1, 2], [0, 1, 2]))
        return products[:-1, :-1], products[:-1, -1], float(products[-1, -1])

    def _weighted(self, mixture: Mixture, fitted: FittedMeans) -> _Parts:
        own, left, right = self._precision
        sides = [(left, mixture.expected * right)]
        if mixture.scatter:
            sides.append((found := self._weighted_residuals(fitted), mixture.scatter * found))
        if mixture.loss:
            sides.append(
                (found := self._weigh(fitted.errors(self.batch.design)), mixture.loss * found)
            )
        left, right = (np.concatenate(side, axis=3) for side in zip(*sides, strict=True))
        return _Parts(mixture.expected * own, left, right)

    def chain(self, mixture: Mixture, fitted: FittedMeans) -> Floats:
        weighted, strata = self._weighted(mixture, fitted), self.batch.strata
        within = (weighted.diagonal * strata.load[..., None]).sum(axis=1)
        return strata.layout.pack(weighted.half.sum(axis=1), within) * strata.layout.multiplicity

    def traces(self, mixture: Mixture, fitted: FittedMeans) -> Traces:
        weighted, layout = self._weighted(mixture, fitted), self.batch.strata.layout
        load, sibs, half = self.batch.strata.load[..., None], layout.sib_slots, weighted.half
        own, left, right = (part * load for part in self._precision)
        across = load.swapaxes(2, 3)
        within = summed_outer(self.diagonal * load * across, weighted.own)
        within += summed_outer(own * across, weighted.diagonal - weighted.own)
        one, other = (
            np.einsum("slic,sljk->ijsck", *sides, optimize=True)
            for sides in ((left, weighted.left), (right, weighted.right))
        )
        within += np.tensordot(one, other, ([2, 3, 4], [2, 3, 4])).swapaxes(1, 2)
        return Traces(
            layout,
            summed_outer(self._inner, half.sum(axis=1)),
            summed_outer((self._half * across)[..., sibs], half[..., sibs]),
            within[sibs][:, sibs][:, :, sibs][..., sibs],
        )

    def mixed(self, fitted: FittedMeans) -> tuple[Floats, Floats]:
        columns, residuals = (
            self._weigh(self._columns(fitted.model)),
            self._weighted_residuals(fitted),
        )
        between = summed_outer(columns.sum(axis=1), residuals.sum(axis=1))
        within = summed_outer(columns * self.batch.strata.load[..., None], residuals)
        return between[..., 0].swapaxes(0, 1), within[..., 0].swapaxes(0, 1)


def _inverses(matrices: Floats, present: Bools) -> tuple[Floats, float]:
    """Inverses among the slots that are present, and the sum of their log determinants."""
    pairs, width = present[..., :, None] & present[..., None, :], present.shape[-1]
    padded = np.where(pairs, matrices, np.eye(width)).reshape(-1, width, width)
    found, log_determinants = inverses(padded, present.reshape(-1, width))
    return found.reshape(pairs.shape), float(log_determinants.sum())
