"""Progress bars that stay out of sight unless the work is long and somebody is watching."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

from mfam._notebook import in_notebook

P = ParamSpec("P")
T = TypeVar("T")

#: How many seconds pass before a bar appears.
_DELAY = 2
_WITH_TOTAL = "{desc}: {n_fmt} of {total_fmt} |{bar}| {elapsed} so far, {remaining} to go"
_WITH_MOST = "{desc}: {n_fmt} of at most {total_fmt} steps, {elapsed} so far"
_WITHOUT_TOTAL = "{desc}: {n_fmt} steps, {elapsed} so far"
_SHOWN = ContextVar("progress_shown", default=True)


@contextmanager
def shown(show: bool) -> Iterator[None]:
    """Unless `show`, no work within this context has a bar."""
    token = _SHOWN.set(show and _SHOWN.get())
    try:
        yield
    finally:
        _SHOWN.reset(token)


def obeying_progress(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function's keyword `progress` hold for all the work under it."""

    @wraps(function)
    def obeying(*args: P.args, **kwargs: P.kwargs) -> T:
        with shown(bool(kwargs.get("progress", True))):
            return function(*args, **kwargs)

    return obeying


def track(
    items: Iterable[T], label: str, show: bool = True, most: int | None = None
) -> Iterator[T]:
    """Iterate, with a bar on standard error once two seconds have passed.

    Args:
        most: The most steps, for a loop that may stop before that.
    """
    if not (show and _SHOWN.get() and _is_watched()):
        return iter(items)
    from tqdm import tqdm

    layout = _WITH_TOTAL if hasattr(items, "__len__") else _WITH_MOST if most else _WITHOUT_TOTAL
    return iter(tqdm(items, label, most, delay=_DELAY, leave=False, bar_format=layout))


def _is_watched() -> bool:
    """Whether standard error goes to a terminal or to a notebook's cell, and not to a file."""
    return in_notebook() or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
