"""What must change nothing."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mfam
from mfam.forms.named import INTERCLASS, INTRACLASS
from tests.studies import THREE_ROLES, block, families_of, numbers, random_table

TABLE = random_table(7, 50)
quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)
options = st.fixed_dictionaries(
    {
        "interclass": st.sampled_from(list(INTERCLASS)),
        "intraclass": st.sampled_from(list(INTRACLASS)),
        "covariance": st.sampled_from(["normal", "asymptotic", "sandwich"]),
    }
)
pytestmark = pytest.mark.filterwarnings("ignore:.*too few families for reliable sandwich")


def assert_unchanged(table, atol, **options):
    actual, expected = (numbers(mfam.estimate(families_of(t), **options)) for t in (table, TABLE))
    assert_allclose(actual, expected, rtol=0, atol=atol)


@quick
@given(seeds, options)
@pytest.mark.slow
def test_row_order_and_family_labels(seed, options):
    rng = np.random.default_rng(seed)
    labels = dict(zip(TABLE["family"].unique(), rng.permutation(50), strict=False))
    table = TABLE.sample(frac=1, random_state=rng)
    assert_unchanged(table.assign(family=table["family"].map(labels)), 1e-11, **options)


@quick
@given(st.floats(-60, 60), st.floats(-60, 60), options)
def test_scale(first, second, options):
    table = TABLE.assign(x=TABLE["x"] * 10**first, y=TABLE["y"] * 10**second)
    assert_unchanged(table, 1e-10, **options)


@quick
@given(options)
@pytest.mark.slow
def test_a_shift_of_a_billion(options):
    assert_unchanged(TABLE.assign(x=TABLE["x"] + 1e9, z=TABLE["z"] - 1e9), 1e-6, **options)


def test_a_shift_of_a_billion_in_statistics_by_pattern():
    traits = {"mother": ["x"], "son": ["x", "y"]}
    table = random_table(8, 1500, traits)
    fits = [
        mfam.estimate(families_of(t, traits)) for t in (table, table.assign(x=table["x"] + 1e9))
    ]
    assert fits[1]._source.blocks.rows.count.max() > 1
    assert_allclose(*map(numbers, fits), rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*far from the rest of")
@quick
@given(st.floats(-1e4, 1e4), st.floats(-1e4, 1e4), st.sampled_from(["pooled", "family"]), options)
@pytest.mark.slow
def test_adding_a_multiple_of_a_covariate(age, site, slopes, options):
    effect = age * TABLE["age"] + site * (TABLE["site"] == "west") * (slopes == "pooled")
    adjust = ["age", "site"] if slopes == "pooled" else ["age"]
    table = TABLE.assign(x=TABLE["x"] + effect, y=TABLE["y"] - effect)
    assert_unchanged(table, 1e-8, **options, adjust=adjust, slopes=slopes)


@pytest.mark.parametrize("covariance", ["normal", "asymptotic", "sandwich"])
def test_an_entry_does_not_depend_on_the_other_traits(covariance):
    families = families_of(TABLE)
    whole = numbers(mfam.estimate(families, covariance=covariance))
    for part in (
        mfam.estimate(families.select(traits="y"), covariance=covariance),
        mfam.estimate(families, covariance=covariance, cross_traits=False),
    ):
        assert_allclose(numbers(part), whole.loc[part.summary().index], rtol=0, atol=1e-12)


@pytest.mark.parametrize("adjust", [(), "age"])
@pytest.mark.parametrize(
    ("pair", "scheme"),
    [*((("son", "daughter"), s) for s in INTERCLASS), *((("son", "son"), s) for s in INTRACLASS)],
)
def test_dense_matrices_equal_the_scheme_that_they_came_from(pair, scheme, adjust):
    families = families_of(TABLE).select(list(dict.fromkeys(pair)))
    kind = "intraclass" if pair[0] == pair[1] else "interclass"
    if adjust and scheme in ("adaptive", "smith"):  # Their weights depend on the covariates too.
        scheme = mfam.Weights.adaptive(0.3)
    dense = mfam.BMatrices.from_scheme(scheme, families, pair)
    biased = (
        {**INTERCLASS, **INTRACLASS}.get(scheme) if kind == "intraclass" else INTERCLASS.get(scheme)
    )
    expected = block(mfam.estimate(families, **{kind: scheme}, adjust=adjust), pair)
    if biased and biased.within == "product_moment" and not adjust:
        with pytest.warns(mfam.InferenceWarning, match="shortfall"):
            fit = mfam.estimate(families, **{kind: dense})
    else:
        fit = mfam.estimate(families, **{kind: dense}, adjust=adjust)
    assert_allclose(block(fit, pair).to_array(), expected.to_array(), rtol=0, atol=1e-10)


def test_pairwise_is_pearsons_r_over_all_pairs():
    fit = mfam.estimate(families_of(TABLE), interclass="pairwise", intraclass="pairwise")
    people = TABLE.reset_index()
    pairs = people.merge(people, on="family").query("index_x != index_y")
    for name, row in fit.summary().iterrows():
        block = pairs[(pairs["role_x"] == row["role_a"]) & (pairs["role_y"] == row["role_b"])]
        r = block[row["trait_a"] + "_x"].corr(block[row["trait_b"] + "_y"])
        assert row["estimate"] == pytest.approx(r, abs=1e-12), name


@pytest.mark.parametrize("scheme", INTERCLASS)
def test_with_one_child_every_scheme_is_pearsons_r(scheme):
    parent, child = np.random.default_rng(0).normal(size=(2, 30))
    fit = mfam.estimate(mfam.from_arrays(parent, child[:, None].tolist()), interclass=scheme)
    assert fit.interclass().estimate.item() == pytest.approx(np.corrcoef(parent, child)[0, 1])


def test_a_block_ignores_roles_that_are_not_in_it():
    whole = numbers(mfam.estimate(families_of(TABLE)))
    part = numbers(
        mfam.estimate(families_of(TABLE, {r: THREE_ROLES[r] for r in ("mother", "son")}))
    )
    pd.testing.assert_frame_equal(part, whole.loc[part.index], atol=1e-12)
