"""The kernels of which a pedigree's covariance is made, numbered and applied together."""

from collections.abc import Sequence

import numpy as np

from mfam._typing import Floats
from mfam.pedigree.kinds import Kind
from mfam.pedigree.pieces import Piece


class Basis:
    """The identity first; each kind, with its transpose next if it is ordered; the remainder last.

    The remainder, R = A - I - sum a K, stands for inbreeding and all kinship that has no kernel.

    Attributes:
        place: The number of each kind's kernel.
        mirror: The number of each kernel's transpose.
        shares: Each kernel's coefficient in A.
    """

    def __init__(self, kinds: Sequence[Kind]) -> None:
        self.kinds = tuple(kinds)
        self._terms = [(kind, side) for kind in kinds for side in range(1 + kind.ordered)]
        self.place = {kind: self._terms.index((kind, 0)) + 1 for kind in kinds}
        steps = [kind.ordered * (1 - 2 * side) for kind, side in self._terms]
        self.mirror = np.arange(len(self)) + np.array([0, *steps, 0])
        self.shares = np.array([1.0, *(kind.shares.additive for kind, _ in self._terms), 1.0])

    def __len__(self) -> int:
        return len(self._terms) + 2

    def additive(self, ratio: float) -> Floats:
        """The kernels' coefficients in I + ratio A."""
        return np.asarray(ratio * self.shares + (np.arange(len(self)) == 0))

    def one(self, piece: Piece, number: int, values: Floats) -> Floats:
        """A kernel, other than the remainder, times some columns."""
        if not number:
            return values
        kind, side = self._terms[number - 1]
        kernel = piece.kernels[kind]
        return (kernel.transposed if side else kernel) @ values

    def times(self, piece: Piece, values: Floats, remainder: bool = True) -> Floats:
        """Every kernel times some columns, on (kernel, person, column)."""
        images = np.empty((len(self) - (not remainder), *values.shape))
        for number in range(len(self) - 1):
            images[number] = self.one(piece, number, values)
        if remainder:
            counted = self.shares[:-1] @ images[:-1].reshape(len(self) - 1, -1)
            np.subtract(piece.additive @ values, counted.reshape(values.shape), out=images[-1])
        return images
