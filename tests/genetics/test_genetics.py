"""Genetic summaries."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

import mfam
from mfam import InferenceWarning, design, genetics

SIBS, PAIR, PERSON = ("child", "child"), ("mother", "child"), np.array([[1, 0.4], [0.4, 1]])
BLOCK = np.array([[0.4, 0.15], [0.15, 0.2]])


def study(block, n=2000):
    model = design.Model({PAIR: block, SIBS: block}, traits=["x", "y"], within_person=PERSON)
    return design.simulate(model, design.Sizes.brass(parents="mother", maximum=6), n, rng=0)


FAMILIES = study(BLOCK)
FIT = mfam.estimate(FAMILIES)


@pytest.mark.parametrize("fit", [FIT, mfam.maximum_likelihood(FAMILIES)])
def test_heritability_is_twice_the_correlation(fit):
    found, block = genetics.heritability(fit, PAIR), fit.interclass()
    for name in ("estimate", "se", "lower", "upper"):
        assert_allclose(found[name], 2 * np.diag(block[name]))
    assert not found.flagged.any()


@pytest.mark.parametrize("pair", [PAIR, SIBS])
def test_the_genetic_correlation_by_numerical_derivatives(pair):
    def value(rho):
        return (rho[1] + rho[2]) / (2 * np.sqrt(rho[0] * rho[3]))

    rho = FIT.test(pair).estimate.values.ravel()
    gradient, found = approx_fprime(rho, value), genetics.genetic_correlation(FIT, pair)
    assert_allclose(found.estimate, [[1, value(rho)], [value(rho), 1]])
    assert found.se[0, 1] ** 2 == pytest.approx(
        gradient @ FIT.cov(pair).values.reshape(4, 4) @ gradient, rel=1e-5
    )


def test_raos_values_are_the_intraclass_correlations_of_their_combinations():
    found, parts = genetics.rao_intraclass(FIT), FIT.components(*SIBS)
    expected = np.linalg.eigvals(parts.cross.values @ np.linalg.inv(parts.total_a.values))
    assert_allclose(found.estimate, sorted(expected, reverse=True))
    children = FAMILIES._members["child"]
    for component in (1, 2):
        own = found.sel(component=component)
        combined = children.values / np.sqrt(np.diag(parts.total_a)) @ own.coefficient.values
        alone = mfam.univariate.intraclass(combined, children.family)
        assert (alone.estimate, alone.se) == pytest.approx((own.estimate.item(), own.se.item()))


def test_values_out_of_range_are_flagged_and_not_clipped():
    fit = mfam.estimate(
        study(np.array([[0.65, 0.2], [0.2, -0.05]]) * [[1, 0], [0, 1]] + [[0, 0.02], [0.02, 0]])
    )
    with pytest.warns(InferenceWarning, match=r"heritability is not in \[0, 1\]"):
        found = genetics.heritability(fit, SIBS)
    assert found.estimate[0] > 1 > 0 > found.estimate[1]
    assert found.flagged.all()
    with pytest.warns(InferenceWarning, match="undefined"):
        found = genetics.genetic_correlation(fit, SIBS)
    assert np.isnan(found.estimate[0, 1])
    assert found.flagged[0, 1]


def test_the_simulated_data_give_back_their_heritabilities():
    fit = mfam.estimate(mfam.datasets.simulated(), adjust=["sex", "age"])
    found = genetics.heritability(fit, SIBS)
    assert (np.abs(found.estimate - [0.7, 0.5, 0.3]) < 3 * found.se).all()
    assert "These data are simulated." in repr(fit)
