"""FCOR's estimates: Pearson's r over the pairs, with each side's own mean and variance.

With the pairs' weights W summing to 1, and r and c its row and column sums, the three forms are
W - r c', diag(r) - r r' and diag(c) - c c'.
"""

import numpy as np

from mfam._linalg import chunks, divide
from mfam._typing import Floats, Ints
from mfam.pedigree.pieces import Piece
from mfam.relatives.forms import RelationshipForms
from mfam.relatives.kinship import PedigreeSample
from mfam.relatives.projection import Projection


class Pearson(RelationshipForms):
    """The Q are each kernel's cross form, and then the variance form of each kernel's first end.

    Args:
        uniform: Whether each connected pedigree counts alike, rather than each pair.
    """

    def __init__(
        self, projection: Projection, values: Floats, cross_traits: bool, uniform: bool
    ) -> None:
        super().__init__(projection, values, cross_traits)
        paths, n = self.tally.by_pedigree, len(self.basis) - 1
        weight = divide(1.0, paths) if uniform else np.ones_like(paths)
        weight[0] = 1
        self._weight = divide(weight, (weight * paths).sum(axis=1, keepdims=True))
        self._sides = (
            np.repeat(self._weight, self.kinship.forest.sizes, axis=1) * self.tally.degrees
        )
        every, mirror = np.arange(n), self.basis.mirror[:-1]
        self._rows, self._columns = np.tile(every, 2), np.concatenate([mirror, every])
        self.kept = np.append(self.enough[:-1], False)
        self.triples = np.column_stack([every, n + every, n + mirror])
        self.mirror, self.mix = np.concatenate([mirror, n + every]), np.eye(2 * n)
        self.rough = np.where(self.kept, np.append(divide(1.0, self.tally.pairs), 0), np.inf)
        self.paths = paths * self._weight
        self._estimate()

    def _estimate(self) -> None:
        basis, residuals, mirror = self.basis, self.residuals, self.basis.mirror
        self.cross = np.zeros((len(basis), *self.products(residuals[:0], residuals[:0]).shape))
        self.total = np.zeros((len(basis), residuals.shape[1]))
        means, kernels = self._sides @ residuals, [0, *basis.place.values()]
        for piece in self.kinship.pieces:
            own = residuals[piece.rows]
            self.total[:-1] += self._sides[:, piece.rows] @ own**2
            for kernel in kernels:
                self.cross[kernel] += self.products(own, self._weighted(piece, kernel, own))
        squares = self.total[:-1].copy()
        self.total[:-1] -= means**2
        self.total[:-1] *= self.total[:-1] > 1e-12 * squares
        for kernel in kernels:
            self.cross[kernel] -= self.products(means[[kernel]], means[[mirror[kernel]]])
            self.cross[mirror[kernel]] = self.transposed(self.cross[kernel]).copy()

    def _weighted(self, piece: Piece, kernel: int, values: Floats) -> Floats:
        weight = piece.spread(self._weight[kernel, piece.pedigrees])
        return np.asarray(self.basis.one(piece, kernel, values) * weight[:, None])

    def _centred(self, piece: Piece, values: Floats, means: Floats) -> Floats:
        """Every Q times some columns, which have these means at each kernel's first end."""
        sides = self._sides[:, piece.people, None]
        images = np.empty((len(self.mix), *values.shape))
        for kernel, side in enumerate(sides):
            centre = means[self.basis.mirror[kernel]]
            np.subtract(self._weighted(piece, kernel, values), side * centre, out=images[kernel])
            np.multiply(values - means[kernel], side, out=images[len(sides) + kernel])
        return images

    def raw(self, piece: Piece, values: Floats) -> Floats:
        return self._centred(piece, values, self._sides[:, piece.people] @ values)

    def drift(self, sample: PedigreeSample) -> Floats:
        # What the estimated means and slopes take from a form: tr(Q' P K P) - tr(W' K).
        piece, weight, basis = sample.piece, sample.weight[:, None], self.basis
        sides = np.ascontiguousarray(self._sides[:, piece.people].T)
        drift = -((sides * weight).T @ basis.times(piece, sides))[:, self._rows, self._columns].T
        root = self.projection.root[piece.people]
        means = self._sides @ self.projection.root
        for run in chunks(root.shape[1], len(piece)):
            own = np.ascontiguousarray(root[:, run])
            forms, kernels = self._centred(piece, own, means[:, run]), basis.times(piece, own)
            linear = np.tensordot(forms * weight, kernels, ([1, 2], [1, 2]))
            drift -= linear + linear[self.mirror][:, basis.mirror]
            compressed = ((root * weight).T @ images for images in (forms, kernels))
            drift += np.tensordot(next(compressed), next(compressed), ([1, 2], [1, 2]))
        return np.asarray(drift)

    def without(self, kernel: int, i: Ints, j: Ints) -> tuple[Floats, Floats, Floats]:
        sums = np.empty((5, len(self.kinship.forest), len(i)))
        traits, column = np.unique(j, return_inverse=True)
        for piece in self.kinship.pieces:
            own = self.residuals[piece.rows]
            applied = self._weighted(piece, kernel, own.take(traits, axis=1))
            r, c = self._sides[[kernel, self.basis.mirror[kernel]], piece.rows, None]
            for run in chunks(len(i), len(piece)):
                x, y = own[:, i[run]], own[:, j[run]]
                terms = x * applied[:, column[run]], r * x, c * y, r * x**2, c * y**2
                sums[:, piece.pedigrees, run] = [piece.sums(term) for term in terms]
        left = 1 - self.paths[kernel, :, None]
        xy, x, y, xx, yy = divide(sums.sum(axis=1, keepdims=True) - sums, left * (left > 1e-9))
        return xy - x * y, xx - x**2, yy - y**2

    def leverage(self, kernel: int) -> Floats:
        return np.asarray(self.paths[kernel])
