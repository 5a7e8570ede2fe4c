"""The data as every estimator sees them: rows of role means, and rows of deviations from them.

A row of means is one family, or else one of a few rows that stand for all the families with one
size pattern. Those families are exchangeable, so rotating them changes no estimator whose weights
depend on sizes alone; and one rotation leaves only the pattern's mean and a root of its scatter.
Estimators are written once, and cannot tell the two kinds apart. Nor can they tell one study from
a stack of them (see `mfam._stacks`).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfam._linalg import (
    RANK_TOLERANCE,
    divide,
    group_means,
    group_sums,
    less_product,
    root,
    whitener,
)
from mfam._stacks import Number, dot, inner, rows_at, times
from mfam._threads import map_columns
from mfam._typing import Floats, Ints
from mfam.reduction.cases import CompleteCases
from mfam.reduction.patterns import Patterns, group_by_pattern


@dataclass(frozen=True, eq=False)
class Deviations:
    """How members differ from their family's mean, in one role.

    Attributes:
        owner: For each row of deviations, the row of means that it belongs to.
        design: The deviations of the covariates.
        values: The deviations of the traits.
        df: The degrees of freedom that belong to each row of means.
    """

    owner: Ints
    design: Floats
    values: Floats
    df: Floats

    @cached_property
    def basis(self) -> Floats:
        """Orthonormal columns that span the covariates' deviations."""
        if not self.design.size:
            return self.design
        gram = inner(self.design, self.design)
        return times(self.design, whitener(gram, self.df.sum(axis=0) + 1))

    @cached_property
    def leverage(self) -> Floats:
        """The degrees of freedom that the pooled regression takes from each row of means."""
        if not self.basis.size:
            return np.zeros_like(self.df)
        return group_sums((self.basis**2).sum(axis=1), self.owner, len(self.df))

    @cached_property
    def residual_df(self) -> Floats:
        """The degrees of freedom that the pooled regression leaves to each row of means."""
        if not self.basis.size:
            return self.df
        left = self.df - self.leverage
        return np.where(left > 1e-8, left, 0.0)

    @cached_property
    def residuals(self) -> Floats:
        """The traits' deviations after the pooled regression on the covariates."""
        if not self.basis.size:
            return self.values
        return less_product(self.values, self.basis, inner(self.basis, self.values))

    @cached_property
    def scatter(self) -> Floats:
        """The residuals' sums of squares and products, shared by all forms with pooled weights."""
        return inner(self.residuals, self.residuals)

    @cached_property
    def squares(self) -> Floats:
        """The residual sum of squares of each trait."""
        return dot(self.residuals, self.residuals)

    def overlap(self, first: Floats, second: Floats) -> Number:
        """tr(W M V M), for weights W and V and the pooled regression's residual maker M."""
        plain = dot(first * second, self.residual_df - self.leverage)
        if not self.basis.size:
            return plain
        grams = [
            inner(self.basis, rows_at(w, self.owner)[:, None] * self.basis) for w in (first, second)
        ]
        return np.asarray(plain + dot(*grams).sum(axis=0))


@dataclass(frozen=True, eq=False)
class RoleRows:
    """One role's rows. Where a row's families lack the role, its size, design and means are 0.

    Attributes:
        size: How many members each of the row's families has.
        design: The intercept, then the means of the covariates.
        means: The means of the traits, less `centre`.
        centre: The traits' overall means.
        within: The deviations from the families' means.
    """

    size: Floats
    design: Floats
    means: Floats
    centre: Floats
    within: Deviations

    @cached_property
    def inverse_size(self) -> Floats:
        """1 / size, or 0 where the role is absent."""
        return divide(1.0, self.size)

    @property
    def adjusted(self) -> bool:
        """Whether the role has covariates."""
        return bool(self.design.shape[1] > 1)


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of all roles, and how many families each row counts for."""

    count: Floats
    roles: Mapping[str, RoleRows]

    def __getitem__(self, role: str) -> RoleRows:
        return self.roles[role]


def family_rows(people: Mapping[str, CompleteCases]) -> Rows:
    """A row for each family."""
    roles = {role: _family_rows(group) for role, group in people.items()}
    return Rows(np.ones(len(next(iter(people.values())).sizes)), roles)


def _family_rows(people: CompleteCases) -> RoleRows:
    """One role's family means and deviations from them, with the traits centred."""
    size = people.sizes.astype(float)

    def split(values: Floats, centred: bool) -> tuple[Floats, Floats, Floats]:
        """The overall mean, the family means about it, and the deviations from those."""
        centre, deviations = np.zeros(values.shape[1]), np.empty(values.shape, order="F")
        means = np.empty((len(size), len(centre)), order="F")

        def split_block(block: slice) -> None:
            if centred and len(values):
                centre[block] = values[:, block].mean(axis=0)
            part = np.subtract(values[:, block], centre[block], out=deviations[:, block])
            means[:, block] = group_means(part, people.family, size)
            part -= means[:, block].T.take(people.family, axis=1).T

        map_columns(split_block, values.shape)
        return centre, means, deviations

    _, covariate_means, covariate_deviations = split(people.design.columns, centred=False)
    centre, means, deviations = split(people.values, centred=True)
    within = Deviations(people.family, covariate_deviations, deviations, np.maximum(size - 1, 0))
    return RoleRows(size, np.column_stack([size > 0, covariate_means]), means, centre, within)


def pattern_rows(patterns: Patterns, widths: Mapping[str, tuple[int, int]]) -> Rows:
    """A few rows for each size pattern. `widths` counts each role's covariates and traits."""
    summaries = list(patterns.values())
    roots = [root(summary.scatter) for summary in summaries]
    # The first rows hold the patterns' means and count for their families. The rest count for 0.
    pattern = np.concatenate([np.arange(len(roots)), _owners(roots)])
    count = np.zeros(len(pattern))
    count[: len(roots)] = [summary.count for summary in summaries]
    sizes = np.array(list(patterns), dtype=float)[pattern]
    stacked = np.vstack([[summary.mean for summary in summaries], *roots])
    multiplier = np.where(count > 0, np.sqrt(count), 1.0)[:, None]
    roles = {}
    start = 0
    for size, (role, (n_covariates, n_traits)) in zip(sizes.T, widths.items(), strict=True):
        columns = slice(start, start + n_covariates + n_traits)
        start = columns.stop
        centre = (count * size) @ stacked[:, columns] / max(count @ size, 1)
        centre[:n_covariates] = 0
        means = (stacked[:, columns] - np.outer(count * size > 0, centre)) * multiplier
        pieces = [root(summary.within[columns, columns]) for summary in summaries]
        deviations = np.vstack(pieces)
        df = count * np.maximum(size - 1, 0)
        within = Deviations(
            _owners(pieces), deviations[:, :n_covariates], deviations[:, n_covariates:], df
        )
        design = np.column_stack([np.sqrt(count) * (size > 0), means[:, :n_covariates]])
        roles[role] = RoleRows(size, design, means[:, n_covariates:], centre[n_covariates:], within)
    return Rows(count, roles)


def planned_rows(sizes: Mapping[str, Floats], count: Floats) -> Rows:
    """Rows without data: `count` families, not always a whole number, with each pattern."""
    nothing = np.empty((0, 0))
    roles = {}
    for role, size in sizes.items():
        within = Deviations(np.empty(0, np.intp), nothing, nothing, count * np.maximum(size - 1, 0))
        design = (np.sqrt(count) * (size > 0))[:, None]
        roles[role] = RoleRows(size, design, np.empty((len(size), 0)), np.empty(0), within)
    return Rows(count, roles)


def with_family_slopes(role: RoleRows) -> tuple[RoleRows, Floats]:
    """Regress on the covariates within each family, as Konishi and Khatri do.

    Takes a row for each family. Also returns the slopes on (family, covariate, trait), with NaN
    where a family does not determine one.
    """
    within = role.within
    residuals = within.values.copy("F")
    df = within.df.copy()
    slopes = np.full((len(df), within.design.shape[1], residuals.shape[1]), np.nan)
    sizes = role.size.astype(np.intp)
    order = np.argsort(within.owner, kind="stable")
    first = np.cumsum(sizes) - sizes
    for (size,), families in group_by_pattern([sizes]).items():
        if size > 1 and role.adjusted:
            people = order[first[families, None] + np.arange(size)]
            left, singular, right = np.linalg.svd(within.design[people], full_matrices=False)
            kept = singular**2 > RANK_TOLERANCE
            scores = (left.swapaxes(1, 2) @ within.values[people]) * kept[:, :, None]
            residuals[people] -= left @ scores
            df[families] -= kept.sum(axis=1)
            determined = np.isclose((right**2 * kept[:, :, None]).sum(axis=1), 1)
            fitted = right.swapaxes(1, 2) @ divide(scores, (singular * kept)[:, :, None])
            slopes[families] = np.where(determined[:, :, None], fitted, np.nan)
    deviations = Deviations(within.owner, within.design[:, :0], residuals, df)
    return replace(role, within=deviations), slopes


def _owners(pieces: list[Floats]) -> Ints:
    """For each row of some stacked pieces, the piece that it came from."""
    return np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces])
