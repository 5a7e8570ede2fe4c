"""What a pedigree fit says of its own limits, what it refuses, and what it shares with any fit."""

import pickle
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mfam
from mfam import DataWarning, InferenceWarning, InputError
from mfam.cli import main
from tests import pedigrees

PEOPLE = pedigrees.human(50)
TABLE = PEOPLE.table(PEOPLE.traits(0.4, PEOPLE.rng))
FAMILIES = pedigrees.read(TABLE)
JUNIOR = ~np.isin(np.arange(len(PEOPLE)), [PEOPLE.father, PEOPLE.mother])


def fit_with(trait, covariates=(), **options):
    table = TABLE.assign(t0=trait, **dict(covariates))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        families = pedigrees.read(table, list(dict(covariates)))
    return mfam.estimate_relatives(families, **options)


def test_it_is_a_fit_like_any_other(tmp_path):
    fit = mfam.estimate_relatives(FAMILIES, by_line="half_sib")
    assert set(fit.diagnostics().verdict) == {"ok"}
    lines = ["half_sib_maternal", "half_sib_paternal"]
    difference, test = fit.compare(*lines), fit.wald_test(equal=lines)
    variance = sum(fit.block(line).se.item() ** 2 for line in lines) - 2 * fit.cov(*lines).item()
    assert difference.se.item() ** 2 == pytest.approx(variance)
    r = np.array([fit.block(line).estimate.item() for line in lines])
    covariance = np.array([[fit.cov(a, b).item() for a in lines] for b in lines])
    slope = [1, -1] / (1 - r**2)
    assert test.statistic == pytest.approx(
        np.ptp(np.arctanh(r)) ** 2 / (slope @ covariance @ slope)
    )
    block = fit.block("sib")
    assert fit.test("sib", block.lower.item()).p_value.item() == pytest.approx(0.05)
    fit.to_xarray(cov=True).to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "fit.nc"), fit.to_xarray(cov=True))
    assert pickle.loads(pickle.dumps(fit)).summary().equals(fit.summary())


def test_the_command_gives_the_same_numbers(tmp_path, capsys):
    TABLE.to_csv(tmp_path / "people.csv", index=False)
    options = "--id id --father father --mother mother --traits t0 --weights 0.3 --by-sex sib -o"
    assert main(["relatives", f"{tmp_path}/people.csv", *options.split(), f"{tmp_path}/a.nc"]) == 0
    assert "sib_male_female" in capsys.readouterr().out
    expected = mfam.estimate_relatives(FAMILIES, weights=0.3, by_sex="sib").to_xarray()
    assert_allclose(xr.load_dataset(tmp_path / "a.nc").estimate, expected.estimate)


@pytest.mark.slow
def test_generations_who_differ_are_named_and_the_remedies_work():
    with pytest.warns(InferenceWarning, match="one mean.*'t0' is higher in .*Adjust for age or"):
        fit_with(TABLE.t0 + JUNIOR)
    fit_with(TABLE.t0 + JUNIOR, {"junior": JUNIOR * 1.0}, adjust="junior")
    fit_with(TABLE.t0 + JUNIOR, weights="pairwise")
    with warnings.catch_warnings(action="ignore"):
        checks = fit_with(TABLE.t0 * (1 + JUNIOR)).diagnostics()
    assert list(checks.verdict[["common mean", "common variance"]]) == ["ok", "warning"]


def test_a_slip_and_an_unadjusted_sex_each_get_one_warning():
    with pytest.warns(
        InferenceWarning, match="is 60 for individual '301'.*missing value for '301'"
    ):
        fit_with(TABLE.t0.mask(TABLE.id == 301, 60))
    with pytest.warns(InferenceWarning, match="differs by 'sex'") as caught:
        fit_with(TABLE.t0 + 1.5 * PEOPLE.sex)
    assert len(caught) == 1


def test_a_herds_number_is_not_silently_given_a_slope():
    herd = PEOPLE.pedigree.connected("weak") % 10 * 1.0
    with pytest.warns(InferenceWarning, match=r"10 values as groups.*categorical=\['herd'\]"):
        fit_with(TABLE.t0 + 2 * (herd % 2), {"herd": herd}, adjust="herd")
    fit_with(TABLE.t0 + herd, {"herd": herd}, adjust="herd")


def test_few_pairs_and_doubtful_half_sibs_are_counted():
    people = pedigrees.Population(0)
    sires = people.founders(20, 1, measured=0)
    dams = people.founders(40, 0, measured=np.arange(40) < 3)
    people.add(np.repeat(sires, 2), dams)
    people.add(sires, np.full(20, -1))
    fit = mfam.estimate_relatives(people.families(people.traits(0.4, people.rng)))
    assert "In 40 of the 60 half-sib pairs the other parent is unknown" in repr(fit)
    assert "Too few pairs for a block, which needs 10: parent (3)." in fit.notes
    with pytest.raises(InputError, match="'parent': it has 3 measured pairs"):
        fit.block("parent")


def test_one_sire_confounds_the_half_sibs_and_allows_no_sandwich():
    people = pedigrees.sires(1, dams=60)
    families = people.families(people.traits(0.4, people.rng))
    with pytest.warns(DataWarning, match="'half_sib': it is confounded"):
        fit = mfam.estimate_relatives(families)
    with pytest.raises(InputError, match="one connected pedigree, which cannot be left out"):
        fit.influence("sib")
    with pytest.raises(InputError, match=r"1 connected pedigree.*covariance='normal'"):
        mfam.estimate_relatives(families, covariance="sandwich")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": 1}, "from 0 to 0.99"),
        ({"weights": "anova"}, "Unknown weights"),
        ({"by_line": "sib"}, "by_line="),
        ({"by_sex": ["sibs"]}, "'sib'"),
        ({"adjust": {"child": "sex"}}, "same covariates"),
        ({"missing": "use"}, "'pairwise'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        mfam.estimate_relatives(FAMILIES, **options)


def test_data_that_cannot_serve_are_refused():
    with pytest.raises(InputError, match="hold a pedigree"):
        mfam.estimate_relatives(mfam.datasets.galton())
    with pytest.raises(InputError, match="Nothing varies in 't0', once adjusted"):
        fit_with(TABLE.id * 2.0, {"x": TABLE.id * 1.0}, adjust="x")
    with pytest.raises(InputError, match="No relationship has 10 pairs"):
        fit_with(TABLE.t0.where(TABLE.id % 200 == 0))


def test_a_mean_that_follows_the_size_of_the_sibship_is_named_and_adjusting_mends_it():
    rng, sizes = np.random.default_rng(0), np.tile(np.arange(2, 12), 20)
    litter, size = np.repeat(np.arange(200), sizes), np.repeat(sizes, sizes)
    trait = 0.5 * rng.normal(size=200)[litter] + rng.normal(size=len(litter))
    links = {"id": np.arange(len(litter)) + 1000, "father": litter + 1, "mother": litter + 500}

    def fit(values, **options):
        columns = {name: name for name in links}
        table = {**links, "y": values, "size": size}
        families = mfam.from_pedigree(table, **columns, traits="y", covariates="size")
        return mfam.estimate_relatives(families, **options)

    with pytest.warns(InferenceWarning, match="changes with the number of full sibs"):
        fit(trait - 0.3 * size)
    mended = fit(trait - 0.3 * size, adjust="size")
    right = fit(trait).block("sib").estimate.item()
    assert mended.block("sib").estimate.item() == pytest.approx(right, abs=0.02)


@pytest.mark.parametrize("scale", [1e80, 1e-90])
def test_the_units_of_a_trait_do_not_matter(scale):
    scaled, plain = (fit_with(TABLE.t0 * factor).summary() for factor in (scale, 1))
    np.testing.assert_allclose(scaled[["estimate", "se"]], plain[["estimate", "se"]], rtol=1e-9)
