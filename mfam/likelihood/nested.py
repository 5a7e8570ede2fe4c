"""The likelihood-ratio test of two nested fits to nuclear families."""

import numpy as np
import xarray as xr
from scipy import special

from mfam._errors import InputError
from mfam._notes import announced, doubt
from mfam.likelihood.estimator import LikelihoodEstimator


def test_nested(
    null: LikelihoodEstimator, other: LikelihoodEstimator, statistic: float
) -> xr.Dataset:
    """The test of a fit against one that contains it, given twice the gain in log-likelihood.

    With a zero intraclass correlation, the reference is an equal mixture of chi-squares on df - 1
    and df degrees of freedom: exact in large samples for one, and conservative for several.
    """
    df, notes = other.solution.n_parameters - null.solution.n_parameters, []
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
    if null.solution.on_boundary or (other.solution.on_boundary and not on_edge):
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


def _columns(source: LikelihoodEstimator) -> set[tuple[str, str]]:
    return {(role, name) for role, names in source.solution.covariates.items() for name in names}


def _ties(source: LikelihoodEstimator) -> np.typing.NDArray[np.bool_]:
    """Which pairs of slots share a mean."""
    means = source.objective.means
    group = means.group[np.searchsorted(means.slot, np.arange(source.layout.width))]
    return np.asarray(group[:, None] == group)


def check_comparable(null: LikelihoodEstimator, other: LikelihoodEstimator) -> None:
    """Refuse two fits whose likelihoods are not of the same data."""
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


def is_nested(null: LikelihoodEstimator, other: LikelihoodEstimator) -> bool:
    """Whether one fit is another with more constraints, or fewer covariates."""
    if null.solution.n_parameters >= other.solution.n_parameters:
        return False
    gap, jacobian = null.constraints_for(other.model.restrictions).at(null.point.theta)
    implied = np.abs(np.append(gap, jacobian @ null.free)).max(initial=0) < 1e-6
    return bool(
        implied and _columns(null) <= _columns(other) and (_ties(null) >= _ties(other)).all()
    )
