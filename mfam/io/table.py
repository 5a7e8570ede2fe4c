"""A table whose columns are read as labels or as numbers, with errors that say where."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, Report, counted, listing, quoted, unknown
from mfam._typing import Bools, Floats, Ints
from mfam.io import cells, limits
from mfam.io.cells import CellError, Labels
from mfam.io.doubts import doubts
from mfam.io.options import Reading

#: Some rows by position, or all of them.
Rows: TypeAlias = Ints | None

_SEXES = {"m", "f", "male", "female"}
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


@dataclass(frozen=True, eq=False)
class RawTable:
    """A table whose header is known, and whose columns are fetched only when they are named.

    Attributes:
        origin: What messages call it.
        fetch: Takes the positions of some columns, each with whether it must be kept as text.
            Gives those columns in order, indexed by what messages call the rows; and the options
            as the cells have settled them.
    """

    origin: str
    names: Sequence[str]
    fetch: Callable[[dict[int, bool]], tuple[pd.DataFrame, Reading]]
    report: Report

    @cached_property
    def _places(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        exact: dict[str, list[int]] = {}
        folded: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            exact.setdefault(name, []).append(place)
            folded.setdefault(name.casefold(), []).append(place)
        return exact, folded

    def place(self, name: str) -> int | None:
        """Where a column is. Case is ignored if no name matches as it stands."""
        (exact, folded), name = self._places, cells.clean(name)
        places = exact.get(name) or folded.get(name.casefold(), [])
        if len(places) > 1:
            raise InputError(f"There are several columns {name!r} in {self.origin}.")
        return places[0] if places else None

    def find(self, *aliases: str) -> str | None:
        """The table's own name for the first of these columns that it has."""
        places = (self.place(alias) for alias in aliases)
        return next((self.names[place] for place in places if place is not None), None)

    def load(self, labels: Iterable[str | None], numbers: Iterable[str] = ()) -> "TypedTable":
        """Fetch the columns that hold text, and those that may hold numbers."""
        wanted = dict.fromkeys(numbers, False) | {n: True for n in labels if n is not None}
        places = {}
        for name in wanted:
            if (place := self.place(name)) is None:
                raise unknown("column", name, filter(None, self.names), f" in {self.origin}")
            places[name] = place
        chosen = dict(sorted((places[name], text) for name, text in wanted.items()))
        frame, reading = self.fetch(chosen)
        columns = {place: column for place, (_, column) in zip(chosen, frame.items(), strict=True)}
        by_name = {name: columns[place] for name, place in places.items()}
        return TypedTable(self.origin, by_name, frame.index, reading, self.report)


@dataclass(frozen=True, eq=False)
class TypedTable:
    """Some columns as they came. They may be the caller's own, and are never written to."""

    origin: str
    columns: "dict[str, pd.Series[Any]]"
    index: "pd.Index[Any]"
    reading: Reading
    report: Report

    def __len__(self) -> int:
        return len(self.index)

    def error(self, name: str, position: int | np.integer[Any], problem: str) -> InputError:
        """The error for one cell."""
        row = self.index[int(position)]
        return InputError(f"In {self.origin}, row {row}, column {name!r}: {problem}.")

    def labels(self, name: str) -> Labels:
        """A column as text."""
        with self._locating(name, None):
            return cells.labels(self.columns[name], self.reading.missing_words)

    def identifiers(self, name: str, needed: Bools | None, what: str) -> Labels:
        """A column of IDs, which the `needed` rows must have."""
        found = self.labels(name)
        if len(self) and found.codes.min() < 0:
            absent = np.flatnonzero((found.codes < 0) & (True if needed is None else needed))
            if absent.size:
                rows = counted(absent.size, "row")
                raise self.error(name, absent[0], f"the {what} is missing ({rows} in all)")
        last = str(found.levels[-1]) if len(found.levels) else ""
        if last.casefold().rstrip(":") in _SUMMARIES:
            self.report.add(
                f"The last {what} in {self.origin} is {last!r}. If that row sums up the others, "
                "delete it.",
                serious=True,
            )
        return found

    def numbers(self, names: Sequence[str], rows: Rows = None) -> Floats:
        """A new array on (row, column), with NaN for missing."""
        values = np.empty((len(names), len(self) if rows is None else len(rows)))
        for name, own in zip(names, values, strict=True):
            column = self.columns[name]
            if rows is not None and column.dtype == float and not self.reading.missing_numbers:
                column.to_numpy().take(rows, out=own, mode="clip")
                continue
            with self._locating(name, rows):
                column = column if rows is None else column.iloc[rows]
                own[:], wordy = cells.numbers(column, self.reading)
                if wordy is not None:
                    self._text_among_numbers(name, column, wordy, "")
        self._check_extremes(names, values, rows)
        return values.T

    def covariate(self, name: str, categorical: bool) -> "Floats | pd.Categorical":
        """A column as numbers, or as categories if it holds text or is known to."""
        column = self.columns[name]
        if column.dtype.kind in "mM" and not categorical:
            raise self.error(name, 0, "a covariate cannot be a date. Turn it into a number")
        if not categorical and not isinstance(column.dtype, pd.CategoricalDtype):
            with self._locating(name, None):
                values, wordy = cells.numbers(column, self.reading)
                mostly_numbers = wordy is None or (~np.isnan(values)).sum() >= wordy.sum()
                if wordy is not None and mostly_numbers:
                    advice = " If the values are categories, name the column in categorical=."
                    self._text_among_numbers(name, column, wordy, advice)
            if mostly_numbers:
                self._check_extremes([name], values[None], None)
                return values.copy()
        return self._categories(name)

    def _categories(self, name: str) -> pd.Categorical:
        found = self.labels(name)
        subject, advice = f"The covariate {name!r}", "Is it an ID, or numbers with units?"
        limits.check(len(found.levels), limits.LEVELS, subject, "levels", advice)
        missing = set(map(cells.clean, self.reading.missing_numbers))
        found = found.recoded([None if level in missing else level for level in found.names])
        folded = [level.casefold() for level in found.names]
        if len(set(folded)) < len(folded) and _SEXES.issuperset(folded):
            found = found.recoded(list(folded))
        self.check_case(name, found)
        levels = pd.Index(found.names, dtype=object)
        return pd.Categorical.from_codes(found.codes, levels).reorder_categories(sorted(levels))

    def check_case(self, name: str, found: Labels) -> None:
        """Warn of labels that differ only in case. They stay apart: `Aa` is not `AA`."""
        if found.levels.dtype.kind in "iu":
            return
        joined = "".join(levels := found.levels.tolist())
        if joined not in (joined.lower(), joined.upper()):
            twins = pd.Index([level.lower() for level in levels]).duplicated(keep=False)
            if twins.any():
                shown = sorted(found.levels[twins].tolist(), key=str.lower)
                self.report.add(
                    f"Column {name!r} has values that differ only in case, and they are kept "
                    f"apart: {listing(shown, 4)}.",
                    serious=True,
                )

    def _text_among_numbers(
        self, name: str, column: "pd.Series[Any]", wordy: Bools, advice: str
    ) -> None:
        first = quoted(column.iloc[int(wordy.argmax())])
        if not self.reading.text_is_missing:
            raise CellError(
                wordy.argmax(),
                f"{first} is not a number.{advice} If it means missing, add it to na_values=",
            )
        self.report.add(
            f"Took {counted(int(wordy.sum()), 'cell')} of text in {name!r}, such as {first}, as "
            "missing.",
            serious=True,
        )

    def _check_extremes(self, names: Sequence[str], values: Floats, rows: Rows) -> None:
        """Refuse infinity, and warn of numbers that may not be what they seem."""
        if not values.size:
            return
        extremes = np.stack([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)], 1)
        for column in np.flatnonzero(np.isinf(extremes).any(axis=1)).tolist():
            with self._locating(names[column], rows):
                raise CellError(np.isinf(values[column]).argmax(), "the value is infinite")
        for sentence in doubts(names, values, extremes, self.reading):
            self.report.add(sentence, serious=True)

    @contextmanager
    def _locating(self, name: str, rows: Rows) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            position = error.position if rows is None else rows[error.position]
            raise self.error(name, position, error.problem) from None
