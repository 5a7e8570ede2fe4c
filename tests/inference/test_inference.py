"""Covariances, intervals, tests and differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mfam
from mfam import InferenceWarning, InputError, design
from mfam.inference import delta
from tests.studies import families_of, numbers, random_table

TRAITS = {"mother": ["x", "y"], "son": ["x", "y"], "daughter": ["x", "y"]}
TABLE = random_table(12, 150, TRAITS)
FAMILIES = families_of(TABLE, TRAITS)
FIT, GALTON = mfam.estimate(FAMILIES), mfam.estimate(mfam.datasets.galton())
SONS, DAUGHTERS = ("son", "son"), ("daughter", "daughter")
PERSON = np.array([[1, 0.5], [0.5, 1]])
MODEL = design.Model(
    {("mother", "son"): [[0.4, 0.1], [0.3, 0.2]], SONS: [[0.5, 0.2], [0.2, 0.3]]},
    traits=["x", "y"],
    within_person=PERSON,
)


def standardised(actual, expected):
    """The error of each covariance, in units of the two standard errors."""
    scale = np.sqrt(np.diag(expected))
    return np.abs(np.asarray(actual) - np.asarray(expected)) / np.outer(scale, scale)


@pytest.mark.slow
def test_the_full_covariance_against_simulation():
    """4,000 studies from a generator of their own, side by side as traits of 100 fits."""
    rng, k = np.random.default_rng(0), np.resize([1, 2, 2, 3, 6], 300)
    family = np.repeat(np.arange(300), k)
    cross, sibs = (MODEL.correlation(*pair).values for pair in (("mother", "son"), SONS))
    between, estimates = np.block([[PERSON, cross], [cross.T, sibs]]), []
    for _ in range(100):
        shared = rng.multivariate_normal(np.zeros(4), between, (300, 40))
        individual = rng.multivariate_normal(np.zeros(2), PERSON - sibs, (len(family), 40))
        sons = (shared[family, :, 2:] + individual).reshape(-1, 80)
        blocks = mfam.estimate(
            mfam.from_arrays(shared[..., :2].reshape(-1, 80), sons, family)
        )._source.blocks
        for pair, cells in ((("parent", "child"), [0, 1, 2, 3]), (("child", "child"), [0, 1, 3])):
            ratio = blocks._ratio(pair)
            rho = ratio.cross.value / np.sqrt(
                np.outer(ratio.total_a.variances, ratio.total_b.variances)
            )
            estimates.append(
                np.einsum("rirj->rij", rho.reshape(40, 2, 40, 2)).reshape(40, 4)[:, cells]
            )
    estimates = np.hstack([np.vstack(estimates[::2]), np.vstack(estimates[1::2])])
    large = mfam.estimate(design.simulate(MODEL, {"mother": 1, "son": np.tile(k, 1000)}, rng=rng))
    # The Monte Carlo error of a standardised covariance is at most sqrt(2 / 4000).
    assert standardised(np.cov(estimates.T), 1000 * large.cov()).max() < 4 * np.sqrt(2 / 4000)


class TestSandwich:
    @pytest.mark.parametrize(
        ("options", "clustered"),
        [
            ({}, False),
            ({"interclass": "pairwise", "intraclass": "eliasziw"}, False),
            ({"adjust": "age"}, True),
        ],
    )
    @pytest.mark.filterwarnings("ignore:Trait 'x' is")
    @pytest.mark.slow
    def test_it_agrees_with_the_jackknife(self, options, clustered):
        traits = {"mother": ["x"], "son": ["x", "y"]}
        table = random_table(13, 160, traits)
        if "adjust" not in options:
            # One family then holds most of the variance. The sandwich follows even that, but not
            # the change in the slopes within families when such a family is deleted.
            table["x"] = np.sinh(table["x"] / 2)
        table["unit"] = pd.factorize(table["family"])[0] // (1 + clustered)
        left_out = [
            mfam.estimate(
                families_of(table[table["unit"] != unit], traits), **options
            )._data.tables.values()
            for unit in table["unit"].unique()
        ]
        estimates = np.array([np.concatenate([t.estimate for t in tables]) for tables in left_out])
        jackknife = np.cov(estimates.T, ddof=0) * (len(estimates) - 1)
        fit = mfam.estimate(
            families_of(table, traits, cluster="unit"), covariance="sandwich", **options
        )
        assert standardised(fit.cov(), jackknife).max() < 0.06

    @pytest.mark.parametrize("scheme", ["srivastava", "pairwise"])
    def test_it_agrees_with_normal_theory_at_very_unequal_sizes(self, scheme):
        families = design.simulate(
            MODEL, {"mother": 1, "son": np.resize([1, 1, 1, 2, 25], 60_000)}, rng=0
        )
        options = {"interclass": scheme, "intraclass": scheme}
        actual, expected = (
            mfam.estimate(families, **options, covariance=c).cov() for c in ("sandwich", "normal")
        )
        assert standardised(actual, expected).max() < 0.08

    def test_copies_of_a_family_in_one_cluster_add_nothing(self):
        twice = pd.concat([TABLE, TABLE.assign(family=TABLE["family"] + "'")]).assign(
            unit=[*TABLE["family"]] * 2
        )
        with pytest.warns(mfam.DataWarning, match="entered twice"):
            copies = families_of(twice, TRAITS, cluster="unit")
        fits = [mfam.estimate(f, covariance="sandwich") for f in (copies, FAMILIES)]
        assert_allclose(*(fit.summary()["se"] for fit in fits), rtol=0.02)

    @pytest.mark.slow
    def test_a_wide_joint_test_is_not_timid(self):
        rng, names = np.random.default_rng(0), [f"t{n}" for n in range(5)]
        people = {"family": np.arange(280) // 2, "role": ["mother", "child"] * 140}

        def p_value():
            table = people | dict(zip(names, rng.normal(size=(5, 280)), strict=True))
            families = mfam.from_long(table, family="family", role="role", traits=names)
            return mfam.estimate(families, covariance="sandwich").wald_test(zero="mother-child")

        assert stats.kstest([p_value().p_value.item() for _ in range(80)], "uniform").pvalue > 0.01

    def test_too_few_clusters_draw_a_warning(self):
        table = TABLE.assign(unit=pd.factorize(TABLE["family"])[0] % 8)
        fit = mfam.estimate(families_of(table, TRAITS, cluster="unit"), covariance="sandwich")
        with pytest.warns(InferenceWarning, match="too few clusters"):
            fit.intraclass("son")


class TestIntervals:
    def test_the_default_is_atanh_with_students_t(self):
        actual = FIT.interclass("mother", "son", level=0.9)
        half = stats.t.ppf(0.95, actual.n_families - 2) * actual.se / (1 - actual.estimate**2)
        assert_allclose(
            [actual.lower, actual.upper],
            [np.tanh(np.arctanh(actual.estimate) + s * half) for s in (-1, 1)],
        )

    @pytest.mark.slow
    def test_the_bootstrap_is_seeded_and_near_the_sandwich(self):
        options = {"interval": "bootstrap", "n_resamples": 400, "rng": 1}
        actual = FIT.intraclass("son", **options)
        assert actual.identical(FIT.intraclass("son", **options))
        expected = mfam.estimate(FAMILIES, covariance="sandwich").intraclass("son")
        # A 2.5% point of 400 draws has a standard error of 0.13 standard deviations.
        for limit in ("lower", "upper"):
            assert (np.abs(actual[limit] - expected[limit]) < 0.55 * expected.se).all()

    def test_a_method_that_does_not_apply_says_so(self):
        with pytest.warns(InferenceWarning, match="applies only to a trait with itself"):
            actual = FIT.intraclass("son", interval="exact")
        assert (np.isnan(actual.lower) == ~np.eye(2, dtype=bool)).all()
        with pytest.raises(InputError, match="only to intraclass"):
            FIT.interclass("mother", "son", interval="f")
        with pytest.raises(InputError, match="built around intraclass='anova'"):
            mfam.estimate(FAMILIES, intraclass="family").intraclass("son", interval="f")
        with pytest.raises(InputError, match="sandwich errors"):
            mfam.estimate(FAMILIES, covariance="sandwich").intraclass("son", interval="exact")
        with pytest.raises(InputError, match="needs a fit from"):
            FIT.intraclass("son", interval="profile")

    def test_a_negative_estimate_is_kept_and_truncate_changes_only_its_error(self):
        families = design.simulate(design.Model({SONS: -0.2}), {"son": [3] * 100}, rng=0)
        plain, cut = (mfam.estimate(families, truncate=t).intraclass() for t in (False, True))
        assert plain.estimate.item() == cut.estimate.item() < 0
        assert cut.se.item() == pytest.approx(mfam.estimate(families).test().null_se.item())
        assert cut.se.item() > plain.se.item()


class TestTests:
    @pytest.mark.parametrize("rho0", [0.0, 0.3])
    def test_the_variance_is_taken_at_the_null(self, rho0):
        """With equal sizes, Smith's variance is 2 (1 - r)^2 (1 + (k - 1) r)^2 (n - 1) / ..."""
        fit = mfam.estimate(design.simulate(design.Model({SONS: 0.5}), {"son": [4] * 30}, rng=0))
        variance = 2 * (1 - rho0) ** 2 * (1 + 3 * rho0) ** 2 * 119 / (16 * 90 * 29)
        z = (fit.intraclass().estimate.item() - rho0) / np.sqrt(variance)
        tails = {
            "two-sided": 2 * stats.norm.sf(abs(z)),
            "greater": stats.norm.sf(z),
            "less": stats.norm.cdf(z),
        }
        for alternative, p_value in tails.items():
            actual = fit.test(SONS, rho0, alternative, method="konishi_khatri")
            assert actual.p_value.item() == pytest.approx(p_value)
        assert fit.test(SONS, rho0).null == f"son-son = {rho0:g}"

    def test_adjusted_p_values(self):
        summary = FIT.summary(p_adjust="benjamini_hochberg")
        assert_allclose(summary["p_adjusted"], stats.false_discovery_control(summary["p_value"]))
        summary = FIT.summary(p_adjust="holm").sort_values("p_value")
        steps = summary["p_value"] * np.arange(len(summary), 0, -1)
        assert_allclose(summary["p_adjusted"], steps.cummax().clip(upper=1))

    @pytest.mark.parametrize(
        ("hypothesis", "rows", "null"),
        [
            ({"zero": SONS}, ["s[x]~s[x]", "s[x]~s[y]", "s[y]~s[y]"], "son-son = 0"),
            (
                {"diagonal": ("son", "mother")},
                ["m[x]~s[y]", "m[y]~s[x]"],
                "son-mother = 0 across traits",
            ),
            ({"symmetric": ("mother", "son")}, ["m[x]~s[y] m[y]~s[x]"], "mother-son is symmetric"),
            (
                {"equal": [SONS, DAUGHTERS]},
                [f"s[{i}]~s[{j}] d[{i}]~d[{j}]" for i, j in ("xx", "xy", "yy")],
                "son-son = daughter-daughter",
            ),
        ],
    )
    def test_named_hypotheses_by_hand(self, hypothesis, rows, null):
        rho = FIT.summary()["estimate"]
        short = rho.index.str.replace(r"(\w)\w+\[", r"\1[", regex=True)
        contrast = np.array(
            [
                sum(s * (short == n) for s, n in zip((1, -1), row.split(), strict=False))
                for row in rows
            ]
        )
        gap, slope = contrast @ np.arctanh(rho), contrast / (1 - rho.to_numpy() ** 2)
        actual = FIT.wald_test(**hypothesis)
        assert actual.statistic == pytest.approx(
            gap @ np.linalg.solve(slope @ FIT.cov().values @ slope.T, gap)
        )
        assert (actual.df, actual.null) == (len(rows), null)

    def test_any_contrast(self):
        entries = (*SONS, "x", "y"), ("son", "mother", "y", "x")
        actual = FIT.wald_test(contrast=dict(zip(entries, (1, -1), strict=True)), value=0.1)
        difference = FIT.compare(*entries)
        assert actual.statistic == pytest.approx(
            ((difference.estimate - 0.1) / difference.se).item() ** 2
        )
        df = FIT.interclass("mother", "son").n_families - 2
        assert actual.p_value == pytest.approx(2 * stats.t.sf(np.sqrt(actual.statistic), df))
        assert actual.null == "-1 mother[x]~son[y] +1 son[x]~son[y] = 0.1"

    def test_four_blocks_make_three_constraints(self):
        four = [(parent, child) for parent in ("father", "mother") for child in ("son", "daughter")]
        actual = GALTON.wald_test(equal=four)
        assert actual.df == 3
        assert actual.statistic == pytest.approx(
            GALTON.wald_test(equal=four[::-1]).statistic.item()
        )

    @pytest.mark.parametrize(
        ("hypothesis", "message"),
        [
            ({}, "Give one of"),
            ({"symmetric": SONS}, "constrains nothing"),
            ({"contrast": [1, 2]}, "a finite coefficient for each"),
            ({"contrast": [{"son[x]~son[x]": 1}] * 2, "value": [0, 1]}, "contradict"),
        ],
    )
    def test_refusals(self, hypothesis, message):
        with pytest.raises(InputError, match=message):
            FIT.wald_test(**hypothesis)


class TestDifferences:
    def test_with_wald_limits_mover_is_the_plain_interval(self):
        actual, cov = FIT.compare(SONS, DAUGHTERS, interval="wald"), FIT.cov
        variance = np.einsum("ijij->ij", cov(SONS) + cov(DAUGHTERS) - 2 * cov(SONS, DAUGHTERS))
        assert_allclose(actual.se**2, variance)
        assert_allclose(actual.upper, actual.estimate + stats.norm.ppf(0.975) * actual.se)

    @pytest.mark.parametrize("method", ["atanh_t", "exact", "thomas_hultquist"])
    def test_it_is_mover_on_the_single_intervals(self, method):
        actual = GALTON.compare(SONS, DAUGHTERS, interval=method)
        one, other = (GALTON.intraclass(r, interval=method).squeeze() for r in ("son", "daughter"))
        expected = mfam.mover(
            one.estimate,
            (one.lower, one.upper),
            other.estimate,
            (other.lower, other.upper),
            actual.correlation.item(),
        )
        assert (actual.lower.item(), actual.upper.item()) == pytest.approx(expected)

    def test_two_independent_studies(self):
        other = mfam.estimate(families_of(random_table(14, 80, TRAITS), TRAITS))
        actual = FIT.compare(SONS, SONS, other=other)
        assert_allclose(
            actual.se**2, FIT.intraclass("son").se ** 2 + other.intraclass("son").se ** 2
        )

    def test_blocks_are_matched_by_trait_name(self):
        swapped = mfam.estimate(FAMILIES.select(traits={**TRAITS, "daughter": ["y", "x"]}))
        assert_allclose(*(fit.compare(SONS, DAUGHTERS).to_array() for fit in (swapped, FIT)))
        assert not numbers(swapped).index.equals(numbers(FIT).index)

    def test_published_limits_must_hold_their_estimates(self):
        with pytest.raises(InputError, match="between its lower and its upper"):
            mfam.mover(0.3, (0.4, 0.5), 0.2, (0.1, 0.3))


def test_the_gradient_of_a_ratio_matches_finite_differences():
    point = np.array([[0.6, -2.0], [4.0, 9.0], [0.25, 3.0]])
    steps = 1e-6 * np.eye(3)[:, :, None]

    def ratio(cross, first, second):
        return cross / np.sqrt(first * second)

    expected = [(ratio(*point + step) - ratio(*point - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(delta.ratio_gradient(*point), expected, rtol=1e-6)
