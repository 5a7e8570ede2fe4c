"""`from_twins`, against `from_long` on a table that was reshaped by hand."""

import numpy as np
import pandas as pd
import pytest

import mfam
from mfam import DataWarning, InputError


def pairs_table(n=120):
    rng = np.random.default_rng(3)
    related = np.tile([1, 0.5], n // 2)
    table = pd.DataFrame({"pair": np.arange(n) + 1, "zyg": np.tile(["MZf", "dz"], n // 2)})
    for trait in ("x", "y"):
        shared = np.sqrt(related) * rng.normal(size=n)
        for twin in "12":
            genes = shared + np.sqrt(1 - related) * rng.normal(size=n)
            table[trait + twin] = genes + rng.normal(size=n)
    table.loc[5, ["x2", "y2"]] = np.nan
    ages = rng.uniform(20, 60, (2, n))
    return table.assign(age1=ages[0], age2=ages[1], site=rng.integers(1, 4, n))


PAIRS = pairs_table()
TWINS = pd.wide_to_long(PAIRS, ["x", "y", "age"], "pair", "twin").sort_index().reset_index()
ARGUMENTS = {"traits": ["x", "y"], "covariates": ["age", "site"], "categorical": "site"}


def wide(table=PAIRS, **options):
    return mfam.from_twins(table, zygosity="zyg", **{"suffixes": (1, 2)} | ARGUMENTS | options)


def long(table=TWINS, **options):
    return mfam.from_twins(table, zygosity="zyg", family="pair", **ARGUMENTS | options)


def rows(families):
    table = families.to_pandas()[["family", "role", "x", "y", "age", "site"]]
    return (
        table.astype({"family": str, "role": str, "site": str})
        .sort_values("x")
        .reset_index(drop=True)
    )


def test_both_shapes_equal_a_table_with_roles():
    table = TWINS.assign(role=TWINS.zyg.str[:2].str.lower())
    expected = rows(mfam.from_long(table, family="pair", role="role", **ARGUMENTS))
    renamed = PAIRS.rename(columns=lambda name: name.replace("1", "_T1").replace("2", "_T2"))
    for families in (
        long(),
        wide(family="pair"),
        wide(renamed, family="pair", suffixes=("_T1", "_T2")),
    ):
        assert families.roles == ("mz", "dz")
        pd.testing.assert_frame_equal(rows(families), expected)


def test_other_zygosities_are_named():
    table = PAIRS.assign(zyg=["os", "os", None, *PAIRS.zyg[3:]])
    with pytest.warns(DataWarning) as caught:
        assert len(wide(table)) == 117
    assert "2 rows whose 'zyg' is 'os'" in str(caught[0].message)
    assert "1 row with no 'zyg', first row 2" in str(caught[1].message)


def test_chosen_codes_get_a_note_and_no_warning():
    table = PAIRS.assign(zyg=np.tile([1.0, 3, 2, 4], 30))
    families = wide(table, identical=1, fraternal=["3", 4])
    assert families.sizes.astype(bool).sum("family").values.tolist() == [30, 60]
    assert "Left out 30 rows whose 'zyg' is '2' (30)." in repr(families)


def test_a_pairs_rows_must_agree_but_one_may_be_blank():
    table = TWINS.assign(zyg=["MZ", "DZ", None, *TWINS.zyg[3:]])
    with pytest.warns(DataWarning, match="1 pair whose rows disagree on 'zyg': '1'"):
        assert rows(long(table)).shape[0] == 239 - 2


def test_an_id_of_two_pairs_is_named():
    with pytest.warns(DataWarning, match="more than two twins.*'1'"):
        long(TWINS.replace({"pair": {3: 1}}))


def test_both_twins_share_an_ordinal_traits_categories():
    table = PAIRS.assign(x1=np.where(PAIRS.x1 > 0, "yes", "no"), x2="no")
    counts = wide(table, ordinal="x").to_pandas().x.value_counts()
    assert counts["yes"] == (PAIRS.x1 > 0).sum() == 240 - counts["no"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"suffixes": None}, "With a row for each pair, give suffixes="),
        ({"suffixes": "12"}, "two different suffixes"),
        ({"id": "pair"}, "need a row for each twin"),
        ({"traits": "x1"}, "Unknown column 'x11'"),
        ({"identical": "mono"}, "Unknown zygosity 'mono'"),
        ({"identical": "dz", "fraternal": "DZ"}, "both name 'dz'"),
        ({"table": PAIRS.assign(zyg=1)}, "which has '1'. Say which"),
        ({"table": PAIRS.drop(columns="age2")}, "Unknown column 'age2'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        wide(**options)
