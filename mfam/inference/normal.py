"""The covariance and bias of moment estimates when the traits are normal."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from mfam._stacks import Number, side_by_side
from mfam._typing import Floats
from mfam.forms.matrices import overlap
from mfam.forms.quadratic import Form, Ratio
from mfam.inference import delta
from mfam.inference.entries import Entries
from mfam.inference.plugin import Local
from mfam.reduction.rows import RoleRows


@dataclass(frozen=True, eq=False)
class Coupling:
    """All that the sizes and weights contribute to the covariance of two blocks.

    A family's means have covariance U = C + A / k, which is linear in 1 / k. So each double sum
    over families comes down to four numbers, and an entry of the covariance then costs O(1).
    """

    first: Ratio
    second: Ratio

    @cached_property
    def scalars(self) -> dict[tuple[Form, Form], tuple[Floats, Floats, Number]]:
        """For two forms: the sums over families, straight and crossed, and the sum within them."""
        scalars: dict[tuple[Form, Form], tuple[Floats, Floats, Number]] = {}
        powers = cache(_powers)
        # The two forms of an intraclass block have one B.
        sums = cache(lambda one, other, a, b: overlap(one, other, powers(a), powers(b)))
        for f in dict.fromkeys(self.first.forms):
            for g in dict.fromkeys(self.second.forms):
                scale = f.trace * g.trace
                straight = sums(f.matrix, g.matrix, f.a, f.b) / scale
                crossed = straight
                if g.a is not g.b:
                    crossed = sums(f.matrix, g.matrix.transposed, f.a, f.b) / scale
                within: Number = 0.0
                if f.a is g.a and f.within_weight is not None and g.within_weight is not None:
                    within = f.a.within.overlap(f.within_weight, g.within_weight) / scale
                scalars[f, g] = straight, crossed, within
        return scalars

    def forms(self, local: Local) -> Floats:
        """The covariance of the three forms of each block, on (3, 3, ...).

        `local` has the first block's two slots and then the second's, or two that serve both.
        """
        offset = len(local.between) - 2
        a = local.within
        covariance = np.empty((3, 3, *a.shape[2:]))
        for m, (f, (s, t)) in enumerate(zip(self.first.forms, delta.SLOTS, strict=True)):
            for n, (g, slots) in enumerate(zip(self.second.forms, delta.SLOTS, strict=True)):
                u, v = slots[0] + offset, slots[1] + offset
                straight, crossed, within = self.scalars[f, g]
                total = product(local, straight, (s, u), (t, v)) + product(
                    local, crossed, (s, v), (t, u)
                )
                if np.any(within):
                    total += within * (a[s, u] * a[t, v] + a[s, v] * a[t, u])
                covariance[m, n] = total
        return covariance

    def covariance(self, local: Local, first: Entries, second: Entries) -> Floats:
        """The covariance of the correlations."""
        rho = local.correlation(first), local.correlation(second, len(local.between) - 2)
        return delta.propagate(self.forms(local), *rho)


def product(local: Local, sums: Floats, x: tuple[int, int], y: tuple[int, int]) -> Floats:
    """The sum over two families of their weight times U_f[x] U_g[y], from its four `sums`."""
    c, a = local.between, local.within
    with_c = sums[0, 0] * c[y] + sums[0, 1] * a[y]
    return np.asarray(c[x] * with_c + a[x] * (sums[1, 0] * c[y] + sums[1, 1] * a[y]))


def bias(exact: Ratio, coupling: Coupling, local: Local, entries: Entries) -> Floats:
    """The bias to order 1 / N: the ratio's curvature, and any bias of the forms themselves.

    `coupling` is of the exact forms with themselves, or of their limits. With the limits, the
    forms' own bias is taken to first order too, as Konishi and Khatri do.
    """
    rho, shares = local.correlation(entries), (int(entries.same_person), 1, 1)
    excess = np.stack(
        [
            (form.within_share - share) * local.within[slots]
            for form, share, slots in zip(exact.forms, shares, delta.SLOTS, strict=True)
        ]
    )
    if coupling.first is exact:
        totals = np.maximum(1 + excess[1:], np.finfo(float).eps)
        own = (rho + excess[0]) / np.sqrt(totals[0] * totals[1]) - rho
    else:
        shrink = [f.trace / g.trace for f, g in zip(exact.forms, coupling.first.forms, strict=True)]
        own = np.einsum("me,me,m->e", delta.gradient(rho), excess, np.array(shrink))
    return np.asarray(delta.curvature_bias(coupling.forms(local), rho) + own)


def _powers(role: RoleRows) -> Floats:
    return side_by_side(np.ones_like(role.size)[:, None], role.inverse_size[:, None])
