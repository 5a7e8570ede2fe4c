"""A fitted mixed model's fixed effects, with their errors and their joint tests.

Under normal theory the degrees of freedom are Satterthwaite's, 2 v^2 / Var(v) for an estimate with
variance v. They are few for a covariate that changes only between a few years or herds.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mfam._errors import InputError, option, unknown
from mfam._linalg import chunks, divide, whitener
from mfam._typing import Bools, Floats
from mfam.families.terms import factors
from mfam.inference import delta
from mfam.inference.wald import Outcome, wald
from mfam.mixed.estimator import MixedEstimator
from mfam.results.source import Slopes

#: Each level of a factor with more levels than this is taken to have many degrees of freedom.
MANY_LEVELS = 30
_MOST_DF = 1e6
#: The most contrasts of a joint test whose degrees of freedom are averaged.
_MOST_FOR_DF = 60


class FixedEstimates:
    """The fixed effects of a fit. A contrast of them is on (column, trait, contrast)."""

    def __init__(self, fit: MixedEstimator) -> None:
        self._fit, self._fixed = fit, fit.fixed
        correction, self._variances = fit.point.coefficients()
        self._estimates = fit.fixed.coefficients / fit.fixed.sd + correction

    @cached_property
    def of_small_terms(self) -> Bools:
        """Which columns belong to a term that has not `MANY_LEVELS`."""
        _, term, sizes = np.unique(self._fixed.terms, return_inverse=True, return_counts=True)
        return np.asarray(sizes[term] <= MANY_LEVELS)

    @cached_property
    def slopes(self) -> Slopes:
        """The intercept, at which every covariate is zero or at its first level; and the slopes."""
        fit, fixed = self._fit, self._fixed
        estimate, variance = self._estimates.copy(), self._variances.copy()
        df = np.full(estimate.shape, _MOST_DF)
        if fit.spec.sandwich:
            errors = fit.robust_fixed
            variance[fixed.active], df[fixed.active] = errors.covariance.diagonal(), errors.df
        elif (chosen := fixed.active & self.of_small_terms[:, None]).any():
            df[chosen] = self._df(_picking(chosen))
        at_zero = fixed.at_zero[:, None, None] * np.eye(len(fixed.sd))
        estimate[0] = fixed.at_zero @ estimate
        variance[0], df[0] = self._covariance(at_zero).diagonal(), self._df(at_zero)
        units = np.where(fixed.estimable, fixed.sd / fixed.scale[:, None], np.nan)
        values = {"estimate": estimate * units, "se": np.sqrt(variance) * units, "df": df}
        return Slopes(fixed.names, values)

    def test(self, names: Sequence[str]) -> tuple[Outcome, list[str]]:
        """The Wald test that some terms or columns have no effect on any trait; and what they are.

        A covariate is tested together with its products and powers.
        """
        fixed, known = self._fixed, self._fit.records.covariates
        terms, columns = np.array(fixed.terms), np.array(fixed.names)
        wanted, described = np.zeros(len(terms), dtype=bool), list[str]()
        for name in names:
            parts, present = Counter(factors(name, known)), dict.fromkeys(fixed.terms[1:])
            has_it = [t for t in present if parts <= Counter(factors(t, known))]
            if name in columns[1:] and name not in terms:
                wanted, described = wanted | (columns == name), [*described, name]
            elif has_it:
                wanted, described = wanted | np.isin(terms, has_it), [*described, *has_it]
            elif len(terms) == 1 or name in known:
                raise InputError(f"The model is not adjusted for {name!r}: use {option('adjust')}.")
            else:
                raise unknown("fixed effect", name, dict.fromkeys(fixed.terms[1:]))
        # Other columns may be needed to span what is tested, but none of another term may be lost.
        chosen, is_lost = wanted[:, None] & fixed.active, ~fixed.active & fixed.used
        if not chosen.any() or (is_lost[~wanted].any() and not fixed.estimable[chosen].all()):
            raise InputError(
                f"The data cannot tell the effects of {', '.join(described)} from those of other "
                "terms. To test what they add, compare two fits that have reml=False."
            )
        contrasts = _picking(chosen)
        covariance = self._covariance(contrasts)
        independent = contrasts @ whitener(covariance, covariance.diagonal().min())
        df = 1 / float(np.mean(1 / self._df(independent[..., :_MOST_FOR_DF])))
        outcome = wald(self._estimates[chosen], covariance, df, self._fit.spec.sandwich)
        return outcome, list(dict.fromkeys(described))

    def _covariance(self, contrasts: Floats) -> Floats:
        if self._fit.spec.sandwich:
            return self._fit.robust_fixed.of(contrasts[self._fixed.active].T).covariance
        return self._fit.point.contrast_covariance(contrasts)

    def _df(self, contrasts: Floats) -> Floats:
        fit, point = self._fit, self._fit.point
        if fit.spec.sandwich:
            return fit.robust_fixed.of(contrasts[self._fixed.active].T).df
        gradients = np.empty((len(fit.theta), contrasts.shape[-1]))
        for run in chunks(contrasts.shape[-1], point.projected.size, 1 << 22):
            weights = point.contrast_weights(contrasts[..., run])
            forms = [np.einsum("rac,rbc->abc", weights, k.times(weights)) for k in point.kernels]
            gradients[:, run] = fit.model.by_parameter(np.array(forms))
        # A variance is linear in theta. One on the boundary is taken as known.
        variances, free = fit.point.theta @ gradients, fit.theta != 0
        spread = delta.variances(gradients.T * free, fit.inverse_information)
        return np.clip(np.where(spread > 0, divide(2 * variances**2, spread), np.inf), 1, _MOST_DF)


def _picking(chosen: Bools) -> Floats:
    """A contrast for each of some coefficients."""
    contrasts = np.zeros((*chosen.shape, chosen.sum()))
    contrasts[chosen] = np.eye(chosen.sum())
    return contrasts
