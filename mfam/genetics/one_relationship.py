"""Heritabilities and genetic correlations from a single block."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import xarray as xr

from mfam._errors import InputError
from mfam._notes import Note, doubt
from mfam._typing import Bools, Seed
from mfam.genetics.caveats import caveats, ignored_inbreeding
from mfam.genetics.flags import NO_SE, block_attrs
from mfam.genetics.sharing import (
    BlockRelationship,
    Stated,
    block_relationship,
    coefficients_in,
    spouses_alike,
)
from mfam.genetics.summaries import genetic_correlation_in, heritability_in
from mfam.inference import delta, intervals
from mfam.inference.entries import Entries
from mfam.results.fit import Fit, fit_data
from mfam.results.fit_data import FitData
from mfam.results.joint import need_cross_traits
from mfam.results.opening import Model, Saved, has_components, opened
from mfam.results.source import IntervalOptions
from mfam.results.tables import DEFAULT_INTERVAL, EntryTable, add_intervals
from mfam.results.variance import flagged_dataset, proportion_of


def heritability(
    fit: Fit | Model | Saved,
    pair: Sequence[str] | None = None,
    relationship: Stated | None = None,
    *,
    level: float = 0.95,
    interval: str = DEFAULT_INTERVAL,
    rng: Seed = None,
) -> xr.Dataset:
    """Each trait's correlation between relatives, over their coefficient of relationship.

    That is twice the correlation of parent and child, or of full sibs, and four times that of
    half-sibs. Flags mark a value outside [0, 1]; spouses, who give none; sibships that mix full
    sibs and half-sibs, or may; and a trait in which the fit's spouses are correlated. Where it is
    not the usual heritability, as from full sibs, it is flagged and the coordinate `caveat` says
    so.

    Args:
        fit: Any fit. Of a mixed model or of variance components, or the file of either, it is the
            proportion of A, and only `level` applies.
        pair: A block.
        relationship: Its name, such as `"half_sib"`, or its coefficient of relationship. By
            default the pedigree tells, or else the roles' names; other roles count as full sibs, or
            as parent and child. The result's attribute `relationship` says what was taken.
        level: The confidence level.
        interval: The method for the correlation's limits, which are then scaled.
        rng: A seed or generator for the bootstrap.

    Returns:
        `estimate`, `se`, `lower`, `upper` and `flagged` on `trait`.

    Examples:
        >>> import mfam
        >>> fit = mfam.estimate(mfam.datasets.galton())
        >>> round(mfam.genetics.heritability(fit, ("mother", "daughter")).estimate.item(), 2)
        0.64
    """
    if _has_its_own(result := opened(fit), pair, relationship):
        return heritability_in(result, level)
    data = fit_data(result)
    entries, traits = _same_traits(data, pair)
    shared = block_relationship(data, entries.pair, relationship)
    (block,) = add_intervals(
        [EntryTable(data.source, entries)], level, interval, IntervalOptions(rng=rng)
    )
    held = coefficients_in(data, {entries.pair: shared.coefficients}, (entries.i, entries.j))[
        ..., 0
    ]
    coefficient = np.where(held[:, 0] * shared.coefficients.additive > 0, held[:, 0], np.nan)
    # With a in the covariance and 1 + f in the variance, r = a h2 / (1 + f h2).
    excess, r = held[:, 1] - 1, np.array([block.columns[n] for n in ("estimate", "lower", "upper")])
    divisor = coefficient - excess * r
    estimate, lower, upper = np.where(divisor <= 0, r * np.inf, r / np.where(divisor, divisor, 1))
    se = block.columns["se"] * coefficient / divisor[0] ** 2
    values = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    outside = ~((values["estimate"] >= 0) & (values["estimate"] <= 1))
    flags = {
        doubt("out_of_range", "the heritability is not in [0, 1]"): outside & (coefficient > 0)
    }
    flags |= _cautions(data, shared, traits)
    for note in filter(None, [shared.note, *ignored_inbreeding(data)]):
        flags[note] = np.ones(len(traits), dtype=bool)
    attrs = block_attrs(data, entries.pair, level, "heritability") | {"interval": interval}
    attrs |= {"relationship": shared.name, "share": float(np.nan_to_num(coefficient[0]))}
    attrs |= proportion_of(attrs)
    meanings = caveats(data, [shared], "AE")
    return flagged_dataset(values, flags, {"trait": traits}, attrs, block.notes, meanings)


def genetic_correlation(
    fit: Fit | Model | Saved,
    pair: Sequence[str] | None = None,
    relationship: Stated | None = None,
    *,
    level: float = 0.95,
) -> xr.Dataset:
    """(rho_ij + rho_ji) / (2 sqrt(rho_ii rho_jj)), for the traits that both roles have.

    The interval is the estimate plus and minus Student's t times the delta-method standard error. A
    ratio is far from normal when its denominator could be zero, so an entry is flagged if a trait's
    own correlation is within two standard errors of zero.

    The coefficient of relationship cancels, so full sibs, half-sibs and mixtures all serve. Spouses
    are flagged, and so are the traits in which they are alike. The arguments are as in
    `heritability`.

    Returns:
        `estimate`, `se`, `lower`, `upper` and `flagged` on (trait_a, trait_b). An entry is NaN
        where a trait's own correlation is not positive.
    """
    if _has_its_own(result := opened(fit), pair, relationship):
        return genetic_correlation_in(result, level)
    data = fit_data(result)
    diagonal, traits = _same_traits(data, pair)
    source, table = data.source, EntryTable(data.source, diagonal)
    need_cross_traits(source, "A genetic correlation")
    s, t = np.triu_indices(len(diagonal), k=1)
    parts = [
        Entries(diagonal.pair, diagonal.i[x], diagonal.j[y])
        for x, y in ((s, t), (t, s), (s, s), (t, t))
    ]
    positive = table.estimate > 0
    estimate, variance = np.where(positive[:, None] & positive, [[[1.0]], [[0.0]]], np.nan)
    if len(s):
        there, back, first, second = (source.estimate(part) for part in parts)
        first, second = (np.where(rho > 0, rho, np.nan) for rho in (first, second))
        cross = (there + back) / 2
        value = cross / np.sqrt(first * second)
        by_cross, by_first, by_second = delta.ratio_gradient(cross, first, second)
        gradient = [by_cross / 2, by_cross / 2, by_first, by_second]
        spread = sum(
            gradient[m] * gradient[n] * source.covariance(parts[m], parts[n], paired=True)
            for m, n in product(range(4), repeat=2)
        )
        estimate[s, t] = estimate[t, s] = estimate[s, t] * value
        variance[s, t] = variance[t, s] = variance[s, t] + np.where(spread >= 0, spread, np.nan)
    se, df = np.sqrt(variance), table.df
    reach = se * intervals.quantile(level, np.maximum(np.minimum.outer(df, df), 1))
    weak = table.estimate < 2 * table.se
    flags = {
        doubt("undefined", "undefined, as a trait's own correlation is not positive"): np.isnan(
            estimate
        ),
        doubt("out_of_range", "the genetic correlation is not in [-1, 1]"): np.abs(estimate)
        > 1 + 1e-9,
        NO_SE: np.isnan(se) & ~np.isnan(estimate),
        doubt("weak_denominator", "unreliable, as a trait's own correlation is near zero"): (
            weak[:, None] | weak
        )
        & (se > 0),
    }
    shared = block_relationship(data, diagonal.pair, relationship)
    flags |= {note: mask[:, None] | mask for note, mask in _cautions(data, shared, traits).items()}
    values = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    coords = {"trait_a": traits, "trait_b": traits}
    attrs = block_attrs(data, diagonal.pair, level, "genetic correlation")
    attrs["relationship"] = shared.name
    return flagged_dataset(values, flags, coords, attrs, table.notes)


def _has_its_own(result: object, pair: object, relationship: object) -> bool:
    """Whether a result has variance components, from all its relatives together."""
    if has_components(result) and (pair is not None or relationship is not None):
        raise InputError(
            "Components come from all the relatives together, so leave out pair= and relationship=."
        )
    return has_components(result)


def _cautions(fit: FitData, shared: BlockRelationship, traits: Sequence[str]) -> dict[Note, Bools]:
    """The warnings on traits for which a relationship says nothing, or too much, of genes."""
    if not shared.coefficients.additive:
        reason = doubt(
            "no_genes", "spouses share no genes, so their likeness tells nothing of heredity"
        )
        return {reason: np.ones(len(traits), dtype=bool)}
    # Identical twins share all their genes, however their parents chose each other.
    return spouses_alike(fit, traits) if shared.coefficients.additive < 1 else {}


def _same_traits(fit: FitData, pair: Sequence[str] | None) -> tuple[Entries, list[str]]:
    view, traits = fit.view(fit.complete() if pair is None else pair), fit.settings.traits
    entries = Entries.distinct(view.entries.pair, traits, cross_traits=False)
    if not view.whole or not len(entries):
        raise InputError(f"Name two roles that share a trait, not {pair!r}.")
    return entries, [traits[entries.pair[0]][i] for i in entries.i]
