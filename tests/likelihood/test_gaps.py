"""The likelihood on every observed value, against a dense one and against closed formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mfam
from mfam import DataWarning, InferenceWarning, InputError, likelihood_ratio_test
from mfam.likelihood import objective, vectors
from mfam.reduction.study import ReducedStudy
from tests.person_level import PersonLevel
from tests.small_studies import gain_from_bfgs, small_study
from tests.studies import families_of, numbers, random_table

TRAITS, SONS = {"mother": ["x", "y"], "son": ["x", "y"]}, {"son": ["x", "y"]}
THREE = {"son": ["x", "y", "z"]}
WHOLE = random_table(5, 60, TRAITS, mean_size=2)
# The only sons in this table happen to have three times the variance of the rest.
pytestmark = pytest.mark.filterwarnings("ignore:Families with one 'son'")
boundary = pytest.mark.filterwarnings("ignore:.*on the boundary")
slopes = pytest.mark.filterwarnings("ignore:.*ignores the degrees of freedom")


def with_gaps(table, share=0.2, traits=("x", "y")):
    gaps = np.random.default_rng(0).random((len(table), len(traits))) < share
    table = table.assign(**table[list(traits)].mask(gaps))
    return table.dropna(how="all", subset=list(traits))


TABLE = with_gaps(WHOLE)


def use(table=TABLE, traits=TRAITS, **options):
    return mfam.maximum_likelihood(families_of(table, traits), missing="use", **options)


@slopes
@pytest.mark.parametrize("adjust", [(), ("age", "site")])
@pytest.mark.parametrize("reml", [False, True])
def test_likelihood_score_and_information_against_dense_ones(reml, adjust):
    fit = use(reml=reml, adjust=adjust)
    dense = PersonLevel(TABLE, TRAITS, adjust, fit)
    assert fit.loglik == pytest.approx(dense.loglik(reml), abs=1e-8)
    assert_allclose(dense.score(reml), 0, atol=1e-4)
    expected = np.linalg.inv(dense.observed_information(reml))
    assert_allclose(fit.component_cov()[: len(expected), : len(expected)], expected, atol=1e-8)


@boundary
def test_two_roles_with_sibs_and_a_parent_between_them():
    traits = {"son": ["x", "y", "z"], "mother": ["x"], "daughter": ["y", "x"]}
    table = with_gaps(random_table(1, 40, traits, mean_size=2), traits="xyz")
    table = table[[row[traits[row.role]].notna().any() for _, row in table.iterrows()]]
    fit = use(table, traits, reml=True)
    assert fit.loglik == pytest.approx(PersonLevel(table, traits, (), fit).loglik(True), abs=1e-8)
    assert gain_from_bfgs(fit, np.random.default_rng(0)) < 1e-6


def test_the_means_errors_the_sandwich_and_the_influences_against_dense_ones():
    fit, robust = use(), use(covariance="sandwich")
    information, scores = PersonLevel(TABLE, TRAITS, (), fit).joint()
    bread = np.linalg.inv(information)
    assert_allclose(fit.component_cov(), bread, atol=1e-8)
    meat = np.cov(scores.T) * len(scores)
    assert_allclose(robust.component_cov(), bread @ meat @ bread, atol=1e-8)
    entries = mfam.inference.entries.Entries.distinct(("son", "son"), TRAITS)
    variance = (fit._source.influence(entries) ** 2).sum(axis=0)
    assert_allclose(variance, robust._source.errors(entries).variance)


@slopes
@pytest.mark.parametrize("options", [{}, {"reml": True, "adjust": "age", "covariance": "sandwich"}])
def test_complete_data_are_the_simplest_case(options, monkeypatch):
    fit = mfam.maximum_likelihood(families_of(WHOLE, TRAITS), **options)
    assert numbers(use(WHOLE, **options)).equals(numbers(fit))
    monkeypatch.setattr(ReducedStudy, "has_gaps", True)
    general = use(WHOLE, **options)
    assert general.loglik == pytest.approx(fit.loglik, abs=1e-9)
    assert_allclose(numbers(general).estimate, numbers(fit).estimate, atol=1e-7)


def test_batches_and_the_order_of_rows_change_nothing(monkeypatch):
    options = {"reml": True, "adjust": "age", "covariance": "sandwich"}
    fit = use(**options)
    monkeypatch.setattr(vectors, "_BATCH_SIZE", 2000)
    monkeypatch.setattr(objective, "_MOST_CACHED", 0)
    again = use(TABLE.sample(frac=1, random_state=0), **options)
    assert_allclose(numbers(again), numbers(fit), atol=1e-7)


@boundary
@pytest.mark.parametrize("covariance", ["normal", "sandwich"])
def test_woodburys_identity_changes_nothing(covariance, monkeypatch):
    traits = {"son": ["x", "y", "z"], "mother": ["x"], "daughter": ["y", "x"]}
    table = with_gaps(random_table(1, 40, traits, mean_size=2), traits="xyz")
    options = {"reml": True, "adjust": "age", "covariance": covariance}
    fit = use(table, traits, **options)
    monkeypatch.setattr(vectors, "_uses_woodbury", lambda n_layers, _: n_layers > 1)
    again = use(table, traits, **options)
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-8)
    assert_allclose(again.component_cov(), fit.component_cov(), atol=1e-7)


def test_a_gap_that_depends_on_another_trait_against_andersons_formulas():
    """Anderson (1957): the slope of y on x comes from those with both, and x's spread from all."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y, seen = 0.6 * x + rng.normal(size=300), x < 0.5
    rows = {"family": [*range(300)] * 2, "role": ["mother"] * 300 + ["father"] * 300}
    table = pd.DataFrame({**rows, "x": [*x, *rng.normal(size=300)], "y": np.nan})
    table.loc[:299, "y"] = np.where(seen, y, np.nan)
    families = mfam.from_long(
        table, family="family", role="role", traits={"mother": ["x", "y"], "father": ["x"]}
    )
    fit = mfam.maximum_likelihood(families, missing="use", zero_correlations=("mother", "father"))
    slope, intercept = np.polyfit(x[seen], y[seen], 1)
    residual = np.var(y[seen] - slope * x[seen])
    mean = fit.means.sel(role="mother", trait="y")
    assert mean.estimate == pytest.approx(intercept + slope * x.mean())
    total = fit.between.estimate.loc["mother", "y", "mother", "y"]
    assert total == pytest.approx(residual + slope**2 * x.var())
    reach = 1 + (x.mean() - x[seen].mean()) ** 2 / x[seen].var()
    assert mean.se**2 == pytest.approx(residual * reach / seen.sum() + slope**2 * x.var() / 300)


def test_covariate_effects_and_units_of_any_size():
    moved = TABLE.assign(x=1e-9 * (TABLE.x + 1e5 * TABLE.age), y=TABLE.y * 1e9 + 1e13)
    fits = [use(table, adjust="age", reml=True) for table in (TABLE, moved)]
    assert_allclose(*map(numbers, fits), atol=1e-6)


def test_counts_are_those_of_each_entry():
    summary = use().summary()
    has = TABLE.groupby(["family", "role"])[["x", "y"]].count().unstack(fill_value=0)
    mother, son = has["x", "mother"], has["y", "son"]
    row = summary.loc["mother[x]~son[y]"]
    assert [row.n_families, row.n_a, row.n_b] == [
        (mother * son > 0).sum(),
        mother[son > 0].sum(),
        son[mother > 0].sum(),
    ]
    entries = mfam.inference.entries.Entries.distinct(("son", "son"), TRAITS)
    assert use()._source.counts(entries).n_pairs[-1] == (son * (son - 1) / 2).sum()


class TestInference:
    with pytest.warns(InferenceWarning, match="with one 'son' vary more"):
        FIT = use(traits=SONS)
    DENSE = PersonLevel(TABLE, SONS, (), FIT)

    def best(self, theta, start):
        actual = optimize.minimize(lambda free: -self.DENSE.loglik(False, theta(free)), start)
        return -actual.fun

    def test_a_constraint_and_its_test(self):
        null = use(traits=SONS, zero_correlations=("son", "son", "x", "y"))
        dense = PersonLevel(TABLE, SONS, (), null)
        assert dense.theta[1] == pytest.approx(0, abs=1e-9)
        assert_allclose(np.delete(dense.score(False), 1), 0, atol=1e-4)
        test = likelihood_ratio_test(null, self.FIT)
        assert test.statistic == pytest.approx(2 * (self.DENSE.loglik(False) - dense.loglik(False)))
        assert test.df == 1

    def test_fits_to_different_values_are_not_compared(self):
        null = {"traits": SONS, "zero_correlations": ("son", "son", "x", "y")}
        for other in (use(with_gaps(WHOLE, 0.3), **null), use(TABLE.dropna(), **null)):
            with pytest.raises(InputError, match="different data"):
                likelihood_ratio_test(other, self.FIT)

    def test_a_profile_limit(self):
        limit = self.FIT.profile(("son", "son", "x", "x"))[0]
        best = self.best(lambda free: [free[2] * limit / (1 - limit), *free], self.DENSE.theta[1:])
        assert 2 * (self.FIT.loglik - best) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)

    def test_the_bootstrap_keeps_the_gaps(self):
        fit = use(with_gaps(random_table(5, 120, SONS, mean_size=2)), SONS)
        block = fit.intraclass(interval="bootstrap", n_resamples=40, level=0.68, rng=0)
        assert_allclose((block.upper - block.lower) / 2, block.se, rtol=0.4)


class TestWhatTheGapsLeaveOpen:
    BIG = random_table(2, 150, THREE, mean_size=2)

    def either(self, first):
        return self.BIG.assign(x=self.BIG.x.where(first), y=self.BIG.y.mask(first))

    def test_two_traits_that_only_sibs_have(self):
        table = self.either(self.BIG.index % 2 == 0)
        with pytest.warns(DataWarning, match="nobody in role 'son' has both 'x' and 'y'"):
            fit = use(table, THREE)
        dense = PersonLevel(table, THREE, (), fit)
        assert fit.loglik == pytest.approx(dense.loglik(False), abs=1e-8)
        assert_allclose(dense.score(False), 0, atol=1e-4)
        assert fit.n_parameters == 3 + 6 + 5
        assert numbers(fit).notna().all(axis=None)
        assert fit.within.estimate.isnull().sum() == 2

    def test_two_traits_that_no_family_has(self):
        table = self.either(self.BIG.family < "f3")
        with pytest.warns(DataWarning, match="no family has 'x' for one 'son' and 'y' for another"):
            fit = use(table, THREE)
        with pytest.warns(InferenceWarning, match=r"son\[x\]~son\[y\].*no estimate"):
            actual, profile = numbers(fit), fit.profile(("son", "son", "x", "y"))
        assert actual.loc["son[x]~son[y]"].isna().all()
        assert np.isnan(profile).all()
        assert actual.drop("son[x]~son[y]").notna().all(axis=None)
        assert fit.n_parameters == 3 + 5 + 5

    @pytest.mark.filterwarnings("ignore:.*no estimate")
    def test_a_trait_that_one_sib_has_in_each_family(self):
        table = self.BIG.assign(x=self.BIG.x.mask(self.BIG.family.duplicated()))
        with pytest.warns(DataWarning, match="no family has 'x' for one 'son' and 'x' for another"):
            fit = use(table, THREE)
        assert list(numbers(fit).estimate.isna()) == [True] + [False] * 5
        assert np.isfinite(fit.components().total_a).all()

    @slopes
    def test_a_site_that_never_measured_a_trait(self):
        table = self.BIG.assign(x=self.BIG.x.mask(self.BIG.site == "west"))
        with pytest.warns(DataWarning, match="individuals who have 'x' of 'son'"):
            fit = use(table, SONS, adjust=["age", "site"], reml=True)
        dense = PersonLevel(table, SONS, ["age", "site"], fit)
        assert fit.loglik == pytest.approx(dense.loglik(True), abs=1e-8)
        assert fit.n_parameters == 6 + 3 + 4
        lacking = fit.slopes().estimate.to_series().isna()
        assert list(lacking.index[lacking]) == [("site[west]", "x")]

    @pytest.mark.parametrize(
        ("x", "message"),
        [
            (lambda t: t.x.where(t.index < 2), "'x' has only 2 values"),
            (lambda t: (t.x * 0 + 0.1).where(t.index % 3 > 0), "'x' is constant"),
            (
                lambda t: (t.y - t.z).where(t.index % 3 > 0),
                "unbounded.*'x', 'y', 'z' of 'son'",
            ),
        ],
    )
    def test_refusals_name_the_trait(self, x, message):
        with pytest.raises(InputError, match=message):
            use(self.BIG.assign(x=x), THREE)


@pytest.mark.filterwarnings("ignore::mfam.MfamWarning")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_hard_small_studies_converge(seed):
    fit = mfam.maximum_likelihood(small_study(seed, gaps=0.2), missing="use", reml=seed % 2)
    assert fit.converged
    assert gain_from_bfgs(fit, np.random.default_rng(seed)) < 1e-6
