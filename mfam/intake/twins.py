"""`from_twins`: a table of twins, with a row for each pair or for each twin."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, listing, option
from mfam._notes import Note, fact, warning
from mfam._typing import Ints
from mfam.families.container import Families
from mfam.families.members import Members, concatenate, has_value
from mfam.families.role_names import TWIN_ORDER, ZYGOSITY
from mfam.families.terms import factors
from mfam.intake import columns, twin_sexes
from mfam.intake.columns import Names
from mfam.intake.layout import LongLayout
from mfam.intake.long import linked
from mfam.intake.ordinal import Ordinal, check_traits, coded, declared
from mfam.intake.people import People, TableRows, refuse_absent_traits
from mfam.intake.sexes import as_written
from mfam.intake.side_by_side import read_covariates
from mfam.intake.wide import EXAMINED_IN_WIDE, family_ids
from mfam.intake.zygosity import Zygosity
from mfam.io.cells import Labels
from mfam.io.formats import open_table
from mfam.io.limits import within_memory
from mfam.io.options import Reading, ReadOptions
from mfam.io.raw import RawTable
from mfam.io.table import TypedTable

#: The column of each trait or covariate, for each twin on a row.
_Slots = Sequence[Mapping[str, str]]


@within_memory
def from_twins(
    table: Any,
    *,
    zygosity: str,
    traits: Names,
    suffixes: Sequence[str] | None = None,
    family: Names | None = None,
    identical: Any = None,
    fraternal: Any = None,
    sex: str | Mapping[Any, str] | None = None,
    covariates: Names = (),
    cluster: str | None = None,
    categorical: Names = (),
    ordinal: Ordinal = (),
    id: str | None = None,
    repeats: str = "raise",
    no_family: str = "raise",
    **options: Unpack[ReadOptions],
) -> Families:
    """Pairs of identical (monozygotic) and fraternal (dizygotic) twins, in roles "mz" and "dz".

    A twin whose co-twin is not measured is kept. Pairs of any other zygosity, and pairs whose rows
    disagree on it, are left out and named in a note. If the file has more zygosities than the two,
    they are kept as the covariate `zygosity`; and with `suffixes`, so is `twin_order`.

    Args:
        table: A table or a path, as in `from_long`.
        zygosity: The column that tells identical pairs from fraternal ones.
        traits: The columns of traits, without their `suffixes`.
        suffixes: For a row for each pair, how the two twins' columns end: `("1", "2")` for ht1 and
            ht2, or `("_T1", "_T2")` for ht_T1 and ht_T2.
        family: The column of pairs' IDs, or several. A row for each twin needs it.
        identical: The value, or values, of `zygosity` for identical pairs. A labelled value
            may go by its code. By default MZ, in any case, alone or with the sexes, as in MZFF.
        fraternal: The same for fraternal pairs. By default DZ, likewise.
        sex: The column of sexes, without its `suffixes`; by default one called "sex". Or the sexes
            of each zygosity's two twins, as `{"MZFF": "FF", "DZOS": "FM"}`. It makes the covariate
            `sex`.
        covariates: Columns to adjust for. With `suffixes`, "age" is each twin's own if there are
            columns age1 and age2, and otherwise the pair's.
        cluster: A column that groups related pairs, for the sandwich and the bootstrap.
        categorical: Covariates whose numbers are only codes.
        ordinal: Traits that are ordered categories, as in `from_long`.
        id: With a row for each twin, the column of their IDs.
        repeats: For an ID with several rows, as in `from_long`.
        no_family: For a row with no pair's ID, as in `from_long`.
        **options: `na_values`, `sep`, `decimal`, `encoding` and `sheet`.

    Examples:
        >>> import mfam
        >>> table = {"zyg": ["MZ", "DZ"], "ht1": [171, 176], "ht2": [172, 165]}
        >>> mfam.from_twins(table, zygosity="zyg", traits="ht", suffixes=("1", "2")).roles
        ('mz', 'dz')
    """
    kinds = Zygosity.of(zygosity, identical, fraternal)
    names = columns.column_names(traits, "traits", required=True)
    key = columns.column_names(family, "family")
    endings = _endings(suffixes, key, id is not None or repeats != "raise")
    # A row for each pair needs no family ID, and takes only the checks of the layout.
    layout = LongLayout.of(key or kinds.column, None, id, names, repeats, no_family)
    cluster = columns.optional_name(cluster, "cluster")
    orders, reading, notes = declared(ordinal), Reading.of(options), list[Note]()
    check_traits(orders, names)
    slots = [{name: name + ending for name in names} for ending in endings]
    trait_columns = [column for slot in slots for column in slot.values()]
    columns.check_apart({"family": key, "zygosity": kinds.column}, trait_columns)
    labels = [kinds.column, *layout.labels, *filter(None, [cluster])]
    source = open_table(table, [*labels, *trait_columns], reading, notes)
    columns.check_missing(reading.missing, source)
    extra = columns.covariate_names(covariates, categorical)
    described = [
        {name: column for name, column in slot.items() if _is_read(name, column, sex, source)}
        for slot in _covariate_slots(extra, endings, source)
    ]
    is_text = {c: extra.get(name, False) for slot in described for name, c in slot.items()}
    sexed = _sex_columns(sex, endings, source, [*labels, *names, *described[0]])
    loaded = source.load(
        [*labels, *sexed, *filter(is_text.get, is_text)], [*trait_columns, *is_text]
    )
    loaded, categories = coded(loaded, orders, {t: [slot[t] for slot in slots] for t in orders})
    values = read_covariates(loaded, [described], is_text)
    twins = [
        TableRows(
            np.arange(len(loaded)),
            tuple(names),
            loaded.numbers(list(slot.values())),
            {name: values[column] for name, column in places.items()},
        )
        for slot, places in zip(slots, described, strict=True)
    ]
    observed = np.any([has_value(twin.values, axis=0) for twin in twins], axis=0)
    refuse_absent_traits(names, np.array(names, dtype=object)[observed])
    measured = np.any([has_value(twin.values) for twin in twins], axis=0)
    rows, written = kinds.rows(loaded, key, measured)
    used = np.concatenate(list(rows.values()))
    if isinstance(sex, Mapping):
        sexes = twin_sexes.from_zygosities(loaded, kinds, written, sex, used, len(twins))
    else:
        sexes = twin_sexes.from_columns(loaded, sexed, asked=sex is not None)
    has_order = len(twins) > 1 and not _are_sorted(twins, used, notes)
    twins = _with_own_covariates(
        twins, sexes, _finer_than_roles(written, used, len(rows)), has_order
    )
    if suffixes is None:
        by_role = {role: Members(r, tuple(names), twins[0].values[r]) for role, r in rows.items()}
        people = layout.people(loaded, by_role, twins[0].covariates, cluster)
        people = people if id is None else linked(people, notes)
    else:
        people = _side_by_side(loaded, twins, rows, key, cluster, no_family)
    _check_pairs(people, notes)
    notes += twin_sexes.unlike_identical(people.members.get("mz"), people.ids)
    return people.to_families(notes, categories)


def _endings(suffixes: Sequence[str] | None, key: list[str], has_ids: bool) -> list[str]:
    """How the columns of each twin on a row end."""
    if suffixes is None:
        if not key:
            raise InputError(
                f"With a row for each pair, give {option('suffixes', ('1', '2'))} or however the "
                f"twins' columns end. With a row for each twin, give the pair's ID in "
                f"{option('family')}."
            )
        return [""]
    endings = [] if isinstance(suffixes, str | int) else list(map(str, suffixes))
    if len(endings) != 2 or endings[0] == endings[1]:
        raise InputError(f"Give two different suffixes, such as {option('suffixes', ('1', '2'))}.")
    if has_ids:
        raise InputError(
            f"{option('id')} and {option('repeats')} need a row for each twin, without "
            f"{option('suffixes')}."
        )
    return endings


def _covariate_slots(terms: Mapping[str, bool], endings: list[str], source: RawTable) -> _Slots:
    """Each twin's own column of a covariate if there is one, and otherwise the pair's."""

    def by_twin(name: str) -> bool:
        present = [name + ending in source for ending in endings]
        return all(present) or (any(present) and name not in source)

    whole = [term for term in terms if term in source or by_twin(term)]
    names = [name for term in terms for name in factors(term, whole)]
    return [{n: n + ending if by_twin(n) else n for n in names} for ending in endings]


def _is_read(name: str, column: str, sex: Any, source: RawTable) -> bool:
    """Whether a covariate that the user names comes from its column, and is not made here."""
    if name == "sex":
        return sex is None
    return column in source or name not in (ZYGOSITY, TWIN_ORDER)


def _sex_columns(sex: Any, endings: list[str], source: RawTable, named: list[str]) -> list[str]:
    """Each twin's column of sexes: as the user says, or else as the name "sex" does."""
    if isinstance(sex, Mapping) or (sex is None and "sex" in map(str.casefold, named)):
        return []
    name = "sex" if sex is None else columns.column_name(sex, "sex")
    found = [slot[name] for slot in _covariate_slots({name: True}, endings, source)]
    return found if sex is not None or all(column in source for column in found) else []


def _finer_than_roles(written: Labels, used: Ints, n_roles: int) -> pd.Categorical | None:
    """The zygosities as written, if they tell more than the roles do."""
    written = written.without(~np.isin(np.arange(len(written.levels)), written.codes[used]))
    return as_written(written) if len(written.levels) > n_roles else None


def _are_sorted(twins: Sequence[TableRows], used: Ints, notes: list[Note]) -> bool:
    """Whether each pair is in the order of some trait, so that twin order is no cause of it.

    The differences then have one sign. A shift or other units can do that too, but keep them off 0.
    """
    differences = pd.DataFrame(twins[0].values[used] - twins[1].values[used])
    is_sorted = (differences.min() * differences.max() >= 0) & (differences.abs().gt(0).sum() >= 30)
    is_sorted &= differences.mean().abs() < 2 * differences.std()
    if is_sorted.any():
        trait = twins[0].traits[int(is_sorted.argmax())]
        finding = f"Each pair is in the order of {trait!r}, so {TWIN_ORDER!r} is no covariate."
        notes.append(fact("sorted_twins", finding))
    return bool(is_sorted.any())


def _with_own_covariates(
    twins: Sequence[TableRows],
    sexes: Sequence[pd.Categorical],
    zygosity: pd.Categorical | None,
    has_order: bool,
) -> list[TableRows]:
    """The twins with their sex, zygosity and order, where the user's own names leave room."""
    orders, described = pd.Index(["1", "2"], dtype=object), []
    for place, twin in enumerate(twins):
        order = pd.Categorical.from_codes(np.full(len(twin.row), place), orders)
        own = {
            "sex": sexes[place] if sexes else None,
            ZYGOSITY: zygosity,
            TWIN_ORDER: order if has_order else None,
        }
        taken = {*twin.traits, *twin.covariates}
        added = {n: column for n, column in own.items() if column is not None and n not in taken}
        described.append(replace(twin, covariates={**twin.covariates, **added}))
    return described


def _side_by_side(
    table: TypedTable,
    twins: Sequence[TableRows],
    rows: Mapping[str, Ints],
    key: list[str],
    cluster: str | None,
    no_family: str,
) -> People:
    """The measured twins on each role's rows of a table with a row for each pair."""
    used = np.isin(np.arange(len(table)), np.concatenate(list(rows.values())))
    ids, without_id = family_ids(table, key, used, no_family)
    remedy = "If each pair is there in both orders, keep one row."
    clusters = columns.clusters_of(table, cluster, ids)
    members, tally = {}, Counter[tuple[str, str]]()
    for role, role_rows in rows.items():
        groups = [twin.take(role_rows[has_value(twin.values[role_rows])]) for twin in twins]
        if without_id is not None:
            event = "alone" if no_family == "alone" else "dropped"
            tally[event, role] = sum(int(without_id[group.row].sum()) for group in groups)
        members[role] = concatenate(
            [group.take(ids.codes[group.row] >= 0).as_members(ids.codes) for group in groups]
        )
    return People(members, ids.levels, clusters, None, key, remedy, tally, EXAMINED_IN_WIDE)


def _check_pairs(people: People, notes: list[Note]) -> None:
    """Warn of an ID that more than two twins share."""
    crowded = np.concatenate([np.flatnonzero(g.sizes > 2) for g in people.members.values()])
    if len(crowded):
        finding = (
            f"{counted(len(crowded), 'pair has', 'pairs have')} more than two twins, who count as "
            f"born together: {listing(people.ids[crowded], 4)}."
        )
        remedy = "Unless they are triplets, give each pair its own ID, and enter each twin once."
        notes.append(warning("more_than_two_twins", finding, remedy))
