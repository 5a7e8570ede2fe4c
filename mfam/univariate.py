"""One trait, from plain arrays to floats. This is the p = q = 1 case of `mfam.estimate`.

A missing value (NaN) leaves its individual out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfam._errors import InputError, choose
from mfam._notes import Note, announce, doubt
from mfam._typing import Pair, Seed
from mfam.families.container import Families, family_data
from mfam.families.family_data import FamilyData
from mfam.families.members import Members
from mfam.fitting.likelihood import maximum_likelihood
from mfam.fitting.moments import estimate
from mfam.fitting.schemes import LIKELIHOODS
from mfam.forms.bmatrices import BMatrices
from mfam.forms.named import INTERCLASS, INTRACLASS
from mfam.forms.weights import Weights
from mfam.intake.arrays import read_labels, read_values
from mfam.io.cells import common_levels
from mfam.moments import sib_mean
from mfam.moments.estimator import MomentEstimator
from mfam.results.fit import Fit, fit_data
from mfam.results.fit_data import FitData
from mfam.results.tables import DEFAULT_INTERVAL

__all__ = ["Correlation", "Difference", "compare_intraclass", "interclass", "intraclass"]

_Scheme = str | Weights | BMatrices
_OLDER = ("sib_mean", "modified_sib_mean", "random_sib")
#: The two blocks that `compare_intraclass` compares.
_CLASSES = ("a", "a"), ("b", "b")


def __dir__() -> list[str]:
    return __all__


@dataclass(frozen=True)
class Correlation:
    """One correlation.

    Attributes:
        estimate: The estimate.
        se: Its standard error.
        bias: Its bias, to order 1 / N.
        p_value: The two-sided test of zero.
        n_families: The families behind it.
        scheme: The estimator.
    """

    estimate: float
    se: float
    bias: float
    p_value: float
    n_families: int
    scheme: str
    _fit: Fit = field(repr=False, compare=False)
    _pair: Pair = field(repr=False, compare=False)

    def confidence_interval(
        self,
        level: float = 0.95,
        method: str = DEFAULT_INTERVAL,
        *,
        n_resamples: int = 2000,
        rng: Seed = None,
        progress: bool = True,
    ) -> tuple[float, float]:
        """The lower and upper limit, by any method that `Fit.intraclass` takes as `interval`."""
        block = self._fit.block(
            self._pair,
            level=level,
            interval=method,
            n_resamples=n_resamples,
            rng=rng,
            progress=progress,
        )
        return block.lower.item(), block.upper.item()

    def test(
        self, rho0: float = 0.0, alternative: str = "two-sided", *, method: str = DEFAULT_INTERVAL
    ) -> float:
        """The p-value for rho = rho0. The arguments are those of `Fit.test`."""
        return float(self._fit.test(self._pair, rho0, alternative, method=method).p_value.item())


@dataclass(frozen=True)
class Difference:
    """The first correlation less the second.

    Attributes:
        estimate: The difference.
        se: Its standard error.
        p_value: The two-sided test of equality.
        correlation: The correlation between the two estimates.
        first: The first correlation.
        second: The second.
    """

    estimate: float
    se: float
    p_value: float
    correlation: float
    first: Correlation
    second: Correlation
    _fit: Fit = field(repr=False, compare=False)
    _source: str = field(repr=False, compare=False)

    def confidence_interval(
        self,
        level: float = 0.95,
        method: str = DEFAULT_INTERVAL,
        *,
        n_resamples: int = 2000,
        rng: Seed = None,
        progress: bool = True,
    ) -> tuple[float, float]:
        """The MOVER interval, from each correlation's own interval by `method`."""
        comparison = self._fit.compare(
            *_CLASSES,
            level=level,
            interval=method,
            correlation=self._source,
            n_resamples=n_resamples,
            rng=rng,
            progress=progress,
        )
        return comparison.lower.item(), comparison.upper.item()


def intraclass(
    values: ArrayLike,
    family: ArrayLike,
    scheme: _Scheme = "anova",
    *,
    covariance: str = "normal",
    truncate: bool = False,
) -> Correlation:
    """The correlation between two members of one family.

    Args:
        values: A value for each individual.
        family: Each individual's family.
        scheme: An intraclass scheme of `mfam.estimate`, or `"ml"` or `"reml"`.
        covariance: As in `mfam.estimate`.
        truncate: As in `mfam.estimate`.

    Examples:
        >>> from mfam import univariate
        >>> r = univariate.intraclass([1, 2, 4, 5, 6, 8, 7, 3], [1, 1, 2, 2, 2, 3, 3, 4])
        >>> round(r.estimate, 3)
        0.895
    """
    families = _families({"child": (values, family)})
    fit = _fit(families, "srivastava", scheme, covariance, truncate)
    return _correlation(fit, ("child", "child"))


def interclass(
    a: ArrayLike,
    family_a: ArrayLike,
    b: ArrayLike,
    family_b: ArrayLike,
    scheme: _Scheme = "srivastava",
    *,
    intraclass: _Scheme = "anova",
    covariance: str = "normal",
    truncate: bool = False,
    rng: Seed = None,
) -> Correlation:
    """The correlation between two classes of relatives, such as parents and their offspring.

    Args:
        a: A value for each individual in the first class.
        family_a: Their families.
        b: A value for each individual in the second class.
        family_b: Their families.
        scheme: An interclass scheme of `mfam.estimate`; `"ml"` or `"reml"`; or an older
            estimator. `"sib_mean"` correlates the families' means, and is inconsistent.
            `"modified_sib_mean"` corrects it with the intraclass correlation (Konishi 1982).
            `"random_sib"` takes one member of each class at random.
        intraclass: The scheme for the intraclass correlations, which the variance needs. A
            likelihood estimates those too, so it goes with no other scheme.
        covariance: As in `mfam.estimate`.
        truncate: As in `mfam.estimate`.
        rng: A seed or generator for `"random_sib"`.
    """
    if isinstance(scheme, str):
        choose("interclass scheme", scheme, [*INTERCLASS, *LIKELIHOODS, *_OLDER])
    _check_likelihood(scheme, "intraclass", intraclass, "anova")
    families, pair = _families({"a": (a, family_a), "b": (b, family_b)}), ("a", "b")
    if scheme not in _OLDER:
        return _correlation(_fit(families, scheme, intraclass, covariance, truncate), pair)
    options: dict[str, Any] = {"covariance": covariance, "truncate": truncate}
    data = family_data(families)
    if scheme == "random_sib":
        fit = estimate(Families(sib_mean.random_sibs(data, np.random.default_rng(rng))), **options)
        return replace(_correlation(fit, pair), scheme="random_sib")
    if scheme == "sib_mean":
        result = _correlation(estimate(Families(sib_mean.sib_means(data)), **options), pair)
        consistent = estimate(families).interclass().estimate.item()
        finding = (
            "The sib-mean estimator is inconsistent: it overstates the correlation, however many "
            "families there are, and its interval is for the correlation of means."
        )
        announce([doubt("inconsistent", finding)])
        return replace(result, bias=result.bias + result.estimate - consistent, scheme="sib_mean")
    fit_data(estimate(families)).view(pair)  # Says why, if there is no such block.
    whole = Families(sib_mean.with_every_role(data))
    plain = fit_data(estimate(whole, intraclass=intraclass, **options)).source
    assert isinstance(plain, MomentEstimator)
    source = sib_mean.ModifiedSibMean(plain.study, plain.blocks.options, plain.settings)
    return replace(_correlation(Fit(FitData(source)), pair), scheme="modified_sib_mean")


def compare_intraclass(
    a: ArrayLike,
    family_a: ArrayLike,
    b: ArrayLike,
    family_b: ArrayLike,
    scheme: _Scheme = "anova",
    *,
    interclass: _Scheme = "srivastava",
    correlation: str = "joint",
    covariance: str = "normal",
    truncate: bool = False,
) -> Difference:
    """The difference between two intraclass correlations, such as brothers' and sisters'.

    The arguments are those of `interclass`. Classes that share family labels are taken to be
    related; classes that share none are independent.

    Args:
        scheme: An intraclass scheme, or `"ml"` or `"reml"`.
        interclass: The scheme for the correlation between the classes, which the variance needs.
        correlation: `"joint"` or `"kowalik"`, as in `Fit.compare`.
    """
    _check_likelihood(scheme, "interclass", interclass, "srivastava")
    families = _families({"a": (a, family_a), "b": (b, family_b)})
    fit = _fit(families, interclass, scheme, covariance, truncate)
    comparison = fit.compare(*_CLASSES, correlation=correlation)
    numbers = {
        name: comparison[name].item() for name in ("estimate", "se", "p_value", "correlation")
    }
    first, second = (_correlation(fit, pair) for pair in _CLASSES)
    return Difference(**numbers, first=first, second=second, _fit=fit, _source=correlation)


def _check_likelihood(scheme: _Scheme, argument: str, other: _Scheme, default: str) -> None:
    """Refuse a likelihood beside another scheme, since it estimates every correlation."""
    if other in (scheme, default) or not (scheme in LIKELIHOODS or other in LIKELIHOODS):
        return
    likelihood = scheme if scheme in LIKELIHOODS else other
    raise InputError(
        f"{likelihood!r} estimates all the correlations together, so {argument}= cannot differ "
        f"from scheme=. Give scheme={likelihood!r} alone, or name no likelihood in either."
    )


def _families(classes: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> Families:
    notes: list[Note] = []
    people = {}
    for role, (values, family) in classes.items():
        _, numbers = read_values(values, "the values", notes)
        ids = read_labels(family, "the families", notes)
        if numbers.shape != (len(ids.codes), 1):
            raise InputError(
                "The values and their families must be one-dimensional and of one length; their "
                f"shapes are {np.shape(values)} and {np.shape(family)}."
            )
        people[role] = numbers, ids
    levels, codes = common_levels([ids for _, ids in people.values()])
    members = {
        role: Members(family, ("value",), numbers)
        for (role, (numbers, _)), family in zip(people.items(), codes, strict=True)
    }
    families = Families(FamilyData(members, levels, notes=announce(notes)))
    for role in set(classes).difference(families.roles):
        raise InputError(f"Every value of {role!r} is missing.")
    return families


def _fit(
    families: Families, between: _Scheme, within: _Scheme, covariance: str, truncate: bool
) -> Fit:
    if isinstance(within, str):
        choose("intraclass scheme", within, [*INTRACLASS, *LIKELIHOODS])
    if between in LIKELIHOODS or within in LIKELIHOODS:
        return maximum_likelihood(families, reml="reml" in (between, within), covariance=covariance)
    return estimate(
        families, interclass=between, intraclass=within, covariance=covariance, truncate=truncate
    )


def _correlation(fit: Fit, pair: Pair) -> Correlation:
    block = fit.block(pair, interval="wald")
    estimate, se, bias, p_value = (
        block[name].item() for name in ("estimate", "se", "bias", "p_value")
    )
    return Correlation(estimate, se, bias, p_value, block.n_families, block.scheme, fit, pair)
