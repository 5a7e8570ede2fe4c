"""The panel, driven through its widgets."""

import html
import re

import ipywidgets
import pytest

import mfam
from mfam import InputError

FAMILIES, ADJUST = mfam.datasets.simulated(), ["sex", "age"]


class Panel:
    def __init__(self, *arguments, **options):
        def leaves(widget):
            inner = getattr(widget, "children", ())
            return [leaf for child in inner for leaf in leaves(child)] or [widget]

        shown = leaves(mfam.explore(*arguments, **options))
        self.block, self.scheme, self.slider, self.matrix, self.bars, self.call = (
            widget for widget in shown if not isinstance(widget, ipywidgets.Label)
        )

    @property
    def estimates(self):
        return re.findall(r"(-?\d\.\d\d)(?:</span>)?<br>", self.matrix.value)

    @property
    def numbers(self):
        return re.findall(r"<td[^>]*>([^<]+)</td>", self.bars.value)

    def copied(self):
        code = html.unescape(re.search(r"<pre[^>]*>(.*)</pre>", self.call.value, re.DOTALL)[1])
        names = {"mfam": mfam, "families": FAMILIES}
        exec(code.replace("\nfit", "\nblock = fit"), names)
        return [f"{value:z.2f}" for value in names["block"].estimate.values.ravel()]


@pytest.mark.parametrize("pair", [("child", "child"), ("mother", "child")])
def test_the_call_gives_what_is_shown_for_every_scheme(pair):
    panel = Panel(FAMILIES, adjust=ADJUST)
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
        slid = panel.matrix.value, panel.bars.value
        panel.scheme.value = name
        assert (panel.matrix.value, panel.bars.value) == slid


def test_weights_and_efficiencies():
    galton = mfam.datasets.galton()
    panel = Panel(galton, "son-son")
    sizes = galton.sizes.sel(role="son").values
    sizes = sizes[sizes > 0]
    assert panel.numbers[3:6] == ["2", f"{(sizes == 2).sum()}", f"{2 / sizes.mean():.2f}"]
    efficiency = mfam.compare_schemes(galton, "son-son").efficiency.sel(scheme="anova").item()
    assert panel.numbers[-2:] == ["height", f"{efficiency:.0%}"]


def test_warnings_and_failures_are_shown_in_the_panel():
    assert "adjust=" in Panel(FAMILIES).matrix.value
    table = {"family": [0, 1, 2, 3, 4, 4, 5, 5], "<x>": [1, 4, 2, 8, 5, 7, 3, 6.5]}
    panel = Panel(mfam.from_long(table, family="family", traits="<x>"))
    assert "<x>" not in panel.matrix.value + panel.bars.value
    panel.scheme.value = "pairwise"
    assert "Cannot estimate" in panel.matrix.value
    with pytest.raises(InputError, match="Expected Families"):
        mfam.explore(table)
