"""Factors with many levels, very deep pedigrees, and the pairs that identical twins link."""

import pickle
import tracemalloc
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mfam
from mfam import InputError
from mfam.reduction import sparse_design
from tests import pedigrees

pytestmark = pytest.mark.filterwarnings("ignore::mfam.MfamWarning")


def with_herds(people, n_levels, n_traits=1, gaps=0.0):
    """Traits with a heritability of 0.4, and large effects of age and of herds drawn at random."""
    rng = people.rng
    herd, age = rng.integers(n_levels, size=len(people)), rng.normal(size=len(people))
    values = people.traits(0.4, rng, copies=n_traits)
    values += (10 * rng.normal(size=n_levels)[herd] + age)[:, None]
    values[rng.random(values.shape) < gaps] = np.nan
    table = people.table(values, herd=herd, age=age, region=herd % 3)
    return pedigrees.read(table, ["herd", "age", "region"], categorical=["herd", "region"])


def keep_sparse(monkeypatch):
    monkeypatch.setattr(sparse_design, "_FEW_COLUMNS", 0)
    monkeypatch.setattr(sparse_design, "_FEW_CELLS", 0)


@pytest.mark.parametrize(
    ("people", "options"),
    [
        (pedigrees.human(40), {"weights": 0.4}),
        (pedigrees.human(40), {"weights": 0.4, "covariance": "sandwich"}),
        (pedigrees.human(40), {"weights": "pairwise"}),
        (pedigrees.closed(120, 5), {"weights": 0.4, "missing": "pairwise"}),
    ],
)
@pytest.mark.slow
def test_a_sparse_design_gives_what_a_dense_one_does(people, options, monkeypatch):
    families = with_herds(people, 60, 2, gaps=0.05)
    dense = mfam.estimate_relatives(families, adjust=["herd", "age"], **options)
    keep_sparse(monkeypatch)
    sparse = mfam.estimate_relatives(families, adjust=["herd", "age"], **options)
    expected, actual = dense.summary(), pickle.loads(pickle.dumps(sparse)).summary()
    assert_allclose(sparse.slopes().estimate, dense.slopes().estimate, atol=1e-7)
    # Random probes move an estimate by about a tenth of its standard error.
    assert_allclose((actual.estimate - expected.estimate) / expected.se, 0, atol=0.4)
    assert_allclose(actual.se, expected.se, rtol=0.15)
    assert_allclose((actual.lower - expected.lower) / expected.se, 0, atol=0.5)


def test_slopes_that_a_nested_factor_leaves_open_are_marked(monkeypatch):
    keep_sparse(monkeypatch)
    families = with_herds(pedigrees.human(30), 30)
    nested = mfam.estimate_relatives(families, adjust=["region", "herd", "age"])
    plain = mfam.estimate_relatives(families, adjust=["herd", "age"])
    assert_allclose(nested.summary().estimate, plain.summary().estimate, atol=1e-8)
    slopes = nested.slopes().estimate.to_pandas()["t0"]
    assert slopes[["region[1]", "herd[1]"]].isna().all()
    assert slopes[["age", "herd[3]"]].notna().all()


@pytest.mark.slow
def test_over_a_thousand_levels_are_fitted_and_screened():
    fit = mfam.estimate_relatives(with_herds(pedigrees.human(300), 1198), adjust=["herd", "age"])
    for name in ("parent", "sib"):
        block = fit.block(name)
        assert abs(block.estimate.item() - 0.2) < 3 * block.se.item() < 0.1
    assert fit.slopes().sizes["covariate"] > 1150
    assert fit.diagnostics().verdict["outliers"] == "ok"


def test_too_many_levels_are_refused_before_their_columns_are_built():
    n = 12_000
    table = pd.DataFrame({"fam": np.arange(n) // 2, "y": np.sin(np.arange(n))})
    table["nest"] = np.arange(n) % 6000
    nuclear = mfam.from_long(table, family="fam", traits="y", categorical=["nest"])
    pedigree = with_herds(pedigrees.human(600), 8000)
    tracemalloc.start()
    try:
        for estimator in (mfam.estimate, mfam.maximum_likelihood):
            with pytest.raises(InputError, match="5,999 columns; the limit is 1,000"):
                estimator(nuclear, adjust="nest")
        with pytest.raises(InputError, match="columns; the limit is 5,000"):
            mfam.estimate_relatives(pedigree, adjust="herd")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_a_chain_of_too_many_generations_is_refused():
    table = pd.DataFrame({"id": np.arange(1, 10_001), "father": np.arange(10_000), "mother": 0})
    table["y"] = np.sin(table["id"])
    chain = mfam.from_pedigree(table, id="id", father="father", mother="mother", traits="y")
    for estimator in (mfam.estimate_relatives, mfam.mixed_model):
        with pytest.raises(InputError, match="limit of 1,000 generations"):
            estimator(chain)


def test_pairs_that_identical_twins_link_are_counted():
    people = pedigrees.human(40, twins=0.6)
    measured = np.flatnonzero(people.measured)

    def co_twins(a, b):
        return min(a, b) >= 0 and a != b and people.twin[a] == people.twin[b] >= 0

    links = [(c, p) for c in measured for p in (people.father[c], people.mother[c])]
    links = [(child, parent) for child, parent in links if parent >= 0 and people.twin[parent] >= 0]
    n_avuncular = sum(co_twins(parent, other) for _, parent in links for other in measured)
    n_cousins = sum(co_twins(a, b) for (_, a), (_, b) in combinations(links, 2))
    fit = mfam.estimate_relatives(people.families(people.traits(0.4, people.rng)))
    assert any(f"{n_avuncular} avuncular pairs and {n_cousins} cousin" in n for n in fit.notes)
