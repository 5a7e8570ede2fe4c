"""Figures: what is drawn is what was estimated."""

import io
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.colors import to_rgba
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


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


def labels(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


@pytest.mark.parametrize("n_traits", [1, 5, 35])
def test_a_heat_map_is_centred_on_zero_and_shrinks_uncertain_cells(ax, n_traits):
    model = design.Model({("child", "child"): 0.4}, traits=[f"t{n}" for n in range(n_traits)])
    block = mfam.estimate(design.simulate(model, {"child": [3] * 90}, rng=0)).intraclass()
    assert plot.heatmap(block, ax=ax) is ax
    (cells,) = ax.collections
    low, high = cells.get_clim()
    assert -low == high
    assert 0 <= high - abs(block.estimate).max() < 0.1
    assert plot.heatmap(block, limit=1, ax=Figure().subplots()).collections[0].get_clim() == (-1, 1)
    assert_allclose(cells.get_array(), block.estimate.values.ravel())
    full = [np.ptp(path.vertices[:, 0]) > 0.9 for path in cells.get_paths()]
    assert full == ((block.lower > 0) | (block.upper < 0)).values.ravel().tolist()


def test_matrices_share_one_scale_and_can_be_drawn_from_a_file(tmp_path):
    fit = mfam.estimate(mfam.datasets.simulated(), adjust=["sex", "age"])
    fit.to_xarray(cov=True).to_netcdf(tmp_path / "fit.nc")
    for source in (fit, xr.load_dataset(tmp_path / "fit.nc")):
        *panels, _ = plot.matrices(source).axes
        assert len(panels) == len(fit.pairs)
        assert len({ax.collections[0].get_clim() for ax in panels}) == 1
        for ax in panels:
            block = fit.block(ax.get_title().splitlines()[0])
            assert_allclose(ax.collections[0].get_array(), block.estimate.values.ravel())
    released = xr.load_dataset(Path(__file__).parents[1] / "released" / "v1" / "moments.nc")
    assert len(plot.matrices(released).axes) == 5


@pytest.mark.parametrize("pair", [("father", "son"), ("son", "son")])
def test_pairs_are_all_drawn_and_the_weightiest_families_named(pair):
    (ax,) = plot.pairs(GALTON, pair).axes
    people = GALTON.to_pandas().reset_index()
    both = people[people.role == pair[0]].merge(people[people.role == pair[1]], on="family")
    both = both[both.index_x != both.index_y]

    def drawn(number):
        return sorted(ax.collections[number].get_offsets().tolist())

    assert drawn(0) == sorted(both[["height_x", "height_y"]].values.tolist())
    first = abs(mfam.estimate(GALTON).influence(pair)).idxmax("family").item()
    assert ax.get_legend().get_texts()[0].get_text().startswith(f"{first} (")
    assert drawn(1) == sorted(both[both.family == first][["height_x", "height_y"]].values.tolist())


def test_adjusted_pairs_are_residuals_about_the_mean():
    families = mfam.datasets.simulated()
    (ax,) = plot.pairs(families, ("father-mother", "height", "height"), adjust="age").axes
    people = families.to_pandas()
    fathers = people[people.role == "father"]
    slope = np.polyfit(fathers.age, fathers.height, 1)[0]
    expected = fathers.height - slope * (fathers.age - fathers.age.mean())
    married = fathers.family.isin(people.family[people.role == "mother"])
    assert_allclose(np.sort(ax.collections[0].get_offsets()[:, 0]), np.sort(expected[married]))


def test_influence_from_a_fit_or_a_file(tmp_path):
    fit = mfam.estimate(GALTON)
    moved = fit.influence("son-son")
    moved.to_netcdf(tmp_path / "moved.nc")
    first = abs(moved).idxmax("family").item()
    for drawn in (
        plot.influence(fit, "son-son"),
        plot.influence(xr.load_dataset(tmp_path / "moved.nc")),
    ):
        assert drawn.texts[0].get_text() == first
        assert drawn.texts[0].xy[0] == moved.sel(family=first).item()


def test_a_scheme_keeps_its_colour():
    table = mfam.compare_schemes(GALTON, "son-son", schemes=["smith", "pairwise"])
    (line,) = plot.weights(schemes=["pairwise"]).lines
    assert to_rgba(line.get_color()) == tuple(plot.forest(table).collections[1].get_facecolor()[1])


def test_a_forest_of_role_pairs_or_of_schemes(ax):
    fit = mfam.estimate(GALTON)
    rows = fit.summary().assign(width=lambda rows: rows.upper - rows.lower).sort_values("width")
    assert labels(plot.forest(fit, ax=ax)) == list(rows.role_a + "-" + rows.role_b)
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], rows[["lower", "upper"]])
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
    for figure in (plot.matrices(fit), plot.pairs(families, (odd, odd, odd, "y"))):
        figure.savefig(io.BytesIO(), format="png", dpi=20)
    drawn = plot.heatmap(fit.block()), plot.forest(fit), plot.sizes(families), plot.influence(fit)
    for ax in drawn:
        ax.figure.savefig(io.BytesIO(), format="png", dpi=20)  # It would fail as mathematics.
        assert odd in labels(ax) or ax.get_legend().get_texts()[0].get_text() == odd


def test_the_wrong_kind_of_result_is_refused(ax):
    with pytest.raises(mfam.InputError, match=r"such as fit.block\(\) gives"):
        plot.heatmap(mfam.estimate(GALTON), ax=ax)
    with pytest.raises(mfam.InputError, match="needs the dimensions trait_a and trait_b"):
        plot.heatmap(mfam.compare_schemes(GALTON, ("son", "son")), ax=ax)
