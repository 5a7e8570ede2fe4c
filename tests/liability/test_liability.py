import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mfam
from mfam.genetics import heritability, variance_components
from mfam.liability.probit import Probit
from tests import pedigrees
from tests.liability import studies
from tests.liability.studies import binary, cut
from tests.mixed.studies import correlated, matrix


def both_affected(rho, first, second):
    """The probability that two liabilities pass their thresholds, by Plackett's integral."""
    from scipy.integrate import quad

    def density(r):
        return stats.multivariate_normal(cov=matrix([1, 1], r)).pdf([first, second])

    return stats.norm.sf(first) * stats.norm.sf(second) + quad(density, 0, rho)[0]


def tetrachoric(a, b):
    """The maximum likelihood estimate, which reproduces a two by two table."""
    cuts = stats.norm.isf([a.mean(), b.mean()])
    return optimize.brentq(lambda r: both_affected(r, *cuts) - (a * b).mean(), -0.9, 0.999)


def couples(mother, child, **options):
    columns = {name: np.append(mother[name], child[name]) for name in mother}
    n = len(next(iter(mother.values())))
    table = pd.DataFrame(
        {"family": np.tile(np.arange(n), 2), "role": np.repeat(["mother", "child"], n), **columns}
    )
    return mfam.from_long(table, family="family", role="role", traits=list(mother), **options)


@pytest.mark.parametrize(
    ("rho", "prevalence"), [(-0.3, 0.3), (0.3, 0.05), (0.8, 0.1), (0.96, 0.2), (0.985, 0.2)]
)
@pytest.mark.slow
def test_complete_pairs_give_the_tetrachoric_correlation(rho, prevalence):
    liability = correlated(np.random.default_rng(0).standard_normal((3000, 2)), matrix([1, 1], rho))
    a, b = cut(liability, binary(prevalence)).T
    twins = studies.read({"family": np.tile(np.arange(3000), 2)}, np.append(a, b)[:, None])
    expected = tetrachoric(np.append(a, b), np.append(b, a))
    assert_allclose(mfam.estimate(twins).intraclass().estimate, expected, atol=1e-3)
    b = cut(liability[:, 1], binary(1.1 * prevalence))
    fit = mfam.estimate(couples({"y": a}, {"y": b}, ordinal="y"))
    assert_allclose(fit.interclass().estimate, tetrachoric(a, b), atol=1e-3)
    for block, (proband, relative) in {"mother-child": (a, b), "child-mother": (b, a)}.items():
        risks = fit.concordance(block)
        assert_allclose(risks.concordance, relative[proband > 0].mean(), atol=2e-3)
        assert_allclose(risks.risk_ratio, risks.concordance / relative.mean(), rtol=1e-3)
        assert risks.risk_ratio_lower < risks.risk_ratio < risks.risk_ratio_upper


def mixed_couples():
    within, across = matrix([1, 1, 1], 0.5), 0.45 * matrix([1, 1, 1], 0.6)
    noise = np.random.default_rng(0).standard_normal((2000, 6))
    values = noise @ np.linalg.cholesky(np.block([[within, across], [across, within]])).T
    return [
        {
            "ill": cut(v[:, 0], binary(0.15)),
            "pain": cut(v[:, 1], [0.4, 0.3, 0.2, 0.1]),
            "size": 3 * v[:, 2],
        }
        for v in np.split(values, 2, axis=1)
    ]


@pytest.fixture(scope="module")
def fit():
    return mfam.estimate(couples(*mixed_couples(), ordinal=["ill", "pain"]))


def test_ordinal_and_mixed_pairs_are_near_polycor(fit):
    # hetcor(ML = TRUE) of the R package polycor 0.8-1, on mixed_couples().
    estimate = [[0.4133, 0.2609, 0.2915], [0.2256, 0.4299, 0.2731], [0.2511, 0.2774, 0.4726]]
    se = [[0.0423, 0.0348, 0.032], [0.0359, 0.0224, 0.0225], [0.0328, 0.0224, 0.0174]]
    block = fit.interclass()
    assert (abs(block.estimate - estimate) < np.array(se) / 3).all()
    assert_allclose(block.se, se, rtol=0.08)
    assert_allclose(
        fit.phenotypic("mother").estimate.values[[0, 0, 1], [1, 2, 2]],
        [0.4759, 0.4902, 0.5048],
        atol=0.01,
    )


def test_continuous_entries_pass_through(fit):
    plain = mfam.estimate(
        couples(*[{"size": role["size"]} for role in mixed_couples()]), covariance="sandwich"
    )
    entry = ("mother", "child", "size", "size")
    for name in ("estimate", "se", "lower", "p_value"):
        assert_allclose(fit.block(entry)[name], plain.block(entry)[name], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*correlation is unreliable")
@pytest.mark.slow
def test_all_that_follows_a_fit_names_the_scale(fit, tmp_path):
    first, second = (("mother", "child", trait, trait) for trait in ("ill", "pain"))
    fit.to_xarray(cov=True).to_netcdf(tmp_path / "fit.nc")
    saved = xr.load_dataset(tmp_path / "fit.nc")
    assert_allclose(np.diag(saved["cov"]), saved.se**2)
    results = [
        saved,
        fit.phenotypic("child"),
        fit.compare(first, second),
        fit.wald_test(equal=[first, second]),
    ]
    results += [fit.table(), heritability(fit), variance_components(fit)]
    assert [result.attrs["scale"] for result in results] == ["liability"] * len(results)
    assert set(fit.summary().scale) == {"liability"}
    assert "scale: liability" in repr(pickle.loads(pickle.dumps(fit)))
    assert_allclose(heritability(fit).estimate, 2 * np.diag(fit.interclass().estimate))
    assert_allclose(
        np.diag(variance_components(fit).estimate[0]), heritability(fit).estimate, atol=0.01
    )
    resampled = fit.block(first, interval="bootstrap", n_resamples=200, rng=0)
    assert_allclose(resampled.lower, fit.block(first).lower, atol=0.03)


def test_thresholds_and_prevalences(fit):
    table, pain = fit.thresholds().loc["mother"].loc["pain"], mixed_couples()[0]["pain"]
    assert table.n.tolist() == np.bincount(pain.astype(int)).tolist()
    assert_allclose(table.threshold[1:], stats.norm.ppf(table.proportion.cumsum()[:-1]))


def test_the_probit_is_the_maximum_of_its_likelihood():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((600, 2))
    category = cut(rng.standard_normal(600), [0.5, 0.3, 0.15, 0.05], design @ [0.6, -0.3]).astype(
        int
    )

    def deviance(theta):
        cuts, predictor = np.array([-np.inf, *theta[:3], np.inf]), design @ theta[3:]
        lower, upper = (stats.norm.cdf(cuts[category + n] - predictor) for n in (0, 1))
        return -np.log(upper - lower).sum()

    best = optimize.minimize(
        deviance, [0, 1, 2, 0, 0], method="Nelder-Mead", options={"xatol": 1e-6}
    ).x
    probit = Probit.fit(category, design)
    assert_allclose([*probit.thresholds, *probit.slopes], best, atol=1e-3)


@pytest.mark.parametrize("missing", ["drop", "pairwise"])
@pytest.mark.slow
def test_age_does_not_pass_for_resemblance(missing):
    rng = np.random.default_rng(0)
    families = studies.sibships(1 + rng.poisson(2, 1000), 0.3, binary(0.1), rng, 0.8, copies=60)
    if missing == "pairwise":
        table = families.to_pandas()
        names = [f"t{n}" for n in range(60)]
        table[names] = table[names].mask(rng.random((len(table), 60)) < 0.15)
        families = mfam.from_long(
            table, family="family", traits=names, ordinal=names, covariates="age"
        )
    fit = mfam.estimate(families, adjust="age", cross_traits=False, missing=missing)
    block = fit.intraclass()
    assert abs(block.estimate.mean() - 0.3) < 3 * block.se.mean() / 60**0.5
    assert_allclose(block.estimate.std(), block.se.mean(), rtol=0.25)
    assert_allclose(fit.slopes().within.mean(), 0.8, atol=0.03)


@pytest.mark.filterwarnings("ignore::mfam.InferenceWarning")
@pytest.mark.parametrize("covariance", ["normal", "sandwich"])
@pytest.mark.slow
def test_pedigrees_with_a_covariate_that_differs_by_generation(covariance):
    people = pedigrees.human(60)
    age = (people.father < 0) + 0.3 * people.rng.standard_normal(len(people))
    n = 12 if covariance == "normal" else 60
    values = cut(people.traits(0.6, people.rng, copies=n), binary(0.3), age - age.mean())
    families = pedigrees.read(
        people.table(values, age=age), ["age"], ordinal=[f"t{k}" for k in range(n)]
    )
    fit = mfam.estimate_relatives(families, adjust="age", cross_traits=False, covariance=covariance)
    genes = variance_components(fit).sel(component="A")
    for result, truth in ((fit.block("parent"), 0.3), (fit.block("sib"), 0.3), (genes, 0.6)):
        assert abs(result.estimate.mean() - truth) < 3 * result.se.mean() / n**0.5
        assert 0.6 < result.estimate.std() / result.se.mean() < 1.4


@pytest.mark.filterwarnings("ignore::mfam.InferenceWarning")
@pytest.mark.slow
def test_simulated_errors_of_continuous_traits_are_those_of_normal_theory():
    people = pedigrees.closed(150, 4, measured=1)
    liability = people.traits(matrix([0.5, 0.5], 0.5), people.rng, phenotypic=matrix([1, 1], 0.4))
    fit = mfam.estimate_relatives(studies.in_pedigree(people, liability, binary(0.3), 1))
    plain = mfam.estimate_relatives(people.families(liability[:, 1:]), weights=0)
    for block in ("parent", "sib"):
        assert_allclose(fit.block(block).estimate[1, 1], plain.block(block).estimate.item())
        assert_allclose(fit.block(block).se[1, 1], plain.block(block).se.item(), rtol=0.2)
    assert variance_components(fit).correlation_se.notnull().all()


def twins(concordant, discordant, neither):
    values = np.repeat([[1, 1], [1, 0], [0, 0]], [concordant, discordant, neither], axis=0)
    return studies.read({"family": np.arange(values.size) // 2}, values.reshape(-1, 1))


@pytest.mark.parametrize(("counts", "end"), [((0, 40, 460), -1), ((30, 0, 470), 1)])
def test_an_empty_cell_gives_a_one_sided_interval(counts, end):
    with pytest.warns(mfam.InferenceWarning, match="one side only"):
        block = mfam.estimate(twins(*counts)).intraclass().squeeze()
    near, far = (block.lower, block.upper)[::-end]
    assert block.estimate == near == end
    assert (0 < far < 0.5) if end < 0 else (0.9 < far < 1)
    assert 0 < block.se <= 2


def test_few_concordant_pairs_are_warned_of_once():
    with pytest.warns(mfam.InferenceWarning, match="under 10 pairs are concordant"):
        fit = mfam.estimate(twins(3, 40, 457))
    for result in (fit.intraclass(), fit.concordance(), mfam.genetics.heritability(fit)):
        assert "under 10 pairs" in result.notes
    assert "The categories of 't0' are" in mfam.genetics.variance_components(fit).notes
    assert (
        repr(fit).count("! For 'child[t0]~child[t0]': under 10") == repr(fit).count("under 10") == 1
    )


def test_empty_categories_and_separation():
    rng, family = np.random.default_rng(0), np.arange(1200) // 3
    grade = cut(rng.standard_normal(400)[family] + rng.standard_normal(1200), [0.6, 0.25, 0.15])
    table = pd.DataFrame(
        {"family": family, "y": np.array(["none", "mild", "worst"])[grade.astype(int)]}
    )
    table = table.assign(site=np.where((grade == 0) & (family < 20), "a", "b"), copy=grade)

    def fit(order, adjust=()):
        read = mfam.from_long(
            table, family="family", traits="y", ordinal={"y": order}, covariates=adjust
        )
        return mfam.estimate(read, adjust=adjust)

    order = ["none", "mild", "worst"]
    with_gap = fit(["none", "mild", "severe", "worst"])
    assert with_gap.intraclass().estimate == fit(order).intraclass().estimate
    assert "Nobody has 'severe' for 'y' in role 'child'." in with_gap.notes
    with pytest.warns(mfam.DataWarning, match="'site.b.' separate the categories of 'y'"):
        assert fit(order, adjust="site").intraclass().estimate > 0.3
    with pytest.raises(mfam.InputError, match="predict 'y' in role 'child' exactly"):
        fit(order, adjust="copy")


def test_normal_theory_is_refused_and_a_rare_disease_draws_no_warning():
    rng = np.random.default_rng(0)
    families = studies.sibships(1 + rng.poisson(2, 20_000), 0.5, binary(0.005), rng)
    assert "warning" not in set(mfam.estimate(families).diagnostics().verdict)
    with pytest.raises(mfam.InputError, match="Normal theory does not hold"):
        mfam.estimate(families, covariance="normal")


@pytest.mark.filterwarnings("ignore::mfam.InferenceWarning")
def test_rare_grades_at_both_ends_have_the_errors_of_their_spread():
    rng = np.random.default_rng(0)
    families = studies.sibships(np.full(2000, 2), 0.7, [0.023, 0.954, 0.023], rng, copies=200)
    found = mfam.estimate(families, cross_traits=False).intraclass()
    assert_allclose(found.se.mean(), found.estimate.std(), rtol=0.15)
    assert_allclose(np.median(found.upper - found.lower), 3.92 * found.estimate.std(), rtol=0.15)
    assert found.p_value.max() < 1e-10


@pytest.mark.parametrize("proportions", [binary(0.1), [0.05, 0.9, 0.05], [0.6, 0.1, 0.3]])
@pytest.mark.parametrize("rho", [-0.5, 0.3, 0.9])
@pytest.mark.filterwarnings("ignore:.*under 10 pairs")
def test_a_pairs_variance_is_that_of_the_cells_probabilities(proportions, rho):
    families = studies.sibships(np.full(500, 2), 0.3, proportions, np.random.default_rng(0))
    fit = mfam.estimate(families)
    (scores,), (table,) = fit._liability.scores.values(), fit._data.tables.values()
    cuts = np.concatenate([[-9], scores.probits[0].thresholds, [9]])
    above = np.array([[both_affected(rho, s, t) for s in cuts] for t in cuts])
    cells, x = np.diff(np.diff(above), axis=0), scores.by_category(np.arange(1), 0)[0]
    x /= np.sqrt(cells.sum(axis=0) @ x**2)
    r = x @ cells @ x
    influence = np.outer(x, x) - r / 2 * np.add.outer(x**2, x**2)
    found = fit._liability._block(table.entries).per_pair(np.array([r]))
    assert_allclose(found, (cells * influence**2).sum(), rtol=0.02)


@pytest.mark.filterwarnings("ignore::mfam.MfamWarning")
def test_with_a_covariate_no_concordant_pair_still_leaves_room_for_the_truth():
    families = studies.sibships(
        np.full(80, 2), 0.15, binary(0.07), np.random.default_rng(0), 0.5, 100
    )
    found = mfam.estimate(families, adjust="age", cross_traits=False).intraclass()
    none = (found.estimate == -1).values
    assert none.sum() > 20
    assert (found.lower[none] == -1).all()
    assert (found.upper[none] > 0.15).mean() > 0.95


@pytest.mark.filterwarnings("ignore::mfam.InferenceWarning")
def test_two_traits_that_nobody_has_together_are_correlated_between_relatives():
    rng = np.random.default_rng(0)
    liability = correlated(rng.standard_normal((3000, 2)), matrix([1, 1], 0.4))
    women, men = cut(liability[:, 0], binary(0.2)), cut(liability[:, 1], binary(0.1))
    # A third of the pairs are two women, and a third two men.
    sex = np.repeat([[0, 1], [0, 0], [1, 1]], 1000, axis=0)
    affected = np.where(sex, cut(liability, binary(0.1)), cut(liability, binary(0.2)))
    affected[:1000] = np.column_stack([women, men])[:1000]
    values = np.where(sex.reshape(-1, 1) == [0, 1], affected.reshape(-1, 1), np.nan)
    twins = studies.read({"family": np.arange(6000) // 2, "role": "dz"}, values, role="role")
    fit = mfam.estimate(twins, missing="pairwise")
    across = fit.block(("dz", "dz", "t0", "t1"))
    assert across.n_pairs == 1000
    # The prevalences come from the other pairs too, so this is not quite the table's own estimate.
    assert abs(across.estimate - tetrachoric(women[:1000], men[:1000])) < across.se / 5
    assert across.lower < 0.4 < across.upper
    parts = variance_components(fit)
    assert_allclose(parts.estimate[:, 0, 1], [2 * across.estimate, np.nan], atol=0.01)


def test_a_skewed_trait_in_a_polyserial_correlation_draws_a_warning():
    rng = np.random.default_rng(0)
    liability = correlated(rng.standard_normal((20_000, 2)), matrix([1, 1], 0.35))
    table = {"family": np.arange(20_000) // 2, "ill": cut(liability[:, 0], binary(0.05))}
    table["y"] = np.exp(liability[:, 1] * 0.7)
    families = mfam.from_long(table, family="family", traits=["ill", "y"], ordinal="ill")
    with pytest.warns(mfam.InferenceWarning, match=r"polyserial.*'rank_normal', \['y'\]"):
        skewed = mfam.estimate(families).phenotypic()
    mended = mfam.estimate(families.transform("rank_normal", ["y"])).phenotypic()
    assert mended.lower[0, 1] < 0.35 < mended.upper[0, 1]
    assert skewed.estimate[0, 1] - mended.estimate[0, 1] > 0.02
