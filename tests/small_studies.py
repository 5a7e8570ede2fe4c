"""Hard little likelihood problems, and a general optimiser to check their answers."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize

import mfam


def small_study(seed, gaps=0.0):
    """15-50 families, 1-3 traits of wildly different scales, 2-4 roles, and often a singular C."""
    rng = np.random.default_rng(seed)
    n, q = rng.integers(15, 51), rng.integers(1, 4)
    roles = list(
        rng.choice(["father", "mother", "son", "daughter"], rng.integers(2, 5), replace=False)
    )
    rank = rng.integers(0, q * len(roles) + 1)
    effects = (
        rng.normal(size=(n, rank)) @ rng.normal(size=(rank, len(roles) * q)) / np.sqrt(max(rank, 1))
    )
    scale, tables = 10 ** rng.uniform(-6, 6, q), []
    for role, effect in zip(roles, np.split(effects, len(roles), axis=1), strict=True):
        size = rng.random(n) < 0.85 if role in ("father", "mother") else rng.poisson(1.7, n)
        family = np.repeat(np.arange(n), size)
        noise = rng.normal(size=(len(family), q)) @ (np.eye(q) + 0.4 * rng.normal(size=(q, q)))
        values = pd.DataFrame((effect[family] + noise + 3) * scale, columns=list("xyz"[:q]))
        tables.append(values.assign(family=family, role=role))
    table = pd.concat(tables, ignore_index=True)
    table[list("xyz"[:q])] = table[list("xyz"[:q])].mask(rng.random((len(table), q)) < gaps)
    return mfam.from_long(
        table, family="family", role="role", traits=dict.fromkeys(roles, tuple("xyz"[:q]))
    )


def plated_pairs(rng, crossed=False, n_pairs=80, rho=0.3):
    """Pairs of sibs, four people to a plate: two whole pairs or, if crossed, any four."""
    family, plate = np.arange(2 * n_pairs) // 2, np.arange(2 * n_pairs) // 4
    plate = rng.permutation(plate) if crossed else plate
    x = np.sqrt(rho) * rng.normal(size=n_pairs)[family] + rng.normal(size=n_pairs // 2)[plate]
    x += np.sqrt(1 - rho) * rng.normal(size=len(x))
    names = {"family": family.astype(str), "plate": [f"p{number}" for number in plate]}
    return pd.DataFrame({**names, "role": "son", "x": x})


def gain_from_bfgs(fit, rng):
    """How far BFGS climbs from the fit, on unconstrained square roots of C and A.

    It starts at the answer, and again just beside it: a root with a zero column is stationary.
    """
    source = fit._source
    layout, fitted = source.layout, source.fitted
    free = layout.numbers[1] >= 0

    def negative(x):
        between, within = x.reshape(2, layout.width, -1)
        point = source.objective.at(
            layout.pack(between @ between.T, (within * free) @ (within * free).T)
        )
        if point is None:
            return 1e10, np.zeros_like(x)
        slope = layout.unpack(point.score / layout.multiplicity)
        return -point.value, -2 * np.ravel(
            [slope.between @ between, slope.within @ (within * free) * free]
        )

    def root(matrix):
        values, vectors = linalg.eigh(matrix)
        return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T

    start = np.ravel([root(fitted.between), root(fitted.within)])
    starts = start, start + 1e-4 * rng.normal(size=len(start))
    lowest = min(
        optimize.minimize(negative, x, jac=True, options={"maxiter": 200}).fun for x in starts
    )
    return -lowest - source.point.value
