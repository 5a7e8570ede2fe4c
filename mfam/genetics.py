"""Genetic summaries of a fit, with errors from its joint covariance.

Heritabilities and genetic correlations suppose that the pair is one parent and their offspring, or
full sibs; that genes act additively; that mating is random; and that relatives share no
environment. Sibs also share dominance, so for them a heritability is an upper bound.

Nothing is clipped. A value that is undefined, out of range or unreliable has `flagged` set, with
a warning that says why.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from mfam._errors import InputError, listing
from mfam._linalg import divide, is_positive_definite
from mfam._typing import Bools, Floats, Seed
from mfam.inference import intervals
from mfam.inference.entries import Entries
from mfam.results.fit import Fit
from mfam.results.joint import joint_covariance, need_cross_traits
from mfam.results.source import Resampling
from mfam.results.tables import Table, announce, bound

__all__ = ["genetic_correlation", "heritability", "rao_intraclass"]


def heritability(
    fit: Fit,
    pair: Sequence[str] | None = None,
    *,
    level: float = 0.95,
    interval: str = "atanh_t",
    rng: Seed = None,
) -> xr.Dataset:
    """Twice the same-trait correlation, for each trait that both roles have.

    Args:
        fit: Any fit.
        pair: A parent's and the offspring's role, or a role of full sibs twice.
        level: The confidence level.
        interval: The method for the correlation's limits, which are then doubled.
        rng: A seed or generator for the bootstrap.

    Returns:
        `estimate`, `se`, `lower`, `upper` and `flagged` (outside [0, 1]) on `trait`.

    Examples:
        >>> import mfam
        >>> fit = mfam.estimate(mfam.datasets.galton())
        >>> round(mfam.genetics.heritability(fit, ("mother", "daughter")).estimate.item(), 2)
        0.64
    """
    entries, traits = _same_traits(fit, pair)
    (block,) = bound([Table(fit._source, entries)], level, interval, Resampling(rng=rng))
    values = {name: 2 * block.columns[name] for name in ("estimate", "se", "lower", "upper")}
    outside = ~((values["estimate"] >= 0) & (values["estimate"] <= 1))
    flags = {"the heritability is not in [0, 1]": outside}
    attrs = _attrs(fit, entries, level) | {"interval": interval}
    return _dataset(values, flags, {"trait": traits}, attrs, block.sentences)


def genetic_correlation(
    fit: Fit, pair: Sequence[str] | None = None, *, level: float = 0.95
) -> xr.Dataset:
    """(rho_ij + rho_ji) / (2 sqrt(rho_ii rho_jj)), for the traits that both roles have.

    The interval is the estimate plus and minus Student's t times the delta-method error. A ratio
    is far from normal when its denominator could be zero, so an entry is flagged if a trait's own
    correlation is within two standard errors of zero.

    Returns:
        `estimate`, `se`, `lower`, `upper` and `flagged` on (trait_a, trait_b). An entry is NaN
        where a trait's own correlation is not positive.
    """
    own, traits = _same_traits(fit, pair)
    source, table = fit._source, Table(fit._source, own)
    need_cross_traits(source, "A genetic correlation")
    s, t = np.triu_indices(len(own), k=1)
    parts = [Entries(own.pair, own.i[x], own.j[y]) for x, y in ((s, t), (t, s), (s, s), (t, t))]
    positive = table.estimate > 0
    estimate, variance = np.where(positive[:, None] & positive, [[[1.0]], [[0.0]]], np.nan)
    if len(s):
        there, back, first, second = (source.estimate(part) for part in parts)
        half = divide(0.5, np.sqrt(np.abs(first * second)))
        value = (there + back) * half
        gradient = [half, half, divide(-value / 2, first), divide(-value / 2, second)]
        spread = sum(
            gradient[m] * gradient[n] * source.covariance(parts[m], parts[n], paired=True)
            for m, n in product(range(4), repeat=2)
        )
        estimate[s, t] = estimate[t, s] = estimate[s, t] * value
        variance[s, t] = variance[t, s] = variance[s, t] + np.where(spread >= 0, spread, np.nan)
    se, df = np.sqrt(variance), table.counts.df
    reach = se * intervals.quantile(level, np.maximum(np.minimum.outer(df, df), 1))
    weak = table.estimate < 2 * table.se
    flags = {
        "undefined, as a trait's own correlation is not positive": np.isnan(estimate),
        "the genetic correlation is not in [-1, 1]": np.abs(estimate) > 1 + 1e-9,
        "no error, as the estimates are not a possible covariance": np.isnan(se)
        & ~np.isnan(estimate),
        "unreliable, as a trait's own correlation is near zero": (weak[:, None] | weak) & (se > 0),
    }
    values = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    coords = {"trait_a": traits, "trait_b": traits}
    return _dataset(
        values, flags, coords, _attrs(fit, own, level), table.sentences(table.errors.remarks)
    )


def rao_intraclass(fit: Fit, role: str | None = None, *, level: float = 0.95) -> xr.Dataset:
    """Rao's multivariate intraclass correlations: the eigenvalues of P_ss P_s^-1, largest first.

    Each is the intraclass correlation of one combination of the traits. They need no genetic
    assumption. Their errors suppose that the true values are distinct: close ones are pushed apart
    by chance, so a value within two standard errors of its neighbour is flagged.

    Returns:
        `estimate`, `se`, `lower`, `upper` and `flagged` on `component`; and the `coefficient` of
        each standardised trait in the combination, on (component, trait).
    """
    from scipy.linalg import eigh

    view, source = fit._view(fit._complete(role, role, intraclass=True)), fit._source
    need_cross_traits(source, "Rao's analysis")
    sibs, table = view.entries, fit._table(view)
    person = Entries(sibs.pair, sibs.i, sibs.j, same_person=True)
    between, total = table.estimate[view.index], source.estimate(person)[view.index]
    if not np.isfinite(between).all() or not is_positive_definite(total):
        raise InputError(
            f"The traits of {sibs.pair[0]!r} have no positive definite correlation matrix: some "
            "are combinations of others, or the people are too few. Select fewer traits."
        )
    estimate, vectors = (part[..., ::-1] for part in eigh(between, total))
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))])
    across = sibs.i != sibs.j
    products = (vectors[sibs.i] * vectors[sibs.j]).T * (1 + across)
    gradient = np.hstack([products, -estimate[:, None] * products[:, across]])
    blocks = [sibs, person[across]] if across.any() else [sibs]
    covariance = gradient @ joint_covariance(source, blocks) @ gradient.T
    variance = np.diag(covariance)
    se = np.sqrt(np.where(variance >= 0, variance, np.nan))
    lower, upper = intervals.limits(
        estimate, se, np.full(len(se), table.counts.df.min()), "atanh_t", level
    )
    close = np.diff(estimate) ** 2 < 4 * (variance[1:] + variance[:-1] - 2 * np.diag(covariance, 1))
    flags = {
        "the value is not in [0, 1]": (estimate < -1e-9) | (estimate > 1 + 1e-9),
        "no error, as the estimates are not a possible covariance": np.isnan(se),
        "too close to its neighbour for a reliable error": np.append(close, False)
        | np.append(False, close),
    }
    values = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    coords = {"component": list(range(1, len(se) + 1))}
    dataset = _dataset(
        values, flags, coords, _attrs(fit, sibs, level), table.sentences(table.errors.remarks)
    )
    dataset.coords["trait"] = list(view.labels["trait_a"])
    return dataset.assign(coefficient=(("component", "trait"), vectors.T))


def _same_traits(fit: Fit, pair: Sequence[str] | None) -> tuple[Entries, list[str]]:
    view, traits = fit._view(fit._complete() if pair is None else pair), fit._settings.traits
    entries = Entries.distinct(view.entries.pair, traits, cross_traits=False)
    if not view.whole or not len(entries):
        raise InputError(f"Name two roles that share a trait, not {pair!r}.")
    return entries, [traits[entries.pair[0]][i] for i in entries.i]


def _attrs(fit: Fit, entries: Entries, level: float) -> dict[str, Any]:
    return fit._block_attrs(fit._view(entries.pair)) | {"level": level}


def _dataset(
    values: Mapping[str, Floats],
    flags: Mapping[str, Bools],
    coords: Mapping[str, Sequence[Any]],
    attrs: Mapping[str, Any],
    notes: Sequence[str],
) -> xr.Dataset:
    labels, notes = list(coords.values()), list(notes)
    for reason, flagged in flags.items():
        cells = np.argwhere(np.triu(flagged) if flagged.ndim == 2 else flagged)
        names = [
            "~".join(str(own[c]) for own, c in zip(labels, cell, strict=True)) for cell in cells
        ]
        notes += [f"For {listing(names, 3)}: {reason}."] if names else []
    variables = {**values, "flagged": np.logical_or.reduce(list(flags.values()))}
    data = {name: (tuple(coords), array) for name, array in variables.items()}
    return xr.Dataset(data, coords, {**attrs, **announce(notes)})
