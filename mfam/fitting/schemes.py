"""`compare_schemes`: one block by every scheme, each with its efficiency against the likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import xarray as xr

from mfam._errors import InputError, choose
from mfam._linalg import divide
from mfam._notes import announced, doubt
from mfam._typing import Floats
from mfam.diagnostics.driver import run_checks
from mfam.diagnostics.refits import NuclearExamination
from mfam.families.container import Families, family_data
from mfam.fitting.notes import describe_adjustment, opening_notes
from mfam.forms.bmatrices import BMatrices
from mfam.forms.named import ANOVA, INTERCLASS, INTRACLASS, SRIVASTAVA, resolve
from mfam.forms.scheme import Scheme
from mfam.forms.weights import Weights
from mfam.inference.entries import Entries
from mfam.inference.information import bivariate_variance
from mfam.inference.intervals import GENERAL
from mfam.inference.normal import NormalTheory, positive_variance
from mfam.inference.plugin import Local, Lookup
from mfam.likelihood.estimator import LikelihoodEstimator, LikelihoodModel
from mfam.likelihood.notes import covariate_harm
from mfam.moments.blocks import Blocks, SchemeOptions
from mfam.moments.estimator import COVARIANCES, MomentEstimator
from mfam.moments.nuclear import NuclearEstimator
from mfam.reduction.cases import Adjust
from mfam.reduction.prepare import prepare_study
from mfam.reduction.study import ReducedStudy
from mfam.results.source import IntervalOptions, Settings
from mfam.results.tables import DEFAULT_INTERVAL, EntryTable, add_intervals
from mfam.results.views import View, Which

LIKELIHOODS = ("ml", "reml")
UserSchemes: TypeAlias = Mapping[str, Weights | BMatrices]
_VARIABLES = ("estimate", "se", "bias", "lower", "upper", "efficiency")


def chosen_schemes(
    schemes: str | Sequence[str] | None,
    own: UserSchemes | None,
    intraclass: bool,
    also: Sequence[str] = (),
) -> dict[str, Scheme | str]:
    """Schemes by name: those chosen, or all; then the user's own. Likelihoods stay names."""
    table = INTRACLASS if intraclass else INTERCLASS
    if isinstance(schemes, Mapping) or not isinstance(own, Mapping | None):
        raise InputError("Give names in schemes=, and your own as own={'name': Weights(...)}.")
    names = [schemes] if isinstance(schemes, str) else schemes
    if names is None:
        names = [*table, *also[:1]]
    chosen: dict[str, Scheme | str] = {}
    for name in names:
        choose("intraclass scheme" if intraclass else "interclass scheme", name, [*table, *also])
        chosen[name] = name if name in also else resolve(name, intraclass=intraclass)
    for name, scheme in (own or {}).items():
        if name in chosen or name in LIKELIHOODS:
            raise InputError(f"The name {name!r} is taken. Give your own scheme another.")
        chosen[name] = resolve(scheme, intraclass=intraclass)
    if not chosen:
        raise InputError("Give at least one scheme.")
    return chosen


def run_scheme(
    study: ReducedStudy, scheme: Scheme | str, intraclass: bool, covariance: str
) -> NuclearEstimator:
    """The estimator of a scheme, or of one of the `LIKELIHOODS`."""
    if isinstance(scheme, str):
        return run_likelihood(study, scheme, covariance)
    return run_moments(study, scheme, intraclass, covariance)


def run_likelihood(study: ReducedStudy, name: str, covariance: str) -> LikelihoodEstimator:
    """One of the `LIKELIHOODS`. It is an error if it does not converge."""
    settings = Settings(study.traits, name, name, covariance, len(study))
    source = LikelihoodEstimator(
        study, LikelihoodModel(reml=name == "reml"), settings, progress=False
    )
    if not source.optimum.converged:
        raise InputError("The likelihood did not converge.")
    return source


def run_moments(
    study: ReducedStudy, scheme: Scheme, intraclass: bool, covariance: str
) -> MomentEstimator:
    """The estimator that uses a scheme for one kind of block, and the default for the other."""
    between, within = (SRIVASTAVA, scheme) if intraclass else (scheme, ANOVA)
    settings = Settings(study.traits, between.name, within.name, covariance, len(study))
    return MomentEstimator(study, SchemeOptions(between, within), settings)


def compare_schemes(
    families: Families,
    pair: Which,
    *,
    schemes: Sequence[str] | None = None,
    own: UserSchemes | None = None,
    covariance: str = "normal",
    adjust: Adjust = (),
    level: float = 0.95,
    interval: str = DEFAULT_INTERVAL,
) -> xr.Dataset:
    """Estimate one block by many schemes, and say how efficient each is on these families.

    An efficiency is the large-sample variance of maximum likelihood over that of the scheme, for
    normal traits. All are worked out at the likelihood's estimates, so that a scheme gains nothing
    from a lucky estimate of its own. If the likelihood cannot be fitted, they are worked out at
    the default schemes' estimates, against the likelihood of each entry's own traits.

    Args:
        families: The data, which are reduced only once. Individuals who lack a trait are left out.
        pair: A block or an entry.
        schemes: Names, which may include `"ml"` and `"reml"`. By default, all and `"ml"`.
        own: Your own `Weights` or `BMatrices`, by name, to add to those.
        covariance: As in `estimate`. It changes standard errors and intervals, but not
            efficiencies.
        adjust: As in `estimate`.
        level: The confidence level.
        interval: `"small_sample"`, `"atanh_t"`, `"atanh"` or `"wald"`.

    Returns:
        `estimate`, `se`, `bias`, `lower`, `upper` and `efficiency` (1 for the likelihood) on
        (scheme, trait_a, trait_b). A scheme that cannot be used is NaN, with a warning.

    Examples:
        >>> import mfam
        >>> table = mfam.compare_schemes(mfam.datasets.galton(), ("son", "son"))
        >>> round(table.estimate.sel(scheme="anova").item(), 4)
        0.3852
    """
    choose("covariance", covariance, COVARIANCES)
    choose("interval for many schemes", interval, GENERAL)
    data = family_data(families)
    data.refuse_ordinal("A comparison of schemes")
    study = prepare_study(data, adjust)
    if covariance == "sandwich":
        study.require_people("The sandwich")
    view = View.of(pair, study.traits)
    entries, default = view.entries, Blocks(study, SchemeOptions(SRIVASTAVA, ANOVA, truncate=True))
    if reason := default.why_not_estimable(entries.pair):
        raise InputError(reason)
    opening_notes(data, study, covariance)
    chosen = chosen_schemes(schemes, own, entries.intraclass, LIKELIHOODS)
    chosen = {n: s if isinstance(s, str) else s.bound(data) for n, s in chosen.items()}
    sources: dict[str, NuclearEstimator] = {}
    ml: LikelihoodEstimator | None = None
    plain = run_moments(study, ANOVA, True, covariance)
    checks = run_checks(NuclearExamination.of(data, plain, SchemeOptions(SRIVASTAVA, ANOVA)))
    notes = [check.note for check in checks if check.verdict == "warning"]
    for name, scheme in {"ml": "ml", **chosen}.items():
        try:
            likelihood = run_likelihood(study, name, covariance) if name in LIKELIHOODS else None
            source = likelihood or run_scheme(study, scheme, entries.intraclass, covariance)
            if reason := source.why_not_estimable(entries.pair):
                raise InputError(reason)
        except InputError as error:
            notes.append(doubt("no_estimate", f"There is no {name!r} estimate. {error}"))
            continue
        sources[name] = source
        if name == "ml":
            ml = likelihood
        if name in chosen and likelihood is not None and covariate_harm(likelihood, [entries]):
            finding = "The covariates bias the 'ml' estimate or its standard error."
            notes.append(doubt("ml_bias", finding, "'reml' allows for them."))
    reference = EfficiencyReference.of(ml, default, entries)
    values = np.full((len(_VARIABLES), len(chosen), len(entries)), np.nan)
    for place, name in enumerate(chosen):
        if estimator := sources.get(name):
            (block,) = add_intervals(
                [EntryTable(estimator, entries)], level, interval, IntervalOptions()
            )
            notes += [note.within(name) for note in block.notes]
            efficiency = reference.efficiency(estimator)
            values[:, place] = [{**block.columns, "efficiency": efficiency}[v] for v in _VARIABLES]
    attrs = {"role_a": view.pair[0], "role_b": view.pair[1], "covariance": covariance}
    attrs["quantity"] = "correlation between relatives"
    attrs |= describe_adjustment(study) | {"efficiency_at": "ml" if "ml" in sources else "moments"}
    if ml is not None and ml.on_boundary:
        attrs["efficiency_at"] = "ml, on the boundary"
    return view.dataset(
        dict(zip(_VARIABLES, values[:, :, view.index], strict=True)),
        {**attrs, "level": level, "interval": interval, **announced(notes)},
        leading={"scheme": list(chosen)},
    )


@dataclass(frozen=True, eq=False)
class EfficiencyReference:
    """The parameter values at which schemes are compared, and the likelihood's variance there."""

    entries: Entries
    lookup: Lookup
    best: Floats

    @classmethod
    def of(
        cls, ml: LikelihoodEstimator | None, default: Blocks, entries: Entries
    ) -> "EfficiencyReference":
        """The reference at the likelihood's estimates; or, without any, at the default schemes'."""
        if ml is not None:
            best = ml.objective.batches[0].strata.variance(ml.fitted, entries)
            return cls(entries, ml.fitted.lookup, best)
        variance = partial(bivariate_variance, *default.study.size_table, entries)
        best, _ = positive_variance(variance, Local.among(entries.slots, default.lookup))
        return cls(entries, default.lookup, best)

    def efficiency(self, source: NuclearEstimator) -> Floats:
        """The likelihood's large-sample variance over that of an estimator."""
        if (moments := source.moment_estimator) is None:
            return np.ones(len(self.entries))
        limit = moments.blocks.ratio(self.entries).nearly_diagonal
        variance, _ = NormalTheory(moments.blocks.ratio, self.lookup, limit).variance(self.entries)
        return divide(self.best, variance)
