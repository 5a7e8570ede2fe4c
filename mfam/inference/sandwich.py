"""The covariance of moment estimates without normality, from each cluster's influence on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfam._linalg import chunks, divide, group_sums
from mfam._stacks import Number, dot, inner, side_by_side, times
from mfam._typing import Floats, Ints
from mfam.forms.quadratic import Dense, Form, Ratio, columns
from mfam.inference.entries import Entries

#: With fewer clusters of equal weight than this, sandwich standard errors are unreliable.
ENOUGH_CLUSTERS = 20
#: How many influences are held at a time, for the product of two matrices of them.
_BUDGET = 1 << 25
#: The least proportion of a variance that is taken to remain when a cluster is deleted.
_LEAST_REMAINING = 0.1


@dataclass(frozen=True, eq=False)
class Clusters:
    """The independent units: families, or groups of them.

    Attributes:
        of_family: Each family's cluster; None if each family is its own.
    """

    of_family: Ints | None
    n_families: int

    def __len__(self) -> int:
        return self.n_families if self.of_family is None else int(self.of_family.max()) + 1

    def sums(self, values: Floats) -> Floats:
        """Add up rows of families within each cluster."""
        if self.of_family is None:
            return values
        return group_sums(values, self.of_family, len(self))

    def variances(self, influence: Floats) -> Floats:
        """Those of some regression coefficients, from each family's influence on them."""
        sums = self.sums(influence)
        n = int(sums.any(axis=1).sum())
        return np.asarray((sums**2).sum(axis=0) * n / max(n - sums.shape[1], 1))

    def spread(self, weights: Floats, family: Ints) -> Floats:
        """`expected_squares` in each cluster, given weights on (individual, sum)."""
        return expected_squares(
            weights, lambda values: self.sums(group_sums(values, family, self.n_families))
        )

    def spread_of_slopes(self, design: Floats, family: Ints) -> Floats:
        """That of the least-squares slopes on some centred columns."""
        return self.spread(design @ np.linalg.pinv(design.T @ design), family)

    def effective(self, weight: Floats) -> Number:
        """The number of equal clusters that would carry as much information as these."""
        sums = self.sums(weight)
        return np.asarray(sums.sum(axis=0) ** 2 / dot(sums, sums))


def expected_squares(weights: Floats, sums: Callable[[Floats], Floats]) -> Floats:
    """Each cluster's part in the variance of weighted sums, if its members correlate by a half."""
    return (sums(weights**2) + sums(weights) ** 2) / 2


def with_leverage(sandwich: Floats, normal: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """The sandwich's variances of some slopes, on (slope, trait), made fit for few clusters.

    A slope that rests on a few clusters absorbs their residuals. That part of its variance is
    restored from normal theory.

    Args:
        spread: `expected_squares`, on (cluster, slope).

    Returns:
        The variances, and the degrees of freedom that the remaining part leaves them.
    """
    absorbed = divide((spread**2).sum(axis=0), spread.sum(axis=0) ** 2)[:, None]
    df = 1 / np.maximum(absorbed * (1 - absorbed), 1e-9)
    return sandwich + absorbed * normal, np.broadcast_to(df, sandwich.shape)


@dataclass(frozen=True, eq=False)
class _LeaveOneOut:
    """How much a form would change if each cluster were deleted."""

    form: Form
    clusters: Clusters

    @cached_property
    def trace_proportion(self) -> Floats:
        """Each cluster's proportion of tr B."""
        return self.clusters.sums(self.form.matrix.diagonal) / self.form.trace

    @cached_property
    def _sides(self) -> tuple[Floats, Floats]:
        """The products B' X_a and B X_b."""
        # Deleting family f takes (B' X_a)_f (B X_b)_f / B_ff from X_a' B X_b. For plain weights
        # that is u_f times its cross product of centred means, over one minus its leverage.
        form = self.form
        left = (
            form.matrix_times_means
            if form.a is form.b
            else form.matrix.transposed.times(form.a.means)
        )
        return left, form.matrix_times_means

    @cached_property
    def _unadjusted_diagonal(self) -> Floats:
        """What B_ff would be without covariates."""
        matrix = self.form.matrix
        if not (self.form.a.adjusted or self.form.b.adjusted):
            return np.asarray(
                matrix.diagonal * (matrix.diagonal > 1e-10 * matrix.diagonal.max(axis=0))
            )
        if isinstance(matrix, Dense):
            weight = divide((matrix.array**2).sum(axis=1), matrix.diagonal)
        else:
            weight = matrix.weight
        return np.asarray(np.maximum(weight - weight**2 / weight.sum(axis=0), matrix.diagonal))

    @cached_property
    def _leverage_corrections(self) -> tuple[Floats, Floats]:
        """Factors that restore the variance that slopes took from a family's terms.

        The first is for the term between families, and the second for that within them.
        """
        diagonal, within = self.form.matrix.diagonal, self.form.a.within
        remaining = diagonal * (diagonal > 1e-10 * diagonal.max(axis=0))
        ratios = divide(self._unadjusted_diagonal, remaining), divide(within.df, within.residual_df)
        return np.sqrt(ratios[0])[:, None], np.sqrt(ratios[1])[:, None]

    @cached_property
    def _scale(self) -> Floats:
        """One over tr B without each cluster."""
        return divide(1.0, self.form.trace * (1 - self.trace_proportion))[:, None]

    def __call__(self, i: Ints, j: Ints) -> Floats:
        """The entries (i, j) of the form less their leave-one-out values, on (cluster, entry)."""
        form = self.form
        left, right = self._sides
        diagonal = form.matrix.diagonal[:, None]
        adjusted = form.a.adjusted or form.b.adjusted
        terms = columns(left, i) * columns(right, j)
        terms *= divide(1.0, self._unadjusted_diagonal)[:, None]
        scatter = np.zeros_like(terms[:1])
        if form.within_weight is not None:
            within = form.a.within
            products = columns(within.residuals, i) * columns(within.residuals, j)
            scatter = group_sums(products, within.owner, len(terms))
            # Less what a family of its size is expected to add, or varying sizes would pass for
            # sampling error. The part that is due to C goes with the centring below.
            pooled = scatter.sum(axis=0) / within.residual_df.sum(axis=0)
            terms -= diagonal * form.a.inverse_size[:, None] * pooled
            scatter -= within.residual_df[:, None] * pooled
            scatter *= form.within_weight[:, None]
        terms -= diagonal * ((terms.sum(axis=0) + scatter.sum(axis=0)) / form.trace)
        if adjusted:
            terms *= self._leverage_corrections[0]
        terms += scatter * self._leverage_corrections[1] if adjusted else scatter
        terms = self.clusters.sums(terms)
        terms *= self._scale
        return terms


@dataclass(frozen=True, eq=False)
class Influence:
    """Each cluster's influence on a block. Its cross product is the sandwich covariance.

    An influence is the correlation less what it would be without the cluster's terms. To first
    order that is the delta method. The rest is the jackknife's small-sample correction, which
    matters most when tails are heavy.
    """

    ratio: Ratio
    clusters: Clusters

    @cached_property
    def _cross(self) -> _LeaveOneOut:
        return _LeaveOneOut(self.ratio.cross, self.clusters)

    @cached_property
    def _sd_ratios(self) -> dict[Form, Floats]:
        """Each standard deviation over what it would be without each cluster."""
        sd_ratios: dict[Form, Floats] = {}
        for form in {self.ratio.total_a, self.ratio.total_b}:
            terms = _LeaveOneOut(form, self.clusters)
            every = np.arange(len(form.variances))
            sd_ratios[form] = np.empty((len(self.clusters), *form.variances.shape), order="F")
            for run in chunks(len(every), len(form.a.within.owner)):
                remaining = 1 - terms(every[run], every[run]) / form.variances[run]
                sd_ratios[form][:, run] = 1 / np.sqrt(np.maximum(remaining, _LEAST_REMAINING))
        return sd_ratios

    @cached_property
    def _jackknife_factor(self) -> Floats:
        """The jackknife's sqrt((n - 1) / n), for the n clusters that have any weight."""
        # Slopes can use a family up, and leave only rounding.
        weight = np.abs(self._cross.trace_proportion)
        return np.asarray(np.sqrt(1 - 1 / (weight > 1e-12 * weight.max(axis=0)).sum(axis=0)))

    def __call__(self, entries: Entries, cross: Floats) -> Floats:
        """The influence on (cluster, entry), given those entries of the cross form."""
        ratio, i, j = self.ratio, entries.i, entries.j
        influence = self._cross(i, j)
        if not entries.log_variance:
            influence -= cross
            influence *= columns(self._sd_ratios[ratio.total_a], i)
            influence *= columns(self._sd_ratios[ratio.total_b], j)
            influence += cross
        influence *= self._jackknife_factor / ratio.scale(i, j)
        return influence


def cross_product(
    influence: Callable[[Entries], Floats], first: Entries, second: Entries, paired: bool, cost: int
) -> Floats:
    """The sandwich covariance, a few entries at a time. `cost` is the numbers that one needs."""
    if paired:
        sums = []
        for run in chunks(len(first), cost):
            one = influence(first[run])
            sums.append(dot(one, one if second is first else influence(second[run])))
        return np.concatenate(sums)
    covariance = np.empty((len(first), len(second)))
    for down in chunks(len(first), cost, _BUDGET):
        one = influence(first[down])
        for across in chunks(len(second), cost, _BUDGET):
            same = second is first and across == down
            covariance[down, across] = one.T @ (one if same else influence(second[across]))
    return covariance


def effective_n_clusters(ratio: Ratio, clusters: Clusters, first: Floats, second: Floats) -> Floats:
    """How many clusters of equal weight would inform each entry as these do.

    A cluster's weight is what it adds to the variance of the cross form under normal theory, given
    the intraclass correlations of the `first` and the `second` trait. Only children add nothing
    within sibships, and so count for little where that part is what is uncertain.
    """
    cross = ratio.cross
    a, b = cross.a.inverse_size, cross.b.inverse_size
    squares = cross.matrix.diagonal**2
    parts = [squares * x * y for x in (a, (a > 0) - a) for y in (b, (b > 0) - b)]
    if cross.within_weight is not None:
        parts[0] = parts[0] + cross.within_weight**2 * cross.a.within.residual_df
    sums = clusters.sums(side_by_side(*(part[:, None] for part in parts)))
    first, second = np.clip(first, 0, 1), np.clip(second, 0, 1)
    loads = np.stack([np.ones_like(first), second, first, first * second])
    squares_of_sums = dot(times(inner(sums, sums), loads), loads)
    return np.asarray(dot(sums.sum(axis=0), loads) ** 2 / squares_of_sums)
