"""The covariance and bias of the components and coefficients at the maximum.

The information of the restricted likelihood.

With P the precision from which the fixed effects are projected out, it is tr(P dV_p P dV_q) / 2.
Multiplied out, that is `Point.information`, less twice `Point.lost_information`, plus `overlap`.

Each family's score, from which come its influence and the sandwich.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfam._linalg import chunks, group_sums
from mfam._typing import Floats, Ints
from mfam.inference.information import Strata, summed_outer
from mfam.likelihood.constraints import Constraints
from mfam.likelihood.means import FittedMeans
from mfam.likelihood.objective import Point
from mfam.likelihood.terms import BatchLikelihood, Mixture
from mfam.likelihood.vectors import Batch

#: Where the observed information is of no use, it counts for at least this share of the expected.
_LEAST_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Normal theory, for the likelihood that was maximised.

    Attributes:
        estimable: The directions of theta that are free, and on which the data bear.
        observed: Whether to use the observed information. The expected one takes the gaps for
            fixed, and so is wrong when they depend on other values.
    """

    point: Point
    constraints: Constraints
    estimable: Floats
    observed: bool
    on_boundary: bool

    def _among(self, information: Floats) -> Floats:
        return np.asarray(self.estimable.T @ information @ self.estimable)

    def _inverse(self, reduced: Floats) -> Floats:
        return np.asarray(self.estimable @ np.linalg.solve(reduced, self.estimable.T))

    @cached_property
    def theta(self) -> Floats:
        """The inverse information."""
        from scipy.linalg import eigh

        point, reml = self.point, self.point.objective.reml
        if not self.observed:
            lost = 2 * point.lost_information - overlap(point) if reml else 0
            return self._inverse(self._among(point.information - lost))
        observed = self._among(point.observed_information - (overlap(point) if reml else 0))
        if not self.on_boundary and np.linalg.eigvalsh(observed)[0] > 0:
            return self._inverse(observed)
        # The score does not vanish here, so the likelihood may even curve upwards.
        shares, axes = eigh(observed, self._among(point.information))
        root = self.estimable @ axes / np.sqrt(np.maximum(shares, _LEAST_SHARE))
        return np.asarray(root @ root.T)

    @cached_property
    def whole(self) -> Floats:
        """The same for theta and then the coefficients. Gaps can make the two correlated."""
        from scipy.linalg import block_diag

        psi, n = self.point.means.covariance, len(self.theta)
        if not self.observed:
            return np.asarray(block_diag(self.theta, psi), dtype=float)
        follows = np.vstack([np.eye(n), -psi @ self.point.mixed_information])
        return np.asarray(follows @ self.theta @ follows.T + block_diag(np.zeros((n, n)), psi))

    @cached_property
    def bias(self) -> Floats:
        """Theta's, to order 1 / N: the score's expectation, and the bending of the constraints."""
        point, constraints, covariance = self.point, self.constraints, self.theta
        bias = np.zeros(len(covariance)) if point.objective.reml else -covariance @ point.lost_score
        if len(constraints.mixing):
            bend = constraints.curvature_bias(point.theta, covariance)
            across = np.linalg.lstsq(constraints.at(point.theta)[1], -bend, rcond=1e-7)[0]
            bias += across - covariance @ (point.information @ across)
        return np.asarray(bias)

    def under_reml(self) -> tuple[Floats, Floats, Floats]:
        """For a plain likelihood: about how far REML would move theta, and the two covariances."""
        information = self.point.information
        plain = self._inverse(self._among(information))
        restricted = self._inverse(self._among(information - self.point.lost_information))
        return restricted @ self.point.lost_score, plain, restricted


#: How many entries of the matrices Q are held at a time.
_HELD = 1 << 25


def overlap(point: Point) -> Floats:
    """tr(Psi Q_p Psi Q_q) / 2, where Q_p = X' V^-1 dV_p V^-1 X.

    It lies between 0 and `Point.lost_information`. That stands in for it in a very large model
    whose slopes take under 1% of the information, which changes no error by more than 0.5%.
    """
    layout, n = point.objective.layout, len(point.means.root)
    runs = chunks(n, n * layout.width**2, _HELD)
    if (
        len(runs) > 1
        and (np.diag(point.lost_information) <= np.diag(point.information) / 100).all()
    ):
        return point.lost_information
    total = np.zeros((len(layout), len(layout)))
    for run in runs:
        rows = _rows_of_q(point, run)
        total += rows @ rows.T
    return total * np.outer(layout.multiplicity, layout.multiplicity) / 8


def _rows_of_q(point: Point, run: slice) -> Floats:
    """Some rows of each parameter's Q, in coordinates in which Psi is the identity."""
    layout, sums = point.objective.layout, [np.zeros(()), np.zeros(())]
    for effects in _weighted_designs(point):
        for part, design in enumerate(effects):
            sums[part] = sums[part] + summed_outer(design[..., run], design)
    ends = layout.triangles[0], layout.sib_triangle
    rows = [s[i, :, j] + s[j, :, i] for s, (i, j) in zip(sums, ends, strict=True)]
    return np.concatenate(rows).reshape(len(layout), -1)


def _weighted_designs(point: Point) -> Iterator[tuple[Floats, Floats]]:
    """Rows of V^-1 X as C meets them and as A does, on (..., slot, whitened coefficient)."""
    layout = point.objective.layout
    for terms in point.terms():
        strata, (stratum, design) = terms.batch.strata, _design_rows(terms.batch)
        for run in chunks(len(design), strata.present.shape[1] * len(point.means.root), 1 << 21):
            own = stratum[run]
            weighted = terms.weigh(own, point.means.errors(design[run]))
            yield (
                weighted.sum(axis=1) * strata.shared[own, None, None],
                (weighted * np.sqrt(strata.load[own])[..., None])[:, :, layout.sib_slots],
            )


def _design_rows(batch: Batch) -> tuple[Ints, Floats]:
    """As few rows as give the cross products of a batch's design, with their strata."""
    stratum, design = batch.stratum, batch.design
    if len(design) > len(batch.strata) * design.shape[1]:
        values, vectors = np.linalg.eigh(batch.kept_products.zz)
        design = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).swapaxes(1, 2)
        stratum = np.repeat(np.arange(len(design)), design.shape[1])
        design = design.reshape(len(stratum), -1)
    used = (design**2).sum(axis=1) > 1e-12
    return stratum[used], design[used]


#: With more families than this for each slope, leverage changes no error by half a per cent.
_FAMILIES_PER_SLOPE = 100


def family_scores(
    batches: Iterable[BatchLikelihood], fitted: FittedMeans, onto: Floats, n_families: int
) -> Floats:
    """The scores for theta and then for the coefficients, times `onto`, on (family, column)."""
    means, total = fitted.model, np.zeros((n_families, onto.shape[1]))
    levered = n_families < _FAMILIES_PER_SLOPE * (np.bincount(means.slot).max() - 1)
    for terms in batches:
        batch, strata = terms.batch, terms.batch.strata
        expected = terms.chain(Mixture(expected=0.5), fitted) / strata.count[:, None]
        expected = expected @ onto[: len(strata.layout)]
        scores = -expected[batch.stratum] * batch.weight[:, None]
        cost = batch.values.shape[1] * (strata.layout.width + len(means.slot))
        for run in chunks(len(scores), cost, 1 << 19):
            own, design = batch.stratum[run], batch.design[run]
            rows = Strata(strata.layout, batch.weight[run], strata.shared[own], strata.load[own])
            residuals = fitted.residuals(design, batch.values[run])
            if levered:
                weighted, squares = _unlevered(terms, own, rows, residuals, fitted.errors(design))
            else:
                weighted = terms.weigh(own, residuals)
                squares = _squares(rows, weighted)
            columns = design.reshape(len(own), strata.n_layers, -1)[..., means.column]
            slopes = np.einsum("rlb,rlb->rb", columns, weighted[:, :, means.slot, 0])
            scores[run] += np.hstack([squares, slopes]) @ onto
        _add_by_family(total, batch.family, scores)
    return total


def _squares(rows: Strata, vectors: Floats) -> Floats:
    """Half the sum of v' dU v over each row's vectors, on (row, theta)."""
    shared, own = vectors.sum(axis=1) * rows.shared[:, None, None], vectors * rows.load[..., None]
    between = np.einsum("riv,rjv->rij", shared, shared)
    within = np.einsum("rliv,rljv->rij", own, vectors)
    return rows.layout.pack(between, within) * (rows.layout.multiplicity / 2)


def _unlevered(
    terms: BatchLikelihood, stratum: Ints, rows: Strata, residuals: Floats, errors: Floats
) -> tuple[Floats, Floats]:
    """The weighted residuals and their squares, allowing for the slopes that were fitted to them.

    Along an axis with leverage h, a whitened residual has the variance 1 - h, and is divided by
    the root of that. Its square has the mean 1 - h and the variance 2 (1 - h)^2, but carries the
    share 1 - h of the information about theta. So it too, less its mean, is divided by that root.
    """
    n, shape = len(stratum), residuals.shape[:3]
    weight = np.maximum(rows.count, 0.5)[:, None, None]  # An only child's deviation is 0 anyway.
    errors = errors.reshape(n, -1, errors.shape[3]) / np.sqrt(weight)
    if errors.shape[2] > errors.shape[1]:
        errors = np.asarray(np.linalg.qr(errors.swapaxes(1, 2), "r")).swapaxes(1, 2)
    weighted = terms.weigh(stratum, errors.reshape(*shape, -1)).reshape(errors.shape)
    leverage, axes = np.linalg.eigh(errors.swapaxes(1, 2) @ weighted)
    leverage = leverage.clip(1e-12, 1 - 1e-8)[:, None]
    axes = weighted @ axes / np.sqrt(leverage)
    along = (axes * residuals.reshape(n, -1, 1)).sum(axis=1, keepdims=True)

    def change(power: float) -> Floats:
        return np.asarray(np.expm1(power * np.log1p(-leverage)))

    plain = terms.weigh(stratum, residuals)
    linear, squared = (
        plain + (axes * along * change(power)).sum(axis=2).reshape(plain.shape)
        for power in (-1 / 2, -1 / 4)
    )
    spared = (axes * np.sqrt(-change(1 / 2) * weight)).reshape(*shape, -1)
    return linear, _squares(rows, np.concatenate([squared, spared], axis=3))


def _add_by_family(total: Floats, family: Ints, scores: Floats) -> None:
    if len(family) >= len(total):
        total += group_sums(scores, family, len(total))
    else:
        families, place = np.unique(family, return_inverse=True)
        total[families] += group_sums(scores, place, len(families))
