"""A table whose header is known, and whose columns are fetched only when they are named."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from mfam._errors import InputError, unknown
from mfam._notes import Report
from mfam.io.cells import clean
from mfam.io.options import Reading
from mfam.io.table import TypedTable

#: How many rows `RawTable.top` looks at.
TOP_ROWS = 50


@dataclass(frozen=True, eq=False)
class RawTable:
    """What every kind of file and table is opened as.

    Attributes:
        origin: What messages call it.
        fetch: Takes the positions of some columns, each with whether it must be kept as text.
            Gives those columns in order, indexed by what messages call the rows; and the options
            as the cells have settled them.
        top: Gives the first few cells of each column that can hold text, by its position.
        value_labels: By position, the text that the file gives for a column's numbers.
        is_part: Whether it is one partition of a table, and so may be empty.
    """

    origin: str
    names: Sequence[str]
    fetch: Callable[[dict[int, bool]], tuple[pd.DataFrame, Reading]]
    top: Callable[[], Mapping[int, Iterable[object]]]
    report: Report
    value_labels: Mapping[int, Mapping[float, str]] = field(default_factory=dict)
    is_part: bool = False

    def __contains__(self, name: object) -> bool:
        return len(self._candidates(clean(name))) == 1

    def find(self, *aliases: str) -> str | None:
        """The table's own name for the first of these columns that it has."""
        places = (self._place(alias) for alias in aliases)
        return next((self.names[place] for place in places if place is not None), None)

    def words(self) -> dict[str, set[str]]:
        """The text near the top of each column that can be named."""
        cells = {**self.top(), **{p: own.values() for p, own in self.value_labels.items()}}
        return {
            self.names[place]: {cell.strip() for cell in own if isinstance(cell, str)}
            for place, own in cells.items()
            if place < len(self.names) and self.names[place] and self.names[place] in self
        }

    def load(self, labels: Iterable[str | None], numbers: Iterable[str] = ()) -> TypedTable:
        """Fetch the columns that hold text, and those that may hold numbers."""
        wanted = dict.fromkeys(numbers, False) | {n: True for n in labels if n is not None}
        places = {}
        for name in wanted:
            if (place := self._place(name)) is None:
                raise unknown("column", name, filter(None, self.names), f" in {self.origin}")
            places[name] = place
        chosen = dict(sorted((places[name], text) for name, text in wanted.items()))
        frame, reading = self.fetch(chosen)
        if not (len(frame) or self.is_part):
            raise InputError(f"There are no rows of data in {self.origin}.")
        columns = {place: column for place, (_, column) in zip(chosen, frame.items(), strict=True)}
        by_name = {name: columns[place] for name, place in places.items()}
        labelled = {n: self.value_labels[p] for n, p in places.items() if p in self.value_labels}
        return TypedTable(self.origin, by_name, frame.index, reading, self.report, labelled)

    @cached_property
    def _places(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        exact: dict[str, list[int]] = {}
        folded: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            exact.setdefault(name, []).append(place)
            folded.setdefault(name.casefold(), []).append(place)
        return exact, folded

    def _candidates(self, name: str) -> list[int]:
        """Case is ignored if no name matches as it stands."""
        exact, folded = self._places
        return exact.get(name) or folded.get(name.casefold(), [])

    def _place(self, name: str) -> int | None:
        if len(places := self._candidates(clean(name))) > 1:
            raise InputError(f"There are several columns {clean(name)!r} in {self.origin}.")
        return places[0] if places else None


def by_column(rows: Iterable[Sequence[object]]) -> dict[int, list[object]]:
    """Rows of cells, which may differ in length, as `RawTable.top` gives them."""
    columns: dict[int, list[object]] = {}
    for row in rows:
        for place, cell in enumerate(row):
            columns.setdefault(place, []).append(cell)
    return columns
