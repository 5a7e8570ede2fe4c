"""Covariates and missing values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mfam
from mfam import DataWarning, InputError
from tests.studies import families_of, numbers, random_table

TRAITS = {"mother": ["x", "y"], "son": ["x", "y", "z"]}
TABLE = random_table(15, 120, TRAITS)
SONS = TABLE[TABLE["role"] == "son"]
HOLES = TABLE.copy()
HOLES[["x", "y"]] = TABLE[["x", "y"]].mask(np.random.default_rng(0).random((len(TABLE), 2)) < 0.15)


def fit(table=TABLE, traits=TRAITS, covariates=("age", "site"), **options):
    return mfam.estimate(families_of(table, traits, covariates=covariates), **options)


class TestCovariates:
    def test_slopes_are_the_regressions_within_and_between_families(self):
        slopes, means = fit(adjust="age").slopes("son"), SONS.groupby("family")[["age", "x"]]
        centred = SONS[["age", "x"]] - means.transform("mean")
        assert slopes.within.loc["age", "x"] == pytest.approx(
            np.polyfit(centred["age"], centred["x"], 1)[0]
        )
        expected = np.polyfit(*means.mean().T.to_numpy(), 1, w=np.sqrt(means.size()))[0]
        assert slopes.between.loc["age", "x"] == pytest.approx(expected)

    def test_slopes_family_by_family(self):
        slopes = fit(adjust="age", slopes="family").slopes("son").within
        for family, sibs in list(SONS.groupby("family"))[:15]:
            expected = np.polyfit(sibs["age"], sibs["z"], 1)[0] if len(sibs) > 1 else np.nan
            assert slopes.loc[family, "age", "z"].item() == pytest.approx(expected, nan_ok=True)

    def test_constant_and_collinear_covariates_are_handled_quietly(self):
        table = TABLE.assign(months=12 * TABLE["age"] + 3, sex=TABLE["role"], one=1.0)
        names = ["age", "months", "sex", "one"]
        assert_allclose(
            numbers(fit(table, covariates=names, adjust=names)),
            numbers(fit(adjust="age")),
            atol=1e-10,
        )

    def test_role_by_role(self):
        actual = fit(adjust={"son": "age"})
        assert actual.intraclass().estimate.equals(fit(adjust="age").intraclass().estimate)
        assert_allclose(
            actual.components("mother", "son").total_a, fit().components("mother", "son").total_a
        )

    def test_a_missing_covariate_leaves_a_person_out_only_when_it_is_used(self):
        table = TABLE.assign(age=TABLE["age"].mask(TABLE.index == SONS.index[0]))
        assert_allclose(
            numbers(fit(table, adjust="age")), numbers(fit(TABLE.drop(SONS.index[0]), adjust="age"))
        )
        assert "for a missing value of 'age'" in fit(table, adjust="age").notes[0]
        assert_allclose(numbers(fit(table, adjust=None)), numbers(fit()))

    def test_a_covariate_that_is_the_trait_is_refused(self):
        with pytest.raises(InputError, match="constant, once adjusted"):
            fit(TABLE.assign(x=3 * TABLE["age"]), adjust="age")


class TestMissing:
    def test_drop_is_complete_cases_and_warns_above_a_tenth(self):
        with pytest.warns(DataWarning, match=r"Left out \d+ of the \d+ individuals in role"):
            actual = fit(HOLES)
        assert_allclose(numbers(actual), numbers(fit(HOLES.dropna())), atol=1e-12)
        few = fit(TABLE.assign(z=TABLE["z"].mask(TABLE.index == SONS.index[0])))
        assert few.notes == (
            f"Left out 1 of the {len(SONS)} individuals in role 'son', for a missing value of 'z'.",
        )

    def test_raise(self):
        with pytest.raises(InputError, match="Values of 'x', 'y' are missing for"):
            fit(HOLES, missing="raise")

    @pytest.mark.parametrize("adjust", [(), "age"])
    def test_with_complete_data_pairwise_equals_drop(self, adjust):
        actual, expected = (
            fit(missing="pairwise", adjust=adjust),
            fit(covariance="sandwich", adjust=adjust),
        )
        pd.testing.assert_frame_equal(actual.summary(), expected.summary())
        assert_allclose(actual.cov(), expected.cov())

    @pytest.mark.parametrize("adjust", [(), "age"])
    def test_each_entry_uses_everyone_measured_on_what_it_needs(self, adjust):
        summary = fit(HOLES, missing="pairwise", adjust=adjust).summary()
        for name, row in summary.iterrows():
            traits = {row["role_a"]: [row["trait_a"]]}
            traits[row["role_b"]] = list({*traits.get(row["role_b"], []), row["trait_b"]})
            complete = pd.concat(
                [HOLES[HOLES["role"] == r].dropna(subset=t) for r, t in traits.items()]
            )
            expected = fit(complete, traits, covariance="sandwich", adjust=adjust).summary()
            twin = f"son[{row['trait_b']}]~son[{row['trait_a']}]"
            expected = expected.loc[name if name in expected.index else twin]
            for column in ("estimate", "se", "n_families", "n_a", "n_b"):
                assert row[column] == pytest.approx(expected[column], abs=1e-12)

    def test_pairwise_blocks_carry_their_counts_and_a_joint_covariance(self):
        actual = fit(HOLES, missing="pairwise")
        assert actual.intraclass().n_a.loc["z", "z"] == len(SONS)
        assert actual.intraclass().n_a.loc["x", "x"] == HOLES.loc[SONS.index, "x"].count()
        assert_allclose(np.diag(actual.cov()), actual.summary()["se"] ** 2)
        assert np.linalg.eigvalsh(actual.cov())[0] > 0

    def test_an_entry_that_nobody_supports_is_nan_with_a_warning(self):
        odd = pd.factorize(TABLE["family"])[0] % 2 == 1
        actual = fit(
            TABLE.assign(x=TABLE["x"].mask(odd), y=TABLE["y"].mask(~odd)), missing="pairwise"
        )
        with pytest.warns(mfam.InferenceWarning) as caught:
            estimate = actual.intraclass().estimate
        assert any("'son[x]~son[y]': no estimate" in str(warning.message) for warning in caught)
        assert np.isnan(estimate).sum() == 2
