"""What a worker makes of one partition of people: sums that add to their like."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from mfam._errors import Report
from mfam.families.members import Members, has_value
from mfam.reduction.cases import complete_cases
from mfam.reduction.patterns import Patterns, group_by_pattern, merge
from mfam.reduction.study import ReducedStudy


@dataclass(frozen=True)
class Sums:
    """Whole families, reduced.

    Attributes:
        sizes: How many families have each pattern of sizes, counting everyone with some trait.
        patterns: The statistics of the people who have every trait.
        incomplete: How many people of each role lack one.
        lacking: The roles and traits in which some value is missing.
    """

    traits: Mapping[str, Sequence[str]]
    sizes: Counter[tuple[int, ...]]
    patterns: Patterns
    incomplete: Counter[str]
    lacking: frozenset[tuple[str, str]]

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.traits,
            self.sizes + other.sizes,
            merge([self.patterns, other.patterns]),
            self.incomplete + other.incomplete,
            self.lacking | other.lacking,
        )

    def reordered(self, roles: Sequence[str]) -> "Sums":
        """The same, with the roles in another order."""
        places = [list(self.traits).index(role) for role in roles]
        owner = np.repeat(np.arange(len(places)), [len(own) for own in self.traits.values()])
        columns = np.concatenate([np.flatnonzero(owner == place) for place in places])
        return Sums(
            {role: self.traits[role] for role in roles},
            Counter({tuple(k[p] for p in places): n for k, n in self.sizes.items()}),
            {tuple(k[p] for p in places): s.take(columns) for k, s in self.patterns.items()},
            self.incomplete,
            self.lacking,
        )


def partition_sums(members: Mapping[str, Members], traits: Mapping[str, Sequence[str]]) -> Sums:
    """Reduce some traits of a partition that has the whole of each of its families."""
    ids = pd.RangeIndex(max(len(group.sizes) for group in members.values()))
    complete, sizes, incomplete, lacking = {}, [], Counter[str](), set()
    for role, own in traits.items():
        group = members[role].with_traits(own)
        group = group if group.missing is None else group.take(has_value(group.values))
        complete[role] = complete_cases(role, group, (), "drop", Report())
        sizes.append(np.bincount(group.family, minlength=len(ids)))
        incomplete[role] = len(group) - len(complete[role])
        lacking |= {(role, trait) for trait in compress(own, np.isnan(group.values).sum(axis=0))}
    if not len(ids):
        return Sums(traits, Counter(), {}, incomplete, frozenset())
    counts = Counter({k: len(found) for k, found in group_by_pattern(sizes).items() if any(k)})
    study = ReducedStudy(ids, complete, dict.fromkeys(traits, ()))
    return Sums(traits, counts, study.patterns, incomplete, frozenset(lacking))
