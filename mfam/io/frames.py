"""Tables that know their own types: pandas, polars, Arrow and Parquet."""

import io
from collections.abc import Mapping
from typing import Any

import pandas as pd

from mfam._errors import InputError, require
from mfam._notes import Report
from mfam.io import limits
from mfam.io.cells import clean
from mfam.io.files import undamaged
from mfam.io.options import Reading
from mfam.io.raw import TOP_ROWS, RawTable


def open_frame(table: Any, origin: str, reading: Reading, report: Report) -> RawTable:
    """A table in memory."""
    if isinstance(table, Mapping):
        try:
            table = pd.DataFrame(table)
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot make a table of that dict: {error}.") from None
    if isinstance(table, pd.DataFrame):
        return _open_pandas(table, origin, reading, report)
    import narwhals as nw

    if is_dask(table):
        raise InputError("Only from_long takes a Dask DataFrame. Pass table.compute().")
    frame = nw.from_native(table, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise InputError(
            f"Expected a path, or a pandas, polars or Arrow table; not {type(table).__name__}."
        )
    with undamaged(origin, "a query"):
        schema = frame.collect_schema()
    names = schema.names()

    def fetch(columns: dict[int, bool]) -> tuple[pd.DataFrame, Reading]:
        with undamaged(origin, "a query"):
            chosen = frame.select([names[place] for place in columns]).lazy().collect()
        return _to_pandas(chosen, columns), reading

    def top() -> dict[int, Any]:
        kinds = (nw.String, nw.Categorical, nw.Enum)
        texts = {place: name for place, name in enumerate(names) if schema[name] in kinds}
        if not texts:
            return {}
        with undamaged(origin, "a query"):
            head = frame.select(list(texts.values())).head(TOP_ROWS).lazy().collect()
        return {place: head[name].to_list() for place, name in texts.items()}

    return RawTable(origin, list(map(clean, names)), fetch, top, report)


def open_parquet(data: bytes, origin: str, reading: Reading, report: Report) -> RawTable:
    """A Parquet file."""
    parquet = require("pyarrow.parquet", "formats", f"The Parquet file {origin}")
    with undamaged(origin, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        names, metadata = file.schema_arrow.names, file.metadata
    limits.check_columns(len(names), origin)

    def fetch(columns: dict[int, bool]) -> tuple[pd.DataFrame, Reading]:
        import narwhals as nw

        with undamaged(origin, "Parquet"):
            groups = map(metadata.row_group, range(metadata.num_row_groups))
            stated = sum(group.total_byte_size for group in groups)
            size = max(stated, 8 * metadata.num_rows * len(columns))
            limits.check_unpacked(size, len(data), origin)
            table = file.read([names[place] for place in columns], use_threads=False)
            frame = _to_pandas(nw.from_native(table), columns)
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), reading

    def top() -> dict[int, Any]:
        texts = [field.name for field in file.schema_arrow if "string" in str(field.type)]
        with undamaged(origin, "Parquet"):
            for head in file.iter_batches(TOP_ROWS, columns=texts, use_threads=False):
                return {names.index(name): cells for name, cells in head.to_pydict().items()}
        return {}

    return RawTable(origin, list(map(clean, names)), fetch, top, report)


def is_dask(table: object) -> bool:
    """Whether a table is a Dask DataFrame, without importing Dask."""
    return type(table).__module__.startswith("dask") and hasattr(table, "columns")


def _open_pandas(table: pd.DataFrame, origin: str, reading: Reading, report: Report) -> RawTable:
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

    return RawTable(origin, [*names, *map(clean, levels)], fetch, top, report)


def _to_pandas(frame: Any, columns: dict[int, bool]) -> pd.DataFrame:
    """Convert without needing pyarrow, and without letting an ID pass through floats."""
    import narwhals as nw

    converted: dict[int, Any] = {}
    for (place, text), name in zip(columns.items(), frame.columns, strict=True):
        column = frame.get_column(name)
        dtype = column.dtype
        if dtype in (nw.Categorical, nw.Enum):
            converted[place] = pd.Categorical(column.cast(nw.String).to_numpy())
        elif dtype.is_float() or (dtype.is_integer() and not (text and column.null_count())):
            converted[place] = column.to_numpy()
        else:
            converted[place] = pd.Series(column.to_list(), dtype=object)
    return pd.DataFrame(converted, copy=False)
