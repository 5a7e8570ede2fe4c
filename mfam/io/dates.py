"""The cells of one column as a number of days: since 1970 for dates, or the length of a span."""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import quoted
from mfam._typing import Floats
from mfam.io.cells import CellError, clean, distinct_cells
from mfam.io.missing import Missing

_DATE = re.compile(
    r"(\d{1,4})[-/. ](\d\d?|[A-Za-z]{3})[-/. ](\d{1,4})([ T]\d\d?:[\d:.+Z-]+)?", re.ASCII
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH, _DAY = dt.datetime(1970, 1, 1, tzinfo=dt.UTC), dt.timedelta(days=1)


def days(column: "pd.Series[Any]", missing: Missing) -> Floats | None:
    """A column in days, or None unless most of its cells are dates."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "mM":
        stamps = column.to_numpy()
        return np.asarray((stamps - np.zeros(1, stamps.dtype)) / np.timedelta64(1, "D"))
    codes, levels = distinct_cells(column)
    cells = [c if isinstance(c, dt.date | dt.timedelta) else clean(c) for c in levels.tolist()]
    blank = missing.among_labels(pd.Index(cells, dtype=object))
    dated = np.array([not isinstance(c, str) or bool(_DATE.fullmatch(c)) for c in cells], bool)
    sizes = np.bincount(codes + 1, minlength=len(cells) + 1)[1:]
    if 2 * sizes[dated & ~blank].sum() <= sizes[~blank].sum():
        return None
    readings = [np.array([_days(cell, day_first) for cell in cells]) for day_first in (True, False)]
    readings = [np.where(blank, np.nan, reading) for reading in readings]
    best, other = sorted(readings, key=lambda reading: np.isnan(reading).sum())
    for level in np.flatnonzero(np.isnan(best) & ~blank)[:1]:
        raise CellError(
            np.argmax(codes == level),
            f"{quoted(cells[level])} is not a date such as 2024-02-01. If it means missing, add it "
            "to na_values=. If the values are categories, name the column in categorical=",
        )
    if np.isnan(best).sum() == np.isnan(other).sum():
        for level in np.flatnonzero((best != other) & ~blank)[:1]:
            raise CellError(
                np.argmax(codes == level),
                f"{quoted(cells[level])} could start with the day or with the month. Write dates "
                "as 2024-02-01, or name the column in categorical=",
            )
    return np.asarray(np.append(best, np.nan)[codes])


def _days(cell: Any, day_first: bool) -> float:
    """NaN for what is no date. A year of two digits is none, since its century is unknown."""
    if isinstance(cell, str):
        if not (match := _DATE.fullmatch(cell)):
            return np.nan
        day, month, year, time = match.groups("")
        if len(day) == 4:
            day, year = year, day
        elif month.isdigit() and not day_first:
            day, month = month, day
        try:
            month = month if month.isdigit() else str(_MONTHS.index(month.lower()) + 1)
            time = re.sub(r"^.(?=\d:)", " 0", time)
            cell = dt.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{time}")
        except ValueError:
            return np.nan
    if isinstance(cell, dt.timedelta):
        return cell / _DAY
    if not isinstance(cell, dt.datetime):
        cell = dt.datetime.combine(cell, dt.time())
    return float(((cell if cell.tzinfo else cell.replace(tzinfo=dt.UTC)) - _EPOCH) / _DAY)
