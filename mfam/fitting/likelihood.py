"""`maximum_likelihood`: from families to a fit, by Smith's method."""

from collections.abc import Sequence

from mfam._errors import InputError, choose
from mfam._notes import announce
from mfam.diagnostics.driver import run_checks
from mfam.diagnostics.refits import NuclearExamination
from mfam.families.container import Families, family_data
from mfam.fitting.notes import describe_adjustment, opening_notes
from mfam.likelihood.constraints import Restrictions
from mfam.likelihood.estimator import LikelihoodEstimator, LikelihoodModel
from mfam.likelihood.notes import likelihood_notes
from mfam.reduction.cases import Adjust
from mfam.reduction.prepare import prepare_study
from mfam.results.likelihood_fit import LikelihoodFit
from mfam.results.source import Settings

#: A group of roles, or a block or entry named by its roles and traits; or a list of such.
Roles = Sequence[str] | Sequence[Sequence[str]]


def maximum_likelihood(
    families: Families,
    *,
    reml: bool = False,
    adjust: Adjust = (),
    equal_means: Roles = (),
    equal_variances: Roles = (),
    equal_between: Roles = (),
    equal_within: Roles = (),
    equal_correlations: Sequence[Roles] = (),
    zero_correlations: Roles = (),
    allow_negative: bool = False,
    covariance: str = "normal",
    missing: str = "drop",
    progress: bool = True,
) -> LikelihoodFit:
    """Fit all roles and traits together by normal likelihood (Smith 1980, sections 8 and 9).

    Two individuals in roles a and b of one family have covariance C_ab, and one individual has
    C_aa + W_a. Each `equal_` argument takes one group or a list of groups.

    Args:
        families: The data.
        reml: Whether to maximise the restricted likelihood.
        adjust: Fixed effects for all roles, or `{role: covariates}`. Each role has its own slopes.
        equal_means: Roles that have one mean, such as `("mother", "daughter")`.
        equal_variances: Roles whose traits have the same total variances.
        equal_between: Roles with sibs that have the same C_aa.
        equal_within: Roles with sibs that have the same W_a.
        equal_correlations: Blocks or entries that are equal, such as
            `[("son", "son"), ("daughter", "daughter")]`.
        zero_correlations: A block that is zero, such as `("father", "mother")`; or an entry, with
            its two traits after the roles; or a list of them.
        allow_negative: By default C is kept positive semidefinite. If true it need not be, as in
            Smith's paper; the likelihood can then be unbounded, which is an error.
        covariance: `"normal"` for the inverse information, or `"sandwich"`.
        missing: `"drop"` leaves out individuals who lack a trait, and `"raise"` refuses them.
            `"use"` takes every observed value, and assumes that values are missing at random.
        progress: Whether a long fit shows its progress.

    Examples:
        >>> import mfam
        >>> fit = mfam.maximum_likelihood(mfam.datasets.galton())
        >>> round(fit.loglik, 4), fit.converged
        (-2967.0874, True)
    """
    choose("covariance for a likelihood fit", covariance, ("normal", "sandwich"))
    choose("rule for missing values in a likelihood fit", missing, ("drop", "raise", "use"))
    data = family_data(families)
    restrictions = Restrictions.read(
        data.traits,
        equal_means=equal_means,
        equal_variances=equal_variances,
        equal_between=equal_between,
        equal_within=equal_within,
        equal_correlations=equal_correlations,
        zero_correlations=zero_correlations,
    )
    method = "reml" if reml else "ml"
    model = LikelihoodModel(bool(reml), bool(allow_negative), restrictions)

    data.refuse_ordinal("The normal likelihood")
    study = prepare_study(data, adjust, missing)
    if covariance == "sandwich":
        study.require_people("The sandwich")
        if study.cluster is not None and len(set(study.cluster)) < 3:
            raise InputError("Sandwich errors need at least 3 clusters.")
    notes = opening_notes(data, study, covariance)

    details = describe_adjustment(study) | restrictions.describe()
    if allow_negative:
        details["allow_negative"] = "true"
    settings = Settings(
        study.traits,
        interclass=method,
        intraclass=method,
        covariance=covariance,
        n_families=len(study),
        missing=missing,
        details=details,
        families=data,
    )
    estimator = LikelihoodEstimator(study, model, settings, progress)  # Finds the maximum.
    notes += announce(likelihood_notes(estimator))

    checks = run_checks(NuclearExamination.of(data, estimator))
    return LikelihoodFit(estimator, estimator.solution, notes, checks)
