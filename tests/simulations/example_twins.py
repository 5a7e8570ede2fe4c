"""Prints mfam/datasets/simulated_twins.csv: python -m tests.simulations.example_twins."""

import numpy as np
import pandas as pd

from tests.mixed.studies import twin_values


def covariance(variances, correlations):
    sd = np.sqrt(variances)
    return np.outer(sd, sd) * np.array(correlations)


def simulated_twins(n_pairs, rng):
    genetic = covariance([0.8, 0.6, 0.6], [[1, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 1]])
    residual = covariance([0.2, 0.4, 0.4], [[1, 0.2, 0], [0.2, 1, 0.1], [0, 0.1, 1]])
    twins = twin_values(n_pairs, rng, genetic, residual)
    identical, male = (twins.role == "mz").to_numpy(), rng.integers(2, size=len(twins))
    male = np.where(identical, male[::2].repeat(2), male)
    age = rng.integers(20, 61, n_pairs).repeat(2)
    own = pd.DataFrame(
        {
            "sex": np.array(["F", "M"])[male],
            "height": (164 + 13 * male + 6.5 * twins.t0).round(1),
            "weight": (64 + 14 * male + 0.2 * (age - 40) + 9 * twins.t1).round(1),
            "asthma": np.where(twins.t2 > 1.036, "yes", "no"),
        }
    )
    pairs = {"pair": np.arange(n_pairs) + 1, "zyg": twins.role[::2].str.upper(), "age": age[::2]}
    columns = {f"{name}{n + 1}": own[name][n::2] for name in own for n in range(2)}
    return pd.DataFrame({name: np.asarray(column) for name, column in (pairs | columns).items()})


if __name__ == "__main__":
    print(simulated_twins(1000, np.random.default_rng(0)).to_csv(index=False), end="")
