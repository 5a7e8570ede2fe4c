"""Who was measured on what: the counts behind each entry, and what no data bear on."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from mfam._linalg import divide
from mfam._typing import Floats, Ints
from mfam.inference.entries import Entries
from mfam.inference.information import Strata
from mfam.results.source import Counts


class Observed:
    """The design of a study, as its strata give it.

    Attributes:
        sizes: How many members have each slot, in each kind of family.
        count: How many families are of each kind.
        together: How many people have both of two slots.
        apart: How many ordered pairs of relatives have one each.
    """

    def __init__(self, strata: Sequence[Strata]) -> None:
        self.layout = layout = strata[0].layout
        role = np.repeat(np.arange(len(layout.widths)), list(layout.widths.values()))
        sizes, count, together = [], [], np.zeros((layout.width, layout.width))
        for part in strata:
            means = part.shared > 0
            members = divide(1.0, part.load[means]).round()
            people = members * part.count[means, None, None]
            together += np.tensordot(people, members > 0, ([0, 1], [0, 1]))
            sizes.append(members.sum(axis=1))
            count.append(part.count[means])
        self.sizes: Floats = np.vstack(sizes)
        self.count: Floats = np.concatenate(count)
        self.together: Floats = together * (role[:, None] == role)
        self.apart: Floats = self.sizes.T * self.count @ self.sizes - self.together
        self._tables: dict[tuple[str, str], tuple[dict[str, Floats], Floats]] = {}

    def slots(self, entries: Entries) -> tuple[Ints, Ints]:
        """The two ends of some entries, among the stacked traits."""
        first, second = (trait + self.layout.spans[role].start for role, trait in entries.slots)
        return first, second

    @cached_property
    def seen(self) -> Floats:
        """Rows that span the combinations of theta on which the likelihood depends."""
        between, within = self.layout.numbers
        apart, together = np.triu(self.apart > 0), np.triu(self.together > 0)
        select = self.layout.select
        return np.vstack([select(between[apart]), select(between[together], within[together])])

    @cached_property
    def sees_all(self) -> bool:
        """Whether those are all of theta."""
        n_seen = np.triu(self.apart > 0).sum() + np.triu(self.together > 0).sum()
        return bool(n_seen == len(self.layout))

    @cached_property
    def _meeting(self) -> tuple[Floats, Floats]:
        """For two slots: the families that have both, and their members who have the first."""
        has = (self.sizes > 0) * 1.0
        return has.T * self.count @ has, self.sizes.T * self.count @ has

    def counts(self, entries: Entries, n_covariates: float) -> Counts:
        """The families that have both traits of each entry, and their people who have each."""
        (s, t), (families, people) = self.slots(entries), self._meeting
        pairs = self.apart[s, t] / (2 if entries.intraclass else 1)
        if entries.same_person:
            pairs = self.together[s, t]
        df = np.maximum(families[s, t] - 2 - n_covariates, 1)
        return Counts(families[s, t], people[s, t], people[t, s], df, np.ceil(pairs))

    def size_table(self, entries: Entries) -> tuple[dict[str, Floats], Floats]:
        """Patterns of the two roles' sizes, and how many families have each for each entry.

        Only the members who have the entry's trait count. For two traits of one role, the size is
        the mean of the two numbers, rounded up.
        """
        if entries.pair not in self._tables:
            self._tables[entries.pair] = self._size_table(*entries.pair)
        sizes, counts = self._tables[entries.pair]
        return sizes, counts[entries.i, entries.j]

    def _size_table(self, a: str, b: str) -> tuple[dict[str, Floats], Floats]:
        first, second = (self.sizes[:, self.layout.spans[role]].astype(np.intp) for role in (a, b))
        base, tables = int(second.max()) + 1, []
        for own in first.T[:, :, None]:
            keys = (own + second + 1) // 2 if a == b else own * base + second
            code, found = pd.factorize(keys.ravel())
            cells = code.reshape(keys.shape) + len(found) * np.arange(keys.shape[1])
            weights = np.repeat(self.count, keys.shape[1])
            sums = np.bincount(cells.ravel(), weights, len(found) * keys.shape[1])
            tables.append((found, sums.reshape(-1, len(found))))
        keys = np.unique(np.concatenate([found for found, _ in tables]))
        counts = np.zeros((len(tables), second.shape[1], len(keys)))
        for row, (found, sums) in zip(counts, tables, strict=True):
            row[:, np.searchsorted(keys, found)] = sums
        sizes = {a: keys * 1.0} if a == b else {a: keys // base * 1.0, b: keys % base * 1.0}
        return sizes, counts
