"""Sums over the pairs of relatives in a block. No pair is ever listed."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfam._linalg import group_sums
from mfam._typing import Floats, Ints
from mfam.forms.named import mean_variance
from mfam.inference.entries import Entries
from mfam.pedigree.kinds import SEXES
from mfam.reduction.study import ReducedStudy
from mfam.relatives.estimator import RelativesEstimator

#: About how many people of a role stand for all of a larger study.
_SAMPLE = 10_000
#: The intraclass correlation for which a sample's pairs are weighted, much as the estimates' are.
_WORKING = 0.15


@dataclass(frozen=True, eq=False)
class Pairs:
    """A matrix that counts pairs, between some people of two roles.

    Attributes:
        first: The people on its rows.
        second: The people on its columns.
        times: Gives its product with values on (second, column).
        weight: The weight in an estimate of each pair that a person of `first` is in. It is the
            same for all of a family.
        as_second: The total weight of the pairs of each of `second`, if a correlation is about the
            means of the pairs' own ends.
        variance_weights: The people's weights in the two variances that scale a correlation, unless
            those are the variances of the pairs' own ends.
    """

    first: Ints
    second: Ints
    times: Callable[[Floats], Floats]
    weight: Floats | float = 1.0
    as_second: Floats | None = None
    variance_weights: tuple[Floats, Floats] | None = None

    def weighted(self) -> "Pairs":
        """The same pairs, each counted with its weight."""
        return replace(
            self, times=lambda values: (self.times(values).T * self.weight).T, weight=1.0
        )

    def sums(self, left: Floats, right: Floats, entries: Entries) -> Floats:
        """For each entry, the sum over pairs of the first's `left` times the second's `right`."""
        product = self.times(right)
        if len(entries) > left.shape[1]:
            return np.asarray((left.T @ product)[entries.i, entries.j])
        return np.asarray(np.einsum("pe,pe->e", left[:, entries.i], product[:, entries.j]))


def with_themselves(n_people: int, sampled: bool) -> Pairs:
    """Each of a role's people paired with themselves; or an even sample of them."""
    rows = np.arange(0, n_people, max(n_people // _SAMPLE, 1) if sampled else 1)
    return Pairs(rows, rows, lambda values: values)


def in_families(study: ReducedStudy, entries: Entries, sampled: bool) -> Pairs:
    """All the pairs of a block in nuclear families; or a weighted sample of them."""
    a, b = (study.members[role].family for role in entries.pair)
    size_a, size_b = (np.bincount(family, minlength=len(study)) for family in (a, b))
    families = np.flatnonzero(size_a * (size_b - entries.intraclass) > 0)
    if sampled:
        step = max(size_a[families].sum(), size_b[families].sum()) // _SAMPLE
        families = families[:: max(step, 1)]
    weight = np.ones(len(study))
    for size in (np.maximum(size_a, 1), np.maximum(size_b, 1)):
        weight /= size * mean_variance(size * 1.0, _WORKING)
    number = np.full(len(study), -1)
    number[families] = np.arange(len(families))
    first, second = np.flatnonzero(number[a] >= 0), np.flatnonzero(number[b] >= 0)
    of_first, of_second = number[a[first]], number[b[second]]

    def times(values: Floats) -> Floats:
        sums = group_sums(values, of_second, len(families))[of_first]
        return np.asarray(sums - values if entries.intraclass else sums)

    as_second = (size_a - entries.intraclass) * weight
    return Pairs(first, second, times, weight[a[first]], as_second[b[second]])


def in_pedigree(source: RelativesEstimator, entries: Entries, sampled: bool) -> Pairs:
    """All the pairs of a relationship in a pedigree; or a weighted sample of them."""
    kinship, kernel = source.kinship, source.cells(entries).kernel
    rows, pieces, weight = np.arange(kinship.n_people), kinship.pieces, np.ones(kinship.n_people)
    if sampled:
        sample = next(kinship.samples(kinship.everyone.by_pedigree, np.random.default_rng(0)))
        rows, pieces, weight = sample.piece.people, [sample.piece], sample.weight

    def times(values: Floats) -> Floats:
        parts = np.split(values, np.cumsum([len(piece) for piece in pieces])[:-1])
        products = [
            kinship.basis.apply(p, kernel, part) for p, part in zip(pieces, parts, strict=True)
        ]
        return np.concatenate(products)

    if not source.unbiased:
        return Pairs(
            rows,
            rows,
            times,
            weight,
            kinship.everyone.degrees[kinship.basis.mirror[kernel], rows] * weight,
        )
    sex = np.concatenate([piece.sex for piece in pieces])
    ends = source.settings.relationships[entries.pair].sexes
    first, second = (weight * (sex == SEXES[end]) if end else weight for end in ends)
    return Pairs(rows, rows, times, weight, variance_weights=(first, second))
