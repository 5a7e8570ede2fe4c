"""Warnings of dates and times that are read as they stand, but may mean something else."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import counted, option, quoted
from mfam._notes import Note, warning
from mfam.io.cells import clean
from mfam.io.levels import as_missing
from mfam.io.parsing import CLOCK_TIMES, DATES, Times

_HOUR, _DECADE_IN_DAYS = 3600, 3650
#: Fewer distinct dates or times may well be occasions, or the levels of a factor.
_MANY = 20
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*+"
#: Numbers with a month's name or a clock's colon among them; or a year and a month.
_DATE_OR_TIME = re.compile(
    rf"(?i)(?=.*\d)(?=.*(?:{_MONTH}|\d:\d\d))(?:{_MONTH}|[ap]\.?m|[\d\W])++"
    r"|[12]\d{3}[-/](?:0\d|1[0-2])"
)


def time_warnings(name: str, column: "pd.Series[Any]", times: Times) -> Iterator[Note]:
    """Warnings of a first or last date that stands apart, and of clock times that wrap."""
    distinct, counts = np.unique(times.values[~np.isnan(times.values)], return_counts=True)
    if len(distinct) < _MANY:
        return
    gaps, span = np.diff(distinct), distinct[-1] - distinct[0]
    for end in (0, -1) if times.kind == DATES else ():
        if gaps[end] > _DECADE_IN_DAYS and (counts[end] >= 5 or gaps[end] > span / 2):
            date = clean(column.iloc[int(np.argmax(times.values == distinct[end]))])
            yield warning(
                "outlying_values",
                f"The date {date} stands far from the rest of {name!r}, in "
                f"{counted(int(counts[end]), 'row')}.",
                f"If it means missing, give {as_missing(name, date)}.",
            )
    is_one_day = times.kind == CLOCK_TIMES and distinct[0] >= 0 and distinct[-1] < 24 * _HOUR
    if is_one_day and gaps.max() > max(4 * _HOUR, 2 * (24 * _HOUR - span)):
        yield warning(
            "times_wrap",
            f"The times in {name!r} lie on both sides of midnight, and 00:30 counts as 23 hours "
            "before 23:30.",
            "If it is an hour later, write it as 24:30.",
        )


def unread_time_warnings(name: str, levels: Collection[str]) -> Iterator[Note]:
    """The warning, if a covariate's many levels are dates or times in a form that is not read."""
    unread = list(filter(_DATE_OR_TIME.fullmatch, levels))
    if len(unread) > max(_MANY, len(levels) / 2):
        yield warning(
            "times_as_categories",
            f"The covariate {name!r} has {len(unread):,} values such as {quoted(unread[0])}, which "
            "look like dates or times, and each counts as a category.",
            "For one slope, write them all as 2024-02-01 or as 14:30. If they are categories, name "
            f"the column in {option('categorical')}.",
        )
