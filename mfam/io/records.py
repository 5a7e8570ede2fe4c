"""A survey of delimited text: where its records are, and how many fields each has.

A parser pads a short row without a word, and in whitespace text that shifts values into the wrong
columns. So every row is counted before any is parsed.
"""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mfam._errors import InputError, counted, quoted
from mfam._notes import Report
from mfam._typing import Bools, Ints
from mfam.io import limits

WHITESPACE = " "
_LINE_FEED = ord("\n")


def check_lines(data: bytes, origin: str) -> None:
    """Refuse a line that is too long, by jumping as far as a line may reach each time."""
    start = 0
    while start < len(data):
        end = data.rfind(b"\n", start, start + limits.LINE_BYTES + 1)
        if end < 0:
            raise InputError(
                f"The file {origin} has a line longer than the limit of "
                f"{limits.LINE_BYTES >> 20} MiB. Is it a table?"
            )
        start = end + 1


@dataclass(frozen=True, eq=False)
class Records:
    """The rows that hold something.

    Attributes:
        kept: Which of all the records those are. The others are blank, or comments.
        width: The number of fields that they all have.
        widest: The most fields in any record.
        are_lines: Whether each line of the text is one of them.
    """

    kept: Bools
    width: int
    widest: int
    are_lines: bool

    @classmethod
    def of(
        cls, body: bytes, sep: str, expected: int, first_row: int, origin: str, report: Report
    ) -> "Records":
        """Count the fields of each row, and refuse a row that is out of line with the others."""
        masked = _mask_quotes(body, sep, expected, first_row, origin)
        chars = np.frombuffer(masked, np.uint8)
        ends = np.flatnonzero(chars == _LINE_FEED)
        starts = np.concatenate([[0], ends[:-1] + 1])[: len(ends)]
        counts = _count_fields(chars, starts, sep)
        kept = starts < ends
        comments = chars[starts] == ord("#")
        if 0 < comments.sum() < kept.sum() / 2:  # Where most rows start so, it is part of an ID.
            kept &= ~comments
            report.add(
                f"Left out {counted(int(comments.sum()), 'row')} of {origin} starting with '#', "
                f"such as row {first_row + comments.argmax()}.",
                serious=bool((counts[comments] == expected).any()),
            )
        for row in np.flatnonzero(kept & (counts != expected)).tolist():
            kept[row] = bool(masked[starts[row] : ends[row]].strip(b" \t" + sep.encode()))
        if not kept.any():
            raise InputError(f"The file {origin} has no rows of data.")
        width = int(counts[kept][0])
        if (counts[kept] != width).any():
            usual = int(np.bincount(counts[kept]).argmax())
            usual = usual if usual == expected + 1 and usual == width else expected
            row = int((kept & (counts != usual)).argmax())
            line = quoted(masked[starts[row] : ends[row]].decode())
            raise ragged(origin, first_row + row, int(counts[row]), usual, sep, f": {line}")
        limits.check_columns(int(counts.max()), origin)
        return cls(kept, width, int(counts.max()), masked is body and bool(kept.all()))


def ragged(
    origin: str, row: int, found: int, expected: int, sep: str, line: str = ""
) -> InputError:
    """The error for a row with the wrong number of fields."""
    advice = {
        (True, True): "Quote text that has spaces, or give sep=.",
        (True, False): "Write NA for a missing value, or give sep=.",
        (False, True): f"Quote any value that has a {sep!r} in it, or give sep=.",
        (False, False): f"Keep the {sep!r} of an empty cell, and delete any notes below the table.",
    }[sep == WHITESPACE, found > expected]
    return InputError(
        f"In {origin}, row {row} has {counted(found, 'field')}, not {expected}{line}. {advice}"
    )


def _count_fields(chars: NDArray[np.uint8], starts: Ints, sep: str) -> Ints:
    if sep == WHITESPACE:
        gap = (chars == ord(" ")) | (chars == ord("\t")) | (chars == _LINE_FEED)
        ends = np.append(False, gap[1:] & ~gap[:-1])
    else:
        ends = (chars == ord(sep)) | (chars == _LINE_FEED)
    # Bytes add up fastest as bytes, and a row of under 256 cannot overflow one.
    short = np.diff(starts, append=len(chars)).max(initial=0) < 256
    counts = np.add.reduceat(ends.view(np.uint8), starts, dtype=np.uint8 if short else np.int32)
    return np.asarray(counts, dtype=np.intp)


def _mask_quotes(body: bytes, sep: str, width: int, first_row: int, origin: str) -> bytes:
    """Replace quoted fields by underscores, if any has a separator or a line end inside it."""
    if b'"' not in body:
        return body
    breaks = rb"\n" + (rb" \t" if sep == WHITESPACE else re.escape(sep.encode()))
    opening = rb'"(?<![^' + breaks + rb']")'
    if not re.search(opening + rb'(?:[^"' + breaks + rb']++|"")*+(?!")', body):
        return body

    def mask(match: re.Match[bytes]) -> bytes:
        text = match[0]
        if match[1] and b"\n" not in text:
            return b"_"
        if not match[1] or text.count(sep.encode()) >= width - 1:
            row = first_row + body.count(b"\n", 0, match.start())
            if not match[1]:
                raise InputError(f"In {origin}, a quote opens on line {row} and never closes.")
            raise InputError(
                f"In {origin}, a quote opens on line {row} and takes in what looks like further "
                "rows. Delete it if it is a ditto or inch mark; if not, delete the line breaks."
            )
        return b"_"

    return re.sub(opening + rb'(?:[^"]++|"")*+("?)', mask, body)
