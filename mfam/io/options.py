"""The options that settle how a table is read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np

from mfam._errors import InputError, choose

MISSING = ("NA", "N/A", "n/a", "na", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", ".", "*")


class ReadOptions(TypedDict, total=False):
    """What every constructor accepts. Each is detected, or follows the format, by default.

    Attributes:
        na_values: What stands for a missing value, in place of the usual ones. A blank always does.
        sep: The one character between fields; `" "` is any run of spaces and tabs.
        decimal: `"."` or `","`. The other one may then group thousands.
        encoding: The name of a text file's encoding, such as `"cp1250"`.
        sheet: The name of a workbook's sheet.
    """

    na_values: str | float | Iterable[str | float] | None
    sep: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


@dataclass(frozen=True)
class Reading:
    """The options, checked.

    Attributes:
        missing_words: The missing values that are not numbers.
        missing_numbers: Those that are. An identifier is never one of these.
        own_missing: Whether the user chose them.
        comma_likely: Whether the file looks as if its decimal mark is a comma.
        text_is_missing: Whether any text in a column of numbers is a missing value, as in Merlin.
    """

    missing_words: frozenset[str]
    missing_numbers: tuple[float, ...]
    own_missing: bool
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    comma_likely: bool = False
    text_is_missing: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any], missing: Iterable[str | float] = MISSING) -> "Reading":
        """Check a user's options. `missing` is the format's own rule."""
        given = {
            choose("option", name, ReadOptions.__annotations__): value
            for name, value in options.items()
            if value is not None
        }
        own = "na_values" in given
        values = given.pop("na_values", missing)
        values = [values] if isinstance(values, str) or not np.iterable(values) else values
        words, numbers = {""}, []
        for value in map(str, values):
            try:
                number = float(value)
            except ValueError:
                number = np.nan
            if np.isnan(number):
                words.add(value.strip())
            else:
                numbers.append(number)
        reading = replace(cls(frozenset(words), tuple(numbers), own), **given)
        if reading.decimal is not None:
            choose("decimal mark", reading.decimal, ".,")
        if (sep := reading.sep) is not None:
            one_byte = isinstance(sep, str) and len(sep) == 1 and sep.isascii()
            if not one_byte or sep.isalnum() or sep in '"\r\n\0.+-':
                raise InputError(f"sep= is one character, such as ';', '\\t' or ' '; not {sep!r}.")
        return reading
