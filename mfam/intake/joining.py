"""Joining a pedigree to the tables that describe its people."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfam._errors import InputError, choose, unknown
from mfam._typing import Bools, Ints
from mfam.families.container import Families
from mfam.families.lineage import Lineage
from mfam.families.members import Covariate, Members, has_value
from mfam.intake import columns
from mfam.intake.identity import Keyed, Register
from mfam.intake.nuclear import nuclear_families, sex_of
from mfam.io.table import RawTable, TypedTable
from mfam.pedigree.links import Pedigree


class Sheet(NamedTuple):
    """A table that is not loaded yet, and the columns that name the person on each row."""

    source: RawTable
    id: str
    family: str | None


class Links(NamedTuple):
    """The columns of a pedigree, and its format's rules.

    Attributes:
        numbered_sex: Whether the format has 1 for male and 2 for female.
        fold: Whether IDs ignore case.
        twins: A column, and the pattern of the values in it that mark identical twins.
    """

    father: str
    mother: str
    sex: str | None
    numbered_sex: bool = False
    fold: bool = False
    twins: tuple[str, str] | None = None


def join(
    sheets: Sequence[Sheet],
    links: Links,
    traits: Sequence[str],
    covariates: Mapping[str, bool],
    by: str,
    strict_nines: bool = False,
) -> Families:
    """Families from a pedigree, which is the first sheet. A column is sought from the last back.

    Args:
        strict_nines: Whether -9 is refused where it could be a real value, as PLINK does.
    """
    choose("grouping", by, ("both", "mother", "father"))
    first, report = sheets[0], sheets[0].source.report
    keys = {"id": first.id, "family": first.family, "father": links.father, "mother": links.mother}
    columns.check_apart(keys | {"sex": links.sex}, traits)
    kinds = {name: text for name, text in covariates.items() if name != "sex"}
    home = {name: _home(name, sheets[::-1]) for name in [*traits, *kinds]}
    if links.sex is not None:
        kinds[links.sex], home[links.sex] = True, _home(links.sex, sheets)
    structure = [links.father, links.mother, links.twins[0] if links.twins else None]
    read = []
    for sheet in sheets:
        own = [name for name in traits if home[name] is sheet]
        extra = {name: text for name, text in kinds.items() if home[name] is sheet}
        read.append(_read(sheet, own, extra, structure if sheet is first else [], strict_nines))
    pedigree = Register.of(read[0].keyed, read[0].needed, links.father, links.mother, links.fold)
    twin = _twins(read[0].keyed.table, links.twins, pedigree)
    described: dict[str, Covariate] = {}
    for part in read:
        rows, people = pedigree.rows, np.arange(len(pedigree.rows))
        if part is not read[0]:
            rows, people = pedigree.match(part.keyed, part.needed, report)
        row_of = np.full(len(pedigree), -1)
        row_of[people] = rows
        described |= {name: _spread(column, row_of) for name, column in part.columns.items()}
    values = np.array([described[name] for name in traits]).T
    recorded = described.get(links.sex or "", pd.Categorical(np.full(len(pedigree), None)))
    sex = sex_of(pedigree, pd.Categorical(recorded), links.numbered_sex, report)
    described = {name: described[name] for name in covariates if name != "sex"} | {"sex": sex}
    everyone = Members(np.arange(len(pedigree)), tuple(traits), values, described)
    codes = sex.codes if list(sex.categories) == ["female", "male"] else np.full(len(sex), -1)
    links_ = Pedigree(pedigree.father, pedigree.mother, twin)
    people = everyone.take(has_value(values))
    lineage = Lineage(links_, people, codes.astype(np.intp), by, pedigree.keys, tuple(report.notes))
    return nuclear_families(pedigree, lineage, everyone, report)


def _home(name: str, sheets: Sequence[Sheet]) -> Sheet:
    for sheet in sheets:
        if sheet.source.find(name):
            return sheet
    known = [column for sheet in sheets for column in sheet.source.names if column]
    origins = dict.fromkeys(sheet.source.origin for sheet in sheets)
    raise unknown("column", name, known, f" in {' or '.join(origins)}")


class _Part(NamedTuple):
    """A sheet's traits and covariates, and the rows that it would be a loss to leave out."""

    keyed: Keyed
    columns: dict[str, Covariate]
    needed: Bools


def _read(
    sheet: Sheet,
    traits: Sequence[str],
    covariates: Mapping[str, bool],
    structure: Sequence[str | None],
    strict_nines: bool,
) -> _Part:
    labels = [sheet.id, sheet.family, *structure, *(n for n, text in covariates.items() if text)]
    table = sheet.source.load(labels, [*traits, *covariates])
    if strict_nines:
        _check_nines(table, [*traits, *(n for n, text in covariates.items() if not text)])
    numbers, read = table.numbers(traits), columns.read_covariates(table, covariates)
    needed = has_value(numbers)
    if not traits and not structure:
        for column in read.values():
            needed |= ~pd.isna(column)
    read |= dict(zip(traits, numbers.T, strict=True))
    return _Part(Keyed(table, sheet.id, sheet.family), read, needed)


def _spread(column: Covariate, rows: Ints) -> Covariate:
    """A column as a value for each person, missing for those whose row is -1."""
    if isinstance(column, pd.Categorical):
        return column.take(rows, allow_fill=True)
    return np.asarray(np.append(column, np.nan)[rows])


def _check_nines(table: TypedTable, names: Sequence[str]) -> None:
    for name in names:
        values = pd.to_numeric(table.columns[name], errors="coerce")
        near = values[(values > -10) & (values < -8)]
        if (near == -9).any() and (near != -9).any():
            raise InputError(
                f"In {table.origin}, column {name!r} has -9 among other values between -10 and "
                "-8, so it may be a real value. Give na_values=, with or without -9."
            )


def _twins(table: TypedTable, twins: tuple[str, str] | None, people: Register) -> Ints:
    twin = np.full(len(people), -1)
    if twins is not None:
        found = table.labels(twins[0])
        marks = [code for code, name in enumerate(found.names) if re.fullmatch(twins[1], name)]
        marked = np.flatnonzero(np.isin(found.codes[people.rows], marks))
        keys = [people.father[marked], people.mother[marked], found.codes[people.rows][marked]]
        twin[marked] = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    return twin
