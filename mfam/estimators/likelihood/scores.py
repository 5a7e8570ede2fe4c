"""Each family's score, from which come its influence and the sandwich."""

from collections.abc import Iterable

import numpy as np

from mfam._linalg import chunks, group_sums
from mfam._typing import Floats, Ints
from mfam.estimators.likelihood.means import FittedMeans
from mfam.estimators.likelihood.terms import Mixture, Terms
from mfam.inference.information import Strata

#: With more families than this for each slope, leverage changes no error by half a per cent.
_FAMILIES_PER_SLOPE = 100


def family_scores(
    batches: Iterable[Terms], fitted: FittedMeans, onto: Floats, n_families: int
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
    terms: Terms, stratum: Ints, rows: Strata, residuals: Floats, errors: Floats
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
