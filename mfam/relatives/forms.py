"""What the two estimators share: each kernel's correlations are a ratio of three forms."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mfam._typing import Bools, Floats, Ints
from mfam.inference.sandwich import Clusters
from mfam.pedigree.pieces import Piece
from mfam.relatives.kinship import FEWEST_PAIRS, PedigreeSample
from mfam.relatives.projection import Projection


class RelationshipForms(ABC):
    """The estimates from one set of people. Form f is X' P (sum_r mix[f, r] Q_r) P X.

    Without cross traits, the last axis of an array of estimates has the one entry of a trait with
    itself.

    Attributes:
        residuals: P X.
        kept: Which kernels have estimates.
        cross: Their covariances, on (kernel, trait, trait).
        total: The variance of each trait at each kernel's first end, on (kernel, trait).
        triples: The numbers of each kernel's three forms.
        mirror: The number of each form's transpose.
        rough: Roughly, the variance of each kernel's correlations; infinite if it has none.
        paths: On (row, connected pedigree), what a sample of pedigrees must represent.
        monte_carlo_error: How far random probes have moved the estimates, in standard errors.
        of_kernels: Whether the Q are the kernels themselves.
    """

    kept: Bools
    cross: Floats
    total: Floats
    triples: Ints
    mirror: Ints
    mix: Floats
    rough: Floats
    paths: Floats
    monte_carlo_error = 0.0
    of_kernels = False

    def __init__(self, projection: Projection, values: Floats, cross_traits: bool) -> None:
        self.projection, self.kinship, self.cross_traits = (
            projection,
            projection.kinship,
            cross_traits,
        )
        self.basis, self.tally = self.kinship.basis, self.kinship.tally(projection.present)
        self.enough = np.append(self.tally.pairs >= FEWEST_PAIRS, True)
        self._counts: dict[int, tuple[Any, ...]] = {}
        self.slopes = projection.slopes(values)
        self.residuals = projection @ values

    def products(self, left: Floats, right: Floats) -> Floats:
        """left' right, or only its diagonal."""
        return left.T @ right if self.cross_traits else np.einsum("pi,pi->i", left, right)[:, None]

    def transposed(self, products: Floats) -> Floats:
        """The same products with the traits exchanged."""
        return products.swapaxes(-1, -2) if self.cross_traits else products

    def components(self, kernel: int, i: Ints, j: Ints) -> tuple[Floats, Floats, Floats]:
        """The covariance and the two variances of some entries."""
        cross = self.cross[kernel, i, j * self.cross_traits]
        return cross, self.total[kernel, i], self.total[self.basis.mirror[kernel], j]

    def counts(self, kernel: int) -> tuple[float, float, float, float]:
        """A kernel's connected pedigrees, the people at each of its ends, and its pairs."""
        if kernel not in self._counts:
            degrees, by_pedigree, pairs = self.tally
            own = kernel if kernel < len(pairs) else 0
            counted = by_pedigree[own], degrees[own], degrees[self.basis.mirror[own]]
            self._counts[kernel] = (*map(np.count_nonzero, counted), pairs[own])
        return self._counts[kernel]

    def n_effective(self, kernel: int) -> float:
        """How many connected pedigrees of equal weight would tell as much of a kernel."""
        return float(Clusters(None, len(self.kinship.forest)).effective(self.leverage(kernel)))

    @abstractmethod
    def raw(self, piece: Piece, values: Floats) -> Floats:
        """Every Q times some columns, on (r, person, column)."""

    def calibrated(self, tensor: Floats) -> Floats:
        """`mix`, corrected for the noise that is known to be in the traces H of the Q."""
        return self.mix

    def drift(self, sample: PedigreeSample) -> Floats:
        """On (form, kernel), the bias of each form for a unit weight of each kernel."""
        return np.zeros((len(self.mix), len(self.basis)))

    @abstractmethod
    def without(self, kernel: int, i: Ints, j: Ints) -> tuple[Floats, Floats, Floats]:
        """`components` with each connected pedigree left out in turn, on (pedigree, entry)."""

    @abstractmethod
    def leverage(self, kernel: int) -> Floats:
        """How much each connected pedigree tells of a kernel."""


def ratio(cross: Floats, first: Floats, second: Floats) -> Floats:
    """The correlation, or NaN where a variance is not positive."""
    return np.asarray(cross / np.sqrt(np.where((first > 0) & (second > 0), first * second, np.nan)))
