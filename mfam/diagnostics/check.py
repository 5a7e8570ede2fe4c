"""What a check of a fit's assumptions is. A new one is a subclass, listed in `driver.CHECKS`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfam._typing import Floats
from mfam.diagnostics.examination import Examination, Shift
from mfam.diagnostics.screening import Residuals


class Suspect(NamedTuple):
    """A trait in which a screen has seen something.

    Attributes:
        score: How marked that is. Suspects are tried from the highest score down.
        role: Where it was seen. A pedigree's one role is "".
        detail: Whatever else the check needs in order to try its remedy.
    """

    score: float
    trait: str
    role: str
    detail: Any = None


class Trial(NamedTuple):
    """What came of trying a remedy on one suspect.

    Attributes:
        figure: The size of the harm; for most checks, the largest change in an estimate.
        finding: What to tell the user is wrong, if it is `harmful`.
        remedy: What to tell them to do.
    """

    figure: float
    harmful: bool
    finding: str = ""
    remedy: str = ""

    @classmethod
    def of(cls, shift: Shift | None, action: str, remedy: str) -> "Trial | None":
        """The trial in which `action`, the start of a sentence, has moved an estimate."""
        if shift is None:
            return None
        return cls(shift.size, shift.harm > 1, f"{action} moves {shift}", remedy)


class Check(ABC):
    """One assumption of a fit: how to screen for a breach of it, and how to measure the harm.

    Attributes:
        name: Its row in `Fit.diagnostics`.
        all_clear: The finding when no harm is seen.
        harmless: The figure when nothing is suspect.
        defers_to: Earlier checks that may explain the same traits, which are then skipped.
        defers_to_warning: Those that do so only if they have warned.
        spares_few_values: Whether it passes over traits such as a disease, where a rare value is no
            fault and the variance follows the mean.
        most_tried: For how many of its suspects the remedy is tried.
    """

    name: str
    all_clear: str
    harmless = 0.0
    defers_to: tuple[str, ...] = ()
    defers_to_warning: tuple[str, ...] = ()
    spares_few_values = False
    most_tried = 5

    def applies(self, exam: Examination) -> bool:
        """Whether the fit makes this assumption. If not, the check is not even listed."""
        return True

    def why_skipped(self, exam: Examination) -> str | None:
        """Why the check cannot be made on these data, or None if it can."""
        return exam.why_no_screening

    def why_incomplete(self, exam: Examination) -> str | None:
        """Why finding nothing would be no all-clear, or None if it would."""
        return None

    @abstractmethod
    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        """Refit with the remedy for one of the `suspects`. None, if the refit fails."""

    def suspects(self, exam: Examination) -> Iterable[Suspect]:
        """The traits in which the assumption seems to be broken."""
        return ()

    def is_plausible(self, exam: Examination, suspect: Suspect) -> bool:
        """Whether a suspect passes any test that is too costly for the screen."""
        return True

    def explains(self, exam: Examination, suspects: Sequence[Suspect], failed: bool) -> set[str]:
        """The traits that the checks which defer to this one pass over."""
        return {suspect.trait for suspect in suspects if failed}

    def spares(self, exam: Examination, trait: str) -> bool:
        """Whether a trait has too few values for the check to mean anything."""
        return self.spares_few_values and exam.n_categories(trait) > 0

    def remedy_if_ordinal(self, suspect: Suspect, usual: str) -> str:
        """The remedy for an ordinal trait, which no likelihood takes."""
        return usual

    def distinct(self, suspect: Suspect) -> object:
        """What tells suspects apart. Of those that share it, only the most marked is tried."""
        return suspect.trait

    def ranked(self, suspects: Iterable[Suspect]) -> list[Suspect]:
        """The distinct suspects, from the highest score down."""
        chosen: dict[object, Suspect] = {}
        for suspect in sorted(suspects, key=lambda suspect: suspect[:3], reverse=True):
            chosen.setdefault(self.distinct(suspect), suspect)
        return list(chosen.values())


class ResidualCheck(Check):
    """A check whose screen needs only the residuals of the people in the fit.

    All such screens share one pass over the data, in blocks of traits, and their suspects are kept
    for later fits of the same study.
    """

    @abstractmethod
    def screen(self, exam: Examination, block: Mapping[str, Residuals]) -> Iterator[Suspect]:
        """The suspects among some traits, given their residuals by role. It runs in a thread."""


def in_role(role: str) -> str:
    """A role, to follow a trait or some people in a sentence. A pedigree has none."""
    return f" in role {role!r}" if role else ""


def scored(
    residuals: Residuals, role: str, scores: Floats, detail: object = None
) -> Iterator[Suspect]:
    """A suspect for each trait whose score is positive."""
    for column in np.flatnonzero(scores > 0).tolist():
        yield Suspect(scores[column], residuals.traits[column], role, detail)
