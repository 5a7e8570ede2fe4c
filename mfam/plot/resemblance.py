"""How the resemblance of relatives falls off with kinship; and how a model expects it to."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError, choose
from mfam.inference.intervals import quantile
from mfam.mixed.model import MixedModel
from mfam.pedigree.kinds import RELATIONSHIPS
from mfam.plot import style
from mfam.plot.quantities import qualified
from mfam.plot.style import PLAIN
from mfam.results.fit import Fit
from mfam.results.opening import Saved
from mfam.results.saved_model import goodness_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The markers of the relationships in a plot of decay.
_MARKERS = "osD^vPX<>ph*"
#: The labels of the coefficients of relationship.
_TICKS = {0: "0", 1 / 8: "1/8", 1 / 4: "1/4", 1 / 2: "1/2", 1: "1"}
#: The confidence level of observed correlations, and the mark of expected ones.
_LEVEL = 0.95
_EXPECTED: dict[str, Any] = {"marker": "|", "linestyle": "", "color": "black", "ms": 10, "mew": 1.4}


def decay(
    fit: Fit | MixedModel | Saved,
    *,
    traits: str | Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each trait's correlation in each relationship, against the coefficient of relationship.

    For a mixed model there is a row for each relationship, from the closest down, with the observed
    correlations of its `goodness_of_fit` and those that it expects.

    Otherwise, if additive genes alone make relatives alike, a trait's points lie on a line through
    zero, whose slope is the heritability. The line that is drawn weights each point by its
    precision, and is a guide to the eye: `genetics.variance_components` estimates the slope and
    tests the line. Points with the same coefficient stand side by side.

    Args:
        fit: From `estimate_relatives`, or its `to_xarray()`; or from `mixed_model`, or its
            `goodness_of_fit()` or `to_xarray()`. Or the file of one of those.
        traits: Which traits to draw, seven at most. By default, all.
        ax: The axes to draw on.
    """
    data = fit.goodness_of_fit() if isinstance(fit, MixedModel) else style.as_dataset(fit)
    if isinstance(data, xr.Dataset) and "expected" in (data := goodness_in(data)):
        return _against_model(data, traits, ax)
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
    names = _chosen(traits, list(rows["trait_a"].unique()))
    rows = pd.concat([rows[rows["trait_a"] == name] for name in names], ignore_index=True)
    unsplit = rows["relationship"].str.extract(f"^({'|'.join(RELATIONSHIPS)})", expand=False)
    return rows.assign(coefficient=[RELATIONSHIPS[name].coefficients.additive for name in unsplit])


def _against_model(
    data: xr.Dataset, traits: str | Sequence[str] | None, ax: "Axes | None"
) -> "Axes":
    """A row for each relationship, with each trait's observed and expected correlations."""
    from matplotlib.lines import Line2D

    data = data.expand_dims("trait") if "trait" not in data.dims else data
    names = _chosen(traits, list(map(str, data["trait"].values)))
    data = data.sel(trait=names, comparison=(data["statistic"] == "correlation").values)
    if not (n_rows := data.sizes["comparison"]):
        raise InputError("The study has too few relatives for a correlation to be drawn.")
    ax = style.axes(ax, 6.8, n_rows * (0.12 + 0.15 * len(names)) + 1.5)
    step, handles = min(0.3, 0.75 / len(names)), {}
    for number, name in enumerate(names):
        own, colour = data.sel(trait=name), style.line(number)["color"]
        place = np.arange(n_rows) + step * (number - (len(names) - 1) / 2)
        observed = own["observed"].values.clip(-0.999, 0.999)
        reach = quantile(_LEVEL) * own["se"].values / (1 - observed**2)
        limits = np.tanh(np.arctanh(observed) + np.outer([-1, 1], reach))
        ax.hlines(place, *limits, color=colour, linewidth=1.2)
        marker = _MARKERS[number]
        handles[name] = ax.plot(own["observed"], place, marker, color=colour, ms=5)[0]
        ax.plot(own["expected"], place, **_EXPECTED)
    relatedness = data["relatedness"].values
    for boundary in np.flatnonzero(np.diff(relatedness)):
        ax.axhline(boundary + 0.5, color="0.88", linewidth=0.8, zorder=0)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(n_rows), data["group"].values, size=9, **PLAIN)
    ax.set(ylim=(n_rows - 0.5, -0.5), xlabel=f"correlation, with {_LEVEL:.0%} interval")
    ax.tick_params(axis="y", length=0)
    margin = ax.secondary_yaxis("right")
    counts = zip(data["n"].min("trait").values, data["n"].max("trait").values, strict=True)
    pairs = ["\u2013".join(dict.fromkeys(f"{n:,}" for n in ends)) for ends in counts]
    margin.set_yticks(range(n_rows), [f"{text} pairs" for text in pairs], size=8, color="0.35")
    margin.spines["right"].set_visible(False)
    margin.tick_params(length=0)
    observed_labels = [f"{name}, observed" for name in names] if len(names) == 1 else names
    style.legend(
        ax,
        [*handles.values(), Line2D([], [], **_EXPECTED)],
        [*observed_labels, f"expected by {data.attrs.get('model', 'the model')}"],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=min(len(names) + 1, 4),
        frameon=False,
        fontsize=9,
        handletextpad=0.1,
        columnspacing=1,
        borderaxespad=0,
    )
    return ax


def _chosen(traits: str | Sequence[str] | None, names: list[str]) -> list[str]:
    """The traits to draw, of those that there are."""
    if traits is not None:
        chosen = [traits] if isinstance(traits, str) else traits
        names = [choose("trait", name, names) for name in chosen]
    if not 0 < len(names) <= len(style.COLOURS):
        raise InputError(
            f"plot.decay draws 1 to {len(style.COLOURS)} traits, not {len(names):,}. "
            "Name some in traits=."
        )
    return names
