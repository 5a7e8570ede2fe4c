"""Figures of estimates with their intervals: forest plots, heat maps, and decay with kinship."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError, choose, listing
from mfam.pedigree.kinds import RELATIONSHIPS
from mfam.plot import style
from mfam.plot.style import INTERVAL, PLAIN
from mfam.results.fit import Fit
from mfam.results.matrices import Grid, deepest, grids

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure

#: The most rows of a forest plot.
_MOST_ROWS = 200
#: The most traits along a side for which the cells of a single heat map show their numbers.
_LABELLED_ALONE = 8
#: The most traits along a side for which cells show their numbers, in a figure of several blocks.
_LABELLED = 5
#: The markers of the relationships in a plot of decay.
_MARKERS = "osD^vPX<>ph*"
#: The labels of the coefficients of relationship.
_TICKS = {0: "0", 1 / 8: "1/8", 1 / 4: "1/4", 1 / 2: "1/2", 1: "1"}


def forest(
    result: Fit | xr.Dataset, *, cross_traits: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """A forest plot: estimates and intervals, a row for each role pair, scheme or trait.

    Args:
        result: A fit; or any result with `estimate`, `lower` and `upper`, such as that of
            `compare_schemes`, `heritability` or `Fit.to_xarray`.
        cross_traits: Whether to show the correlations between different traits as well.
        ax: The axes to draw on.
    """
    data = result.to_xarray() if isinstance(result, Fit) else result
    data = style.check(data, INTERVAL, "compare_schemes()")
    rows = _forest_rows(data, cross_traits)
    if len(rows) > _MOST_ROWS:
        raise InputError(
            f"That would be {len(rows):,} rows, and {_MOST_ROWS} is the most that can be read. "
            "Select some, or use plot.matrices."
        )
    ax = style.axes(ax, 6.4, 0.24 * len(rows) + 1.3)
    place = np.arange(len(rows))
    colours = [style.COLOURS[group % 2] for group in pd.factorize(rows["group"])[0]]
    if "scheme" in data.dims:
        colours = [style.scheme(str(name))["color"] for name in rows["scheme"]]
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(place, rows["lower"], rows["upper"], colors=colours)
    ax.scatter(rows["estimate"], place, s=22, c=colours, zorder=3)
    ax.set_yticks(place, rows["label"], size=9, **PLAIN)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"estimate and {style.level(data.attrs)}interval")
    ax.set_title(style.title(data), **PLAIN)
    ax.grid(axis="x", color="0.92")
    return ax


def _forest_rows(data: xr.Dataset, cross_traits: bool) -> pd.DataFrame:
    """The rows of a forest plot, each with a label made of whatever tells the rows apart."""
    data = data[list(INTERVAL)]
    rows = (data if data.dims else data.expand_dims(" ")).to_dataframe().reset_index()
    parts = pd.DataFrame({"entry": ""}, rows.index)
    if "relationship" in rows:
        parts["roles"] = rows["relationship"]
    elif "role_a" in rows:
        parts["roles"] = rows["role_a"] + "-" + rows["role_b"]
    if "trait_a" in rows:
        same = rows["trait_a"] == rows["trait_b"]
        parts["traits"] = rows["trait_a"].where(same, rows["trait_a"] + " ~ " + rows["trait_b"])
        if same.any() and not cross_traits:
            parts = parts[same]
    # Schemes, studies and the like are to be compared within one entry.
    entry = parts.groupby(list(parts), sort=False).ngroup().sort_values(kind="stable")
    others = [name for name in data.dims if name not in ("parameter", "trait_a", "trait_b")]
    rows = rows.loc[entry.index]
    parts = pd.concat([parts.loc[entry.index].iloc[:, 1:], rows[others].astype(str)], axis=1)
    distinguishing = parts.loc[:, parts.nunique() > 1] if len(rows) > 1 else parts
    labels = [", ".join(row) for row in distinguishing.to_numpy()]
    return rows.assign(
        label=labels, group=distinguishing.iloc[:, 0] if distinguishing.shape[1] > 1 else ""
    )


def heatmap(block: xr.Dataset, *, limit: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """One matrix of correlations. A cell is drawn small where its interval includes zero.

    Up to eight traits a side, each cell also has its estimate and interval in figures.

    Args:
        block: From `Fit.block`, `Fit.phenotypic`, `Fit.compare` or `genetic_correlation`.
        limit: The value that gets the deepest colour; by default, about the largest. Zero is
            always the middle.
        ax: The axes to draw on.
    """
    block = style.check(block, INTERVAL, "fit.block()")
    if set(block.estimate.dims) != {"trait_a", "trait_b"}:
        raise InputError(
            f"A heat map needs the dimensions trait_a and trait_b, not "
            f"{listing(block.estimate.dims)}. Select with .sel(), or use plot.matrices or forest."
        )
    estimate, lower, upper = (block[v].transpose("trait_a", "trait_b").values for v in INTERVAL)
    roles = block.attrs.get("role_a", ""), block.attrs.get("role_b", "")
    rows, columns = (list(block[side].values.astype(str)) for side in ("trait_a", "trait_b"))
    grid = Grid("", roles, rows, columns, estimate, lower, upper, np.zeros_like(estimate, bool))
    labelled = max(estimate.shape) <= _LABELLED_ALONE
    inches = 0.95 if labelled else min(0.24, 12 / max(estimate.shape))
    ax = style.axes(ax, max(inches * len(columns), 2) + 2.8, max(inches * len(rows), 1.8) + 1.7)
    limit = _colour_limit(limit, [grid])
    cells = _draw_block(ax, grid, limit, inches, labelled)
    ax.set_title(_small_cell_caption(block), size=9)
    ax.figure.colorbar(cells, ax=ax, shrink=0.8, extend=_colour_bar_arrows([grid], limit))
    return ax


def matrices(fit: Fit | xr.Dataset, *, limit: float | None = None) -> "Figure":
    """Every block of a fit as a heat map, on one scale of colour.

    Args:
        fit: A fit; or its `to_xarray()`, which may be opened from a file.
        limit: The value that gets the deepest colour; by default, about the largest. Zero is
            always the middle.
    """
    data = fit.to_xarray() if isinstance(fit, Fit) else fit
    data = style.check(data, [*INTERVAL, "n_families", "n_a", "n_b", "note"], "fit.to_xarray()")
    rows = data[[name for name in data if data[name].dims == ("parameter",)]].to_dataframe()
    if rows["trait_a"].nunique() > 1 and (rows["trait_a"] == rows["trait_b"]).all():
        raise InputError("This fit has no cross-trait correlations. Use plot.forest.")
    blocks = grids(rows)
    limit = _colour_limit(limit, blocks)
    side = max(max(block.estimate.shape) for block in blocks)
    labelled = side <= _LABELLED
    inches = max(0.8, 1.2 / side) if labelled else min(0.3, 4.9 / side)
    matrix_inches = max(inches * side, 1.3)
    width = matrix_inches + 1.3
    height = matrix_inches + (1.6 if labelled else 2.1)
    figure, panels = style.panels(len(blocks), int(13 / width), width, height, beside=1.0)
    figure.set_layout_engine("compressed", h_pad=0.12, w_pad=0.1)
    for ax, block in zip(panels, blocks, strict=True):
        cells = _draw_block(ax, block, limit, inches, labelled)
        ax.set_title(f"{block.name}\n{block.counts}", size=9, **PLAIN)
    bar = figure.colorbar(cells, ax=panels, shrink=0.6, extend=_colour_bar_arrows(blocks, limit))
    bar.set_label("correlation")
    figure.supxlabel(_small_cell_caption(data), size=9)
    return figure


def _colour_limit(limit: float | None, blocks: list[Grid]) -> float:
    """The value that gets the deepest colour: the user's, checked, or one to suit the blocks."""
    if limit is not None and not limit > 0:
        raise InputError(f"limit must be positive, not {limit!r}.")
    return limit or deepest(blocks)


def _small_cell_caption(data: xr.Dataset) -> str:
    """The caption that explains a heat map's small cells."""
    return f"Small cell: the {style.level(data.attrs)}interval includes 0"


def _colour_bar_arrows(blocks: list[Grid], limit: float) -> str:
    """Which ends of the colour bar get an arrow, for estimates beyond the limit."""
    return "both" if any((np.abs(b.estimate) > limit).any() for b in blocks) else "neither"


def _draw_block(
    ax: "Axes", block: Grid, limit: float, inches: float, labelled: bool
) -> "PolyCollection":
    """Draw one block as a heat map with cells so many inches wide, and return the cells."""
    from matplotlib.collections import PolyCollection

    estimate = block.estimate
    n_rows, n_columns = estimate.shape
    down, across = np.nonzero(np.isfinite(estimate))
    half_width = np.where(block.clear, 0.48, 0.4 if labelled else 0.25)[down, across, None, None]
    corners = np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]])
    squares = np.column_stack([across, down])[:, None] + half_width * corners
    cells = PolyCollection(list(squares), cmap="RdBu_r", edgecolors="0.7", linewidths=0.3)
    cells.set(array=estimate[down, across], clim=(-limit, limit))
    ax.add_collection(cells)
    for (i, j), value in np.ndenumerate(estimate):
        if np.isnan(value):
            ax.text(j, i, "\u00d7", ha="center", va="center", color="0.4")
        elif labelled:
            colour = "white" if abs(value) > 0.6 * limit else "black"
            number, interval = block.figures(i, j)
            ax.text(j, i, number, ha="center", va="bottom", color=colour)
            size = 7.5 * inches
            ax.text(j, i + 0.06, interval[1:-1], ha="center", va="top", color=colour, size=size)
    text = {"size": min(9, 50 * inches), **PLAIN}
    ax.set_yticks(range(n_rows), block.rows, **text)
    slant = {"rotation": 30, "ha": "right"} if labelled else {"rotation": 90}
    if n_columns == 1:
        slant = {}
    ax.set_xticks(range(n_columns), block.columns, **slant, **text)
    ax.set(xlim=(-0.5, n_columns - 0.5), ylim=(n_rows - 0.5, -0.5), aspect="equal", frame_on=False)
    ax.tick_params(length=0)
    if block.roles[0] != block.roles[1] or not block.name:
        ax.set_ylabel(block.roles[0], **PLAIN)
        ax.set_xlabel(block.roles[1], **PLAIN)
    return cells


def decay(
    fit: Fit | xr.Dataset, *, traits: str | Sequence[str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Each trait's correlation in each relationship, against the coefficient of relationship.

    If additive genes alone make relatives alike, a trait's points lie on a line through zero, whose
    slope is the heritability. The line that is drawn weights each point by its precision, and is a
    guide to the eye: `genetics.variance_components` estimates the slope and tests the line. Points
    with the same coefficient stand side by side.

    Args:
        fit: From `estimate_relatives`; or its `to_xarray()`, which may be opened from a file.
        traits: Which traits to draw, seven at most. By default, all.
        ax: The axes to draw on.
    """
    data = fit.to_xarray() if isinstance(fit, Fit) else fit
    rows = _decay_rows(
        style.check(data, ["estimate", "se", "lower", "upper"], "fit.to_xarray()"), traits
    )
    ax = style.axes(ax, 7.6, 4.2)
    from matplotlib.lines import Line2D

    blocks = rows["relationship"].unique()
    markers = {name: _MARKERS[place % len(_MARKERS)] for place, name in enumerate(blocks)}
    by_coefficient = rows.groupby("coefficient")["coefficient"]
    n_tied = by_coefficient.transform("size")
    offset = (by_coefficient.cumcount() - (n_tied - 1) / 2) * np.fmin(0.014, 0.1 / n_tied)
    rows["x"] = rows["coefficient"] + offset
    ends = np.array([0, rows["x"].max() + 0.02])
    handles = {}
    ax.axhline(0, color="0.6", linewidth=0.8)
    for number, (trait, points) in enumerate(rows.groupby("trait_a", sort=False)):
        line = style.line(number)
        weight = (points["coefficient"] / points["se"] ** 2).where(points["se"] > 0, 0)
        slope = weight @ points["estimate"] / (weight @ points["coefficient"] or np.nan)
        handles[f"{trait}"] = ax.plot(ends, slope * ends, linewidth=1, **line)[0]
        ax.vlines(points["x"], points["lower"], points["upper"], colors=line["color"], linewidth=1)
        for name, point in points.groupby("relationship"):
            ax.plot(point["x"], point["estimate"], markers[name], color=line["color"], ms=5)
    marker_style: dict[str, Any] = {"color": "0.3", "linestyle": "", "ms": 5}
    shapes = [Line2D([], [], marker=marker, **marker_style) for marker in markers.values()]
    style.legend(ax, [*handles.values(), *shapes], [*handles, *markers])
    ticks = [tick for tick in _TICKS if tick <= ends[1]]
    ax.set_xticks(ticks, [_TICKS[tick] for tick in ticks])
    ax.set(
        xlabel="coefficient of relationship",
        ylabel=f"correlation and {style.level(data.attrs)}interval",
    )
    return ax


def _decay_rows(data: xr.Dataset, traits: str | Sequence[str] | None) -> pd.DataFrame:
    """The same-trait correlations of the chosen traits, with coefficients of relationship."""
    if "relationship" not in data.coords or data["estimate"].ndim != 1:
        raise InputError("plot.decay needs one whole fit from estimate_relatives. Try plot.forest.")
    rows: pd.DataFrame = data[["estimate", "se", "lower", "upper"]].to_dataframe()
    rows = rows[rows["trait_a"] == rows["trait_b"]].dropna(subset="estimate")
    names = list(rows["trait_a"].unique())
    if traits is not None:
        chosen = [traits] if isinstance(traits, str) else traits
        names = [choose("trait", name, names) for name in chosen]
    if not 0 < len(names) <= len(style.COLOURS):
        raise InputError(
            f"plot.decay draws 1 to {len(style.COLOURS)} traits, not {len(names):,}. "
            "Name some in traits=."
        )
    rows = pd.concat([rows[rows["trait_a"] == name] for name in names], ignore_index=True)
    unsplit = rows["relationship"].str.extract(f"^({'|'.join(RELATIONSHIPS)})", expand=False)
    return rows.assign(coefficient=[RELATIONSHIPS[name].coefficients.additive for name in unsplit])
