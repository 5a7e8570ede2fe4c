"""Kept records, people who stand alone, people's IDs, and factors with many levels."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mfam
from mfam import InputError
from mfam.families.pedigree_data import person_names

pytestmark = pytest.mark.filterwarnings("ignore::mfam.MfamWarning")

RNG = np.random.default_rng(1)
PEOPLE = pd.DataFrame(
    [
        (f"{name}{n}", f"f{n}", role, *((f"d{n}", f"m{n}") if role == "child" else "00"), sex)
        for n in range(30)
        for name, role, sex in zip(
            "mdab", ["mother", "father", "child", "child"], ["female", "male"] * 2, strict=True
        )
    ],
    columns=["id", "family", "role", "father", "mother", "sex"],
).assign(site=np.repeat(["north", "south"], 60))
RECORDS = PEOPLE.loc[PEOPLE.index.repeat(RNG.integers(1, 4, 120))].sample(frac=1, random_state=1)
RECORDS = RECORDS.reset_index(drop=True).assign(
    x=RNG.normal(10, 1, len(RECORDS)),
    y=np.where(RNG.random(len(RECORDS)) < 0.2, np.nan, RNG.normal(size=len(RECORDS))),
    age=RNG.normal(size=len(RECORDS)),
    herd=RNG.choice(list("pq"), len(RECORDS)),
)
NAMES = {"id": "id", "traits": ["x", "y"], "covariates": ["age", "herd", "site"]}
LINKS = {"father": "father", "mother": "mother"}


def long(repeats="keep"):
    return mfam.from_long(RECORDS, family="family", role="role", repeats=repeats, **NAMES)


def pedigree(repeats="keep"):
    records = RECORDS[["id", "x", "y", "age", "herd"]]
    return mfam.from_pedigree(PEOPLE, phenotypes=records, repeats=repeats, **LINKS, **NAMES)


def assert_records(families, expected, traits=("x", "y")):
    """The table, the roles' means and the pedigree's records are those of the `expected` rows."""
    traits = list(traits)
    columns = ["id", "age", "herd", "site", "sex", *traits]

    def tidy(table):
        table = table[columns].astype(dict.fromkeys(["id", "herd", "site", "sex"], str))
        return table.sort_values("age", ignore_index=True)

    assert_frame_equal(tidy(families.to_pandas().rename(columns={"person": "id"})), tidy(expected))
    means = expected.groupby("id")[traits].mean()
    whole = [families._data.pedigree_data.people] if families._data.pedigree_data else []
    for group in [*families._data.members.values(), *whole]:
        names = person_names(families._data.person_keys, group.person)
        np.testing.assert_allclose(group.values, means.loc[names])
        records = group.records
        table = pd.DataFrame(records.values, columns=records.traits)
        table = table.assign(id=names[records.family], **records.covariates)
        assert_frame_equal(tidy(table), tidy(expected[expected.id.isin(names)]))


@pytest.mark.parametrize("read", [long, pedigree])
class TestKept:
    def test_every_record_stays(self, read):
        assert_records(read(), RECORDS)
        assert "records_disagree" not in [note.code for note in read().notes]

    def test_other_estimators_use_the_means_and_say_so(self, read):
        kept, mean = (mfam.estimate(read(repeats), adjust="age") for repeats in ("keep", "mean"))
        assert_frame_equal(kept.summary(), mean.summary())
        assert "records_kept" in [note.code for note in kept.notes]

    def test_reshaping(self, read):
        families = read()
        assert_records(families.select(traits="y"), RECORDS.dropna(), ["y"])
        assert_records(families.select("child"), RECORDS[RECORDS.role == "child"])
        assert_records(families.split("child", "sex"), RECORDS)
        assert_records(families.groupby("site")["south"], RECORDS[RECORDS.site == "south"])
        table = families.to_pandas()
        gone = table.person[table.family == families.ids[3]]
        assert_records(families.drop(families.ids[3]), RECORDS[~RECORDS.id.isin(gone)])

    def test_records_are_transformed_before_they_are_averaged(self, read):
        merged = read().merge(["mother", "father"], "parent").transform("log", "x")
        assert_records(merged, RECORDS.assign(x=np.log(RECORDS.x)))
        table = merged.to_pandas().query("role == 'parent'")
        assert ((table.former_role == "mother") == table.person.str.startswith("m")).all()

    def test_a_transform_can_lose_records(self, read):
        families = read().select(traits="x").transform(lambda x: np.where(x > 10, x, np.nan))
        assert_records(families, RECORDS[RECORDS.x > 10], ["x"])

    def test_people_are_not_divided_by_what_varies(self, read):
        for divide in (lambda f: f.groupby("herd"), lambda f: f.split("child", "age")):
            with pytest.raises(InputError, match="varies among one individual's records"):
                divide(read())


def test_a_parent_of_two_families_has_every_record_in_both():
    table = {"id": [1, 1, 4, 5], "sire": [0, 0, 1, 1], "dam": [0, 0, 2, 3], "x": [1, 2, 3, 4]}
    families = mfam.from_pedigree(
        table, id="id", father="sire", mother="dam", traits="x", repeats="keep"
    )
    assert families.to_pandas().x.tolist() == [1, 2, 3, 1, 2, 4]
    assert len(families._data.pedigree_data.people.records) == 4


@pytest.mark.parametrize("names", [{"traits": ["x", "y"]}, {"traits": "x", "covariates": "age"}])
def test_records_in_two_tables_cannot_be_paired(names):
    first, second = RECORDS.drop(columns="x"), RECORDS[["id", "x"]]
    with pytest.raises(InputError, match="cannot be paired"):
        mfam.from_pedigree(first, id="id", phenotypes=second, repeats="keep", **LINKS, **names)


def test_dask_refuses_records_and_many_levels():
    frames = pytest.importorskip("dask.dataframe")
    table = pd.DataFrame({"id": range(1001), "x": range(1001)}).assign(nest=lambda t: t.id)
    table = frames.from_pandas(table, npartitions=2)
    with pytest.raises(InputError, match="Keeping every record"):
        mfam.from_long(table, id="id", traits="x", repeats="keep")
    with pytest.raises(InputError, match="more than 1,000 levels"):
        mfam.from_long(table, id="id", traits="x", categorical="nest")


def test_everyone_stands_alone():
    assert_records(mfam.from_long(RECORDS, repeats="keep", **NAMES), RECORDS)
    table = RECORDS.drop_duplicates("id").assign(father=0, mother=0)
    for families in (mfam.from_long(table, **NAMES), mfam.from_pedigree(table, **LINKS, **NAMES)):
        assert list(families.ids) == list(table.id)
        assert (families.sizes == 1).all()
    with pytest.raises(InputError, match=r"needs family=.*only id="):
        mfam.from_long(table, traits="x")


def test_ids_that_restart_are_known_by_their_family():
    table = RECORDS.drop_duplicates("id").assign(id=lambda t: t.id.str[0])
    families = mfam.from_long(table, family="family", role="role", **NAMES).drop("f3")
    x = table.set_index(table.family + ":" + table.id).x
    for group in families._data.members.values():
        assert (
            x[person_names(families._data.person_keys, group.person)] == group.values[:, 0]
        ).all()
    assert families._data.overlap == 0


def test_a_factor_may_have_thousands_of_levels():
    table = {
        "id": range(3000),
        "x": range(3000),
        "nest": [f"{n}{'AB'[n % 2]}" for n in range(3000)],
    }
    families = mfam.from_long(table, id="id", traits="x", covariates="nest")
    assert families.to_pandas().nest.tolist() == table["nest"]
