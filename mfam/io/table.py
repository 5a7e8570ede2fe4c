"""A table whose columns are read as IDs, categories or numbers, with errors that say where."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, option, quoted
from mfam._linalg import chunks
from mfam._notes import Note, fact, warning
from mfam._typing import Bools, Floats, Ints
from mfam.io import cells, levels, limits, parsing, spelling, value_labels
from mfam.io.cells import CellError, Labels
from mfam.io.options import Missing, Reading
from mfam.io.time_warnings import time_warnings, unread_time_warnings

#: IDs that suggest a last row which sums up the others.
_SUMMARY_WORDS = {"total", "totals", "grand total", "sum", "mean", "average"}
#: A number, and then a unit.
_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*+\s*+(\D{1,12}[23]?)")
#: A covariate with more labelled values than this gets a note that they are categories.
_FEW_CATEGORIES = 10


#: About how many numbers are copied out of a frame at a time.
_BLOCK = 1 << 20


class Columns(Mapping[str, "pd.Series[Any]"]):
    """Some columns of a frame, by name. A Series is made only on request: thousands are slow."""

    def __init__(self, frame: pd.DataFrame, places: Mapping[str, int]) -> None:
        self._frame, self._places = frame, places
        self._is_float = (frame.dtypes == np.float64).to_numpy()

    def __getitem__(self, name: str) -> "pd.Series[Any]":
        return self._frame.iloc[:, self._places[name]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def is_float(self, name: str) -> bool:
        """Whether a column holds NumPy's double-precision numbers."""
        return bool(self._is_float[self._places[name]])

    def floats(self, names: Sequence[str]) -> Floats:
        """Some such columns, on (column, row). It may be the caller's own array."""
        if len(names) == 1:
            return np.asarray(self[names[0]].to_numpy()[None])
        return np.asarray(self._frame.iloc[:, [self._places[name] for name in names]].to_numpy().T)


@dataclass(frozen=True, eq=False)
class TypedTable:
    """The fetched columns of a table, to be read as IDs, categories or numbers.

    The columns are as they came. They may be the caller's own arrays, and are never written to.

    Attributes:
        other_columns: Fetches the columns that were not asked for; None, if they are not at hand.
        ordinal: The codes of the columns that hold ordinal traits, which `numbers` gives for them.
    """

    origin: str
    columns: Columns
    index: "pd.Index[Any]"
    reading: Reading
    notes: list[Note]
    value_labels: Mapping[str, Mapping[float, str]]
    other_columns: Callable[[], pd.DataFrame] | None = None
    ordinal: Mapping[str, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.index)

    def error(self, name: str, position: int | np.integer[Any], problem: str) -> InputError:
        """The error for a problem in one cell, which names its table, row and column."""
        return CellError(position, problem).located(self.origin, self.index, name)

    def labels(self, name: str, missing: Missing | None = None, merge: bool = False) -> Labels:
        """A column as text. Numbers give way to their value labels, if they all have one.

        Codes that share a label stay apart, unless `merge`.
        """
        missing = missing or self.reading.missing.at(name)
        codes = self._codes(name, missing)
        return _labelled(codes, self._value_labels_of(name, codes, merge), missing)

    def linked_identifiers(self, names: Sequence[str]) -> list[Labels]:
        """A column of IDs and then its columns of parents, with one spelling for each person.

        Numeric missing-value codes are still among them.
        """
        missing = self.reading.missing
        rules = [missing.at_ids(name, missing.numbers) for name in names]
        columns = list(map(self._codes, names, rules))
        labels = [value_labels.by_code(self.value_labels.get(name, {})) for name in names]
        if any(labels):
            unknown = ["0", *map(cells.clean, missing.numbers)]
            chosen = value_labels.linking_labels(columns, labels, unknown)
            columns = list(map(_labelled, columns, chosen, rules))
        return spelling.spelled_alike(columns, self.notes)

    def identifiers(self, name: str, spared: Collection[float] | None = None) -> Labels:
        """A column of IDs.

        Args:
            spared: The missing codes that are IDs here; by default those in a run of IDs.
        """
        missing = self.reading.missing
        if spared is not None:
            return self.labels(name, missing.at_ids(name, spared))
        ids = self.labels(name, missing.at_ids(name, missing.numbers))
        if not missing.numbers:
            return ids
        rule = missing.at_ids(name, missing.in_runs(ids.levels))
        return ids.without(rule.among_labels(ids.levels))

    def require(
        self, name: str, ids: Labels, needed: Bools | None, what: str, advice: str = ""
    ) -> None:
        """Refuse `needed` rows that lack an ID, and warn of a last row that is a total."""
        if len(self) and ids.codes.min() < 0:
            absent = np.flatnonzero((ids.codes < 0) & (True if needed is None else needed))
            if absent.size:
                rows = counted(absent.size, "row")
                raise self.error(name, absent[0], f"the {what} is missing ({rows} in all){advice}")
        last = str(ids.levels[ids.codes.max()]) if len(ids.levels) and len(self) else ""
        if last.casefold().rstrip(":") in _SUMMARY_WORDS:
            self.notes.append(
                warning(
                    "summary_row",
                    f"The last {what} in {self.origin} is {last!r}.",
                    "If that row sums up the others, delete it.",
                )
            )

    def numbers(
        self, names: Sequence[str], rows: Ints | None = None, *, may_be_ordinal: bool = True
    ) -> Floats:
        """A new array on (row, column), with NaN for missing; of some `rows`, or of all.

        Clock times and time spans are seconds.

        Args:
            may_be_ordinal: Whether the error for text should point to `ordinal=`.
        """
        advice = f" If the values are categories, name the trait in {option('ordinal')}."
        values = np.empty((len(names), len(self) if rows is None else len(rows)))
        ready = []  # The places of the columns that need only be copied.
        for place, name in enumerate(names):
            if name in self.ordinal:
                values[place] = self.ordinal[name][slice(None) if rows is None else rows]
                continue
            missing = self.reading.missing.at(name)
            if self.columns.is_float(name) and not missing.numbers:
                ready.append(place)
                continue
            with self.locating(name, rows):
                column = self.columns[name] if rows is None else self.columns[name].iloc[rows]
                values[place], not_number = parsing.parse_numbers(column, missing, self.reading)
                if not_number is not None and (seconds := self._seconds(name, column)) is not None:
                    values[place], not_number = seconds, None
                self._refuse_text(name, column, not_number, advice if may_be_ordinal else "")
        for run in chunks(len(ready), len(self), _BLOCK):
            block = self.columns.floats([names[place] for place in ready[run]])
            if rows is None:
                values[ready[run]] = block
            else:
                for place, column_values in zip(ready[run], block, strict=True):
                    column_values.take(rows, out=values[place], mode="clip")
        self._check_numbers(names, values, rows)
        return values.T

    def covariate(self, name: str, categorical: bool = False) -> "Floats | pd.Categorical":
        """A column as numbers, times or categories, whichever the bulk of its cells are."""
        column, missing = self.columns[name], self.reading.missing.at(name)
        categorical |= isinstance(column.dtype, pd.CategoricalDtype)
        if categorical:
            return self._categories(name)
        if (
            name in self.value_labels
            and not value_labels.are_amounts(self.value_labels[name])
            and self._value_labels_of(name, self._codes(name, missing))
        ):
            categories = self._categories(name)
            if (n_levels := len(categories.categories)) > _FEW_CATEGORIES:
                self.notes.append(
                    fact(
                        "labelled_categories",
                        f"Each value of {name!r} has a label, so they are {n_levels:,} categories.",
                        "For one slope, save the column without its labels.",
                    )
                )
            return categories
        with self.locating(name):
            if (times := parsing.parse_times(column, missing)) is not None:
                self.notes.extend(time_warnings(name, column, times))
                return times.values
            values, not_number = parsing.parse_numbers(column, missing, self.reading)
            if not_number is not None and not _mostly_numbers(values, column[not_number]):
                categories = self._categories(name)
                _refuse_units(name, categories.categories)
                self.notes.extend(unread_time_warnings(name, categories.categories))
                return categories
            advice = f" If the values are categories, name the column in {option('categorical')}."
            self._refuse_text(name, column, not_number, advice)
        values = values.copy()
        self._check_numbers([name], values[None], None)
        return values

    def holds_text(self, name: str) -> bool:
        """Whether the bulk of a column is text."""
        with self.locating(name):
            values, not_number = parsing.parse_numbers(
                self.columns[name], self.reading.missing.at(name), self.reading
            )
        return not_number is not None and not _mostly_numbers(
            values, self.columns[name][not_number]
        )

    def _seconds(self, name: str, column: "pd.Series[Any]") -> Floats | None:
        """Some cells of a trait as seconds, if they are clock times or time spans."""
        missing = self.reading.missing.at(name)
        with suppress(CellError):  # It is about dates, which are no trait in any form.
            times = parsing.parse_times(column, missing)
            if times is not None and times.kind != parsing.DATES:
                self.notes.extend(time_warnings(name, column, times))
                return np.where(missing.among_numbers(times.seconds), np.nan, times.seconds)
        return None

    def _codes(self, name: str, missing: Missing) -> Labels:
        """A column as labels, less its missing-value codes, before any value labels apply."""
        with self.locating(name):
            labels = cells.labels(self.columns[name])
        return labels.without(missing.among_labels(labels.levels))

    def _value_labels_of(self, name: str, codes: Labels, merge: bool = False) -> dict[str, str]:
        """The value label of each code, or none unless all have one."""
        texts = value_labels.by_code(self.value_labels.get(name, {}), merge)
        return texts if texts and texts.keys() >= set(codes.names) else {}

    def _categories(self, name: str) -> pd.Categorical:
        """A categorical covariate with sorted levels. Warns of levels that look like errors."""
        labels = self.labels(name)
        if levels.are_sexes_in_two_cases(labels.names):
            labels = labels.recoded([level.casefold() for level in labels.names])
        counts = labels.counts
        self.notes.extend(levels.spelling_warnings([name], levels.alike(labels.levels)))
        if len(sexes := [level for level in counts if level.casefold() in ("female", "male")]) > 1:
            self.notes.extend(levels.misspelling_warnings(name, counts, sexes))
        if not self.reading.missing.keeps_levels(name):
            self.notes.extend(levels.placeholder_warnings(name, counts))
        names = pd.Index(labels.names, dtype=object)
        return pd.Categorical.from_codes(labels.codes, names).reorder_categories(sorted(names))

    def _refuse_text(
        self, name: str, column: "pd.Series[Any]", not_number: Bools | None, advice: str = ""
    ) -> None:
        """Refuse text in a column of numbers; or warn, if the format takes text as missing."""
        if not_number is None:
            return
        rows = np.flatnonzero(not_number)
        # In a column of times, the cell at fault is the one that is no time.
        row = next((row for row in rows if not parsing.is_time(column.iloc[row])), rows[0])
        first = quoted(column.iloc[row])
        if not self.reading.missing.any_text:
            raise CellError(
                row,
                f"{first} is not a number.{advice} If it means missing, add it to "
                f"{option('na_values')}",
            )
        self.notes.append(
            warning(
                "text_as_missing",
                f"Took {counted(int(not_number.sum()), 'cell')} of text in {name!r}, such as "
                f"{first}, as missing.",
            )
        )

    def _check_numbers(self, names: Sequence[str], values: Floats, rows: Ints | None) -> None:
        """Refuse infinity, and warn of numbers that the file shows to be something else.

        R's NA, which is a NaN that makes NumPy warn, is replaced in `values` by the usual one.
        """
        with np.errstate(all="ignore"):
            unsure = np.flatnonzero(~np.isfinite(np.einsum("cr->c", values)))
        for place in unsure.tolist():
            np.copyto(values[place], np.nan, where=np.isnan(values[place]))
            if (infinite := np.isinf(values[place])).any():
                with self.locating(names[place], rows):
                    raise CellError(infinite.argmax(), "the value is infinite")
        for name, column_values in zip(names, values, strict=True):
            if name in self.ordinal:  # Its own numbers were checked before they became codes.
                continue
            labels = self.value_labels.get(name, {})
            for code in value_labels.non_answers(labels, column_values) if labels else ():
                self.notes.append(
                    warning(
                        "labelled_as_missing",
                        f"The value {code:g} of {name!r} has the label {quoted(labels[code])}, "
                        "and counts as a number.",
                        f"If it means missing, add it to {option('na_values')}.",
                    )
                )
            step = 1 + len(column_values) // 5000
            if self.reading.point_assumed and parsing.point_groups_thousands(column_values[::step]):
                self.notes.append(
                    warning(
                        "thousands_point",
                        f"In {name!r}, small numbers with three decimals stand beside whole "
                        "hundreds.",
                        f"If the point groups thousands, give {option('decimal', ',')}.",
                    )
                )

    @contextmanager
    def locating(self, name: str, rows: Ints | None = None) -> Iterator[None]:
        """Turn the error of a cell in some `rows` of a column into one that says where it is."""
        try:
            yield
        except CellError as error:
            position = error.position if rows is None else rows[error.position]
            raise self.error(name, position, error.problem) from None


def _labelled(codes: Labels, texts: Mapping[str, str], missing: Missing) -> Labels:
    """A column with the labels of those codes that have one. A missing word is missing."""
    if not texts:
        return codes
    names = (texts.get(code, code) for code in codes.names)
    return codes.recoded([None if name in missing.words else name for name in names])


def _refuse_units(name: str, names: "pd.Index[str]") -> None:
    """Refuse very many levels that are nearly all a number with one unit, such as `12.5 kg`."""
    if len(names) <= limits.LEVELS:
        return
    matches = list(filter(None, map(_WITH_UNIT.fullmatch, names)))
    for unit, count in Counter(match[1] for match in matches).most_common(1):
        if count > 0.9 * len(names):
            example = next(match[0] for match in matches if match[1] == unit)
            raise InputError(
                f"The covariate {name!r} has {len(names):,} values such as {quoted(example)}, "
                "which look like numbers with a unit. Remove the unit; or, if they are categories, "
                f"name the column in {option('categorical')}."
            )


def _mostly_numbers(values: Floats, others: "pd.Series[Any]") -> bool:
    """Whether numbers outnumber the text, counting cells or distinct values, but no placeholder."""
    numbers, texts = values[~np.isnan(values)], others.astype(object).map(cells.clean)
    words = [text for text in texts.unique() if not levels.PLACEHOLDER.fullmatch(text)]
    if not len(numbers):
        return False
    return bool(len(numbers) >= texts.isin(words).sum() or len(np.unique(numbers)) > 2 * len(words))
