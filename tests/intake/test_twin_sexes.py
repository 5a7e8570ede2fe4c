"""Twins' sexes, zygosities and order as covariates; and a sex that only parenthood shows."""

import numpy as np
import pandas as pd
import pytest

import mfam
from mfam.cli import main
from tests import pedigrees

SEXES = {"MZFF": "FF", "MZMM": "MM", "DZFF": "FF", "DZOS": "FM"}


def pairs(n=80):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n, 2)), columns=["y1", "y2"])
    table = table.assign(pair=np.arange(n), zyg=np.resize(list(SEXES), n))
    return table.assign(**{f"g{k + 1}": table.zyg.map(SEXES).str[k] for k in range(2)})


def read(table, **options):
    options = {"zygosity": "zyg", "traits": "y", "suffixes": ("1", "2")} | options
    return mfam.from_twins(table, **options)


def sex_by_value(families):
    table = families.to_pandas()
    return dict(zip(table.y, table.sex.astype(object), strict=True))


def test_every_way_of_giving_the_sexes_agrees():
    table = pairs()
    words = {"F": "female", "M": "male"}
    truth = dict(zip([*table.y1, *table.y2], map(words.get, [*table.g1, *table.g2]), strict=True))
    long = pd.wide_to_long(table, ["y", "g"], "pair", "twin").reset_index()
    numbered = table.assign(g1=table.g1.map({"M": 1, "F": 2}), g2=table.g2.map({"M": 1, "F": 2}))
    for families in (
        read(table, sex="g"),
        read(numbered, sex="g"),
        read(table, sex=SEXES, covariates="sex"),
        read(table.rename(columns={"g1": "sex1", "g2": "sex2"})),
        read(long, suffixes=None, family="pair", sex="g"),
        read(long.rename(columns={"g": "Sex"}), suffixes=None, family="pair"),
    ):
        assert sex_by_value(families) == truth
    assert "the first twin is taken as female, the second male" in read(table, sex=SEXES).notes[0]


def test_the_zygosity_as_written_and_the_order_are_kept_where_they_tell_something():
    table = pairs()
    kept = read(table).to_pandas()
    assert kept.zygosity.value_counts().to_dict() == dict.fromkeys(SEXES, 40)
    assert set(kept.y[kept.twin_order == "2"]) == set(table.y2)
    assert "zygosity" not in read(table.assign(zyg=table.zyg.str[:2])).to_pandas()
    own = read(table.assign(twin_order=7.0), covariates="twin_order").to_pandas()
    assert set(own.twin_order) == {7}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sex": {"MZFF": "FF"}}, "no sexes for 'DZFF', 'DZOS', 'MZMM'"),
        ({"sex": SEXES | {"DZOS": "OS"}}, "two of the letters F and M"),
        ({"sex": "zyg"}, "not two sexes"),
        ({"sex": "gender"}, "Unknown column 'gender'"),
    ],
)
def test_sexes_that_cannot_be_read_are_refused(options, message):
    with pytest.raises(mfam.InputError, match=message):
        read(pairs(), **options)


def test_rows_do_not_say_which_twin_of_unlike_sex_is_which():
    long = pd.wide_to_long(pairs(), ["y", "g"], "pair", "twin").reset_index()
    with pytest.raises(mfam.InputError, match="'DZOS' has which sex"):
        read(long, suffixes=None, family="pair", sex=SEXES)
    like = read(long[long.zyg != "DZOS"], suffixes=None, family="pair", sex=SEXES)
    assert like.to_pandas().sex.value_counts().to_dict() == {"female": 80, "male": 40}


def test_identical_twins_of_unlike_sex_are_named():
    table = pairs()
    table.loc[4, "g2"] = "M"
    with pytest.warns(mfam.DataWarning, match="1 identical pair differs in sex: '4'"):
        read(table, sex="g", family="pair")


def test_the_command_takes_each_zygositys_sexes(tmp_path, capsys):
    pairs().to_csv(path := tmp_path / "twins.csv", index=False)
    line = f"estimate {path} --zygosity zyg --suffixes 1 2 --traits y --adjust sex --sex"
    outputs = []
    for sexes in ("g", ",".join(map("=".join, SEXES.items()))):
        assert main([*line.split(), sexes, "-o", str(tmp_path / "fit.csv")]) == 0
        outputs.append(pd.read_csv(tmp_path / "fit.csv").estimate)
    np.testing.assert_allclose(*outputs)


def test_a_sex_that_only_parents_have_is_no_covariate():
    people = pedigrees.human(20)
    table = people.table(people.traits(0.4, people.rng))
    families = pedigrees.read(table.assign(sex=None))
    with pytest.raises(mfam.InputError, match="missing value of 'sex'"):
        mfam.mixed_model(families, adjust="sex")
    sexes = families.to_pandas().groupby("role").sex.agg(lambda sex: set(sex.dropna()))
    assert sexes.to_dict() == {"child": set(), "father": {"male"}, "mother": {"female"}}
    # Where the childless have theirs, a parent's is filled in.
    table.loc[table.id.isin(table.mother), "sex"] = None
    assert not pedigrees.read(table).to_pandas().sex.isna().any()
