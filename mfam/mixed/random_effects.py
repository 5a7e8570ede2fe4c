"""A mixed model's random effects: its components as terms, and their places in theta."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Members
from mfam.inference.constraints import Constraints, Semidefinite
from mfam.inference.parameters import multiplicity, parameter_numbers
from mfam.mixed.groups import Groups
from mfam.mixed.relationships import Relationship
from mfam.mixed.shapes import families
from mfam.mixed.spec import Component, MixedSpec
from mfam.mixed.terms import RESIDUAL_FLOOR, Between, Term
from mfam.pedigree.links import components as connected_components
from mfam.pedigree.sparse import Sparse, diagonal, selector

#: At the start of the iteration, one component's effects in two groups are correlated by so much.
_STARTING_CORRELATION = 0.5


class Effect(NamedTuple):
    """A component within some records: those of a level of `by`, or for E those of a group.

    Attributes:
        part: That level or group.
        acts_in: Which records those are.
        touches: Which reported traits it acts on.
    """

    component: Component
    part: int
    acts_in: Bools
    touches: Bools


def component_names(terms: Sequence[Sequence[Component]]) -> dict[str, tuple[str, str]]:
    """Every component, with the two whose covariance it is: itself twice, or A and M for "A~M"."""
    names: dict[str, tuple[str, str]] = {}
    for term in terms:
        names |= {c.name: (c.name, c.name) for c in term if not c.is_residual}
        names |= {f"{a.name}~{b.name}": (a.name, b.name) for a, b in combinations(term, 2)}
    return names | {c.name: (c.name, c.name) for c in terms[-1]}


class RandomEffects:
    """The terms of a model for some records, and how theta gives the components that are reported.

    Args:
        residuals: The records' residuals from their fixed effects, of about unit variance.

    Attributes:
        names: The components, of which E is the last.
        effects: Those of each term, and then those of the residual.
        between: On (component, 2), the two components whose covariance each is.
        numbers: The place in theta of each entry, on (component, reported trait, reported trait).
            It is -1 where the model has no such parameter.
        units: What each parameter is multiplied by, for traits of unit variance.
        in_total: The coefficient of each component in the total variance of each reported trait.
        held: Which parameters are held at zero.
    """

    def __init__(
        self, spec: MixedSpec, records: Members, groups: Groups, residuals: Floats
    ) -> None:
        self.spec, self.records, self.groups, self._residuals = spec, records, groups, residuals
        components = spec.components(records, self.groups)
        names = component_names(components)
        self.names = list(names)
        self.between = np.array([[self.names.index(n) for n in pair] for pair in names.values()])
        self.components = {component.name: component for term in components for component in term}
        self.effects = [[e for c in term for e in self._effects_of(c)] for term in components]
        self.effects[:-1] = [[e for e in term if e.touches.any()] for term in self.effects[:-1]]

        # Two groups' residuals are never in one record, so they have no covariance.
        present = [np.outer(live, live) for live in map(self._rows_in_use, self.effects)]
        group = np.repeat(np.arange(len(self.effects[-1])), len(records.traits))
        present[-1] &= group[:, None] == group
        *self.terms, residual = map(self._term, self.effects, parameter_numbers(present))
        self.residual = replace(residual, floor=RESIDUAL_FLOOR)
        self._place_components()
        self.held = self._held_at_zero()

    @property
    def all_terms(self) -> list[Term]:
        """The terms, and then the residual."""
        return [*self.terms, self.residual]

    @cached_property
    def family(self) -> Ints:
        """A number for each record, which it shares with all that any term links it to."""
        return families(self.terms, len(self.records))

    def _effects_of(self, component: Component) -> Iterator[Effect]:
        groups = self.groups
        part = np.arange(len(groups.level)) if component.is_residual else groups.level
        for n in range(part.max() + 1):
            touches = component.touches & (part[groups.group] == n)
            yield Effect(component, n, part[groups.of_record] == n, touches)

    def _rows_in_use(self, effects: Sequence[Effect]) -> Bools:
        """Which rows of a term's G stand for a trait that their effect touches."""
        traits = np.arange(len(self.records.traits))
        return np.concatenate([np.isin(traits, self.groups.trait[e.touches]) for e in effects])

    def _term(self, effects: Sequence[Effect], numbers: Ints) -> Term:
        relationship, designs = related(effects, np.arange(0))
        scale = [self._scale(e, z, relationship) for e, z in zip(effects, designs, strict=True)]
        return Term(relationship, designs, numbers, np.concatenate(scale))

    def _scale(self, effect: Effect, design: Sparse, relationship: Relationship) -> Floats:
        """For each trait, about how large an effect would be if it made up all of the variance.

        It allows for groups that vary more than others, for weights, and for the scale of K.
        """
        spec, squares = self.spec, self._residuals**2
        weights = np.asarray(self.records.covariates[spec.weights]) if spec.weights else 1.0
        seen = (effect.acts_in * weights)[:, None] * ~np.isnan(squares)
        level = _levels(design, effect.acts_in)
        kernel = relationship.covariance_in_total(level, level) * design.power(2).sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = np.nansum(seen * squares, axis=0) / (kernel @ seen)
        variance /= np.nanmean(squares, axis=0)
        return np.sqrt(np.where(np.isfinite(variance) & (variance > 0), variance, 1.0))

    def _place_components(self) -> None:
        """Set `numbers`, `units` and `in_total`."""
        groups, p = self.groups, len(self.records.traits)
        self.numbers = np.full((len(self.names), len(groups), len(groups)), -1)
        self.units = np.empty(max(term.numbers.max() for term in self.all_terms) + 1)
        self.in_total = np.zeros((len(self.names), len(groups)))
        place = {(self.names[a], self.names[b]): c for c, (a, b) in enumerate(self.between)}
        for term, effects in zip(self.all_terms, self.effects, strict=True):
            present = term.numbers >= 0
            self.units[term.numbers[present]] = np.outer(term.scale, term.scale)[present]
            for c, d in term.kernels:
                first, second = effects[c], effects[d]
                if (component := place.get((first.component.name, second.component.name))) is None:
                    continue
                rows, columns = (
                    c * p + groups.trait[first.touches],
                    d * p + groups.trait[second.touches],
                )
                entries = np.ix_(first.touches, second.touches)
                self.numbers[component][entries] = term.numbers[np.ix_(rows, columns)]
                for reported in np.flatnonzero(first.touches & second.touches):
                    levels = (_levels(term.designs[e], self._individuals[reported]) for e in (c, d))
                    coefficient = term.relationship.covariance_in_total(*levels)
                    self.in_total[component, reported] = coefficient * (1 if c == d else 2)

    @cached_property
    def _individuals(self) -> list[Ints]:
        """For each reported trait, one record of each individual that has it."""
        rows = [np.flatnonzero(self.groups.rows(self.records, r)) for r in range(len(self.groups))]
        return [r[~pd.Index(self.records.person_numbers[r]).duplicated()] for r in rows]

    @cached_property
    def is_variance(self) -> Bools:
        """Which parameters are variances."""
        return np.asarray(multiplicity([term.numbers for term in self.all_terms]) == 1)

    def _held_at_zero(self) -> Bools:
        labels = np.array(self.groups.labels, dtype=object)
        plain = np.array(self.records.traits, dtype=object)[self.groups.trait]
        held = np.zeros(len(self.units) + 1, dtype=bool)
        for name, *traits in self.spec.zeros:
            if name in self.names:
                sides = [(labels == trait) | (plain == trait) for trait in traits]
                held[self.numbers[self.names.index(name)][np.ix_(*sides)]] = True
        return held[:-1] & ~self.is_variance

    def zeros(self) -> set[tuple[str, str, str]]:
        """The covariances that are held at zero, each once, as (component, trait, trait)."""
        labels, held = self.groups.labels, np.append(self.held, False)[self.numbers]
        first = np.unique(self.numbers[held], return_index=True)[1]
        return {(self.names[c], labels[a], labels[b]) for c, a, b in np.argwhere(held)[first]}

    @cached_property
    def constraints(self) -> Semidefinite:
        """Each G is semidefinite, or with `allow_negative` only E; and some entries are zero."""
        definite, apart, p = [], np.zeros_like(self.held), len(self.records.traits)
        for term, effects in zip(self.all_terms, self.effects, strict=True):
            present = term.numbers >= 0
            first, second = np.nonzero(present & ~self.held[term.numbers])
            block = connected_components(first, second, len(present))
            apart[term.numbers[present & (block[:, None] != block)]] = True
            bounded = [e.component.is_residual or not self.spec.allow_negative for e in effects]
            rows = present.diagonal() & np.repeat(bounded, p)
            parts = (rows & (block == label) for label in np.unique(block[rows]))
            definite += [term.numbers[np.ix_(part, part)] for part in parts]
        n, numbers = len(self.units), [term.numbers for term in self.all_terms]
        none = Semidefinite(*Constraints.none(n), numbers, definite, np.flatnonzero(apart))
        return none.with_linear(np.eye(n)[self.held & ~apart])

    def start(self, correlations: Floats) -> Floats:
        """A theta with the traits' correlations: half for E, and the other half shared equally."""
        theta, n_others = np.empty(len(self.units)), len(self.components) - 1
        for term, effects in zip(self.all_terms, self.effects, strict=True):
            name = np.array([effect.component.name for effect in effects], dtype=object)
            share = np.array(
                [
                    (0.5 if n_others else 1) if e.component.is_residual else 0.5 / n_others
                    for e in effects
                ]
            )
            among = np.where(np.eye(len(name)), 1, _STARTING_CORRELATION * (name[:, None] == name))
            matrix, present = np.kron(share * among, correlations), term.numbers >= 0
            if self.held[term.numbers[present]].any():
                matrix = np.diag(matrix.diagonal())
            theta[term.numbers[present]] = matrix[present]
        return theta

    def term_of(self, component: str) -> int:
        """The place of the first term that has a component."""
        has_it = [any(e.component.name == component for e in term) for term in self.effects]
        return has_it.index(True)

    def select(self, component: Ints | int, first: Ints, second: Ints) -> Floats:
        """Rows that give some components' entries from theta, for traits of unit variance."""
        numbers = self.numbers[component, first, second]
        return np.asarray((numbers[:, None] == np.arange(len(self.units))) * self.units)

    @cached_property
    def totals(self) -> Floats:
        """Rows that give each reported trait's total variance from theta."""
        return self.weighted_sums(self.in_total)

    def weighted_sums(self, weights: Floats) -> Floats:
        """Rows that sum each reported trait's components, with weights on (component, trait)."""
        trait = np.arange(len(self.groups))
        rows = [weight[:, None] * self.select(c, trait, trait) for c, weight in enumerate(weights)]
        return np.asarray(np.sum(rows, axis=0))

    def proportion_forms(self, component: Ints | int, first: Ints, second: Ints) -> Floats:
        """The forms of some entries over the total standard deviations, on (3, entry, theta)."""
        a, b = self.in_total[component, first], self.in_total[component, second]
        weight = np.where(first == second, a, np.sqrt(np.abs(a * b)))
        weight[weight == 0] = 1  # PE~E is in no trait's own variance.
        part = weight[:, None] * self.select(component, first, second)
        return np.stack([part, self.totals[first], self.totals[second]])

    def correlation_forms(self, component: Ints | int, first: Ints, second: Ints) -> Floats:
        """The forms of some components' own correlations, on (3, entry, theta)."""
        of_first, of_second = self.between[component].T
        variances = self.select(of_first, first, first), self.select(of_second, second, second)
        return np.stack([self.select(component, first, second), *variances])


def related(effects: Sequence[Effect], more_units: Ints) -> tuple[Relationship, list[Sparse]]:
    """The relationship matrix of some effects' units, and each effect's design on its levels.

    Args:
        more_units: Units to have levels too, though no record has them. They come first in the
            relationship's `level`.
    """
    designs = [effect.component.design for effect in effects]
    used = np.zeros(designs[0].shape[1], dtype=bool)
    for design in designs:
        used[design.indices] = True
    used[more_units] = False
    units = np.append(more_units, np.flatnonzero(used))
    relationship, level = effects[0].component.relate(units), np.full(len(used), -1)
    level[units] = relationship.level
    to_levels = selector(level, relationship.n_levels)
    designs = [design @ to_levels for design in designs]
    return relationship, [
        design if effect.acts_in.all() else diagonal(effect.acts_in) @ design
        for effect, design in zip(effects, designs, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _Sum:
    """A sum of matrices that are never written out."""

    parts: Sequence[Between]

    def __matmul__(self, values: Floats) -> Floats:
        return np.asarray(sum(part @ values for part in self.parts))


def kernels_of(spec: MixedSpec, records: Members) -> dict[str, Any]:
    """The symmetric matrix among some records of each component of a model, but for E."""
    kernels: dict[str, Any] = {}
    for term in spec.components(records, Groups.of(records, None, None))[:-1]:
        every = np.ones(len(records), dtype=bool)
        effects = [Effect(c, 0, every, c.touches) for c in term if not c.is_residual]
        relationship, designs = related(effects, np.arange(0))
        for effect, design in zip(effects, designs, strict=True):
            kernels[effect.component.name] = Between(design, relationship, design.T)
        if len(effects) == 2:
            both_ways = [Between(a, relationship, b.T) for a, b in permutations(designs)]
            kernels["~".join(effect.component.name for effect in effects)] = _Sum(both_ways)
    return kernels


def _levels(design: Sparse, records: Ints | Bools) -> Ints:
    """Some records' levels in a design. Where a record has several, this is the first."""
    return np.asarray(design.indices[design.indptr[:-1][records]])
