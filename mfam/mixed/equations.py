"""Henderson's mixed-model equations, and the likelihood that they give.

Each fixed column is a node, and so is each effect of each level of a random term. A node has an
unknown for each trait. A level's effects are written u = Lambda v, where G = Lambda S Lambda' and S
holds signs. The equations are for v, so they stay regular where G is singular:

    C = Lambda' W' R^-1 W Lambda + blockdiag(0, K^-1 (x) S)
    -2 log-likelihood = log|C| + log|R| + kp log|K| + y' P y

A loading is one p by p block of a Lambda, or for a fixed column a mask of the traits that use it.
Every block of C is a sum of a few p by p matrices, one for each pair of loadings and each distinct
R, with coefficients that never change. One sparse matrix of those coefficients assembles C, and its
transpose collects the traces.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, option, worded
from mfam._linalg import group_sums
from mfam._memory import expect
from mfam._typing import Bools, Floats, Ints
from mfam.inference.parameters import entries_of
from mfam.mixed.likelihood import MixedLikelihood
from mfam.mixed.terms import LinearModel, Term
from mfam.pedigree.block_ldl import BlockFactor, BlockPattern, product
from mfam.pedigree.sparse import Sparse, diagonal, selector, stacked
from mfam.reduction.patterns import gap_groups

#: The most rows of the dense core: its effects times the traits.
MOST_CORE_ROWS = 12_000
#: How many matrices as large as the core a fit holds at its peak.
_CORE_COPIES = 4
#: The least eigenvalue of a G. Derivatives are divided by its root, and keep their digits.
_EIGENVALUE_FLOOR = 1e-14


def too_large(cause: str, fewer: str, n_traits: int, has_matrix: bool) -> InputError:
    """The error for a study beyond a limit of size, with the things to fit `fewer` of.

    Args:
        has_matrix: Whether the model has a user's matrix, which no other estimator takes.
    """
    others = worded("mfam.estimate_relatives", option("method", "moments"))
    advice = fit_fewer(fewer, n_traits) + ("" if has_matrix else f"; or use {others}")
    return InputError(f"The study is too large for a mixed model: {cause}. {advice}.")


def fit_fewer(fewer: str, n_traits: int) -> str:
    """The advice to fit `fewer` of some things, or fewer traits if there are several."""
    return f"Fit fewer traits at a time, or {fewer}" if n_traits > 1 else f"Fit {fewer}"


class Equations:
    """All of the equations that does not depend on theta, for records of weight 1.

    Nodes are numbered with the fixed columns first, and then term by term and level by level.

    Attributes:
        spans: The nodes of the fixed columns, and then those of each term.
        position: Each node's place in the order of elimination, which is that of C.
        design: W, on (record, node).
        masks: The distinct rows of the model's `active`.
        sign_of_node: Each node's row in a table that has the masks, and then each effect's signs.
        residual_of_record: Which of the distinct R each record has.
        observed: The traits that each distinct R covers.
        group: The group of records that each distinct R belongs to.

    Raises:
        InputError: If they are too large. Little time or memory is spent before that.
    """

    def __init__(self, model: LinearModel) -> None:
        self.model, terms = model, model.terms
        self.n_traits, self.values = model.values.shape[1], np.nan_to_num(model.values)[..., None]
        gaps, observed = _distinct_rows(~np.isnan(model.values))
        self.residual_of_record, keys = pd.factorize(model.residual_group * len(observed) + gaps)
        self.group, self.observed = keys // len(observed), observed[keys % len(observed)]
        self._mask_of_column, self.masks = _distinct_rows(model.active)

        sizes = [len(model.active), *(t.relationship.n_levels * len(t.designs) for t in terms)]
        n_levels = [len(model.active), *(term.relationship.n_levels for term in terms)]
        widths = np.repeat([1, *(len(term.designs) for term in terms)], n_levels)
        self.spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
        self.design = stacked([model.fixed, *map(_by_node, terms)], 1)
        self.transposed_design = self.design.T.tocsr()
        columns, node, loading = self._loaded_columns()
        touched = abs(columns) @ selector(node, sum(sizes))
        # A level's own nodes are always linked, since its prediction errors need those blocks.
        own = selector(np.repeat(np.arange(len(widths)), widths), len(widths))
        links = self._for_each_effect([term.relationship.links() for term in terms]) + own @ own.T
        dense = np.repeat([False, *(term.relationship.is_dense for term in terms)], sizes)
        self.pattern = BlockPattern(touched.T @ touched + links, self.n_traits, dense)
        self._check_size()
        self.position = self.pattern.position

        self.prior = self._for_each_effect([term.relationship.precision() for term in terms])
        self.log_determinant = sum(len(t.scale) * t.relationship.log_determinant for t in terms)
        signs, first = [self._mask_of_column], len(self.masks)
        for term in terms:
            signs.append(np.tile(first + np.arange(len(term.designs)), term.relationship.n_levels))
            first += len(term.designs)
        self.sign_of_node = np.concatenate(signs)
        self._tabulate_blocks(columns, self.position[node], loading)

    def _loaded_columns(self) -> tuple[Sparse, Ints, Ints]:
        """W with a column for each way in which a node enters; and each one's node and loading.

        The design of effect c brings in the level's node e with block (c, e) of Lambda. Loadings
        are numbered with the masks first, and then term by term and block by block.
        """
        columns, nodes = [self.model.fixed], [np.arange(len(self.model.active))]
        loadings, n_loadings = [self._mask_of_column], len(self.masks)
        for term, span in zip(self.model.terms, self.spans[1:], strict=True):
            k = len(term.designs)
            for c, e in np.ndindex(k, k):
                columns.append(term.designs[c])
                nodes.append(np.arange(span.start + e, span.stop, k))
                loadings.append(np.full(len(nodes[-1]), n_loadings))
                n_loadings += 1
        return stacked(columns, 1), np.concatenate(nodes), np.concatenate(loadings)

    def _for_each_effect(self, matrices: list[Sparse]) -> Sparse:
        """A matrix among the nodes: I for the fixed ones, and a term's own for each effect."""
        from scipy.sparse import block_diag, csr_array, kron

        parts = [
            kron(matrix, diagonal(np.ones(k)), "csr") if (k := len(term.designs)) > 1 else matrix
            for term, matrix in zip(self.model.terms, matrices, strict=True)
        ]
        return csr_array(block_diag([diagonal(np.ones(len(self.model.active))), *parts], "csr"))

    def _check_size(self) -> None:
        p, n_core = self.n_traits, self.pattern.n_core
        has_matrix = any(term.relationship.is_dense for term in self.model.terms)
        fewer = "fewer individuals or terms" if has_matrix else "fewer generations or crossed terms"
        if n_core * p > MOST_CORE_ROWS:
            cause = (
                f"its dense core has {n_core:,} effects, which with {counted(p, 'trait')} make "
                f"{n_core * p:,} rows, and the limit is {MOST_CORE_ROWS:,}"
            )
            raise too_large(cause, fewer, p, has_matrix)
        n_bytes = _CORE_COPIES * 8 * (n_core * p) ** 2
        expect(n_bytes, "the dense core of its equations", fit_fewer(fewer, p))

    def _tabulate_blocks(self, columns: Sparse, place: Ints, loading: Ints) -> None:
        """Find the coefficients of the matrices that the blocks of C are sums of.

        `kinds` gives the two loadings and the R of each such matrix, and `coefficients` is on
        (block, kind). `prior_coefficients` is on (block, row of signs).
        """
        from scipy.sparse import csr_array

        n_residuals, n_blocks = len(self.observed), len(self.pattern)
        # With a copy of each column for each distinct R, one product gives every sum.
        residual = np.repeat(self.residual_of_record, np.diff(columns.indptr))
        split, keys = pd.factorize(columns.indices.astype(np.intp) * n_residuals + residual)
        by_residual = csr_array(
            (columns.data, split, columns.indptr), (len(self.values), len(keys))
        )
        sums = (columns.T.tocsr() @ by_residual).tocoo()
        left, (right, residual) = sums.row, np.divmod(keys[sums.col], n_residuals)
        upper = place[left] <= place[right]
        left, right, residual, total = left[upper], right[upper], residual[upper], sums.data[upper]
        shape = loading.max() + 1, loading.max() + 1, n_residuals
        kind, kinds = pd.factorize(
            np.ravel_multi_index((loading[left], loading[right], residual), shape)
        )
        self.kinds = np.unravel_index(kinds, shape)
        block = self.pattern.find(place[left], place[right])
        self.coefficients = csr_array((total, (block, kind)), (n_blocks, len(kinds)))
        # In a trace each block counts with its transpose, so one on the diagonal counts half.
        halved = np.where(place[left] == place[right], total / 2, total)
        self.trace_coefficients = csr_array((halved, (kind, block)), (len(kinds), n_blocks))

        prior = self.prior.tocoo()
        row, column = self.position[prior.row], self.position[prior.col]
        upper = row <= column
        entries = self.pattern.find(row[upper], column[upper]), self.sign_of_node[prior.row[upper]]
        self.prior_coefficients = csr_array(
            (prior.data[upper], entries), (n_blocks, self.sign_of_node.max() + 1)
        )


def _by_node(term: Term) -> Sparse:
    """A term's designs as one, with the effects of each level side by side."""
    k, n_levels = len(term.designs), term.relationship.n_levels
    node = np.arange(k * n_levels).reshape(n_levels, k).T.ravel()
    return stacked(list(term.designs), 1) @ selector(node, len(node))


def _distinct_rows(table: Bools) -> tuple[Ints, Bools]:
    """Which of the distinct rows each row of a table is, and those rows."""
    if (table == table[0]).all():
        return np.zeros(len(table), dtype=np.intp), table[:1]
    group = gap_groups(table.T, len(table))
    return group, table[np.unique(group, return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class _Root:
    """A term's G as Lambda S Lambda'.

    Attributes:
        loading: Lambda, with zeros in the rows and columns of traits that an effect does not touch.
        signs: The diagonal of S.
        unloading: S Lambda^-1, over the other rows and columns.
    """

    loading: Floats
    signs: Floats
    unloading: Floats

    @classmethod
    def of(cls, term: Term, theta: Floats, signed: bool) -> "_Root":
        live = np.flatnonzero(term.numbers.diagonal() >= 0)
        block, scale = np.ix_(live, live), term.scale[live, None]
        values, vectors = np.linalg.eigh(entries_of(theta, term.numbers[block]))
        signs, (loading, unloading) = np.ones(len(term.scale)), np.zeros((2, *term.numbers.shape))
        signs[live] = np.where(signed & (values < -_EIGENVALUE_FLOOR), -1.0, 1.0)
        roots = np.sqrt(np.maximum(values * signs[live], _EIGENVALUE_FLOOR))
        loading[block] = scale * vectors * roots
        unloading[block] = (vectors / scale * signs[live] / roots).T
        return cls(loading, signs, unloading)

    def blocks(self, p: int) -> Floats:
        """The p by p blocks of Lambda, row by row."""
        k = len(self.signs) // p
        return self.loading.reshape(k, p, k, p).swapaxes(1, 2).reshape(-1, p, p)


@dataclass(frozen=True, eq=False)
class _Factorised:
    """The equations at one theta, with or without the fixed effects.

    Attributes:
        loadings: Every loading.
        signs: The diagonal of S for each effect, after one for each mask that is 1 where that is 0.
    """

    loadings: Floats
    signs: Floats
    factor: BlockFactor


class SparseLikelihood(MixedLikelihood):
    """The likelihood by the mixed-model equations, which also predict the random effects."""

    def __init__(self, equations: Equations, theta: Floats) -> None:
        self.equations, self.theta, model = equations, theta, equations.model
        self.model, self.kernels = model, model.kernels
        identity, observed = np.eye(equations.n_traits), equations.observed
        residuals = np.array([kernel.block(theta) for kernel in model.residual.kernels.values()])
        pairs = observed[:, :, None] & observed[:, None, :]
        cholesky = np.linalg.cholesky(np.where(pairs, residuals[equations.group], identity))
        log_determinants = 2 * np.log(np.einsum("gii->gi", cholesky)).sum(axis=1)
        # Each distinct R^-1 is H' H, with zeros in the rows and columns of its gaps.
        self._whiteners = np.linalg.inv(cholesky) * pairs
        self._weights = self._whiteners.swapaxes(1, 2) @ self._whiteners
        self._roots = [_Root.of(term, theta, model.signed) for term in model.terms]
        self._full = self._factorise(equations.masks)
        # Maximum likelihood takes its determinant and its traces without the fixed effects.
        self._traced = self._full if model.reml else self._factorise(equations.masks & False)
        solution = self._full.factor.solve(self._right_sides(self._weighted(equations.values)))
        self._effects = self._loaded(solution)
        errors = equations.values - self._fitted(self._effects)
        self.projected = self._weighted(errors)[..., 0]
        # As the minimum of a penalised sum of squares, y' P y forgives an error in the solution.
        squares = float(np.vdot(errors, self.projected)) + self._penalty(solution[..., 0])
        log_determinant = (
            self._traced.factor.log_determinant
            + float(np.bincount(equations.residual_of_record) @ log_determinants)
            + equations.log_determinant
        )
        self.value = -(log_determinant + squares) / 2

    def at(self, theta: Floats) -> Self:
        return type(self)(self.equations, theta)

    def _factorise(self, masks: Bools) -> _Factorised:
        equations, p = self.equations, self.equations.n_traits
        loadings = np.concatenate([masks[:, None] * np.eye(p), *(r.blocks(p) for r in self._roots)])
        signs = np.concatenate([~masks * 1.0, *(root.signs.reshape(-1, p) for root in self._roots)])
        left, right, residual = equations.kinds
        table = loadings[left].swapaxes(1, 2) @ self._weights[residual] @ loadings[right]
        blocks = (equations.coefficients @ table.reshape(-1, p * p)).reshape(-1, p, p)
        np.einsum("bii->bi", blocks)[...] += equations.prior_coefficients @ signs
        # The records' covariance is positive definite just if C has the inertia of its prior.
        n_negative = int((signs < 0).sum(axis=1)[equations.sign_of_node].sum())
        factor = BlockFactor(equations.pattern, blocks, self._dense_prior(), not n_negative)
        if factor.n_negative != n_negative:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        return _Factorised(loadings, signs, factor)

    def _dense_prior(self) -> Floats:
        """K^-1 (x) S where that is dense, within the core; on (node, trait, node, trait)."""
        equations, pattern = self.equations, self.equations.pattern
        core = np.zeros((pattern.n_core * pattern.width,) * 2)
        for term, span, root in zip(
            self.model.terms, equations.spans[1:], self._roots, strict=True
        ):
            if term.relationship.is_dense:
                # The core keeps such a term's nodes together, and in their order.
                start = (equations.position[span.start] - pattern.bounds[-1]) * pattern.width
                stop = start + (span.stop - span.start) * pattern.width
                for row, sign in enumerate(root.signs):
                    rows = slice(start + row, stop, len(root.signs))
                    core[rows, rows] = sign * term.relationship.dense_precision
        return core.reshape((pattern.n_core, pattern.width) * 2)

    def _weighted(self, columns: Floats) -> Floats:
        """R^-1 times columns on (record, trait, column)."""
        if len(self._weights) == 1:
            return product(self._weights, columns)
        return product(self._weights[self.equations.residual_of_record], columns)

    def _times_loadings(self, columns: Floats, transposed: bool) -> Floats:
        """Lambda or its transpose times columns on (node, trait, column), which are overwritten."""
        fixed, *spans = self.equations.spans
        columns[fixed] *= self.model.active[..., None]
        for span, root in zip(spans, self._roots, strict=True):
            by_level = columns[span].reshape(-1, len(root.signs), columns.shape[-1])
            by_level[:] = product(root.loading.T if transposed else root.loading, by_level)
        return columns

    def _right_sides(self, weighted: Floats) -> Floats:
        """Lambda' W' times columns on (record, trait, column), in the order of elimination."""
        sums = self.equations.transposed_design @ weighted.reshape(len(weighted), -1)
        sums = self._times_loadings(sums.reshape(-1, *weighted.shape[1:]), transposed=True)
        return sums.take(self.equations.pattern.order, axis=0)

    def _loaded(self, solution: Floats) -> Floats:
        """The effects u = Lambda v, for solutions v in the order of elimination."""
        by_node = solution.take(self.equations.position, axis=0)
        return self._times_loadings(by_node, transposed=False)

    def _fitted(self, effects: Floats) -> Floats:
        """W times columns on (node, trait, column)."""
        fitted = self.equations.design @ effects.reshape(len(effects), -1)
        return np.asarray(fitted).reshape(-1, *effects.shape[1:])

    def _penalty(self, solution: Floats) -> float:
        """v' (K^-1 (x) S) v, over all the terms."""
        equations, solution = self.equations, solution[self.equations.position]
        image = equations.prior @ solution
        for term, span in zip(self.model.terms, equations.spans[1:], strict=True):
            if term.relationship.is_dense:
                by_level = solution[span].reshape(-1, len(term.scale))
                image[span] = (term.relationship.dense_precision @ by_level).reshape(
                    -1, equations.n_traits
                )
        return float(np.vdot(image, solution * self._full.signs[equations.sign_of_node]))

    def project(self, columns: Floats) -> Floats:
        solution = self._full.factor.solve(self._right_sides(self._weighted(columns)))
        return self._weighted(columns - self._fitted(self._loaded(solution)))

    def quadratic_form(self, columns: Floats) -> Floats:
        n, weighted = columns.shape[-1], self._weighted(columns)
        absorbed = self._full.factor.quadratic_form(self._right_sides(weighted))
        return columns.reshape(-1, n).T @ weighted.reshape(-1, n) - absorbed

    def traces(self) -> list[Floats]:
        # A term's are its rows of W' R^-1 W Lambda C^-1, summed over levels, times S Lambda^-1.
        equations, p, loadings = self.equations, self.equations.n_traits, self._traced.loadings
        left, right, residual = equations.kinds
        inverse = self._traced.factor.selected_inverse().reshape(-1, p * p)
        sums = (equations.trace_coefficients @ inverse).reshape(-1, p, p)
        weights, from_left = self._weights[residual], loadings[left] @ sums
        rows = _totals(weights @ loadings[right] @ sums.swapaxes(1, 2), left, len(loadings))
        rows += _totals(weights @ from_left, right, len(loadings))
        traces, start = [], len(equations.masks)
        for term, root in zip(self.model.terms, self._roots, strict=True):
            k = len(term.designs)
            whole = rows[start : start + k * k].reshape(k, k, p, p).swapaxes(1, 2)
            whole = whole.reshape(k * p, k * p) @ root.unloading
            traces += [whole[term.rows(c), term.rows(d)] for c, d in term.kernels]
            start += k * k
        fitted = _totals(from_left @ loadings[right].swapaxes(1, 2), residual, len(self._weights))
        return [*traces, *self._residual_traces(fitted + fitted.swapaxes(1, 2))]

    def _residual_traces(self, fitted: Floats) -> Floats:
        """Each group's traces, from the sums of W C^-1 W' over the records of each distinct R."""
        equations, whiteners = self.equations, self._whiteners
        # The difference is taken between the whiteners, where both sides are of order 1.
        counts = np.bincount(equations.residual_of_record)[:, None, None]
        left_over = counts * np.eye(equations.n_traits) - whiteners @ fitted @ whiteners.swapaxes(
            1, 2
        )
        traces = whiteners.swapaxes(1, 2) @ left_over @ whiteners
        return _totals(traces, equations.group, len(self.model.residual.designs))

    def coefficients(self) -> tuple[Floats, Floats]:
        place = self.equations.position[self.equations.spans[0]]
        inverse = self._full.factor.selected_inverse()[self.equations.pattern.find(place, place)]
        variances = np.einsum("nii->ni", inverse) * self.model.active
        return self._effects[self.equations.spans[0], :, 0], variances

    def contrast_covariance(self, contrasts: Floats) -> Floats:
        return self._full.factor.quadratic_form(self._fixed_sides(contrasts))

    def contrast_weights(self, contrasts: Floats) -> Floats:
        solution = self._full.factor.solve(self._fixed_sides(contrasts))
        return self._weighted(self._fitted(self._loaded(solution)))

    def _fixed_sides(self, contrasts: Floats) -> Floats:
        """Contrasts of the fixed effects as right-hand sides."""
        sides = np.zeros((self.equations.pattern.n_nodes, *contrasts.shape[1:]))
        sides[self.equations.position[: len(contrasts)]] = contrasts * self.model.active[..., None]
        return sides

    def predictions(self, term: int) -> tuple[Floats, Floats]:
        """A term's predicted effects and their prediction error variances, on (level, row of G)."""
        pattern, span = self.equations.pattern, self.equations.spans[term + 1]
        loading = self._roots[term].loading
        place = self.equations.position[span].reshape(-1, len(self.model.terms[term].designs))
        row, column = np.broadcast_arrays(place[:, :, None], place[:, None, :])
        blocks = self._full.factor.selected_inverse()[
            pattern.find(np.minimum(row, column), np.maximum(row, column))
        ]
        blocks = np.where((row > column)[..., None, None], blocks.swapaxes(-1, -2), blocks)
        inverse = blocks.swapaxes(2, 3).reshape(-1, *loading.shape)
        variances = np.einsum("nij,ij->ni", loading @ inverse, loading)
        return self._effects[span].reshape(variances.shape), variances

    def error_covariances(self, term: int, contrasts: Floats) -> Floats:
        """The covariances of a term's prediction errors with contrasts of the fixed effects.

        Returns:
            An array on (level, row of G, contrast).
        """
        effects = self._loaded(self._full.factor.solve(self._fixed_sides(contrasts)))
        n_rows = len(self.model.terms[term].scale)
        return effects[self.equations.spans[term + 1]].reshape(-1, n_rows, contrasts.shape[-1])


def _totals(matrices: Floats, group: Ints, n_groups: int) -> Floats:
    """The sums of a stack of matrices, group by group."""
    sums = group_sums(matrices.reshape(len(matrices), -1), group, n_groups)
    return sums.reshape(-1, *matrices.shape[1:])
