"""A long table in Dask, read partition by partition on the workers.

A census checks the cells and finds the roles. Then the table is tidied and shuffled, after which
each partition has whole families, and is read as a table in memory is.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mfam._notes import Report
from mfam.families.container import Families
from mfam.families.members import Members, has_value
from mfam.intake import keys
from mfam.intake.checks import Findings
from mfam.intake.columns import check_missing
from mfam.intake.layout import LongLayout
from mfam.intake.people import People, report_absent_traits
from mfam.intake.roles import match_roles, role_order, role_words, warn_of_role_columns
from mfam.io.cells import Labels, clean
from mfam.io.frames import open_frame
from mfam.io.options import Reading
from mfam.io.table import TypedTable
from mfam.reduction.partitioned import (
    PartitionedFamilies,
    Sums,
    add_up,
    check_width,
    partition_sums,
)

#: The column that a tidy partition is shuffled by. No trait has spaces around its name.
_BUCKET = " bucket "


@dataclass(frozen=True)
class Census:
    """What must be known of the whole table before any partition can be read.

    Attributes:
        rows: How many have each spelling of a role.
        traits: The traits seen with each spelling.
        spared: The columns of IDs, and the missing codes that stand in a run of IDs there.
        hints: How often each column has each word for a role, if no column was named for that.
    """

    rows: Counter[str]
    traits: frozenset[tuple[str, str]]
    spared: frozenset[tuple[str, float]]
    hints: Counter[tuple[str, str]]
    warnings: tuple[str, ...]

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.rows + other.rows,
            self.traits | other.traits,
            self.spared | other.spared,
            self.hints + other.hints,
            tuple(dict.fromkeys(self.warnings + other.warnings)),
        )


@dataclass(frozen=True)
class _Outcome:
    findings: Findings
    sums: Sums
    remedy: str

    def __add__(self, other: "_Outcome") -> "_Outcome":
        return _Outcome(self.findings + other.findings, self.sums + other.sums, self.remedy)


def from_partitions(table: Any, layout: LongLayout, reading: Reading) -> Families:
    """Read a Dask table twice: once to check it and find its roles, and once to reduce it."""
    from dask.delayed import delayed

    named = _open(table._meta, layout, reading)  # Names an unknown column before any work is done.
    check_missing(reading.missing, open_frame(table._meta, "the table", reading, Report()))
    needed = {column.name for column in named.columns.values()}
    wordy = {name for name, kind in table.dtypes.items() if kind.kind in "OU" and not layout.role}
    parts = table[[name for name in table.columns if name in needed | wordy]].to_delayed()
    census, report = add_up(parts, _take_census, layout, reading), Report()
    for sentence in census.warnings:
        report.add(sentence, serious=True)
    warn_of_role_columns(census.hints, report)
    roles = match_roles(census.rows, layout.by_role, layout.role or "", report)
    traits = layout.by_role
    if traits is None:
        seen = {(roles[spelling], trait) for spelling, trait in census.traits}
        traits = {
            r: [t for t in layout.columns if (r, t) in seen] for r in sorted(set(roles.values()))
        }
        report_absent_traits(layout.columns, traits, report)
    table = table[[name for name in table.columns if name in needed]]
    arguments = layout, reading, roles, census.spared
    shuffled = table.map_partitions(_tidy, *arguments, meta=_tidy(table._meta, *arguments)).shuffle(
        _BUCKET
    )
    people = [delayed(_people)(part, layout, roles) for part in shuffled.to_delayed()]
    traits = {role: own for role, own in traits.items() if own}
    check_width(traits)
    outcome = add_up(people, _examine, traits)
    outcome.findings.judge(layout.family, outcome.remedy, report)
    order = layout.by_role or role_order({role: outcome.findings.largest[role] for role in traits})
    sums = outcome.sums.reordered(list(order))
    members = [delayed(getattr)(part, "members") for part in people]
    return PartitionedFamilies(members, sums.traits, report.announce(), sums)


def _open(partition: pd.DataFrame, layout: LongLayout, reading: Reading) -> TypedTable:
    source = replace(open_frame(partition, "the table", reading, Report()), is_part=True)
    return source.load(layout.labels, layout.columns)


def _id_columns(layout: LongLayout) -> list[str]:
    return [name for name in layout.labels if name != layout.role or name in layout.family]


def _take_census(partition: pd.DataFrame, layout: LongLayout, reading: Reading) -> Census:
    table = _open(partition, layout, reading)
    spellings, seen, spared = layout.spellings(table), set(), set()
    chosen = {clean(role).casefold(): own for role, own in (layout.by_role or {}).items()}
    for spelling, rows in spellings.items():
        traits = chosen.get(spelling.casefold(), []) if chosen else layout.columns
        present = has_value(table.numbers(traits, rows), axis=0)
        seen |= {(spelling, trait) for trait in compress(traits, present)}
    for name in _id_columns(layout) if reading.missing.numbers else ():
        levels = table.identifiers(name, reading.missing.numbers).levels
        spared |= {(name, code) for code in reading.missing.in_runs(levels)}
    keys.family_key(table, layout.family, np.zeros(len(table), dtype=bool))  # Warns of a total.
    hints = Counter[tuple[str, str]]()
    if layout.role is None:
        hints = role_words(open_frame(partition, "the table", reading, Report()), layout.labels)
    counts = Counter({spelling: len(rows) for spelling, rows in spellings.items()})
    return Census(counts, frozenset(seen), frozenset(spared), hints, tuple(table.report.warnings))


def _tidy(
    partition: pd.DataFrame,
    layout: LongLayout,
    reading: Reading,
    roles: Mapping[str, str],
    spared: frozenset[tuple[str, float]],
) -> pd.DataFrame:
    """Clean text and plain floats, with a bucket that is the same for all of a family's rows."""
    table = _open(partition, layout, reading)
    values = np.full((len(layout.columns), len(table)), np.nan)
    role = np.full(len(table), -1)
    members = layout.rows(table, layout.spellings(table), roles)
    for code, group in enumerate(members.values()):
        places = np.array([layout.columns.index(trait) for trait in group.traits])
        values[np.ix_(places, group.family)], role[group.family] = group.values.T, code
    frame = pd.DataFrame(values.T, columns=layout.columns, copy=False)
    if layout.role is not None:
        frame[layout.role] = _text(Labels(role, pd.Index(list(members))))
    ids = {
        name: table.identifiers(name, [n for c, n in spared if c == name])
        for name in _id_columns(layout)
    }
    for name, found in ids.items():
        frame[name] = _text(found)
    # IDs that differ only in case meet in one partition. Rows with no family go by person.
    bucket = (
        np.arange(len(table), dtype=np.uint64) if layout.id is None else _hashed(ids[layout.id])
    )
    known = np.logical_and.reduce([ids[name].codes >= 0 for name in layout.family])
    frame[_BUCKET] = np.where(known, sum(_hashed(ids[name]) for name in layout.family), bucket)
    return frame.set_axis(table.index.rename(None))


def _text(found: Labels) -> Any:
    return found.levels.astype("string[pyarrow]").array.take(found.codes, allow_fill=True)


def _hashed(found: Labels) -> Any:
    names = np.array([*(name.lower() for name in found.names), ""], dtype=object)
    return pd.util.hash_array(names, categorize=False)[found.codes]


def _people(partition: pd.DataFrame, layout: LongLayout, roles: Mapping[str, str]) -> People:
    """The people of a tidy partition, in which only what is blank is missing."""
    table = _open(partition.drop(columns=_BUCKET), layout, Reading.of({"na_values": ()}))
    own = {clean(role): role for role in roles.values()}
    return layout.people(table, layout.rows(table, layout.spellings(table), own), {})


def _examine(people: People, traits: Mapping[str, Sequence[str]]) -> _Outcome:
    members: dict[str, Members] = {
        r: people.members[r].with_traits(own) for r, own in traits.items()
    }
    findings = replace(people, members=members).findings()
    return _Outcome(findings, partition_sums(members, traits), people.remedy)
