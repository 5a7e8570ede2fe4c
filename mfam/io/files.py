"""From a path to its bytes, unpacked; and what kind of file those are."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from mfam._errors import InputError, MfamError, listing
from mfam.io import limits

FilePath: TypeAlias = str | os.PathLike[str]

#: How each kind of file starts. What is none of these is taken for text.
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
    "SAS transport": rb"HEADER RECORD\*{7}LIBRARY",
    "R": rb"RD[XAB][23]\n|X\n\x00\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n",
}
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
    "a SAS transport file of version 8, or from CPORT": rb"HEADER RECORD\*{7}LIBV8|\*\*COMPRESSED",
    "an SPSS portable file": rb".{40,420}SPSS PORT FILE",
    "a web page or XML": rb"(?:\xef\xbb\xbf)?\s*<(?i:\?xml|!doctype|html|table)",
    "JSON": rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"',
    "rich text": rb"\{\\rtf",
}
_OPENERS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}


def name_of(path: FilePath) -> str:
    """What messages call a file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
    return repr(Path(path).name or os.fspath(path))


def read_file(path: FilePath) -> tuple[bytes, str]:
    """The contents of a local file, unpacked; and their kind, which the name has no say in."""
    data, origin = _read_bytes(path), name_of(path)
    size = len(data)
    for _ in range(3):  # An R file is packed already, and may be zipped as well.
        kind = _kind(data, origin)
        if kind not in ("zip", *_OPENERS):
            return data, kind
        with undamaged(origin, f"{kind}, so it may be damaged or cut short"):
            stream = _in_zip(data, origin) if kind == "zip" else _OPENERS[kind](io.BytesIO(data))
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
def undamaged(origin: str, kind: str, advice: str = "") -> Iterator[None]:
    """Turn whatever another library's reader raises, a Rust panic included, into our error."""
    try:
        yield
    except (MfamError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        cause = " ".join(str(error).split()).rstrip(".")[:300] or type(error).__name__
        raise InputError(f"Cannot read {origin} as {kind}: {cause}.{advice}") from None


def _kind(data: bytes, origin: str) -> str:
    for kind, signature in (_SIGNATURES | _UNREADABLE).items():
        if re.match(signature, data[:4096], re.DOTALL):
            if kind in _UNREADABLE:
                raise _unreadable(origin, kind)
            return kind
    return "text"


def _unreadable(origin: str, kind: str) -> InputError:
    return InputError(f"The file {origin} is {kind}. mfam cannot read that; save the table as CSV.")


def _in_zip(data: bytes, origin: str) -> Any:
    """The one file of an archive, open; or None if the archive is a workbook."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    limits.check_unpacked(sum(part.file_size for part in archive.infolist()), len(data), origin)
    names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        return None
    for folder, kind in {"word/": "a Word document", "Index/": "an Apple Numbers file"}.items():
        if any(name.startswith(folder) for name in names):
            raise _unreadable(origin, kind)
    if len(names) != 1:
        held = f"{len(names)} files, {listing(names, 4)}" if names else "no file"
        raise InputError(f"The zip file {origin} holds {held}. Unpack the one that has the table.")
    return archive.open(names[0])


def _read_bytes(path: FilePath) -> bytes:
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
