"""Excel and OpenDocument workbooks."""

import html
import io
import re
import zipfile
from collections.abc import Collection
from typing import Any

import pandas as pd

from mfam._errors import choose, require
from mfam._notes import Report
from mfam.io import limits
from mfam.io.files import undamaged
from mfam.io.header import choose_sheet, find_header
from mfam.io.options import Reading
from mfam.io.raw import TOP_ROWS, RawTable, by_column

#: A cell of an .xlsx sheet that has contents. One that is only formatted closes at once.
_FILLED = re.compile(rb' r="([A-Z]+)(\d+)"[^>]*+(?<!/)>(?!</)')
#: One that holds an error, or a formula whose result was never saved. calamine gives both as blank.
_FAILED = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*?\br="([A-Z]+)(\d+)")(?:'
    rb'[^>]*?\bt="e"[^>]*+>(?:<(?:\w+:)?f[^>]*+>[^<]*+(?:</(?:\w+:)?f>)?)?<(?:\w+:)?v>([^<]++)'
    rb'|(?![^>]*?\bt="str")[^>]*+><f[^>]*+>([^<]++)</f>(?:<v ?/>|<v></v>)?</c>)'
)


def open_workbook(
    data: bytes, origin: str, wanted: Collection[str], reading: Reading, report: Report
) -> RawTable:
    """The sheet that was named, or else the visible one that has the wanted columns."""
    calamine = require("python_calamine", "formats", f"The workbook {origin}")
    with undamaged(origin, "a workbook"):
        failed = _survey(data, origin) if data.startswith(b"PK") else {}
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = calamine.SheetVisibleEnum.Visible
        hidden = [sheet.name for sheet in book.sheets_metadata if sheet.visible != visible]
        if reading.sheet is not None:
            choose("sheet", reading.sheet, book.sheet_names)
        sheets: dict[str, list[list[Any]]] = {title: [] for title in book.sheet_names}
        for title in sheets if reading.sheet is None else [reading.sheet]:
            sheets[title] = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        headers = {title: find_header(rows, wanted) for title, rows in sheets.items()}
        title, origin = choose_sheet(headers, hidden, reading.sheet, "sheet", origin, report)
    header, own = headers[title], failed.get(title, {})
    rows, first = sheets[title][header.row + 1 :], header.row + 2

    def fetch(columns: dict[int, bool]) -> tuple[pd.DataFrame, Reading]:
        n_rows = max([len(rows), *(row - first + 1 for row, place in own if place in columns)])
        cells = {
            place: [row[place] for row in rows] + [""] * (n_rows - len(rows)) for place in columns
        }
        for (row, place), text in own.items():
            if place in columns and row >= first:
                cells[place][row - first] = text
        return pd.DataFrame(
            cells, index=pd.RangeIndex(first, first + n_rows), dtype=object
        ), reading

    return RawTable(origin, header.names, fetch, lambda: by_column(rows[:TOP_ROWS]), report)


def _survey(data: bytes, origin: str) -> dict[str, dict[tuple[int, int], str]]:
    """Refuse a sheet that is too large. Give each sheet's failed cells, by row and position."""
    failed = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        titles = _titles(archive)
        for part in archive.namelist():
            if part.startswith("xl/worksheets/") and part.endswith(".xml"):
                xml = archive.read(part)
                cells = _FILLED.findall(xml)
                letters = max((cell[0] for cell in cells), key=lambda c: (len(c), c), default=b"")
                area = _column_number(letters) * max((int(cell[1]) for cell in cells), default=0)
                advice = "Delete any stray cell far from the table, or save it as CSV."
                limits.check(area, limits.SHEET_CELLS, f"A sheet of {origin}", "cells", advice)
                found = _FAILED.findall(xml) if b't="e"' in xml or b"<f" in xml else []
                failed[titles.get(part.rpartition("/")[2], "")] = {
                    (int(row), _column_number(column) - 1): html.unescape(
                        (error or b"=" + formula).decode()
                    )
                    for column, row, error, formula in found
                }
    return failed


def _titles(archive: zipfile.ZipFile) -> dict[str, str]:
    """The title of the sheet in each file of an .xlsx."""
    from xml.etree.ElementTree import fromstring

    parts = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    if not set(parts) <= set(archive.namelist()):
        return {}
    book, links = (fromstring(archive.read(part)) for part in parts)
    files = {link.get("Id"): link.get("Target", "").rpartition("/")[2] for link in links}
    return {
        files.get(value, ""): sheet.get("name", "")
        for sheet in book.iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id")
    }


def _column_number(letters: bytes) -> int:
    return int(sum((char - 64) * 26**place for place, char in enumerate(letters[::-1])))
