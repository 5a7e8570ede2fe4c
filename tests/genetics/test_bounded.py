"""Bounded least-squares components, against general optimisers and the mixed model."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from scipy.stats import chi2

import mfam
from mfam.genetics import variance_components
from tests import pedigrees
from tests.liability.studies import binary, cut
from tests.mixed.studies import matrix, read_twins, twin_values

pytestmark = pytest.mark.filterwarnings("ignore::mfam.MfamWarning")


def bounded(fit, model, **options):
    return variance_components(fit, model, allow_negative=False, **options)


@pytest.fixture(scope="module")
def disease():
    """Identical twins are far more than twice as alike as fraternal ones."""
    rng = np.random.default_rng(0)
    table = twin_values(6000, rng, matrix(0.0), matrix(0.2), 0.8)
    table["t0"] = table.t0.where(table.role == "mz", 0.8 * table.t0 + 0.6 * rng.normal(size=12000))
    table["t0"] = cut(table.t0.to_numpy(), binary(0.1))
    return mfam.estimate(read_twins(table, ordinal="t0"))


def test_an_estimate_out_of_range_names_the_option_that_mends_it(disease):
    with pytest.warns(mfam.InferenceWarning, match="allow_negative=False"):
        assert variance_components(disease, "ACE").estimate[0] > 1
    parts = bounded(disease, "ACE")
    assert parts.estimate[1] == parts.lower[1] == 0
    assert_allclose(parts.estimate.sum(), 1)
    assert_allclose(parts.estimate[0], variance_components(disease).estimate[0], atol=1e-4)
    assert 0 < parts.lower[0] < parts.estimate[0] < parts.upper[0] < 1


def test_models_are_compared_by_their_least_sums_of_squares(disease):
    found = disease.summary()
    shares = {"A": np.array([1, 0.5]), "C": np.ones(2), "D": np.array([1, 0.25])}
    order = np.argsort(found.role_a.to_numpy())[::-1]
    r, se = found.estimate.to_numpy()[order], found.se.to_numpy()[order]
    models = {name: bounded(disease, name) for name in ("ADE", "DE", "AE", "ACE")}
    table = mfam.compare_models(models)
    for name in models:
        design = np.transpose([shares[letter] / se for letter in name[:-1]])
        least = 2 * lsq_linear(design, r / se, (0, np.inf), tol=1e-12).cost
        assert_allclose([table.chi_square[name], models[name].chi_square.item()], least, rtol=1e-4)
    assert_allclose(table.p_value["AE"], chi2.sf(table.statistic["AE"], 1) / 2)
    assert table.statistic["AE"] > 4
    assert np.isnan(table.p_value["ACE"])


@pytest.fixture(scope="module")
def twins():
    genetic, rest = matrix([0.5, 0.4, 0.6], 0.5), matrix([0.5, 0.6, 0.4], 0.2)
    return read_twins(twin_values(1500, np.random.default_rng(0), genetic, rest))


def test_several_traits_agree_with_the_mixed_model_on_the_boundary(twins):
    parts = bounded(mfam.estimate(twins), "ACE")
    assert (
        np.linalg.eigvalsh(variance_components(mfam.estimate(twins), "ACE").estimate).min() < -0.01
    )
    assert -1e-9 < np.linalg.eigvalsh(parts.covariance).min() < 1e-6
    reml = mfam.mixed_model(twins, "ACE").components()
    assert_allclose(parts.estimate, reml.estimate, atol=0.015)
    # Least squares is the less precise, so each limit is measured in its own standard errors.
    for name in ("lower", "upper"):
        reach = (((p[name] - p.estimate) / p.se).values.diagonal(0, 1, 2) for p in (parts, reml))
        assert_allclose(*reach, atol=0.2)
    for name in ("correlation", "correlation_lower", "correlation_upper"):
        assert_allclose(parts[name][0], reml[name][0], atol=0.03)


def test_the_test_of_several_traits_is_near_the_likelihood_ratio(twins, tmp_path):
    fit = mfam.estimate(twins)
    bounded(fit, "ACE").to_netcdf(tmp_path / "ace.nc", engine="scipy")
    test = mfam.likelihood_ratio_test(bounded(fit, "AE"), xr.load_dataset(tmp_path / "ace.nc"))
    reml = mfam.likelihood_ratio_test(mfam.mixed_model(twins), mfam.mixed_model(twins, "ACE"))
    assert test.df == 6
    assert test.reference == reml.reference
    assert_allclose(test.statistic, reml.statistic, atol=0.5)


def test_inside_the_cone_the_bounds_change_nothing():
    people = pedigrees.human(150)
    values = people.traits(matrix([0.5, 0.4], 0.5), people.rng, phenotypic=matrix([1, 1], 0.4))
    fit = mfam.estimate_relatives(people.families(values))
    free, parts = variance_components(fit), bounded(fit, "AE")
    for name in ("estimate", "se", "correlation", "covariance", "covariance_se"):
        assert_allclose(parts[name], free[name], atol=1e-4)
    for name in ("lower", "upper", "correlation_lower", "correlation_upper"):
        assert_allclose(parts[name], free[name], atol=0.01)


def test_without_cross_traits_each_is_bounded_alone(twins):
    apart = bounded(mfam.estimate(twins, cross_traits=False), "ACE").sel(trait="t1")
    alone = bounded(mfam.estimate(twins.select(traits="t1")), "ACE")
    for name in ("estimate", "lower", "upper", "chi_square"):
        assert_allclose(apart[name], alone[name].squeeze(), atol=1e-4)


def test_the_covariance_of_components_is_that_of_the_mixed_model(twins):
    parts = variance_components(mfam.estimate(twins), cov=True)
    reml = mfam.mixed_model(twins).component_cov()
    assert list(parts.component_a.values) == list(reml.component_a.values)
    scale = np.sqrt(np.outer(reml.values.diagonal(), reml.values.diagonal()))
    assert_allclose(parts["cov"] / scale, reml / scale, atol=0.12)
    assert_allclose(parts["cov"].values.diagonal()[:3], parts.covariance_se[0, 0] ** 2)


@pytest.mark.slow
def test_what_cannot_be_compared_is_refused(twins, disease):
    fit = mfam.estimate(twins)
    for first, second, message in [
        (variance_components(fit), variance_components(fit, "ACE"), "cov=True"),
        (bounded(fit, "AE"), bounded(disease, "ACE"), "one fit"),
        (bounded(disease, "AE"), variance_components(disease, "ACE"), "agree on allow_negative"),
        (bounded(fit, "AE"), mfam.mixed_model(twins), "two results of variance_components"),
    ]:
        with pytest.raises(mfam.InputError, match=message):
            mfam.compare_models({"first": first, "second": second})


@pytest.mark.parametrize("seed", range(3))
def test_limits_widen_with_their_level_where_the_residual_is_singular(seed):
    genetic, rest = matrix([0.97, 0.97], 0.97), matrix([0.03, 0.03], 0.3)
    table = twin_values(200, np.random.default_rng(seed), genetic, rest).query("role == 'dz'")
    fit = mfam.estimate(read_twins(table))
    found = [bounded(fit, "AE", level=level) for level in (0.8, 0.95, 0.99)]
    assert not any("did not end" in parts.notes for parts in found)
    assert (np.diff([parts.lower[0, 0, 0] for parts in found]) < -0.02).all()


def test_derived_limits_on_the_boundary_are_about_the_components_own(disease):
    parts = bounded(disease, "ADE", cov=True)
    for function in (lambda a, d, e: d, lambda a, d, e: d / (a + d + e)):
        found = mfam.derive(parts, function, "A", "D", "E")
        assert_allclose([found.lower, found.upper], [parts.lower[1], parts.upper[1]], atol=0.015)


def test_a_selection_of_traits_is_not_given_the_test_of_all(twins):
    one = {"trait_a": ["t0"], "trait_b": ["t0"]}
    with pytest.raises(mfam.InputError, match="fit them alone"):
        mfam.compare_models({m: bounded(mfam.estimate(twins), m).sel(one) for m in ("ACE", "AE")})
