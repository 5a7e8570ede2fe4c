"""What a check of a fit's assumptions is. A new one is a subclass, listed in `driver.CHECKS`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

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
        defers_to: Earlier checks whose failure explains the same traits, which are then skipped.
    """

    name: str
    all_clear: str
    harmless = 0.0
    defers_to: tuple[str, ...] = ()

    def applies(self, exam: Examination) -> bool:
        """Whether the fit makes this assumption. If not, the check is not even listed."""
        return True

    def why_skipped(self, exam: Examination) -> str | None:
        """Why the check cannot be made on these data, or None if it can."""
        return exam.why_no_screening

    @abstractmethod
    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        """Refit with the remedy for one of the `suspects`. None, if the refit fails."""

    def suspects(self, exam: Examination) -> Iterable[Suspect]:
        """The traits in which the assumption seems to be broken."""
        return ()


class ResidualCheck(Check):
    """A check whose screen needs only the residuals of the people in the fit.

    All such screens share one pass over the data, in blocks of traits, and their suspects are kept
    for later fits of the same study.
    """

    @abstractmethod
    def screen(self, exam: Examination, block: Mapping[str, Residuals]) -> Iterator[Suspect]:
        """The suspects among some traits, given their residuals by role. It runs in a thread."""


def ranked(suspects: Iterable[Suspect]) -> list[Suspect]:
    """The most marked suspect of each trait, from the highest score down."""
    by_trait: dict[str, Suspect] = {}
    for suspect in sorted(suspects, key=lambda suspect: suspect[:3], reverse=True):
        by_trait.setdefault(suspect.trait, suspect)
    return list(by_trait.values())


def in_role(role: str) -> str:
    """A role, to follow a trait or some people in a sentence. A pedigree has none."""
    return f" in role {role!r}" if role else ""
