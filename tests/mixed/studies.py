"""Studies with nests, years, culling, selection, inbreeding and repeated records."""

import numpy as np
import pandas as pd

from mfam.pedigree.additive import RelationshipMatrix
from tests import pedigrees


def matrix(variances, correlation=0.0):
    sd = np.sqrt(np.atleast_1d(variances))
    return np.outer(sd, sd) * np.where(np.eye(len(sd)), 1, correlation)


def correlated(noise, covariance):
    values, vectors = np.linalg.eigh(covariance)
    return noise @ (vectors * np.sqrt(values.clip(0))).T


def effects(levels, covariance, rng):
    """An independent effect for each level, as a row for each of `levels`."""
    codes = pd.factorize(np.asarray(levels))[0]
    return correlated(rng.standard_normal((codes.max() + 1, len(covariance))), covariance)[codes]


def breeding_values(people, covariance, rng):
    additive = RelationshipMatrix(people.pedigree, np.arange(len(people)))
    noise = rng.standard_normal((additive.n_nodes, len(covariance)))
    return correlated(additive.breeding_values(noise), covariance)


def values_of(people, rng, genetic, residual, **factors):
    """Traits for everyone. Each factor is its levels and its covariance."""
    values = breeding_values(people, genetic, rng) + effects(np.arange(len(people)), residual, rng)
    return values + sum(effects(*factor, rng) for factor in factors.values())


def fostered(n_broods, n_years, rng):
    """Broods of some six chicks, half of whom swap nests. Most breeders were chicks before.

    Returns the birds, and each one's rearing nest and year; -1 for those who came as adults.
    """
    birds, nest, year = pedigrees.Population(rng), np.empty(0, int), np.empty(0, int)
    chicks, per_year = np.empty(0, int), n_broods // n_years // 2 * 2
    for season in range(n_years):
        breeders = []
        for sex in (1, 0):
            local = birds.rng.permutation(chicks[birds.sex[chicks] == sex])[: per_year * 3 // 5]
            arrived = birds.founders(per_year - len(local) + 1, sex, measured=0)[1:]
            breeders.append(birds.rng.permutation(np.append(local, arrived)))
        brood = np.repeat(np.arange(per_year), 3 + birds.rng.poisson(3, per_year))
        chicks = birds.add(breeders[0][brood], breeders[1][brood])
        adults = np.full(chicks[0] - len(nest), -1)
        reared_in = season * per_year + (brood ^ (np.arange(len(brood)) % 2))
        nest = np.concatenate([nest, adults, reared_in])
        year = np.concatenate([year, adults, np.full(len(chicks), season)])
    return birds, nest, year


def with_nests(n_people, rng, genetic, nests, years, residual):
    birds, nest, year = fostered(n_people // 6, 6, rng)
    values = values_of(birds, rng, genetic, residual, nest=(nest, nests), year=(year, years))
    return birds.families(values, nest=nest, year=year)


def culled(n_people, rng, genetic, residual):
    """The second trait is unrecorded for the lowest 30% on the first."""
    people = pedigrees.human(n_people // 18, rng)
    values = values_of(people, rng, genetic, residual)
    values[values[:, 0] < np.quantile(values[:, 0], 0.3), 1] = np.nan
    return people.families(values)


def selected(n_people, rng, genetic, residual, generations=5):
    return pedigrees.read(selected_table(n_people, rng, genetic, residual, generations))


def selected_table(n_people, rng, genetic, residual, generations):
    """Each generation's parents are the best fifth of males, and half of females, on one trait."""
    size, people = n_people // generations, pedigrees.Population(rng)
    latest = people.founders(size, np.arange(size) % 2)
    genes = effects(latest, genetic, rng)
    values = genes + effects(latest, residual, rng)
    for _ in range(generations - 1):
        ranked = latest[np.argsort(-values[latest, 0])]
        best = [ranked[people.sex[ranked] == sex][: size // n] for sex, n in ((1, 10), (0, 4))]
        couples = np.repeat([rng.choice(best[0], len(best[1])), best[1]], 4, axis=1)
        latest = people.add(*couples)
        # The pedigree gives the Mendelian sampling terms their right variance under inbreeding.
        drift = breeding_values(people, genetic, rng)
        mendelian = drift[latest] - drift[couples].mean(axis=0)
        genes = np.vstack([genes, genes[couples].mean(axis=0) + mendelian])
        values = np.vstack([values, genes[latest] + effects(latest, residual, rng)])
    return people.table(values)


def inbred(n_people, rng, genetic, residual, generations=5):
    """Lines kept by mating brother with sister, of which the last generation is measured."""
    people, n_lines = pedigrees.Population(rng), n_people // 5
    couples = people.founders(n_lines, 1, measured=0), people.founders(n_lines, 0, measured=0)
    for _ in range(generations):
        couples = people.add(*couples, 1, measured=0), people.add(*couples, 0, measured=0)
    people.add(*np.repeat(couples, 5, axis=1))
    return people.families(values_of(people, rng, genetic, residual))


def repeated(n_people, rng, genetic, permanent, residual):
    """One to four records of each person."""
    people = pedigrees.human(n_people // 18, rng)
    table = people.table(values_of(people, rng, genetic, permanent))
    table = table.loc[table.index.repeat(rng.integers(1, 5, len(table)))].reset_index(drop=True)
    table[[f"t{n}" for n in range(len(genetic))]] += effects(table.index, residual, rng)
    return pedigrees.read(table, repeats="keep")


def hard(rng):
    """A study of 2 to 5 traits, with gaps, odd scales, and components that are zero or singular."""
    p = int(rng.integers(2, 6))

    def component():
        rank = rng.choice([0, 1, p], p=[0.3, 0.3, 0.4])
        factor = rng.standard_normal((p, rank)) * (rng.random((p, 1)) > 0.2)
        return factor @ factor.T / max(rank, 1) * rng.uniform(0.05, 1)

    n = int(rng.choice([80, 150, 300]))
    birds, nest, _ = fostered(n // 6, 3, rng)
    residual = matrix(rng.uniform(0.1, 1, p), rng.uniform(0, 0.9))
    values = values_of(birds, rng, component(), residual, nest=(nest, component()))
    values = (values + rng.normal(0, 100, p)) * 10.0 ** rng.uniform(-6, 6, p)
    values[rng.random(values.shape) < rng.uniform(0, 0.4)] = np.nan
    options = {"random": ["nest"][: rng.integers(2)], "model": rng.choice(["AE", "AE", "ACE"])}
    return birds.families(values, nest=nest), options | {"reml": bool(rng.random() < 0.8)}
