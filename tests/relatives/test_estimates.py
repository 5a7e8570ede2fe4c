"""Estimates, covariances and biases in pedigrees, against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mfam
from mfam.pedigree import pieces
from mfam.pedigree.kinds import kinds
from mfam.relatives import form_traces, kinship
from tests import pedigrees
from tests.pedigree import dense

pytestmark = pytest.mark.filterwarnings("ignore::mfam.DataWarning", "ignore:Everyone is taken")
GENES = np.array([[0.5, 0.2], [0.2, 0.3]])
SUBTYPES = {"by_sex": ["sib"], "by_line": ["half_sib", "cousin"]}


class Case:
    def __init__(self, people, **subtypes):
        rng, self.people, self.subtypes = np.random.default_rng(1), people, subtypes
        self.table = people.table(people.traits(GENES, rng), age=rng.normal(size=len(people)))
        self.families, own = pedigrees.read(self.table, ["age"]), self.table[people.measured]
        self.values = own[["t0", "t1"]].to_numpy()
        self.design = np.column_stack([np.ones(len(own)), own["age"]])
        self.model = self.model_of(people.measured)

    def model_of(self, measured):
        links, measured = self.people.pedigree, np.flatnonzero(measured)
        every = dense.Model(links, self.people.sex, measured, kinds(**self.subtypes)).kernels
        enough = [k for k in kinds(**self.subtypes) if every[k.name].sum() >= 20 - 10 * k.ordered]
        return dense.Model(links, self.people.sex, measured, enough)

    def fit(self, **options):
        return mfam.estimate_relatives(self.families, adjust="age", **self.subtypes, **options)


def names(fit):
    return [fit._settings.name(pair) for pair in fit.pairs]


def plug_in(fit, model):
    truth = fit._source.theory.truth
    return dict(zip(model.kernels, np.moveaxis(truth, -1, 0), strict=False))


@pytest.fixture(scope="module")
def inbred():
    return Case(pedigrees.closed(27, 5, twins=0.5, measured=0.95))


@pytest.fixture(scope="module")
def separate():
    return Case(pedigrees.human(12, twins=0.3), **SUBTYPES)


@pytest.mark.parametrize(("case", "working"), [("inbred", 0.4), ("separate", 0), ("separate", 0.7)])
def test_unbiased_estimates_match_dense_matrices(case, working, request, monkeypatch):
    monkeypatch.setattr(pieces, "_PIECE_SIZE", 60)
    case = request.getfixturevalue(case)
    fit, forms = case.fit(weights=working), case.model.unbiased(working, case.design)
    assert names(fit) == [name for name in forms if name not in ("I", "R") and name[-1] != "'"]
    assert "mz_twin" in names(fit)
    for pair, name in zip(fit.pairs, names(fit), strict=True):
        parts = fit.components(*pair)
        assert_allclose(parts.cross, case.values.T @ forms[name][0] @ case.values, atol=1e-10)
        assert_allclose(parts.total_a, case.values.T @ forms[name][1] @ case.values, atol=1e-10)
        assert parts.n_pairs == case.model.kernels[name].sum() / (1 + (pair[0] == pair[1]))


@pytest.mark.parametrize("case", ["inbred", "separate"])
def test_the_covariances_are_exactly_unbiased(case, request, monkeypatch):
    # The columns of a root of the covariance, taken as traits, have forms that add up to E F.
    monkeypatch.setattr("mfam.fitting.relatives.run_checks", lambda *_: ())
    case = request.getfixturevalue(case)
    kernels, rng = case.model.kernels, np.random.default_rng(0)
    truth = {name: rng.uniform(-0.01, 0.03) for name in kernels if name[-1] != "'"} | {"I": 1}
    root = np.linalg.cholesky(sum(truth[name.rstrip("'")] * k for name, k in kernels.items()))
    values = np.zeros((len(case.people), len(root)))
    values[case.people.measured] = root + case.design @ rng.normal(size=(2, len(root)))
    families = case.people.families(values, age=case.table["age"])
    fit = mfam.estimate_relatives(
        families, weights=0.3, adjust="age", cross_traits=False, **case.subtypes
    )
    for pair, name in zip(fit.pairs, names(fit), strict=True):
        parts = fit.components(*pair).sum()
        assert (parts.cross, parts.total_a) == pytest.approx((truth[name], 1), abs=1e-9)


@pytest.mark.parametrize("weights", [0.4, "pairwise"])
def test_covariances_within_and_between_blocks(inbred, weights, monkeypatch):
    monkeypatch.setattr(form_traces, "EXACT_SOURCES", 300)
    fit, model = inbred.fit(weights=weights), inbred.model
    forms = model.pearson(inbred.design) if weights == "pairwise" else None
    forms, plug = forms or model.unbiased(weights, inbred.design), plug_in(fit, model)
    assert not any("probes" in note for note in fit.notes)
    for first, second, cell in [
        ("parent", "parent", (0, 1, 1, 0)),
        ("parent", "avuncular", (1, 0, 1, 1)),
        ("half_sib", "half_sib", (0, 0, 0, 0)),
        ("sib", "grandparent", (0, 1, 0, 1)),
    ]:
        ends = zip((first, second), (cell[:2], cell[2:]), strict=True)
        expected = model.covariance(plug, *((forms[n], *at, plug[n][at]) for n, at in ends))
        assert fit.cov(first, second).values[cell] == pytest.approx(expected, rel=1e-7)
    assert_allclose(fit.block("sib").estimate, dense.correlations(forms["sib"], inbred.values))


def test_pearsons_bias_has_what_the_means_take(inbred):
    fit, model = inbred.fit(weights="pairwise"), inbred.model
    ratios, kernel = fit._source.theory.subsets.fits[0][0], list(model.kernels).index("half_sib")
    drift = fit._source.theory.subsets.traces[ratios].form_bias[ratios.triples[kernel, 0]]
    form, plain = model.pearson(inbred.design)["half_sib"][0], model.kernels["half_sib"]
    expected = [((form - plain / plain.sum()) * k).sum() for k in model.kernels.values()]
    assert_allclose(drift, expected, atol=1e-12)
    with pytest.warns(mfam.InferenceWarning, match="biased here by more than its standard error"):
        assert (np.diag(fit.block("half_sib").bias) < -0.005).all()


def test_uniform_weights_count_each_pedigree_alike(separate):
    connected = separate.people.pedigree.connected("weak")[separate.people.measured]
    together = connected[:, None] == connected
    forms = separate.model.pearson(
        separate.design, lambda k: k / np.maximum(together @ k.sum(axis=1), 1)[:, None]
    )
    fit = separate.fit(weights="uniform")
    for name in ("parent", "sib_male_female", "cousin_cross"):
        assert_allclose(fit.block(name).estimate, dense.correlations(forms[name], separate.values))


def test_pairwise_in_nuclear_families_is_the_pairwise_schemes():
    people = pedigrees.Population(0)
    parents = people.founders(60, 1, 0.8), people.founders(60, 0, 0.8)
    people.add(*np.repeat(parents, people.rng.integers(1, 6, 60), axis=1), measured=0.9)
    families = people.families(people.traits(GENES, people.rng))
    fit = mfam.estimate_relatives(families, weights="pairwise", by_line="parent")
    nuclear = mfam.estimate(families, interclass="pairwise", intraclass="pairwise")
    for name, pair in {
        "spouse": ("father", "mother"),
        "parent_paternal": ("father", "child"),
        "parent_maternal": ("mother", "child"),
        "sib": ("child", "child"),
    }.items():
        assert_allclose(fit.block(name).estimate, nuclear.block(pair).estimate, atol=1e-12)
        assert fit.block(name).n_pairs == nuclear.block(pair).n_pairs


def test_random_probes_stay_within_their_stated_noise_of_exact_traces(monkeypatch):
    case = Case(pedigrees.closed(90, 4))
    exact = case.fit(weights=0.4).summary()
    monkeypatch.setattr(kinship, "MOST_EXACT", 0)
    fit = case.fit(weights=0.4)
    moved = (fit.summary()["estimate"] - exact["estimate"]) / exact["se"]
    stated = fit._source.theory.subsets.fits[0][0].monte_carlo_error
    assert f"an estimate by about {stated:.2f} of its standard error" in fit.notes[-1]
    assert 0 < np.sqrt(np.mean(moved**2)) < 2 * stated
    assert_allclose(fit.summary()["se"], exact["se"], rtol=0.1)


@pytest.mark.parametrize("weights", [0.4, "pairwise"])
def test_errors_from_a_sample_of_pedigrees_match_those_from_all(weights, monkeypatch):
    monkeypatch.setattr(form_traces, "_MOST_SETS", 40)
    people = pedigrees.sires(100, dams=6)
    families = people.families(people.traits(GENES, people.rng))
    whole = mfam.estimate_relatives(families, weights=weights).summary()
    monkeypatch.setattr(kinship, "SAMPLE", 600)
    sampled = mfam.estimate_relatives(families, weights=weights).summary()
    assert_array_equal(sampled["estimate"], whole["estimate"])
    assert_allclose(sampled["se"], whole["se"], rtol=0.06)


def test_the_order_of_the_rows_changes_nothing(inbred, monkeypatch):
    monkeypatch.setattr(kinship, "ALWAYS_EXACT", 1)
    monkeypatch.setattr(kinship, "MOST_EXACT", 1)
    shuffled = pedigrees.read(inbred.table.sample(frac=1, random_state=0), ["age"])
    found = mfam.estimate_relatives(shuffled, adjust="age").summary()
    assert found.equals(inbred.fit().summary())


@pytest.mark.parametrize("weights", [0.4, "pairwise"])
def test_a_pedigrees_influence_is_the_change_when_it_is_left_out(weights):
    people = pedigrees.sires(70, dams=4)
    values = people.traits(GENES, people.rng)
    families = people.families(values)
    fit = mfam.estimate_relatives(families, weights=weights, covariance="sandwich")
    influence, connected = fit.influence("half_sib"), people.pedigree.connected("weak")
    moved = influence.values.reshape(-1, 4)
    terms = moved * np.sqrt(1 - 1 / fit.block("half_sib").n_families)
    assert_allclose(fit.cov("half_sib").values.reshape(4, 4), terms.T @ terms)
    people.measured &= connected != connected[int(influence.family[-1].item()) - 1]
    without = mfam.estimate_relatives(people.families(values), weights=weights)
    change = (fit.block("half_sib").estimate - without.block("half_sib").estimate).values.ravel()
    assert_allclose(
        moved[-1], change, atol=1e-12 if weights == "pairwise" else 0.1 * abs(change).max()
    )


@pytest.mark.slow
def test_with_gaps_an_entry_uses_those_who_have_its_two_traits(inbred, monkeypatch):
    monkeypatch.setattr(form_traces, "EXACT_SOURCES", 300)
    table = inbred.table.copy()
    table.loc[::9, "t0"] = table.loc[1::11, "t1"] = np.nan
    families = pedigrees.read(table, ["age"])
    fit = mfam.estimate_relatives(families, weights=0.4, adjust="age", missing="pairwise")
    has, forms = table.loc[inbred.people.measured, ["t0", "t1"]].notna().to_numpy(), {}
    for cell in [(0, 0), (0, 1)]:
        present = has[:, cell].all(axis=1)
        model = inbred.model_of(table[["t0", "t1"]].iloc[:, list(cell)].notna().all(axis=1))
        own = model.unbiased(0.4, inbred.design[present])["parent"]
        expected = dense.correlations(own, inbred.values[present])[cell]
        assert fit.block("parent").estimate.values[cell] == pytest.approx(expected)
        spread = np.eye(len(has))[present]
        forms[cell] = [spread.T @ form @ spread for form in own]
    model = inbred.model
    plug = plug_in(fit, model)
    expected = model.covariance(
        plug, *((own, *at, plug["parent"][at]) for at, own in forms.items())
    )
    assert fit.cov("parent").values[0, 0, 0, 1] == pytest.approx(expected, rel=1e-6)


def test_an_entry_does_not_depend_on_cross_traits(separate):
    whole, own = (separate.fit(weights=0.4, cross_traits=c).summary() for c in (True, False))
    assert_allclose(
        own[["estimate", "se", "lower"]], whole.loc[own.index, ["estimate", "se", "lower"]]
    )
