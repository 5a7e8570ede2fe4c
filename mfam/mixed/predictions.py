"""A fitted mixed model's predicted random effects (BLUPs), and its residuals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfam._errors import InputError, listing
from mfam._linalg import chunks
from mfam._notes import Note, doubt
from mfam._typing import Floats, Ints
from mfam.inference.parameters import entries_of
from mfam.mixed.equations import Equations, SparseLikelihood
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.genetic_groups import Ancestry
from mfam.mixed.groups import labelled
from mfam.mixed.random_effects import related
from mfam.mixed.relationships import DenseRelationship, PedigreeRelationship
from mfam.pedigree.additive import inbreeding


class Predictions(NamedTuple):
    """Estimates and their errors in the data's units, on (row, trait); and the names of both."""

    estimate: Floats
    se: Floats
    reliability: Floats
    rows: Sequence[str] | NDArray[Any]
    traits: Sequence[str]


def residuals(fit: MixedEstimator) -> Floats:
    """Each value's predicted E, which is what all the other effects leave of it."""
    total = np.zeros(fit.projected.shape)
    for term, own in zip(fit.random.all_terms, fit.random.effects, strict=True):
        for (effect, _), kernel in term.kernels.items():
            if own[effect].component.is_residual:
                total += kernel.times(fit.projected) @ kernel.block(fit.point.theta).T
    return np.asarray(np.where(np.isnan(fit.records.values), np.nan, total * fit.fixed.sd))


def effects(fit: MixedEstimator, name: str) -> Predictions:
    """A component's predicted effects, for each trait in each level of `by`."""
    random, traits = fit.random, fit.records.traits
    component = random.components.get(name)
    if component is None or component.predicted is None:
        raise InputError(f"Effects are not predicted for {name!r}.")
    place = random.term_of(name)
    term, groups = random.terms[place], random.groups
    rows, labels = [], []
    for t, trait in enumerate(traits):
        for e, effect in enumerate(random.effects[place]):
            if effect.component.name == name:
                rows.append(term.rows(e).start + t)
                labels.append(labelled(trait, groups.level_names[effect.part]))
    ancestry = fit.spec.ancestry if name == "A" else None
    contrasts = _group_contrasts(fit, ancestry)
    if isinstance(term.relationship, DenseRelationship):
        kinship = term.relationship.kinship
        names, units = kinship.names, np.full(len(kinship.names), -1)
        units[kinship.row[kinship.row >= 0]] = np.flatnonzero(kinship.row >= 0)
        found = _by_covariances(fit, place, term.relationship, np.array(rows), contrasts)
        own = kinship.diagonal
    else:
        units, names = component.predicted()
        found = _by_equations(fit, place, units, np.array(rows), contrasts)
        own = np.ones(len(units))
        if isinstance(term.relationship, PedigreeRelationship):
            own += inbreeding(fit.spec.pedigree_data.pedigree)
    estimate, variance, _ = found
    prior = np.outer(own, (entries_of(fit.theta, term.numbers).diagonal() * term.scale**2)[rows])
    reliability = np.clip(1 - variance / np.where(prior > 0, prior, np.nan), 0, 1)
    if ancestry is not None:
        estimate, variance = _with_groups(fit, found, ancestry, units, np.array(rows) % len(traits))
    sd = np.where(term.numbers.diagonal() < 0, np.nan, np.resize(fit.fixed.sd, len(term.scale)))[
        rows
    ]
    se = np.sqrt(np.where(variance < 0, np.nan, variance)) * sd
    return Predictions(estimate * sd, se, reliability, names, labels)


def doubts(fit: MixedEstimator, name: str) -> list[Note]:
    """The warnings on a component's predicted effects."""
    random, notes = fit.random, []
    component = random.names.index(name)
    if fit.blank[component].any():
        finding = (
            f"The data do not determine some covariances of {name!r}, so ignore the predictions "
            "for a trait that neither the level nor its relatives have."
        )
        notes.append(doubt("no_estimate", finding))
    variances = random.numbers[component].diagonal()
    if (vanishing := (variances >= 0) & (fit.theta[variances] <= 0)).any():
        finding = (
            f"The {name!r} variance of {listing(np.compress(vanishing, random.groups.labels))} is "
            "not estimated to be positive, so those predictions and their errors mean nothing."
        )
        notes.append(doubt("no_variance", finding))
    return notes


class _Deviations(NamedTuple):
    """Predictions about the fixed effects, and their error variances, on (unit, row of G).

    Attributes:
        with_groups: The errors' covariances with the `_group_contrasts`, on a last axis.
    """

    estimate: Floats
    variance: Floats
    with_groups: Floats


def _group_contrasts(fit: MixedEstimator, ancestry: Ancestry | None) -> Floats:
    """Each genetic group's mean of each trait, as contrasts on (column, trait, group and trait)."""
    fixed, p = fit.fixed, len(fit.records.traits)
    columns = [fixed.names.index(name) for name in (ancestry.names if ancestry else ())]
    contrasts = np.kron(np.eye(len(fixed.names))[:, columns] / fixed.scale[columns], np.eye(p))
    return contrasts.reshape(len(fixed.names), p, len(columns) * p)


def _with_groups(
    fit: MixedEstimator, found: _Deviations, ancestry: Ancestry, units: Ints, traits: Ints
) -> tuple[Floats, Floats]:
    """Breeding values, which include the means of the genetic groups that they descend from.

    Args:
        units: The individuals, with -1 for one who is not in the pedigree, and so has no value.
        traits: The trait of each row of G.
    """
    fixed, contrasts, p = fit.fixed, _group_contrasts(fit, ancestry), len(fit.records.traits)
    means = np.tensordot(fixed.coefficients / fixed.sd + fit.point.coefficients()[0], contrasts, 2)
    covariance = fit.point.contrast_covariance(contrasts)
    undetermined = np.tensordot(~fixed.estimable, contrasts, 2) != 0
    estimate, variance, shares = (
        found.estimate.copy(),
        found.variance.copy(),
        ancestry.shares[units],
    )
    for row, trait in enumerate(traits):
        own = slice(trait, None, p)
        estimate[:, row] += shares @ means[own]
        errors = shares @ covariance[own, own] + 2 * found.with_groups[:, row, own]
        variance[:, row] += (errors * shares).sum(axis=1)
        unknown = shares[:, undetermined[own]].any(axis=1) | (units < 0)
        estimate[unknown, row] = variance[unknown, row] = np.nan
    return estimate, variance


def _by_equations(
    fit: MixedEstimator, place: int, units: Ints, rows: Ints, contrasts: Floats
) -> _Deviations:
    """A term's predictions for some units and rows of G, from the mixed-model equations."""
    distinct, copy = np.unique(units, return_inverse=True)
    relationship, designs = related(fit.random.effects[place], distinct)
    terms = list(fit.model.terms)
    terms[place] = replace(terms[place], relationship=relationship, designs=designs)
    model = replace(fit.model, terms=terms, reml=True).unweighted()
    point = SparseLikelihood(Equations(model), fit.point.theta)
    estimate, variance = point.predictions(place)
    with_groups = np.empty((*estimate.shape, 0))
    if contrasts.size:
        with_groups = point.error_covariances(place, contrasts)
    chosen = np.ix_(relationship.level[copy], rows)
    return _Deviations(estimate[chosen], variance[chosen], with_groups[chosen])


def _by_covariances(
    fit: MixedEstimator, place: int, relationship: DenseRelationship, rows: Ints, contrasts: Floats
) -> _Deviations:
    """The same for everyone in a dense matrix; with no more equations.

    With c the covariance of an effect with the records, it is predicted by c' P y, and its variance
    is reduced by c' P c.
    """
    point, term = fit.by_record, fit.model.terms[place]
    matrix = entries_of(point.theta, term.numbers) * np.outer(term.scale, term.scale)
    by_effect = matrix[:, rows].reshape(len(term.designs), -1, len(rows))
    estimate, variance = np.empty((2, len(relationship.kinship.names), len(rows)))
    with_groups = np.empty((*estimate.shape, contrasts.shape[-1]))
    weights = (
        point.contrast_weights(contrasts)
        if contrasts.size
        else np.empty((*point.projected.shape, 0))
    )
    for run in chunks(len(estimate), point.projected.size * len(rows), 1 << 22):
        cross, own = relationship.with_rows(run)
        with_records = np.stack([design @ cross for design in term.designs])
        with_records *= fit.model.root_weights[:, None]
        if fit.rotation is not None:
            with_records = fit.rotation @ with_records
        columns = np.einsum("erj,eta->rtja", with_records, by_effect).reshape(
            *point.projected.shape, -1
        )
        estimate[run] = np.tensordot(point.projected, columns, 2).reshape(-1, len(rows))
        explained = np.einsum("rtj,rtj->j", columns, point.project(columns)).reshape(-1, len(rows))
        variance[run] = np.outer(own, matrix.diagonal()[rows]) - explained
        with_groups[run] = -np.tensordot(columns, weights, ([0, 1], [0, 1])).reshape(
            with_groups[run].shape
        )
    return _Deviations(estimate, variance, with_groups)
