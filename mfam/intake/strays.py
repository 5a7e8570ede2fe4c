"""Values that stand far from the rest of their column, as missing codes and slips do.

A gap in the sorted values is measured in two ways: against the range of the rest, and against the
spacing of the rest's own tail. The second is on a log scale, so that a skewed trait's long tail
passes. A value that is written as codes are needs less of either.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from mfam._typing import Floats
from mfam.families.members import Members

#: The most distinct values that can be codes at one end, and the length of the tail before them.
_MOST, _TAIL = 12, 20
#: With many traits, fewer people are looked at.
_CELLS, _FEWEST_ROWS = 500_000, 100
_NINES = re.compile(r"-?(?:9+[6-9]?(?:\.9+)?|88+|77+)")


@dataclass(frozen=True, eq=False)
class Profile:
    """A sample of some columns' values, with the extremes of all of them.

    Attributes:
        traits: Which of the `names` are traits. The others are covariates.
        sample: Columns by people.
        extremes: Columns by (least, greatest).
        share: The part of the people that the sample is.
    """

    names: Sequence[str]
    traits: frozenset[str]
    sample: Floats
    extremes: Floats
    share: float

    @classmethod
    def of(cls, group: Members, n_traits: int, extremes: Floats, n_people: int) -> "Profile":
        """The profile of one role."""
        step = 1 + (len(group) - 1) // max(_FEWEST_ROWS, _CELLS // len(group.traits))
        sample, traits = group.values[::step].T, frozenset(group.traits[:n_traits])
        return cls(group.traits, traits, sample, extremes.T, sample.shape[1] / n_people)

    @classmethod
    def pooled(cls, parts: Sequence["Profile"]) -> "Profile":
        """The profile of several roles together."""
        if len(parts) == 1:
            return parts[0]
        place = {name: n for n, name in enumerate(dict.fromkeys(n for p in parts for n in p.names))}
        samples, (low, high) = [], np.full((2, len(place)), np.nan)
        for part in parts:
            own = [place[name] for name in part.names]
            samples.append(np.full((len(place), part.sample.shape[1]), np.nan))
            samples[-1][own] = part.sample
            low[own] = np.fmin(low[own], part.extremes[:, 0])
            high[own] = np.fmax(high[own], part.extremes[:, 1])
        traits = frozenset[str]().union(*(part.traits for part in parts))
        share = min(part.share for part in parts)
        return cls(list(place), traits, np.hstack(samples), np.column_stack([low, high]), share)

    def two_valued(self) -> list[str]:
        """The traits in which ten or more people have only two values between them."""
        at_end = (self.sample == self.extremes[:, :1]) | (self.sample == self.extremes[:, 1:])
        found = (at_end | np.isnan(self.sample)).all(axis=1) & (at_end.sum(axis=1) >= 10)
        found &= self.extremes[:, 0] < self.extremes[:, 1]
        return sorted(self.traits.intersection(compress(self.names, found)))

    def strays(self, codes_only: bool) -> Iterator[tuple[str, list[float]]]:
        """Each column that has stray values, and those. In a covariate, only codes count."""
        values = self.sample if self.share == 1 else np.hstack([self.sample, self.extremes])
        values = np.sort(values.clip(-1e100, 1e100), axis=1)
        low, high = self.extremes.clip(-1e100, 1e100).T
        widest = np.fmax.reduce(np.diff(values, axis=1), axis=1, initial=0)
        suspect = (widest > 0.3 * (high - low)) | ((low < 0) & (low % 1 == 0)) | (high % 1 == 0)
        # The more traits, the less a chance gap in one of them may count.
        chance = 1e-3 * self.share * min(1, 10 / len(self.names))
        for column in np.flatnonzero(suspect & (low < high)).tolist():
            name, own = self.names[column], values[column][~np.isnan(values[column])]
            plain = not codes_only and name in self.traits
            found = [
                sign * v
                for sign in (1, -1)
                for v in _beyond_a_gap(own[::sign] * sign, sign, chance, plain)
            ]
            if found:
                yield name, [value + 0.0 for value in found]


def _beyond_a_gap(values: Floats, sign: int, chance: float, plain: bool) -> list[float]:
    """The strays at the upper end of sorted values, which `sign` turns back into the real ones."""
    starts = np.flatnonzero(np.append(True, values[1:] > values[:-1]))
    distinct = values[starts]
    # Strays at the other end must not count towards the range of the rest.
    lower, upper = distinct[len(distinct) // 4], distinct[(3 * len(distinct) - 1) // 4]
    first = int(np.searchsorted(distinct, lower - 3 * (upper - lower)))
    steps = np.diff(distinct)
    earliest = max(first + 2, len(distinct) - _MOST, (first + len(distinct) + 1) // 2)
    for cut in range(earliest, len(distinct)):
        rest, unit = values[starts[first] : starts[cut]], steps[first : cut - 1].min()
        apart = len(rest) >= 4 and steps[cut - 1] > 2.5 * unit
        if apart and _is_far(rest, distinct[cut:], sign, unit, chance, plain):
            return list(distinct[cut:])
    return []


def _is_far(
    rest: Floats, strays: Floats, sign: int, unit: float, chance: float, plain: bool
) -> bool:
    """Whether a gap is too wide. `unit` is the least step in the rest, as if they were rounded."""
    real, span = sign * strays, rest[-1] - rest[0]
    least, width = min(sign * rest[0], sign * rest[-1]), (strays[0] - rest[-1]) / span
    nines = all(_NINES.fullmatch(f"{code:.7g}") for code in real)
    whole = not (real % 1).any()
    # Up to `never` ranges the gap passes, and beyond `always` it does not. In between the tail
    # decides, at `leeway` times the usual chance.
    if real[0] < 0 <= least and (nines or whole):
        never, always, leeway = 0.0, 0.05 if nines and len(rest) > 30 else 1 + 12 / len(rest), 20
    elif real[0] == 0 < least and plain and whole:
        never, always, leeway = 1, 1 + 12 / len(rest), 10
    elif nines:
        never, always, leeway = 0.5, 0.75 if whole and (rest % 1 > 0).mean() > 0.5 else 4, 30
    elif plain:
        never, always, leeway = 2, 50, 1
    else:
        return False
    if not never < width <= always:
        return bool(width > always)
    # In a Pareto tail, the spacings of the logs times their ranks are alike and exponential.
    logs = np.log(rest[rest > rest[0]][-min(_TAIL, len(rest) // 2) - 1 :] - rest[0])
    n_spacings, gap = len(logs) - 1, np.log(strays[0] - rest[0]) - logs[-1]
    total = (logs - logs[0]).sum() + n_spacings * unit / span / 4  # Rounding hides some spacing.
    return bool(n_spacings and (total / (total + gap)) ** n_spacings < leeway * chance)
