"""`goodness_of_fit`, against dense matrices; and the test against the saturated model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import mfam
from tests import pedigrees
from tests.mixed.dense import DenseModel
from tests.pedigree.dense import additive
from tests.simulations import goodness as studies

pytestmark = pytest.mark.filterwarnings("ignore:The model does not fit")


@pytest.fixture(scope="module")
def pedigree():
    rng = np.random.default_rng(0)
    people = pedigrees.closed(45, 4, rng, measured=1)
    values = studies.additive(people, rng, 0.5, p=2) + people.sex[:, None]
    values[rng.random(values.shape) < 0.1] = np.nan
    kept = ~np.isnan(values).all(axis=1)
    return people, values, kept


def dense_pairs(people):
    father, mother, sex = people.father, people.mother, people.sex
    same_father, same_mother = ((p[:, None] == p) & (p >= 0) for p in (father, mother))
    is_mother, like = np.arange(len(people))[:, None] == mother, sex[:, None] == sex
    return {
        "full sibs, like sex": same_father & same_mother & like & ~np.eye(len(sex), dtype=bool),
        "paternal half-sibs, unlike sex": same_father & ~same_mother & ~like,
        "mother-son": is_mother & ~like,
    }


@pytest.mark.parametrize("n_traits", [1, 2])
def test_scores_and_expected_correlations_are_those_of_dense_matrices(pedigree, n_traits):
    people, values, _ = pedigree
    values = values[:, :n_traits]
    kept = ~np.isnan(values).all(axis=1)
    model = mfam.mixed_model(people.families(values), adjust="sex")
    found, fit = model.goodness_of_fit().sel(trait="t0"), model._fit
    among = np.ix_(kept, kept)
    a, x = additive(people.father, people.mother, people.twin), np.eye(2)[people.sex[kept]]
    y, n = values[kept] / fit.fixed.sd, kept.sum()
    dense = DenseModel(y, [x] * n_traits, [a[among], np.eye(n)])
    matrices = model.components().covariance.values / np.outer(fit.fixed.sd, fit.fixed.sd)
    projector, own = dense.projector(matrices), list(dense.derivatives())
    r, direction = projector @ dense.y, fit.correlations[0]

    def z(kernel):
        kernels = [np.kron(np.outer(direction, direction), kernel)[dense.seen][:, dense.seen], *own]
        columns = np.array(kernels) @ r
        scores = (columns @ r - [np.vdot(projector, k) for k in kernels]) / 2
        inverse = np.linalg.inv(columns @ projector @ columns.T / 2)
        return inverse[0] @ scores / inverse[0, 0] ** 0.5

    seen = ~np.isnan(y[:, 0])
    hat = np.eye(seen.sum()) - x[seen] @ np.linalg.pinv(x[seen])
    e, v = hat @ y[seen, 0], dense.covariance(matrices)[: seen.sum(), : seen.sum()]
    ratios = []
    for name, pairs in dense_pairs(people).items():
        row, pairs = found.sel(comparison=name), pairs[among] * 1.0
        ratios.append(row.z / z(np.maximum(pairs, pairs.T)))
        first, second = np.nonzero(pairs[seen][:, seen])
        assert row.n == len(first) / (1 if name == "mother-son" else 2)
        for moments, value in ((np.outer(e, e), row.observed), (hat @ v @ hat, row.expected)):
            scale = np.sqrt(moments[first, first].sum() * moments[second, second].sum())
            assert_allclose(value, moments[first, second].sum() / scale, atol=1e-5)
    women, whole = np.diag(x[:, 0]), np.tensordot(matrices[:, 0, 0], dense.kernels, 1)
    tail = stats.norm.cdf(found.z.sel(comparison="variance of sex female"))
    ratios.append(stats.t.ppf(tail, x.sum(axis=0).min() / 2) / z(women @ whole + whole @ women))
    # All are shrunk alike, for the residuals' kurtosis.
    assert_allclose(ratios, ratios[0], rtol=2e-3)
    assert 0.85 < ratios[0] < 1.001
    column = np.kron(direction, people.father[kept] < 0)[dense.seen]
    assert_allclose(
        found.z.sel(comparison="mean of generation 1"),
        column @ r / np.sqrt(column @ projector @ column),
        rtol=1e-3,
    )
    assert found.z.sel(comparison="mean of sex male").isnull()


def test_a_matrix_in_place_of_the_pedigree_gives_the_same_table(pedigree):
    people, values, _ = pedigree
    families = people.families(np.nan_to_num(values))
    ids = np.arange(1, len(people) + 1)
    kinship = pd.DataFrame(additive(people.father, people.mother, people.twin), ids, ids)
    models = [mfam.mixed_model(families, adjust="sex", kinship=k) for k in (None, kinship)]
    assert models[1]._fit.rotation is not None
    xr.testing.assert_allclose(*(model.goodness_of_fit() for model in models), atol=2e-3)


@pytest.mark.parametrize("options", [{}, {"weights": "w", "residual_by": "sex"}])
def test_small_families_give_what_the_sparse_equations_give(options, monkeypatch):
    rng = np.random.default_rng(0)
    table = studies.twin_table(600, rng, p=2).assign(w=np.resize([1.0, 1, 2, 2], 600))
    table.loc[rng.random(600) < 0.1, "t1"] = np.nan
    twins = mfam.from_long(table, family="family", role="role", traits=["t0", "t1"], covariates="w")
    reduced = mfam.mixed_model(twins, **options)
    monkeypatch.setattr("mfam.mixed.estimator.Shapes.of", lambda *_: None)
    sparse = mfam.mixed_model(twins, **options)
    assert reduced._fit.point.is_reduced != sparse._fit.point.is_reduced
    xr.testing.assert_allclose(reduced.goodness_of_fit(), sparse.goodness_of_fit(), atol=2e-3)


@pytest.fixture(scope="module")
def twins():
    return mfam.datasets.simulated_twins().select(traits="height")


def test_twins_expect_the_heritability_and_half_of_it(twins):
    model = mfam.mixed_model(twins, adjust="sex")
    found, h2 = model.goodness_of_fit().sel(trait="height"), model.components().estimate[0].item()
    assert_allclose(found.expected[:3], [h2, h2 / 2, h2 / 2], atol=0.003)
    identical = mfam.estimate(twins, adjust="sex").intraclass("mz")
    assert_allclose(found.observed[0], identical.estimate.item(), atol=0.003)
    assert_allclose(found.se[0], identical.se.item(), rtol=0.05)
    assert found.n[:3].sum() == 1000


def test_the_table_prints_saves_and_survives_selection(twins, tmp_path):
    found = mfam.mixed_model(twins, adjust="sex").goodness_of_fit()
    assert "DZ twins, unlike sex" in repr(found)
    assert "<table" in found._repr_html_()
    assert repr(found.sel(trait="height")) == repr(found)
    for part in (found[["z"]], found.isel(comparison=0), found.isel(comparison=[3]), found.max()):
        assert "Data variables" in repr(part)
    found.to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc") as opened:
        assert_allclose(opened.z, found.z)


def test_a_study_with_nothing_to_compare_says_so():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": [f"i{n}" for n in range(60)], "y": rng.normal(size=60)})
    kinship = pd.DataFrame(np.cov(rng.normal(size=(60, 30))), table.id, table.id)
    model = mfam.mixed_model(mfam.from_long(table, id="id", traits="y"), kinship=kinship)
    assert model.goodness_of_fit().sizes["comparison"] == 0
    assert model.diagnostics().verdict["goodness of fit"] == "not checked"


def test_a_genetic_model_is_tested_against_the_saturated_one(twins):
    saturated = mfam.maximum_likelihood(twins, adjust="sex")
    options = {"adjust": "sex", "reml": False}
    genetic, by_sex = (mfam.mixed_model(twins, by=by, **options) for by in (None, "sex"))
    table = mfam.compare_models({"saturated": saturated, "AE": genetic, "by sex": by_sex})
    # Each zygosity has a mean, a slope, a variance and a correlation; AE has four in all.
    statistic = 2 * (saturated.loglik - genetic.loglik)
    assert_allclose(table.loc["AE", ["statistic", "df"]].astype(float), [statistic, 4])
    assert_allclose(table.p_value["AE"], stats.chi2.sf(statistic, 4))
    assert np.isnan(table.p_value["by sex"])
    assert_allclose(mfam.likelihood_ratio_test(genetic, saturated).statistic, statistic)
    other_means = mfam.mixed_model(twins, adjust=["sex", "age"], reml=False)
    with pytest.raises(mfam.InputError, match="not nested"):
        mfam.likelihood_ratio_test(other_means, saturated)


def test_a_model_that_saturates_the_twins_has_the_saturated_likelihood(twins):
    free = mfam.mixed_model(twins, "CE", by="role", adjust="role*sex", reml=False)
    saturated = mfam.maximum_likelihood(twins, adjust="sex")
    assert mfam.compare_models({"saturated": saturated, "free": free}).loglik.diff().iloc[1] < 1e-4


def test_the_saturated_model_must_be_of_the_same_data_and_likelihood(twins):
    saturated = mfam.maximum_likelihood(twins, adjust="sex")
    for other, options, message in (
        (twins, {}, "reml=False"),
        (twins.transform("log"), {"reml": False}, "different data"),
        (twins.drop(["1"]), {"reml": False}, "different data"),
    ):
        with pytest.raises(mfam.InputError, match=message):
            mfam.likelihood_ratio_test(mfam.mixed_model(other, adjust="sex", **options), saturated)


def test_a_pedigree_of_nuclear_families_is_within_their_saturated_model():
    people, values = studies.nuclear(400, np.random.default_rng(0))
    families = people.families(values)
    genetic, saturated = mfam.mixed_model(families, reml=False), mfam.maximum_likelihood(families)
    assert mfam.likelihood_ratio_test(genetic, saturated).df == 10 - 3
