"""Variance components, against closed forms, dense REML and the truth."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import mfam
from mfam import InferenceWarning, InputError, design, genetics
from mfam.genetics import variance_components
from tests import pedigrees
from tests.pedigree import dense

pytestmark = pytest.mark.filterwarnings("ignore::mfam.DataWarning")
MZ, DZ = ("mz", "mz"), ("dz", "dz")
A, C = np.array([[0.5, 0.2], [0.2, 0.4]]), np.array([[0.25, 0.05], [0.05, 0.3]])
PERSON = np.array([[1, 0.35], [0.35, 1]])


def twin_study(household, n=1500, roles=("mz", "dz")):
    blocks = {(roles[0],) * 2: A + household, (roles[1],) * 2: A / 2 + household}
    model = design.Model(blocks, traits=["x", "y"], within_person=PERSON)
    sizes = np.repeat([[2, 0], [0, 2]], n, axis=1)
    return design.simulate(model, dict(zip(roles, sizes, strict=True)), rng=0)


TWINS = mfam.estimate(twin_study(C))


@pytest.fixture(scope="module")
def people():
    people = pedigrees.human(40, twins=0.3)
    people.values = people.traits(A, people.rng, phenotypic=PERSON)
    people.fit = mfam.estimate_relatives(people.families(people.values))
    return people


def test_two_kinds_of_twins_give_falconers_formulas():
    found, mz, dz = variance_components(TWINS, model="ACE"), TWINS.block(MZ), TWINS.block(DZ)
    own = found.sel(trait_a="x", trait_b="x")
    mz, dz = (block.sel(trait_a="x", trait_b="x") for block in (mz, dz))
    weights = np.array([[2, -2], [-1, 2], [-1, 0]])
    assert_allclose(own.estimate, weights @ [mz.estimate, dz.estimate] + [0, 0, 1])
    assert_allclose(own.se, np.sqrt(weights**2 @ [mz.se**2, dz.se**2]))
    assert own.df == 0


@pytest.mark.parametrize("estimate", [mfam.estimate, mfam.maximum_likelihood])
def test_parents_and_children_give_back_the_truth(estimate):
    sizes = {"mother": [1] * 3000, "child": [2] * 3000}
    blocks = {("mother", "child"): A / 2, ("child", "child"): A / 2}
    model = design.Model(blocks, traits=["x", "y"], within_person=PERSON)
    found = variance_components(estimate(design.simulate(model, sizes, rng=0)))
    assert (np.abs(found.estimate - [A, PERSON - A]) < 4 * found.se).all()


def test_the_fit_is_weighted_by_the_variances_under_the_model():
    fit = mfam.estimate(twin_study(0 * C), cross_traits=False)
    own, shares = variance_components(fit).sel(component="A", trait="x"), np.array([1, 0.5])
    rho = np.array([fit.block(pair).estimate[0] for pair in (MZ, DZ)])
    weight = 1500 / (1 - (shares * own.estimate.item()) ** 2) ** 2
    assert own.estimate == pytest.approx(weight * shares @ rho / (weight @ shares**2), rel=1e-5)
    assert own.se == pytest.approx((weight @ shares**2) ** -0.5, rel=2e-3)
    left = rho - shares * own.estimate.item()
    assert (own.chi_square, own.df) == pytest.approx((weight @ left**2, 1), rel=2e-3)


def test_the_likelihood_takes_roles_that_never_meet():
    likelihood = variance_components(mfam.maximum_likelihood(twin_study(C)), model="ACE")
    moments = variance_components(TWINS, model="ACE")
    for name in ("estimate", "se", "correlation", "correlation_se"):
        assert_allclose(likelihood[name], moments[name], atol=3e-3)


def test_a_pedigrees_heritability_is_close_to_dense_reml(people):
    a = dense.additive(people.father, people.mother, people.twin)
    scale, vectors = np.linalg.eigh(a[np.ix_(people.measured, people.measured)])
    found, one = variance_components(people.fit).sel(component="A"), vectors.sum(axis=0)
    for trait, y in enumerate(people.values[people.measured].T @ vectors):

        def deviance(h, y=y):
            w = 1 / (h * scale + 1 - h)
            left = w @ y**2 - (w @ (one * y)) ** 2 / (w @ one**2)
            return (len(y) - 1) * np.log(left) - np.log(w).sum() + np.log(w @ one**2)

        h = minimize_scalar(deviance, bounds=(0, 0.99), method="bounded").x
        se = (2e-6 / (deviance(h - 1e-3) - 2 * deviance(h) + deviance(h + 1e-3))) ** 0.5
        assert found.estimate[trait, trait] == pytest.approx(h, abs=se / 2)
        assert found.se[trait, trait] == pytest.approx(se, rel=0.15)


def test_one_relationship_gives_its_own_heritability_and_genetic_correlation():
    fit = mfam.estimate(twin_study(0 * C).select(["dz"]))
    found = variance_components(fit).sel(component="A")
    own, across = genetics.heritability(fit), genetics.genetic_correlation(fit)
    assert_allclose(np.diag(found.estimate), own.estimate)
    assert_allclose(np.diag(found.lower), own.lower, atol=2e-3)
    assert_allclose(found.correlation, across.estimate)
    assert_allclose(found.correlation_se, across.se, rtol=1e-6)


def test_the_result_survives_netcdf_and_needs_no_cross_traits(people, tmp_path):
    found = variance_components(people.fit)
    found.to_netcdf(tmp_path / "parts.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "parts.nc"), found)
    assert_allclose(np.diag(found.estimate.sum("component")), 1)
    alone = mfam.estimate_relatives(people.families(people.values), cross_traits=False)
    alone = variance_components(alone)
    assert alone.estimate.dims == ("component", "trait")
    assert_allclose(alone.upper, np.diagonal(found.upper, axis1=1, axis2=2))


@pytest.mark.slow
def test_stated_shares_replace_the_usual_ones(people):
    fit = mfam.estimate(twin_study(C, roles=("one", "two")))
    with pytest.raises(InputError, match="do not say how the individuals of 'one-one'"):
        variance_components(fit)
    stated = {"one-one": "mz_twin", ("two", "two"): {"A": 0.5, "C": 1}}
    expected = variance_components(TWINS, model="ACE").estimate
    assert_allclose(variance_components(fit, stated, "ACE").estimate, expected)
    whole, fewer = (variance_components(people.fit, own) for own in (None, {"mz_twin": None}))
    assert (fewer.df == whole.df - 1).all()
    assert "mz_twin" not in fewer.relationships


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({DZ: "sib"}, "ACE"), "ACE model cannot be identified from 'dz-dz'.*identical twins"),
        (({DZ: "half_sib", MZ: "parent"}, "ADE"), "lacks relatives who share dominance"),
        (({DZ: "spouse"},), "lacks relatives who share genes"),
        (({DZ: 2},), "coefficients from 0 to 1"),
        (({DZ: "halfsib"},), "half_sib"),
        (({DZ: None},), "no block"),
        (({(*DZ, "x", "x"): "sib"},), "whole blocks"),
        ((["ACE"],), "takes a dict"),
        (("ACDE",), "cannot be identified"),
        ((None, "AME"), "Unknown model"),
    ],
)
def test_what_cannot_be_fitted_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        variance_components(TWINS, *arguments)


@pytest.mark.filterwarnings("ignore:.*correlation")
def test_a_wrong_model_is_flagged_and_nothing_is_clipped():
    with pytest.warns(InferenceWarning, match="the AE model does not fit"):
        assert variance_components(TWINS).flagged.sel(component="A").values.diagonal().all()
    with pytest.warns(InferenceWarning, match=r"not between 0 and 1"):
        found = variance_components(TWINS, model="ADE").sel(component="D")
    assert (np.diag(found.estimate) < -0.3).all()
    assert found.flagged.all()
    assert np.isnan(found.correlation).all()


def test_only_public_names_are_offered():
    assert dir(genetics) == sorted(genetics.__all__)
