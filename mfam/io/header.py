"""Finding the header: it is the row that has the names that the user asked for."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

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
