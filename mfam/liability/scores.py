"""One role's ordinal traits as scores, and the scores' expansion in Hermite polynomials.

A person's score is the mean of the standard normal over the interval of their category, less their
linear predictor. Where it jumps by J at a threshold t, its coefficients are

    c_k = sum over thresholds of J phi(t) He_(k-1)(t) / sqrt(k!)

and by Mehler's formula two people's scores have the covariance sum_k rho^k c_k(a) c_k(b), where rho
is the correlation of their liabilities. A score's variance is c_1. A continuous trait has c_1 = 1.
"""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import chain, repeat

import numpy as np
from scipy import special

from mfam._errors import InputError, listing, option
from mfam._linalg import divide
from mfam._notes import Note, fact, warning
from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Members
from mfam.liability.probit import Probit, density, interval_means, with_ends
from mfam.reduction.covariates import Design

#: Covariates separate a trait completely if its scores' variance is below this.
_NOTHING_LEFT = 1e-6
#: The coefficients of each power of a standard normal trait.
_OF_NORMAL = {1: (0, 1), 2: (1, 0, 2**0.5), 3: (0, 3, 0, 6**0.5), 4: (3, 0, 72**0.5, 0, 24**0.5)}


class Scores:
    """The probits of a role's ordinal traits, and its people with scores in place of categories.

    Args:
        coded: The people, with each ordinal trait as the number of its category.
        categories: The categories of each ordinal trait, lowest first.

    Attributes:
        probits: The probit of each ordinal trait, by its column.
        present: The categories that somebody is in, for each of those.
        category: On (person, trait), the place of each value among those; and -1 otherwise.
        notes: On empty categories, and on covariates that separate them.
    """

    def __init__(
        self,
        role: str,
        coded: Members,
        terms: Sequence[str],
        categories: Mapping[str, Sequence[str]],
    ) -> None:
        self.role, self.traits, self.categories = role, coded.traits, categories
        self.design = Design.of(coded.covariates, len(coded), terms)
        self.seen: Bools = ~np.isnan(coded.values)
        self.is_ordinal = np.array([trait in categories for trait in coded.traits])
        self.category = np.full(coded.values.shape, -1, dtype=np.int8, order="F")
        self.probits: dict[int, Probit] = {}
        self.present: dict[int, Ints] = {}
        self.notes: list[Note] = []
        values = np.array(coded.values, order="F")
        for column in np.flatnonzero(self.is_ordinal & self.seen.any(axis=0)).tolist():
            rows = slice(None) if coded.missing is None else np.flatnonzero(self.seen[:, column])
            values[rows, column] = self._score(column, rows, values[rows, column].astype(np.intp))
        self.people = replace(coded, values=values)

    def _score(self, column: int, rows: Ints | slice, codes: Ints) -> Floats:
        """Fit one trait's probit to the people who have it, and return their scores."""
        occupied = np.bincount(codes) > 0
        self.present[column], category = np.flatnonzero(occupied), (np.cumsum(occupied) - 1)[codes]
        self.category[rows, column] = category
        design = self.design.columns[rows]
        probit = self.probits[column] = Probit.fit(category, design)
        cuts, predictor = with_ends(probit.thresholds), design @ probit.slopes
        scores = interval_means(cuts[category] - predictor, cuts[category + 1] - predictor)
        self._take_notes(column, float(scores @ scores / len(scores)))
        return scores

    def _take_notes(self, column: int, variance: float) -> None:
        trait, probit = self.traits[column], self.probits[column]
        subject = f"{trait!r}" + (f" in role {self.role!r}" if self.role else "")
        if empty := [
            c for n, c in enumerate(self.categories[trait]) if n not in self.present[column]
        ]:
            self.notes.append(fact("empty_category", f"Nobody has {listing(empty)} for {subject}."))
        if not probit.separated.any():
            return
        names = listing(np.array(self.design.names)[probit.separated], 4)
        if variance < _NOTHING_LEFT:
            raise InputError(
                f"The covariates {names} predict {subject} exactly, so nothing is left for "
                f"relatives to share. Take them out of {option('adjust')}."
            )
        finding = (
            f"The covariates {names} separate the categories of {subject}: they settle some "
            "individuals' category, and those individuals tell nothing of its correlations."
        )
        remedy = f"Merge rare levels, or take them out of {option('adjust')}."
        self.notes.append(warning("separation", finding, remedy))

    def recentred(self, rows: Ints, weight: Floats) -> "Scores":
        """These scores, with each trait's thresholds moved to suit some weighted people.

        A block's correlation is about the means of its own pairs, whose prevalences may not be
        those of the whole role. One step of Newton's method moves the thresholds.
        """
        moved = copy(self)
        moved.probits = {}
        for column, probit in self.probits.items():
            seen = weight * self.seen[rows, column]
            mean = divide(seen @ np.nan_to_num(self.people.values[rows, column]), seen.sum())
            shift = divide(mean, np.asarray(np.nanmean(self.people.values[:, column] ** 2)))
            moved.probits[column] = replace(probit, thresholds=probit.thresholds - shift)
        return moved

    def cuts(self, rows: Ints, column: int) -> Floats:
        """Some people's thresholds less their linear predictors, on (person, threshold)."""
        probit = self.probits[column]
        return probit.thresholds - (self.design.columns[rows] @ probit.slopes)[:, None]

    def by_category(self, rows: Ints, column: int) -> Floats:
        """The score that some people would have in each category, on (person, category)."""
        cuts = with_ends(self.cuts(rows, column))
        return interval_means(cuts[:, :-1], cuts[:, 1:])

    def series(self, rows: Ints, power: int | None = 1) -> Iterator[Floats]:
        """The coefficients c_0, c_1, ... of a power of some people's scores, on (person, trait).

        Args:
            power: From 1 to 4; or None, to expand the indicator of the highest category.
        """
        width = max((len(probit.thresholds) for probit in self.probits.values()), default=0)
        cuts, jumps = np.zeros((2, width, len(rows), len(self.traits)))
        lowest = np.zeros(cuts.shape[1:])
        for column in self.probits:
            steps = self.cuts(rows, column).T
            cuts[: len(steps), :, column] = steps
            if power is None:
                jumps[len(steps) - 1, :, column] = 1
            else:
                values = self.by_category(rows, column).T ** power
                lowest[:, column], jumps[: len(steps), :, column] = (
                    values[0],
                    np.diff(values, axis=0),
                )
        continuous = (c * ~self.is_ordinal for c in chain(_OF_NORMAL[power or 1], repeat(0)))
        # A score's mean is zero, but for rounding.
        yield (lowest + (jumps * special.ndtr(-cuts)).sum(axis=0)) * (power != 1) + next(continuous)
        # J phi He_k / sqrt(k!), by the recurrence of the Hermite polynomials.
        previous, current, k = np.zeros_like(cuts), jumps * density(cuts), 1
        yield current.sum(axis=0) + next(continuous)
        while True:
            previous, current = current, (cuts * current - (k - 1) ** 0.5 * previous) / k**0.5
            k += 1
            yield current.sum(axis=0) / k**0.5 + next(continuous)

    @cached_property
    def is_binary(self) -> Bools:
        """Which traits are ordinal, with people in just two categories."""
        return np.array([len(self.present.get(t, ())) == 2 for t in range(len(self.traits))])

    def halves(self, rows: Ints) -> Floats:
        """On (2, person, trait), who is below and who above each trait's most central threshold."""
        halves = np.zeros((2, len(rows), len(self.traits)))
        for column, probit in self.probits.items():
            if len(probit.thresholds):
                category, cut = self.category[rows, column], np.abs(probit.thresholds).argmin()
                halves[:, :, column] = (category >= 0) & (category <= cut), category > cut
        return halves
