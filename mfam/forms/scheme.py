"""What every weighting scheme does: turn the rows of a study into three forms for each block.

A `Scheme` is shown a `Block`, which is a pair of roles, and returns its `Ratio`. Schemes that are
set by family weights do so with `weighted_ratio`. The form of a role with itself also gives a
weight to the scatter within each family, omega for the total covariance and nu for that of sibs.
`role_form` sets those weights so that the form estimates its `Target`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from mfam._errors import counted, option
from mfam._linalg import divide
from mfam._stacks import Number, branch_or_split, dot
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.families.family_data import FamilyData
from mfam.forms.quadratic import (
    Centring,
    Form,
    LowRank,
    Matrix,
    Ratio,
    TooFewFamiliesError,
    UnestimableError,
)
from mfam.reduction.rows import RoleRows, Rows

#: The ways in which the scatter within families can enter a form. `Weights` describes them.
WITHIN_RULES = ("pooled", "unbiased", "product_moment")
#: Student's t on N - 2 degrees of freedom needs three families.
FEWEST_FAMILIES = 3


@dataclass(frozen=True, eq=False)
class Block:
    """A pair of roles in a study, as a scheme is shown it.

    Attributes:
        working: Gives a role's working intraclass correlation, for schemes that use one.
        limit: Whether B is replaced by its large-sample limit, which is diagonal.
    """

    rows: Rows
    pair: Pair
    working: Callable[[str], Number]
    limit: bool = False

    @property
    def a(self) -> RoleRows:
        """The earlier role."""
        return self.rows[self.pair[0]]

    @property
    def b(self) -> RoleRows:
        """The later role."""
        return self.rows[self.pair[1]]

    @property
    def intraclass(self) -> bool:
        """Whether the two roles are one."""
        return self.pair[0] == self.pair[1]

    @cached_property
    def present(self) -> Bools:
        """Which rows have both roles."""
        return (self.a.size > 0) & (self.b.size > 0)

    def check(self, used: Bools, n_covariates: int = 0) -> None:
        """Refuse a block whose families are too few, or have no pair of sibs."""
        count = self.rows.count
        a, b = self.pair

        def n_families(rows: Bools) -> int:
            return round(float(dot(count, rows).max()))

        if self.intraclass and branch_or_split(self.a.size.max(axis=0) == 1):
            raise UnestimableError(
                f"each of the {n_families(self.present):,} families has one {a}."
            )
        if branch_or_split(dot(count, used) < FEWEST_FAMILIES + n_covariates):
            n_present, n_used = n_families(self.present), n_families(used)
            who = f"a {a}" if self.intraclass else f"both a {a} and a {b}"
            weighted = "" if n_used == n_present else f", {n_used} with any weight"
            adjusted = f" with {counted(n_covariates, 'covariate column')}" if n_covariates else ""
            raise TooFewFamiliesError(
                f"too few families have {who} ({n_present:,}{weighted}). "
                f"It takes at least {FEWEST_FAMILIES + n_covariates}{adjusted}."
            )
        if self.intraclass and not branch_or_split((used & (self.a.size > 1)).any(axis=0)):
            raise UnestimableError(f"no family with more than one {a} has any weight.")


class Scheme(ABC):
    """A way to weight families.

    Attributes:
        name: The name by which results call the scheme.
        is_dense: Whether it works on N x N matrices.
    """

    name: str
    is_dense: ClassVar[bool] = False

    @property
    def by_family(self) -> bool:
        """Whether the scheme needs a row for each family, because it depends on more than sizes."""
        return False

    def bound(self, families: FamilyData) -> "Scheme":
        """The scheme, checked against these families and lined up with their IDs."""
        return self

    def resampled(self, families: Ints) -> "Scheme":
        """The scheme for a bootstrap sample of the families that it was bound to."""
        return self

    @abstractmethod
    def ratio(self, block: Block) -> Ratio:
        """The three forms of a block."""


class UserScheme:
    """A public class that describes a `Scheme`, which `named.resolve` takes out of it."""

    _scheme: Scheme


@dataclass(frozen=True)
class Target:
    """What a form of one role with itself estimates: C + `within_coefficient` W.

    Attributes:
        symbol: The name of its within-family weights, in Konishi and Khatri's notation.
    """

    symbol: str
    within_coefficient: float

    def required(self, matrix: Matrix, role: RoleRows) -> Number:
        """The sum of w_f (k_f - 1) that makes the form unbiased (Konishi and Khatri's 3.2)."""
        return dot(matrix.diagonal, self.within_coefficient - role.inverse_size)

    def by_family(self, diagonal: Floats, role: RoleRows) -> Floats:
        """The within weights with which each family is unbiased alone, given its B[f, f]."""
        omega = diagonal * role.inverse_size
        return omega if self.within_coefficient else -divide(omega, role.size - 1)


#: The covariance of one person's traits, C + W.
TOTAL = Target("omega", 1.0)
#: The covariance of two sibs' traits, C.
SIBS = Target("nu", 0.0)


def role_form(
    name: str, role: RoleRows, matrix: Matrix, target: Target, weight: Floats | None, used: Floats
) -> Form:
    """The form of a role with itself.

    Args:
        weight: The within weights, or None for the one constant that makes the form unbiased.
            Covariates take degrees of freedom, so with covariates they are scaled to do the same.
        used: 1 for the rows that the block uses, and 0 for the others.
    """
    if not branch_or_split((used * role.size > 1).any(axis=0)):
        return Form(role, role, matrix)
    if weight is None or role.adjusted:
        relative_weight = used if weight is None else weight
        achieved = dot(relative_weight, role.within.residual_df)
        if branch_or_split(achieved == 0):
            raise UnestimableError(
                f"the covariates leave no variation within families in role {name!r}. "
                f"Adjust for fewer, or use {option('slopes', 'pooled')}."
            )
        weight = relative_weight * (target.required(matrix, role) / achieved)
    return Form(role, role, matrix, np.asarray(weight))


def weighted_ratio(
    block: Block, within: str, cross: Floats, weights: tuple[Floats, Floats] | None = None
) -> Ratio:
    """The forms for family weights and a within rule.

    `cross` weights the cross products. `weights` weight each role's mean and variance, where
    they differ from it.
    """
    count = block.rows.count
    roles = block.a, block.b
    weights = weights or (cross, cross)
    used = (cross > 0) | (weights[0] > 0) | (weights[1] > 0)
    for weight in {id(weight): weight for weight in (cross, *weights)}.values():
        block.check(weight > 0)
    first = Centring.of(weights[0], block.a.design)
    second = first if block.intraclass else Centring.of(weights[1], block.b.design)
    centrings = first, second
    n_covariates = max(centring.basis.shape[1] for centring in centrings) - 1
    block.check(used, n_covariates)

    def form(side: int, target: Target, matrix: LowRank) -> Form:
        role, u = roles[side], weights[side]
        if within == "unbiased" and not block.limit:
            u = u - u**2 / dot(count, u)
        weight = None if within == "pooled" else target.by_family(u, role)
        scope = block.present if within == "pooled" else u > 0
        return role_form(block.pair[side], role, matrix, target, weight, scope.astype(float))

    def squares(side: int) -> LowRank:
        if block.limit:
            return LowRank.diagonal_of(count, weights[side])
        return centrings[side].squares(count)

    if block.intraclass:
        matrix = squares(0)
        total = form(0, TOTAL, matrix)
        return Ratio(form(0, SIBS, matrix), total, total, used, n_covariates)
    if block.limit:
        products = LowRank.diagonal_of(count, cross)
    else:
        products = centrings[0].products(centrings[1], cross, count)
    totals = form(0, TOTAL, squares(0)), form(1, TOTAL, squares(1))
    return Ratio(Form(block.a, block.b, products), *totals, used, n_covariates)
