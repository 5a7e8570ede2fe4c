"""Covariates as the columns of a regression.

Coding takes three steps: find the levels that occur (`levels_present`), summarise the columns that
they give (`ColumnMoments`), and decide from that summary what to keep and how to scale it
(`Coding`). The results of the first two can be merged, so a table in partitions is coded just as
it would be in memory.
"""

from collections.abc import Collection, Container, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, worded
from mfam._linalg import independent_columns, whitener
from mfam._threads import map_columns
from mfam._typing import Floats, Ints
from mfam.families.members import Covariate
from mfam.families.terms import factors
from mfam.io import limits

#: Larger values overflow when they are squared and summed.
LARGEST_VALUE = 1e140
#: A column is constant if its range is no more than this fraction of its largest value.
ROUNDING = 1e-13
#: A term passes for collinear if the simpler ones leave less than about this part of it.
_LEAST_LEFT = 4e-5
#: The most columns of one term, where they are kept sparse.
_MOST_COLUMNS = 1_000_000

#: The levels of categorical covariates that occur, each as the covariate's name and a level's code.
Levels: TypeAlias = frozenset[tuple[str, int]]


@dataclass(frozen=True, eq=False)
class Design:
    """One role's design matrix: covariates centred, scaled to unit variance, and of full rank.

    Attributes:
        names: A name for each column: `age`, or `sex[male]` for a level of a factor.
        columns: People by columns, without an intercept.
        centre: The mean that was taken from each column.
        scale: The standard deviation that each column was divided by.
    """

    names: tuple[str, ...]
    columns: Floats
    centre: Floats
    scale: Floats

    @classmethod
    def of(
        cls, covariates: Mapping[str, Covariate], n_people: int, terms: Sequence[str] | None = None
    ) -> "Design":
        """Code complete covariates, or some `terms` in them, without constant or collinear ones."""
        terms = list(covariates) if terms is None else terms
        raw = raw_columns(covariates, n_people, terms, levels_present(covariates, terms))
        return Coding.of(ColumnMoments.of(raw, np.empty((n_people, 0)))).design(raw)


class RawColumns(NamedTuple):
    """Named columns of some terms, on (person, column), before any is scaled or dropped."""

    names: tuple[str, ...]
    values: Floats


def levels_present(covariates: Mapping[str, Covariate], terms: Sequence[str]) -> Levels:
    """The levels that occur in the categorical covariates of some terms."""
    levels: set[tuple[str, int]] = set()
    for name in {name for term in terms for name in factors(term, covariates)}:
        if isinstance(column := covariates[name], pd.Categorical):
            levels.update((name, int(code)) for code in np.unique(column.codes))
    return frozenset(levels)


def raw_columns(
    covariates: Mapping[str, Covariate], n_people: int, terms: Sequence[str], levels: Levels
) -> RawColumns:
    """The columns of some terms, with indicators even of `levels` that these people lack."""
    coded = coded_terms(covariates, n_people, terms, levels)
    for term in coded:
        route = worded("mfam.mixed_model", "mfam heritability --method reml")
        advice = f"Use factors with fewer levels, or {route}."
        limits.check(len(term.names), limits.LEVELS, f"The term {term.term!r}", "columns", advice)
    names = tuple(name for term in coded for name in term.names)
    values, start = np.zeros((len(names), n_people)), 0
    for term in coded:
        people = np.flatnonzero(term.column >= 0)
        values[start + term.column[people], people] = term.value[people]
        start += len(term.names)
    return RawColumns(names, values.T)


class CodedTerm(NamedTuple):
    """The columns of one term. A person has a value in at most one of them, and 0 in the rest.

    Attributes:
        column: Which of `names` that is for each person, or -1 at a factor's first level.
        value: The person's value there, which is 1 if the term has only factors.
    """

    term: str
    names: tuple[str, ...]
    column: Ints
    value: Floats


def coded_terms(
    covariates: Mapping[str, Covariate],
    n_people: int,
    terms: Sequence[str],
    levels: Levels,
    by_trait: Collection[Sequence[str]] = (),
) -> list[CodedTerm]:
    """Terms as sparse columns. Products come last, so that of two collinear the plainer stays.

    Where the traits do not all have every term, `by_trait` lists the terms of each.
    """
    coded = []
    for term in sorted(terms, key=lambda term: term not in covariates):
        models = [own for own in by_trait or [terms] if term in own]
        contrasted = set.intersection(*(_contrasted(term, own, covariates) for own in models))
        _check_origin(term, terms, covariates)
        coded.append(_coded_term(term, covariates, n_people, levels, contrasted))
    return coded


def _check_origin(term: str, terms: Sequence[str], covariates: Mapping[str, Covariate]) -> None:
    """Refuse a power or a product that only a distant origin makes collinear with simpler terms."""
    powers = factors(term, covariates)
    if sum(powers.values()) < 2 or not any(name in terms for name in powers):
        return
    variation = {}
    for name, power in powers.items():
        if isinstance(values := covariates[name], np.ndarray):
            if len(values) < 2 or not np.ptp(values) > ROUNDING * np.abs(values).max():
                return
            variation[name] = np.std(values / np.abs(values).max()), power
    if not variation:
        return
    spreads = [spread for spread, power in variation.values() for _ in range(power)]
    # The linear part is in the simpler terms. With a factor, so is only its multiple by the mean.
    left = np.prod(spreads) / (max(spreads) if len(variation) == len(powers) else 1)
    name = min(variation, key=variation.__getitem__)
    if left < _LEAST_LEFT and len(np.unique(covariates[name])) > powers[name]:
        raise InputError(
            f"Cannot tell {term!r} from the simpler terms, as {name!r} is far from 0 and varies "
            f"little. Subtract about {np.median(covariates[name]):.6g} from it."
        )


def _contrasted(term: str, model: Sequence[str], known: Container[str]) -> set[str]:
    """The covariates without which a term would be the intercept, or another term of the model.

    A factor among them needs no column for its first level. This is the rule of marginality.
    """
    powers, present = factors(term, known), [{}, *(factors(other, known) for other in model)]
    return {name for name in powers if {k: v for k, v in powers.items() if k != name} in present}


def _coded_term(
    term: str,
    covariates: Mapping[str, Covariate],
    n_people: int,
    levels: Levels,
    contrasted: Container[str],
) -> CodedTerm:
    """A term's columns. The first level of a factor that is not `contrasted` comes last."""
    names, column, value = [""], np.zeros(n_people, dtype=np.intp), np.ones(n_people)
    for name, power in factors(term, covariates).items():
        covariate = covariates[name]
        if not isinstance(covariate, pd.Categorical):
            labels = [name if power == 1 else f"{name}**{power}"]
            with np.errstate(over="ignore", invalid="ignore"):
                value = value * covariate**power
        elif power > 1:
            raise InputError(f"Cannot adjust for {term!r}: {name!r} is categorical.")
        else:
            codes = sorted(code for factor, code in levels if factor == name)
            codes = codes[1:] if name in contrasted else codes[1:] + codes[:1]
            labels = [f"{name}[{level}]" for level in covariate.categories[codes]]
            place = np.full(len(covariate.categories) + 1, -1)
            place[codes] = np.arange(len(codes))
            own = place[covariate.codes]
            column = np.where((own < 0) | (column < 0), -1, column * len(codes) + own)
        advice = "Use factors with fewer levels."
        limits.check(
            len(names) * len(labels), _MOST_COLUMNS, f"The term {term!r}", "columns", advice
        )
        names = [f"{a}*{b}" if a else b for a in names for b in labels]
    if not np.abs(value).max(initial=0) < LARGEST_VALUE:
        raise InputError(f"Cannot adjust for {term!r}: its values are too large. Rescale them.")
    return CodedTerm(term, tuple(names), column, value)


@dataclass(frozen=True, eq=False)
class ColumnMoments:
    """The sufficient statistics for regressing some people's traits on their raw columns.

    Those of two sets of people add up by the pairwise update of Chan, Golub and LeVeque, which
    loses no digits to a large mean.

    Attributes:
        names: The columns' names.
        count: How many people there are.
        least: Each column's least value.
        greatest: Each column's greatest value.
        mean: Each column's mean.
        trait_mean: Each trait's mean.
        scatter: The centred sums of squares and products of the columns.
        cross: The centred sums of products, on (column, trait).
    """

    names: tuple[str, ...]
    count: int
    least: Floats
    greatest: Floats
    mean: Floats
    trait_mean: Floats
    scatter: Floats
    cross: Floats

    @classmethod
    def of(cls, raw: RawColumns, traits: Floats) -> "ColumnMoments":
        """Summarise the raw columns and the traits of some people, who may be none."""
        names, columns = raw
        count = len(columns)
        mean = columns.sum(axis=0) / max(count, 1)
        centred = columns - mean
        trait_mean = np.zeros(traits.shape[1])
        cross = np.zeros((len(names), traits.shape[1]))

        def summarise_traits(block: slice) -> None:
            shifted = traits[:, block] - traits[0, block]
            trait_mean[block] = traits[0, block] + shifted.mean(axis=0)
            cross[:, block] = centred.T @ shifted

        if count and names:
            map_columns(summarise_traits, traits.shape)
        least = columns.min(axis=0, initial=np.inf)
        greatest = columns.max(axis=0, initial=-np.inf)
        return cls(names, count, least, greatest, mean, trait_mean, centred.T @ centred, cross)

    def __add__(self, other: "ColumnMoments") -> "ColumnMoments":
        if not (self.count and other.count):
            return self if self.count else other
        count = self.count + other.count
        weight = self.count * other.count / count
        shift = other.mean - self.mean
        trait_shift = other.trait_mean - self.trait_mean
        return ColumnMoments(
            self.names,
            count,
            np.minimum(self.least, other.least),
            np.maximum(self.greatest, other.greatest),
            self.mean + shift * (other.count / count),
            self.trait_mean + trait_shift * (other.count / count),
            self.scatter + other.scatter + weight * np.outer(shift, shift),
            self.cross + other.cross + weight * np.outer(shift, trait_shift),
        )


@dataclass(frozen=True, eq=False)
class Coding:
    """How one role's raw columns become its design matrix, and the traits' slopes on that.

    Attributes:
        kept: The raw columns that are neither constant nor collinear with earlier ones.
        centre: The mean of each kept column.
        scale: The standard deviation of each kept column.
        slopes: The ordinary least-squares slopes on the scaled columns, on (column, trait).
    """

    kept: Ints
    centre: Floats
    scale: Floats
    slopes: Floats

    @classmethod
    def of(cls, moments: ColumnMoments) -> "Coding":
        """Decide the coding from the moments of all of a role's complete cases."""
        magnitude = np.maximum(np.abs(moments.least), np.abs(moments.greatest))
        varying = np.flatnonzero(moments.greatest - moments.least > ROUNDING * magnitude)
        scale = np.sqrt(np.diag(moments.scatter)[varying] / max(moments.count, 1))
        gram = moments.scatter[np.ix_(varying, varying)] / scale / scale[:, None]
        independent = independent_columns(gram)
        kept, scale = varying[independent], scale[independent]
        gram = gram[np.ix_(independent, independent)]
        slopes = np.linalg.solve(gram, moments.cross[kept] / scale[:, None])
        return cls(kept, moments.mean[kept], scale, np.asarray(slopes, dtype=float))

    def design(self, raw: RawColumns) -> Design:
        """The design matrix of all or some of the role's people."""
        columns = raw.values[:, self.kept]
        columns -= self.centre
        columns /= self.scale
        return Design(tuple(raw.names[c] for c in self.kept), columns, self.centre, self.scale)


def slopes(columns: Floats, values: Floats, scale: float) -> Floats:
    """Least-squares slopes, with NaN for a column whose slope the data do not determine."""
    gram = columns.T @ columns
    white = whitener(gram, scale)
    inverse = white @ white.T
    determined = np.isclose(np.diag(inverse @ gram), 1)
    return np.where(determined[:, None], inverse @ (columns.T @ values), np.nan)


def fitted_values(design: Floats, values: Floats) -> Floats:
    """Everyone's fitted values from the least squares of each trait over its observed rows.

    Where those rows leave the slopes undetermined, the solution of least norm is taken. A trait
    that nobody has is fitted by 0.

    Args:
        design: People by columns of about equal length, which span the intercept.
        values: People by traits, with NaN for a missing value.
    """
    gaps = np.isnan(values)
    mean_square = np.einsum("pc,pc->c", design, design).max(initial=0) / max(len(design), 1)

    def fit(rows: Floats, observed: Floats) -> Floats:
        origin = observed[0]  # Taken out first, so that a large mean costs no digits.
        white = whitener(rows.T @ rows, mean_square * len(rows))
        return np.asarray(origin + design @ (white @ (white.T @ (rows.T @ (observed - origin)))))

    fitted = np.zeros(values.shape)
    incomplete = gaps.any(axis=0)
    if len(values) and not incomplete.all():
        fitted[:, ~incomplete] = fit(design, values[:, ~incomplete])
    for trait in np.flatnonzero(incomplete & ~gaps.all(axis=0)):
        seen = ~gaps[:, trait]
        fitted[:, trait] = fit(design[seen], values[seen, trait])
    return fitted
