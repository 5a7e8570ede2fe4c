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
from mfam.relatives.subsets import Subsets

#: A correlation with a larger standard error is drawn towards the additive model in the plug-in.
_TRUSTED = 0.1
#: A variance is kept above this share of what it would be if relatives were independent.
_LEAST = 0.02


class Cells(NamedTuple):
    """Some entries of one kernel."""

    kernel: int
    i: Ints
    j: Ints


@dataclass(frozen=True, eq=False)
class PedigreeTheory:
    """The moments of the estimates at some true values.

    Attributes:
        truth: Every kernel's correlations, on (trait, trait, kernel). Without cross traits the
            second axis has one place.
    """

    subsets: Subsets
    truth: Floats

    @classmethod
    def at_estimates(cls, subsets: Subsets, n_traits: int) -> "PedigreeTheory":
        """The estimates are the true values, but for those that rest on few pairs."""
        any_fit = subsets.fits[0][0]
        shares, crossed = any_fit.basis.shares, any_fit.cross_traits
        i, j = np.indices((n_traits, n_traits if crossed else 1)).reshape(2, -1)
        j = j if crossed else i
        found, rough = np.empty((2, len(shares), len(i)))
        for kernel in range(len(shares)):

            def get(
                ratios: RelationshipForms, i: Ints, j: Ints, kernel: int = kernel
            ) -> list[Floats]:
                return [
                    ratio(*ratios.components(kernel, i, j)),
                    np.full(len(i), ratios.rough[kernel]),
                ]

            found[kernel], rough[kernel] = subsets.gather(kernel, i, j, 2, get)
        precision = np.where(np.isnan(found), 0, divide(1.0, rough))
        found = np.clip(np.nan_to_num(found), -1, 1)
        additive = divide(shares[1:] @ (precision * found)[1:], shares[1:] ** 2 @ precision[1:])
        model = np.outer(shares, np.clip(additive, np.where(i == j, 0, -0.9), 0.9))
        truth = model + np.minimum(precision * _TRUSTED**2, 1) * (found - model)
        truth[0] = np.where(i == j, 1, found[0])
        return cls(subsets, np.ascontiguousarray(truth.T).reshape(n_traits, -1, len(shares)))

    def at(self, i: Ints, j: Ints) -> Floats:
        """The true values of some pairs of traits, on (entry, kernel)."""
        return np.asarray(self.truth[i, j * (self.truth.shape[1] > 1)])

    def _own(self, cells: Cells, mirror: int, rho0: Floats | None) -> list[list[Floats]]:
        """The true values among an entry's two traits, with the entry itself moved to rho0."""
        kernel, i, j = cells
        local = [[self.at(first, second) for second in (i, j)] for first in (i, j)]
        if rho0 is not None:
            local[0][1][:, kernel] = local[1][0][:, mirror] = rho0
            same = i == j
            for values, own in product((*local[0], *local[1]), (kernel, mirror)):
                values[same, own] = rho0[same]
        return local

    def moments(self, cells: Cells, rho0: Floats | None = None) -> tuple[Floats, Floats, Bools]:
        """Variances and biases; and which variances came out impossibly small, and were raised."""
        kernel, i, j = cells
        variance, bias, least = np.full((3, len(i)), np.nan)
        for places, ratios, _, _ in self.subsets.split(*cells):
            own = Cells(kernel, i[places], j[places])
            local = self._own(
                own, ratios.basis.mirror[kernel], None if rho0 is None else rho0[places]
            )
            coupling, triple = self.subsets.couplings[ratios], ratios.triples[kernel]
            forms = _forms(coupling.tensor, triple[None], triple[None], ratios.mirror, local)
            forms = forms[..., 0, 0]
            rho = local[0][1][:, kernel]
            variance[places] = delta.propagate(forms, rho, rho)
            drift = [
                local[s][t] @ coupling.drift[f]
                for f, (s, t) in zip(triple, delta.SLOTS, strict=True)
            ]
            bias[places] = delta.curvature_bias(forms, rho) + (delta.gradient(rho) * drift).sum(
                axis=0
            )
            apart = coupling.tensor[triple[0], 0, triple[0], 0] if kernel else 0
            least[places] = _LEAST * apart * np.maximum(1 - rho**2, 0.01) ** 2
        return np.maximum(variance, least), bias, (variance < least) & (least > 0)

    def covariance(self, first: Cells, second: Cells) -> Floats:
        """Of each of `first` with its own in `second`."""
        kernels = np.array([first.kernel]), np.array([second.kernel])
        covariance = self.joint(kernels, first[1:], second[1:])[:, 0, 0]
        same = (first.kernel == second.kernel) & (first.i == second.i) & (first.j == second.j)
        if same.any():
            covariance[same] = self.moments(Cells(first.kernel, first.i[same], first.j[same]))[0]
        return covariance

    def joint(
        self, kernels: tuple[Ints, Ints], first: tuple[Ints, Ints], second: tuple[Ints, Ints]
    ) -> Floats:
        """The same for several kernels on each side, on (entry, kernel, kernel)."""
        joint = np.full((len(first[0]), *map(len, kernels)), np.nan)
        for some, one, _, _ in self.subsets.split(0, *first):
            for among, other, _, _ in self.subsets.split(0, second[0][some], second[1][some]):
                places = some[among]
                i, j, k, m = (traits[places] for traits in (*first, *second))
                local = [[self.at(s, u) for u in (k, m)] for s in (i, j)]
                triples = one.triples[kernels[0]], other.triples[kernels[1]]
                forms = _forms(self.subsets.tensor(one, other), *triples, other.mirror, local)
                rho = self.at(i, j)[:, kernels[0], None], self.at(k, m)[:, None, kernels[1]]
                kept = np.outer(one.kept[kernels[0]], other.kept[kernels[1]])
                joint[places] = np.where(kept, delta.propagate(forms, *rho), np.nan)
        return joint


def _forms(
    tensor: Floats, first: Ints, second: Ints, mirror: Ints, local: Sequence[Sequence[Floats]]
) -> Floats:
    """The covariance of some kernels' three forms with others', on (3, 3, entry, kernel, kernel).

    local[s][u] holds the true values between slot s of the first and slot u of the second.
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
