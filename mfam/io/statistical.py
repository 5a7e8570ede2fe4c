"""The data files of Stata, SPSS, SAS and R, whose own missing-value codes arrive as missing."""

import codecs
import io
import re
import tempfile
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, MissingExtraError, listing, option, require
from mfam._notes import Note, warning
from mfam.io import dates, limits
from mfam.io.cells import CellError
from mfam.io.files import reader_errors
from mfam.io.options import Reading
from mfam.io.raw import (
    ROW_NAMES,
    RawTable,
    choose_sheet,
    find_header,
    open_frame,
)


@dataclass(frozen=True, eq=False)
class _Table:
    """A table as its file stores it.

    Attributes:
        labels: The value labels of its columns.
        formats: The display format of each column, which tells dates and times from other numbers.
        undecoded: The columns whose text is not valid in the file's encoding. They are blank.
    """

    frame: pd.DataFrame
    labels: Mapping[Any, Mapping[Any, str]] = field(default_factory=dict)
    formats: Mapping[Any, str | None] = field(default_factory=dict)
    undecoded: Collection[str] = ()


#: A file's tables by name.
_Tables: TypeAlias = dict[str, _Table]


def open_statistical_file(
    data: bytes,
    kind: str,
    origin: str,
    wanted: Collection[str],
    reading: Reading,
    notes: list[Note],
    as_matrix: bool = False,
) -> RawTable:
    """Open a Stata, SPSS, SAS or R data file. An R file can hold several tables, like sheets."""
    advice = " In R, save the data frame alone, with saveRDS." if kind == "R" else ""
    with reader_errors(origin, f"{kind} data", advice), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about classes and encodings that we do not use.
        read = partial(_read_r, as_matrix=as_matrix) if kind == "R" else _READERS[kind]
        tables = read(data, origin, reading.encoding, notes)
    if not tables:
        matrix = ", and no plain matrix with row and column names" if as_matrix else ""
        raise InputError(f"The R file {origin} holds no data frame{matrix}.")
    headers = {name: find_header([table.frame.columns], wanted) for name, table in tables.items()}
    title, origin = choose_sheet(
        headers, (), reading.sheet if kind == "R" else None, "data frame", origin, notes
    )
    stored = tables[title]
    frame, labels = stored.frame, stored.labels
    limits.check_columns(frame.shape[1], origin)
    table = open_frame(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), origin, reading, notes)
    numbered = {
        place: {float(code): str(text) for code, text in labels[name].items()}
        for place, (name, dtype) in enumerate(frame.dtypes.items())
        if name in labels and dtype.kind in "iuf"
    }

    def fetch(columns: dict[int, bool]) -> tuple[pd.DataFrame, Reading]:
        return _interpreted(table.fetch(columns)[0], stored, kind, origin, reading), reading

    return replace(table, fetch=fetch, value_labels=numbered)


def _interpreted(
    frame: pd.DataFrame, stored: _Table, kind: str, origin: str, reading: Reading
) -> pd.DataFrame:
    """Some columns of a table, with their dates as dates. Only these columns can be at fault."""
    frame = frame.copy(deep=False)
    for name, dtype in frame.dtypes.items():
        if name in stored.undecoded:
            raise InputError(
                f"In {origin}, column {name!r} has text that is not valid in the file's encoding. "
                f"Give the right one in {option('encoding')}."
            )
        if dtype.kind in "iuf" and dates.is_dated(kind, display := stored.formats.get(name) or ""):
            values = frame[name].to_numpy(float)
            values = np.where(reading.missing.at(str(name)).among_numbers(values), np.nan, values)
            try:
                frame[name] = dates.dates_or_seconds(values, kind, display)
            except CellError as error:
                raise error.located(origin, frame.index, str(name)) from None
    return frame


def _read_stata(data: bytes, origin: str, encoding: str | None, notes: list[Note]) -> _Tables:
    options: dict[str, Any] = {"convert_categoricals": False, "convert_dates": False}
    reader: Any = pd.read_stata(io.BytesIO(data), iterator=True, **options)
    with reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to say which set of labels, or which format, a column has.
        names = zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=True)
        formats = dict(zip(frame.columns, getattr(reader, "_fmtlist", ()), strict=False))
    labels = {column: sets[name] for column, name in names if name in sets}
    if encoding is None or re.match(rb"<stata_dta><header><release>(?!117)", data):
        return {"": _Table(frame, labels, formats)}

    def decoded(cell: Any) -> Any:
        """Before Stata 14 a file does not state its encoding, and pandas takes it for Latin-1."""
        return cell.encode("latin-1").decode(encoding) if isinstance(cell, str) else cell

    undecoded = []
    for column in frame.columns[[dtype.kind == "O" for dtype in frame.dtypes]]:
        try:
            frame[column] = frame[column].map(decoded)
        except UnicodeError:
            frame[column] = None
            undecoded.append(decoded(column))
    labels = {
        decoded(column): {code: decoded(text) for code, text in texts.items()}
        for column, texts in labels.items()
    }
    formats = {decoded(column): display for column, display in formats.items()}
    return {"": _Table(frame.rename(columns=decoded), labels, formats, undecoded)}


def _read_spss(data: bytes, origin: str, encoding: str | None, notes: list[Note]) -> _Tables:
    pyreadstat = require("pyreadstat", "spss", f"The SPSS file {origin}")
    return {"": _with_readstat(pyreadstat.read_sav, data, origin, encoding)}


def _with_readstat(read: Any, data: bytes, origin: str, encoding: str | None) -> _Table:
    """The table from one of pyreadstat's readers, within the limit on size."""
    with suppress(LookupError):  # iconv knows Python's own name for an encoding, not its aliases.
        encoding = encoding and codecs.lookup(encoding).name.replace("_", "-")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data")).write_bytes(data)
        read = partial(read, str(path), encoding=encoding, disable_datetime_conversion=True)
        _, about = read(metadataonly=True)
        size = 8 * (about.number_rows or 0) * about.number_columns
        limits.check_unpacked(size, len(data), origin)
        names, undecoded = about.column_names, []
        if (frame := _if_decodable(read, None)) is None:
            texts = [name for name in names if about.readstat_variable_types[name] == "string"]
            undecoded = [name for name in texts if _if_decodable(read, [name]) is None]
            frame, _ = read(usecols=[name for name in names if name not in undecoded])
            frame = frame.reindex(columns=names)
    return _Table(frame, about.variable_value_labels, about.original_variable_types, undecoded)


def _if_decodable(read: Any, columns: list[str] | None) -> Any:
    """Some columns, or all, from a reader of pyreadstat; or None if their text is not valid."""
    try:
        return read(usecols=columns)[0]
    except Exception as error:
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            return None
        raise


def _read_sas(data: bytes, origin: str, encoding: str | None, notes: list[Note]) -> _Tables:
    """A SAS table by pyreadstat; or by pandas, where pyreadstat is not installed or fails."""
    transport = data.startswith(b"HEADER")
    if transport and len(re.findall(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)", data)) > 1:
        raise InputError(f"The SAS file {origin} holds several tables. Save one on its own.")
    try:
        table = _sas_by_readstat(data, origin, encoding, transport)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        try:
            table = _sas_by_pandas(data, origin, encoding, transport)
        except (InputError, MemoryError):
            raise
        except Exception:
            raise error from None
        if not transport:
            is_absent = isinstance(error, MissingExtraError)
            notes.append(
                warning(
                    "sas_deleted_rows",
                    f"Read {origin} with pandas, which keeps any rows that were deleted in SAS.",
                    "Install mfam[sas]." if is_absent else "If there are some, save it as CSV.",
                )
            )
    return {"": table}


def _sas_by_readstat(data: bytes, origin: str, encoding: str | None, transport: bool) -> _Table:
    pyreadstat = require("pyreadstat", "sas", f"The SAS file {origin}")
    read = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
    with suppress(UnicodeError):
        table = _with_readstat(read, data, origin, encoding)
        if not table.undecoded:
            return table
    # A transport file does not state its encoding, and other files may state the wrong one.
    return _with_readstat(read, data, origin, encoding or "latin-1")


def _sas_by_pandas(data: bytes, origin: str, encoding: str | None, transport: bool) -> _Table:
    options: dict[str, Any] = {"format": "xport" if transport else "sas7bdat", "iterator": True}
    encoding = encoding or ("latin-1" if transport else "infer")
    with pd.read_sas(io.BytesIO(data), encoding=encoding, **options) as reader:
        if transport:
            reader.nobs = _transport_rows(data[reader.record_start :], reader.record_length)
            formats = [column["nform"].decode("latin-1") for column in reader.fields]
        else:
            reader.convert_dates, formats = False, reader.column_formats
            limits.check_unpacked(reader.row_count * reader.row_length, len(data), origin)
        frame = reader.read()
    # pandas reads a transport file's zero as 16 ** -65.
    frame = frame.replace(16.0**-65, 0.0) if transport else frame
    return _Table(frame, formats=dict(zip(frame.columns, formats, strict=True)))


def _transport_rows(body: bytes, width: int) -> int:
    """The number of rows in a SAS transport file.

    pandas mistakes blank text for the padding at the end, and loses rows.
    """
    return -(-max(len(body.rstrip(b" ")), len(body) - 79) // width)


def _read_r(
    data: bytes, origin: str, encoding: str | None, notes: list[Note], as_matrix: bool
) -> _Tables:
    """The data frames of an R file, or else its labelled matrices. It is parsed in Python.

    R is not started, and no code in the file is run.
    """
    rdata = require("rdata", "r", f"The R file {origin}")
    parsed = rdata.parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
    constructors = {
        "factor": _r_factor,
        "haven_labelled": _r_labelled,
        "integer64": _r_integer64,
        "Date": lambda values, _: _r_dates(values, 86_400),
        "POSIXct": lambda values, _: _r_dates(values, 1),
    }
    convert = rdata.conversion.SimpleConverter(
        constructors, default_encoding=encoding or "utf-8"
    ).convert
    root = parsed.object
    objects = {"": root}
    if root.info.type.name == "LIST":  # A workspace, whose functions and models are passed over.
        objects = _r_pairs(root, convert)
    elif root.info.type.name == "VEC" and not _is_r_data_frame(root, convert):
        names = _r_pairs(root.attributes, convert).get("names")
        objects = dict(zip(map(str, convert(names)), root.value, strict=True)) if names else {}
    frames = {
        name: _r_data_frame(node, convert, as_matrix)
        for name, node in objects.items()
        if _is_r_data_frame(node, convert)
    }
    if frames and not as_matrix:
        return frames
    tables = frames | {
        name: _Table(convert(node).to_pandas().rename_axis(index="").reset_index())
        for name, node in objects.items()
        if _is_r_named_matrix(node, convert)
    }
    if not as_matrix:
        return tables
    # A square has its values, and up to three columns of labels.
    squares = {n: t for n, t in tables.items() if 0 <= t.frame.shape[1] - len(t.frame) <= 3}
    if len(squares) > 1:
        raise InputError(
            f"The R file {origin} holds several matrices: {listing(squares)}. In R, save the one "
            "that you mean alone, with saveRDS."
        )
    return squares or tables


def _r_pairs(node: Any, convert: Any) -> dict[str, Any]:
    """The items of a workspace, or an object's attributes, by name and not yet converted."""
    items = {}
    while node is not None and node.info.type.name == "LIST":
        name, (item, node) = node.tag, node.value
        items[str(convert(name))] = item
    return items


def _is_r_data_frame(node: Any, convert: Any) -> bool:
    classes = node.info.type.name == "VEC" and _r_pairs(node.attributes, convert).get("class")
    return bool(classes) and "data.frame" in convert(classes)


def _is_r_named_matrix(node: Any, convert: Any) -> bool:
    names = node.info.type.name == "REAL" and _r_pairs(node.attributes, convert).get("dimnames")
    return bool(names) and [axis is not None for axis in convert(names)] == [True, True]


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
    column = pd.Series(np.ravel(values))
    return column.mask(column.isna())  # NA is a NaN on which arithmetic warns.


def _r_factor(codes: Any, attributes: Mapping[str, Any]) -> "pd.Series[Any]":
    """An R factor, whose codes count from 1, as a categorical column."""
    column = _r_vector(codes).map(dict(enumerate(attributes["levels"], 1)))
    if "ordered" not in attributes["class"]:
        return column.astype("category")
    return column.astype(pd.CategoricalDtype(pd.Index(attributes["levels"]).dropna(), ordered=True))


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


def _r_data_frame(node: Any, convert: Any, with_row_names: bool) -> _Table:
    """An R data frame's columns that have one value for each row, and their value labels.

    Names may repeat. Other attributes, such as the formula of nlme's groupedData, are not read.
    """
    attributes, plain = _r_pairs(node.attributes, convert), []
    names = map(str, convert(attributes["names"]))
    # Rows with no names have NA and their count instead.
    if with_row_names and (row_names := _r_vector(convert(attributes["row.names"]))).notna().all():
        plain.append((ROW_NAMES, row_names))
    for name, item in zip(names, node.value, strict=True):
        column = None if item.info.type.name == "VEC" else convert(item)
        if column is not None and hasattr(column, "dtype") and column.size == len(column):
            plain.append((name, _r_vector(column)))
    frame = pd.DataFrame(dict(enumerate(column for _, column in plain)))
    labels = {name: column.attrs["labels"] for name, column in plain if column.attrs}
    return _Table(frame.set_axis([name for name, _ in plain], axis=1), labels)


_READERS: dict[str, Callable[[bytes, str, str | None, list[Note]], _Tables]] = {
    "Stata": _read_stata,
    "SPSS": _read_spss,
    "SAS": _read_sas,
    "SAS transport": _read_sas,
}
