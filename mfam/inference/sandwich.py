"""The covariance of moment estimates without normality, from each cluster's influence on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfam._linalg import divide, group_sums
from mfam._typing import Floats, Ints
from mfam.forms.quadratic import Form, Ratio, columns
from mfam.inference.entries import Entries

#: With fewer clusters than this, sandwich errors are unreliable.
ENOUGH_CLUSTERS = 30
_BUDGET = 1 << 25
#: The least share of a variance that is taken to remain when a cluster is deleted.
_LEAST_LEFT = 0.1


@dataclass(frozen=True, eq=False)
class Clusters:
    """The independent units: families, or groups of them."""

    of_family: Ints | None
    n_families: int

    def __len__(self) -> int:
        return self.n_families if self.of_family is None else int(self.of_family.max()) + 1

    def sums(self, values: Floats) -> Floats:
        """Add up rows of families within each cluster."""
        if self.of_family is None:
            return values
        return group_sums(values, self.of_family, len(self))

    def effective(self, weight: Floats) -> float:
        """The number of equal clusters that would carry as much information as these."""
        sums = self.sums(weight)
        return float(sums.sum() ** 2 / (sums @ sums))


@dataclass(frozen=True, eq=False)
class _Terms:
    """How much a form would change if each cluster were deleted."""

    form: Form
    clusters: Clusters

    @cached_property
    def share(self) -> Floats:
        return self.clusters.sums(self.form.matrix.diagonal) / self.form.trace

    @cached_property
    def _sides(self) -> tuple[Floats, Floats]:
        # Deleting family f takes (B' X_a)_f (B X_b)_f / B_ff from X_a' B X_b. For plain weights
        # that is u_f times its cross product of centred means, over one minus its leverage.
        form = self.form
        diagonal = form.matrix.diagonal
        right = form.matrix.times(form.b.means)
        left = right if form.a is form.b else form.matrix.transposed.times(form.a.means)
        return left * divide(1.0, diagonal * (diagonal > 1e-10 * diagonal.max()))[:, None], right

    def __call__(self, i: Ints, j: Ints) -> Floats:
        form = self.form
        terms = columns(self._sides[0], i) * columns(self._sides[1], j)
        if form.within_weight is not None:
            within = form.a.within
            products = columns(within.residuals, i) * columns(within.residuals, j)
            scatter = group_sums(products, within.owner, len(terms))
            # Less what a family of its size is expected to add, or varying sizes would pass for
            # sampling error. The part that is due to C goes with the centring below.
            pooled = scatter.sum(axis=0) / within.residual_df.sum()
            terms += form.within_weight[:, None] * scatter - np.outer(form.within_load, pooled)
        terms = self.clusters.sums(terms)
        terms -= np.outer(self.share, terms.sum(axis=0))
        terms *= divide(1.0, form.trace * (1 - self.share))[:, None]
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
    def _cross(self) -> _Terms:
        return _Terms(self.ratio.cross, self.clusters)

    @cached_property
    def _stretch(self) -> dict[Form, Floats]:
        """Each standard deviation over what it would be without each cluster."""
        stretch = {}
        for form in {self.ratio.total_a, self.ratio.total_b}:
            every = np.arange(len(form.variances))
            left = 1 - _Terms(form, self.clusters)(every, every) / form.variances
            stretch[form] = 1 / np.sqrt(np.maximum(left, _LEAST_LEFT))
        return stretch

    def __call__(self, entries: Entries) -> Floats:
        """The influence on (cluster, entry)."""
        ratio, i, j = self.ratio, entries.i, entries.j
        cross = ratio.cross.entries(i, j)
        influence = self._cross(i, j) - cross
        influence *= columns(self._stretch[ratio.total_a], i)
        influence *= columns(self._stretch[ratio.total_b], j)
        influence += cross
        influence *= np.sqrt(1 - 1 / np.count_nonzero(self._cross.share)) / ratio.scale(i, j)
        return influence


def cross_product(
    influence: Callable[[Entries], Floats], first: Entries, second: Entries, paired: bool, cost: int
) -> Floats:
    """The sandwich covariance, a few entries at a time. `cost` is the numbers that one needs."""
    if paired:
        sums = []
        for run in first.chunks(cost):
            one = influence(first[run])
            sums.append(
                np.einsum("ce,ce->e", one, one if second is first else influence(second[run]))
            )
        return np.concatenate(sums)
    covariance = np.empty((len(first), len(second)))
    for down in first.chunks(cost, _BUDGET):
        one = influence(first[down])
        for across in second.chunks(cost, _BUDGET):
            same = second is first and across == down
            covariance[down, across] = one.T @ (one if same else influence(second[across]))
    return covariance
