"""Files, pedigrees and Dask: python -m tests.benchmarks.reading [part]."""

import resource
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import mfam
from tests.benchmarks.common import blocks, read, row, seconds, study, traits_of
from tests.simulations.common import main, show


def files():
    n, rng = 1_000_000, np.random.default_rng(0)
    # Ten generations, each with 30,000 couples from the one before.
    couple = rng.integers(30_000, size=n) * 2 + (np.arange(n) // 100_000 - 1) * 100_000
    names = "id" + pd.Series(np.arange(n)).astype(str)
    parents = {
        name: names.reindex(couple + sex, fill_value="0").to_numpy()
        for sex, name in enumerate("FM")
    }
    fam = pd.DataFrame(
        {"FID": 1, "IID": names, **parents, "sex": 1 + np.arange(n) % 2, "t": rng.random(n)}
    )
    table = study(333_000, 10).round(5)
    with tempfile.TemporaryDirectory() as folder:
        fam.to_csv(fam_path := Path(folder, "a.fam"), sep=" ", header=False, index=False)
        table.to_csv(csv_path := Path(folder, "a.csv"), index=False)
        calls = {
            "a CSV of 1,000,000 people, 10 traits": (
                partial(mfam.from_long, csv_path, family="family", traits=traits_of(table)),
                partial(pd.read_csv, csv_path),
            ),
            "a `.fam` of 1,000,000 people": (
                partial(mfam.read_plink, fam_path),
                partial(pd.read_csv, fam_path, sep=" ", header=None),
            ),
        }
        times = {work: seconds(*pair, rounds=3) for work, pair in calls.items()}
    rows = [
        row(work, ours, "`pandas.read_csv`", theirs, target)
        for (work, (ours, theirs)), target in zip(times.items(), (2.5, 28), strict=True)
    ]
    show("Reading", rows)


def beyond_memory():
    if not find_spec("distributed"):
        print("Dask is not installed.")
        return
    import dask.dataframe as dd

    from tests.clusters import local_client

    n_files, n_families, limit = 120, 100_000, 1_000_000_000
    with tempfile.TemporaryDirectory() as folder, local_client(memory_limit=limit) as client:
        held, n_people = None, 0
        for n in range(n_files):  # Half of the people in each file belong to the one before.
            table = study(n_families, 10, seed=n)
            table["family"] += n * n_families
            n_people, part = n_people + len(table), [table[::2], held]
            held = table[1::2]
            pd.concat([*part, held] if n == n_files - 1 else part).to_parquet(
                Path(folder, f"{n}.parquet"), index=False
            )
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
        found = []
        (ours,) = seconds(
            lambda: found.extend(blocks(mfam.estimate(read(dd.read_parquet(folder))))), rounds=1
        )
        peaks = client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    result = {
        "people": f"{n_people:,}",
        "families": f"{found[0].n_families:,}",
        "Parquet, GB": size / 1e9,
        "workers' limit, GB": f"2 x {limit / 1e9}",
        "largest worker's peak, GB": max(peaks.values()) / 1e9,
        "client's peak, GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "seconds": f"{ours:.0f}",
        "worst error, in standard errors": float(
            np.abs((found[0].estimate - np.eye(10) * 0.64 / 1.64) / found[0].se).max()
        ),
    }
    show("Beyond memory", [result])


if __name__ == "__main__":
    main(beyond_memory, files)
