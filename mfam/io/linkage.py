"""The whitespace files of PLINK and Merlin, whose columns have fixed or separately given names."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from mfam._errors import InputError, counted, option, quoted
from mfam._notes import Note, fact, warning
from mfam.io import limits
from mfam.io.files import FilePath, as_text, name_of, read_file
from mfam.io.formats import open_table
from mfam.io.options import Missing, Reading
from mfam.io.parsing import decimal_marks, parse_numbers
from mfam.io.raw import RawTable
from mfam.io.table import TypedTable
from mfam.io.text import WHITESPACE, TextBody, check_lines, open_text, split_rows

#: The columns that a pedigree starts with, under PLINK's names.
PEDIGREE_COLUMNS = ("FID", "IID", "PAT", "MAT", "SEX")
#: What PLINK takes as missing: -9, NONE, and NA or NaN in any case.
PLINK_MISSING = ("-9", "NONE", *map("".join, product("Nn", "Aa", ["N", "n", ""])))


def open_plink(table: Any, reading: Reading, notes: list[Note], prefix: str | None) -> RawTable:
    """Open a `.fam` or `.psam` file; or, given a `prefix` for unnamed columns, a phenotype file.

    What is not text is read as any table is, and needs a header.
    """
    reader = partial(_open_plink_text, reading=reading, notes=notes, prefix=prefix)
    return open_table(table, ["IID"], reading, notes, text_reader=reader)


def _open_plink_text(
    data: bytes, origin: str, reading: Reading, notes: list[Note], prefix: str | None
) -> RawTable:
    """Open PLINK's text. A header has the name IID; without one, the first line is a person."""
    check_lines(data, origin)
    comments = re.match(rb"(?:[ \t]*+(?:#(?![FI]ID\b).*+)?\n)*+", data)
    start = comments.end() if comments else 0
    row = data.count(b"\n", 0, start) + 1
    whole, data = data, data[start:]
    line = data[: data.find(b"\n")].strip()
    sep = reading.sep or ("," if b"," in line and len(line.split()) == 1 else WHITESPACE)
    fields, end = next(split_rows(data, sep), ([], 0))
    limits.check_columns(len(fields), origin)
    if fields and fields[0].strip() in ("FID", "#FID", "IID", "#IID"):
        names = [fields[0].strip().lstrip("#"), *(field.strip() for field in fields[1:])]
        if "IID" not in names[:2]:
            raise InputError(f"In {origin}, the header must have IID next after FID.")
        return TextBody(data[end:], origin, names, sep, row + 1, reading, notes).source
    if re.search(rb"(?i)(?<![\w.-])IID(?![\w.-])", data[:2000]):  # A table, though not PLINK's.
        return open_text(whole, origin, ["IID"], reading, notes)
    keys = PEDIGREE_COLUMNS if prefix is None else PEDIGREE_COLUMNS[:2]
    if len(fields) < len(keys) + (prefix is not None):
        layout = "FID IID father mother sex phenotype" if prefix is None else "FID IID values"
        raise InputError(
            f"In {origin}, row {row} has {counted(len(fields), 'field')}: "
            f"{quoted(line.decode())}. It must be a header that starts with FID or IID, or a "
            f"individual: {layout}."
        )
    rest = [f"{prefix or 'PHENO'}{n + 1}" for n in range(len(fields) - len(keys))]
    return TextBody(data, origin, [*keys, *rest], sep, row, reading, notes).source


def has_words(cells: Iterable[str]) -> bool:
    """Whether any of some cells of a PLINK file is neither a number nor missing."""
    return any(cell and cell not in PLINK_MISSING and not decimal_marks(cell) for cell in cells)


def apply_plink_rules(
    table: TypedTable, traits: Sequence[str], covariates: Sequence[str]
) -> TypedTable:
    """Apply PLINK's rules for -9 and 0, which depend on a column's other values."""
    missing = table.reading.missing
    if missing.chosen:
        return table
    zero_is_missing = {}
    for name in [*traits, *covariates]:
        with table.locating(name):
            values, _ = parse_numbers(
                table.columns[name], replace(missing, numbers=()), table.reading
            )
        near_minus_nine = values[(values >= -10) & (values <= -8)]
        if (near_minus_nine == -9).any() and (near_minus_nine != -9).any():
            raise InputError(
                f"In {table.origin}, column {name!r} has -9 among other values between -10 and "
                f"-8, so it may be a real value. Give {option('na_values')}, with or without -9."
            )
        n_zeros = int((values == 0).sum())
        column_missing = missing.at(name)
        if (
            name in traits
            and n_zeros
            and (np.isin(values, [0, 1, 2, *column_missing.numbers]) | np.isnan(values)).all()
        ):
            zero_is_missing[name.casefold()] = replace(
                column_missing, numbers=(*column_missing.numbers, 0.0)
            )
            make_note = fact if (values == 2).any() else warning
            table.notes.append(
                make_note(
                    "zero_is_missing",
                    f"Column {name!r} has only 0, 1 and 2, so it is a case/control status in "
                    f"which 0 is missing ({counted(n_zeros, 'row')}).",
                    f"If 0 is a value, give {option('na_values', '-9')}.",
                )
            )
    missing = replace(missing, by_column={**missing.by_column, **zero_is_missing})
    return replace(table, reading=replace(table.reading, missing=missing))


def open_merlin(
    ped: FilePath, dat: FilePath, reading: Reading, notes: list[Note], ordinal: Collection[str] = ()
) -> tuple[RawTable, dict[str, list[str]]]:
    """Open a `.ped` file with the columns that its `.dat` file names.

    Also returns the names of the columns of each type: T (trait), C (covariate), A (affection
    status) and Z (zygosity). In a status that is `ordinal`, 0 and -9 are always missing.
    """
    names, kinds = _read_dat(dat, reading, notes)
    data, origin = _read_merlin_text(ped, reading, notes)
    if end := re.search(rb"(?im)^[ \t]*+end[ \t]*+$", data):
        data = data[: end.start()]
    # A slash parts the two alleles of a marker. In the five IDs it is just a character.
    if b"/" in data:
        n_keys = len(PEDIGREE_COLUMNS)
        lines = []
        for line in data.splitlines():
            fields = line.split(None, n_keys)
            values = [rest.replace(b"/", b" ") for rest in fields[n_keys:]]
            lines.append(b" ".join([*fields[:n_keys], *values]) + b"\n")
        data = b"".join(lines)
    missing = reading.missing
    if not missing.chosen:
        statuses = {name.casefold(): Missing.of(0) for name in kinds["A"]}
        missing = replace(missing, any_text=True, by_column=statuses | dict(missing.by_column))
    for name in {name.casefold() for name in kinds["A"]} & {name.casefold() for name in ordinal}:
        rule = missing.by_column.get(name, Missing.of(()))
        rule = replace(rule, numbers=(*rule.numbers, 0.0, -9.0))
        missing = replace(missing, by_column={**missing.by_column, name: rule})
    reading = replace(reading, missing=missing)
    return TextBody(
        data, origin, [*PEDIGREE_COLUMNS, *names], WHITESPACE, 1, reading, notes
    ).source, kinds


def _read_dat(
    path: FilePath, reading: Reading, notes: list[Note]
) -> tuple[list[str], dict[str, list[str]]]:
    """The column names in a `.dat` file, with "" for skipped fields; and the names by type."""
    data, origin = _read_merlin_text(path, reading, notes)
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
                f"In {origin}, row {row} is {quoted(line.strip())}. A line is a code (T, C, A, Z, "
                "M, S, S2, ... or E) and a name."
            )
    return names, kinds


def _read_merlin_text(path: FilePath, reading: Reading, notes: list[Note]) -> tuple[bytes, str]:
    """The text of one of Merlin's files as UTF-8, and what messages call the file."""
    (data, kind), origin = read_file(path, notes), name_of(path)
    if kind != "text":
        raise InputError(f"Merlin's files are text, but {origin} is a {kind} file.")
    data = as_text(data, origin, reading.encoding, notes)
    check_lines(data, origin)
    return data, origin
