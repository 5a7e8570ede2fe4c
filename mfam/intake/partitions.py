"""A long table in Dask, read partition by partition on the workers."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import pandas as pd

from mfam._errors import Report
from mfam.families.container import Families, unmeasured
from mfam.families.members import has_value
from mfam.intake.columns import report_absent_traits
from mfam.intake.layout import LongLayout
from mfam.intake.roles import check_parents, match_roles, role_order
from mfam.io.cells import clean
from mfam.reduction.partitioned import PartitionedFamilies, add_up
from mfam.reduction.sums import FAMILY, ROLE


@dataclass(frozen=True)
class Census:
    """The rows with each spelling of a role, the traits seen with it, and the table's warnings."""

    rows: Counter[str]
    traits: frozenset[tuple[str, str]]
    warnings: tuple[str, ...]

    def __add__(self, other: "Census") -> "Census":
        warnings = tuple(dict.fromkeys(self.warnings + other.warnings))
        return Census(self.rows + other.rows, self.traits | other.traits, warnings)


def take_census(partition: pd.DataFrame, layout: LongLayout) -> Census:
    """Check a partition's values, and count its roles."""
    table = layout.open(partition)
    spellings, seen = layout.spellings(table), set()
    chosen = {clean(role).casefold(): own for role, own in (layout.by_role or {}).items()}
    for spelling, rows in spellings.items():
        traits = chosen.get(spelling.casefold(), []) if chosen else layout.columns
        present = has_value(table.numbers(traits, rows), axis=0)
        seen |= {(spelling, trait) for trait in compress(traits, present)}
    counts = Counter({spelling: len(rows) for spelling, rows in spellings.items()})
    return Census(counts, frozenset(seen), tuple(table.report.warnings))


def tidy(partition: pd.DataFrame, layout: LongLayout, roles: Mapping[str, str]) -> pd.DataFrame:
    """The measured people, with IDs as clean text, so that a family hashes alike everywhere."""
    table = layout.open(partition)
    members, used = layout.people(table, layout.spellings(table), roles)
    ids = table.identifiers(layout.family, used, "family ID")
    names = ids.levels.astype("string[pyarrow]").array
    frames = []
    for role, group in members.items():
        frame = pd.DataFrame(group.values, columns=group.traits).reindex(columns=layout.columns)
        frame.columns = pd.Index(list(map(str, range(len(layout.columns)))))
        frame[FAMILY] = names.take(ids.codes[group.family])
        frames.append(frame.assign(**{ROLE: role}).astype({ROLE: "string[pyarrow]"}))
    return pd.concat(frames, ignore_index=True)


def from_partitions(table: Any, layout: LongLayout) -> Families:
    """Read a Dask table twice: once to check it and find its roles, and once to reduce it."""
    named = layout.open(table._meta)  # Names an unknown column before any work is done.
    table = table[[column.name for column in named.columns.values() if column.name in table]]
    census = add_up(table, take_census, layout)
    report = Report()
    for sentence in census.warnings:
        report.add(sentence, serious=True)
    roles = match_roles(census.rows, layout.by_role, layout.role or "", report)
    traits = layout.by_role
    if traits is None:
        seen = {(roles[spelling], trait) for spelling, trait in census.traits}
        traits = {
            r: [t for t in layout.columns if (r, t) in seen] for r in sorted(set(roles.values()))
        }
        report_absent_traits(layout.columns, traits, report)
        traits = {role: own for role, own in traits.items() if own}
    meta = tidy(table._meta, layout, roles)
    people = table.map_partitions(tidy, layout, roles, meta=meta)
    people = people.shuffle(FAMILY, ignore_index=True)
    families = PartitionedFamilies(people, layout.columns, traits, ())
    largest = {role: len(families._size_frequency(role)) - 1 for role in families.roles}
    check_parents(largest, report)
    for role, size in families._people().items():
        if lost := sum(n for s, n in census.rows.items() if roles.get(s) == role) - size:
            report.add(unmeasured(role, lost))
    order = list(layout.by_role or role_order(largest))
    sums = families._sums.reordered(order)
    return PartitionedFamilies(people, layout.columns, sums.traits, report.announce(), sums)
