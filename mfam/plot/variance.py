"""The figure of variance components: each trait's variance in parts, and their correlations."""

from itertools import cycle
from math import ceil
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from mfam.plot import heatmaps, style
from mfam.plot.quantities import component_name, correlation_name, qualified
from mfam.plot.style import INTERVAL, PLAIN
from mfam.results.matrices import figures
from mfam.results.opening import Model, Saved, components_of
from mfam.results.variance import BETWEEN_COMPONENTS, qualifiers, same_trait, traits_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

#: The usual components keep their colours from figure to figure. Random factors take the rest.
_COLOURS = {"A": "#0072B2", "C": "#E69F00", "D": "#56B4E9", "PE": "#009E73", "E": "#DDDDDD"}
_FACTOR_COLOURS = ("#CC79A7", "#F0E442", "#D55E00", "#44AA99", "#999933", "#999999")
#: The narrowest part of a bar, as a fraction of the axis, that has room for its number.
_NARROWEST = 0.06


def components(parts: Model | Saved) -> "Figure":
    """Each trait's variance split into its components, over each component's correlation matrix.

    The first component, usually the heritability, has its interval drawn and written out. A
    negative proportion is hatched, and runs left from zero. A cross marks a correlation with no
    estimate, and a dagger one that is flagged. Two traits have a row for each correlation in place
    of the matrices. With one trait, or without cross traits, there are only the bars.

    Args:
        parts: A mixed model, or the result of `variance_components`; or the file of either.
    """
    parts = components_of(parts)
    n_traits = len(traits_of(parts))
    of_bars = min(0.42, 8 / n_traits) * n_traits + 1.7
    if "correlation" not in parts or n_traits == 1:
        figure = style.new_figure(8, of_bars)
        _draw_proportions(figure.add_subplot(), parts)
    elif n_traits == 2:
        rows = _two_traits(parts)
        heights = [of_bars, 0.28 * len(rows) + 0.9]
        above, below = _halves(figure := style.new_figure(8, sum(heights)), heights)
        _draw_proportions(above.add_subplot(), parts)
        _draw_rows(below.add_subplot(), rows, parts)
    else:
        inches = 0.85 if n_traits <= heatmaps.LABELLED else min(0.5, 5 / n_traits)
        side = max(inches * n_traits, 1.9) + 1.1
        n_rows = ceil(parts.sizes["component"] / max(int(13 / side), 1))
        n_columns = ceil(parts.sizes["component"] / n_rows)
        heights = [of_bars, n_rows * side + 0.4]
        figure = style.new_figure(max(n_columns * side + 1, 8), sum(heights))
        above, below = _halves(figure, heights)
        _draw_proportions(above.add_subplot(), parts)
        _draw_correlations(below, (n_rows, n_columns), parts, inches)
    return figure


def _halves(figure: "Figure", heights: list[float]) -> tuple["SubFigure", "SubFigure"]:
    rows = figure.add_gridspec(2, 1, height_ratios=heights)
    return figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])


def _write_in_margin(ax: "Axes", texts: list[str]) -> None:
    """A text to the right of each row."""
    margin = ax.secondary_yaxis("right")
    margin.set_yticks(range(len(texts)), texts, size=9, **PLAIN)
    margin.spines["right"].set_visible(False)
    margin.tick_params(length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(axis="y", length=0)


def _colours(names: list[str]) -> dict[str, str]:
    factors = [name for name in names if name not in _COLOURS]
    return _COLOURS | dict(zip(factors, cycle(_FACTOR_COLOURS)))


def _draw_proportions(ax: "Axes", parts: xr.Dataset) -> None:
    """A stacked bar for each trait, with the first component's interval."""
    from matplotlib.patches import Patch

    traits, names = traits_of(parts), [str(name) for name in parts["component"].values]
    estimate, lower, upper = (same_trait(parts[name]) for name in INTERVAL)
    known, place = np.nan_to_num(estimate), np.arange(len(traits))
    right, left = np.cumsum(known.clip(min=0), axis=0), np.cumsum(known.clip(max=0), axis=0)
    starts = np.where(known < 0, left, right) - known
    ends = np.nanmin([0, *left[-1], *lower[0]]), np.nanmax([1, *right[-1], *upper[0]])
    colours = _colours(names)
    for name, widths, start in zip(names, known, starts, strict=True):
        bars = ax.barh(place, widths, 0.8, start, color=colours[name], edgecolor="white")
        for row, (bar, width) in enumerate(zip(bars, widths, strict=True)):
            bar.set_hatch("///" if width < 0 else "")
            if abs(width) > _NARROWEST * np.ptp(ends):
                ink = "white" if name == "A" and width > 0 else "black"
                middle = start[row] + width / 2, row - 0.06
                ax.text(*middle, f"{width:.2f}", ha="center", va="center", size=8, color=ink)
    ax.hlines(place + 0.26, lower[0], upper[0], color="black", linewidth=1.3)
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.axvline(1, color="0.3", linewidth=0.8, linestyle=":")
    ax.set(xlim=(ends[0] - 0.01, ends[1] + 0.01), ylim=(len(traits) - 0.5, -0.5))
    ax.set_yticks(place, traits, size=9, **PLAIN)
    ax.set_xlabel(qualified("proportion of variance", parts.drop_vars("caveat", errors="ignore")))
    written = []
    for t in place:
        text = " ".join(figures((estimate[0, t], lower[0, t], upper[0, t]))).strip()
        absent = ", ".join(np.compress(np.isnan(estimate[:, t]), names))
        lack = f" no estimate of {absent}" if absent else ""
        written.append(text + lack)
    _write_in_margin(ax, written)
    first = "heritability" if names[0] == "A" else names[0]
    first += f" ({labels})" if (labels := qualifiers(parts)) else ""
    key = f"Line and margin: {first}, with its {style.level(parts.attrs)}interval."
    marks = ["Hatched: negative."] * bool((known < 0).any())
    marks += ["The fit did not converge."] * (not parts.attrs.get("converged", True))
    key = f"{key}\n{' '.join(marks)}".strip()
    style.legend(
        ax,
        [Patch(color=colours[name]) for name in names],
        [component_name(name, parts) for name in names],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0,
        borderpad=0,
        ncols=3,
        frameon=False,
        fontsize=9,
    )
    ax.set_title(key, size=9, loc="left", pad=6 + 15 * ceil(len(names) / 3), **PLAIN)


class _Row(NamedTuple):
    """One correlation of one component, with its limits."""

    component: str
    label: str
    numbers: list[float]
    flagged: bool


def _two_traits(parts: xr.Dataset) -> list[_Row]:
    """Each component's one correlation; or all four, if it lies between two components."""
    rows = []
    for place, name in enumerate(map(str, parts["component"].values)):
        block = heatmaps.component_grid(parts.isel(component=place))
        for i, j in np.ndindex(2, 2) if name in BETWEEN_COMPONENTS else [(0, 1)]:
            label = component_name(name, parts)
            if name in BETWEEN_COMPONENTS:
                label = f"{name}: {block.rows[i]} with {block.columns[j]}"
            numbers = [float(m[i, j]) for m in (block.estimate, block.lower, block.upper)]
            rows.append(_Row(name, label, numbers, bool(block.noted[i, j])))
    return rows


def _draw_rows(ax: "Axes", rows: list[_Row], parts: xr.Dataset) -> None:
    """The correlations of two traits, as a forest plot."""
    colours, place = _colours([row.component for row in rows]), np.arange(len(rows))
    estimate, lower, upper = np.array([row.numbers for row in rows]).T
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(place, lower, upper, color="black", linewidth=1.3)
    fill = [colours[row.component] for row in rows]
    ax.scatter(estimate, place, s=45, c=fill, edgecolors="black", linewidths=0.6, zorder=3)
    reach = 1.03 * np.nanmax(np.abs([1, *estimate]))
    ax.set(xlim=(-reach, reach), ylim=(len(rows) - 0.5, -0.5))
    ax.set_yticks(place, [row.label for row in rows], size=9, **PLAIN)
    written = [" ".join(figures(row.numbers)).strip() or "no estimate" for row in rows]
    marks = [row.flagged and bool(np.isfinite(row.numbers[0])) for row in rows]
    _write_in_margin(ax, [t + heatmaps.DAGGER * m for t, m in zip(written, marks, strict=True)])
    name = "correlation of {} and {}".format(*traits_of(parts))
    name += f", with {style.level(parts.attrs)}interval"
    ax.set_xlabel(qualified(name, parts) + f"\n{heatmaps.IN_DOUBT}" * any(marks), **PLAIN)


def _draw_correlations(
    figure: "SubFigure", shape: tuple[int, int], parts: xr.Dataset, inches: float
) -> None:
    """A heat map for each component, all on the scale from -1 to 1."""
    panels, blocks = [], []
    for place, name in enumerate(parts["component"].values):
        ax = figure.add_subplot(*shape, place + 1)
        block = heatmaps.component_grid(parts.isel(component=place))
        labelled = len(block.rows) <= heatmaps.LABELLED_ALONE
        cells = heatmaps.draw_block(ax, block, 1, inches, labelled, name in BETWEEN_COMPONENTS)
        ax.set_title(correlation_name(str(name), parts), size=10, **PLAIN)
        panels.append(ax)
        blocks.append(block)
    extend = heatmaps.colour_bar_arrows(blocks, 1)
    bar = figure.colorbar(cells, ax=panels, shrink=0.7, extend=extend)
    bar.set_label(qualified("correlation", parts), **PLAIN)
    figure.supxlabel(heatmaps.caption(parts, blocks), size=9)
