"""Nuclear families from pedigrees: any table of parents, and PLINK, Merlin and SOLAR files."""

import os
from collections.abc import Sequence
from typing import Any, Unpack

from mfam._errors import InputError, Report
from mfam.families.container import Families
from mfam.intake import columns
from mfam.intake.columns import Names
from mfam.intake.joining import Links, Sheet, join
from mfam.io.files import FilePath
from mfam.io.linkage import PEDIGREE, open_merlin, open_plink
from mfam.io.opening import open_table
from mfam.io.options import Reading, ReadOptions
from mfam.io.table import RawTable

_SOLAR = {"ID": ("ID", "EGO"), "FA": ("FA", "SIRE"), "MO": ("MO", "DAM")}


def from_pedigree(
    table: Any,
    *,
    id: str,
    father: str,
    mother: str,
    family: str | None = None,
    phenotypes: Any = None,
    traits: Names,
    covariates: Names = (),
    by: str = "both",
    sex: str | None = None,
    categorical: Names = (),
    **options: Unpack[ReadOptions],
) -> Families:
    """Nuclear families, with the roles "mother", "father" and "child", from a table of parents.

    A sibship is the children of one father and one mother, who need no rows of their own. Each
    connected pedigree is a cluster, for `covariance="sandwich"`.

    Args:
        table: A table or a path, as in `from_long`.
        id: The column of people's IDs.
        father: The column of their fathers' IDs, in which 0, NA and a blank are unknown.
        mother: The same for mothers.
        family: A column within which IDs are unique, if they repeat elsewhere.
        phenotypes: A second table, with the same `id` and `family` columns.
        traits: Columns of `phenotypes`, or else of `table`.
        covariates: Likewise. `sex` is always one.
        by: `"both"` makes a child with an unknown parent a family of one. `"mother"` or
            `"father"` groups children by that parent alone, half-sibs too.
        sex: The column of sexes; by default one called "sex", in any case.
        categorical: Covariates whose numbers are only codes.
        **options: `na_values`, `sep`, `decimal`, `encoding` and `sheet`.

    Examples:
        >>> import mfam
        >>> table = {"id": [3, 4, 6], "sire": [1, 1, 1], "dam": [2, 2, 5], "mass": [21, 23, 19]}
        >>> mice = mfam.from_pedigree(table, id="id", father="sire", mother="dam", traits="mass")
        >>> list(mice.ids)
        ['1 x 2', '1 x 5']
    """
    reading, report = Reading.of(options), Report()
    given = {"id": id, "father": father, "mother": mother}
    id, father, mother = (columns.column_name(name, argument) for argument, name in given.items())
    family, sex = columns.optional_name(family, "family"), columns.optional_name(sex, "sex")
    names = columns.column_names(traits, "traits", required=True)
    extra = columns.covariate_names(covariates, categorical)
    source = open_table(table, [id, father, mother], reading, report)
    sheets = [Sheet(source, id, family)]
    if phenotypes is not None:
        other = open_table(phenotypes, [id, *names], reading, report, "phenotypes")
        sheets.append(Sheet(other, id, family and other.find(family)))
    sex = sex or next(filter(None, (sheet.source.find("sex") for sheet in sheets)), None)
    return join(sheets, Links(father, mother, sex), names, extra, by)


def read_plink(
    fam: FilePath,
    phenotypes: Any = None,
    *,
    covariate_file: Any = None,
    traits: Names | None = None,
    covariates: Names | None = None,
    by: str = "both",
    categorical: Names = (),
    **options: Unpack[ReadOptions],
) -> Families:
    """Nuclear families from PLINK's files, as in `from_pedigree`. An FID is not a sibship.

    -9, NA and nan are missing. Columns without a header are PHENO1, PHENO2, ... and COVAR1, ...

    Args:
        fam: A `.fam` or `.psam` file.
        phenotypes: A phenotype file, or a table with the columns IID and perhaps FID.
        covariate_file: The same for covariates.
        traits: By default every column of `phenotypes`, or else every phenotype of `fam`.
        covariates: By default every column of `covariate_file`.
    """
    reading, report = Reading.of(options, ("-9", "NA", "nan", "NaN", "NONE")), Report()

    def sheet(table: Any, prefix: str | None) -> Sheet:
        if prefix is None or isinstance(table, str | os.PathLike):
            source = open_plink(table, reading, report, prefix)
        else:
            source = open_table(table, (), reading, report)
        return Sheet(source, source.find("IID", "#IID") or "IID", source.find("FID", "#FID"))

    def own_columns(sheet: Sheet, used: Sequence[str] = ()) -> list[str]:
        keys = {*PEDIGREE, "SID", "#FID", "#IID", *used}
        return [name for name in sheet.source.names if name.upper() not in keys]

    pedigree = sheet(fam, None)
    measures = [sheet(phenotypes, "PHENO")] if phenotypes is not None else []
    described = [sheet(covariate_file, "COVAR")] if covariate_file is not None else []
    if covariates is None and described:
        covariates = own_columns(described[0])
    extra = columns.covariate_names(covariates, categorical)
    if traits is None:
        traits = [name for name in own_columns([*measures, pedigree][0]) if name not in extra]
    father, mother = (_needed(pedigree.source, name) for name in ("PAT", "MAT"))
    links = Links(father, mother, pedigree.source.find("SEX"), numbered_sex=True)
    names = columns.column_names(traits, "traits", required=True)
    sheets = [pedigree, *described, *measures]
    return join(sheets, links, names, extra, by, strict_nines=not reading.own_missing)


def read_merlin(
    ped: FilePath,
    dat: FilePath,
    *,
    traits: Names | None = None,
    covariates: Names | None = None,
    by: str = "both",
    categorical: Names = (),
    **options: Unpack[ReadOptions],
) -> Families:
    """Nuclear families from Merlin's or QTDT's files, as in `from_pedigree`.

    IDs ignore case. x and -99.999 are missing, and so, with a warning, is other text.

    Args:
        ped: The pedigree file.
        dat: The file that names its columns.
        traits: By default every T of `dat`.
        covariates: By default every C.
    """
    reading = Reading.of(options, ("x", "X", "-99.999"))
    source, kinds = open_merlin(ped, dat, reading, Report())
    names = columns.column_names(kinds["T"] if traits is None else traits, "traits", required=True)
    extra = columns.covariate_names(kinds["C"] if covariates is None else covariates, categorical)
    family, person, father, mother, sex = PEDIGREE
    # In a zygosity column, MZ or an odd number marks identical twins.
    twins = (kinds["Z"][0], r"(?i)m.*|[0-9]*[13579]") if kinds["Z"] else None
    links = Links(father, mother, sex, numbered_sex=True, fold=True, twins=twins)
    return join([Sheet(source, person, family)], links, names, extra, by)


def read_solar(
    pedigree: Any,
    phenotypes: Any,
    *,
    traits: Names,
    covariates: Names = (),
    by: str = "both",
    categorical: Names = (),
    **options: Unpack[ReadOptions],
) -> Families:
    """Nuclear families from SOLAR's two CSV files, as in `from_pedigree`. Only a blank is missing.

    Args:
        pedigree: Has ID or EGO, FA or SIRE, MO or DAM; and perhaps SEX, FAMID and MZTWIN.
        phenotypes: Has ID or EGO, perhaps FAMID, and the traits.
    """
    reading, report = Reading.of(options, ()), Report()
    names = columns.column_names(traits, "traits", required=True)
    wanted = [alias for aliases in _SOLAR.values() for alias in aliases]
    first = open_table(pedigree, wanted, reading, report, "pedigree")
    second = open_table(phenotypes, [*_SOLAR["ID"], *names], reading, report, "phenotypes")
    sheets = [Sheet(s, _needed(s, *_SOLAR["ID"]), s.find("FAMID")) for s in (first, second)]
    father, mother = _needed(first, *_SOLAR["FA"]), _needed(first, *_SOLAR["MO"])
    twins = (column, r"(?!0$).+") if (column := first.find("MZTWIN")) else None
    links = Links(father, mother, first.find("SEX"), numbered_sex=True, twins=twins)
    return join(sheets, links, names, columns.covariate_names(covariates, categorical), by)


def _needed(source: RawTable, *aliases: str) -> str:
    if (name := source.find(*aliases)) is None:
        raise InputError(f"There is no column {' or '.join(aliases)} in {source.origin}.")
    return name
