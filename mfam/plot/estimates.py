"""Estimates with their intervals."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError, listing
from mfam.plot import style
from mfam.plot.style import PLAIN
from mfam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INTERVAL = ("estimate", "lower", "upper")
#: The most traits along a side for which the cells show their numbers.
_LABELLED = 8
_MOST_ROWS = 200


def heatmap(block: xr.Dataset, *, limit: float = 1.0, ax: "Axes | None" = None) -> "Axes":
    """A matrix of correlations. A cell is drawn small where its interval includes zero.

    Up to eight traits a side, each cell also has its estimate and interval in figures.

    Args:
        block: From `Fit.interclass`, `Fit.intraclass`, `Fit.compare` or `genetic_correlation`.
        limit: The value that gets the deepest colour. Zero is always the middle.
        ax: The axes to draw on.
    """
    block = style.check(block, _INTERVAL, "fit.interclass()")
    if set(block.estimate.dims) != {"trait_a", "trait_b"}:
        raise InputError(
            f"A heat map needs the dimensions trait_a and trait_b, not "
            f"{listing(block.estimate.dims)}. Select with .sel(), or use plot.forest."
        )
    if not limit > 0:
        raise InputError(f"limit must be positive, not {limit!r}.")
    estimate, lower, upper = (block[v].transpose("trait_a", "trait_b").values for v in _INTERVAL)
    (n_rows, n_columns), labelled = estimate.shape, max(estimate.shape) <= _LABELLED
    inches = 0.95 if labelled else min(0.24, 12 / max(estimate.shape))
    ax = style.axes(ax, max(inches * n_columns, 2) + 2.8, max(inches * n_rows, 1.8) + 1.7)

    from matplotlib.collections import PolyCollection

    down, across = np.nonzero(np.isfinite(estimate))
    clear = (lower > 0) | (upper < 0)
    half = np.where(clear, 0.48, 0.38 if labelled else 0.25)[down, across, None, None]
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
            ax.text(j, i, f"{value:z.2f}", ha="center", va="bottom", color=colour)
            interval = f"{lower[i, j]:z.2f}, {upper[i, j]:z.2f}"
            ax.text(j, i + 0.06, interval, ha="center", va="top", color=colour, size=7)
    text = {"size": min(10, 36 * inches), **PLAIN}
    ax.set_yticks(range(n_rows), block.trait_a.values.astype(str), **text)
    slant = {"rotation": 30, "ha": "right"} if labelled else {"rotation": 90}
    ax.set_xticks(range(n_columns), block.trait_b.values.astype(str), **slant, **text)
    ax.set(xlim=(-0.5, n_columns - 0.5), ylim=(n_rows - 0.5, -0.5), aspect="equal", frame_on=False)
    ax.tick_params(length=0)
    ax.set_ylabel(block.attrs.get("role_a", ""), **PLAIN)
    ax.set_xlabel(block.attrs.get("role_b", ""), **PLAIN)
    ax.set_title(f"Small cell: the {style.level(block.attrs)}interval includes 0", size=9)
    beyond = bool((np.abs(estimate) > limit).any())
    ax.figure.colorbar(cells, ax=ax, shrink=0.8, extend="both" if beyond else "neither")
    return ax


def forest(
    result: Fit | xr.Dataset, *, cross_traits: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """Estimates and intervals, a row for each: of role pairs, of schemes, or of traits.

    Args:
        result: A fit; or any result with `estimate`, `lower` and `upper`, such as that of
            `compare_schemes`, `heritability` or `Fit.to_xarray`.
        cross_traits: Whether to show the correlations between different traits as well.
        ax: The axes to draw on.
    """
    data = result.to_xarray() if isinstance(result, Fit) else result
    data = style.check(data, _INTERVAL, "compare_schemes()")
    rows = _rows(data, cross_traits)
    if len(rows) > _MOST_ROWS:
        raise InputError(
            f"That would be {len(rows):,} rows, and {_MOST_ROWS} is the most that can be read. "
            "Select some, or use plot.heatmap."
        )
    ax = style.axes(ax, 6.4, 0.24 * len(rows) + 1.3)
    place = np.arange(len(rows))
    colours = [style.COLOURS[group % 2] for group in pd.factorize(rows["group"])[0]]
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(place, rows["lower"], rows["upper"], colors=colours)
    ax.scatter(rows["estimate"], place, s=22, c=colours, zorder=3)
    ax.set_yticks(place, rows["label"], size=9, **PLAIN)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"estimate and {style.level(data.attrs)}interval")
    ax.set_title(style.title(data), **PLAIN)
    ax.grid(axis="x", color="0.92")
    return ax


def _rows(data: xr.Dataset, cross_traits: bool) -> pd.DataFrame:
    """The numbers, with a label made of whatever tells the rows apart."""
    data = data[list(_INTERVAL)]
    rows = (data if data.dims else data.expand_dims(" ")).to_dataframe().reset_index()
    parts = pd.DataFrame({"entry": ""}, rows.index)
    if "role_a" in rows:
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
    telling = parts.loc[:, parts.nunique() > 1] if len(rows) > 1 else parts
    labels = [", ".join(row) for row in telling.to_numpy()]
    return rows.assign(label=labels, group=telling.iloc[:, 0] if telling.shape[1] > 1 else "")
