"""`derive`: any function of a result's matrices, with its standard error, limits and p-value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mfam._errors import InputError, choose, listing
from mfam._linalg import divide
from mfam._notes import Note, announced, doubt, fact
from mfam._progress import shown
from mfam._typing import Floats, Ints
from mfam.inference import intervals
from mfam.inference.derived import Derived
from mfam.inference.regions import RecoveredRegion, Region
from mfam.mixed.intervals import ROUGH, ProfileRegion
from mfam.mixed.model import MixedModel, mixed_result
from mfam.mixed.result import MixedResult
from mfam.results.fit import Fit, fit_data
from mfam.results.fit_data import FitData
from mfam.results.joint import indefiniteness, joint_covariance, need_cross_traits
from mfam.results.opening import Saved, opened
from mfam.results.saved_components import SavedComponents
from mfam.results.source import IntervalOptions
from mfam.results.tables import DEFAULT_INTERVAL, EntryTable, add_intervals
from mfam.results.variance import same_trait
from mfam.results.views import View, Which

#: The level of the limits from which a p-value is recovered.
_USUAL_LEVEL = 0.95
_CUT_SHORT = doubt(
    "undefined",
    "the function has no value, or no bound, at some matrices that fit the data, so a limit is "
    "infinite or stops where the function does",
    "Is a denominator or a root near zero?",
)


class _Matrix(NamedTuple):
    """A labelled array whose cells are `units` times some of theta, or `constant` at a -1."""

    labels: xr.DataArray
    numbers: Ints
    units: Floats | float = 1.0
    constant: float = 0.0

    def at(self, theta: Floats) -> xr.DataArray:
        cells = np.where(self.numbers >= 0, theta[self.numbers], self.constant) * self.units
        return self.labels.copy(deep=False, data=cells)


@dataclass(frozen=True, eq=False)
class _Arguments:
    """The matrices that a function takes, and the confidence region of theta at any level."""

    matrices: Sequence[_Matrix]
    region: Callable[[float], Region]
    attrs: dict[str, Any]
    notes: Sequence[Note]


def derive(
    fit: Fit | MixedModel | Saved,
    function: Callable[..., Any],
    *matrices: Which,
    level: float = 0.95,
) -> xr.Dataset:
    """Any smooth function of a result's matrices, with its standard error, limits and p-value.

    The standard error is the delta method's, from the joint covariance of every entry. The limits
    are the function's extremes in the confidence region, so they need not be symmetric; for a mixed
    model they are profile-likelihood limits. The p-value tests that the value is zero, with the
    standard error that its 95% limit on that side implies.

    Args:
        fit: Any `Fit`; a `MixedModel`; or variance components that have their `cov`, as the
            `to_xarray()` of a model has; or the file of those.
        function: It takes the matrices as DataArrays, and returns a number or an array.
        matrices: Their names. Of a `Fit`: blocks or entries, such as `"mother-child"`; or a role
            alone, or `"phenotypic"`, for the correlations within an individual. Otherwise
            components, such as `"A"`, which are covariances in the traits' units.
        level: The confidence level.

    Returns:
        `estimate`, `se`, `lower`, `upper` and `p_value`, in the shape that the function returns.

    Examples:
        >>> import mfam
        >>> model = mfam.mixed_model(mfam.datasets.simulated_nests(), random="nest", adjust="sex")
        >>> without_nests = mfam.derive(model, lambda A, E: A / (A + E), "A", "E")
        >>> without_nests.estimate.values.diagonal().round(2)
        array([0.41, 0.44])
    """
    intervals.upper_tail(level)
    if not callable(function) or not matrices:
        raise InputError(
            "Give a function, and then the names of the matrices that it takes, as in "
            "derive(model, lambda A, E: A / (A + E), 'A', 'E')."
        )
    with shown(not isinstance(fit, MixedModel) or mixed_result(fit).fit.progress):
        return _derived(_arguments(opened(fit), matrices), function, level)


def _derived(arguments: "_Arguments", function: Callable[..., Any], level: float) -> xr.Dataset:
    z = intervals.quantile(_USUAL_LEVEL)
    usual = arguments.region(_USUAL_LEVEL)
    layout = _layout(_call(function, arguments.matrices, usual.theta))

    def values(theta: Floats) -> Floats:
        result = np.asarray(_call(function, arguments.matrices, theta)).ravel()
        return np.broadcast_to(np.where(np.isreal(result), result.real, np.nan), layout.size)

    used = np.unique(np.concatenate([m.numbers[m.numbers >= 0] for m in arguments.matrices]))
    derived = Derived(values, usual.theta, usual.covariance, used)
    estimate, se, limits = derived.estimate, derived.se, derived.limits(usual)
    near = np.where(estimate > 0, *limits.values)
    # A limit of zero is the end of a range, and says nothing of the error.
    at_end = (np.abs(near) < 1e-3 * se) | np.isinf(near)
    error = np.where(at_end, np.maximum(se, np.abs(estimate) / z), np.abs(estimate - near) / z)
    p_value = np.where(se > 0, intervals.p_value(divide(estimate, error)), np.nan)
    if level != _USUAL_LEVEL:
        limits = derived.limits(arguments.region(level))
    notes = list(arguments.notes)
    if (places := np.flatnonzero(limits.cut_short.any(axis=0))).size:
        notes.append(
            _CUT_SHORT.about(_cell_names(layout, places), "" if layout.ndim else "this quantity")
        )
    if limits.approximate.any():
        notes.append(
            fact("approximate_limits", "The profile could not be followed to every limit.")
        )
    columns = estimate, se, *limits.values, p_value
    variables = {
        name: layout.copy(data=column.reshape(layout.shape))
        for name, column in zip(
            ("estimate", "se", "lower", "upper", "p_value"), columns, strict=True
        )
    }
    attrs = arguments.attrs | {"level": level, "quantity": "derived quantity"}
    return xr.Dataset(variables, attrs=attrs | announced(notes))


def _call(function: Callable[..., Any], matrices: Sequence[_Matrix], theta: Floats) -> Any:
    """The function's result at a theta; NaN, if it meets a singular matrix."""
    try:
        with np.errstate(all="ignore"):
            return function(*(matrix.at(theta) for matrix in matrices))
    except (np.linalg.LinAlgError, ZeroDivisionError):
        return np.nan


def _layout(result: Any) -> xr.DataArray:
    """An array with the dimensions and labels of a function's result."""
    values = None if isinstance(result, xr.Dataset) else np.asarray(result)
    if values is None or values.dtype.kind not in "fciu" or not values.size:
        raise InputError(
            f"The function must return a number or an array, not {type(result).__name__}."
        )
    return xr.DataArray(result if hasattr(result, "to_numpy") else values, attrs={})


def _cell_names(layout: xr.DataArray, places: Ints) -> list[str]:
    """Some cells of an array, by their labels or else their positions."""
    labels = list(product(*(layout[dim].to_numpy().tolist() for dim in layout.dims)))
    return ["~".join(map(str, labels[place])) for place in places]


def _arguments(fit: object, names: Sequence[Which]) -> _Arguments:
    if isinstance(fit, Fit):
        return _of_correlations(fit_data(fit), names)
    if isinstance(fit, MixedModel):
        return _of_model(mixed_result(fit), names)
    if isinstance(fit, xr.Dataset) and "component" in fit.dims:
        return _of_components(fit, names)
    raise InputError(
        f"derive takes a Fit itself, a MixedModel or variance components, not this "
        f"{type(fit).__name__}. Fit again with mfam.estimate, or save a model's to_xarray()."
    )


def _of_correlations(fit: FitData, names: Sequence[Which]) -> _Arguments:
    """theta holds the entries of each distinct block in turn."""
    tables: list[EntryTable] = []
    matrices = []
    for name in names:
        view, table, cells = _block(fit, name)
        start = sum(len(earlier.entries) for earlier in tables)
        tables.append(table)
        labels = view.dataset({"cells": view.index}, {})["cells"].rename(None)
        matrices.append(_Matrix(labels, np.where(cells >= 0, start + cells, -1), constant=1.0))
    traits = {
        fit.settings.traits[role][t] for b in tables for role, ts in b.entries.slots for t in ts
    }
    if len(traits) > 1:
        need_cross_traits(fit.source, "A function of several traits")
    estimate = np.concatenate([table.estimate for table in tables])
    covariance = joint_covariance(fit.source, [table.entries for table in tables])
    known = np.isfinite(estimate + covariance.diagonal())
    covariance = np.where(np.outer(known, known), covariance, 0)

    def region(level: float) -> Region:
        blocks = add_intervals(tables, level, DEFAULT_INTERVAL, IntervalOptions())
        limits = np.hstack([block.limits for block in blocks])
        return RecoveredRegion(np.where(known, estimate, np.nan), covariance, limits)

    notes = [note for table in tables for note in table.notes] + indefiniteness(covariance)
    return _Arguments(matrices, region, fit.attrs(), notes)


def _block(fit: FitData, name: Which) -> tuple[View, EntryTable, Ints]:
    """The view that a name stands for, its entries, and each cell's place among those; or -1."""
    if name == "phenotypic" or (
        not fit.settings.by_relationship and name in list(fit.settings.traits)
    ):
        return fit.within_individual(None if name == "phenotypic" else str(name))
    view = fit.view(name)
    return view, fit.table(view), view.index


def _of_model(result: MixedResult, names: Sequence[Which]) -> _Arguments:
    fit, random = result.fit, result.fit.random
    places = [random.names.index(choose("component", name, random.names)) for name in names]
    units = np.where(fit.blank, np.nan, random.units[random.numbers] * np.outer(fit.sd, fit.sd))
    labels = _trait_matrix(random.groups.labels)
    matrices = [_Matrix(labels, random.numbers[c], units[c]) for c in places]
    notes = _on_scale(names, random.in_total[places], random.groups.labels)
    if not fit.converged:
        notes.append(doubt("not_converged", "The fit has not converged."))
    return _Arguments(
        matrices, partial(ProfileRegion.of, fit, last_step=ROUGH), result.attrs(), notes
    )


def _of_components(parts: xr.Dataset, names: Sequence[Which]) -> _Arguments:
    saved = SavedComponents(parts)
    places = [saved.names.index(choose("component", name, saved.names)) for name in names]
    labels = _trait_matrix(saved.traits)
    matrices = [_Matrix(labels, saved.numbers[c], saved.units[c]) for c in places]
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = same_trait(saved.parts["estimate"]) / same_trait(saved.parts["covariance"])
    notes = _on_scale(names, weights[places], saved.traits)
    if "loglik" in parts.attrs:
        finding = "From a saved mixed model, the limits only approximate the profile likelihood."
        notes.append(
            fact("approximate_limits", finding, "Give the model itself for the exact ones.")
        )
    attrs = {name: value for name, value in parts.attrs.items() if not name.startswith("note")}
    return _Arguments(matrices, saved.region, attrs, notes)


def _trait_matrix(traits: Sequence[str]) -> xr.DataArray:
    coords = {"trait_a": list(traits), "trait_b": list(traits)}
    return xr.DataArray(np.zeros((len(traits), len(traits))), coords, tuple(coords))


def _on_scale(names: Sequence[Which], weights: Floats, traits: Sequence[str]) -> list[Note]:
    """A warning if the total variance is not the plain sum of some components.

    Args:
        weights: What each counts for in the total, on (component, trait); up to a factor by trait.
    """
    for trait, column in zip(traits, weights.T, strict=True):
        counted = {n: w for n, w in zip(names, column, strict=True) if np.isfinite(w) and w > 0}
        if counted and max(counted.values()) > 1.03 * min(counted.values()):
            unit = counted.get("E", min(counted.values()))
            terms = " + ".join(f"{weight / unit:.3g} {name}" for name, weight in counted.items())
            finding = (
                f"The total variance of {listing([trait])} counts these components as {terms}, "
                "but the function gets them as they are in `covariance`."
            )
            return [doubt("unequal_scales", finding, "For a proportion, use those factors in it.")]
    return []
