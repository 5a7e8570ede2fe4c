"""Joining a pedigree to the tables that describe its people."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfam._errors import InputError, choose, counted, listing, unknown
from mfam._notes import Report
from mfam._typing import Bools, Floats, Ints
from mfam.families.container import Families
from mfam.families.members import Covariate, Members, has_value
from mfam.families.pedigree_data import PedigreeData
from mfam.families.reshaping import shared_code
from mfam.intake import columns, sexes
from mfam.intake.identity import Keyed, Links, Register
from mfam.intake.nuclear import nuclear_people
from mfam.intake.people import refuse_absent_traits
from mfam.intake.repeats import REPEATS, averaged
from mfam.io.cells import Labels
from mfam.io.raw import RawTable
from mfam.io.table import TypedTable


class Sheet(NamedTuple):
    """A table that is not loaded yet, and the columns that name the person on each row."""

    source: RawTable
    id: str
    family: list[str]


def join(
    sheets: Sequence[Sheet],
    links: Links,
    traits: Sequence[str],
    covariates: Mapping[str, bool],
    by: str,
    settle: Callable[[TypedTable, Sequence[str], Sequence[str]], TypedTable] | None = None,
) -> Families:
    """Families from a pedigree, which is the first sheet. A column is sought from the last back.

    Args:
        settle: A format's own look at a sheet, given its traits and its numeric covariates.
    """
    choose("grouping", by, ("both", "mother", "father"))
    choose("rule for repeats", links.repeats, REPEATS)
    first, report = sheets[0], sheets[0].source.report
    structure = {"father": links.father, "mother": links.mother, "twins": links.twins}
    if by != "both" and structure[by] is None:
        raise InputError(f"by={by!r} needs the column of {by}s, in {by}=.")
    columns.check_apart(
        {"id": first.id, "family": first.family, "sex": links.sex, **structure}, traits
    )
    covariates = columns.in_columns(covariates, *(sheet.source for sheet in sheets))
    sexed = [sheet for sheet in sheets if links.sex is not None and links.sex in sheet.source]
    if links.sex is not None and not sexed:
        _home(links.sex, sheets)
    aliases = {
        name
        for name in covariates
        if name == "sex" or name.casefold() == (links.sex or "").casefold()
    }
    home = {
        name: _home(name, sheets[::-1]) for name in [*traits, *covariates] if name not in aliases
    }
    register, recorded = None, []
    described: dict[str, Covariate] = {}
    for sheet in sheets:
        own = [name for name in traits if home[name] is sheet]
        extra = {name: text for name, text in covariates.items() if home.get(name) is sheet}
        sex = links.sex if sheet in sexed else None
        labels = [sheet.id, *sheet.family, sex, *(structure.values() if sheet is first else ())]
        table = sheet.source.load([*labels, *(n for n in extra if extra[n])], [*own, *extra])
        columns.check_missing(table.reading.missing, *(other.source for other in sheets))
        table = table if settle is None else settle(table, own, [n for n in extra if not extra[n]])
        read = {name: table.covariate(name, text) for name, text in extra.items()}
        rows = Members(np.arange(len(table)), tuple(own), table.numbers(own), read)
        needed, keyed = has_value(rows.values), Keyed(table, sheet.id, sheet.family)
        if register is None:
            register = Register.of(keyed, needed, links)
            person = register.person
        else:
            for column in () if own else read.values():
                needed |= ~pd.isna(column)
            person = register.match(keyed, needed)
        described |= _by_person(replace(rows, family=person), needed, len(register), table)
        if sex is not None:
            found = table.labels(sex)
            codes = shared_code(person[person >= 0], found.codes[person >= 0], len(register))
            recorded.append(
                (Labels(np.maximum(codes, -1), found.levels), links.numbered_sex and sheet is first)
            )
    assert register is not None
    sex_codes, sex_covariate = _sex(register, recorded, report)
    values: Floats = np.array([described[name] for name in traits]).T
    refuse_absent_traits(traits, list(compress(traits, has_value(values, axis=0))))
    own_covariates = {
        n: sex_covariate if n in aliases else described[n] for n in covariates if n != "sex"
    }
    everyone = Members(
        np.arange(len(register)), tuple(traits), values, own_covariates | {"sex": sex_covariate}
    )
    pedigree_data = PedigreeData(
        register.pedigree, everyone.take(has_value(values)), sex_codes, by, register.keys
    )
    report.add(f"The pedigree has rows for {counted(register.n_listed, 'person', 'people')}.")
    return nuclear_people(pedigree_data, everyone, report).admit(report)


def _home(name: str, sheets: Sequence[Sheet]) -> Sheet:
    for sheet in sheets:
        if sheet.source.find(name):
            return sheet
    known = [column for sheet in sheets for column in sheet.source.names if column]
    origins = dict.fromkeys(sheet.source.origin for sheet in sheets)
    raise unknown("column", name, known, f" in {' or '.join(origins)}")


def _by_person(
    rows: Members, needed: Bools, n_people: int, table: TypedTable
) -> dict[str, Covariate]:
    """Each column as a value for each person. The rows' `family` says whose they are, or is -1."""
    person, kept = rows.family, rows.family >= 0
    if np.bincount(person[kept]).max(initial=0) > 1:
        kept &= needed | ~np.isin(person, person[needed])  # Beside a record, an empty row is none.
        rows, records = rows.take(kept), int((kept & needed).sum())
        rows = averaged(rows, pd.factorize(rows.family)[0], table.report)
        if extra := records - len(np.unique(person[kept & needed])):
            table.report.add(
                f"Averaged away {counted(extra, 'row')} of {table.origin} that repeat a person."
            )
        person, kept = rows.family, np.ones(len(rows), dtype=bool)
    row = np.full(n_people, -1)
    row[person[kept]] = np.flatnonzero(kept)
    found = {**rows.covariates, **dict(zip(rows.traits, rows.values.T, strict=True))}
    return {
        name: column.take(row, allow_fill=True)
        if isinstance(column, pd.Categorical)
        else np.append(column, np.nan)[row]
        for name, column in found.items()
    }


def _sex(
    register: Register, recorded: Sequence[tuple[Labels, bool]], report: Report
) -> tuple[Ints, pd.Categorical]:
    """Everyone's sex, from the first record that has it or from being a parent; and as a covariate.

    Where no record's coding is plain, the covariate keeps the coding that there is.
    """
    codes, unclear = np.full(len(register), -1), None
    for found, numbered in recorded:
        if (own := sexes.sex_codes(found, numbered)) is None:
            unclear = pd.Categorical.from_codes(found.codes, pd.Index(found.names, dtype=object))
            unclear = unclear.reorder_categories(sorted(found.names))
        else:
            codes = np.where(codes < 0, own, codes)
    unclear = None if (codes >= 0).any() else unclear
    pedigree = register.pedigree
    roles = {"mother": pedigree.mother, "father": pedigree.father}
    for code, (role, parents) in enumerate(() if register.links.hermaphrodites else roles.items()):
        parents = np.flatnonzero(np.bincount(parents[parents >= 0]))
        if (wrong := parents[codes[parents] == 1 - code]).size:
            report.add(
                f"The recorded sex of {counted(wrong.size, role)} is not that of a {role}: "
                f"{listing(register.names(wrong[:4]))}. Check that the columns are not swapped.",
                serious=True,
            )
        codes[parents[codes[parents] < 0]] = code
    twins = np.flatnonzero(pedigree.twin >= 0)
    unlike = shared_code(pedigree.twin[twins], codes[twins], len(twins))[pedigree.twin[twins]] == -2
    if unlike.any():
        report.add(
            f"Some who are marked as identical twins differ in sex: "
            f"{listing(register.names(twins[unlike][:4]))}. Check that {register.links.twins!r} "
            "is blank for fraternal twins.",
            serious=True,
        )
    return codes, sexes.as_covariate(codes) if unclear is None else unclear
