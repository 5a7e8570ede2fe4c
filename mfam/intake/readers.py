"""Nuclear families from pedigrees: any table of parents, and PLINK, Merlin and SOLAR files."""

from collections.abc import Sequence
from typing import Any, Unpack

from mfam._errors import InputError, listing
from mfam._notes import Report
from mfam.families.container import Families
from mfam.intake import columns
from mfam.intake.columns import Names, optional_name
from mfam.intake.identity import Links
from mfam.intake.joining import Sheet, join
from mfam.io import linkage
from mfam.io.files import FilePath
from mfam.io.limits import within_memory
from mfam.io.linkage import PEDIGREE
from mfam.io.opening import open_table
from mfam.io.options import Reading, ReadOptions
from mfam.io.raw import RawTable

_SOLAR = {"ID": ("ID", "EGO"), "FA": ("FA", "SIRE"), "MO": ("MO", "DAM")}


@within_memory
def from_pedigree(
    table: Any,
    *,
    id: str,
    father: str | None = None,
    mother: str | None = None,
    family: Names | None = None,
    phenotypes: Any = None,
    traits: Names,
    covariates: Names = (),
    by: str = "both",
    sex: str | None = None,
    categorical: Names = (),
    phenotype_id: str | None = None,
    twins: str | None = None,
    repeats: str = "raise",
    hermaphrodites: bool = False,
    **options: Unpack[ReadOptions],
) -> Families:
    """Nuclear families, with the roles "mother", "father" and "child", from a table of parents.

    A sibship is the children of one father and one mother, who need no rows of their own. Each
    connected pedigree is a cluster, for `covariance="sandwich"`.

    Args:
        table: A table or a path, as in `from_long`.
        id: The column of people's IDs.
        father: The column of their fathers' IDs, in which 0, NA and a blank are unknown.
        mother: The same for mothers. One of the two columns is enough.
        family: A column, or several, within which IDs are unique, if they repeat elsewhere.
        phenotypes: A second table, with the same `id` and `family` columns.
        traits: Columns of `phenotypes`, or else of `table`.
        covariates: Likewise. `sex` is always one.
        by: `"both"` makes a child with an unknown parent a family of one. `"mother"` or
            `"father"` groups children by that parent alone, half-sibs too.
        sex: The column of sexes; by default one called "sex", in any case.
        categorical: Covariates whose numbers are only codes.
        phenotype_id: The column of IDs in `phenotypes`, if it has another name there.
        twins: A column in which identical twins share a value. Others have a blank or 0.
        repeats: `"raise"` refuses an ID with several rows, and `"mean"` averages its records.
        hermaphrodites: Whether one plant or animal can be both a father and a mother.
        **options: `na_values`, `sep`, `decimal`, `encoding` and `sheet`.

    Examples:
        >>> import mfam
        >>> table = {"id": [3, 4, 6], "sire": [1, 1, 1], "dam": [2, 2, 5], "mass": [21, 23, 19]}
        >>> mice = mfam.from_pedigree(table, id="id", father="sire", mother="dam", traits="mass")
        >>> list(mice.ids)
        ['1 x 2', '1 x 5']
    """
    reading, report = Reading.of(options), Report()
    id, key = columns.column_name(id, "id"), columns.column_names(family, "family")
    father, mother = optional_name(father, "father"), optional_name(mother, "mother")
    sex, twins = optional_name(sex, "sex"), optional_name(twins, "twins")
    phenotype_id = optional_name(phenotype_id, "phenotype_id")
    if father is None and mother is None and twins is None:
        raise InputError("A pedigree needs a column of parents. Give father=, mother= or both.")
    if phenotype_id is not None and phenotypes is None:
        raise InputError("phenotype_id= names a column of phenotypes=, which is not given.")
    names = columns.column_names(traits, "traits", required=True)
    extra = columns.covariate_names(covariates, categorical)
    source = open_table(table, [id, *filter(None, [father, mother])], reading, report)
    sheets = [Sheet(source, id, key)]
    if phenotypes is not None:
        other = open_table(phenotypes, [phenotype_id or id, *names], reading, report, "phenotypes")
        sheets.append(Sheet(other, phenotype_id or id, key if any(map(other.find, key)) else []))
    sex = sex or next(filter(None, (sheet.source.find("sex") for sheet in sheets)), None)
    links = Links(father, mother, sex, twins, hermaphrodites=hermaphrodites, repeats=repeats)
    return join(sheets, links, names, extra, by)


@within_memory
def read_plink(
    fam: FilePath,
    phenotypes: Any = None,
    *,
    covariate_file: Any = None,
    traits: Names | None = None,
    covariates: Names | None = None,
    by: str = "both",
    categorical: Names = (),
    repeats: str = "raise",
    hermaphrodites: bool = False,
    **options: Unpack[ReadOptions],
) -> Families:
    """Nuclear families from PLINK's files, as in `from_pedigree`. An FID is not a sibship.

    -9, NA and nan are missing, and so is 0 in a phenotype that has only 0, 1 and 2. Columns
    without a header are PHENO1, PHENO2, ... and COVAR1, ...

    Args:
        fam: A `.fam` or `.psam` file.
        phenotypes: A phenotype file, or any table with the columns IID and perhaps FID.
        covariate_file: The same for covariates.
        traits: By default every numeric column of `phenotypes`, or else every phenotype of `fam`.
        covariates: By default every column of `covariate_file`.
    """
    reading, report = Reading.of(options, linkage.PLINK_MISSING), Report()

    def sheet(table: Any, prefix: str | None) -> Sheet:
        source = linkage.open_plink(table, reading, report, prefix)
        return Sheet(source, source.find("IID", "#IID") or "IID", _key(source, "FID", "#FID"))

    def own_columns(sheet: Sheet) -> list[str]:
        keys = {*PEDIGREE, "SID", "#FID", "#IID", ""}
        return [name for name in sheet.source.names if name.upper() not in keys]

    pedigree = sheet(fam, None)
    measures = [sheet(phenotypes, "PHENO")] if phenotypes is not None else []
    described = [sheet(covariate_file, "COVAR")] if covariate_file is not None else []
    if covariates is None and described:
        covariates = [*own_columns(described[0]), *_key(described[0].source, "SEX")]
    extra = columns.covariate_names(covariates, categorical)
    if traits is None:
        home = [*measures, pedigree][0]
        taken = {name.casefold() for name in columns.in_columns(extra, home.source)}
        traits = _phenotypes(
            home.source, [n for n in own_columns(home) if n.casefold() not in taken], not measures
        )
    father, mother = (_needed(pedigree.source, name) for name in ("PAT", "MAT"))
    sheets = [pedigree, *described, *measures]
    sex = next(filter(None, (own.source.find("SEX") for own in sheets)), None)
    links = Links(
        father, mother, sex, numbered_sex=True, hermaphrodites=hermaphrodites, repeats=repeats
    )
    names = columns.column_names(traits, "traits", required=True)
    return join(sheets, links, names, extra, by, linkage.settle_plink)


def _phenotypes(source: RawTable, names: Sequence[str], is_pedigree: bool) -> list[str]:
    """Those of some columns that PLINK would take as numeric phenotypes."""
    if not names and is_pedigree:
        count = "five" if len(source.names) == 5 else len(source.names)
        raise InputError(
            f"The file {source.origin} has {count} columns, read as {' '.join(source.names)}, "
            "and so no phenotype. If it lacks the FID, add one; or give the traits in phenotypes=."
        )
    if is_pedigree and list(names) == [f"PHENO{n + 1}" for n in range(len(names))]:
        passed = list(names[1:])
    else:
        words = source.words()
        wordy = [name for name in names if linkage.has_words(words.get(name, ()))]
        table = source.load([], wordy) if wordy else None
        passed = [name for name in wordy if table and table.holds_text(name)]
    if passed:
        source.report.add(
            f"Passed over {listing(passed)} in {source.origin}: not numeric phenotypes."
        )
    return [name for name in names if name not in passed]


@within_memory
def read_merlin(
    ped: FilePath,
    dat: FilePath,
    *,
    traits: Names | None = None,
    covariates: Names | None = None,
    by: str = "both",
    categorical: Names = (),
    repeats: str = "raise",
    hermaphrodites: bool = False,
    **options: Unpack[ReadOptions],
) -> Families:
    """Nuclear families from Merlin's or QTDT's files, as in `from_pedigree`.

    IDs ignore case. x and -99.999 are missing, and 0 in an A column. So, with a warning, is
    other text.

    Args:
        ped: The pedigree file.
        dat: The file that names its columns.
        traits: By default every T of `dat`.
        covariates: By default every C.
    """
    reading = Reading.of(options, ("x", "X", "-99.999"))
    source, kinds = linkage.open_merlin(ped, dat, reading, Report())
    names = columns.column_names(kinds["T"] if traits is None else traits, "traits", required=True)
    extra = columns.covariate_names(kinds["C"] if covariates is None else covariates, categorical)
    family, person, father, mother, sex = PEDIGREE
    # In a zygosity column, MZ or an odd number marks identical twins.
    twins, marks = next(iter(kinds["Z"]), None), r"(?i)m.*|[0-9]*[13579]"
    links = Links(father, mother, sex, twins, marks, True, True, hermaphrodites, repeats)
    return join([Sheet(source, person, [family])], links, names, extra, by)


@within_memory
def read_solar(
    pedigree: Any,
    phenotypes: Any,
    *,
    traits: Names,
    covariates: Names = (),
    by: str = "both",
    categorical: Names = (),
    repeats: str = "raise",
    hermaphrodites: bool = False,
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
    sheets = [Sheet(s, _needed(s, *_SOLAR["ID"]), _key(s, "FAMID")) for s in (first, second)]
    father, mother = _needed(first, *_SOLAR["FA"]), _needed(first, *_SOLAR["MO"])
    sex, twins = first.find("SEX"), first.find("MZTWIN")
    links = Links(father, mother, sex, twins, r"(?!0$).+", True, False, hermaphrodites, repeats)
    return join(sheets, links, names, columns.covariate_names(covariates, categorical), by)


def _needed(source: RawTable, *aliases: str) -> str:
    if (name := source.find(*aliases)) is None:
        raise InputError(f"There is no column {' or '.join(aliases)} in {source.origin}.")
    return name


def _key(source: RawTable, *aliases: str) -> list[str]:
    return list(filter(None, [source.find(*aliases)]))
