"""What the genetic results from one block have in common."""

from typing import Any

from mfam._notes import doubt
from mfam._typing import Pair
from mfam.results.fit import Fit

NO_SE = doubt("no_se", "no standard error, as the estimates are not a possible covariance")


def block_attrs(fit: Fit, pair: Pair, level: float) -> dict[str, Any]:
    """The attributes of a genetic result that comes from one block."""
    return fit._block_attrs(fit._view(pair)) | {"level": level}
