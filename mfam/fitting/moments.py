"""`estimate`: from families to a fit, by the method of moments."""

from dataclasses import replace

from mfam._errors import InputError, choose, listing, option, worded
from mfam._notes import announce
from mfam.diagnostics.driver import run_checks
from mfam.diagnostics.refits import NuclearExamination
from mfam.families.container import Families, family_data
from mfam.families.few_values import category_notes
from mfam.families.members import all_traits
from mfam.fitting.defaults import Default, unless_given
from mfam.fitting.notes import describe_adjustment, notes_on_levels, opening_notes
from mfam.forms.bmatrices import BMatrices
from mfam.forms.named import ForScores, resolve
from mfam.forms.scheme import Scheme, UserScheme
from mfam.forms.weights import Weights
from mfam.liability.estimator import NuclearLiability, liability_details
from mfam.liability.fit import LiabilityFit
from mfam.liability.scores import Scores
from mfam.moments.blocks import SchemeOptions
from mfam.moments.estimator import COVARIANCES, MomentEstimator
from mfam.moments.nuclear import NuclearEstimator
from mfam.moments.pairwise import PairwiseEstimator
from mfam.reduction.cases import Adjust
from mfam.reduction.prepare import prepare_study
from mfam.reduction.study import ReducedStudy
from mfam.results.fit import Fit
from mfam.results.fit_data import FitData
from mfam.results.source import Settings

#: The most traits, over all roles, for which every pair is estimated: some 8 million entries.
MOST_TRAITS = 4000


def estimate(
    families: Families,
    *,
    interclass: str | Weights | BMatrices = Default("srivastava"),
    intraclass: str | Weights | BMatrices = Default("anova"),
    covariance: str = Default("normal"),
    adjust: Adjust = (),
    slopes: str = "pooled",
    missing: str = "drop",
    truncate: bool = False,
    cross_traits: bool = True,
    progress: bool = True,
) -> Fit:
    """Estimate every interclass and intraclass correlation matrix that the data allow.

    Each covariance is a quadratic form (X_a' B X_b + sum w S) / tr B in the families' means X and
    their within scatter S, and a scheme sets B and w (Konishi and Khatri 1990, 3.3).

    If the families have `ordinal=` traits, the result is a `LiabilityFit`. The default schemes are
    then the `adaptive` weights with the `unbiased` within rule, and the errors are the sandwich's.

    Args:
        families: The data.
        interclass: The scheme for two different roles: `"srivastava"`, `"ensemble"`, `"pairwise"`,
            `"pairwise_unbiased"`, `"pairwise_pooled"`, `"family"`, `"class_a"`, `"class_b"`,
            `"adaptive"`, or your own.
        intraclass: The scheme for a role with itself: `"anova"`, `"srivastava"`, `"pairwise"`,
            `"individual"`, `"family"`, `"eliasziw"`, `"smith"`, `"adaptive"`, or your own.
        covariance: `"normal"` is normal theory with B as it is, and `"asymptotic"` the papers'
            large-sample limit of it. `"sandwich"` does without normality, and allows for clusters.
        adjust: Covariates for all roles, or `{role: covariates}`.
        slopes: Within families, one `"pooled"` regression or one for each `"family"`.
        missing: `"drop"` leaves out individuals who lack a trait and `"raise"` refuses them. With
            `"pairwise"` each entry uses everyone it can, with sandwich standard errors.
        truncate: Whether variances take a negative same-trait intraclass correlation as 0.
            The estimate itself is kept.
        cross_traits: If false, only same-trait correlations, at a cost linear in the traits.
        progress: Whether long pairwise calculations show their progress.

    Examples:
        >>> import mfam
        >>> fit = mfam.estimate(mfam.datasets.galton())
        >>> round(fit.intraclass("son").estimate.item(), 4)
        0.3852
    """
    data = family_data(families)
    traits = all_traits(data.members.values())
    ordinal = {trait: data.ordinal[trait] for trait in traits if trait in data.ordinal}
    chosen: list[str | UserScheme | Scheme] = [interclass, intraclass]
    if ordinal:
        for within_role in (False, True):
            suited = ForScores("adaptive, unbiased", within_role)
            chosen[within_role] = unless_given(chosen[within_role], suited)
        if (covariance := unless_given(covariance, "sandwich")) != "sandwich":
            raise InputError(
                f"Normal theory does not hold for the ordinal traits {listing(ordinal)}. Leave out "
                f"{option('covariance')}, for the sandwich."
            )
    covariance = choose("covariance", str(covariance), COVARIANCES)
    choose("kind of slopes", slopes, ("pooled", "family"))
    if missing == "use":
        route = worded("is for maximum_likelihood", "needs --method ml or reml")
        raise InputError(
            f"{option('missing', 'use')} {route}. Here, give {option('missing', 'pairwise')}."
        )
    study = prepare_study(data, adjust, missing)
    if cross_traits and (width := sum(map(len, study.traits.values()))) > MOST_TRAITS:
        raise InputError(
            f"The roles have {width:,} traits between them; the limit for cross-trait "
            f"correlations is {MOST_TRAITS:,}. Pass {option('cross_traits', False)}, or select "
            "fewer."
        )
    if missing == "pairwise":
        if covariance == "asymptotic":
            raise InputError(
                f"With {option('missing', 'pairwise')}, standard errors can only come from the "
                "sandwich."
            )
        covariance = "sandwich"
    if covariance == "sandwich":
        study.require_people("The sandwich")
    schemes = [resolve(chosen[0], intraclass=False), resolve(chosen[1], intraclass=True)]
    if any(scheme.by_family for scheme in schemes):
        study.require_people("A weight for each family")
    between, within = (scheme.bound(data) for scheme in schemes)
    details = describe_adjustment(study)
    if details:
        details["slopes"] = slopes
    details |= liability_details(ordinal)
    if truncate:
        details["truncate"] = "true"
    settings = Settings(
        study.traits,
        between.name,
        within.name,
        covariance,
        len(study),
        bool(cross_traits),
        missing,
        details,
        families=data,
    )
    notes = [*opening_notes(data, study, covariance), *notes_on_levels(study)]
    options = SchemeOptions(between, within, slopes, bool(truncate), bool(cross_traits))

    def fitted(study: ReducedStudy) -> NuclearEstimator:
        if missing == "pairwise":
            return PairwiseEstimator(study, options, settings, progress)
        return MomentEstimator(study, options, settings)

    source = fitted(study)
    checks = run_checks(NuclearExamination.of(data, source, options))
    if not ordinal:
        return Fit(FitData(source, notes, checks))
    scores = {
        role: Scores(role, group, study.covariates[role], ordinal)
        for role, group in study.members.items()
    }
    notes += category_notes(ordinal, study.members.values())
    notes += announce(note for of_role in scores.values() for note in of_role.notes)
    scored = replace(study, members={role: of_role.people for role, of_role in scores.items()})
    return LiabilityFit(NuclearLiability(fitted(scored), scores), notes, checks)
