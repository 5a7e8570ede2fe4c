import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import mfam
from mfam.mixed import equations
from tests import pedigrees
from tests.mixed import studies
from tests.mixed.studies import matrix

LINKS = {"id": "id", "father": "father", "mother": "mother"}
TRAITS = ["tarsus", "mass"]


@pytest.fixture(scope="module")
def table():
    return mfam.datasets._table("simulated_nests")


def read(table, traits=TRAITS, covariates=(), **options):
    covariates = ["sex", "nest", "year", *covariates]
    return mfam.from_pedigree(table, **LINKS, traits=traits, covariates=covariates, **options)


def fit(table, traits=TRAITS, covariates=(), **options):
    options = {"random": "nest", "adjust": "sex"} | options
    return mfam.mixed_model(read(table, traits, covariates), **options)


@pytest.fixture(scope="module")
def model(table):
    return fit(table)


@pytest.mark.parametrize("reml", [True, False])
def test_sibships_give_smiths_likelihood(reml):
    sibs = mfam.datasets.simulated().select(roles="child")
    options = {"adjust": ["sex", "age"], "reml": reml}
    smith, mixed = mfam.maximum_likelihood(sibs, **options), mfam.mixed_model(sibs, "CE", **options)
    parts = mixed.components().covariance
    assert_allclose(parts[0], smith.between.estimate.squeeze(), rtol=1e-3)
    assert_allclose(parts[1], smith.within.estimate.squeeze(), rtol=1e-3)
    # Smith's restricted likelihood takes the design in the data's own units.
    table = sibs.to_pandas()
    design = np.column_stack([np.ones(len(table)), table.sex == "male", table.age])
    constant = reml * 3 * np.linalg.slogdet(design.T @ design)[1] / 2
    assert_allclose(mixed.loglik, smith.loglik + constant, atol=1e-4)
    assert mixed.n_parameters == smith.n_parameters
    assert_allclose(mixed.slopes().estimate[1:], smith.slopes().estimate, rtol=1e-3)


def test_roles_give_the_fit_of_their_pedigree():
    families = mfam.datasets.simulated()
    table = families.to_pandas().assign(id=lambda t: t.index + 1)
    for role in ("father", "mother"):
        ids = table.family.map(table[table.role == role].set_index("family").id.astype(str))
        table[role] = ids.fillna(role + table.family).where(table.role == "child")
    traits = list(families.traits["child"])
    people = mfam.from_pedigree(table, **LINKS, traits=traits, covariates=["role", "sex", "age"])
    by_roles = mfam.mixed_model(families, adjust=["sex", "age"])
    by_pedigree = mfam.mixed_model(people, adjust=["role", "sex", "age"])
    assert_allclose(by_roles.loglik, by_pedigree.loglik, atol=1e-5)
    # Parents' sexes are their roles, but the children's determine the slope.
    assert by_roles.slopes().estimate.notnull().all()


def test_twins_by_role_reproduce_their_mean_squares():
    rng, n = np.random.default_rng(0), 400
    role, pair = np.repeat(["mz", "dz"], n), np.arange(2 * n) // 2
    r = np.where(role == "mz", 0.7, 0.45)
    y = np.sqrt(r) * rng.normal(size=n)[pair] + np.sqrt(1 - r) * rng.normal(size=2 * n)
    by_pair = y.reshape(2, -1, 2)
    by_pair -= by_pair.mean(axis=(1, 2), keepdims=True)
    by_pair /= by_pair.std(axis=(1, 2), keepdims=True)
    mz, dz = by_pair.prod(axis=2).mean(axis=1)
    twins = mfam.from_long(
        pd.DataFrame({"pair": pair, "role": role, "y": y}), family="pair", role="role", traits="y"
    )
    parts = mfam.mixed_model(twins, "ACE", reml=False).components().covariance
    assert_allclose(parts.values.ravel(), [2 * (mz - dz), 2 * dz - mz, 1 - mz], atol=1e-4)


@pytest.mark.slow
def test_traits_that_nobody_has_together(table):
    apart = table.assign(
        tarsus=table.tarsus.where(table.sex == "male"), mass=table.mass.where(table.sex == "female")
    )
    model = fit(apart)
    parts = model.components().sel(trait_a="tarsus", trait_b="mass")
    assert parts.correlation.notnull().values.tolist() == [True, True, False]
    assert np.isnan(parts.covariance[-1])
    assert parts.flagged[-1]
    assert model.n_parameters == 2 + 8
    assert model.slopes().estimate.sel(covariate="sex[male]").isnull().all()


@pytest.mark.slow
def test_units_and_the_order_of_rows_change_nothing(table, model):
    scale = np.array([1e-70, 1e70])
    other = table.sample(frac=1, random_state=0)
    other[TRAITS] = (other[TRAITS] + 1e4) * scale
    parts, expected = fit(other).components(), model.components()
    for name in ("estimate", "lower", "correlation", "correlation_upper"):
        assert_allclose(parts[name], expected[name], atol=1e-5)
    assert_allclose(parts.covariance / np.outer(scale, scale), expected.covariance, rtol=1e-4)


def test_limits_are_near_the_profile_and_within_range(model):
    parts = model.components()
    own = parts.sel(component="A", trait_a="tarsus")
    assert_allclose([own.lower[0], own.upper[0]], model.profile(("A", "tarsus")), atol=0.01)
    limits = [own.correlation_lower[1], own.correlation_upper[1]]
    assert_allclose(limits, model.profile(("A", *TRAITS)), atol=0.02)
    for name in ("covariance", "correlation"):
        assert (parts[f"{name}_lower"] <= parts[name]).all()
        assert (parts[name] <= parts[f"{name}_upper"]).all()
    assert (model.components(0.5).upper < parts.upper).all()


def test_a_balanced_designs_profile_is_near_the_f_limits():
    rng, n, k = np.random.default_rng(0), 40, 5
    y = rng.normal(size=(n, 1)) * 0.7 + rng.normal(size=(n, k))
    ratio = k * y.mean(axis=1).var(ddof=1) / y.var(axis=1, ddof=1).mean()
    f = ratio / stats.f.ppf([0.975, 0.025], n - 1, n * (k - 1))
    sibs = mfam.from_long(
        pd.DataFrame({"f": np.arange(n * k) // k, "y": y.ravel()}), family="f", traits="y"
    )
    model = mfam.mixed_model(sibs, "CE")
    parts, profile = model.components().sel(component="C").squeeze(), model.profile("C")
    assert_allclose(profile, (f - 1) / (f + k - 1), atol=0.01)
    assert_allclose([parts.lower, parts.upper], profile, atol=0.002)


def test_repeatability_counts_what_a_persons_records_share():
    rng = np.random.default_rng(0)
    people = pedigrees.human(20, rng)
    table = people.table(
        studies.values_of(people, rng, matrix(0.3), matrix(0.3)), nest=np.arange(len(people)) % 30
    )
    table = pd.concat([table.assign(visit=n) for n in range(3)], ignore_index=True)
    table["t0"] += rng.normal(size=len(table)) + table.visit + np.sin(table.nest)
    families = pedigrees.read(table, ["nest", "visit"], repeats="keep")
    parts = mfam.mixed_model(families, random=["nest", "visit"]).components()
    assert_allclose(parts.repeatability, parts.estimate.sel(component=["A", "PE", "nest"]).sum())
    assert parts.repeatability_lower < parts.repeatability < parts.repeatability_upper


def test_zero_correlations(table, model):
    apart = fit(table, zero_correlations=["A", "nest", "E"])
    assert_allclose(apart.loglik, sum(fit(table, trait).loglik for trait in TRAITS), atol=1e-5)
    test = mfam.likelihood_ratio_test(fit(table, zero_correlations=("A", *TRAITS)), model)
    assert test.df == 1
    assert_allclose(test.p_value, stats.chi2.sf(test.statistic, 1))


@pytest.mark.slow
def test_one_zero_among_three_traits():
    people = mfam.datasets.simulated_pedigree()
    model = mfam.mixed_model(
        people, adjust=["sex", "age"], zero_correlations=[("A", "height", "pressure")]
    )
    genes = model.components().sel(component="A")
    assert model.converged
    assert genes.covariance[0, 2] == genes.correlation_upper[0, 2] == 0
    assert genes.correlation[0, 1] > 0.2


@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_tests_of_components_allow_for_the_boundary(table):
    full, smaller = fit(table, "tarsus", random=["nest", "year"]), fit(table, "tarsus")
    test = mfam.likelihood_ratio_test(smaller, full)
    assert_allclose(test.p_value, stats.chi2.sf(test.statistic, 1) / 2)
    assert test.null == "no year"
    others = {"no year": smaller, "sibships": fit(table, "tarsus", model="CE")}
    comparison = mfam.compare_models({"full": full, **others})
    assert_allclose(comparison.p_value, [np.nan, test.p_value, np.nan])
    assert comparison.delta_aic.min() == 0
    with pytest.raises(mfam.InputError, match="not nested"):
        mfam.likelihood_ratio_test(full, smaller)
    with pytest.raises(mfam.InputError, match="reml=False"):
        mfam.likelihood_ratio_test(fit(table, "tarsus", adjust=["sex", "year"]), full)
    with pytest.raises(mfam.InputError, match="different data"):
        mfam.compare_models({"a": full, "b": fit(table, "mass")})


@pytest.mark.slow
def test_a_fixed_factor_with_thousands_of_levels():
    rng = np.random.default_rng(0)
    people = pedigrees.human(500, rng)
    herd = rng.integers(2000, size=len(people))
    values = studies.values_of(people, rng, matrix(0.4), matrix(0.6), herd=(herd, matrix(100.0)))
    model = mfam.mixed_model(people.families(values, herd=[f"h{n}" for n in herd]), adjust="herd")
    genes = model.components().sel(component="A").squeeze()
    assert abs(genes.estimate - 0.4) < 3 * genes.se < 0.1
    assert model.slopes().sizes["covariate"] > 1900


@pytest.mark.slow
def test_missing_covariates_and_unknown_levels_are_counted(table):
    table = table.assign(
        hatch=np.where(table.index % 5, table.index % 7, np.nan),
        nest=table.nest.where(table.index % 9 > 0),
    )
    with pytest.warns(mfam.DataWarning, match="Left out 2.. of the 1,057 values of 'mass'"):
        model = fit(table, covariates=["hatch"], adjust={"tarsus": "sex", "mass": ["sex", "hatch"]})
    assert model.components().n_records == 1057
    assert "an unknown 'nest', and an effect of their own" in " ".join(model.notes)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"adjust": "nest"}, "'nest' variance of 'tarsus': the mean and the covariates absorb"),
        ({"nest": lambda t: t.id}, {}, "cannot tell 'nest', 'E' apart for 'tarsus'"),
        ({"year": lambda t: t.nest}, {"random": ["nest", "year"]}, "tell 'nest', 'year' apart"),
        ({"mass": 3.0}, {}, "'mass' is constant"),
        ({"mass": lambda t: t.year * 2.0}, {"adjust": "year"}, "constant once it is adjusted"),
        ({"mass": lambda t: t.tarsus * 2}, {}, "no maximum.*combination of 'tarsus', 'mass'"),
        ({"mass": lambda t: t.groupby("nest").mass.transform("mean")}, {}, "fits 'mass' exactly"),
        ({}, {"random": "nset"}, "Unknown random factor 'nset'"),
        ({}, {"model": "AC"}, "Unknown model"),
        ({}, {"zero_correlations": [("A", "mass", "mass")]}, "two different traits"),
        ({}, {"adjust": {"weight": "sex"}}, "Unknown trait 'weight'"),
    ],
)
@pytest.mark.filterwarnings("ignore::mfam.DataWarning")
def test_refusals_name_their_cause(table, change, options, message):
    with pytest.raises(mfam.InputError, match=message):
        fit(table.assign(**change), **options)


def test_designs_that_cannot_identify_a_model():
    sibs = mfam.datasets.frets()
    with pytest.raises(mfam.InputError, match="cannot tell 'A', 'C', 'E' apart"):
        mfam.mixed_model(sibs, "ACE")
    table = sibs.to_pandas().assign(role="lodger")
    with pytest.raises(mfam.InputError, match="'lodger' do not say how individuals are related"):
        mfam.mixed_model(mfam.from_long(table, family="family", role="role", traits="length"))


def test_a_large_core_is_refused(table, monkeypatch):
    monkeypatch.setattr(equations, "MOST_CORE_ROWS", 10)
    with pytest.raises(mfam.InputError, match=r"dense core has \d+ effects.*estimate_relatives"):
        fit(table)


@pytest.mark.parametrize(
    ("change", "check"),
    [
        (lambda t: t.mass.mask(t.id == 100, 1100), "outliers"),
        (lambda t: np.exp(1.5 * t.mass), "normality"),
        (lambda t: t.mass + 2 * (t.year % 2), "covariates"),
    ],
)
@pytest.mark.slow
def test_the_checks_run(table, change, check):
    with pytest.warns(mfam.MfamWarning):
        model = fit(table.assign(mass=change), "mass", adjust=["sex", "year"])
    assert model.diagnostics().verdict[check] == "warning"


@pytest.mark.slow
def test_results_save_print_and_pickle(table, model, tmp_path):
    for result in (model.components(), model.slopes(), model.effects(), model.component_cov()):
        result.to_netcdf(tmp_path / "result.nc")
        load = xr.load_dataset if isinstance(result, xr.Dataset) else xr.load_dataarray
        xr.testing.assert_allclose(load(tmp_path / "result.nc"), result)
    assert repr(pickle.loads(pickle.dumps(model))) == repr(model)
    assert model.table().loc["tarsus", "tarsus"] in repr(model)
    html = fit(table.rename(columns={"mass": "<b>"}), "<b>")._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html


@pytest.mark.filterwarnings("ignore::mfam.MfamWarning")
@pytest.mark.parametrize("number", range(6))
@pytest.mark.slow
def test_hard_studies_converge(number):
    from tests.simulations.mixed import gain_of_a_general_optimiser

    families, options = studies.hard(np.random.default_rng(number))
    model = mfam.mixed_model(families, **options)
    assert model.converged
    assert gain_of_a_general_optimiser(model) < 1e-4
