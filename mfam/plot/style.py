"""The colours, axes, legends and checks that the figures have in common."""

from collections.abc import Iterable, Sequence
from functools import partial
from math import ceil
from typing import TYPE_CHECKING, Any
from zlib import crc32

import xarray as xr

from mfam._errors import InputError, listing, require
from mfam.results.fit import Fit
from mfam.results.opening import Model, opened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Okabe and Ito's colours, which readers with any colour vision can tell apart; grey for yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
_DASHES = ("-", "--", "-.", ":")
#: The colours of users' own schemes.
_CUSTOM_COLOURS = ("#332288", "#882255", "#117733", "#999933", "#AA4499", "#44AA99", "#661100")
#: A scheme's place here sets its look, so that the schemes of one kind of block differ.
_SCHEMES = (
    *("anova", "individual", "eliasziw", "smith", "srivastava", "pairwise", "family"),
    *("ensemble", "pairwise_unbiased", "pairwise_pooled", "class_a", "", "", "", "", "class_b"),
)
#: The dash patterns of the most efficient schemes, which are all drawn in black.
_EFFICIENT_DASHES = {"adaptive": "-", "ml": "--", "reml": ":"}
#: The variables of a result that has confidence intervals.
INTERVAL = ("estimate", "lower", "upper")
#: Text properties under which users' names are never read as mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_figure(width: float, height: float) -> "Figure":
    """A figure of so many inches, which a notebook draws once even if a cell ends with it."""
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    figure: Figure = pyplot.figure(figsize=(width, height), layout="constrained")
    if "inline" in pyplot.get_backend():
        # IPython calls this as it displays the figure. When the cell ends, it draws all open ones.
        figure._repr_mimebundle_ = partial(_close, figure)  # type: ignore[attr-defined]
    return figure


def _close(figure: "Figure", **_: object) -> None:
    require("matplotlib.pyplot", "plot", "Plotting").close(figure)


def axes(ax: "Axes | None", width: float, height: float) -> "Axes":
    """The user's axes, or new ones of so many inches."""
    if ax is None:
        (ax,) = panels(1, 1, width, height)[1]
    return ax


def panels(
    number: int, most_across: int, width: float, height: float, beside: float = 0
) -> tuple["Figure", list["Axes"]]:
    """A figure with evenly filled rows of axes of so many inches, and room beside them."""
    n_rows = ceil(number / max(most_across, 1))
    n_columns = ceil(number / n_rows)
    figure = new_figure(n_columns * width + beside, n_rows * height)
    all_axes = [figure.add_subplot(n_rows, n_columns, place + 1) for place in range(number)]
    for ax in all_axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, all_axes


def line(number: int) -> dict[str, Any]:
    """The colour and dash pattern of the numbered line. Lines differ in greyscale too."""
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def scheme(name: str) -> dict[str, Any]:
    """A scheme's line style, which follows from its name alone. The most efficient are black."""
    if name in _EFFICIENT_DASHES:
        return {"color": "black", "linestyle": _EFFICIENT_DASHES[name], "linewidth": 2}
    if name in _SCHEMES:
        return line(_SCHEMES.index(name))
    return {
        "color": _CUSTOM_COLOURS[crc32(name.encode()) % len(_CUSTOM_COLOURS)],
        "linestyle": (0, (5, 1, 1, 1, 1, 1)),
    }


def legend(ax: "Axes", handles: Sequence[Any], labels: Iterable[object], **options: Any) -> None:
    """A legend, by default beside the axes. It also shows labels that start with an underscore."""
    options = options or {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    box = ax.legend(handles, ["-"] * len(handles), **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=str(label), **PLAIN)


def title(data: xr.Dataset | xr.DataArray) -> str:
    """A title made of a result's two roles; empty if it names none."""
    return "-".join(str(data.attrs[key]) for key in ("role_a", "role_b") if key in data.attrs)


def level(attrs: dict[str, float]) -> str:
    """A result's confidence level, to stand before the word "interval"."""
    return f"{100 * attrs['level']:g}% " if "level" in attrs else ""


def as_dataset(result: object) -> Any:
    """A fit's `to_xarray()`, a model's components, or the Dataset in a file; or else the result."""
    if isinstance(result, Fit):
        return result.to_xarray()
    return result.components() if isinstance(result, Model) else opened(result)


def check(data: object, variables: Sequence[str], source: str) -> xr.Dataset:
    """Return `data` if it is a Dataset with these variables. The error suggests `source`."""
    if not isinstance(data, xr.Dataset) or not set(variables) <= set(data.data_vars):
        raise InputError(f"Expected a Dataset with {listing(variables)}, such as {source} gives.")
    return data
