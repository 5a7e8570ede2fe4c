"""From bytes in any encoding to UTF-8 with plain line ends."""

import codecs
import re
from collections.abc import Collection

from mfam._errors import InputError
from mfam._notes import Report

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
#: Tried in turn, for the first in which the wanted names appear.
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gb18030", "cp949")


def as_text(
    data: bytes, origin: str, encoding: str | None, report: Report, wanted: Collection[str] = ()
) -> bytes:
    """UTF-8 in which every line ends with a line feed. `wanted` helps to tell code pages apart."""
    encoding = encoding or _marked(data)
    if encoding is not None or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except (LookupError, TypeError):
            raise InputError(f"Unknown encoding {encoding!r}.") from None
        except UnicodeError as error:
            if encoding is not None:
                raise InputError(
                    f"The file {origin} is not valid {encoding} ({error}). Give its encoding=."
                ) from None
            text = _legacy(data, origin, report, wanted)
        data = text.replace("\ufeff", "").encode(errors="replace")
    if b"\0" in data:
        raise _not_text(data, origin)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")  # The end-of-file mark of DOS.
    if not re.search(rb"\S", data):
        raise InputError(f"The file {origin} is empty.")
    return data if data.endswith(b"\n") else data + b"\n"


def _marked(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 + 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _legacy(data: bytes, origin: str, report: Report, wanted: Collection[str]) -> str:
    """Text in an old code page. All of those agree on digits, so only spelling is at stake."""
    if b"\0" in data:
        raise _not_text(data, origin)
    foreign = [name for name in wanted if not name.isascii()][:20]
    # Western text has its accents one or two at a time. Other scripts come in runs.
    for encoding in _CODE_PAGES if foreign or not re.search(rb"[\x80-\xff]{3}", data) else ():
        text = data.decode(encoding, errors="replace")
        if "\ufffd" not in text and all(name in text for name in foreign):
            break
    else:
        from charset_normalizer import from_bytes

        sample = b"\n".join([line for line in data[: 1 << 20].splitlines() if not line.isascii()])
        best = from_bytes(sample, cp_exclusion=["utf_8", "utf_16_be", "utf_16_le"]).best()
        encoding = "cp1252" if best is None else best.encoding
        text = data.decode(encoding, errors="replace")
    # One name spelled in two encodings would become two families.
    if "\ufffd" in text or (encoding == "cp1252" and re.search(rb"\xc3[\x80-\xbf]", data)):
        raise InputError(
            f"The file {origin} is not UTF-8, or is only partly so. Save it as UTF-8, "
            "or give its encoding=."
        )
    report.add(f"Read {origin} as {encoding}. If names look wrong, give its encoding=.")
    return text


def _not_text(data: bytes, origin: str) -> InputError:
    line = data.count(b"\n", 0, data.index(b"\0")) + 1
    return InputError(
        f"The file {origin} is not text: line {line} has a zero byte. Besides text, mfam reads "
        "workbooks, Parquet, and the data files of Stata, SPSS, SAS and R."
    )
