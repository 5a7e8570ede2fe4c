"""Warnings about a table as it is read: codes for missing, clashing IDs, people entered twice.

They come from a `DataSummary`: a few exact figures, and a sample of whole families. Summaries of a
Dask table's partitions add up, so it gets the same warnings as a table in memory. (The checks of a
fit's assumptions are in `mfam.diagnostics`.)
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import counted, listing, option
from mfam._notes import Note, fact, warning
from mfam._typing import Floats
from mfam.families.few_values import few_values_remedy
from mfam.families.members import Members, concatenate, unmeasured
from mfam.intake import missing_codes
from mfam.intake.duplicates import duplicate_warnings
from mfam.intake.missing_codes import ValueSample
from mfam.intake.roles import check_parents
from mfam.io.levels import alike, spelling_warnings

#: Counts of rows, by what happened to them and by role.
Tally: TypeAlias = Counter[tuple[str, str]]

#: Up to this many people are examined in full.
EXAMINED_IN_FULL = 20_000
#: About this many people are examined where there are more.
_SAMPLE_SIZE = 3_000
#: The role, in the findings alone, of those in a pedigree who stand in no nuclear family.
_UNPLACED = ""
#: For each event in a `Tally`, the code and the text of its note.
_TALLIED = {
    "dropped": ("no_family_dropped", "Left out {rows} in role {role!r} with no family ID."),
    "alone": (
        "no_family_alone",
        "Made a family of one for each of {rows} in role {role!r} with no family ID.",
    ),
    "nameless": (
        "no_person_id",
        "Took each of {rows} in role {role!r} with no ID as an individual of its own.",
    ),
    "averaged": (
        "records_averaged",
        "Averaged away {rows} in role {role!r} that repeat an individual.",
    ),
}


@dataclass(frozen=True, eq=False)
class DataSummary:
    """What the warnings need to know of some whole families: exact totals, and a sample.

    Attributes:
        sample: Each role's people in `n_sampled` of the families.
        n_people: How many each role has in all.
        extremes: Each role's least and greatest value of each trait and numeric covariate.
        most_per_role: The most people that a family has in each role.
        sizes: The number of people in each of the largest families, by ID.
        clashes: The IDs that differ from another only in spelling.
        tally: What became of the table's rows that are not people here.
    """

    sample: Mapping[str, Members]
    n_sampled: int
    n_people: Counter[str]
    extremes: Mapping[str, Floats]
    most_per_role: Counter[str]
    sizes: "pd.Series[Any]"
    clashes: frozenset[str]
    tally: Tally

    @classmethod
    def of(
        cls,
        members: Mapping[str, Members],
        ids: "pd.Index[Any]",
        unplaced: Members | None,
        tally: Tally,
        most_people: int,
    ) -> "DataSummary":
        """The summary of some families, whose people are sampled if more than `most_people`.

        `unplaced` are the measured people of a pedigree who are in no nuclear family.
        """
        most_per_role = Counter({role: group.largest_size for role, group in members.items()})
        sizes = np.zeros(len(ids), dtype=np.intp)
        for group in members.values():
            sizes[: len(group.sizes)] += group.sizes
        sample, n_sampled = _sample_families(members, len(ids), most_people)
        if unplaced is not None and len(unplaced):
            members = {**members, _UNPLACED: unplaced}
            sample[_UNPLACED] = unplaced.take(
                np.arange(0, len(unplaced), 1 + len(unplaced) // EXAMINED_IN_FULL)
            )
        extremes = {
            role: _with_numeric_covariates(group).extremes for role, group in members.items()
        }
        n_people = Counter({role: len(group) for role, group in members.items()})
        clashes = frozenset(alike(ids, zeros_count=True))
        largest_families = missing_codes.largest_groups(sizes, ids)
        return cls(
            sample, n_sampled, n_people, extremes, most_per_role, largest_families, clashes, tally
        )

    def __add__(self, other: "DataSummary") -> "DataSummary":
        sample, extremes = {}, {}
        for role, part in self.sample.items():
            renumbered = replace(
                other.sample[role], family=other.sample[role].family + self.n_sampled
            )
            sample[role] = concatenate([part, renumbered])
            (low, high), (other_low, other_high) = self.extremes[role], other.extremes[role]
            extremes[role] = np.stack([np.fmin(low, other_low), np.fmax(high, other_high)])
        sizes = pd.concat([part for part in (self.sizes, other.sizes) if len(part)] or [self.sizes])
        return DataSummary(
            *_sample_families(sample, self.n_sampled + other.n_sampled, EXAMINED_IN_FULL),
            self.n_people + other.n_people,
            extremes,
            self.most_per_role | other.most_per_role,
            missing_codes.largest_groups(sizes.to_numpy(), sizes.index),
            self.clashes | other.clashes,
            self.tally + other.tally,
        )

    def add_notes(
        self,
        key: Sequence[str],
        remedy: str,
        notes: list[Note],
        ordinal: Collection[str] = (),
    ) -> None:
        """Add notes on what became of the rows, and warnings of whatever looks wrong.

        `key` names the columns of family IDs, and `remedy` is the advice on people entered twice.
        `ordinal` are the ordinal traits, whose values have been checked as categories.
        """
        for (event, role), n_rows in sorted((+self.tally).items()):
            if event == "unmeasured":
                notes.append(unmeasured(role, n_rows))
            else:
                code, template = _TALLIED[event]
                rows = counted(n_rows, "row")
                notes.append(fact(code, template.format(rows=rows, role=role)))
        check_parents(self.most_per_role, notes)
        placed = {role: self.sample[role] for role in sorted(self.sample) if role != _UNPLACED}
        is_complete = all(len(group) == self.n_people[role] for role, group in placed.items())
        notes.extend(self._value_warnings(ordinal))
        for note in duplicate_warnings(placed, self.n_sampled, remedy):
            advice = note.remedy if is_complete else f"{note.remedy} (Counted in a sample.)"
            notes.append(warning(note.code, note.finding, advice))
        notes.extend(spelling_warnings(key, self.clashes))
        if key:
            notes.extend(missing_codes.family_warnings(self.sizes, key))

    def _value_warnings(self, ordinal: Collection[str]) -> Iterator[Note]:
        """Warnings of values that may be missing-value codes, and of undeclared binary traits."""
        profiles = [
            ValueSample.of(
                _with_numeric_covariates(group),
                len(group.traits),
                self.extremes[role],
                self.n_people[role],
            )
            for role, group in self.sample.items()
            if len(group)
        ]
        if not profiles:
            return
        pooled = ValueSample.pooled(profiles)
        far: defaultdict[str, set[float]] = defaultdict(set)
        outlying: defaultdict[str, set[float]] = defaultdict(set)
        # A role in which everyone has the code shows only beside the other roles.
        for profile in [*profiles, pooled] if len(profiles) > 1 else profiles:
            for name, values in profile.outlying_values(codes_only=profile not in profiles):
                far[name].update(values)
        for name, codes in chain(far.items(), pooled.spikes()):
            if name not in ordinal:
                outlying[name].update(codes)
        for name in islice(sorted(outlying), 5):
            *first, last = map(_as_typed, sorted(outlying[name]))
            subject = (
                f"values {', '.join(first)} and {last} stand" if first else f"value {last} stands"
            )
            how = "far" if outlying[name] == far[name] else "out, as a spike,"
            yield warning(
                "outlying_values",
                f"The {subject} {how} from the rest of {name!r}.",
                f"If that means missing, say so in {option('na_values')}; otherwise check for a "
                "typing error.",
            )
        if len(outlying) > 5:
            yield warning(
                "outlying_values",
                f"Values stand far from the rest in {listing(sorted(outlying)[5:])} too.",
            )
        if binary := [trait for trait in pooled.two_valued() if trait not in ordinal]:
            subject = "Trait" if len(binary) == 1 else "Each of the traits"
            yield warning(
                "binary_trait",
                f"{subject} {listing(binary)} has only two values. Its correlations are those of "
                "the two numbers, and understate those of a liability behind them.",
                few_values_remedy(binary),
            )


def _with_numeric_covariates(group: Members) -> Members:
    """The people with their numeric covariates after their traits."""
    extra = {n: c for n, c in group.covariates.items() if not isinstance(c, pd.Categorical)}
    if not extra:
        return group
    return Members(
        group.family, (*group.traits, *extra), np.vstack([group.values.T, *extra.values()]).T
    )


def _sample_families(
    members: Mapping[str, Members], n_families: int, most_people: int
) -> tuple[dict[str, Members], int]:
    """A systematic sample of whole families, and their number.

    It is everybody, if they are no more than `most_people`.
    """
    if (n_people := sum(map(len, members.values()))) <= most_people:
        return dict(members), n_families
    kept = np.zeros(n_families, dtype=bool)
    kept[:: max(1, min(n_people // _SAMPLE_SIZE, n_families // 20))] = True
    chosen, sample = np.flatnonzero(kept), {}
    for role, group in members.items():
        sampled = group.take(np.flatnonzero(kept[group.family]))
        sample[role] = replace(sampled, family=np.searchsorted(chosen, sampled.family))
    return sample, len(chosen)


def _as_typed(value: float) -> str:
    """A value as `na_values=` takes it, without the digits that single precision adds."""
    short = f"{value:.6g}"
    return short if value % 1 and float(np.float32(short)) == value else f"{value:.15g}"
