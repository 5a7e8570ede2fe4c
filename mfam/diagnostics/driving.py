"""One family that drives an entry, though none of its values is far out on its own."""

from collections.abc import Collection, Iterator
from itertools import combinations, islice

import numpy as np

from mfam._linalg import divide
from mfam._typing import Floats, Ints
from mfam.diagnostics.examination import (
    FALSE_ALARMS,
    NO_SHIFT,
    TRIED,
    Examination,
    and_others,
    only,
    worst_shift,
)
from mfam.diagnostics.outliers import grubbs
from mfam.diagnostics.sample import Sample
from mfam.forms.named import mean_variance
from mfam.results.source import Check


def check_driving(exam: Examination, blamed: Collection[str]) -> Check:
    """Whether a family that stands apart moves an estimate. `blamed` traits have other faults."""
    hits = []
    for role, rows, traits, distance in _screens(exam):
        for column in np.flatnonzero(distance.any(axis=0)):
            if traits[column] not in blamed:
                row = rows[distance[:, column].argmax()]
                hits.append((distance[:, column].max(), traits[column], role, row))
    found = {trait: (role, row) for _, trait, role, row in sorted(hits)}
    largest = NO_SHIFT
    for trait, (role, row) in islice(reversed(found.items()), TRIED):
        rest, where, call = exam.leave_out({role: np.array([row])}, trait)
        shift = worst_shift(exam.measure(only(exam.kept, trait)), exam.measure(only(rest, trait)))
        if shift.harm > 1:
            finding = (
                f"The values of {trait!r} {where} and their relatives are together unlike any "
                f"others, and leaving them out moves {shift}{and_others(len(found))}"
            )
            return Check("influence", shift.size, finding, f"check them, or use {call}")
        largest = max(largest, shift, key=lambda own: own.size)
    return Check("influence", largest.size, "No odd family moves an estimate enough to matter")


def _screens(exam: Examination) -> Iterator[tuple[str, Ints, tuple[str, ...], Floats]]:
    """Tests of families' spreads and means, and of two roles' means together.

    Each gives a role, a person of it for each row, traits, and distances on (row, trait).
    """
    level = FALSE_ALARMS / exam.n_screened / (len(exam.samples) + 1)
    for role, sample in exam.samples.items():
        if (sizes := sample.sizes).max() > 1:
            family, traits = sample.people.family, sample.people.traits
            apart = sample.residuals - divide(sample.sums(sample.residuals), sizes)[family]
            apart *= np.sqrt(divide(sizes, sizes - 1))[family]
            df = sample.df - (sizes == 1).sum(axis=0)
            yield (
                role,
                sample.rows,
                traits,
                grubbs(apart, sample.seen & (sizes > 1)[family], df, level),
            )
            yield role, sample.first, traits, grubbs(_means(sample), sizes > 0, sample.df, level)
    for (a, one), (b, other) in combinations(exam.samples.items(), 2):
        families = exam.kept[a].family[one.first], exam.kept[b].family[other.first]
        _, here, there = np.intersect1d(*families, assume_unique=True, return_indices=True)
        shared, i, j = np.intersect1d(one.people.traits, other.people.traits, return_indices=True)
        cells = np.ix_(here, i), np.ix_(there, j)
        seen = (one.sizes[cells[0]] > 0) & (other.sizes[cells[1]] > 0)
        df = seen.sum(axis=0) - 1.0 - max(one.basis.shape[1], other.basis.shape[1])
        means = _means(one)[cells[0]], _means(other)[cells[1]]
        for sign in (1, -1):
            distance = grubbs(means[0] + sign * means[1], seen, df, level)
            yield a, one.first[here], tuple(shared.tolist()), distance


def _means(sample: Sample) -> Floats:
    """Families' means, each over its standard deviation."""
    sizes = np.maximum(sample.sizes, 1)
    return sample.sums(sample.residuals) / sizes / np.sqrt(mean_variance(sizes, sample.resemblance))
