"""Values and IDs that may be undeclared codes for "missing".

A missing-value code, like a typing error, stands far from the rest of its column. A gap in the
sorted values is measured in two ways: against the range of the rest, and against the spacing of the
rest's own tail. The second is on a log scale, so that a skewed trait's long tail passes. A value
that is written as codes are, such as 999, needs less of either. A survey's codes show also as a
spike: far more individuals have them than have any value nearby. Within a trait's range, where
rounding makes heaps too, a spike must be written as codes are. One that stands apart need not.

An ID that stands for "not known" is a placeholder. Taken as real, it makes relatives of strangers.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import counted, listing, option
from mfam._notes import Note, warning
from mfam._typing import Floats, Ints
from mfam.families.few_values import n_categories
from mfam.families.members import Members
from mfam.io.levels import NUMERIC_PLACEHOLDER, PLACEHOLDER, as_missing, stands_apart

#: The most distinct values that can be codes at one end of a column.
_MOST_CODES = 12
#: The length of the tail that a gap is compared with.
_TAIL_LENGTH = 20
#: The most values that are looked at in one role. With many traits, that is fewer people.
_MOST_CELLS = 500_000
#: The fewest people that a sample is thinned towards, however many traits there are.
_FEWEST_ROWS = 100
#: The numbers that are commonly typed for a missing value, such as 99, -9 and 888.
_TYPICAL_CODE = re.compile(r"-?(?:9+[6-9]?(?:\.9+)?|88+|77+)")
#: A spike is more than so many times as common as any other value near it.
_SPIKE_RATIO = 4
#: The values within this distance are near. It takes in a round number on either side.
_SPIKE_REACH = 10
#: The most distinct values at one end of a trait that can stand apart as spikes.
_MOST_SPIKES = 4
#: Such a spike is this many times as far from the median as nine in ten of the rest are at most:
#: 3.6 standard deviations of a normal trait.
_SPIKE_DISTANCE = 2.2
#: The fewest individuals in such a spike, and beside a hole in a scale that is no accident.
_FEWEST_IN_SPIKE = 10


@dataclass(frozen=True, eq=False)
class ValueSample:
    """A sample of some columns' values, with the extremes of all of them.

    Attributes:
        traits: Which of the `names` are traits. The others are covariates.
        sample: Columns by people.
        extremes: Columns by (least, greatest).
        sampling_fraction: The proportion of the people who are in the sample.
    """

    names: Sequence[str]
    traits: frozenset[str]
    sample: Floats
    extremes: Floats
    sampling_fraction: float

    @classmethod
    def of(cls, group: Members, n_traits: int, extremes: Floats, n_people: int) -> "ValueSample":
        """A sample of a role with `n_people` in all, whose first `n_traits` columns are traits."""
        step = 1 + (len(group) - 1) // max(_FEWEST_ROWS, _MOST_CELLS // len(group.traits))
        sample, traits = group.values[::step].T, frozenset(group.traits[:n_traits])
        return cls(group.traits, traits, sample, extremes.T, sample.shape[1] / n_people)

    @classmethod
    def pooled(cls, parts: Sequence["ValueSample"]) -> "ValueSample":
        """The samples of several roles as one."""
        if len(parts) == 1:
            return parts[0]
        place = {name: n for n, name in enumerate(dict.fromkeys(n for p in parts for n in p.names))}
        samples, (low, high) = [], np.full((2, len(place)), np.nan)
        for part in parts:
            positions = [place[name] for name in part.names]
            samples.append(np.full((len(place), part.sample.shape[1]), np.nan))
            samples[-1][positions] = part.sample
            low[positions] = np.fmin(low[positions], part.extremes[:, 0])
            high[positions] = np.fmax(high[positions], part.extremes[:, 1])
        traits = frozenset[str]().union(*(part.traits for part in parts))
        sampling_fraction = min(part.sampling_fraction for part in parts)
        return cls(
            list(place), traits, np.hstack(samples), np.column_stack([low, high]), sampling_fraction
        )

    def two_valued(self) -> list[str]:
        """The traits in which ten or more people have only two values between them."""
        is_binary = [
            n_categories(np.append(values, ends)) == 2 and np.isfinite(values).sum() >= 10
            for values, ends in zip(self.sample, self.extremes, strict=True)
        ]
        return sorted(self.traits.intersection(compress(self.names, is_binary)))

    def outlying_values(self, codes_only: bool) -> Iterator[tuple[str, list[float]]]:
        """The name and the outlying values of each column that has any.

        In a covariate, and everywhere if `codes_only`, only values that look like missing-value
        codes count.
        """
        values = (
            self.sample if self.sampling_fraction == 1 else np.hstack([self.sample, self.extremes])
        )
        values = np.sort(values.clip(-1e100, 1e100), axis=1)
        low, high = self.extremes.clip(-1e100, 1e100).T
        widest = np.fmax.reduce(np.diff(values, axis=1), axis=1, initial=0)
        suspect = (widest > 0.3 * (high - low)) | ((low < 0) & (low % 1 == 0)) | (high % 1 == 0)
        # The more traits, the less a chance gap in one of them may count.
        level = 1e-3 * self.sampling_fraction * min(1, 10 / len(self.names))
        for column in np.flatnonzero(suspect & (low < high)).tolist():
            name, observed = self.names[column], values[column][~np.isnan(values[column])]
            any_value = not codes_only and name in self.traits
            outlying = [
                sign * v
                for sign in (1, -1)
                for v in _beyond_a_gap(observed[::sign] * sign, sign, level, any_value)
            ]
            if outlying:
                yield name, [value + 0.0 for value in outlying]

    def spikes(self) -> Iterator[tuple[str, list[float]]]:
        """The name and the spikes of each column that has any."""
        values = np.sort(self.sample, axis=1)
        is_repeated = values[:, _SPIKE_RATIO:] == values[:, :-_SPIKE_RATIO]
        for column in np.flatnonzero(is_repeated.any(axis=1)).tolist():
            observed = values[column][~np.isnan(values[column])].clip(-1e100, 1e100)
            distinct, counts = np.unique(observed, return_counts=True)
            codes = _spiked_codes(distinct, counts)
            for sign in (1, -1) if self.names[column] in self.traits else ():
                apart = _spikes_apart(sign * distinct[::sign], counts[::sign])
                codes += [sign * value + 0.0 for value in apart]
            if codes:
                yield self.names[column], codes


def _spikes_apart(distinct: Floats, counts: Ints) -> list[float]:
    """The spikes at the upper end of some rising values, given how many individuals have each.

    They lie beyond a hole in a scale of whole steps; or far out, where the rest have nearly ended.
    A true zero or a ceiling has many values near it.
    """
    total = counts.sum()
    for cut in range(max(len(distinct) - _MOST_SPIKES, 3), len(distinct)):
        spike, size = distinct[cut], counts[cut]
        if size < max(_FEWEST_IN_SPIKE, total / 200) or counts[cut:].sum() > total / 4:
            continue
        *steps, gap = np.diff(distinct[cut - 3 : cut + 1])
        has_hole = steps == [1, 1] and gap >= 2 and counts[cut - 1] >= _FEWEST_IN_SPIKE
        rest = np.repeat(distinct[:cut], counts[:cut])
        median = np.median(rest)
        reach = np.quantile(np.abs(rest[rest != median] - median), 0.9)
        n_near = max((rest - median > (spike - median) * 2 / 3).sum(), counts[cut - 1])
        is_far = spike - median > _SPIKE_DISTANCE * reach
        is_spike = size > _SPIKE_RATIO * (n_near + np.sqrt(n_near))  # The root allows for chance.
        if (is_far and is_spike) or (has_hole and spike != 0):
            return list(distinct[cut:][counts[cut:] > _SPIKE_RATIO].tolist())
    return []


def _spiked_codes(distinct: Floats, counts: Ints) -> list[float]:
    """The values that are written as codes are, and are far commoner than any other near them."""
    is_negative = np.isin(distinct, np.arange(-9, 0))
    is_code = is_negative.copy()
    for place in np.flatnonzero((np.abs(distinct) >= 10) & (counts > _SPIKE_RATIO)):
        is_code[place] = bool(_TYPICAL_CODE.fullmatch(f"{distinct[place]:.7g}"))
    if 2 * counts[is_code].sum() >= counts.sum():
        return []
    is_spike = np.zeros(len(distinct), dtype=bool)
    for place in np.flatnonzero(is_code):
        distance = np.abs(distinct[~is_code] - distinct[place])
        reach = max(_SPIKE_REACH, np.sort(distance)[:3].max())
        is_spike[place] = counts[place] > _SPIKE_RATIO * counts[~is_code][distance <= reach].max()
    # Where no real value is negative, the rarer negative codes go with a common one.
    if (is_spike & is_negative).any() and is_code[distinct < 0].all():
        is_spike |= is_negative
    return list(distinct[is_spike].tolist())


def _beyond_a_gap(values: Floats, sign: int, level: float, any_value: bool) -> list[float]:
    """The outlying values at the upper end of sorted values.

    `sign` turns the values back into the real ones. Unless `any_value`, only values that look like
    missing-value codes count.
    """
    starts = np.flatnonzero(np.append(True, values[1:] > values[:-1]))
    distinct = values[starts]
    # Outliers at the other end must not count towards the range of the rest.
    lower, upper = distinct[len(distinct) // 4], distinct[(3 * len(distinct) - 1) // 4]
    first = int(np.searchsorted(distinct, lower - 3 * (upper - lower)))
    steps = np.diff(distinct)
    earliest = max(first + 2, len(distinct) - _MOST_CODES, (first + len(distinct) + 1) // 2)
    for cut in range(earliest, len(distinct)):
        rest, unit = values[starts[first] : starts[cut]], steps[first : cut - 1].min()
        apart = len(rest) >= 4 and steps[cut - 1] > 2.5 * unit
        if apart and _is_far(rest, distinct[cut:], sign, unit, level, any_value):
            return list(distinct[cut:])
    return []


def _is_far(
    rest: Floats, outlying: Floats, sign: int, unit: float, level: float, any_value: bool
) -> bool:
    """Whether a gap is too wide. `unit` is the least step in the rest, as if they were rounded."""
    real, span = sign * outlying, rest[-1] - rest[0]
    least, width = min(sign * rest[0], sign * rest[-1]), (outlying[0] - rest[-1]) / span
    nines = all(_TYPICAL_CODE.fullmatch(f"{code:.7g}") for code in real)
    whole = not (real % 1).any()
    # Up to `never` ranges the gap passes, and beyond `always` it does not. In between the tail
    # decides, at `leeway` times the usual significance level.
    if real[0] < 0 <= least and (nines or whole):
        never, always, leeway = 0.0, 0.05 if nines and len(rest) > 30 else 1 + 12 / len(rest), 20
    elif real[0] == 0 < least and any_value and whole:
        never, always, leeway = 1, 1 + 12 / len(rest), 10
    elif nines:
        never, always, leeway = 0.5, 0.75 if whole and (rest % 1 > 0).mean() > 0.5 else 4, 30
    elif any_value:
        never, always, leeway = 2, 50, 1
    else:
        return False
    if not never < width <= always:
        return bool(width > always)
    # In a Pareto tail, the spacings of the logs times their ranks are alike and exponential.
    logs = np.log(rest[rest > rest[0]][-min(_TAIL_LENGTH, len(rest) // 2) - 1 :] - rest[0])
    n_spacings, gap = len(logs) - 1, np.log(outlying[0] - rest[0]) - logs[-1]
    total = (logs - logs[0]).sum() + n_spacings * unit / span / 4  # Rounding hides some spacing.
    return bool(n_spacings and (total / (total + gap)) ** n_spacings < leeway * level)


#: Only the IDs with the most rows are looked at.
_N_LARGEST = 1000


def largest_groups(sizes: Ints, ids: "pd.Index[Any]") -> "pd.Series[Any]":
    """The sizes of the largest groups, by ID."""
    chosen = np.arange(min(len(sizes), _N_LARGEST))
    if len(sizes) > _N_LARGEST:
        at_least = np.cumsum(np.bincount(sizes)[::-1])[::-1]
        least = np.flatnonzero(at_least >= _N_LARGEST)[-1]
        chosen = np.flatnonzero(sizes >= least)
        chosen = chosen[np.argsort(-sizes[chosen], kind="stable")[:_N_LARGEST]]
    return pd.Series(sizes[chosen], pd.Index(list(map(str, ids[chosen].tolist())), dtype=object))


def family_warnings(sizes: "pd.Series[Any]", key: Sequence[str]) -> Iterator[Note]:
    """A warning for each family whose ID looks like a placeholder, given the families' sizes."""
    for name, size, part in _suspect_ids(sizes, len(key)):
        value = name.split(":")[part] if len(key) > 1 else name
        remedy = "leave them out"
        if key[part]:
            remedy = f"give {as_missing(key[part], value)} and {option('no_family', 'drop')}"
        yield warning(
            "placeholder_family",
            f"The family ID {name!r} looks like a placeholder, and makes relatives of "
            f"{counted(size, 'individual')}.",
            f"If their families are unknown, {remedy}.",
        )


def parent_warnings(sizes: "pd.Series[Any]", column: str) -> Iterator[Note]:
    """A warning for each parent whose ID looks like a placeholder, given numbers of children."""
    for name, size, _ in _suspect_ids(sizes, 1):
        yield warning(
            "placeholder_parent",
            f"The ID {name!r} in column {column!r} looks like a placeholder, and counts as one "
            f"parent of {counted(size, 'child', 'children')}.",
            f"If it means unknown, give {as_missing(column, name)}.",
        )


def group_warning(ids: "pd.Index[Any]", n_children: int) -> Note:
    """The warning for negative IDs, which breeders give to groups of unknown parents."""
    codes = sorted((int(float(name)) for name in ids), reverse=True)
    return warning(
        "placeholder_parent",
        f"The negative IDs {listing(codes)} have no rows, and count as real parents of "
        f"{counted(n_children, 'child', 'children')}.",
        f"If they are groups of unknown parents, add them to {option('na_values')}.",
    )


def _suspect_ids(sizes: "pd.Series[Any]", n_parts: int) -> Iterator[tuple[str, int, int]]:
    """Up to three IDs that several share, each with its size and the part of it that is suspect."""
    names, counts = sizes.index.tolist(), sizes.to_numpy()
    suspects = []
    for place in np.flatnonzero(counts > 1).tolist():
        parts = names[place].split(":") if n_parts > 1 else [names[place]]
        for part, text in enumerate(parts if len(parts) == n_parts else []):
            if PLACEHOLDER.fullmatch(text) or (
                NUMERIC_PLACEHOLDER.fullmatch(text) and _is_unlike_other_ids(text, place, sizes)
            ):
                suspects.append((names[place], int(counts[place]), part))
    yield from sorted(suspects, key=lambda suspect: (-suspect[1], suspect[0]))[:3]


def _is_unlike_other_ids(code: str, place: int, sizes: "pd.Series[Any]") -> bool:
    """Whether a number that could be a code is unlike the other IDs, in its size or its value."""
    others = sizes.drop(sizes.index[place])
    if not len(others):
        return False
    if sizes.iloc[place] >= max(2 * others.max(), 4) and len(others) > 2:
        return True
    if code != sizes.index[place]:  # It is one part of a longer key.
        return float(code) < 0
    # Of many numbered IDs, those beside it may be among the ones that were not kept.
    if len(sizes) == _N_LARGEST and float(code) >= 0 and others.index.str.isdigit().mean() >= 0.5:
        return False
    return stands_apart(code, others.index.tolist())
