"""The list of checks, and the one loop that runs them on any kind of fit."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mfam._errors import counted
from mfam._notes import doubt, fact
from mfam.diagnostics.check import Check, ResidualCheck, Suspect
from mfam.diagnostics.covariates import CodesWithASlope, SibshipSize
from mfam.diagnostics.examination import Examination
from mfam.diagnostics.generations import CommonMean, CommonVariance
from mfam.diagnostics.goodness import GoodnessOfFit
from mfam.diagnostics.missing import InformativeMissingness
from mfam.diagnostics.normality import Normality
from mfam.diagnostics.outliers import InfluentialFamily, Outliers
from mfam.diagnostics.screening import Residuals, screen_in_blocks
from mfam.diagnostics.selection import SelectedParents
from mfam.diagnostics.sexes import SexAndRole
from mfam.diagnostics.shared_factor import SharedFactor
from mfam.diagnostics.sizes import FamilySize, OnlyChildren
from mfam.results.source import CheckResult

#: Every check, in the order in which they run. A new one goes here.
CHECKS: Sequence[Check] = (
    Outliers(),
    Normality(),
    SelectedParents(),
    SexAndRole(),
    InformativeMissingness(),
    InfluentialFamily(),
    CodesWithASlope(),
    OnlyChildren(),
    FamilySize(),
    SibshipSize(),
    SharedFactor(),
    GoodnessOfFit(),
    CommonMean(),
    CommonVariance(),
)


def run_checks(exam: Examination) -> Iterator[CheckResult]:
    """The result of each check that makes sense for a fit. Nothing runs until it is iterated."""
    checks = [check for check in CHECKS if check.applies(exam)]
    screens = tuple(check for check in checks if isinstance(check, ResidualCheck))
    blamed: dict[str, set[str]] = {}  # The traits that each check explains.
    failed: set[str] = set()
    for check in checks:
        if reason := check.why_skipped(exam):
            yield _not_checked(check, reason)
            continue
        suspects: Iterable[Suspect]
        if check in screens:
            suspects = exam.once(screens, lambda: _screen(exam, screens))[check.name]
        else:
            suspects = check.suspects(exam)
        earlier = [*check.defers_to, *(name for name in check.defers_to_warning if name in failed)]
        explained = {trait: name for name in earlier for trait in blamed.get(name, ())}
        suspects = check.ranked(s for s in suspects if check.is_plausible(exam, s))
        to_try = [
            s for s in suspects if s.trait not in explained and not check.spares(exam, s.trait)
        ]
        result = _try_remedies(check, exam, to_try)
        failed |= {check.name} if result.verdict == "warning" else set()
        blamed[check.name] = check.explains(exam, to_try, check.name in failed)
        reason = check.why_incomplete(exam)
        for trait in (s.trait for s in suspects):
            if trait in explained:
                reason = f"Trait {trait!r} is suspect, but {explained[trait]!r} may explain that"
            elif not to_try:
                reason = f"Trait {trait!r} has too few values for this check"
        yield _not_checked(check, reason) if reason and result.verdict == "ok" else result


def _not_checked(check: Check, reason: str) -> CheckResult:
    return CheckResult(check.name, np.nan, fact("not_checked", reason))


def _screen(exam: Examination, screens: Sequence[ResidualCheck]) -> dict[str, list[Suspect]]:
    """The suspects of all the checks that look at residuals, from one pass over the data."""

    def screen_block(block: dict[str, Residuals]) -> list[list[Suspect]]:
        return [list(check.screen(exam, block)) for check in screens]

    blocks = screen_in_blocks(exam.samplers, exam.n_tests, screen_block)
    return {
        check.name: [suspect for block in blocks for suspect in block[place]]
        for place, check in enumerate(screens)
    }


def _try_remedies(check: Check, exam: Examination, suspects: Sequence[Suspect]) -> CheckResult:
    """A warning for the first suspect whose remedy shows harm; otherwise the all-clear."""
    largest, untried = check.harmless, None
    for suspect in suspects[: check.most_tried]:
        trial = check.try_remedy(exam, suspect, suspects)
        if trial is None:
            untried = untried or suspect
        elif trial.harmful:
            n_others = len({other.trait for other in suspects}) - 1
            others = counted(n_others, "more trait is", "more traits are")
            finding = f"{trial.finding} ({others} suspect)" if n_others else trial.finding
            remedy = trial.remedy
            if suspect.trait in exam.ordinal:
                finding += ", with its categories taken as numbers"
                remedy = check.remedy_if_ordinal(suspect, remedy)
            note = doubt(check.name.replace(" ", "_"), finding, remedy)
            return CheckResult(check.name, trial.figure, note)
        else:
            largest = max(largest, trial.figure)
    if untried is not None:
        reason = f"Trait {untried.trait!r} is suspect, but the remedy could not be fitted"
        return _not_checked(check, reason)
    return CheckResult(check.name, largest, fact("checked", check.all_clear))
