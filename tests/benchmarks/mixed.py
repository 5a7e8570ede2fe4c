"""The mixed model beside its peers, on one thread: python -m tests.benchmarks.mixed [part].

The studies are simulated, in the shapes of a dairy herd and of a mouse colony with markers.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import mfam
from mfam.families.container import family_data
from mfam.mixed.result import MixedResult
from tests import pedigrees
from tests.benchmarks.common import growth_row, in_r, row, seconds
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
    family_data(families).pedigree_study.clear()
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


def twin_pairs(heavy_tails):
    """3,800 pairs of both sexes, with two traits and gaps, as a row for each pair."""
    rng, n = np.random.default_rng(0), 3800
    identical, pair = rng.random(n) < 0.47, np.arange(2 * n) // 2
    genome = np.where(identical[pair], pair, n + np.arange(2 * n))
    sex = rng.integers(2, size=3 * n)[genome]
    shares = (pair, 0.45), (genome, 0.35), (np.arange(2 * n), 0.2)
    values = sum(studies.effects(codes, matrix([v, v], 0.4), rng) for codes, v in shares)
    if heavy_tails:
        values[:, 1] = np.exp(0.25 * values[:, 1])
        values[:2] = [[3.5, 2.6], [-2.5, 0.5]]
    values = np.where(rng.random(values.shape) < 0.02, np.nan, values + sex[:, None])
    columns = {"sex": sex, "ta": values[:, 0], "tb": values[:, 1]}
    sides = {f"{name}{k + 1}": column[k::2] for name, column in columns.items() for k in (0, 1)}
    return pd.DataFrame({"zygosity": np.where(identical, "mz", "dz"), **sides})


def table_of(model):
    """A model's table, with its limits found afresh."""
    return mfam.MixedModel(MixedResult(model._fit, [], [])).table()


def tables():
    rows = []
    for work, (people, n_traits, target) in {
        "a closed population of 3,000, three traits": (
            pedigrees.closed(300, 10, measured=1),
            3,
            10,
        ),
        "4,500 individuals in small pedigrees, three traits": (pedigrees.human(250), 3, 10),
        "a closed population of 3,000, five traits": (pedigrees.closed(300, 10, measured=1), 5, 2),
        "100,000 individuals in small pedigrees": (pedigrees.human(round(1e5 / PEDIGREE)), 1, 2),
    }.items():
        families = pedigrees.read(with_factors(people, n_traits), ["nest", "year"])
        fit = partial(mfam.mixed_model, families, random=["nest", "year"], progress=False)
        times = seconds(partial(table_of, fit()), fit, rounds=1, clock=time.process_time)
        rows.append(row(work, times[0], "the fit", times[1], target))
    show("The table's limits, with a nest and a year", rows)


def against_openmx():
    rows = []
    for kind, heavy_tails in {"normal": False, "skewed, with an odd pair": True}.items():
        table = twin_pairs(heavy_tails)
        columns = {"zygosity": "zygosity", "traits": ["ta", "tb"], "covariates": "sex"}
        twins = mfam.from_twins(table, suffixes=("1", "2"), **columns)
        fit = partial(mfam.mixed_model, twins, "ACE", adjust="sex", reml=False)
        model = fit()
        works = {
            f"3,800 twin pairs, ACE, two traits, {kind}": (fit, "OpenMx_ace", model.loglik),
            "one profile interval of that fit": (
                partial(model.profile, ("A", "ta")),
                "OpenMx_profile",
                model.profile(("A", "ta"))[0],
            ),
        }
        works["all nine intervals of its table"] = (
            partial(table_of, model),
            "OpenMx_table",
            model.components().lower[0, 0, 0].item(),
        )
        for work, (call, peer, answer) in works.items():
            (ours,), theirs = seconds(call, clock=time.process_time), in_r(peer, table)
            if theirs is not None:
                np.testing.assert_allclose(answer, theirs[1], atol=1e-3)
            rows.append(row(work, ours, "OpenMx", theirs and theirs[0], 1))
    show("Twins", rows)


def mothers_genes():
    people = pedigrees.closed(300, 10, measured=1)
    values = studies.maternal(people, people.rng, matrix([0.3, 0.25], -0.3), matrix(0.5))
    families = people.families(values)
    ours, theirs = seconds(
        lambda: mfam.mixed_model(families, "AME"),
        lambda: mfam.mixed_model(families, random="mother"),
        rounds=3,
        clock=time.process_time,
    )
    show(
        "Mothers' genes", [row("a closed population of 3,000", ours, "a random mother", theirs, 5)]
    )


def checks():
    """Each benchmark's study, under the model that made it."""
    people, columns = (
        pedigrees.closed(300, 10, measured=1),
        {"suffixes": ("1", "2"), "covariates": "sex"},
    )
    twins = mfam.from_twins(twin_pairs(False), zygosity="zygosity", traits=["ta", "tb"], **columns)
    nests = {"random": ["nest", "year"]}
    works = {
        "3,800 twin pairs, ACE, two traits": (twins, {"model": "ACE", "adjust": "sex"}),
        "100,000 in small pedigrees, with a nest and a year": (small_pedigrees(100_000), nests),
        "a closed population of 3,000, five traits, three random terms": (
            pedigrees.read(with_factors(people, 5), ["nest", "year"]),
            nests,
        ),
        "the same with one trait and mothers' genes": (
            people.families(studies.maternal(people, people.rng, matrix([0.3, 0.25]), matrix(0.5))),
            {"model": "AME"},
        ),
    }
    rows = []
    for work, (families, options) in works.items():
        fit = partial(mfam.mixed_model, families, progress=False, **options)
        assert (fit().diagnostics().verdict != "warning").all()

        def unchecked(fit=fit):
            with mock.patch("mfam.fitting.mixed.run_checks", return_value=()):
                fit()

        both, alone = seconds(fit, unchecked, clock=time.process_time)
        rows.append(row(work, both - alone, "the fit itself", alone, 1))
    show("All the checks of a model that fits", rows)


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
    main(
        against_moments,
        against_dense,
        against_gemma,
        against_openmx,
        mothers_genes,
        checks,
        tables,
        growth,
    )
