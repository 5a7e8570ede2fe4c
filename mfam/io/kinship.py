"""Relationship matrices: from a labelled array, GCTA's `.grm.bin` or PLINK's `.rel`."""

import io
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from mfam._errors import InputError, counted, listing, option, quoted
from mfam._linalg import chunks
from mfam._notes import Note
from mfam._typing import Floats
from mfam.io import limits
from mfam.io.cells import CellError, clean, labels
from mfam.io.files import FilePath, as_text, name_of, read_file, reader_errors
from mfam.io.spelling import as_digits
from mfam.io.text import WHITESPACE, split_rows

#: How the name of a file of values ends, and that of its file of IDs.
_ENDINGS = {".grm.bin": ".grm.id", ".rel": ".rel.id", ".rel.gz": ".rel.id"}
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


def read_kinship(kinship: Any, notes: list[Note]) -> tuple[Floats, MatrixIds]:
    """A finite, symmetric matrix in a new array, and the distinct IDs of its rows."""
    if isinstance(kinship, str | os.PathLike):
        values_file, id_file = _files_of(kinship)
        origin, ids = name_of(values_file), _read_ids(id_file, notes)
        _check_ids(ids, name_of(id_file))
        if values_file.suffix == ".bin":
            values = _read_binary(values_file, len(ids.person), name_of(id_file))
        else:
            values = _read_text(values_file, len(ids.person), name_of(id_file), notes)
    else:
        origin = "the relationship matrix"
        values, ids = _from_labelled(kinship, origin)
    if not (finite := np.isfinite(values)).all():
        pair = ids.names[list(np.unravel_index(finite.argmin(), finite.shape))]
        raise InputError(
            f"In {origin}, {counted(finite.size - int(finite.sum()), 'value is', 'values are')} "
            f"NaN or infinite, such as that of {' and '.join(map(quoted, pair))}. Leave out people "
            "with no genotypes, and write 0 for an unrelated pair."
        )
    _make_symmetric(values, ids, origin)
    return values, ids


def _check_ids(ids: MatrixIds, origin: str) -> None:
    """Refuse too many people, nobody, and labels that are blank or repeated."""
    advice = "Keep only those who are measured, or use the pedigree."
    limits.check(len(ids.person), limits.MATRIX_PEOPLE, "The relationship matrix", "people", advice)
    if not len(ids.person):
        raise InputError(f"There is nobody in {origin}.")
    if (ids.person == "").any():
        raise InputError(f"In {origin}, an ID is missing.")
    if (again := ids.keys.duplicated()).any():
        raise InputError(
            f"In {origin}, IDs are repeated: {listing(dict.fromkeys(ids.names[again]), 4)}. Each "
            "person must have one row and one column."
        )


def _make_symmetric(values: Floats, ids: MatrixIds, origin: str) -> None:
    """Refuse triangles that differ, and average away a difference that rounding explains."""
    tolerance = _ROUNDING * np.abs(values.diagonal()).max()
    for rows in chunks(len(values), len(values), _BLOCK):
        lower, upper = values[rows, : rows.stop], values[: rows.stop, rows].T
        if np.array_equal(lower, upper):
            continue
        for row, column in np.argwhere(np.abs(lower - upper) > tolerance)[:1]:
            pair = " and ".join(map(quoted, ids.names[[rows.start + row, column]]))
            raise InputError(
                f"The values of {origin} are not symmetric: {pair} have {lower[row, column]:g} "
                f"one way and {upper[row, column]:g} the other. Give both triangles."
            )
        lower[:] = upper[:] = (lower + upper) / 2


def _from_labelled(kinship: Any, origin: str) -> tuple[Floats, MatrixIds]:
    """A DataFrame's or a DataArray's values, with the columns in the order of the rows."""
    unlabelled = InputError(
        f"{option('kinship')} needs people's IDs on its rows and columns, as in "
        "pandas.DataFrame(values, index=ids, columns=ids); or give the path of a GCTA or PLINK "
        "matrix."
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
    with reader_errors(origin, "numbers"):
        if isinstance(kinship, pd.DataFrame):
            kinship = kinship.to_numpy(float, na_value=np.nan)
        return np.asarray(kinship, dtype=float).take(order, axis=1), rows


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
        parts.append(np.array([*ids.names, ""], dtype=object)[ids.codes])
    return MatrixIds(*parts[-2:])


def _files_of(path: FilePath) -> tuple[Path, Path]:
    """The file of values and the file of IDs, given either of them or their prefix."""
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
        raise InputError(
            f"Found no relationship matrix at {given!r}. Give the path or the prefix of a .grm.bin "
            "file with its .grm.id, or of a .rel file with its .rel.id."
        )
    if len(present) > 1:
        files = listing(Path(values).name for values, _ in present)
        raise InputError(f"Several matrices have the prefix {given!r}: {files}. Name one in full.")
    return Path(present[0][0]), Path(present[0][1])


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


def _read_binary(path: Path, n_people: int, id_origin: str) -> Floats:
    """The lower triangle with the diagonal, row by row, in single precision."""
    n_values = n_people * (n_people + 1) // 2
    with reader_errors(name_of(path), "a GCTA matrix"), path.open("rb") as file:
        if (size := path.stat().st_size) != 4 * n_values:
            raise InputError(
                f"The file {name_of(path)} has {counted(size, 'byte')}, but the "
                f"{counted(n_people, 'person', 'people')} in {id_origin} need {4 * n_values:,}. "
                "Is it cut short, or are the two files from different runs?"
            )
        values = np.zeros((n_people, n_people))
        for row in range(n_people):
            values[row, : row + 1] = np.frombuffer(file.read(4 * (row + 1)), "<f4")
    return _mirrored(values)


def _mirrored(values: Floats) -> Floats:
    """Copy the lower triangle to an upper triangle of zeros, in place."""
    for rows in chunks(len(values), len(values), _BLOCK // 8):
        values[: rows.start, rows] = values[rows, : rows.start].T
        values[rows, rows] += np.tril(values[rows, rows], -1).T
    return values


def _read_text(path: Path, n_people: int, id_origin: str, notes: list[Note]) -> Floats:
    """A line for each person: a lower triangle, a square, or a square with zeros above."""
    origin, data = name_of(path), _text_of(path, notes)
    # Commas are decimal marks only where something else parts the values, and there is no point.
    decimal_comma = b"." not in data and re.search(rb";|\d\"?[ \t|]+\"?[-\d]", data)
    data = data.translate(bytes.maketrans(b',;|"', b".   " if decimal_comma else b"    "))
    data = data.replace("\u2212".encode(), b"-").replace("\xa0".encode(), b" ")
    advice = f"It must be a triangle or a square for the people in {id_origin}, with no labels."
    values, row, is_square, has_upper = np.zeros((n_people, n_people)), 0, False, False
    for number, line in enumerate(io.BytesIO(data), 1):
        if not (cells := line.decode().split()):
            continue
        is_square = len(cells) > 1 if row == 0 else is_square
        if row == n_people:
            raise InputError(f"The file {origin} has more than {counted(row, 'row')}. {advice}")
        if len(cells) != (expected := n_people if is_square else row + 1):
            raise InputError(
                f"In {origin}, row {number} has {counted(len(cells), 'value')}, not "
                f"{expected:,}. {advice}"
            )
        with reader_errors(f"row {number} of {origin}", "numbers", f" {advice}"):
            values[row, :expected] = np.array(cells, dtype=float)
        has_upper |= bool(values[row, row + 1 :].any())
        row += 1
    if row < n_people:
        raise InputError(f"The file {origin} has {counted(row, 'row')}, not {n_people:,}. {advice}")
    return values if has_upper else _mirrored(values)
