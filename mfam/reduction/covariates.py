"""Covariates as columns of a regression."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mfam._linalg import independent_columns, whitener
from mfam._typing import Floats
from mfam.families.members import Covariate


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
    def of(cls, covariates: Mapping[str, Covariate], n_people: int) -> "Design":
        """Code complete covariates, dropping constant and collinear columns."""
        coded: dict[str, Floats] = {}
        for name, column in covariates.items():
            if isinstance(column, pd.Categorical):
                for code in np.unique(column.codes)[1:]:
                    coded[f"{name}[{column.categories[code]}]"] = (column.codes == code) * 1.0
            elif n_people and np.ptp(column) > 1e-13 * np.abs(column).max():
                coded[name] = column
        if not coded:
            return cls((), np.empty((n_people, 0)), np.empty(0), np.empty(0))
        columns = np.column_stack(list(coded.values()))
        centre, scale = columns.mean(axis=0), columns.std(axis=0)
        columns = (columns - centre) / scale
        kept = independent_columns(columns.T @ columns)
        names = list(coded)
        return cls(tuple(names[c] for c in kept), columns[:, kept], centre[kept], scale[kept])


def slopes(columns: Floats, values: Floats, scale: float) -> Floats:
    """Least-squares slopes, with NaN for a column whose slope the data do not determine."""
    gram = columns.T @ columns
    white = whitener(gram, scale)
    inverse = white @ white.T
    determined = np.isclose(np.diag(inverse @ gram), 1)
    return np.where(determined[:, None], inverse @ (columns.T @ values), np.nan)
