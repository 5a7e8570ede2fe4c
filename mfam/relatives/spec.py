"""From the measured people of a pedigree to their estimates, and the first pass of `adaptive`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mfam._errors import InputError, counted, listing, option, worded
from mfam._linalg import divide
from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Members
from mfam.families.pedigree_data import PedigreeData
from mfam.io import limits
from mfam.pedigree.kinds import UNKNOWN_SEXES, Kind, ends_in_order
from mfam.pedigree.pieces import Forest, Piece
from mfam.reduction.covariates import Design
from mfam.reduction.sparse_design import SparseDesign
from mfam.relatives.estimator import RelativesEstimator
from mfam.relatives.forms import RelationshipForms
from mfam.relatives.kinship import FEWEST_PAIRS, Kinship
from mfam.relatives.minque import Minque
from mfam.relatives.normal_errors import PedigreeTheory
from mfam.relatives.pearson import Pearson
from mfam.relatives.projection import Projection, ProjectionBlock, SparseProjection
from mfam.relatives.subsets import PairwiseFits, missing_patterns, observed
from mfam.results.source import Settings

#: The first pass weights people for this ratio of genetic to other variance.
_RATIO = 0.5
#: It estimates its traces from so many random vectors.
_PROBES = 16
#: The most columns of fixed effects. Their normal equations are inverted as a dense matrix.
_MOST_COLUMNS = 5000
#: The weights that ask for Pearson's r over pairs, and not for MINQUE.
_PEARSON = ("pairwise", "uniform")


@dataclass(frozen=True, eq=False)
class PedigreeSpec:
    """A pedigree, and the arguments that a fit shares with the refits of its checks."""

    pedigree_data: PedigreeData
    kinds: Sequence[Kind]
    weights: str | float
    cross_traits: bool
    seed: int

    @cached_property
    def keys(self) -> NDArray[np.uint64]:
        """A hash of each person's IDs, by which to order people whatever the order of a file."""
        return np.asarray(pd.util.hash_pandas_object(self.pedigree_data.keys, index=False))

    def kinship(self, people: Members) -> Kinship:
        """The relationships among some measured people. Too few pairs are refused."""
        if len(people) > 1:
            forest = Forest(
                self.pedigree_data.pedigree,
                self.pedigree_data.sex,
                people.person_numbers,
                self.keys,
            )
            # Pearson's r has each end's own variance anyway.
            kinship = Kinship(forest, self.kinds, self.weights not in _PEARSON)
            if kinship.basis.kinds:
                return kinship
        raise InputError(
            f"No relationship has {FEWEST_PAIRS} pairs among the "
            f"{counted(len(people), 'individual')} with every value that is needed."
        )

    def estimator(
        self, kinship: Kinship, people: Members, terms: Sequence[str]
    ) -> RelativesEstimator:
        """The fit to some people, adjusted for `terms`, with normal-theory standard errors."""
        people, weights = people.take(kinship.forest.order), self.weights
        design, columns = _design(people, terms)
        if isinstance(columns, SparseDesign):
            kinship = kinship.in_one_piece()
        (values, scale), fewest = _standardised(people), len(design.names) + 1 + FEWEST_PAIRS
        working = 0.0 if isinstance(weights, str) else weights
        details = {"adjust": ", ".join(terms)} if terms else {}
        if weights == "adaptive":
            working = working_heritability(rough_heritabilities(kinship, values, columns))
            details["working_heritability"] = f"{working:g}"

        def fit(present: Bools, traits: Ints) -> RelationshipForms | None:
            if present.sum() < fewest:
                return None
            seen = observed(values, present, traits)
            projection = (
                SparseProjection(kinship, working, present, columns)
                if isinstance(columns, SparseDesign)
                else Projection(kinship, working, present, columns * present[:, None])
            )
            forms: RelationshipForms
            if weights in _PEARSON:
                forms = Pearson(projection, seen, self.cross_traits, weights == "uniform")
            else:
                forms = Minque(projection, seen, self.cross_traits, self.seed)
            residual, total = (
                np.einsum("pi,pi->i", part, part) for part in (forms.residuals, seen)
            )
            if flat := [people.traits[trait] for trait in traits[residual <= 1e-20 * total]]:
                raise InputError(
                    f"Nothing varies in {listing(flat)}{', once adjusted' if terms else ''}. "
                    f"Leave {'them' if flat[1:] else 'it'} out of {option('traits')}."
                )
            return forms

        subsets = PairwiseFits(values, fit, self.cross_traits, self.seed)
        if not subsets.fits:
            raise InputError(
                f"Too few individuals have a trait: {fewest:,} are needed, with "
                f"{counted(len(design.names), 'column')} of covariates."
            )
        shown = [kind for kind in self.kinds if kind.sexes != UNKNOWN_SEXES]
        scheme = weights if isinstance(weights, str) else f"heritability {weights:g}"
        settings = Settings(
            dict.fromkeys(ends_in_order(shown), people.traits),
            scheme,
            scheme,
            "normal",
            len(kinship.forest),
            self.cross_traits,
            details=details,
            relationships={kind.ends: kind for kind in shown},
        )
        theory = PedigreeTheory.at_estimates(subsets, len(people.traits))
        return RelativesEstimator(
            settings, kinship, theory, design, self.pedigree_data, people, scale
        )


def _design(
    people: Members, terms: Sequence[str]
) -> tuple[Design | SparseDesign, Floats | SparseDesign]:
    """The coded covariates; and their columns with the intercept, which are sparse if large."""
    if large := SparseDesign.if_large(people.covariates, len(people), terms):
        route = worded("mfam.mixed_model", "mfam heritability --method reml")
        advice = f"Use factors with fewer levels, or {route}."
        limits.check(len(large.names), _MOST_COLUMNS, option("adjust"), "columns", advice)
        return large, large
    design = Design.of(people.covariates, len(people), terms)
    return design, np.column_stack([np.ones(len(people)), design.columns])


def _standardised(people: Members) -> tuple[Floats, Floats]:
    """The traits less their first values and over a power of two near their range; and that power.

    A large mean then costs no digits, and no square overflows. A power of two changes no digit.
    """
    values, (least, greatest) = people.values, people.extremes
    first = values[np.isnan(values).argmin(axis=0), np.arange(values.shape[1])]
    scale = np.ldexp(1.0, np.frexp(np.nan_to_num(greatest - least))[1])
    centred = np.subtract(values, first, order="C")
    centred /= scale
    return centred, scale


def rough_heritabilities(kinship: Kinship, values: Floats, design: Floats | SparseDesign) -> Floats:
    """Each trait's heritability by MINQUE with the kernels I and A, on a sample of pedigrees."""
    rng = np.random.default_rng(0)
    piece = next(kinship.samples(kinship.everyone.by_pedigree, rng)).piece
    additive, values, heritabilities = (
        piece.additive,
        values[piece.people],
        np.zeros(values.shape[1]),
    )
    noise = rng.choice([-1.0, 1.0], (len(piece) + additive.n_nodes, _PROBES))
    probes = noise[: len(piece)], additive.breeding_values(noise[len(piece) :])
    group, masks = missing_patterns(values)
    for number, present in enumerate(masks):
        weigh, traits = _rough_weighting(piece, present, design), np.flatnonzero(group == number)
        residuals = [weigh(columns) for columns in (observed(values, present, traits), *probes)]
        forms, *expected = (
            np.array([(r * r).sum(axis=0), (r * (additive @ r)).sum(axis=0)]) for r in residuals
        )
        parts = np.linalg.lstsq(np.mean(expected, axis=2).T, forms, rcond=None)[0]
        heritabilities[traits] = divide(parts[1], parts.sum(axis=0))
    return heritabilities


def _rough_weighting(
    piece: Piece, present: Bools, design: Floats | SparseDesign
) -> Callable[[Floats], Floats]:
    """The first pass's P. A sparse design is taken out by ordinary least squares, on both sides."""
    inverse = piece.additive.inverse(_RATIO, present)
    weighting = ProjectionBlock(piece, _RATIO, present, inverse, np.empty((len(piece), 0)))
    if not isinstance(design, SparseDesign):
        return weighting.alone(design[piece.people]).__matmul__
    equations = design.take(piece.people[present]).least_squares()

    def adjusted(values: Floats) -> Floats:
        residuals = np.zeros(values.shape)
        residuals[present] = values[present] - equations.fitted(values[present])
        return residuals

    return lambda values: adjusted(weighting.solve(adjusted(values)))


def working_heritability(rough: Floats) -> float:
    """The mean of some rough heritabilities, to the nearest 0.05, which costs little efficiency."""
    return float(np.clip(np.round(20 * np.clip(rough, 0, 1).mean()), 1, 18) / 20)
