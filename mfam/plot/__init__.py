"""Figures. Each function draws on `ax`, or on a new figure of a fitting size, and returns the Axes.

They need the extra `mfam[plot]`.
"""

from mfam.plot.decay import decay
from mfam.plot.estimates import forest, heatmap
from mfam.plot.weighting import efficiency, sizes, weights

__all__ = ["decay", "efficiency", "forest", "heatmap", "sizes", "weights"]
