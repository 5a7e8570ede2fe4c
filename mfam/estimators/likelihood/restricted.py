"""The information of the restricted likelihood.

With P the precision from which the fixed effects are projected out, it is tr(P dV_p P dV_q) / 2.
Multiplied out, that is `Point.information`, less twice `Point.lost_information`, plus `overlap`.
"""

from collections.abc import Iterator

import numpy as np

from mfam._linalg import chunks
from mfam._typing import Floats, Ints
from mfam.estimators.likelihood.objective import Point
from mfam.estimators.likelihood.vectors import Batch
from mfam.inference.information import summed_outer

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
