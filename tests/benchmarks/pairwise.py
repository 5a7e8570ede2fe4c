"""Pairwise fits beside the sandwich on complete data: python -m tests.benchmarks.pairwise."""

import time
from functools import partial

import mfam
from tests.benchmarks.common import growth_row, peak_bytes, read, row, seconds, study, with_gaps
from tests.simulations.common import main, show


def summary(table, **options):
    return mfam.estimate(read(table), progress=False, **options).summary()


def pairwise():
    rows = []
    for parents in ((), ("mother",), ("father", "mother")):
        table = study(1000, 30, parents)
        run = partial(summary, with_gaps(table, 0.05), missing="pairwise")
        peer = partial(summary, table, covariance="sandwich")
        ours, theirs = seconds(run, peer, clock=time.process_time)
        work = f"{', '.join([*parents, 'children'])}: {len(peer()):,} entries"
        rows.append(row(work, ours, "complete data", theirs, 25, f"{peak_bytes(run) / 1e6:.0f} MB"))
    show("30 traits with 5% gaps in 1,000 families, in CPU time", rows)


def growth():
    rows = []
    for n in (1000, 10_000):
        tables = (with_gaps(study(size, 30), 0.05) for size in (n, 10 * n))
        runs = [partial(summary, table, missing="pairwise") for table in tables]
        rows.append(growth_row(f"{n:,} to {10 * n:,} sibships", runs, 3 if n == 1000 else 1))
    show("Ten times the families, with 30 traits and 5% gaps, in CPU time", rows)


if __name__ == "__main__":
    main(pairwise, growth)
