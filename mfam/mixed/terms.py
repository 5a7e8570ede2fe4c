"""The random terms of a mixed model. A term's effects have covariance K (x) G.

G is the covariance among the traits of the term's component. K relates the term's levels: it is the
identity, the additive relationship matrix of a pedigree, or the user's own matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mfam._errors import InputError, option
from mfam._notes import Note, fact, warning
from mfam._typing import Floats, Ints
from mfam.families.members import Members, level_text
from mfam.families.pedigree_data import PedigreeData
from mfam.families.terms import factors
from mfam.pedigree.additive import RelationshipMatrix
from mfam.pedigree.pieces import needed_people, renumbered
from mfam.pedigree.sparse import Sparse, diagonal, selector

#: The random terms that a pedigree supplies, unless a covariate has the name.
PARENT_TERMS = ("father", "mother")
#: Smaller eigenvalues of a user's matrix are raised to this, so that it has an inverse.
_LEAST_EIGENVALUE = 1e-6
#: Negative eigenvalues are rounding down to the first fraction of the trace. They draw a warning
#: beyond the second, and are refused beyond the third.
_NEGATIVE_ROUNDING, _NEGATIVE_DOUBT, _NEGATIVE_MOST = 1e-5, 0.01, 0.1


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """Effects that are independent from level to level.

    Attributes:
        component: The name of the component whose G they have.
        level: Each record's level.
        weight: What the level's effect is multiplied by in each record.
    """

    component: str
    level: Ints
    n_levels: int
    weight: Floats | float

    @cached_property
    def design(self) -> Sparse:
        """Z, on (record, level)."""
        return selector(self.level, self.n_levels, self.weight)

    def links(self) -> Sparse:
        """A matrix with the nonzero pattern of `precision`, which costs less to find."""
        return self.precision()

    def precision(self) -> Sparse:
        """The sparse part of the inverse of K."""
        return diagonal(np.ones(self.n_levels))

    @property
    def log_determinant(self) -> float:
        """log |K|."""
        return 0.0

    def covariance_times(self, values: Floats) -> Floats:
        """Z K Z' values, on (record, column)."""
        return np.asarray(self.design @ (self.design.T @ values))


@dataclass(frozen=True, eq=False)
class PedigreeTerm(RandomTerm):
    """Breeding values in a pedigree, with a level for each genome."""

    matrix: RelationshipMatrix

    def links(self) -> Sparse:
        return self.matrix.links()

    def precision(self) -> Sparse:
        return self.matrix.precision()

    @property
    def log_determinant(self) -> float:
        return self.matrix.log_determinant

    def covariance_times(self, values: Floats) -> Floats:
        return self.matrix @ values


@dataclass(frozen=True, eq=False)
class KinshipTerm(RandomTerm):
    """Breeding values with the user's relationship matrix, which is dense and may be singular."""

    matrix: Floats

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The matrix's own eigenvalues, and its eigenvectors."""
        from scipy.linalg import eigh

        values, vectors = eigh(self.matrix, driver="evd", check_finite=False)
        return values, vectors

    @cached_property
    def eigenvalues(self) -> Floats:
        """Those of K, which are positive."""
        return np.maximum(self.spectrum[0], _LEAST_EIGENVALUE)

    @cached_property
    def dense_precision(self) -> Floats:
        """The inverse of K."""
        root = self.spectrum[1] / np.sqrt(self.eigenvalues)
        return root @ root.T

    def precision(self) -> Sparse:
        return diagonal(np.zeros(self.n_levels))

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.eigenvalues).sum())

    def covariance_times(self, values: Floats) -> Floats:
        vectors = self.spectrum[1]
        rotated = self.eigenvalues[:, None] * (vectors.T @ (self.design.T @ values))
        return np.asarray(self.design @ (vectors @ rotated))

    def notes(self) -> list[Note]:
        """A note on negative eigenvalues. A matrix that is far from a covariance is refused."""
        values = self.spectrum[0]
        negative = float(-values[values < 0].sum() / values.sum())
        if negative < _NEGATIVE_ROUNDING:
            return []
        finding = (
            f"The relationship matrix has negative eigenvalues, down to {values[0]:.2g}, which "
            f"amount to {negative:.2%} of its trace"
        )
        remedy = "Compute it from one set of markers for everyone, and do not round it."
        if negative > _NEGATIVE_MOST:
            raise InputError(f"{finding}, so it is not a covariance. {remedy}")
        finding += ". They were set to zero."
        if negative > _NEGATIVE_DOUBT:
            return [warning("negative_eigenvalues", finding, remedy)]
        return [fact("negative_eigenvalues", finding)]


def independent_term(component: str, codes: Ints, variance: float = 1.0) -> RandomTerm:
    """An effect for each code. A record with the code -1 has an effect of its own."""
    level, distinct = pd.factorize(np.where(codes < 0, -1 - np.arange(len(codes)), codes))
    return RandomTerm(component, level, len(distinct), variance**0.5)


def pedigree_term(data: PedigreeData, person: Ints, everyone: bool) -> PedigreeTerm:
    """The breeding values of the records' people and their ancestors, or else of everyone."""
    pedigree = data.pedigree
    if not everyone:
        people = np.flatnonzero(needed_people(pedigree, np.isin(np.arange(len(pedigree)), person)))
        pedigree, person = renumbered(pedigree, people), np.searchsorted(people, person)
    matrix = RelationshipMatrix(pedigree, person)
    return PedigreeTerm("A", matrix.node, matrix.n_nodes, 1.0, matrix)


def kinship_term(matrix: Floats, rows: Ints, everyone: bool) -> KinshipTerm:
    """The breeding values of some rows of a relationship matrix, or else of all its rows."""
    used = np.arange(len(matrix)) if everyone else np.unique(rows)
    matrix = matrix if len(used) == len(matrix) else matrix[np.ix_(used, used)]
    return KinshipTerm("A", np.searchsorted(used, rows), len(used), 1.0, matrix)


def factor_codes(term: str, records: Members, data: PedigreeData) -> Ints:
    """A code for each record's level of a random factor, or of a product of factors.

    A person whose level is unknown has one of their own, which their records share.
    """
    code, unknown = np.zeros(len(records), dtype=np.intp), np.zeros(len(records), dtype=bool)
    for column in _factor_columns(term, records, data):
        part, levels = pd.factorize(column)
        unknown |= part < 0
        code = pd.factorize(code * len(levels) + part)[0]
    if unknown.all():
        raise InputError(f"Nobody has a known {term!r}. Leave it out of {option('random')}.")
    return np.where(unknown, len(records) + records.person_numbers, code)


def factor_labels(term: str, records: Members, data: PedigreeData) -> NDArray[Any]:
    """The name of each record's level of a random factor; None where it is unknown."""
    columns = [pd.Series(column) for column in _factor_columns(term, records, data, named=True)]
    texts = [map(level_text, column) for column in columns]
    labels = np.array(list(map("*".join, zip(*texts, strict=True))), dtype=object)
    labels[pd.concat(columns, axis=1).isna().any(axis=1).to_numpy()] = None
    return labels


def _factor_columns(
    term: str, records: Members, data: PedigreeData, named: bool = False
) -> list[Any]:
    """The covariates of a random term, with a parent as a number or else by name."""
    columns: list[Any] = []
    for name in factors(term, [*records.covariates, *PARENT_TERMS]):
        if name in records.covariates:
            columns.append(records.covariates[name])
        else:
            parent = getattr(data.pedigree, name)[records.person_numbers]
            columns.append(np.where(parent < 0, np.nan, data.names(parent) if named else parent))
    return columns
