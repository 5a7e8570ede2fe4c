"""`variance_components`: what genes, households and the rest add to traits and their pairs."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mfam._errors import InputError, choose, listing, worded
from mfam._linalg import independent_columns
from mfam._notes import Note, doubt, fact
from mfam._typing import Bools, Floats, Pair
from mfam.genetics.bounded import BoundedComponents
from mfam.genetics.caveats import caveats, ignored_inbreeding
from mfam.genetics.flags import NO_SE
from mfam.genetics.gls_inputs import GlsInputs, PedigreeGlsInputs, TraitPairs
from mfam.genetics.joint import JointGls
from mfam.genetics.least_squares import GlsComponents
from mfam.genetics.sharing import (
    SHARED,
    BlockRelationship,
    Stated,
    block_relationship,
    coefficients_in,
    spouses_alike,
)
from mfam.inference import intervals
from mfam.pedigree.kinds import RelationshipCoefficients
from mfam.relatives.estimator import DISTANT, HasKinship
from mfam.results.fit import Fit, fit_data
from mfam.results.fit_data import FitData
from mfam.results.joint import check_size, need_cross_traits
from mfam.results.opening import has_components
from mfam.results.variance import entry_labels, flagged_dataset, labelled_cov, proportion_of

MODELS = ("AE", "ACE", "ADE", "CE", "DE", "CDE", "ACDE", "E")
_VARIABLES = ("estimate", "se", "lower", "upper")
_CORRELATIONS = ("correlation", "correlation_se", "correlation_lower", "correlation_upper")
#: A model is flagged if its test of fit has a smaller p-value, once shared out over the tests.
_MISFIT = 0.01
_ABSENT = doubt("no_estimate", "no estimate, as too few relationships have both traits")
_NO_CORRELATION = doubt(
    "undefined", "no correlation, as a trait's variance in this component is not positive"
)
_ROUGH = doubt(
    "approximate_limits",
    "the search for a limit did not end, so it may be too narrow",
    "Fit fewer traits",
)
_UNRELIABLE = doubt(
    "weak_denominator",
    "the correlation is unreliable, as a trait's variance in this component could be zero",
)
#: The relatives that each component needs.
_LACKS = {
    "A": "relatives who share genes",
    "C": "relatives who share a household, such as full sibs or twins",
    "D": "relatives who share dominance, which are full sibs and twins",
}


def variance_components(
    fit: Fit,
    relationships: Mapping[Any, Stated | None] | str | None = None,
    model: str = "AE",
    *,
    level: float = 0.95,
    allow_negative: bool = True,
    cov: bool = False,
) -> xr.Dataset:
    """Split each variance and covariance into additive, household, dominance and other parts.

    A block's correlations are a A + c C + d D, where a, c and d are what its two individuals share.
    Identical twins have (1, 1, 1), full sibs (1/2, 1, 1/4), and other relatives only their genes.
    The components come from all the blocks together, by generalised least squares. In a pedigree,
    the coefficients are those that a block really has, with inbreeding, and with any relationship
    that is confounded with it. The attribute `relationships` gives them.

    Args:
        fit: From `estimate_relatives`, or any fit by roles.
        relationships: For each block, the name of its relationship, or its coefficients, such as
            `{"A": 0.5, "C": 1}`. In a fit by roles, only these blocks are used; it may be left out
            if the roles are parents and children, or `mz` and `dz`. In a pedigree it changes the
            usual coefficients, and `None` leaves a block out. A model's name may stand here too.
        model: E, after any of A, C and D that the relationships can tell apart, as in `"ACE"`.
        level: The confidence level.
        allow_negative: If False, each component is a positive semidefinite matrix, so that every
            proportion is between 0 and 1 and every correlation between -1 and 1.
        cov: Whether to add `cov`, the sampling covariance of `covariance`, for `mfam.derive`. A
            bounded fit then also has `score`, the slope of its fit at the boundary.

    Returns:
        `estimate`, `se`, `lower`, `upper` and `flagged` on (component, trait_a, trait_b), or on
        (component, trait) without cross traits. They are proportions of the phenotypic variance
        (across traits, of the product of two standard deviations): the diagonal of `"A"` is the
        heritability. `correlation`, with `correlation_se`, `correlation_lower` and
        `correlation_upper`, is each component's own correlation between two traits: that of `"A"`
        is the genetic correlation. `covariance` and `covariance_se` are in the traits' units, with
        their variances pooled over the roles: that of `"A"` is the G matrix. `chi_square`, `df` and
        `p_value` test the model, for each pair of traits. Where A is not the usual heritability, as
        from full sibs alone, the coordinate `caveat` says so.

    Examples:
        >>> import mfam
        >>> individuals = mfam.datasets.simulated_pedigree()
        >>> fit = mfam.estimate_relatives(individuals, adjust=["sex", "age"])
        >>> genes = mfam.genetics.variance_components(fit).sel(component="A")
        >>> genes.estimate.values.diagonal().round(2)
        array([0.71, 0.57, 0.3 ])
    """
    if isinstance(relationships, str):
        return variance_components(
            fit, None, relationships, level=level, allow_negative=allow_negative, cov=cov
        )
    if has_components(fit):
        raise InputError(
            "That has its components already: see its components(), or genetics.table()."
        )
    data = fit_data(fit)
    names = list(choose("model", model, MODELS))
    intervals.upper_tail(level)
    blocks = _blocks(data, relationships)
    inbreeding = ignored_inbreeding(data)
    inputs, coefficients_at = gls_inputs_for(data, blocks, model)
    traits, crossed = list(inputs.traits), data.settings.cross_traits
    upper = np.triu_indices(len(traits) * crossed, 1)
    i, j = (np.concatenate([np.arange(len(traits)), side]) for side in upper)
    coefficients = coefficients_at((i, j))
    gls = GlsComponents(
        inputs, coefficients[..., [SHARED.index(name) for name in model[:-1]]], (i, j)
    )
    found = _Found.of(gls, level, bounded=not allow_negative, whole=bool(cov))
    place = np.arange(len(traits))
    if crossed:
        place = np.empty((len(traits), len(traits)), dtype=np.intp)
        place[i, j] = place[j, i] = np.arange(len(i))

    def laid_out(values: Floats | Bools) -> Any:
        return values.T[..., place]

    values = dict(zip(_VARIABLES, found.proportions, strict=True))
    if crossed:
        values |= dict(zip(_CORRELATIONS, found.correlations, strict=True))
    values["covariance"], values["covariance_se"] = found.gls.covariances(found.theta)
    estimate, test, flags = values["estimate"], found.test, _flags(found, bool(allow_negative))
    first = np.arange(len(names)) == 0
    misfit = doubt("misfit", f"the {model} model does not fit; see p_value")
    flags[misfit] = np.outer(test[2] < _MISFIT / len(i), first)
    for note, alike in spouses_alike(data, traits).items():
        flags[note] = np.outer(alike[i] | alike[j], first)
    flags |= {note: np.outer(i >= 0, first) for note in inbreeding}
    flags |= {block.note: np.outer(i >= 0, first) for block in blocks.values() if block.note}
    dims = ("trait_a", "trait_b") if crossed else ("trait",)
    held = zip(blocks, coefficients[0], strict=False)
    used = [f"{data.settings.name(pair)}: {_described(shares)}" for pair, shares in held]
    attrs = data.attrs() | {"model": model, "level": level, "relationships": "; ".join(used)}
    attrs |= proportion_of(attrs) | {"quantity": "proportion of variance"}
    attrs |= found.attrs | {"allow_negative": int(bool(allow_negative))}
    notes = [*(note for note in data.notes if note.code == "ordinal"), *_notes(inputs, (i, j))]
    notes += _indefinite(names, laid_out(estimate)) if crossed else []
    only_blocks = inputs.n_blocks == len(blocks)
    dataset = flagged_dataset(
        {name: laid_out(array) for name, array in values.items()},
        {note: laid_out(mask) for note, mask in flags.items()},
        {"component": names, **dict.fromkeys(dims, traits)},
        attrs,
        notes,
        caveats(data, blocks.values(), model if only_blocks else ""),
    )
    tests = zip(("chi_square", "df", "p_value"), test, strict=True)
    dataset = dataset.assign({name: (dims, laid_out(array)) for name, array in tests})
    if not cov:
        return dataset
    (joint,) = found.joints
    numbers, covariance = joint.numbers, joint.covariance_in_units(found.theta.ravel())
    labels, (component, a, b) = entry_labels(names, traits)
    chosen = numbers[component, a, b]
    dataset["cov"] = labelled_cov(covariance[np.ix_(chosen, chosen)], labels)
    if found.score is not None:
        sd = np.sqrt(inputs.variances)
        dataset["score"] = "component_a", found.score[chosen] / (sd[a] * sd[b])
    return dataset


class _Found(NamedTuple):
    """The results of a bounded or an unbounded fit. Arrays end in (entry, component).

    Attributes:
        joints: The entries of `gls`, in the sets that were taken together; if any were.
        theta: The components over the variances that scale the correlations.
        proportions: Their estimates, standard errors and limits; as are the `correlations`.
        test: The chi-square, df and p-value of each entry.
        attrs: What `compare_models` needs, if all the entries were taken together.
        rough: The entries of a bounded fit for which the search for a limit did not end.
        score: That of a bounded fit, which says how hard the data press on its boundary.
    """

    gls: GlsComponents
    joints: list[JointGls]
    theta: Floats
    proportions: Floats
    correlations: Floats
    test: tuple[Floats, Floats, Floats]
    attrs: dict[str, Any]
    rough: Bools | bool = False
    score: Floats | None = None

    @classmethod
    def of(cls, gls: GlsComponents, level: float, bounded: bool, whole: bool) -> "_Found":
        """The results; with the `whole` sum of squares, if it is asked for or costs nothing."""
        source, n_entries = gls.inputs.source, len(gls.estimate)
        if whole and n_entries > 1:
            need_cross_traits(source, "The covariance of the components")
            n_rows = n_entries * max(gls.inputs.n_rows, gls.estimate.shape[1])
            check_size(n_rows**2, "Select fewer traits, or leave out cov=True.")
        fit = BoundedComponents(gls) if bounded else None
        joints = JointGls.all_of(gls) if bounded or whole or n_entries == 1 else []
        sums = [joint.sum_of_squares(bounded) for joint in joints]
        attrs: dict[str, Any] = {}
        if len(sums) == 1:
            rows = gls.inputs.estimates(gls.pairs)
            attrs["sum_of_squares"] = sums[0].whole
            attrs["n_parameters"] = sums[0].rank - len(gls.inputs.traits)
            attrs["n_traits"] = len(gls.inputs.traits)
            attrs["checksum"] = f"{zlib.crc32(rows.tobytes()):08x}"
        if fit is None:
            correlations = np.array(gls.correlations(level))
            return cls(
                gls, joints, gls.estimate, gls.proportions(level), correlations, gls.test(), attrs
            )
        test = fit.gls.test(np.concatenate([s.by_entry for s in sums]), fit.n_singular)
        (proportions, correlations), rough = fit.with_limits(level)
        return cls(
            fit.gls, fit.joints, fit.theta, proportions, correlations, test, attrs, rough, fit.score
        )


def _flags(found: _Found, allow_negative: bool) -> dict[Note, Bools]:
    """The entries to flag, on (entry, component). A bounded fit's limits allow for some of them."""
    (estimate, se, lower, _), (correlation, correlation_se, _, _) = (
        found.proportions,
        found.correlations,
    )
    (i, j), absent = found.gls.pairs, np.isnan(estimate)
    same, weak = (i == j)[:, None], (lower <= 0) & (estimate > 0)
    remedy = f"Use {worded('allow_negative=False', '--bounded')}"
    improper = doubt("out_of_range", "the proportion of variance is not between 0 and 1", remedy)
    beyond_one = doubt("out_of_range", "the correlation is not in [-1, 1]", remedy)
    undefined, unreliable = (
        note if allow_negative else note.as_level(None) for note in (_NO_CORRELATION, _UNRELIABLE)
    )
    return {
        _ABSENT: absent,
        _ROUGH: found.rough & ~absent,
        NO_SE: np.isnan(found.gls.se) & np.isnan(se) & ~absent & (estimate.shape[1] > 1),
        improper: same & ((estimate < 0) | (estimate > 1)),
        undefined: ~same & np.isnan(correlation) & ~absent,
        beyond_one: np.abs(correlation) > 1 + 1e-9,
        unreliable: (weak[i] | weak[j]) & (correlation_se > 0),
    }


def gls_inputs_for(
    fit: FitData, blocks: Mapping[Pair, BlockRelationship], model: str
) -> tuple[GlsInputs, Callable[[TraitPairs], Floats]]:
    """The correlations to fit. An unidentified model is refused.

    With them comes a function that gives, for some pairs of traits, the coefficients of A, C and D
    in each block and then in the variance, on (entry, block, component).
    """
    source, every = fit.source, {pair: block.coefficients for pair, block in blocks.items()}
    roles = [fit.settings.traits[role] for pair in blocks for role in pair]
    traits = [trait for trait in roles[0] if all(trait in role for role in roles)]
    if not traits:
        raise InputError("The blocks' roles have no trait in common.")
    relatives = source.relatives_estimator if isinstance(source, HasKinship) else None
    if relatives is not None and relatives.has_distant:
        every[DISTANT] = RelationshipCoefficients(1)
    coefficients_at = partial(coefficients_in, fit, every)
    every_trait = np.arange(len(traits))
    coefficients = coefficients_at((every_trait, every_trait))[:, :-1].reshape(-1, len(SHARED))
    coefficients = coefficients[:, [SHARED.index(name) for name in model[:-1]]]
    kept = independent_columns(coefficients.T @ coefficients)
    if lost := [name for place, name in enumerate(model[:-1]) if place not in kept]:
        lack = _LACKS[lost[0]]
        if coefficients[:, model.index(lost[0])].any():
            lack = (
                f"a relationship that shares A and {lost[0]} in another proportion, such as "
                "identical twins beside full sibs, or parents or half-sibs beside either"
            )
        if len(model) == len("ACDE"):
            lack = "one of the three: identical twins, full sibs, and parents or half-sibs"
        have = listing(map(fit.settings.name, blocks))
        raise InputError(f"The {model} model cannot be identified from {have}. It lacks {lack}.")
    if relatives is not None:
        return PedigreeGlsInputs(relatives, list(every), traits), coefficients_at
    return GlsInputs(source, list(every), traits), coefficients_at


def _blocks(
    fit: FitData, stated: Mapping[Any, Stated | None] | None
) -> dict[Pair, BlockRelationship]:
    if not isinstance(stated, Mapping | None):
        raise InputError(
            "relationships= takes a dict, such as {('mz', 'mz'): 'mz_twin', ('dz', 'dz'): 'sib'}."
        )
    blocks = {}
    if stated is None or fit.settings.by_relationship:
        blocks = {pair: block_relationship(fit, pair) for pair in fit.pairs}
    if unnamed := [fit.settings.name(pair) for pair, block in blocks.items() if not block.known]:
        remedy = worded(
            f"Give relationships=, such as {{{unnamed[0]!r}: 'sib'}}",
            "Call them 'father', 'mother', 'child', 'mz' or 'dz', or choose some with --roles",
        )
        raise InputError(
            f"The roles do not say how the individuals of {listing(unnamed)} are related. {remedy}."
        )
    for which, relationship in (stated or {}).items():
        if not (view := fit.view(which)).whole:
            raise InputError(f"The keys of relationships= are whole blocks, not {which!r}.")
        blocks.pop(view.entries.pair, None)
        if relationship is not None:
            blocks[view.entries.pair] = block_relationship(fit, view.entries.pair, relationship)
    if not blocks:
        raise InputError("relationships= leaves no block to fit.")
    return blocks


def _described(coefficients: Floats) -> str:
    return " ".join(f"{name}={share:.3g}" for name, share in zip(SHARED, coefficients, strict=True))


def _indefinite(names: Sequence[str], matrices: Floats) -> list[Note]:
    """A note on the components that are no covariance matrix, though each entry may be sound."""
    whole = [
        name
        for name, matrix in zip(names, matrices, strict=True)
        if len(matrix) > 2 and np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] < -1e-9
    ]
    finding = f"As a whole, the matrix of {listing(whole)} has a negative eigenvalue."
    route = worded("mfam.mixed_model", "mfam heritability --method reml")
    remedy = f"To invert it, or to predict a response to selection, use {route}."
    return [fact("not_positive_semidefinite", finding, remedy)] if whole else []


def _notes(inputs: GlsInputs, pairs: TraitPairs) -> list[Note]:
    """The notes on the blocks behind the components."""
    tables = [table for table in inputs.tables(pairs) if not table.entries.same_person]
    by_block = {table.entries.pair: table for table in reversed(tables)}
    return [note for pair, table in by_block.items() if pair != DISTANT for note in table.notes]
