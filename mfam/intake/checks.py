"""The checks that every table of people passes.

They look at `Findings`: a few exact figures, and a sample of whole families. The findings of a Dask
table's partitions add up, so it meets the same checks as a table in memory.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import counted, listing
from mfam._notes import Report
from mfam._typing import Floats
from mfam.families.members import Members, concatenate, unmeasured
from mfam.intake import doubles, placeholders
from mfam.intake.roles import check_parents
from mfam.intake.strays import Profile
from mfam.io.table import case_warning, differing_in_case

#: Counts of rows, by what happened to them and by role.
Tally: TypeAlias = Counter[tuple[str, str]]

#: Up to this many people are examined in full. Beyond it, a sample of about `_SAMPLE` is.
WHOLE, _SAMPLE = 20_000, 3_000
#: The role, in the findings alone, of those in a pedigree who stand in no nuclear family.
_APART = ""
_TALLIED = {
    "dropped": "Left out {rows} in role {role!r} with no family ID.",
    "alone": "Made a family of one for each of {rows} in role {role!r} with no family ID.",
    "nameless": "Took each of {rows} in role {role!r} with no ID as a person of its own.",
    "averaged": "Averaged away {rows} in role {role!r} that repeat a person.",
}


@dataclass(frozen=True, eq=False)
class Findings:
    """What is known of some whole families.

    Attributes:
        sample: Each role's people in `n_sampled` of the families.
        n_people: How many each role has in all.
        extremes: Each role's least and greatest value of each trait and numeric covariate.
        largest: The most people that a family has in each role.
        sizes: The number of people in each of the largest families, by ID.
        clashes: The IDs that differ from another only in case.
    """

    sample: Mapping[str, Members]
    n_sampled: int
    n_people: Counter[str]
    extremes: Mapping[str, Floats]
    largest: Counter[str]
    sizes: "pd.Series[Any]"
    clashes: frozenset[str]
    tally: Tally

    @classmethod
    def of(
        cls,
        members: Mapping[str, Members],
        ids: "pd.Index[Any]",
        apart: Members | None,
        tally: Tally,
        whole: int,
    ) -> "Findings":
        """Take one look at everybody."""
        largest = Counter({role: group.largest_size for role, group in members.items()})
        sizes = np.zeros(len(ids), dtype=np.intp)
        for group in members.values():
            sizes[: len(group.sizes)] += group.sizes
        sample, n_sampled = _thinned(members, len(ids), whole)
        if apart is not None and len(apart):
            members = {**members, _APART: apart}
            sample[_APART] = apart.take(np.arange(0, len(apart), 1 + len(apart) // WHOLE))
        extremes = {role: _described(group).extremes for role, group in members.items()}
        n_people = Counter({role: len(group) for role, group in members.items()})
        clashes = frozenset(differing_in_case(ids))
        biggest = placeholders.largest(sizes, ids)
        return cls(sample, n_sampled, n_people, extremes, largest, biggest, clashes, tally)

    def __add__(self, other: "Findings") -> "Findings":
        sample, extremes = {}, {}
        for role, own in self.sample.items():
            theirs = replace(other.sample[role], family=other.sample[role].family + self.n_sampled)
            sample[role] = concatenate([own, theirs])
            (low, high), (lower, higher) = self.extremes[role], other.extremes[role]
            extremes[role] = np.stack([np.fmin(low, lower), np.fmax(high, higher)])
        sizes = pd.concat([own for own in (self.sizes, other.sizes) if len(own)] or [self.sizes])
        return Findings(
            *_thinned(sample, self.n_sampled + other.n_sampled, WHOLE),
            self.n_people + other.n_people,
            extremes,
            self.largest | other.largest,
            placeholders.largest(sizes.to_numpy(), sizes.index),
            self.clashes | other.clashes,
            self.tally + other.tally,
        )

    def judge(self, key: Sequence[str], remedy: str, report: Report) -> None:
        """Report what became of the rows, and warn of whatever looks wrong."""
        for (event, role), n_rows in sorted((+self.tally).items()):
            rows = counted(n_rows, "row")
            known = _TALLIED.get(event)
            report.add(known.format(rows=rows, role=role) if known else unmeasured(role, n_rows))
        check_parents(self.largest, report)
        placed = {role: self.sample[role] for role in sorted(self.sample) if role != _APART}
        whole = all(len(group) == self.n_people[role] for role, group in placed.items())
        twice = doubles.warnings(placed, self.n_sampled, remedy)
        sentences = [
            *self._values(),
            *(s if whole else f"{s} (Counted in a sample.)" for s in twice),
        ]
        if self.clashes:
            sentences.append(case_warning(key, self.clashes))
        if key:
            sentences += placeholders.family_warnings(self.sizes, key)
        for sentence in sentences:
            report.add(sentence, serious=True)

    def _values(self) -> Iterator[str]:
        """Warnings of missing codes and of traits with two values."""
        profiles = [
            Profile.of(
                _described(group), len(group.traits), self.extremes[role], self.n_people[role]
            )
            for role, group in self.sample.items()
            if len(group)
        ]
        if not profiles:
            return
        pooled = Profile.pooled(profiles)
        found: dict[str, set[float]] = {}
        # A role in which everyone has the code shows only beside the other roles.
        for profile in [*profiles, pooled] if len(profiles) > 1 else profiles:
            for name, values in profile.strays(codes_only=profile not in profiles):
                found.setdefault(name, set()).update(values)
        for name in islice(sorted(found), 5):
            *first, last = map(_written, sorted(found[name]))
            subject = (
                f"values {', '.join(first)} and {last} stand" if first else f"value {last} stands"
            )
            yield (
                f"The {subject} far from the rest of {name!r}. If that means missing, say so in "
                "na_values=; otherwise check for a slip."
            )
        if len(found) > 5:
            yield f"Values stand far from the rest in {listing(sorted(found)[5:])} too."
        if binary := pooled.two_valued():
            subject = "Trait" if len(binary) == 1 else "Each of the traits"
            yield (
                f"{subject} {listing(binary)} has only two values. Its "
                "correlations are those of the two numbers, and understate those of a liability "
                "behind them, for which you need a threshold model."
            )


def _described(group: Members) -> Members:
    """The people with their numeric covariates after their traits."""
    extra = {n: c for n, c in group.covariates.items() if not isinstance(c, pd.Categorical)}
    if not extra:
        return group
    return Members(
        group.family, (*group.traits, *extra), np.vstack([group.values.T, *extra.values()]).T
    )


def _thinned(
    members: Mapping[str, Members], n_families: int, whole: int
) -> tuple[dict[str, Members], int]:
    """Everybody, if they are no more than `whole`; or else families from all along the table."""
    if (n_people := sum(map(len, members.values()))) <= whole:
        return dict(members), n_families
    kept = np.zeros(n_families, dtype=bool)
    kept[:: max(1, min(n_people // _SAMPLE, n_families // 20))] = True
    chosen, sample = np.flatnonzero(kept), {}
    for role, group in members.items():
        own = group.take(np.flatnonzero(kept[group.family]))
        sample[role] = replace(own, family=np.searchsorted(chosen, own.family))
    return sample, len(chosen)


def _written(value: float) -> str:
    """A value as `na_values=` takes it, without the digits that single precision adds."""
    short = f"{value:.6g}"
    return short if value % 1 and float(np.float32(short)) == value else f"{value:.15g}"
