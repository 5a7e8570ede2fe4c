"""Comparing likelihood fits of either kind: `likelihood_ratio_test` and `compare_models`."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError
from mfam.likelihood import nested as nuclear
from mfam.likelihood.estimator import LikelihoodEstimator
from mfam.mixed import nested as mixed
from mfam.mixed.model import MixedModel
from mfam.results.likelihood_fit import LikelihoodFit

Fitted: TypeAlias = LikelihoodFit | MixedModel
#: A fuller fit's log-likelihood may be so much lower, by the tolerance of the iteration.
_SLACK = 1e-4


def likelihood_ratio_test(restricted: Fitted, full: Fitted) -> xr.Dataset:
    """Test what one fit leaves out, against a fuller fit: components, correlations or covariates.

    A variance of zero, and a zero intraclass correlation, are on the boundary of the default
    models. The statistic is then referred to a mixture of chi-squares, which for one of them is
    the usual halving of the p-value.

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
    if (test := _test_if_nested(restricted, full)) is None:
        raise InputError(
            "The first fit must have every constraint of the second, no component or covariate "
            "that the second lacks, and fewer parameters. These are not nested in that order."
        )
    return test


def compare_models(models: Mapping[str, Fitted]) -> pd.DataFrame:
    """Compare fits of the same data, and test each against the first.

    Args:
        models: Fits from `mixed_model`, or from `maximum_likelihood`, by name.

    Returns:
        A row for each: `loglik`, `n_parameters`, `aic`, and `delta_aic` above the lowest. Where a
        fit and the first are nested, in either order, `statistic`, `df` and `p_value` are those of
        `likelihood_ratio_test`. Otherwise they are missing.

    Examples:
        >>> import mfam
        >>> chicks = mfam.datasets.simulated_nests().select(traits="tarsus")
        >>> full = mfam.mixed_model(chicks, random="nest", adjust="sex")
        >>> no_genes = mfam.mixed_model(chicks, "E", random="nest", adjust="sex")
        >>> table = mfam.compare_models({"full": full, "no genes": no_genes})
        >>> bool(table.p_value["no genes"] < 0.001)
        True
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError("Give two or more fits by name, as in {'ACE': ace, 'AE': ae}.")
    first, rows, notes = next(iter(models.values())), [], []
    for name, model in models.items():
        test = _test_if_nested(model, first)
        test = _test_if_nested(first, model) if test is None else test
        outcome = (
            [np.nan] * 3
            if test is None
            else [test[n].item() for n in ("statistic", "df", "p_value")]
        )
        rows.append([model.loglik, model.n_parameters, model.aic, *outcome])
        notes += [f"{name}: {test.notes}"] if test is not None and "notes" in test.attrs else []
    columns = ["loglik", "n_parameters", "aic", "statistic", "df", "p_value"]
    table = pd.DataFrame(rows, pd.Index(list(models), name="model"), columns)
    table["df"] = table["df"].astype("Int64")
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    table.attrs.update({"notes": " ".join(notes)} if notes else {})
    return table


def _test_if_nested(restricted: Fitted, full: Fitted) -> xr.Dataset | None:
    """The test, or None if the fits are comparable but not nested in this order."""
    if isinstance(restricted, MixedModel) and isinstance(full, MixedModel):
        _check_converged(restricted, full)
        mixed.check_comparable(restricted._fit, full._fit)
        if not mixed.is_nested(restricted._fit, full._fit):
            return None
        return mixed.test_nested(restricted._fit, full._fit, _statistic(restricted, full))
    null, other = (getattr(fit, "_source", None) for fit in (restricted, full))
    if not (isinstance(null, LikelihoodEstimator) and isinstance(other, LikelihoodEstimator)):
        raise InputError(
            "A likelihood-ratio test takes two fits from mfam.maximum_likelihood, or two from "
            "mfam.mixed_model."
        )
    _check_converged(restricted, full)
    nuclear.check_comparable(null, other)
    if not nuclear.is_nested(null, other):
        return None
    return nuclear.test_nested(null, other, _statistic(restricted, full))


def _check_converged(*fits: Fitted) -> None:
    if not all(fit.converged for fit in fits):
        raise InputError("A likelihood-ratio test takes only fits that have converged.")


def _statistic(restricted: Fitted, full: Fitted) -> float:
    """Twice the gain in log-likelihood."""
    if full.loglik < restricted.loglik - _SLACK:
        raise InputError("The fuller fit has the lower likelihood, so it is at a local maximum.")
    return max(2 * (full.loglik - restricted.loglik), 0.0)
