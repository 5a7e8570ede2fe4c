"""`open_table`, which opens a table of any format; and the formats that need another library.

Those are Excel and OpenDocument workbooks, and the data files of Stata, SPSS, SAS and R, whose own
missing-value codes arrive as missing.
"""

import html
import io
import os
import re
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, choose, require
from mfam._notes import Note
from mfam.io import limits
from mfam.io.files import as_text, name_of, read_file, reader_errors
from mfam.io.options import Reading
from mfam.io.raw import (
    TOP_ROWS,
    RawTable,
    by_column,
    choose_sheet,
    find_header,
    open_frame,
    open_parquet,
)
from mfam.io.text import open_text


def open_table(
    table: Any,
    wanted: Collection[str],
    reading: Reading,
    notes: list[Note],
    called: str = "the table",
    text_reader: Callable[[bytes, str], RawTable] | None = None,
) -> RawTable:
    """Open a path or a table in memory.

    Args:
        wanted: Columns that show where a file's header is, and which of its sheets is meant.
        called: What messages call a table in memory.
        text_reader: Opens text, given its origin too, where a format has rules of its own.
    """
    if not isinstance(table, str | os.PathLike):
        return open_frame(table, called, reading, notes)
    (data, kind), origin = read_file(table), name_of(table)
    if kind == "text":
        text = as_text(data, origin, reading.encoding, notes, wanted)
        return (
            text_reader(text, origin)
            if text_reader
            else open_text(text, origin, wanted, reading, notes)
        )
    if kind == "Parquet":
        return open_parquet(data, origin, reading, notes)
    if kind == "workbook":
        return open_workbook(data, origin, wanted, reading, notes)
    return open_statistical_file(data, kind, origin, wanted, reading, notes)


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
        failed_by_sheet = _failed_cells(data, origin) if data.startswith(b"PK") else {}
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = calamine.SheetVisibleEnum.Visible
        hidden = [sheet.name for sheet in book.sheets_metadata if sheet.visible != visible]
        if reading.sheet is not None:
            choose("sheet", reading.sheet, book.sheet_names)
        sheets: dict[str, list[list[Any]]] = {title: [] for title in book.sheet_names}
        for title in sheets if reading.sheet is None else [reading.sheet]:
            sheets[title] = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        headers = {title: find_header(rows, wanted) for title, rows in sheets.items()}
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


def _failed_cells(data: bytes, origin: str) -> dict[str, dict[tuple[int, int], str]]:
    """The text of the cells with errors or unsaved formulas, by sheet and by (row, position).

    A sheet that is too large is refused.
    """
    failed = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        titles = _sheet_titles(archive)
        for part in archive.namelist():
            if part.startswith("xl/worksheets/") and part.endswith(".xml"):
                xml = archive.read(part)
                cells = _FILLED_CELL.findall(xml)
                letters = max((cell[0] for cell in cells), key=lambda c: (len(c), c), default=b"")
                area = _column_number(letters) * max((int(cell[1]) for cell in cells), default=0)
                advice = "Delete any stray cell far from the table, or save it as CSV."
                limits.check(area, limits.SHEET_CELLS, f"A sheet of {origin}", "cells", advice)
                matches = _FAILED_CELL.findall(xml) if b't="e"' in xml or b"<f" in xml else []
                failed[titles.get(part.rpartition("/")[2], "")] = {
                    (int(row), _column_number(column) - 1): html.unescape(
                        (error or b"=" + formula).decode()
                    )
                    for column, row, error, formula in matches
                }
    return failed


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


#: A file's tables by name, each with the value labels of its columns.
_Tables: TypeAlias = dict[str, tuple[pd.DataFrame, Mapping[Any, Mapping[Any, str]]]]


def open_statistical_file(
    data: bytes,
    kind: str,
    origin: str,
    wanted: Collection[str],
    reading: Reading,
    notes: list[Note],
) -> RawTable:
    """Open a Stata, SPSS, SAS or R data file. An R file can hold several tables, like sheets."""
    advice = " In R, save the data frame alone, with saveRDS." if kind == "R" else ""
    with reader_errors(origin, f"{kind} data", advice), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about classes and encodings that we do not use.
        tables = _READERS[kind](data, origin, reading.encoding)
    if not tables:
        raise InputError(f"The R file {origin} holds no data frame.")
    headers = {name: find_header([frame.columns], wanted) for name, (frame, _) in tables.items()}
    title, origin = choose_sheet(
        headers, (), reading.sheet if kind == "R" else None, "data frame", origin, notes
    )
    frame, labels = tables[title]
    limits.check_columns(frame.shape[1], origin)
    table = open_frame(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), origin, reading, notes)
    numbered = {
        place: {float(code): str(text) for code, text in labels[name].items()}
        for place, (name, dtype) in enumerate(frame.dtypes.items())
        if name in labels and dtype.kind in "iuf"
    }
    return replace(table, value_labels=numbered)


def _read_stata(data: bytes, origin: str, encoding: str | None) -> _Tables:
    reader: Any = pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True)
    with reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to say which set of labels a column has.
        names = zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=True)
    return {"": (frame, {column: sets[name] for column, name in names if name in sets})}


def _read_spss(data: bytes, origin: str, encoding: str | None) -> _Tables:
    pyreadstat = require("pyreadstat", "spss", f"The SPSS file {origin}")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data.sav")).write_bytes(data)
        _, about = pyreadstat.read_sav(str(path), metadataonly=True, encoding=encoding)
        limits.check_unpacked(
            8 * (about.number_rows or 0) * about.number_columns, len(data), origin
        )
        frame, about = pyreadstat.read_sav(str(path), encoding=encoding)
    return {"": (frame, about.variable_value_labels)}


def _read_sas(data: bytes, origin: str, encoding: str | None) -> _Tables:
    transport = data.startswith(b"HEADER")
    options: dict[str, Any] = {"format": "xport" if transport else "sas7bdat", "iterator": True}
    encoding = encoding or ("latin-1" if transport else "infer")
    with pd.read_sas(io.BytesIO(data), encoding=encoding, **options) as reader:
        if not transport:
            limits.check_unpacked(reader.row_count * reader.row_length, len(data), origin)
        elif data.count(b"HEADER RECORD*******MEMBER") > 1:
            raise InputError(f"The SAS file {origin} holds several tables. Save one on its own.")
        else:
            reader.nobs = _transport_rows(data[reader.record_start :], reader.record_length)
        frame = reader.read()
    # pandas reads a transport file's zero as 16 ** -65.
    return {"": (frame.replace(16.0**-65, 0.0) if transport else frame, {})}


def _transport_rows(body: bytes, width: int) -> int:
    """The number of rows in a SAS transport file.

    pandas mistakes blank text for the padding at the end, and loses rows.
    """
    return -(-max(len(body.rstrip(b" ")), len(body) - 79) // width)


def _read_r(data: bytes, origin: str, encoding: str | None) -> _Tables:
    """The data frames of an R file, which is parsed in Python.

    R is not started, and no code in the file is run.
    """
    rdata = require("rdata", "r", f"The R file {origin}")
    parsed = rdata.parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
    constructors = {
        "data.frame": _r_data_frame,
        "factor": _r_factor,
        "haven_labelled": _r_labelled,
        "integer64": _r_integer64,
        "Date": lambda values, _: _r_dates(values, 86_400),
        "POSIXct": lambda values, _: _r_dates(values, 1),
    }
    convert = rdata.conversion.SimpleConverter(
        constructors, default_encoding=encoding or "utf-8"
    ).convert
    objects: dict[Any, Any] = {}
    node = parsed.object
    if node.info.type.name != "LIST":
        converted = convert(node)
        objects = converted if isinstance(converted, dict) else {"": converted}
    while node.info.type.name == "LIST":  # A workspace, whose functions and models are passed over.
        name, (item, node) = node.tag, node.value
        classed = item.info.type.name == "VEC" and item.info.object
        if classed and "data.frame" in convert(item.attributes)["class"]:
            objects[convert(name)] = convert(item)
    frames = {str(name): t for name, t in objects.items() if isinstance(t, pd.DataFrame)}
    return {name: (frame, frame.attrs.pop("labels")) for name, frame in frames.items()}


def _r_vector(values: Any) -> "pd.Series[Any]":
    """An R vector, whose NA may come as a mask."""
    if isinstance(values, pd.Series):
        return values
    if np.ma.isMaskedArray(values):
        return (
            pd.Series(values.data.ravel().astype(object))
            .mask(np.ma.getmaskarray(values).ravel())
            .infer_objects()
        )
    return pd.Series(np.ravel(values))


def _r_factor(codes: Any, attributes: Mapping[str, Any]) -> "pd.Series[Any]":
    """An R factor, whose codes count from 1, as a categorical column."""
    return _r_vector(codes).map(dict(enumerate(attributes["levels"], 1))).astype("category")


def _r_labelled(values: Any, attributes: Mapping[str, Any]) -> "pd.Series[Any]":
    """A column that haven read from Stata or SPSS, with the labels and codes that it had there."""
    column = _r_vector(values)
    column = column.mask(column.isin(np.ravel(attributes.get("na_values", []))))
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]))
    if hasattr(codes := attributes.get("labels", ()), "coords"):
        column.attrs["labels"] = dict(zip(codes.values, codes[codes.dims[0]].values, strict=True))
    return column


def _r_dates(values: Any, seconds: int) -> "pd.Series[Any]":
    """R's dates or times, which count units of so many `seconds` since 1970."""
    return pd.Series((_r_vector(values).to_numpy(float) * seconds).astype("datetime64[s]"))


def _r_integer64(values: Any, attributes: Mapping[str, Any]) -> "pd.Series[Any]":
    """A column of R's bit64, which keeps integers in the bits of doubles, with the least for NA."""
    column = pd.Series(np.asarray(values, float).view(np.int64), dtype="Int64")
    return column.mask(column == np.iinfo(np.int64).min)


def _r_data_frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
    """An R data frame, with only the columns that have one value for each row."""
    plain = {
        str(name): _r_vector(column)
        for name, column in columns.items()
        if hasattr(column, "dtype") and column.size == len(column)
    }
    frame = pd.DataFrame(plain)
    frame.attrs = {
        "labels": {name: column.attrs["labels"] for name, column in plain.items() if column.attrs}
    }
    return frame


_READERS: dict[str, Callable[[bytes, str, str | None], _Tables]] = {
    "Stata": _read_stata,
    "SPSS": _read_spss,
    "SAS": _read_sas,
    "SAS transport": _read_sas,
    "R": _read_r,
}
