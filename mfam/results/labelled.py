"""The sampling covariance, covariance components, slopes and checks of a fit, with labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mfam._notes import announced
from mfam.inference import intervals
from mfam.results.joint import check_size, indefiniteness, joint_covariance, need_cross_traits
from mfam.results.source import CheckResult, HasTotals, Slopes, Source
from mfam.results.views import View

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


def slopes(fitted: Slopes, traits: Sequence[str], level: float) -> xr.Dataset:
    """Some slopes in the units of the data, with their limits and p-values."""
    coords = {"covariate": list(fitted.covariates), "trait": list(traits)}
    if fitted.families is not None:
        coords["family"] = list(fitted.families)
    estimate, se, df = (fitted.values[name] for name in ("estimate", "se", "df"))
    reach = se * intervals.quantile(level, np.nan_to_num(df, nan=1))
    p_value = intervals.p_value(estimate / np.where(se > 0, se, np.nan), df=df)
    columns = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    columns |= {"p_value": p_value} | {n: v for n, v in fitted.values.items() if n != "df"}
    variables = {
        name: (("family", "covariate", "trait")[-values.ndim :], values.copy())
        for name, values in columns.items()
    }
    attrs = {"level": level, "quantity": "slope"}
    if np.isnan(estimate).any():
        attrs["notes"] = "NaN marks a slope that is not fitted, or that the data do not determine."
    return xr.Dataset(variables, coords, attrs)


def diagnostics(checks: Sequence[CheckResult]) -> pd.DataFrame:
    """A table with a row for each check of a fit's assumptions."""
    rows = [(c.figure, c.verdict, c.note.finding, c.note.remedy) for c in checks]
    names = pd.Index([check.name for check in checks], name="check")
    return pd.DataFrame(rows, names, ["figure", "verdict", "finding", "advice"])
