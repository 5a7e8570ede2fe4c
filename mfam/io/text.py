"""Delimited text: find the separator, the header and the decimal mark, then let pandas parse.

A parser pads a short row without a word, and in whitespace text that shifts values into the wrong
columns. So `Records` counts the fields of every row before any is parsed.
"""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mfam._errors import InputError, counted, option, quoted
from mfam._notes import Note, fact, warning
from mfam._threads import thread_map
from mfam._typing import Bools, Ints
from mfam.io import limits
from mfam.io.options import Reading
from mfam.io.parsing import decimal_marks
from mfam.io.raw import ROW_NAMES, TOP_ROWS, Header, RawTable, by_column, find_header

#: The separator that stands for any run of spaces and tabs.
WHITESPACE = " "
_LINE_FEED = ord("\n")
#: The separators that are tried. The earlier one wins a tie.
_SEPARATORS = ("\t", ";", ",", "|", WHITESPACE)
#: How much of the top of a file is looked at, to tell its separator and its decimal mark.
_SAMPLE_BYTES = 1 << 18
#: The size of the blocks that are parsed in parallel.
_BLOCK_BYTES = 1 << 23


def split_rows(data: bytes, sep: str) -> Iterator[tuple[list[str], int]]:
    """The fields of each row, and the offset at which it ends. For the top of a file only."""
    stream = io.BytesIO(data)
    lines = (line.decode() for line in stream)
    if sep == WHITESPACE:
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    try:
        for fields in csv.reader(lines, delimiter=sep, skipinitialspace=True):
            yield fields, stream.tell()
    except csv.Error:
        return  # One enormous field: this is not the separator.


def _first_rows(data: bytes, sep: str) -> list[list[str]]:
    """The fields of the first few rows that are neither blank nor comments."""
    rows = []
    for fields, end in islice(split_rows(data, sep), TOP_ROWS):
        if "".join(fields).strip() and not fields[0].startswith("#"):
            rows.append(fields)
        if end > _SAMPLE_BYTES:
            break
    return rows


def open_text(
    data: bytes,
    origin: str,
    wanted: Collection[str],
    reading: Reading,
    notes: list[Note],
    as_matrix: bool = False,
) -> RawTable:
    """Open delimited text with a header somewhere near its top, detecting the separator."""
    check_lines(data, origin)
    head = data[: data.find(b"\n", _SAMPLE_BYTES) + 1 or None]

    def attempt(sep: str) -> tuple[tuple[int, bool, bool], str, Header, int]:
        header = find_header((fields for fields, _ in split_rows(head, sep)), wanted)
        _, end = next(islice(split_rows(head, sep), header.row, None), ([], 0))
        widths = {len(fields) for fields in _first_rows(head[end:], sep)}
        regular = widths in ({len(header.names)}, {len(header.names) + 1})
        return (header.score, len(header.names) > 1, regular), sep, header, end

    widest = max(head.count(sep.encode(), 0, head.find(b"\n")) for sep in _SEPARATORS[:-1])
    limits.check_columns(widest + 1, origin)
    attempts = map(attempt, _SEPARATORS if reading.sep is None else [reading.sep])
    _, sep, header, end = max(attempts, key=lambda outcome: outcome[0])
    if not any(header.names):
        raise InputError(f"Found no header in {origin}.")
    names, body = header.names, data[end:]
    if as_matrix and all(
        len(r) == len(names) + 1 and r[-1].strip() for r in _first_rows(body, sep)
    ):
        names = [ROW_NAMES, *names]
    return TextBody(body, origin, names, sep, header.row + 2, reading, notes, True).source


@dataclass(frozen=True, eq=False)
class TextBody:
    """The rows of a text file, once its columns' names are known.

    Attributes:
        first_row: What messages call the first of the rows.
        headed: Whether the names are the file's own, and so may be one short.
    """

    data: bytes
    origin: str
    names: Sequence[str]
    sep: str
    first_row: int
    reading: Reading
    notes: list[Note]
    headed: bool = False

    @property
    def source(self) -> RawTable:
        """The text as a `RawTable`, which parses columns when they are fetched."""
        limits.check_columns(len(self.names), self.origin)
        return RawTable(self.origin, self.names, self._fetch, self._top, self.notes)

    def _top(self) -> dict[int, list[object]]:
        """The first few cells of each column, by its position."""
        rows = []
        for row in _first_rows(self.data, self.sep):
            # A row with a field too many starts with R's row name, unless its last field is empty.
            has_row_name = len(row) > len(self.names) and row[-1].strip()
            rows.append(row[1:] if has_row_name else row)
        return by_column(rows)

    @cached_property
    def _without_spaces_before_quotes(self) -> bytes:
        """The data without spaces before an opening quote, where they would hide it."""
        if self.sep == WHITESPACE or b'"' not in self.data or b' "' not in self.data:
            return self.data
        return re.sub(rb"(?m)(^|" + re.escape(self.sep.encode()) + rb') ++"', rb'\1"', self.data)

    def _fetch(self, columns: dict[int, bool]) -> tuple[pd.DataFrame, Reading]:
        """Parse some columns, as `RawTable.fetch` does, and settle the decimal mark."""
        expected, sample = len(self.names), _first_rows(self.data, self.sep)
        records = Records.of(
            self._without_spaces_before_quotes,
            self.sep,
            expected,
            self.first_row,
            self.origin,
            self.notes,
        )
        shift = self._n_row_name_columns(records, sample)
        numeric = [place + shift for place, text in columns.items() if not text]
        cells = [(p, row[p].strip()) for row in sample for p in numeric if p < len(row)]
        marks = {decimal_marks(cell) for _, cell in cells}
        # Older versions of pandas count leading zeros among the 17 digits that they keep.
        tiny = {place for place, cell in cells if re.match(r"[+-]?0?[.,]0{8}0*[1-9]", cell)}
        comma_likely = "." not in marks and ("," in marks or self.sep == ";")
        decimal = self.reading.decimal or ("," if comma_likely else ".")
        assumed = self.reading.decimal is None and not comma_likely
        reading = replace(self.reading, comma_likely=comma_likely, point_assumed=assumed)
        places = {place + shift: text or place + shift in tiny for place, text in columns.items()}
        return self._parse(records, places, decimal), reading

    def _n_row_name_columns(self, records: "Records", sample: list[list[str]]) -> int:
        """1 if the rows start with R's row names, which have no header; otherwise 0."""
        n_names, width = len(self.names), records.width
        if width == n_names or (self.headed and width < n_names and not any(self.names[width:])):
            return 0
        if self.headed and width > n_names:
            spare = self._parse(records, dict.fromkeys([0, *range(n_names, width)], True), ".")
            if not spare.iloc[:, 1:].fillna("").map(str.strip).to_numpy(bool).any():
                return 0  # Each row ends with a separator.
            # An unquoted decimal comma also makes one field more.
            could_be_decimal = self.sep == "," and not self.data.lstrip().startswith(b'"')
            could_be_decimal &= all(re.search(r"\d,\d+(,|$)", ",".join(r[1:])) for r in sample)
            if width == n_names + 1 and spare.iloc[:, 0].is_unique and not could_be_decimal:
                self.notes.append(
                    fact(
                        "row_names", f"Took the unnamed first column of {self.origin} as row names."
                    )
                )
                return 1
        row = self.first_row + int(records.kept.argmax())
        raise field_count_error(self.origin, row, width, n_names, self.sep)

    def _parse(self, records: "Records", columns: dict[int, bool], decimal: str) -> pd.DataFrame:
        """Parse some columns with pandas. Clean numbers come out as floats, all else as text."""
        data, kept, words = (
            self._without_spaces_before_quotes,
            records.kept,
            list(self.reading.missing.words),
        )
        missing: dict[Any, list[str]] = {p: [] if text else words for p, text in columns.items()}

        def read(block: bytes) -> pd.DataFrame:
            return pd.read_csv(
                io.BytesIO(block),
                sep=r"\s+" if self.sep == WHITESPACE else self.sep,
                header=None,
                names=range(records.widest),
                usecols=list(columns),
                index_col=False,
                dtype={place: object for place, text in columns.items() if text},
                decimal="." if decimal == self.sep else decimal,
                keep_default_na=False,
                na_values=missing,
                skip_blank_lines=False,
                low_memory=False,
            )

        try:
            numeric = [place for place, text in columns.items() if not text]
            frame = _parse_in_blocks(read, data, numeric) if records.are_lines else read(data)
            frame.index = pd.RangeIndex(self.first_row, self.first_row + len(kept))
        except (ValueError, OverflowError) as error:
            if "out of memory" in str(error):
                raise MemoryError from None
            raise InputError(f"Cannot parse {self.origin}: {str(error).strip()}") from None
        return frame if kept.all() else frame.iloc[np.flatnonzero(kept)]


def _parse_in_blocks(
    read: Callable[[bytes], pd.DataFrame], data: bytes, numeric: Sequence[int]
) -> pd.DataFrame:
    """Parse blocks of lines on several cores. A numeric column with any text must be read whole."""
    ends = {data.find(b"\n", near) + 1 for near in range(_BLOCK_BYTES, len(data), _BLOCK_BYTES)}
    spans = list(pairwise(sorted({0, *ends, len(data)})))
    if len(spans) > 1:
        parts = thread_map(lambda span: read(data[span[0] : span[1]]), spans)
        if all(kind.kind in "fi" for part in parts for kind in part.dtypes[list(numeric)]):
            return pd.concat(parts, ignore_index=True)
    return read(data)


def check_lines(data: bytes, origin: str) -> None:
    """Refuse a line that is too long, by jumping as far as a line may reach each time."""
    start = 0
    while start < len(data):
        end = data.rfind(b"\n", start, start + limits.LINE_BYTES + 1)
        if end < 0:
            raise InputError(
                f"The file {origin} has a line longer than the limit of {limits.LINE_BYTES >> 20} "
                "MiB. Is it a table?"
            )
        start = end + 1


@dataclass(frozen=True, eq=False)
class Records:
    """Which records of a delimited text hold data, and how many fields they have.

    Attributes:
        kept: Which records hold data. The others are blank, or comments.
        width: The number of fields in each kept record.
        widest: The most fields in any record.
        are_lines: Whether each line of the text is a kept record.
    """

    kept: Bools
    width: int
    widest: int
    are_lines: bool

    @classmethod
    def of(
        cls, body: bytes, sep: str, expected: int, first_row: int, origin: str, notes: list[Note]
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
            could_be_data = (counts[comments] == expected).any()
            make_note = warning if could_be_data else fact
            notes.append(
                make_note(
                    "comment_rows",
                    f"Left out {counted(int(comments.sum()), 'row')} of {origin} starting with "
                    f"'#', such as row {first_row + comments.argmax()}.",
                )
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
            raise field_count_error(
                origin, first_row + row, int(counts[row]), usual, sep, f": {line}"
            )
        limits.check_columns(int(counts.max()), origin)
        return cls(kept, width, int(counts.max()), masked is body and bool(kept.all()))


def field_count_error(
    origin: str, row: int, n_fields: int, expected: int, sep: str, line: str = ""
) -> InputError:
    """The error for a row with the wrong number of fields."""
    advice = {
        (True, True): f"Quote text that has spaces, or give {option('sep')}.",
        (True, False): f"Write NA for a missing value, or give {option('sep')}.",
        (False, True): f"Quote any value that has a {sep!r} in it, or give {option('sep')}.",
        (False, False): f"Keep the {sep!r} of an empty cell, and delete any notes below the table.",
    }[sep == WHITESPACE, n_fields > expected]
    return InputError(
        f"In {origin}, row {row} has {counted(n_fields, 'field')}, not {expected}{line}. {advice}"
    )


def _count_fields(chars: NDArray[np.uint8], starts: Ints, sep: str) -> Ints:
    """The number of fields in each line, given the offsets at which the lines start."""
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
