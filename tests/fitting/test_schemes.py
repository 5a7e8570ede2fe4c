"""Weights and B matrices of the user's own; the data-driven schemes; `compare_schemes`."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mfam
from mfam import BMatrices, InputError, Weights, design
from mfam.forms.named import INTERCLASS, INTRACLASS
from mfam.reduction import study
from tests.simulations.common import ELIASZIW, TWO_CLASSES, two_classes
from tests.studies import families_of, numbers, random_table

TRAITS = {"mother": ["x", "y"], "son": ["x"]}
TABLE = random_table(9, 25, TRAITS, absent=0)
FAMILIES, N = families_of(TABLE, TRAITS), 25
K = FAMILIES.sizes.sel(role="son").to_series()
SONS = TABLE[TABLE["role"] == "son"].groupby("family", sort=False)["x"]
MOTHERS, MEANS = TABLE[TABLE["role"] == "mother"]["x"].to_numpy(), SONS.mean().to_numpy()
SCATTER = (SONS.var() * (K - 1)).fillna(0)[K.index].to_numpy()
CENTRE = np.eye(N) - 1 / N


def assert_same(first, second):
    assert_allclose(*(numbers(mfam.estimate(FAMILIES, **o)) for o in (first, second)), atol=1e-12)


class TestWeights:
    @pytest.mark.parametrize(
        "weight",
        [lambda k: k, lambda k: int(k), K.to_numpy() * 7, K[::-1], FAMILIES.sizes[::-1, 1]],
    )
    def test_functions_arrays_and_labels(self, weight):
        assert_same({"intraclass": Weights(weight)}, {"intraclass": "anova"})

    def test_within_rules(self):
        assert_same({"interclass": Weights(1, "unbiased")}, {"interclass": "ensemble"})
        own = Weights(lambda a, b: a * b, "product_moment")
        assert_same({"interclass": own}, {"interclass": "pairwise"})

    def test_srivastava_and_keens_three_vectors(self):
        t, v, u = np.random.default_rng(0).uniform(1, 3, (3, N))
        found = mfam.estimate(FAMILIES, interclass=Weights(t, earlier=v, later=u)).components(
            "mother", "son"
        )
        left, right = (np.eye(N) - w / w.sum() for w in (v, u))
        b_ms = left.T @ np.diag(t) @ right
        assert found.cross[0, 0] == pytest.approx(MOTHERS @ b_ms @ MEANS / np.trace(b_ms))
        assert found.total_a[0, 0] == pytest.approx(np.cov(MOTHERS, aweights=v).item())

    @pytest.mark.parametrize(
        ("weights", "message"),
        [
            (lambda: Weights(lambda a, b: a), "takes one argument"),
            (lambda: Weights(lambda k: 2 - k), "not negative"),
            (lambda: Weights(lambda k: 1 / (k - 1)), "must be finite"),
            (lambda: Weights(lambda k: np.minimum(k, np.median(k))), "one family's sizes only"),
            (lambda: Weights(np.ones(3)), r"shape \(3,\), but there are 25"),
            (lambda: Weights(K[1:]), "no value for the families 'f0'"),
            (lambda: Weights(1, "unbiased"), "must have weight 0"),
            (lambda: Weights(1, "poled"), "Did you mean 'pooled'"),
            (lambda: Weights(1, later=1), "interclass blocks only"),
            (lambda: Weights.adaptive(1.5), r"lies in \[0, 1\]"),
        ],
    )
    def test_refusals(self, weights, message):
        with pytest.raises(InputError, match=message):
            mfam.estimate(FAMILIES, intraclass=weights())


class TestBMatrices:
    def test_the_defaults_are_srivastavas(self):
        own = BMatrices(B_s=CENTRE)
        assert_same({"interclass": own, "intraclass": own}, {"intraclass": "srivastava"})

    def test_any_matrices(self):
        rng = np.random.default_rng(1)
        b_m, b_s, b_ms = (
            CENTRE @ (np.eye(N) + 0.05 * rng.normal(size=(N, N))) @ CENTRE for _ in range(3)
        )
        b_m, b_s = b_m @ b_m.T, b_s @ b_s.T
        fit = mfam.estimate(FAMILIES, interclass=BMatrices(b_m, b_s, b_ms))
        omega = np.diag(b_s) @ (1 - 1 / K) / (K - 1).sum()
        total = (MEANS @ b_s @ MEANS + omega * SCATTER.sum()) / np.trace(b_s)
        total *= MOTHERS @ b_m @ MOTHERS / np.trace(b_m)
        expected = MOTHERS @ b_ms @ MEANS / np.trace(b_ms) / np.sqrt(total)
        assert fit.interclass().estimate[0, 0] == pytest.approx(expected, abs=1e-12)

    def test_a_biased_omega_draws_a_warning_with_the_shortfall(self):
        shortfall = np.diag(CENTRE) @ (1 - 1 / K) - 0.1 * (K - 1).sum()
        with pytest.warns(
            mfam.InferenceWarning, match=f"omega breaks.*shortfall of {shortfall:.6g}"
        ):
            mfam.estimate(FAMILIES, interclass=BMatrices(omega=0.1))

    @pytest.mark.parametrize(
        ("given", "message"),
        [
            ({"B_s": np.ones((2, 3))}, "square"),
            ({"B_s": np.eye(3) - 1 / 3}, "there are 25 families"),
            ({"B_m": np.eye(N)}, "must sum to zero"),
            ({"B_s": CENTRE @ np.diag([-5] + [1] * 24) @ CENTRE}, "positive semidefinite"),
            ({"B_s": np.eye(N) - np.roll(np.eye(N), 1, 0)}, "must be symmetric"),
            ({"B_ms": 0 * CENTRE}, "trace of B_ms must be positive"),
            ({"B_s": np.nan * CENTRE}, "missing or infinite"),
            ({"omega": -1}, "must not be negative"),
        ],
    )
    def test_refusals(self, given, message):
        with pytest.raises(InputError, match=message):
            mfam.estimate(FAMILIES, interclass=BMatrices(**given))


class TestDataDriven:
    def test_adaptive_takes_its_correlation_from_anova(self):
        r = mfam.estimate(FAMILIES).intraclass().estimate.item()
        adaptive = dict.fromkeys(("interclass", "intraclass"), "adaptive")
        assert_same(adaptive, dict.fromkeys(adaptive, Weights.adaptive({"son": r})))
        d = r + (1 - r) / K
        assert_same(adaptive, {"interclass": Weights(1 / d), "intraclass": Weights(1 / d**2)})

    def test_smiths_weights_are_a_fixed_point(self):
        r = mfam.estimate(FAMILIES, intraclass="smith").intraclass().estimate.item()
        assert_same(
            {"intraclass": "smith"}, {"intraclass": Weights(lambda k: 1 / (r + (1 - r) / k))}
        )

    def test_adaptive_is_efficient_where_each_fixed_scheme_fails(self):
        sibships, grid = design.Sizes.brass("us", minimum=2), {"rho": np.arange(10) / 10}
        table = design.expected(
            lambda rho: design.Model({("child", "child"): rho}), sibships, n_families=50, grid=grid
        )
        lowest = table.efficiency.min("rho").squeeze().to_series()
        assert lowest.pop("adaptive") >= 0.96
        assert (lowest < 0.8).all()
        table = design.expected(
            lambda row: two_classes(*ELIASZIW[row]),
            TWO_CLASSES,
            ("a", "b"),
            n_families=50,
            grid={"row": range(len(ELIASZIW))},
        )
        lowest = table.efficiency.min("row").squeeze().to_series()
        assert lowest.pop("adaptive") >= 0.9
        assert (lowest < 0.8).all()


class TestCompareSchemes:
    GALTON = mfam.datasets.galton()

    def test_each_row_is_that_schemes_own_fit(self):
        own = {
            "root": Weights(np.sqrt),
            "dense": BMatrices.from_scheme("anova", self.GALTON, ("son", "son")),
        }
        table = mfam.compare_schemes(self.GALTON, ("son", "son"), own=own)
        assert table.scheme.values.tolist() == [*INTRACLASS, "ml", "root", "dense"]
        for name in table.scheme.values:
            scheme = "anova" if name == "dense" else own.get(name, name)
            fit = (
                mfam.maximum_likelihood(self.GALTON)
                if name == "ml"
                else mfam.estimate(self.GALTON, intraclass=scheme)
            )
            names = ["estimate", "se", "bias", "lower", "upper"]
            assert_allclose(
                table[names].sel(scheme=name).to_array(), fit.intraclass("son")[names].to_array()
            )

    def test_efficiencies_are_all_at_the_likelihoods_estimates(self):
        pair, model = ("mother", "son"), design.Model.from_fit(mfam.maximum_likelihood(self.GALTON))
        fixed = [name for name in INTERCLASS if name != "adaptive"]
        found = mfam.compare_schemes(self.GALTON, pair, schemes=fixed).efficiency
        assert_allclose(found, design.expected(model, self.GALTON, pair, schemes=fixed).efficiency)
        assert (found < 1).all()

    def test_the_data_are_reduced_once(self, monkeypatch):
        calls, reduce = [], study.family_rows
        monkeypatch.setattr(study, "family_rows", lambda people: calls.append(1) or reduce(people))
        mfam.compare_schemes(mfam.datasets.galton(), ("father", "son"))
        assert len(calls) == 1

    def test_a_likelihood_that_cannot_be_fitted_is_reported(self):
        families = families_of(TABLE.assign(y=2 * TABLE["x"]), TRAITS)
        with pytest.warns(mfam.InferenceWarning, match="no 'ml' estimate.*linear combination"):
            table = mfam.compare_schemes(families, ("mother", "son"))
        assert pd.isna(table.estimate.sel(scheme="ml")).all()
        assert (table.efficiency.drop_sel(scheme="ml") > 0.5).all()


def test_matrices_that_do_not_suit_a_block_name_the_selection_that_mends_it():
    def centring(families):
        return mfam.BMatrices(B_s=np.eye(len(families)) - 1 / len(families))

    families = mfam.datasets.galton().select(["father", "son"])
    with pytest.warns(mfam.DataWarning, match="having=") as record:
        mfam.estimate(families, interclass=centring(families))
    mended = eval(re.search(r"families\.select\(.*?\)", str(record[0].message))[0])
    found = mfam.estimate(mended, interclass=centring(mended)).interclass().estimate
    assert found.item() == pytest.approx(mfam.estimate(families).interclass().estimate.item())
