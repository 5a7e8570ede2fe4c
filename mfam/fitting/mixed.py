"""`mixed_model`: from families, a pedigree or relationship matrices to a fitted mixed model."""

from typing import Any

from mfam._errors import choose
from mfam._memory import guarded
from mfam._notes import Note, announce
from mfam._progress import obeying_progress
from mfam.diagnostics.driver import run_checks
from mfam.diagnostics.mixed_refits import MixedExamination
from mfam.families.container import Families, family_data
from mfam.intake.people import RECORDS_KEPT
from mfam.mixed.arguments import Random, Zeros
from mfam.mixed.call import Call
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.meaning import notes_on_scale
from mfam.mixed.model import MixedModel
from mfam.mixed.notes import notes_on_maximum, notes_on_terms
from mfam.mixed.records import without_copies
from mfam.mixed.result import MixedResult
from mfam.reduction.cases import Adjust


@guarded("fit the model")
@obeying_progress
def mixed_model(
    families: Families,
    model: str = "AE",
    *,
    random: Random = (),
    adjust: Adjust = (),
    kinship: Any = None,
    by: str | None = None,
    residual_by: str | None = None,
    weights: str | None = None,
    genetic_groups: str | bool | None = None,
    permanent: bool = True,
    covariance: str = "normal",
    reml: bool = True,
    allow_negative: bool = False,
    zero_correlations: Zeros = (),
    progress: bool = True,
) -> MixedModel:
    """Fit the animal model: variance components of several traits, for any relatives.

    The records y of all the traits are

        y = X b + Z_1 u_1 + ... + Z_m u_m + e,    Cov(u_t) = K_t (x) G_t,    Cov(e) = I (x) E

    where b holds the fixed effects, and each u_t the random effects of one component. K_t relates
    its levels, and G_t is its covariance matrix among the traits. The G_t and E are estimated by
    restricted maximum likelihood (Patterson and Thompson 1971), with Henderson's equations and the
    average information (Gilmour, Thompson and Cullis 1995). Every observed value is used, so the
    estimates allow for culling and selection on the traits in the model.

    Args:
        families: A pedigree; or families whose roles are parents and children, or `mz` and `dz`; or
            anybody, with `kinship`. Each role has its own mean, but twins share one unless
            `adjust` has `"role"`.
        model: E, the residual, after any of: A, additive genes; C, shared by full sibs; D,
            dominance; M, the mother's genes; and T, shared by twins. With A and M comes their
            covariance, `"A~M"`.
        random: Covariates whose levels are random effects, such as a nest or `"herd*year"`; and
            `"mother"` or `"father"`, or the names of their columns. Or a dict of those for each
            trait. An individual whose level is unknown has an effect of its own.
        adjust: The terms with fixed effects; or a dict of terms for each trait.
        kinship: A relationship matrix to stand for A, of any scale: a labelled square DataFrame or
            DataArray, or the path of such a table or of a GCTA or PLINK matrix. Or a dict of
            matrices by the names of their components; without the key `"A"`, the pedigree gives
            A.
        by: A covariate, or `"role"`, among whose levels every component differs. Each level has its
            own mean, and the slopes are shared. Results are for traits such as `"bmi[female]"`.
        residual_by: The same, but only E differs.
        weights: A covariate. A record's residual covariance is E over its weight.
        genetic_groups: A covariate that names the group of each individual with an unknown parent;
            or True, for the first generation against later founders. Each group has its own mean
            breeding value.
        permanent: Whether records kept by `repeats="keep"` add PE, each individual's permanent
            environment.
        covariance: `"normal"`; or `"sandwich"`, whose errors, limits and tests hold for traits that
            are not normal. It needs many families or pedigrees that no term links together.
        reml: Restricted maximum likelihood, or else plain.
        allow_negative: Whether components other than E may have negative eigenvalues.
        zero_correlations: Components whose traits are uncorrelated, such as `"A"`; or entries, such
            as `("A", "height", "weight")`. `"A~M"` leaves out that covariance.
        progress: Whether long work shows a progress bar.

    Examples:
        >>> import mfam
        >>> chicks = mfam.datasets.simulated_nests()
        >>> model = mfam.mixed_model(chicks, random="nest", adjust="sex")
        >>> model.components().estimate.sel(component="A").values.diagonal().round(2)
        array([0.34, 0.27])
    """
    call = Call(
        family_data(families),
        model=model,
        random=random,
        adjust=adjust,
        kinship=kinship,
        by=by,
        residual_by=residual_by,
        weights=weights,
        genetic_groups=genetic_groups,
        permanent=bool(permanent),
        covariance=choose("covariance", covariance, ("normal", "sandwich")),
        reml=bool(reml),
        allow_negative=bool(allow_negative),
        zero_correlations=zero_correlations,
    )
    notes = list[Note]()
    spec, records, terms, everyone = call.prepared(notes)
    opening = announce(notes)

    fit = MixedEstimator(spec, records, terms, progress)

    reading = [note for note in spec.pedigree_data.notes if note.code != RECORDS_KEPT]
    announce(note for note in reading if note.code == "shared_parent")
    closing = announce([*notes_on_terms(fit), *notes_on_scale(fit), *notes_on_maximum(fit)])
    checks = run_checks(MixedExamination.of(fit, without_copies(everyone, []), call))
    return MixedModel(MixedResult(fit, [*reading, *opening, *closing], checks))
