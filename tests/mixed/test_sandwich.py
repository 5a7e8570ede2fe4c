"""The mixed model's sandwich, against dense scores, the jackknife and heavy tails."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import mfam
from tests import pedigrees
from tests.mixed import studies
from tests.mixed.studies import matrix, read_twins, twin_values

pytestmark = pytest.mark.filterwarnings("ignore::mfam.MfamWarning")
HALF = matrix(0.5)


def heavy(n_pairs, seed=0, genetic=HALF, residual=HALF):
    return twin_values(n_pairs, np.random.default_rng(seed), genetic, residual, tail_df=5)


def test_components_and_slopes_have_the_errors_of_a_dense_sandwich():
    table = heavy(300, 0, matrix([0.5, 0.4], 0.5), matrix([0.5, 0.6], 0.2))
    table.loc[::7, "t1"] = np.nan
    model = mfam.mixed_model(read_twins(table), adjust="age", covariance="sandwich")
    y = table[["t0", "t1"]].to_numpy().ravel()
    seen, shares = ~np.isnan(y), np.where(table.role[::2] == "mz", 1, 0.5)
    kin = block_diag(*([[1, share], [share, 1]] for share in shares))
    units = [[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]
    slopes = [np.kron(k, u)[np.ix_(seen, seen)] for k in (kin, np.eye(600)) for u in units]
    theta = model.components().covariance.values[:, [0, 0, 1], [0, 1, 1]].ravel()
    inverse = np.linalg.inv(np.tensordot(theta, slopes, 1))
    x = np.kron(np.column_stack([np.ones(600), table.age]), np.eye(2))[seen]
    gls = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    projection = inverse - inverse @ x @ gls
    e, pair = projection @ y[seen], np.eye(300)[table.family.to_numpy().repeat(2)[seen]]
    columns = np.array(slopes) @ e
    scores = (columns * e - [(projection * slope).sum(axis=1) for slope in slopes]) @ pair / 2
    influence = np.linalg.solve(columns @ projection @ columns.T / 2, scores)
    normal, scale = (
        np.linalg.inv(columns @ projection @ columns.T / 2),
        np.linalg.norm(influence, axis=1),
    )
    leverage = np.einsum("av,vg,vb->gab", columns, pair, projection @ columns.T @ normal / 2)
    dense = influence @ influence.T + (leverage.swapaxes(1, 2) @ normal @ leverage).sum(axis=0)
    # The expected scores are found with random signs, which may cost half a per cent.
    assert_allclose((model.component_cov() - dense) / np.outer(scale, scale), 0, atol=0.005)
    normal, leverage = np.linalg.inv(x.T @ inverse @ x), np.einsum("va,vg,bv->gab", x, pair, gls)
    absorbed = (leverage.swapaxes(1, 2) @ normal @ leverage).sum(axis=0).diagonal()
    variance = (((normal @ x.T * e) @ pair) ** 2).sum(axis=1) + absorbed
    assert_allclose(model.slopes().se.values.ravel(), np.sqrt(variance), rtol=0.003)


@pytest.mark.slow
def test_large_pedigrees_have_nearly_their_exact_errors(monkeypatch):
    rng, people = np.random.default_rng(0), pedigrees.sires(12, dams=200)
    families = people.families(studies.values_of(people, rng, HALF, HALF))
    rough = mfam.mixed_model(families, covariance="sandwich")
    assert np.bincount(rough._fit.cluster).max() > 128
    found = rough.component_cov()
    monkeypatch.setattr("mfam.mixed.sandwich._MOST_PROBES", 1000)
    exact = mfam.mixed_model(families, covariance="sandwich").component_cov()
    assert_allclose(np.sqrt(found / exact), 1, atol=0.03)


def test_heavy_tails_widen_the_limits_and_draw_a_warning_without_the_sandwich():
    twins = read_twins(heavy(2000))
    plain, robust = (mfam.mixed_model(twins, covariance=c) for c in ("normal", "sandwich"))
    assert "too small" in " ".join(plain.notes)
    assert "covariance='sandwich'" in " ".join(plain.notes)
    assert "far from normal" not in " ".join(robust.notes)
    assert robust.loglik == plain.loglik
    ratio = (robust.components().se / plain.components().se)[0].item()
    assert ratio > 1.3
    assert ratio < np.ptp(robust.profile("A")) / np.ptp(plain.profile("A")) < 1.2 * ratio


@pytest.mark.parametrize("smaller", [{"model": "CE", "adjust": "age"}, {"model": "ACE"}])
def test_a_likelihood_ratio_is_scaled_by_the_ratio_of_the_two_variances(smaller):
    table = heavy(1000)
    twins = read_twins(table.assign(t0=table.t0 * (1 + table.age.abs())))
    tests, errors = [], []
    for covariance in ("normal", "sandwich"):
        options = {"covariance": covariance, "reml": False, "allow_negative": True}
        full = mfam.mixed_model(twins, "ACE", adjust="age", **options)
        tests.append(
            mfam.likelihood_ratio_test(mfam.mixed_model(twins, **smaller, **options), full)
        )
        tested = full.components().covariance_se[0] if "adjust" in smaller else full.slopes().se[1]
        errors.append(tested.item())
    assert errors[1] > 1.2 * errors[0]
    assert_allclose(
        tests[0].statistic / tests[1].statistic, (errors[1] / errors[0]) ** 2, rtol=1e-4
    )
    with pytest.raises(mfam.InputError, match="agree on covariance"):
        mfam.likelihood_ratio_test(mfam.mixed_model(twins, reml=False), full)


def test_families_that_are_copies_count_once_if_they_are_given_as_clusters():
    table = heavy(300)
    twice = table.iloc[np.tile(np.arange(600), 2)].assign(family=np.arange(1200) // 2)
    twice["origin"] = twice.family % 300
    once, clustered = (
        mfam.mixed_model(families, covariance="sandwich").components().se
        for families in (read_twins(table), read_twins(twice, cluster="origin"))
    )
    assert_allclose(clustered, once, rtol=0.01)


def test_a_level_within_one_family_keeps_the_error_and_the_test_of_normal_theory():
    table = heavy(200).assign(site=lambda t: np.where(t.family == 0, "b", "a"))
    twins, found = read_twins(table, covariates="site"), []
    for covariance in ("normal", "sandwich"):
        null, full = (
            mfam.mixed_model(twins, adjust=terms, covariance=covariance, reml=False)
            for terms in ((), "site")
        )
        found.append([full.slopes().se[1].item(), mfam.likelihood_ratio_test(null, full).p_value])
    assert_allclose(*found, rtol=0.01)


def test_too_few_clusters_are_refused_with_their_cause():
    table = heavy(200).assign(year=lambda t: t.family % 4)
    with pytest.raises(mfam.InputError, match=r"component 'year' links.*4 clusters.*adjust="):
        mfam.mixed_model(read_twins(table, covariates="year"), random="year", covariance="sandwich")
    rng, people = np.random.default_rng(0), pedigrees.closed(60, 4)
    families = people.families(studies.values_of(people, rng, HALF, HALF))
    with pytest.raises(mfam.InputError, match="component 'A' links"):
        mfam.mixed_model(families, covariance="sandwich")
    with pytest.warns(mfam.InferenceWarning, match="too few clusters"):
        mfam.mixed_model(read_twins(heavy(15)), covariance="sandwich")


def test_families_of_few_shapes_have_the_errors_that_the_equations_give(monkeypatch):
    table = heavy(400, 0, matrix([0.5, 0.4], 0.5), matrix([0.5, 0.6], 0.2))
    table.loc[::7, "t1"] = np.nan
    twins = read_twins(table.drop(table.index[::11]))
    by_shapes = mfam.mixed_model(twins, covariance="sandwich").components().se
    monkeypatch.setattr("mfam.mixed.shapes._MOST_NUMBERS", 0)
    assert_allclose(
        mfam.mixed_model(twins, covariance="sandwich").components().se, by_shapes, 0.005
    )
