"""The shape of results, their display and storage, and the refusal of bad input."""

import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mfam
from mfam import DataWarning, InferenceWarning, InputError
from tests.studies import families_of, random_table

TABLE = random_table(11, 120)
FAMILIES = families_of(TABLE)
FIT = mfam.estimate(FAMILIES)


def sibs(values, family):
    return mfam.from_arrays(None, values, family)


def test_a_block_has_the_fixed_names():
    found = FIT.interclass("mother", "son")
    assert list(found) == ["estimate", "se", "bias", "lower", "upper", "p_value"]
    assert dict(found.sizes) == {"trait_a": 2, "trait_b": 3}
    both = (FAMILIES.sizes.sel(role=["mother", "son"]) > 0).all("role")
    assert (found.scheme, found.covariance, found.n_families) == (
        "srivastava",
        "normal",
        both.sum(),
    )
    assert found.n_b == FAMILIES.sizes.sel(role="son")[both].sum()


def test_trait_a_belongs_to_the_role_that_is_named_first():
    there, back = FIT.interclass("mother", "son"), FIT.interclass("son", "mother")
    assert_allclose(there.to_array(), back.to_array().values.swapaxes(1, 2))
    assert (there.n_a, there.n_b) == (back.n_b, back.n_a)


def test_components_make_the_correlations():
    parts = FIT.components("son", "mother")
    assert (parts.total_a.shape, parts.total_b.shape) == ((3, 3), (2, 2))
    scale = np.sqrt(np.outer(np.diag(parts.total_a), np.diag(parts.total_b)))
    assert_allclose(parts.cross / scale, FIT.interclass("son", "mother").estimate)


def test_block_covariances_are_parts_of_the_whole():
    whole, part = FIT.cov(), FIT.cov(("son", "mother"), ("daughter", "daughter"))
    assert part.dims == ("trait_a", "trait_b", "trait_c", "trait_d")
    assert part.loc["z", "x", "x", "y"] == pytest.approx(
        whole.loc["mother[x]~son[z]", "daughter[y]~daughter[x]"].item()
    )
    assert_allclose(np.diag(whole), FIT.summary()["se"] ** 2)
    assert_allclose(np.einsum("ijij->ij", FIT.cov(("son", "son"))), FIT.intraclass("son").se ** 2)


def test_roles_may_be_left_out_where_one_block_fits():
    fit = mfam.estimate(FAMILIES.select(["mother", "son"]))
    assert fit.interclass().identical(fit.interclass("mother", "son"))
    assert fit.intraclass().identical(fit.intraclass("son"))


def test_results_survive_netcdf_concat_and_pickle(tmp_path):
    likelihood = mfam.maximum_likelihood(mfam.datasets.galton())
    for result in (
        FIT.interclass("mother", "son"),
        FIT.cov(),
        FIT.cov(("son", "son")),
        FIT.components("son", "son"),
        FIT.to_xarray(cov=True),
        FIT.test(("son", "son")),
        FIT.wald_test(zero=("son", "son")),
        likelihood.to_xarray(cov=True),
        likelihood.between,
        mfam.genetics.heritability(FIT, ("son", "son")),
    ):
        result.to_netcdf(tmp_path / "r.nc", engine="scipy")
        load = xr.load_dataset if isinstance(result, xr.Dataset) else xr.load_dataarray
        xr.testing.assert_identical(load(tmp_path / "r.nc", engine="scipy"), result)
        assert xr.concat([result, result], "study").sizes["study"] == 2
    for fit in (FIT, likelihood, mfam.estimate(FAMILIES, intraclass="smith", missing="pairwise")):
        assert fit.cov().identical(pickle.loads(pickle.dumps(fit)).cov())


def test_changing_a_result_does_not_change_the_fit():
    before = FIT.to_xarray()
    for result in (FIT.intraclass("son"), FIT.components("son", "son"), FIT.to_xarray()):
        for variable in result.values():
            if variable.dtype == float:
                variable.values[...] = 0
    assert FIT.to_xarray().identical(before)


def test_text_and_html_show_the_same_numbers_and_keep_names_as_text():
    traits = {"son": ["<i>$x$"]}
    fit = mfam.estimate(families_of(TABLE.rename(columns={"x": "<i>$x$"}), traits))
    for page in (repr(fit), fit._repr_html_()):
        assert f"{fit.intraclass().se.item():.4f}" in page
    assert "&lt;i&gt;" in fit._repr_html_()
    assert "<i>" not in fit._repr_html_()


def test_errors_need_no_four_dimensional_array_and_a_large_one_is_refused():
    rng = np.random.default_rng(0)
    families = sibs(rng.normal(size=(900, 150)), np.arange(900) // 3)
    tracemalloc.start()
    fit = mfam.estimate(families)
    assert fit.intraclass().se.shape == (150, 150)
    for call in (fit.cov, lambda: fit.cov(("child", "child"))):
        with pytest.raises(InputError, match="the limit is 25,000,000"):
            call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 150**4 / 100


def test_without_cross_traits_memory_is_linear_in_the_traits():
    rng = np.random.default_rng(0)
    values, table = (
        rng.normal(size=(60, 5000)),
        {"family": np.arange(60) // 3, "age": rng.random(60)},
    )
    table |= {f"t{n}": column for n, column in enumerate(values.T)}
    families = mfam.from_long(table, family="family", traits=list(table)[2:], covariates="age")
    tracemalloc.start()
    found = mfam.estimate(families, cross_traits=False, adjust="age").intraclass()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert dict(found.sizes) == {"trait": 5000}
    assert peak < 10 * values.nbytes
    with pytest.raises(InputError, match="Pass cross_traits=False"):
        mfam.estimate(families)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mfam.estimate(TABLE), "Expected Families, not DataFrame"),
        (lambda: mfam.estimate(FAMILIES, interclass="anova"), "Unknown interclass scheme"),
        (lambda: mfam.estimate(FAMILIES, intraclass="anvoa"), "Did you mean 'anova'"),
        (lambda: mfam.estimate(FAMILIES, adjust="sex"), "Unknown covariate 'sex'"),
        (lambda: mfam.estimate(sibs([1, 2, 3, 4], [1, 1, 2, 2])), r"too few families .*\(2\)"),
        (lambda: mfam.estimate(sibs([1, 2, 3], [1, 2, 3])), "each of the 3 families has one child"),
        (
            lambda: mfam.estimate(sibs([0.1] * 6, [1, 1, 2, 2, 3, 3])),
            "constant among the 6 individuals",
        ),
        (lambda: mfam.estimate(sibs([1e200, 1, 2, 3], [1, 1, 2, 3])), "too large to square"),
        (lambda: FIT.intraclass("mother"), "has one mother"),
        (lambda: FIT.intraclass("sun"), "Did you mean 'son'"),
        (lambda: FIT.intraclass(), "Name the roles"),
        (lambda: FIT.interclass("son", "son"), r"Use fit.intraclass\('son'\)"),
        (lambda: FIT.intraclass("son", level=95), "between 0 and 1"),
        (lambda: FIT.cov("son"), "Did you mean 'son-son'"),
        (lambda: FIT.cov(3), "Name a block by two roles"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message) as error:
        call()
    assert isinstance(error.value, ValueError)
    assert isinstance(error.value, mfam.MfamError)


def test_one_block_that_fails_does_not_stop_the_others():
    table = TABLE.assign(x=TABLE["x"].mask(TABLE["role"] == "mother", 5.0))
    with pytest.warns(DataWarning, match="trait 'x' is constant among .* role 'mother'") as caught:
        fit = mfam.estimate(families_of(table))
    assert caught[0].filename == __file__
    assert fit.pairs == (("son", "daughter"), ("son", "son"), ("daughter", "daughter"))
    assert fit.intraclass("son").identical(FIT.intraclass("son"))
    with pytest.raises(InputError, match="is constant"):
        fit.interclass("mother", "son")


def test_an_estimate_of_one_falls_back_to_wald_and_says_so():
    fit = mfam.estimate(sibs([1, 1, 2, 2, 4, 4], [1, 1, 2, 2, 3, 3]))
    with pytest.warns(InferenceWarning, match="'wald' stands in"):
        found = fit.intraclass()
    assert (found.estimate.item(), found.upper.item()) == pytest.approx((1, 1))
    assert "'wald' stands in" in found.notes


@pytest.mark.filterwarnings("ignore::mfam.MfamWarning")
@pytest.mark.parametrize("covariance", ["normal", "asymptotic", "sandwich"])
@pytest.mark.slow
def test_tiny_studies_give_numbers_or_a_refusal(covariance):
    n_fitted = 0
    for seed in range(40):
        table = random_table(seed, 3 + seed % 4).round(seed % 2)
        try:
            summary = mfam.estimate(families_of(table), covariance=covariance).summary()
        except mfam.MfamError:
            continue
        n_fitted += 1
        assert np.isfinite(summary.select_dtypes("number")).all(axis=None), seed
        assert (summary[["lower", "upper"]].abs() <= 1).all(axis=None)
    assert n_fitted > 25


def test_a_block_goes_by_its_printed_name_wherever_a_pair_is_taken():
    fit = mfam.estimate(mfam.datasets.galton())
    xr.testing.assert_identical(fit.block("son-father"), fit.interclass("son", "father"))
    xr.testing.assert_identical(fit.block(("son", "son")), fit.intraclass("son"))
    xr.testing.assert_identical(
        fit.compare("son-son", "father-son"), fit.compare(("son", "son"), ("father", "son"))
    )
    assert fit.block(("son-son", "height", "height")).estimate == fit.block("son-son").estimate
    with pytest.raises(mfam.InputError, match="Did you mean 'father-son'"):
        fit.block("fathr-son")


def test_results_count_the_pairs_behind_an_entry():
    families = mfam.datasets.galton()
    sons, daughters = (families.sizes.sel(role=role).values for role in ("son", "daughter"))
    fit = mfam.estimate(families)
    assert fit.block("son-daughter").n_pairs == sons @ daughters
    assert fit.summary().n_pairs["son[height]~son[height]"] == sons @ (sons - 1) / 2
