"""Results in which a doubtful value is flagged, and never clipped."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mfam._errors import listing
from mfam._typing import Bools, Floats, Pair
from mfam.results.fit import Fit
from mfam.results.tables import announce

NO_ERROR = "no error, as the estimates are not a possible covariance"


def block_attrs(fit: Fit, pair: Pair, level: float) -> dict[str, Any]:
    """The attributes of a summary of one block."""
    return fit._block_attrs(fit._view(pair)) | {"level": level}


def flagged_dataset(
    values: Mapping[str, Floats],
    flags: Mapping[str, Bools],
    coords: Mapping[str, Sequence[Any]],
    attrs: Mapping[str, Any],
    notes: Sequence[str] = (),
) -> xr.Dataset:
    """The values and `flagged`, with a warning for each reason that concerns some of them."""
    labels, notes = list(coords.values()), list(notes)
    shape = tuple(map(len, labels))
    flags = {reason: np.broadcast_to(flagged, shape) for reason, flagged in flags.items()}
    for reason, flagged in flags.items():
        cells = np.argwhere(np.triu(flagged) if "trait_b" in coords else flagged)
        names = [
            "~".join(str(own[c]) for own, c in zip(labels, cell, strict=True)) for cell in cells
        ]
        notes += [f"For {listing(names, 3)}: {reason}."] if names else []
    variables = {**values, "flagged": np.logical_or.reduce(list(flags.values()))}
    data = {name: (tuple(coords), array) for name, array in variables.items()}
    return xr.Dataset(data, coords, {**attrs, **announce(notes)})
