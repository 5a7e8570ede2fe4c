"""Prints mfam/datasets/simulated.csv: python -m tests.simulations.example."""

import numpy as np
import pandas as pd

from mfam import design

TRAITS = ["height", "weight", "pressure"]
HERITABILITY = np.array([0.7, 0.5, 0.3])
GENETIC = np.array([[1, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 1]])
ENVIRONMENTAL = np.array([[1, 0.3, 0], [0.3, 1, 0.2], [0, 0.2, 1]])
#: For each trait: a woman's mean at 40, the standard deviation, and the effects of sex and a year.
MEAN, SD, MALE, YEAR = np.array([[164, 66, 120], [6.5, 10, 12], [13, 13, 4], [0, 0.25, 0.45]])


def simulated_study(rng):
    genes = GENETIC * np.sqrt(np.outer(HERITABILITY, HERITABILITY))
    person = genes + ENVIRONMENTAL * np.sqrt(np.outer(1 - HERITABILITY, 1 - HERITABILITY))
    roles = ("father", "mother", "child")
    pairs = [(role, "child") for role in roles]
    model = design.Model(
        dict.fromkeys(pairs, genes / 2), traits=dict.fromkeys(roles, TRAITS), within_person=person
    )
    table = design.simulate(
        model, design.Sizes.brass("us", parents=roles[:2]), 300, rng=rng
    ).to_pandas()
    child, n = table["role"] == "child", len(table)
    male = np.where(child, rng.random(n) < 0.5, table["role"] == "father")
    age = rng.integers(48, 68, 300)[pd.factorize(table["family"])[0]] + rng.integers(-3, 4, n)
    age = np.where(child, age - rng.integers(20, 28, n), age)
    table[TRAITS] = MEAN + SD * table[TRAITS] + np.outer(male, MALE) + np.outer(age - 40, YEAR)
    table.insert(2, "sex", np.where(male, "male", "female"))
    table.insert(3, "age", age)
    table["family"] = "sim" + table["family"].str.zfill(3)
    return table[child | (rng.random(n) > 0.1)].round(1)


if __name__ == "__main__":
    print(simulated_study(np.random.default_rng(0)).to_csv(index=False), end="")
