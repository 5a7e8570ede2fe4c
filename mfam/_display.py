"""Tables and notes as plain text and as HTML. Users' names always stay text."""

from collections.abc import Iterable, Sequence
from html import escape

from mfam._notebook import FRAME, WARNING_LOOK
from mfam._notes import Note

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


def paragraphs(notes: Iterable[Note]) -> str:
    """A paragraph of HTML for each note."""
    looks = {"warning": WARNING_LOOK, "fact": _FACT}
    return "".join(f'<p class="{n.level}" style="{looks[n.level]}">{escape(n)}</p>' for n in notes)


def framed(heading: Sequence[str], notes: Sequence[Note], body: str) -> str:
    """Some HTML under a heading and the warnings, which cannot be missed there; facts follow it."""
    title, *rest = map(escape, heading)
    lines = "<br>".join([f"<strong>{title}</strong>", *rest])
    warnings, facts = ([n for n in notes if n.level == level] for level in ("warning", "fact"))
    return FRAME.format(f"<p>{lines}</p>{paragraphs(warnings)}{body}{paragraphs(facts)}")
