"""Excel and OpenDocument workbooks, which calamine reads."""

import html
import io
import re
import zipfile
from collections.abc import Collection
from typing import Any

import pandas as pd

from mfam._errors import choose, listing, require
from mfam._notes import Note, fact
from mfam.io import limits
from mfam.io.files import reader_errors
from mfam.io.options import Reading
from mfam.io.raw import (
    TOP_ROWS,
    RawTable,
    by_column,
    choose_sheet,
    find_header,
)

#: A cell of an .xlsx sheet that has contents. One that is only formatted closes at once.
_FILLED_CELL = re.compile(rb' r="([A-Z]+)(\d+)"[^>]*+(?<!/)>(?!</)')
#: A cell with an error, or a formula whose result was never saved. calamine gives both as blank.
_FAILED_CELL = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*?\br="([A-Z]+)(\d+)")(?:'
    rb'[^>]*?\bt="e"[^>]*+>(?:<(?:\w+:)?f[^>]*+>[^<]*+(?:</(?:\w+:)?f>)?)?<(?:\w+:)?v>([^<]++)'
    rb'|(?![^>]*?\bt="str")[^>]*+><f[^>]*+>([^<]++)</f>(?:<v ?/>|<v></v>)?</c>)'
)


def open_workbook(
    data: bytes, origin: str, wanted: Collection[str], reading: Reading, notes: list[Note]
) -> RawTable:
    """Open the sheet that was named, or else the visible one that has the wanted columns."""
    calamine = require("python_calamine", "formats", f"The workbook {origin}")
    with reader_errors(origin, "a workbook"):
        is_zip = data.startswith(b"PK")
        failed_by_sheet, areas = _scan_sheets(data) if is_zip else ({}, {})
        data = _compact_open_document(data, origin) if is_zip else data
        too_large = [title for title, area in areas.items() if area > limits.SHEET_CELLS]
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = calamine.SheetVisibleEnum.Visible
        hidden = [sheet.name for sheet in book.sheets_metadata if sheet.visible != visible]
        if reading.sheet is not None:
            choose("sheet", reading.sheet, book.sheet_names)
        sheets: dict[str, list[list[Any]]] = {title: [] for title in book.sheet_names}
        for title in sheets if reading.sheet is None else [reading.sheet]:
            if title not in too_large and "" not in too_large:
                sheets[title] = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        headers = {title: find_header(rows, wanted) for title, rows in sheets.items()}
        fits = any(header.score == len(set(wanted)) for header in headers.values())
        if too_large and not fits:
            _check_area(areas.get(reading.sheet or "", max(areas.values())), origin)
        if too_large and reading.sheet is None:
            finding = f"Passed over {listing(too_large)} in {origin}, as too large."
            notes.append(fact("sheet_too_large", finding))
        title, origin = choose_sheet(headers, hidden, reading.sheet, "sheet", origin, notes)
    header = headers[title]
    failed_cells = failed_by_sheet.get(title, {})
    rows = sheets[title][header.row + 1 :]
    first = header.row + 2  # The first row of data, as the workbook numbers it.

    def fetch(columns: dict[int, bool]) -> tuple[pd.DataFrame, Reading]:
        n_rows = max(
            [len(rows), *(row - first + 1 for row, place in failed_cells if place in columns)]
        )
        cells = {
            place: [row[place] for row in rows] + [""] * (n_rows - len(rows)) for place in columns
        }
        for (row, place), text in failed_cells.items():
            if place in columns and row >= first:
                cells[place][row - first] = text
        return pd.DataFrame(
            cells, index=pd.RangeIndex(first, first + n_rows), dtype=object
        ), reading

    return RawTable(origin, header.names, fetch, lambda: by_column(rows[:TOP_ROWS]), notes)


def _check_area(n_cells: int, origin: str) -> None:
    """Refuse a sheet whose rectangle of cells is too large to hold."""
    advice = "Delete any stray cell far from the table, or save it as CSV."
    limits.check(n_cells, limits.SHEET_CELLS, f"A sheet of {origin}", "cells", advice)


#: The opening tag of an OpenDocument sheet, row or cell.
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell|)(?=[\s/>])([^<>]*+)>")
_ODS_REPEATS = re.compile(rb"""number-(?:rows|columns)-repeated\s*=\s*["']\+?(\d+)""")
#: A run of empty rows is cut to this length, in a sheet that is otherwise too large.
_MOST_EMPTY_ROWS = 1000


def _compact_open_document(data: bytes, origin: str) -> bytes:
    """A workbook that is safe to open. calamine holds every sheet of an .ods in full."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "content.xml" not in archive.namelist():
            return data
        xml = archive.read("content.xml")
        area, gaps = _open_document_area(xml)
        if area <= limits.SHEET_CELLS:
            return data
        starts, ends = [0, *(end for _, end in gaps)], [*(start for start, _ in gaps), len(xml)]
        xml = (b"%d" % _MOST_EMPTY_ROWS).join(xml[a:b] for a, b in zip(starts, ends, strict=True))
        _check_area(_open_document_area(xml)[0], origin)
        with zipfile.ZipFile(compact := io.BytesIO(), "w") as copy:
            for part in archive.namelist():
                copy.writestr(part, xml if part == "content.xml" else archive.read(part))
    return compact.getvalue()


def _open_document_area(xml: bytes) -> tuple[int, list[tuple[int, int]]]:
    """The cells from A1 to the last filled one, over all sheets; and the long runs of empty rows.

    Each run is given as the span of the digits that state its length.
    """
    areas, gaps = [0], {}
    row = column = width = row_start = 0
    for tag in _ODS_TAG.finditer(xml):
        repeats = _ODS_REPEATS.search(xml, *tag.span())
        count = int(repeats[1]) if repeats else 1
        if not tag[1]:
            row = width = 0
            areas.append(0)
        elif tag[1] == b"-row":
            row, column, row_start = row + count, 0, tag.start()
            if repeats and count > _MOST_EMPTY_ROWS:
                gaps[row_start] = repeats.span(1)
        else:
            column += count
            if b"value" in tag[2] or b"formula" in tag[2]:
                width = max(width, column)
                areas[-1] = row * width
                gaps.pop(row_start, None)
    return sum(areas), list(gaps.values())


def _scan_sheets(data: bytes) -> tuple[dict[str, dict[tuple[int, int], str]], dict[str, int]]:
    """For each sheet of an .xlsx, its failed cells, and the number of cells up to its last.

    A failed cell has an error or an unsaved formula, whose text is given by (row, position).
    """
    failed, areas = {}, dict[str, int]()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        titles = _sheet_titles(archive)
        for part in archive.namelist():
            if part.startswith("xl/worksheets/") and part.endswith(".xml"):
                xml = archive.read(part)
                cells = _FILLED_CELL.findall(xml)
                letters = max((cell[0] for cell in cells), key=lambda c: (len(c), c), default=b"")
                area = _column_number(letters) * max((int(cell[1]) for cell in cells), default=0)
                title = titles.get(part.rpartition("/")[2], "")
                areas[title] = max(area, areas.get(title, 0))
                matches = _FAILED_CELL.findall(xml) if b't="e"' in xml or b"<f" in xml else []
                failed[title] = {
                    (int(row), _column_number(column) - 1): html.unescape(
                        (error or b"=" + formula).decode()
                    )
                    for column, row, error, formula in matches
                }
    return failed, areas


def _sheet_titles(archive: zipfile.ZipFile) -> dict[str, str]:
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
    """The number of a spreadsheet's column, from 1 for A."""
    return int(sum((char - 64) * 26**place for place, char in enumerate(letters[::-1])))
