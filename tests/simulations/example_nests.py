"""Prints mfam/datasets/simulated_nests.csv: python -m tests.simulations.example_nests."""

import numpy as np

from tests.mixed.studies import fostered, matrix, values_of


def simulated_nests(rng):
    birds, nest, year = fostered(180, 6, rng)
    values = values_of(
        birds,
        rng,
        matrix([0.4, 0.2], 0.5),
        matrix([0.4, 0.35], 0.2),
        nest=(nest, matrix([0.15, 0.35], 0.7)),
        year=(year, matrix([0.05, 0.1], 0.5)),
    )
    values = [16.8, 11.0] + np.outer(birds.sex, [0.5, 0.4]) + values * [0.55, 0.9]
    table = birds.table(values, nest=[f"N{n + 1}" for n in nest], year=2015 + year)
    table = table.rename(columns={"t0": "tarsus", "t1": "mass"}).astype({"year": "Int64"})
    table.loc[nest < 0, ["nest", "year"]] = None
    bred = np.isin(table["id"], table[["father", "mother"]])
    columns = ["id", "father", "mother", "sex", "nest", "year", "tarsus", "mass"]
    return table.loc[bred | birds.measured, columns].round(2)


if __name__ == "__main__":
    print(simulated_nests(np.random.default_rng(0)).to_csv(index=False), end="")
