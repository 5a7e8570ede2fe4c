"""One study for some rows of the simulation of remedies, and studies that must draw no warning."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import mfam
from mfam.diagnostics import animal_model
from tests import pedigrees
from tests.simulations import remedies
from tests.simulations.common import generator
from tests.simulations.remedies import ESTIMATE, MIXED, RELATIVES, Analysis

FAULTS = {fault.name: fault for fault in remedies.FAULTS}
QUICK = [
    ("culling", RELATIVES),
    ("selection", RELATIVES),
    ("210 numbered herds", ESTIMATE),
    ("210 numbered herds", MIXED),
    ("numbered nests", ESTIMATE),
    ("numbered nests", RELATIVES),
    ("named nests", MIXED),
    ("a nest for each family", ESTIMATE),
    ("higher parents", RELATIVES),
    ("wider fraternal twins", RELATIVES),
]


def from_parents(fit):
    """The first trait's additive share with the last, without the cost of a joint covariance."""
    if isinstance(fit, mfam.MixedModel):
        return remedies.additive(fit, second=-1)
    return 2 * fit.block("parent").estimate.values[0, -1]


@pytest.mark.parametrize(("name", "method"), QUICK)
@pytest.mark.slow
def test_the_remedy_as_printed_moves_the_estimate_the_right_way(name, method):
    fault = FAULTS[name]
    if name == "culling":
        fault = replace(fault, measure=from_parents)
    if name == "selection":  # Each fit of its one connected pedigree is slow.
        fault = replace(fault, tempting=())
    outcome = remedies.trial(fault, method, generator("remedy", name, method.__name__))
    assert outcome["warned"]
    assert outcome["stays"]
    assert not (fault.alone and outcome["others"])
    assert fault.code not in outcome["left"]
    # One study can overshoot the truth by chance, so only the direction is certain.
    rises = name in ("culling", "selection", "210 numbered herds", "higher parents")
    assert (outcome["after"] > outcome["before"]) == rises


@pytest.mark.parametrize("method", [ESTIMATE, RELATIVES, MIXED])
def test_a_factor_that_is_merely_the_family_costs_no_fit(method, monkeypatch):
    monkeypatch.setattr(animal_model.AnimalModel, "fit", lambda *_: pytest.fail("It was fitted."))
    rng = np.random.default_rng(0)
    people = pedigrees.Population(rng)
    children = people.add(*np.repeat([people.founders(200, 1), people.founders(200, 0)], 3, axis=1))
    home = np.concatenate([np.arange(400) % 200, people.father[children]])
    table = people.table(people.traits(0.4, rng, household=0.3), home=home, brood=people.mother + 1)
    _, notes = Analysis(table, method, reading={"covariates": ["home", "brood"]}).run()
    assert set(notes) == ({"goodness_of_fit"} if method is MIXED else set())


def test_a_factor_that_relatives_do_not_share_draws_no_warning():
    rng = np.random.default_rng(0)
    table = remedies.kin(rng)
    table["batch"] = rng.integers(4, size=len(table))
    analysis = Analysis(table.assign(t0=table.t0 + table.batch), MIXED)
    assert not replace(analysis, reading={"covariates": ["batch"]}).run()[1]


@pytest.mark.parametrize("method", [ESTIMATE, RELATIVES, MIXED])
def test_a_rare_disease_draws_one_warning_and_its_cases_are_no_outliers(method):
    rng = np.random.default_rng(0)
    people = pedigrees.human(150, rng)
    liability = people.traits(0.5, rng)
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        options = {"covariance": "sandwich"} if method is ESTIMATE else {}
        fit = method(people.families(1.0 * (liability > np.sort(liability[:, 0])[-20])), **options)
    (message,) = [str(w.message) for w in record if issubclass(w.category, mfam.MfamWarning)]
    assert "only two values" in message
    assert fit.diagnostics().verdict["normality"] == "not checked"
