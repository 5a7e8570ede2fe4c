"""Skewness and heavy tails, where they spoil standard errors or small p-values."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np
from scipy import special

from mfam._errors import option, worded
from mfam._typing import Bools, Floats
from mfam.diagnostics.check import ResidualCheck, Suspect, Trial, in_role
from mfam.diagnostics.examination import Examination, Shift
from mfam.diagnostics.screening import (
    FALSE_ALARMS,
    FEWEST_SCREENED,
    Residuals,
    is_marked,
    non_normality,
    skewness_and_kurtosis,
    standardised,
)
from mfam.families.few_values import few_values_remedy
from mfam.families.members import all_traits
from mfam.families.transforms import TRANSFORMS
from mfam.liability.scores import Scores

#: It is harmful if small p-values come this many times too often.
_TOO_OFTEN = 2.0
#: It is harmful if a sandwich standard error is this many times that of normal theory.
_TOO_SMALL = 1.2
#: Beyond this many standard errors from zero, nobody needs a p-value to be exact.
_CERTAIN = 8
#: Groups whose variances differ hardly ever make a greater excess kurtosis than this.
_BEYOND_MIXTURES = 2
#: The most traits that the remedy lists. With more, it transforms them all.
_MOST_LISTED = 4


class Normality(ResidualCheck):
    """Traits that are far from normal, their outliers apart.

    Its figure is the factor by which standard errors or small p-values are off. For a mixed model
    it may be the change that normal scores make to an estimate, over the least that matters. A
    suspect's detail is whether its shape could bend correlations, as skewness does.
    """

    name = "normality"
    all_clear = "No trait is far enough from normal to matter"
    harmless = 1.0

    def spares(self, exam: Examination, trait: str) -> bool:
        # Reading an undeclared trait with two values has drawn the warning.
        return trait in exam.ordinal or exam.n_categories(trait) == 2

    def explains(self, exam: Examination, suspects: Sequence[Suspect], failed: bool) -> set[str]:
        return {suspect.trait for suspect in suspects if failed and suspect.detail}

    def screen(self, exam: Examination, block: Mapping[str, Residuals]) -> Iterator[Suspect]:
        for role, residuals in block.items():
            values, seen = _without_outliers(residuals)
            level = FALSE_ALARMS / exam.n_tests
            scores = non_normality(values, seen, residuals.design_effect, level)
            skewness, kurtosis = skewness_and_kurtosis(values, seen.sum(axis=0))
            bends = is_marked(skewness, np.zeros(1)) | (kurtosis > _BEYOND_MIXTURES)
            for column in np.flatnonzero(scores).tolist():
                yield Suspect(scores[column], residuals.traits[column], role, bends[column])

    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        plain, robust = exam.with_both_errors(suspect.trait)
        if plain.empty:
            return None
        residuals = exam.samplers[suspect.role].residuals([suspect.trait], exam.n_tests)
        values, remaining = _without_outliers(residuals)
        seen = remaining[:, 0]
        skewness, kurtosis = _shape(values[seen, 0])

        p = min(1e-3, 0.05 / len(all_traits(exam.kept.values())))
        doubtful = plain[plain.estimate.abs() < _CERTAIN * plain.se]
        n_pairs = max(doubtful.n_pairs.min(), 1) if len(doubtful) else np.inf
        inflation = tail_inflation(skewness, kurtosis, n_pairs, p)
        bad_p_values = inflation >= _TOO_OFTEN
        harms = [f"p < {p:.1g} may come {inflation:.0f} times too often"] if bad_p_values else []

        se_ratio = 1.0
        if len(robust):
            ratios = robust.se / plain.se
            beyond_noise = ratios - 1 / np.sqrt(robust.n_families)
            se_ratio = float(ratios[beyond_noise.idxmax()])
            if beyond_noise.max() >= _TOO_SMALL:
                harms.append(f"standard errors are up to {1 - 1 / se_ratio:.0%} too small")
        bad_errors = len(harms) > bad_p_values
        find_shift = _shift_to_normal_scores if exam.models_normality else _polyserial_shift
        shift = find_shift(exam, suspect)
        figure = max(inflation, se_ratio, shift.harm if shift else 1)
        if shift and shift.harm > 1:
            harms.insert(0, f"taking normal scores moves {shift}")
        if not harms:
            return Trial(figure, False)

        ranks = np.asarray(TRANSFORMS["rank_normal"](residuals.raw[seen, 0]))[:, None]
        ranked_shape = _shape((ranks - residuals.sample.regression.fitted_among(ranks, seen))[:, 0])
        ranks_fail = tail_inflation(*ranked_shape, n_pairs, p) >= _TOO_OFTEN or (
            not bad_p_values and bool(is_marked(*np.array(ranked_shape)))
        )
        if exam.n_categories(suspect.trait):
            remedy = few_values_remedy(suspect.trait)
        elif ranks_fail and (bad_p_values or bad_errors):
            remedy = _without_ranks(bad_p_values, has_sandwich=len(robust) > 0)
        else:
            # With no list, the remedy would transform the ordinal traits too.
            traits = [other.trait for other in suspects][: _MOST_LISTED if exam.ordinal else None]
            remedy = _with_ranks(traits, bad_errors and not bad_p_values)
        finding = (
            f"{_far_from_normal(suspect.trait, skewness, kurtosis)}, so {', and '.join(harms)}"
        )
        return Trial(figure, True, finding, remedy)


def _far_from_normal(trait: str, skewness: float, kurtosis: float) -> str:
    return (
        f"Trait {trait!r} is far from normal, with skewness {skewness:z.1f} and excess kurtosis "
        f"{kurtosis:z.1f}"
    )


def _shift_to_normal_scores(exam: Examination, suspect: Suspect) -> Shift | None:
    """How far normal scores move an estimate."""
    return exam.shift_to(exam.normal_scores(suspect.trait), suspect.trait)


def _polyserial_shift(exam: Examination, suspect: Suspect) -> Shift | None:
    """How far normal scores move a trait's correlations with ordinal ones, within individuals."""
    shifts = []
    for (role, group), trait in product(exam.kept.items(), exam.ordinal):
        if not exam.settings.cross_traits or not {trait, suspect.trait} <= set(group.traits):
            continue
        both = group.with_traits([trait, suspect.trait])
        both = both.take(np.flatnonzero(~np.isnan(both.values).any(axis=1)))
        if len(both) < FEWEST_SCREENED or np.ptp(both.values, axis=0).min() == 0:
            continue
        scored = Scores(role, both, exam.terms[role], exam.ordinal)
        (score, raw), design = scored.people.values.T, np.insert(scored.design.columns, 0, 1, 1)
        versions = np.column_stack([raw, TRANSFORMS["rank_normal"](raw)])
        versions -= design @ np.linalg.lstsq(design, versions, rcond=None)[0]
        before, after = score @ versions / versions.std(axis=0) / (score @ score)
        name = f"its polyserial correlation with the same individuals' {trait!r}{in_role(role)}"
        shifts.append(Shift(name, before, after, (score @ score) ** -0.5))
    return max(shifts, key=lambda shift: shift.harm, default=None)


def tail_inflation(skewness: float, kurtosis: float, n_pairs: float, p: float) -> float:
    """How many times too often a one-sided p-value comes between strangers, by Edgeworth's series.

    The estimate is then a mean of products of two independent values of this shape.
    """
    z = -float(special.ndtri(p))
    third, fourth = skewness**2 / np.sqrt(n_pairs), ((kurtosis + 3) ** 2 - 9) / n_pairs
    return float(1 + third / 6 * (z**3 - z) + max(fourth, 0) / 24 * (z**4 - 3 * z**2))


def _without_outliers(residuals: Residuals) -> tuple[Floats, Bools]:
    """The residuals, standardised afresh without their outliers; and which of them remain."""
    columns, distance = residuals.outliers
    if not distance.any():
        return residuals.values, residuals.seen
    seen = np.broadcast_to(residuals.seen, residuals.raw.shape).copy()
    seen[:, columns] &= distance == 0
    return standardised(residuals.values, seen), seen


def _shape(values: Floats) -> tuple[float, float]:
    """The skewness and excess kurtosis of some values."""
    standard = standardised(values[:, None], np.ones((len(values), 1), dtype=bool))
    skewness, kurtosis = skewness_and_kurtosis(standard, len(values))
    return float(skewness[0]), float(kurtosis[0])


def _with_ranks(traits: list[str], or_sandwich: bool) -> str:
    """The remedy where normal scores mend the traits."""
    listed = traits if len(traits) <= _MOST_LISTED else []
    call = (
        f"families.transform('rank_normal', {listed})"
        if listed
        else "families.transform('rank_normal')"
    )
    remedy = f"Use {worded(call, shlex.join(['--transform', 'rank_normal', *listed]))}"
    return f"{remedy}, or {option('covariance', 'sandwich')}" if or_sandwich else remedy


def _without_ranks(bad_p_values: bool, has_sandwich: bool) -> str:
    """The remedy for a trait that ranking leaves far from normal: by ties, or once adjusted."""
    steps = [f"use {option('covariance', 'sandwich')}"] if has_sandwich else []
    if bad_p_values:
        steps.append("take p-values below 0.01 as rough")
    return f"Ranking would not mend that, so {', and '.join(steps)}"
