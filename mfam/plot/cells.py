"""Blocks of correlations as matrices of coloured cells."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mfam._errors import InputError, listing
from mfam.plot import style
from mfam.plot.style import INTERVAL, PLAIN
from mfam.results.fit import Fit
from mfam.results.matrices import Grid, deepest, grids

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure

#: The most traits along a side for which the cells show their numbers: alone, and among others.
_LABELLED_ALONE, _LABELLED = 8, 5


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
    limit = _limit(limit, [grid])
    cells = _draw(ax, grid, limit, inches, labelled)
    ax.set_title(_key(block), size=9)
    ax.figure.colorbar(cells, ax=ax, shrink=0.8, extend=_extend([grid], limit))
    return ax


def matrices(fit: Fit | xr.Dataset, *, limit: float | None = None) -> "Figure":
    """Every block of a fit as a heat map, on one scale of colour.

    Args:
        fit: A fit; or its `to_xarray()`, which may be opened from a file.
        limit: As in `heatmap`.
    """
    data = fit.to_xarray() if isinstance(fit, Fit) else fit
    data = style.check(data, [*INTERVAL, "n_families", "n_a", "n_b", "note"], "fit.to_xarray()")
    rows = data[[name for name in data if data[name].dims == ("parameter",)]].to_dataframe()
    if rows["trait_a"].nunique() > 1 and (rows["trait_a"] == rows["trait_b"]).all():
        raise InputError("This fit has no cross-trait correlations. Use plot.forest.")
    blocks = grids(rows)
    limit, side = _limit(limit, blocks), max(max(block.estimate.shape) for block in blocks)
    labelled = side <= _LABELLED
    inches = max(0.8, 1.2 / side) if labelled else min(0.3, 4.9 / side)
    wide, high = (max(inches * side, 1.3) + margin for margin in (1.3, 1.6 if labelled else 2.1))
    figure, panels = style.panels(len(blocks), int(13 / wide), wide, high, beside=1.0)
    figure.set_layout_engine("compressed", h_pad=0.12, w_pad=0.1)
    for ax, block in zip(panels, blocks, strict=True):
        cells = _draw(ax, block, limit, inches, labelled)
        ax.set_title(f"{block.name}\n{block.counts}", size=9, **PLAIN)
    bar = figure.colorbar(cells, ax=panels, shrink=0.6, extend=_extend(blocks, limit))
    bar.set_label("correlation")
    figure.supxlabel(_key(data), size=9)
    return figure


def _limit(limit: float | None, blocks: list[Grid]) -> float:
    if limit is not None and not limit > 0:
        raise InputError(f"limit must be positive, not {limit!r}.")
    return limit or deepest(blocks)


def _key(data: xr.Dataset) -> str:
    return f"Small cell: the {style.level(data.attrs)}interval includes 0"


def _extend(blocks: list[Grid], limit: float) -> str:
    return "both" if any((np.abs(b.estimate) > limit).any() for b in blocks) else "neither"


def _draw(ax: "Axes", block: Grid, limit: float, inches: float, labelled: bool) -> "PolyCollection":
    from matplotlib.collections import PolyCollection

    estimate, (n_rows, n_columns) = block.estimate, block.estimate.shape
    down, across = np.nonzero(np.isfinite(estimate))
    half = np.where(block.clear, 0.48, 0.4 if labelled else 0.25)[down, across, None, None]
    corners = np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]])
    squares = np.column_stack([across, down])[:, None] + half * corners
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
    ax.set_xticks(range(n_columns), block.columns, **slant if n_columns > 1 else {}, **text)
    ax.set(xlim=(-0.5, n_columns - 0.5), ylim=(n_rows - 0.5, -0.5), aspect="equal", frame_on=False)
    ax.tick_params(length=0)
    if block.roles[0] != block.roles[1] or not block.name:
        ax.set_ylabel(block.roles[0], **PLAIN)
        ax.set_xlabel(block.roles[1], **PLAIN)
    return cells
