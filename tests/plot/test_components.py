"""The figure of variance components, and the names that figures give their quantities."""

import io
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mfam
from mfam import genetics, plot

pyplot.switch_backend("agg")
FAMILIES, ADJUST = mfam.datasets.simulated(), ["sex", "age"]
APART = ~np.eye(3, dtype=bool)


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    return mfam.estimate(FAMILIES, adjust=ADJUST)


@pytest.fixture(scope="module")
def parts(fit):
    return genetics.variance_components(fit)


def colour_bar(ax):
    return ax.figure.axes[-1].get_ylabel()


@pytest.mark.slow
def test_either_route_is_drawn_from_its_file(parts, tmp_path):
    for result in (parts, mfam.mixed_model(FAMILIES, adjust=ADJUST).components()):
        result.to_netcdf(tmp_path / "parts.nc")
        bars, genetic, environmental, _ = plot.components(
            xr.load_dataset(tmp_path / "parts.nc")
        ).axes
        widths = [bar.get_width() for bar in bars.patches]
        assert_allclose(widths, result.estimate.values.diagonal(0, 1, 2).ravel())
        assert genetic.get_title() == "genetic correlation"
        for ax, matrix in zip((genetic, environmental), result.correlation.values, strict=True):
            assert_allclose(ax.collections[0].get_array(), matrix[APART])


def test_without_cross_traits_there_are_only_bars():
    fit = mfam.estimate(FAMILIES, adjust=ADJUST, cross_traits=False)
    (bars,) = plot.components(genetics.variance_components(fit)).axes
    assert len(bars.patches) == 6


def test_awkward_estimates_and_names_are_shown_as_they_are(parts):
    odd = r"_$\nonsense{$"
    parts = parts.copy(deep=True).assign_coords(
        component=["A", odd], scale="liability", caveat="an upper bound"
    )
    parts.estimate[:, 0, 0], parts.estimate[:, 1, 1] = [1.3, -0.3], np.nan
    parts.correlation[0, 0, 1], parts.correlation[0, 0, 2] = 1.4, np.nan
    figure = plot.components(parts)
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    bars, genetic = figure.axes[:2]
    assert bars.get_xlim()[0] < -0.3 < 1.3 < bars.get_xlim()[1]
    assert (bars.patches[3].get_x(), bars.patches[3].get_hatch()) == (0, "///")
    assert "no estimate" in bars.child_axes[0].get_yticklabels()[1].get_text()
    assert "liability scale; an upper bound" in bars.get_title("left")
    assert figure.axes[-1].get_ylabel() == "correlation\n(liability scale)"
    assert {"1.40", "\u00d7"} <= {text.get_text() for text in genetic.texts}


def test_a_heat_map_of_a_component_shows_its_correlations(parts):
    genes = parts.sel(component="A")
    for source in (genes, genes.correlation, parts.sel(component=["A"])):
        ax = plot.heatmap(source)
        assert colour_bar(ax) == "genetic correlation"
        assert_allclose(ax.collections[0].get_array(), genes.correlation.values[APART])
    assert "phenotypic SDs" in colour_bar(plot.heatmap(genes[["estimate", "lower", "upper"]]))
    with pytest.raises(mfam.InputError, match="Pick one component"):
        plot.heatmap(parts)


def test_figures_name_their_quantities(fit, parts):
    for name, result in {
        "correlation between relatives": fit.block("mother-child"),
        "phenotypic correlation": fit.phenotypic("child"),
        "difference between correlations": fit.compare("mother-child", "father-child"),
        "genetic correlation": genetics.genetic_correlation(fit, ("mother", "child")),
        "heritability": genetics.heritability(fit, ("mother", "child")),
        "proportion of variance": parts,
    }.items():
        assert plot.forest(result).get_xlabel().startswith(f"{name}, with 95%")


def test_figures_of_a_liability_fit_say_so():
    table = FAMILIES.to_pandas().assign(tall=lambda t: t.height > t.height.median())
    children = table.loc[table.role == "child", ["family", "tall"]]
    families = mfam.from_long(children, family="family", traits="tall", ordinal="tall")
    fit = mfam.estimate(families)
    assert "liability" in plot.forest(fit).get_xlabel()
    assert "liability" in colour_bar(plot.heatmap(fit.block()))
    assert "liability" in plot.matrices(fit).axes[-1].get_ylabel()


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("v1/moments", "correlation between relatives"),
        ("v2/pedigree_phenotypic", "phenotypic correlation"),
        ("v2/pedigree_compare", "difference between correlations"),
        ("v2/heritability", "heritability"),
        ("v2/genetic_correlation", "genetic correlation"),
        ("v2/components_nuclear", "proportion of variance"),
        ("v2/rao", "Rao's intraclass correlation"),
    ],
)
def test_a_file_that_states_no_quantity_is_named_all_the_same(file, name):
    result = xr.load_dataset(Path(__file__).parents[1] / "released" / f"{file}.nc")
    assert "quantity" not in result.attrs
    assert plot.forest(result).get_xlabel().startswith(f"{name}, with 95%")


def test_a_result_states_its_quantity(fit):
    block = fit.block("mother-child")
    assert block.attrs["quantity"] == "correlation between relatives"
    assert plot.forest(block.assign_attrs(quantity="slope")).get_xlabel().startswith("slope, with")


def test_two_traits_have_a_row_for_each_correlation_and_a_caveat_is_written_out():
    model = mfam.mixed_model(FAMILIES.select("child", ["height", "weight"]), adjust=ADJUST)
    figure = plot.components(model)
    bars, rows = figure.axes
    points = rows.collections[1].get_offsets()[:, 0]
    assert_allclose(points, model.components().correlation[:, 0, 1])
    assert "upper bound" in bars.get_title("left")
    assert not [text for text in figure.findobj(pyplot.Text) if "!" in text.get_text()]


def test_a_figure_that_a_notebook_has_displayed_is_not_drawn_again(parts, monkeypatch):
    monkeypatch.setattr(pyplot, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure = plot.components(parts)
    assert pyplot.get_fignums()
    assert figure._repr_mimebundle_(include=None, exclude=None) is None
    assert not pyplot.get_fignums()


def test_a_forest_plot_leads_with_its_most_precise_block(fit):
    labels = [label.get_text() for label in plot.forest(fit).get_yticklabels()]
    assert (labels[0], labels[-1]) == ("child-child, height", "father-mother, pressure")


def test_a_forest_of_phenotypic_correlations_has_each_once(fit):
    labels = [label.get_text() for label in plot.forest(fit.phenotypic("child")).get_yticklabels()]
    assert labels == ["height ~ weight", "height ~ pressure", "weight ~ pressure"]
