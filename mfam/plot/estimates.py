"""Forest plots: estimates with their intervals."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError
from mfam.plot import style
from mfam.plot.quantities import estimate_name, qualified
from mfam.plot.style import INTERVAL, PLAIN
from mfam.results.fit import Fit
from mfam.results.opening import Model, Saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most rows of a forest plot.
_MOST_ROWS = 200


def forest(
    result: Fit | Model | Saved, *, cross_traits: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """A forest plot: estimates and intervals, a row for each role pair, scheme or trait.

    The most precise block of a fit comes first.

    Args:
        result: A fit or a model; or any result with `estimate`, `lower` and `upper`, such as that
            of `compare_schemes`, `heritability` or `slopes`; or its file.
        cross_traits: Whether to show the correlations between different traits as well.
        ax: The axes to draw on.
    """
    data = style.check(style.as_dataset(result), INTERVAL, "compare_schemes()")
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
    ax.set(ylim=(len(rows) - 0.5, -0.5))
    name = f"{estimate_name(data, cross_traits)}, with {style.level(data.attrs)}interval"
    ax.set_xlabel(qualified(name, data), **PLAIN)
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
        if same.any() and (rows["estimate"][same] == 1).all() and not same.all():
            # A matrix of correlations within individuals says all that it has above its diagonal.
            order = {trait: n for n, trait in enumerate(rows["trait_a"].unique())}
            parts = parts[rows["trait_a"].map(order) < rows["trait_b"].map(order)]
        elif same.any() and not cross_traits:
            parts = parts[same]
    if "roles" in parts:
        width = (rows["upper"] - rows["lower"]).fillna(np.inf)[parts.index]
        typical = width.groupby(parts["roles"]).transform("median")
        parts = parts.loc[typical.sort_values(kind="stable").index]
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
