"""Joining a pedigree to the tables that describe its people, and cutting out nuclear families."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfam._errors import InputError, choose, counted, listing, option, unknown, worded
from mfam._notes import Note, fact, warning
from mfam._typing import Bools, Floats, Ints
from mfam.families.container import Families
from mfam.families.members import Covariate, Members, has_value
from mfam.families.pedigree_data import GENERATION, PedigreeData, generation_covariate, id_text
from mfam.families.reshaping import CONFLICTING, shared_code, varies
from mfam.intake import columns
from mfam.intake.duplicates import note_copied_records
from mfam.intake.identity import KeyedTable, PedigreeColumns, PersonRegister
from mfam.intake.ordinal import Categories, Orders, check_traits, coded, refuse_repeats
from mfam.intake.people import (
    REPEATS,
    People,
    TableRows,
    averaged,
    keep_observed_traits,
    records_kept,
    refuse_absent_traits,
)
from mfam.intake.sexes import as_covariate, as_written, sex_codes
from mfam.io.cells import Labels
from mfam.io.raw import RawTable
from mfam.io.table import TypedTable
from mfam.pedigree.links import Sibships


class KeyedRawTable(NamedTuple):
    """A table that is not loaded yet, and the columns that name the person on each row."""

    raw: RawTable
    id: str
    family: list[str]


def join(
    tables: Sequence[KeyedRawTable],
    links: PedigreeColumns,
    traits: Sequence[str],
    covariates: Mapping[str, bool],
    by: str,
    orders: Orders,
    settle: Callable[[TypedTable, Sequence[str], Sequence[str]], TypedTable] | None = None,
    statuses: Collection[str] = (),
) -> Families:
    """Families from a pedigree, which is the first table, and the tables that describe its people.

    Each trait and covariate is taken from the last table that has it.

    Args:
        orders: The ordinal traits, with their categories if those are given.
        settle: Applies a format's rules to a table, given its traits and numeric covariates.
        statuses: The traits that may be an affection status, in which 2 is affected.
    """
    choose("grouping", by, ("both", "mother", "father"))
    choose("rule for repeats", links.repeats, REPEATS)
    check_traits(orders, traits)
    first = tables[0]
    notes = first.raw.notes
    structure = {"father": links.father, "mother": links.mother, "twins": links.twins}
    if by != "both" and structure[by] is None:
        raise InputError(f"{option('by', by)} needs the column of {by}s, in {option(by)}.")
    columns.check_apart(
        {"id": first.id, "family": first.family, "sex": links.sex, **structure}, traits
    )
    covariates = columns.in_columns(covariates, *(source.raw for source in tables))
    with_sex = [source for source in tables if links.sex is not None and links.sex in source.raw]
    if links.sex is not None and not with_sex:
        _table_with(links.sex, tables)  # Raises the error for an unknown column.
    aliases = {
        name
        for name in covariates
        if name == "sex" or name.casefold() == (links.sex or "").casefold()
    }
    is_dated = GENERATION in covariates and not any(GENERATION in s.raw for s in tables)
    table_of = {
        name: _table_with(name, tables[::-1])
        for name in [*traits, *covariates]
        if name not in aliases and not (is_dated and name == GENERATION)
    }
    register, recorded, records = None, [], None
    by_person: dict[str, Covariate] = {}
    categories: dict[str, Categories] = {}
    for source in tables:
        table_traits = [name for name in traits if table_of[name] is source]
        table_covariates = {
            name: text for name, text in covariates.items() if table_of.get(name) is source
        }
        sex = links.sex if source in with_sex else None
        labels = [source.id, *source.family, sex, *(structure.values() if source is first else ())]
        categorical = [name for name, is_text in table_covariates.items() if is_text]
        maybe_numeric = [name for name in table_covariates if name not in categorical]
        table = source.raw.load([*labels, *categorical], [*table_traits, *table_covariates])
        columns.check_missing(table.reading.missing, *(other.raw for other in tables))
        if settle is not None:
            table = settle(table, table_traits, maybe_numeric)
        table, table_categories = coded(table, orders, {n: [n] for n in table_traits}, statuses)
        categories |= table_categories
        covariate_columns = {
            name: table.covariate(name, text) for name, text in table_covariates.items()
        }
        rows = TableRows(
            np.arange(len(table)),
            tuple(table_traits),
            table.numbers(table_traits),
            covariate_columns,
        )
        needed = has_value(rows.values)
        keyed = KeyedTable(table, source.id, source.family)
        if register is None:
            register = PersonRegister.of(keyed, needed, links)
            person = register.person
        else:
            if not table_traits:
                for column in covariate_columns.values():
                    needed |= ~pd.isna(column)
            person = register.match(keyed, needed)
        people = _one_row_each(rows, person, needed, table, links.repeats == "keep")
        by_person |= _by_person(people, len(register))
        if people.records is not None:
            if len(table_traits) < len(traits):
                raise _unpaired_error(table, [name for name in traits if name not in table_traits])
            records = replace(people.records, family=people.person_numbers[people.records.family])
        if sex is not None:
            sex_labels = table.labels(sex)
            codes = shared_code(person[person >= 0], sex_labels.codes[person >= 0], len(register))
            recorded.append(
                (
                    Labels(np.maximum(codes, -1), sex_labels.levels),
                    links.numbered_sex and source is first,
                )
            )
    assert register is not None
    keeps_unknown = table.reading.missing.keeps_levels(links.sex or "")
    values: Floats = np.array([by_person[name] for name in traits]).T
    sex_codes, sex_covariate = _resolve_sexes(
        register, recorded, has_value(values), notes, keeps_unknown
    )
    refuse_absent_traits(traits, list(compress(traits, has_value(values, axis=0))))
    if is_dated:
        by_person[GENERATION] = generation_covariate(register.pedigree)
    covariate_values = {
        n: sex_covariate if n in aliases else by_person[n] for n in covariates if n != "sex"
    }
    person = np.arange(len(register))
    everyone = Members(
        family=person,  # Each person is a unit of their own.
        traits=tuple(traits),
        values=values,
        covariates=covariate_values | {"sex": sex_covariate},
        person=person,
    ).with_records(records)
    pedigree_data = PedigreeData(
        register.pedigree,
        everyone.take(has_value(values)),
        sex_codes,
        by,
        register.keys,
        covariates=everyone.covariates,
        parent_columns=(links.father, links.mother),
    )
    notes.append(
        fact(
            "pedigree_size",
            f"The pedigree has rows for {counted(register.n_listed, 'individual')}.",
        )
    )
    return nuclear_people(pedigree_data, everyone, notes).to_families(notes, categories)


def _table_with(name: str, tables: Sequence[KeyedRawTable]) -> KeyedRawTable:
    """The first of some tables that has a column. A column that none has is refused."""
    for source in tables:
        if source.raw.find(name):
            return source
    known = [column for source in tables for column in source.raw.names if column]
    origins = dict.fromkeys(source.raw.origin for source in tables)
    raise unknown("column", name, known, f" in {' or '.join(origins)}")


def _one_row_each(
    rows: TableRows, person: Ints, needed: Bools, table: TypedTable, keep: bool
) -> Members:
    """The people of one table, each averaged over their records.

    Args:
        rows: All the rows of `table`.
        person: The number of the person on each row, or -1.
        needed: Which rows hold a record.
        keep: Whether to keep the records too, if anyone has several of a trait.
    """
    kept = person >= 0
    has_repeats = np.bincount(person[kept]).max(initial=0) > 1
    if has_repeats:
        kept &= needed | ~np.isin(person, person[needed])  # Beside a record, an empty row is none.
    people = rows.take(kept).as_members(family=person, person=person)
    if not has_repeats:
        return people
    refuse_repeats(table, people, person[kept])
    note_copied_records(table, people, rows.row[kept], person[kept], keep)
    if keep and not rows.traits:
        for name in filter(partial(varies, people), rows.covariates):
            raise InputError(
                f"In {table.origin}, {name!r} varies among one individual's rows, which cannot be "
                "paired with the records of the traits in another table. Put them in one table."
            )
    recorded = person[kept & needed]
    n_people = len(np.unique(recorded))
    extra = len(recorded) - n_people
    keep = keep and bool(rows.traits) and extra > 0
    people = averaged(people, pd.factorize(person[kept])[0], table.notes, keep)
    if keep:
        table.notes.append(records_kept(len(recorded), n_people))
    elif extra:
        finding = (
            f"Averaged away {counted(extra, 'row')} of {table.origin} that repeat an individual."
        )
        table.notes.append(fact("records_averaged", finding))
    return people


def _unpaired_error(table: TypedTable, elsewhere: Sequence[str]) -> InputError:
    """The error for a table of repeated records, when some traits are in another."""
    return InputError(
        f"The repeated records in {table.origin} cannot be paired with those of "
        f"{listing(elsewhere)} in another table. Put the traits in one table, with a row for each "
        f"record, or give {option('repeats', 'mean')}."
    )


def _by_person(people: Members, n_people: int) -> dict[str, Covariate]:
    """Each trait and covariate of some people, as a value for each person of the pedigree."""
    position = np.full(n_people, -1)
    position[people.person] = np.arange(len(people))
    by_name = {**people.covariates, **dict(zip(people.traits, people.values.T, strict=True))}
    return {
        name: column.take(position, allow_fill=True)
        if isinstance(column, pd.Categorical)
        else np.append(column, np.nan)[position]
        for name, column in by_name.items()
    }


def _resolve_sexes(
    register: PersonRegister,
    recorded: Sequence[tuple[Labels, bool]],
    measured: Bools,
    notes: list[Note],
    keeps_unknown: bool,
) -> tuple[Ints, pd.Categorical]:
    """Everyone's sex, as codes and as a covariate.

    It comes from the first record that has it, or else from being a father or a mother. Where most
    of the childless have none, having a sex would mean being a parent, so the covariate keeps to
    what is recorded. Where no record's coding is plain, it keeps the coding that there is.

    Args:
        keeps_unknown: Whether a recorded sex that is neither female nor male is a third level.
    """
    codes, unclear = np.full(len(register), -1), None
    pedigree, column = register.pedigree, str(register.links.sex)
    roles = {"mother": pedigree.mother, "father": pedigree.father}
    roles = {role: np.flatnonzero(np.bincount(p[p >= 0])) for role, p in roles.items()}
    roles = {} if register.links.hermaphrodites else roles
    for labels, numbered in recorded:
        decoded = sex_codes(labels, column, notes, keeps_unknown, numbered, list(roles.values()))
        if decoded is None:
            unclear = as_written(labels)
        else:
            codes = np.where(codes < 0, decoded, codes)
    unclear = None if (codes >= 0).any() else unclear
    stated, childless = codes.copy(), measured & ~pedigree.is_parent()
    for code, (role, parents) in enumerate(roles.items()):
        if (wrong := parents[codes[parents] == 1 - code]).size:
            notes.append(
                warning(
                    "parent_sex_conflict",
                    f"The recorded sex of {counted(wrong.size, role)} is not that of a {role}: "
                    f"{listing(register.names(wrong[:4]))}.",
                    "Check that the columns are not swapped.",
                )
            )
        codes[parents[codes[parents] < 0]] = code
    twins = np.flatnonzero(pedigree.twin >= 0)
    unlike = (
        shared_code(pedigree.twin[twins], codes[twins], len(twins))[pedigree.twin[twins]]
        == CONFLICTING
    )
    if unlike.any():
        notes.append(
            warning(
                "twin_sex_conflict",
                "Some who are marked as identical twins differ in sex: "
                f"{listing(register.names(twins[unlike][:4]))}.",
                f"Check that {register.links.twins!r} is blank for fraternal twins.",
            )
        )
    kept = [labels for labels, _ in recorded] if keeps_unknown else []
    is_usual = 2 * (stated[childless] >= 0).sum() >= childless.sum()
    return codes, as_covariate(codes if is_usual else stated, kept) if unclear is None else unclear


def nuclear_people(pedigree_data: PedigreeData, everyone: Members, notes: list[Note]) -> People:
    """A family for each sibship with a measured child, or with two measured parents.

    Args:
        everyone: A row for each person of the pedigree.
    """
    pedigree = pedigree_data.pedigree
    n_earlier_notes = len(notes)
    sibships = pedigree.sibships(pedigree_data.by)
    if not len(sibships.children):
        return _alone(pedigree_data, "Nobody in the pedigree has a known parent", notes)
    if (selfed := (sibships.father == sibships.mother) & (sibships.father >= 0)).any():
        sibships = sibships._replace(father=np.where(selfed, -1, sibships.father))
        subject = counted(int(selfed.sum()), "sibship comes", "sibships come")
        notes.append(
            fact(
                "selfing", f"{subject} from selfing, and there the one parent stands as the mother."
            )
        )
    # The last place answers for the unknown parent, -1.
    measured = np.append(has_value(everyone.values), False)
    measured_child = measured[sibships.children]
    kept = measured[sibships.father] & measured[sibships.mother]
    kept[sibships.of_child[measured_child]] = True
    if not kept.any():
        return _alone(pedigree_data, "No sibship has a measured child or couple", notes)
    family = np.cumsum(kept) - 1
    places = {
        role: (parent[kept & measured[parent]], family[kept & measured[parent]])
        for role, parent in (("mother", sibships.mother), ("father", sibships.father))
    } | {"child": (sibships.children[measured_child], family[sibships.of_child[measured_child]])}
    members = {
        role: replace(everyone.take(people), family=families, person=people)
        for role, (people, families) in places.items()
    }
    for role in ("mother", "father"):
        if pd.isna(members[role].covariates["sex"]).all():
            sex = {"sex": as_covariate(pedigree_data.sex[members[role].person_numbers])}
            members[role] = replace(members[role], covariates={**members[role].covariates, **sex})
    first_child = np.empty(len(kept), dtype=np.intp)
    first_child[sibships.of_child[::-1]] = sibships.children[::-1]
    n_families_of = np.bincount(
        np.concatenate([p for p, _ in places.values()]), minlength=len(pedigree)
    )
    _describe_sibships(pedigree_data, sibships, kept, notes)
    if lost := int((measured[:-1] & (n_families_of == 0)).sum()):
        notes.append(
            fact(
                "outside_nuclear_families",
                f"{counted(lost, 'measured individual has', 'measured individuals have')} no known "
                "parent, and no place as the parent of a family. Only "
                f"{worded('estimate_relatives', 'mfam relatives')} uses them.",
            )
        )
    if unmeasured := int((~measured_child).sum()):
        notes.append(
            fact(
                "unmeasured_children",
                f"Left out {counted(unmeasured, 'child', 'children')} with no trait measured.",
            )
        )
    if overlap := int((n_families_of > 1).sum()):
        notes.append(
            fact(
                "overlapping_families",
                f"{counted(overlap, 'measured individual stands', 'measured individuals stand')} "
                "in more than one family.",
                f"{option('covariance', 'sandwich')} allows for that.",
            )
        )
    members = keep_observed_traits(members, notes)
    nuclear_codes = frozenset(note.code for note in notes[n_earlier_notes:])
    pedigree_data = replace(pedigree_data, nuclear_codes=nuclear_codes)
    ids = _family_names(pedigree_data, first_child[kept])
    cluster = pedigree.connected("weak")[first_child[kept]]
    remedy = (
        f"If so, give each one ID. If they are identical twins, mark them with {option('twins')}."
    )
    return People(members, ids, cluster, pedigree_data, remedy=remedy)


def _alone(pedigree_data: PedigreeData, cause: str, notes: list[Note]) -> People:
    """A family of one for each measured person, where a pedigree has no nuclear family."""
    notes.append(fact("everyone_alone", f"{cause}, so everyone stands alone."))
    people = pedigree_data.people
    return People(
        {"child": replace(people, family=np.arange(len(people)))},
        pd.Index(pedigree_data.names(people.person_numbers), dtype=object),
        pedigree_data.pedigree.connected("weak")[people.person_numbers],
        replace(pedigree_data, nuclear_codes=frozenset({"everyone_alone"})),
    )


def _describe_sibships(
    pedigree_data: PedigreeData, sibships: Sibships, kept: Bools, notes: list[Note]
) -> None:
    """Add the notes on how the sibships were formed, of which only some are `kept`."""
    pedigree, by = pedigree_data.pedigree, pedigree_data.by
    notes.append(fact("sibship_count", f"It has {counted(len(kept), 'sibship')}."))
    parents = {"father": pedigree.father, "mother": pedigree.mother}
    known = [role for role, parent in parents.items() if parent.max() >= 0]
    needed = parents.values() if by == "both" else [parents.pop(by)]
    if alone := int(np.logical_or.reduce([p[sibships.children] < 0 for p in needed]).sum()):
        notes.append(
            fact(
                "unknown_parent",
                f"{counted(alone, 'child has', 'children have')} an unknown "
                f"{'parent' if by == 'both' else by}, and each is a family of one.",
            )
        )
    if by == "both" and len(known) == 1:
        notes.append(
            fact(
                "one_parent_known",
                f"To group children by their {known[0]} alone, give {option('by', known[0])}.",
            )
        )
    if by != "both":
        subject = counted(pedigree_data.mixed, "sibship is", "sibships are")
        notes.append(
            fact(
                "grouped_by_one_parent",
                f"Children are grouped by {by} alone, and {subject} known to mix half-sibs. A "
                f"sibship has a {next(iter(parents))} only if all its children share one.",
            )
        )
    if twins := int((pedigree.twin >= 0).sum()):
        notes.append(
            fact(
                "twins_among_children",
                f"Its {counted(twins, 'identical twin')} stand among the children.",
            )
        )
    if dropped := int((~kept).sum()):
        notes.append(
            fact(
                "unmeasured_sibships",
                f"Left out {counted(dropped, 'sibship')} with no measured child or couple.",
            )
        )


def _family_names(pedigree_data: PedigreeData, first_child: Ints) -> "pd.Index[Any]":
    """IDs such as `family:father x mother`, with the child's ID too if a parent is unknown."""
    parents = {
        "father": pedigree_data.pedigree.father[first_child],
        "mother": pedigree_data.pedigree.mother[first_child],
    }
    parents = (
        parents if pedigree_data.by == "both" else {pedigree_data.by: parents[pedigree_data.by]}
    )
    first, *second = (
        np.where(p < 0, "?", id_text(pedigree_data.keys, 1, p)) for p in parents.values()
    )
    names = first + " x " + second[0] if second else first
    alone = np.minimum.reduce(list(parents.values())) < 0
    names[alone] += " (" + id_text(pedigree_data.keys, 1, first_child[alone]) + ")"
    family = id_text(pedigree_data.keys, 0, first_child)
    return pd.Index(np.where(family == "", names, family + ":" + names), dtype=object)
