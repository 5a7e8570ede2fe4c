"""The liability scale beside its peers: python -m tests.benchmarks.liability."""

import time

import numpy as np
import pandas as pd

import mfam
from tests.benchmarks.common import blocks, in_r, row, seconds, study, traits_of
from tests.simulations.common import main, show


def analyse(table, ordinal, adjust=()):
    traits = traits_of(table)
    families = mfam.from_long(
        table,
        family="family",
        role="role" if "role" in table else None,
        traits=traits,
        covariates=adjust,
        ordinal=traits if ordinal else None,
    )
    return blocks(mfam.estimate(families, adjust=adjust, covariance="sandwich"))


def against_peers():
    rng, adjust = np.random.default_rng(0), ["age", "male"]
    table = study(333_333, 10)
    table = table.assign(age=rng.normal(size=len(table)), male=rng.integers(2, size=len(table)))
    cut = table.assign(**{name: table[name] + 0.3 * table.age > 1.5 for name in traits_of(table)})
    ours, theirs = seconds(
        lambda: analyse(cut, True, adjust),
        lambda: analyse(table, False, adjust),
        rounds=2,
        clock=time.process_time,
    )
    rows = [
        row(
            "a million people, ten binary traits, two covariates",
            ours,
            "the sandwich on continuous traits",
            theirs,
            10,
        )
    ]
    twins = study(10_000, 1, size=2)
    twins = pd.DataFrame(
        {
            "family": twins.family,
            "role": np.where(twins.family % 2, "mz", "dz"),
            "t0": (twins.t0 > 2) * 1,
        }
    )
    (ours,), peer = seconds(lambda: analyse(twins, True)), in_r("mets", twins)
    rows.append(row("10,000 twin pairs, 6% affected", ours, "bptwin, of mets", peer and peer[0], 1))
    show("The liability scale", rows)


if __name__ == "__main__":
    main(against_peers)
