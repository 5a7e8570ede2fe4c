"""Constraints on the covariance components, from the roles and blocks that a user names."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mfam._errors import InputError, choose, listing
from mfam._typing import Bools, Floats, Ints
from mfam.inference.entries import Entries
from mfam.inference.parameters import Correlations, Layout
from mfam.results.views import Traits, View


@dataclass(frozen=True)
class Restrictions:
    """The user's own words. Each but the last is a list of groups, within which all are equal."""

    equal_means: Sequence[Sequence[str]] = ()
    equal_variances: Sequence[Sequence[str]] = ()
    equal_between: Sequence[Sequence[str]] = ()
    equal_within: Sequence[Sequence[str]] = ()
    equal_correlations: Sequence[Sequence[Sequence[str]]] = ()
    zero_correlations: Sequence[Sequence[str]] = ()

    @classmethod
    def read(cls, **given: Any) -> "Restrictions":
        """Take one group, without a list around it, for a list of one."""
        depths = dict.fromkeys(given, 2) | {"equal_correlations": 3}
        return cls(**{name: _nested(name, value, depths[name]) for name, value in given.items()})

    def describe(self) -> dict[str, str]:
        """Them in a few words, for a result's attributes."""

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
class Constraints:
    """linear @ theta = 0, and mixing @ correlations = target.

    Attributes:
        forms: Those of the correlations, as `Layout.forms` gives them.
        semidefinite: Whether C is kept positive semidefinite.
        gappy: The roles with gaps, whose A is kept so too.
        vanished: The slots whose same-trait intraclass correlation is zero.
        twins: Pairs of slots of which, if one vanishes, so must the other.
    """

    layout: Layout
    linear: Floats
    forms: Floats
    mixing: Floats
    target: Floats
    semidefinite: bool
    gappy: Sequence[str] = ()
    vanished: frozenset[int] = frozenset()
    twins: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(
        cls, asked: Restrictions, traits: Traits, layout: Layout, scale: Floats, semidefinite: bool
    ) -> "Constraints":
        """The constraints on components whose traits were divided by `scale`."""
        none = np.empty((0, len(layout)))
        made = cls(layout, none, np.stack([none] * 3), np.empty((0, 0)), np.empty(0), semidefinite)
        units = layout.pack(*[np.outer(scale, scale)] * 2)

        def equal(first: Floats, second: Floats) -> Floats:
            rows = (first - second) * units
            return np.asarray(rows / np.abs(rows).max(axis=1, keepdims=True))

        between, within = layout.numbers
        for s, t in matched(asked.equal_variances, traits, layout):
            totals = (layout.select(between[x, x], within[x, x]) for x in (s, t))
            made = made._with_linear(equal(*totals))
        for numbers, groups in ((between, asked.equal_between), (within, asked.equal_within)):
            for role in (role for group in groups for role in group):
                _need_sibs(choose("role", role, traits), layout)
            for s, t in matched(groups, traits, layout):
                i, j = np.triu_indices(len(s))
                made = made._with_linear(
                    equal(*(layout.select(numbers[x[i], x[j]]) for x in (s, t)))
                )
                if numbers is between:
                    made = replace(made, twins=(*made.twins, *zip(s, t, strict=True)))
        for which in asked.zero_correlations:
            made = made.fixing(_view(which, traits, layout).entries, 0.0)
        for group in asked.equal_correlations:
            if len(group) < 2:
                raise InputError("Each group in equal_correlations= needs two or more blocks.")
            first, *others = (_view(which, traits, layout) for which in group)
            for other in others:
                made = made._equating(first.cells, other.aligned(first).cells)
        return made

    def fixing(self, entries: Entries, value: float) -> "Constraints":
        """These constraints, and one more for each entry."""
        forms = self.layout.forms(entries)
        if value:
            return self._with_correlations(forms, np.eye(len(entries)), value)
        slots = self._slots(entries)[entries.same_trait_intraclass]
        return replace(self._with_linear(forms[0]), vanished=self.vanished | set(slots))

    def _equating(self, first: Entries, second: Entries) -> "Constraints":
        forms = np.concatenate([self.layout.forms(first), self.layout.forms(second)], axis=1)
        both = first.same_trait_intraclass & second.same_trait_intraclass
        twins = zip(self._slots(first)[both], self._slots(second)[both], strict=True)
        made = self._with_correlations(
            forms, np.hstack([np.eye(len(first)), -np.eye(len(first))]), 0.0
        )
        return replace(made, twins=(*self.twins, *twins))

    def _slots(self, entries: Entries) -> Ints:
        return entries.i + int(self.layout.spans[entries.pair[0]].start)

    def _with_linear(self, rows: Floats) -> "Constraints":
        return replace(self, linear=np.vstack([self.linear, rows]))

    def _with_correlations(self, forms: Floats, mixing: Floats, target: float) -> "Constraints":
        from scipy.linalg import block_diag

        return replace(
            self,
            forms=np.concatenate([self.forms, forms], axis=1),
            mixing=block_diag(self.mixing, mixing),
            target=np.append(self.target, np.full(len(mixing), target)),
        )

    @cached_property
    def empty_slots(self) -> Bools:
        """The rows of C that are zero throughout, as semidefiniteness and a zero variance imply."""
        empty = np.zeros(self.layout.width, dtype=bool)
        empty[list(self.vanished)] = self.semidefinite
        for _ in self.twins:
            for twin in self.twins:
                empty[list(twin)] = empty[list(twin)].any()
        return empty

    @cached_property
    def implied_zeros(self) -> Ints:
        """The parameters in those rows."""
        return np.unique(self.layout.numbers[0][self.empty_slots])

    @cached_property
    def definite_parts(self) -> list[Ints]:
        """The matrices that are kept positive semidefinite, as the numbers of their parameters."""
        (between, within), live = self.layout.numbers, ~self.empty_slots
        parts = [between[np.ix_(live, live)]] if self.semidefinite and live.any() else []
        own = (self.layout.spans[role] for role in self.gappy if role in self.layout.with_sibs)
        return parts + [within[slots, slots] for slots in own]

    def at(self, theta: Floats) -> tuple[Floats, Floats]:
        """How far theta is from meeting each constraint, and the derivatives of that."""
        implied = self.layout.select(self.implied_zeros)
        linear, correlations = np.vstack([self.linear, implied]), Correlations(self.forms, theta)
        gap = np.append(self.mixing @ correlations.value - self.target, linear @ theta)
        return gap, np.vstack([self.mixing @ correlations.jacobian, linear])

    def hessian(self, theta: Floats, weight: Floats) -> Floats:
        """The second derivatives of a weighted sum of the gaps."""
        return Correlations(self.forms, theta).hessian(weight[: len(self.mixing)] @ self.mixing)

    def curvature_bias(self, theta: Floats, covariance: Floats) -> Floats:
        """What curvature would add to each gap on average, for a theta with this covariance."""
        bias = np.zeros(len(self.at(theta)[0]))
        bias[: len(self.mixing)] = self.mixing @ Correlations(self.forms, theta).curvature_bias(
            covariance
        )
        return bias


def free_directions(jacobian: Floats) -> Floats:
    """Orthonormal columns along which the constraints do not change."""
    from scipy.linalg import null_space

    return null_space(jacobian, 1e-7) if len(jacobian) else np.eye(jacobian.shape[1])


def matched(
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
    view = View.of(which, traits)
    if view.entries.intraclass:
        _need_sibs(view.pair[0], layout)
    return view


def _need_sibs(role: str, layout: Layout) -> None:
    if role not in layout.with_sibs:
        raise InputError(
            f"No family has more than one {role}, so that role has no intraclass correlation and "
            "no components to constrain. Its total variance can be tied with equal_variances=."
        )


def _nested(name: str, value: Any, depth: int) -> Any:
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
