"""All the results of a mixed model as one Dataset, and the way back to each of them."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

#: The prefix of each part's variables in the whole, and the names that its dimensions have there.
#: The components keep their own names, so whatever takes them takes the whole.
_PARTS: dict[str, dict[str, str]] = {
    "phenotypic": {},
    "slope": {"trait": "response"},
    "record": {"trait": "response"},
    "goodness": {"trait": "response"},
    "effect": {"trait": "effect_trait", "id": "effect_id", "component": "effect_component"},
    "check": {},
}


def whole_model(components: xr.Dataset, parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """The components with some other parts. An `estimate` takes the bare name of its part."""
    whole = components
    for prefix, part in parts.items():
        names = {str(name): f"{prefix}_{name}" for name in part.data_vars}
        names |= {"estimate": f"{prefix}s" if prefix == "effect" else prefix}
        names = {old: new for old, new in (names | _PARTS[prefix]).items() if old in part.variables}
        if all(part.sizes.values()):  # netCDF has no room for an empty dimension.
            renamed = part.rename(names)
            whole = whole.assign_coords(renamed.coords).assign(renamed.data_vars)
    return whole


def goodness_in(whole: xr.Dataset) -> xr.Dataset:
    """The goodness of fit that a `whole_model` holds. Any other Dataset is returned as it is."""
    names = [str(name) for name in whole.data_vars if str(name).startswith("goodness_")]
    if not names:
        return whole
    renamed = {name: name.removeprefix("goodness_") for name in names} | {"response": "trait"}
    return whole[names].rename(renamed)


def end_to_end(effects: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Several components' predicted effects, with a row on `effect` for each level of each."""
    parts = [
        part.rename_dims(id="effect")
        .drop_indexes("id")
        .assign_coords(component=("effect", np.full(part.sizes["id"], name, dtype=object)))
        for name, part in effects.items()
    ]
    return xr.concat(parts, "effect", join="outer") if parts else xr.Dataset()
