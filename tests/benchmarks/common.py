"""Tables of any size, and the timing of mfam beside a peer."""

import gc
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import mfam


def study(n_families, n_traits, parents=(), size=None, seed=0):
    """Sibships of 1 + Poisson(2), or of one size, sorted by family. A row for each person."""
    rng = np.random.default_rng(seed)
    sizes = 1 + rng.poisson(2, n_families) if size is None else np.full(n_families, size)
    family = np.repeat(np.arange(n_families), sizes + len(parents))
    shared = rng.standard_normal((n_traits, n_families))
    columns = {
        f"t{n}": 0.8 * own[family] + rng.standard_normal(len(family))
        for n, own in enumerate(shared)
    }
    table = pd.DataFrame({"family": family, **columns})
    if parents:
        place = np.arange(len(family)) - np.searchsorted(family, family)
        table["role"] = np.array([*parents, "child"])[np.minimum(place, len(parents))]
    return table


def traits_of(table):
    return [name for name in table if name.startswith("t")]


def with_gaps(table, share=0.1):
    """Some of the values are missing, at random."""
    traits = traits_of(table)
    gaps = np.random.default_rng(1).random((len(table), len(traits))) < share
    return table.assign(**table[traits].mask(gaps)).dropna(how="all", subset=traits)


def read(table, **options):
    role = "role" if "role" in table else None
    return mfam.from_long(table, family="family", role=role, traits=traits_of(table), **options)


def blocks(fit):
    """Every block, with its errors and intervals."""
    return [fit.intraclass(a) if a == b else fit.interclass(a, b) for a, b in fit.pairs]


def analyse(table, **options):
    return blocks(mfam.estimate(read(table), **options))


def seconds(*calls, rounds=5, clock=time.perf_counter):
    """The best time of each call. They take turns, so that a busy spell hits all alike."""
    best = [np.inf] * len(calls)
    for _ in range(rounds):
        for place, call in enumerate(calls):
            gc.collect()
            start = clock()
            call()
            best[place] = min(best[place], clock() - start)
    return best


def peak_bytes(call):
    """The most that Python and NumPy held at once during a call, beyond what they held before."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def in_r(package, table):
    """The seconds that a peer in peers.R takes, and its log-likelihood; None if it is absent."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "study.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), package, path]
        words = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return None if words[-1] == "absent" else (float(words[-2]), float(words[-1]))


def row(work, ours, peer, theirs, target, memory=""):
    """A line of the table. `target` is the most that ours over theirs should be."""
    if theirs is None:
        return row(work, ours, f"{peer}: not installed", np.nan, target, memory)

    def ratio(value):
        if np.isnan(value):
            return ""
        return f"1/{1 / value:.0f}" if value < 0.21 else f"{value:.2f}"

    return {
        "work": work,
        "mfam, s": f"{ours:.3g}",
        "peer": peer,
        "peer, s": f"{theirs:.3g}",
        "ratio": ratio(ours / theirs),
        "target": ratio(target),
        "peak memory": memory,
    }


def growth_row(work, runs, rounds):
    """A line that sets the CPU time and the memory of a larger run beside a smaller one's."""
    times = seconds(*runs, rounds=rounds, clock=time.process_time)
    memory = [peak_bytes(run) / 1e6 for run in runs]
    return {
        "work": work,
        "seconds": f"{times[0]:.2g} to {times[1]:.2g}",
        "times as long": times[1] / times[0],
        "peak MB": f"{memory[0]:.0f} to {memory[1]:.0f}",
        "times the memory": memory[1] / memory[0],
    }
