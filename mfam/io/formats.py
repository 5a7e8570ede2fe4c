"""`open_table`, which opens a table of any format."""

import os
from collections.abc import Callable, Collection
from typing import Any

from mfam._notes import Note
from mfam.io.files import as_text, name_of, read_file
from mfam.io.options import Reading
from mfam.io.raw import (
    RawTable,
    open_frame,
    open_parquet,
)
from mfam.io.statistical import open_statistical_file
from mfam.io.text import open_text
from mfam.io.workbooks import open_workbook


def open_table(
    table: Any,
    wanted: Collection[str],
    reading: Reading,
    notes: list[Note],
    called: str = "the table",
    text_reader: Callable[[bytes, str], RawTable] | None = None,
    as_matrix: bool = False,
) -> RawTable:
    """Open a path or a table in memory.

    Args:
        wanted: Columns that show where a file's header is, and which of its sheets is meant.
        called: What messages call a table in memory.
        text_reader: Opens text, given its origin too, where a format has rules of its own.
        as_matrix: Whether R's row names are a column, and of its objects a square one is meant.
    """
    if not isinstance(table, str | os.PathLike):
        return open_frame(table, called, reading, notes)
    (data, kind), origin = read_file(table, notes), name_of(table)
    if kind == "text":
        text = as_text(data, origin, reading.encoding, notes, wanted)
        return (
            text_reader(text, origin)
            if text_reader
            else open_text(text, origin, wanted, reading, notes, as_matrix)
        )
    if kind == "Parquet":
        return open_parquet(data, origin, reading, notes)
    if kind == "workbook":
        return open_workbook(data, origin, wanted, reading, notes)
    return open_statistical_file(data, kind, origin, wanted, reading, notes, as_matrix)
