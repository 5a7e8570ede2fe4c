"""A mixed model's slopes, tests, residuals, reliabilities and phenotypic correlations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import mfam
from tests import pedigrees
from tests.mixed import studies
from tests.mixed.dense import DenseModel
from tests.mixed.studies import matrix
from tests.pedigree.dense import additive
from tests.simulations import goodness, intervals

pytestmark = pytest.mark.filterwarnings("ignore::mfam.InferenceWarning")


@pytest.fixture(scope="module")
def inbred():
    rng = np.random.default_rng(0)
    people = pedigrees.closed(30, 5, rng, measured=0.8)
    values = studies.values_of(people, rng, matrix([0.5, 2], 0.5), matrix([0.5, 1], 0.2))
    values[rng.random(values.shape) < 0.1] = np.nan
    values[~people.measured] = np.nan
    model = mfam.mixed_model(people.families(values), adjust="sex")
    kept, a = ~np.isnan(values).all(axis=1), additive(people.father, people.mother, people.twin)
    designs = [np.column_stack([np.ones(kept.sum()), people.sex[kept]])] * 2
    dense = DenseModel(values[kept], designs, [a[np.ix_(kept, kept)], np.eye(kept.sum())])
    return model, dense, a, kept


def test_residuals_and_reliabilities_are_those_of_dense_matrices(inbred):
    model, dense, a, kept = inbred
    matrices = model.components().covariance.values
    projector, found = dense.projector(matrices), model.residuals()
    expected = dense.covariance([0 * matrices[0], matrices[1]]) @ projector @ dense.y
    assert_allclose(found.residual.values.T.ravel()[dense.seen], expected, atol=1e-4)
    assert_allclose((found.fitted + found.residual).values.T.ravel()[dense.seen], dense.y)
    assert list(found.id.values) == [str(n + 1) for n in np.flatnonzero(kept)]
    with_records = np.kron(matrices[0], a[:, kept])[:, dense.seen]
    explained = np.einsum("ij,ij->i", with_records @ projector, with_records)
    prior = np.kron(matrices[0].diagonal(), a.diagonal())
    assert a.diagonal().max() > 1.2
    assert_allclose(model.effects().reliability.values.T.ravel(), explained / prior, atol=1e-4)


def test_a_joint_test_of_slopes_is_walds(inbred):
    model, dense, *_ = inbred
    weighted = np.linalg.solve(dense.covariance(model.components().covariance.values), dense.x)
    covariance = np.linalg.inv(dense.x.T @ weighted)
    slopes = (covariance @ weighted.T @ dense.y)[1::2]
    for name in ("sex", "sex[male]", ["sex"]):
        test = model.wald_test(slopes=name)
        assert_allclose(
            test.statistic, slopes @ np.linalg.solve(covariance[1::2, 1::2], slopes), 1e-4
        )
        assert test.df == 2
    with pytest.raises(mfam.InputError, match="Unknown fixed effect 'sx'"):
        model.wald_test(slopes="sx")


def test_a_slope_between_a_few_balanced_groups_has_the_exact_t_test():
    rng = np.random.default_rng(0)
    site, rain = np.arange(160) // 20, rng.normal(size=8)
    table = pd.DataFrame({"id": range(160), "site": site, "rain": rain[site]})
    table["y"] = rng.normal(size=8)[site] + 0.5 * table.rain + rng.normal(size=160)
    families = mfam.from_long(table, id="id", traits="y", covariates=["site", "rain"])
    model = mfam.mixed_model(families, "E", random="site", adjust="rain")
    exact, found = stats.linregress(rain, table.groupby("site").y.mean()), model.slopes()
    assert_allclose(found.p_value[1], exact.pvalue, 1e-3)
    assert_allclose(found.upper[1], exact.slope + stats.t.ppf(0.975, 6) * exact.stderr, 1e-3)
    assert_allclose(model.wald_test(slopes="rain").p_value, exact.pvalue, 1e-3)


def test_a_covariate_is_tested_with_its_products():
    twins = mfam.datasets.simulated_twins().select(traits="weight")
    model = mfam.mixed_model(twins, adjust=["sex", "age", "age*sex"])
    assert model.wald_test(slopes="age").null == "no effect of age, age*sex"
    assert model.wald_test(slopes="age*sex").df == 1
    assert "sex[male]" in repr(model)
    with pytest.raises(mfam.InputError, match="not adjusted for 'twin_order'"):
        model.wald_test(slopes="twin_order")


def test_a_product_beside_its_margins_is_the_difference_of_the_slopes():
    twins = mfam.datasets.simulated_twins()
    adjust = {"height": ["sex", "age*sex"], "weight": ["sex", "age", "age*sex"]}
    slopes = [
        mfam.mixed_model(twins.select(traits="weight"), adjust=terms).slopes().estimate[:, 0]
        for terms in adjust.values()
    ]
    women, men = slopes[0].sel(covariate=["age*sex[female]", "age*sex[male]"]).values
    assert_allclose(slopes[1].sel(covariate=["age", "age*sex[male]"]), [women, men - women], 1e-5)
    both = mfam.mixed_model(twins.select(traits=list(adjust)), adjust=adjust).slopes().estimate
    assert both.sel(trait="height", covariate=["age*sex[female]", "age*sex[male]"]).notnull().all()
    assert both.sel(trait="weight", covariate=["age", "age*sex[male]"]).notnull().all()


def test_two_heritabilities_are_compared_as_derive_compares_them():
    model = mfam.mixed_model(mfam.datasets.simulated_twins().select(traits="weight"), by="sex")
    test = model.wald_test(equal=[("A", "weight[female]"), ("A", "weight[male]")])
    apart = mfam.derive(model, lambda a, e: np.diff(np.diag(a / (a + e))), "A", "E")
    assert_allclose(test.statistic, (apart.estimate / apart.se).item() ** 2, 1e-3)
    assert test.null == "A weight[female] = A weight[male]"
    assert np.isnan(model.phenotypic().estimate[0, 1])


@pytest.mark.slow
def test_the_phenotypic_correlation_is_that_of_the_total():
    rng = np.random.default_rng(0)
    people = pedigrees.closed(120, 4, rng)
    genes = np.kron(matrix([0.3, 0.3], -0.3), matrix([1, 1], 0.6))
    families = people.families(studies.maternal(people, rng, genes, matrix([0.5, 0.5])))
    model = mfam.mixed_model(families, "AME")
    a, m, crossed, e = model.components().covariance.values
    total = a + m + (crossed + crossed.T) / 2 + e
    assert_allclose(model.phenotypic().estimate[0, 1], total[0, 1] / np.diag(total).prod() ** 0.5)
    twins = goodness.wide(goodness.twin_table(4000, rng, p=2))
    ours = mfam.mixed_model(twins).phenotypic()
    theirs = mfam.maximum_likelihood(twins.merge(["mz", "dz"], "twin")).phenotypic()
    assert_allclose(
        ours[["lower", "upper"]].to_array(), theirs[["lower", "upper"]].to_array(), 0.02
    )


@pytest.mark.slow
def test_one_file_holds_the_whole_model(tmp_path):
    rng = np.random.default_rng(0)
    families = studies.repeated(400, rng, *[matrix([0.3, 0.3], 0.4)] * 3)
    model = mfam.mixed_model(families, residual_by="sex")
    model.to_xarray().to_netcdf(tmp_path / "model.nc")
    saved = xr.load_dataset(tmp_path / "model.nc")
    assert_allclose(saved.repeatability, model.components().repeatability)
    assert_allclose(saved.slope_p_value, model.slopes().p_value)
    assert_allclose(saved.record_residual, model.residuals().residual)
    assert_allclose(saved.goodness_z, model.goodness_of_fit().z)
    assert list(saved.check_verdict.values) == list(model.diagnostics().verdict)
    for name in ("A", "PE"):
        own = saved.isel(effect=saved.effect_component == name)
        assert_allclose(own.effects, model.effects(name).estimate)
        assert list(own.effect_id.values) == list(model.effects(name).id.values)
    assert len(model.summary()) == 3 * 10 + 4


@pytest.mark.slow
def test_every_routes_slope_has_about_the_mixed_models_error():
    found = intervals.slope_fits(*intervals.slope_study(np.random.default_rng(0), 150))
    for name, slope in found.items():
        like = found["mixed_model" if "relatives" in name else "maximum_likelihood"]
        assert abs(slope.estimate - 0.3) < 3 * slope.se
        if "disease" not in name and name != "mixed_model":
            assert_allclose(slope.se, like.se, 0.15)


def test_a_square_is_tested_without_its_covariate():
    twins = mfam.datasets.simulated_twins().select(traits="weight")
    model = mfam.mixed_model(twins, adjust=["sex", "age", "age**2"])
    square = model.slopes().p_value.sel(covariate="age**2").item()
    assert_allclose(model.wald_test(slopes="age**2").p_value, square, 1e-6)
    with pytest.raises(mfam.InputError, match=r"Unknown fixed effect 'age\*\*3'"):
        model.wald_test(slopes="age**3")


def test_the_cells_of_a_product_of_factors_have_slopes():
    twins = mfam.datasets.simulated_twins().select(traits="weight")
    cells = mfam.mixed_model(twins, adjust="sex*twin_order")
    margins = mfam.mixed_model(twins, adjust=["sex", "twin_order", "sex*twin_order"])
    assert_allclose(cells.residuals().fitted, margins.residuals().fitted, 1e-6)
    assert_allclose(cells.slopes().estimate[0], margins.slopes().estimate[0], 1e-6)
    assert cells.wald_test(slopes="sex*twin_order").df == 3


@pytest.mark.parametrize("route", [mfam.estimate, mfam.maximum_likelihood, mfam.mixed_model])
def test_a_cube_of_the_calendar_year_is_refused_and_not_dropped(route):
    rng = np.random.default_rng(0)
    table = {
        "family": np.arange(300) // 3,
        "y": rng.normal(size=100).repeat(3) + rng.normal(size=300),
    }
    year, terms = rng.uniform(2000, 2011, 300), ["year", "year**2", "year**3"]
    raw, centred = (
        mfam.from_long(
            table | {"year": year - origin}, family="family", traits="y", covariates="year"
        )
        for origin in (0, 2005)
    )
    with pytest.raises(mfam.InputError, match=r"'year\*\*3'.*Subtract about 200[56]"):
        route(raw, adjust=terms)
    assert route(centred, adjust=terms).slopes().estimate.notnull().sum() >= 3
    assert route(raw, adjust=terms[:2]).slopes().estimate.notnull().sum() >= 2


@pytest.mark.filterwarnings("ignore::mfam.MfamWarning")
@pytest.mark.parametrize("route", [mfam.estimate, mfam.maximum_likelihood, mfam.estimate_relatives])
def test_the_sandwich_of_a_slope_that_one_family_carries_is_near_normal_theorys(route):
    rng, family = np.random.default_rng(0), np.arange(240) // 4
    table = {"id": np.arange(240) + 200, "sire": family + 1, "dam": family + 100}
    table |= {"y": rng.normal(size=60)[family] + rng.normal(size=240), "rare": (family == 0) * 1.0}
    columns = {"id": "id", "father": "sire", "mother": "dam", "traits": "y", "covariates": "rare"}
    sibs = mfam.from_pedigree(table, **columns)
    normal, robust = (
        route(sibs, adjust="rare", covariance=kind).slopes().se for kind in ("normal", "sandwich")
    )
    assert_allclose(robust, normal, 0.05)


def test_limits_from_a_saved_model_say_that_they_are_approximate():
    model = mfam.mixed_model(mfam.datasets.simulated_twins().select(traits="weight"), adjust="sex")
    assert "only approximate" in mfam.derive(model.to_xarray(), lambda a: a, "A").notes
    assert "notes" not in mfam.derive(model, lambda a: a, "A").attrs
