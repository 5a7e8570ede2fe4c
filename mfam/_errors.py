"""Errors and warnings, and the helpers that word them."""

import difflib
import importlib
import shlex
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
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
    """An estimate, standard error, interval or test may not mean what it usually does."""


class ConvergenceWarning(InferenceWarning):
    """An iteration stopped before it reached its answer."""


_IN_COMMAND = ContextVar("in_command", default=False)


@contextmanager
def command_wording() -> Iterator[None]:
    """Within this context, messages name the command's flags in place of Python's arguments."""
    token = _IN_COMMAND.set(True)
    try:
        yield
    finally:
        _IN_COMMAND.reset(token)


def worded(python: str, command: str) -> str:
    """One of two wordings of some advice, according to where the user is."""
    return command if _IN_COMMAND.get() else python


def option(name: str, value: object = None) -> str:
    """An argument as the user would type it: `adjust='sex'` in Python, `--adjust sex` in a shell.

    Without a value it is `adjust=` or `--adjust`. For an argument that has no flag of the same
    name, use `worded`.
    """
    if not _IN_COMMAND.get():
        return f"{name}=" if value is None else f"{name}={value!r}"
    flag = ("--no-" if value is False else "--") + name.replace("_", "-")
    if value is None or isinstance(value, bool):
        return flag
    values = value if isinstance(value, list | tuple) else [value]
    return shlex.join([flag, *map(str, values)])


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
