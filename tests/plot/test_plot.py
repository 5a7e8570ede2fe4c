"""Figures: what is drawn is what was estimated."""

import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mfam
from mfam import design, plot
from tests.studies import families_of, random_table

pyplot.switch_backend("agg")
GALTON = mfam.datasets.galton()


@pytest.fixture
def ax():
    return Figure().subplots()


def labels(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


@pytest.mark.parametrize("n_traits", [1, 5, 35])
def test_a_heat_map_is_centred_on_zero_and_shrinks_uncertain_cells(ax, n_traits):
    model = design.Model({("child", "child"): 0.4}, traits=[f"t{n}" for n in range(n_traits)])
    block = mfam.estimate(design.simulate(model, {"child": [3] * 90}, rng=0)).intraclass()
    assert plot.heatmap(block, ax=ax) is ax
    (cells,) = ax.collections
    assert cells.get_clim() == (-1, 1)
    assert_allclose(cells.get_array(), block.estimate.values.ravel())
    full = [np.ptp(path.vertices[:, 0]) > 0.9 for path in cells.get_paths()]
    assert full == ((block.lower > 0) | (block.upper < 0)).values.ravel().tolist()


def test_a_forest_of_role_pairs_or_of_schemes(ax):
    fit = mfam.estimate(GALTON)
    assert labels(plot.forest(fit, ax=ax)) == ["-".join(pair) for pair in fit.pairs]
    assert_allclose(
        np.array(ax.collections[0].get_segments())[:, :, 0], fit.summary()[["lower", "upper"]]
    )
    table = mfam.compare_schemes(GALTON, ("son", "son"))
    assert labels(plot.forest(table, ax=Figure().subplots())) == table.scheme.values.tolist()


def test_efficiency_curves(ax):
    table = design.expected(
        lambda r: design.Model({("son", "son"): r}), GALTON.select("son"), grid={"r": [0, 0.3, 0.6]}
    )
    drawn = [line.get_ydata() for line in plot.efficiency(table, ax=ax).lines]
    assert_allclose(drawn, 100 * table.efficiency.squeeze().T)


def test_weights_against_size(ax):
    plot.weights(schemes=["pairwise"], own={"root": mfam.Weights(np.sqrt)}, largest=4, ax=ax)
    assert_allclose(
        [line.get_ydata() for line in ax.lines], [[np.nan, 1, 3, 6], np.sqrt([0.5, 1, 1.5, 2])]
    )


def test_the_distribution_of_sizes(ax):
    heights = [bar.get_height() for bar in plot.sizes(GALTON, roles="son", ax=ax).patches]
    assert_allclose(heights, 100 * np.bincount(GALTON.sizes.sel(role="son")) / 205)


def test_names_stay_text_in_new_figures():
    odd = r"_$\nonsense{$"
    table = random_table(0, 40).rename(columns={"x": odd}).replace("son", odd)
    families = families_of(table, {odd: [odd, "y"]})
    fit = mfam.estimate(families)
    for ax in (plot.heatmap(fit.intraclass()), plot.forest(fit), plot.sizes(families)):
        ax.figure.savefig(io.BytesIO(), format="png")  # It would fail as mathematics.
        assert odd in labels(ax) or ax.get_legend().get_texts()[0].get_text() == odd
        pyplot.close(ax.figure)


def test_the_wrong_kind_of_result_is_refused(ax):
    with pytest.raises(mfam.InputError, match=r"such as fit.interclass\(\) gives"):
        plot.heatmap(mfam.estimate(GALTON), ax=ax)
    with pytest.raises(mfam.InputError, match="needs the dimensions trait_a and trait_b"):
        plot.heatmap(mfam.compare_schemes(GALTON, ("son", "son")), ax=ax)
