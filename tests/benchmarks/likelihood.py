"""The likelihood beside R's packages: python -m tests.benchmarks.likelihood."""

from functools import partial

import mfam
from tests.benchmarks.common import blocks, in_r, peak_bytes, read, row, seconds, study
from tests.simulations.common import main, show


def fitted(table):
    fit = mfam.maximum_likelihood(read(table), progress=False)
    blocks(fit)
    return fit


def likelihood():
    rows = []
    for work, table, package, target in (
        ("one trait, 100,000 sibships", study(100_000, 1), "lme4", 1 / 50),
        (
            "parent and sibs, 5 traits, 10,000 families",
            study(10_000, 5, ["mother"]),
            "lavaan",
            1 / 20,
        ),
        ("the same, 2 traits", study(10_000, 2, ["mother"]), "OpenMx", 1 / 10),
        ("the same, 20 traits", study(10_000, 20, ["mother"]), None, 1),
    ):
        (ours,), fit = seconds(partial(fitted, table), rounds=7 if package else 1), fitted(table)
        theirs, loglik = (in_r(package, table) or (None, None)) if package else (60, None)
        memory = f"{peak_bytes(partial(fitted, table)) / 1e6:.0f} MB"
        gap = "" if loglik is None else f"{fit.loglik - loglik:.0e}"
        rows.append(
            row(work, ours, package or "a minute", theirs, target, memory)
            | {"our log-likelihood less theirs": gap}
        )
    show("Maximum likelihood", rows)


if __name__ == "__main__":
    main(likelihood)
