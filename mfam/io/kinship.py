"""Relationship matrices: from a labelled array or table, GCTA's `.grm.bin` or PLINK's `.rel`.

The IDs are read first, so that only the rows of the individuals who need them are kept.
"""

import io
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from mfam._errors import InputError, counted, listing, option, quoted
from mfam._linalg import chunks
from mfam._memory import expect
from mfam._notes import Note
from mfam._typing import Floats, Ints
from mfam.io import limits
from mfam.io.cells import CellError, Labels, clean, labels
from mfam.io.files import FilePath, as_text, name_of, read_file, reader_errors
from mfam.io.formats import open_table
from mfam.io.options import Reading
from mfam.io.parsing import decimal_marks
from mfam.io.raw import ROW_NAMES
from mfam.io.spelling import as_digits
from mfam.io.text import WHITESPACE, split_rows

#: How the name of a file of values ends, and that of its file of IDs.
_ENDINGS = {".grm.bin": ".grm.id", ".rel": ".rel.id", ".rel.gz": ".rel.id"}
_AS_GRM_BIN = "Write it again with --make-grm-bin, in GCTA or PLINK."
_AS_REL = (
    "If it holds only the values, rename it NAME.rel, and list the FID and IID of its rows in "
    "NAME.rel.id: they are the first two columns of the .fam file that it was made from."
)
_AS_TABLE = "It needs the IDs as its header, and again as its first column"
#: The matrices that are not read, by how their names end: what each is, and how to convert it.
_OTHER_FORMATS = {
    ".grm.gz": ("GCTA's or PLINK's list of pairs", _AS_GRM_BIN),
    ".grm.sp": ("GCTA's sparse matrix", _AS_GRM_BIN),
    ".grm.N.bin": ("GCTA's counts of markers", "Give the .grm.bin file that goes with it."),
    ".rel.bin": ("PLINK's binary matrix", _AS_GRM_BIN),
    ".cXX.txt": ("GEMMA's centred matrix, which has no IDs", _AS_REL),
    ".sXX.txt": ("GEMMA's standardised matrix, which has no IDs", _AS_REL),
}
#: The most columns of a table besides its values: row numbers, FIDs and IDs, say.
_MOST_OTHER_COLUMNS = 3
#: About what a table takes while it is parsed: for each cell, or for each byte of its file.
_BYTES_PER_CELL, _BYTES_PER_BYTE = 40, 6
#: The two triangles may differ by this fraction of the largest value on the diagonal.
_ROUNDING = 1e-5
#: About how many values are compared at a time.
_BLOCK = 1 << 20


class MatrixIds(NamedTuple):
    """The family ID, which is "" if there are none, and the own ID on each row, as text."""

    family: NDArray[Any]
    person: NDArray[Any]

    @property
    def names(self) -> NDArray[Any]:
        """`family:own`, or the own ID alone where there is no family ID."""
        return np.where(self.family == "", self.person, self.family + ":" + self.person)

    @property
    def keys(self) -> pd.MultiIndex:
        """Both IDs, as an index."""
        return pd.MultiIndex.from_arrays([self.family, self.person])


class MatrixRows(NamedTuple):
    """Some rows of a matrix, with all its columns; and its whole diagonal."""

    values: Floats
    diagonal: Floats


class OpenMatrix(NamedTuple):
    """A matrix whose IDs are known, and whose rows are read on request.

    Attributes:
        origin: What messages call it.
        fetch: Reads some rows, given in rising order, into new arrays.
        may_be_numbered: Whether its labels have the form that pandas or R gives to row numbers.
    """

    origin: str
    ids: MatrixIds
    fetch: Callable[[Ints], MatrixRows]
    may_be_numbered: bool = False

    def load(self, rows: Ints) -> MatrixRows:
        """Some rows, in rising order. They must be finite, and symmetric among themselves."""
        values, diagonal = self.fetch(rows)
        if not (np.isfinite(values).all() and np.isfinite(diagonal).all()):
            pairs = [(rows[i], j) for i, j in np.argwhere(~np.isfinite(values))[:1]]
            pairs += [(i, i) for i in np.flatnonzero(~np.isfinite(diagonal))]
            raise InputError(
                f"In {self.origin}, some values are NaN or infinite, such as that of "
                f"{' and '.join(map(quoted, self.ids.names[list(pairs[0])]))}. Leave out "
                "individuals with no genotypes, and write 0 for an unrelated pair."
            )
        self._make_symmetric(values, rows, _ROUNDING * np.abs(diagonal).max())
        return MatrixRows(values, diagonal)

    def _make_symmetric(self, values: Floats, rows: Ints, tolerance: float) -> None:
        """Refuse triangles that differ, and average away a difference that rounding explains."""
        for run in chunks(len(rows), len(rows), _BLOCK):
            lower, upper = values[run, rows[: run.stop]], values[: run.stop, rows[run]].T
            if np.array_equal(lower, upper):
                continue
            for i, j in np.argwhere(np.abs(lower - upper) > tolerance)[:1]:
                pair = " and ".join(map(quoted, self.ids.names[rows[[run.start + i, j]]]))
                raise InputError(
                    f"The values of {self.origin} are not symmetric: {pair} have {lower[i, j]:g} "
                    f"one way and {upper[i, j]:g} the other. Give both triangles."
                )
            mean = (lower + upper) / 2
            values[run, rows[: run.stop]], values[: run.stop, rows[run]] = mean, mean.T


def open_matrix(kinship: Any, notes: list[Note]) -> OpenMatrix:
    """Open a labelled array, or a file by its path or its prefix. Its IDs are distinct."""
    if not isinstance(kinship, str | os.PathLike):
        return _open_labelled(kinship, "the relationship matrix")
    values_file, id_file = _files_of(kinship)
    if id_file is None:
        return _open_table(values_file, notes)
    ids = _read_ids(id_file, notes)
    _check_ids(ids, name_of(id_file))
    read = _read_binary if values_file.suffix == ".bin" else partial(_read_text, notes=notes)
    fetch = partial(read, values_file, len(ids.person), name_of(id_file))
    return OpenMatrix(name_of(values_file), ids, fetch)


def _check_size(n_rows: int) -> None:
    advice = "Keep only those who are measured, or use the pedigree."
    limits.check(n_rows, limits.MATRIX_ROWS, "The relationship matrix", "individuals", advice)


def _check_ids(ids: MatrixIds, origin: str) -> None:
    """Refuse too many people, nobody, and labels that are blank or repeated."""
    _check_size(len(ids.person))
    if not len(ids.person):
        raise InputError(f"There is nobody in {origin}.")
    if (ids.person == "").any():
        raise InputError(f"In {origin}, an ID is missing.")
    if (again := ids.keys.duplicated()).any():
        raise InputError(
            f"In {origin}, IDs are repeated: {listing(dict.fromkeys(ids.names[again]), 4)}. Each "
            "individual must have one row and one column."
        )


def _open_table(path: Path, notes: list[Note]) -> OpenMatrix:
    """A file with a column for each ID, and a row for each.

    The rows' IDs are in one of the first columns, or in the last as pandas writes Parquet. Without
    any, the rows are taken to be in the order of the columns.
    """
    step = f"the table {name_of(path)}", "Keep only the measured in it, or save it as a .grm.bin"
    expect(n_bytes := _BYTES_PER_BYTE * path.stat().st_size, *step)
    source = open_table(path, [], Reading.of({}), notes, as_matrix=True)
    origin, names, unnamed = source.origin, list(source.names), [ROW_NAMES]
    if "" in names:  # The first column with no name may hold the IDs, and is known by its number.
        unnamed.append(f"({names.index('') + 1})")
        names[names.index("")] = unnamed[-1]
    source, names = replace(source, names=names), list(filter(None, names))
    _check_size(len(names) - _MOST_OTHER_COLUMNS)
    if len(names) < 2 or len(set(names)) < len(names):
        raise InputError(f"The first row of {origin} has no distinct IDs. {_AS_TABLE}. {_AS_REL}")
    ends = source.load([*names[:_MOST_OTHER_COLUMNS][::-1], names[-1]])
    cells = {name: _as_text(ends.labels(name)) for name in ends.columns}
    rows = np.flatnonzero(np.any([column != "" for column in cells.values()], axis=0))
    cells = {name: column[rows] for name, column in cells.items()}
    id_column, found = _id_column(cells, names, unnamed)
    header = [name for name in found if name is not None]
    own_ids = np.array(header, dtype=object) if id_column is None else cells[id_column]
    if None in found:
        problem = f"{quoted(own_ids[found.index(None)])} has no column. {_AS_TABLE}"
        raise ends.error(str(id_column), rows[found.index(None)], problem)
    if len(header) != len(rows) or len(names) > len(header) + _MOST_OTHER_COLUMNS:
        raise InputError(
            f"The file {origin} has {counted(len(rows), 'row')} under the header "
            f"{listing(names, 4)}, and so is no labelled matrix. {_AS_TABLE}. If it lists pairs, "
            f"spread it into a square, as pandas.pivot does. {_AS_REL}"
        )
    expect(max(n_bytes, _BYTES_PER_CELL * len(rows) ** 2), *step)
    values = source.load([], header).numbers(header, rows, may_be_ordinal=False)
    expect(values.nbytes, *step)  # Only the values are held from here on.
    matrix = _open_labelled(pd.DataFrame(values, own_ids, own_ids, copy=False), origin)
    for name in (name for name in cells if name.lstrip("#").upper() == "FID"):
        matrix = matrix._replace(ids=MatrixIds(cells[name], own_ids))
    # R gives these names to a matrix that has none, as it does to one with the IDs 1, 2, ...
    is_as_in_r = header == [f"X{n + 1}" for n in range(len(header))]
    return matrix._replace(may_be_numbered=is_as_in_r and id_column in unnamed)


def _id_column(
    cells: Mapping[str, NDArray[Any]], names: list[str], unnamed: list[str]
) -> tuple[str | None, list[str | None]]:
    """Of some columns, the first whose cells name the most others; and what each of those names.

    If no column names most others, the header alone has the IDs.
    """
    best: tuple[str | None, list[str | None]] = None, [n for n in names if n != ROW_NAMES]
    most = 0
    for name, ids in cells.items():
        is_counted = name == ROW_NAMES and list(ids) == [str(n + 1) for n in range(len(ids))]
        if is_counted or decimal_marks(name):
            continue
        # The columns before that of the IDs hold other labels, though one may be called "...1".
        others = names[:-1] if name == names[-1] else names[names.index(name) + 1 :]
        found = _columns_named(ids, [other for other in others if other not in unnamed])
        if (n_named := len(set(found) - {None})) > max(most, len(ids) / 2):
            best, most = (name, found), n_named
    return best


def _columns_named(ids: Iterable[str], names: Sequence[str]) -> list[str | None]:
    """The column of each ID, or None. In R or Stata that of 17 is X17 or _17, and of a-b, a.b."""

    def plain(text: str) -> str:
        return re.sub(r"[\W_]", "", as_digits(text)).casefold()

    uses = Counter(map(plain, names))
    exact = {name: name for name in names if name}
    near = {key: name for name in exact if uses[key := plain(name)] == 1}
    return [exact.get(i) or near.get(plain(i)) or near.get(f"x{plain(i)}") for i in ids]


def _as_text(ids: Labels) -> NDArray[Any]:
    """Each row's label, with "" for none."""
    return np.array([*ids.names, ""], dtype=object)[ids.codes]


def _open_labelled(kinship: Any, origin: str) -> OpenMatrix:
    """A DataFrame or a DataArray, whose columns are put in the order of its rows."""
    unlabelled = InputError(
        f"{option('kinship')} needs the individuals' IDs on its rows and columns, as in "
        "pandas.DataFrame(values, index=ids, columns=ids); or give the path of a file."
    )
    if not isinstance(kinship, pd.DataFrame | xr.DataArray):
        raise unlabelled
    if kinship.ndim != 2 or kinship.shape[0] != kinship.shape[1]:
        raise InputError(
            f"The relationship matrix is not square: its shape is {kinship.shape}. If a column "
            "holds the IDs, make it the index."
        )
    if isinstance(kinship, pd.DataFrame):
        axes = kinship.axes
    else:
        axes = [kinship.get_index(dimension) for dimension in kinship.dims]
    # Numbering from 0 is what an axis gets when it is given no labels.
    if any(isinstance(a, pd.RangeIndex) and a.start == 0 and len(a) for a in axes):
        raise unlabelled
    rows, columns = (_ids_of(axis, origin) for axis in axes)
    for ids in (rows, columns):
        _check_ids(ids, origin)
    order = columns.keys.get_indexer(rows.keys)
    if (order < 0).any():  # A header holds `1e+05` as text, where the index has the number.
        row_keys, column_keys = (
            MatrixIds(*map(np.vectorize(as_digits, [object]), ids)).keys for ids in (rows, columns)
        )
        if row_keys.is_unique and column_keys.is_unique:
            order = column_keys.get_indexer(row_keys)
    if (order < 0).any():
        raise InputError(
            f"The rows and columns of {origin} have different labels. Only rows have "
            f"{listing(rows.names[order < 0], 4)}, and only columns "
            f"{listing(np.delete(columns.names, order[order >= 0]), 4)}."
        )

    def fetch(chosen: Ints) -> MatrixRows:
        values, diagonal = np.empty((len(chosen), len(order))), np.empty(len(order))
        for run in chunks(len(order), len(order), _BLOCK):
            with reader_errors(origin, "numbers"):
                if isinstance(kinship, pd.DataFrame):
                    block = kinship.iloc[:, order[run]].to_numpy(float, na_value=np.nan)
                else:
                    block = np.asarray(kinship[:, order[run]], dtype=float)
            values[:, run], diagonal[run] = block[chosen], block[run].diagonal()
        return MatrixRows(values, diagonal)

    # A slice of an array with no labels keeps this kind of index.
    is_range = all(isinstance(axis, pd.RangeIndex) for axis in axes)
    return OpenMatrix(origin, rows, fetch, is_range and all(axis.name is None for axis in axes))


def _ids_of(axis: "pd.Index[Any]", origin: str) -> MatrixIds:
    """The labels of one axis, cleaned as a table's IDs are."""
    if axis.nlevels > 2:
        raise InputError(f"The labels of {origin} must be IDs, or pairs of FID and IID.")
    parts = [np.full(len(axis), "", dtype=object)]
    for level in range(axis.nlevels):
        try:
            ids = labels(pd.Series(axis.get_level_values(level)))
        except CellError as error:
            raise InputError(f"In the labels of {origin}: {error.problem}.") from None
        parts.append(_as_text(ids))
    return MatrixIds(*parts[-2:])


def _files_of(path: FilePath) -> tuple[Path, Path | None]:
    """The file of values and that of IDs, given either or their prefix. A table has no second."""
    given = os.path.expanduser(path)
    stem = given.removesuffix(".id")
    pairs = [(stem + ending, stem + id_ending) for ending, id_ending in _ENDINGS.items()]
    for ending, id_ending in _ENDINGS.items():
        for known in (ending, id_ending.removesuffix(".id")):
            if stem.endswith(known):
                prefix = stem.removesuffix(known)
                pairs.append((prefix + ending, prefix + id_ending))
    present = [pair for pair in dict.fromkeys(pairs) if os.path.isfile(pair[0])]
    present = [pair for pair in present if pair[0] == given] or present
    if not present:
        return _table_file(given), None
    if len(present) > 1:
        files = listing(Path(values).name for values, _ in present)
        raise InputError(f"Several matrices have the prefix {given!r}: {files}. Name one in full.")
    return Path(present[0][0]), Path(present[0][1])


def _table_file(given: str) -> Path:
    """The path of a file that may be a labelled table. Other formats of matrix are refused."""
    prefix = re.sub(r"(\.grm|\.rel)?(\.id)?$", "", given)
    for ending, (kind, remedy) in _OTHER_FORMATS.items():
        path = given if given.endswith(ending) else prefix + ending
        if os.path.isfile(path) and (path == given or prefix != given or not os.path.isfile(given)):
            raise InputError(f"The file {name_of(path)} is {kind}. mfam cannot read that. {remedy}")
    if not os.path.isfile(given):
        raise InputError(
            f"Found no relationship matrix at {given!r}. Give the path of a labelled table; or the "
            "path or the prefix of a .grm.bin file with its .grm.id, or of a .rel with its .rel.id."
        )
    return Path(given)


def _text_of(path: Path, notes: list[Note]) -> bytes:
    """The contents of a text file, which may be packed."""
    data, kind = read_file(path, notes)
    if kind != "text":
        raise InputError(f"The file {name_of(path)} must be text, but its format is {kind}.")
    return as_text(data, name_of(path), None, notes)


def _read_ids(path: Path, notes: list[Note]) -> MatrixIds:
    """A file with a line for each person: FID and IID, or IID alone, perhaps under a header."""
    data = _text_of(path, notes)
    n_lines = len(re.findall(rb"\S.*", data))
    sep = next((s for s in "\t;,|" if data.count(s.encode()) >= n_lines), WHITESPACE)
    rows = []
    for number, (fields, _) in enumerate(split_rows(data, sep), 1):
        cells = list(map(clean, fields))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    names = [name.lstrip("# ").upper() for name in rows[0][1]] if rows else []
    if "IID" in names:
        rows = rows[1:]
    else:
        names = ["IID"] if rows and max(len(cells) for _, cells in rows) == 1 else ["FID", "IID"]
    for number, cells in rows:
        if len(cells) != len(names):
            raise InputError(
                f"In {name_of(path)}, row {number} has {counted(len(cells), 'field')}: "
                f"{quoted(' '.join(cells))}. Each row must have {' and '.join(names)}."
            )
    table = np.array([cells for _, cells in rows], dtype=object).reshape(len(rows), len(names))
    person = table[:, names.index("IID")]
    return MatrixIds(
        table[:, names.index("FID")] if "FID" in names else np.full_like(person, ""), person
    )


def _read_binary(path: Path, n_rows: int, id_origin: str, chosen: Ints) -> MatrixRows:
    """The lower triangle with the diagonal, row by row, in single precision."""
    n_values = n_rows * (n_rows + 1) // 2
    with reader_errors(name_of(path), "a GCTA matrix"), path.open("rb") as file:
        if (size := path.stat().st_size) != 4 * n_values:
            raise InputError(
                f"The file {name_of(path)} has {counted(size, 'byte')}, but the "
                f"{counted(n_rows, 'individual')} in {id_origin} need {4 * n_values:,}. "
                "Is it cut short, or are the two files from different runs?"
            )
        triangle = (np.frombuffer(file.read(4 * (row + 1)), "<f4") for row in range(n_rows))
        return _from_triangle(triangle, n_rows, chosen)


def _from_triangle(triangle: Iterable[NDArray[Any]], n_rows: int, chosen: Ints) -> MatrixRows:
    """Some rows of a symmetric matrix, from each row's values as far as the diagonal."""
    values, diagonal = np.empty((len(chosen), n_rows)), np.empty(n_rows)
    for row, cells in enumerate(triangle):
        n_above = int(np.searchsorted(chosen, row))
        values[:n_above, row], diagonal[row] = cells[chosen[:n_above]], cells[row]
        if n_above < len(chosen) and chosen[n_above] == row:
            values[n_above, : row + 1] = cells[: row + 1]
    return MatrixRows(values, diagonal)


def _read_text(
    path: Path, n_rows: int, id_origin: str, chosen: Ints, notes: list[Note]
) -> MatrixRows:
    """A line for each individual: a lower triangle, a square, or a square with zeros above."""
    data = _text_of(path, notes)
    # Commas are decimal marks only where something else parts the values, and there is no point.
    decimal_comma = b"." not in data and re.search(rb";|\d\"?[ \t|]+\"?[-\d]", data)
    data = data.translate(bytes.maketrans(b',;|"', b".   " if decimal_comma else b"    "))
    data = data.replace("\u2212".encode(), b"-").replace("\xa0".encode(), b" ")
    lines = partial(_numbers_by_line, data, name_of(path), n_rows, id_origin)
    if not any(cells[row + 1 :].any() for row, cells in enumerate(lines(only_square=True))):
        return _from_triangle(lines(), n_rows, chosen)
    values, diagonal = np.empty((len(chosen), n_rows)), np.empty(n_rows)
    for row, cells in enumerate(lines()):
        values[chosen == row], diagonal[row] = cells, cells[row]
    return MatrixRows(values, diagonal)


def _numbers_by_line(
    data: bytes, origin: str, n_rows: int, id_origin: str, only_square: bool = False
) -> Iterator[Floats]:
    """The rows of a triangle or of a square. With `only_square`, a triangle gives none."""
    advice = f"It must be a triangle or a square for the IDs in {id_origin}, with no labels."
    row, is_square = 0, False
    for number, line in enumerate(io.BytesIO(data), 1):
        if not (cells := line.decode().split()):
            continue
        is_square = len(cells) > 1 if row == 0 else is_square
        if only_square and not is_square:
            return
        if row == n_rows:
            raise InputError(f"The file {origin} has more than {counted(row, 'row')}. {advice}")
        if len(cells) != (expected := n_rows if is_square else row + 1):
            raise InputError(
                f"In {origin}, row {number} has {counted(len(cells), 'value')}, not "
                f"{expected:,}. {advice}"
            )
        with reader_errors(f"row {number} of {origin}", "numbers", f" {advice}"):
            numbers = np.array(cells, dtype=float)
        yield numbers
        row += 1
    if row < n_rows:
        raise InputError(f"The file {origin} has {counted(row, 'row')}, not {n_rows:,}. {advice}")
