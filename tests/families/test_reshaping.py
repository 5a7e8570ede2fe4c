"""Picking, transforming and grouping families, with their clusters and pedigree."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import mfam
from mfam import DataWarning, InputError
from tests.intake.common import STUDY, assert_same, read, values_of
from tests.studies import numbers, random_table

FAMILIES = read(STUDY, covariates=["age", "site"])
#: Three generations: a is a child and a father. The loner has no relatives.
ROWS = [
    *(("F", 0, 0, 1, "n"), ("M", 0, 0, 2, "n"), ("a", "F", "M", 3, "n"), ("b", "F", "M", 3, "n")),
    *(("c", "a", "W", 5, "n"), ("d", "a", "W", 6, None), ("G", 0, 0, 7, "s")),
    *(("e", "G", "N", 8, "s"), ("f", "G", "N", 9, "s"), ("g", "G", "O", 10, "s")),
    ("loner", 0, 0, 11, "s"),
]


def pedigree(**options):
    table = pd.DataFrame(ROWS, columns=["id", "dad", "mum", "x", "site"]).assign(y=1.5)
    table.loc[0, "y"] = table.loc[3, "x"] = np.nan
    columns = {"id": "id", "father": "dad", "mother": "mum", "traits": ["x", "y"]}
    return mfam.from_pedigree(table, **columns, covariates="site", **options)


def measured(families):
    pedigree_data = families._data.pedigree_data
    return " ".join(pedigree_data.names(pedigree_data.people.person))


class TestPicking:
    def test_ids_and_drop_equal_a_filtered_table(self):
        some = ["007", "136A", "f5", "f6", "f7", "f8"]
        kept = STUDY["family"].isin(some)
        assert_same(FAMILIES.select(ids=some), read(STUDY[kept]))
        assert_same(FAMILIES.drop(iter(some)), read(STUDY[~kept]))
        assert "007" in FAMILIES.drop(7).ids
        assert FAMILIES.drop(FAMILIES.sizes.family[1]).notes == ("Dropped 1 family: '7'.",)

    def test_having(self):
        table = STUDY.drop(STUDY.index[STUDY["role"] == "mother"][:5])
        found = read(table).select("child", having="mother")
        assert sorted(found.ids) == sorted(table.loc[table["role"] == "mother", "family"])

    @pytest.mark.filterwarnings("ignore::mfam.InferenceWarning")
    def test_clusters_are_kept(self):
        table = STUDY.assign(town=pd.factorize(STUDY["family"])[0] // 2)
        found = read(table, cluster="town").drop("f4").transform(np.tanh)
        expected = table[table["family"] != "f4"].assign(x=np.tanh(table.x), y=np.tanh(table.y))
        fits = [
            mfam.estimate(f, covariance="sandwich") for f in (found, read(expected, cluster="town"))
        ]
        assert_allclose(*map(numbers, fits))

    @pytest.mark.parametrize(
        ("call", "message"),
        [
            (lambda f: f.drop("f55"), "Unknown family 'f55'. Did you mean 'f5'"),
            (lambda f: f.drop(f.ids), "every family"),
            (lambda f: f.select(ids=[]), "No family is left"),
            (lambda f: f.select(having="aunt"), "Unknown role 'aunt'"),
            (lambda f: f.transform("log"), "log of 'x': it has .* of 0 or less"),
            (lambda f: f.transform("sqrt"), "Unknown transform"),
            (lambda f: f.transform(np.mean), "a number for each value"),
            (lambda f: f.transform(np.reciprocal), "'x' infinite where it is 0"),
            (lambda f: f.groupby("town"), "no covariate 'town', only 'age', 'site'"),
        ],
    )
    def test_refusals(self, call, message):
        with pytest.raises(InputError, match=message):
            call(FAMILIES)


class TestTransform:
    def test_rank_normal_averages_ties_within_roles(self):
        families = mfam.from_arrays([50, 10], [[3, 1], [3, np.nan, 9]]).transform("rank_normal")
        for role, ranks in (("parent", [2, 1]), ("child", [2.5, 1, 2.5, 4])):
            expected = norm.ppf((np.array(ranks) - 0.375) / (len(ranks) + 0.25))
            assert_allclose(values_of(families, role)["0"], expected)

    def test_a_person_in_a_pedigree_has_one_value(self):
        families = pedigree().transform("rank_normal", "x")
        child, father = values_of(families).loc["F x M", "x"], values_of(families, "father")["x"]
        assert child.iloc[0] == father["a x W"] == pytest.approx(norm.ppf((3 - 0.375) / 10.25))
        assert set(values_of(families)["y"]) == {1.5}

    def test_values_that_become_missing_are_counted(self):
        with pytest.warns(DataWarning, match="made 1 value of 'x' missing, such as 11"):
            families = (
                pedigree().select(traits="x").transform(lambda x: np.where(x > 10, np.nan, x))
            )
        assert "loner" not in measured(families)


class TestGroupby:
    def test_people_without_a_value_follow_their_family(self):
        town = pd.factorize(STUDY["family"])[0] % 2
        table = STUDY.assign(town=np.where(STUDY["role"] == "child", town, np.nan))
        groups = read(table, covariates="town").groupby("town")
        assert list(groups) == [0, 1]
        assert_same(groups[1], read(STUDY[town == 1]))

    def test_groups_that_cut_through_families_draw_a_warning(self):
        with pytest.warns(DataWarning, match="'site' varies within .* not independent"):
            groups = FAMILIES.groupby("site")
        assert groups["west"].sizes.sum() == (STUDY["site"] == "west").sum()


class TestPedigree:
    def test_everyone_measured_is_kept_through_reshaping(self):
        families = pedigree()
        families = pickle.loads(pickle.dumps(families.merge(["mother", "child"], "kin")))
        assert measured(families) == "F M a b c d G e f g loner"
        assert families._data.pedigree_data.sex[:3].tolist() == [1, 0, 1]

    def test_picking_acts_on_the_pedigree(self):
        families = pedigree()
        assert measured(families.drop("F x M")) == "a c d G e f g loner"
        assert measured(families.select(ids="a x W")) == "a c d"
        assert measured(families.select("father")) == "F a G"
        assert measured(families.select(traits="y")) == "M a b c d G e f g loner"
        groups = {site: measured(group) for site, group in families.groupby("site").items()}
        assert groups == {"n": "F M a b c d", "s": "G e f g loner"}

    def test_what_sibs_are_to_each_other(self):
        assert pedigree()._data.pedigree_data.half_sibs == "none"
        pedigree_data = pedigree(by="father")._data.pedigree_data
        assert (pedigree_data.mixed, pedigree_data.sib_pairs, pedigree_data.half_sibs) == (
            1,
            (3, 2, 0),
            "mixture",
        )

    def test_the_overlap_follows(self):
        assert (pedigree()._data.overlap, pedigree().select("child")._data.overlap) == (2, 0)


class TestAdjusting:
    TABLE = random_table(2, 60, {"mother": ["x", "y"], "father": ["x", "y"], "child": ["x", "y"]})

    def test_merge_keeps_the_old_role(self):
        merged = read(self.TABLE).merge(["mother", "father"], into="parent")
        by_hand = self.TABLE.assign(old=self.TABLE["role"]).replace(
            {"role": {"mother": "parent", "father": "parent"}}
        )
        fit = mfam.estimate(merged, adjust="role")
        assert_allclose(
            numbers(fit), numbers(mfam.estimate(read(by_hand, covariates="old"), adjust="old"))
        )
        assert set(merged.to_pandas()["former_role"].dropna()) == {"mother", "father"}

    def test_terms_equal_columns_made_by_hand(self):
        age, site = self.TABLE["age"], self.TABLE["site"]
        own = {"square": age**2, "south": age * (site == "south"), "west": age * (site == "west")}
        families = read(self.TABLE.assign(**own), covariates=["age", "site", *own])
        fit = mfam.estimate(families, adjust=["age", "site", "age ** 2", "age*site"])
        expected = mfam.estimate(families, adjust=["age", "site", *own])
        assert_allclose(numbers(fit), numbers(expected), atol=1e-10)
        names = ["age**2", "age*site[south]", "age*site[west]"]
        assert fit.slopes("child").covariate.values.tolist()[3:] == names

    def test_a_column_of_that_name_comes_first(self):
        table = self.TABLE.assign(
            **{"age**2": np.sin(self.TABLE.index), "z": np.sin(self.TABLE.index)}
        )
        families = read(table, covariates=["age", "age**2", "z"])
        assert_allclose(*(numbers(mfam.estimate(families, adjust=a)) for a in ("age**2", "z")))

    @pytest.mark.parametrize(
        ("term", "message"),
        [("age*town", "covariate 'town'"), ("site**2", "categorical"), ("age+1", r"'age\+1'")],
    )
    def test_bad_terms(self, term, message):
        with pytest.raises(InputError, match=message):
            mfam.estimate(FAMILIES, adjust=term)

    def test_the_warning_about_gaps_says_what_suits(self):
        table = self.TABLE[self.TABLE["role"] == "child"]
        with pytest.warns(DataWarning, match="would keep all of them. 'use' is the more precise"):
            mfam.estimate(read(table.assign(y=table["y"].mask(table.index % 3 == 0))))
        with pytest.warns(mfam.MfamWarning) as record:
            fit = mfam.estimate(read(table.assign(y=table["y"].mask(table.x > table.x.median()))))
        assert "missing='use'" in fit.diagnostics().advice["missing values"]
        assert len(record) == 2

    def test_gaps_in_a_covariate_have_another_remedy(self):
        table = self.TABLE.assign(age=self.TABLE["age"].mask(self.TABLE.index % 3 == 0))
        with pytest.warns(DataWarning, match="leave it out of adjust="):
            mfam.estimate(read(table, covariates="age"), adjust="age")


def test_a_fit_that_pools_identical_twins_with_sibs_warns(save):
    values = np.random.default_rng(0).normal(size=30)
    ped = "".join(f"{n // 3} c{n} F M 1 {int(n % 3 > 0)} {v}\n" for n, v in enumerate(values))
    families = mfam.read_merlin(save(ped), save("Z twin\nT x", "d"))
    with pytest.warns(DataWarning, match="10 pairs of identical twins.*estimate_relatives"):
        mfam.estimate(families)


def test_in_a_notebook_names_stay_text():
    table = {"family": [1, 1, 2], "role": ["<i>"] * 3, "<script>": [1, 2, 4], "a&b": [5, 6, 8]}
    families = mfam.from_long(
        table, family="family", role="role", traits="<script>", covariates="a&b"
    )
    page = ElementTree.fromstring(families._repr_html_())
    assert [cell.text for cell in page.iter("td")] == [
        "<i>",
        "3",
        "2",
        "1-2, mean 1.50",
        "'<script>'",
    ]
    assert [p.text for p in page.iter("p") if p.get("class") == "fact"] == ["Covariates: 'a&b'."]


def test_a_transform_works_within_the_levels_of_a_covariate():
    families = mfam.datasets.simulated()
    before = families.to_pandas()
    after = families.transform("standardise", "height", by="sex").to_pandas()
    groups = before.groupby(["role", "sex"], observed=True).height
    expected = (before.height - groups.transform("mean")) / groups.transform("std")
    np.testing.assert_allclose(after.height, expected)
    np.testing.assert_array_equal(after.weight, before.weight)
    with pytest.raises(mfam.InputError, match="Unknown covariate 'site'"):
        families.transform("standardise", by="site")


def test_a_pedigree_knows_its_generations():
    # The two who marry in stand beside their mates.
    links = {"father": [0, 0, 1, 1, 0, 0, 3, 3, 6], "mother": [0, 0, 2, 2, 0, 0, 5, 5, 4]}
    table = pd.DataFrame(links | {"id": range(1, 10), "y": np.arange(9.0) ** 2})
    columns = {"id": "id", "father": "father", "mother": "mother", "traits": "y"}
    read = mfam.from_pedigree(table, **columns, covariates="generation").to_pandas()
    generation = read.groupby("y").generation.first().astype(int)
    assert generation.tolist() == [1, 1, 2, 2, 2, 2, 3, 3, 3]
    centred = mfam.from_pedigree(table, **columns).transform(lambda y: y - y.min(), by="generation")
    assert set(centred.to_pandas().y) == {0, 1, 5, 12, 21, 13, 28}
