"""Pairwise deletion in a pedigree: an entry uses the people who have both its traits.

Each such set of people has its own fit. With complete data there is one set for all entries.
"""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement

import numpy as np

from mfam._cache import Cache
from mfam._errors import InputError, option
from mfam._progress import track
from mfam._typing import Bools, Floats, Ints
from mfam.reduction.patterns import gap_groups
from mfam.relatives.form_traces import FormTraces, traces_between, traces_within
from mfam.relatives.forms import RelationshipForms

#: The most people that are held over all sets, which is some 4 GB.
_MOST_PEOPLE = 10_000_000


def missing_patterns(values: Floats) -> tuple[Ints, list[Bools]]:
    """Each trait's pattern of missing values, as a number; and who is present in each pattern."""
    missing = np.isnan(values)
    pattern = gap_groups(missing if missing.any() else None, values.shape[1])
    return pattern, [~missing[:, first] for first in np.unique(pattern, return_index=True)[1]]


def observed(values: Floats, present: Bools, traits: Ints) -> Floats:
    """The columns of some traits, with zeros for the people who are not present."""
    if len(traits) < values.shape[1]:
        values = values.take(traits, axis=1)
    return values if present.all() else np.where(present[:, None], values, 0.0)


class PairwiseFits:
    """The estimates from each set of people, and the traces that their covariances need.

    Args:
        fit: Makes the estimates from some people and some traits, unless they are too few.

    Attributes:
        fits: The estimates from each set of people, with the numbers of the traits that they cover.
        traces: The traces H of each fit's forms with themselves.
    """

    def __init__(
        self,
        values: Floats,
        fit: Callable[[Bools, Ints], RelationshipForms | None],
        cross_traits: bool,
        seed: int,
    ) -> None:
        trait_pattern, masks = missing_patterns(values)
        if cross_traits:
            pairs = list(combinations_with_replacement(range(len(masks)), 2))
        else:
            pairs = [(pattern, pattern) for pattern in range(len(masks))]
        if len(pairs) > 1 and len(pairs) * len(values) > _MOST_PEOPLE:
            raise InputError(
                f"With {option('missing', 'pairwise')}, these traits need {len(pairs):,} fits of "
                f"up to {len(values):,} individuals. Select fewer traits, or pass "
                f"{option('cross_traits', False)}."
            )
        self._pattern, self._seed = trait_pattern, seed
        self._number = np.full((len(masks), len(masks)), -1)
        self.fits: list[tuple[RelationshipForms, Ints]] = []
        self.traces: dict[RelationshipForms, FormTraces] = {}
        self._between: Cache[Floats] = Cache()
        for a, b in track(pairs, "Pairs of traits" if cross_traits else "Traits", len(pairs) > 1):
            traits = np.flatnonzero((trait_pattern == a) | (trait_pattern == b))
            if (forms := fit(masks[a] & masks[b], traits)) is not None:
                self._number[a, b] = self._number[b, a] = len(self.fits)
                self.fits.append((forms, traits))
                self.traces[forms] = traces_within(forms, seed)

    def number(self, i: Ints, j: Ints) -> Ints:
        """The place in `fits` of the fit for each pair of traits (i, j), or -1 for none."""
        return np.asarray(self._number[self._pattern[i], self._pattern[j]])

    def split(
        self, kernel: int, i: Ints, j: Ints
    ) -> Iterator[tuple[Ints, RelationshipForms, Ints, Ints]]:
        """Divide the entries (i, j) among the fits that estimate a kernel.

        Yields:
            The places of one fit's entries, that fit, and i and j in its numbering of the traits.
        """
        numbers = self.number(i, j)
        for number in np.unique(numbers[numbers >= 0]):
            forms, traits = self.fits[number]
            places = np.flatnonzero(numbers == number)
            if forms.kept[kernel]:
                local_i = np.searchsorted(traits, i[places])
                local_j = np.searchsorted(traits, j[places])
                yield places, forms, local_i, local_j

    def gather(
        self,
        kernel: int,
        i: Ints,
        j: Ints,
        rows: int,
        get: Callable[[RelationshipForms, Ints, Ints], object],
    ) -> Floats:
        """Collect `get(fit, i, j)` from each entry's fit, on (row, entry); NaN if it has none."""
        values = np.full((rows, len(i)), np.nan)
        for places, forms, local_i, local_j in self.split(kernel, i, j):
            values[:, places] = get(forms, local_i, local_j)
        return values

    def tensor(self, first: RelationshipForms, second: RelationshipForms) -> Floats:
        """The traces H between the forms of two fits, computed on demand if the fits differ."""
        if first is second:
            return self.traces[first].tensor
        order = list(self.traces)
        if order.index(first) > order.index(second):
            mirror = first.basis.mirror
            return self.tensor(second, first)[:, mirror][..., mirror].transpose(2, 1, 0, 3)
        within = self.traces[first], self.traces[second]
        return self._between.get(
            (first, second), lambda: traces_between(first, second, within, self._seed)
        )
