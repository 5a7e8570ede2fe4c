"""The likelihood-ratio test of two nested fits."""

import numpy as np
import xarray as xr
from scipy import special

from mfam._errors import InputError
from mfam._notes import announced, doubt
from mfam.likelihood.estimator import LikelihoodEstimator
from mfam.results.likelihood_fit import LikelihoodFit


def likelihood_ratio_test(restricted: LikelihoodFit, full: LikelihoodFit) -> xr.Dataset:
    """Test a fit's extra constraints, or its missing covariates, against a fuller fit.

    A zero intraclass correlation is on the boundary of the default model. The statistic is then
    referred to an equal mixture of chi-squares on df - 1 and df degrees of freedom, which is exact
    in large samples for one such correlation, and conservative for several.

    Args:
        restricted: The fit under the null hypothesis.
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
    null, other = _source(restricted), _source(full)
    _check_comparable(null, other)
    df = full.n_parameters - restricted.n_parameters
    if df <= 0 or not _is_nested(null, other):
        raise InputError(
            "The first fit must have every constraint of the second, no covariate that the second "
            "lacks, and fewer parameters. These are not nested in that order."
        )
    statistic = 2 * (full.loglik - restricted.loglik)
    if statistic < -1e-5:
        raise InputError("The fuller fit has the lower likelihood, so it is at a local maximum.")
    statistic, notes = max(statistic, 0.0), []
    p_value, reference = special.chdtrc(df, statistic), f"chi2({df})"
    if on_edge := int((null.constraints.empty_slots & ~other.constraints.empty_slots).sum()):
        fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic < 1e-8)
        p_value, reference = (p_value + fewer) / 2, f"(chi2({df - 1}) + chi2({df})) / 2"
        if on_edge > 1:
            notes.append(
                doubt(
                    "on_boundary",
                    "The null is on the boundary several times, so the p-value is too large.",
                )
            )
    if restricted.on_boundary or (full.on_boundary and not on_edge):
        notes.append(
            doubt("on_boundary", "A fit is on the boundary, so the p-value is only a guide.")
        )
    if "sandwich" in (null.settings.covariance, other.settings.covariance):
        notes.append(
            doubt(
                "not_robust",
                "This test assumes normal, independent families; the sandwich plays no part.",
            )
        )
    null_details, full_details = null.settings.details, other.settings.details
    extra = [
        f"{name}: {text}"
        for name, text in null_details.items()
        if full_details.get(name) != text and name != "adjust"
    ]
    if dropped := _columns(other) - _columns(null):
        extra.append(f"no effect of {', '.join(sorted({name for _, name in dropped}))}")
    return xr.Dataset(
        {"statistic": statistic, "df": df, "p_value": float(p_value)},
        attrs={"null": "; ".join(extra), "reference": reference, **announced(notes)},
    )


def _source(fit: LikelihoodFit) -> LikelihoodEstimator:
    source = getattr(fit, "_source", None)
    if not isinstance(source, LikelihoodEstimator):
        raise InputError("A likelihood-ratio test takes two fits from mfam.maximum_likelihood.")
    if not fit.converged:
        raise InputError("A likelihood-ratio test takes only fits that have converged.")
    return source


def _columns(source: LikelihoodEstimator) -> set[tuple[str, str]]:
    return {(role, name) for role, names in source.solution.covariates.items() for name in names}


def _ties(source: LikelihoodEstimator) -> np.typing.NDArray[np.bool_]:
    """Which pairs of slots share a mean."""
    means = source.objective.means
    group = means.group[np.searchsorted(means.slot, np.arange(source.layout.width))]
    return np.asarray(group[:, None] == group)


def _check_comparable(null: LikelihoodEstimator, other: LikelihoodEstimator) -> None:
    if not null.study.same_people(other.study):
        raise InputError(
            "The two fits are on different data, so their likelihoods cannot be compared. "
            "A covariate with missing values leaves people out of only the fit that uses it."
        )
    if (null.model.reml, null.model.allow_negative) != (
        other.model.reml,
        other.model.allow_negative,
    ):
        raise InputError("The two fits must agree on reml= and on allow_negative=.")
    if null.model.reml and (
        _columns(null) != _columns(other) or (_ties(null) != _ties(other)).any()
    ):
        raise InputError(
            "REML likelihoods with different means or covariates do not compare. Use reml=False."
        )


def _is_nested(null: LikelihoodEstimator, other: LikelihoodEstimator) -> bool:
    gap, jacobian = null.constraints_for(other.model.restrictions).at(null.point.theta)
    implied = np.abs(np.append(gap, jacobian @ null.free)).max(initial=0) < 1e-6
    return bool(
        implied and _columns(null) <= _columns(other) and (_ties(null) >= _ties(other)).all()
    )
