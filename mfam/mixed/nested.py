"""The likelihood-ratio test of two nested mixed models."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import special

from mfam._errors import InputError, listing, option
from mfam._notes import Note, announced, fact
from mfam.mixed.estimator import MixedEstimator

#: How many directions are drawn to find a mixture of chi-squares. Each is used with its opposite.
_N_DIRECTIONS = 20_000


def check_comparable(first: MixedEstimator, second: MixedEstimator) -> None:
    """Refuse two fits whose likelihoods are not of the same data."""
    a, b = first.records, second.records
    if a.traits != b.traits or not np.array_equal(a.values, b.values, equal_nan=True):
        raise InputError(
            "The two fits are on different data, so their likelihoods cannot be compared. A "
            "covariate with missing values, or a relationship matrix that lacks some people, "
            "leaves them out of only the fit that uses it."
        )
    if first.spec.reml != second.spec.reml:
        raise InputError(f"The two fits must agree on {option('reml')}.")
    if first.spec.reml and not (_has_fixed_of(first, second) and _has_fixed_of(second, first)):
        raise InputError(
            "REML likelihoods with different covariates do not compare. Use reml=False."
        )


def _has_fixed_of(full: MixedEstimator, null: MixedEstimator) -> bool:
    """Whether each trait has the terms that it has in another fit, with the same columns."""
    if not set(null.fixed.names) <= set(full.fixed.names):
        return False
    return all(
        set(trait_terms) <= set(full.terms[trait]) for trait, trait_terms in null.terms.items()
    )


def is_nested(null: MixedEstimator, full: MixedEstimator) -> bool:
    """Whether one fit is another with fewer components, covariances or covariates."""
    if not set(null.spec.components) <= set(full.spec.components):
        return False
    if null.spec.allow_negative != full.spec.allow_negative and len(null.spec.components) > 1:
        return False
    probe = np.nan_to_num(null.fixed.residuals)
    for component in null.spec.components[:-1]:
        a, b = (
            sum(t.covariance_times(probe) for t in fit.random_terms if t.component == component)
            for fit in (null, full)
        )
        if not np.allclose(a, b):
            return False
    zeros = {entry for entry in full.spec.zeros if entry[0] in null.spec.components}
    fewer = null.n_parameters < full.n_parameters
    return fewer and zeros <= null.spec.zeros and _has_fixed_of(full, null)


def test_nested(null: MixedEstimator, full: MixedEstimator, statistic: float) -> xr.Dataset:
    """The test of a fit against one that contains it, given twice the gain in log-likelihood."""
    df = full.n_parameters - null.n_parameters
    dropped = [name for name in full.spec.components if name not in null.spec.components]
    numbers = full.numbers[[full.spec.components.index(name) for name in dropped]]
    cones = [
        full.free[part] for part in full.constraints.definite_parts if np.isin(part, numbers).all()
    ]
    notes: list[Note] = []
    if len(dropped) > 1 and cones:
        finding = "Several components are tested at once, so the p-value is on the large side."
        notes.append(fact("on_boundary", finding))
    if null.singular:
        finding = f"In the smaller fit {listing(null.singular)} is on the boundary"
        notes.append(fact("on_boundary", f"{finding}, so the p-value is approximate."))
    reference = f"chi2({df})"
    if cones:
        reference = "(chi2(0) + chi2(1)) / 2" if df == 1 else f"a mixture of chi2(0) to chi2({df})"
    return xr.Dataset(
        {"statistic": statistic, "df": df, "p_value": boundary_p_value(statistic, df, cones)},
        attrs={
            "null": _hypothesis(null, full, dropped),
            "reference": reference,
            **announced(notes),
        },
    )


def boundary_p_value(
    statistic: float, df: int, cones: Sequence[np.typing.NDArray[np.bool_]]
) -> float:
    """The p-value of a likelihood ratio, when the null has some semidefinite matrices at zero.

    The statistic is distributed as the squared length of a normal vector's projection on what the
    alternative allows (Self and Liang 1987). That is a chi-square times the fraction of a random
    direction that the projection keeps, which is averaged over. A matrix's entries are taken to be
    as informative as in a balanced design, and different matrices as independent.

    Args:
        cones: For each such matrix, which of its entries are free.
    """
    if not cones:
        return float(special.chdtrc(df, statistic))
    if statistic < 1e-6:
        return 1.0
    rng, n = np.random.default_rng(0), _N_DIRECTIONS
    n_interior = df - sum(int(np.triu(free).sum()) for free in cones)
    interior = (rng.standard_normal((n, n_interior)) ** 2).sum(axis=1)
    kept = np.stack([interior, interior])
    for free in cones:
        noise = rng.standard_normal((n, *free.shape))
        values = np.linalg.eigvalsh((noise + noise.swapaxes(1, 2)) / 2 * free)
        kept += [(np.maximum(sign * values, 0) ** 2).sum(axis=1) for sign in (1, -1)]
    fraction = kept / (kept.sum(axis=0) - interior)
    return float(special.chdtrc(df, statistic / np.maximum(fraction, 1e-300)).mean())


def _hypothesis(null: MixedEstimator, full: MixedEstimator, dropped: Sequence[str]) -> str:
    """What the smaller fit leaves out, in words."""
    parts = [f"no {name}" for name in dropped]
    zeros = sorted(null.spec.zeros - full.spec.zeros)
    parts += [f"no {c} correlation of {a} and {b}" for c, a, b in zeros if a < b]
    terms = (
        t
        for trait, trait_terms in full.terms.items()
        for t in trait_terms
        if t not in null.terms[trait]
    )
    return "; ".join([*parts, *(f"no effect of {term}" for term in dict.fromkeys(terms))])
