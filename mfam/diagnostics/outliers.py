"""Values that lie far from the rest, as slips of the pen do."""

from collections.abc import Mapping
from itertools import islice

import numpy as np
from scipy import special

from mfam._errors import counted
from mfam._linalg import divide
from mfam._typing import Bools, Floats
from mfam.diagnostics.examination import (
    FALSE_ALARMS,
    NO_SHIFT,
    TRIED,
    Examination,
    and_others,
    only,
    suspects,
    worst_shift,
)
from mfam.diagnostics.sample import Sample, standardised
from mfam.diagnostics.shape import misshapen
from mfam.results.source import Check

#: In a skewed trait, only a value this many standard deviations out is taken for a slip.
_SLIP = 25
#: Far values that hold this share of a variance shrink all of the trait's correlations by a tenth.
_SHARE = 0.2


def grubbs(values: Floats, seen: Bools, df: Floats, level: float) -> Floats:
    """How far each value is from the rest, in their standard deviations; 0 unless it is too far.

    The rest's variance has `df` degrees of freedom, and `level` is the test's for a whole column.
    """
    n, found = seen.sum(axis=0), standardised(values, seen)
    found *= found
    limit = special.stdtrit(np.maximum(df, 1), level / 2 / np.maximum(n, 1)) ** 2
    # Of a sum of squares n, a value with square s leaves n - 1 - s to the rest, near enough.
    found *= (found > limit * (n - 1) / np.maximum(n - 2 + limit, 1)) & (df >= 5)
    far = np.nonzero(found)
    n = n[far[1]]
    found[far] = np.sqrt(found[far] * (n - 2) / np.maximum(n - 1 - found[far], 1e-9))
    return found


def far_values(exam: Examination) -> dict[str, Floats]:
    """For each role, on (person, trait), how many standard deviations out the far values are."""
    level = FALSE_ALARMS / exam.n_screened
    return {role: _far_values(sample, level) for role, sample in exam.samples.items()}


def _far_values(sample: Sample, level: float) -> Floats:
    far = grubbs(sample.residuals, sample.seen, sample.df, level)
    if (some := far.any(axis=0)).any():
        values, seen, found = sample.residuals[:, some], sample.seen[:, some], far[:, some] > 0
        for _ in range(2):  # One far value hides the next.
            found |= grubbs(values, seen & ~found, sample.df[some], level) > 0
        rest = seen & ~found
        centre, n = divide((values * rest).sum(axis=0), rest.sum(axis=0)), rest.sum(axis=0)
        spread = np.sqrt(divide(((values - centre) ** 2 * rest).sum(axis=0), n))
        distance = divide(np.abs(values - centre), spread * (spread > 1e-9)) * found
        # A long tail is skewness, which has a check and a remedy of its own.
        skewed = misshapen(values, rest, sample.design_effect[some], 0.01) > 0
        far[:, some] = distance * (~skewed | (distance > _SLIP))
    return far


def check_outliers(exam: Examination, far: Mapping[str, Floats]) -> Check:
    """Whether far values move an estimate, or hold much of a variance."""
    found = suspects(exam.kept, {role: own.max(axis=0) for role, own in far.items()})
    largest = NO_SHIFT
    for trait, role in islice(found.items(), TRIED):
        rows, share = {}, 0.0
        for other in sorted(far, key=lambda other: other != role):
            if trait in (sample := exam.samples[other]).people.traits:
                distance = far[other][:, sample.people.traits.index(trait)]
                rows[other] = sample.rows[np.argsort(-distance)[: np.count_nonzero(distance)]]
                share = max(share, 1 - len(distance) / float(distance @ distance + len(distance)))
        rest, where, call = exam.leave_out(rows, trait)
        shift = worst_shift(exam.measure(only(exam.kept, trait)), exam.measure(only(rest, trait)))
        if shift.harm > 1 or share > _SHARE:
            column = exam.kept[role].traits.index(trait)
            value, more = (
                exam.kept[role].values[rows[role][0], column],
                sum(map(len, rows.values())),
            )
            others = f" and {counted(more - 1, 'other far value')}" if more > 1 else ""
            harm = f"takes {share:.0%} off the trait's variance"
            finding = (
                f"Trait {trait!r} is {value:g} {where}, which is "
                f"{far[role][:, column].max():,.0f} standard deviations from the rest, and leaving "
                f"out that{others} {f'moves {shift}' if shift.harm > 1 else harm}"
            )
            advice = f"correct the data, or use {call}"
            return Check("outliers", shift.size, finding + and_others(len(found)), advice)
        largest = max(largest, shift, key=lambda own: own.size)
    return Check("outliers", largest.size, "No far value moves an estimate enough to matter")
