"""What the figures share. Users' names are never read as mathematics."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from mfam._errors import InputError, listing, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colours, which readers with any colour vision can tell apart; grey for yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
_DASHES = ("-", "--", "-.", ":")
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes(ax: "Axes | None", width: float, height: float) -> "Axes":
    """The user's axes, or new ones of so many inches."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def line(number: int, name: object = None) -> dict[str, Any]:
    """A colour and a dash pattern, so that lines differ in grey too. `adaptive` is always black."""
    if name == "adaptive":
        return {"color": "black", "linewidth": 2}
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def legend(ax: "Axes", handles: Sequence[Any], labels: Iterable[object]) -> None:
    """A legend beside the axes. It also shows the labels that start with an underscore."""
    box = ax.legend(handles, ["-"] * len(handles), loc="upper left", bbox_to_anchor=(1, 1))
    box.set_frame_on(False)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=str(label), **PLAIN)


def title(data: xr.Dataset) -> str:
    """The roles of a result, if it names them."""
    return "-".join(str(data.attrs[key]) for key in ("role_a", "role_b") if key in data.attrs)


def level(attrs: dict[str, float]) -> str:
    """A result's confidence level, to stand before the word "interval"."""
    return f"{100 * attrs['level']:g}% " if "level" in attrs else ""


def check(data: object, variables: Sequence[str], source: str) -> xr.Dataset:
    """Refuse anything but a result with these variables."""
    if not isinstance(data, xr.Dataset) or not set(variables) <= set(data.data_vars):
        raise InputError(f"Expected a Dataset with {listing(variables)}, such as {source} gives.")
    return data
