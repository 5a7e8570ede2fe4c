"""Comparing likelihood fits of either kind: `likelihood_ratio_test` and `compare_models`."""

from collections.abc import Mapping
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError
from mfam.fitting import saturated
from mfam.inference.nested import Candidate, Comparison, Restriction
from mfam.likelihood import nested as nuclear
from mfam.likelihood.estimator import LikelihoodEstimator
from mfam.mixed import nested as mixed
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.model import MixedModel, mixed_result
from mfam.pedigree.sparse import diagonal
from mfam.results.fit import fit_data
from mfam.results.likelihood_fit import LikelihoodFit
from mfam.results.opening import Saved, has_components, opened
from mfam.results.variance import traits_of

Fitted: TypeAlias = LikelihoodFit | MixedModel


def likelihood_ratio_test(restricted: Fitted | Saved, full: Fitted | Saved) -> xr.Dataset:
    """Test what one fit leaves out, against a fuller fit: components, correlations or covariates.

    A variance of zero, a zero intraclass correlation, and a correlation of 1 between the groups of
    `by=`, are on the boundary of the default models. The statistic is then referred to a mixture of
    chi-squares, which for one variance is the usual halving of the p-value. Whether two fits are
    nested depends on their values, covariates and relationships, and not on the names of those.
    With `covariance="sandwich"` the statistic is scaled, as by Satorra and Bentler (1994).

    Args:
        restricted: The fit under the null hypothesis, from `mixed_model` or `maximum_likelihood`.
        full: A fit to the same data that contains it. REML fits must have the same fixed effects.

    Returns:
        `statistic`, `df` and `p_value`. The attribute `null` states the hypothesis.

    Examples:
        >>> import mfam
        >>> sibs = mfam.datasets.galton().select(roles=["son", "daughter"])
        >>> same = [("son", "son"), ("daughter", "daughter")]
        >>> restricted = mfam.maximum_likelihood(sibs, equal_correlations=same)
        >>> test = mfam.likelihood_ratio_test(restricted, mfam.maximum_likelihood(sibs))
        >>> test.df.item(), bool(test.p_value > 0.5)
        (1, True)
    """
    if (test := _compare(opened(restricted), opened(full)).test()) is None:
        raise InputError(
            "The first fit must have every constraint of the second, no component or covariate "
            "that the second lacks, and fewer parameters. These are not nested in that order."
        )
    return test


def compare_models(models: Mapping[str, Fitted | Saved]) -> pd.DataFrame:
    """Compare fits of the same data, and test each against the first.

    Args:
        models: Fits from `mixed_model` or `maximum_likelihood`, by name. For twins and nuclear
            families the latter is the saturated model, against which a mixed model is tested if it
            has `reml=False`. Or the results of `variance_components` on one fit; with several
            traits, those must be made with `allow_negative=False` or `cov=True`.

    Returns:
        A row for each: `loglik`, `n_parameters`, `aic`, and `delta_aic` above the lowest. Where a
        fit and the first are nested, in either order, `statistic`, `df` and `p_value` are those of
        `likelihood_ratio_test`. Otherwise they are missing. For `variance_components`, the weighted
        sum of squares `chi_square` takes the place of `loglik`, and stands for minus twice it.

    Examples:
        >>> import mfam
        >>> chicks = mfam.datasets.simulated_nests().select(traits="tarsus")
        >>> full = mfam.mixed_model(chicks, random="nest", adjust="sex")
        >>> neither = mfam.mixed_model(chicks, "E", adjust="sex")
        >>> table = mfam.compare_models({"full": full, "neither": neither})
        >>> bool(table.p_value["neither"] < 0.001)
        True
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError("Give two or more fits by name, as in {'ACE': ace, 'AE': ae}.")
    fits = {name: opened(model) for name, model in models.items()}
    first, rows, notes = next(iter(fits.values())), [], []
    best = (
        -first.attrs.get("sum_of_squares", 0) / 2
        if isinstance(first, xr.Dataset)
        else getattr(first, "loglik", 0)
    )
    for name, model in fits.items():
        comparison = _compare(model, first)
        n_parameters = comparison.null.n_parameters
        if n_parameters <= comparison.full.n_parameters:
            test = comparison.test()
        else:
            test = _compare(first, model).test()
        outcome = (
            [np.nan] * 3
            if test is None
            else [test[n].item() for n in ("statistic", "df", "p_value")]
        )
        # A restricted likelihood from `maximum_likelihood` has a constant that depends on units.
        loglik = best - comparison.gain
        rows.append([loglik, n_parameters, 2 * (n_parameters - loglik), *outcome])
        notes += [f"{name}: {test.notes}"] if test is not None and "notes" in test.attrs else []
    columns = ["loglik", "n_parameters", "aic", "statistic", "df", "p_value"]
    table = pd.DataFrame(rows, pd.Index(list(models), name="model"), columns)
    table["df"] = table["df"].astype("Int64")
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    if isinstance(first, xr.Dataset):
        table.insert(0, "chi_square", -2 * table.pop("loglik"))
    table.attrs.update({"notes": " ".join(notes)} if notes else {})
    return table


def _compare(null: Fitted | xr.Dataset, full: Fitted | xr.Dataset) -> Comparison:
    """Two fits side by side, if their likelihoods can be compared."""
    if isinstance(null, xr.Dataset) and isinstance(full, xr.Dataset):
        return _compare_components(null, full)
    if not (isinstance(null, Fitted) and isinstance(full, Fitted)):
        raise InputError(
            "A likelihood-ratio test takes fits from mfam.maximum_likelihood or mfam.mixed_model; "
            "or two results of variance_components."
        )
    if not (null.converged and full.converged):
        raise InputError("A likelihood-ratio test takes only fits that have converged.")
    match _estimator(null), _estimator(full):
        case MixedEstimator() as first, MixedEstimator() as second:
            return mixed.compare(first, second)
        case MixedEstimator() as genetic, LikelihoodEstimator() as free:
            return saturated.compare(genetic, free)
        case LikelihoodEstimator() as free, MixedEstimator() as genetic:
            turned = saturated.compare(genetic, free)
            return Comparison(turned.full, turned.null, None)
        case smaller, larger:
            return nuclear.compare(*cast(list[LikelihoodEstimator], [smaller, larger]))


def _estimator(fit: Fitted) -> MixedEstimator | LikelihoodEstimator:
    if isinstance(fit, MixedModel):
        return mixed_result(fit).fit
    return cast(LikelihoodEstimator, fit_data(fit).source)


def _compare_components(null: xr.Dataset, full: xr.Dataset) -> Comparison:
    """Two least-squares fits to the same correlations, whose sums of squares are deviances."""
    if not all(has_components(parts) and "relationships" in parts.attrs for parts in (null, full)):
        raise InputError("Give the mixed models themselves, or the results of variance_components.")
    if "sum_of_squares" not in null.attrs or "sum_of_squares" not in full.attrs:
        raise InputError(
            "To compare models of several traits, fit them with cross traits, and give "
            "variance_components allow_negative=False or cov=True."
        )
    if any(
        null.attrs[name] != full.attrs[name] for name in ("checksum", "relationships", "covariance")
    ):
        raise InputError("The components must come from one fit, with the same relationships.")
    if any(len(traits_of(parts)) != parts.n_traits for parts in (null, full)):
        raise InputError("The test is of all the traits together. To test some, fit them alone.")
    if null.allow_negative != full.allow_negative:
        raise InputError("The two fits must agree on allow_negative=.")
    first, second = (
        Candidate(-parts.sum_of_squares / 2, int(parts.n_parameters), False, diagonal(np.ones(1)))
        for parts in (null, full)
    )
    if not set(null.attrs["model"]) <= set(full.attrs["model"]):
        return Comparison(first, second, None)
    fewer = [name for name in full.attrs["model"] if name not in null.attrs["model"]]
    free = full["estimate"].sel(component=[] if full.allow_negative else fewer).notnull()
    cones = list(free.to_numpy().reshape(-1, full.n_traits, full.n_traits))
    return Comparison(first, second, Restriction([f"no {name}" for name in fewer], cones, []))
