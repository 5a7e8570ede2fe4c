"""The panel, driven through its widgets."""

import html
import re

import ipywidgets
import numpy as np
import pytest

import mfam
from mfam import InputError

FAMILIES, ADJUST = mfam.datasets.simulated(), ["sex", "age"]
USERS = {"<mine>": mfam.Weights(np.linspace(1, 2, len(FAMILIES)))}


class Panel:
    def __init__(self, *arguments, **options):
        def leaves(widget):
            inner = getattr(widget, "children", ())
            return [leaf for child in inner for leaf in leaves(child)] or [widget]

        shown = leaves(mfam.explore(*arguments, **options))
        widgets = [widget for widget in shown if not isinstance(widget, ipywidgets.Label)]
        self.block, self.scheme, self.trait, self.slider = widgets[:4]
        self.comparison, self.matrix, self.notes, self.call = widgets[4:]

    @property
    def estimates(self):
        return re.findall(r"(-?\d\.\d\d)(?:</span>)?<br>", self.matrix.value)

    @property
    def rows(self):
        """The text of each table row on the left, by its first cell."""
        rows = re.findall(r"<tr.*?</tr>", self.comparison.value)
        cells = [re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row) for row in rows]
        return {row[0]: [re.sub("<.*?>", "", cell).strip() for cell in row[1:]] for row in cells}

    def copied(self):
        code = html.unescape(re.search(r"<pre[^>]*>(.*)</pre>", self.call.value, re.DOTALL)[1])
        names = {"mfam": mfam, "families": FAMILIES, "own": USERS}
        exec(code.replace("\nfit", "\nblock = fit"), names)
        return [f"{value:z.2f}" for value in names["block"].estimate.values.ravel()]


@pytest.mark.parametrize("pair", [("child", "child"), ("mother", "child")])
@pytest.mark.slow
def test_the_call_gives_what_is_shown_for_every_scheme(pair):
    panel = Panel(FAMILIES, adjust=ADJUST, own=USERS)
    panel.block.value = pair
    for name in panel.scheme.options:
        panel.scheme.value = name
        assert panel.estimates == panel.copied(), name


@pytest.mark.parametrize("pair", ["child-child", "child-father"])
def test_the_slider_runs_from_equal_families_to_equal_pairs(pair):
    panel = Panel(FAMILIES, pair, adjust=ADJUST)
    for end, name in enumerate(["family", "pairwise"]):
        panel.slider.value = end
        assert panel.scheme.value == "(slider)"
        slid = panel.estimates, panel.rows["weight"], panel.rows["(slider)"]
        panel.scheme.value = name
        assert (panel.estimates, panel.rows["weight"], panel.rows[name]) == slid


def test_weights_and_efficiencies():
    galton = mfam.datasets.galton()
    panel = Panel(galton, "son-son")
    sizes = galton.sizes.sel(role="son").values
    sizes = sizes[sizes > 0]
    assert [panel.rows[name][1] for name in ("sibs", "families", "weight")] == [
        "2",
        f"{(sizes == 2).sum()}",
        f"{2 / sizes.mean():.2f}",
    ]


def test_schemes_are_ranked_by_the_mean_efficiency_of_compare_schemes():
    panel = Panel(FAMILIES, "child-child", adjust=ADJUST, own=USERS)
    panel.trait.value = "weight"
    table = mfam.compare_schemes(FAMILIES, "child-child", adjust=ADJUST, own=USERS)
    table = table.drop_sel(scheme="ml")
    means = table.efficiency.values.diagonal(0, 1, 2).mean(axis=1)
    names = [html.escape(name) for name in table.scheme.values]
    for name, mean, estimate in zip(names, means, table.estimate.values[:, 1, 1], strict=True):
        assert panel.rows[name][1] == f"{mean:.0%}"
        assert panel.rows[name][4].startswith(f"{estimate:.2f} (")
    assert list(panel.rows)[1] == names[means.argmax()]


def test_a_scheme_for_the_other_kind_of_block_says_so_in_its_row():
    panel = Panel(FAMILIES, "mother-child", adjust=ADJUST, own={"root": mfam.Weights(lambda k: k)})
    assert len(panel.rows["root"]) == 1
    panel.block.value = ("child", "child")
    assert len(panel.rows["root"]) == 5
    with pytest.raises(InputError, match="is taken"):
        mfam.explore(FAMILIES, own={"anova": USERS["<mine>"]})
    with pytest.raises(InputError, match="by name"):
        mfam.explore(FAMILIES, own=USERS["<mine>"])


def test_the_warnings_are_those_of_the_scheme_shown():
    panel, seen = Panel(FAMILIES, "child-child"), set()
    for name in ("anova", "pairwise"):
        panel.scheme.value = name
        with pytest.warns(mfam.MfamWarning):
            notes = mfam.estimate(FAMILIES, intraclass=name).notes
        assert all(html.escape(note) in panel.notes.value for note in notes)
        seen.add(notes)
    assert len(seen) == 2


def test_warnings_and_failures_are_shown_in_the_panel():
    assert "adjust=" in Panel(FAMILIES).notes.value
    table = {"family": [0, 1, 2, 3, 4, 4, 5, 5], "<x>": [1, 4, 2, 8, 5, 7, 3, 6.5]}
    panel = Panel(mfam.from_long(table, family="family", traits="<x>"))
    assert "<x>" not in panel.matrix.value + panel.comparison.value
    panel.scheme.value = "pairwise"
    assert "Cannot estimate" in panel.notes.value
    panel.scheme.value = "anova"
    assert "Cannot estimate" not in panel.notes.value
    with pytest.raises(InputError, match="Expected Families"):
        mfam.explore(table)


def test_the_panel_takes_the_sandwich_that_it_advises():
    panel = Panel(FAMILIES, "child-child", adjust=ADJUST, covariance="sandwich")
    fit = mfam.estimate(FAMILIES, adjust=ADJUST, covariance="sandwich")
    assert fit.table("child-child").iloc[0, 0] in panel.rows["anova"]
    assert "covariance=&#x27;sandwich&#x27;" in panel.call.value
