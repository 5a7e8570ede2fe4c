"""The log-likelihood of the covariance components, with the fixed effects profiled out.

Traits are divided by their standard deviations, and the data enter through one cross-product
matrix for each stratum. An evaluation therefore costs nothing in the number of families.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfam._linalg import group_sums
from mfam._typing import Floats, Ints
from mfam.estimators.likelihood.means import MeanModel
from mfam.inference.information import Strata
from mfam.inference.plugin import spans
from mfam.reduction.patterns import group_by_pattern
from mfam.reduction.rows import Rows


@dataclass(frozen=True, eq=False)
class Stacked:
    """Rows with all roles side by side, and the rows that each stratum owns."""

    rows: Rows
    scale: Floats

    @cached_property
    def patterns(self) -> dict[tuple[int, ...], Ints]:
        """The rows of means that have each pattern of sizes."""
        groups = group_by_pattern([role.size.astype(np.intp) for role in self.rows.roles.values()])
        return {sizes: members for sizes, members in groups.items() if any(sizes)}

    @cached_property
    def strata(self) -> Strata:
        """Their strata."""
        widths = {name: role.means.shape[1] for name, role in self.rows.roles.items()}
        sizes = dict(zip(widths, np.array(list(self.patterns), dtype=float).T, strict=True))
        count = np.array([self.rows.count[members].sum() for members in self.patterns.values()])
        return Strata.of(widths, sizes, count)

    def pieces(self) -> list[tuple[Ints, Floats, Floats]]:
        """For each stratum: the row of means that owns each row, the design, and the traits."""
        roles = self.rows.roles
        design = np.hstack([role.design for role in roles.values()])
        means = np.hstack([role.means for role in roles.values()]) / self.scale
        pieces = [(owner, design[owner], means[owner]) for owner in self.patterns.values()]
        columns = spans({name: role.design.shape[1] for name, role in roles.items()})
        layout = self.strata.layout
        for name in layout.with_sibs:
            within = roles[name].within
            covariates, values = (
                np.zeros((len(within.owner), a.shape[1])) for a in (design, means)
            )
            covariates[:, columns[name]][:, 1:] = within.design
            values[:, layout.spans[name]] = within.values
            pieces.append((within.owner, covariates, values / self.scale))
        return pieces


class Objective:
    """The log-likelihood, or the restricted one, as a function of theta."""

    def __init__(self, stacked: Stacked, means: MeanModel, reml: bool) -> None:
        self.strata, self.means, self.reml = stacked.strata, means, reml
        self.layout = self.strata.layout
        pieces = stacked.pieces()
        self.zz = np.array([z.T @ z for _, z, _ in pieces])
        self.zx = np.array([z.T @ x for _, z, x in pieces])
        self.xx = np.array([x.T @ x for _, _, x in pieces])
        self.coefficient_gram = self.zz[:, means.column[:, None], means.column]
        self.constant = 0.0
        for name, role in stacked.rows.roles.items():
            count, scale = stacked.rows.count, stacked.scale[self.layout.spans[name]]
            self.constant -= (count @ role.size) * np.log(scale * np.sqrt(2 * np.pi)).sum()
            self.constant -= len(scale) * float(count @ np.log(np.maximum(role.size, 1))) / 2
        if reml:
            self.constant += means.basis.shape[1] * np.log(2 * np.pi) / 2 - means.log_scale

    def at(self, theta: Floats) -> "Point | None":
        """The likelihood at theta, or None if some family's covariance is impossible there."""
        found = self.strata.precisions(self.layout.unpack(theta))
        try:
            return None if found is None else Point(self, theta, *found)
        except np.linalg.LinAlgError:
            return None


class Point:
    """The log-likelihood less its constant, and its derivatives, at one theta."""

    def __init__(
        self, objective: Objective, theta: Floats, precisions: Floats, log_determinant: float
    ) -> None:
        self.objective, self.theta, self.precisions = objective, theta, precisions
        means, slot = objective.means, objective.means.slot
        normal = (precisions[:, slot[:, None], slot] * objective.coefficient_gram).sum(axis=0)
        factor = np.linalg.cholesky(means.basis.T @ normal @ means.basis)
        half = np.linalg.solve(factor, means.basis.T)
        #: The covariance of the generalised least-squares coefficients: Smith's Psi.
        self.coefficient_covariance: Floats = half.T @ half
        target = (objective.zx @ precisions).sum(axis=0)[means.column, slot] - normal @ means.start
        self.coefficients: Floats = means.start + self.coefficient_covariance @ target
        matrix = means.matrix(self.coefficients)
        self._design_residual = objective.zx - objective.zz @ matrix
        self._scatter = (
            objective.xx - objective.zx.swapaxes(1, 2) @ matrix - matrix.T @ self._design_residual
        )
        self.value = -(log_determinant + float((precisions * self._scatter).sum())) / 2
        if objective.reml:
            self.value -= float(np.log(np.diag(factor)).sum())

    @cached_property
    def _fitting_loss(self) -> Floats:
        """The scatter that each stratum is expected to lose to the fitted means."""
        objective = self.objective
        belongs = objective.means.slot[:, None] == np.arange(objective.layout.width)
        return np.asarray(
            belongs.T @ (self.coefficient_covariance * objective.coefficient_gram) @ belongs
        )

    @cached_property
    def _weighted_scatter(self) -> Floats:
        scatter = self._scatter + self._fitting_loss if self.objective.reml else self._scatter
        return np.asarray(self.precisions @ scatter @ self.precisions)

    @cached_property
    def _expected_scatter(self) -> Floats:
        return self.objective.strata.count[:, None, None] * self.precisions

    @cached_property
    def score(self) -> Floats:
        """The gradient in theta."""
        return self.objective.strata.chain(self._weighted_scatter - self._expected_scatter) / 2

    @property
    def expected_score(self) -> Floats:
        """Its expectation, which fitting the means makes negative, except for REML."""
        lost = self.objective.strata.chain(self.precisions @ self._fitting_loss @ self.precisions)
        return np.zeros_like(lost) if self.objective.reml else -lost / 2

    @cached_property
    def information(self) -> Floats:
        """The expected information."""
        return self.objective.strata.information(self.precisions)

    @cached_property
    def observed_information(self) -> Floats:
        """Minus the Hessian. For REML it lacks one term of relative order 1 / N."""
        strata, means = self.objective.strata, self.objective.means
        fixed = strata.trace_products(
            self.precisions, self._weighted_scatter - self._expected_scatter / 2
        )
        left = strata.loads[:, :, None, :] * self.precisions[:, means.slot]
        right = (self._design_residual @ self.precisions)[:, means.column]
        mixed = left.transpose(0, 2, 3, 1) @ right.swapaxes(0, 1)
        cross = strata.layout.pack(*(mixed + mixed.swapaxes(2, 3))) * strata.layout.multiplicity / 2
        return np.asarray(fixed - cross.T @ self.coefficient_covariance @ cross)

    def family_scores(self, stacked: Stacked) -> Floats:
        """Each family's score for theta and then for the coefficients, given a row for each."""
        strata, means = self.objective.strata, self.objective.means
        layout, matrix, rows = strata.layout, means.matrix(self.coefficients), stacked.rows
        scores = np.zeros((len(rows.count), len(layout) + len(means.slot)))
        i, j = np.concatenate(layout.triangles, axis=1)
        counts = [np.ones(len(owner)) for owner in stacked.patterns.values()]
        counts += [rows[role].within.df for role in layout.with_sibs]
        for stratum, (owner, design, values) in enumerate(stacked.pieces()):
            precision = self.precisions[stratum]
            load = layout.pack(*(strata.loads[:, stratum, :, None] * np.ones(layout.width)))
            weighted = (values - design @ matrix) @ precision
            terms = [
                weighted[:, i] * weighted[:, j],
                design[:, means.column] * weighted[:, means.slot],
            ]
            families, place = np.unique(owner, return_inverse=True)
            sums = group_sums(np.hstack(terms), place, len(families))
            count = (
                counts[stratum] if stratum < len(stacked.patterns) else counts[stratum][families]
            )
            sums[:, : len(layout)] -= np.outer(count, precision[i, j])
            sums[:, : len(layout)] *= load * layout.multiplicity / 2
            scores[families] += sums
        return scores
