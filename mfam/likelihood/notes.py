"""What a likelihood fit must say about itself."""

from collections.abc import Iterator, Sequence
from itertools import combinations, combinations_with_replacement

import numpy as np

from mfam._errors import ConvergenceWarning, DataWarning, InferenceWarning, MfamWarning, counted
from mfam._linalg import divide
from mfam.inference.entries import Entries
from mfam.likelihood.estimator import LikelihoodEstimator
from mfam.likelihood.identify import name_slots
from mfam.results.views import parameter_names

#: A bias of this many standard errors, or an error too small by this factor, brings the coverage
#: of a 95% interval down to about 93%.
_BIAS, _SHRINKAGE = 0.4, 0.92


def cautions(source: LikelihoodEstimator) -> Iterator[tuple[str, type[MfamWarning]]]:
    """Each sentence, with its kind of warning."""
    traits = source.study.traits
    if not source.optimum.converged:
        yield (
            f"The likelihood did not converge in {source.optimum.n_iterations} iterations, so "
            "these are not its estimates. Try fewer traits or constraints.",
            ConvergenceWarning,
        )
    if source.on_boundary:
        where = "between families" + ", or that within them," * source.study.has_gaps
        yield (
            f"The fit is on the boundary: the covariance {where} is singular. Standard errors, "
            "biases and Wald tests suppose that it is not, and are only a guide; prefer "
            "interval='profile'.",
            InferenceWarning,
        )
    for sentence in (_never_together(source), _open_slopes(source)):
        if sentence:
            yield sentence, DataWarning
    pairs = [
        pair
        for pair in combinations_with_replacement(traits, 2)
        if not source.why_not_estimable(pair)
    ]
    if sentence := covariate_harm(source, [Entries.distinct(pair, traits) for pair in pairs]):
        yield sentence, InferenceWarning


def covariate_harm(source: LikelihoodEstimator, blocks: Sequence[Entries]) -> str | None:
    """A sentence if plain likelihood, by ignoring what its slopes cost, misleads on some entry."""
    study = source.study
    n_slopes = max(len(study.design(role).names) for role in study.traits)
    if source.model.reml or not n_slopes or not source.optimum.converged:
        return None
    shift, plain, restricted = source.uncertainty.under_reml()
    moved, worst, sentence = source.layout.unpack(source.point.theta + shift), 1.0, None
    for entries in blocks:
        jacobian = np.nan_to_num(source.jacobian(entries))
        se, true = (np.sqrt(((jacobian @ c) * jacobian).sum(axis=1)) for c in (plain, restricted))
        share = np.divide(se, true, out=np.ones(len(se)), where=true > 0)
        bias = np.nan_to_num(source.estimate(entries) - moved.lookup(*entries.slots, False))
        harm = np.hypot(divide(bias, true) / _BIAS, (1 - share) / (1 - _SHRINKAGE))
        if harm[e := int(harm.argmax())] > worst:
            worst, (name,) = harm[e], parameter_names(entries[e : e + 1], study.traits)
            sentence = (
                "Maximum likelihood ignores the degrees of freedom taken by "
                f"{counted(n_slopes, 'slope')}, so {name!r} is biased by about {bias[e]:+.2f} "
                f"and its standard error is {1 - share[e]:.0%} too small. Use REML: pass reml=True."
            )
    return sentence


def _never_together(source: LikelihoodEstimator) -> str | None:
    """Name the traits whose covariance the gaps leave open."""
    if not source.study.has_gaps or not source.hidden.size:
        return None
    traits, layout, found = source.study.traits, source.layout, []
    for a, b in combinations_with_replacement(traits, 2):
        if a == b:
            pairs = np.array([*combinations(range(len(traits[a])), 2)], np.intp).reshape(-1, 2)
            own = Entries((a, a), pairs[:, 0], pairs[:, 1], same_person=True)
            own = own[source.unknown(own)]
            found += [
                f"nobody in role {a!r} has both {traits[a][i]!r} and {traits[a][j]!r}"
                for i, j in zip(own.i, own.j, strict=True)
            ]
        if source.has_pairs((a, b)) and (a != b or a in layout.with_sibs):
            own = Entries.distinct((a, b), traits)
            own = own[source.unknown(own)]
            found += [
                f"no family has {traits[a][i]!r} for one {a!r} and {traits[b][j]!r} for "
                f"{'another' if a == b else f'one {b!r}'}"
                for i, j in zip(own.i, own.j, strict=True)
            ]
    if not found:
        return None
    more = f"; and {len(found) - 4:,} more like these" * (len(found) > 4)
    return (
        f"Some covariances have no estimate, and are NaN: {'; '.join(found[:4])}{more}. "
        "All else is estimated."
    )


def _open_slopes(source: LikelihoodEstimator) -> str | None:
    """Name the traits whose slopes the gaps leave open."""
    means = source.objective.means
    if not means.undetermined.any():
        return None
    shown = name_slots(source.study.traits, np.bincount(means.slot, means.undetermined) > 0)
    return (
        f"Among the people who have {shown}, some covariates are constant or collinear, so some "
        "slopes and means are NaN. The correlations are adjusted all the same."
    )
