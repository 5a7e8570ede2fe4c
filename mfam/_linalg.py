"""Small pieces of linear algebra that several layers need."""

import numpy as np

from mfam._typing import Floats, Ints

#: A direction that holds less than this share of the variance counts as absent.
RANK_TOLERANCE = 1e-10


def root(scatter: Floats) -> Floats:
    """Rows R with R'R = `scatter`, which is positive semidefinite and may be singular."""
    live = np.flatnonzero(np.diag(scatter) > 0)
    scale = np.sqrt(np.diag(scatter)[live])
    unit = scatter[np.ix_(live, live)] / scale / scale[:, None]
    try:
        factor = np.linalg.cholesky(unit).T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(unit)
        factor = (vectors * np.sqrt(np.maximum(values, 0))).T[values > 0]
    rows = np.zeros((len(factor), len(scatter)))
    rows[:, live] = factor * scale
    return rows


def whitener(gram: Floats, scale: float) -> Floats:
    """Columns W with W' gram W = I, leaving out directions that are negligible beside `scale`."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > RANK_TOLERANCE * scale
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def independent_columns(gram: Floats) -> Ints:
    """The columns that are not combinations of earlier ones."""
    rest, kept = gram.copy(), []
    for column in range(len(gram)):
        if rest[column, column] > RANK_TOLERANCE * gram[column, column]:
            kept.append(column)
            rest -= np.outer(rest[column], rest[column] / rest[column, column])
    return np.array(kept, dtype=np.intp)


def positive_part(matrices: Floats) -> Floats:
    """The nearest positive semidefinite matrix to each of a stack of symmetric ones."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * np.maximum(values, 0)[..., None, :]) @ vectors.swapaxes(-1, -2))


def is_positive_definite(matrix: Floats) -> bool:
    """Whether a symmetric matrix is positive definite by more than rounding, at any scale."""
    if not (np.diag(matrix) > 0).all():
        return False
    scale = np.sqrt(np.diag(matrix))
    return bool(np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] > RANK_TOLERANCE)


def divide(numerator: Floats | float, denominator: Floats) -> Floats:
    """The quotient, with 0 where the denominator is not positive, as for an absent role."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.inf))


def group_sums(values: Floats, group: Ints, n_groups: int, weight: Floats | None = None) -> Floats:
    """Add up the (weighted) rows of `values` group by group."""
    from scipy.sparse import csc_array

    weight = np.ones(len(group)) if weight is None else weight
    indicator = csc_array((weight, group, np.arange(len(group) + 1)), (n_groups, len(group)))
    return np.asarray(indicator @ values)
