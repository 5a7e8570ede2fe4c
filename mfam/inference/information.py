"""The normal likelihood's score and information, size pattern by size pattern."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from mfam._linalg import divide
from mfam._typing import Bools, Floats
from mfam.inference.entries import Entries
from mfam.inference.parameters import Correlations, Layout
from mfam.inference.plugin import Components, Local


@dataclass(frozen=True, eq=False)
class Strata:
    """Sets of independent vectors that share a covariance, which is linear in C and A.

    First come the size patterns, whose stacked means have covariance C + A / k. Then, for each
    role with sibs, the contrasts within families, whose covariance is A.

    Attributes:
        count: How many vectors each stratum has.
        loads: The multiples of C and of A, on (2, stratum, slot).
    """

    layout: Layout
    count: Floats
    loads: Floats

    @classmethod
    def of(cls, widths: Mapping[str, int], sizes: Mapping[str, Floats], count: Floats) -> "Strata":
        """The strata of `count` families with each pattern of sizes."""
        layout = Layout(widths, [role for role in widths if sizes[role].max() > 1])
        by_slot = np.repeat([sizes[role] for role in widths], list(widths.values()), axis=0).T
        contrasts = np.zeros((2, len(layout.with_sibs), layout.width))
        for stratum, role in enumerate(layout.with_sibs):
            contrasts[1, stratum, layout.spans[role]] = 1
        loads = np.concatenate([[by_slot > 0, divide(1.0, by_slot)], contrasts], axis=1)
        df = [count @ np.maximum(sizes[role] - 1, 0) for role in layout.with_sibs]
        return cls(layout, np.concatenate([count, df]), loads)

    @property
    def _pairs(self) -> Bools:
        present = self.loads[1] > 0
        return np.asarray(present[:, :, None] & present[:, None, :])

    def covariances(self, components: Components) -> Floats:
        """Each stratum's covariance, with the identity in place of absent roles."""
        between, within = self.loads[:, :, :, None]
        full = between * components.between + within * components.within
        return np.where(self._pairs, full, np.eye(self.layout.width))

    def precisions(self, components: Components) -> tuple[Floats, float] | None:
        """The inverses, with zeros for absent roles, and the summed log determinant, if any."""
        try:
            factors = np.linalg.cholesky(self.covariances(components))
        except np.linalg.LinAlgError:
            return None
        inverse = np.linalg.inv(factors)
        log_determinants = 2 * np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        return (inverse.swapaxes(1, 2) @ inverse) * self._pairs, float(
            self.count @ log_determinants
        )

    def chain(self, derivatives: Floats) -> Floats:
        """The derivative in theta, from those in each stratum's covariance."""
        parts = np.einsum("cgi,gij->cij", self.loads, derivatives)
        return self.layout.pack(*parts) * self.layout.multiplicity

    def trace_products(self, left: Floats, right: Floats) -> Floats:
        """The sum over strata of tr(left dU_p right dU_q), for all parameters p and q."""
        triangles, width = self.layout.triangles, self.layout.width
        blocks = {}
        for m, n in combinations_with_replacement(range(2), 2):
            loaded = self.loads[m][:, :, None] * left * self.loads[n][:, None, :]
            products = loaded.reshape(-1, width**2).T @ right.reshape(-1, width**2)
            (i, j), (k, l) = (ends[:, None] for ends in triangles[m]), triangles[n]  # noqa: E741
            ik, il, jk, jl = i * width + k, i * width + l, j * width + k, j * width + l
            blocks[m, n] = products[ik, jl] + products[il, jk] + products[jk, il] + products[jl, ik]
        whole = np.block([[blocks[0, 0], blocks[0, 1]], [blocks[0, 1].T, blocks[1, 1]]])
        return whole * np.outer(self.layout.multiplicity, self.layout.multiplicity) / 4

    def information(self, precisions: Floats) -> Floats:
        """The expected information, which is half of Smith's T."""
        return self.trace_products(precisions, precisions * self.count[:, None, None] / 2)

    def variance(self, components: Components, entries: Entries) -> Floats:
        """The large-sample variance of likelihood estimates; NaN if these values have none."""
        found = self.precisions(components)
        if found is None or np.abs(found[0]).max() > 1e10:
            return np.full(len(entries), np.nan)
        theta = self.layout.pack(components.between, components.within)
        jacobian = Correlations(self.layout.forms(entries), theta).jacobian
        return np.asarray(
            (jacobian * np.linalg.solve(self.information(found[0]), jacobian.T).T).sum(axis=1)
        )


def own_traits_variance(
    sizes: Mapping[str, Floats], count: Floats, entries: Entries, local: Local
) -> Floats:
    """The variance of each entry's likelihood estimate, were its two traits all that was fitted."""
    a, b = entries.pair
    variance, first = np.empty(len(entries)), np.zeros(1, dtype=np.intp)
    for one_trait in (False, True):
        widths = {a: 1, b: 1} if a != b else {a: 2 - one_trait}
        strata, own = Strata.of(widths, sizes, count), slice(0, 2 - one_trait)
        entry = Entries(entries.pair, first, first + widths[b] - 1)
        for e in np.flatnonzero(entries.same_trait_intraclass == one_trait):
            components = Components(widths, local.between[own, own, e], local.within[own, own, e])
            variance[e] = strata.variance(components, entry)[0]
    return variance
