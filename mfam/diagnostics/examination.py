"""A fit as the checks see it: its people, a way to refit them, and the meaning of harm."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from mfam._errors import InputError
from mfam._typing import Ints
from mfam.diagnostics.animal_model import ALONE, AnimalModel, heritability_name
from mfam.diagnostics.screening import FEWEST_SCREENED, Sampler
from mfam.families.few_values import n_categories
from mfam.families.members import Covariate, Members, all_traits, has_value
from mfam.families.role_names import CHILDREN, PARENTS
from mfam.families.terms import factors
from mfam.families.transforms import transform_all
from mfam.moments.estimator import MomentEstimator
from mfam.pedigree.links import Pedigree
from mfam.reduction.study import ReducedStudy
from mfam.relatives.estimator import RelativesEstimator
from mfam.results.source import Settings, Source
from mfam.results.views import parameter_names

#: Each role's people.
People: TypeAlias = Mapping[str, Members]
#: The terms that each role is adjusted for.
Adjustment: TypeAlias = Mapping[str, tuple[str, ...]]
Result = TypeVar("Result")

#: The columns of the table that a refit gives.
REFIT_COLUMNS = ["estimate", "se", "n_pairs", "n_families"]
#: The name of a covariate that is being tried. No user's column has spaces around its name.
_TRIED = " tried "


class Shift(NamedTuple):
    """How one estimate changes when a remedy is applied, and its standard error.

    Attributes:
        source: Where the figures come from, if they are not those of the user's own table.
    """

    name: str
    before: float
    after: float
    se: float
    source: str = ""

    @property
    def size(self) -> float:
        """The absolute change."""
        return abs(self.after - self.before)

    @property
    def harm(self) -> float:
        """The change, over the least that matters. Above 1, a check fails.

        The least that matters is 0.02, or the bias that leaves a 95% interval covering 90%, which
        is two thirds of a standard error, whichever is larger.
        """
        return self.size / max(0.02, 2 / 3 * self.se)

    def __str__(self) -> str:
        source = f", {self.source}" if self.source else ""
        return f"{self.name} from {self.before:z.2f} to {self.after:z.2f}{source}"


class LeftOut(NamedTuple):
    """Some people taken out of a fit, with the relatives who must go with them.

    Attributes:
        rest: The people who remain.
        where: Who the first of them is, as in "for person '17'".
        how: How the user can do the same, as in "use families.drop(['a'])".
    """

    rest: People
    where: str
    how: str


@dataclass(frozen=True, eq=False)
class Examination(ABC):
    """What the checks need of a fit. Each way of estimating has a subclass, in `refits` or
    `mixed_refits`.

    Attributes:
        kept: The people in the fit.
        everyone: The people before any were left out for missing values.
    """

    study: ReducedStudy
    settings: Settings
    kept: People
    everyone: People
    #: Whether the estimates themselves are meant for normal traits, and not only their errors.
    models_normality: ClassVar[bool] = False
    #: Whether they hold under selection, given the records of those who were not chosen.
    allows_for_selection: ClassVar[bool] = False

    @abstractmethod
    def estimates(self, people: People, terms: Adjustment, covariance: str) -> pd.DataFrame:
        """`REFIT_COLUMNS` for each estimate of much the same fit, on other people or terms.

        Raises:
            InputError: If they cannot be fitted.
        """

    @abstractmethod
    def sibships(self, group: Members) -> Ints:
        """For each of some people, a code that their closest relatives share."""

    @abstractmethod
    def leave_out(self, rows: Mapping[str, Ints], with_sibs: bool = False) -> LeftOut:
        """Take out some rows of `kept`, by role; and their sibships, if that is asked or needed."""

    def full_sibships(self, group: Members) -> Ints:
        """As `sibships`, but with half-sibs apart wherever they are known."""
        return self.sibships(group)

    @property
    def pedigree(self) -> Pedigree | None:
        """The pedigree whose people were fitted, or None if they are in nuclear families."""
        return None

    @property
    def relatives_estimator(self) -> RelativesEstimator | None:
        """The fit itself, if its estimates are correlations by relationship."""
        return None

    def moment_estimator(self, part: ReducedStudy) -> MomentEstimator | None:
        """The same-trait correlations in a part of the study, if it is of nuclear families."""
        return None

    @cached_property
    def animal_model(self) -> AnimalModel | None:
        """The mixed model of the same study, or None if nothing says how people are related."""
        return None

    @property
    def is_adjusted(self) -> bool:
        """Whether the user has named anything to adjust for."""
        return any(self.terms.values())

    @property
    def source_of_refits(self) -> str:
        """How a refit of one trait differs from the fit itself, as in `Shift`."""
        return ALONE if len(all_traits(self.kept.values())) > 1 else ""

    @cached_property
    def in_pedigree(self) -> tuple[Pedigree, Sampler] | None:
        """The pedigree that the people come from, if there is one; and all whom it has measured."""
        return None

    @property
    def has_parents(self) -> bool:
        """Whether the roles include those of parents and of their children."""
        families = self.settings.families
        roles = {role.casefold() for role in (self.kept if families is None else families.members)}
        return bool(roles & PARENTS and roles & CHILDREN)

    def normal_scores(self, trait: str) -> People:
        """`kept`, with a trait as `Families.transform` would rank it."""
        return transform_all(self.kept, None, "rank_normal", trait, None, [])[0]

    def used_covariates(self, role: str) -> list[str]:
        """The covariates that the fit allows for in a role."""
        known = self.everyone[role].covariates
        return [name for term in self.terms[role] for name in factors(term, known)]

    @property
    def ordinal(self) -> Mapping[str, Sequence[str]]:
        """The categories of each ordinal trait. The checks see those as the numbers 0, 1, ..."""
        return {} if self.settings.families is None else self.settings.families.ordinal

    def n_categories(self, trait: str) -> int:
        """How many values a trait has, if it is ordinal or they are few; or else 0."""
        if trait in self.ordinal:
            return len(self.ordinal[trait])
        groups = [group for group in self.kept.values() if trait in group.traits]
        columns = [group.values[:, group.traits.index(trait)] for group in groups]
        return n_categories(np.concatenate([np.empty(0), *columns]))

    def restore(self, trait: str, role: str) -> tuple[Shift | None, str]:
        """The change in an estimate when people with gaps are allowed for, and that remedy."""
        return None, ""

    @property
    def terms(self) -> Adjustment:
        """The terms that each role is adjusted for."""
        return {role: tuple(terms) for role, terms in self.study.covariates.items()}

    @property
    def n_tests(self) -> int:
        """The number of traits over all roles, among which a screen shares its false alarms."""
        return sum(len(group.traits) for group in self.kept.values())

    @cached_property
    def samplers(self) -> dict[str, Sampler]:
        """The people to screen in each role that has enough of them."""
        return {
            role: Sampler(group, self.sibships(group), self.terms[role])
            for role, group in self.kept.items()
            if len(group) >= FEWEST_SCREENED
        }

    @property
    def why_no_screening(self) -> str | None:
        """Why single people cannot be screened, or None if they can."""
        if all(len(group) < FEWEST_SCREENED for group in self.kept.values()):
            return f"No role has the {FEWEST_SCREENED} individuals that screening needs"
        return None

    def once(self, key: Hashable, screen: Callable[[], Result]) -> Result:
        """The result of a screen that is the same for every fit of this study with that key."""
        result: Result = self.study.screened.get(key, screen)
        return result

    def refit(
        self, people: People, terms: Adjustment | None = None, covariance: str = "normal"
    ) -> pd.DataFrame:
        """As `estimates`, with the fit's own terms by default; and no rows, if the fit fails."""
        terms = terms or self.terms
        try:
            return self.estimates(people, {role: terms[role] for role in people}, covariance)
        except InputError:
            return pd.DataFrame(np.empty((0, len(REFIT_COLUMNS))), columns=REFIT_COLUMNS)

    def with_both_errors(self, trait: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A trait's `refit`; and that with the sandwich, unless the fit has that or cannot."""
        people = only(self.kept, trait)
        plain = self.refit(people)
        if plain.empty or self.settings.sandwich:
            return plain, plain[:0]
        return plain, self.refit(people, covariance="sandwich")

    def shift_to(self, people: People, trait: str, terms: Adjustment | None = None) -> Shift | None:
        """The most harmful change in a trait's estimates, from `kept` to other people."""
        return self.shift_between(trait, terms or self.terms, people, terms or self.terms)

    def shift_adjusting(self, trait: str, columns: Mapping[str, Covariate]) -> Shift | None:
        """The most harmful change in a trait's estimates, with one more covariate by role."""
        people, terms = dict(self.kept), dict(self.terms)
        for role, column in columns.items():
            people[role] = replace(
                people[role], covariates={**people[role].covariates, _TRIED: column}
            )
            terms[role] = (*terms[role], _TRIED)
        return self.shift_between(trait, self.terms, people, terms)

    def shift_between(
        self, trait: str, before: Adjustment, people: People, after: Adjustment
    ) -> Shift | None:
        """The same, from `kept` with some terms to other people with others."""
        old, new = (
            self.refit(only(self.kept, trait), before),
            self.refit(only(people, trait), after),
        )
        return worst_shift(old, new, self.source_of_refits)


def tabulate(source: Source) -> pd.DataFrame:
    """`REFIT_COLUMNS` for each correlation that a source can estimate.

    A pedigree is refitted one trait at a time. Its table also has that `trait`, and each
    relationship's `additive` coefficient. `is_parental` marks a parent's role with a child's.
    """
    tables = []
    for entries in source.settings.blocks():
        if len(entries) and source.why_not_estimable(entries.pair) is None:
            counts, se = source.counts(entries), np.sqrt(source.errors(entries).variance)
            columns = [source.estimate(entries), se, counts.n_pairs, counts.n_families]
            names = parameter_names(entries, source.settings.traits)
            table = pd.DataFrame(np.column_stack(columns), names, REFIT_COLUMNS)
            table["is_parental"] = entries.pair[0] in PARENTS and entries.pair[1] in CHILDREN
            if kind := (source.settings.relationships or {}).get(entries.pair):
                trait = source.settings.traits[entries.pair[0]][0]
                table = table.assign(additive=kind.coefficients.additive, trait=trait)
            tables.append(table)
    if not tables:
        raise InputError("No block can be estimated.")
    return pd.concat(tables).dropna()


def with_heritability(table: pd.DataFrame) -> pd.DataFrame:
    """A refit's estimates and errors; and in a pedigree, the heritability that they roughly give.

    That is the weighted regression of the correlations on the coefficients of relationship.
    """
    if "additive" not in table:
        return table
    estimates = table[["estimate", "se"]].copy()
    if len(kin := table[(table.additive > 0) & (table.se > 0)]):
        weight = kin.additive / kin.se**2
        precision = weight @ kin.additive
        name = heritability_name(kin.trait.iloc[0])
        estimates.loc[name] = [weight @ kin.estimate / precision, precision**-0.5]
    return estimates


def only(people: People, *traits: str) -> dict[str, Members]:
    """The people who have any of a few traits, with those traits alone."""
    chosen = {}
    for role, group in people.items():
        if present := [trait for trait in traits if trait in group.traits]:
            group = group.with_traits(present)
            chosen[role] = group if group.missing is None else group.take(has_value(group.values))
    return {role: group for role, group in chosen.items() if len(group)}


def worst_shift(before: pd.DataFrame, after: pd.DataFrame, source: str = "") -> Shift | None:
    """The most harmful change between two refits; None, if they share no estimate.

    Args:
        source: As in `Shift`.
    """
    own, before, after = before.index, with_heritability(before), with_heritability(after)
    rough = " ".join(["as the correlations roughly give it", source]).strip()
    shifts = (
        Shift(
            name,
            before.estimate[name],
            after.estimate[name],
            after.se[name],
            source if name in own else rough,
        )
        for name in before.index.intersection(after.index)
    )
    return max(shifts, key=lambda shift: shift.harm, default=None)
