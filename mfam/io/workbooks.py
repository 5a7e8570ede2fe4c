"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import pandas as pd

from mfam._errors import InputError, MfamError, Report, choose, listing, require
from mfam.io import limits
from mfam.io.header import find_header
from mfam.io.options import Reading
from mfam.io.table import RawTable

ZIP, OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def open_workbook(
    data: bytes, origin: str, wanted: Collection[str], reading: Reading, report: Report
) -> RawTable:
    """The sheet that was named, or else the one that has the wanted columns."""
    calamine = require("python_calamine", "formats", f"The workbook {origin}")
    with undamaged(origin, "a workbook"):
        if data.startswith(ZIP):
            _check_size(data, origin)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        titles = book.sheet_names
        if reading.sheet is not None:
            titles = [choose("sheet", reading.sheet, titles)]
        sheets = {t: book.get_sheet_by_name(t).to_python(skip_empty_area=False) for t in titles}
        headers = {title: find_header(rows, wanted) for title, rows in sheets.items()}
        score = max(header.score for header in headers.values())
    best = [title for title, header in headers.items() if header.score == score]
    if len(best) > 1 and score:
        raise InputError(f"In {origin}, the sheets {listing(best)} all fit. Choose with sheet=.")
    header = headers[best[0]]
    rows = sheets[best[0]][header.row + 1 :]

    def fetch(columns: dict[int, bool]) -> tuple[pd.DataFrame, Reading]:
        index = pd.RangeIndex(header.row + 2, header.row + 2 + len(rows))
        # A cell that is TRUE must not be taken for the number 1, which it equals.
        cells = {p: [str(r[p]) if isinstance(r[p], bool) else r[p] for r in rows] for p in columns}
        return pd.DataFrame(cells, index=index, dtype=object), reading

    return RawTable(origin, header.names, fetch, report)


@contextmanager
def undamaged(origin: str, kind: str) -> Iterator[None]:
    """Turn whatever a binary reader raises, a Rust panic included, into an error of ours."""
    try:
        yield
    except (MfamError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(f"Cannot read {origin} as {kind}: {cause}.") from None


def _check_size(data: bytes, origin: str) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_unpacked(sum(p.file_size for p in archive.infolist()), len(data), origin)
        for part in archive.namelist():
            if part.startswith("xl/worksheets/") and part.endswith(".xml"):
                cells = re.findall(rb' r="([A-Z]+)(\d+)"', archive.read(part))
                letters = max((cell[0] for cell in cells), key=lambda c: (len(c), c), default=b"")
                width = sum((char - 64) * 26**place for place, char in enumerate(letters[::-1]))
                area = width * max((int(cell[1]) for cell in cells), default=0)
                advice = "Delete any stray cell far from the table, or save it as CSV."
                limits.check(area, limits.SHEET_CELLS, f"A sheet of {origin}", "cells", advice)
