"""Families made ready for one analysis, and reduced no more often than they must be.

Also bootstrap samples of such a study, made of whole families or of whole clusters.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mfam._cache import Cache
from mfam._errors import InputError
from mfam._notes import Note
from mfam._stacks import dot
from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Members
from mfam.reduction.cases import CompleteCases, take_complete_cases
from mfam.reduction.covariates import LARGEST_VALUE, Design, fitted_values
from mfam.reduction.patterns import Patterns, group_by_pattern, summarise
from mfam.reduction.rows import Rows, family_rows, pattern_rows, with_family_slopes


@dataclass(eq=False)
class ReducedStudy:
    """The people who enter an analysis. Families keep their places, even if emptied.

    Attributes:
        ids: The families' IDs.
        members: Each role's people.
        covariates: The terms that each role is adjusted for.
        cluster: A code for each family, if some are related.
        notes: What preparing the study found, such as who was left out.
        known_sizes: The sizes of the roles that need no counting again.
        screened: What the checks have found in these people, for later fits of them.
    """

    ids: "pd.Index[Any]"
    members: Mapping[str, Members]
    covariates: Mapping[str, Sequence[str]]
    cluster: Ints | None = None
    notes: tuple[Note, ...] = ()
    known_sizes: Mapping[str, Ints] = field(default_factory=dict)
    screened: Cache[Any] = field(default_factory=Cache, init=False)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def traits(self) -> dict[str, tuple[str, ...]]:
        """Each role's traits."""
        return {role: group.traits for role, group in self.members.items()}

    @property
    def n_people(self) -> int:
        """The most people in one role."""
        return max(map(len, self.members.values()))

    @property
    def has_gaps(self) -> bool:
        """Whether some people lack a trait, as they may under "pairwise" and "use"."""
        return any(group.missing is not None for group in self.members.values())

    @cached_property
    def filled(self) -> "ReducedStudy":
        """This study with each gap filled by its trait's regression on the covariates.

        That makes no estimates, but it gives the likelihood its scales and its starting point.
        """
        if not self.has_gaps:
            return self
        members = {role: _filled(group, self.design(role)) for role, group in self.members.items()}
        return replace(self, members=members)

    @cached_property
    def people(self) -> dict[str, CompleteCases]:
        """Each role's values and coded covariates."""
        people = {}
        for role, group in self.members.items():
            sizes = self.known_sizes.get(role)
            if sizes is None:
                sizes = np.bincount(group.family, minlength=len(self))
            people[role] = CompleteCases.of(group, self.covariates[role], sizes)
        return people

    def require_people(self, purpose: str) -> None:
        """Refuse a purpose that needs single people, if only their statistics are at hand."""

    def design(self, role: str) -> Design:
        """How a role's covariates were coded."""
        return self.people[role].design

    def n_families(self, role: str) -> int:
        """How many families have somebody in a role."""
        sizes, count = self.size_table
        return round(float(count @ (sizes[role] > 0)))

    def removed(self, role: str) -> Floats:
        """The slopes that were taken out of a role's traits beforehand."""
        return self.people[role].removed

    @cached_property
    def size_table(self) -> tuple[dict[str, Floats], Floats]:
        """Each role's size in each pattern, and how many families have the pattern."""
        sizes = np.array(list(self._groups), dtype=float).T
        count = np.array([len(families) for families in self._groups.values()], dtype=float)
        return dict(zip(self.traits, sizes, strict=True)), count

    @cached_property
    def by_family(self) -> Rows:
        """A row for each family."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._finite(family_rows(self.people))

    @cached_property
    def patterns(self) -> Patterns:
        """The statistics of each size pattern."""
        with np.errstate(over="ignore", invalid="ignore"):
            return summarise(self.people, self._groups)

    @cached_property
    def by_pattern(self) -> Rows:
        """A few rows for each size pattern."""
        widths = {role: (len(self.design(role).names), len(t)) for role, t in self.traits.items()}
        if not all(np.isfinite(s.scatter + s.within).all() for s in self.patterns.values()):
            raise too_large()
        return self._finite(pattern_rows(self.patterns, widths))

    @cached_property
    def family_slopes(self) -> tuple[Rows, dict[str, Floats]]:
        """A row for each family after a regression within it, and each role's slopes from that."""
        fitted = {role: with_family_slopes(rows) for role, rows in self.by_family.roles.items()}
        rows = replace(self.by_family, roles={role: pair[0] for role, pair in fitted.items()})
        return rows, {role: pair[1] for role, pair in fitted.items()}

    def shortest(self, cross_traits: bool = True) -> Rows:
        """Rows by pattern where they save work, and rows by family where they do not.

        Patterns cost the square of the number of traits, which only cross traits are worth.
        """
        width = sum(len(self.design(role).names) + len(t) for role, t in self.traits.items())
        worthwhile = len(self) > 1000 and (cross_traits or width <= 32)
        if worthwhile and 2 * len(self._groups) * (width + 1) < len(self):
            return self.by_pattern
        return self.by_family

    def is_constant(self, role: str, rows: Rows, variances: Floats) -> Bools:
        """Which of a role's variances are no more than the rounding of its values."""
        role_rows = rows[role]
        magnitude = np.abs(role_rows.centre) + np.abs(self.removed(role)).sum(axis=0)
        spread = dot(role_rows.means, role_rows.means) / rows.count.sum()
        return np.asarray((variances <= 1e-13 * spread) | (variances <= (1e-14 * magnitude) ** 2))

    def restricted(self, traits: Mapping[str, Sequence[str]]) -> "ReducedStudy":
        """The study of some roles and traits, on the people who have all of those traits."""
        members = {
            role: take_complete_cases(self.members[role].with_traits(names), ())[0]
            for role, names in traits.items()
        }
        return ReducedStudy(self.ids, members, self.covariates, self.cluster)

    def same_people(self, other: "ReducedStudy") -> bool:
        """Whether another study has the same values, as far as a likelihood could tell."""
        if list(self.traits.items()) != list(other.traits.items()):
            return False
        if self.has_gaps != other.has_gaps:
            return False
        first, second = self.unadjusted(), other.unadjusted()
        if first.keys() != second.keys():
            return False
        return all(summary.matches(second[sizes]) for sizes, summary in first.items())

    def unadjusted(self) -> Patterns:
        """The statistics of each size pattern, of the traits alone and of where they have gaps."""
        members = self.members
        if self.has_gaps:
            members = {role: _with_gaps_as_traits(group) for role, group in members.items()}
        elif not any(self.covariates.values()):
            return self.patterns
        return ReducedStudy(self.ids, members, dict.fromkeys(members, ())).patterns

    @cached_property
    def _groups(self) -> dict[tuple[int, ...], Ints]:
        """The families that have each size pattern."""
        return group_by_pattern([people.sizes for people in self.people.values()])

    @staticmethod
    def _finite(rows: Rows) -> Rows:
        """Return the rows, unless their values are too large to square."""
        for role in rows.roles.values():
            for values in (role.means, role.within.values):
                if values.size and not max(values.max(), -values.min()) < LARGEST_VALUE:
                    raise too_large()
        return rows


def _filled(group: Members, design: Design) -> Members:
    """A role's people, with each missing value replaced by its fitted value."""
    if group.missing is None:
        return group
    columns = np.column_stack([np.ones(len(group)), design.columns])
    values = group.values.copy()
    np.copyto(values, fitted_values(columns, values), where=group.missing)
    return replace(group, values=values)


def _with_gaps_as_traits(group: Members) -> Members:
    """A role's traits with their gaps filled by the mean, then an indicator of each one's gaps."""
    filled = _filled(group, Design.of({}, len(group)))
    return Members(
        group.family, group.traits * 2, np.hstack([filled.values, np.isnan(group.values)])
    )


def too_large() -> InputError:
    """The error for a trait whose squares would overflow."""
    return InputError(
        f"Some trait has values beyond {LARGEST_VALUE:g}, too large to square. Rescale it."
    )


class _ItemsByGroup:
    """The items of each group, ready to be listed for any sequence of groups."""

    def __init__(self, group: Ints, n_groups: int) -> None:
        self.order = np.argsort(group, kind="stable")
        self.sizes = np.bincount(group, minlength=n_groups)
        self.first = np.cumsum(self.sizes) - self.sizes

    def items(self, groups: Ints) -> tuple[Ints, Ints]:
        """The items of some groups, and for each item the place of its group in `groups`."""
        sizes = self.sizes[groups]
        place = np.repeat(np.arange(len(groups)), sizes)
        offset = np.arange(len(place)) - (np.cumsum(sizes) - sizes)[place]
        return self.order[self.first[groups][place] + offset], place


def resamples(study: ReducedStudy, rng: np.random.Generator) -> Iterator[tuple[ReducedStudy, Ints]]:
    """Endless bootstrap samples, each with the families that it is made of."""
    study.require_people("The bootstrap")
    n_families = len(study)
    roles = {role: _ItemsByGroup(group.family, n_families) for role, group in study.members.items()}
    cluster = np.arange(n_families) if study.cluster is None else study.cluster
    clusters = _ItemsByGroup(cluster, int(cluster.max()) + 1)
    if len(clusters.sizes) < 3:
        raise InputError(f"The bootstrap needs at least 3 clusters, not {len(clusters.sizes)}.")
    while True:
        families, _ = clusters.items(rng.integers(len(clusters.sizes), size=len(clusters.sizes)))
        members = {}
        for role, groups in roles.items():
            people, family = groups.items(families)
            members[role] = replace(study.members[role].take(people), family=family)
        yield ReducedStudy(pd.RangeIndex(len(families)), members, study.covariates), families
