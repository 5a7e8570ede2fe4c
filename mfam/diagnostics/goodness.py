"""Whether a mixed model fits the resemblances that it claims to explain.

Each of the `misfits` has a score test. The strongest is tried first, and the others are then judged
as if the model allowed for it, so that one fault is not blamed on several causes.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mfam._errors import InputError, option, worded
from mfam._typing import Floats
from mfam.diagnostics.animal_model import proportions
from mfam.diagnostics.check import Check, Suspect, Trial
from mfam.diagnostics.examination import Examination, worst_shift
from mfam.diagnostics.misfits import DOMINANCE, IMMIGRANTS, Misfit, Misfits
from mfam.diagnostics.mixed_refits import MixedExamination, Refit
from mfam.diagnostics.selection import is_selected
from mfam.diagnostics.sexes import sex_covariate
from mfam.mixed.comparisons import FRATERNAL, IDENTICAL, SPOUSES, Grouping, Relatives
from mfam.mixed.goodness import Row, ample_probes
from mfam.mixed.score_tests import Scores, ScoreTests

#: How often a model that holds may be suspected: of what has no remedy, of what has, and of
#: lacking a variance component.
_FALSE_ALARMS = np.array([0.0005, 0.004, 0.003])
#: A first screen has so few probes, and lets so many times more through.
_PROBES, _LAX = 12, 5
#: The data cannot tell two causes apart if their chi-squares are within so much.
_ALIKE = 4
#: A remedy whose likelihood gains less than this does not bear out its score.
_LEAST_GAIN = 5
#: One Newton step says little of a change that is larger than this.
_LONGEST_STEP = 0.2
#: A correlation that is so far from the model's is reported, even if no estimate can move.
_GROSS = 0.25
#: A cause is worth a refit if it has this part of the strongest one's chi-square.
_NEAR = 0.7
#: The most causes that are suspected of one trait, and the most rivals of each that are fitted.
_MOST_CAUSES, _MOST_RIVALS = 3, 2


class _Finding(NamedTuple):
    """A suspect's detail, unless it is tried as a swap of the zygosities.

    Attributes:
        causes: The chi-square of the likeliest cause, and then of those that come near it.
        step: Newton's step in theta, which shows the harm if there is no remedy to try.
    """

    causes: Mapping[Misfit, float]
    step: Floats


class _Tried(NamedTuple):
    """A cause whose remedy has been fitted. `support` is on the scale of a chi-square."""

    misfit: Misfit
    refit: Refit
    words: str
    support: float


class GoodnessOfFit(Check):
    """Correlations, means or variances that are not what a mixed model expects."""

    name = "goodness of fit"
    all_clear = "No departure from the model is seen to move an estimate"
    defers_to = (
        "outliers",
        "normality",
        "sex and role",
        "selection",
        "influence",
        "covariates",
        "shared factor",
    )
    most_tried = 10

    def applies(self, exam: Examination) -> bool:
        return isinstance(exam, MixedExamination)

    def why_skipped(self, exam: Examination) -> str | None:
        exam = _mixed(exam)
        if not exam.fit.converged:
            return "The fit did not converge"
        if not (exam.comparisons.relatives or exam.comparisons.groupings or exam.fit.spec.factors):
            return "The study has too few relatives, and no groups, to compare"
        return None

    def spares(self, exam: Examination, trait: str) -> bool:
        # The correlations of a disease are not linear in its liability's, and it has its warning.
        return exam.n_categories(trait) == 2

    def distinct(self, suspect: Suspect) -> object:
        return suspect.trait, suspect.score

    def suspects(self, exam: Examination) -> Iterable[Suspect]:
        exam = _mixed(exam)
        # E alone is a null hypothesis, and estimates nothing.
        if len(exam.fit.random.names) == 1 or not (misfits := list(_misfits(exam))):
            return
        departures, traits = [misfit.departure for misfit in misfits], exam.fit.records.traits
        # A few probes clear most models. What they leave in doubt is tested with more.
        for n_probes, caution in ((_PROBES, _LAX), (ample_probes(exam.fit), 1)):
            every = (tests := ScoreTests(exam.fit, n_probes)).of(departures)
            share = (1 if tests.is_exact else caution) / len(traits)
            found = [list(_findings(misfits, scores, share)) for scores in every]
            selected = [t for t, own in enumerate(found) if own and is_selected(exam, traits[t])]
            if selected:
                every = tests.of([*departures, _misfits(exam).of_dating()])
            for t in selected:
                found[t] = list(_findings(misfits, every[t].given(len(misfits)), share, True))
            if tests.is_exact or not any(found):
                break
        for trait, findings in zip(traits, found, strict=True):
            # With a negative A a model fits swapped zygosities, and leaves nothing else to find.
            is_open = findings or exam.fit.spec.allow_negative
            if is_open and _excess_of_fraternal(exam, trait) > (2 if findings else 3):
                yield Suspect(np.inf, trait, "", None)
            strength = np.inf
            for finding in findings:
                strength = min(next(iter(finding.causes.values())), 0.99 * strength)
                yield Suspect(strength, trait, "", finding)

    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        exam, trait = _mixed(exam), suspect.trait
        if suspect.detail is None:
            return _swapping(exam, trait)
        causes, step = suspect.detail
        if (leading := next(iter(causes))).remedies is None:
            return _without_remedy(exam, trait, leading, step)
        causes = causes | dict.fromkeys(_misfits(exam).without_zeros(), 0.0)
        trials = (_tried(exam, trait, misfit, chi_square) for misfit, chi_square in causes.items())
        if (first := next(filter(None, trials), None)) is None:
            return None
        if first.refit.shift.harm <= 1:
            return Trial(first.refit.shift.size, False)
        best, *rivals = _ranked(first, list(filter(None, trials)))
        if best.refit.gain < _LEAST_GAIN:
            return Trial(0.0, False)
        remedy = best.words
        for rival in [rival for rival in rivals if rival.words != best.words][:1]:
            after = rival.refit.after.get(best.refit.shift.name)
            effect = "" if after is None else f", which would make it {after:z.2f}"
            remedy += (
                f". But the data cannot tell that from {rival.misfit.cause}{effect}: "
                f"{rival.words[0].lower()}{rival.words[1:]}"
            )
        if _excess_of_fraternal(exam, trait) > 0:
            remedy += f". Or the zygosities are swapped, as {FRATERNAL} are the more alike"
        evidence = _evidence(exam, trait, best.misfit)
        return Trial.of(
            best.refit.shift,
            f"The model does not fit {trait!r}{evidence}. Allowing for {best.misfit.cause}",
            _with_cautions(exam, trait, best.misfit, remedy),
        )


def _misfits(exam: MixedExamination) -> Misfits:
    return Misfits(exam.fit, exam.call, exam.comparisons)


def _mixed(exam: Examination) -> MixedExamination:
    assert isinstance(exam, MixedExamination)
    return exam


def _findings(
    misfits: Sequence[Misfit], scores: Scores, share: float, under_selection: bool = False
) -> Iterator[_Finding]:
    """One trait's causes, by forward selection, given its `share` of the false alarms."""
    first_way = np.searchsorted(scores.departure, np.arange(len(misfits)))
    is_term = np.array([misfit.is_term for misfit in misfits])
    # Two kernels may be one, as are what sibs share and what twins do, where all sibs are twins.
    forms, is_new = scores.forms[first_way], np.ones(len(misfits), dtype=bool)
    for place in np.flatnonzero(is_term):
        is_new[place] = not np.isclose(forms[:place][is_term[:place]], forms[place], 1e-9, 0).any()
    is_new &= ~np.array([under_selection and misfit.follows_selection for misfit in misfits])
    has_remedy = np.array([misfit.remedies is not None for misfit in misfits])
    for _ in range(_MOST_CAUSES):
        statistic, df, p = np.array([scores.chi_square(n) for n in range(len(misfits))]).T
        tested = is_new & (df > 0)
        statistic *= tested & ~(is_term & (scores.score[first_way] < 0))
        kind = has_remedy * 1 + is_term
        levels = share * _FALSE_ALARMS / np.maximum(np.bincount(kind[tested], minlength=3), 1)
        if not ((statistic > 0) & (p / (1 + is_term) < levels[kind])).any():
            return
        # As in Akaike's criterion, each further parameter costs 2. Of equals, the first leads.
        strength = np.round(statistic - 2 * (df - 1), 3) * (statistic > 0)
        preferred = np.where(has_remedy, np.maximum(strength + _ALIKE, strength / _NEAR), strength)
        preferred += _ALIKE * np.array([misfit.is_safer for misfit in misfits])
        leading, *others = np.argsort(-preferred * (statistic > 0), kind="stable")
        least = min(_NEAR * strength[leading], strength[leading] - _ALIKE)
        near = [n for n in others if has_remedy[n] and strength[n] > max(least, 0)]
        causes = {misfits[n]: float(strength[n]) for n in [leading, *near[:_MOST_RIVALS]]}
        yield _Finding(causes, scores.change(leading))
        scores = scores.given(leading)


def _tried(exam: MixedExamination, trait: str, misfit: Misfit, support: float) -> _Tried | None:
    """A cause with the first of its remedies that can be fitted; None, if none can."""
    assert misfit.remedies is not None
    with suppress(InputError):
        for call, words in misfit.remedies(trait):
            if (refit := exam.calling(call, words, trait)) is not None:
                return _Tried(misfit, refit, words, support)
    return None


def _ranked(first: _Tried, others: Sequence[_Tried]) -> list[_Tried]:
    """The best cause, and those that explain the data about as well.

    Far from the model, likelihoods tell causes apart better than scores, so they count if they can.
    """
    offsets = [
        other.support - first.support
        if np.isnan(gain := other.refit.gain - first.refit.gain)
        else round(gain, 2)
        for other in others
    ]
    ranked = sorted(zip([0, *offsets], [first, *others], strict=True), key=lambda pair: -pair[0])
    alike = [tried for offset, tried in ranked if offset > ranked[0][0] - _ALIKE]
    return sorted(alike, key=lambda tried: not tried.misfit.is_safer)


def _swapping(exam: MixedExamination, trait: str) -> Trial | None:
    """The trial of identical and fraternal twins who were taken for each other."""
    call, words = _misfits(exam).swapped_zygosities()
    refit = exam.calling(call, words, trait)
    identical, fraternal = (row.observed for row in _twin_correlations(exam, trait))
    return Trial.of(
        None if refit is None else refit.shift,
        f"In {trait!r}, {FRATERNAL} are more alike than {IDENTICAL} ({fraternal:.2f} against "
        f"{identical:z.2f}), which no genes explain. Swapping them",
        words,
    )


def _without_remedy(
    exam: MixedExamination, trait: str, misfit: Misfit, step: Floats
) -> Trial | None:
    """The trial of a departure for which `mixed_model` has no term."""
    fit, components, shown_by = exam.fit, exam.fit.random.names[:-1], misfit.shown_by
    finding = f"The model does not fit {trait!r}{_evidence(exam, trait, misfit)}"
    route = "estimate" if fit.spec.pedigree_data.role_covariate else "relatives"
    route = worded(f"mfam.estimate{'_relatives' * (route != 'estimate')}", f"mfam {route}")
    remedy = f"Check their records, and report the correlations of {route} too"
    if isinstance(shown_by, Relatives):
        row = exam.observed(trait).correlation(shown_by)
        if shown_by.name == SPOUSES:
            remedy = f"The data cannot tell assortative mating from a shared home. {remedy}"
        elif (gap := abs(row.observed - row.expected)) > _GROSS and row.observed < 0:
            cause = "Unless they compete, one of each pair may be scored the other way round"
            return Trial(gap, True, finding, f"{cause}. {remedy}")
    if misfit.statistic == "mean":
        assert isinstance(shown_by, Grouping)
        shift = exam.shift_adjusting(trait, {"": shown_by.members[:, 0]})
        remedy = "Adjust for a column that marks them"
    else:
        before = proportions(fit, components, trait)
        moved = proportions(fit, components, trait, theta=fit.theta + step)
        shift = worst_shift(before, before.assign(estimate=moved.estimate).dropna())
    if shift is None:
        return None
    size = f"some {shift.size:.2f}" if shift.size < _LONGEST_STEP else "much"
    finding += f". No term allows for that, and it may move {shift.name} by {size}"
    return Trial(shift.size, shift.harm > 1, finding, _with_cautions(exam, trait, misfit, remedy))


def _evidence(exam: MixedExamination, trait: str, misfit: Misfit) -> str:
    """The comparison that shows a misfit best, as a clause after a colon; or nothing."""
    observed, shown_by = exam.observed(trait), misfit.shown_by
    rows: dict[str, Row] = {}
    if isinstance(shown_by, Grouping):
        place = ("mean", "variance").index(misfit.statistic)
        for name, both in zip(shown_by.names, observed.moments(shown_by), strict=True):
            rows[f"the {misfit.statistic} of {name!r} is"] = both[place]
    elif misfit.statistic == "correlation":
        kin = [pairs for pairs in exam.comparisons.relatives_by_sex if pairs.name != SPOUSES]
        for pairs in [shown_by] if shown_by and shown_by.name == SPOUSES else kin:
            rows[f"the correlation of {pairs.name!r} is"] = observed.correlation(pairs)
    distance = {k: abs(r.observed - r.expected) / r.se for k, r in rows.items() if r.se > 0}
    # Observed values do not allow for selection.
    if max(distance.values(), default=0) < 2 or is_selected(exam, trait):
        return "" if misfit.remedies else f": it lacks {misfit.cause}"
    subject = max(distance, key=distance.__getitem__)
    unit = {"mean": " standard deviations", "variance": " of the total"}.get(misfit.statistic, "")
    row = rows[subject]
    return f": {subject} {row.observed:z.2f}{unit}, where it expects {row.expected:z.2f}"


def _twin_correlations(exam: MixedExamination, trait: str) -> list[Row]:
    """Those of identical and of fraternal twins, as far as there are any."""
    twins = [p for p in exam.comparisons.relatives if p.name in (IDENTICAL, FRATERNAL)]
    return [row for row in map(exam.observed(trait).correlation, twins) if row.se > 0]


def _excess_of_fraternal(exam: MixedExamination, trait: str) -> float:
    """By how many standard errors fraternal twins are more alike than identical ones, if any."""
    if len(rows := _twin_correlations(exam, trait)) < 2:
        return 0.0
    identical, fraternal = rows
    return float((fraternal.observed - identical.observed) / np.hypot(identical.se, fraternal.se))


def _with_cautions(exam: MixedExamination, trait: str, misfit: Misfit, remedy: str) -> str:
    """A remedy, and whatever else would look the same and has another."""
    otherwise = f"{remedy[0].lower()}{remedy[1:]}"
    if misfit.cause != IMMIGRANTS and is_selected(exam, trait):
        return (
            "But the parents seem to be selected, and selection looks like that if the model lacks "
            "records, traits or parents on which it was based. Supply those. Only if none are "
            f"lacking, {otherwise}"
        )
    if misfit.cause == DOMINANCE and not sex_covariate(exam) and _twin_correlations(exam, trait):
        return (
            "But no sex was read, and sexes that differ look the same. If any pairs are of unlike "
            f"sex, read the twins with {option('sex')} and adjust for it. If none are, {otherwise}"
        )
    if _parents_vary_less(exam, trait, misfit):
        return (
            f"{remedy}. Parents also vary less if they were chosen for the trait, and the data "
            "cannot rule that out. If so, add the records of those who were not chosen instead"
        )
    return remedy


def _parents_vary_less(exam: MixedExamination, trait: str, misfit: Misfit) -> bool:
    """Whether a misfit is one of variance, and the narrowest of its groups is that of parents."""
    fit, shown_by = exam.fit, misfit.shown_by
    if misfit.statistic != "variance" or not isinstance(shown_by, Grouping):
        return False
    is_parent = fit.spec.pedigree_data.pedigree.is_parent()[fit.records.person_numbers]
    share = is_parent @ shown_by.members / shown_by.members.sum(axis=0)
    variances = [both[1].observed for both in exam.observed(trait).moments(shown_by)]
    return bool(np.ptp(share) >= 0.5 and share[np.nanargmin(variances)] >= 0.9)
