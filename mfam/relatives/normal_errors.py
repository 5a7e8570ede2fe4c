"""The variance, covariance and bias of a pedigree's correlations, when the traits are normal."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from mfam._linalg import divide
from mfam._typing import Bools, Floats, Ints
from mfam.inference import delta
from mfam.relatives.forms import RelationshipForms, ratio
from mfam.relatives.subsets import PairwiseFits

#: In the plug-in, a correlation with a larger standard error is shrunk towards the additive model.
_TRUSTED_SE = 0.1
#: A sampling variance is kept above this proportion of its value for independent relatives.
_VARIANCE_FLOOR = 0.02


class KernelEntries(NamedTuple):
    """Some correlations of one kernel: trait i of its first end with trait j of its second."""

    kernel: int
    i: Ints
    j: Ints


@dataclass(frozen=True, eq=False)
class PedigreeTheory:
    """Normal-theory moments of the estimated correlations, by the delta method.

    Attributes:
        subsets: The fits, with the traces of their forms.
        truth: The correlations that are taken to be true, on (trait, trait, kernel). Without cross
            traits the second axis has one place.
    """

    subsets: PairwiseFits
    truth: Floats

    @classmethod
    def at_estimates(cls, subsets: PairwiseFits, n_traits: int) -> "PedigreeTheory":
        """The theory with the estimates plugged in, imprecise ones shrunk to the additive model."""
        any_fit = subsets.fits[0][0]
        coefficients, cross_traits = any_fit.basis.additive_coefficients, any_fit.cross_traits
        i, j = np.indices((n_traits, n_traits if cross_traits else 1)).reshape(2, -1)
        j = j if cross_traits else i
        estimates, variances, held = np.empty((3, len(coefficients), len(i)))
        for kernel in range(len(coefficients)):

            def estimate_and_variance(
                forms: RelationshipForms, i: Ints, j: Ints, kernel: int = kernel
            ) -> list[Floats]:
                return [
                    ratio(*forms.components(kernel, i, j)),
                    np.full(len(i), forms.rough_variance[kernel]),
                    np.full(len(i), forms.contents[kernel] @ coefficients),
                ]

            estimates[kernel], variances[kernel], held[kernel] = subsets.gather(
                kernel, i, j, 3, estimate_and_variance
            )
        precision = np.where(np.isnan(estimates), 0, divide(1.0, variances))
        estimates = np.clip(np.nan_to_num(estimates), -1, 1)
        # The weighted regression of the correlations on the coefficients of relationship.
        absent = np.isnan(held)
        held = np.where(absent, coefficients[:, None], held)
        heritability = divide(
            (held * precision * estimates)[1:].sum(axis=0), (held**2 * precision)[1:].sum(axis=0)
        )
        model = held * np.clip(heritability, np.where(i == j, 0, -0.9), 0.9)
        if any_fit.is_minque:
            # With no remainder to join, a kernel that has no estimate is in the others' already.
            model[absent & absent[-1]] = 0
        truth = model + np.minimum(precision * _TRUSTED_SE**2, 1) * (estimates - model)
        truth[any_fit.basis.for_scale] = 0  # A correlation's error does not depend on the scales.
        truth[0] = np.where(i == j, 1, estimates[0])
        return cls(subsets, np.ascontiguousarray(truth.T).reshape(n_traits, -1, len(coefficients)))

    def at(self, i: Ints, j: Ints) -> Floats:
        """The true correlations of some pairs of traits, on (entry, kernel)."""
        return np.asarray(self.truth[i, j * (self.truth.shape[1] > 1)])

    def _local_truth(
        self, cells: KernelEntries, mirror: int, rho0: Floats | None
    ) -> list[list[Floats]]:
        """The 2 x 2 true correlations among each entry's traits, with the entry moved to rho0."""
        kernel, i, j = cells
        local = [[self.at(first, second) for second in (i, j)] for first in (i, j)]
        if rho0 is not None:
            local[0][1][:, kernel] = local[1][0][:, mirror] = rho0
            same = i == j
            for values, number in product((*local[0], *local[1]), (kernel, mirror)):
                values[same, number] = rho0[same]
        return local

    def moments(
        self, cells: KernelEntries, rho0: Floats | None = None
    ) -> tuple[Floats, Floats, Bools]:
        """The variances and biases of some estimates, and which variances were raised to a floor.

        A variance is raised if it came out impossibly small.

        Args:
            rho0: True values for these entries, in place of those in `truth`.
        """
        kernel, i, j = cells
        variance, bias, floor = np.full((3, len(i)), np.nan)
        for places, forms, _, _ in self.subsets.split(*cells):
            fit_cells = KernelEntries(kernel, i[places], j[places])
            local = self._local_truth(
                fit_cells, forms.basis.mirror[kernel], None if rho0 is None else rho0[places]
            )
            traces, triple = self.subsets.traces[forms], forms.triples[kernel]
            form_covariance = _form_covariance(
                traces.tensor, triple[None], triple[None], forms.mirror, local
            )
            form_covariance = form_covariance[..., 0, 0]
            rho = local[0][1][:, kernel]
            variance[places] = delta.propagate(form_covariance, rho, rho)
            form_bias = [
                local[s][t] @ traces.form_bias[f]
                for f, (s, t) in zip(triple, delta.SLOTS, strict=True)
            ]
            linear_bias = (delta.gradient(rho) * form_bias).sum(axis=0)
            bias[places] = delta.curvature_bias(form_covariance, rho) + linear_bias
            if_independent = traces.tensor[triple[0], 0, triple[0], 0] if kernel else 0
            floor[places] = _VARIANCE_FLOOR * if_independent * np.maximum(1 - rho**2, 0.01) ** 2
        return np.maximum(variance, floor), bias, (variance < floor) & (floor > 0)

    def covariance(self, first: KernelEntries, second: KernelEntries) -> Floats:
        """The covariance of each estimate in `first` with the matching one in `second`."""
        kernels = np.array([first.kernel]), np.array([second.kernel])
        covariance = self.joint(kernels, first[1:], second[1:])[:, 0, 0]
        same = (first.kernel == second.kernel) & (first.i == second.i) & (first.j == second.j)
        if same.any():
            covariance[same] = self.moments(
                KernelEntries(first.kernel, first.i[same], first.j[same])
            )[0]
        return covariance

    def joint(
        self,
        kernels: tuple[Ints, Ints],
        first: tuple[Ints, Ints],
        second: tuple[Ints, Ints],
        scaled: tuple[bool, bool] = (True, True),
    ) -> Floats:
        """The covariances of two lists of kernels' estimates, on (entry, kernel, kernel).

        Args:
            kernels: The kernels on each side.
            first: The traits (i, j) of each entry on the first side.
            second: The traits of the matching entry on the second side.
            scaled: Whether each side is a correlation, or else a covariance over the true
                variances.
        """
        joint = np.full((len(first[0]), *map(len, kernels)), np.nan)
        for in_first, first_fit, _, _ in self.subsets.split(0, *first):
            for in_second, second_fit, _, _ in self.subsets.split(
                0, second[0][in_first], second[1][in_first]
            ):
                places = in_first[in_second]
                i, j, k, m = (traits[places] for traits in (*first, *second))
                local = [[self.at(s, u) for u in (k, m)] for s in (i, j)]
                triples = first_fit.triples[kernels[0]], second_fit.triples[kernels[1]]
                form_covariance = _form_covariance(
                    self.subsets.tensor(first_fit, second_fit), *triples, second_fit.mirror, local
                )
                rho = self.at(i, j)[:, kernels[0], None], self.at(k, m)[:, None, kernels[1]]
                rho = rho[0] * scaled[0], rho[1] * scaled[1]
                kept = np.outer(first_fit.kept[kernels[0]], second_fit.kept[kernels[1]])
                joint[places] = np.where(kept, delta.propagate(form_covariance, *rho), np.nan)
        return joint


def _form_covariance(
    tensor: Floats, first: Ints, second: Ints, mirror: Ints, local: Sequence[Sequence[Floats]]
) -> Floats:
    """The covariance of some kernels' three forms with others', on (3, 3, entry, kernel, kernel).

    local[s][u] holds the true correlations between slot s of the first and slot u of the second.
    """

    def term(f: Ints, g: Ints, left: Floats, right: Floats) -> Floats:
        return np.asarray(np.einsum("fgev,ev->efg", left @ tensor[f[:, None], :, g], right))

    def distinct(triples: Ints) -> list[tuple[Ints, tuple[int, int]]]:
        """Where all the kernels share a form, as they do a variance, it is worked out once."""
        return list(zip([f if np.ptp(f) else f[:1] for f in triples.T], delta.SLOTS, strict=True))

    forms = np.empty((3, 3, len(local[0][0]), len(first), len(second)))
    for m, (f, (s, t)) in enumerate(distinct(first)):
        for n, (g, (u, v)) in enumerate(distinct(second)):
            straight = term(f, g, local[s][u], local[t][v])
            forms[m, n] = straight + term(f, mirror[g], local[s][v], local[t][u])
    return forms
