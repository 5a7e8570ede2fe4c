"""Rao's multivariate intraclass correlations."""

import numpy as np
import xarray as xr

from mfam._errors import InputError
from mfam._linalg import is_positive_definite
from mfam._notes import doubt
from mfam.genetics.flags import NO_SE, block_attrs
from mfam.inference import intervals
from mfam.inference.entries import Entries
from mfam.results.fit import Fit, fit_data
from mfam.results.joint import joint_covariance, need_cross_traits
from mfam.results.variance import flagged_dataset


def rao_intraclass(fit: Fit, role: str | None = None, *, level: float = 0.95) -> xr.Dataset:
    """Rao's multivariate intraclass correlations: the eigenvalues of P_ss P_s^-1, largest first.

    Each is the intraclass correlation of one combination of the traits. They need no genetic
    assumption. Their standard errors suppose that the true values are distinct: close ones are
    pushed apart by chance, so a value within two standard errors of its neighbour is flagged.

    Returns:
        `estimate`, `se`, `lower`, `upper` and `flagged` on `component`; and the `coefficient` of
        each standardised trait in the combination, on (component, trait).
    """
    from scipy.linalg import eigh

    data = fit_data(fit)
    view, source = data.view(data.complete(role, intraclass=True)), data.source
    need_cross_traits(source, "Rao's analysis")
    sibs, table = view.entries, data.table(view)
    person = Entries(sibs.pair, sibs.i, sibs.j, same_person=True)
    between, total = table.estimate[view.index], source.estimate(person)[view.index]
    if not np.isfinite(between).all() or not is_positive_definite(total):
        raise InputError(
            f"The traits of {sibs.pair[0]!r} have no positive definite correlation matrix: some "
            "are combinations of others, or the individuals are too few. Select fewer traits."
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
        estimate, se, np.full(len(se), table.df.min()), "atanh_t", level
    )
    close = np.diff(estimate) ** 2 < 4 * (variance[1:] + variance[:-1] - 2 * np.diag(covariance, 1))
    flags = {
        doubt("out_of_range", "the value is not in [0, 1]"): (estimate < -1e-9)
        | (estimate > 1 + 1e-9),
        NO_SE: np.isnan(se),
        doubt(
            "close_eigenvalues", "too close to its neighbour for a reliable standard error"
        ): np.append(close, False) | np.append(False, close),
    }
    values = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    coords = {"component": list(range(1, len(se) + 1))}
    dataset = flagged_dataset(
        values,
        flags,
        coords,
        block_attrs(data, sibs.pair, level, "Rao's intraclass correlation"),
        table.notes,
    )
    dataset.coords["trait"] = list(view.labels["trait_a"])
    return dataset.assign(coefficient=(("component", "trait"), vectors.T))
