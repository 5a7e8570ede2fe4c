"""From the measured people of a pedigree to their estimates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mfam._errors import InputError, counted, listing
from mfam._typing import Bools, Floats, Ints
from mfam.estimators.relatives.kinship import FEWEST_PAIRS, Kinship
from mfam.estimators.relatives.normal_errors import PedigreeTheory
from mfam.estimators.relatives.pearson import Pearson
from mfam.estimators.relatives.projection import Projection
from mfam.estimators.relatives.ratios import Ratios
from mfam.estimators.relatives.source import Relatives
from mfam.estimators.relatives.subsets import Subsets, observed
from mfam.estimators.relatives.unbiased import Unbiased
from mfam.estimators.relatives.working import rough_heritabilities, working_heritability
from mfam.families.lineage import Lineage
from mfam.families.members import Members
from mfam.pedigree.kinds import UNKNOWN, Kind, ends_in_order
from mfam.pedigree.pieces import Forest
from mfam.reduction.covariates import Design
from mfam.results.source import Settings


@dataclass(frozen=True, eq=False)
class Recipe:
    """A pedigree, and the choices that are the same in a fit and in the trials of its checks."""

    lineage: Lineage
    kinds: Sequence[Kind]
    weights: str | float
    cross_traits: bool
    seed: int

    @cached_property
    def keys(self) -> NDArray[np.uint64]:
        """A number for each person, which depends on their IDs alone."""
        return np.asarray(pd.util.hash_pandas_object(self.lineage.keys, index=False))

    def kinship(self, people: Members) -> Kinship:
        """How some people are related."""
        if len(people) > 1:
            forest = Forest(self.lineage.pedigree, self.lineage.sex, people.family, self.keys)
            if (kinship := Kinship(forest, self.kinds)).basis.kinds:
                return kinship
        raise InputError(
            f"No relationship has {FEWEST_PAIRS} pairs among the "
            f"{counted(len(people), 'person', 'people')} with every value that is needed."
        )

    def source(self, kinship: Kinship, people: Members, terms: Sequence[str]) -> Relatives:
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

        def fit(present: Bools, traits: Ints) -> Ratios | None:
            if present.sum() < fewest:
                return None
            own = observed(values, present, traits)
            projection = Projection(kinship, working, present, columns * present[:, None])
            ratios: Ratios
            if weights in ("pairwise", "uniform"):
                ratios = Pearson(projection, own, self.cross_traits, weights == "uniform")
            else:
                ratios = Unbiased(projection, own, self.cross_traits, self.seed)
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
        return Relatives(settings, kinship, theory, design, self.lineage, people)


def _centred(people: Members) -> Floats:
    """The traits less their first values, so that a large mean costs no digits."""
    values = people.values
    first = values[np.isnan(values).argmin(axis=0), np.arange(values.shape[1])]
    return np.asarray(np.subtract(values, first, order="C"))
