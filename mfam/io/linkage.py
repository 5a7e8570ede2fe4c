"""The whitespace files of PLINK and Merlin, whose columns have fixed or separately given names."""

import re
from dataclasses import replace

from mfam._errors import InputError, Report, counted, quoted
from mfam.io import limits
from mfam.io.files import FilePath, as_text, name_of, read_bytes
from mfam.io.options import Reading
from mfam.io.records import WHITESPACE, check_lines
from mfam.io.table import RawTable
from mfam.io.text import Body, split_rows

#: The columns that a pedigree starts with, under PLINK's names.
PEDIGREE = ("FID", "IID", "PAT", "MAT", "SEX")


def open_plink(path: FilePath, reading: Reading, report: Report, prefix: str | None) -> RawTable:
    """A `.fam` or `.psam` file; or, given the `prefix` of its unnamed columns, one of phenotypes.

    Only a line that starts with FID or IID is a header. Without one, the first row is a person.
    """
    data, origin = _read(path, reading, report)
    comments = re.match(rb"(?:[ \t]*+(?:#(?![FI]ID\b).*+)?\n)*+", data)
    start = comments.end() if comments else 0
    row, data = data.count(b"\n", 0, start) + 1, data[start:]
    line = data[: data.find(b"\n")].strip()
    sep = reading.sep or ("," if b"," in line and len(line.split()) == 1 else WHITESPACE)
    fields, end = next(split_rows(data, sep), ([], 0))
    limits.check_columns(len(fields), origin)
    if fields and fields[0].strip() in ("FID", "#FID", "IID", "#IID"):
        names = [fields[0].strip().lstrip("#"), *(field.strip() for field in fields[1:])]
        if "IID" not in names[:2]:
            raise InputError(f"In {origin}, the header must have IID next after FID.")
        return Body(data[end:], origin, names, sep, row + 1, reading, report).source
    keys = PEDIGREE if prefix is None else PEDIGREE[:2]
    fits = len(fields) - len(keys) in (0, 1) if prefix is None else len(fields) > len(keys)
    if not fits or "IID" in map(str.upper, fields):
        layout = "FID IID father mother sex phenotype" if prefix is None else "FID IID values"
        raise InputError(
            f"In {origin}, row {row} has {counted(len(fields), 'field')}: {quoted(line.decode())}. "
            f"It must be a header that starts with FID or IID, or a person: {layout}."
        )
    rest = [f"{prefix or 'PHENO'}{n + 1}" for n in range(len(fields) - len(keys))]
    return Body(data, origin, [*keys, *rest], sep, row, reading, report).source


def open_merlin(
    ped: FilePath, dat: FilePath, reading: Reading, report: Report
) -> tuple[RawTable, dict[str, list[str]]]:
    """A `.ped` file with the columns of its `.dat`; and their names under T, C, A and Z."""
    names, kinds = _read_dat(dat, reading, report)
    data, origin = _read(ped, reading, report)
    if end := re.search(rb"(?im)^[ \t]*+end[ \t]*+$", data):
        data = data[: end.start()]
    # A slash parts the two alleles of a marker. In the five IDs it is just a character.
    if b"/" in data:
        lines = (line.split(None, len(PEDIGREE)) for line in data.splitlines())
        data = b"".join(
            b" ".join([*f[:5], *[r.replace(b"/", b" ") for r in f[5:]]]) + b"\n" for f in lines
        )
    reading = replace(reading, text_is_missing=not reading.own_missing)
    return Body(data, origin, [*PEDIGREE, *names], WHITESPACE, 1, reading, report).source, kinds


def _read_dat(
    path: FilePath, reading: Reading, report: Report
) -> tuple[list[str], dict[str, list[str]]]:
    data, origin = _read(path, reading, report)
    names: list[str] = []
    kinds: dict[str, list[str]] = {kind: [] for kind in "TCAZ"}
    for row, line in enumerate(data.decode().split("\n"), start=1):
        code, *name = line.split() or ["#"]
        code = code.upper()
        if code in ("E", "END"):
            break
        if code in kinds and name:
            kinds[code].append(name[0])
            names.append(name[0])
        elif skip := re.fullmatch(r"M|S([0-9]{0,9})", code):
            n_fields = 2 if code == "M" else int(skip[1] or 1)
            limits.check_columns(len(names) + n_fields, origin)
            names += [""] * n_fields
        elif not code.startswith("#"):
            raise InputError(
                f"In {origin}, row {row} is {quoted(line.strip())}. "
                "A line is a code (T, C, A, Z, M, S, S2, ... or E) and a name."
            )
    return names, kinds


def _read(path: FilePath, reading: Reading, report: Report) -> tuple[bytes, str]:
    origin = name_of(path)
    data = as_text(read_bytes(path), origin, reading.encoding, report)
    check_lines(data, origin)
    return data, origin
