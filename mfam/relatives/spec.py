"""From the measured people of a pedigree to their estimates.

The first pass of `adaptive`: a rough heritability, by which to weight the people.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mfam._errors import InputError, counted, listing
from mfam._linalg import divide
from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Members
from mfam.families.pedigree_data import PedigreeData
from mfam.pedigree.kinds import UNKNOWN, Kind, ends_in_order
from mfam.pedigree.pieces import Forest
from mfam.reduction.covariates import Design
from mfam.relatives.estimator import RelativesEstimator
from mfam.relatives.forms import RelationshipForms
from mfam.relatives.kinship import FEWEST_PAIRS, Kinship
from mfam.relatives.minque import Minque
from mfam.relatives.normal_errors import PedigreeTheory
from mfam.relatives.pearson import Pearson
from mfam.relatives.projection import Projection, Weighting
from mfam.relatives.subsets import Subsets, observed, patterns
from mfam.results.source import Settings


@dataclass(frozen=True, eq=False)
class PedigreeSpec:
    """A pedigree, and the choices that are the same in a fit and in the trials of its checks."""

    pedigree_data: PedigreeData
    kinds: Sequence[Kind]
    weights: str | float
    cross_traits: bool
    seed: int

    @cached_property
    def keys(self) -> NDArray[np.uint64]:
        """A number for each person, which depends on their IDs alone."""
        return np.asarray(pd.util.hash_pandas_object(self.pedigree_data.keys, index=False))

    def kinship(self, people: Members) -> Kinship:
        """How some people are related."""
        if len(people) > 1:
            forest = Forest(
                self.pedigree_data.pedigree, self.pedigree_data.sex, people.family, self.keys
            )
            if (kinship := Kinship(forest, self.kinds)).basis.kinds:
                return kinship
        raise InputError(
            f"No relationship has {FEWEST_PAIRS} pairs among the "
            f"{counted(len(people), 'person', 'people')} with every value that is needed."
        )

    def source(self, kinship: Kinship, people: Members, terms: Sequence[str]) -> RelativesEstimator:
        """The estimates, with normal-theory errors."""
        people, weights = people.take(kinship.forest.order), self.weights
        design = Design.of(people.covariates, len(people), terms)
        columns = np.column_stack([np.ones(len(people)), design.columns])
        values, fewest = _centred(people), columns.shape[1] + FEWEST_PAIRS
        working = 0.0 if isinstance(weights, str) else weights
        details = {"adjust": ", ".join(terms)} if terms else {}
        if weights == "adaptive":
            working = working_heritability(rough_heritabilities(kinship, values, columns))
            details["working_heritability"] = f"{working:g}"

        def fit(present: Bools, traits: Ints) -> RelationshipForms | None:
            if present.sum() < fewest:
                return None
            own = observed(values, present, traits)
            projection = Projection(kinship, working, present, columns * present[:, None])
            ratios: RelationshipForms
            if weights in ("pairwise", "uniform"):
                ratios = Pearson(projection, own, self.cross_traits, weights == "uniform")
            else:
                ratios = Minque(projection, own, self.cross_traits, self.seed)
            left, whole = (np.einsum("pi,pi->i", part, part) for part in (ratios.residuals, own))
            if flat := [people.traits[trait] for trait in traits[left <= 1e-20 * whole]]:
                raise InputError(
                    f"Nothing varies in {listing(flat)}{', once adjusted' if terms else ''}. "
                    f"Leave {'them' if flat[1:] else 'it'} out of traits=."
                )
            return ratios

        subsets = Subsets(values, fit, self.cross_traits, self.seed)
        if not subsets.fits:
            raise InputError(
                f"Too few people have a trait: {fewest:,} are needed, with "
                f"{counted(len(design.names), 'column')} of covariates."
            )
        shown = [kind for kind in self.kinds if kind.sexes != UNKNOWN]
        scheme = weights if isinstance(weights, str) else f"heritability {weights:g}"
        settings = Settings(
            dict.fromkeys(ends_in_order(shown), people.traits),
            scheme,
            scheme,
            "normal",
            len(kinship.forest),
            self.cross_traits,
            details=details,
            blocks={kind.name: kind.ends for kind in shown},
        )
        theory = PedigreeTheory.at_estimates(subsets, len(people.traits))
        return RelativesEstimator(settings, kinship, theory, design, self.pedigree_data, people)


def _centred(people: Members) -> Floats:
    """The traits less their first values, so that a large mean costs no digits."""
    values = people.values
    first = values[np.isnan(values).argmin(axis=0), np.arange(values.shape[1])]
    return np.asarray(np.subtract(values, first, order="C"))


#: The first pass has the weights of this ratio of genetic to other variance, and so many probes.
_RATIO, _PROBES = 0.5, 16


def rough_heritabilities(kinship: Kinship, values: Floats, design: Floats) -> Floats:
    """For each trait, the unbiased forms with the two kernels I and A, on a sample of pedigrees."""
    rng = np.random.default_rng(0)
    piece = next(kinship.samples(kinship.everyone.by_pedigree, rng)).piece
    additive, values, found = piece.additive, values[piece.people], np.zeros(values.shape[1])
    noise = rng.choice([-1.0, 1.0], (len(piece) + additive.n_nodes, _PROBES))
    probes = noise[: len(piece)], additive.inherit(noise[len(piece) :])
    group, masks = patterns(values)
    for number, present in enumerate(masks):
        weighting = Weighting(piece, _RATIO, present, additive.inverse(_RATIO, present), design[:0])
        weighting, traits = weighting.alone(design[piece.people]), np.flatnonzero(group == number)
        residuals = [weighting @ own for own in (observed(values, present, traits), *probes)]
        forms, *expected = (
            np.array([(own * own).sum(axis=0), (own * (additive @ own)).sum(axis=0)])
            for own in residuals
        )
        parts = np.linalg.lstsq(np.mean(expected, axis=2).T, forms, rcond=None)[0]
        found[traits] = divide(parts[1], parts.sum(axis=0))
    return found


def working_heritability(rough: Floats) -> float:
    """Their mean, to the nearest 0.05. Efficiency changes little over such a step."""
    return float(np.clip(np.round(20 * np.clip(rough, 0, 1).mean()), 1, 18) / 20)
