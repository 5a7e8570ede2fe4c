"""Warnings in a notebook: each is shown once in a cell, and as a paragraph that can be read."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

#: The last two classes keep a notebook from reading a $ in a name as mathematics.
FRAME = '<div class="mfam tex2jax_ignore mathjax_ignore">{}</div>'
#: No colour is set for text or background, so that it suits a light or a dark page.
WARNING_LOOK = "border-left:3px solid #E69F00;padding-left:.6em;margin:.4em 0 .8em"


def _shell() -> Any:
    ipython = sys.modules.get("IPython")
    return None if ipython is None else ipython.get_ipython()


def in_notebook() -> bool:
    """Whether output goes to a notebook's cell."""
    return hasattr(_shell(), "kernel")


class _Cell:
    """Remembers which warnings the running cell has printed, so that its display of a result need
    not repeat them. A warning that the user has filtered out was not printed.
    """

    def __init__(self) -> None:
        self._number: int | None = None
        self._printed: set[str] = set()

    def printed(self) -> set[str]:
        """The texts of those warnings. Outside IPython there are none."""
        number = None if (shell := _shell()) is None else int(shell.execution_count)
        if number is None or number != self._number:
            self._number, self._printed = number, set()
        return self._printed

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Record the warnings that Python prints within this context, and lay them out."""
        usual = warnings.formatwarning
        # Whoever has replaced `showwarning`, as `logging` can, wants the text.
        if _shell() is None or "warnings" not in warnings.showwarning.__module__:
            yield
            return

        def laid_out(message: Warning | str, category: type[Warning], *place: Any) -> str:
            self.printed().add(str(message))
            if not in_notebook():
                return usual(message, category, *place)
            name, text = category.__name__, str(message)
            html = FRAME.format(f'<p style="{WARNING_LOOK}"><b>{name}:</b> {escape(text)}</p>')
            _shell().display_pub.publish({"text/plain": f"{name}: {text}", "text/html": html})
            return ""

        warnings.formatwarning = laid_out  # type: ignore[assignment]
        try:
            yield
        finally:
            warnings.formatwarning = usual


CELL = _Cell()
