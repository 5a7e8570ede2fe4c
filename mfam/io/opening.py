"""One door for every kind of table. A file's contents decide its kind, and never its name."""

import os
from collections.abc import Collection
from typing import Any

from mfam._errors import Report
from mfam.io.files import as_text, name_of, read_bytes
from mfam.io.frames import PARQUET, open_frame, open_parquet
from mfam.io.options import Reading
from mfam.io.table import RawTable
from mfam.io.text import open_text
from mfam.io.workbooks import OLE, ZIP, open_workbook


def open_table(
    table: Any, wanted: Collection[str], reading: Reading, report: Report, called: str = "the table"
) -> RawTable:
    """Open a path or a table in memory. The `wanted` columns show where a file's header is."""
    if not isinstance(table, str | os.PathLike):
        return open_frame(table, called, reading, report)
    data, origin = read_bytes(table), name_of(table)
    if data.startswith(PARQUET) and b"\0" in data:
        return open_parquet(data, origin, reading, report)
    if data.startswith((ZIP, OLE)):
        return open_workbook(data, origin, wanted, reading, report)
    text = as_text(data, origin, reading.encoding, report, wanted)
    return open_text(text, origin, wanted, reading, report)
