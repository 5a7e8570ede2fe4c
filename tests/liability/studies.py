"""Studies of normal liabilities that are cut into categories."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

import mfam
from tests import pedigrees


def cut(liability, proportions, predictor=0.0):
    """Categories from 0, which have about these proportions. The predictor has mean 0."""
    thresholds = ndtri(np.cumsum(proportions)[:-1]) * np.sqrt(1 + np.var(predictor))
    return np.searchsorted(thresholds, (liability.T + predictor).T) * 1.0


def binary(prevalence):
    return [1 - prevalence, prevalence]


def read(table, values, **options):
    """A table with a column of `values` for each trait, all of them ordinal."""
    names = [f"t{n}" for n in range(values.shape[1])]
    table = pd.concat([pd.DataFrame(table), pd.DataFrame(values, columns=names)], axis=1)
    return mfam.from_long(table, family="family", traits=names, ordinal=names, **options)


def sibships(sizes, rho, proportions, rng, slope=0.0, copies=1):
    """Sibs whose liability rises with an age that they largely share. Copies are independent."""
    family = np.repeat(np.arange(len(sizes)), sizes)
    noise = rng.standard_normal((len(family), copies))
    if rho >= 0:
        shared = rng.standard_normal((len(sizes), copies))[family]
        liability = np.sqrt(rho) * shared + np.sqrt(1 - rho) * noise
    else:  # Pairs only.
        liability = noise
        liability[1::2] = rho * noise[::2] + np.sqrt(1 - rho**2) * noise[1::2]
    age = 0.9 * rng.standard_normal(len(sizes))[family] + 0.44 * rng.standard_normal(len(family))
    values = cut(liability, proportions, slope * age)
    return read({"family": family, "age": age}, values, covariates="age")


def parents_and_children(n, rho, prevalences, rng, copies=1):
    """A mother and 1 + Poisson(1) children, whose liabilities all have one correlation."""
    family = np.append(np.arange(n), np.repeat(np.arange(n), 1 + rng.poisson(1, n)))
    shared, noise = (rng.standard_normal((m, copies)) for m in (n, len(family)))
    liability = np.sqrt(rho) * shared[family] + np.sqrt(1 - rho) * noise
    parts = zip(np.split(liability, [n]), prevalences, strict=True)
    values = np.vstack([cut(part, binary(prevalence)) for part, prevalence in parts])
    role = np.where(np.arange(len(family)) < n, "mother", "child")
    return read({"family": family, "role": role}, values, role="role")


def in_pedigree(people, liability, proportions, n_ordinal=None):
    """The first `n_ordinal` traits, or all of them, are cut."""
    values = liability.copy()
    values[:, :n_ordinal] = cut(liability[:, :n_ordinal], proportions)
    names = [f"t{n}" for n in range(values.shape[1])]
    return pedigrees.read(people.table(values), ordinal=names[:n_ordinal])
