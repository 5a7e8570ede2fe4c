"""Intraclass intervals and p-values in small studies: python -m tests.simulations.small_samples."""

import numpy as np
import pandas as pd

import mfam
from mfam import design
from mfam.families.members import Members
from mfam.inference.entries import Entries
from mfam.results.source import Resampling
from mfam.results.tables import Table, bound
from tests.simulations.common import per_cent

BRASS = design.Sizes.brass("us", children=("a", "b"), each=1)
DESIGNS = {
    "25 small sibships": lambda rng: BRASS.draw(25, rng=rng).to_numpy()[:, 0],
    "15 sibships of about 40": lambda rng: 2 + rng.negative_binomial(3, 3 / 41, 15),
    "25 sibships of about 40": lambda rng: 2 + rng.negative_binomial(3, 3 / 41, 25),
    "300 only children, 10 pairs": lambda rng: np.repeat([1, 2], [300, 10]),
}


def sibships(sizes, rho, n_traits, rng, person=None, n_covariates=0):
    """Independent traits; or, with `person`, each odd one correlates so with the one before."""
    family = np.repeat(np.arange(len(sizes)), sizes)

    def draw(n):
        shared = rng.normal(size=(len(sizes), n))[family]
        return np.sqrt(rho) * shared + np.sqrt(1 - rho) * rng.normal(size=(len(family), n))

    values = draw(n_traits)
    if person is not None:
        values[:, 1::2] = person * values[:, ::2] + np.sqrt(1 - person**2) * values[:, 1::2]
    columns = rng.normal(size=(len(family), n_covariates))
    columns += rng.normal(size=(len(sizes), n_covariates))[family]
    values += columns.sum(axis=1, keepdims=True)
    names = tuple(f"t{n}" for n in range(n_traits))
    covariates = {f"c{n}": column for n, column in enumerate(columns.T)}
    members = Members(family, names, values, covariates)
    return mfam.Families({"child": members}, pd.RangeIndex(len(sizes))), list(covariates)


def tails(limits, truth):
    """Whether the truth is below, and above, each interval."""
    return np.column_stack([truth < limits[0], truth > limits[1]])


def cell(misses):
    below, above = per_cent(misses)
    return f"{100 - below - above:.1f} ({below:.1f}, {above:.1f})"


def same_trait(
    draw, rho, rng, n_covariates=0, n_fits=40, n_traits=500, interval="small_sample", **options
):
    misses = []
    for _ in range(n_fits):
        families, adjust = sibships(draw(rng), rho, n_traits, rng, n_covariates=n_covariates)
        fit = mfam.estimate(families, cross_traits=False, adjust=adjust, **options)
        block = fit.intraclass(interval=interval)
        misses.append(tails([block.lower.values, block.upper.values], rho))
    return np.concatenate(misses)


def across_traits(draw, rho, person, rng, n_fits=60, n_traits=400, **options):
    misses, first = [], np.arange(0, n_traits, 2)
    for _ in range(n_fits):
        fit = mfam.estimate(sibships(draw(rng), rho, n_traits, rng, person)[0], **options)
        table = Table(fit._source, Entries(("child", "child"), first, first + 1))
        (block,) = bound([table], 0.95, "small_sample", Resampling())
        misses.append(tails(block.limits, rho * person))
    return np.concatenate(misses)
