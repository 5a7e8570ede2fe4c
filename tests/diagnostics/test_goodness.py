"""A wrong mixed model draws one warning with its cause, and a right one draws none."""

import numpy as np
import pandas as pd
import pytest

import mfam
from mfam._errors import command_wording
from tests import pedigrees
from tests.mixed.studies import effects, matrix, selected_table
from tests.simulations import goodness
from tests.simulations.common import generator

pytestmark = pytest.mark.filterwarnings("ignore::mfam.MfamWarning")


def doubts(fit):
    return {note.code: note for note in fit.notes if note.level == "warning"}


@pytest.mark.parametrize("name", goodness.FAULTS)
@pytest.mark.slow
def test_a_misfit_is_named_and_its_remedy_as_printed_mends_it(name):
    fault, rng = goodness.FAULTS[name], generator("misfit", name)
    # A scale is hard to see, so those studies are larger than the simulation's.
    n = 3 * fault.n if fault.cause == goodness.SCALE else fault.n
    runs = pd.DataFrame(goodness.trial(fault, rng, n) for _ in range(10))
    assert runs["first"].sum() >= 9
    if len(mended := runs.dropna(subset="after")):
        assert abs(mended.after.mean() - fault.truth) < 3 * mended.se.mean() / len(mended) ** 0.5
        assert mended.again.sum() <= 1


@pytest.mark.parametrize("name", goodness.CLEAN)
@pytest.mark.slow
def test_a_model_that_holds_draws_no_warning(name):
    assert not any(len(run) for run in goodness.clean_runs(name, 900, 2, 3))


def test_a_warning_has_the_figures_of_the_table_or_says_that_it_has_not():
    rng = np.random.default_rng(0)
    table = goodness.twin_table(4000, rng, p=4)
    table["t0"] += effects(table.family, matrix(0.5), rng)[:, 0]
    for traits, is_alone in ((["t0", "t1"], False), (["t0", "t1", "t2", "t3"], True)):
        twins = goodness.wide(table).select(traits=traits)
        models = [mfam.mixed_model(twins, name) for name in ("AE", "ACE")]
        before, after = (model.components().estimate[0, 0, 0].item() for model in models)
        note = doubts(models[0])["goodness_of_fit"]
        assert note.remedy == "Use model='ACE'"
        assert ("in a fit to that trait alone" in note) == is_alone
        assert is_alone or f"from {before:.2f} to {after:.2f}" in note


def test_a_component_of_no_variance_makes_room_for_the_one_that_is_needed():
    rng = np.random.default_rng(0)
    table = goodness.studies.twin_values(3000, rng, matrix(0.1), matrix(0.3), matrix(0.6))
    with command_wording():
        note = doubts(mfam.mixed_model(goodness.studies.read_twins(table), "ACE"))[
            "goodness_of_fit"
        ]
    assert "dominance" in note.finding
    assert note.remedy.startswith("But no sex was read")
    assert note.remedy.endswith("use --model ADE")


def test_two_causes_that_the_data_cannot_tell_apart_are_both_named():
    families, options = goodness.fraternal_sd(1.3)(4000, np.random.default_rng(0))
    note = doubts(mfam.mixed_model(families, **options))["goodness_of_fit"]
    assert note.remedy.startswith(
        "Use families.transform('standardise', 't0'). But the data cannot"
    )
    assert note.remedy.endswith("use residual_by='role'")


def test_a_departure_that_moves_nothing_draws_no_warning():
    table = goodness.twin_table(20_000, np.random.default_rng(0))
    table["t0"] *= np.where(table.sex == "M", 1.1, 1)
    model = mfam.mixed_model(goodness.wide(table))
    assert abs(model.goodness_of_fit().z.sel(comparison="variance of sex male")) > 6
    assert model.diagnostics().verdict["goodness of fit"] == "ok"


@pytest.mark.slow
def test_heavy_tails_are_no_misfit():
    rng, z = np.random.default_rng(0), []
    for _ in range(15):
        table = goodness.studies.twin_values(1500, rng, matrix(0.5), matrix(0.5), tail_df=5)
        model = mfam.mixed_model(goodness.studies.read_twins(table), covariance="sandwich")
        z.append(model.goodness_of_fit().z.sel(comparison="variance of role mz").item())
        assert "goodness_of_fit" not in doubts(model)
    assert np.std(z) < 1.4


def test_spouses_who_are_alike_have_no_remedy_and_the_warning_says_so():
    rng = np.random.default_rng(0)
    parents = rng.multivariate_normal([0, 0], matrix([1, 1], 0.4), 1500)
    children = 0.25 * parents.sum(axis=1, keepdims=True) + 0.9 * rng.normal(size=(1500, 2))
    table = pd.DataFrame({"t0": np.hstack([parents, children]).ravel()})
    table = table.assign(
        family=table.index // 4, role=["father", "mother", "child", "child"] * 1500
    )
    model = mfam.mixed_model(mfam.from_long(table, family="family", role="role", traits="t0"))
    note = doubts(model)["goodness_of_fit"]
    assert "'spouses' is 0.4" in note
    assert "assortative mating" in note


@pytest.mark.parametrize("route", [mfam.estimate, mfam.maximum_likelihood, mfam.mixed_model])
def test_every_route_finds_the_sex_and_the_units_of_twins(route):
    rng = np.random.default_rng(0)
    note = doubts(route(goodness.sex_unread(1000, rng)[0]))["sex_and_role"]
    assert "no sex was read" in note.finding
    assert "sex={'MZFF': 'FF'" in note.remedy
    assert "the same units" in doubts(route(goodness.in_inches(1000, rng)[0]))["sex_and_role"]
    unsexed = goodness.wide(goodness.twin_table(400, rng).drop(columns="sex"))
    assert route(unsexed).diagnostics().loc["sex and role", "finding"] == "No sex was read"


@pytest.mark.parametrize("route", [mfam.estimate, mfam.estimate_relatives, mfam.mixed_model])
@pytest.mark.slow
def test_every_route_looks_for_selection_and_none_blames_the_parents_sex(route):
    rng = np.random.default_rng(0)
    table = selected_table(1500, rng, matrix(0.4), matrix(0.6), 5).assign(sex=None)
    fit = route(pedigrees.read(table))
    assert set(doubts(fit)) - {"related_families", "outside_nuclear_families"} == (
        set() if route is mfam.mixed_model else {"selection"}
    )
    assert fit.diagnostics().verdict["sex and role"] == "not checked"
    families, options = goodness.only_parents(1500, rng)
    assert "only parents have records" in doubts(route(families, **options))["selection"]


def test_pearsons_r_is_refused_where_relatives_share_small_levels():
    rng = np.random.default_rng(0)
    people = pedigrees.Population(rng)
    parents = [people.founders(400, sex, measured=0) for sex in (1, 0)]
    people.add(*np.repeat(parents, 3, axis=1))
    values = people.traits(0.5, rng)
    shared, crossed = people.father // 2, rng.integers(20, size=len(people))
    families = pedigrees.read(
        people.table(values, shared=shared, crossed=crossed), categorical=["shared", "crossed"]
    )
    with pytest.raises(mfam.InputError, match=r"would lower a correlation by 0\.1[5-8]"):
        mfam.estimate_relatives(families, weights="pairwise", adjust="shared")
    scattered = people.table(values, herd=rng.integers(400, size=len(people)))
    with pytest.raises(mfam.InputError, match=r"shrink it by some 3\d%"):
        mfam.estimate_relatives(
            pedigrees.read(scattered, categorical="herd"), weights="pairwise", adjust="herd"
        )
    for options in ({"adjust": "shared"}, {"adjust": "crossed", "weights": "pairwise"}):
        sibs = mfam.estimate_relatives(families, **options).block("sib")
        assert abs(sibs.estimate.item() - 0.25) < 3 * sibs.se.item()


def heritability(model):
    return model.components().estimate[0, 0, 0].item()


def with_shared_environment(rng, h2, c2, n=6000):
    table = goodness.twin_table(n, rng, h2 / (1 - c2))
    return table.assign(
        t0=(1 - c2) ** 0.5 * table.t0 + effects(table.family, matrix(c2), rng)[:, 0]
    )


def test_a_score_of_few_values_is_checked():
    table = with_shared_environment(np.random.default_rng(0), 0.2, 0.5)
    scores = goodness.wide(table.assign(t0=table.t0.round().clip(-3, 3)))
    assert doubts(mfam.mixed_model(scores))["goodness_of_fit"].remedy == "Use model='ACE'"


def test_slips_are_named_where_the_model_can_absorb_them_or_cannot_move():
    rng = np.random.default_rng(0)
    model = mfam.mixed_model(goodness.swapped(3000, rng)[0], "ACE", allow_negative=True)
    assert "Swapping them" in doubts(model)["goodness_of_fit"]
    table = goodness.twin_table(2000, rng, 0.6)
    reversed_key = goodness.wide(table.assign(t0=table.t0 * np.where(table.twin == 2, -1, 1)))
    assert "the other way round" in doubts(mfam.mixed_model(reversed_key))["goodness_of_fit"]


def test_twins_in_order_of_size_draw_no_advice_to_adjust_for_it():
    table = goodness.twin_table(2000, np.random.default_rng(0), 0.5)
    by_size = table.assign(t0=table.sort_values(["family", "t0"]).t0.to_numpy())
    model = mfam.mixed_model(goodness.wide(by_size))
    assert not doubts(model)
    assert "Each pair is in the order of 't0', so 'twin_order' is no covariate." in model.notes
    assert heritability(model) == pytest.approx(
        heritability(mfam.mixed_model(goodness.wide(table)))
    )


def test_a_scale_beneath_a_strong_covariate_is_mended_on_the_residuals():
    rng = np.random.default_rng(0)
    table = with_shared_environment(rng, 0.4, 0.3).assign(age=rng.normal(size=3000).repeat(2))
    unscaled = mfam.mixed_model(goodness.wide(table), "ACE")
    table["t0"] = table.t0 * np.where(table.role == "dz", 1.3, 1) + 2 * table.age
    twins = mfam.from_long(table, family="family", role="role", traits="t0", covariates="age")
    note = doubts(mfam.mixed_model(twins, "ACE", adjust="age"))["goodness_of_fit"]
    assert note.remedy.startswith("Regress 't0' on its covariates")
    assert float(note.finding[-4:]) == pytest.approx(heritability(unscaled), abs=0.03)


def test_normal_scores_are_tried_as_the_remedy_takes_them():
    table = with_shared_environment(np.random.default_rng(0), 0.4, 0.3)
    twins = goodness.wide(
        table.assign(t0=np.exp(table.t0 * np.where(table.role == "dz", 0.7, 0.5)))
    )
    after = heritability(mfam.mixed_model(twins.transform("rank_normal"), "ACE"))
    assert f" to {after:.2f}" in doubts(mfam.mixed_model(twins, "ACE"))["normality"]


def test_selection_in_overlapping_generations_is_no_misfit():
    rng = np.random.default_rng(0)
    for _ in range(5):
        table = goodness.overlapping_table(2000, rng, matrix(0.4), matrix(0.6))
        assert not doubts(mfam.mixed_model(pedigrees.read(table)))
    daughters = pedigrees.read(table.assign(t0=table.t0.where(table.sex == "F")))
    assert "have no record" in mfam.mixed_model(daughters).diagnostics().finding["selection"]


def test_nuclear_families_say_that_selection_cannot_be_checked():
    checks = mfam.estimate(mfam.datasets.galton()).diagnostics()
    assert checks.verdict["selection"] == "not checked"


def test_an_odd_sibship_that_is_a_herd_of_its_own_is_named_by_the_herd():
    rng, sire = np.random.default_rng(0), np.arange(1200) // 30
    herd = np.where(sire == 0, 37, rng.integers(20, size=1200))
    milk = rng.normal(size=1200) + 0.3 * rng.normal(size=40)[sire] - 2.2 * (herd == 37)
    table = {"id": np.arange(1200) + 100, "sire": sire + 1, "herd": herd, "milk": milk}
    cows = mfam.from_pedigree(
        table, id="id", father="sire", by="father", traits="milk", categorical="herd"
    )
    assert "most of 'herd' '37'" in doubts(mfam.mixed_model(cows))["influence"].remedy
    assert not doubts(mfam.mixed_model(cows, adjust="herd"))


def test_a_factor_that_is_left_out_is_named_whatever_the_order_of_the_sibs():
    chicks = mfam.datasets.simulated_nests()
    assert "share 'nest'" in doubts(mfam.mixed_model(chicks, adjust="sex"))["shared_factor"]
    for_one = mfam.mixed_model(chicks, random={"mass": "nest"}, adjust="sex")
    assert doubts(for_one)["goodness_of_fit"].remedy == "Add 'nest' to random="
