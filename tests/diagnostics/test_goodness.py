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
    assert note.remedy == "Use --model ADE"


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
    for options in ({"adjust": "shared"}, {"adjust": "crossed", "weights": "pairwise"}):
        sibs = mfam.estimate_relatives(families, **options).block("sib")
        assert abs(sibs.estimate.item() - 0.25) < 3 * sibs.se.item()
