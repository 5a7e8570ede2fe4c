"""The univariate layer."""

import numpy as np
import pytest

import mfam
from mfam import univariate
from mfam.forms.named import INTERCLASS, INTRACLASS
from tests.studies import families_of, random_table

TABLE = random_table(17, 60)
FAMILIES = families_of(TABLE)
MOTHERS, SONS, DAUGHTERS = (
    (own["x"], own["family"]) for own in (TABLE[TABLE["role"] == r] for r in FAMILIES.roles)
)
PAIRS = (
    SONS[0]
    .groupby(SONS[1])
    .agg(["mean", "size"])
    .join(MOTHERS[0].set_axis(MOTHERS[1]), how="inner")
)


def assert_equal(result, block):
    entry = block.sel(trait_a="x", trait_b="x")
    found = [result.estimate, result.se, result.p_value, *result.confidence_interval()]
    assert all(type(value) is float for value in found)
    assert found == pytest.approx(
        [entry[v].item() for v in ("estimate", "se", "p_value", "lower", "upper")], abs=1e-12
    )


@pytest.mark.parametrize("covariance", ["normal", "asymptotic", "sandwich"])
@pytest.mark.filterwarnings("ignore:.*too few families for reliable")
@pytest.mark.slow
def test_it_equals_the_multivariate_entry(covariance):
    for scheme in set(INTRACLASS) - {"adaptive", "smith"}:  # Those two average over the traits.
        fit = mfam.estimate(FAMILIES, intraclass=scheme, covariance=covariance)
        assert_equal(
            univariate.intraclass(*SONS, scheme, covariance=covariance), fit.intraclass("son")
        )
    for scheme in set(INTERCLASS) - {"adaptive"}:
        fit = mfam.estimate(FAMILIES, interclass=scheme, covariance=covariance)
        assert_equal(
            univariate.interclass(*SONS, *DAUGHTERS, scheme, covariance=covariance),
            fit.interclass("son", "daughter"),
        )
    expected = mfam.estimate(FAMILIES.select(traits=["x", "y"]), covariance=covariance).compare(
        ("son", "son"), ("daughter", "daughter")
    )
    assert_equal(univariate.compare_intraclass(*SONS, *DAUGHTERS, covariance=covariance), expected)


@pytest.mark.parametrize("scheme", ["ml", "reml"])
def test_the_likelihoods(scheme):
    fit = mfam.maximum_likelihood(FAMILIES.select("son", "x"), reml=scheme == "reml")
    found = univariate.intraclass(*SONS, scheme)
    assert_equal(found, fit.intraclass())
    assert found.confidence_interval(method="profile") == pytest.approx(fit.profile(("son", "son")))


def test_the_sib_mean_estimator_warns_that_it_is_inconsistent():
    with pytest.warns(mfam.InferenceWarning, match="inconsistent"):
        found = univariate.interclass(*MOTHERS, *SONS, "sib_mean")
    assert found.estimate == pytest.approx(PAIRS["x"].corr(PAIRS["mean"]))


def test_the_modified_sib_mean_estimator():
    kept = SONS[1].isin(PAIRS.index)
    rho, inverse = (
        univariate.intraclass(SONS[0][kept], SONS[1][kept]).estimate,
        (1 / PAIRS["size"]).mean(),
    )
    found = univariate.interclass(*MOTHERS, *SONS, "modified_sib_mean")
    assert found.estimate == pytest.approx(
        PAIRS["x"].corr(PAIRS["mean"]) * np.sqrt(inverse + (1 - inverse) * rho)
    )
    assert found.se == pytest.approx(univariate.interclass(*MOTHERS, *SONS).se, rel=0.05)


def test_the_random_sib_estimator_takes_one_child_of_each_family():
    parent, children = [1, 2, 4, 3], [[1], [5, 0], [3], [2, 9]]
    arguments = parent, range(4), np.concatenate(children), [0, 1, 1, 2, 3, 3], "random_sib"
    found = {round(univariate.interclass(*arguments, rng=seed).estimate, 9) for seed in range(25)}
    assert found == {
        round(np.corrcoef(parent, [1, a, 3, b])[0, 1], 9) for a in (5, 0) for b in (2, 9)
    }


def test_labels_match_as_text_and_missing_values_are_left_out():
    values, family = [1, 2, np.nan, 4, 5, 7, 9], [1, 1, 1, 2, 2, 3, 3]
    found = univariate.interclass([3, 1, 8], ["1", "2", "3"], values, np.array(family, float))
    assert found == univariate.interclass(
        [3, 1, 8], [1, 2, 3], np.delete(values, 2), np.delete(family, 2)
    )
    assert univariate.intraclass(
        np.ma.masked_equal([1, 2, 0, 4, 5, 7, 9], 0), family
    ) == univariate.intraclass(values, family)
    with pytest.raises(mfam.InputError, match="of one length"):
        univariate.intraclass([1, 2, 3], [1, 2])


@pytest.mark.parametrize(
    ("scheme", "other"),
    [("pairwise", "ml"), ("sib_mean", "reml"), ("ml", "reml"), ("ml", "pairwise")],
)
def test_a_likelihood_goes_with_no_other_scheme(scheme, other):
    classes = np.arange(8.0), np.arange(8) // 2, np.arange(8.0) % 3, np.arange(8) // 2
    with pytest.raises(mfam.InputError, match="intraclass= cannot differ from scheme="):
        univariate.interclass(*classes, scheme, intraclass=other)
    with pytest.raises(mfam.InputError, match="interclass= cannot differ from scheme="):
        univariate.compare_intraclass(*classes, scheme, interclass=other)
