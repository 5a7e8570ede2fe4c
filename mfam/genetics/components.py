"""`variance_components`: what genes, households and the rest add to traits and their pairs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mfam._errors import InputError, choose, listing
from mfam._linalg import independent_columns
from mfam._typing import Bools, Floats, Pair
from mfam.genetics.flags import NO_ERROR, flagged_dataset
from mfam.genetics.gls_inputs import GlsInputs, PedigreeGlsInputs, TraitPairs
from mfam.genetics.least_squares import LeastSquares
from mfam.genetics.sharing import SHARED, Sharing, Stated, sharing, spouses_alike
from mfam.inference import intervals
from mfam.pedigree.kinds import Shares
from mfam.relatives.estimator import DISTANT, RelativesEstimator
from mfam.results.fit import Fit

MODELS = ("AE", "ACE", "ADE", "CE")
#: A model is flagged if its test of fit has a smaller p-value, once shared out over the tests.
_MISFIT = 0.01
_LACKS = {
    "A": "relatives who share genes",
    "C": "relatives who share a household, such as full sibs or twins",
    "D": "relatives who share dominance, which are full sibs and twins",
}


def variance_components(
    fit: Fit,
    relationships: Mapping[Any, Stated | None] | None = None,
    model: str = "AE",
    *,
    level: float = 0.95,
) -> xr.Dataset:
    """Split each variance and covariance into additive, household, dominance and other parts.

    A block's correlations are a A + c C + d D, where a, c and d are what its two people share.
    Identical twins have (1, 1, 1), full sibs (1/2, 1, 1/4), and other relatives only their genes.
    The components come from all the blocks together, by generalised least squares.

    Args:
        fit: From `estimate_relatives`, or any fit by roles.
        relationships: For each block, the name of its relationship, or its shares, such as
            `{"A": 0.5, "C": 1}`. In a fit by roles, only these blocks are used; it may be left out
            if the roles are parents and children, or `mz` and `dz`. In a pedigree it changes the
            usual shares, and `None` leaves a block out.
        model: `"AE"`, `"ACE"`, `"ADE"` or `"CE"`.
        level: The confidence level.

    Returns:
        `estimate`, `se`, `lower`, `upper` and `flagged` on (component, trait_a, trait_b), or on
        (component, trait) without cross traits. They are shares, which add up to the correlation
        within a person: the diagonal of `"A"` is the heritability. `correlation`, with
        `correlation_se`, `correlation_lower` and `correlation_upper`, is each component's own
        correlation between two traits: that of `"A"` is the genetic correlation. `chi_square`, `df`
        and `p_value` test the model, for each pair of traits.

    Examples:
        >>> import mfam
        >>> people = mfam.datasets.simulated_pedigree()
        >>> fit = mfam.estimate_relatives(people, adjust=["sex", "age"])
        >>> genes = mfam.genetics.variance_components(fit).sel(component="A")
        >>> genes.estimate.values.diagonal().round(2)
        array([0.71, 0.57, 0.3 ])
    """
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a Fit, as from estimate_relatives, not {type(fit).__name__}.")
    names = list(choose("model", model, MODELS))
    intervals.upper_tail(level)
    blocks = _blocks(fit, relationships)
    evidence, shares = gls_inputs_for(fit, blocks, model)
    traits, crossed = list(evidence.traits), fit._settings.cross_traits
    upper = np.triu_indices(len(traits) * crossed, 1)
    i, j = (np.concatenate([np.arange(len(traits)), own]) for own in upper)
    found = LeastSquares(evidence, shares, (i, j))
    ratio, test = found.correlations(level), found.test()
    place = np.arange(len(traits))
    if crossed:
        place = np.empty((len(traits), len(traits)), dtype=np.intp)
        place[i, j] = place[j, i] = np.arange(len(i))

    def laid_out(values: Floats | Bools) -> Any:
        return values.T[..., place]

    lower, upper_limit = found.limits(level)
    values = {"estimate": found.estimate, "se": found.se, "lower": lower, "upper": upper_limit}
    if crossed:
        values |= {f"correlation_{name}": own for name, own in ratio._asdict().items()}
        values = {name.removesuffix("_estimate"): own for name, own in values.items()}
    same, absent = (i == j)[:, None], np.isnan(found.estimate)
    weak = (lower <= 0) & (found.estimate > 0)
    flags = {
        "no estimate, as too few relationships have both traits": absent,
        NO_ERROR: np.isnan(found.se) & ~absent,
        "the share is not in [0, 1]": same & ((found.estimate < 0) | (found.estimate > 1)),
        "no correlation, as a share is not positive": ~same & np.isnan(ratio.estimate) & ~absent,
        "the correlation is not in [-1, 1]": np.abs(ratio.estimate) > 1 + 1e-9,
        "the correlation is unreliable, as a share could be zero": (weak[i] | weak[j])
        & (ratio.se > 0),
    }
    first = np.arange(len(names)) == 0
    flags[f"the {model} model does not fit; see p_value"] = np.outer(
        test[2] < _MISFIT / len(i), first
    )
    for reason, alike in spouses_alike(fit, traits).items():
        flags[reason] = np.outer(alike[i] | alike[j], first)
    flags |= {own.doubt: np.outer(i >= 0, first) for own in blocks.values() if own.doubt}
    dims = ("trait_a", "trait_b") if crossed else ("trait",)
    used = [f"{fit._settings.name(pair)}: {_described(own)}" for pair, own in blocks.items()]
    attrs = fit._attrs() | {"model": model, "level": level, "relationships": "; ".join(used)}
    dataset = flagged_dataset(
        {name: laid_out(own) for name, own in values.items()},
        {reason: laid_out(own) for reason, own in flags.items()},
        {"component": names, **dict.fromkeys(dims, traits)},
        attrs,
        _notes(evidence, (i, j)),
    )
    tests = zip(("chi_square", "df", "p_value"), test, strict=True)
    return dataset.assign({name: (dims, laid_out(own)) for name, own in tests})


def gls_inputs_for(
    fit: Fit, blocks: Mapping[Pair, Sharing], model: str
) -> tuple[GlsInputs, Floats]:
    """The rows to fit, and their shares of each component. Refuses what they cannot tell."""
    source, every = fit._source, {pair: own.shares for pair, own in blocks.items()}
    roles = [fit._settings.traits[role] for pair in blocks for role in pair]
    traits = [trait for trait in roles[0] if all(trait in own for own in roles)]
    if not traits:
        raise InputError("The blocks' roles have no trait in common.")
    if isinstance(source, RelativesEstimator) and source.has_distant:
        every[DISTANT] = Shares(1)
    shares = np.array(list(every.values()))[:, [SHARED.index(name) for name in model[:-1]]]
    kept = independent_columns(shares.T @ shares)
    if lost := [name for place, name in enumerate(model[:-1]) if place not in kept]:
        lack = _LACKS[lost[0]]
        if shares[:, model.index(lost[0])].any():
            lack = (
                f"a relationship that shares A and {lost[0]} in another proportion, such as "
                "identical twins beside full sibs, or parents or half-sibs beside either"
            )
        have = listing(map(fit._settings.name, blocks))
        raise InputError(f"The {model} model cannot be identified from {have}. It lacks {lack}.")
    if isinstance(source, RelativesEstimator):
        return PedigreeGlsInputs(source, list(every), traits), shares
    return GlsInputs(source, list(every), traits), shares


def _blocks(fit: Fit, stated: Mapping[Any, Stated | None] | None) -> dict[Pair, Sharing]:
    if not isinstance(stated, Mapping | None):
        raise InputError(
            "relationships= takes a dict, such as {('mz', 'mz'): 'mz_twin', ('dz', 'dz'): 'sib'}. "
            "Give a model by name: model='ACE'."
        )
    blocks = {}
    if stated is None or isinstance(fit._source, RelativesEstimator):
        blocks = {pair: sharing(fit, pair) for pair in fit.pairs}
    if unnamed := [fit._settings.name(pair) for pair, own in blocks.items() if not own.known]:
        raise InputError(
            f"The roles do not say how the people of {listing(unnamed)} are related. Give "
            f"relationships=, such as {{{unnamed[0]!r}: 'sib'}}."
        )
    for which, own in (stated or {}).items():
        if not (view := fit._view(which)).whole:
            raise InputError(f"The keys of relationships= are whole blocks, not {which!r}.")
        blocks.pop(view.entries.pair, None)
        if own is not None:
            blocks[view.entries.pair] = sharing(fit, view.entries.pair, own)
    if not blocks:
        raise InputError("relationships= leaves no block to fit.")
    return blocks


def _described(own: Sharing) -> str:
    return " ".join(f"{name}={share:.3g}" for name, share in zip(SHARED, own.shares, strict=True))


def _notes(evidence: GlsInputs, pairs: TraitPairs) -> Sequence[str]:
    """The remarks on the blocks behind the components."""
    tables = [table for table in evidence.tables(pairs) if not table.entries.same_person]
    return [
        sentence
        for table in {table.entries.pair: table for table in reversed(tables)}.values()
        if table.entries.pair != DISTANT
        for sentence in table.sentences(table.errors.remarks)
    ]
