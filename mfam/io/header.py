"""Finding the sheet and the header: they have the names that the user asked for."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from mfam._errors import InputError, choose, listing
from mfam._notes import Report
from mfam.io.cells import clean

#: How many rows of titles and comments may stand above the header.
DEPTH = 200


class Header(NamedTuple):
    """The likeliest header: how many wanted names it has, its row from 0, and its names."""

    score: int
    row: int
    names: list[str]


def find_header(rows: Iterable[Iterable[object]], wanted: Collection[str]) -> Header:
    """The first row with the most wanted names; failing that, with the most names."""
    folded = {clean(name).casefold() for name in wanted}
    best, best_key = Header(0, 0, []), (0, 0)
    for row, cells in enumerate(rows):
        names = [clean(cell) for cell in cells]
        score = len(folded.intersection(name.casefold() for name in names))
        key = score, 0 if score == len(folded) else sum(map(bool, names))
        if key > best_key:
            best, best_key = Header(score, row, names), key
        if row == DEPTH or score == len(folded):
            break
    return best


def choose_sheet(
    headers: Mapping[str, Header],
    hidden: Collection[str],
    named: str | None,
    noun: str,
    origin: str,
    report: Report,
) -> tuple[str, str]:
    """Which of a file's tables to read, and what messages call it. A hidden one must be `named`."""
    if named is None:
        score = max(header.score for header in headers.values())
        best = [title for title, header in headers.items() if header.score == score]
        if not (shown := [title for title in best if title not in hidden]):
            raise InputError(
                f"In {origin}, the {noun} that best fits your columns, {best[0]!r}, is hidden. "
                "Check their names, or choose it with sheet=."
            )
        if len(shown) > 1 and score:
            raise InputError(
                f"In {origin}, the {noun}s {listing(shown)} all fit. Choose with sheet=."
            )
        named = shown[0]
    choose(noun, named, headers)
    if len(headers) > 1:
        origin = f"{noun} {named!r} of {origin}"
        report.add(f"Read {origin}.")
    return named, origin
