"""The figure of variance components: each trait's variance in parts, and their correlations."""

from math import ceil
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mfam._errors import require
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
    estimate, and "!" an estimate that is flagged. With one trait, or without cross traits, there
    are only the bars.

    Args:
        parts: A mixed model, or the result of `variance_components`; or the file of either.
    """
    parts = components_of(parts)
    n_traits = len(traits_of(parts))
    n_matrices = parts.sizes["component"] if "correlation" in parts and n_traits > 1 else 0
    inches = 0.85 if n_traits <= heatmaps.LABELLED else min(0.5, 5 / n_traits)
    side = max(inches * n_traits, 1.9) + 1.1
    n_rows = ceil(n_matrices / max(int(13 / side), 1))
    n_columns = ceil(n_matrices / max(n_rows, 1))
    heights = [min(0.42, 8 / n_traits) * n_traits + 1.9, n_rows * side + 0.4 * bool(n_rows)]
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    size = max(n_columns * side + 1, 8), sum(heights)
    figure: Figure = pyplot.figure(figsize=size, layout="constrained")
    if not n_matrices:
        _draw_proportions(figure.add_subplot(), parts)
        return figure
    rows = figure.add_gridspec(2, 1, height_ratios=heights)
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    _draw_proportions(above.add_subplot(), parts)
    _draw_correlations(below, (n_rows, n_columns), parts, inches)
    return figure


def _draw_proportions(ax: "Axes", parts: xr.Dataset) -> None:
    """A stacked bar for each trait, with the first component's interval."""
    from matplotlib.patches import Patch

    traits, names = traits_of(parts), [str(name) for name in parts["component"].values]
    estimate, lower, upper = (same_trait(parts[name]) for name in INTERVAL)
    known, place = np.nan_to_num(estimate), np.arange(len(traits))
    right, left = np.cumsum(known.clip(min=0), axis=0), np.cumsum(known.clip(max=0), axis=0)
    starts = np.where(known < 0, left, right) - known
    ends = np.nanmin([0, *left[-1], *lower[0]]), np.nanmax([1, *right[-1], *upper[0]])
    flagged = same_trait(parts["flagged"]) if "flagged" in parts else np.zeros_like(known)
    factors = [name for name in names if name not in _COLOURS]
    colours = _COLOURS | {
        name: _FACTOR_COLOURS[n % len(_FACTOR_COLOURS)] for n, name in enumerate(factors)
    }
    for name, widths, start, flags in zip(names, known, starts, flagged, strict=True):
        bars = ax.barh(place, widths, 0.8, start, color=colours[name], edgecolor="white")
        for row, (bar, width) in enumerate(zip(bars, widths, strict=True)):
            bar.set_hatch("///" if width < 0 else "")
            if abs(width) > _NARROWEST * np.ptp(ends):
                ink = "white" if name == "A" and width > 0 else "black"
                number = f"{width:.2f}{'!' * bool(flags[row])}"
                middle = start[row] + width / 2, row - 0.06
                ax.text(*middle, number, ha="center", va="center", size=8, color=ink)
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
        written.append(text + "!" * bool(flagged[0, t]) + lack)
    margin = ax.secondary_yaxis("right")
    margin.set_yticks(place, written, size=9, **PLAIN)
    margin.spines["right"].set_visible(False)
    margin.tick_params(length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(axis="y", length=0)
    first = "heritability" if names[0] == "A" else names[0]
    first += f" ({labels})" if (labels := qualifiers(parts)) else ""
    key = f"Line and margin: {first}, with its {style.level(parts.attrs)}interval."
    marks = ["Hatched: negative."] * bool((known < 0).any())
    marks += ["!: see the result's notes."] * bool(flagged.any())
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
