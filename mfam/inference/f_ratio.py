"""The F test of any intraclass correlation at any trial value, for any scheme.

An estimate is made of two independent mean squares: M between families and W within them. If the
trial value rho is true, then C - rho T has mean zero, with C the covariance of sibs and T the total
variance. That is a multiple of M less a multiple of W, and their ratio is the F of the analysis of
variance. Across two traits, M and W are 2 x 2, and each splits into two uncorrelated mean squares.
The F is then that of the positive ones over the negative ones. Where families are weighted
unequally, or mean squares are added, the degrees of freedom are Satterthwaite's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mfam._linalg import divide
from mfam._stacks import Number, dot
from mfam._typing import Bools, Floats
from mfam.inference.entries import Entries
from mfam.inference.normal import NormalTheory, product
from mfam.inference.pivots import Estimates, PiecewisePivot, Pivot, as_normal, as_student, solve
from mfam.inference.plugin import Local


class Reference(NamedTuple):
    """All that the test needs of the data and the weights. The last axis is that of the entries.

    Attributes:
        between: C among each entry's two traits.
        within: A among them.
        share: E M = C + share A, where A = E W.
        weights: The estimates of C and of T are M plus these two multiples of W.
        largest: The size of the largest family.
        between_sums: The `FormProducts` of the cross form with itself, between families.
        within_sums: That within families: of T with T, of C with T, and of C with C.
        errors: The standard error and the bias that normal theory gives these forms. Where the
            known ones are others, as for the sandwich and the likelihood, the test is shifted and
            stretched to have those. Otherwise there are none here.
    """

    between: Floats
    within: Floats
    share: Floats
    weights: Floats
    largest: Floats
    between_sums: Floats
    within_sums: Floats
    errors: Floats

    @classmethod
    def of(cls, entries: Entries, theory: NormalTheory, own: bool = True) -> "Reference":
        """From the theory of some forms, which is the estimates' `own` or is only like it."""
        local, coupling = (
            Local.among(entries.slots, theory.lookup),
            theory.coupling(entries, entries),
        )
        (cross, total, _), shape = coupling.first.forms, local.between.shape[2:]

        def each(values: Number | list[Number], *axes: int) -> Floats:
            return np.broadcast_to(np.array(values).reshape(*axes, 1, *shape[1:]), (*axes, *shape))

        share = dot(cross.matrix.diagonal, cross.a.inverse_size) / cross.trace
        pairs = (total, total), (cross, total), (cross, cross)
        errors = [] if own else [np.sqrt(theory.variance(entries)[0]), theory.bias(entries)]
        return cls(
            local.between,
            local.within,
            each(share),
            each([form.within_share - share for form in (cross, total)], 2),
            each(cross.a.size.max(axis=0)),
            each(coupling.scalars[cross, cross][0], 2, 2),
            each([coupling.scalars[pair][2] for pair in pairs], 3),
            np.reshape(errors, (len(errors), *shape)),
        )

    @property
    def local(self) -> Local:
        """The estimates among each entry's two traits."""
        return Local(self.between, self.within)


def intraclass_pivot(
    entries: Entries, known: Estimates, reference: Callable[[Bools], Reference]
) -> Pivot:
    """The F test, wherever an entry can have it. `reference` gives that of the chosen entries."""

    def make(chosen: Bools) -> Pivot:
        some, part, own = entries[chosen], known.take(chosen), reference(chosen)
        centre, inflation = part.value, np.ones(len(some))
        if len(own.errors):
            se, bias = own.errors
            inflation = np.where(se > 0, divide(part.se, se), 1)
            centre = np.minimum(centre - (part.bias - bias), (1 + centre) / 2)
        local = own.local.at_null(some, centre)
        own = own._replace(between=local.between, within=local.within)
        return FRatio(some, part, own, inflation)

    below_one = (known.value < 1 - 1e-12) | ~entries.same_trait_intraclass
    return PiecewisePivot.of(known, below_one & (known.se > 1e-12), make)


@dataclass(frozen=True, eq=False)
class FRatio(Pivot):
    """The test of the module's docstring.

    Attributes:
        inflation: Each standard error over the one that normal theory gives these forms.
    """

    entries: Entries
    known: Estimates
    reference: Reference
    inflation: Floats

    @cached_property
    def _mean_squares(self) -> Floats:
        """M and W, on (2, trait, trait, entry)."""
        nu, omega = self.reference.weights
        within = self.reference.within / (omega - nu)
        return np.stack([self.reference.between - nu * within, within])

    def _between_df(self, rho: Floats) -> Floats:
        """Those of M, were the truth rho."""
        reference, own = self.reference, self.entries.same_trait_intraclass
        lowest = -1 / (reference.largest - 1)  # No family's mean has a negative variance.
        local = reference.local.at_null(self.entries, rho)
        rise = np.maximum(lowest + 1e-9 - local.between[[0, 1], [0, 1]], 0)
        rise = np.array([[rise[0], rise[0] * own], [rise[0] * own, rise[1]]])
        local = Local(local.between + rise, local.within - rise)
        mean, sums = local.between + reference.share * local.within, reference.between_sums
        variance = product(local, sums, (0, 0), (1, 1)) + product(local, sums, (0, 1), (0, 1))
        return np.maximum(divide(mean[0, 0] * mean[1, 1] + mean[0, 1] ** 2, variance), 1)

    @cached_property
    def _within_df(self) -> Floats:
        """Those of W, as it enters C - c T at the estimate c."""
        (nu, omega), sums = self.reference.weights, self.reference.within_sums
        c = np.clip(self.known.value, 0, 1)  # Below zero, some families' weights change sign.
        return np.asarray((c * omega - nu) ** 2 / (c**2 * sums[0] - 2 * c * sums[1] + sums[2]))

    def _ratio(self, rho: Floats, between_df: Floats) -> tuple[Floats, Floats, Floats]:
        """F at rho, and its two degrees of freedom."""
        squares, df = self._mean_squares, np.stack([between_df, self._within_df])
        share = self.reference.share
        in_c, in_t = (np.stack([np.ones_like(share), a - share]) for a in (0, 1))
        # The two mean squares are the eigenvalues of what M, or W, adds to C - rho T.
        half = (
            in_c * squares[:, 0, 1] - rho * in_t * (squares[:, 0, 0] + squares[:, 1, 1]) / 2
        ) / 2
        determinant = np.maximum(squares[:, 0, 0] * squares[:, 1, 1] - squares[:, 0, 1] ** 2, 0)
        opposed = (in_c**2 - (rho * in_t) ** 2) * determinant / 4
        reach = np.sqrt(np.maximum(half**2 + opposed, 0))
        terms = np.stack([half + reach, half - reach])
        # Directions that were found from the data cost one degree of freedom, if both matter.
        df = np.maximum(df - divide(np.maximum(opposed, 0), reach**2), 1)
        return _pooled(np.maximum(np.stack([terms, -terms]), 1e-30), df)

    def _standard(self, rho: Floats) -> Floats:
        f, first, second = self._ratio(rho, self._between_df(rho))
        if self.known.df is None:  # A normal theory with more data, or fewer, than these forms.
            return _f_deviate(f, first / self.inflation**2, second / self.inflation**2)
        return _f_deviate(f, first, second) / self.inflation

    def deviate(self, rho: Floats) -> Floats:
        return as_normal(self._standard(rho), self.known.df)

    def limit(self, deviate: Floats) -> Floats:
        target, near = as_student(deviate, self.known.df), np.clip(self.known.value, -0.99, 1)
        near = np.minimum(near, np.where(self.entries.same_trait_intraclass, 1, 0.99))
        spread = np.minimum(self.known.se / (1 - near**2), 1)
        start = np.arctanh(near) - np.clip(target * spread, -3, 3)
        return np.tanh(solve(lambda x: target - self._standard(np.tanh(x)), start, 1 / spread, 16))

    def chance_beyond(self, rho0: Floats, side: int, deviate: float) -> Floats:
        """If the estimates are the truth, the chance of a deviate at rho0 past `side * deviate`."""
        _, above, below = self._ratio(rho0, self._between_df(rho0))
        f, first, second = self._ratio(rho0, self._between_df(self.known.value))
        critical = special.fdtri(above, below, special.ndtr(side * deviate))
        return np.asarray(
            (special.fdtrc if side > 0 else special.fdtr)(first, second, critical / f)
        )


def _pooled(sides: Floats, df: Floats) -> tuple[Floats, Floats, Floats]:
    """The ratio of two sums of mean squares, on (2, 2, 2, entry), and their degrees of freedom.

    Satterthwaite's formula needs the terms' true sizes. Taken as observed, they would make the
    test too bold; so two steps of Fisher scoring first bring them to where the sums are equal.
    """
    sums = sides.sum(axis=(1, 2), keepdims=True)
    null, excess = sides / sums, sums - sums[::-1]
    for _ in range(2):
        noise = null**2 / df
        null = np.maximum(sides - excess * noise / noise.sum(axis=(0, 1, 2)), sides / 10)
    first, second = null.sum(axis=(1, 2)) ** 2 / (null**2 / df).sum(axis=(1, 2))
    return (sums[0] / sums[1]).ravel(), first, second


def _f_deviate(f: Floats, first: Floats, second: Floats) -> Floats:
    """The normal deviate with the tail of F. Past the range of floats, the root of the deviance."""
    high = f > 1
    near, far = np.where(high, second, first), np.where(high, first, second)
    small = np.where(high, 1 / f, f)
    tail = special.fdtr(near, far, small)
    deviance = (near + far) * np.log1p(near * (small - 1) / (near + far)) - near * np.log(small)
    size = np.where(tail > 1e-300, -special.ndtri(tail), np.sqrt(np.abs(deviance)))
    return np.asarray(np.where(high, size, -size))
