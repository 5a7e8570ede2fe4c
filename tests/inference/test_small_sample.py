"""The default interval and its p-value, against exact theory and seeded simulations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mfam
from mfam import InferenceWarning, design
from mfam.inference.pivots import Estimates, Stabilised
from tests.simulations.small_samples import DESIGNS, across_traits, same_trait, sibships
from tests.studies import families_of, random_table

pytestmark = pytest.mark.filterwarnings("ignore::mfam.InferenceWarning")
LARGE, LONELY = DESIGNS["15 sibships of about 40"], DESIGNS["300 only children, 10 pairs"]
SIBS = ("child", "child")


def test_at_zero_anova_has_the_exact_f_test():
    families, _ = sibships(np.array([2, 3, 9, 1, 5, 30, 4]), 0.2, 1, np.random.default_rng(0))
    groups = [group["t0"] for _, group in families.to_pandas().groupby("family")]
    actual = mfam.estimate(families).test(alternative="greater")
    assert actual.p_value.item() == pytest.approx(stats.f_oneway(*groups).pvalue, rel=1e-9)


@pytest.mark.parametrize("scheme", ["anova", "pairwise", "adaptive", "reml"])
def test_with_equal_sizes_the_limits_are_the_exact_ones(scheme):
    families, _ = sibships(np.full(8, 5), 0.6, 1, np.random.default_rng(0))
    exact = mfam.estimate(families).intraclass(interval="exact")
    if scheme == "reml":
        actual = mfam.maximum_likelihood(families, reml=True).intraclass()
    else:
        actual = mfam.estimate(families, intraclass=scheme).intraclass()
    assert_allclose([actual.lower, actual.upper], [exact.lower, exact.upper], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"covariance": "sandwich"}, {"adjust": ["age", "site"]}])
@pytest.mark.parametrize("fitter", [mfam.estimate, mfam.maximum_likelihood])
def test_the_test_is_just_significant_at_each_limit(fitter, options):
    fit = fitter(families_of(random_table(3, 40)), **options)
    pairs = [("son", "son"), ("mother", "son")] if "covariance" in options else [("son", "son")]
    for pair in pairs:
        block = fit.block(pair, level=0.9)
        assert_allclose(fit.test(pair, block.lower, "greater").p_value, 0.05, rtol=1e-6)
        assert_allclose(fit.test(pair, block.upper, "less").p_value, 0.05, rtol=1e-6)
        assert_allclose(fit.test(pair).p_value, block.p_value)


def test_a_difference_is_just_significant_where_its_interval_reaches_zero():
    fit = mfam.estimate(mfam.datasets.galton())
    for other in ("daughter-daughter", "father-mother"):
        p_value = fit.compare("son-son", other).p_value.item()
        edge = fit.compare("son-son", other, level=1 - p_value)
        assert min(abs(edge.lower.item()), abs(edge.upper.item())) < 1e-7


def assert_covers(misses):
    """Each tail is within four standard errors of the range that we allow it."""
    margin = 4 * np.sqrt(0.025 * 0.975 / len(misses))
    assert (misses.mean(axis=0) < 0.03 + margin).all()
    assert (misses.mean(axis=0) > 0.0175 - margin).all()


@pytest.mark.parametrize("draw", [LARGE, LONELY], ids=["large", "lonely"])
@pytest.mark.slow
def test_both_tails_are_right_where_estimates_are_skewed(draw):
    rng = np.random.default_rng(0)
    assert_covers(same_trait(draw, 0.1, rng, n_fits=6))
    assert_covers(
        same_trait(draw, 0.6, rng, n_fits=6, covariance="sandwich")
        if draw is LONELY
        else same_trait(draw, 0.1, rng, 2, n_fits=6)
    )
    for person in (0, 0.9):
        assert_covers(across_traits(draw, 0.1, person, rng, n_fits=8))


def test_the_sandwich_allows_for_fitted_slopes():
    families, adjust = sibships(np.full(60, 2), 0.3, 2000, np.random.default_rng(0), None, 30)
    fit = mfam.estimate(families, adjust=adjust, covariance="sandwich", cross_traits=False)
    block = fit.intraclass()
    assert np.mean(block.se.values**2) == pytest.approx(block.estimate.values.var(), rel=0.15)


@pytest.mark.parametrize("interval", ["small_sample", "bootstrap"])
@pytest.mark.parametrize("fitter", [mfam.estimate, mfam.maximum_likelihood])
def test_only_children_do_not_count_as_informing_the_sibs_correlation(fitter, interval):
    families, _ = sibships(LONELY(None), 0.6, 1, np.random.default_rng(0))
    fit = fitter(families, covariance="normal" if interval == "bootstrap" else "sandwich")
    with pytest.warns(InferenceWarning, match="too few families .*as good as 10 of"):
        assert fit.intraclass(interval=interval, n_resamples=40, rng=0).n_pairs == 10


def test_one_big_cluster_gives_limits_and_a_p_value_that_agree():
    table = sibships(np.full(40, 3), 0.6, 1, np.random.default_rng(0))[0].to_pandas()
    table["unit"] = np.maximum(pd.factorize(table["family"])[0], 37)
    families = mfam.from_long(table, family="family", traits="t0", cluster="unit")
    block = mfam.estimate(families, covariance="sandwich").intraclass()
    assert (block.lower.item() < 0) == (block.p_value.item() > 0.05)


def test_the_stabilised_scale_is_wilson_and_hilfertys_for_a_variance():
    """A tiny correlation whose error is in proportion to it is a multiple of a chi-square."""
    value, df = np.array([1e-3]), 14
    known = Estimates(value, value * np.sqrt(2 / df), np.zeros(1))
    pivot = Stabilised(known, lambda rho: rho**2)
    for tail in (0.025, 0.975):
        deviate = np.array([stats.norm.ppf(tail)])
        limit = pivot.limit(deviate)
        assert limit == pytest.approx(value * df / stats.chi2.ppf(tail, df), rel=0.01)
        assert pivot.deviate(limit) == pytest.approx(deviate)


def test_power_within_a_role_is_that_of_the_f_test():
    model, n, k, rho = design.Model({SIBS: 0.1}), 12, 10, 0.1
    critical = stats.f.isf(0.05, n - 1, n * (k - 1)) * (1 - rho) / (1 + (k - 1) * rho)
    actual = design.power(model, {"child": k}, n_families=n, alternative="greater")
    assert actual.item() == pytest.approx(stats.f.sf(critical, n - 1, n * (k - 1)))
    needed = int(design.families_needed(model, {"child": k}, power=0.8).item())
    fewer, enough = design.power(model, {"child": k}, n_families=[needed - 1, needed]).squeeze()
    assert fewer < 0.8 <= enough
