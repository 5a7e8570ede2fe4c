"""The data files of Stata, SPSS, SAS and R. Their own missing codes arrive as missing."""

import io
import tempfile
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, require
from mfam._notes import Report
from mfam.io import limits
from mfam.io.files import undamaged
from mfam.io.frames import open_frame
from mfam.io.header import choose_sheet, find_header
from mfam.io.options import Reading
from mfam.io.raw import RawTable

#: A file's tables by name, each with the value labels of its columns.
_Tables: TypeAlias = dict[str, tuple[pd.DataFrame, Mapping[Any, Mapping[Any, str]]]]


def open_saved(
    data: bytes, kind: str, origin: str, wanted: Collection[str], reading: Reading, report: Report
) -> RawTable:
    """The table in a file of one of these programs. An R file can have several, like sheets."""
    advice = " In R, save the data frame alone, with saveRDS." if kind == "R" else ""
    with undamaged(origin, f"{kind} data", advice), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about classes and encodings that we do not use.
        tables = _READERS[kind](data, origin, reading.encoding)
    if not tables:
        raise InputError(f"The R file {origin} holds no data frame.")
    headers = {name: find_header([frame.columns], wanted) for name, (frame, _) in tables.items()}
    title, origin = choose_sheet(
        headers, (), reading.sheet if kind == "R" else None, "data frame", origin, report
    )
    frame, labels = tables[title]
    limits.check_columns(frame.shape[1], origin)
    table = open_frame(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), origin, reading, report)
    numbered = {
        place: {float(code): str(text) for code, text in labels[name].items()}
        for place, (name, dtype) in enumerate(frame.dtypes.items())
        if name in labels and dtype.kind in "iuf"
    }
    return replace(table, value_labels=numbered)


def _stata(data: bytes, origin: str, encoding: str | None) -> _Tables:
    reader: Any = pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True)
    with reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to say which set of labels a column has.
        names = zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=True)
    return {"": (frame, {column: sets[name] for column, name in names if name in sets})}


def _spss(data: bytes, origin: str, encoding: str | None) -> _Tables:
    pyreadstat = require("pyreadstat", "spss", f"The SPSS file {origin}")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data.sav")).write_bytes(data)
        _, about = pyreadstat.read_sav(str(path), metadataonly=True, encoding=encoding)
        limits.check_unpacked(
            8 * (about.number_rows or 0) * about.number_columns, len(data), origin
        )
        frame, about = pyreadstat.read_sav(str(path), encoding=encoding)
    return {"": (frame, about.variable_value_labels)}


def _sas(data: bytes, origin: str, encoding: str | None) -> _Tables:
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
    """The number of rows. pandas mistakes blank text for the padding at the end, and loses rows."""
    return -(-max(len(body.rstrip(b" ")), len(body) - 79) // width)


def _r(data: bytes, origin: str, encoding: str | None) -> _Tables:
    """The file is parsed in Python. R is not started, and no code in the file is run."""
    rdata = require("rdata", "r", f"The R file {origin}")
    parsed = rdata.parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
    constructors = {
        "data.frame": _data_frame,
        "factor": _factor,
        "haven_labelled": _labelled,
        "integer64": _integer64,
        "Date": lambda values, _: _since_1970(values, 86_400),
        "POSIXct": lambda values, _: _since_1970(values, 1),
    }
    convert = rdata.conversion.SimpleConverter(
        constructors, default_encoding=encoding or "utf-8"
    ).convert
    found: dict[Any, Any] = {}
    node = parsed.object
    if node.info.type.name != "LIST":
        found = one if isinstance(one := convert(node), dict) else {"": one}
    while node.info.type.name == "LIST":  # A workspace, whose functions and models are passed over.
        name, (item, node) = node.tag, node.value
        classed = item.info.type.name == "VEC" and item.info.object
        if classed and "data.frame" in convert(item.attributes)["class"]:
            found[convert(name)] = convert(item)
    frames = {str(name): t for name, t in found.items() if isinstance(t, pd.DataFrame)}
    return {name: (frame, frame.attrs.pop("labels")) for name, frame in frames.items()}


def _vector(values: Any) -> "pd.Series[Any]":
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


def _factor(codes: Any, attributes: Mapping[str, Any]) -> "pd.Series[Any]":
    return _vector(codes).map(dict(enumerate(attributes["levels"], 1))).astype("category")


def _labelled(values: Any, attributes: Mapping[str, Any]) -> "pd.Series[Any]":
    """A column that haven read from Stata or SPSS, with the labels and codes that it had there."""
    column = _vector(values)
    column = column.mask(column.isin(np.ravel(attributes.get("na_values", []))))
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]))
    if hasattr(codes := attributes.get("labels", ()), "coords"):
        column.attrs["labels"] = dict(zip(codes.values, codes[codes.dims[0]].values, strict=True))
    return column


def _since_1970(values: Any, seconds: int) -> "pd.Series[Any]":
    return pd.Series((_vector(values).to_numpy(float) * seconds).astype("datetime64[s]"))


def _integer64(values: Any, attributes: Mapping[str, Any]) -> "pd.Series[Any]":
    """bit64 keeps whole numbers in the bits of doubles, with the least for NA."""
    column = pd.Series(np.asarray(values, float).view(np.int64), dtype="Int64")
    return column.mask(column == np.iinfo(np.int64).min)


def _data_frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
    """The columns that have one value for each row."""
    plain = {
        str(name): _vector(own)
        for name, own in columns.items()
        if hasattr(own, "dtype") and own.size == len(own)
    }
    frame = pd.DataFrame(plain)
    frame.attrs = {
        "labels": {name: own.attrs["labels"] for name, own in plain.items() if own.attrs}
    }
    return frame


_READERS: dict[str, Callable[[bytes, str, str | None], _Tables]] = {
    "Stata": _stata,
    "SPSS": _spss,
    "SAS": _sas,
    "SAS transport": _sas,
    "R": _r,
}
