"""`RawTable`: a table whose header is known, and whose columns are fetched when they are named.

A file's sheet and header are found by the column names that the user asked for. Tables that know
their own names and types (pandas, polars, Arrow and Parquet) need no such search, and are opened
here too.
"""

import io
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import pandas as pd

from mfam._errors import InputError, choose, listing, option, require, unknown
from mfam._notes import Note, fact
from mfam.io import limits
from mfam.io.cells import clean
from mfam.io.files import reader_errors
from mfam.io.options import Reading
from mfam.io.table import Columns, TypedTable

#: How many rows `RawTable.top` looks at.
TOP_ROWS = 50
#: The column that R's row names become, in a table that is opened as a matrix.
ROW_NAMES = "(row names)"
#: How many unused columns are looked at, to tell whether two rows are copies.
_OTHER_COLUMNS = 50


@dataclass(frozen=True, eq=False)
class RawTable:
    """An open table of any format: its header is known, and columns are fetched when named.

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
    notes: list[Note]
    value_labels: Mapping[int, Mapping[float, str]] = field(default_factory=dict)
    is_part: bool = False

    def __contains__(self, name: object) -> bool:
        return len(self._candidates(clean(name))) == 1

    def find(self, *aliases: str) -> str | None:
        """The table's spelling of the first of some column names that it has, or None."""
        places = (self._place(alias) for alias in aliases)
        return next((self.names[place] for place in places if place is not None), None)

    def words(self) -> dict[str, set[str]]:
        """The text near the top of each column that can be named."""
        labels = {place: texts.values() for place, texts in self.value_labels.items()}
        return {
            self.names[place]: {cell.strip() for cell in cells if isinstance(cell, str)}
            for place, cells in {**self.top(), **labels}.items()
            if place < len(self.names) and self.names[place] and self.names[place] in self
        }

    def load(self, labels: Iterable[str | None], numbers: Iterable[str] = ()) -> TypedTable:
        """Fetch the columns in `labels`, which are kept as text, and those in `numbers`."""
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
        fetched = {place: position for position, place in enumerate(chosen)}
        by_name = Columns(frame, {name: fetched[place] for name, place in places.items()})
        labelled = {n: self.value_labels[p] for n, p in places.items() if p in self.value_labels}
        others = None if self.is_part else partial(self._other_columns, chosen, frame.index)
        return TypedTable(self.origin, by_name, frame.index, reading, self.notes, labelled, others)

    def _other_columns(self, loaded: Collection[int], rows: "pd.Index[Any]") -> pd.DataFrame:
        """The first columns that are not `loaded`, less row names; none, if any is unreadable."""
        places = [place for place, name in enumerate(self.names) if name and place not in loaded]
        with suppress(InputError):
            if places:
                frame, _ = self.fetch(dict.fromkeys(places[:_OTHER_COLUMNS], True))
                return frame if len(frame) == len(rows) else frame.reindex(rows)
        return pd.DataFrame(index=rows)

    @cached_property
    def _places(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        """The positions of the columns by exact name, and by name in lower case."""
        exact: dict[str, list[int]] = {}
        folded: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            exact.setdefault(name, []).append(place)
            folded.setdefault(name.casefold(), []).append(place)
        return exact, folded

    def _candidates(self, name: str) -> list[int]:
        """The positions of the columns with a name. Case is ignored if none matches exactly."""
        exact, folded = self._places
        return exact.get(name) or folded.get(name.casefold(), [])

    def _place(self, name: str) -> int | None:
        """The position of the one column with a name, or None. Several are refused."""
        if len(places := self._candidates(clean(name))) > 1:
            raise InputError(f"There are several columns {clean(name)!r} in {self.origin}.")
        return places[0] if places else None


def by_column(rows: Iterable[Sequence[object]]) -> dict[int, list[object]]:
    """Rows of cells, which may differ in length, as the cells of each column by its position."""
    columns: dict[int, list[object]] = {}
    for row in rows:
        for place, cell in enumerate(row):
            columns.setdefault(place, []).append(cell)
    return columns


#: How many rows of titles and comments may stand above the header.
_HEADER_SEARCH_ROWS = 200


class Header(NamedTuple):
    """The likeliest header: how many wanted names it has, its row from 0, and its names."""

    score: int
    row: int
    names: list[str]


def find_header(rows: Iterable[Iterable[object]], wanted: Collection[str]) -> Header:
    """The header: the first row with the most `wanted` names.

    Among rows that have equally many but not all of them, the one with the most names wins. With
    nothing `wanted`, it is the first row that has several.
    """
    folded = {clean(name).casefold() for name in wanted}
    best, best_key = Header(0, 0, []), (0, 0)
    for row, cells in enumerate(rows):
        names = [clean(cell) for cell in cells]
        if not folded and sum(map(bool, names)) > 1:
            return Header(0, row, names)
        score = len(folded.intersection(name.casefold() for name in names))
        key = score, 0 if score == len(folded) else sum(map(bool, names))
        if key > best_key:
            best, best_key = Header(score, row, names), key
        if row == _HEADER_SEARCH_ROWS or 0 < score == len(folded):
            break
    return best


def choose_sheet(
    headers: Mapping[str, Header],
    hidden: Collection[str],
    named: str | None,
    noun: str,
    origin: str,
    notes: list[Note],
) -> tuple[str, str]:
    """Which of a file's tables to read, and what messages call it. A hidden one must be `named`."""
    if named is None:
        score = max(header.score for header in headers.values())
        best = [title for title, header in headers.items() if header.score == score]
        if not (shown := [title for title in best if title not in hidden]):
            raise InputError(
                f"In {origin}, the {noun} that best fits your columns, {best[0]!r}, is hidden. "
                f"Check their names, or choose it with {option('sheet')}."
            )
        if len(shown) > 1 and score:
            raise InputError(
                f"In {origin}, the {noun}s {listing(shown)} all fit. Choose with {option('sheet')}."
            )
        named = shown[0]
    choose(noun, named, headers)
    if len(headers) > 1:
        origin = f"{noun} {named!r} of {origin}"
        notes.append(fact("sheet_chosen", f"Read {origin}."))
    return named, origin


def open_frame(table: Any, origin: str, reading: Reading, notes: list[Note]) -> RawTable:
    """Open a table in memory: a dict of columns, or a pandas, polars or Arrow table."""
    if isinstance(table, Mapping):
        try:
            table = pd.DataFrame(table)
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot make a table of that dict: {error}.") from None
    if isinstance(table, pd.DataFrame):
        return _open_pandas(table, origin, reading, notes)
    import narwhals as nw

    if is_dask(table):
        raise InputError("Only from_long takes a Dask DataFrame. Pass table.compute().")
    frame = nw.from_native(table, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise InputError(
            f"Expected a path, or a pandas, polars or Arrow table; not {type(table).__name__}."
        )
    with reader_errors(origin, "a query"):
        schema = frame.collect_schema()
    names = schema.names()

    def fetch(columns: dict[int, bool]) -> tuple[pd.DataFrame, Reading]:
        with reader_errors(origin, "a query"):
            chosen = frame.select([names[place] for place in columns]).lazy().collect()
        return _to_pandas(chosen, columns), reading

    def top() -> dict[int, Any]:
        kinds = (nw.String, nw.Categorical, nw.Enum)
        texts = {place: name for place, name in enumerate(names) if schema[name] in kinds}
        if not texts:
            return {}
        with reader_errors(origin, "a query"):
            head = frame.select(list(texts.values())).head(TOP_ROWS).lazy().collect()
        return {place: head[name].to_list() for place, name in texts.items()}

    return RawTable(origin, list(map(clean, names)), fetch, top, notes)


def open_parquet(data: bytes, origin: str, reading: Reading, notes: list[Note]) -> RawTable:
    """Open the bytes of a Parquet file. Only the columns that are fetched are decoded."""
    parquet = require("pyarrow.parquet", "formats", f"The Parquet file {origin}")
    with reader_errors(origin, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        names, metadata = file.schema_arrow.names, file.metadata
    limits.check_columns(len(names), origin)

    def fetch(columns: dict[int, bool]) -> tuple[pd.DataFrame, Reading]:
        import narwhals as nw

        with reader_errors(origin, "Parquet"):
            groups = map(metadata.row_group, range(metadata.num_row_groups))
            stated = sum(group.total_byte_size for group in groups)
            size = max(stated, 8 * metadata.num_rows * len(columns))
            limits.check_unpacked(size, len(data), origin)
            table = file.read([names[place] for place in columns], use_threads=False)
            frame = _to_pandas(nw.from_native(table), columns)
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), reading

    def top() -> dict[int, Any]:
        texts = [field.name for field in file.schema_arrow if "string" in str(field.type)]
        with reader_errors(origin, "Parquet"):
            for head in file.iter_batches(TOP_ROWS, columns=texts, use_threads=False):
                return {names.index(name): cells for name, cells in head.to_pydict().items()}
        return {}

    return RawTable(origin, list(map(clean, names)), fetch, top, notes)


def is_dask(table: object) -> bool:
    """Whether a table is a Dask DataFrame, without importing Dask."""
    return type(table).__module__.startswith("dask") and hasattr(table, "columns")


def _open_pandas(table: pd.DataFrame, origin: str, reading: Reading, notes: list[Note]) -> RawTable:
    """Open a pandas table, in which the named levels of the index count as columns too."""
    names = list(map(clean, table.columns))
    levels = [n for n in table.index.names if isinstance(n, str) and clean(n) not in names]

    def fetch(columns: dict[int, bool]) -> tuple[pd.DataFrame, Reading]:
        frame = table
        if max(columns) >= len(names):
            frame = table.assign(**{n: table.index.get_level_values(n) for n in levels})
        return (frame if len(columns) == frame.shape[1] else frame.iloc[:, list(columns)]), reading

    def top() -> dict[int, Any]:
        places = [place for place, dtype in enumerate(table.dtypes) if dtype.kind in "OU"]
        return {place: table.iloc[:TOP_ROWS, place].tolist() for place in places}

    return RawTable(origin, [*names, *map(clean, levels)], fetch, top, notes)


def _stated_order(column: Any) -> list[str] | None:
    """The categories of an Enum or of Arrow's ordered dictionary; None for any other column."""
    import narwhals as nw

    native = column.to_native()
    if column.dtype == nw.Enum:
        return list(native.dtype.categories)
    if getattr(getattr(native, "type", None), "ordered", False):
        return native.combine_chunks().dictionary.cast("string").drop_null().to_pylist() or None
    return None


def _to_pandas(frame: Any, columns: dict[int, bool]) -> pd.DataFrame:
    """Convert without needing pyarrow, and without letting an ID pass through floats."""
    import narwhals as nw

    converted: dict[int, Any] = {}
    for (place, text), name in zip(columns.items(), frame.columns, strict=True):
        column = frame.get_column(name)
        dtype = column.dtype
        if dtype in (nw.Categorical, nw.Enum):
            order = _stated_order(column)
            converted[place] = pd.Categorical(column.cast(nw.String).to_numpy(), order, bool(order))
        elif dtype.is_float() or (dtype.is_integer() and not (text and column.null_count())):
            converted[place] = column.to_numpy()
        else:
            converted[place] = pd.Series(column.to_list(), dtype=object)
    return pd.DataFrame(converted, copy=False)
