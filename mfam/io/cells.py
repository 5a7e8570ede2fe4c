"""From the cells of one column to text or to numbers, refusing what could mean two things."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfam._errors import quoted
from mfam._typing import Bools, Floats, Ints
from mfam.io.options import Reading

#: Invisible characters go, and full-width ones become their ASCII twins.
_TIDY = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"), "") | {
    code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)
}
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ '\u2019\xa0\u202f]\d{3})+(?:[.,]\d*)?", re.ASCII)


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+(?:[{mark}]\d*)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped}|(?i:inf|infinity))", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class CellError(Exception):
    """Something is wrong with the cell at a position. The table adds where that is."""

    def __init__(self, position: int | np.integer[Any], problem: str) -> None:
        self.position, self.problem = int(position), problem


class Labels(NamedTuple):
    """A code for each row, with -1 for missing, and the levels in order of first appearance.

    The levels are text, or whole numbers that stand for their own digits.
    """

    codes: Ints
    levels: "pd.Index[Any]"

    def recoded(self, names: "list[str | None]") -> "Labels":
        """Rename the levels. Those with one name merge, and those with None become missing."""
        codes, levels = pd.factorize(np.array(names, dtype=object))
        return Labels(np.append(codes, -1)[self.codes], pd.Index(levels, dtype=object))

    @property
    def names(self) -> list[str]:
        """The levels as text."""
        return list(map(str, self.levels.tolist()))


def together(columns: Sequence[Labels]) -> "tuple[pd.Index[Any], list[Ints]]":
    """One set of levels for several columns, and each column's codes in it."""
    levels = [column.levels.to_numpy() for column in columns]
    if len({own.dtype for own in levels}) > 1:
        levels = [np.array(column.names, dtype=object) for column in columns]
    codes, shared = pd.factorize(np.concatenate(levels))
    parts = np.split(codes, np.cumsum(list(map(len, levels)))[:-1])
    recoded = [np.append(part, -1)[c.codes] for part, c in zip(parts, columns, strict=True)]
    return pd.Index(shared, dtype=shared.dtype), recoded


def clean(value: object) -> str:
    """A cell as text, without stray spaces, and with 7.0 written as 7."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_TIDY))
    return text.strip()


def labels(column: "pd.Series[Any]", missing: frozenset[str]) -> Labels:
    """A column as text."""
    codes, levels = _factorize(column)
    if isinstance(levels.dtype, pd.CategoricalDtype):
        levels = levels.astype(levels.dtype.categories.dtype)
    found = Labels(codes, levels)
    if levels.dtype.kind in "iu":
        return found
    if levels.dtype.kind == "f":
        exact = 2.0 ** (24 if getattr(levels.dtype, "itemsize", 8) <= 4 else 53)
        if (lossy := np.flatnonzero(np.abs(levels.to_numpy(float)) >= exact)).size:
            raise CellError(
                np.argmax(codes == lossy[0]),
                f"{levels[lossy[0]]} is too long for a float to hold exactly. Read it as text",
            )
    values = levels.tolist()
    if _is_clean(values) and missing.isdisjoint(values):
        return found
    return found.recoded([None if text in missing else text for text in map(clean, values)])


def _factorize(column: "pd.Series[Any]") -> "tuple[Ints, pd.Index[Any]]":
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and len(column):
        values = column.to_numpy()
        if (values[1:] >= values[:-1]).all():  # Sorted numbers need no hash table.
            first = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
            runs = np.diff(first, append=len(values))
            return np.repeat(np.arange(len(first)), runs), pd.Index(values[first])
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise CellError(0, "the cells must be text or numbers, not lists or the like") from None


def _is_clean(values: list[Any]) -> bool:
    """Whether all the values are plain text without any spaces, as IDs nearly always are."""
    try:
        joined = "".join(values)
    except TypeError:
        return False
    return joined.isascii() and not any(space in joined for space in " \t\r\n\v\f")


def numbers(column: "pd.Series[Any]", reading: Reading) -> tuple[Floats, Bools | None]:
    """A column as floats, perhaps a view of it; and which cells hold text, if any does."""
    if column.dtype.kind in "iuf":
        plain = isinstance(column.dtype, np.dtype)
        values = column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
        wordy = None
    else:
        found = labels(column, reading.missing_words)
        parsed = _parse(found, reading)
        values = np.append(parsed, np.nan)[found.codes]
        wordy = np.isnan(values) & (found.codes >= 0) if np.isnan(parsed).any() else None
    if reading.missing_numbers:
        values = np.where(np.isin(values, reading.missing_numbers), np.nan, values)
    return values, wordy


def decimal_marks(text: str) -> str:
    """The decimal marks with which some text is a number: none, one, or both."""
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text))


def _parse(found: Labels, reading: Reading) -> Floats:
    texts = [text.replace("\u2212", "-") for text in found.names]
    texts = [re.sub(r"[^\d.,+-]", "", t) if _SPACED.fullmatch(t) else t for t in texts]
    marks = [decimal_marks(text) for text in texts]
    mark = reading.decimal or _decimal_mark(texts, marks, found.codes, reading.comma_likely)
    table = str.maketrans({mark: ".", ".,".replace(mark, ""): None})
    pairs = zip(texts, marks, strict=True)
    return np.array([float(t.translate(table)) if mark in own else np.nan for t, own in pairs])


def _decimal_mark(texts: list[str], marks: list[str], codes: Ints, comma_likely: bool) -> str:
    """The mark that a column's own numbers prove, or the likely one if none of them is at odds."""
    proof = {mark: marks.index(mark) for mark in ".," if mark in marks}
    if len(proof) == 2:
        earlier, later = sorted(proof.values())
        raise CellError(
            np.argmax(codes == later),
            f"{quoted(texts[later])} and an earlier {quoted(texts[earlier])} have different "
            "decimal marks. Use one throughout",
        )
    if proof:
        return proof.popitem()[0]
    likely, other = ",." if comma_likely else ".,"
    for level, (text, own) in enumerate(zip(texts, marks, strict=True)):
        if own and other in text:
            raise CellError(
                np.argmax(codes == level),
                f"the {other!r} in {quoted(text)} could be a decimal mark or could group "
                "thousands. Give decimal='.' or decimal=','",
            )
    return likely
