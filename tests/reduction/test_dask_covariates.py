"""Adjusting a Dask table for covariates, on a real cluster of two processes."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mfam
from mfam.reduction.prepare import prepare_study
from tests.clusters import local_client
from tests.studies import THREE_ROLES, numbers, random_table

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("default::ResourceWarning", "default::DeprecationWarning"),
]


def make_table():
    """Sorted by site, so that most partitions lack most of its levels."""
    table = random_table(5, 300).sort_values("site", ignore_index=True)
    rng, n = np.random.default_rng(1), len(table)
    table["sex"] = rng.choice(["M", "F"], n)
    table["batch"] = rng.integers(1, 4, n)
    table["diet"] = pd.Categorical(rng.choice(["b", "c"], n), ["a", "b", "c"])
    table["months"] = 12 * table["age"]
    table["clock"] = 1e9 + rng.normal(size=n)
    table["dose"] = rng.normal(size=n)
    table["constant"] = 3.0
    table["parity"] = np.where(table["role"] == "mother", rng.integers(1, 5, n), np.nan)
    table["income"] = np.where(rng.random(n) < 0.3, np.nan, rng.normal(size=n))
    table["weight"] = [f"{value:.1f}" for value in rng.normal(70, 5, n)]
    table.loc[: n // 4, "weight"] = "NA"
    table["ward"] = np.where(np.arange(n) < n // 4, rng.choice(["1", "2"], n), "east")
    table["born"] = (pd.Timestamp(2000, 1, 1) + pd.to_timedelta(rng.permutation(n), "D")).astype(
        str
    )
    table["x"] += 0.1 * table["age"]
    table.loc[::37, "y"] = np.nan
    table.loc[::41, "age"] = np.nan
    table.loc[::53, "site"] = None
    table.loc[5, "site"] = "rare"
    table.loc[37, "site"] = "a level of an incomplete case"
    return table


TABLE = make_table()
COVARIATES = [name for name in TABLE if name not in {*"xyz", "family", "role", "sex", "batch"}]


def read_both(table, traits=THREE_ROLES, **options):
    options = {"covariates": COVARIATES, "categorical": "batch"} | options
    return [
        mfam.from_long(source, family="family", role="role", traits=traits, **options)
        for source in (dd.from_pandas(table, npartitions=5), table)
    ]


def assert_same_fit(both, method=mfam.estimate, **options):
    fits, raised = [], []
    for families in both:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mfam.MfamWarning)
            fits.append(method(families, **options))
        raised.append([str(w.message) for w in caught if w.category is mfam.DataWarning])
    assert_allclose(*map(numbers, fits), rtol=0, atol=1e-9)
    assert fits[0].summary()["n_a"].equals(fits[1].summary()["n_a"])
    assert fits[0].notes == fits[1].notes
    assert raised[0] == raised[1]
    study = prepare_quietly(both[1], options["adjust"])
    for role in study.traits:
        if study.design(role).names:
            xr.testing.assert_allclose(*(fit.slopes(role) for fit in fits), rtol=1e-9, atol=1e-9)
    return fits[0]


def prepare_quietly(families, adjust):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfam.DataWarning)
        return prepare_study(families._data, adjust)


@pytest.fixture(scope="module")
def client():
    with local_client() as client:
        yield client


@pytest.fixture(scope="module")
def both(client):
    return read_both(TABLE)


@pytest.mark.parametrize(
    "adjust",
    [
        ["age", "site", "sex", "batch", "diet"],
        ["age", "age**2", "age*sex", "site*batch", "months"],
        {"mother": ["parity", "clock"], "son": "born"},
        ["constant", "parity", "ward"],
    ],
    ids=["factors", "products and collinear", "by role, huge mean", "constant or absent"],
)
def test_both_methods_equal_those_in_memory(both, adjust):
    assert_same_fit(both, adjust=adjust)
    assert_same_fit(both, adjust=adjust, interclass="adaptive", intraclass="adaptive")
    assert_same_fit(both, mfam.maximum_likelihood, adjust=adjust, reml=True)


def test_people_who_lack_a_covariate_are_left_out_with_the_same_warning(both):
    selected = [families.select(traits="x") for families in both]
    fit = assert_same_fit(selected, adjust=["income", "weight"])
    assert "No rule keeps individuals who lack a covariate" in " ".join(fit.notes)
    with pytest.raises(mfam.InputError, match="Values of 'income' are missing for"):
        mfam.estimate(selected[0], adjust="income", missing="raise")


def test_a_huge_effect_costs_no_digits(client):
    table = TABLE.assign(x=TABLE["x"] + 1e6 * TABLE["dose"])
    both = read_both(table, ["x", "y"], covariates="dose*sex", categorical=())
    assert_same_fit(both, adjust=["dose", "sex"])
    assert_same_fit(both, mfam.maximum_likelihood, adjust=["dose", "sex"])


def test_columns_have_the_types_and_levels_of_the_whole_table(both):
    assert sorted(repr(both[0]).splitlines()) == sorted(repr(both[1]).splitlines())
    on_dask, in_memory = (families._data.members["son"].covariates for families in both)
    for name, column in in_memory.items():
        assert len(on_dask[name]) == 0
        assert on_dask[name].dtype == column.dtype


def test_the_study_is_reduced_once(both):
    assert prepare_study(both[0]._data, "dose") is prepare_study(both[0]._data, ["dose"])


def test_likelihoods_are_compared_only_on_the_same_people(both):
    plain, same, fewer = (prepare_study(both[0]._data, adjust) for adjust in ((), "dose", "age"))
    assert same.same_people(plain)
    assert not fewer.same_people(same)


def test_slopes_by_family_are_refused(both):
    with pytest.raises(mfam.InputError, match=r"slopes='family'.*Dask table is reduced to sums"):
        mfam.estimate(both[0], adjust="dose", slopes="family")


def test_dates_are_read_as_in_the_whole_table(client):
    """Only the last rows show that the day comes first, and the first have no time at all."""
    row = TABLE.index.to_numpy()
    days = np.where(row < len(row) - 9, 1 + row % 12, 25)
    seen = [f"{day}/{1 + n % 7}/2020" for n, day in enumerate(days)]
    stamps = pd.to_datetime(TABLE["born"]).mask(row < len(row) // 4)
    table = TABLE.assign(
        seen=seen, naive=stamps, zoned=stamps.dt.tz_localize("UTC"), odd=row % 2 > 0
    )
    names = ["seen", "naive", "zoned", "odd"]
    assert_same_fit(read_both(table, "x", covariates=names), adjust=names)


def test_a_role_in_which_nobody_is_a_complete_case(client):
    is_even, is_mother = TABLE.index % 2 == 0, TABLE["role"] == "mother"
    table = TABLE.assign(a=TABLE["dose"].mask(is_mother & is_even))
    table = table.assign(b=TABLE["clock"].mask(is_mother & ~is_even))
    both = read_both(table, "x", covariates=["a", "b"])
    with pytest.warns(mfam.DataWarning, match="Left out"):
        sons = [mfam.estimate(f, adjust=["a", "b"]).intraclass("son") for f in both]
    assert_allclose(*(block.estimate for block in sons), rtol=0, atol=1e-9)


def test_text_among_numbers_is_named_by_its_row(client):
    table = TABLE.copy()
    table.loc[900, "weight"] = "heavy"
    with pytest.raises(mfam.InputError, match="row 900, column 'weight': 'heavy' is not a number"):
        read_both(table)


def test_records_that_disagree_are_warned_of(client):
    table = TABLE.assign(id=TABLE.index)
    table = pd.concat([table, table[1:2].assign(site="west")], ignore_index=True)
    with pytest.warns(mfam.DataWarning, match="1 individual disagree on 'site'"):
        both = read_both(table, covariates="site", id="id", repeats="mean")
    assert_same_fit(both, adjust="site")
