"""The residuals that the checks screen, and the tests that several of them share.

A large role is screened on a random sample of its people, and a wide one in blocks of traits, which
bounds the memory and lets threads share the work.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from mfam._linalg import divide, group_sums, whitener
from mfam._threads import thread_map
from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Covariate, Members, all_traits
from mfam.forms.named import mean_variance
from mfam.reduction.covariates import Design, fitted_values
from mfam.reduction.sparse_design import LeastSquares, SparseDesign

Result = TypeVar("Result")

#: How often one screen may suspect something in clean normal data, over all roles and traits.
FALSE_ALARMS = 5e-4
#: A role with fewer people than this is not screened.
FEWEST_SCREENED = 6
#: The size of a sample with up to `_FEW_TRAITS` traits. Any harm shows in so many people.
_MOST_SAMPLED = 20_000
_FEW_TRAITS = 12
#: With more traits the sample shrinks with the root of their number, down to this size.
_FEWEST_SAMPLED = 1_000
#: Everyone is screened in a block of traits where somebody is this many standard deviations out.
_FAR = 7
#: About how many values a block of traits holds, and how many traits it has at least.
_BLOCK_VALUES = 1 << 20
_NARROWEST_BLOCK = 12
#: In a skewed trait, only a value this many standard deviations out is taken for an outlier.
_SLIP = 25
#: A covariate that explains less of a variance than this cannot move an estimate by 0.02.
_LEAST_EXPLAINED = 0.01


@dataclass(frozen=True, eq=False)
class DenseRegression:
    """Least squares on a few orthonormal columns, `basis`, which span the intercept."""

    basis: Floats

    @property
    def rank(self) -> int:
        """How many degrees of freedom the regression takes."""
        return int(self.basis.shape[1])

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of the hat matrix, as a column."""
        return np.asarray((self.basis**2).sum(axis=1, keepdims=True))

    def fitted(self, values: Floats) -> Floats:
        """The fitted values of some complete columns."""
        return np.asarray(((values.T @ self.basis) @ self.basis.T).T)

    def fitted_among(self, values: Floats, rows: Bools | slice = slice(None)) -> Floats:
        """The fitted values of columns that have only some `rows`, and may have gaps in those."""
        return fitted_values(self.basis[rows], values)


@dataclass(frozen=True, eq=False)
class SparseRegression:
    """As `DenseRegression`, for a factor with many levels. Leverage is that of the largest term."""

    design: SparseDesign

    @cached_property
    def _equations(self) -> LeastSquares:
        return self.design.least_squares()

    @property
    def rank(self) -> int:
        """How many degrees of freedom the regression takes."""
        return len(self._equations.active)

    @cached_property
    def leverage(self) -> Floats:
        """The largest term's part of the diagonal of the hat matrix, as a column."""
        return self._equations.leverage[:, None]

    def fitted(self, values: Floats) -> Floats:
        """The fitted values of some complete columns."""
        return self._equations.fitted(values)

    def fitted_among(self, values: Floats, rows: Bools | slice = slice(None)) -> Floats:
        """The fitted values of columns that have only some `rows`, and may have gaps in those."""
        places, fitted = np.arange(self.design.matrix.shape[0])[rows], np.zeros(values.shape)
        for column, seen in enumerate(~np.isnan(values.T)):
            equations = self.design.take(places[seen]).least_squares()
            fitted[seen, column] = equations.fitted(values[seen, column])
        return fitted


@dataclass(frozen=True, eq=False)
class Sample:
    """Some or all of a role's people, without their traits.

    Attributes:
        rows: Their places in the role.
        sibship: Their sibships, numbered from 0.
        regression: Least squares on the intercept and the terms that are adjusted for.
    """

    rows: Ints
    sibship: Ints
    covariates: Mapping[str, Covariate]
    regression: DenseRegression | SparseRegression

    def sums(self, values: Floats) -> Floats:
        """The sums of the people's rows within each sibship."""
        return group_sums(values, self.sibship, len(self.first))

    @cached_property
    def first(self) -> Ints:
        """The place in the role of each sibship's first member."""
        return self.rows[np.unique(self.sibship, return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class Sampler:
    """A role's people, from which it gives the residuals of any traits."""

    group: Members
    sibship: Ints
    terms: Sequence[str]

    @cached_property
    def sample(self) -> Sample:
        """Everyone in a small role; and in a large one, the same random sample on every call."""
        fraction = min(_FEW_TRAITS / len(self.group.traits), 1) ** 0.5
        size = max(int(fraction * _MOST_SAMPLED), _FEWEST_SAMPLED)
        if len(self.group) <= 2 * size:
            return self.everyone
        return self._sample(
            np.unique(np.random.default_rng(0).integers(len(self.group), size=size))
        )

    @cached_property
    def everyone(self) -> Sample:
        """All of the role's people."""
        return self._sample(np.arange(len(self.group)))

    @cached_property
    def columns(self) -> dict[str, int]:
        """The column of each trait."""
        return {trait: column for column, trait in enumerate(self.group.traits)}

    def _sample(self, rows: Ints) -> Sample:
        covariates = {name: column[rows] for name, column in self.group.covariates.items()}
        sibship = np.unique(self.sibship[rows], return_inverse=True)[1]
        if large := SparseDesign.if_large(covariates, len(rows), self.terms):
            return Sample(rows, sibship, covariates, SparseRegression(large))
        design = Design.of(covariates, len(rows), self.terms).columns
        design = np.column_stack([np.ones(len(rows)), design])
        basis = design @ whitener(design.T @ design, len(rows))
        return Sample(rows, sibship, covariates, DenseRegression(basis))

    def residuals(self, traits: Sequence[str], n_tests: int) -> "Residuals":
        """The residuals of some traits: in the sample, or in everyone if it may lack an outlier."""
        columns = np.array([self.columns[trait] for trait in traits])
        values = self.group.values.T[columns[:, None], self.sample.rows].T
        if len(values) < len(self.group) and _reach_far(self.group.extremes[:, columns], values):
            return Residuals(self.everyone, traits, self.group.values.T[columns].T, n_tests)
        return Residuals(self.sample, traits, values, n_tests)


def _reach_far(extremes: Floats, sampled: Floats) -> bool:
    """Whether some trait's least or greatest value is far from a sample of its values."""
    seen = ~np.isnan(sampled)
    sampled, n = sampled if seen.all() else np.where(seen, sampled, 0), seen.sum(axis=0)
    mean = divide(sampled.sum(axis=0), n)
    deviations = (sampled - mean) * seen
    sd = np.sqrt(divide(_column_dot(deviations, deviations), n))
    return bool((np.abs(extremes - mean) > _FAR * sd).any())


def screen_in_blocks(
    samplers: Mapping[str, Sampler],
    n_tests: int,
    screen: Callable[[dict[str, "Residuals"]], Result],
) -> list[Result]:
    """Pass each block of traits, as its residuals in each role that has any, to a function."""
    traits = all_traits(sampler.group for sampler in samplers.values())
    n_people = sum(len(sampler.sample.rows) for sampler in samplers.values())
    width = max(_BLOCK_VALUES // max(n_people, 1), _NARROWEST_BLOCK)

    def screen_block(start: int) -> Result:
        block = {}
        for role, sampler in samplers.items():
            if present := [t for t in traits[start : start + width] if t in sampler.columns]:
                block[role] = sampler.residuals(present, n_tests)
        return screen(block)

    return thread_map(screen_block, range(0, len(traits), width))


class FarValues(NamedTuple):
    """The values that Grubbs's test rejects.

    Attributes:
        columns: The columns that have any.
        distance: On (row, those columns), how many of the other values' standard deviations each
            rejected value lies from their mean; and 0 for the rest.
    """

    columns: Ints
    distance: Floats


@dataclass(frozen=True, eq=False)
class Residuals:
    """A few traits in a sample of one role, after adjusting for covariates.

    Without gaps, `seen` and `sizes` have a single column that serves every trait.

    Attributes:
        raw: The traits' own values, on (person, trait).
        n_tests: The number of traits in the whole study, which share the false alarms.
    """

    sample: Sample
    traits: Sequence[str]
    raw: Floats
    n_tests: int

    @cached_property
    def _gaps(self) -> Bools | None:
        return np.isnan(self.raw) if np.isnan(self.raw.min()) else None

    @cached_property
    def seen(self) -> Bools:
        """Which values are there, and are not fitted exactly by a covariate of their own."""
        free = self.sample.regression.leverage < 0.99
        return free if self._gaps is None else free & ~self._gaps

    def seen_in(self, columns: Ints | int) -> Bools:
        """`seen` for some traits, with a column for each."""
        return np.broadcast_to(self.seen, self.raw.shape)[:, columns]

    @cached_property
    def values(self) -> Floats:
        """The studentised residuals, with unit variance; 0 where no value is seen."""
        origin = self.raw[self.seen.argmax(axis=0), np.arange(len(self.traits))]
        values, regression = self.raw - origin, self.sample.regression
        values -= (regression.fitted if self._gaps is None else regression.fitted_among)(values)
        values /= np.sqrt(np.maximum(1 - regression.leverage, 0.01))
        return standardised(values, self.seen)

    @cached_property
    def sums(self) -> Floats:
        """The sum of each sibship's residuals, on (sibship, trait)."""
        return self.sample.sums(self.values)

    @cached_property
    def sizes(self) -> Floats:
        """How many values each sibship has."""
        return self.sample.sums(self.seen.astype(float))

    @cached_property
    def df(self) -> Floats:
        """The fewest degrees of freedom that a variance can have, however alike relatives are."""
        return np.asarray((self.sizes > 0).sum(axis=0) - self.sample.regression.rank - 1.0)

    @cached_property
    def intraclass(self) -> Floats:
        """A rough correlation between two members of a sibship, for each trait."""
        products = _column_dot(self.sums, self.sums) - self.seen.sum(axis=0)
        return np.clip(divide(products, _column_dot(self.sizes, self.sizes - 1)), 0, 1)

    @cached_property
    def design_effect(self) -> Floats:
        """The design effect of relatedness on each trait's sample skewness."""
        size = divide(_column_dot(self.sizes, self.sizes), self.sizes.sum(axis=0))
        return np.asarray(1 + np.maximum(size - 1, 0) * self.intraclass**2)

    @cached_property
    def sibship_means(self) -> Floats:
        """The mean of each sibship's residuals, over its own standard deviation."""
        sizes = np.maximum(self.sizes, 1)
        return np.asarray(self.sums / (sizes * np.sqrt(mean_variance(sizes, self.intraclass))))

    @cached_property
    def outliers(self) -> FarValues:
        """The values that are far from the rest, and are not merely the tail of a skewed trait."""
        level = FALSE_ALARMS / self.n_tests
        columns, distance = grubbs(self.values, self.seen, self.df, level)
        if not len(columns):
            return FarValues(columns, distance)
        values, seen, far = self.values[:, columns], self.seen_in(columns), distance > 0
        df = np.broadcast_to(self.df, len(self.traits))[columns]
        for _ in range(2):  # One outlier masks the next.
            more = grubbs(values * ~far, seen & ~far, df, level)
            far[:, more.columns] |= more.distance > 0
        rest, n_rest = seen & ~far, (seen & ~far).sum(axis=0)
        mean = divide((values * rest).sum(axis=0), n_rest)
        sd = np.sqrt(divide(((values - mean) ** 2 * rest).sum(axis=0), n_rest))
        distance = divide(np.abs(values - mean), sd * (sd > 1e-9)) * far
        # A long tail is skewness, which has a check and a remedy of its own.
        skewed = non_normality(standardised(values, rest), rest, self.design_effect[columns], 0.01)
        return FarValues(columns, distance * ((skewed == 0) | (distance > _SLIP)))

    def explained_by(self, columns: Floats) -> Floats:
        """The largest proportion of each trait's variance that one of some covariates explains.

        It is 0 unless it is significant, allowing for relatives being alike in trait and covariate.
        """
        critical = -special.ndtri(FALSE_ALARMS / 2 / self.n_tests / max(columns.shape[1], 1))
        n, largest = self.seen.sum(axis=0), np.zeros(len(self.traits))
        for column in columns.T:
            column = column - self.sample.regression.fitted(column)
            if column @ column < 1e-10:
                continue
            centred = standardised(column[:, None] * np.ones(self.seen.shape), self.seen)
            product, sums = _column_dot(centred, self.values), self.sample.sums(centred)
            variance = (1 - self.intraclass) * n + self.intraclass * _column_dot(sums, sums)
            explained = divide(product, n) ** 2
            clear = (np.abs(product) > critical * np.sqrt(variance)) & (
                explained > _LEAST_EXPLAINED
            )
            largest = np.maximum(largest, explained * clear)
        return largest


def _column_dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("pt,pt->t", left, right))


def standardised(values: Floats, seen: Bools) -> Floats:
    """Columns with mean 0 and variance 1 over the values that are seen, and 0 elsewhere."""
    n, complete = seen.sum(axis=0), seen.all()
    values = values if complete else np.where(seen, values, 0.0)
    values = values - divide(values.sum(axis=0), n)
    if not complete:
        values *= seen
    values *= np.sqrt(divide(n, _column_dot(values, values)))
    return values


def grubbs(values: Floats, seen: Bools, df: Floats, level: float) -> FarValues:
    """Grubbs's test for outliers in each column of `values`, which are 0 where not `seen`.

    Args:
        df: The degrees of freedom of the variance of the other values.
        level: The significance level for a whole column.
    """
    n = seen.sum(axis=0)
    t_squared = special.stdtrit(np.maximum(df, 1), level / 2 / np.maximum(n, 1)) ** 2
    # Of a sum of squares n, a value with square s leaves n - 1 - s to the rest, near enough.
    critical = np.where(df >= 5, t_squared * (n - 1) / np.maximum(n - 2 + t_squared, 1), np.inf)
    mean = divide(values.sum(axis=0), n)
    variance = divide(_column_dot(values, values), n) - mean**2
    reach = np.maximum(values.max(axis=0, initial=0) - mean, mean - values.min(axis=0, initial=0))
    columns = np.flatnonzero(divide(reach**2, variance) > critical)
    if not len(columns):
        return FarValues(columns, values[:, columns])
    n, critical = (np.broadcast_to(each, len(mean))[columns] for each in (n, critical))
    squares = standardised(values[:, columns], np.broadcast_to(seen, values.shape)[:, columns]) ** 2
    distance = np.sqrt(squares * (n - 2) / np.maximum(n - 1 - squares, 1e-9))
    return FarValues(columns, distance * (squares > critical))


def skewness_and_kurtosis(standard: Floats, n: Ints | int) -> tuple[Floats, Floats]:
    """The skewness and excess kurtosis of `standardised` columns that have n values each."""
    squares, count = standard * standard, np.asarray(n, dtype=float)
    third, fourth = _column_dot(squares, standard), _column_dot(squares, squares)
    return divide(third, count), divide(fourth, count) - 3


def is_marked(skewness: Floats, kurtosis: Floats) -> Bools:
    """Whether a shape is further from normal than rounding alone would make it."""
    return np.asarray((np.abs(skewness) > 0.4) | (kurtosis > 0.5))


def shapiro_francia(values: Floats, seen: Bools, design_effect: Floats) -> Floats:
    """Shapiro and Francia's test of normality in each column, as a normal deviate (Royston 1993).

    Relatives count for less than strangers: `design_effect` divides their number.
    """
    n = seen.sum(axis=0)
    ordered = np.sort(np.where(seen, values, np.inf), axis=0)
    rank = np.arange(1, len(values) + 1)[:, None]
    counts, which = np.unique(n, return_inverse=True)
    scores = special.ndtri(np.minimum((rank - 3 / 8) / (counts + 1 / 4), 1 - 1e-16))
    scores = standardised(scores, rank <= counts)[:, which]
    w = divide(_column_dot(standardised(ordered, rank <= n), scores), n) ** 2
    u = np.log(np.maximum(n / design_effect, 5))
    mean = -1.2725 + 1.0521 * (np.log(u) - u)
    sd = 1.0308 - 0.26758 * (np.log(u) + 2 / u)
    return np.asarray((np.log(np.maximum(1 - w, 1e-300)) - mean) / sd * (w > 0))


def non_normality(standard: Floats, seen: Bools, design_effect: Floats, level: float) -> Floats:
    """skewness^2 + |excess kurtosis| of `standardised` columns; 0 unless marked and significant."""
    skewness, kurtosis = skewness_and_kurtosis(standard, seen.sum(axis=0))
    flagged = is_marked(skewness, kurtosis)
    if flagged.any():
        seen = np.broadcast_to(seen, standard.shape)[:, flagged]
        deviates = shapiro_francia(standard[:, flagged], seen, design_effect[flagged])
        flagged[flagged] = deviates > -special.ndtri(level)
    return np.asarray(flagged * (skewness**2 + np.abs(kurtosis)))
