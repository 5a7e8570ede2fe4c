"""The cells of one column as numbers. Only text is parsed, and not if it could mean two things."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mfam._errors import quoted
from mfam._typing import Bools, Floats, Ints
from mfam.io.cells import CellError, clean, distinct_cells
from mfam.io.missing import Missing
from mfam.io.options import Reading

_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ '\u2019\xa0\u2009\u202f]\d{3})+(?:[.,]\d*)?", re.ASCII)


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+(?:[{mark}]\d*)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped}|(?i:inf|infinity))", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def numbers(
    column: "pd.Series[Any]", missing: Missing, reading: Reading
) -> tuple[Floats, Bools | None]:
    """A column as floats, perhaps a view of it; and which cells hold anything else, if any do."""
    other = None
    if column.dtype.kind in "iuf":
        plain = isinstance(column.dtype, np.dtype)
        values = column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
    else:
        codes, levels = distinct_cells(column)
        cells = levels.tolist()
        stored = np.array([is_number(cell) for cell in cells], dtype=bool)
        texts = ["" if number else clean(cell) for cell, number in zip(cells, stored, strict=True)]
        texts = ["" if text in missing.words else text for text in texts]
        parsed = _parse(texts, codes, reading)
        parsed[stored] = [float(Decimal(c) if isinstance(c, int) else c) for c in levels[stored]]
        values = np.append(parsed, np.nan)[codes]
        if (unread := np.isnan(parsed) & np.array(list(map(bool, texts)), dtype=bool)).any():
            other = np.append(unread, False)[codes]
    if missing.numbers:
        values = np.where(missing.among_numbers(values, column.dtype), np.nan, values)
    return values, other


def is_number(cell: object) -> bool:
    """Whether a cell is stored as a number."""
    return not isinstance(cell, str | bool | np.timedelta64) and isinstance(cell, Real | Decimal)


def decimal_marks(text: str) -> str:
    """The decimal marks with which some text is a number: none, one, or both."""
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text))


def looks_grouped(values: Floats) -> bool:
    """Whether these look like 987 and 1.234, where the second was written for 1234."""
    sizes = np.abs(values[~np.isnan(values)])
    pointed, largest = sizes[sizes % 1 > 0], sizes.max(initial=0)
    return bool(
        100 <= largest < 1000
        and pointed.size
        and 1 < pointed.min() <= pointed.max() < largest / 10
        and np.allclose(pointed, pointed.round(3), rtol=1e-12)
        and not np.allclose(pointed, pointed.round(2), rtol=1e-12)
    )


def _parse(texts: list[str], codes: Ints, reading: Reading) -> Floats:
    texts = [text.replace("\u2212", "-") for text in texts]
    texts = [re.sub(r"[^\d.,+-]", "", t) if _SPACED.fullmatch(t) else t for t in texts]
    marks = [decimal_marks(text) for text in texts]
    mark = reading.decimal or _decimal_mark(texts, marks, codes, reading.comma_likely)
    table = str.maketrans({mark: ".", ".,".replace(mark, ""): None})
    pairs = zip(texts, marks, strict=True)
    return np.array(
        [float(t.translate(table)) if mark in own else np.nan for t, own in pairs], float
    )


def _decimal_mark(texts: list[str], marks: list[str], codes: Ints, comma_likely: bool) -> str:
    """The mark that a column's own numbers prove, or the likely one if none of them is at odds."""
    proven = {mark: [n for n, own in enumerate(marks) if own == mark] for mark in ".,"}
    # A number such as 1.234 has a mark that could be of either kind.
    unsure = {m: [n for n, own in enumerate(marks) if own == ".," and m in texts[n]] for m in ".,"}
    for mark, other in (".,", ",."):
        if proven[mark]:
            # The other mark groups thousands only if some number here is in the hundreds at least.
            large = any(
                re.match(r"[+-]?[1-9](?:\d\d|\d?[.,]\d{3}[.,])", texts[n]) for n in proven[mark]
            )
            if proven[other] or (unsure[other] and not large):
                _refuse_mixture(texts, [proven[m] + unsure[m] for m in ".,"], codes)
            return mark
    likely, other = ",." if comma_likely else ".,"
    for level in unsure[other][:1]:
        raise CellError(
            np.argmax(codes == level),
            f"the {other!r} in {quoted(texts[level])} could be a decimal mark or could group "
            "thousands. Give decimal='.' or decimal=','",
        )
    return likely


def _refuse_mixture(texts: list[str], kinds: list[list[int]], codes: Ints) -> NoReturn:
    """Name the first cell that has the rarer mark."""
    rows = (np.flatnonzero(np.isin(codes, levels)) for levels in kinds)
    odd, bulk = sorted(rows, key=lambda own: (len(own), -own[0]))
    raise CellError(
        odd[0],
        f"{quoted(texts[codes[odd[0]]])} and others such as {quoted(texts[codes[bulk[0]]])} have "
        "different decimal marks. Use one throughout, or give decimal= if one groups thousands",
    )
