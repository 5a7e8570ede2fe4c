"""The sampling covariance, covariance components, slopes and checks of a fit, with labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError
from mfam._notes import announced
from mfam.results.joint import check_size, indefiniteness, joint_covariance, need_cross_traits
from mfam.results.source import CheckResult, HasSlopes, HasTotals, Source
from mfam.results.views import Traits, View

#: The dimensions of the second block in a covariance, by those of the first.
_SECOND = {"trait_a": "trait_c", "trait_b": "trait_d"}


def covariance(source: Source, first: View, second: View, attrs: Mapping[str, Any]) -> xr.DataArray:
    """The covariance of two views' cells; without cross traits, trait by trait."""
    notes = []
    if not source.settings.cross_traits:
        traits = source.settings.traits
        second = second.aligned(first)
        if (
            not first.whole
            and len({traits[v.entries.pair[0]][v.entries.i[0]] for v in (first, second)}) > 1
        ):
            need_cross_traits(source, "The covariance between two traits")
        values = source.covariance(first.cells, second.cells, paired=True).reshape(
            first.index.shape
        )
        labels = dict(first.labels)
    else:
        check_size(
            first.index.size * second.index.size, "Name single entries, or fit fewer traits."
        )
        if first.whole and second.whole and first.entries.pair == second.entries.pair:
            distinct = joint_covariance(source, [first.entries])
            notes = indefiniteness(distinct)
        else:
            distinct = source.covariance(first.entries, second.entries)
        values = distinct.take(first.index, axis=0).take(second.index, axis=-1)
        labels = {**first.labels, **{_SECOND[dim]: names for dim, names in second.labels.items()}}
    coords = {dim: list(names) for dim, names in labels.items()}
    return xr.DataArray(values, coords, tuple(coords), "cov", {**attrs, **announced(notes)})


def components(source: Source, view: View, attrs: Mapping[str, Any]) -> xr.Dataset:
    """A block's covariances: whole matrices where there are such, and else entry by entry."""
    cells, step = view.cells, -1 if view.flipped else 1
    cross, *totals = source.components(cells)
    if cells.intraclass and source.settings.cross_traits:
        # A cell below the diagonal is stored as its mirror image.
        below = np.tri(len(view.index), k=-1, dtype=bool).ravel()
        totals = list(np.where(below, totals[::-1], totals))
    total_a, total_b = totals[::step]
    dataset = view.dataset({"cross": cross, "total_a": total_a, "total_b": total_b}, attrs)
    matrices = None
    if isinstance(source, HasTotals) and source.settings.cross_traits:
        matrices = source.totals(cells.pair)
    if matrices is not None:
        for name, dim, matrix in zip(
            ("total_a", "total_b"), _SECOND, matrices[::step], strict=True
        ):
            dataset[name] = (dim, _SECOND[dim]), matrix.copy()
            dataset.coords[_SECOND[dim]] = list(view.labels[dim])
    return dataset


def slopes(source: HasSlopes, role: str, traits: Traits) -> xr.Dataset:
    """A role's slopes, in the units of the data."""
    fitted = source.slopes(role)
    if not fitted.covariates:
        raise InputError(f"Role {role!r} is not adjusted for any covariate that varies in it.")
    coords = {"covariate": list(fitted.covariates), "trait": list(traits[role])}
    if fitted.families is not None:
        coords["family"] = list(fitted.families)
    variables = {
        name: (("family", "covariate", "trait")[-values.ndim :], values)
        for name, values in fitted.values.items()
    }
    attrs = {"role": role}
    if any(np.isnan(values).any() for values in fitted.values.values()):
        attrs["notes"] = "NaN marks a slope that the data do not determine."
    return xr.Dataset(variables, coords, attrs)


def diagnostics(checks: Sequence[CheckResult]) -> pd.DataFrame:
    """A table with a row for each check of a fit's assumptions."""
    rows = [(c.figure, c.verdict, c.note.finding, c.note.remedy) for c in checks]
    names = pd.Index([check.name for check in checks], name="check")
    return pd.DataFrame(rows, names, ["figure", "verdict", "finding", "advice"])
