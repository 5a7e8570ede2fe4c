"""ML and REML, against Smith (1980), lme4 1.1.31, glmmTMB 1.1.5 and dense matrices."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mfam
from mfam import InferenceWarning, InputError, design, likelihood_ratio_test, maximum_likelihood
from mfam.inference import optimiser
from mfam.likelihood import uncertainty
from tests.dense import Dense
from tests.person_level import PersonLevel
from tests.small_studies import gain_from_bfgs, plated_pairs, small_study
from tests.studies import block, families_of, numbers, random_table

GALTON, SMITH = mfam.datasets.galton(), mfam.datasets.smith()
SIBS, SONS, DAUGHTERS = GALTON.select(["son", "daughter"]), ("son", "son"), ("daughter", "daughter")
TRAITS = {"mother": ["x"], "son": ["x", "y"], "daughter": ["x"]}
TWINS = {"mz": ["x", "y"], "dz": ["x", "y"]}
TABLE = random_table(16, 30, TRAITS)
FAMILIES = families_of(TABLE, TRAITS)
boundary = pytest.mark.filterwarnings("ignore:.*on the boundary")


@pytest.mark.parametrize(
    ("role", "values", "errors", "rho"),
    [
        ("sister", (2.98339, 1.00999, 0.58595), (0.3308, 0.3726, 0.4985, 0.2393), 0.36715),
        ("brother", (3.90003, 0.88855, 2.24780), (0.4646, 0.3612, 1.1178, 0.1423), 0.71669),
    ],
)
def test_smiths_table_2_recomputed(role, values, errors, rho):
    fit = maximum_likelihood(SMITH.select(role))
    parts = fit.means, fit.within, fit.between, fit.intraclass()
    assert [part.estimate.item() for part in parts] == pytest.approx([*values, rho], abs=5.1e-6)
    assert [part.se.item() for part in parts] == pytest.approx(errors, abs=5.1e-5)


def test_smiths_four_roles_converge_on_the_boundary():
    with pytest.warns(InferenceWarning, match="on the boundary.*only a guide"):
        fit = maximum_likelihood(SMITH)
    assert (fit.converged, fit.on_boundary) == (True, True)
    assert gain_from_bfgs(fit, np.random.default_rng(0)) < 1e-6


@pytest.mark.parametrize(
    ("role", "reml", "expected"),
    [
        ("son", False, (69.2619237, 2.5916146, 4.2529756, 0.37863693, -1112.62442600)),
        ("son", True, (69.2618631, 2.6166670, 4.2530222, 0.38090035, -1113.54828616)),
        ("daughter", False, (64.1425966, 2.2308410, 3.2284199, 0.40863426, -991.39542549)),
        ("daughter", True, (64.1426672, 2.2525254, 3.2284801, 0.41096937, -992.39030739)),
    ],
)
def test_galton_against_lme4(role, reml, expected):
    fit = maximum_likelihood(GALTON.select(role), reml=reml)
    actual = [p.estimate.item() for p in (fit.means, fit.between, fit.within, fit.intraclass())]
    assert [*actual, fit.loglik] == pytest.approx(expected, abs=1e-6)
    assert fit.aic == pytest.approx(6 - 2 * expected[-1])


@pytest.mark.parametrize(
    ("reml", "loglik", "correlations"),
    [
        (
            False,
            -2967.08743923,
            [
                0.09689934,
                0.43310171,
                0.42938598,
                0.31500835,
                0.31919727,
                0.39024144,
                0.41476136,
                0.41242037,
            ],
        ),
        (
            True,
            -2971.23388705,
            [
                0.09689934,
                0.43343122,
                0.42958425,
                0.31505242,
                0.31946384,
                0.39070915,
                0.41670042,
                0.41450535,
            ],
        ),
    ],
)
def test_galton_against_glmmtmb(reml, loglik, correlations):
    fit = maximum_likelihood(GALTON, reml=reml)
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    assert_allclose(fit.summary()["estimate"], correlations, rtol=0, atol=1e-6)
    assert not fit.on_boundary
    assert (np.diff(fit._source.optimum.path) > -1e-10).all()


@boundary
@pytest.mark.parametrize("adjust", [(), ("age", "site")])
@pytest.mark.parametrize("reml", [False, True])
def test_against_a_dense_likelihood(reml, adjust):
    fit, dense = (
        maximum_likelihood(FAMILIES, reml=reml, adjust=adjust),
        Dense(TABLE, TRAITS, adjust),
    )
    v = dense.covariance_from(fit)
    value, beta = dense.loglik(v, reml)
    assert fit.loglik == pytest.approx(value, abs=1e-8)
    if adjust:
        assert_allclose(fit.slopes("mother").estimate.squeeze(), beta[1:4])
    rng = np.random.default_rng(0)
    for _ in range(5):  # A change of basis keeps C semidefinite, and must not raise the likelihood.
        c = fit._source.fitted.between * np.outer(*[fit._source.scale] * 2)
        move = np.eye(4) + 1e-3 * rng.normal(size=(4, 4))
        change = pd.DataFrame(move @ c @ move.T - c, dense.slots, dense.slots).stack().to_dict()
        extra = dense.covariance_of_y(lambda s, t, change=change: change[s, t], lambda s, t: 0)
        assert dense.loglik(v + extra, reml)[0] < value


@boundary
@pytest.mark.parametrize("adjust", [(), ("age", "site")])
@pytest.mark.parametrize("reml", [False, True])
def test_the_covariance_is_the_inverse_of_the_dense_information(reml, adjust):
    fit = maximum_likelihood(FAMILIES, reml=reml, adjust=adjust)
    expected = np.linalg.inv(PersonLevel(TABLE, TRAITS, adjust, fit).information(reml))
    assert_allclose(fit.component_cov()[: len(expected), : len(expected)], expected, atol=1e-9)


class TestCovariatesThatTakeManyDegreesOfFreedom:
    PLATES = plated_pairs(np.random.default_rng(0), rho=0.6)

    @boundary
    @pytest.mark.parametrize("crossed", [False, True])
    def test_reml_has_its_own_information(self, crossed, monkeypatch):
        monkeypatch.setattr(uncertainty, "_MOST_Q_ENTRIES", 500)
        table = plated_pairs(np.random.default_rng(1), crossed)
        families = families_of(table, {"son": ["x"]}, covariates="plate")
        fit = maximum_likelihood(families, reml=True, adjust="plate")
        expected = np.linalg.inv(
            PersonLevel(table, {"son": ["x"]}, ["plate"], fit).information(True)
        )
        assert_allclose(fit.component_cov()[:2, :2], expected, rtol=1e-9)

    def test_a_very_large_model_with_little_leverage_takes_a_short_cut(self, monkeypatch):
        families = families_of(random_table(0, 600, TRAITS), TRAITS)
        exact = maximum_likelihood(families, reml=True, adjust="age").summary().se
        monkeypatch.setattr(uncertainty, "_MOST_Q_ENTRIES", 1)
        monkeypatch.setattr(uncertainty, "_rows_of_q", None)
        assert_allclose(
            maximum_likelihood(families, reml=True, adjust="age").summary().se, exact, rtol=0.005
        )

    def test_plain_likelihood_warns_with_the_size_of_the_bias(self):
        families = families_of(self.PLATES, {"son": ["x"]}, covariates="plate")
        with pytest.warns(InferenceWarning, match="39 slopes.*reml=True") as caught:
            plain = maximum_likelihood(families, adjust="plate")
        reml = maximum_likelihood(families, adjust="plate", reml=True)
        # The interval allows for the bias, which here is more than two standard errors.
        with pytest.warns(InferenceWarning, match="does not contain the estimate"):
            block = plain.intraclass()
        assert block.estimate < block.lower < reml.intraclass().estimate < block.upper
        stated = float(re.search(r"by about (\S+)", str(caught[0].message))[1])
        gap = (block.estimate - reml.intraclass().estimate).item()
        assert stated == pytest.approx(gap, abs=0.02)

    def test_a_few_covariates_draw_no_warning(self):
        table = random_table(0, 100, {"mother": ["x"], "son": ["x"]})
        fit = maximum_likelihood(
            families_of(table, {"mother": ["x"], "son": ["x"]}), adjust=["age", "site"]
        )
        assert not fit.notes

    @pytest.mark.filterwarnings("ignore:.*ignores the degrees of freedom")
    @pytest.mark.parametrize("reml", [False, True])
    def test_the_sandwich_allows_for_them(self, reml):
        """Half the degrees of freedom between families go to the plates."""
        table = plated_pairs(np.random.default_rng(2), n_pairs=600, rho=0.6)
        families = families_of(table, {"son": ["x"]}, covariates="plate")
        robust = maximum_likelihood(families, adjust="plate", reml=reml, covariance="sandwich")
        between, within = (part.estimate.item() for part in (robust.between, robust.within))
        rho = between / (between + within)
        exact = (1 - rho**2) / 2 * np.sqrt(2 / 300 + 2 / 600)
        assert robust.intraclass(interval="wald").se.item() == pytest.approx(exact, rel=0.15)


class TestRolesThatNeverMeet:
    TABLE = random_table(3, 200, {"mother": ["x", "y"], "twin": ["x", "y"]}).assign(
        role=lambda t: t.role.where(t.role == "mother", np.where(t.family < "f2", "mz", "dz"))
    )

    @pytest.mark.parametrize("reml", [False, True])
    def test_the_fit_is_that_of_each_role_alone(self, reml):
        families = families_of(self.TABLE, TWINS)
        fit = maximum_likelihood(families, reml=reml)
        alone = [maximum_likelihood(families.select(role), reml=reml) for role in TWINS]
        assert fit.pairs == (("mz", "mz"), ("dz", "dz"))
        assert fit.loglik == pytest.approx(sum(f.loglik for f in alone), abs=1e-8)
        assert fit.n_parameters == sum(f.n_parameters for f in alone) == 16
        assert_allclose(numbers(fit), pd.concat(map(numbers, alone)), atol=1e-6)
        assert fit.between.sel(role_a="mz", role_b="dz").to_array().isnull().all()

    def test_they_can_be_tied(self):
        families = families_of(self.TABLE, TWINS)
        tied = dict.fromkeys(("equal_means", "equal_between", "equal_within"), ("mz", "dz"))
        fit = maximum_likelihood(families, **tied)
        pooled = maximum_likelihood(families.merge(["mz", "dz"], into="twin"))
        assert fit.loglik == pytest.approx(pooled.loglik, abs=1e-7)
        assert likelihood_ratio_test(fit, maximum_likelihood(families)).df == 8

    def test_their_covariance_is_left_open_and_not_set_to_zero(self):
        """Both resemble the mother so much that a zero between them would be impossible."""
        rng = np.random.default_rng(0)
        mother = rng.normal(size=200)
        child = 0.9 * mother + np.sqrt(0.19) * rng.normal(size=200)
        roles = ["mother"] * 200 + ["son", "daughter"] * 100
        table = pd.DataFrame({"family": [*range(200)] * 2, "role": roles, "x": [*mother, *child]})
        fit = maximum_likelihood(mfam.from_long(table, family="family", role="role", traits="x"))
        assert not fit.on_boundary
        for start, role in enumerate(["son", "daughter"]):
            between = fit.between.estimate.squeeze().sel(role_a="mother")
            slope = between.sel(role_b=role) / between.sel(role_b="mother")
            assert slope == pytest.approx(np.polyfit(mother[start::2], child[start::2], 1)[0])


def test_with_equal_sizes_pairwise_is_maximum_likelihood():
    model = design.Model({("mother", "son"): 0.3, SONS: 0.5}, traits=["x", "y"])
    families = design.simulate(model, {"mother": 1, "son": [3] * 80}, rng=0)
    moments = mfam.estimate(
        families, interclass="pairwise", intraclass="pairwise", covariance="asymptotic"
    )
    assert_allclose(
        *(numbers(f)[["estimate", "se"]] for f in (maximum_likelihood(families), moments)),
        atol=1e-8,
    )


@boundary
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_hard_small_studies_converge(seed):
    fit = maximum_likelihood(small_study(seed), reml=seed % 2)
    assert fit.converged
    assert gain_from_bfgs(fit, np.random.default_rng(seed)) < 1e-6


def test_the_sandwich_is_near_the_information_for_normal_traits():
    model = design.Model({("mother", "son"): 0.3, SONS: 0.5})
    families = design.simulate(
        model, design.Sizes.brass(parents="mother", children="son"), 20_000, rng=0
    )
    fits = [maximum_likelihood(families, covariance=c) for c in ("sandwich", "normal")]
    assert_allclose(*(np.sqrt(np.diag(fit.component_cov())) for fit in fits), rtol=0.04)


def sibs_loglik(mean, total, rho, cross):
    """Galton's sons and daughters, family by family, with no code of mfam's."""
    value = 0
    for son, y in SIBSHIPS:
        sd, intraclass = (np.where(son, *pair) for pair in (np.sqrt(total), rho))
        r = np.where(son[:, None] == son, intraclass, cross) + np.diag(1 - intraclass)
        z = (y - np.where(son, *mean)) / sd
        value -= (
            (np.linalg.slogdet(r)[1] + np.sum(z * np.linalg.solve(r, z.T).T) / len(y)) * len(y) / 2
        )
        value -= len(y) * np.log(sd * np.sqrt(2 * np.pi)).sum()
    return value


def _sibships():
    from tests.studies import galton_table

    table, groups = galton_table().query("role in ('son', 'daughter')").sort_values("role"), {}
    for _, members in table.groupby("family"):
        groups.setdefault(tuple(members["role"] == "son"), []).append(members["height"].to_numpy())
    return [(np.array(son), np.array(y)) for son, y in groups.items()]


SIBSHIPS = _sibships()


class TestConstraints:
    FULL = maximum_likelihood(SIBS)

    @pytest.mark.parametrize(
        ("constraint", "df", "tie"),
        [
            (
                {"equal_correlations": [SONS, DAUGHTERS]},
                1,
                lambda x: (x[:2], x[2:4], x[[4, 4]], x[6]),
            ),
            (
                {"equal_variances": ("son", "daughter")},
                1,
                lambda x: (x[:2], x[[2, 2]], x[4:6], x[6]),
            ),
            ({"zero_correlations": ("son", "daughter")}, 1, lambda x: (x[:2], x[2:4], x[4:6], 0)),
            (
                dict.fromkeys(("equal_between", "equal_within"), ("son", "daughter")),
                2,
                lambda x: (x[:2], x[[2, 2]], x[[4, 4]], x[6]),
            ),
        ],
    )
    @pytest.mark.slow
    def test_against_a_general_optimiser(self, constraint, df, tie):
        fit = maximum_likelihood(SIBS, **constraint)
        bounds = [(None, None)] * 2 + [(1, 20)] * 2 + [(0.3, 0.6)] * 2 + [(0, 0.4)]
        start = [69, 64, 6.5, 5.5, 0.4, 0.4, 0.35]
        best = optimize.minimize(
            lambda x: -sibs_loglik(*tie(x)), start, bounds=bounds, options={"ftol": 1e-14}
        )
        assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
        test = likelihood_ratio_test(fit, self.FULL)
        assert test.df == df
        assert test.p_value == pytest.approx(
            stats.chi2.sf(2 * (self.FULL.loglik + best.fun), df), rel=1e-3
        )

    @boundary
    @pytest.mark.parametrize("reml", [False, True])
    def test_equal_means_against_a_dense_likelihood(self, reml):
        traits = {"mother": ["x"], "son": ["x"]}
        fit = maximum_likelihood(
            families_of(TABLE, traits), equal_means=("mother", "son"), reml=reml
        )
        dense = Dense(TABLE, traits)
        value, mean = dense.loglik(dense.covariance_from(fit), reml, np.ones((len(dense.y), 1)))
        assert fit.loglik == pytest.approx(value, abs=1e-8)
        assert_allclose(fit.means.estimate, mean.item())

    def test_tied_correlations_share_an_estimate_and_an_error(self):
        fit = maximum_likelihood(SIBS, equal_correlations=[SONS, DAUGHTERS])
        one, other = (block(fit, pair)[["estimate", "se"]].to_array() for pair in (SONS, DAUGHTERS))
        assert_allclose(one, other, atol=1e-8)
        assert one[1] < self.FULL.intraclass("son").se
        assert "son-son = daughter-daughter" in likelihood_ratio_test(fit, self.FULL).null

    def test_a_null_on_the_boundary_halves_the_p_value(self):
        sisters = SMITH.select("sister")
        null = maximum_likelihood(sisters, zero_correlations=("sister", "sister"))
        test = likelihood_ratio_test(null, maximum_likelihood(sisters))
        y = sisters._data.members["sister"].values
        assert null.loglik == pytest.approx(stats.norm.logpdf(y, y.mean(), y.std()).sum())
        assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)

    @boundary
    @pytest.mark.parametrize(
        ("fits", "message"),
        [
            (lambda ml: (ml(GALTON.select("son")), ml(SIBS)), "different data"),
            (
                lambda ml: (
                    ml(SIBS, equal_means=("son", "daughter"), reml=True),
                    ml(SIBS, reml=True),
                ),
                "different means",
            ),
            (lambda ml: (ml(SIBS), ml(SIBS, equal_variances=("son", "daughter"))), "not nested"),
            (lambda ml: (ml(SIBS, reml=True), ml(SIBS)), "agree on reml="),
            (lambda ml: (mfam.estimate(SIBS), ml(SIBS)), "takes fits from"),
        ],
    )
    def test_comparisons_that_are_refused(self, fits, message):
        with pytest.raises(InputError, match=message):
            likelihood_ratio_test(*fits(maximum_likelihood))

    @pytest.mark.slow
    def test_profile_limits_are_where_the_likelihood_has_fallen_enough(self):
        for limit in self.FULL.profile(SONS):
            best = optimize.minimize(
                lambda x, limit=limit: (
                    -sibs_loglik(x[:2], x[2:4], (limit, x[4]), x[5] * np.sqrt(limit * x[4]))
                ),
                [69, 64, 6.5, 5.5, 0.4, 0.9],
                bounds=[(None, None)] * 2 + [(1, 20)] * 2 + [(0.2, 0.6), (0, 1)],
                options={"ftol": 1e-14},
            )
            assert 2 * (self.FULL.loglik + best.fun) == pytest.approx(
                stats.chi2.ppf(0.95, 1), abs=1e-4
            )


class TestLimitsOfTheModel:
    NEGATIVE = design.simulate(design.Model({SONS: -0.25}), {"son": [3] * 60}, rng=0)

    def test_a_negative_correlation_ends_on_the_boundary_unless_it_is_allowed(self):
        with pytest.warns(InferenceWarning, match="on the boundary"):
            fit = maximum_likelihood(self.NEGATIVE)
        assert fit.intraclass().estimate.item() == fit.profile(SONS)[0] == 0
        free = maximum_likelihood(self.NEGATIVE, allow_negative=True).intraclass().estimate
        assert_allclose(
            free, mfam.estimate(self.NEGATIVE, intraclass="pairwise").intraclass().estimate
        )

    def test_an_unbounded_likelihood_is_reported(self):
        families = design.simulate(design.Model({SONS: -0.12}), {"son": [2] * 12 + [9]}, rng=1)
        with pytest.raises(InputError, match="unbounded"):
            maximum_likelihood(families, allow_negative=True)

    def test_failure_to_converge_is_never_silent(self, monkeypatch):
        monkeypatch.setattr(optimiser, "MOST_ITERATIONS", 1)
        with pytest.warns(mfam.ConvergenceWarning):
            fit = maximum_likelihood(GALTON)
        assert not fit.converged
        with pytest.warns(InferenceWarning, match="did not converge"):
            fit.intraclass("son")

    @pytest.mark.parametrize(
        ("families", "message"),
        [
            (
                lambda: mfam.from_arrays(None, np.random.default_rng(0).normal(size=(5, 9, 6))),
                "too many traits",
            ),
            (
                lambda: families_of(TABLE.assign(z=TABLE["x"] + TABLE["y"]), {"son": list("xyz")}),
                "'z' of 'son' is a linear combination",
            ),
        ],
    )
    def test_an_unidentified_model_is_refused_before_iterating(
        self, families, message, monkeypatch
    ):
        monkeypatch.setattr(optimiser, "_step", None)
        with pytest.raises(InputError, match=message):
            maximum_likelihood(families())
