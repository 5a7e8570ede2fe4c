"""What the proportions mean, the designs that need care, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mfam
from tests import pedigrees
from tests.mixed import studies
from tests.mixed.studies import matrix
from tests.mixed.test_terms import twins_and_sibs
from tests.pedigree.dense import additive


def heritability(model):
    return model.components().estimate.sel(component="A").values.diagonal()


@pytest.fixture(scope="module")
def lines():
    """Inbred lines: their markers, coded 0 and 2, and their genetic values."""
    rng = np.random.default_rng(0)
    markers = 2.0 * (rng.random((150, 200)) < rng.uniform(0.1, 0.5, 200))
    genes = markers @ rng.normal(size=200)
    return markers, genes / genes.std()


def labelled(values):
    return pd.DataFrame(values, *[np.arange(len(values)) + 1] * 2)


def test_a_matrix_gives_one_heritability_at_any_scale_and_centring(lines):
    markers, genes = lines
    y = genes + np.random.default_rng(1).normal(size=len(genes))
    plants = mfam.from_long({"id": np.arange(len(y)) + 1, "y": y}, id="id", traits="y")
    centred = markers - markers.mean(axis=0)
    product = centred @ centred.T
    by_state = 1 - np.abs(markers[:, None] - markers).mean(axis=2) / 2
    matrices = [product / 200, product * 1e-7, by_state, markers @ markers.T * 1e3]
    models = [mfam.mixed_model(plants, kinship=labelled(k)) for k in matrices]
    # GEMMA's proportion of variance explained, from the multipliers of a centred matrix.
    genetic, residual = models[0].components().covariance.values.ravel()
    explained = genetic * np.trace(matrices[0]) / len(y)
    for model in models:
        assert_allclose(heritability(model), explained / (explained + residual), atol=1e-4)
        assert_allclose(model.components().lower, models[0].components().lower, atol=1e-3)
        assert_allclose(model.loglik, models[0].loglik, atol=1e-4)
        assert "multiplies the matrix as it was given" in " ".join(model.notes)
        assert "among the measured individuals" in model.table().attrs["caption"]
    assert_allclose(models[1].components().covariance[0] * 1e-7, genetic / 200, rtol=1e-4)
    with pytest.raises(mfam.InputError, match="Does it hold distances"):
        mfam.mixed_model(plants, kinship=labelled(1 - by_state))


def test_replicates_of_lines_without_a_permanent_environment(lines):
    markers, genes = lines
    line = np.repeat(np.arange(len(genes)), 4)
    y = genes[line] + np.random.default_rng(1).normal(size=len(line))
    plants = mfam.from_long({"id": line + 1, "y": y}, id="id", traits="y", repeats="keep")
    kinship = labelled(np.cov(markers))
    forced, plain = (mfam.mixed_model(plants, kinship=kinship, permanent=p) for p in (True, False))
    parts = plain.components()
    assert list(parts.component.values) == ["A", "E"]
    assert parts.lower[0] < 0.5 < parts.upper[0]
    assert parts.se[0] < forced.components().se[0]
    assert mfam.likelihood_ratio_test(plain, forced).null == "no PE"


def test_breeding_values_of_many_traits_need_no_larger_equations(lines, monkeypatch):
    markers, genes = lines
    rng, kinship = np.random.default_rng(1), np.cov(markers)
    values = genes[:100, None] + rng.normal(size=(100, 4))
    table = pd.DataFrame(values, columns=list("abcd")).assign(id=np.arange(100) + 1)
    monkeypatch.setattr("mfam.mixed.equations.MOST_CORE_ROWS", 250)
    model = mfam.mixed_model(
        mfam.from_long(table, id="id", traits=list("abcd")), kinship=labelled(kinship)
    )
    g, e = model.components().covariance.values
    v = np.kron(kinship[:100, :100], g) + np.kron(np.eye(100), e)
    residuals = values - model.slopes().estimate.values
    expected = np.kron(kinship[:, :100], g) @ np.linalg.solve(v, residuals.ravel())
    assert_allclose(model.effects().estimate.values.ravel(), expected, atol=1e-4)


def test_an_inbred_pedigree_says_what_its_heritability_is_of():
    model = mfam.mixed_model(
        studies.inbred(1000, np.random.default_rng(0), matrix(0.3), matrix(0.7))
    )
    (h2,), inbreeding = heritability(model), 0.672  # Wright's, after five matings of full sibs.
    (note,) = (note for note in model.notes if note.code == "inbred")
    assert f"is {inbreeding:.2f}" in note
    assert f"it {h2 * (1 + inbreeding) / (1 + h2 * inbreeding):.2f} of" in note
    assert "in a population that is not inbred" in repr(model)


def cows(rng, n_sires=30, shared_environment=0.0):
    """Three yields of each cow in a herd, and her birth weight, whose genes are unrelated."""
    herd = pedigrees.sires(n_sires, rng)
    environment = matrix([0.3, 0.6], shared_environment)
    values = studies.values_of(herd, rng, matrix([0.3, 0.4]), environment)
    table = herd.table(values, herd=rng.integers(25, size=len(herd)))
    table = pd.concat([table.assign(lactation=n) for n in (1, 2, 3)], ignore_index=True)
    table["t0"] += rng.normal(0, 0.6, len(table)) + rng.normal(0, 0.6, 25)[table.herd]
    return table


def read(table, **options):
    return pedigrees.read(table, ["herd", "lactation"], repeats="keep", **options)


def test_a_herd_counts_in_the_repeatability_as_far_as_cows_stay_in_it():
    table = cows(np.random.default_rng(0)).drop(columns="t1").dropna(subset="t0")
    moved = (table.lactation == 3) & (table.id % 4 == 0)
    table["herd"] = np.where(moved, (table.herd + 1) % 25, table.herd)
    parts = mfam.mixed_model(read(table), random="herd").components()
    staying = 1 - 2 / 3 * moved.sum() / table.id.nunique()
    shares = parts.estimate.squeeze().to_series()
    assert_allclose(parts.repeatability, shares["A"] + shares["PE"] + staying * shares["herd"])


@pytest.mark.slow
def test_a_trait_recorded_once_may_be_blank_or_copied_on_the_later_rows():
    copied = cows(np.random.default_rng(0), 12)
    blank = copied.assign(t1=copied.t1.where(copied.lactation == 2))
    models = [mfam.mixed_model(read(table), random={"t0": "herd"}) for table in (copied, blank)]
    assert_allclose(models[0].loglik, models[1].loglik, atol=1e-5)
    assert "No individual's records differ in 't1'" in " ".join(models[0].notes)
    parts = models[1].components()
    assert list(parts.component.values) == ["A", "PE", "PE~E", "herd", "E"]
    assert parts.repeatability.notnull().values.tolist() == [True, False]
    alone = mfam.mixed_model(pedigrees.read(copied[copied.lactation == 1].drop(columns="t0")))
    apart = mfam.mixed_model(read(blank), random={"t0": "herd"}, zero_correlations=["A", "PE~E"])
    assert_allclose(
        apart.components().estimate.sel(component=["A", "E"])[:, 1, 1],
        alone.components().estimate[:, 0, 0],
        atol=1e-4,
    )


@pytest.mark.slow
def test_an_environment_shared_with_a_trait_recorded_once_does_not_pass_for_genes():
    families = read(cows(np.random.default_rng(0), 60, shared_environment=0.7))
    whole = mfam.mixed_model(families, random={"t0": "herd"})
    without = mfam.mixed_model(families, random={"t0": "herd"}, zero_correlations="PE~E")
    lower, upper = whole.profile(("A", "t0", "t1"))
    assert lower < 0 < upper < without.profile(("A", "t0", "t1"))[0] + 0.2
    assert without.profile(("A", "t0", "t1"))[0] > 0.3


def test_rows_that_are_all_copies_draw_a_warning():
    table = cows(np.random.default_rng(0), 8).drop(columns="t0")
    with pytest.warns(mfam.DataWarning, match="entered twice"):
        model = mfam.mixed_model(read(table))
    assert_allclose(model.loglik, mfam.mixed_model(read(table[table.lactation == 1])).loglik)


def test_records_by_lactation_are_the_traits_of_a_wide_table():
    table = cows(np.random.default_rng(0), 12).drop(columns="t1")
    by_lactation = mfam.mixed_model(read(table), by="lactation", random="herd")
    wide = table[table.lactation == 1].assign(
        **{f"t{n}": table.t0[table.lactation == n + 1].to_numpy() for n in (1, 2)}
    )
    side_by_side = mfam.mixed_model(read(wide), random="herd")
    assert_allclose(by_lactation.loglik, side_by_side.loglik, atol=1e-3)
    assert_allclose(by_lactation.component_cov(), side_by_side.component_cov(), atol=1e-4)


@pytest.fixture(scope="module")
def twins():
    table = twins_and_sibs(np.random.default_rng(0), 1200).query("role in ('mz', 'dz')")
    return table.dropna(subset="t0")


def read_twins(table):
    covariates = ["sex", "age", "w"]
    return mfam.from_long(table, family="family", role="role", traits="t0", covariates=covariates)


def test_a_and_c_between_opposite_sex_twins_are_left_blank_and_the_rest_reported(twins):
    model = mfam.mixed_model(read_twins(twins), "ACE", by="sex")
    parts = model.components()
    assert parts.covariance[:, 0, 1].isnull().all()
    assert np.isfinite([parts[name].values.diagonal(0, 1, 2) for name in ("se", "lower")]).all()
    assert "cannot tell 'A', 'C' apart" in " ".join(model.notes)
    assert model.n_parameters == 2 + 7
    test = mfam.likelihood_ratio_test(
        mfam.mixed_model(read_twins(twins), "ACE", adjust="sex"), model
    )
    assert (test.df, test.reference) == (4, "(chi2(3) + chi2(4)) / 2")
    with pytest.raises(mfam.InputError, match="do not determine"):
        model.profile(("A", "t0[f]", "t0[m]"))


@pytest.mark.parametrize("factor", [1e-4, 1e5])
def test_a_group_in_other_units_changes_no_proportion(twins, factor):
    scaled = twins.assign(t0=twins.t0 * np.where(twins.sex == "m", factor, 1))
    plain, other = (mfam.mixed_model(read_twins(t), by="sex").components() for t in (twins, scaled))
    for name in ("estimate", "se", "lower", "correlation", "correlation_upper"):
        assert_allclose(other[name], plain[name], atol=1e-4)


def test_a_weight_is_as_good_as_that_many_records():
    rng = np.random.default_rng(0)
    people = pedigrees.human(25, rng, measured=1)
    table = people.table(studies.values_of(people, rng, matrix(0.4), matrix(0.0)))
    table["n"] = rng.choice([1, 4, 30], len(table))
    table["t0"] += rng.normal(size=len(table)) / np.sqrt(table.n)
    models = [
        mfam.mixed_model(pedigrees.read(table.assign(n=table.n * k), ["n"]), weights="n")
        for k in (1, 1e-6)
    ]
    first, second = (model.components().covariance.values.ravel() for model in models)
    assert_allclose(second, first * [1, 1e-6], rtol=1e-4)
    parts = models[0].components().squeeze()
    assert ((parts.covariance_lower < [0.4, 1]) & (parts.covariance_upper > [0.4, 1])).all()


def test_twins_adjusted_for_role_have_a_mean_each(twins):
    shifted = twins.assign(t0=twins.t0 + 2 * (twins.role == "mz"))
    first, second = (
        mfam.mixed_model(read_twins(t), "ACE", adjust="role") for t in (twins, shifted)
    )
    assert_allclose(first.components().estimate, second.components().estimate, atol=1e-5)
    assert_allclose(second.slopes().estimate[1] - first.slopes().estimate[1], 2)


@pytest.fixture(scope="module")
def immigrants():
    """Each generation is joined by founders whose breeding values are higher by 2."""
    rng = np.random.default_rng(0)
    birds = pedigrees.Population(rng)
    latest, shares = birds.founders(120, np.arange(120) % 2), np.zeros(120)
    for _ in range(5):
        parents = [rng.choice(latest[birds.sex[latest] == sex], 50).repeat(2) for sex in (1, 0)]
        latest = np.append(birds.add(*parents), birds.founders(20))
        shares = np.concatenate([shares, shares[parents].mean(axis=0), np.ones(20)])
    values = studies.values_of(birds, rng, matrix(0.4), matrix(0.6)) + 2 * shares[:, None]
    origin = np.where(birds.father >= 0, None, np.where(shares > 0, "far", "near"))
    return birds.table(values, origin=origin, share=shares)


def test_genetic_groups_are_slopes_on_the_shares_of_ancestry(immigrants):
    unmeasured = immigrants.assign(t0=immigrants.t0.mask(immigrants.origin == "far"))
    for table in (immigrants, unmeasured):
        birds = pedigrees.read(table, ["origin", "share"])
        by_hand = mfam.mixed_model(birds, adjust="share")
        assert_allclose(mfam.mixed_model(birds, genetic_groups="origin").loglik, by_hand.loglik)


def test_later_founders_are_found_from_the_pedigree_alone(immigrants):
    with pytest.warns(mfam.DataWarning, match="founders with no offspring"):
        model = mfam.mixed_model(pedigrees.read(immigrants), genetic_groups=True)
    slope = model.slopes().sel(covariate="genetic_group[later founders]")
    assert abs(slope.estimate - 2) < 2.5 * slope.se
    assert model.components().lower[0] < 0.4 < model.components().upper[0]


def test_founders_without_a_group_are_named(immigrants):
    table = immigrants.assign(origin=immigrants.origin.mask(immigrants.id < 9))
    with pytest.warns(
        mfam.DataWarning, match="8 individuals have an unknown parent and no 'origin'"
    ):
        mfam.mixed_model(pedigrees.read(table, ["origin"]), genetic_groups="origin")


def test_a_parents_column_goes_by_its_own_name():
    table = mfam.datasets._table("simulated_nests").rename(columns={"mother": "dam"})
    birds = mfam.from_pedigree(table, id="id", father="father", mother="dam", traits="mass")
    dam, mother = (mfam.mixed_model(birds, "E", random=name) for name in ("dam", "mother"))
    assert dam.loglik == mother.loglik
    assert list(dam.components().component.values) == ["dam", "E"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"model": "AME"}, "cannot tell .*'M'.* apart"),
        ({}, {"model": "ACTE"}, "'T' needs twins, and sibs of other births"),
        ({}, {"model": "ACDE"}, "cannot tell 'A', 'C', 'D' apart"),
        ({}, {"model": "AAE"}, "Unknown model 'AAE'"),
        ({}, {"model": "ACE", "by": "role"}, "residual_by= for by="),
        ({}, {"by": "age"}, "needs 5 values in each level, but .* has 1"),
        ({}, {"by": ["sex"]}, "by= takes the name of one covariate"),
        ({}, {"residual_by": "sx"}, "Unknown covariate 'sx' in residual_by=.*Did you mean 'sex'"),
        ({"w": lambda t: t.family % 30}, {"by": "w"}, "makes 30 traits; the limit is 20"),
        ({"w": lambda t: t.w - 1}, {"weights": "w"}, "a weight that is not positive"),
        ({"w": lambda t: t.w.mask(t.family == 3)}, {"weights": "w"}, "2 records have no weight"),
        ({"w": lambda t: 1e9**t.w}, {"weights": "w"}, "limit for their ratio"),
        ({}, {"weights": "sex"}, "needs numbers"),
        ({}, {"genetic_groups": True}, "needs a pedigree"),
        ({}, {"random": 3}, "takes the names of covariates, not 3"),
        ({}, {"random": {"t9": "sex"}}, "Unknown trait 't9'"),
        ({}, {"kinship": {"E": None}}, "'E' cannot be the name of a matrix"),
        ({}, {"zero_correlations": "A~M"}, "Unknown component 'A~M'"),
    ],
)
def test_refusals_name_their_cause(twins, change, options, message):
    with pytest.raises(mfam.InputError, match=message):
        mfam.mixed_model(read_twins(twins.assign(**change)), **options)


def test_mothers_genes_from_a_matrix_need_the_mothers_in_it():
    rng = np.random.default_rng(0)
    people = pedigrees.closed(30, 3, rng)
    kinship = labelled(np.cov(rng.normal(size=(len(people), 200))))
    with pytest.raises(mfam.InputError, match="mother in the relationship matrix"):
        mfam.mixed_model(people.families(people.traits(0.5, rng)), "AME", kinship=kinship)


@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_a_role_without_a_sex_joins_no_level_of_by_unless_its_name_tells():
    table = twins_and_sibs(np.random.default_rng(0), 300).dropna(subset="t0")
    blank = table.assign(sex=table.sex.mask(table.role == "mother"))
    options = {"residual_by": "sex", "adjust": ["age", "age*sex"]}
    with pytest.warns(mfam.DataWarning, match="missing value of 'sex'"):
        model = mfam.mixed_model(read_twins(blank.replace({"mother": "parent"})), **options)
    assert model.components().n_people == (table.role != "mother").sum()
    assert "product alone" not in " ".join(model.notes)
    female = table.assign(sex=table.sex.mask(table.role == "mother", "f"))
    assert_allclose(*(mfam.mixed_model(read_twins(t), **options).loglik for t in (blank, female)))


def test_breeding_values_from_a_matrix_include_the_genetic_groups(immigrants):
    birds = pedigrees.read(immigrants, ["origin"])
    links = [immigrants[parent].to_numpy() - 1 for parent in ("father", "mother")]
    kinship = labelled(additive(*links, np.full(len(immigrants), -1)))
    expected, found = (
        mfam.mixed_model(birds, genetic_groups="origin", kinship=k).effects()
        for k in (None, kinship)
    )
    assert_allclose(found.to_array(), expected.sel(id=found.id).to_array(), atol=1e-4)


def test_identical_twins_who_are_founders_keep_their_group(immigrants):
    pair = immigrants.index.isin(immigrants.query("origin == 'far' and sex == 'male'").index[:2])
    twins = pedigrees.read(immigrants.assign(twin=np.where(pair, 1, np.nan)), ["origin"])
    slopes = mfam.mixed_model(twins, genetic_groups="origin").slopes()
    assert list(slopes.covariate.values) == ["intercept", "genetic_group[near]"]


@pytest.mark.slow
def test_a_trait_recorded_once_has_no_weight_and_no_residual_correlation():
    table = cows(np.random.default_rng(0), 20, shared_environment=0.7)
    forwards, backwards = (
        mfam.mixed_model(read(rows), random={"t0": "herd"}, weights="lactation")
        for rows in (table, table[::-1])
    )
    assert_allclose(forwards.loglik, backwards.loglik, atol=1e-4)
    paper = forwards.table()
    correlation = forwards.components().correlation.sel(component="PE~E")[0, 1].item()
    assert paper.loc["t1", "t0"] == paper.loc["t1", "PE~E"] == ""
    assert paper.loc["t0", "PE~E"].startswith(f"t1: {correlation:.2f} (")


def test_each_level_of_by_has_its_own_caveat(twins):
    caveat = mfam.mixed_model(read_twins(twins), by="role").components().caveat.item()
    assert set(caveat.split("; ")) == {"broad sense in 'mz'", "an upper bound in 'dz'"}


def test_a_guess_at_the_parent_that_half_sibs_share_draws_a_warning():
    table = {"family": np.arange(200) // 4, "role": ["father", "mother", *["half_sib"] * 2] * 50}
    table["y"] = np.random.default_rng(0).normal(size=200)
    with pytest.warns(mfam.DataWarning, match="taken to share their father"):
        mfam.mixed_model(mfam.from_long(table, family="family", role="role", traits="y"))
