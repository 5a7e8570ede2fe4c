"""Tables and notes as plain text and as HTML. Users' names always stay text."""

from collections.abc import Iterable, Sequence
from html import escape

from mfam._notes import Note

# No colour is set for text or background, so displays follow a light or a dark page.
_WARNING = "border-left:3px solid #E69F00;padding-left:.6em;margin:.4em 0 .8em"
_FACT = "opacity:.75;font-size:90%;margin:.2em 0"
_TABLE = "border-collapse:collapse;table-layout:auto;margin:.3em 0"
_CELL = "padding:.25em .7em;vertical-align:top;border-bottom:1px solid #8886;text-align:"


def printable(text: str) -> str:
    """Text with any control characters spelled out."""
    return text if text.isprintable() else repr(text)[1:-1]


def text_table(rows: Sequence[Sequence[str]], right: Iterable[int] = ()) -> list[str]:
    """The lines of a table whose columns are padded to one width.

    Args:
        right: The positions of the columns that are aligned to the right.
    """
    right, columns = set(right), []
    for position, column in enumerate(zip(*rows, strict=True)):
        cells = [printable(cell) for cell in column]
        pad, width = str.rjust if position in right else str.ljust, max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]


def html_table(rows: Sequence[Sequence[str]], right: Iterable[int] = ()) -> str:
    """An HTML table whose first row is its header.

    Args:
        right: The positions of the columns that are aligned to the right.
    """
    right = set(right)

    def html_row(tag: str, cells: Sequence[str]) -> str:
        parts = (
            f"<{tag} "
            f'style="{_CELL}{"right" if position in right else "left"}">{escape(cell)}</{tag}>'
            for position, cell in enumerate(cells)
        )
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(html_row("td", row) for row in rows[1:])
    return (
        f'<table style="{_TABLE}"><thead>{html_row("th", rows[0])}</thead>'
        f"<tbody>{body}</tbody></table>"
    )


def note_lines(notes: Iterable[Note]) -> list[str]:
    """A line for each note: first the warnings, each marked with "!", and then the facts."""
    ordered = sorted(notes, key=lambda note: note.level == "fact")
    return [printable(note if note.level == "fact" else f"! {note}") for note in ordered]


def framed(heading: Sequence[str], notes: Sequence[Note], body: str) -> str:
    """Some HTML under a heading and the warnings, which cannot be missed there; facts follow it."""

    def paragraphs(level: str, style: str) -> str:
        return "".join(
            f'<p class="{level}" style="{style}">{escape(note)}</p>'
            for note in notes
            if note.level == level
        )

    title, *rest = map(escape, heading)
    lines = "<br>".join([f"<strong>{title}</strong>", *rest])
    content = f"<p>{lines}</p>{paragraphs('warning', _WARNING)}{body}{paragraphs('fact', _FACT)}"
    # The last two classes keep a notebook from reading a $ in a name as mathematics.
    return f'<div class="mfam tex2jax_ignore mathjax_ignore">{content}</div>'
