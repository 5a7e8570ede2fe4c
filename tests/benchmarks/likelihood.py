"""The likelihood beside R's packages: python -m tests.benchmarks.likelihood."""

import time
from functools import partial

import mfam
from tests.benchmarks.common import (
    blocks,
    growth_row,
    in_r,
    peak_bytes,
    read,
    row,
    seconds,
    study,
    with_gaps,
)
from tests.simulations.common import main, show


def fitted(table, missing="drop"):
    fit = mfam.maximum_likelihood(read(table), missing=missing, progress=False)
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


def gaps():
    rows = []
    for n_families, n_traits, target in ((200, 3, 1 / 10), (5000, 3, 1 / 10), (10_000, 10, 1)):
        run = partial(fitted, with_gaps(study(n_families, n_traits)), "use")
        (ours,) = seconds(run, rounds=5 if n_traits == 3 else 2, clock=time.process_time)
        theirs, loglik = in_r("lavaan_gaps", with_gaps(study(n_families, 3))) or (None, None)
        work, memory = (
            f"{n_traits} traits, {n_families:,} sibships",
            f"{peak_bytes(run) / 1e6:.0f} MB",
        )
        gap = f"{run().loglik - loglik:.0e}" if loglik and n_traits == 3 else ""
        rows.append(
            row(work, ours, "lavaan, 3 traits", theirs, target, memory)
            | {"our log-likelihood less theirs": gap}
        )
    show("With 10% gaps, in CPU time", rows)


def growth():
    rows = []
    for work, small, large in (
        ("3 traits, 10,000 to 100,000 sibships", study(10_000, 3), study(100_000, 3)),
        ("10 traits, 1,000 to 10,000 sibships", study(1000, 10), study(10_000, 10)),
        ("10 traits, 10,000 to 100,000 sibships", study(10_000, 10), study(100_000, 10)),
        (
            "10 traits, 50 sibships of 200 to 2,000",
            study(50, 10, size=200),
            study(50, 10, size=2000),
        ),
    ):
        runs = [partial(fitted, with_gaps(table), "use") for table in (small, large)]
        rows.append(growth_row(work, runs, 1 if len(large) > 2e5 and "10 traits" in work else 3))
    show("Ten times the data, with 10% gaps, in CPU time", rows)


if __name__ == "__main__":
    main(likelihood, gaps, growth)
