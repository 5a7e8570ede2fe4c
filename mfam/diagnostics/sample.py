"""One role's people after adjusting, as the screens see them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfam._linalg import divide, group_sums, whitener
from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Members
from mfam.reduction.covariates import Design

#: A screen looks at no more people than this, since any harm shows in so many. Beyond a few
#: traits the number falls with the root of theirs, down to the fewest.
_MOST_PEOPLE, _FEWEST_PEOPLE, _FEW_TRAITS = 20_000, 1_000, 12
#: But it looks at everyone if somebody is this many standard deviations from the mean.
_FAR = 7


@dataclass(frozen=True, eq=False)
class Sample:
    """Some or all of a role's people.

    Attributes:
        rows: Their places in the role.
        people: The same people, whose families are numbered afresh.
        basis: Orthonormal columns that span the intercept and the covariates.
    """

    rows: Ints
    people: Members
    basis: Floats

    @classmethod
    def of(cls, group: Members, terms: tuple[str, ...]) -> "Sample":
        """Everyone in a small role, and the same random choice on every call in a large one."""
        rows = np.arange(0)
        share = min(_FEW_TRAITS / len(group.traits), 1) ** 0.5
        most = max(int(share * _MOST_PEOPLE), _FEWEST_PEOPLE)
        if len(group) > 2 * most:
            rows = np.unique(np.random.default_rng(0).integers(len(group), size=most))
        if not len(rows) or _has_far_values(group.values, group.values[rows]):
            rows = np.arange(len(group))
        own = group if len(rows) == len(group) else group.take(rows)
        family = np.unique(own.family, return_inverse=True)[1]
        design = Design.of(own.covariates, len(own), terms).columns
        columns = np.column_stack([np.ones(len(own)), design])
        people = Members(family, own.traits, own.values, own.covariates)
        return cls(rows, people, columns @ whitener(columns.T @ columns, len(own)))

    @cached_property
    def leverage(self) -> Floats:
        """How much each person's fitted value rests on their own."""
        return np.asarray((self.basis**2).sum(axis=1, keepdims=True))

    @cached_property
    def seen(self) -> Bools:
        """Which values are there, and not used up by a covariate of their own."""
        return np.asarray(~np.isnan(self.people.values) & (self.leverage < 0.99))

    @cached_property
    def residuals(self) -> Floats:
        """The traits less their regression, with unit variance; 0 where none is seen."""
        values, gaps = self.people.values, self.people.missing
        left = values - values[self.seen.argmax(axis=0), np.arange(values.shape[1])]
        if gaps is None:
            left -= self.basis @ (self.basis.T @ left)
        else:
            for trait, there in zip(left.T, ~gaps.T, strict=True):
                own = self.basis[there]
                trait[there] -= own @ np.linalg.lstsq(own, trait[there], rcond=1e-8)[0]
        left /= np.sqrt(np.maximum(1 - self.leverage, 0.01))
        return standardised(left, self.seen)

    def sums(self, values: Floats) -> Floats:
        """Add up people's rows family by family."""
        return group_sums(values, self.people.family, int(self.people.family.max()) + 1)

    @cached_property
    def sizes(self) -> Floats:
        """How many values each family has, on (family, trait)."""
        return self.sums(self.seen.astype(float))

    @cached_property
    def first(self) -> Ints:
        """The place in the role of each family's first member."""
        return self.rows[np.unique(self.people.family, return_index=True)[1]]

    @cached_property
    def df(self) -> Floats:
        """The fewest degrees of freedom that a variance can have, however alike relatives are."""
        return np.asarray((self.sizes > 0).sum(axis=0) - self.basis.shape[1] - 1.0)

    @cached_property
    def design_effect(self) -> Floats:
        """How many of these people tell as much of a trait's skewness as one stranger does."""
        size = divide((self.sizes**2).sum(axis=0), self.sizes.sum(axis=0))
        return np.asarray(1 + np.maximum(size - 1, 0) * self.resemblance**2)

    @cached_property
    def resemblance(self) -> Floats:
        """A rough correlation between two members of a family, for each trait."""
        products = (self.sums(self.residuals) ** 2).sum(axis=0) - self.seen.sum(axis=0)
        return np.clip(divide(products, (self.sizes * (self.sizes - 1)).sum(axis=0)), 0, 1)

    def association(self, column: Floats) -> tuple[Floats, Floats]:
        """How far a column goes with each trait: a normal deviate, and the share of variance.

        The deviate allows for relatives being alike, in the trait and in the column.
        """
        column = column - self.basis @ (self.basis.T @ column)
        centred = standardised(np.broadcast_to(column[:, None], self.seen.shape), self.seen)
        if column @ column < 1e-10:
            centred[:] = 0
        n, alike = self.seen.sum(axis=0), self.resemblance
        product = np.einsum("pt,pt->t", centred, self.residuals)
        variance = (1 - alike) * n + alike * (self.sums(centred) ** 2).sum(axis=0)
        return divide(np.abs(product), np.sqrt(variance)), divide(product, n) ** 2


def standardised(values: Floats, seen: Bools) -> Floats:
    """Columns with mean 0 and variance 1 over what is seen, and 0 elsewhere."""
    n, values = seen.sum(axis=0), np.where(seen, values, 0.0)
    values -= divide(values.sum(axis=0), n)
    values *= seen
    values *= np.sqrt(divide(n, np.einsum("pt,pt->t", values, values)))
    return values


def _has_far_values(values: Floats, some: Floats) -> bool:
    seen = ~np.isnan(some)
    centre = divide(np.where(seen, some, 0).sum(axis=0), seen.sum(axis=0))
    spread = np.sqrt(divide((np.where(seen, some - centre, 0) ** 2).sum(axis=0), seen.sum(axis=0)))
    reach = np.fmax(np.fmax.reduce(values) - centre, centre - np.fmin.reduce(values))
    return bool((reach > _FAR * spread).any())
