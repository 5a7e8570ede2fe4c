"""`compare_fits`: one block in several independent groups."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr
from scipy import special

from mfam._errors import InputError
from mfam._notes import announced
from mfam._roots import solve
from mfam._typing import Floats
from mfam.inference.intervals import on_atanh_scale
from mfam.inference.wald import Outcome
from mfam.results.comparison import Compared, check_independent
from mfam.results.fit import Fit, fit_data
from mfam.results.joint import MOST_NUMBERS, joint_test
from mfam.results.source import IntervalOptions
from mfam.results.tables import DEFAULT_INTERVAL, EntryTable, add_intervals
from mfam.results.views import View, Which


def compare_fits(
    fits: Mapping[str, Fit], pair: Which | None = None, *, level: float = 0.95
) -> xr.Dataset:
    """Set one block side by side in independent groups, and test that it is the same in all.

    The groups may be sites, cohorts or kinds of twins, as from `Families.groupby`. They must share
    no relatives. For the difference between two of them, use `Fit.compare` with `other=`.

    Args:
        fits: Two or more, by name.
        pair: A block or an entry. It may be left out if the fits have one block.
        level: The confidence level.

    Returns:
        `estimate`, `se`, `lower`, `upper` and `n_families` on (group, trait_a, trait_b). For each
        entry, the chi-square `statistic` and the `p_value` of equality. For all the entries at
        once, `block_statistic`, `block_df` and `block_p_value`, which are NaN if the fits have no
        cross traits, or too few families for so many entries.

    Examples:
        >>> import mfam
        >>> galton = mfam.datasets.galton()
        >>> halves = {"first": galton.ids[::2], "second": galton.ids[1::2]}
        >>> fits = {name: mfam.estimate(galton.select(ids=ids)) for name, ids in halves.items()}
        >>> bool(mfam.compare_fits(fits, "father-son").p_value.item() > 0.05)
        True
    """
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(fit, Fit) for fit in fits.values())
    ):
        raise InputError(
            "Give two or more fits of correlations by name, as in {'north': a, 'south': b}. For "
            "mixed models, use mfam.compare_models; or by= for groups."
        )
    by_name = {name: fit_data(fit) for name, fit in fits.items()}
    check_independent([fit.settings for fit in by_name.values()])
    views: list[View] = []
    sides, notes = [], []
    for name, fit in by_name.items():
        try:
            view = fit.view(fit.complete() if pair is None else pair)
            views.append(view.aligned(views[0]) if views else view)
        except InputError as error:
            raise InputError(f"In {name!r}: {error}") from None
        (block,) = add_intervals([fit.table(view)], level, DEFAULT_INTERVAL, IntervalOptions())
        sides.append(Compared.of(views[-1], block))
        notes += [note.within(name) for note in block.notes]
    first, tables = views[0], [side.table for side in sides]
    columns = {
        "estimate": [table.estimate for table in tables],
        "se": [table.se for table in tables],
        "lower": [side.limits[0] for side in sides],
        "upper": [side.limits[1] for side in sides],
        "n_families": [table.counts.n_families.round().astype(int) for table in tables],
    }
    attrs = {"role_a": first.pair[0], "role_b": first.pair[1], "level": level}
    attrs |= {"quantity": "correlation between relatives"}
    attrs |= {"null": f"{first.title} is the same in every group", **announced(notes)}
    groups = {"group": [str(name) for name in fits]}
    result = first.dataset({k: np.array(v) for k, v in columns.items()}, attrs, groups)
    statistic = _homogeneity(tables)
    tests = {"statistic": statistic, "p_value": special.chdtrc(len(fits) - 1, statistic)}
    distinct = np.unique(first.index.ravel(), return_index=True)[1]
    whole = Outcome(statistic[0], len(fits) - 1, tests["p_value"][0])
    if len(distinct) > 1:
        whole = _block_test([EntryTable(table.source, table.entries[distinct]) for table in tables])
    result.update(first.dataset(tests, {}))
    return result.assign({f"block_{name}": value for name, value in whole._asdict().items()})


def _homogeneity(tables: Sequence[EntryTable]) -> Floats:
    """Each entry's chi-square of homogeneity: the groups' squared deviates from a common value."""
    centres, slopes = np.stack([on_atanh_scale(table.estimate) for table in tables], axis=1)
    weights = 1 / np.maximum(slopes * [table.se for table in tables], 1e-12)

    def deviates(common: Floats) -> Floats:
        return np.array([table.pivot.deviate(np.tanh(common)) for table in tables])

    total = (weights**2).sum(axis=0)
    start = (weights**2 * centres).sum(axis=0) / total
    best = solve(lambda x: -(weights * deviates(x).clip(-1e3, 1e3)).sum(axis=0), start, total, 12)
    return np.asarray((deviates(best) ** 2).sum(axis=0))


def _block_test(tables: Sequence[EntryTable]) -> Outcome:
    """The Wald test that every later group's entries equal those of the first; NaN if it fails."""
    n_entries, n_others = len(tables[0].entries), len(tables) - 1
    if (
        all(t.source.settings.cross_traits and np.isfinite(t.se).all() for t in tables)
        and (n_entries * len(tables)) ** 2 <= MOST_NUMBERS
    ):
        against_first = np.column_stack([-np.ones(n_others), np.eye(n_others)])
        contrast = np.asarray(np.kron(against_first, np.eye(n_entries)), dtype=float)
        with suppress(InputError):
            return joint_test([[t] for t in tables], contrast, np.zeros(len(contrast)), True)[0]
    return Outcome(np.nan, n_entries * n_others, np.nan)
