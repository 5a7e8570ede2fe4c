"""Figures of estimates with their intervals: forest plots, and decay with kinship."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError, choose
from mfam.pedigree.kinds import RELATIONSHIPS
from mfam.plot import style
from mfam.plot.quantities import estimate_name, qualified
from mfam.plot.style import INTERVAL, PLAIN
from mfam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most rows of a forest plot.
_MOST_ROWS = 200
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
    name = f"correlation between relatives, with {style.level(data.attrs)}interval"
    ax.set(xlabel="coefficient of relationship", ylabel=qualified(name, data))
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
