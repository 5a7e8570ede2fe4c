"""Prints mfam/datasets/simulated_pedigree.csv: python -m tests.simulations.example_pedigree."""

import numpy as np

from tests import pedigrees
from tests.simulations.example import (
    ENVIRONMENTAL,
    GENETIC,
    HERITABILITY,
    MALE,
    MEAN,
    SD,
    TRAITS,
    YEAR,
)


def simulated_pedigree(rng):
    people = pedigrees.human(80, rng, twins=0.08)
    genes = GENETIC * np.sqrt(np.outer(HERITABILITY, HERITABILITY))
    person = genes + ENVIRONMENTAL * np.sqrt(np.outer(1 - HERITABILITY, 1 - HERITABILITY))
    # Founders who marry in are as old as their children's other parent.
    generation = np.where(np.arange(len(people)) < 160, 0, 1)
    generation[(people.father >= 0) & (generation[people.father] == 1)] = 2
    age = 74 - 25 * generation + rng.integers(-4, 5, len(people))
    age = np.where(people.twin >= 0, age[people.twin], age)
    values = MEAN + SD * people.traits(genes, rng, phenotypic=person)
    table = people.table(values + np.outer(people.sex, MALE) + np.outer(age - 40, YEAR))
    table.insert(5, "age", age)
    table.columns = [*table.columns[:6], *TRAITS]
    return table.astype({"twin": "Int64"}).round(1)


if __name__ == "__main__":
    print(simulated_pedigree(np.random.default_rng(0)).to_csv(index=False), end="")
