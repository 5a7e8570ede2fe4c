"""Mehler's series for a block: what a correlation of liabilities makes of that of the scores."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import special

from mfam._linalg import divide
from mfam._typing import Floats, Ints
from mfam.inference.entries import Entries
from mfam.liability.pairs import Pairs
from mfam.liability.scores import Scores

#: So many terms are summed. The rest matter only beyond a correlation of 0.97.
_N_TERMS = 200
#: The series is tabulated at the sines of so many equally spaced angles, which crowd at +/-1.
_GRID = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 801))


@dataclass(frozen=True, eq=False)
class Curve:
    """For each of some entries, a rising function of the liabilities' correlation rho.

    Attributes:
        table: Its values on (point of the grid, entry).
    """

    table: Floats

    @classmethod
    def of(cls, terms: Floats) -> "Curve":
        """The power series with some coefficients, on (power, entry)."""
        table, middle = np.vander(_GRID, len(terms), increasing=True) @ terms, len(_GRID) // 2
        table += _tail(terms)
        # Where the function is flat, the series' last terms would make it ripple.
        table[middle:] = np.maximum.accumulate(table[middle:])
        table[middle::-1] = np.minimum.accumulate(table[middle::-1])
        return cls(table)

    def __getitem__(self, entries: Ints) -> "Curve":
        return Curve(self.table[:, entries])

    def _segment(self, place: Ints) -> tuple[Floats, Floats, Floats]:
        """The rho and the value at the start of the segments that end at some points; the slope."""
        end, every = np.clip(place, 1, len(_GRID) - 1), np.arange(self.table.shape[1])
        start = self.table[end - 1, every]
        return _GRID[end - 1], start, (self.table[end, every] - start) / np.diff(_GRID)[end - 1]

    def at(self, rho: Floats) -> Floats:
        """The values at some correlations."""
        first, start, slope = self._segment(np.searchsorted(_GRID, rho))
        return np.asarray(start + slope * (np.clip(rho, -1, 1) - first))

    def slope(self, rho: Floats) -> Floats:
        """The derivatives at some correlations."""
        return self._segment(np.searchsorted(_GRID, rho))[2]

    def inverse(self, values: Floats) -> Floats:
        """The correlations that give some values; -1 or 1 for a value that none reaches."""
        first, start, slope = self._segment((self.table < values).sum(axis=0))
        rho = np.where(values >= self.table[-1], 1, first + divide(values - start, slope))
        return np.asarray(np.where(np.isnan(values), np.nan, np.clip(rho, -1, 1)))


def _tail(terms: Floats) -> Floats:
    """The sum of a series' later terms, on (point of the grid, entry).

    Where two people's thresholds coincide, the terms fall only as k^-1.5, and that is integrated.
    """
    n = len(terms)
    powers, rate = np.arange(n // 2, n), -np.log(np.maximum(_GRID, 1e-3))
    size = np.maximum(powers**1.5 @ terms[powers] / len(powers), 0)
    integral = np.exp(-rate * n) / np.sqrt(n) - np.sqrt(np.pi * rate) * special.erfc(
        np.sqrt(rate * n)
    )
    return np.outer(2 * integral, size)


def mean_products(
    first: Scores, second: Scores, pairs: Pairs, entries: Entries, of_cases: bool = False
) -> tuple[Floats, Floats]:
    """The terms of Mehler's series, averaged over pairs; and the means of the two ends' own terms.

    Returns:
        The terms on (power, entry); and on (2, entry) the scores' variances, or with `of_cases` the
        prevalences. They are NaN for an entry that no pair has.
    """
    seen = first.seen[pairs.first].astype(float), second.seen[pairs.second].astype(float)
    if not (first.design.names or second.design.names):
        # Without covariates one pair is like any other.
        pairs = Pairs(np.zeros(1, np.intp), np.zeros(1, np.intp), lambda values: values)
        seen = np.ones_like(seen[0][:1]), np.ones_like(seen[1][:1])
    n_pairs = pairs.sums(*seen, entries)
    n_pairs = np.where(n_pairs > 0, n_pairs, np.nan)
    terms, lefts = [], (c * seen[0] for c in first.series(pairs.first, of_cases))
    sides: Iterator[tuple[Floats, Floats]] = ((left, left) for left in lefts)
    if first is not second:
        sides = zip(
            lefts, (c * seen[1] for c in second.series(pairs.second, of_cases)), strict=True
        )
    for power, (left, right) in enumerate(islice(sides, _N_TERMS + 1)):
        terms.append(pairs.sums(left, right, entries) / n_pairs)
        if power != (0 if of_cases else 1):
            continue
        ends = [pairs.sums(left, seen[1], entries), pairs.sums(seen[0], right, entries)] / n_pairs
        if pairs.variance_weights is not None and not of_cases:
            a, b = pairs.variance_weights
            ends[0] = divide(a @ left, a @ seen[0])[entries.i]
            ends[1] = divide(b @ right, b @ seen[1])[entries.j]
    return np.array(terms), ends
