"""A table whose columns are read as IDs, categories or numbers, with errors that say where."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, listing, quoted
from mfam._notes import Report
from mfam._typing import Bools, Floats, Ints
from mfam.io import cells, dates, limits, numerals
from mfam.io.cells import CellError, Labels
from mfam.io.missing import PLACEHOLDER, USUAL, Missing
from mfam.io.options import Reading

_SEXES = {"m", "f", "male", "female"}
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
_NO_ANSWER = re.compile(r"(?i)refus|n.?t know|unknown|missing|not a|inapplic|no answer|^n/?a$")


@dataclass(frozen=True, eq=False)
class TypedTable:
    """Some columns as they came. They may be the caller's own, and are never written to."""

    origin: str
    columns: "dict[str, pd.Series[Any]]"
    index: "pd.Index[Any]"
    reading: Reading
    report: Report
    value_labels: Mapping[str, Mapping[float, str]]

    def __len__(self) -> int:
        return len(self.index)

    def error(self, name: str, position: int | np.integer[Any], problem: str) -> InputError:
        """The error for one cell."""
        row = self.index[int(position)]
        return InputError(f"In {self.origin}, row {row}, column {name!r}: {problem}.")

    def labels(self, name: str, missing: Missing | None = None) -> Labels:
        """A column as text. Numbers give way to their value labels, if they all have one."""
        missing = missing or self.reading.missing.at(name)
        found = self._codes(name, missing)
        if texts := self._labelled(name, found):
            found = found.recoded([None if text in missing.words else text for text in texts])
        return found

    def identifiers(self, name: str, spared: Collection[float] | None = None) -> Labels:
        """A column of IDs.

        Args:
            spared: The missing codes that are IDs here; by default those in a run of IDs.
        """
        missing = self.reading.missing
        if spared is not None:
            return self.labels(name, missing.at_ids(name, spared))
        found = self.labels(name, missing.at_ids(name, missing.numbers))
        if not missing.numbers:
            return found
        rule = missing.at_ids(name, missing.in_runs(found.levels))
        return found.without(rule.among_labels(found.levels))

    def require(
        self, name: str, found: Labels, needed: Bools | None, what: str, advice: str = ""
    ) -> None:
        """Refuse `needed` rows that lack an ID, and warn of a last row that is a total."""
        if len(self) and found.codes.min() < 0:
            absent = np.flatnonzero((found.codes < 0) & (True if needed is None else needed))
            if absent.size:
                rows = counted(absent.size, "row")
                raise self.error(name, absent[0], f"the {what} is missing ({rows} in all){advice}")
        last = str(found.levels[found.codes.max()]) if len(found.levels) and len(self) else ""
        if last.casefold().rstrip(":") in _SUMMARIES:
            self.report.add(
                f"The last {what} in {self.origin} is {last!r}. If that row sums up the others, "
                "delete it.",
                serious=True,
            )

    def numbers(self, names: Sequence[str], rows: Ints | None = None) -> Floats:
        """A new array on (row, column), with NaN for missing; of some `rows`, or of all."""
        values = np.empty((len(names), len(self) if rows is None else len(rows)))
        for name, own in zip(names, values, strict=True):
            column, missing = self.columns[name], self.reading.missing.at(name)
            if column.dtype == float and not missing.numbers:
                if rows is None:
                    own[:] = column.to_numpy()
                else:
                    column.to_numpy().take(rows, out=own, mode="clip")
                continue
            with self.locating(name, rows):
                column = column if rows is None else column.iloc[rows]
                own[:], other = numerals.numbers(column, missing, self.reading)
                self._refuse_text(name, column, other)
        self._check_numbers(names, values, rows)
        return values.T

    def covariate(self, name: str, categorical: bool = False) -> "Floats | pd.Categorical":
        """A column as numbers, days or categories, whichever the bulk of its cells are."""
        column, missing = self.columns[name], self.reading.missing.at(name)
        categorical |= isinstance(column.dtype, pd.CategoricalDtype)
        if categorical or (
            name in self.value_labels and self._labelled(name, self._codes(name, missing))
        ):
            return self._categories(name)
        with self.locating(name):
            if column.dtype.kind not in "iuf" and (days := dates.days(column, missing)) is not None:
                return days
            values, other = numerals.numbers(column, missing, self.reading)
            if other is not None and not _mostly_numbers(values, column[other]):
                return self._categories(name)
            advice = " If the values are categories, name the column in categorical=."
            self._refuse_text(name, column, other, advice)
        self._check_numbers([name], values[None], None)
        return values.copy()

    def holds_text(self, name: str) -> bool:
        """Whether the bulk of a column is text."""
        with self.locating(name):
            values, other = numerals.numbers(
                self.columns[name], self.reading.missing.at(name), self.reading
            )
        return other is not None and not _mostly_numbers(values, self.columns[name][other])

    def _codes(self, name: str, missing: Missing) -> Labels:
        with self.locating(name):
            found = cells.labels(self.columns[name])
        return found.without(missing.among_labels(found.levels))

    def _labelled(self, name: str, found: Labels) -> list[str]:
        """The value label of each level, or none unless all have one."""
        texts = {cells.clean(code): text for code, text in self.value_labels.get(name, {}).items()}
        if not texts or not texts.keys() >= set(found.names):
            return []
        return [cells.clean(texts[level]) for level in found.names]

    def _categories(self, name: str) -> pd.Categorical:
        found = self.labels(name)
        subject, advice = f"The covariate {name!r}", "Is it an ID, or numbers with units?"
        limits.check(len(found.levels), limits.LEVELS, subject, "levels", advice)
        folded = [level.casefold() for level in found.names]
        if len(set(folded)) < len(folded) and _SEXES.issuperset(folded):
            found = found.recoded(folded)
        if clashes := differing_in_case(found.levels):
            self.report.add(case_warning([name], clashes), serious=True)
        if doubtful := sorted({*USUAL, "?"}.intersection(found.names)):
            self.report.add(
                f"{listing(doubtful)} counts as a category of {name!r}. If it means missing, add "
                "it to na_values=.",
                serious=True,
            )
        levels = pd.Index(found.names, dtype=object)
        return pd.Categorical.from_codes(found.codes, levels).reorder_categories(sorted(levels))

    def _refuse_text(
        self, name: str, column: "pd.Series[Any]", other: Bools | None, advice: str = ""
    ) -> None:
        if other is None:
            return
        first = quoted(column.iloc[int(other.argmax())])
        if not self.reading.missing.any_text:
            raise CellError(
                other.argmax(),
                f"{first} is not a number.{advice} If it means missing, add it to na_values=",
            )
        self.report.add(
            f"Took {counted(int(other.sum()), 'cell')} of text in {name!r}, such as {first}, as "
            "missing.",
            serious=True,
        )

    def _check_numbers(self, names: Sequence[str], values: Floats, rows: Ints | None) -> None:
        """Refuse infinity, and warn of numbers that the file shows to be something else."""
        with np.errstate(all="ignore"):
            unsure = np.flatnonzero(~np.isfinite(np.einsum("cr->c", values)))
        for place in unsure.tolist():
            if (infinite := np.isinf(values[place])).any():
                with self.locating(names[place], rows):
                    raise CellError(infinite.argmax(), "the value is infinite")
        for name, own in zip(names, values, strict=True):
            for code, text in self.value_labels.get(name, {}).items():
                if _NO_ANSWER.search(text) and (own == code).any():
                    self.report.add(
                        f"The value {code:g} of {name!r} has the label {quoted(text)}, and counts "
                        "as a number. If it means missing, add it to na_values=.",
                        serious=True,
                    )
            if self.reading.point_assumed and numerals.looks_grouped(own[:: 1 + len(own) // 5000]):
                self.report.add(
                    f"In {name!r}, small numbers with three decimals stand beside whole "
                    "hundreds. If the point groups thousands, give decimal=','.",
                    serious=True,
                )

    @contextmanager
    def locating(self, name: str, rows: Ints | None = None) -> Iterator[None]:
        """Turn the error of a cell in some `rows` of a column into one that says where it is."""
        try:
            yield
        except CellError as error:
            position = error.position if rows is None else rows[error.position]
            raise self.error(name, position, error.problem) from None


def differing_in_case(levels: "pd.Index[Any]") -> list[str]:
    """The labels that differ from another only in case."""
    if levels.dtype.kind != "O" and not pd.api.types.is_string_dtype(levels.dtype):
        return []
    text = "".join(names := levels.tolist())
    if text in (text.lower(), text.upper()):
        return []
    folded = pd.Index([name.lower() for name in names], dtype=object)
    return list(levels[folded.duplicated(keep=False)])


def case_warning(columns: Sequence[str], clashes: Collection[str]) -> str:
    """The sentence for such labels. They stay apart: `Aa` is not `AA`."""
    ordered = sorted(clashes, key=lambda name: (name.lower(), name.swapcase()))
    subject = f"Column {listing(columns)}" if any(columns) else "family="
    return (
        f"{subject} has values that differ only in case, and they are kept apart: "
        f"{listing(ordered, 4)}. If they are the same, spell them alike."
    )


def _mostly_numbers(values: Floats, others: "pd.Series[Any]") -> bool:
    """Whether numbers outnumber the text, counting cells or distinct values, but no placeholder."""
    numbers, texts = values[~np.isnan(values)], others.astype(object).map(cells.clean)
    words = [text for text in texts.unique() if not PLACEHOLDER.fullmatch(text)]
    if not len(numbers):
        return False
    return bool(len(numbers) >= texts.isin(words).sum() or len(np.unique(numbers)) > 2 * len(words))
