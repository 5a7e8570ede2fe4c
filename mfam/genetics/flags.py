"""Results in which a doubtful value is flagged, and never clipped."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mfam._notes import Note, announced, doubt
from mfam._typing import Bools, Floats, Pair
from mfam.results.fit import Fit

NO_SE = doubt("no_se", "no standard error, as the estimates are not a possible covariance")


def block_attrs(fit: Fit, pair: Pair, level: float) -> dict[str, Any]:
    """The attributes of a genetic result that comes from one block."""
    return fit._block_attrs(fit._view(pair)) | {"level": level}


def flagged_dataset(
    values: Mapping[str, Floats],
    flags: Mapping[Note, Bools],
    coords: Mapping[str, Sequence[Any]],
    attrs: Mapping[str, Any],
    notes: Sequence[Note] = (),
) -> xr.Dataset:
    """A Dataset of some values and `flagged`. Each note that concerns any of them is announced."""
    labels, notes = list(coords.values()), list(notes)
    shape = tuple(map(len, labels))
    flags = {reason: np.broadcast_to(flagged, shape) for reason, flagged in flags.items()}
    for reason, flagged in flags.items():
        cells = np.argwhere(np.triu(flagged) if "trait_b" in coords else flagged)
        names = [
            "~".join(str(axis[c]) for axis, c in zip(labels, cell, strict=True)) for cell in cells
        ]
        notes += [reason.about(names)] if names else []
    variables = {**values, "flagged": np.logical_or.reduce(list(flags.values()))}
    data = {name: (tuple(coords), array) for name, array in variables.items()}
    return xr.Dataset(data, coords, {**attrs, **announced(notes)})
