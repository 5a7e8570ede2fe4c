"""Pedigrees, against listing their pairs with pandas: python -m tests.benchmarks.relatives."""

import gc
import subprocess
import sys
import time

import numpy as np

import mfam
from tests import pedigrees
from tests.benchmarks.common import row
from tests.simulations.common import main, show

#: The mean number of measured people in one of the human pedigrees.
PEDIGREE = 19.6


def table_of(people, n_traits=2):
    table = people.table(people.traits(0.4, people.rng, copies=n_traits))
    return table.sample(frac=1, random_state=0)


def humans(n_people, n_traits=2):
    return table_of(pedigrees.human(round(n_people / PEDIGREE)), n_traits)


def by_merges(table):
    """Pearson's r over the listed pairs of each relationship, with no errors."""
    links, traits = table[["id", "father", "mother"]], ["t0", "t1"]
    up = links.melt("id", value_name="up")[["id", "up"]].query("up > 0")
    both = links.query("father > 0 and mother > 0")
    sibs = both.merge(both, on=["father", "mother"]).query("id_x != id_y")[["id_x", "id_y"]]
    halves = up.merge(up, on="up").query("id_x != id_y")[["id_x", "id_y"]]
    aunts = sibs.merge(up, left_on="id_y", right_on="up")[["id_x", "id"]]
    aunts.columns = ["aunt", "id"]
    pairs = [
        both[["father", "mother"]].drop_duplicates(),
        up[["up", "id"]],
        sibs,
        halves.drop_duplicates(keep=False),
        up.merge(up, left_on="id", right_on="up")[["up_x", "id_y"]],
        aunts,
        aunts.merge(up, left_on="aunt", right_on="up")[["id_x", "id_y"]],
    ]
    values, found = table.set_index("id")[traits].dropna(), []
    for listed in pairs:
        listed = listed.set_axis(["a", "b"], axis=1)
        joined = listed.merge(values, left_on="a", right_index=True)
        joined = joined.merge(values, left_on="b", right_index=True)
        found.append(np.corrcoef(joined.iloc[:, 2:].to_numpy().T)[:2, 2:])
    return found


def analyse(families, **options):
    return mfam.estimate_relatives(families, **options).summary()


def cpu(call, rounds=1):
    times = []
    for _ in range(rounds):
        gc.collect()
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def against_pandas():
    rows = []
    for n_people, rounds in ((100_000, 3), (1_000_000, 1)):
        table = humans(n_people)
        families, peer = pedigrees.read(table), cpu(lambda t=table: by_merges(t), 3)
        pairwise = mfam.estimate_relatives(families, weights="pairwise")
        ours = [pairwise.block(pair).estimate for pair in pairwise.pairs]
        np.testing.assert_allclose(ours, by_merges(table), atol=1e-9)
        for weights, target in (("pairwise", 8), ("adaptive", 50)):
            ours = cpu(lambda f=families, w=weights: analyse(f, weights=w), rounds)
            rows.append(row(f"{weights}, {n_people:,} people", ours, "pandas", peer, target))
    show("Two traits, with errors and intervals", rows)


def shapes():
    rows, few, many = [], *(pedigrees.read(humans(100_000, n)) for n in (2, 50))
    for weights in ("pairwise", "adaptive"):
        two, fifty = (cpu(lambda f=f, w=weights: analyse(f, weights=w), 2) for f in (few, many))
        rows.append(row(f"{weights}, 50 traits", fifty, "2 traits", two, 3))
    closed = pedigrees.read(table_of(pedigrees.closed(11_112, 10)))
    rows.append(
        row("one closed population", cpu(lambda: analyse(closed)), "small ones", two, np.nan)
    )
    herd = pedigrees.Population(0)
    daughters = np.repeat(herd.founders(501, 1, measured=0), [50_000, *[100] * 500])
    herd.add(daughters, herd.founders(len(daughters), 0, measured=0))
    herd = pedigrees.read(table_of(herd))
    rows.append(
        row("one sire has 50,000 of them", cpu(lambda: analyse(herd)), "small ones", two, 1)
    )
    show("100,000 people", rows)


def many_levels():
    table = humans(100_000)
    table["herd"] = np.random.default_rng(0).integers(2000, size=len(table))
    families = pedigrees.read(table, ["herd"], categorical=["herd"])

    def adjusted():
        fit = mfam.estimate_relatives(families, adjust="herd")
        return fit.summary(), fit.slopes()

    ours, plain = cpu(adjusted, 3), cpu(lambda: analyse(families), 3)
    show("100,000 people", [row("a factor of 2,000 levels", ours, "no factor", plain, 5)])


def random_mating():
    times = {}
    for n_people, rounds in ((1000, 3), (10_000, 2), (100_000, 1)):
        families = pedigrees.read(table_of(pedigrees.randomly_mated(n_people // 10, 10)))
        times[n_people] = cpu(lambda f=families: analyse(f), rounds)
    rows = [
        row(f"random mating, {n:,} people", times[n], f"{n // 10:,} people", times[n // 10], 12)
        for n in (10_000, 100_000)
    ]
    show("A closed population of 10 generations", rows)


def memory():
    """Each in a process of its own, which also makes and reads the table."""
    script = (
        "import resource; from tests.benchmarks.relatives import *; "
        "analyse(pedigrees.read(humans({}))); "
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    rows = []
    for n_people in (100_000, 300_000, 1_000_000):
        command = [sys.executable, "-W", "ignore", "-c", script.format(n_people)]
        peak = int(subprocess.run(command, capture_output=True, check=True).stdout)
        rows.append({"people": f"{n_people:,}", "peak of the whole process, GB": peak / 2**20})
    show("Memory of adaptive", rows, 2)


if __name__ == "__main__":
    main(against_pandas, shapes, many_levels, random_mating, memory)
