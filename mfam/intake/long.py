"""`from_long`: a table with a row for each person."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from mfam._errors import counted, option
from mfam._notes import Note, fact, warning
from mfam._typing import Ints
from mfam.families.container import Families
from mfam.families.members import Covariate, persons
from mfam.intake import columns
from mfam.intake.columns import Names
from mfam.intake.layout import LongLayout
from mfam.intake.ordinal import Ordinal, check_traits, coded, declared
from mfam.intake.partitions import from_partitions
from mfam.intake.people import People, keep_observed_traits
from mfam.intake.roles import (
    match_roles,
    role_order,
    role_words,
    warn_of_role_columns,
)
from mfam.intake.sexes import implicit_sex_column, plain_sex
from mfam.io.cells import Labels, multi_index
from mfam.io.formats import open_table
from mfam.io.limits import within_memory
from mfam.io.options import Reading, ReadOptions
from mfam.io.raw import is_dask
from mfam.pedigree.links import components
from mfam.reduction.partitioned import refuse_on_dask


@within_memory
def from_long(
    table: Any,
    *,
    family: Names | None = None,
    role: str | None = None,
    traits: Names | Mapping[str, Names],
    covariates: Names = (),
    cluster: str | None = None,
    categorical: Names = (),
    ordinal: Ordinal = (),
    id: str | None = None,
    repeats: str = "raise",
    no_family: str = "raise",
    **options: Unpack[ReadOptions],
) -> Families:
    """Families from a table with a row for each individual.

    Args:
        table: A pandas, polars, Arrow or Dask table; or the path of a text, Excel, Parquet, Stata,
            SPSS, SAS or R file, which may be packed.
        family: The column of family IDs, which are text: `007` is not `7`. Or several columns that
            make the ID together, such as a year and a nest. With `id` and no `family`, everyone
            stands alone, as for a mixed model with a relationship matrix.
        role: The column of roles, in which case is ignored. Without one, everyone is a "child".
        traits: The columns of traits. With a list, each role takes those that it has values for,
            and parents come first. `{role: traits}` also picks the roles and orders them.
        covariates: Columns to adjust for or split by. Text is categorical, and a date is a number
            of days. A column called "sex" is kept unasked, if its coding is plain.
        cluster: A column that groups related families, for the sandwich and the bootstrap.
        categorical: Covariates whose numbers are only codes, such as a batch.
        ordinal: Traits that are ordered categories, such as a disease or a grade, to be analysed
            on the liability scale. Text other than no and yes needs its order, lowest first:
            `{"pain": ["none", "mild", "severe"], "stutter": None}`.
        id: The column of individuals' IDs, which need be unique only within a family.
        repeats: `"raise"` refuses an ID with several rows, and `"mean"` averages its records.
            `"keep"` also keeps each record, with its own covariates, for a mixed model.
        no_family: For a row with no family ID: `"raise"`, `"drop"`, or `"alone"`, a family of one.
        **options: `na_values`, `sep`, `decimal`, `encoding` and `sheet`.

    Examples:
        >>> import mfam
        >>> table = {"family": ["a", "a", "b"], "height": [171, 176, 162]}
        >>> mfam.from_long(table, family="family", traits="height").sizes.values.tolist()
        [[2], [1]]
    """
    layout = LongLayout.of(family, role, id, traits, repeats, no_family)
    reading = Reading.of(options)
    extra = columns.covariate_names(covariates, categorical)
    cluster = columns.optional_name(cluster, "cluster")
    orders = declared(ordinal)
    check_traits(orders, layout.columns)
    if is_dask(table):
        if orders:
            refuse_on_dask("The liability scale", "Leave out the traits in ordinal=")
        if cluster is not None:
            refuse_on_dask("The sandwich or bootstrap over clusters", "Leave out cluster=")
        if repeats == "keep":
            refuse_on_dask("Keeping every record", "Give repeats='mean'")
        return from_partitions(table, layout, extra, reading)
    notes: list[Note] = []
    labels = [*layout.labels, *filter(None, [cluster])]
    source = open_table(table, [*labels, *layout.columns, *columns.plain(extra)], reading, notes)
    columns.check_missing(reading.missing, source)
    extra = columns.in_columns(extra, source)
    sexed = implicit_sex_column(source, [*labels, *layout.columns, *extra])
    loaded = source.load(
        [*labels, *sexed, *(n for n in extra if extra[n])], [*layout.columns, *extra]
    )
    loaded, categories = coded(loaded, orders, {trait: [trait] for trait in orders})
    if layout.role is None:
        warn_of_role_columns(role_words(source, [*labels, *extra]), notes)
    spellings = layout.spellings(loaded)
    counts = {spelling: len(rows) for spelling, rows in spellings.items()}
    rows = layout.rows(
        loaded, spellings, match_roles(counts, layout.by_role, layout.role or "", notes)
    )
    described: dict[str, Covariate] = {n: loaded.covariate(n, text) for n, text in extra.items()}
    people = layout.people(loaded, rows, described | plain_sex(loaded, sexed), cluster)
    members = people.members
    if layout.role is not None:
        order = layout.by_role or role_order({r: m.largest_size for r, m in members.items()})
        members = {name: members[name] for name in order}
    people = replace(
        people, members=members if layout.by_role else keep_observed_traits(members, notes)
    )
    return (people if layout.id is None else linked(people, notes)).to_families(notes, categories)


def linked(people: People, notes: list[Note]) -> People:
    """Put families that share a person in one cluster, unless IDs start afresh in each family."""
    person = persons(people.members.values())
    family = np.concatenate([group.family for group in people.members.values()])[person >= 0]
    person, n_families = person[person >= 0], len(people.ids)
    times = np.bincount(person)
    if not (times > 1).any():
        return people
    if np.count_nonzero(times) <= max(len(person) / 3, 2 * np.bincount(family).max()):
        notes.append(fact("ids_restart", "The IDs are taken to start afresh in each family."))
        return _numbered_by_family(people, Labels(family, people.ids), person)
    places = np.unique(person * n_families + family)
    if twice := len(person) - len(places):
        some = counted(twice, "ID stands", "IDs stand")
        notes.append(
            warning(
                "id_in_two_roles",
                f"{some} in two roles of one family.",
                "Check the IDs and the roles.",
            )
        )
    if shared := int((np.bincount(places // n_families) > 1).sum()):
        some = counted(shared, "ID stands", "IDs stand")
        notes.append(
            fact(
                "overlapping_families",
                f"{some} in more than one family.",
                f"{option('covariance', 'sandwich')} allows for that.",
            )
        )
    if people.cluster is not None:
        return people
    cluster = components(family, n_families + person, n_families + len(times))[:n_families]
    return replace(people, cluster=cluster)


def _numbered_by_family(people: People, family: Labels, person: Ints) -> People:
    """Give everyone with an ID a number of their own, given their families and present numbers."""
    assert people.person_keys is not None
    members, n_numbered = {}, 0
    for role, group in people.members.items():
        has_id = group.person_numbers >= 0
        members[role] = replace(
            group, person=np.where(has_id, n_numbered + has_id.cumsum() - 1, -1)
        )
        n_numbered += int(has_id.sum())
    keys = multi_index(family, Labels(person, people.person_keys.levels[1]))
    return replace(people, members=members, person_keys=keys)
