"""Matrices of correlations as heat maps: one alone, or every block of a fit."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mfam._errors import InputError, listing
from mfam.plot import style
from mfam.plot.quantities import correlation_name, estimate_name, qualified
from mfam.plot.style import INTERVAL, PLAIN
from mfam.results.fit import Fit
from mfam.results.matrices import Grid, by_precision, deepest, grids
from mfam.results.opening import Model, Saved, has_components, opened
from mfam.results.variance import BETWEEN_COMPONENTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure

#: The most traits along a side for which the cells of a single heat map show their numbers.
LABELLED_ALONE = 8
#: The most traits along a side for which cells show their numbers, in a figure of several blocks.
LABELLED = 5
#: The narrowest cell, in inches, that has room for an interval.
_ROOM_FOR_INTERVAL = 0.7
#: What marks an estimate that has a note.
DAGGER = "\u2020"
IN_DOUBT = f"{DAGGER}: in doubt; see the notes"
_CORRELATION = ("correlation", "correlation_lower", "correlation_upper")


def heatmap(
    block: Saved | xr.DataArray, *, limit: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """One matrix of correlations. A cell is drawn small where its interval includes zero.

    Up to eight traits a side, each cell also has its estimate and interval in figures. The colour
    bar names the quantity.

    Args:
        block: From `Fit.block`, `Fit.phenotypic`, `Fit.compare` or `genetic_correlation`. Or one
            variance component, whose correlations are drawn: `parts.sel(component="A")` gives the
            genetic correlations, and `parts.correlation.sel(component="A")` the same without
            intervals.
        limit: The value that gets the deepest colour; by default, about the largest. Zero is
            always the middle.
        ax: The axes to draw on.
    """
    block = block.components() if isinstance(block, Model) else opened(block)
    if isinstance(block, xr.DataArray) and block.name == "correlation":
        block = block.to_dataset()
    if isinstance(block, xr.Dataset) and "component" in block.dims:
        if block.sizes["component"] > 1:
            raise InputError(
                'Pick one component, with .sel(component="A"), or use plot.components.'
            )
        block = block.squeeze("component")
    if isinstance(block, xr.Dataset) and "component" in block.coords and "correlation" in block:
        component = str(block["component"].item())
        grid, name = component_grid(block), correlation_name(component, block)
        diagonal = component in BETWEEN_COMPONENTS
    else:
        block = style.check(block, INTERVAL, "fit.block()")
        grid, name, diagonal = _grid(block, INTERVAL), estimate_name(block, True), True
    n_rows, n_columns = grid.estimate.shape
    labelled = max(n_rows, n_columns) <= LABELLED_ALONE
    inches = 0.95 if labelled else min(0.24, 12 / max(n_rows, n_columns))
    ax = style.axes(ax, max(inches * n_columns, 2) + 2.8, max(inches * n_rows, 1.8) + 1.7)
    limit = _colour_limit(limit, [grid])
    cells = draw_block(ax, grid, limit, inches, labelled, diagonal)
    ax.set_title(caption(block, [grid]), size=9)
    bar = ax.figure.colorbar(cells, ax=ax, shrink=0.8, extend=colour_bar_arrows([grid], limit))
    bar.set_label(qualified(name, block), **PLAIN)
    return ax


def component_grid(part: xr.Dataset) -> Grid:
    """One variance component's correlations, with their limits if the Dataset has them."""
    absent = {name: part["correlation"] * np.nan for name in _CORRELATION if name not in part}
    return _grid(part.assign(absent), _CORRELATION)


def _grid(block: xr.Dataset, variables: tuple[str, str, str]) -> Grid:
    """The matrix of an estimate and its two limits."""
    if set(dims := block[variables[0]].dims) != {"trait_a", "trait_b"}:
        raise InputError(
            f"A heat map needs the dimensions trait_a and trait_b, not "
            f"{listing(dims)}. Select with .sel(), or use plot.matrices or forest."
        )
    flagged = block.get("flagged", xr.zeros_like(block[variables[0]], bool))
    estimate, lower, upper, noted = (
        array.transpose("trait_a", "trait_b").values
        for array in (*(block[name] for name in variables), flagged)
    )
    roles = block.attrs.get("role_a", ""), block.attrs.get("role_b", "")
    rows, columns = (list(block[side].values.astype(str)) for side in ("trait_a", "trait_b"))
    return Grid("", roles, rows, columns, estimate, lower, upper, noted.astype(bool))


def matrices(fit: Fit | Saved, *, limit: float | None = None) -> "Figure":
    """Every block of a fit as a heat map, on one scale of colour.

    Blocks that are far less precise than the best come last, are faint, and do not set the scale.

    Args:
        fit: A fit; or its `to_xarray()`, which may be opened from a file.
        limit: The value that gets the deepest colour; by default, about the largest. Zero is
            always the middle.
    """
    if has_components(data := style.as_dataset(fit)):
        raise InputError("For the matrices of variance components, use plot.components.")
    data = style.check(data, [*INTERVAL, "n_families", "n_a", "n_b", "note"], "fit.to_xarray()")
    rows = data[[name for name in data if data[name].dims == ("parameter",)]].to_dataframe()
    if rows["trait_a"].nunique() > 1 and (rows["trait_a"] == rows["trait_b"]).all():
        raise InputError("This fit has no cross-trait correlations. Use plot.forest.")
    blocks = by_precision(grids(rows))
    limit = _colour_limit(limit, blocks)
    side = max(max(block.estimate.shape) for block in blocks)
    labelled = side <= LABELLED
    inches = max(0.8, 1.2 / side) if labelled else min(0.3, 4.9 / side)
    matrix_inches = max(inches * side, 1.3)
    width = matrix_inches + 1.3
    height = matrix_inches + (1.6 if labelled else 2.1)
    figure, panels = style.panels(len(blocks), int(13 / width), width, height, beside=1.0)
    figure.set_layout_engine("compressed", h_pad=0.12, w_pad=0.1)
    for ax, block in zip(panels, blocks, strict=True):
        draw_block(ax, block, limit, inches, labelled)
        ax.set_title(f"{block.name}\n{block.counts}", size=9, **PLAIN)
    cells, extend = panels[0].collections[0], colour_bar_arrows(blocks, limit)
    bar = figure.colorbar(cells, ax=panels, shrink=0.6, extend=extend)
    bar.set_label(qualified("correlation between relatives", data))
    figure.supxlabel(caption(data, blocks), size=9)
    return figure


def _colour_limit(limit: float | None, blocks: list[Grid]) -> float:
    """The value that gets the deepest colour: the user's, checked, or one to suit the blocks."""
    if limit is not None and not limit > 0:
        raise InputError(f"limit must be positive, not {limit!r}.")
    return limit or deepest(blocks)


def caption(data: xr.Dataset, blocks: list[Grid]) -> str:
    """The key to the small cells and the marks of some heat maps."""
    lines = [f"Small cell: the {style.level(data.attrs)}interval includes 0"]
    if all(np.isnan(block.lower).all() for block in blocks):
        lines = ["Estimates without intervals"]
    marks = ["\u00d7: no estimate"] * any(np.isnan(block.estimate).any() for block in blocks)
    marks += [IN_DOUBT] * any(block.noted.any() for block in blocks)
    marks += ["faint: an imprecise block"] * any(block.imprecise for block in blocks)
    return "\n".join([*lines, "; ".join(marks)]).strip()


def colour_bar_arrows(blocks: list[Grid], limit: float) -> str:
    """Which ends of the colour bar get an arrow, for estimates beyond the limit."""
    return "both" if any((np.abs(b.estimate) > limit).any() for b in blocks) else "neither"


def draw_block(
    ax: "Axes", block: Grid, limit: float, inches: float, labelled: bool, diagonal: bool = True
) -> "PolyCollection":
    """Draw one block as a heat map with cells so many inches wide, and return the cells.

    Args:
        labelled: Whether cells show their numbers.
        diagonal: Whether to draw each trait with itself, which in some matrices is always 1.
    """
    from matplotlib.collections import PolyCollection

    estimate = block.estimate
    n_rows, n_columns = estimate.shape
    drawn = np.not_equal.outer(np.array(block.rows), np.array(block.columns)) | diagonal
    down, across = np.nonzero(np.isfinite(estimate) & drawn)
    full = block.clear | np.isnan(block.lower).all()
    half_width = np.where(full, 0.48, 0.4 if labelled else 0.25)[down, across, None, None]
    corners = np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]])
    squares = np.column_stack([across, down])[:, None] + half_width * corners
    cells = PolyCollection(list(squares), cmap="RdBu_r", edgecolors="0.7", linewidths=0.3)
    cells.set(
        array=estimate[down, across], clim=(-limit, limit), alpha=0.15 if block.imprecise else 1
    )
    ax.add_collection(cells)
    for (i, j), value in np.ndenumerate(estimate):
        if np.isnan(value):
            ax.text(j, i, "\u00d7", ha="center", va="center", color="0.4")
        elif not drawn[i, j]:
            ax.text(j, i, "1" * labelled, ha="center", va="center", color="0.6")
        elif labelled:
            colour = "white" if abs(value) > 0.6 * limit else "black"
            colour = "0.45" if block.imprecise else colour
            number, interval = block.figures(i, j)
            number += DAGGER * bool(block.noted[i, j])
            if inches < _ROOM_FOR_INTERVAL or np.isnan(block.lower[i, j]):
                ax.text(
                    j, i, number, ha="center", va="center", color=colour, size=min(10, 15 * inches)
                )
                continue
            ax.text(j, i, number, ha="center", va="bottom", color=colour)
            size = 7.5 * inches
            ax.text(j, i + 0.06, interval[1:-1], ha="center", va="top", color=colour, size=size)
        elif block.noted[i, j]:
            ax.text(j, i, DAGGER, ha="center", va="center", size=min(9, 40 * inches))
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
