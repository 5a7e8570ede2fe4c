"""Constraints on the covariance components, from the roles and blocks that a user names."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mfam._errors import InputError, choose, listing
from mfam._typing import Bools, Floats, Ints
from mfam.inference.constraints import Constraints
from mfam.inference.entries import Entries
from mfam.inference.parameters import Layout
from mfam.results.views import Traits, View, block_names, spelled_out


@dataclass(frozen=True)
class Restrictions:
    """The constraints as the user gave them to `maximum_likelihood`.

    `zero_correlations` lists blocks or entries. Each of the others is a list of groups, within
    which all are equal.
    """

    equal_means: Sequence[Sequence[str]] = ()
    equal_variances: Sequence[Sequence[str]] = ()
    equal_between: Sequence[Sequence[str]] = ()
    equal_within: Sequence[Sequence[str]] = ()
    equal_correlations: Sequence[Sequence[Sequence[str]]] = ()
    zero_correlations: Sequence[Sequence[str]] = ()

    @classmethod
    def read(cls, traits: Traits, **given: Any) -> "Restrictions":
        """Check the arguments. One group, without a list around it, counts as a list of one."""
        depths = dict.fromkeys(given, 2) | {"equal_correlations": 3}
        for name in ("equal_correlations", "zero_correlations"):
            given[name] = _with_roles(given[name], traits)
        return cls(**{name: _as_groups(name, value, depths[name]) for name, value in given.items()})

    def describe(self) -> dict[str, str]:
        """The restrictions in a few words, for a result's attributes."""

        def group(members: Sequence[Any]) -> str:
            return " = ".join(m if isinstance(m, str) else "-".join(m) for m in members)

        return {
            name: ", ".join(
                "-".join(g) if name == "zero_correlations" else group(g) for g in groups
            )
            for name, groups in vars(self).items()
            if groups
        }


@dataclass(frozen=True, eq=False)
class NuclearConstraints(Constraints):
    """The constraints on C and W in nuclear families.

    Attributes:
        semidefinite: Whether C is kept positive semidefinite.
        roles_with_gaps: The roles with missing values, whose W is kept positive semidefinite.
        zero_slots: The slots whose same-trait intraclass correlation is zero.
        tied_slots: Pairs of slots of which, if one has no variance in C, neither has.
    """

    layout: Layout
    semidefinite: bool
    roles_with_gaps: Sequence[str] = ()
    zero_slots: frozenset[int] = frozenset()
    tied_slots: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(
        cls,
        restrictions: Restrictions,
        traits: Traits,
        layout: Layout,
        scale: Floats,
        semidefinite: bool,
    ) -> "NuclearConstraints":
        """The constraints on components whose traits were divided by `scale`."""
        constraints = cls(*cls.none(len(layout)), layout, semidefinite)
        units = layout.pack(*[np.outer(scale, scale)] * 2)

        def equal(first: Floats, second: Floats) -> Floats:
            rows = (first - second) * units
            return np.asarray(rows / np.abs(rows).max(axis=1, keepdims=True))

        between, within = layout.numbers
        for s, t in matched_slots(restrictions.equal_variances, traits, layout):
            totals = (layout.select(between[x, x], within[x, x]) for x in (s, t))
            constraints = constraints.with_linear(equal(*totals))
        for numbers, groups in (
            (between, restrictions.equal_between),
            (within, restrictions.equal_within),
        ):
            for role in (role for group in groups for role in group):
                _require_sibs(choose("role", role, traits), layout)
            for s, t in matched_slots(groups, traits, layout):
                i, j = np.triu_indices(len(s))
                constraints = constraints.with_linear(
                    equal(*(layout.select(numbers[x[i], x[j]]) for x in (s, t)))
                )
                if numbers is between:
                    constraints = replace(
                        constraints, tied_slots=(*constraints.tied_slots, *zip(s, t, strict=True))
                    )
        for which in restrictions.zero_correlations:
            constraints = constraints.fixing(_view(which, traits, layout).entries, 0.0)
        for group in restrictions.equal_correlations:
            if len(group) < 2:
                raise InputError("Each group in equal_correlations= needs two or more blocks.")
            first, *others = (_view(which, traits, layout) for which in group)
            for other in others:
                constraints = constraints.equating(first.cells, other.aligned(first).cells)
        return constraints

    def fixing(self, entries: Entries, value: float) -> "NuclearConstraints":
        """These constraints, and one more for each entry, that its correlation is `value`."""
        forms = self.layout.forms(entries)
        if value:
            return self.with_ratios(forms, np.eye(len(entries)), value)
        slots = self._slots(entries)[entries.same_trait_intraclass]
        return replace(self.with_linear(forms[0]), zero_slots=self.zero_slots | set(slots))

    def equating(self, first: Entries, second: Entries) -> "NuclearConstraints":
        """These constraints, and that the correlations of two sets are equal entry by entry."""
        forms = np.concatenate([self.layout.forms(first), self.layout.forms(second)], axis=1)
        both = first.same_trait_intraclass & second.same_trait_intraclass
        tied_slots = zip(self._slots(first)[both], self._slots(second)[both], strict=True)
        constraints = self.with_ratios(
            forms, np.hstack([np.eye(len(first)), -np.eye(len(first))]), 0.0
        )
        return replace(constraints, tied_slots=(*self.tied_slots, *tied_slots))

    def _slots(self, entries: Entries) -> Ints:
        """The position of each entry's first trait among the stacked traits."""
        return entries.i + int(self.layout.spans[entries.pair[0]].start)

    @property
    def multiplicity(self) -> Floats:
        return self.layout.multiplicity

    def starting_point(self, theta: Floats) -> Floats:
        """Theta with the empty rows of C at zero, and their variance moved to W."""
        components, empty = self.layout.unpack(theta), self.empty_slots
        within = components.within + np.diag(np.diag(components.between) * empty)
        return self.layout.pack(components.between * np.outer(~empty, ~empty), within)

    @cached_property
    def empty_slots(self) -> Bools:
        """The rows of C that are zero throughout, as semidefiniteness and a zero variance imply."""
        empty = np.zeros(self.layout.width, dtype=bool)
        empty[list(self.zero_slots)] = self.semidefinite
        for _ in self.tied_slots:
            for pair in self.tied_slots:
                empty[list(pair)] = empty[list(pair)].any()
        return empty

    @cached_property
    def implied_zeros(self) -> Ints:
        """The numbers of the parameters in the rows of C that are zero throughout."""
        return np.unique(self.layout.numbers[0][self.empty_slots])

    @cached_property
    def definite_parts(self) -> list[Ints]:
        """The matrices that are kept positive semidefinite, as the numbers of their parameters."""
        between, within = self.layout.numbers
        live = ~self.empty_slots
        parts = [between[np.ix_(live, live)]] if self.semidefinite and live.any() else []
        gappy_spans = (
            self.layout.spans[role]
            for role in self.roles_with_gaps
            if role in self.layout.with_sibs
        )
        return parts + [within[slots, slots] for slots in gappy_spans]


def matched_slots(
    groups: Sequence[Sequence[str]], traits: Mapping[str, Sequence[str]], layout: Layout
) -> Iterator[tuple[Ints, Ints]]:
    """The slots of each group's first role, beside those of the same traits in each other role."""
    for group in groups:
        first, *others = (choose("role", role, traits) for role in group)
        if not others or len(set(group)) < len(group):
            raise InputError(f"A group of equal roles needs two or more different ones: {group}.")
        for other in others:
            if differing := set(traits[first]) ^ set(traits[other]):
                raise InputError(
                    f"Cannot tie {first!r} to {other!r}: only one has {listing(sorted(differing))}."
                )
            places = np.array([traits[other].index(trait) for trait in traits[first]])
            yield (
                np.arange(len(places)) + layout.spans[first].start,
                places + layout.spans[other].start,
            )


def _view(which: Sequence[str], traits: Traits, layout: Layout) -> View:
    """The block or entry that the user named. An intraclass one must be of a role with sibs."""
    view = View.of(which, traits)
    if view.entries.intraclass:
        _require_sibs(view.pair[0], layout)
    return view


def _require_sibs(role: str, layout: Layout) -> None:
    if role not in layout.with_sibs:
        raise InputError(
            f"No family has more than one {role}, so that role has no intraclass correlation and "
            "no components to constrain. Its total variance can be tied with equal_variances=."
        )


def _with_roles(value: Any, traits: Traits) -> Any:
    """An argument with two roles in place of each block's printed name, alone or before traits."""
    if not isinstance(value, str | list | tuple):
        return value
    first, *rest = [value] if isinstance(value, str) else value or [None]
    names = {name for name, _ in block_names(traits, {})} - set(traits)
    is_named = isinstance(first, str) and first in names
    if (
        is_named
        and len(rest) in (0, 2)
        and all(isinstance(t, str) and t not in names for t in rest)
    ):
        is_one_of_a_list = not rest and not isinstance(value, str)
        roles = tuple(spelled_out(value, traits, {}))
        return [roles] if is_one_of_a_list else roles
    return value if isinstance(value, str) else [_with_roles(item, traits) for item in value]


def _as_groups(name: str, value: Any, depth: int) -> Any:
    """An argument as a list of groups, in which role names are nested `depth` deep."""

    def depth_of(item: Any) -> int:
        if isinstance(item, str):
            return 0
        inner = {depth_of(part) for part in item} if isinstance(item, Sequence) else set()
        return inner.pop() + 1 if len(inner) == 1 else -100

    if isinstance(value, list | tuple) and not value:
        return ()
    if depth_of(value) not in (depth - 1, depth):
        example = (
            "[('son', 'son'), ('daughter', 'daughter')]" if depth == 3 else "('mother', 'son')"
        )
        raise InputError(
            f"{name}= takes something like {example}, or a list of such; not {value!r}."
        )
    return value if depth_of(value) == depth else [value]
