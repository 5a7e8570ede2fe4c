"""Delimited text: find the separator, the header and the decimal mark, then let pandas parse."""

import csv
import io
import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError
from mfam._notes import Report
from mfam.io import limits
from mfam.io.header import Header, find_header
from mfam.io.numerals import decimal_marks
from mfam.io.options import Reading
from mfam.io.raw import TOP_ROWS, RawTable, by_column
from mfam.io.records import WHITESPACE, Records, check_lines, ragged

_SEPARATORS = ("\t", ";", ",", "|", WHITESPACE)
#: How much of the top of a file is looked at, to tell its separator and its decimal mark.
_SAMPLE_BYTES = 1 << 18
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


def _sample(data: bytes, sep: str) -> list[list[str]]:
    rows = []
    for fields, end in islice(split_rows(data, sep), TOP_ROWS):
        if "".join(fields).strip() and not fields[0].startswith("#"):
            rows.append(fields)
        if end > _SAMPLE_BYTES:
            break
    return rows


def open_text(
    data: bytes, origin: str, wanted: Collection[str], reading: Reading, report: Report
) -> RawTable:
    """Text with a header somewhere near its top."""
    check_lines(data, origin)
    head = data[: data.find(b"\n", _SAMPLE_BYTES) + 1 or None]

    def attempt(sep: str) -> tuple[tuple[int, bool, bool], str, Header, int]:
        header = find_header((fields for fields, _ in split_rows(head, sep)), wanted)
        _, end = next(islice(split_rows(head, sep), header.row, None), ([], 0))
        widths = {len(fields) for fields in _sample(head[end:], sep)}
        regular = widths in ({len(header.names)}, {len(header.names) + 1})
        return (header.score, len(header.names) > 1, regular), sep, header, end

    widest = max(head.count(sep.encode(), 0, head.find(b"\n")) for sep in _SEPARATORS[:-1])
    limits.check_columns(widest + 1, origin)
    attempts = map(attempt, _SEPARATORS if reading.sep is None else [reading.sep])
    _, sep, header, end = max(attempts, key=lambda found: found[0])
    if not any(header.names):
        raise InputError(f"Found no header in {origin}.")
    body = Body(data[end:], origin, header.names, sep, header.row + 2, reading, report, True)
    return body.source


@dataclass(frozen=True, eq=False)
class Body:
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
    report: Report
    headed: bool = False

    @property
    def source(self) -> RawTable:
        """The table."""
        limits.check_columns(len(self.names), self.origin)
        return RawTable(self.origin, self.names, self._fetch, self._top, self.report)

    def _top(self) -> dict[int, list[object]]:
        """A row with a field too many starts with R's row name, unless that last field is empty."""
        rows, width = _sample(self.data, self.sep), len(self.names)
        return by_column(row[len(row) > width and bool(row[-1].strip()) :] for row in rows)

    @cached_property
    def _tight(self) -> bytes:
        """The data without spaces before an opening quote, where they would hide it."""
        if self.sep == WHITESPACE or b'"' not in self.data or b' "' not in self.data:
            return self.data
        return re.sub(rb"(?m)(^|" + re.escape(self.sep.encode()) + rb') ++"', rb'\1"', self.data)

    def _fetch(self, columns: dict[int, bool]) -> tuple[pd.DataFrame, Reading]:
        expected, sample = len(self.names), _sample(self.data, self.sep)
        records = Records.of(
            self._tight, self.sep, expected, self.first_row, self.origin, self.report
        )
        shift = self._row_names(records, sample)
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

    def _row_names(self, records: Records, sample: list[list[str]]) -> int:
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
                self.report.add(f"Took the unnamed first column of {self.origin} as row names.")
                return 1
        row = self.first_row + int(records.kept.argmax())
        raise ragged(self.origin, row, width, n_names, self.sep)

    def _parse(self, records: Records, columns: dict[int, bool], decimal: str) -> pd.DataFrame:
        """Columns of clean numbers come out as floats, and all others as text."""
        data, kept, words = self._tight, records.kept, list(self.reading.missing.words)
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
            frame = _in_blocks(read, data, numeric) if records.are_lines else read(data)
            frame.index = pd.RangeIndex(self.first_row, self.first_row + len(kept))
        except (ValueError, OverflowError) as error:
            if "out of memory" in str(error):
                raise MemoryError from None
            raise InputError(f"Cannot parse {self.origin}: {str(error).strip()}") from None
        return frame if kept.all() else frame.iloc[np.flatnonzero(kept)]


def _in_blocks(
    read: Callable[[bytes], pd.DataFrame], data: bytes, numeric: Sequence[int]
) -> pd.DataFrame:
    """Parse blocks of lines on several cores. A numeric column with any text must be read whole."""
    ends = {data.find(b"\n", near) + 1 for near in range(_BLOCK_BYTES, len(data), _BLOCK_BYTES)}
    spans = list(pairwise(sorted({0, *ends, len(data)})))
    if len(spans) > 1:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            parts = list(pool.map(lambda span: read(data[span[0] : span[1]]), spans))
        if all(kind.kind in "fi" for part in parts for kind in part.dtypes[list(numeric)]):
            return pd.concat(parts, ignore_index=True)
    return read(data)
