"""The first pass of `adaptive`: a rough heritability, by which to weight the people."""

import numpy as np

from mfam._linalg import divide
from mfam._typing import Floats
from mfam.estimators.relatives.kinship import Kinship
from mfam.estimators.relatives.projection import Weighting
from mfam.estimators.relatives.subsets import observed, patterns

#: The first pass has the weights of this ratio of genetic to other variance, and so many probes.
_RATIO, _PROBES = 0.5, 16


def rough_heritabilities(kinship: Kinship, values: Floats, design: Floats) -> Floats:
    """For each trait, the unbiased forms with the two kernels I and A, on a sample of pedigrees."""
    rng = np.random.default_rng(0)
    piece = next(kinship.samples(kinship.everyone.by_pedigree, rng)).piece
    additive, values, found = piece.additive, values[piece.people], np.zeros(values.shape[1])
    noise = rng.choice([-1.0, 1.0], (len(piece) + additive.n_nodes, _PROBES))
    probes = noise[: len(piece)], additive.inherit(noise[len(piece) :])
    group, masks = patterns(values)
    for number, present in enumerate(masks):
        weighting = Weighting(piece, _RATIO, present, additive.inverse(_RATIO, present), design[:0])
        weighting, traits = weighting.alone(design[piece.people]), np.flatnonzero(group == number)
        residuals = [weighting @ own for own in (observed(values, present, traits), *probes)]
        forms, *expected = (
            np.array([(own * own).sum(axis=0), (own * (additive @ own)).sum(axis=0)])
            for own in residuals
        )
        parts = np.linalg.lstsq(np.mean(expected, axis=2).T, forms, rcond=None)[0]
        found[traits] = divide(parts[1], parts.sum(axis=0))
    return found


def working_heritability(rough: Floats) -> float:
    """Their mean, to the nearest 0.05. Efficiency changes little over such a step."""
    return float(np.clip(np.round(20 * np.clip(rough, 0, 1).mean()), 1, 18) / 20)
