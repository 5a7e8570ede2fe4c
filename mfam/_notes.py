"""`Note`: anything that mfam has to say about some data or a result.

Readers, estimators and checks make notes with `fact`, `warning` and `doubt`, and collect them in
lists. The function that the user called passes its list to `announce`, which raises the warnings.
Data and results keep their notes, show them, and save them.
"""

import inspect
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Self, TypeAlias

from mfam._errors import DataWarning, InferenceWarning, MfamWarning, listing
from mfam._notebook import CELL

Level: TypeAlias = Literal["fact", "warning"]


class Note(str):
    """A message, which is a string that also knows its parts.

    Attributes:
        code: A short name for the kind of message, such as `"people_left_out"`. Code that needs to
            recognise a note looks at this, and never at the text.
        finding: What is so, and where. After a `lead`, such as "For father-son", it is a clause.
        remedy: What to do about it, as the user would type it (see `mfam._errors.option`).
        category: The class of warning to raise, or None for a fact.
        entries: The names of the estimates that it concerns; none, if it concerns the whole.
    """

    code: str
    finding: str
    remedy: str
    category: type[MfamWarning] | None
    entries: tuple[str, ...]
    _lead: str

    def __new__(
        cls,
        code: str,
        finding: str,
        remedy: str = "",
        category: type[MfamWarning] | None = None,
        entries: Sequence[str] = (),
        lead: str = "",
    ) -> Self:
        opening = f"{lead}: {finding}" if lead else finding
        note = super().__new__(cls, " ".join(_sentence(part) for part in (opening, remedy) if part))
        note.code, note.finding, note.remedy, note.category = code, finding, remedy, category
        note.entries, note._lead = tuple(entries), lead
        return note

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, self.finding, self.remedy, self.category, self.entries, self._lead

    @property
    def level(self) -> Level:
        """Whether it merely informs, or casts doubt on a number."""
        return "fact" if self.category is None else "warning"

    @property
    def clause(self) -> str:
        """The finding and the remedy without the entries' names, for a cell in an entry's row."""
        return ". ".join(part.removesuffix(".") for part in (self.finding, self.remedy) if part)

    def about(self, entries: Sequence[str], subject: str = "") -> "Note":
        """This note, on some entries. Its text lists them, unless `subject` names them all."""
        lead = f"For {subject or listing(entries, 3)}"
        return Note(self.code, self.finding, self.remedy, self.category, entries, lead)

    def within(self, group: str) -> "Note":
        """This note, marked as coming from one of several schemes or groups."""
        lead = f"{self._lead} ({group})" if self._lead else f"For {group}"
        return Note(self.code, self.finding, self.remedy, self.category, self.entries, lead)

    def as_level(self, category: type[MfamWarning] | None) -> "Note":
        """This note as a warning of some category, or with None as a fact."""
        return Note(self.code, self.finding, self.remedy, category, self.entries, self._lead)


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?", ".)")) else f"{text}."


def fact(code: str, finding: str, remedy: str = "") -> Note:
    """A note that informs, and is shown but never raised."""
    return Note(code, finding, remedy)


def warning(
    code: str, finding: str, remedy: str = "", category: type[MfamWarning] = DataWarning
) -> Note:
    """A note that `announce` raises as a Python warning; by default, one about the data."""
    return Note(code, finding, remedy, category)


def doubt(code: str, finding: str, remedy: str = "") -> Note:
    """A warning that an estimate, standard error or test may not mean what it usually does."""
    return Note(code, finding, remedy, InferenceWarning)


def announce(notes: Iterable[Note]) -> tuple[Note, ...]:
    """Raise the warnings among some notes at the caller's own line. Returns the distinct notes."""
    distinct = tuple(dict.fromkeys(notes))
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("mfam", "functools"):
        frame, level = frame.f_back, level + 1
    for note in distinct:
        if note.category is not None:
            with CELL.watching():
                warnings.warn(str(note), note.category, stacklevel=level)
    return distinct


def as_attrs(notes: Iterable[Note]) -> dict[str, str]:
    """Some notes as the `notes` attribute of a result; nothing, if there are none."""
    text = " ".join(dict.fromkeys(notes))
    return {"notes": text} if text else {}


def announced(notes: Iterable[Note]) -> dict[str, str]:
    """Raise the warnings among some notes, and return all of them as a result's attribute."""
    return as_attrs(announce(notes))


def not_yet_shown(notes: Iterable[Note]) -> list[Note]:
    """The notes for a display, with one line in place of the warnings that stand just above it."""
    notes, printed = list(notes), CELL.printed()
    rest = [note for note in notes if note not in printed]
    if n_above := len(notes) - len(rest):
        pointer = f"See the {'warning' if n_above == 1 else f'{n_above} warnings'} above."
        return [warning("shown_above", pointer), *rest]
    return rest
