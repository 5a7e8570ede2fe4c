"""Each printed limit, against the deviance that a constrained refit finds there."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mfam
from tests import pedigrees
from tests.mixed import studies
from tests.mixed.studies import matrix
from tests.mixed.test_terms import twins_and_sibs
from tests.simulations.mixed import printed_limits, true_deviance

pytestmark = pytest.mark.filterwarnings("ignore::mfam.MfamWarning")


def twins_on_the_boundary():
    """Three traits, for which C is small and of rank one."""
    table = twins_and_sibs(np.random.default_rng(0), 600).query("role in ('mz', 'dz')")
    rng, genome = (
        np.random.default_rng(1),
        table.family.where(table.role == "mz", -1 - table.index.to_numpy()),
    )
    half = matrix([0.25] * 3, 0.5)
    values = sum(studies.effects(c, half, rng) for c in (table.family, genome, table.index))
    table[["a", "b", "c"]] = values + studies.effects(table.family, matrix([0.02] * 3, 1), rng)
    families = mfam.from_long(table, family="family", role="role", traits=["a", "b", "c"])
    return mfam.mixed_model(families, "ACE")


def three_years():
    rng = np.random.default_rng(0)
    people = pedigrees.human(30, rng)
    year = rng.integers(3, size=len(people))
    values = studies.values_of(people, rng, matrix(0.4), matrix(0.4)) + year[:, None] / 2
    return mfam.mixed_model(people.families(values, year=year), random="year")


def mothers_genes():
    rng = np.random.default_rng(0)
    people = pedigrees.closed(90, 6, rng)
    values = studies.maternal(people, rng, matrix([0.4, 0.4], -0.2), matrix(0.3))
    return mfam.mixed_model(people.families(values), "AME")


@pytest.mark.parametrize("study", [twins_on_the_boundary, three_years, mothers_genes])
def test_every_printed_limit_is_on_the_true_profile(study):
    model = study()
    limits = list(printed_limits(model))
    assert len(limits) >= 6
    assert not any(approximate for _, _, approximate in limits)
    deviances = [true_deviance(model._fit, forms, value) for forms, value, _ in limits]
    assert_allclose(deviances, 3.84, atol=0.1)


def test_a_large_models_limits_are_marked_and_near_the_profile(monkeypatch):
    exact = twins_on_the_boundary().components()
    monkeypatch.setattr("mfam.mixed.intervals.MOST_TRAITS", 2)
    model = twins_on_the_boundary()
    parts = model.components()
    assert parts.approximate.sel(component="A").all()
    assert "model.profile" in parts.notes
    assert "model.profile" in repr(model)
    assert "model.profile" not in exact.notes
    assert_allclose([parts.lower, parts.upper], [exact.lower, exact.upper], atol=0.01)
    assert_allclose(
        model.profile(("A", "a")), [exact.lower[0, 0, 0], exact.upper[0, 0, 0]], atol=1e-3
    )


def test_predictions_of_a_component_that_vanishes_draw_a_warning():
    table = {
        "family": np.arange(200) // 2,
        "y": np.random.default_rng(0).normal(size=100).repeat(2),
    }
    table["y"] = table["y"] * np.tile([1, -0.5], 100) + np.random.default_rng(1).normal(size=200)
    model = mfam.mixed_model(mfam.from_long(table, family="family", traits="y"))
    with pytest.warns(mfam.InferenceWarning, match="mean nothing"):
        model.effects()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_a_lower_limit_is_zero_just_where_the_component_can_be_left_out(seed):
    rng, people = np.random.default_rng(seed), pedigrees.closed(60, 3, seed)
    families = people.families(studies.maternal(people, rng, matrix([0.1, 0.1], 0.8), matrix(0.8)))
    full = mfam.mixed_model(families, "AME")
    for place, smaller in enumerate(["ME", "AE"]):
        deviance = 2 * (full.loglik - mfam.mixed_model(families, smaller).loglik)
        assert (full.components().lower[place] == 0) == (deviance < 3.84)
