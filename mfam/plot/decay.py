"""How resemblance falls off with the share of genes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError, choose
from mfam.pedigree.kinds import RELATIONSHIPS
from mfam.plot import style
from mfam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vPX<>ph*"
_TICKS = {0: "0", 1 / 8: "1/8", 1 / 4: "1/4", 1 / 2: "1/2", 1: "1"}


def decay(
    fit: Fit | xr.Dataset, *, traits: str | Sequence[str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Each trait's correlation in each relationship, against the share of genes.

    If additive genes alone make relatives alike, a trait's points lie on a line through zero, whose
    slope is the heritability. The line that is drawn weights each point by its precision, and is a
    guide to the eye: `genetics.variance_components` estimates the slope and tests the line. Points
    with the same share stand side by side.

    Args:
        fit: From `estimate_relatives`; or its `to_xarray()`, which may be opened from a file.
        traits: Which traits to draw, seven at most. By default, all.
        ax: The axes to draw on.
    """
    data = fit.to_xarray() if isinstance(fit, Fit) else fit
    rows = _rows(style.check(data, ["estimate", "se", "lower", "upper"], "fit.to_xarray()"), traits)
    ax = style.axes(ax, 7.6, 4.2)
    from matplotlib.lines import Line2D

    blocks = rows["relationship"].unique()
    markers = {name: _MARKERS[place % len(_MARKERS)] for place, name in enumerate(blocks)}
    beside = rows.groupby("share")["share"]
    crowd = beside.transform("size")
    rows["x"] = rows["share"] + (beside.cumcount() - (crowd - 1) / 2) * np.fmin(0.014, 0.1 / crowd)
    ends, handles = np.array([0, rows["x"].max() + 0.02]), {}
    ax.axhline(0, color="0.6", linewidth=0.8)
    for number, (trait, own) in enumerate(rows.groupby("trait_a", sort=False)):
        line = style.line(number)
        weight = (own["share"] / own["se"] ** 2).where(own["se"] > 0, 0)
        slope = weight @ own["estimate"] / (weight @ own["share"] or np.nan)
        handles[f"{trait}"] = ax.plot(ends, slope * ends, linewidth=1, **line)[0]
        ax.vlines(own["x"], own["lower"], own["upper"], colors=line["color"], linewidth=1)
        for name, point in own.groupby("relationship"):
            ax.plot(point["x"], point["estimate"], markers[name], color=line["color"], ms=5)
    look: dict[str, Any] = {"color": "0.3", "linestyle": "", "ms": 5}
    shapes = [Line2D([], [], marker=marker, **look) for marker in markers.values()]
    style.legend(ax, [*handles.values(), *shapes], [*handles, *markers])
    ticks = [share for share in _TICKS if share <= ends[1]]
    ax.set_xticks(ticks, [_TICKS[share] for share in ticks])
    ax.set(xlabel="share of genes", ylabel=f"correlation and {style.level(data.attrs)}interval")
    return ax


def _rows(data: xr.Dataset, traits: str | Sequence[str] | None) -> pd.DataFrame:
    """Each chosen trait with itself, and the share of genes in its relationship."""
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
    whole = rows["relationship"].str.extract(f"^({'|'.join(RELATIONSHIPS)})", expand=False)
    return rows.assign(share=[RELATIONSHIPS[name].shares.additive for name in whole])
