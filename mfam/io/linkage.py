"""The whitespace files of PLINK and Merlin, whose columns have fixed or separately given names."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from mfam._errors import InputError, counted, quoted
from mfam._notes import Report
from mfam.io import limits
from mfam.io.encodings import as_text
from mfam.io.files import FilePath, name_of, read_file
from mfam.io.missing import Missing
from mfam.io.numerals import decimal_marks, numbers
from mfam.io.opening import open_table
from mfam.io.options import Reading
from mfam.io.raw import RawTable
from mfam.io.records import WHITESPACE, check_lines
from mfam.io.table import TypedTable
from mfam.io.text import Body, open_text, split_rows

#: The columns that a pedigree starts with, under PLINK's names.
PEDIGREE = ("FID", "IID", "PAT", "MAT", "SEX")
PLINK_MISSING = ("-9", "NONE", *map("".join, product("Nn", "Aa", ["N", "n", ""])))


def open_plink(table: Any, reading: Reading, report: Report, prefix: str | None) -> RawTable:
    """A `.fam` or `.psam` file; or, given the `prefix` of its unnamed columns, one of phenotypes.

    What is not text is read as any table is, and needs a header.
    """
    reader = partial(_plink_text, reading=reading, report=report, prefix=prefix)
    return open_table(table, ["IID"], reading, report, text_reader=reader)


def _plink_text(
    data: bytes, origin: str, reading: Reading, report: Report, prefix: str | None
) -> RawTable:
    """A header has the name IID. Without one, the first line is a person."""
    check_lines(data, origin)
    comments = re.match(rb"(?:[ \t]*+(?:#(?![FI]ID\b).*+)?\n)*+", data)
    start = comments.end() if comments else 0
    row, whole, data = data.count(b"\n", 0, start) + 1, data, data[start:]
    line = data[: data.find(b"\n")].strip()
    sep = reading.sep or ("," if b"," in line and len(line.split()) == 1 else WHITESPACE)
    fields, end = next(split_rows(data, sep), ([], 0))
    limits.check_columns(len(fields), origin)
    if fields and fields[0].strip() in ("FID", "#FID", "IID", "#IID"):
        names = [fields[0].strip().lstrip("#"), *(field.strip() for field in fields[1:])]
        if "IID" not in names[:2]:
            raise InputError(f"In {origin}, the header must have IID next after FID.")
        return Body(data[end:], origin, names, sep, row + 1, reading, report).source
    if re.search(rb"(?i)(?<![\w.-])IID(?![\w.-])", data[:2000]):  # A table, though not PLINK's.
        return open_text(whole, origin, ["IID"], reading, report)
    keys = PEDIGREE if prefix is None else PEDIGREE[:2]
    if len(fields) < len(keys) + (prefix is not None):
        layout = "FID IID father mother sex phenotype" if prefix is None else "FID IID values"
        raise InputError(
            f"In {origin}, row {row} has {counted(len(fields), 'field')}: {quoted(line.decode())}. "
            f"It must be a header that starts with FID or IID, or a person: {layout}."
        )
    rest = [f"{prefix or 'PHENO'}{n + 1}" for n in range(len(fields) - len(keys))]
    return Body(data, origin, [*keys, *rest], sep, row, reading, report).source


def has_words(cells: Iterable[str]) -> bool:
    """Whether any of some cells of a PLINK file is neither a number nor missing."""
    return any(cell and cell not in PLINK_MISSING and not decimal_marks(cell) for cell in cells)


def settle_plink(table: TypedTable, traits: Sequence[str], covariates: Sequence[str]) -> TypedTable:
    """Apply PLINK's rules for -9 and 0, which depend on a column's other values."""
    missing, zeros = table.reading.missing, {}
    if missing.chosen:
        return table
    for name in [*traits, *covariates]:
        with table.locating(name):
            values, _ = numbers(table.columns[name], replace(missing, numbers=()), table.reading)
        near = values[(values >= -10) & (values <= -8)]
        if (near == -9).any() and (near != -9).any():
            raise InputError(
                f"In {table.origin}, column {name!r} has -9 among other values between -10 and "
                "-8, so it may be a real value. Give na_values=, with or without -9."
            )
        n_zeros, own = int((values == 0).sum()), missing.at(name)
        if (
            name in traits
            and n_zeros
            and (np.isin(values, [0, 1, 2, *own.numbers]) | np.isnan(values)).all()
        ):
            zeros[name.casefold()] = replace(own, numbers=(*own.numbers, 0.0))
            table.report.add(
                f"Column {name!r} has only 0, 1 and 2, so it is a case/control status in which 0 "
                f"is missing ({counted(n_zeros, 'row')}). If 0 is a value, give na_values='-9'.",
                serious=not (values == 2).any(),
            )
    missing = replace(missing, by_column={**missing.by_column, **zeros})
    return replace(table, reading=replace(table.reading, missing=missing))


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
    missing = reading.missing
    if not missing.chosen:
        statuses = {name.casefold(): Missing.of(0) for name in kinds["A"]}
        missing = replace(missing, any_text=True, by_column=statuses | dict(missing.by_column))
    reading = replace(reading, missing=missing)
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
    (data, kind), origin = read_file(path), name_of(path)
    if kind != "text":
        raise InputError(f"Merlin's files are text, but {origin} is a {kind} file.")
    data = as_text(data, origin, reading.encoding, report)
    check_lines(data, origin)
    return data, origin
