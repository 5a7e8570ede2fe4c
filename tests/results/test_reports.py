"""Matrices on the screen, tables for a paper, and groups side by side."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mfam
from mfam import InputError
from mfam.results.matrices import figures

FAMILIES = mfam.datasets.simulated()
FIT = mfam.estimate(FAMILIES, adjust=["sex", "age"])


def sibs(names, seed=0, n=80, shared=1.0):
    rng = np.random.default_rng(seed)
    family = np.repeat(np.arange(n), 3)
    values = shared * rng.normal(size=(n, len(names)))[family]
    values += rng.normal(size=values.shape)
    table = pd.DataFrame(values, columns=names).assign(family=family)
    return mfam.from_long(table, family="family", traits=names)


def cell(entry):
    return "{:z.2f} ({:z.2f}, {:z.2f})".format(
        *(entry[v].item() for v in ("estimate", "lower", "upper"))
    )


def test_each_block_prints_as_a_matrix_with_spouses_last():
    text, (first, second, _) = repr(FIT), FAMILIES.traits["child"]
    titles = re.findall(r"^(\S+-\S+): ", text, re.MULTILINE)
    assert (len(titles), titles[-1]) == (4, "-".join(FIT.pairs[0]))
    rows = text[text.index("mother-child:") :].splitlines()
    shown = re.findall(r"-?\d\.\d\d \(.*?\)", rows[2])
    assert shown[1] == cell(FIT.block(("mother", "child", first, second)))


@pytest.mark.parametrize("n_traits", [2, 8, 35, 50])
def test_many_traits_stay_within_a_screen(n_traits):
    fit = mfam.estimate(sibs([f"trait{n}" for n in range(n_traits)]))
    assert max(map(len, repr(fit).splitlines())) <= 100
    assert fit._repr_html_().count("<td") == min(n_traits, 40) ** 2
    assert ("The first 40 of 50 traits" in repr(fit)) == (n_traits == 50)


def test_names_stay_text_and_warnings_stand_above_the_matrices():
    families = sibs(["<b>x", "$y\x1b$"]).transform(lambda x: np.where(x == x.max(), 400, x), "<b>x")
    with pytest.warns(mfam.InferenceWarning):
        fit = mfam.estimate(families)
    page = fit._repr_html_()
    assert "<b>" not in page
    assert "\x1b" not in repr(fit)
    assert page.index("drop(") < page.index("<table")


def test_a_table_for_a_paper(tmp_path):
    first, second, _ = FAMILIES.traits["child"]
    expected = cell(FIT.block(("mother", "child", first, second)))
    assert FIT.table().loc[f"{first} ~ {second}", "mother-child"] == expected
    assert FIT.table("mother-child").loc[f"mother {first}", f"child {second}"] == expected
    assert FIT.table("child-mother").loc[f"child {second}", f"mother {first}"] == expected
    assert FIT.table(("mother-child", first, second)).iloc[0, 0] == expected
    assert expected in FIT.table().to_latex(escape=True)
    assert expected in FIT.table().to_markdown()
    FIT.table().to_excel(tmp_path / "table.xlsx")
    assert pd.read_excel(tmp_path / "table.xlsx", index_col=0, engine="openpyxl").equals(
        FIT.table()
    )
    assert figures([-0.004, -0.2, np.nan]) == ("0.00", "(-0.20, -)")
    with pytest.raises(InputError, match="digits"):
        FIT.table(digits=-1)


class TestCompareFits:
    def test_two_groups_agree_with_their_difference(self):
        a, b = (mfam.estimate(sibs(["x", "y"], seed, 200, s)) for seed, s in ((1, 1.0), (2, 0.8)))
        both, pair = mfam.compare_fits({"a": a, "b": b}), a.pairs[0]
        assert both.estimate.sel(group="b").equals(b.block().estimate.assign_coords(group="b"))
        difference = a.compare(pair, pair, other=b)
        np.testing.assert_allclose(both.p_value, difference.p_value, atol=0.01)
        assert both.block_df == 3

    def test_equal_groups_give_uniform_p_values(self):
        names = [f"t{n}" for n in range(600)]
        sizes = {"a": 15, "b": 40, "c": 100}
        fits = {
            name: mfam.estimate(sibs(names, n, n), cross_traits=False) for name, n in sizes.items()
        }
        assert stats.kstest(mfam.compare_fits(fits).p_value, "uniform").pvalue > 0.01

    def test_refusals(self):
        with pytest.raises(InputError, match="two or more fits of correlations by name"):
            mfam.compare_fits([FIT, FIT])
        with pytest.raises(InputError, match="not independent"):
            mfam.compare_fits({"a": FIT, "b": FIT}, "child-child")
        with pytest.raises(InputError, match="In 'b': Only one of the blocks"):
            mfam.compare_fits({n: mfam.estimate(sibs([n, "x"])) for n in "ab"})
