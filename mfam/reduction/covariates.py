"""Covariates as columns of a regression."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError
from mfam._linalg import independent_columns, whitener
from mfam._typing import Floats
from mfam.families.members import Covariate
from mfam.families.terms import factors
from mfam.io import limits


@dataclass(frozen=True, eq=False)
class Design:
    """One role's covariates: centred, scaled to unit variance, and of full rank.

    Attributes:
        names: A name for each column: `age`, or `sex[male]` for a level of a factor.
        columns: People by columns, without an intercept.
        centre: The mean that was taken from each column.
        scale: The standard deviation that each was divided by.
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
        coded: dict[str, Floats] = {}
        # Products come last, so that of two collinear columns it is the plainer that stays.
        for term in sorted(
            covariates if terms is None else terms, key=lambda t: t not in covariates
        ):
            for name, column in _columns(term, covariates).items():
                if n_people and np.ptp(column) > 1e-13 * np.abs(column).max():
                    coded[name] = column
        if not coded:
            return cls((), np.empty((n_people, 0)), np.empty(0), np.empty(0))
        columns = np.column_stack(list(coded.values()))
        centre, scale = columns.mean(axis=0), columns.std(axis=0)
        columns = (columns - centre) / scale
        kept = independent_columns(columns.T @ columns)
        names = list(coded)
        return cls(tuple(names[c] for c in kept), columns[:, kept], centre[kept], scale[kept])


def _columns(term: str, covariates: Mapping[str, Covariate]) -> dict[str, Floats]:
    """A term's columns. In a product, a factor's first level comes last, in case it is needed."""
    product: dict[str, Any] = {"": 1.0}
    for name, power in factors(term, covariates).items():
        column = covariates[name]
        if not isinstance(column, pd.Categorical):
            with np.errstate(over="ignore"):
                own = {name if power == 1 else f"{name}**{power}": column**power}
        elif power > 1:
            raise InputError(f"Cannot adjust for {term!r}: {name!r} is categorical.")
        else:
            used = np.unique(column.codes)
            used = used[1:] if term == name else np.roll(used, -1)
            own = {f"{name}[{column.categories[code]}]": column.codes == code for code in used}
        advice = "Use factors with fewer levels."
        limits.check(
            len(product) * len(own), limits.LEVELS, f"The term {term!r}", "columns", advice
        )
        product = {f"{a}*{b}" if a else b: product[a] * own[b] for a in product for b in own}
    if not all(np.abs(column).max(initial=0) < 1e140 for column in product.values()):
        raise InputError(f"Cannot adjust for {term!r}: its values are too large. Rescale them.")
    return product


def slopes(columns: Floats, values: Floats, scale: float) -> Floats:
    """Least-squares slopes, with NaN for a column whose slope the data do not determine."""
    gram = columns.T @ columns
    white = whitener(gram, scale)
    inverse = white @ white.T
    determined = np.isclose(np.diag(inverse @ gram), 1)
    return np.where(determined[:, None], inverse @ (columns.T @ values), np.nan)
