"""Figures, which need the extra `mfam[plot]`.

`matrices` and `pairs` return a new Figure. The others draw on `ax`, or on a new figure of a fitting
size, and return the Axes.
"""

from mfam.plot.estimates import decay, forest, heatmap, matrices
from mfam.plot.people import influence, pairs
from mfam.plot.weighting import efficiency, sizes, weights

__all__ = [
    "decay",
    "efficiency",
    "forest",
    "heatmap",
    "influence",
    "matrices",
    "pairs",
    "sizes",
    "weights",
]


def __dir__() -> list[str]:
    return __all__
