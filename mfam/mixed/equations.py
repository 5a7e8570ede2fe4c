"""Henderson's mixed-model equations, and the likelihood that they give with its derivatives.

Each fixed column and each level of a random term is a node, with an unknown for each trait. A
random effect is written u = Lambda v, where G = Lambda S Lambda' and S holds signs. The equations
are for v, so they stay regular where G is singular:

    C = Lambda' W' R^-1 W Lambda + blockdiag(0, K^-1 (x) S)
    -2 log-likelihood = log|C| + log|R| + p log|K| + y' P y

A fixed column's Lambda is a mask of the traits that use it. Every block of C is a sum of a few
p by p matrices, one for each pair of Lambdas and pattern of gaps, with coefficients that never
change. One sparse matrix of those coefficients assembles C, and its transpose collects the traces.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mfam._errors import InputError, option, worded
from mfam._linalg import chunks, group_sums
from mfam._typing import Bools, Floats, Ints
from mfam.inference.optimiser import Precision
from mfam.mixed.terms import KinshipTerm, RandomTerm
from mfam.pedigree.block_ldl import BlockFactor, BlockPattern, product
from mfam.pedigree.sparse import Sparse, diagonal, selector, stacked
from mfam.reduction.patterns import gap_groups

#: The most rows of the dense core: its effects times the traits. It then takes some 3.5 GB.
MOST_CORE_ROWS = 12_000
#: The most of (records + effects) x traits x covariance parameters, which takes about as much.
MOST_WORKING_NUMBERS = 200_000_000
#: This is added to the residual variances, of traits with variance 1, so that R has an inverse.
_RESIDUAL_FLOOR = 1e-6
#: The least eigenvalue of a G. Derivatives are divided by its root, and keep their digits.
_EIGENVALUE_FLOOR = 1e-14
#: The information that a covariance is given if the data have none, so that steps stay finite.
_LEAST_INFORMATION = 1e-3


def parameter_numbers(n_components: int, n_traits: int) -> Ints:
    """The place in theta of each entry, on (component, trait, trait): upper triangles in turn."""
    i, j = np.triu_indices(n_traits)
    numbers = np.empty((n_components, n_traits, n_traits), dtype=np.intp)
    numbers[:, i, j] = numbers[:, j, i] = np.arange(n_components * len(i)).reshape(n_components, -1)
    return numbers


class Equations:
    """All of the equations that does not depend on the covariance parameters.

    Args:
        values: On (record, trait), with NaN for a gap, and of about unit variance.
        fixed: The fixed effects' design, on (record, column).
        active: The columns that each trait uses, on (column, trait).
        components: The names of the components. The last is the residual.

    Attributes:
        nodes: The nodes of the fixed columns, and then those of each term's levels.
        loading_of_node: Which Lambda each node has: first the components', then the masks.

    Raises:
        InputError: If they are too large. Little time or memory is spent before that.
    """

    def __init__(
        self,
        values: Floats,
        fixed: Sparse,
        active: Bools,
        terms: Sequence[RandomTerm],
        components: Sequence[str],
    ) -> None:
        from scipy.sparse import block_diag

        self.terms, self.components = terms, components
        self.n_traits, self.n_observations = values.shape[1], int(np.isfinite(values).sum())
        self.numbers = parameter_numbers(len(components), self.n_traits)
        self.values = np.nan_to_num(values)[..., None]
        self.gaps, self.observed = _distinct_rows(~np.isnan(values))

        sizes = [len(active), *(term.n_levels for term in terms)]
        design = stacked([fixed, *(term.design for term in terms)], 1)
        links = block_diag([diagonal(np.ones(len(active))), *(term.links() for term in terms)])
        dense = np.repeat([False, *(isinstance(term, KinshipTerm) for term in terms)], sizes)
        self.pattern = BlockPattern(abs(design.T) @ abs(design) + links, self.n_traits, dense)
        self._check_size(len(values))
        position = self.pattern.position
        self.nodes = np.split(position, np.cumsum(sizes)[:-1])
        self.design = design @ selector(position, len(position))
        self.transposed_design = self.design.T.tocsr()

        mask_of_column, self.masks = _distinct_rows(active)
        self.loading_of_node = np.empty(len(position), dtype=np.intp)
        self.loading_of_node[self.nodes[0]] = len(components) - 1 + mask_of_column
        for term, nodes in zip(terms, self.nodes[1:], strict=True):
            self.loading_of_node[nodes] = components.index(term.component)
        prior = block_diag([diagonal(np.ones(len(active))), *(t.precision() for t in terms)], "csr")
        order = np.argsort(position)
        self.prior = prior[order][:, order]
        self.log_determinant = self.n_traits * sum(term.log_determinant for term in terms)
        self._tabulate_blocks()

    def _check_size(self, n_records: int) -> None:
        p, n_core = self.n_traits, self.pattern.n_core
        fewer = "Fit fewer traits at a time, " if p > 1 else "Fit "
        others = worded("mfam.estimate_relatives", option("method", "moments"))
        if n_core * p > MOST_CORE_ROWS:
            raise InputError(
                f"The study is too large for a mixed model: its dense core has {n_core:,} effects, "
                f"which with {p} {'trait' if p == 1 else 'traits'} make {n_core * p:,} rows, and "
                f"the limit is {MOST_CORE_ROWS:,}. {fewer}fewer generations or people, or fewer "
                f"crossed factors; or use {others}, which has no such limit."
            )
        working = (n_records + self.pattern.n_nodes) * p * (int(self.numbers.max()) + 1)
        if working > MOST_WORKING_NUMBERS:
            raise InputError(
                f"The study is too large for a mixed model: {n_records:,} records of {p} traits "
                f"need {working:,} numbers for their information, and the limit is "
                f"{MOST_WORKING_NUMBERS:,}. {fewer}fewer records or components; or use {others}."
            )

    def _tabulate_blocks(self) -> None:
        """Find the coefficients of the matrices that the blocks of C are sums of.

        `kinds` gives the two Lambdas and the pattern of gaps of each such matrix, and
        `coefficients` is on (block, kind). `prior_coefficients` is on (block, Lambda).
        """
        from scipy.sparse import csr_array, triu

        design, n_gaps, n_loadings = self.design, len(self.observed), self.n_loadings
        # With a column for each node and pattern of gaps, one product gives every sum.
        split, keys = pd.factorize(
            design.indices.astype(np.intp) * n_gaps + np.repeat(self.gaps, np.diff(design.indptr))
        )
        by_gaps = csr_array((design.data, split, design.indptr), (design.shape[0], len(keys)))
        sums = (self.transposed_design @ by_gaps).tocoo()
        row, (column, gaps) = sums.row.astype(np.intp), np.divmod(keys[sums.col], n_gaps)
        upper = row <= column
        row, column, gaps, total = row[upper], column[upper], gaps[upper], sums.data[upper]
        shape = n_loadings, n_loadings, n_gaps
        loadings = self.loading_of_node[row], self.loading_of_node[column]
        kind, kinds = pd.factorize(np.ravel_multi_index((*loadings, gaps), shape))
        self.kinds = np.unravel_index(kinds, shape)
        block, n_blocks = self.pattern.find(row, column), len(self.pattern)
        self.coefficients = csr_array((total, (block, kind)), (n_blocks, len(kinds)))
        # In a trace each block counts with its transpose, so one on the diagonal counts half.
        halved = np.where(row == column, total / 2, total)
        self.trace_coefficients = csr_array((halved, (kind, block)), (len(kinds), n_blocks))
        prior = triu(self.prior).tocoo()
        block = self.pattern.find(prior.row.astype(np.intp), prior.col.astype(np.intp))
        self.prior_coefficients = csr_array(
            (prior.data, (block, self.loading_of_node[prior.row])), (n_blocks, n_loadings)
        )

    @property
    def n_loadings(self) -> int:
        """How many different Lambdas there are."""
        return len(self.components) - 1 + len(self.masks)

    @cached_property
    def dense_terms(self) -> list[tuple[KinshipTerm, slice]]:
        """The terms whose K has a dense inverse, with their nodes, which are consecutive."""
        return [
            (term, slice(nodes[0], nodes[-1] + 1))
            for term, nodes in zip(self.terms, self.nodes[1:], strict=True)
            if isinstance(term, KinshipTerm)
        ]

    def covariance_times(self, component: int, values: Floats) -> Floats:
        """A component's covariance among the records, times values on (record, ...)."""
        terms = [term for term in self.terms if term.component == self.components[component]]
        if not terms:
            return values
        flat = values.reshape(len(values), -1)
        return np.asarray(sum(term.covariance_times(flat) for term in terms)).reshape(values.shape)


def _distinct_rows(table: Bools) -> tuple[Ints, Bools]:
    """Which of the distinct rows each row of a table is, and those rows."""
    if (table == table[0]).all():
        return np.zeros(len(table), dtype=np.intp), table[:1]
    group = gap_groups(table.T, len(table))
    return group, table[np.unique(group, return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class _Factorised:
    """The equations at one theta, with or without the fixed effects.

    Attributes:
        loadings: Each Lambda.
        signs: The diagonal of the S that goes with each. For a mask, it is 1 where that is 0.
    """

    loadings: Floats
    signs: Floats
    factor: BlockFactor


class MixedLikelihood:
    """The restricted or plain log-likelihood at one theta, less its constants.

    Args:
        theta: The upper triangles of the components, in the order of `parameter_numbers`.
        signed: Whether a component other than the residual may have negative eigenvalues.

    Raises:
        LinAlgError: If theta gives the records no positive definite covariance.
    """

    def __init__(self, equations: Equations, theta: Floats, reml: bool, signed: bool) -> None:
        self.equations, self.theta, self.reml, self.signed = equations, theta, reml, signed
        identity, observed = np.eye(equations.n_traits), equations.observed
        matrices, pairs = theta[equations.numbers], observed[:, :, None] & observed[:, None, :]
        residual = np.where(pairs, matrices[-1] + _RESIDUAL_FLOOR * identity, identity)
        cholesky = np.linalg.cholesky(residual)
        log_determinants = 2 * np.log(np.einsum("gii->gi", cholesky)).sum(axis=1)
        # R^-1 = H' H for each pattern of gaps, with zeros in the rows and columns of the gaps.
        self._whiteners = np.linalg.inv(cholesky) * pairs
        self._weights = self._whiteners.swapaxes(1, 2) @ self._whiteners
        values, self._vectors = np.linalg.eigh(matrices[:-1])
        self._signs = np.where(signed & (values < -_EIGENVALUE_FLOOR), -1.0, 1.0)
        self._roots = np.sqrt(np.maximum(values * self._signs, _EIGENVALUE_FLOOR))
        self._full = self._factorise(equations.masks)
        # Maximum likelihood takes its determinant and its traces without the fixed effects.
        self._traced = self._full if reml else self._factorise(np.zeros_like(equations.masks))
        self._solution = self._full.factor.solve(
            self._right_sides(self._weighted(equations.values))
        )
        errors = equations.values - self._fitted(self._solution)
        #: P y, on (record, trait).
        self.projected = self._weighted(errors)[..., 0]
        # As the minimum of a penalised sum of squares, y' P y forgives an error in the solution.
        squares = float(np.vdot(errors, self.projected)) + self._penalty()
        log_determinant = (
            self._traced.factor.log_determinant
            + float(np.bincount(equations.gaps) @ log_determinants)
            + equations.log_determinant
        )
        self.value = -(log_determinant + squares) / 2

    def _factorise(self, masks: Bools) -> _Factorised:
        equations, pattern, p = self.equations, self.equations.pattern, self.equations.n_traits
        loadings = np.concatenate(
            [self._vectors * self._roots[:, None], masks[:, None] * np.eye(p)]
        )
        signs = np.concatenate([self._signs, ~masks])
        left, right, gaps = equations.kinds
        table = loadings[left].swapaxes(1, 2) @ self._weights[gaps] @ loadings[right]
        blocks = (equations.coefficients @ table.reshape(-1, p * p)).reshape(-1, p, p)
        np.einsum("bii->bi", blocks)[...] += equations.prior_coefficients @ signs
        core = None
        for term, nodes in equations.dense_terms:
            core = np.zeros((pattern.n_core, p) * 2)
            rows = slice(nodes.start - pattern.bounds[-1], nodes.stop - pattern.bounds[-1])
            for trait, sign in enumerate(signs[equations.loading_of_node[nodes.start]]):
                core[rows, trait, rows, trait] = sign * term.dense_precision
        # The records' covariance is positive definite just if C has the inertia of its prior.
        n_negative = int((signs < 0).sum(axis=1)[equations.loading_of_node].sum())
        factor = BlockFactor(pattern, blocks, core, definite=not n_negative)
        if factor.n_negative != n_negative:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        return _Factorised(loadings, signs, factor)

    @cached_property
    def _node_loadings(self) -> Floats:
        return self._full.loadings[self.equations.loading_of_node]

    def _weighted(self, columns: Floats) -> Floats:
        """R^-1 times columns on (record, trait, column)."""
        weights = self._weights if len(self._weights) == 1 else self._weights[self.equations.gaps]
        return product(weights, columns)

    def _right_sides(self, weighted: Floats) -> Floats:
        """Lambda' W' times columns on (record, trait, column)."""
        sums = self.equations.transposed_design @ weighted.reshape(len(weighted), -1)
        return product(self._node_loadings.swapaxes(1, 2), sums.reshape(-1, *weighted.shape[1:]))

    def _fitted(self, solution: Floats) -> Floats:
        """W Lambda times columns on (node, trait, column)."""
        effects = product(self._node_loadings, solution).reshape(len(solution), -1)
        return np.asarray(self.equations.design @ effects).reshape(-1, *solution.shape[1:])

    def _penalty(self) -> float:
        """v' (K^-1 (x) S) v, over all the terms."""
        equations, solution = self.equations, self._solution[..., 0]
        image = equations.prior @ solution
        for term, nodes in equations.dense_terms:
            image[nodes] = term.dense_precision @ solution[nodes]
        return float(np.vdot(image, solution * self._full.signs[equations.loading_of_node]))

    @cached_property
    def _spread(self) -> Floats:
        """Each component's covariance among records, times P y; on (component, record, trait)."""
        components = range(len(self.equations.components))
        return np.stack([self.equations.covariance_times(c, self.projected) for c in components])

    @cached_property
    def _slopes(self) -> Floats:
        """The derivative in each component as a symmetric matrix, on (component, trait, trait).

        It is half of y' P dV P y - tr(P dV). For a random term the trace is its rows of
        W' R^-1 W Lambda C^-1, summed along the diagonal, times S Lambda^-1.
        """
        equations, p, loadings = self.equations, self.equations.n_traits, self._traced.loadings
        left, right, gaps = equations.kinds
        inverse = self._traced.factor.selected_inverse().reshape(-1, p * p)
        sums = (equations.trace_coefficients @ inverse).reshape(-1, p, p)
        weights, from_left = self._weights[gaps], loadings[left] @ sums
        from_right = loadings[right] @ sums.swapaxes(1, 2)

        def totals(matrices: Floats, group: Ints, n_groups: int) -> Floats:
            return group_sums(matrices.reshape(-1, p * p), group, n_groups).reshape(-1, p, p)

        rows = totals(weights @ from_right, left, len(loadings))
        rows += totals(weights @ from_left, right, len(loadings))
        unloaded = (self._vectors * (self._signs / self._roots)[:, None]).swapaxes(1, 2)
        fitted = totals(from_left @ loadings[right].swapaxes(1, 2), gaps, len(self._weights))
        # The difference is taken between the whiteners, where both sides are of order 1.
        fitted = self._whiteners @ (fitted + fitted.swapaxes(1, 2)) @ self._whiteners.swapaxes(1, 2)
        left_over = np.bincount(equations.gaps)[:, None, None] * np.eye(p) - fitted
        residual = self._whiteners.swapaxes(1, 2) @ left_over @ self._whiteners
        traces = np.concatenate([rows[: len(unloaded)] @ unloaded, residual.sum(axis=0)[None]])
        slopes = self.projected.T @ self._spread - traces
        return np.asarray(slopes + slopes.swapaxes(1, 2)) / 4

    @cached_property
    def score(self) -> Floats:
        """The gradient in theta."""
        return group_sums(self._slopes.ravel(), self.equations.numbers.ravel(), len(self.theta))

    @cached_property
    def average_information(self) -> Floats:
        """F' P F / 2, where F has a column dV/dtheta P y for each parameter."""
        equations, n = self.equations, len(self.theta)
        columns = np.zeros((len(self.projected), equations.n_traits, n))
        for numbers, spread in zip(equations.numbers, self._spread, strict=True):
            for trait, row in enumerate(numbers):
                columns[:, trait, row] = spread
        weighted = self._weighted(columns)
        information = columns.reshape(-1, n).T @ weighted.reshape(-1, n)
        del columns
        information -= self._full.factor.quadratic_form(self._right_sides(weighted))
        return np.asarray(information + information.T) / 4

    @property
    def information(self) -> Floats:
        """The average information, with a little for each covariance that has none."""
        information = self.average_information
        least = np.maximum(_LEAST_INFORMATION - np.diag(information), 0)
        return np.asarray(information + np.diag(least))

    @property
    def observed_information(self) -> Floats:
        """The average information stands in for it."""
        return self.information

    def third_derivatives(self, directions: Floats) -> Floats:
        """The log-likelihood's third derivative along each of some rows of changes in theta.

        With D the change in the records' covariance, its expectation is 2 tr (P D)^3, of which
        2 y' (P D)^3 P y is an unbiased estimate.
        """
        equations, result = self.equations, np.zeros(len(directions))
        for run in chunks(len(directions), self.projected.size, 1 << 22):
            changes = directions[run][:, equations.numbers]
            columns = np.tensordot(self._spread, changes, ([0, 2], [1, 2])).swapaxes(1, 2)
            solution = self._full.factor.solve(self._right_sides(self._weighted(columns)))
            image = self._weighted(columns - self._fitted(solution))
            for component in range(len(equations.components)):
                spread = equations.covariance_times(component, image)
                products = image.transpose(2, 1, 0) @ spread.transpose(2, 0, 1)
                result[run] += 2 * np.einsum("dij,dij->d", products, changes[:, component])
        return result

    @property
    def precision(self) -> Precision:
        """How closely this likelihood can be maximised."""
        n = self.equations.n_observations
        return Precision(2e-7, 1e-13 * n, n, identifies_all=True)

    @property
    def is_singular(self) -> bool:
        """Whether it is only the floor under the residual variances that bounds the likelihood."""
        return bool(-np.trace(self._slopes[-1]) * _RESIDUAL_FLOOR > 0.25)

    @property
    def singular_direction(self) -> Floats:
        """The combination of traits whose residual variance most wants to be smaller."""
        return np.asarray(np.linalg.eigh(self._slopes[-1])[1][:, 0])

    def moved(self, theta: Floats) -> "MixedLikelihood | None":
        """The likelihood at another theta, or None if that is not a possible covariance."""
        try:
            return MixedLikelihood(self.equations, theta, self.reml, self.signed)
        except np.linalg.LinAlgError:
            return None

    def effects(self, nodes: Ints) -> tuple[Floats, Floats]:
        """Some nodes' solutions and prediction error variances, on (node, trait)."""
        loadings = self._node_loadings[nodes]
        inverse = self._full.factor.selected_inverse()[self.equations.pattern.find(nodes, nodes)]
        variances = np.einsum("nij,nij->ni", loadings @ inverse, loadings)
        return (loadings @ self._solution[nodes])[..., 0], variances

    def contrast_variances(self, contrast: Floats) -> Floats:
        """For each trait, the sampling variance of a contrast of the fixed columns."""
        nodes, p = self.equations.nodes[0], self.equations.n_traits
        sides = np.zeros((self.equations.pattern.n_nodes, p, p))
        sides[nodes] = contrast[:, None, None] * self._node_loadings[nodes]
        return np.diag(self._full.factor.quadratic_form(sides))
