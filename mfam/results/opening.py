"""A result in any of its forms: the fitted object, its Dataset, or the file that holds that."""

import os
from typing import Any, Protocol, TypeAlias, runtime_checkable

import xarray as xr

from mfam._errors import InputError, quoted
from mfam.results.fit import Fit


@runtime_checkable
class Model(Protocol):
    """A fitted model that has variance components of its own, as a `MixedModel` has."""

    def components(self, level: float = 0.95) -> xr.Dataset:
        """Its components."""

    def component_cov(self) -> xr.DataArray:
        """Their sampling covariance."""

    def goodness_of_fit(self) -> xr.Dataset:
        """Its observed and expected correlations. A `Fit` has methods of the other two names."""


#: A Dataset, or the path of its netCDF file.
Saved: TypeAlias = xr.Dataset | str | os.PathLike[str]


def opened(given: Any) -> Any:
    """The Dataset in a file, if that is a path; and anything else as it is."""
    if not isinstance(given, str | os.PathLike):
        return given
    if not os.path.isfile(given):
        raise InputError(f"There is no file {quoted(os.fspath(given))}.")
    try:
        return xr.load_dataset(given)
    except (OSError, TypeError, ValueError):
        raise InputError(
            f"{quoted(os.fspath(given))} is no netCDF file. Save a result with "
            "to_xarray().to_netcdf(path)."
        ) from None


def has_components(given: object) -> bool:
    """Whether an `opened` result is a mixed model, or a Dataset of variance components."""
    if not isinstance(given, xr.Dataset):
        return isinstance(given, Model)
    return "component" in given.dims and given["component"].dtype.kind != "i"


def components_of(given: Model | Saved, level: float | None = None) -> xr.Dataset:
    """The Dataset of variance components that a result is, or has.

    Args:
        level: The confidence level that is wanted; by default, whichever it has.
    """
    if isinstance(given := opened(given), Model):
        return given.components(level or 0.95)
    if isinstance(given, Fit):
        raise InputError(
            "A fit of correlations has no components. Use mfam.genetics.variance_components(fit)."
        )
    if not has_components(given):
        raise InputError(
            "Expected a mixed model, or the Dataset of variance_components with its dimension "
            "'component'. To pick a component, use a list: sel(component=['A'])."
        )
    assert isinstance(given, xr.Dataset)
    if level not in (None, held := given.attrs.get("level", level)):
        raise InputError(f"These components have {held:.0%} limits. Give level={held:g}, or refit.")
    return given
