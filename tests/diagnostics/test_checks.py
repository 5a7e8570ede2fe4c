"""Each fault draws a warning, and the remedy that the warning names gives the right value."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import mfam
from mfam.diagnostics import driver
from mfam.diagnostics.normality import tail_inflation
from mfam.diagnostics.screening import shapiro_francia
from mfam.diagnostics.sexes import SexAndRole
from tests.studies import galton_table, random_families


def sibships(sizes, rho, seed=0, traits=("x",)):
    rng = np.random.default_rng(seed)
    family = np.repeat(np.arange(len(sizes)), sizes)
    shared = rng.normal(size=(len(sizes), len(traits)))[family]
    values = np.sqrt(rho) * shared + np.sqrt(1 - rho) * rng.normal(size=shared.shape)
    return pd.DataFrame(values, columns=list(traits)).assign(family=family)


def read(table, **options):
    traits = [name for name in table if name not in ("family", "size", "sex", "age")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfam.DataWarning)  # The reader has doubts of its own.
        return mfam.from_long(table, family="family", traits=traits, **options)


def warned(check, fit, *arguments, **options):
    """The fit, which must warn of one check alone, and that warning."""
    with pytest.warns(mfam.MfamWarning) as record:
        result = fit(*arguments, **options)
    table = result.diagnostics()
    assert list(table.index[table.verdict == "warning"]) == [check]
    sentence = f"{table.finding[check]}. {table.advice[check]}."
    assert sentence in result.notes
    assert sentence in [str(w.message) for w in record if w.category is mfam.InferenceWarning]
    return result, sentence


def remedied(sentence, families):
    """What the call in a warning gives."""
    return eval(re.search(r"families\.\w+\([^)]*\)", sentence)[0], {"families": families})


def sibs(fit):
    return fit.intraclass().estimate.values.ravel()[0]


@pytest.mark.parametrize("fit", [mfam.estimate, mfam.maximum_likelihood])
def test_a_slipped_decimal_point_is_named_and_dropping_its_family_mends_it(fit):
    table = sibships(np.tile([1, 2, 3], 70), 0.3)
    table["x"] = (170 + 7 * table.x).round(1)
    right = sibs(fit(read(table)))
    table.loc[0, "x"] = 1702
    families = read(table)
    wrong, sentence = warned("outliers", fit, families)
    assert sibs(wrong) > 0.95
    assert "'x' is 1702" in sentence
    assert sibs(fit(remedied(sentence, families))) == pytest.approx(right, abs=0.01)


def test_slips_that_hide_each_other_and_one_in_a_skewed_trait_are_all_found():
    table = sibships(np.tile([2, 3], 100), 0.3, traits="xy")
    table["y"] = np.exp(0.2 * table.y)
    table.loc[[3, 50, 90], "x"] = 500, 40, -12
    families = read(table)
    _, sentence = warned("outliers", mfam.estimate, families.select(traits="x"))
    assert len(remedied(sentence, families)) == 197
    table.loc[7, "y"] = 30
    warned("outliers", mfam.estimate, read(table).select(traits="y"))


def test_a_far_value_is_found_among_more_people_than_are_screened():
    table = sibships(np.full(30_000, 2), 0.3)
    table.loc[12_345, "x"] = 200
    assert "family '6172'" in warned("outliers", mfam.estimate, read(table))[1]


def test_twins_who_differ_drive_an_entry_though_neither_is_far_out():
    table = sibships(np.full(60, 2), 0.9)
    right = sibs(mfam.estimate(read(table)))
    table.loc[[0, 1], "x"] = -2.5, 2.5
    families = read(table)
    wrong, sentence = warned("influence", mfam.estimate, families)
    assert sibs(wrong) < right - 0.1
    assert sibs(mfam.estimate(remedied(sentence, families))) == pytest.approx(right, abs=0.01)


def test_merged_parents_need_their_role_adjusted_for():
    galton = mfam.datasets.galton()
    parents = galton.select(["father", "mother"]).merge(["father", "mother"], into="parent")
    wrong, sentence = warned("sex and role", mfam.estimate, parents)
    assert sibs(wrong) == pytest.approx(-0.49, abs=0.01)
    assert sentence.endswith("Use adjust='role'.")
    spouses = mfam.estimate(galton).block("father-mother").estimate.item()
    assert sibs(mfam.estimate(parents, adjust="role")) == pytest.approx(spouses, abs=0.005)


def test_pooled_sexes_need_adjusting_for():
    table = galton_table().query("role in ('son', 'daughter')").rename(columns={"role": "sex"})
    children = read(table, covariates="sex")
    wrong, sentence = warned("sex and role", mfam.estimate, children)
    assert sibs(wrong) == pytest.approx(0.17, abs=0.01)
    assert sentence.endswith("Use adjust='sex'.")
    assert sibs(mfam.estimate(children, adjust="sex")) == pytest.approx(0.39, abs=0.015)


def only_children():
    """600 of them whose standard deviation is 15% larger than that of 200 unlike pairs."""
    table = sibships(np.repeat([1, 2], [600, 200]), 0)
    pairs = table.x.to_numpy()[600:].reshape(-1, 2)
    pairs = np.linalg.qr(pairs - pairs.mean(axis=0))[0].ravel()
    alone = table.x.to_numpy()[:600]
    return table.assign(x=[*1.15 * alone / alone.std(), *pairs / pairs.std()])


@pytest.mark.parametrize("dask", [False, True])
def test_only_children_who_vary_more_make_up_a_resemblance(dask):
    import dask.dataframe as dd

    table = dd.from_pandas(only_children(), npartitions=2) if dask else only_children()
    families = mfam.from_long(table, family="family", traits=["x"])
    wrong, sentence = warned("only children", mfam.estimate, families)
    assert sibs(wrong) == pytest.approx(0.16, abs=0.01)
    assert "intraclass='individual'" in sentence
    right = mfam.estimate(families, intraclass="individual")
    assert sibs(right) == pytest.approx(0, abs=0.01)
    unchecked = right.diagnostics().query("verdict == 'not checked'")
    assert len(unchecked) == (6 if dask else 1)  # These data have no sex.


def test_litter_size_is_named_and_adjusting_for_it_mends_it():
    sizes = np.tile(np.arange(2, 12), 20)
    table = sibships(sizes, 0.2).assign(size=np.repeat(sizes, sizes))
    right = sibs(mfam.estimate(read(table)))
    table["x"] -= 0.3 * table["size"]
    families = read(table, covariates="size")
    wrong, _ = warned("family size", mfam.estimate, families)
    assert sibs(wrong) > right + 0.2
    assert sibs(mfam.estimate(families, adjust="size")) == pytest.approx(right, abs=0.005)


def gaps_that_follow(share, alike=0.0):
    table = sibships(np.tile([2, 3, 4], 700), 0.3, traits="xy")
    table["y"] = alike * table.x + np.sqrt(1 - alike**2) * table.y
    right = mfam.estimate(read(table)).intraclass().estimate.values
    return read(table.assign(y=table.y.where(table.x < table.x.quantile(1 - share)))), right


def test_people_dropped_for_a_gap_that_follows_another_trait():
    families, right = gaps_that_follow(0.08)
    wrong, sentence = warned("missing values", mfam.estimate, families)
    assert sibs(wrong) < right[0, 0] - 0.03
    assert "maximum_likelihood with missing='use'" in sentence
    mended = mfam.maximum_likelihood(families, missing="use")
    assert sibs(mended) == pytest.approx(right[0, 0], abs=0.01)


def test_pairwise_is_no_remedy_for_the_trait_that_has_the_gaps():
    families, right = gaps_that_follow(0.3, alike=0.8)
    warned("missing values", mfam.estimate, families, missing="pairwise")
    mended = mfam.maximum_likelihood(families, missing="use").intraclass().estimate
    np.testing.assert_allclose(mended, right, atol=0.02)


def test_people_dropped_for_a_covariate_are_checked_too():
    table = sibships(np.tile([2, 3, 4], 400), 0.4)
    table["age"] = pd.Series(np.arange(len(table)) % 7).where(table.x < 0.8)
    _, sentence = warned(
        "missing values", mfam.estimate, read(table, covariates="age"), adjust="age"
    )
    assert "Fill in 'age'" in sentence


def test_a_thousand_skewed_traits_get_one_warning_and_ranks_end_the_false_discoveries():
    table = sibships(np.tile([1, 2, 3], 60), 0, traits=[f"t{n}" for n in range(1000)])
    families = read(np.exp(table.drop(columns="family")).assign(family=table.family))

    def discoveries(fit):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mfam.InferenceWarning)
            return (fit.summary(p_adjust="benjamini_hochberg").p_adjusted < 0.05).sum()

    with pytest.warns(mfam.InferenceWarning) as record:
        fit = mfam.estimate(families, cross_traits=False)
    (sentence,) = [str(w.message) for w in record if "far from normal" in str(w.message)]
    assert len(record) <= len(fit.diagnostics())
    assert discoveries(fit) > 50
    assert discoveries(mfam.estimate(remedied(sentence, families), cross_traits=False)) <= 1


def test_ranks_are_not_advised_for_a_trait_that_is_mostly_zero():
    table = sibships(np.tile([2, 3], 60), 0.2)
    families = read(table.assign(x=(table.x > 1.6) * 1.0 + (table.x > 1.9)))
    sentence = warned("normality", mfam.estimate, families)[1]
    assert "threshold model" in sentence
    assert "rank_normal" not in sentence


def test_ranks_are_not_advised_where_they_leave_the_adjusted_values_far_from_normal():
    table = sibships(np.full(1000, 4), 0.5)
    age = np.random.default_rng(1).uniform(0, 25, 1000)[table.family]
    ranked = read(table.assign(x=table.x + age, age=age), covariates="age").transform("rank_normal")
    sentence = warned("normality", mfam.estimate, ranked, adjust="age")[1]
    assert sentence.endswith("Ranking would not mend that, so use covariance='sandwich'.")
    robust = mfam.estimate(ranked, adjust="age", covariance="sandwich")
    assert "warning" not in set(robust.diagnostics().verdict)


def test_the_test_of_normality_has_its_level():
    values = np.random.default_rng(0).normal(size=(80, 20_000))
    seen = np.arange(80)[:, None] < np.tile([40, 80], 10_000)
    deviates = shapiro_francia(values, seen, np.ones(20_000))
    assert (deviates > 1.645).mean() == pytest.approx(0.05, abs=0.006)


def test_edgeworths_factor_is_near_what_skewed_strangers_give():
    a, b = np.random.default_rng(0).gamma(4, size=(2, 100_000, 60)) / 2 - 2
    rate = ((a * b).mean(axis=1) * np.sqrt(60) > 2.576).mean() / 0.005
    assert tail_inflation(1, 1.5, 60, 0.005) == pytest.approx(rate, rel=0.15)


@pytest.mark.parametrize("name", ["galton", "smith", "frets"])
def test_the_bundled_measurements_pass(name):
    verdicts = mfam.estimate(getattr(mfam.datasets, name)()).diagnostics().verdict
    assert set(verdicts.drop(["sex and role", "only children", "selection"], errors="ignore")) == {
        "ok"
    }
    assert verdicts["sex and role"] == "not checked"
    assert verdicts["only children"] == ("not checked" if name == "smith" else "ok")


def test_a_check_that_cannot_be_made_never_says_ok():
    table = sibships([2, 1, 2], 0.3)
    verdicts = mfam.estimate(read(table)).diagnostics().verdict
    assert set(verdicts.drop("family size")) == {"not checked"}


def test_families_are_screened_once_for_all_schemes(monkeypatch):
    calls, screen = [], driver._screen
    monkeypatch.setattr(driver, "_screen", lambda *given: calls.append(1) or screen(*given))
    families = read(sibships(np.tile([1, 2, 3], 70), 0.3))
    for scheme in ("anova", "pairwise", "smith"):
        mfam.estimate(families, intraclass=scheme)
    mfam.maximum_likelihood(families)
    assert len(calls) == 1


def test_the_checks_do_not_depend_on_the_number_of_threads(monkeypatch):
    table = sibships(np.tile([2, 3], 200), 0.3, traits=[f"t{n}" for n in range(400)])
    table.loc[5, "t399"] = 30
    results = []
    for threads in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        fit, sentence = warned("outliers", mfam.estimate, read(table), cross_traits=False)
        results.append((fit.diagnostics(), fit.intraclass().estimate.values))
    assert "'t399' is 30" in sentence
    pd.testing.assert_frame_equal(results[0][0], results[1][0], check_exact=True)
    np.testing.assert_array_equal(results[0][1], results[1][1])


def test_a_herds_number_is_not_silently_given_a_slope():
    table = sibships(np.full(300, 3), 0.2).assign(age=lambda t: t.family % 10)
    right = sibs(mfam.estimate(read(table)))
    table["x"] += 1.5 * (table.age % 2)
    _, sentence = warned("covariates", mfam.estimate, read(table, covariates="age"), adjust="age")
    assert "categorical=['age']" in sentence
    mended = mfam.estimate(read(table, categorical="age"), adjust="age")
    assert sibs(mended) == pytest.approx(right, abs=0.02)


@pytest.mark.parametrize(
    "fit",
    [
        mfam.estimate,
        mfam.maximum_likelihood,
        lambda families: mfam.estimate(families, missing="pairwise", adjust="age"),
    ],
)
def test_influence_is_the_estimate_less_what_it_is_without_the_family(fit):
    families = random_families(3, 60, {"mother": ["x"], "son": ["x", "y"]})
    whole = fit(families)
    found, estimate = whole.influence("son-mother"), whole.block("son-mother").estimate
    assert found.dims == ("family", "trait_a", "trait_b")
    rank = np.argsort(-np.abs(found).max(["trait_a", "trait_b"]).values)
    for place, tolerance in [(0, 1e-6), (1, 1e-6), (26, 2e-3), (40, 2e-3)]:
        name = families.ids[rank[place]]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mfam.InferenceWarning)
            without = fit(families.drop(name)).block("son-mother").estimate
        np.testing.assert_allclose(found.sel(family=name), estimate - without, atol=tolerance)


def test_a_check_may_apply_to_only_the_second_fit_of_a_study(monkeypatch):
    class OnlyForSmith(SexAndRole):
        name = "only for smith"

        def applies(self, exam):
            return exam.settings.intraclass == "smith"

        def why_incomplete(self, exam):
            return None

    monkeypatch.setattr(driver, "CHECKS", [*driver.CHECKS, OnlyForSmith()])
    families = read(sibships(np.tile([1, 2, 3], 70), 0.3))
    assert OnlyForSmith.name not in mfam.estimate(families).diagnostics().index
    verdicts = mfam.estimate(families, intraclass="smith").diagnostics().verdict
    assert verdicts[OnlyForSmith.name] == "ok"
