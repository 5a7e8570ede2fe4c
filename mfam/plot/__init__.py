"""Figures, which need the extra `mfam[plot]`.

`components`, `matrices` and `pairs` return a new Figure. The others draw on `ax`, or on a new
figure of a fitting size, and return the Axes.
"""

from mfam.plot.estimates import forest
from mfam.plot.heatmaps import heatmap, matrices
from mfam.plot.people import influence, pairs
from mfam.plot.resemblance import decay
from mfam.plot.variance import components
from mfam.plot.weighting import efficiency, sizes, weights

__all__ = [
    "components",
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
