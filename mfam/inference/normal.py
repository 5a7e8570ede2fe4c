"""The covariance and bias of moment estimates when the traits are normal.

Normal-theory errors for any entries, with the repairs that an impossible plug-in needs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from types import EllipsisType
from typing import TypeAlias

import numpy as np

from mfam._linalg import chunks, divide
from mfam._stacks import Number, side_by_side
from mfam._typing import Bools, Floats
from mfam.forms.quadratic import Form, Ratio, overlap
from mfam.inference import delta
from mfam.inference.entries import Entries, Slot
from mfam.inference.plugin import Local, Lookup
from mfam.reduction.rows import RoleRows


@dataclass(frozen=True, eq=False)
class FormProducts:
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


def bias(exact: Ratio, coupling: FormProducts, local: Local, entries: Entries) -> Floats:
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


REPAIRED = "the estimates are not a possible covariance, so the error uses the nearest one that is"
FRAGILE = "the estimates are not a possible covariance, and the error may be far too small"

_Axis: TypeAlias = EllipsisType | tuple[EllipsisType, None]


@dataclass(frozen=True, eq=False)
class NormalTheory:
    """The moments of a scheme's estimates.

    Attributes:
        ratio: Gives the forms of some entries' block, or, if asked, their limits.
        lookup: The parameter values.
        limit: Whether to use the limits.
    """

    ratio: Callable[[Entries, bool], Ratio]
    lookup: Lookup
    limit: bool
    _couplings: dict[tuple[Ratio, Ratio], FormProducts] = field(default_factory=dict)

    def coupling(self, first: Entries, second: Entries) -> FormProducts:
        """What sizes and weights contribute to the covariance of two blocks."""
        ratios = self.ratio(first, self.limit), self.ratio(second, self.limit)
        return self._couplings.setdefault(ratios, FormProducts(*ratios))

    def _variance(self, entries: Entries, local: Local) -> Floats:
        return self.coupling(entries, entries).covariance(local, entries, entries)

    def variance(self, entries: Entries, rho0: Floats | None = None) -> tuple[Floats, Bools]:
        """The variances, at rho0 if it is given, and which of them needed repair."""
        local = Local.among(entries.slots, self.lookup)
        if rho0 is not None:
            local = local.at_null(entries, rho0)
        return positive_variance(lambda values: self._variance(entries, values), local)

    def remarks(self, entries: Entries, variance: Floats, repaired: Bools) -> dict[str, Bools]:
        """Which entries' variances rest on correlations that these families could not have."""
        local, ratio = Local.among(entries.slots, self.lookup), self.ratio(entries, False)
        impossible = ~local.possible([form.a.size[ratio.used].max() for form in ratio.forms[1:]])
        if not impossible.any():
            return {}
        fragile = impossible & (variance < self._variance(entries, local.repaired()) / 4)
        return {REPAIRED: repaired & impossible, FRAGILE: fragile}

    def bias(self, entries: Entries) -> Floats:
        """The bias to order 1 / N."""
        local = Local.among(entries.slots, self.lookup)
        return bias(self.ratio(entries, False), self.coupling(entries, entries), local, entries)

    def covariance(self, first: Entries, second: Entries, paired: bool = False) -> Floats:
        """Of each of `first` with each of `second`, or, if paired, with its own."""
        if paired:
            return self._covariance(first, second, ...)
        runs = chunks(len(first), 64 * len(second), 1 << 22)
        return np.concatenate([self._covariance(first[run], second, (..., None)) for run in runs])

    def _covariance(self, first: Entries, second: Entries, down: _Axis) -> Floats:
        slots = [*(Slot(role, trait[down]) for role, trait in first.slots), *second.slots]
        local, coupling = Local.among(slots, self.lookup), self.coupling(first, second)
        covariance = coupling.covariance(local, first, second)
        (one, repaired_1), (other, repaired_2) = self.variance(first), self.variance(second)
        if (repaired := repaired_1[down] | repaired_2).any():
            # Keep the reported errors, and take the correlation from a plug-in that is possible.
            local = local[repaired].repaired()
            own = self._variance(first, local.pair(0)) * self._variance(second, local.pair(2))
            scale = np.sqrt(divide((one[down] * other)[repaired], own))
            covariance[repaired] = coupling.covariance(local, first, second) * scale
        return covariance


def positive_variance(variance: Callable[[Local], Floats], local: Local) -> tuple[Floats, Bools]:
    """Variances at `local`, or at its repair for the entries where that gives none; and which."""
    values = variance(local)
    broken = ~(values > 0)
    if broken.any():
        values = np.where(broken, np.maximum(variance(local.repaired()), 0), values)
    return values, broken


def carry_to_null(variance: Floats, at_estimate: Floats, at_null: Floats) -> Floats:
    """Move any kind of variance to a null value, in the ratio that normal theory gives."""
    return at_null * np.where(at_estimate > 1e-24, divide(variance, at_estimate), 1)
