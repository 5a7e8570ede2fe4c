"""Nuclear families from pedigrees: any table of parents, and PLINK, Merlin and SOLAR files."""

from collections.abc import Collection, Sequence
from typing import Any, Unpack

from mfam._errors import InputError, listing, option
from mfam._notes import Note, fact
from mfam.families.container import Families
from mfam.intake import columns
from mfam.intake.columns import Names, optional_name
from mfam.intake.identity import PedigreeColumns
from mfam.intake.joining import KeyedRawTable, join
from mfam.intake.ordinal import Ordinal, declared
from mfam.io import linkage
from mfam.io.files import FilePath
from mfam.io.formats import open_table
from mfam.io.limits import within_memory
from mfam.io.linkage import PEDIGREE_COLUMNS
from mfam.io.options import Reading, ReadOptions
from mfam.io.raw import RawTable

#: The names that SOLAR accepts for the columns of a person, the father and the mother.
_SOLAR_ALIASES = {"ID": ("ID", "EGO"), "FA": ("FA", "SIRE"), "MO": ("MO", "DAM")}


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
    ordinal: Ordinal = (),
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
        id: The column of individuals' IDs.
        father: The column of their fathers' IDs, in which 0, NA and a blank are unknown.
        mother: The column of their mothers' IDs, in which 0, NA and a blank are unknown. One of
            `father` and `mother` is enough.
        family: A column, or several, within which IDs are unique, if they repeat elsewhere.
        phenotypes: A second table, with the same `id` and `family` columns.
        traits: Columns of `phenotypes`, or else of `table`.
        covariates: Columns of `phenotypes`, or else of `table`. `sex` is always a covariate.
            Without a column of that name, `"generation"` is worked out from the pedigree.
        by: `"both"` makes a child with an unknown parent a family of one. `"mother"` or
            `"father"` groups children by that parent alone, half-sibs too.
        sex: The column of sexes; by default one called "sex", in any case.
        categorical: Covariates whose numbers are only codes.
        ordinal: Traits that are ordered categories, as in `from_long`.
        phenotype_id: The column of IDs in `phenotypes`, if it has another name there.
        twins: A column in which identical twins share a value. Others have a blank or 0.
        repeats: `"raise"` refuses an ID with several rows, and `"mean"` averages its records.
            `"keep"` also keeps each record, with its own covariates, for a mixed model.
        hermaphrodites: Whether one plant or animal can be both a father and a mother.
        **options: `na_values`, `sep`, `decimal`, `encoding` and `sheet`.

    Examples:
        >>> import mfam
        >>> table = {"id": [3, 4, 6], "sire": [1, 1, 1], "dam": [2, 2, 5], "mass": [21, 23, 19]}
        >>> mice = mfam.from_pedigree(table, id="id", father="sire", mother="dam", traits="mass")
        >>> list(mice.ids)
        ['1 x 2', '1 x 5']
    """
    reading = Reading.of(options)
    notes: list[Note] = []
    id, key = columns.column_name(id, "id"), columns.column_names(family, "family")
    father, mother = optional_name(father, "father"), optional_name(mother, "mother")
    sex, twins = optional_name(sex, "sex"), optional_name(twins, "twins")
    phenotype_id = optional_name(phenotype_id, "phenotype_id")
    if father is None and mother is None and twins is None:
        raise InputError(
            f"A pedigree needs a column of parents. Give {option('father')}, {option('mother')} "
            "or both."
        )
    if phenotype_id is not None and phenotypes is None:
        raise InputError(
            f"{option('phenotype_id')} names a column of {option('phenotypes')}, which is not "
            "given."
        )
    names = columns.column_names(traits, "traits", required=True)
    extra = columns.covariate_names(covariates, categorical)
    source = open_table(table, [id, *filter(None, [father, mother])], reading, notes)
    tables = [KeyedRawTable(source, id, key)]
    if phenotypes is not None:
        other = open_table(phenotypes, [phenotype_id or id, *names], reading, notes, "phenotypes")
        tables.append(
            KeyedRawTable(other, phenotype_id or id, key if any(map(other.find, key)) else [])
        )
    sex = sex or next(filter(None, (keyed.raw.find("sex") for keyed in tables)), None)
    links = PedigreeColumns(
        father, mother, sex, twins, hermaphrodites=hermaphrodites, repeats=repeats
    )
    return join(tables, links, names, extra, by, declared(ordinal))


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
    ordinal: Ordinal = (),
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
        covariate_file: A covariate file, or any table with the columns IID and perhaps FID.
        traits: By default every numeric column of `phenotypes`, or else every phenotype of `fam`.
        covariates: By default every column of `covariate_file`.
        ordinal: As in `from_long`. A phenotype of 1 and 2 is "unaffected" and "affected".
    """
    reading = Reading.of(options, linkage.PLINK_MISSING)
    notes: list[Note] = []

    def open_keyed(table: Any, prefix: str | None) -> KeyedRawTable:
        source = linkage.open_plink(table, reading, notes, prefix)
        return KeyedRawTable(
            source, source.find("IID", "#IID") or "IID", _optional_column(source, "FID", "#FID")
        )

    def value_columns(keyed: KeyedRawTable) -> list[str]:
        keys = {*PEDIGREE_COLUMNS, "SID", "#FID", "#IID", ""}
        return [name for name in keyed.raw.names if name.upper() not in keys]

    pedigree = open_keyed(fam, None)
    measures = [open_keyed(phenotypes, "PHENO")] if phenotypes is not None else []
    described = [open_keyed(covariate_file, "COVAR")] if covariate_file is not None else []
    if covariates is None and described:
        covariates = [*value_columns(described[0]), *_optional_column(described[0].raw, "SEX")]
    extra = columns.covariate_names(covariates, categorical)
    orders = declared(ordinal)
    if traits is None:
        trait_table = [*measures, pedigree][0]
        taken = {name.casefold() for name in columns.in_columns(extra, trait_table.raw)}
        traits = _numeric_phenotypes(
            trait_table.raw,
            [n for n in value_columns(trait_table) if n.casefold() not in taken],
            not measures,
            orders,
        )
    father, mother = (_required_column(pedigree.raw, name) for name in ("PAT", "MAT"))
    tables = [pedigree, *described, *measures]
    sex = next(filter(None, (table.raw.find("SEX") for table in tables)), None)
    links = PedigreeColumns(
        father, mother, sex, numbered_sex=True, hermaphrodites=hermaphrodites, repeats=repeats
    )
    names = columns.column_names(traits, "traits", required=True)
    return join(tables, links, names, extra, by, orders, linkage.apply_plink_rules, statuses=names)


def _numeric_phenotypes(
    source: RawTable, names: Sequence[str], is_pedigree: bool, ordinal: Collection[str]
) -> list[str]:
    """The columns among `names` that PLINK would take as numeric phenotypes, or are `ordinal`."""
    if not names and is_pedigree:
        count = "five" if len(source.names) == 5 else len(source.names)
        raise InputError(
            f"The file {source.origin} has {count} columns, read as {' '.join(source.names)}, and "
            "so no phenotype. If it lacks the FID, add one; or give the traits in "
            f"{option('phenotypes')}."
        )
    if is_pedigree and list(names) == [f"PHENO{n + 1}" for n in range(len(names))]:
        skipped = list(names[1:])
    else:
        words = source.words()
        with_text = [name for name in names if linkage.has_words(words.get(name, ()))]
        table = source.load([], with_text) if with_text else None
        skipped = [name for name in with_text if table and table.holds_text(name)]
    if skipped := [name for name in skipped if name not in ordinal]:
        source.notes.append(
            fact(
                "phenotypes_skipped",
                f"Passed over {listing(skipped)} in {source.origin}: not numeric phenotypes.",
            )
        )
    return [name for name in names if name not in skipped]


@within_memory
def read_merlin(
    ped: FilePath,
    dat: FilePath,
    *,
    traits: Names | None = None,
    covariates: Names | None = None,
    by: str = "both",
    categorical: Names = (),
    ordinal: Ordinal = (),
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
        traits: By default every trait (T) of `dat`, and any affection status (A) in `ordinal`.
        covariates: By default every covariate (C) of `dat`.
        ordinal: As in `from_long`. An affection status is "unaffected" and "affected".
    """
    reading = Reading.of(options, ("x", "X", "-99.999"))
    orders = declared(ordinal)
    source, kinds = linkage.open_merlin(ped, dat, reading, notes=[], ordinal=orders)
    affection = {name.casefold() for name in kinds["A"]}
    statuses = [name for name in orders if name.casefold() in affection]
    traits = [*kinds["T"], *statuses] if traits is None else traits
    names = columns.column_names(traits, "traits", required=True)
    extra = columns.covariate_names(kinds["C"] if covariates is None else covariates, categorical)
    family, person, father, mother, sex = PEDIGREE_COLUMNS
    # In a zygosity column, MZ or an odd number marks identical twins.
    twins, marks = next(iter(kinds["Z"]), None), r"(?i)m.*|[0-9]*[13579]"
    links = PedigreeColumns(
        father,
        mother,
        sex,
        twins,
        twin_marks=marks,
        numbered_sex=True,
        fold=True,
        hermaphrodites=hermaphrodites,
        repeats=repeats,
    )
    return join(
        [KeyedRawTable(source, person, [family])],
        links,
        names,
        extra,
        by,
        orders,
        statuses=statuses,
    )


@within_memory
def read_solar(
    pedigree: Any,
    phenotypes: Any,
    *,
    traits: Names,
    covariates: Names = (),
    by: str = "both",
    categorical: Names = (),
    ordinal: Ordinal = (),
    repeats: str = "raise",
    hermaphrodites: bool = False,
    **options: Unpack[ReadOptions],
) -> Families:
    """Nuclear families from SOLAR's two CSV files, as in `from_pedigree`. Only a blank is missing.

    Args:
        pedigree: Has ID or EGO, FA or SIRE, MO or DAM; and perhaps SEX, FAMID and MZTWIN.
        phenotypes: Has ID or EGO, perhaps FAMID, and the traits.
        ordinal: Traits that are ordered categories, as in `from_long`.
    """
    reading = Reading.of(options, ())
    notes: list[Note] = []
    names = columns.column_names(traits, "traits", required=True)
    wanted = [alias for aliases in _SOLAR_ALIASES.values() for alias in aliases]
    first = open_table(pedigree, wanted, reading, notes, "pedigree")
    second = open_table(phenotypes, [*_SOLAR_ALIASES["ID"], *names], reading, notes, "phenotypes")
    tables = [
        KeyedRawTable(s, _required_column(s, *_SOLAR_ALIASES["ID"]), _optional_column(s, "FAMID"))
        for s in (first, second)
    ]
    father, mother = (
        _required_column(first, *_SOLAR_ALIASES["FA"]),
        _required_column(first, *_SOLAR_ALIASES["MO"]),
    )
    sex, twins = first.find("SEX"), first.find("MZTWIN")
    links = PedigreeColumns(
        father,
        mother,
        sex,
        twins,
        twin_marks=r"(?!0$).+",
        numbered_sex=True,
        hermaphrodites=hermaphrodites,
        repeats=repeats,
    )
    return join(
        tables,
        links,
        names,
        columns.covariate_names(covariates, categorical),
        by,
        declared(ordinal),
    )


def _required_column(source: RawTable, *aliases: str) -> str:
    """The table's name for a column that it must have under one of some aliases."""
    if (name := source.find(*aliases)) is None:
        raise InputError(f"There is no column {' or '.join(aliases)} in {source.origin}.")
    return name


def _optional_column(source: RawTable, *aliases: str) -> list[str]:
    """The table's name for an optional column, as a list of one name or none."""
    return list(filter(None, [source.find(*aliases)]))
