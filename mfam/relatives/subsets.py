"""An entry uses the people who have both its traits. With complete data that is one set for all."""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from mfam._errors import InputError
from mfam._progress import track
from mfam._typing import Bools, Floats, Ints
from mfam.relatives.form_traces import FormTraces, couple, couple_two
from mfam.relatives.forms import RelationshipForms

#: The most people that are held over all sets, which is some 4 GB.
_MOST_PEOPLE = 10_000_000


def patterns(values: Floats) -> tuple[Ints, list[Bools]]:
    """A number for the traits that the same people have; and, for each number, those people."""
    present = ~np.isnan(values)
    if present.all():
        return np.zeros(values.shape[1], dtype=np.intp), [present[:, 0].copy()]
    masks = [column.tobytes() for column in np.packbits(present, axis=0).T]
    group = pd.factorize(np.array(masks, dtype=object))[0]
    return group, [present[:, first].copy() for first in np.unique(group, return_index=True)[1]]


def observed(values: Floats, present: Bools, traits: Ints) -> Floats:
    """Some traits, with zeros for the people who are not present."""
    if len(traits) < values.shape[1]:
        values = values.take(traits, axis=1)
    return values if present.all() else np.where(present[:, None], values, 0.0)


class Subsets:
    """The estimates from each set of people, and the traces that their covariances need.

    Args:
        fit: Makes the estimates from some people and some traits, unless they are too few.
    """

    def __init__(
        self,
        values: Floats,
        fit: Callable[[Bools, Ints], RelationshipForms | None],
        cross_traits: bool,
        seed: int,
    ) -> None:
        group, masks = patterns(values)
        every = range(len(masks))
        both = (
            combinations_with_replacement(every, 2)
            if cross_traits
            else zip(every, every, strict=True)
        )
        pairs = list(both)
        if len(pairs) > 1 and len(pairs) * len(values) > _MOST_PEOPLE:
            raise InputError(
                f"With missing='pairwise', these traits need {len(pairs):,} fits of up to "
                f"{len(values):,} people. Select fewer traits, or pass cross_traits=False."
            )
        self._group, self._seed = group, seed
        self._number = np.full((len(masks), len(masks)), -1)
        self.fits: list[tuple[RelationshipForms, Ints]] = []
        self.couplings: dict[RelationshipForms, FormTraces] = {}
        self._crossed: dict[tuple[RelationshipForms, RelationshipForms], Floats] = {}
        for a, b in track(pairs, "Sets of people", len(pairs) > 1):
            traits = np.flatnonzero((group == a) | (group == b))
            if (ratios := fit(masks[a] & masks[b], traits)) is not None:
                self._number[a, b] = self._number[b, a] = len(self.fits)
                self.fits.append((ratios, traits))
                self.couplings[ratios] = couple(ratios, seed)

    def number(self, i: Ints, j: Ints) -> Ints:
        """The place in `fits` of each entry, or -1."""
        return np.asarray(self._number[self._group[i], self._group[j]])

    def split(
        self, kernel: int, i: Ints, j: Ints
    ) -> Iterator[tuple[Ints, RelationshipForms, Ints, Ints]]:
        """The places of the entries that each fit has, and its own numbers for their traits."""
        numbers = self.number(i, j)
        for number in np.unique(numbers[numbers >= 0]):
            (ratios, traits), places = self.fits[number], np.flatnonzero(numbers == number)
            if ratios.kept[kernel]:
                yield places, ratios, *(np.searchsorted(traits, own[places]) for own in (i, j))

    def gather(
        self,
        kernel: int,
        i: Ints,
        j: Ints,
        rows: int,
        get: Callable[[RelationshipForms, Ints, Ints], object],
    ) -> Floats:
        """Something on (rows, entry), with NaN for the entries that have no estimate."""
        values = np.full((rows, len(i)), np.nan)
        for places, ratios, own_i, own_j in self.split(kernel, i, j):
            values[:, places] = get(ratios, own_i, own_j)
        return values

    def tensor(self, first: RelationshipForms, second: RelationshipForms) -> Floats:
        """H for the forms of two fits. Between different fits it is found on demand."""
        if first is second:
            return self.couplings[first].tensor
        order = list(self.couplings)
        if order.index(first) > order.index(second):
            mirror = first.basis.mirror
            return self.tensor(second, first)[:, mirror][..., mirror].transpose(2, 1, 0, 3)
        if (first, second) not in self._crossed:
            own = self.couplings[first], self.couplings[second]
            self._crossed[first, second] = couple_two(first, second, own, self._seed)
        return self._crossed[first, second]
