"""What a likelihood fit must say about itself."""

from collections.abc import Iterator, Sequence
from itertools import combinations, combinations_with_replacement

import numpy as np

from mfam._errors import (
    ConvergenceWarning,
    counted,
    option,
    worded,
)
from mfam._linalg import divide
from mfam._notes import Note, doubt, warning
from mfam.inference.entries import Entries
from mfam.likelihood.estimator import LikelihoodEstimator
from mfam.likelihood.identify import name_slots
from mfam.moments.blocks import has_pairs
from mfam.results.views import parameter_names

#: A bias of this many standard errors brings the coverage of a 95% interval down to about 93%.
_BIAS = 0.4
#: So does a standard error that is too small by this factor.
_SHRINKAGE = 0.92


def likelihood_notes(source: LikelihoodEstimator) -> Iterator[Note]:
    """The warnings that a likelihood fit gives about itself."""
    traits = source.study.traits
    if not source.optimum.converged:
        finding = (
            f"The likelihood did not converge in {source.optimum.n_iterations} iterations, so "
            "these are not its estimates."
        )
        yield warning(
            "not_converged", finding, "Try fewer traits or constraints.", ConvergenceWarning
        )
    if source.on_boundary:
        where = (
            "between families, or that within them,"
            if source.study.has_gaps
            else "between families"
        )
        finding = (
            f"The fit is on the boundary: the covariance {where} is singular. Standard errors, "
            "biases and Wald tests suppose that it is not, and are only a guide."
        )
        yield doubt("on_boundary", finding, f"Prefer {option('interval', 'profile')}.")
    pairs = combinations_with_replacement(traits, 2)
    blocks = [
        Entries.distinct(pair, traits) for pair in pairs if not source.why_not_estimable(pair)
    ]
    notes = _never_together(source), _unidentified_slopes(source), covariate_harm(source, blocks)
    yield from filter(None, notes)


def covariate_harm(source: LikelihoodEstimator, blocks: Sequence[Entries]) -> Note | None:
    """A warning if ML, by ignoring the degrees of freedom of its slopes, misleads on some entry."""
    study = source.study
    n_slopes = max(len(study.design(role).names) for role in study.traits)
    if source.model.reml or not n_slopes or not source.optimum.converged:
        return None
    shift, plain, restricted = source.uncertainty.under_reml()
    moved, worst, note = source.layout.unpack(source.point.theta + shift), 1.0, None
    for entries in blocks:
        jacobian = np.nan_to_num(source.jacobian(entries))
        se, true = (np.sqrt(((jacobian @ c) * jacobian).sum(axis=1)) for c in (plain, restricted))
        se_ratio = np.divide(se, true, out=np.ones(len(se)), where=true > 0)
        bias = np.nan_to_num(source.estimate(entries) - moved.lookup(*entries.slots, False))
        harm = np.hypot(divide(bias, true) / _BIAS, (1 - se_ratio) / (1 - _SHRINKAGE))
        if harm[e := int(harm.argmax())] > worst:
            worst, (name,) = harm[e], parameter_names(entries[e : e + 1], study.traits)
            finding = (
                "Maximum likelihood ignores the degrees of freedom taken by "
                f"{counted(n_slopes, 'slope')}, so {name!r} is biased by about {bias[e]:+.2f} "
                f"and its standard error is {1 - se_ratio[e]:.0%} too small."
            )
            note = doubt(
                "ml_bias", finding, f"Use REML: {worded('pass reml=True', '--method reml')}."
            )
    return note


def _never_together(source: LikelihoodEstimator) -> Note | None:
    """A warning that names the traits whose covariance the gaps leave unidentified."""
    if not source.study.has_gaps or not source.hidden.size:
        return None
    traits, layout, reasons = source.study.traits, source.layout, []
    for a, b in combinations_with_replacement(traits, 2):
        if a == b:
            pairs = np.array([*combinations(range(len(traits[a])), 2)], np.intp).reshape(-1, 2)
            entries = Entries((a, a), pairs[:, 0], pairs[:, 1], same_person=True)
            entries = entries[source.unknown(entries)]
            reasons += [
                f"nobody in role {a!r} has both {traits[a][i]!r} and {traits[a][j]!r}"
                for i, j in zip(entries.i, entries.j, strict=True)
            ]
        if has_pairs(source.study.size_table[0], (a, b)) and (a != b or a in layout.with_sibs):
            entries = Entries.distinct((a, b), traits)
            entries = entries[source.unknown(entries)]
            reasons += [
                f"no family has {traits[a][i]!r} for one {a!r} and {traits[b][j]!r} for "
                f"{'another' if a == b else f'one {b!r}'}"
                for i, j in zip(entries.i, entries.j, strict=True)
            ]
    if not reasons:
        return None
    more = f"; and {len(reasons) - 4:,} more like these" if len(reasons) > 4 else ""
    return warning(
        "no_estimate",
        f"Some covariances have no estimate, and are NaN: {'; '.join(reasons[:4])}{more}. "
        "All else is estimated.",
    )


def _unidentified_slopes(source: LikelihoodEstimator) -> Note | None:
    """A warning that names the traits whose slopes the gaps leave unidentified."""
    means = source.objective.means
    if not means.undetermined.any():
        return None
    shown = name_slots(source.study.traits, np.bincount(means.slot, means.undetermined) > 0)
    return warning(
        "no_estimate",
        f"Among the individuals who have {shown}, some covariates are constant or collinear, so "
        "some slopes and means are NaN. The correlations are adjusted all the same.",
    )
