"""A fitted mixed model's components as a Dataset: covariances, proportions and correlations."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from mfam._notes import Note, doubt, fact
from mfam._typing import Bools, Floats
from mfam.inference.intervals import quantile
from mfam.inference.parameters import Correlations
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.intervals import Correlation, Proportion, Variance, limits, n_profiled
from mfam.mixed.terms import independent_term
from mfam.results.variance import (
    BROAD_SENSE,
    MEAN_OF_RECORDS,
    SUPPOSED_FULL_SIBS,
    UPPER_BOUND,
    Caveat,
    flagged_dataset,
    proportion_of,
)

#: What is given of each quantity, in the order of the first axis of the arrays here.
_SUFFIXES = ("", "_se", "_lower", "_upper")


def components_dataset(
    fit: MixedEstimator, level: float, attrs: Mapping[str, Any], notes: Sequence[Note]
) -> xr.Dataset:
    """Every component's estimates, standard errors and limits, on (component, trait, trait)."""
    z, traits = float(quantile(level)), list(fit.records.traits)
    proportions, correlations = _proportions(fit, z), _correlations(fit, z)
    covariances = _covariances(fit, z) * np.outer(fit.fixed.sd, fit.fixed.sd)
    unknown = fit.unknown[fit.numbers]
    values = {}
    for name, array in {
        "": proportions,
        "correlation": correlations,
        "covariance": covariances,
    }.items():
        for suffix, part in zip(_SUFFIXES, array, strict=True):
            values[(name + suffix).lstrip("_") or "estimate"] = np.where(unknown, np.nan, part)
    attrs = {**attrs, "level": level, **proportion_of(attrs)}
    coords = {"component": list(fit.spec.components), "trait_a": traits, "trait_b": traits}
    flags = _flags(fit, proportions, correlations)
    dataset = flagged_dataset(values, flags, coords, attrs, notes, caveats(fit))
    if "PE" not in fit.spec.components:
        return dataset
    repeatability = zip(_SUFFIXES, _repeatability(fit, z), strict=True)
    variables = {f"repeatability{suffix}": ("trait", part) for suffix, part in repeatability}
    return dataset.assign_coords(trait=traits).assign(variables)


def caveats(fit: MixedEstimator) -> list[Caveat]:
    """The ways in which the model's A is not the narrow-sense heritability of one record."""
    spec, person, meanings = fit.spec, fit.records.person_numbers, []
    if "A" in spec.components and not {"C", "D"} & set(spec.components):
        # A relates only the members of some groups, all alike, if its product with any column lies
        # in the span of those of the groups and of the people.
        data, probe = spec.pedigree_data, np.random.default_rng(0).standard_normal((len(person), 1))
        image = fit.random_terms[0].covariance_times(probe)
        groups = {
            BROAD_SENSE: data.pedigree.genomes()[person],
            UPPER_BOUND: data.pedigree.full_sibships()[person],
        }
        for caveat, group in groups.items():
            span = np.hstack(
                [independent_term("", c).covariance_times(probe) for c in (group, person)]
            )
            if np.allclose(span @ np.linalg.lstsq(span, image, rcond=None)[0], image):
                meanings.append(caveat)
                break
    codes = {note.code for note in spec.pedigree_data.notes}
    if "supposed_relationship" in codes and spec.kinship is None:
        meanings.append(SUPPOSED_FULL_SIBS)
    return [*meanings, MEAN_OF_RECORDS] if "records_averaged" in codes else meanings


def _with_wald_limits(estimate: Floats, variance: Floats, z: float) -> Floats:
    se = np.sqrt(np.maximum(variance, 0))
    return np.stack([estimate, se, estimate - z * se, estimate + z * se])


def _ratios(fit: MixedEstimator, forms: Floats, z: float) -> Floats:
    ratios = Correlations(forms, fit.theta)
    return _with_wald_limits(ratios.value, ratios.variance(fit.covariance), z)


def _covariances(fit: MixedEstimator, z: float) -> Floats:
    """The components of the standardised traits, on (4, component, trait, trait)."""
    n_components, p, _ = fit.numbers.shape
    result = _with_wald_limits(fit.theta, np.diag(fit.covariance), z)[:, fit.numbers]
    variances = [Variance(fit, t, c) for c, t in product(range(n_components), range(p))]
    np.einsum("kcii->kci", result)[2:] = limits(fit, variances, z).reshape(2, n_components, p)
    return result


def _proportions(fit: MixedEstimator, z: float) -> Floats:
    """The components over the traits' standard deviations, on (4, component, trait, trait)."""
    n_components, p, _ = fit.numbers.shape
    each, (first, second) = np.eye(n_components), np.indices((p, p)).reshape(2, -1)
    ratios = [_ratios(fit, fit.proportion_forms(chosen, first, second), z) for chosen in each]
    result = np.stack(ratios, axis=1).reshape(4, n_components, p, p)
    if not fit.spec.allow_negative:
        result[2:] = np.clip(result[2:], -1, 1)
    if n_components > 1:
        shares = [Proportion(fit, t, chosen) for chosen, t in product(each, range(p))]
        profiled = np.repeat(np.arange(n_components) < n_profiled(fit), p).tolist()
        np.einsum("kcii->kci", result)[2:] = limits(fit, shares, z, profiled).reshape(
            2, n_components, p
        )
    return result


def _correlations(fit: MixedEstimator, z: float) -> Floats:
    """The components' own correlations, on (4, component, trait, trait). NaN if undefined."""
    result = np.full((4, *fit.numbers.shape), np.nan)
    varying = np.einsum("cii->ci", fit.theta[fit.numbers]) > 0
    defined = varying[:, :, None] & varying[:, None, :]
    for component, (first, second) in enumerate(map(np.nonzero, defined)):
        ratios = _ratios(fit, fit.correlation_forms(component, first, second), z)
        if fit.constraints.definite[component]:
            ratios[0] = np.clip(ratios[0], -1, 1)
        ratios[1] *= first != second
        ratios[2:] = ratios[0]
        result[:, component, first, second] = ratios
    c, a, b = np.nonzero(np.triu(defined & fit.free[fit.numbers], 1))
    correlations = [Correlation(fit, *entry) for entry in np.column_stack([c, a, b]).tolist()]
    profiled = (c < n_profiled(fit)).tolist()
    result[2:, c, a, b] = result[2:, c, b, a] = limits(fit, correlations, z, profiled)
    return result


def _repeatability(fit: MixedEstimator, z: float) -> Floats:
    """The proportion of each trait's variance that a person's records share, on (4, trait)."""
    chosen, traits = fit.spec.permanent(fit.records), np.arange(len(fit.records.traits))
    result = _ratios(fit, fit.proportion_forms(chosen, traits, traits), z)
    result[2:] = limits(fit, [Proportion(fit, int(t), chosen) for t in traits], z)
    return result


def _flags(fit: MixedEstimator, proportions: Floats, correlations: Floats) -> dict[Note, Bools]:
    """The entries to flag. Most of these are facts: the intervals allow for them."""
    same, unknown = np.eye(fit.numbers.shape[1], dtype=bool), fit.unknown[fit.numbers]
    could_vanish = np.einsum("cii->ci", proportions[2]) <= 0
    estimated = ~same & fit.free[fit.numbers]
    weak = (could_vanish[:, :, None] | could_vanish[:, None, :]) & np.isfinite(correlations[0])
    outside = same & ((proportions[0] < 0) | (proportions[0] > 1 + 1e-9))
    return {
        fact("no_estimate", "no estimate, as no data bear on this covariance"): unknown,
        fact(
            "undefined", "no correlation, as a trait's variance in this component is not positive"
        ): estimated & np.isnan(correlations[0]),
        fact(
            "weak_denominator",
            "the correlation says little, as a trait's variance in this component could be zero",
        ): estimated & weak,
        fact(
            "out_of_range", "the estimate is outside its range, as allow_negative=True permits"
        ): outside | (estimated & (np.abs(correlations[0]) > 1 + 1e-9)),
        doubt("not_converged", "the fit has not converged"): np.array(not fit.converged),
    }
