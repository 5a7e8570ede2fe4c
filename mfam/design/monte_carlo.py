"""How estimators and intervals behave in repeated simulated studies."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mfam._errors import InputError, choose
from mfam._progress import track
from mfam._typing import Seed
from mfam.design.model import Model
from mfam.design.simulation import Simulator
from mfam.design.sizes import AnySizes, as_sizes, whole
from mfam.families.container import Families
from mfam.fitting.schemes import LIKELIHOODS, Own, line_up, run_scheme
from mfam.forms.scheme import Scheme
from mfam.inference.entries import Entries
from mfam.moments.estimator import COVARIANCES
from mfam.reduction.prepare import open_study
from mfam.results.source import IntervalOptions
from mfam.results.tables import DEFAULT_INTERVAL, EntryTable, add_intervals, announce
from mfam.results.views import Which


def monte_carlo(
    model: Model,
    sizes: AnySizes,
    pair: Which | None = None,
    *,
    n_families: int | None = None,
    n_runs: int = 1000,
    schemes: Sequence[str] | None = None,
    own: Own | None = None,
    covariance: str = "normal",
    level: float = 0.95,
    interval: str = DEFAULT_INTERVAL,
    distribution: str = "normal",
    df: float = 6.0,
    rng: Seed = None,
    progress: bool = True,
) -> xr.Dataset:
    """Simulate many studies, and estimate one block in each by every scheme.

    Args:
        n_runs: How many studies. All schemes see the same ones.
        schemes: Names, which may include `"ml"` and `"reml"`. By default, those of `mfam.estimate`
            for this kind of block, without the likelihoods.
        own: Your own `Weights` or `BMatrices`, by name.
        progress: Whether a long run shows a progress bar. The other arguments are those of
            `simulate`, `mfam.estimate` and `Fit.interclass`.

    Returns:
        On (scheme, trait_a, trait_b): the estimates' `bias`, `sd` and `rmse`; the mean reported
        `se`; the intervals' `coverage` and mean `width`; the shares of them that lie wholly
        `below` and `above` the truth; and the `n_runs` that gave an estimate.
    """
    choose("covariance", covariance, COVARIANCES)
    sizes, view, generator = as_sizes(sizes), model._view(pair), np.random.default_rng(rng)
    entries, simulator = view.entries, Simulator(model, sizes, distribution, df)
    moments = list(line_up(None, None, entries.intraclass)) if schemes is None else schemes
    chosen, n_families = (
        line_up(moments, own, entries.intraclass, LIKELIHOODS),
        sizes._number(n_families),
    )
    options = IntervalOptions(rng=generator, progress=False)
    runs = np.full((4, whole("n_runs", n_runs, 2), len(chosen), len(entries)), np.nan)
    reasons = {}
    for run in track(range(n_runs), "Simulating", progress):
        families = simulator(n_families, generator)
        for place, (name, scheme) in enumerate(chosen.items()):
            found = _one_run(families, scheme, entries, covariance)
            if isinstance(found, str):
                reasons[name] = found
            else:
                (block,) = add_intervals([found], level, interval, options)
                runs[:, run, place] = found.estimate, found.se, *block.limits
    done = np.isfinite(runs).all(axis=0)
    if (done.sum(axis=0) < 2).all():
        raise InputError(
            f"Hardly any simulated study gave an estimate. {' '.join(reasons.values())}"
        )
    (estimate, se, lower, upper), truth = np.ma.masked_array(runs, [~done] * 4), model._truth(view)
    summary = {
        "bias": (estimate - truth).mean(axis=0),
        "sd": estimate.std(axis=0, ddof=1),
        "rmse": np.ma.sqrt(((estimate - truth) ** 2).mean(axis=0)),
        "se": se.mean(axis=0),
        "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0),
        "below": (upper < truth).mean(axis=0),
        "above": (lower > truth).mean(axis=0),
        "width": (upper - lower).mean(axis=0),
    }
    variables = {name: values.filled(np.nan) for name, values in summary.items()}
    variables["n_runs"] = done.sum(axis=0)
    notes = [f"Some runs gave no {name!r} estimate. {reason}" for name, reason in reasons.items()]
    if not notes and not done.all():
        notes.append(f"Some entries had no {interval!r} interval; see n_runs.")
    attrs = {"role_a": view.pair[0], "role_b": view.pair[1], "n_families": n_families}
    attrs |= {
        "covariance": covariance,
        "level": level,
        "interval": interval,
        "distribution": distribution,
    }
    cells = {name: values[:, view.index] for name, values in variables.items()}
    return view.dataset(cells, attrs | announce(notes), leading={"scheme": list(chosen)})


def _one_run(
    families: Families, scheme: Scheme | str, entries: Entries, covariance: str
) -> EntryTable | str:
    """The block's table, or the reason why this study has none."""
    if not set(entries.pair) <= set(families.roles):
        return "Nobody was drawn for one of the roles."
    bound_scheme = scheme if isinstance(scheme, str) else scheme._bound(families)
    try:
        source = run_scheme(open_study(families), bound_scheme, entries.intraclass, covariance)
    except InputError as error:
        return str(error)
    return source.why_not_estimable(entries.pair) or EntryTable(source, entries)
