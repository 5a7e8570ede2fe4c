"""People whose missing values leave them out of an estimate, and who differ from the rest."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from mfam._errors import option
from mfam._typing import Bools
from mfam.diagnostics.check import Check, Suspect, Trial, in_role
from mfam.diagnostics.examination import Examination
from mfam.diagnostics.screening import FEWEST_SCREENED, Residuals, Sampler, screen_in_blocks
from mfam.families.members import all_traits
from mfam.families.terms import factors

#: Fewer people with gaps than this are no group: if they differ, they are outliers.
_FEWEST = 5


class InformativeMissingness(Check):
    """A difference, in the traits that they have, between people with gaps and people without."""

    name = "missing values"
    all_clear = "Nobody's absence is seen to move an estimate"

    def suspects(self, exam: Examination) -> Iterable[Suspect]:
        return exam.once(
            self.name, lambda: [s for role in exam.everyone for s in _screen(exam, role)]
        )

    def explains(self, exam: Examination, suspects: Sequence[Suspect], failed: bool) -> set[str]:
        # Losing people changes the sizes of families, and the make-up of groups, in every trait.
        return set(all_traits(exam.kept.values())) if failed else set()

    def remedy_if_ordinal(self, suspect: Suspect, usual: str) -> str:
        return "Fit this trait alone, with only covariates that everyone has"

    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        if covariates := [name for role in exam.everyone for name in _with_gaps(exam, role)]:
            shift = exam.shift_to(exam.everyone, suspect.trait, dict.fromkeys(exam.terms, ()))
            remedy = f"Fill in {covariates[0]!r}, or leave it out of {option('adjust')}"
        else:
            shift, remedy = exam.restore(suspect.trait, suspect.role)
        return Trial.of(
            shift,
            f"The individuals{in_role(suspect.role)} who lack some value differ from the rest in "
            f"{suspect.trait!r}, and allowing for them",
            remedy,
        )


def _with_gaps(exam: Examination, role: str) -> list[str]:
    """The covariates that a role is adjusted for, and that some of its people lack."""
    covariates = exam.everyone[role].covariates
    names = [name for term in exam.terms[role] for name in factors(term, covariates)]
    return [name for name in names if pd.isna(covariates[name]).any()]


def _incomplete(exam: Examination, role: str) -> Bools:
    """Which of a role's people are left out of some estimate, for a value that they lack."""
    group = exam.everyone[role]
    incomplete = np.zeros(len(group), dtype=bool)
    for name in _with_gaps(exam, role):
        incomplete |= np.asarray(pd.isna(group.covariates[name]))
    if exam.settings.missing != "use" and group.missing is not None:
        incomplete |= group.missing.any(axis=1)
    return incomplete


def _screen(exam: Examination, role: str) -> list[Suspect]:
    group = exam.everyone[role]
    if len(group) < FEWEST_SCREENED or (
        len(exam.kept[role]) == len(group) and group.missing is None
    ):
        return []
    incomplete = _incomplete(exam, role)
    if incomplete.sum() < _FEWEST:
        return []

    def screen_block(block: dict[str, Residuals]) -> list[Suspect]:
        residuals = block[role]
        explained = residuals.explained_by(incomplete[residuals.sample.rows, None].astype(float))
        return [
            Suspect(explained[t], residuals.traits[t], role)
            for t in np.flatnonzero(explained).tolist()
        ]

    terms = () if _with_gaps(exam, role) else exam.terms[role]
    samplers = {role: Sampler(group, exam.sibships(group), terms)}
    return [s for block in screen_in_blocks(samplers, exam.n_tests, screen_block) for s in block]
