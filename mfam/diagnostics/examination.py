"""What the checks share: the people to screen, refits to try a remedy, and the meaning of harm."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted
from mfam._typing import Floats, Ints
from mfam.diagnostics.sample import Sample
from mfam.families.members import Members, has_value
from mfam.results.catalogue import blocks_of
from mfam.results.source import Source
from mfam.results.views import parameter_names

People: TypeAlias = Mapping[str, Members]
Terms: TypeAlias = Mapping[str, tuple[str, ...]]

#: How often one screen may suspect something in clean normal data, over all roles and traits.
FALSE_ALARMS = 5e-4
#: How many suspect traits are refitted.
TRIED = 5
_NOTHING = pd.DataFrame(np.empty((0, 4)), columns=["estimate", "se", "n_pairs", "n_families"])


class Shift(NamedTuple):
    """What a remedy does to one estimate."""

    name: str
    before: float
    after: float
    se: float

    @property
    def size(self) -> float:
        """How far it moves."""
        return abs(self.after - self.before)

    @property
    def harm(self) -> float:
        """That, over what would matter: 0.02, or as much as leaves a 95% interval covering 90%."""
        return self.size / max(0.02, 2 / 3 * self.se)

    def __str__(self) -> str:
        return f"{self.name} from {self.before:z.2f} to {self.after:z.2f}"


NO_SHIFT = Shift("", 0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Examination(ABC):
    """A fit's people, and its estimator.

    Attributes:
        kept: Those in the fit, by role.
        everyone: The same before any were left out.
        terms: What each role is adjusted for.
    """

    source: Source
    kept: People
    everyone: People
    terms: Terms

    @abstractmethod
    def trial(self, people: People, terms: Terms, covariance: str) -> Source:
        """Much the same estimator, on other people or terms. It may raise an `InputError`."""

    @abstractmethod
    def leave_out(self, found: Mapping[str, Ints], trait: str) -> tuple[People, str, str]:
        """Given some rows of `kept`: who is left, where the first row is, and the call for it."""

    def restoring(self, trait: str, role: str) -> tuple[Shift, str]:
        """What the people with gaps would do to the estimates, and how to bring them back."""
        trials = (self.measure(only(people, trait)) for people in (self.kept, self.everyone))
        return worst_shift(*trials), "use missing='pairwise'"

    def as_families(self, group: Members) -> Members:
        """A role's people, with a `family` that close relatives share."""
        return group

    @cached_property
    def samples(self) -> dict[str, Sample]:
        """Each role's people for the screens, where there are enough to say anything."""
        return {
            role: Sample.of(self.as_families(group), self.terms[role])
            for role, group in self.kept.items()
            if len(group) > 5
        }

    @property
    def n_screened(self) -> int:
        """How many traits there are, over all roles."""
        return sum(len(group.traits) for group in self.kept.values())

    def measure(
        self, people: People, terms: Terms | None = None, covariance: str = "normal"
    ) -> pd.DataFrame:
        """The estimates of a trial, with errors and counts; none, if it cannot be made."""
        try:
            terms = {role: (terms or self.terms)[role] for role in people}
            return tabulate(self.trial(people, terms, covariance))
        except InputError:
            return _NOTHING


def tabulate(source: Source) -> pd.DataFrame:
    """Each correlation that a source has, with its error and counts."""
    tables = []
    for entries in blocks_of(source.settings):
        if len(entries) and source.why_not_estimable(entries.pair) is None:
            counts, se = source.counts(entries), np.sqrt(source.errors(entries).variance)
            values = np.column_stack(
                [source.estimate(entries), se, counts.n_pairs, counts.n_families]
            )
            names = parameter_names(entries, source.settings.traits)
            tables.append(pd.DataFrame(values, names, _NOTHING.columns))
    return pd.concat(tables).dropna() if tables else _NOTHING


def only(people: People, *traits: str) -> dict[str, Members]:
    """The people who have some of a few traits, with those traits alone."""
    chosen = {}
    for role, group in people.items():
        if own := [trait for trait in traits if trait in group.traits]:
            group = group.with_traits(own)
            if group.missing is not None:
                group = group.take(has_value(group.values))
            chosen[role] = group
    return {role: group for role, group in chosen.items() if len(group)}


def worst_shift(before: pd.DataFrame, after: pd.DataFrame) -> Shift:
    """The most harmful change between two trials."""
    shared = before.index.intersection(after.index)
    columns = before.estimate[shared], after.estimate[shared], after.se[shared]
    return worst(Shift(*row) for row in zip(shared, *columns, strict=True))


def worst(shifts: Iterable[Shift]) -> Shift:
    """The most harmful of some shifts."""
    return max(shifts, key=lambda shift: shift.harm, default=NO_SHIFT)


def suspects(people: People, scores: Mapping[str, Floats]) -> dict[str, str]:
    """Each trait with a score above 0 in some role, and that role; the highest first."""
    found = [
        (own[place], people[role].traits[place], role)
        for role, own in scores.items()
        for place in np.flatnonzero(own > 0)
    ]
    ranked: dict[str, str] = {}
    for _, trait, role in sorted(found, reverse=True):
        ranked.setdefault(trait, role)
    return ranked


def in_role(role: str) -> str:
    """A role, to follow a trait or some people in a sentence. A pedigree has none."""
    return f" in role {role!r}" if role else ""


def and_others(n_suspects: int) -> str:
    """The end of a sentence on one trait, when the screen found more."""
    if n_suspects < 2:
        return ""
    return f" ({counted(n_suspects - 1, 'more trait is', 'more traits are')} suspect)"
