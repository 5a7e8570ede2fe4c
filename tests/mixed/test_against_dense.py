from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mfam
from mfam.mixed.equations import Equations, SparseLikelihood
from tests import pedigrees
from tests.mixed import studies
from tests.mixed.dense import DenseModel, same
from tests.mixed.studies import matrix
from tests.pedigree.dense import additive

pytestmark = [
    pytest.mark.filterwarnings("ignore::mfam.MfamWarning"),
    pytest.mark.usefixtures("_small_core"),
]


class Study:
    """An inbred population with identical twins, nests, gaps, and some people unmeasured."""

    def __init__(self, repeats=False, gaps=0.2, size=30):
        rng = np.random.default_rng(0)
        self.people = people = pedigrees.closed(size, 4, rng, measured=0.85, twins=0.3)
        nest = rng.integers(-1, 12, len(people))
        half = matrix([0.5, 0.5], 0.5)
        values = studies.values_of(people, rng, half, half / 2, nest=(nest, half / 2))
        self.person = np.repeat(
            np.arange(len(people)), rng.integers(1, 2 + 2 * repeats, len(people))
        )
        table = people.table(values, nest=np.where(nest < 0, np.nan, nest)).iloc[self.person]
        table = table.assign(
            age=rng.normal(40, 5, len(table)), pen=rng.choice(list("abc"), len(table))
        )
        noise = rng.normal(size=(len(table), 2)) * 0.5 + 10
        table[["t0", "t1"]] += np.where(rng.random(noise.shape) < gaps, np.nan, noise)
        self.families = pedigrees.read(table, ["nest", "age", "pen"], repeats="keep")
        kept = table[["t0", "t1"]].notna().any(axis=1).to_numpy()
        self.table, self.person = table[kept], self.person[kept]
        self.a = additive(people.father, people.mother, people.twin)
        person = self.person
        sibship = np.where(
            people.father < 0,
            len(people) ** 2 + np.arange(len(people)),
            people.father * len(people) + people.mother,
        )
        genome = np.where(people.twin < 0, np.arange(len(people)), people.twin)

        def by_person(codes):
            return same(np.where(codes < 0, 10**6 + np.arange(len(people)), codes)[person])

        self.kernels = {
            "A": self.a[np.ix_(person, person)],
            "C": by_person(sibship),
            "D": by_person(sibship) / 4 + by_person(genome) * 3 / 4,
            "PE": same(person),
            "nest": by_person(nest),
            "mother": by_person(people.mother),
            "E": np.eye(len(person)),
        }

    def dense(self, model, reml=True):
        one, table = np.ones((len(self.table), 1)), self.table
        designs = [np.column_stack([one, table.age, table.pen == "b", table.pen == "c"]), one]
        kernels = [self.kernels[name] for name in model.components().component.values]
        return DenseModel(table[["t0", "t1"]].to_numpy(), designs, kernels, reml)

    def fit(self, *args, **options):
        return mfam.mixed_model(self.families, *args, adjust={"t0": ["age", "pen"]}, **options)


@pytest.mark.parametrize(
    ("letters", "random", "repeats", "reml"),
    [
        ("AE", ["nest"], False, True),
        ("AE", ["nest"], False, False),
        ("ACE", [], False, True),
        ("ADE", ["mother"], False, True),
        ("AE", ["nest"], True, True),
        ("E", [], False, True),
    ],
)
@pytest.mark.slow
def test_likelihood_maximum_and_errors(letters, random, repeats, reml):
    study = Study(repeats, size=21)
    model = study.fit(letters, random=random, reml=reml)
    dense, matrices = study.dense(model, reml), model.components().covariance.values
    assert model.converged
    assert ("PE" in model.components().component) == repeats
    assert_allclose(model.loglik, dense.loglik(matrices), atol=1e-4)
    assert dense.maximum(matrices) < model.loglik + 1e-4
    assert np.linalg.eigvalsh(matrices).min() > -1e-9
    information = dense.average_information(matrices)
    assert_allclose(
        np.linalg.inv(model.component_cov()), information, atol=1e-4 * information.max()
    )


def test_fixed_effects_and_breeding_values():
    study = Study(repeats=True)
    model = study.fit(random="nest")
    dense, matrices = study.dense(model), model.components().covariance.values
    slopes = model.slopes()
    assert list(slopes.covariate.values) == ["intercept", "age", "pen[b]", "pen[c]"]
    for name, expected in zip(("estimate", "se"), dense.coefficients(matrices), strict=True):
        assert_allclose(slopes[name].T.values.ravel(), [*expected, *[np.nan] * 3], rtol=1e-4)
    effects = model.effects("A").sel(id=[str(n + 1) for n in range(len(study.people))])
    expected = dense.predictions(matrices, 0, study.a[:, study.person], np.diag(study.a))
    assert_allclose([effects.estimate, effects.se], expected, atol=1e-5)
    nests = model.effects("nest")
    in_nest = nests.id.values.astype(float)[:, None] == study.table.nest.to_numpy()
    expected = dense.predictions(matrices, 2, in_nest * 1.0, np.ones(len(in_nest)))
    assert_allclose([nests.estimate, nests.se], expected, atol=1e-5)
    assert len(nests.id) == 12


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("reml", [False, True])
def test_the_score_is_the_slope_even_at_a_singular_or_indefinite_component(signed, reml):
    fit = Study().fit(random="nest")._fit
    genetic = [0.3, 0.1, 0.02] if signed else [0.4, 0.2, 0.1]
    theta = np.array([*genetic, 0, 0, 0, 0.6, 0.1, 0.7])
    point = SparseLikelihood(Equations(replace(fit.model, reml=reml, signed=signed)), theta)
    either = SparseLikelihood(Equations(replace(fit.model, reml=reml, signed=True)), theta)
    slopes = [
        (either.at(theta + step).value - either.at(theta - step).value) / 2e-5
        for step in 1e-5 * np.eye(len(theta))
    ]
    assert_allclose(point.score, slopes, atol=1e-4)


def test_third_derivatives():
    study = Study()
    model = study.fit(random="nest")
    fit, dense = model._fit, study.dense(model)
    direction = np.random.default_rng(0).normal(size=len(fit.theta))
    change = dense.covariance(direction[fit.random.numbers] * np.outer(fit.fixed.sd, fit.fixed.sd))
    projector = dense.projector(model.components().covariance.values)
    expected = 2 * dense.y @ np.linalg.matrix_power(projector @ change, 3) @ projector @ dense.y
    assert_allclose(fit.point.third_derivatives(direction[None]), expected, rtol=1e-4)


@pytest.mark.parametrize(("gaps", "random"), [(0, []), (0.2, []), (0, ["nest"])])
@pytest.mark.slow
def test_a_singular_relationship_matrix_in_any_order(gaps, random):
    study, rng = Study(gaps=gaps), np.random.default_rng(1)
    markers = studies.breeding_values(study.people, np.eye(60), rng)
    markers -= markers.mean(axis=0)
    kinship, order = markers @ markers.T / 60, rng.permutation(len(markers))
    study.kernels["A"] = kinship[np.ix_(study.person, study.person)]
    model = study.fit(
        random=random, kinship=pd.DataFrame(kinship[np.ix_(order, order)], order + 1, order + 1)
    )
    dense, matrices = study.dense(model), model.components().covariance.values
    assert_allclose(model.loglik, dense.loglik(matrices), atol=1e-4)
    assert dense.maximum(matrices) < model.loglik + 1e-4
    effects = model.effects().sel(id=[str(n + 1) for n in range(len(kinship))])
    expected = dense.predictions(matrices, 0, kinship[:, study.person], np.diag(kinship))
    assert_allclose([effects.estimate, effects.se], expected, atol=1e-4)
    assert_allclose(model.slopes().estimate[:, 0], dense.coefficients(matrices)[0][:4], rtol=1e-4)


def test_negative_components_are_a_stationary_point_of_the_dense_likelihood():
    study = Study(size=60)
    model, bounded = (study.fit("ACE", allow_negative=allow) for allow in (True, False))
    dense, matrices = study.dense(model), model.components().covariance.values
    assert np.linalg.eigvalsh(matrices[:2]).min() < -0.01
    assert bounded.on_boundary
    assert model.loglik > bounded.loglik
    assert_allclose(model.loglik, dense.loglik(matrices), atol=1e-4)
    projector = dense.projector(matrices)
    score = [
        projector @ dense.y @ d @ projector @ dense.y - np.vdot(projector, d)
        for d in dense.derivatives()
    ]
    assert score @ model.component_cov().values @ score < 1e-4


def test_the_profile_falls_by_the_quantile_of_chi_square():
    from scipy.optimize import minimize_scalar

    study = Study(size=45)
    model = mfam.mixed_model(study.families.select(traits="t0"))
    seen = study.table.t0.notna().to_numpy()
    kernels = [study.kernels[name] for name in "AE"]
    dense = DenseModel(study.table[["t0"]].to_numpy(), [np.ones((len(seen), 1))], kernels)
    for limit in model.profile("A", level=0.5):
        shares = np.array([limit, 1 - limit]).reshape(2, 1, 1)
        best = minimize_scalar(lambda v, s=shares: -dense.loglik(s * v), bounds=(0.1, 9)).fun
        assert_allclose(2 * (model.loglik + best), 0.4549, atol=0.01)
