"""From a path to its contents: unpacked, of a known format, and in UTF-8 if they are text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from mfam._errors import InputError, MfamError, listing, option
from mfam._notes import Note, fact
from mfam.io import limits

FilePath: TypeAlias = str | os.PathLike[str]

#: How each kind of file starts. A file with no known signature is taken for text.
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1.*\x00",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB(?:RARY|V8)",
    "R": rb"RD[XAB][23]\n|X\n\x00\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n",
}
#: The signatures of formats that are refused, by what the message calls them.
_UNREADABLE = {
    "a PDF document": rb"%PDF-",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*",
    "a 7z, RAR, tar or zstd archive": rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[ \x00]|\x28\xb5\x2f\xfd",
    "HDF5 or netCDF": rb"\x89HDF|CDF[\x01\x02\x05]",
    "a database": rb"SQLite format 3|\x00\x01\x00\x00Standard (?:Jet|ACE)",
    "an Arrow or Feather file": rb"ARROW1\x00|FEA1\x00",
    "PLINK's genotypes, which go with a .fam or .psam file": rb"\x6c\x1b[\x00-\x02\x10\x11]",
    "a VCF file of genotypes": rb"##fileformat=VCF",
    "a Python pickle": rb"\x80[\x02-\x05].*\x00",
    "a NumPy or MATLAB array": rb"\x93NUMPY|MATLAB \d\.\d MAT",
    "a SAS catalogue": rb"\x00{12}\xc2\xea\x81\x63",
    "a SAS transport file from CPORT": rb"\*\*COMPRESSED",
    "an SPSS portable file": rb".{40,420}SPSS PORT FILE",
    "a web page or XML": rb"(?:\xef\xbb\xbf)?\s*<(?i:\?xml|!doctype|html|table)",
    "JSON": rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"',
    "rich text": rb"\{\\rtf",
}
#: The names of the documents that are packed beside a table.
_DOCUMENT = re.compile(
    r"(?i)(?:^|/)(?:read[ _-]?me|licen[cs]e|copying|citation)[^/]*$|\.(?:md|pdf|docx?|html?|rtf)$"
)
_OPENERS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}


def name_of(path: FilePath) -> str:
    """What messages call a file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
    return repr(Path(path).name or os.fspath(path))


def read_file(path: FilePath, notes: list[Note]) -> tuple[bytes, str]:
    """The contents of a local file, unpacked, and their format. The file's name is ignored."""
    data, origin = _read_bytes(path), name_of(path)
    size = len(data)
    for _ in range(3):  # An R file is packed already, and may be zipped as well.
        kind = _detect_format(data, origin)
        if kind not in ("zip", *_OPENERS):
            return data, kind
        with reader_errors(origin, f"{kind}, so it may be damaged or cut short"):
            stream = (
                _open_zip_member(data, origin, notes)
                if kind == "zip"
                else _OPENERS[kind](io.BytesIO(data))
            )
            if stream is None:
                return data, "workbook"
            unpacked = io.BytesIO()
            with stream:
                while piece := stream.read(1 << 22):
                    unpacked.write(piece)
                    limits.check_unpacked(unpacked.tell(), size, origin)
        data = unpacked.getvalue()
    raise InputError(f"The file {origin} is packed three times over. Unpack it yourself.")


@contextmanager
def reader_errors(origin: str, kind: str, advice: str = "") -> Iterator[None]:
    """Turn whatever another library's reader raises, a Rust panic included, into our error."""
    try:
        yield
    except (MfamError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        cause = " ".join(str(error).split()).rstrip(".")[:300] or type(error).__name__
        raise InputError(f"Cannot read {origin} as {kind}: {cause}.{advice}") from None


def _detect_format(data: bytes, origin: str) -> str:
    """The format that a file's first bytes show. One that mfam cannot read is refused."""
    for kind, signature in (_SIGNATURES | _UNREADABLE).items():
        if re.match(signature, data[:4096], re.DOTALL):
            if kind in _UNREADABLE:
                raise _unreadable_error(origin, kind)
            return kind
    return "text"


def _unreadable_error(origin: str, kind: str) -> InputError:
    return InputError(f"The file {origin} is {kind}. mfam cannot read that; save the table as CSV.")


def _open_zip_member(data: bytes, origin: str, notes: list[Note]) -> Any:
    """An archive's one file besides its documents, open; or None if it is a workbook."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    limits.check_unpacked(sum(part.file_size for part in archive.infolist()), len(data), origin)
    names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        return None
    for folder, kind in {"word/": "a Word document", "Index/": "an Apple Numbers file"}.items():
        if any(name.startswith(folder) for name in names):
            raise _unreadable_error(origin, kind)
    documents = list(filter(_DOCUMENT.search, names))
    if documents and len(names) == len(documents) + 1:
        names = [name for name in names if name not in documents]
        finding = f"Read {names[0]!r} in {origin}, and passed over {listing(documents, 4)}."
        notes.append(fact("zip_member_chosen", finding))
    if len(names) != 1:
        held = f"{len(names)} files, {listing(names, 4)}" if names else "no file"
        raise InputError(f"The zip file {origin} holds {held}. Unpack the one that has the table.")
    return archive.open(names[0])


def _read_bytes(path: FilePath) -> bytes:
    """The bytes of a local file, within the limit on size."""
    origin = name_of(path)
    try:
        file = Path(path).expanduser()
        size = file.stat().st_size
        limits.check_unpacked(size, size, origin)
        if file.is_char_device():
            raise OSError(0, "It is a device")
        return file.read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        if isinstance(error, InputError):
            raise
        cause = getattr(error, "strerror", None) or error
        if "://" in os.fspath(path):
            cause = "mfam reads local files only, so download it first"
        raise InputError(f"Cannot read {os.fspath(path)!r}: {cause}.") from None


_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
#: Tried in turn, for the first in which the wanted names appear.
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gb18030", "cp949")


def as_text(
    data: bytes, origin: str, encoding: str | None, notes: list[Note], wanted: Collection[str] = ()
) -> bytes:
    """Bytes in any encoding as UTF-8, with every line ended by a line feed.

    The `wanted` column names help to tell code pages apart.
    """
    encoding = encoding or _evident_encoding(data)
    if encoding is not None or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except (LookupError, TypeError):
            raise InputError(f"Unknown encoding {encoding!r}.") from None
        except UnicodeError as error:
            if encoding is not None:
                raise InputError(
                    f"The file {origin} is not valid {encoding} ({error}). Give its "
                    f"{option('encoding')}."
                ) from None
            text = _decode_legacy(data, origin, notes, wanted)
        data = text.replace("\ufeff", "").encode(errors="replace")
    if b"\0" in data:
        raise _not_text_error(data, origin)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")  # The end-of-file mark of DOS.
    if not re.search(rb"\S", data):
        raise InputError(f"The file {origin} is empty.")
    return data if data.endswith(b"\n") else data + b"\n"


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 + 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_legacy(data: bytes, origin: str, notes: list[Note], wanted: Collection[str]) -> str:
    """Decode text in a legacy code page, which is guessed.

    All code pages agree on digits, so a wrong guess affects only spelling.
    """
    if b"\0" in data:
        raise _not_text_error(data, origin)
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
            f"The file {origin} is not UTF-8, or is only partly so. Save it as UTF-8, or give its "
            f"{option('encoding')}."
        )
    notes.append(
        fact(
            "encoding_guessed",
            f"Read {origin} as {encoding}.",
            f"If names look wrong, give its {option('encoding')}.",
        )
    )
    return text


def _not_text_error(data: bytes, origin: str) -> InputError:
    """The error for a file that has a zero byte."""
    line = data.count(b"\n", 0, data.index(b"\0")) + 1
    return InputError(
        f"The file {origin} is not text: line {line} has a zero byte. Besides text, mfam reads "
        "workbooks, Parquet, and the data files of Stata, SPSS, SAS and R."
    )
