"""The F test of any intraclass correlation at any trial value, for any scheme.

An estimate is made of two independent mean squares: M between families and W within them. If the
trial value rho is true, then C - rho T has mean zero, with C the covariance of sibs and T the total
variance. That is a multiple of M less a multiple of W, and their ratio is the F of the analysis of
variance. Across two traits, M and W are 2 x 2, and each splits into two uncorrelated mean squares.
The F is then that of the positive ones over the negative ones. Where families are weighted
unequally, or mean squares are added, the degrees of freedom are Satterthwaite's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mfam._linalg import divide
from mfam._typing import Bools, Floats
from mfam.inference.entries import Entries
from mfam.inference.normal import Coupling, product
from mfam.inference.pivots import Estimates, Patchwork, Pivot, as_normal, as_student, solve
from mfam.inference.plugin import Local
from mfam.inference.theory import NormalTheory


def intraclass_pivot(entries: Entries, known: Estimates, theory: NormalTheory, own: bool) -> Pivot:
    """The F test, wherever an entry can have it.

    Args:
        theory: Gives the shape of the estimates' distribution.
        own: Whether it gives their bias and errors too. If not, as for the sandwich and the
            likelihood, the test is shifted and stretched to have those that are known.
    """

    def make(chosen: Bools) -> Pivot:
        some, part = entries[chosen], known.take(chosen)
        centre, inflation = part.value, np.ones(len(some))
        if not own:
            se = np.sqrt(theory.variance(some)[0])
            inflation = np.where(se > 0, divide(part.se, se), 1)
            centre = np.minimum(centre - (part.bias - theory.bias(some)), (1 + centre) / 2)
        local = Local.among(some.slots, theory.lookup).at_null(some, centre)
        return FRatio(some, part, local, theory.coupling(some, some), inflation)

    below_one = (known.value < 1 - 1e-12) | ~entries.same_trait_intraclass
    return Patchwork.of(known, below_one & (known.se > 1e-12), make)


@dataclass(frozen=True, eq=False)
class FRatio(Pivot):
    """The test of the module's docstring.

    Attributes:
        local: The estimates among each entry's two traits.
        coupling: Of their block with itself.
        inflation: Each standard error over the one that normal theory gives these forms.
    """

    entries: Entries
    known: Estimates
    local: Local
    coupling: Coupling
    inflation: Floats

    @cached_property
    def _share(self) -> float:
        """E M = C + share A, where A = E W is the covariance within families."""
        cross = self.coupling.first.cross
        return float(cross.matrix.diagonal @ cross.a.inverse_size) / cross.trace

    @cached_property
    def _within_weights(self) -> list[float]:
        """The estimates of C and of T are M plus these multiples of W."""
        return [form.within_share - self._share for form in self.coupling.first.forms[:2]]

    @cached_property
    def _mean_squares(self) -> Floats:
        """M and W, on (2, trait, trait, entry)."""
        nu, omega = self._within_weights
        within = self.local.within / (omega - nu)
        return np.stack([self.local.between - nu * within, within])

    def _between_df(self, rho: Floats) -> Floats:
        """Those of M, were the truth rho."""
        cross, own = self.coupling.first.cross, self.entries.same_trait_intraclass
        lowest = -1 / (cross.a.size.max() - 1)  # No family's mean has a negative variance.
        local = self.local.at_null(self.entries, rho)
        rise = np.maximum(lowest + 1e-9 - local.between[[0, 1], [0, 1]], 0)
        rise = np.array([[rise[0], rise[0] * own], [rise[0] * own, rise[1]]])
        local = Local(local.between + rise, local.within - rise)
        mean, sums = local.between + self._share * local.within, self.coupling.scalars[cross, cross]
        variance = product(local, sums[0], (0, 0), (1, 1)) + product(local, sums[0], (0, 1), (0, 1))
        return np.maximum(divide(mean[0, 0] * mean[1, 1] + mean[0, 1] ** 2, variance), 1)

    @cached_property
    def _within_df(self) -> Floats:
        """Those of W, as it enters C - c T at the estimate c."""
        (cross, total, _), (nu, omega) = self.coupling.first.forms, self._within_weights
        pairs = (total, total), (cross, total), (cross, cross)
        sums = [self.coupling.scalars[pair][2] for pair in pairs]
        c = np.clip(self.known.value, 0, 1)  # Below zero, some families' weights change sign.
        return np.asarray((c * omega - nu) ** 2 / (c**2 * sums[0] - 2 * c * sums[1] + sums[2]))

    def _ratio(self, rho: Floats, between_df: Floats) -> tuple[Floats, Floats, Floats]:
        """F at rho, and its two degrees of freedom."""
        squares, df = self._mean_squares, np.stack([between_df, self._within_df])
        in_c, in_t = np.array([[[1], [-self._share]], [[1], [1 - self._share]]])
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
