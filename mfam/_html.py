"""The frame around all that mfam shows in a notebook."""

from collections.abc import Sequence
from html import escape


def framed(heading: Sequence[str], notes: Sequence[str], body: str) -> str:
    """Some HTML under a heading, and under the notes, where they cannot be missed."""
    title, *rest = map(escape, heading)
    lines = "<br>".join([f"<strong>{title}</strong>", *rest])
    look = "border-left: 3px solid #E69F00; padding-left: 0.6em; margin: 0.3em 0"
    remarks = "".join(f'<p style="{look}">{escape(note)}</p>' for note in notes)
    # The two classes keep a notebook from reading a $ in a name as mathematics.
    return f'<div class="mfam tex2jax_ignore mathjax_ignore"><p>{lines}</p>{remarks}{body}</div>'
