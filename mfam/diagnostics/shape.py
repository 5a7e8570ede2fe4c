"""Skewness and heavy tails, where they spoil standard errors or small p-values."""

from collections.abc import Mapping
from itertools import islice

import numpy as np
from scipy import special

from mfam._linalg import divide
from mfam._typing import Bools, Floats
from mfam.diagnostics.examination import (
    FALSE_ALARMS,
    TRIED,
    Examination,
    and_others,
    only,
    suspects,
)
from mfam.diagnostics.sample import standardised
from mfam.families.transforms import TRANSFORMS
from mfam.results.source import Check

#: How many times too often small p-values may come, and how much too small an error may be.
_TOO_OFTEN, _TOO_SMALL = 2.0, 1.2
#: Beyond this many standard errors from zero, nobody needs a p-value to be exact.
_CERTAIN = 8


def abnormality(values: Floats, seen: Bools, design_effect: Floats) -> Floats:
    """Shapiro and Francia's test of each column, as a normal deviate (Royston 1993).

    Relatives count for less than strangers: `design_effect` divides their number.
    """
    n = seen.sum(axis=0)
    ordered = np.sort(np.where(seen, values, np.inf), axis=0)
    rank = np.arange(1, len(values) + 1)[:, None]
    counts, which = np.unique(n, return_inverse=True)
    scores = special.ndtri(np.minimum((rank - 3 / 8) / (counts + 1 / 4), 1 - 1e-16))
    scores = standardised(scores, rank <= counts)[:, which]
    fit = divide(np.einsum("pt,pt->t", standardised(ordered, rank <= n), scores), n) ** 2
    u = np.log(np.maximum(n / design_effect, 5))
    centre = -1.2725 + 1.0521 * (np.log(u) - u)
    spread = 1.0308 - 0.26758 * (np.log(u) + 2 / u)
    return np.asarray((np.log(np.maximum(1 - fit, 1e-300)) - centre) / spread * (fit > 0))


def shape_of(values: Floats, seen: Bools) -> tuple[Floats, Floats]:
    """Each column's skewness and excess kurtosis."""
    unit, n = standardised(values, seen), seen.sum(axis=0)
    squares = unit * unit
    third, fourth = (np.einsum("pt,pt->t", squares, other) for other in (unit, squares))
    return divide(third, n), divide(fourth, n) - 3


def misshapen(values: Floats, seen: Bools, design_effect: Floats, level: float) -> Floats:
    """How skewed and heavy-tailed each column is; 0 if but little, or if that may be chance."""
    skewness, kurtosis = shape_of(values, seen)
    found = _marked(skewness, kurtosis)  # Rounding alone fails the test.
    if found.any():
        deviates = abnormality(values[:, found], seen[:, found], design_effect[found])
        found[found] = deviates > -special.ndtri(level)
    return np.asarray(found * (skewness**2 + np.abs(kurtosis)))


def _marked(skewness: Floats | float, kurtosis: Floats | float) -> Bools:
    return np.asarray((np.abs(skewness) > 0.4) | (kurtosis > 0.5))


def too_often(skewness: float, kurtosis: float, n_pairs: float, p: float) -> float:
    """How many times too often a one-sided p-value comes between strangers, by Edgeworth's series.

    The estimate is then a mean of products of two independent values of this shape.
    """
    z = -float(special.ndtri(p))
    third, fourth = skewness**2 / np.sqrt(n_pairs), ((kurtosis + 3) ** 2 - 9) / n_pairs
    return float(1 + third / 6 * (z**3 - z) + max(fourth, 0) / 24 * (z**4 - 3 * z**2))


def check_shape(exam: Examination, far: Mapping[str, Floats]) -> tuple[Check, list[str]]:
    """Whether any trait, its far values apart, is too far from normal; and the traits to blame."""
    seen = {role: sample.seen & (far[role] == 0) for role, sample in exam.samples.items()}
    scores = {
        role: misshapen(
            own.residuals, seen[role], own.design_effect, FALSE_ALARMS / exam.n_screened
        )
        for role, own in exam.samples.items()
    }
    found, largest = suspects(exam.kept, scores), 1.0
    p = min(1e-3, 0.05 / len({trait for group in exam.kept.values() for trait in group.traits}))
    normal = exam.source.settings.covariance != "sandwich"
    for trait, role in islice(found.items(), TRIED):
        sample, people = exam.samples[role], only(exam.kept, trait)
        column = sample.people.traits.index(trait)
        rows = seen[role][:, column]
        skewness, kurtosis = _shape(sample.residuals[rows, column])
        plain = exam.measure(people)
        doubtful = plain[plain.estimate.abs() < _CERTAIN * plain.se]
        n_pairs = max(doubtful.n_pairs.min(), 1) if len(doubtful) else np.inf
        often = too_often(skewness, kurtosis, n_pairs, p)
        short, chance = 1.0, 0.0
        robust = exam.measure(people, covariance="sandwich") if normal else plain[:0]
        if len(robust):
            ratios, noise = robust.se / plain.se, 1 / np.sqrt(robust.n_families)
            entry = (ratios - noise).idxmax()
            short, chance = float(ratios[entry]), float(noise[entry])
        largest = max(largest, often, short)
        harms = [f"p < {p:.1g} may come {often:.0f} times too often"] * (often >= _TOO_OFTEN)
        harms += [f"errors are up to {1 - 1 / short:.0%} too small"] * (
            short - chance >= _TOO_SMALL
        )
        if not harms:
            continue
        finding = (
            f"Trait {trait!r} is far from normal, with skewness {skewness:z.1f} and excess "
            f"kurtosis {kurtosis:z.1f}, so {' and '.join(harms)}{and_others(len(found))}"
        )
        ranked = np.asarray(TRANSFORMS["rank_normal"](sample.people.values[rows, column]))
        basis = sample.basis[rows]
        left = _shape(ranked - basis @ np.linalg.lstsq(basis, ranked, rcond=1e-8)[0])
        if too_often(*left, n_pairs, p) >= _TOO_OFTEN or (often < _TOO_OFTEN and _marked(*left)):
            advice = _without_ranks(often >= _TOO_OFTEN, len(robust) > 0)
        else:
            traits = f", {list(found)}" * (len(found) <= 4)
            advice = f"use families.transform('rank_normal'{traits})"
            advice += ", or covariance='sandwich'" * (often < _TOO_OFTEN)
        return Check("normality", largest, finding, advice), list(found)
    return Check("normality", largest, "No trait is far enough from normal to matter"), []


def _shape(values: Floats) -> tuple[float, float]:
    skewness, kurtosis = shape_of(values[:, None], np.ones((len(values), 1), dtype=bool))
    return float(skewness[0]), float(kurtosis[0])


def _without_ranks(rough: bool, sandwich: bool) -> str:
    """Advice for a trait that ranking leaves far from normal: by ties, or once adjusted."""
    steps = ["use covariance='sandwich'"] * sandwich + ["take p-values below 0.01 as rough"] * rough
    return f"ranking would not mend that, so {', and '.join(steps)}"
