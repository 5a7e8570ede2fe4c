"""The options that settle how a table is read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypedDict

from mfam._errors import InputError, choose
from mfam.io.missing import USUAL, Missing

_Codes: TypeAlias = str | float | Iterable[str | float]


class ReadOptions(TypedDict, total=False):
    """What every constructor accepts. Each is detected, or follows the format, by default.

    Attributes:
        na_values: What stands for a missing value, in place of the usual ones. A blank always does.
            `{column: values}` adds values for single columns, with the list for all under None.
        sep: The one character between fields; `" "` is any run of spaces and tabs.
        decimal: `"."` or `","`. The other one may then group thousands.
        encoding: The name of a text file's encoding, such as `"cp1250"`.
        sheet: The name of a workbook's sheet, or of a data frame in an R file.
    """

    na_values: _Codes | Mapping[str | None, _Codes] | None
    sep: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


@dataclass(frozen=True)
class Reading:
    """The options, checked.

    Attributes:
        comma_likely: Whether the file looks as if its decimal mark is a comma.
        point_assumed: Whether it is text, and nothing but habit says that the mark is a point.
    """

    missing: Missing
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    comma_likely: bool = False
    point_assumed: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any], missing: Iterable[str] = USUAL) -> "Reading":
        """Check a user's options. `missing` is the format's own rule."""
        given = {
            choose("option", name, ReadOptions.__annotations__): value
            for name, value in options.items()
            if value is not None
        }
        reading = cls(Missing.of(given.pop("na_values", None), missing), **given)
        if reading.decimal is not None:
            choose("decimal mark", reading.decimal, ".,")
        if (sep := reading.sep) is not None:
            one_byte = isinstance(sep, str) and len(sep) == 1 and sep.isascii()
            if not one_byte or sep.isalnum() or sep in '"\r\n\0.+-':
                raise InputError(f"sep= is one character, such as ';', '\\t' or ' '; not {sep!r}.")
        return reading
