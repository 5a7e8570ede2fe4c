"""Correlations within a person."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mfam
from mfam import InputError
from tests.studies import families_of, random_table

TRAITS = {"mother": ["x", "y"], "child": ["x", "y"]}
TABLE = random_table(3, 150, TRAITS, absent=0)
FITS = {
    "moments": mfam.estimate,
    "sandwich": lambda f: mfam.estimate(f, covariance="sandwich"),
    "pairwise": lambda f: mfam.estimate(f, missing="pairwise"),
    "asymptotic": lambda f: mfam.estimate(f, covariance="asymptotic"),
    "likelihood": lambda f: mfam.maximum_likelihood(f, reml=True),
    "robust likelihood": lambda f: mfam.maximum_likelihood(f, covariance="sandwich"),
}


@pytest.mark.parametrize("kind", FITS)
def test_unrelated_people_have_pearsons_r_and_its_textbook_error(kind):
    fit = FITS[kind](families_of(TABLE, TRAITS))
    own, r = fit.phenotypic("mother"), TABLE.query("role == 'mother'")[["x", "y"]].corr()
    assert_allclose(own.estimate, r, atol=0.02 if "likelihood" in kind else 1e-12)
    r = r.iloc[0, 1]
    assert own.se[0, 1] == pytest.approx((1 - r**2) / np.sqrt(149), rel=0.15)
    assert own.bias[0, 1] == pytest.approx(-r * (1 - r**2) / 298, abs=1e-3)
    assert (own.n_people, own.lower[0, 0], own.se[1, 1]) == (150, 1, 0)
    assert fit.phenotypic("child").n_people == (TABLE["role"] == "child").sum()


def test_errors_and_tests_allow_for_sibs_being_alike():
    """Thirty independent traits give 435 nearly independent entries, all truly zero."""
    rng = np.random.default_rng(0)
    family = np.repeat(np.arange(60), 6)
    values = rng.normal(size=(60, 30))[family] + rng.normal(size=(360, 30))
    table = {f"t{n}": column for n, column in enumerate(values.T)}
    families = mfam.from_long({"family": family, **table}, family="family", traits=list(table))
    own, apart = mfam.estimate(families).phenotypic(), np.triu_indices(30, 1)
    assert own.se.values[apart].mean() == pytest.approx(own.estimate.values[apart].std(), rel=0.1)
    assert own.se.values[apart].mean() > 1.3 / np.sqrt(360)
    assert 0.02 < (own.p_value.values[apart] < 0.05).mean() < 0.08


def test_in_a_pedigree_everyone_shares_them():
    families = mfam.datasets.simulated_pedigree()
    own = mfam.estimate_relatives(families, adjust=["sex", "age"]).phenotypic()
    assert (own.lower <= own.estimate).all()
    assert_allclose(own.estimate, own.estimate.T)


def test_one_trait_or_none_across_is_refused():
    with pytest.raises(InputError, match="has one trait"):
        mfam.estimate(mfam.datasets.galton()).phenotypic("son")
    with pytest.raises(InputError, match="cross_traits"):
        mfam.estimate(families_of(TABLE, TRAITS), cross_traits=False).phenotypic("child")
