"""Pearson's r over the pairs of relatives, with each side's own mean and variance, as in FCOR.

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

#: How many random probes find the bias from a factor with many levels.
_BIAS_PROBES = 8


class Pearson(RelationshipForms):
    """Pearson's r over the pairs of each relationship.

    The matrices Q_r are each kernel's covariance form, and then the variance form of each kernel's
    first end. The remainder has no estimate.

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
        # On (kernel, connected pedigree), the weight of one pair.
        self._pair_weight = divide(weight, (weight * paths).sum(axis=1, keepdims=True))
        # On (kernel, person), the row sums r of W. The transposed kernel's are the column sums.
        self._margins = (
            np.repeat(self._pair_weight, self.kinship.forest.sizes, axis=1) * self.tally.degrees
        )
        every, mirror = np.arange(n), self.basis.mirror[:-1]
        # For each Q_r, the kernels whose margins make its term of rank one.
        self._rows, self._columns = np.tile(every, 2), np.concatenate([mirror, every])
        self.kept = np.append(self.enough[:-1], False)
        self.triples = np.column_stack([every, n + every, n + mirror])
        self.mirror, self.mix = np.concatenate([mirror, n + every]), np.eye(2 * n)
        self.rough_variance = np.where(
            self.kept, np.append(divide(1.0, self.tally.pairs), 0), np.inf
        )
        self.paths = paths * self._pair_weight
        self._estimate()

    def _estimate(self) -> None:
        """Set `cross` and `total`. A variance that is only rounding error becomes zero."""
        basis, residuals, mirror = self.basis, self.residuals, self.basis.mirror
        self.cross = np.zeros((len(basis), *self.products(residuals[:0], residuals[:0]).shape))
        self.total = np.zeros((len(basis), residuals.shape[1]))
        means, kernels = self._margins @ residuals, [0, *basis.place.values()]
        for piece in self.kinship.pieces:
            in_piece = residuals[piece.rows]
            self.total[:-1] += self._margins[:, piece.rows] @ in_piece**2
            for kernel in kernels:
                self.cross[kernel] += self.products(
                    in_piece, self._weighted(piece, kernel, in_piece)
                )
        squares = self.total[:-1].copy()
        self.total[:-1] -= means**2
        self.total[:-1] *= self.total[:-1] > 1e-12 * squares
        for kernel in kernels:
            self.cross[kernel] -= self.products(means[[kernel]], means[[mirror[kernel]]])
            self.cross[mirror[kernel]] = self.transposed(self.cross[kernel]).copy()

    def _weighted(self, piece: Piece, kernel: int, values: Floats) -> Floats:
        """The product of a kernel's matrix of pair weights W with some columns."""
        weight = piece.spread(self._pair_weight[kernel, piece.pedigrees])
        return np.asarray(self.basis.apply(piece, kernel, values) * weight[:, None])

    def _centred(self, piece: Piece, values: Floats, means: Floats) -> Floats:
        """Every Q_r times some columns, which have these means at each kernel's first end."""
        margins = self._margins[:, piece.people, None]
        products = np.empty((len(self.mix), *values.shape))
        for kernel, margin in enumerate(margins):
            centre = means[self.basis.mirror[kernel]]
            np.subtract(
                self._weighted(piece, kernel, values), margin * centre, out=products[kernel]
            )
            np.multiply(values - means[kernel], margin, out=products[len(margins) + kernel])
        return products

    def apply_matrices(self, piece: Piece, values: Floats) -> Floats:
        return self._centred(piece, values, self._margins[:, piece.people] @ values)

    def form_bias(self, sample: PedigreeSample) -> Floats:
        # What the estimated means and slopes take from a form: tr(Q' P K P) - tr(W' K).
        piece, weight, basis = sample.piece, sample.weight[:, None], self.basis
        margins = np.ascontiguousarray(self._margins[:, piece.people].T)
        bias = -((margins * weight).T @ basis.apply_all(piece, margins))[
            :, self._rows, self._columns
        ].T
        if not self.projection.has_root:
            return np.asarray(bias + self._probed_bias())
        root = self.projection.root[piece.people]
        means = self._margins @ self.projection.root
        for run in chunks(root.shape[1], len(piece)):
            columns = np.ascontiguousarray(root[:, run])
            forms, kernels = (
                self._centred(piece, columns, means[:, run]),
                basis.apply_all(piece, columns),
            )
            linear = np.tensordot(forms * weight, kernels, ([1, 2], [1, 2]))
            bias -= linear + linear[self.mirror][:, basis.mirror]
            compressed_forms = (root * weight).T @ forms
            compressed_kernels = (root * weight).T @ kernels
            bias += np.tensordot(compressed_forms, compressed_kernels, ([1, 2], [1, 2]))
        return np.asarray(bias)

    def _probed_bias(self) -> Floats:
        """tr(Q' P K P) - tr(Q' K), by Hutchinson's estimator with probes in the design's span."""
        (piece,), basis = self.kinship.pieces, self.basis
        weighting, rng = self.projection.on(piece), np.random.default_rng(0)
        bias = np.zeros((len(self.mix), len(basis)))
        for _ in range(_BIAS_PROBES):
            noise = rng.choice([-1.0, 1.0], (len(piece), 1)) * weighting.present[:, None]
            probe = noise - weighting @ noise
            forms, kernels = self.apply_matrices(piece, probe), basis.apply_all(piece, probe)
            forms, kernels = forms[..., 0], kernels[..., 0].T
            linear = forms @ kernels
            bias -= linear[self.mirror][:, basis.mirror] + forms @ (weighting @ kernels)
        return bias / _BIAS_PROBES

    def induced_correlations(self) -> Floats:
        """For each kernel, the correlation that adjusting would give to independent values."""
        rng, present = np.random.default_rng(0), self.projection.present
        probes = rng.choice([-1.0, 1.0], (len(present), _BIAS_PROBES)) * present[:, None]
        fitted, induced = probes - self.projection @ probes, np.zeros(len(self.basis))
        for piece in self.kinship.pieces:
            for kernel in self.basis.place.values():
                applied = self._weighted(piece, kernel, probes[piece.rows])
                induced[kernel] -= np.vdot(fitted[piece.rows], applied) / _BIAS_PROBES
        return induced * self.kept

    def leave_one_out(self, kernel: int, i: Ints, j: Ints) -> tuple[Floats, Floats, Floats]:
        sums = np.empty((5, len(self.kinship.forest), len(i)))
        traits, column = np.unique(j, return_inverse=True)
        for piece in self.kinship.pieces:
            residuals = self.residuals[piece.rows]
            applied = self._weighted(piece, kernel, residuals.take(traits, axis=1))
            r, c = self._margins[[kernel, self.basis.mirror[kernel]], piece.rows, None]
            for run in chunks(len(i), len(piece)):
                x, y = residuals[:, i[run]], residuals[:, j[run]]
                terms = x * applied[:, column[run]], r * x, c * y, r * x**2, c * y**2
                sums[:, piece.pedigrees, run] = [piece.sums(term) for term in terms]
        weight_left = 1 - self.paths[kernel, :, None]
        xy, x, y, xx, yy = divide(
            sums.sum(axis=1, keepdims=True) - sums, weight_left * (weight_left > 1e-9)
        )
        return xy - x * y, xx - x**2, yy - y**2

    def leverage(self, kernel: int) -> Floats:
        return np.asarray(self.paths[kernel])
