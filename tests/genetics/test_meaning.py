"""Heritabilities from the coefficients that blocks really have, and what they then mean."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mfam
from mfam.genetics import heritability, variance_components
from tests import pedigrees
from tests.mixed import studies
from tests.mixed.studies import matrix

pytestmark = pytest.mark.filterwarnings("ignore::mfam.MfamWarning")
GENETIC, REST = matrix([0.4, 0.4], 0.5), matrix([0.6, 0.6], 0.1)


def sibships_of(relatives, rng, n=200):
    """Sibships of five, whose unmeasured parents are full sibs, half-sibs, or one selfed plant."""
    people = pedigrees.Population(rng)
    sire, dam, other = (people.founders(n, sex, measured=0) for sex in (1, 0, 0))
    father = people.add(sire, dam, 1, measured=0)
    mother = people.add(sire, dam if relatives == "sibs" else other, 0, measured=0)
    people.add(*np.repeat([father, father if relatives == "selfed" else mother], 5, axis=1))
    table = people.table(studies.values_of(people, rng, GENETIC, REST))
    links = {"id": "id", "father": "father", "mother": "mother", "hermaphrodites": True}
    return mfam.from_pedigree(table, **links, traits=["t0", "t1"])


def one_sire_to_a_herd(rng):
    people = pedigrees.Population(rng)
    sire = np.repeat(people.founders(30, 1, measured=0), 6)
    people.add(*np.repeat([sire, people.founders(180, 0, measured=0)], 6, axis=1))
    herd = [f"herd {n}" for n in people.father]
    return people.families(studies.values_of(people, rng, GENETIC, REST), herd=herd)


@pytest.mark.parametrize("design", ["sibs", "half-sibs", "selfed", "lines", "herds"])
@pytest.mark.slow
def test_balanced_designs_with_a_confounded_relationship_give_reml(design):
    rng, adjust = np.random.default_rng(0), "herd" if design == "herds" else ()
    if design == "herds":
        families = one_sire_to_a_herd(rng)
    else:
        families = (
            studies.inbred(900, rng, GENETIC, REST)
            if design == "lines"
            else sibships_of(design, rng)
        )
    fit = mfam.estimate_relatives(families, adjust=adjust)
    parts, reml = variance_components(fit), mfam.mixed_model(families, adjust=adjust).components()
    assert_allclose(parts.estimate, reml.estimate, atol=1e-3)
    assert_allclose(parts.correlation, reml.correlation, atol=1e-3)
    assert_allclose(parts.se[0].values.diagonal(), reml.se[0].values.diagonal(), rtol=0.06)
    for name in ("estimate", "se"):
        assert_allclose(heritability(fit, "sib")[name], parts[name][0].values.diagonal(), rtol=0.01)
    assert "not inbred" in parts.proportion_of
    assert parts.caveat == "an upper bound"
    assert design == "herds" or reml.caveat == "an upper bound"


def test_routes_that_cannot_allow_for_inbreeding_say_so():
    selfed = sibships_of("selfed", np.random.default_rng(0))
    with pytest.warns(mfam.InferenceWarning, match="inbred, with a mean coefficient of about 0.50"):
        heritability(mfam.estimate(selfed))
    with pytest.raises(mfam.InputError, match="Pearson's r gives no heritability"):
        variance_components(mfam.estimate_relatives(selfed, weights="pairwise"))


@pytest.mark.slow
def test_a_caveat_stays_with_the_number(tmp_path):
    sibs = mfam.estimate(mfam.datasets.frets())
    for result in (heritability(sibs), variance_components(sibs)):
        result.to_netcdf(tmp_path / "result.nc")
        saved = xr.load_dataset(tmp_path / "result.nc")
        assert set(saved.estimate.to_dataframe().caveat) == {"an upper bound; supposes full sibs"}
        assert saved.flagged.values.flat[0]
    assert "caveat" not in heritability(sibs, relationship="half_sib").coords
    assert "caveat" not in variance_components(mfam.estimate(mfam.datasets.simulated())).coords


@pytest.mark.parametrize("repeats", ["mean", "keep"])
def test_a_mean_of_records_is_named(repeats):
    people = pedigrees.human(20)
    table = people.table(people.traits(0.4, people.rng))
    table = pd.concat([table, table.assign(t0=table.t0 + people.rng.normal(size=len(table)))])
    families = pedigrees.read(table, repeats=repeats)
    assert variance_components(mfam.estimate_relatives(families)).caveat == "of a mean of records"
    assert ("caveat" in mfam.mixed_model(families).components().coords) == (repeats == "mean")


def test_clones_give_the_broad_sense():
    rng, clone = np.random.default_rng(0), np.arange(300) // 3
    y = rng.normal(size=100)[clone] + rng.normal(size=300)
    table = pd.DataFrame(
        {
            "id": np.arange(300) + 1,
            "father": "s" + pd.Series(clone).astype(str),
            "mother": "d" + pd.Series(clone).astype(str),
            "twin": clone + 1,
            "y": y,
            "role": "mz",
        }
    )
    by_role = mfam.from_long(table, family="twin", role="role", traits="y")
    people = mfam.from_pedigree(
        table, id="id", father="father", mother="mother", twins="twin", traits="y"
    )
    expected = mfam.estimate(by_role).intraclass().estimate.item()
    fits = mfam.estimate(by_role), mfam.estimate_relatives(people)
    for parts in (*map(variance_components, fits), mfam.mixed_model(people).components()):
        assert parts.caveat == "broad sense"
        assert_allclose(parts.estimate[0], expected, atol=1e-4)


def test_a_matrix_with_a_negative_eigenvalue_is_noted():
    people = pedigrees.human(25)
    families = people.families(people.traits(matrix([0.4] * 8, 0.7), people.rng))
    parts = variance_components(mfam.estimate_relatives(families))
    assert np.linalg.eigvalsh(parts.estimate[0])[0] < 0
    assert "the matrix of 'A', 'E' has a negative eigenvalue" in parts.notes


@pytest.mark.parametrize("covariance", ["normal", "sandwich"])
@pytest.mark.slow
def test_a_block_by_sex_has_the_variances_of_its_own_ends(covariance):
    people = pedigrees.human(300)
    values = people.traits(0.8, people.rng)

    def fit(stretch):
        families = people.families(values * np.where(people.sex, stretch, 1)[:, None])
        return mfam.estimate_relatives(
            families, by_sex="parent", weights=0.6, covariance=covariance
        )

    fits = fit(1), fit(1.2)
    for block in ("parent_male_male", "parent_female_female", "parent_male_female"):
        plain, stretched = (each.block(block) for each in fits)
        assert abs(stretched.estimate - plain.estimate) < plain.se / 2
        assert_allclose(stretched.se, plain.se, rtol=0.05)


def test_two_fits_of_the_same_people_are_not_compared():
    first, second = (mfam.estimate(mfam.datasets.galton()) for _ in range(2))
    with pytest.raises(mfam.InputError, match="not independent"):
        first.compare("father-son", "mother-son", other=second)


def test_unequal_variances_make_no_difference_between_the_sexes_correlations():
    people = pedigrees.Population(0)
    parents = people.founders(500, 1), people.founders(500, 0)
    people.add(*np.repeat(parents, 1 + people.rng.poisson(2, 500), axis=1))
    values = people.traits(0.8, people.rng, copies=400) * np.where(people.sex, 1.08, 1)[:, None]
    fit = mfam.estimate_relatives(people.families(values), by_sex="parent", cross_traits=False)
    difference = fit.compare("parent_male_male", "parent_female_female")
    assert abs(difference.estimate.mean()) < 3 * difference.se.mean() / 20
    assert_allclose(difference.estimate.std(), difference.se.mean(), rtol=0.1)
