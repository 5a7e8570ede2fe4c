"""Quadratic forms in the family means, and the ratio of three that is a block of correlations.

Every moment estimate of a covariance is a `Form`, (X_a' B X_b + sum_f w_f S_f) / tr B. Its matrix B
is `LowRank` when it comes from family weights, by way of a `Centring`, and `Dense` when the user
gave it. A `Ratio` holds the three forms of a block.

C is the covariance of two members of a family, and C + W that of one person.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mfam._errors import InputError
from mfam._linalg import less_product, whitener
from mfam._stacks import Number, dot, inner, rows_at, side_by_side, times
from mfam._typing import Bools, Floats, Ints
from mfam.reduction.rows import RoleRows


class UnestimableError(InputError):
    """One block cannot be estimated. Other blocks may be."""


class TooFewFamiliesError(UnestimableError):
    """One block has too few families. That says nothing against the others."""


@dataclass(frozen=True, eq=False)
class LowRank:
    """B = diag(weight) + left right', where row r stands for `count[r]` families."""

    count: Floats
    weight: Floats
    left: Floats
    right: Floats

    @classmethod
    def diagonal_of(cls, count: Floats, weight: Floats) -> "LowRank":
        """The diagonal matrix B = diag(weight)."""
        nothing = np.empty((len(count), 0))
        return cls(count, weight, nothing, nothing)

    @cached_property
    def diagonal(self) -> Floats:
        """B[f, f], summed over the families of each row's pattern once all rows are added up."""
        return self.count * self.weight + self.low_rank_diagonal

    @cached_property
    def low_rank_diagonal(self) -> Floats:
        """The diagonal of left right'."""
        return np.asarray(np.einsum("fr...,fr...->f...", self.left, self.right))

    @cached_property
    def transposed(self) -> "LowRank":
        """The transpose B'."""
        return LowRank(self.count, self.weight, self.right, self.left)

    def times(self, values: Floats) -> Floats:
        """The product B @ values."""
        return less_product(self.weight[:, None] * values, self.left, -inner(self.right, values))

    def to_array(self) -> Floats:
        """The N x N matrix, for rows that are families."""
        return np.diag(self.weight) + self.left @ self.right.T

    def bilinear(self, first: Floats, second: Floats) -> Floats:
        """The diagonal of first' B second, with no intermediate array of their size."""
        on_diagonal = np.einsum("f...,ft...,ft...->t...", self.weight, first, second)
        return np.asarray(on_diagonal + dot(inner(self.left, first), inner(self.right, second)))


@dataclass(frozen=True, eq=False)
class Dense:
    """A matrix B that is written out in full, N x N for N families."""

    array: Floats

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal entries B[f, f]."""
        return np.diag(self.array)

    @cached_property
    def transposed(self) -> "Dense":
        """The transpose B'."""
        return Dense(self.array.T)

    def times(self, values: Floats) -> Floats:
        """The product B @ values."""
        return self.array @ values

    def to_array(self) -> Floats:
        """The N x N matrix."""
        return self.array

    def bilinear(self, first: Floats, second: Floats) -> Floats:
        """The diagonal of first' B second."""
        return dot(first, self.array @ second)


Matrix: TypeAlias = LowRank | Dense


def hadamard_sums(first: Matrix, second: Matrix, alpha: Floats, beta: Floats) -> Floats:
    """The sums over f and g of first[f, g] second[f, g] alpha[f, m] beta[g, n], on (m, n)."""
    if isinstance(first, Dense) or isinstance(second, Dense):
        return np.asarray(alpha.T @ (first.to_array() * second.to_array()) @ beta)
    on_diagonal = first.weight * second.diagonal + second.weight * first.low_rank_diagonal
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
        """The weighted regression on `design`, whose first column is the intercept."""
        gram = inner(design, weight[:, None] * design)
        return cls(weight, times(design, whitener(gram, gram[0, 0])))

    @cached_property
    def weighted_basis(self) -> Floats:
        """The product diag(weight) @ basis."""
        return self.weight[:, None] * self.basis

    def squares(self, count: Floats) -> LowRank:
        """The B of a weighted sum of squared residuals: Q' diag(weight) Q."""
        return LowRank(count, self.weight, self.weighted_basis, -self.weighted_basis)

    def products(self, other: "Centring", weight: Floats, count: Floats) -> LowRank:
        """The B of two roles' weighted products of residuals: Q' diag(weight) Q.

        This role's Q is on the left, and the other's on the right.
        """
        weighted = weight[:, None] * self.basis
        other_weighted = weight[:, None] * other.basis
        left = side_by_side(self.weighted_basis, other_weighted)
        right = side_by_side(
            times(other.weighted_basis, inner(other.basis, weighted)) - weighted,
            -other.weighted_basis,
        )
        return LowRank(count, weight, left, right)


@dataclass(frozen=True, eq=False)
class Form:
    """A covariance estimate F = (X_a' B X_b + sum_f w_f S_f) / tr B.

    X holds a role's family means and S_f is the scatter within family f. The within term is
    there only when a and b are one role and it has degrees of freedom within families.
    """

    a: RoleRows
    b: RoleRows
    matrix: Matrix
    within_weight: Floats | None = None

    @cached_property
    def trace(self) -> Number:
        """The trace of B, which is the form's divisor."""
        trace: Number = self.matrix.diagonal.sum(axis=0)
        return trace

    @cached_property
    def within_load(self) -> Floats:
        """How many times each row adds the within-family covariance W to the expectation."""
        if self.a is not self.b:
            return np.zeros_like(self.a.size)
        load = self.matrix.diagonal * self.a.inverse_size
        if self.within_weight is None:
            return load
        return load + self.within_weight * self.a.within.residual_df

    @cached_property
    def within_coefficient(self) -> Number:
        """The s in E[F] = C + s W: 1 for an unbiased total, and 0 for an unbiased cross form."""
        coefficient: Number = self.within_load.sum(axis=0) / self.trace
        return coefficient

    @cached_property
    def _pooled_weight(self) -> Number | None:
        """The within weight, if it is the same for every family that has sibs."""
        if self.within_weight is None:
            return None
        has_sibs = self.a.size > 1
        largest: Number = np.where(has_sibs, self.within_weight, -np.inf).max(axis=0)
        return None if (has_sibs & (self.within_weight != largest)).any() else largest

    @cached_property
    def matrix_times_means(self) -> Floats:
        """The product B X_b."""
        return self.matrix.times(self.b.means)

    @cached_property
    def value(self) -> Floats:
        """The estimated covariance matrix, on (trait of a, trait of b)."""
        total = inner(self.a.means, self.matrix_times_means)
        if self._pooled_weight is not None:
            total += self._pooled_weight * self.a.within.scatter
        elif self.within_weight is not None:
            within = self.a.within
            weight = rows_at(self.within_weight, within.owner)[:, None]
            total += inner(weight * within.residuals, within.residuals)
        return ((total + total.swapaxes(0, 1)) / 2 if self.a is self.b else total) / self.trace

    def entries(self, i: Ints, j: Ints) -> Floats:
        """The entries (i, j) of the form, at a cost that is linear in their number."""
        total = self.matrix.bilinear(columns(self.a.means, i), columns(self.b.means, j))
        if self._pooled_weight is not None and (i == j).all():
            total += self._pooled_weight * self.a.within.squares[i]
        elif self.within_weight is not None:
            within = self.a.within
            pieces = columns(within.residuals, i), columns(within.residuals, j)
            total += np.einsum(
                "p...,p...,p...->...", rows_at(self.within_weight, within.owner), *pieces
            )
        return np.asarray(total / self.trace)

    @cached_property
    def variances(self) -> Floats:
        """The diagonal of a form of one role with itself."""
        every = np.arange(self.a.means.shape[1])
        return self.entries(every, every)


@dataclass(frozen=True, eq=False)
class Ratio:
    """A block of correlations: cross[i, j] / sqrt(total_a[i, i] total_b[j, j]).

    Attributes:
        used: Which rows have any weight.
        n_covariates: How many degrees of freedom between families the covariates take.
    """

    cross: Form
    total_a: Form
    total_b: Form
    used: Bools
    n_covariates: int = 0

    @property
    def forms(self) -> tuple[Form, Form, Form]:
        """The cross form, and the total forms of the earlier and the later role."""
        return self.cross, self.total_a, self.total_b

    @cached_property
    def nearly_diagonal(self) -> bool:
        """Whether the Bs have small off-diagonal entries, as large-sample theory supposes."""
        dense = [form.matrix for form in self.forms if isinstance(form.matrix, Dense)]
        return all((b.array**2).sum() < 1.25 * b.diagonal @ b.diagonal for b in dense)

    def scale(self, i: Ints, j: Ints) -> Floats:
        """The denominators of the correlations (i, j): products of two standard deviations."""
        return np.sqrt(self.total_a.variances[i]) * np.sqrt(self.total_b.variances[j])


def columns(values: Floats, index: Ints) -> Floats:
    """The columns `index` of a matrix; a view, not a copy, when they are consecutive."""
    if len(index) == 1 or (len(index) and (np.diff(index) == 1).all()):
        return values[:, index[0] : index[-1] + 1]
    return values.take(index, axis=1) if values.flags.c_contiguous else values[:, index]
