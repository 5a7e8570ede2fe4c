"""The mixed model beside its peers, on one thread: python -m tests.benchmarks.mixed [part].

The studies are simulated, in the shapes of a dairy herd and of a mouse colony with markers.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mfam
from tests import pedigrees
from tests.benchmarks.common import growth_row, row, seconds
from tests.benchmarks.relatives import PEDIGREE
from tests.mixed import studies
from tests.mixed.dense import same
from tests.mixed.studies import matrix
from tests.pedigree.dense import additive
from tests.simulations.common import main, show


def with_factors(people, n_traits):
    """A table with a nest for each mother, and twenty years."""
    rng, unit = people.rng, matrix(np.ones(n_traits), 0.4)
    nest = np.where(people.mother < 0, len(people) + np.arange(len(people)), people.mother)
    year = np.arange(len(people)) * 20 // len(people)
    factors = {"nest": (nest, 0.15 * unit), "year": (year, 0.05 * unit)}
    values = studies.values_of(people, rng, 0.35 * unit, 0.45 * unit, **factors)
    return people.table(values, nest=nest, year=year)


def mixed(families):
    return mfam.mixed_model(families, random=["nest", "year"], progress=False).components()


def moments(families):
    families._cache.clear()
    return mfam.genetics.variance_components(mfam.estimate_relatives(families))


def small_pedigrees(n_people):
    table = with_factors(pedigrees.human(round(n_people / PEDIGREE)), 1)
    return pedigrees.read(table, ["nest", "year"])


def against_moments():
    closed = pedigrees.read(
        with_factors(pedigrees.closed(300, 10, measured=1), 5), ["nest", "year"]
    )
    rows = []
    for work, families in {
        "100,000 people in small pedigrees, with a nest and a year": small_pedigrees(100_000),
        "a closed population of 3,000, five traits, three random terms": closed,
    }.items():
        ours, theirs = seconds(
            lambda f=families: mixed(f),
            lambda f=families: moments(f),
            rounds=3,
            clock=time.process_time,
        )
        rows.append(row(work, ours, "estimate_relatives and variance_components", theirs, 3))
    show("The mixed model and the moment fit", rows)


def dense_reml(y, x, kernels):
    """Average-information REML on the whole covariance matrix."""
    from scipy.linalg import cho_factor, lapack

    theta = np.full(len(kernels), y.var() / len(kernels))
    while True:
        inverse = lapack.dpotri(cho_factor(np.tensordot(theta, kernels, 1))[0])[0]
        inverse = np.triu(inverse) + np.triu(inverse, 1).T
        weighted = inverse @ x
        inverse -= weighted @ np.linalg.solve(x.T @ weighted, weighted.T)
        columns = kernels @ (inverse @ y)
        score = columns @ inverse @ y - np.tensordot(kernels, inverse, 2)
        step = np.linalg.solve(columns @ inverse @ columns.T, score)
        theta += step / max(1, (-1.25 * step / theta).max())
        if step @ score < 1e-6:
            return theta


def against_dense():
    cows = pedigrees.sires(38, dams=15)
    rng, herd = cows.rng, cows.rng.integers(57, size=len(cows))
    table = cows.table(
        studies.values_of(cows, rng, matrix(2.0), matrix(4.0), herd=(herd, matrix(4.0))), herd=herd
    )
    table = table.loc[table.index.repeat(np.where(cows.measured, rng.integers(1, 5, len(cows)), 1))]
    table["t0"] += 3 * rng.normal(size=len(table))
    families, records = pedigrees.read(table, ["herd"], repeats="keep"), table.dropna(subset="t0")
    cow, y = records.index.to_numpy(), records["t0"].to_numpy()
    a = additive(cows.father, cows.mother, cows.twin)[np.ix_(cow, cow)]
    kernels, fits = np.stack([a, same(cow), same(herd[cow]), np.eye(len(cow))]), []
    (theirs,) = seconds(
        lambda: fits.append(dense_reml(y, np.ones((len(y), 1)), kernels)),
        rounds=1,
        clock=time.process_time,
    )
    (ours,) = seconds(
        lambda: fits.append(mfam.mixed_model(families, random="herd").components()),
        clock=time.process_time,
    )
    np.testing.assert_allclose(fits[1].covariance.squeeze(), fits[0], rtol=1e-3)
    show(
        "Repeated records",
        [row(f"{len(y):,} lactations, with PE and herd", ours, "dense REML", theirs, 1 / 50)],
    )


def against_gemma():
    mice = pedigrees.closed(363, 5, measured=1)
    markers = studies.breeding_values(mice, np.eye(3000), mice.rng)
    markers -= markers.mean(axis=0)
    kinship, ids = markers @ markers.T / markers.shape[1], np.arange(len(mice)) + 1
    values = studies.values_of(mice, mice.rng, matrix([0.2, 0.3], -0.2), matrix([0.8, 0.7], -0.6))
    with tempfile.TemporaryDirectory() as folder:
        kinship[np.tril_indices(len(ids))].astype("<f4").tofile(Path(folder, "k.grm.bin"))
        np.savetxt(Path(folder, "k.grm.id"), np.column_stack([ids, ids]), "%d")
        np.savetxt(Path(folder, "k.txt"), kinship, "%.6f")
        np.savetxt(Path(folder, "y.txt"), values)
        np.savetxt(Path(folder, "x.txt"), np.column_stack([np.ones(len(ids)), mice.sex]))
        Path(folder, "g.txt").write_text(f"m, A, T, {', '.join(map(str, ids % 3))}\n")
        table = pd.DataFrame({"id": ids, "a": values[:, 0], "b": values[:, 1], "sex": mice.sex})

        def ours():
            families = mfam.from_long(table, id="id", traits=["a", "b"], covariates="sex")
            return mfam.mixed_model(families, adjust="sex", kinship=Path(folder, "k")).components()

        def gemma():
            command = ["gemma", "-g", "g.txt", "-p", "y.txt", "-c", "x.txt", "-k", "k.txt"]
            subprocess.run(
                [*command, "-n", "1", "2", "-lmm"], cwd=folder, capture_output=True, check=True
            )

        times = seconds(ours, gemma, rounds=3) if shutil.which("gemma") else [*seconds(ours), None]
    show(
        "A genomic matrix", [row(f"{len(ids):,} mice, two traits", times[0], "GEMMA", times[1], 1)]
    )


def growth():
    studies_ = [small_pedigrees(n) for n in (30_000, 300_000)]
    runs = [lambda f=families: mixed(f) for families in studies_]
    show("Ten times the data", [growth_row("30,000 to 300,000 people", runs, rounds=1)])
    script = (
        "import resource; from tests.benchmarks.mixed import *; mixed(small_pedigrees(100_000)); "
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    peak = int(
        subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    )
    print(f"\nThe whole process peaks at {peak / 2**20:.2f} GB for 100,000 people.")


if __name__ == "__main__":
    main(against_moments, against_dense, against_gemma, growth)
