"""Dask tables, on a real cluster of two processes."""

import time
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import distributed
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mfam
from mfam.forms.named import INTERCLASS, INTRACLASS
from tests.clusters import local_client
from tests.studies import THREE_ROLES, numbers, random_table

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("default::ResourceWarning", "default::DeprecationWarning"),
]

TABLE = random_table(4, 300)
TABLE["x"] += 1000
TABLE.loc[::37, "y"] = np.nan
TABLE.loc[::91, ["x", "y", "z"]] = np.nan
TABLE.loc[::50, "role"] = TABLE["role"].str.title()
SHUFFLED = TABLE.sample(frac=1, random_state=0, ignore_index=True)


def read(table, traits=THREE_ROLES, **options):
    return mfam.from_long(table, family="family", role="role", traits=traits, **options)


def assert_same(found, expected, fit=mfam.estimate, **options):
    fits = fit(found, **options), fit(expected, **options)
    assert fits[0].summary()["n_a"].equals(fits[1].summary()["n_a"])
    assert_allclose(*map(numbers, fits), rtol=0, atol=1e-10)


@pytest.fixture(scope="module")
def client():
    with local_client() as client:
        yield client


@pytest.fixture(scope="module")
def families(client):
    return read(dd.from_pandas(SHUFFLED, npartitions=11))


@pytest.mark.parametrize(
    "partition",
    [
        lambda: dd.from_pandas(TABLE, npartitions=1),
        lambda: dd.from_pandas(TABLE.sort_values("role", ignore_index=True), npartitions=4),
        lambda: dd.concat([dd.from_pandas(t, npartitions=2) for t in (TABLE[:0], SHUFFLED)]),
    ],
)
def test_partitioning_changes_nothing(client, partition):
    traits = ["z", "y", "x"]
    found, expected = read(partition(), traits), read(TABLE, traits)
    assert sorted(repr(found).splitlines()) == sorted(repr(expected).splitlines())
    assert_same(found, expected)


def test_every_size_based_scheme(families):
    expected = read(TABLE)
    for interclass, intraclass in zip(INTERCLASS, [*INTRACLASS, "anova"], strict=True):
        assert_same(families, expected, interclass=interclass, intraclass=intraclass)
    assert_same(families, expected, interclass=mfam.Weights(lambda a, b: a + b), cross_traits=False)
    assert_allclose(mfam.estimate(families).cov(), mfam.estimate(expected).cov(), atol=1e-10)
    tables = [mfam.compare_schemes(f, ("son", "son")).to_array() for f in (families, expected)]
    assert_allclose(*tables, rtol=0, atol=1e-8)


@pytest.mark.parametrize("reml", [False, True])
def test_the_likelihood_after_a_selection(families, reml):
    found, expected = (f.select(["son", "mother"], "x") for f in (families, read(TABLE)))
    assert_same(found, expected, mfam.maximum_likelihood, reml=reml)


def test_only_sums_reach_the_client(families):
    assert all(len(group) == 0 for group in families._data.members.values())
    assert len(families._data.sums.patterns) < len(families) / 3


@pytest.mark.parametrize(
    "call",
    [
        lambda f: mfam.estimate(f, covariance="sandwich"),
        lambda f: mfam.maximum_likelihood(f, covariance="sandwich"),
        lambda f: mfam.estimate(f, missing="pairwise"),
        lambda f: mfam.estimate(f, intraclass=mfam.Weights(np.ones(len(f)))),
        lambda f: mfam.estimate(f).intraclass("son", interval="bootstrap"),
        lambda f: mfam.BMatrices.from_scheme("anova", f, ("son", "son")),
        lambda f: f.ids,
        lambda f: f.sizes,
        lambda f: f.split("son", "site"),
        lambda f: read(dd.from_pandas(TABLE, npartitions=2), cluster="site"),
    ],
)
def test_what_needs_people_says_so(families, call):
    with pytest.raises(mfam.InputError, match="Dask table is reduced to sums"):
        call(families)


def test_other_constructors_refuse_a_dask_table():
    with pytest.raises(mfam.InputError, match="Only from_long takes"):
        mfam.from_wide(dd.from_pandas(TABLE, npartitions=2), roles={"child": {"x": "x"}})


def test_bad_values_are_named_from_the_workers(client):
    table = TABLE.assign(x=TABLE["x"].mask(TABLE.index == 700, np.inf))
    with pytest.raises(mfam.InputError, match="row 700, column 'x': the value is infinite"):
        read(dd.from_pandas(table, npartitions=3))
    with pytest.warns(mfam.DataWarning, match="-999 stands far"):
        read(dd.from_pandas(table.replace(np.inf, -999), npartitions=3))


def test_a_worker_stops_in_the_middle_of_the_shuffle(client):
    def held_up(part, partition_info=None):
        """Each partition is read twice. The last waits at its second reading."""
        if partition_info and partition_info["number"] == 7:
            if distributed.Event("read once").is_set():
                distributed.Event("reached").set()
                distributed.Event("go on").wait(60)
            distributed.Event("read once").set()
        return part

    table = dd.from_pandas(SHUFFLED, npartitions=8)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(read, table.map_partitions(held_up, meta=table._meta))
        assert distributed.Event("reached").wait(60)
        before = set(client.nthreads())
        busy = next(worker for worker, tasks in client.processing().items() if tasks)
        nanny = next(w for w in client.cluster.workers.values() if w.worker_address == busy)
        nanny.process.process.kill()
        for _ in range(600):
            if busy not in client.nthreads():
                break
            time.sleep(0.1)
        assert not running.done()
        distributed.Event("go on").set()
        assert_same(running.result(120), read(TABLE))
    assert before - set(client.nthreads()) == {busy}
