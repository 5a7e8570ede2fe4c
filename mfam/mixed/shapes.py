"""The likelihood of many small families, such as twins, from their sufficient statistics.

Where no term links one family to another, the records' covariance is block diagonal. Families have
the same shape if their blocks are the same at every theta: their members are related alike, and
have the same gaps, groups and weights. The likelihood depends on the families of one shape only
through their number, and the scatter of their stacked values and covariates. So the few rows of a
triangular root of that scatter stand in for them all, however many they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from mfam._linalg import chunks, group_sums
from mfam._typing import Bools, Floats, Ints
from mfam.mixed.likelihood import MixedLikelihood
from mfam.mixed.terms import Kernel, LinearModel, Term
from mfam.pedigree.links import components

#: The sparse equations are quicker if a family has more values than this, or there are more fixed
#: effects; or if the stand-ins, padded to the largest family, outnumber the records so many times.
_MOST_VALUES, _MOST_COEFFICIENTS, _MOST_PADDING = 100, 100, 2
#: The most numbers in a design that has a row for every slot of every family.
_MOST_NUMBERS = 2_000_000


@dataclass(frozen=True, eq=False)
class _Blocks:
    """A block-diagonal matrix, whose blocks are on (stand-in, member, member)."""

    blocks: Floats

    def __matmul__(self, values: Floats) -> Floats:
        return (self.blocks @ values.reshape(*self.blocks.shape[:2], -1)).reshape(values.shape)


@dataclass(frozen=True, eq=False)
class Shapes:
    """A model's families, reduced to stand-ins. All are padded with gaps to the largest family.

    A slot is one trait of one member.

    Attributes:
        count: How many families have each shape.
        observed: On (shape, slot).
        matrices: Each kernel's matrix, on (kernel, shape, member, member).
        shape: The shape of each stand-in.
        record: On (family, member), the records of every family, with -1 for padding.
        family_shape: The shape of every family.
        values: On (stand-in, slot, 1).
        design: The fixed effects' design, on (stand-in, slot, coefficient).
    """

    model: LinearModel
    count: Ints
    observed: Bools
    matrices: Floats
    record: Ints
    family_shape: Ints
    shape: Ints
    values: Floats
    design: Floats

    @classmethod
    def of(cls, model: LinearModel, family: Ints) -> "Shapes | None":
        """The statistics of a model's `families`; None, unless they are small and much alike."""
        (n_records, p), n_columns = model.values.shape, len(model.active)
        size = np.bincount(family)
        if size.max() * p > _MOST_VALUES or model.active.sum() > _MOST_COEFFICIENTS:
            return None
        member = _places(model, family)
        shape = _shapes(model, family, member)
        count, first = np.bincount(shape), np.unique(shape, return_index=True)[1]
        width = size[first] * (p + n_columns)
        if np.minimum(count, width).sum() * size.max() > _MOST_PADDING * n_records:
            return None

        # The record after the last is empty, and pads the smaller families.
        record = np.full((len(size), size.max()), -1)
        record[family, member] = np.arange(n_records)
        observed = np.pad(~np.isnan(model.values), ((0, 1), (0, 0)))[record[first]]
        matrices = np.stack([_among_members(k, member, record[first]) for k in model.kernels])
        rows, of_row = _stand_ins(_table(model), record, shape, width)
        by_slot = _by_slot(model, rows, observed[of_row])
        observed = observed.reshape(len(count), -1)
        return cls(model, count, observed, matrices, record, shape, of_row, *by_slot)

    def by_family(self) -> "Shapes | None":
        """The same, with each family standing for itself; None, if that takes too much room."""
        model, shape = self.model, self.family_shape
        if len(shape) * self.design[0].size > _MOST_NUMBERS:
            return None
        observed = self.observed[shape].reshape(*self.record.shape, -1)
        values, design = _by_slot(model, _table(model)[self.record], observed)
        return replace(self, shape=shape, values=values, design=design)

    @cached_property
    def kernels(self) -> list[Kernel]:
        """The model's kernels, among the members of the stand-ins."""
        pairs = zip(self.model.kernels, self.matrices, strict=True)
        return [replace(kernel, matrix=_Blocks(matrix[self.shape])) for kernel, matrix in pairs]

    @cached_property
    def pairs(self) -> Bools:
        """Which two slots are both observed, on (shape, slot, slot)."""
        return self.observed[:, :, None] & self.observed[:, None, :]


def _table(model: LinearModel) -> Floats:
    """Each record's values and its row of the fixed effects' design; and last, an empty record."""
    table = np.hstack([np.nan_to_num(model.values), model.fixed.toarray()])
    return np.pad(table, ((0, 1), (0, 0)))


def _by_slot(model: LinearModel, rows: Floats, observed: Bools) -> tuple[Floats, Floats]:
    """The `values` and `design` of `Shapes`, from `_table` on (stand-in, member, column)."""
    p, (column, trait) = model.values.shape[1], np.nonzero(model.active)
    design = rows[:, :, None, p + column] * (np.arange(p)[:, None] == trait) * observed[..., None]
    return rows[..., :p].reshape(len(rows), -1, 1), design.reshape(len(rows), -1, len(column))


def families(terms: Sequence[Term], n_records: int) -> Ints:
    """As `linked`; but if some family is plainly too large for `Shapes`, all are taken as one."""
    sizes = (np.bincount(design.indices).max() for term in terms for design in term.designs)
    if max(sizes, default=0) > _MOST_VALUES:
        return np.zeros(n_records, dtype=np.intp)
    return linked(terms, n_records)


def linked(terms: Sequence[Term], n_records: int, stated: Ints | None = None) -> Ints:
    """A number for each record, which it shares with all that any term links it to.

    Args:
        stated: A code for each record, which links those that share it; or -1.
    """
    if any(term.relationship.is_dense for term in terms):
        return np.zeros(n_records, dtype=np.intp)
    starts, ends, n_nodes = [np.arange(0)], [np.arange(0)], n_records
    if stated is not None:
        starts, ends = [np.flatnonzero(stated >= 0)], [n_nodes + stated[stated >= 0]]
        n_nodes += stated.max() + 1
    for term in terms:
        links = term.relationship.links().tocoo()
        designs = [design.tocoo() for design in term.designs]
        starts += [n_nodes + links.row, *(design.row for design in designs)]
        ends += [n_nodes + links.col, *(n_nodes + design.col for design in designs)]
        n_nodes += term.relationship.n_levels
    connected = components(np.concatenate(starts), np.concatenate(ends), n_nodes)
    return pd.factorize(connected[:n_records])[0]


def _fingerprints(model: LinearModel, probes: Floats) -> Floats:
    """Random sums of each record's gaps, and of its rows of the kernels times some columns."""
    rng, n = np.random.default_rng(0), probes.shape[1]
    sums = np.isnan(model.values) @ rng.random((model.values.shape[1], n))
    return np.asarray(sums + sum(kernel.times(probes * rng.random(n)) for kernel in model.kernels))


def _places(model: LinearModel, family: Ints) -> Ints:
    """Each record's place in its family, in an order that makes like families look alike."""
    key = _fingerprints(model, np.ones((len(family), 1)))[:, 0].astype(np.float32)
    order, size = np.lexsort((key, family)), np.bincount(family)
    place = np.empty(len(family), dtype=np.intp)
    place[order] = np.arange(len(family)) - np.repeat(np.cumsum(size) - size, size)
    return place


def _shapes(model: LinearModel, family: Ints, member: Ints) -> Ints:
    """A number for each family's shape. Two that differ would have to agree in 24 random digits."""
    left, right = np.random.default_rng(1).random((2, member.max() + 1, 2))[:, member]
    sums = group_sums(left * _fingerprints(model, right), family, family.max() + 1)
    mantissa, exponent = np.frexp(sums)
    first, second = np.ldexp(mantissa.round(12), exponent).T
    return np.asarray(pd.factorize(first + 1j * second)[0])


def _among_members(kernel: Kernel, member: Ints, record: Ints) -> Floats:
    """A kernel's matrix within some families, given their records on (family, member)."""
    columns = [kernel.times((member == place) * 1.0) for place in range(record.shape[1])]
    return np.stack([np.append(column, 0.0)[record] for column in columns], axis=-1)


def _stand_ins(table: Floats, record: Ints, shape: Ints, width: Ints) -> tuple[Floats, Ints]:
    """Rows with the scatter of each shape's families, on (stand-in, member, column); and shapes.

    Args:
        width: How many numbers a family of each shape holds. Fewer families stand for themselves.
    """
    is_common = np.bincount(shape) > width
    rows, shapes = [table[record[~is_common[shape]]]], [shape[~is_common[shape]]]
    for common in np.flatnonzero(is_common):
        n, n_members = width[common], width[common] // table.shape[1]
        vectors = table[record[shape == common, :n_members]].reshape(-1, n)
        root = np.asarray(np.linalg.qr(vectors, mode="r"))
        padding = (0, 0), (0, record.shape[1] - n_members), (0, 0)
        rows.append(np.pad(root.reshape(n, n_members, -1), padding))
        shapes.append(np.full(n, common))
    return np.concatenate(rows), np.concatenate(shapes)


class ShapeLikelihood(MixedLikelihood):
    """The likelihood from the dense covariance matrix of each shape of family."""

    is_reduced = True

    def __init__(self, shapes: Shapes, theta: Floats) -> None:
        self.shapes, self.theta = shapes, theta
        self.model, self.kernels = shapes.model, shapes.kernels
        blocks, pairs = np.array([kernel.block(theta) for kernel in self.kernels]), shapes.pairs
        covariance = np.tensordot(shapes.matrices, blocks, (0, 0)).swapaxes(2, 3)
        covariance = np.where(pairs, covariance.reshape(pairs.shape), np.eye(pairs.shape[1]))
        cholesky = np.linalg.cholesky(covariance)
        log_determinant = 2 * shapes.count @ np.log(np.einsum("sii->si", cholesky)).sum(axis=1)
        whiteners = np.linalg.inv(cholesky) * pairs
        self._inverses = whiteners.swapaxes(1, 2) @ whiteners
        self._whiteners = whiteners[shapes.shape]
        design = (self._whiteners @ shapes.design).reshape(-1, shapes.design.shape[-1])
        # (X' V^-1 X)^-1 is root root', and `_basis` is an orthonormal one of the whitened design.
        self._root = np.linalg.inv(np.linalg.cholesky(design.T @ design)).T
        self._basis = design @ self._root
        if self.model.reml:
            log_determinant -= 2 * np.log(self._root.diagonal()).sum()
        errors = self._whitened_errors(shapes.values)
        self.projected = self._unwhitened(errors)[..., 0]
        self.value = -float(log_determinant + np.vdot(errors, errors)) / 2

    def at(self, theta: Floats) -> Self:
        return type(self)(self.shapes, theta)

    def _whitened(self, columns: Floats) -> Floats:
        """H times columns on (..., column), where V^-1 = H' H; with a row for each slot."""
        by_family = columns.reshape(*self._whiteners.shape[:2], -1)
        return (self._whiteners @ by_family).reshape(-1, columns.shape[-1])

    def _whitened_errors(self, columns: Floats) -> Floats:
        whitened = self._whitened(columns)
        return whitened - self._basis @ (self._basis.T @ whitened)

    def _unwhitened(self, columns: Floats) -> Floats:
        """H' times columns with a row for each slot, on (row, trait, column)."""
        by_family = self._whiteners.swapaxes(1, 2) @ columns.reshape(*self._whiteners.shape[:2], -1)
        return by_family.reshape(-1, self.model.values.shape[1], columns.shape[-1])

    def project(self, columns: Floats) -> Floats:
        return self._unwhitened(self._whitened_errors(columns))

    def project_records(self, columns: Floats) -> Floats:
        basis, weighted = self._basis_by_record, self._weighted(columns)
        fitted = basis @ (basis.T @ columns.reshape(len(basis), -1))
        return np.subtract(weighted, fitted.reshape(columns.shape), out=weighted)

    @cached_property
    def _basis_by_record(self) -> Floats:
        """B, with a row for each record and trait, such that P = V^-1 - B B'."""
        active, roots = self.model.active, np.zeros((*self.model.active.shape, len(self._root)))
        roots[active] = self._root
        design = (self.model.fixed @ roots.reshape(len(active), -1)).reshape(-1, *roots.shape[1:])
        return self._weighted(design).reshape(-1, len(self._root))

    def _weighted(self, columns: Floats) -> Floats:
        """V^-1 times columns on (record, trait, column)."""
        record, shape = self.shapes.record, self.shapes.family_shape
        weighted = np.empty((len(columns) + 1, *columns.shape[1:]))  # The last takes the padding.
        for run in chunks(len(shape), self._inverses[0].size + record[0].size * columns[0].size):
            by_slot = columns[record[run]].reshape(len(shape[run]), -1, columns.shape[-1])
            products = self._inverses[shape[run]] @ by_slot
            weighted[record[run]] = products.reshape(*record[run].shape, *columns.shape[1:])
        return weighted[:-1]

    def quadratic_form(self, columns: Floats) -> Floats:
        errors = self._whitened_errors(columns)
        return errors.T @ errors

    def traces(self) -> list[Floats]:
        shapes, p = self.shapes, self.model.values.shape[1]
        sums: Floats = self._inverses * shapes.count[:, None, None]
        if self.model.reml:
            fitted = self._unwhitened(self._basis).reshape(shapes.design.shape)
            products = (fitted @ fitted.swapaxes(1, 2)).reshape(len(fitted), -1)
            sums -= group_sums(products, shapes.shape, len(sums)).reshape(sums.shape)
        sums = sums.reshape(len(sums), -1, p, sums.shape[1] // p, p)
        return list(np.tensordot(shapes.matrices, sums, ([1, 2, 3], [0, 1, 3])))

    def coefficients(self) -> tuple[Floats, Floats]:
        estimates, variances = np.zeros((2, *self.model.active.shape))
        fitted = self._basis.T @ self._whitened(self.shapes.values)[:, 0]
        estimates[self.model.active] = self._root @ fitted
        variances[self.model.active] = (self._root**2).sum(axis=1)
        return estimates, variances

    def contrast_covariance(self, contrasts: Floats) -> Floats:
        roots = self._root.T @ contrasts[self.model.active]
        return roots.T @ roots

    def contrast_weights(self, contrasts: Floats) -> Floats:
        return self._unwhitened(self._basis @ (self._root.T @ contrasts[self.model.active]))
