"""Each family's score, from which come its influence and the sandwich."""

from collections.abc import Sequence

import numpy as np

from mfam._linalg import chunks, group_sums
from mfam._typing import Floats, Ints
from mfam.estimators.likelihood.objective import Point, fitting_loss
from mfam.estimators.likelihood.vectors import Batch, outer_products
from mfam.inference.information import Strata

#: With more families than this for each slope, leverage changes no error by half a per cent.
_FAMILIES_PER_SLOPE = 100


def family_scores(point: Point, batches: Sequence[Batch], onto: Floats, n_families: int) -> Floats:
    """The scores for theta and then for the coefficients, times `onto`, on (family, column)."""
    means, layout = point.objective.means, point.objective.layout
    n_slopes = np.bincount(means.slot).max() - 1
    levered = n_families < _FAMILIES_PER_SLOPE * n_slopes
    total = np.zeros((n_families, onto.shape[1]))
    for batch in batches:
        strata, n_rows = batch.strata, len(batch.stratum)
        white, _ = strata.whiteners(point.components)
        precisions = white.swapaxes(1, 2) @ white
        expected = strata.chain(precisions) @ onto[: len(layout)] / 2
        scores = np.empty((n_rows, onto.shape[1]))
        cost = (batch.design.shape[1] + batch.values.shape[1]) ** 2
        for run in chunks(n_rows, cost, 1 << 19):
            own, weight = batch.stratum[run], batch.weight[run]
            rows = Strata(layout, weight, strata.shared[own], strata.load[own])
            design = batch.design[run].reshape(len(own), strata.n_layers, -1)
            fitted = design.reshape(-1, design.shape[2]) @ point.coefficient_matrix
            residuals = batch.values[run] - fitted.reshape(len(own), -1)
            if levered:
                zz = outer_products(batch.design[run], residuals).zz
                loss = fitting_loss(rows, zz, point.spread)
                squared, linear, left = _unlevered(white[own], residuals, loss, weight)
                centre = rows.chain(left) @ onto[: len(layout)] / 2
            else:
                squared = linear = np.einsum("rij,rj->ri", precisions[own], residuals)
                centre = expected[own] * weight[:, None]
            linear = linear.reshape(rows.load.shape)
            slopes = np.einsum("rlb,rlb->rb", design[..., means.column], linear[..., means.slot])
            scores[run] = np.hstack([_squares(rows, squared), slopes]) @ onto - centre
        _add_by_family(total, batch.family, scores)
    return total


def _squares(rows: Strata, weighted: Floats) -> Floats:
    """Half of `Strata.chain` of each row's outer product, without making that product."""
    weighted, (between, within) = weighted.reshape(rows.load.shape), rows.layout.triangles
    shared, own = weighted.sum(axis=1) * rows.shared[:, None], weighted * np.sqrt(rows.load)
    parts = (
        shared[:, between[0]] * shared[:, between[1]],
        np.einsum("rlp,rlp->rp", own[..., within[0]], own[..., within[1]]),
    )
    return np.hstack(parts) * (rows.layout.multiplicity / 2)


def _unlevered(
    white: Floats, residuals: Floats, loss: Floats, weight: Floats
) -> tuple[Floats, Floats, Floats]:
    """Weighted residuals that allow for the slopes that were fitted to them.

    A whitened residual with leverage h has variance 1 - h, and carries that share of a row's
    information about theta. Its square has the variance 2 (1 - h)^2, and so is divided by the root
    of 1 - h. For the slopes' own scores it is the residual that is divided.

    Returns:
        The residuals to be squared, those for the slopes, and what the squares are expected to be.
    """
    leverage, axes = np.linalg.eigh(
        white @ loss @ white.swapaxes(1, 2) / weight.clip(0.5)[:, None, None]
    )
    left, back = np.maximum(1 - leverage, 1e-8), white.swapaxes(1, 2) @ axes
    whitened = np.einsum("ri,rij->rj", residuals, back)
    squared, linear = (np.einsum("rij,rj->ri", back, whitened / left**p) for p in (1 / 4, 1 / 2))
    return (
        squared,
        linear,
        (back * (weight[:, None] * np.sqrt(left))[:, None]) @ back.swapaxes(1, 2),
    )


def _add_by_family(total: Floats, family: Ints, scores: Floats) -> None:
    if len(family) >= len(total):
        total += group_sums(scores, family, len(total))
    else:
        families, place = np.unique(family, return_inverse=True)
        total[families] += group_sums(scores, place, len(families))
