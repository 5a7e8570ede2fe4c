"""Long, wide and array data; and selecting, splitting and merging."""

import numpy as np
import pandas as pd
import pytest

import mfam
from mfam import DataWarning, InputError
from tests.intake.common import STUDY, assert_same, read, values_of
from tests.studies import numbers

MOTHERS = STUDY[STUDY["role"] == "mother"].set_index("family")
CHILDREN = STUDY[STUDY["role"] == "child"]
WIDE = CHILDREN.join(MOTHERS[["x", "y", "age"]].add_prefix("m."), on="family").reset_index(
    drop=True
)
ROLES = {"mother": {"x": "m.x", "y": "m.y"}, "child": {"x": "x", "y": "y"}}


def wide(table=WIDE, **options):
    options = {"family": "family", "roles": ROLES, "repeated": ["mother"], **options}
    return mfam.from_wide(table, **options)


class TestLong:
    def test_ids_are_in_order_of_first_appearance_and_parents_come_first(self):
        families = read(STUDY[::-1])
        assert list(families.ids) == list(dict.fromkeys(STUDY["family"][::-1]))
        assert families.roles == ("mother", "child")
        counts = pd.crosstab(STUDY["family"], STUDY["role"]).loc[families.ids, list(families.roles)]
        assert (families.sizes.values == counts.to_numpy()).all()

    def test_a_dict_picks_and_orders_roles_and_traits(self):
        families = read(STUDY, traits={"Child": ["y", "x"], "mother": "x"})
        assert list(families.traits.items()) == [("Child", ("y", "x")), ("mother", ("x",))]
        assert "Left out 16 rows in roles that traits= does not name: 'mother'." in repr(
            read(STUDY, traits={"child": ["x"]})
        )

    def test_a_role_goes_without_a_trait_that_nobody_in_it_has(self):
        families = read(STUDY.assign(y=STUDY["y"].mask(STUDY["role"] == "mother")))
        assert families.traits == {"mother": ("x",), "child": ("x", "y")}
        assert "Role 'mother' goes without 'y'" in repr(families)
        with pytest.raises(InputError, match="Nobody has a value of 'y'"):
            read(STUDY.assign(y=np.nan))

    def test_an_empty_row_is_an_absent_row(self):
        empty = pd.DataFrame({"family": ["f9", "new", "f4"], "role": ["child", "child", "mother"]})
        families = read(pd.concat([empty, STUDY]))
        assert families.sizes.equals(read(STUDY).sizes)
        assert "Left out 2 individuals in role 'child' with no trait measured." in families.notes

    def test_repeated_mothers_draw_a_warning(self):
        with pytest.warns(DataWarning, match="up to 2 individuals in role 'mother'"):
            read(pd.concat([STUDY, STUDY[:1]]))


class TestWide:
    def test_a_row_for_each_child(self, save):
        assert_same(wide())
        assert_same(wide(save(WIDE.to_csv())))

    def test_a_parent_on_the_first_row_only(self):
        table = WIDE.copy()
        table.loc[table["family"].duplicated(), ["m.x", "m.y"]] = np.nan
        assert_same(wide(table))

    def test_a_row_for_each_family(self):
        numbered = CHILDREN.assign(n=CHILDREN.groupby("family").cumcount())
        table = numbered.pivot(index="family", columns="n", values=["x", "y"])
        table = table.set_axis([f"{trait}{n}" for trait, n in table], axis=1).join(
            MOTHERS[["x", "y"]]
        )
        children = [{"x": f"x{n}", "y": f"y{n}"} for n in range(numbered["n"].max() + 1)]
        assert_same(mfam.from_wide(table, roles={"mother": ROLES["child"], "child": children}))

    def test_a_repeated_parent_must_agree(self):
        table, row = WIDE.copy(), int(WIDE["family"].duplicated().argmax())
        table.loc[row, "m.y"] = 3.25
        with pytest.raises(InputError, match=rf"row {row}, column 'm.y': the mother .* 3.25 here"):
            wide(table)

    def test_forgetting_repeated_draws_a_warning(self):
        with pytest.warns(DataWarning, match="name the role in repeated="):
            wide(roles={"mum": ROLES["mother"], "child": ROLES["child"]}, repeated=())

    def test_covariates_member_by_member(self):
        own = wide(covariates={"mother": {"age": "m.age"}, "child": {"age": "age"}})
        fits = [mfam.estimate(f, adjust="age") for f in (own, read(STUDY, covariates="age"))]
        pd.testing.assert_frame_equal(*map(numbers, fits))

    def test_a_childs_covariate_is_not_the_mothers(self):
        families = wide(covariates=["site"])
        assert "Role 'mother' goes without 'site', which varies within families." in families.notes
        assert families.split("child", "site").roles == ("mother", "north", "south", "west")

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"family": None}, "repeated= needs family="),
            ({"repeated": ["mum"]}, "Unknown role 'mum'"),
            ({"roles": ["x"]}, "roles= is a dict"),
            ({"roles": {"mother": [{"x": "x"}, {"y": "y"}]}}, "Only some members"),
            ({"roles": {"mother": {"x": "x"}, "child": {"x": "x"}}}, "'x' is named twice"),
        ],
    )
    def test_refusals(self, options, message):
        with pytest.raises(InputError, match=message):
            wide(**options)


class TestArrays:
    EXPECTED = numbers(mfam.estimate(read(STUDY))).to_numpy()
    ROWS = MOTHERS.index.get_indexer(CHILDREN["family"])
    PARENT, OFFSPRING = MOTHERS[["x", "y"]], CHILDREN[["x", "y"]]

    @pytest.mark.parametrize(
        "arguments",
        [
            (PARENT.to_numpy(), [g.to_numpy() for _, g in OFFSPRING.groupby(ROWS)]),
            (PARENT.to_numpy(), OFFSPRING.to_numpy()[::-1], ROWS[::-1]),
            (PARENT[::-1], OFFSPRING, CHILDREN["family"]),
        ],
    )
    def test_each_form_gives_the_tables_result(self, arguments):
        families = mfam.from_arrays(*arguments)
        assert families.roles == ("parent", "child")
        np.testing.assert_allclose(numbers(mfam.estimate(families)), self.EXPECTED, atol=1e-12)

    def test_absent_members(self):
        children = [[1, 2], [], np.ma.masked_array([3, 4], [False, True])]
        families = mfam.from_arrays([np.nan, 5, 6], children)
        assert families.sizes.values.tolist() == [[0, 2], [1, 0], [1, 1]]
        assert mfam.from_arrays(None, np.ones((4, 2, 3))).traits == {"child": ("0", "1", "2")}

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            (([1, 2], [[1], [2], [3]]), "parent has 2 rows, but offspring lists 3"),
            (([1, 2], [1, 2, 3], [1, 2, 2]), "family has '2', but the parents are '0', '1'"),
            ((None, [1, 2, 3], [1, 2]), "3 rows, but family has 2"),
            ((None, np.ones((4, 2))), "Give each row's family"),
            ((None, [[[1, 2]], [[1]]]), "the same traits"),
            ((None, [1, "tall"], [1, 2]), "'tall' is not a number"),
            ((None, [1, 2], [1, None]), "family ID is missing"),
        ],
    )
    def test_refusals(self, arguments, message):
        with pytest.raises(InputError, match=message):
            mfam.from_arrays(*arguments)


class TestReshaping:
    FAMILIES = read(STUDY, covariates="site")

    def test_to_pandas_gives_the_table_back(self):
        found = self.FAMILIES.to_pandas().astype({"site": STUDY["site"].dtype})
        pd.testing.assert_frame_equal(found, STUDY.drop(columns="age"))

    def test_select(self):
        chosen = self.FAMILIES.select(roles=["child", "mother"], traits=["y"])
        assert_same(chosen, read(STUDY, traits={"child": "y", "mother": "y"}))
        assert self.FAMILIES.traits["child"] == ("x", "y")

    def test_split_and_merge_undo_each_other(self):
        split = self.FAMILIES.split("child", "site", {"north": "n", "south": "s", "west": "s"})
        assert split.roles == ("mother", "n", "s")
        assert len(values_of(split, "n")) == (CHILDREN["site"] == "north").sum()
        assert_same(split.merge(["n", "s"], into="child"))

    def test_a_missing_value_in_a_split_is_reported(self):
        table = STUDY.assign(site=STUDY["site"].mask(STUDY.index == CHILDREN.index[0]))
        with pytest.warns(
            DataWarning, match="Left out 1 individual in role 'child' with no 'site'"
        ):
            read(table, covariates="site").split("child", "site")

    @pytest.mark.parametrize(
        ("call", "message"),
        [
            (lambda f: f.split("child", "site", {"north": "n"}), "no role for 'site' = 'south'"),
            (lambda f: f.split("child", "sex"), "no covariate 'sex'"),
            (lambda f: f.merge(["child"], into="mother"), "already a role"),
            (lambda f: f.select(traits="z"), "Unknown trait 'z'"),
        ],
    )
    def test_refusals(self, call, message):
        with pytest.raises(InputError, match=message):
            call(self.FAMILIES)
