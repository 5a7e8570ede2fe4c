"""The cells of one column as numbers; also where they are dates or times.

Only text is parsed, and text that could mean two things is refused.
"""

import datetime as dt
import re
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from mfam._errors import option, quoted
from mfam._typing import Bools, Floats, Ints
from mfam.io.cells import CellError, clean, distinct_cells
from mfam.io.options import Missing, Reading

#: A number whose thousands are grouped by spaces or apostrophes.
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ '\u2019\xa0\u2009\u202f]\d{3})+(?:[.,]\d*)?", re.ASCII)


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    """The pattern of a number with one decimal `mark`, whose `other` may group thousands."""
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+(?:[{mark}]\d*)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped}|(?i:inf|infinity))", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def parse_numbers(
    column: "pd.Series[Any]", missing: Missing, reading: Reading
) -> tuple[Floats, Bools | None]:
    """A column as floats, perhaps a view of it; and which cells hold anything else, if any do."""
    not_number = None
    if column.dtype.kind in "iuf":
        plain = isinstance(column.dtype, np.dtype)
        values = column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
    else:
        codes, levels = distinct_cells(column)
        cells = levels.tolist()
        is_stored_number = np.array([is_number(cell) for cell in cells], dtype=bool)
        texts = [
            "" if number else clean(cell)
            for cell, number in zip(cells, is_stored_number, strict=True)
        ]
        texts = ["" if text in missing.words else text for text in texts]
        parsed = _parse_texts(texts, codes, reading)
        parsed[is_stored_number] = [
            float(Decimal(c) if isinstance(c, int) else c) for c in levels[is_stored_number]
        ]
        values = np.append(parsed, np.nan)[codes]
        if (unread := np.isnan(parsed) & np.array(list(map(bool, texts)), dtype=bool)).any():
            not_number = np.append(unread, False)[codes]
    if missing.numbers:
        values = np.where(missing.among_numbers(values, column.dtype), np.nan, values)
    return values, not_number


def is_number(cell: object) -> bool:
    """Whether a cell is stored as a number."""
    return not isinstance(cell, str | bool | np.timedelta64) and isinstance(cell, Real | Decimal)


def decimal_marks(text: str) -> str:
    """The decimal marks with which some text is a number: none, one, or both."""
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text))


def point_groups_thousands(values: Floats) -> bool:
    """Whether values look like 987 and 1.234, where the second was written for 1234."""
    sizes = np.abs(values[~np.isnan(values)])
    fractional, largest = sizes[sizes % 1 > 0], sizes.max(initial=0)
    return bool(
        100 <= largest < 1000
        and fractional.size
        and 1 < fractional.min() <= fractional.max() < largest / 10
        and np.allclose(fractional, fractional.round(3), rtol=1e-12)
        and not np.allclose(fractional, fractional.round(2), rtol=1e-12)
    )


def _parse_texts(texts: list[str], codes: Ints, reading: Reading) -> Floats:
    """The distinct `texts` of a column as floats, with NaN for what is not a number.

    `codes` gives each row's text, so that an error can name a row.
    """
    texts = [text.replace("\u2212", "-") for text in texts]
    texts = [re.sub(r"[^\d.,+-]", "", t) if _SPACED.fullmatch(t) else t for t in texts]
    marks = [decimal_marks(text) for text in texts]
    mark = reading.decimal or _decimal_mark(texts, marks, codes, reading.comma_likely)
    table = str.maketrans({mark: ".", ".,".replace(mark, ""): None})
    pairs = zip(texts, marks, strict=True)
    return np.array(
        [
            float(t.translate(table)) if mark in possible_marks else np.nan
            for t, possible_marks in pairs
        ],
        float,
    )


def _decimal_mark(texts: list[str], marks: list[str], codes: Ints, comma_likely: bool) -> str:
    """The mark that a column's own numbers prove, or the likely one if none of them is at odds."""
    proven = {mark: [n for n, possible in enumerate(marks) if possible == mark] for mark in ".,"}
    # A number such as 1.234 has a mark that could be of either kind.
    unsure = {
        m: [n for n, possible in enumerate(marks) if possible == ".," and m in texts[n]]
        for m in ".,"
    }
    for mark, other in (".,", ",."):
        if proven[mark]:
            # The other mark groups thousands only if some number here is in the hundreds at least.
            large = any(
                re.match(r"[+-]?[1-9](?:\d\d|\d?[.,]\d{3}[.,])", texts[n]) for n in proven[mark]
            )
            if proven[other] or (unsure[other] and not large):
                _refuse_mixture(texts, [proven[m] + unsure[m] for m in ".,"], codes)
            return mark
    likely, other = ",." if comma_likely else ".,"
    for level in unsure[other][:1]:
        raise CellError(
            np.argmax(codes == level),
            f"the {other!r} in {quoted(texts[level])} could be a decimal mark or could group "
            f"thousands. Give {option('decimal', '.')} or {option('decimal', ',')}",
        )
    return likely


def _refuse_mixture(texts: list[str], kinds: list[list[int]], codes: Ints) -> NoReturn:
    """Refuse a column with both decimal marks, naming the first cell with the rarer one."""
    rows = (np.flatnonzero(np.isin(codes, levels)) for levels in kinds)
    rarer, commoner = sorted(
        rows, key=lambda rows_with_mark: (len(rows_with_mark), -rows_with_mark[0])
    )
    raise CellError(
        rarer[0],
        f"{quoted(texts[codes[rarer[0]]])} and others such as {quoted(texts[codes[commoner[0]]])} "
        f"have different decimal marks. Use one throughout, or give {option('decimal')} if one "
        "groups thousands",
    )


_DATE = re.compile(
    r"(\d{1,4})[-/. ](\d\d?|[A-Za-z]{3})[-/. ](\d{1,4})([ T]\d\d?:[\d:.+Z-]+)?", re.ASCII
)
_CLOCK_TIME = re.compile(r"(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", re.ASCII)
#: A time span as pandas and Python write it.
_SPAN = re.compile(r"(-?\d{1,5}) days?,? \+?(\d\d?):(\d\d):(\d\d(?:\.\d+)?)", re.ASCII)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: The moment from which dates are counted.
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
#: The unit in which dates and time spans are counted.
_DAY = dt.timedelta(days=1)


class Times(NamedTuple):
    """Dates as days since 1970, time spans as days, or clock times as seconds."""

    values: Floats
    kind: str

    @property
    def seconds(self) -> Floats:
        """The values in seconds. Those of spans are rounded, to undo the division by a day."""
        return self.values if self.kind == CLOCK_TIMES else (self.values * 86_400).round(6)


#: The kinds of `Times`, as messages call them.
DATES, SPANS, CLOCK_TIMES = "dates", "time spans", "clock times"


def parse_times(column: "pd.Series[Any]", missing: Missing) -> Times | None:
    """A column of dates, time spans or clock times; or None, if it is none of those.

    A missing-value code that is a date or a time holds however the cells write or store it.
    """
    if column.dtype.kind in "iuf" or (times := _all_times(column, missing)) is None:
        return None
    # A warning may name a date as its days. No usual code, such as -9999, is this far back.
    is_coded = missing.among_numbers(times.values) & (times.values < -10_000)
    values = np.where(is_coded, np.nan, times.values)
    for word in missing.words - {""}:
        with suppress(CellError):  # A code such as 01/02/1900 is matched only as it is written.
            code = _all_times(pd.Series([word], dtype=object), Missing(frozenset(), ()))
            if code is not None and (code.kind == DATES) == (times.kind == DATES):
                values = np.where(np.abs(times.seconds - code.seconds) < 1e-3, np.nan, values)
    return Times(values, times.kind)


def is_time(cell: object) -> bool:
    """Whether a cell is a clock time or a time span."""
    return isinstance(_time_cell(cell), dt.timedelta) or bool(_CLOCK_TIME.fullmatch(clean(cell)))


def _time_cell(cell: object) -> Any:
    """A cell as a date or a span, if it is stored as one or is the text of a span; else as text."""
    if isinstance(cell, dt.date | dt.timedelta):
        return cell
    if match := _SPAN.fullmatch(text := clean(cell)):
        days, hours, minutes, seconds = map(float, match.groups())
        return dt.timedelta(days, seconds, minutes=minutes, hours=hours)
    return text


def _all_times(column: "pd.Series[Any]", missing: Missing) -> Times | None:
    """The times of a column, if most of its cells are dates or spans, or all are clock times."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "mM":
        stamps = column.to_numpy()
        days = (stamps - np.zeros(1, stamps.dtype)) / np.timedelta64(1, "D")
        return Times(days, DATES if column.dtype.kind == "M" else SPANS)
    codes, levels = distinct_cells(column)
    cells = list(map(_time_cell, levels.tolist()))
    blank = missing.among_labels(pd.Index(cells, dtype=object))
    if (seconds := _as_seconds(cells, blank)) is not None:
        return Times(np.append(seconds, np.nan)[codes], CLOCK_TIMES)
    is_date = np.array([not isinstance(c, str) or bool(_DATE.fullmatch(c)) for c in cells], bool)
    sizes = np.bincount(codes + 1, minlength=len(cells) + 1)[1:]
    if 2 * sizes[is_date & ~blank].sum() <= sizes[~blank].sum():
        return None
    by_order = [
        np.array([_cell_as_days(cell, day_first) for cell in cells]) for day_first in (True, False)
    ]
    by_order = [np.where(blank, np.nan, parsed) for parsed in by_order]
    # The order of day and month that leaves fewer cells unread comes first.
    likelier, swapped = sorted(by_order, key=lambda parsed: np.isnan(parsed).sum())
    for level in np.flatnonzero(np.isnan(likelier) & ~blank)[:1]:
        raise CellError(
            np.argmax(codes == level),
            f"{quoted(cells[level])} is not a date such as 2024-02-01. If it means missing, add "
            f"it to {option('na_values')}. If the values are categories, name the column in "
            f"{option('categorical')}",
        )
    if np.isnan(likelier).sum() == np.isnan(swapped).sum():
        for level in np.flatnonzero((likelier != swapped) & ~blank)[:1]:
            raise CellError(
                np.argmax(codes == level),
                f"{quoted(cells[level])} could start with the day or with the month. Write dates "
                f"as 2024-02-01, or name the column in {option('categorical')}",
            )
    has_spans = any(isinstance(cell, dt.timedelta) for cell in cells)
    return Times(np.append(likelier, np.nan)[codes], SPANS if has_spans else DATES)


def _as_seconds(cells: list[Any], blank: Bools) -> Floats | None:
    """Times such as 14:30 as seconds; None unless all the cells that are not `blank` are times.

    A workbook gives a time of 24 hours or more as a span.
    """
    seconds, has_clock_time = np.full(len(cells), np.nan), False
    for place in np.flatnonzero(~blank):
        if isinstance(cell := cells[place], dt.timedelta):
            seconds[place] = cell.total_seconds()
        elif match := _CLOCK_TIME.fullmatch(str(cell)):
            sign, hours, minutes, rest = match.groups("0")
            total = 3600 * int(hours) + 60 * int(minutes) + float(rest)
            seconds[place], has_clock_time = -total if sign else total, True
        else:
            return None
    return seconds if has_clock_time else None


def _cell_as_days(cell: Any, day_first: bool) -> float:
    """One cell as days, or NaN if it is not a date.

    A date with a year of two digits is NaN, since its century is unknown.
    """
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
