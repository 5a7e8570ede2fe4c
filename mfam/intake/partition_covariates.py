"""The covariates of a Dask table, each read in one way in all its partitions.

Whether a column holds numbers or categories, and which levels it has, depends on the whole of it.
So the workers count its distinct cells, and the client reads a column rebuilt from those counts
just as it reads a table in memory.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError
from mfam._typing import Floats
from mfam.families.members import Covariate
from mfam.intake.sexes import plain_sex
from mfam.io import limits, parsing
from mfam.io.cells import distinct_cells
from mfam.io.table import Columns, TypedTable

#: Only this many of a column's commonest cells are counted: far too many for categories.
_MOST_CELLS = 5 * limits.LEVELS
#: A longer column is rebuilt at about this length, with its cells in the same proportions.
_MOST_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class CellCounts:
    """A frequency table of a column. Those of different partitions add up.

    Attributes:
        cells: Each distinct cell that is not null, indexed by the first row that has it.
        counts: How many rows have each cell.
    """

    cells: "pd.Series[Any]"
    counts: Floats

    @classmethod
    def of(cls, column: "pd.Series[Any]", weights: Floats | None = None) -> "CellCounts":
        """Count the cells of a column, whose rows may each stand for several."""
        codes = distinct_cells(column).codes
        rows = np.flatnonzero(codes >= 0)
        first = rows[np.unique(codes[rows], return_index=True)[1]]
        counts = np.bincount(codes[rows], None if weights is None else weights[rows])
        commonest = np.sort(np.argsort(-counts, kind="stable")[:_MOST_CELLS])
        return cls(column.iloc[first[commonest]], counts[commonest].astype(float))

    def __add__(self, other: "CellCounts") -> "CellCounts":
        if self.cells.empty or other.cells.empty:
            return other if self.cells.empty else self
        cells = pd.concat([self.cells, other.cells])
        return CellCounts.of(cells, np.append(self.counts, other.counts))

    def column(self) -> "pd.Series[Any]":
        """A column with every one of these cells, as often as in the table or in proportion."""
        fraction = _MOST_ROWS / max(self.counts.sum(), _MOST_ROWS)
        return self.cells.repeat(np.ceil(self.counts * fraction).astype(np.intp))


@dataclass(frozen=True, eq=False)
class CovariateType:
    """How one covariate is read. Between partitions it travels as floats, with NaN for missing.

    Attributes:
        levels: The levels in the whole table, or None for numbers and dates.
        codes: The place in `levels` of each label in the column, or -1 if it means missing.
        known_dates: For dates, distinct cells from the whole table. They are read along with each
            partition, whose own cells may not tell whether the day or the month comes first.
    """

    levels: "pd.Index[Any] | None" = None
    codes: Mapping[str, int] | None = None
    known_dates: "pd.Series[Any] | None" = None

    def encode(self, table: TypedTable, name: str) -> Floats:
        """A partition's column as numbers, days or the codes of levels."""
        if self.codes is None:
            return self._numbers_or_days(table, name)
        labels = table.labels(name)
        codes = np.array([*(self.codes[label] for label in labels.names), -1])[labels.codes]
        return np.where(codes < 0, np.nan, codes)

    def _numbers_or_days(self, table: TypedTable, name: str) -> Floats:
        column = table.columns[name]
        if self.known_dates is not None:
            column = pd.concat([column, self.known_dates]) if len(column) else self.known_dates
            with table.locating(name):
                times = parsing.parse_times(column, table.reading.missing.at(name))
            if times is not None:
                return times.values[: len(table)]
        return table.numbers([name], may_be_ordinal=False)[:, 0]

    def decode(self, values: Floats) -> Covariate:
        """The covariate that some encoded values stand for."""
        if self.levels is None:
            return values
        return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(np.intp), self.levels)


@dataclass(frozen=True)
class CovariateColumns:
    """The columns of a Dask table that are to be covariates.

    Attributes:
        named: Those that the user named, each with whether it is categorical whatever it holds.
        unasked: The column of sexes, which is kept only if its coding is plain.
    """

    named: Mapping[str, bool]
    unasked: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        """The names of all the columns."""
        return [*self.named, *self.unasked]

    def count_cells(self, table: TypedTable) -> dict[str, CellCounts]:
        """A partition's frequency table of each column that may hold categories."""
        counts = {}
        for name in self.names:
            column = table.columns[name]
            if column.dtype.kind in "iuf" and name in self.named and not self.named[name]:
                continue
            try:
                with table.locating(name):
                    counts[name] = CellCounts.of(column)
            except InputError:
                if name in self.named:
                    raise
                counts[name] = CellCounts.of(column.iloc[:0])
        return counts

    def types(
        self, empty: TypedTable, counts: Mapping[str, CellCounts]
    ) -> dict[str, CovariateType]:
        """Decide how to read each covariate.

        Args:
            empty: The table without its rows. It receives any warnings.
            counts: The sum of `count_cells` over all partitions.
        """
        types = {}
        for name in self.names:
            if name not in counts:
                types[name] = CovariateType()
                continue
            cells = counts[name].column()
            table = replace(empty, columns=Columns(cells.to_frame(), {name: 0}), index=cells.index)
            if name in self.named:
                # Joining partitions whose categories differ loses the categorical dtype.
                declared = isinstance(empty.columns[name].dtype, pd.CategoricalDtype)
                column = table.covariate(name, self.named[name] or declared)
                if isinstance(column, pd.Categorical) and len(column.categories) > limits.LEVELS:
                    raise InputError(
                        f"The covariate {name!r} has more than {limits.LEVELS:,} levels, the limit "
                        "for a Dask table. Leave it out, or pass table.compute() to from_long."
                    )
                types[name] = _type_of(table, name, column)
            elif plain := plain_sex(table, [name]):
                types[name] = _type_of(table, name, plain[name])
        return types


def _type_of(table: TypedTable, name: str, covariate: Covariate) -> CovariateType:
    """The type that reads a column of a table as the covariate that was made of it."""
    if not isinstance(covariate, pd.Categorical):
        cells = table.columns[name]
        is_dated = parsing.parse_times(cells, table.reading.missing.at(name)) is not None
        return CovariateType(known_dates=cells.drop_duplicates() if is_dated else None)
    labels = table.labels(name)
    codes = np.full(len(labels.levels), -1)
    labelled = labels.codes >= 0
    codes[labels.codes[labelled]] = covariate.codes[labelled]
    return CovariateType(covariate.categories, dict(zip(labels.names, codes.tolist(), strict=True)))
