"""Errors and warnings, and the helpers that word them."""

import difflib
import importlib
import inspect
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from types import ModuleType


class MfamError(Exception):
    """The base of every error that mfam raises."""


class InputError(MfamError, ValueError):
    """The data or an argument cannot be used. The message says why, and what to do."""


class MissingExtraError(MfamError, ImportError):
    """An optional dependency is not installed."""


class MfamWarning(UserWarning):
    """The base of every warning that mfam gives."""


class DataWarning(MfamWarning):
    """Something in the data looks wrong, or much of it was left out."""


class InferenceWarning(MfamWarning):
    """An estimate, error, interval or test may not mean what it usually does."""


class ConvergenceWarning(InferenceWarning):
    """An iteration stopped before it reached its answer."""


def warn(message: str, category: type[MfamWarning]) -> None:
    """Warn at the line of the caller's own code, however deep in mfam we are."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("mfam", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@dataclass(eq=False)
class Report:
    """Sentences on the data, to be shown with them. Those in `warnings` are raised as well."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, sentence: str, *, serious: bool = False) -> None:
        """Record a sentence, once."""
        if sentence not in self.notes:
            self.notes.append(sentence)
            if serious:
                self.warnings.append(sentence)

    def announce(self) -> list[str]:
        """Raise the warnings, and return all the sentences."""
        for sentence in self.warnings:
            warn(sentence, DataWarning)
        return self.notes


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    names = list(items)
    shown = ", ".join(map(quoted, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def quoted(value: object) -> str:
    """A value in quotes, cut short if it is long."""
    text = str(value)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def counted(number: float, one: str, many: str | None = None) -> str:
    """A number with its noun: '1 family', '1,200 families'."""
    return f"{round(number):,} {one if number == 1 else many or one + 's'}"


def unknown(kind: str, name: object, choices: Iterable[object], where: str = "") -> InputError:
    """The error for a name that is not among the choices, with its near matches."""
    known = {str(choice).casefold(): str(choice) for choice in choices}
    near = [known[match] for match in difflib.get_close_matches(str(name).casefold(), known)]
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    return InputError(
        f"Unknown {kind} {name!r}{where}.{hint} The choices are {listing(known.values(), 14)}."
    )


def choose(kind: str, name: object, choices: Iterable[str]) -> str:
    """Return the name if it is one of the choices."""
    choices = list(choices)
    if not isinstance(name, str) or name not in choices:
        raise unknown(kind, name, choices)
    return name


def distinct(kind: str, names: str | Iterable[str]) -> list[str]:
    """One name or several, as a list that is not empty and repeats nothing."""
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise InputError(f"Give at least one {kind}.")
    if len(set(names)) < len(names):
        raise InputError(f"The {kind} {Counter(names).most_common(1)[0][0]!r} is named twice.")
    return names


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.split('.')[0]}. Install mfam with its extra: mfam[{extra}]."
        ) from error
