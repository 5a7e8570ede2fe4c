"""The covariance of moment estimates without normality, from each cluster's influence on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfam._linalg import chunks, divide, group_sums
from mfam._typing import Floats, Ints
from mfam.forms.quadratic import Form, Ratio, columns
from mfam.inference.entries import Entries

#: With fewer clusters than this, sandwich errors are unreliable.
ENOUGH_CLUSTERS = 30
#: How many influences are held at a time, for the product of two matrices of them.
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
    def _sides(self) -> tuple[Floats, Floats, Floats]:
        # Deleting family f takes (B' X_a)_f (B X_b)_f / B_ff from X_a' B X_b. For plain weights
        # that is u_f times its cross product of centred means, over one minus its leverage.
        form = self.form
        diagonal, right = form.matrix.diagonal, form.applied
        left = right if form.a is form.b else form.matrix.transposed.times(form.a.means)
        return left, right, divide(1.0, diagonal * (diagonal > 1e-10 * diagonal.max()))[:, None]

    @cached_property
    def _scale(self) -> Floats:
        return divide(1.0, self.form.trace * (1 - self.share))[:, None]

    @cached_property
    def _load(self) -> Floats:
        return self.form.within_load[:, None] / float(self.form.a.within.residual_df.sum())

    def __call__(self, i: Ints, j: Ints) -> Floats:
        form, (left, right, inverse) = self.form, self._sides
        terms = columns(left, i) * columns(right, j)
        terms *= inverse
        if form.within_weight is not None:
            within = form.a.within
            products = columns(within.residuals, i) * columns(within.residuals, j)
            scatter = group_sums(products, within.owner, len(terms))
            # Less what a family of its size is expected to add, or varying sizes would pass for
            # sampling error. The part that is due to C goes with the centring below.
            terms -= self._load * scatter.sum(axis=0)
            scatter *= form.within_weight[:, None]
            terms += scatter
        terms = self.clusters.sums(terms)
        terms -= self.share[:, None] * terms.sum(axis=0)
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
    def _cross(self) -> _Terms:
        return _Terms(self.ratio.cross, self.clusters)

    @cached_property
    def _stretch(self) -> dict[Form, Floats]:
        """Each standard deviation over what it would be without each cluster."""
        stretch: dict[Form, Floats] = {}
        for form in {self.ratio.total_a, self.ratio.total_b}:
            terms, every = _Terms(form, self.clusters), np.arange(len(form.variances))
            stretch[form] = np.empty((len(self.clusters), len(every)), order="F")
            for run in chunks(len(every), len(form.a.within.owner)):
                left = 1 - terms(every[run], every[run]) / form.variances[run]
                stretch[form][:, run] = 1 / np.sqrt(np.maximum(left, _LEAST_LEFT))
        return stretch

    @cached_property
    def _shrink(self) -> float:
        return float(np.sqrt(1 - 1 / np.count_nonzero(self._cross.share)))

    def __call__(self, entries: Entries, cross: Floats) -> Floats:
        """The influence on (cluster, entry), given those entries of the cross form."""
        ratio, i, j = self.ratio, entries.i, entries.j
        influence = self._cross(i, j)
        influence -= cross
        influence *= columns(self._stretch[ratio.total_a], i)
        influence *= columns(self._stretch[ratio.total_b], j)
        influence += cross
        influence *= self._shrink / ratio.scale(i, j)
        return influence


def cross_product(
    influence: Callable[[Entries], Floats], first: Entries, second: Entries, paired: bool, cost: int
) -> Floats:
    """The sandwich covariance, a few entries at a time. `cost` is the numbers that one needs."""
    if paired:
        sums = []
        for run in chunks(len(first), cost):
            one = influence(first[run])
            sums.append(
                np.einsum("ce,ce->e", one, one if second is first else influence(second[run]))
            )
        return np.concatenate(sums)
    covariance = np.empty((len(first), len(second)))
    for down in chunks(len(first), cost, _BUDGET):
        one = influence(first[down])
        for across in chunks(len(second), cost, _BUDGET):
            same = second is first and across == down
            covariance[down, across] = one.T @ (one if same else influence(second[across]))
    return covariance
