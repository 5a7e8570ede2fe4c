"""Every kind of term, alone and all in one model, against dense matrices."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mfam
from mfam.mixed.equations import Equations, SparseLikelihood
from tests import pedigrees
from tests.mixed import studies
from tests.mixed.dense import DenseTerms, same
from tests.mixed.studies import matrix
from tests.pedigree.dense import additive
from tests.simulations.mixed import gain_of_a_general_optimiser

pytestmark = [
    pytest.mark.filterwarnings("ignore::mfam.MfamWarning"),
    pytest.mark.usefixtures("_small_core"),
]
TRAITS = ["t0", "t1"]


@pytest.fixture(autouse=True)
def _approximate_limits(monkeypatch):
    """No limit is looked at here, so no time goes on following the profiles."""
    monkeypatch.setattr("mfam.mixed.intervals.MOST_TRAITS", 0)


class Study:
    """An inbred population with twins, two origins, nests, markers, weights and gaps.

    With `repeats` there are several records of t0, and one of t1.
    """

    def __init__(self, repeats=False):
        rng = np.random.default_rng(0)
        self.people = people = pedigrees.closed(39, 4, rng, measured=0.9, twins=0.4)
        n, third = len(people), matrix([0.3, 0.3], 0.4)
        markers, nest = rng.normal(0.3, 1, (n, 25)), rng.integers(14, size=n)
        self.genomic = pd.DataFrame(markers @ markers.T / 10, np.arange(n) + 1, np.arange(n) + 1)
        values = studies.maternal(people, rng, matrix([0.5, 0.5, 0.4, 0.4], 0.2), third)
        values += studies.effects(nest, third, rng) + markers @ rng.normal(0, 0.1, (25, 2))
        origin = np.where(people.mother < 0, rng.choice(["east", "west"], n), None)
        table = people.table(values, nest=nest, origin=origin)
        table = table.loc[table.index.repeat(rng.integers(1, 2 + 2 * repeats, n))]
        size = len(table)
        table = table.assign(
            w=rng.uniform(0.3, 3, size), age=rng.normal(size=size), pen=rng.choice(["a", "b"], size)
        )
        noise = rng.normal(size=(size, 2)) * 0.7 / table[["w"]].to_numpy() ** 0.5
        table[TRAITS] += np.where(rng.random(noise.shape) < 0.15, np.nan, noise)
        table["t1"] = table["t1"].mask(table.index.duplicated())
        covariates = ["nest", "origin", "w", "age", "pen"]
        self.families = pedigrees.read(table.reset_index(drop=True), covariates, repeats="keep")
        self.table = table.dropna(how="all", subset=TRAITS)
        self.person = self.table.index.to_numpy()

        # Each founder gets a mother of its own, who is numbered before everyone else.
        mother = np.where(people.mother < 0, np.arange(n), n + people.mother)
        links = [np.where(link < 0, -1, n + link) for link in (people.father, people.twin)]
        father, mothers, twin = (np.append(np.full(n, -1), x) for x in (links[0], mother, links[1]))
        self.a = additive(father, mothers, twin)
        self.own, self.mothers = n + self.person, mother[self.person]
        self.west = np.zeros(n)
        for k in range(n):
            parents = [people.father[k], people.mother[k]]
            self.west[k] = origin[k] == "west" if parents[0] < 0 else self.west[parents].mean()

    def kernels(self):
        people, person = self.people, self.person
        sibship = np.where(
            people.father < 0, 10**6 + np.arange(len(people)), people.father * 1000 + people.mother
        )
        genome = np.where(people.twin < 0, np.arange(len(people)), people.twin)
        return {
            "A": self.a[np.ix_(self.own, self.own)],
            "M": self.a[np.ix_(self.mothers, self.mothers)],
            "A~M": self.a[np.ix_(self.own, self.mothers)],
            "G": self.genomic.to_numpy()[np.ix_(person, person)],
            "D": same(sibship[person]) / 4 + same(genome[person]) * 3 / 4,
            "T": same(genome[person]),
            "PE": same(person),
            "PE~E": same(person),
            "nest": same(self.table.nest.to_numpy()),
            "E": np.eye(len(person)),
        }

    def fit(self, options):
        if "kinship" in options:
            options = options | {"kinship": dict.fromkeys(options["kinship"], self.genomic)}
        return mfam.mixed_model(self.families, adjust="age", **options)

    def dense(self, model, options):
        table = self.table
        groupings = [options[name] for name in ("by", "residual_by") if name in options]
        columns = [np.ones(len(table)), table.age]
        columns += [table[name] != min(table[name]) for name in groupings]
        columns += [self.west[self.person]] if "genetic_groups" in options else []
        level = (
            "[" + table[groupings].agg(", ".join, axis=1) + "]" if groupings else table.sex.str[:0]
        )
        labels = pd.Index(model.components().trait_a.values)
        reported = np.column_stack([labels.get_indexer(trait + level) for trait in TRAITS])
        kernels = self.kernels()
        kernels["A"] = kernels["G" if "A" in options.get("kinship", ()) else "A"]
        designs = [np.column_stack(columns).astype(float)] * 2
        # Beside a repeated trait, one that is recorded once has no weight.
        is_weighted = np.array([1, table.index.is_unique]) * ("weights" in options)
        sd = table[["w"]].to_numpy() ** (-0.5 * is_weighted)
        return DenseTerms(
            table[TRAITS].to_numpy(), designs, kernels, reported, sd, options.get("reml", True)
        )


def matrices_of(model):
    covariance = model.components().covariance.fillna(0)
    return dict(zip(covariance.component.values, covariance.values, strict=True))


EVERYTHING = {
    "model": "AMTE",
    "kinship": ["G"],
    "random": {"t1": "nest"},
    "residual_by": "sex",
    "weights": "w",
    "genetic_groups": "origin",
}
#: The options of each model, whether t0 is repeated, and how many covariance parameters it has.
MODELS = {
    "mothers' genes": ({"model": "AME"}, False, 10 + 3),
    "uncorrelated with the direct ones": ({"model": "AME", "zero_correlations": "A~M"}, False, 9),
    "mothers' genes alone": ({"model": "ME", "reml": False}, False, 6),
    "twins and dominance": ({"model": "DTE"}, False, 9),
    "by sex": ({"by": "sex"}, False, 10 + 6),
    "E by sex": ({"residual_by": "sex", "reml": False}, False, 3 + 6),
    "by sex, and E by pen too": ({"by": "sex", "residual_by": "pen"}, False, 10 + 12),
    "a matrix beside the pedigree": ({"kinship": ["G"]}, False, 9),
    "a matrix by sex": ({"kinship": ["A"], "by": "sex"}, False, 16),
    "a factor for one trait": ({"random": {"t1": "nest"}}, False, 7),
    "weights": ({"weights": "w", "reml": False}, False, 6),
    "genetic groups": ({"genetic_groups": "origin"}, False, 6),
    "a trait recorded once": ({}, True, 3 + 3 + 1),
    "replicates without PE": ({"permanent": False}, True, 6),
    "everything": (EVERYTHING, True, 10 + 3 + 3 + 1 + 5 + 2),
    "everything, by plain likelihood": (EVERYTHING | {"reml": False}, True, 24),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_likelihood_maximum_and_information(name):
    options, repeats, n_covariances = MODELS[name]
    study = Study(repeats)
    model = study.fit(options)
    fit, dense, matrices = model._fit, study.dense(model, options), matrices_of(model)
    assert model.converged
    assert model.n_parameters == dense.dense.x.shape[1] + n_covariances
    assert_allclose(model.loglik, dense.loglik(matrices), atol=2e-4)

    units = np.outer(fit.sd, fit.sd)
    changes = [
        dict(zip(fit.random.names, (fit.random.numbers == k) * unit * units, strict=True))
        for k, unit in enumerate(fit.random.units)
    ]
    score, information = dense.score_and_information(matrices, changes)
    assert_allclose(fit.point.score, score, atol=0.01)
    assert_allclose(fit.point.average_information, information, atol=1e-4 * information.max())
    assert gain_of_a_general_optimiser(model) < 1e-4
    slopes = model.slopes().sel(covariate="age")
    expected = np.reshape(dense.dense.coefficients(matrices), (2, 2, -1))[..., 1]
    assert_allclose([slopes.estimate, slopes.se], expected, atol=1e-5)


def test_the_likelihood_of_maternal_genes_with_a_negative_eigenvalue():
    study, options = Study(), {"model": "AME", "weights": "w"}
    model = study.fit(options)
    fit, dense, theta = model._fit, study.dense(model, options), model._fit.random.start(np.eye(2))
    theta[fit.random.numbers[1, 0, 0]] = -0.02
    signed = SparseLikelihood(Equations(replace(fit.model, signed=True).unweighted()), theta)
    in_units = (theta * fit.random.units)[fit.random.numbers] * np.outer(fit.sd, fit.sd)
    fall = model.loglik - dense.loglik(dict(zip(fit.random.names, in_units, strict=True)))
    assert_allclose(fit.point.value - signed.value, fall, atol=1e-3)


def predicted(dense, matrices, with_values, own_variance, fixed_part=0):
    """BLUPs and their errors, given their covariances with the values; and fixed effects to add."""
    x, y, v = dense.dense.x, dense.dense.y, dense.covariance(matrices)
    inverse = np.linalg.inv(np.block([[v, x], [x.T, np.zeros((x.shape[1],) * 2)]]))
    sides = np.column_stack(
        [with_values, np.broadcast_to(fixed_part, (len(with_values), x.shape[1]))]
    )
    weights = sides @ inverse
    return weights[:, : len(y)] @ y, np.sqrt(own_variance - (weights * sides).sum(axis=1))


@pytest.mark.slow
def test_predictions_of_every_term_in_one_model():
    study = Study(repeats=True)
    model = study.fit(EVERYTHING)
    dense, g, n = study.dense(model, EVERYTHING), matrices_of(model), len(study.people)
    ids, record, reported = [str(k + 1) for k in range(n)], dense.record, dense.reported
    direct, maternal = study.a[n:, study.own[record]], study.a[n:, study.mothers[record]]
    genomic, t = study.genomic.to_numpy(), 2  # The place of "t1[female]".
    groups = np.zeros((n, 8))
    groups[:, -1] = study.west
    cases = {
        "A": (
            direct * g["A"][t, reported] + maternal * g["A~M"][t, reported],
            study.a[n:, n:],
            groups,
        ),
        "M": (direct * g["A~M"][reported, t] + maternal * g["M"][t, reported], study.a[n:, n:], 0),
        "G": (genomic[:, study.person[record]] * g["G"][t, reported], genomic, 0),
    }
    for name, (with_values, own, fixed_part) in cases.items():
        found = model.effects(name).sel(id=ids, trait="t1")
        expected = predicted(dense, g, with_values, own.diagonal() * g[name][t, t], fixed_part)
        assert_allclose([found.estimate, found.se], expected, atol=1e-4, err_msg=name)
    assert model.effects("nest").estimate.notnull().all("id").values.tolist() == [False, True]


@pytest.mark.parametrize("options", [{"by": "sex"}, {"by": "sex", "kinship": ["A"]}])
@pytest.mark.slow
def test_breeding_values_for_each_sex(options):
    study = Study()
    model = study.fit(options)
    dense, g, n = study.dense(model, options), matrices_of(model), len(study.people)
    kinship = study.genomic.to_numpy() if "kinship" in options else study.a[n:, n:]
    effects = model.effects().sel(id=[str(k + 1) for k in range(n)])
    assert list(effects.trait.values) == ["t0[female]", "t0[male]", "t1[female]", "t1[male]"]
    for t in range(4):
        with_values = kinship[:, study.person[dense.record]] * g["A"][t, dense.reported]
        expected = predicted(dense, g, with_values, kinship.diagonal() * g["A"][t, t])
        assert_allclose([effects.estimate[:, t], effects.se[:, t]], expected, atol=1e-4)


@pytest.mark.slow
def test_the_proportions_add_up_as_the_total_says():
    study = Study(repeats=True)
    parts = study.fit(EVERYTHING).components()
    one = parts.sel(trait_a="t0[male]", trait_b="t0[male]")
    table = study.table
    individuals = np.unique(study.person[(table.sex == "male") & table.t0.notna()])
    genomic = study.genomic.to_numpy()[np.ix_(individuals, individuals)]
    counted = one.covariance.to_series()
    counted["G"] *= genomic.diagonal().mean() - genomic.mean()
    assert_allclose(one.estimate, counted / counted.sum(), atol=1e-9)
    assert parts.proportion_of.startswith("A + M + A~M + G + T + PE + nest + E: ")
    assert parts.proportion_of.endswith("for a record of weight 1")
    a, m, both = (parts.covariance.sel(component=name).values for name in ("A", "M", "A~M"))
    expected = both / np.sqrt(np.outer(a.diagonal(), m.diagonal()))
    assert_allclose(parts.correlation.sel(component="A~M"), expected, atol=1e-6)


def twins_and_sibs(rng, n=150):
    """Twins of both sexes, half of them with a sib, and some with a mother."""
    rows = [
        (family, role)
        for family in range(n)
        for role in ["mz" if family % 2 else "dz"] * 2
        + ["sib"] * (family % 4 < 2)
        + ["mother"] * (family % 3 < 1)
    ]
    table = pd.DataFrame(rows, columns=["family", "role"])
    sex = np.where(table.role == "mz", table.family % 4 == 1, rng.random(len(table)) < 0.5)
    table = table.assign(
        sex=np.where(sex & (table.role != "mother"), "m", "f"), age=rng.normal(size=len(table))
    )
    table["w"] = rng.integers(1, 3, len(table))
    twin, third = table.role.isin(["mz", "dz"]), matrix([0.3, 0.3], 0.5)
    values = sum(
        studies.effects(codes, third, rng)
        for codes in (
            table.family,
            table.family.where(twin, -1 - table.index.to_numpy()),
            table.family.where(table.role == "mz", -1 - table.index.to_numpy()),
            table.index,
        )
    )
    table[TRAITS] = np.where(rng.random(values.shape) < 0.02, np.nan, values)
    return table.dropna(how="all", subset=TRAITS).sample(frac=1, random_state=0)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("options", [{"model": "ACTE"}, {"by": "sex"}, {"weights": "w"}])
@pytest.mark.slow
def test_sufficient_statistics_give_what_the_equations_do(options, reml):
    table = twins_and_sibs(np.random.default_rng(0), 1500)
    families = mfam.from_long(
        table, family="family", role="role", traits=TRAITS, covariates=["sex", "age", "w"]
    )
    fit = mfam.mixed_model(families, adjust={"t0": "age"}, reml=reml, **options)._fit
    reduced = fit.point.at(fit.random.start(np.eye(2)))
    whole = SparseLikelihood(Equations(fit.model.unweighted()), reduced.theta)
    assert reduced.is_reduced
    directions = np.random.default_rng(1).normal(size=(2, len(fit.theta)))
    contrasts = np.random.default_rng(2).normal(size=(*fit.fixed.active.shape, 3))
    for answer in (
        lambda point: point.value,
        lambda point: point.score,
        lambda point: point.average_information,
        lambda point: point.third_derivatives(directions),
        lambda point: point.coefficients(),
        lambda point: point.contrast_covariance(contrasts),
    ):
        assert_allclose(answer(reduced), answer(whole), rtol=1e-7, atol=1e-9)


def test_twins_environment_by_role_against_dense_matrices():
    table = twins_and_sibs(np.random.default_rng(0))
    families = mfam.from_long(table, family="family", role="role", traits=TRAITS)
    model = mfam.mixed_model(families, "ACTE", adjust="role")
    family, role, own = same(table.family.to_numpy()), table.role.to_numpy(), np.eye(len(table))

    def among(*roles):
        return np.maximum(family * np.outer(*[np.isin(role, roles)] * 2), own)

    kernels = {
        "A": (family + among("mz")) / 2,
        "C": among("mz", "dz", "sib"),
        "T": among("mz", "dz"),
        "E": own,
    }
    designs = [pd.get_dummies(role).to_numpy(float)] * 2
    reported, sd = np.indices((len(table), 2))[1], np.ones((len(table), 2))
    dense = DenseTerms(table[TRAITS].to_numpy(), designs, kernels, reported, sd, True)
    assert_allclose(model.loglik, dense.loglik(matrices_of(model)), atol=2e-4)
    assert list(model.slopes().covariate.values[1:]) == ["role[mother]", "role[mz]", "role[sib]"]


def test_the_number_of_twins_costs_an_iteration_nothing():
    def n_rows(n):
        truth = mfam.design.Model({("mz", "mz"): 0.7, ("dz", "dz"): 0.45})
        twins = mfam.design.simulate(truth, {"mz": [2, 0] * n, "dz": [0, 2] * n}, rng=0)
        return len(mfam.mixed_model(twins, "ACE")._fit.point.projected)

    assert n_rows(50) == n_rows(5000) < 20
