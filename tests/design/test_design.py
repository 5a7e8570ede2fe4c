"""Planning a study."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mfam
from mfam import InputError, design

SIBS, PAIR = ("child", "child"), ("mother", "child")
MODEL = design.Model(
    {PAIR: [[0.3, 0.1], [0.0, 0.2]], SIBS: 0.4},
    traits=["x", "y"],
    within_person=[[1, 0.3], [0.3, 1]],
)
ONE, SIZES = design.Model({PAIR: 0.2, SIBS: 0.4}), design.Sizes.brass("us", parents="mother")


@pytest.mark.parametrize(("population", "mean"), [("us", 3.13), ("venezuela", 6.26)])
def test_brass_gives_eliasziws_mean_sizes(population, mean):
    shares = design.Sizes.brass(population).distribution.squeeze()
    assert (shares * shares["size"]).sum() == pytest.approx(mean, abs=0.01)


@pytest.mark.parametrize("distribution", ["normal", "t", "skewed"])
def test_simulated_families_have_the_models_correlations(distribution):
    families = design.simulate(MODEL, SIZES, 30_000, distribution=distribution, df=8, rng=0)
    fit = mfam.estimate(families, covariance="sandwich")
    for pair, found in ((PAIR, fit.interclass()), (SIBS, fit.intraclass())):
        assert (np.abs(found.estimate - MODEL.correlation(*pair)) < 4 * found.se).all()
    values = families._data.members["child"].values[:, 0]
    assert values.var() == pytest.approx(1, abs=0.03)
    assert (stats.skew(values) > 0.3) == (distribution == "skewed")
    assert (stats.kurtosis(values) > 0.3) == (distribution != "normal")


def test_a_model_from_a_fit_expects_that_fits_errors():
    galton = mfam.datasets.galton()
    fit = mfam.estimate(galton)
    found = design.expected(
        design.Model.from_fit(fit), galton, ("son", "daughter"), schemes=["srivastava"]
    )
    block = fit.interclass("son", "daughter")
    assert_allclose([found.se.item(), found.bias.item()], [block.se.item(), block.bias.item()])


@pytest.mark.slow
def test_expected_errors_against_a_monte_carlo_study():
    options = {"n_families": 60, "schemes": ["pairwise", "ensemble"]}
    found, expected = (
        design.monte_carlo(ONE, SIZES, PAIR, n_runs=600, rng=0, **options),
        design.expected(ONE, SIZES, PAIR, **options),
    )
    assert (np.abs(found.sd / expected.se - 1) < 4 / np.sqrt(1200)).all()
    assert (np.abs(found.bias - expected.bias) < 4 * expected.se / np.sqrt(600)).all()
    assert (np.abs(found.coverage - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 600)).all()
    assert_allclose(found.coverage + found.below + found.above, 1)


def test_power_and_the_families_needed_for_pairs():
    model, pairs = design.Model({PAIR: 0.2}), {"mother": 1, "child": 1}
    z, spread = stats.norm.ppf(0.975), 1 - 0.2**2
    expected = stats.norm.cdf((np.array([1, -1]) * 0.2 * np.sqrt(150) - z) / spread).sum()
    assert design.power(model, pairs, n_families=150).item() == pytest.approx(expected)
    assert design.families_needed(model, pairs, half_width=0.1).item() == np.ceil(
        (z * spread / 0.1) ** 2
    )
    n = int(design.families_needed(ONE, SIZES, PAIR, power=0.9, alternative="greater").item())
    fewer, enough = design.power(
        ONE, SIZES, PAIR, n_families=[n - 1, n], alternative="greater"
    ).squeeze()
    assert fewer < 0.9 <= enough


def test_impossible_points_of_a_grid_are_marked():
    table = design.expected(
        lambda r: design.Model({PAIR: r, SIBS: 0.2}),
        SIZES,
        PAIR,
        n_families=50,
        grid={"r": [0.3, 0.6]},
    )
    assert table.possible.values.tolist() == [True, False]
    assert np.isnan(table.se.sel(r=0.6)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design.Model({PAIR: 0.9, SIBS: 0.1}), "impossible"),
        (lambda: design.Model({SIBS: 1.2}), "more alike than one with themself"),
        (lambda: design.Model({SIBS: [[0.1, 0.2], [0.0, 0.1]]}, traits=["x", "y"]), "symmetric"),
        (
            lambda: design.simulate(design.Model({SIBS: -0.3}), {"child": [9, 9]}),
            "impossible in a family of sizes",
        ),
        (lambda: design.simulate(ONE, {"child": [2]}, 5), "The model has the roles"),
        (lambda: design.simulate(ONE, SIZES), "n_families must be a whole number"),
        (lambda: design.Sizes.given({"child": [1.5]}), "whole numbers"),
        (lambda: design.families_needed(ONE, SIZES, PAIR), "Give half_width="),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
