"""The B of a quadratic form: a diagonal plus low rank, or whatever dense matrix a user gave."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mfam._linalg import less_product, whitener
from mfam._stacks import inner, side_by_side, times
from mfam._typing import Floats


@dataclass(frozen=True, eq=False)
class LowRank:
    """B = diag(weight) + left right', where row r stands for `count[r]` families."""

    count: Floats
    weight: Floats
    left: Floats
    right: Floats

    @classmethod
    def diagonal_of(cls, count: Floats, weight: Floats) -> "LowRank":
        """B = diag(weight)."""
        nothing = np.empty((len(count), 0))
        return cls(count, weight, nothing, nothing)

    @cached_property
    def diagonal(self) -> Floats:
        """B[f, f], summed over the families of each row's pattern once all rows are added up."""
        return self.count * self.weight + self._low_rank_diagonal

    @cached_property
    def _low_rank_diagonal(self) -> Floats:
        return np.asarray(np.einsum("fr...,fr...->f...", self.left, self.right))

    @cached_property
    def transposed(self) -> "LowRank":
        """B'."""
        return LowRank(self.count, self.weight, self.right, self.left)

    def times(self, values: Floats) -> Floats:
        """B values."""
        return less_product(self.weight[:, None] * values, self.left, -inner(self.right, values))

    def to_array(self) -> Floats:
        """The N x N matrix, for rows that are families."""
        return np.diag(self.weight) + self.left @ self.right.T


@dataclass(frozen=True, eq=False)
class Dense:
    """Any N x N matrix."""

    array: Floats

    @cached_property
    def diagonal(self) -> Floats:
        """B[f, f]."""
        return np.diag(self.array)

    @cached_property
    def transposed(self) -> "Dense":
        """B'."""
        return Dense(self.array.T)

    def times(self, values: Floats) -> Floats:
        """B values."""
        return self.array @ values

    def to_array(self) -> Floats:
        """The N x N matrix."""
        return self.array


Matrix: TypeAlias = LowRank | Dense


def overlap(first: Matrix, second: Matrix, alpha: Floats, beta: Floats) -> Floats:
    """The sums over f and g of first[f, g] second[f, g] alpha[f, m] beta[g, n], on (m, n)."""
    if isinstance(first, Dense) or isinstance(second, Dense):
        return np.asarray(alpha.T @ (first.to_array() * second.to_array()) @ beta)
    on_diagonal = first.weight * second.diagonal + second.weight * first._low_rank_diagonal
    left = [inner(a[:, None] * first.left, second.left) for a in alpha.swapaxes(0, 1)]
    right = [inner(b[:, None] * first.right, second.right) for b in beta.swapaxes(0, 1)]
    low_rank = np.einsum("mrs...,nrs...->mn...", left, right)
    return np.asarray(inner(alpha * on_diagonal[:, None], beta) + low_rank)


@dataclass(frozen=True, eq=False)
class Centring:
    """A weighted regression of one role's means on its design: Q = I - basis basis' diag(weight).

    With the intercept alone, Q takes away the weighted mean.
    """

    weight: Floats
    basis: Floats

    @classmethod
    def of(cls, weight: Floats, design: Floats) -> "Centring":
        """The regression on `design`, whose first column is the intercept."""
        gram = inner(design, weight[:, None] * design)
        return cls(weight, times(design, whitener(gram, gram[0, 0])))

    @cached_property
    def dual(self) -> Floats:
        """diag(weight) basis."""
        return self.weight[:, None] * self.basis

    def squares(self, count: Floats) -> LowRank:
        """Q' diag(weight) Q."""
        return LowRank(count, self.weight, self.dual, -self.dual)

    def products(self, other: "Centring", weight: Floats, count: Floats) -> LowRank:
        """Q' diag(weight) Q, with this role's Q on the left and the other's on the right."""
        own, theirs = weight[:, None] * self.basis, weight[:, None] * other.basis
        left = side_by_side(self.dual, theirs)
        right = side_by_side(times(other.dual, inner(other.basis, own)) - own, -other.dual)
        return LowRank(count, weight, left, right)
