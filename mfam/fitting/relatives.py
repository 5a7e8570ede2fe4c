"""`estimate_relatives`: from a pedigree to a fit."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from mfam._errors import InputError, choose, counted, listing
from mfam._notes import Report
from mfam._typing import Seed
from mfam.diagnostics.pedigree import examine
from mfam.families.container import Families
from mfam.families.pedigree_data import PedigreeData
from mfam.pedigree.kinds import RELATIONSHIPS, Kind, kinds
from mfam.reduction.cases import checked_terms, complete_cases
from mfam.relatives.estimator import on_pairs, on_probes
from mfam.relatives.spec import PedigreeSpec
from mfam.results.fit import Fit

WEIGHTS = ("adaptive", "pairwise", "uniform")
#: The most traits for which every pair is estimated, in every relationship.
MOST_TRAITS = 1000


def estimate_relatives(
    families: Families,
    *,
    weights: str | float = "adaptive",
    by_sex: str | Sequence[str] = (),
    by_line: str | Sequence[str] = (),
    covariance: str = "normal",
    adjust: str | Sequence[str] = (),
    missing: str = "drop",
    cross_traits: bool = True,
    rng: Seed = 0,
) -> Fit:
    """Estimate a correlation matrix for each relationship in a pedigree of any shape.

    The blocks are `spouse`, `parent`, `sib`, `mz_twin`, `half_sib`, `grandparent`, `avuncular` and
    `cousin`, and `trait_a` belongs to the elder, or to the father. Each relationship is a matrix K
    that counts paths between people. The forms X' P K P X are solved together for covariances that
    are unbiased under any weighting P, with loops and inbreeding too. The errors allow for all
    kinship, so one connected pedigree will do.

    Args:
        families: From `from_pedigree`, `read_plink`, `read_merlin` or `read_solar`.
        weights: A working heritability in [0, 0.99], which affects precision but not bias;
            `"adaptive"`, which takes it from a first pass; or FCOR's Pearson correlation over
            pairs, with each pair (`"pairwise"`) or each pedigree (`"uniform"`) counting alike.
        by_sex: Relationships to split by the two people's sexes, as into `sib_male_female`.
        by_line: Relationships to split by the parent who links them, as into `half_sib_maternal`.
        covariance: `"normal"`; or `"sandwich"`, which does without normality, but needs 20 or more
            separate pedigrees.
        adjust: Covariates. Everyone shares one mean and one set of slopes.
        missing: `"drop"` leaves out people who lack a trait, and `"raise"` refuses them. With
            `"pairwise"` each entry uses the people who have its two traits.
        cross_traits: If false, only same-trait correlations.
        rng: A seed or generator for the random probes behind the errors, and behind the estimates
            in a large connected pedigree. The fit's notes say how much they matter.

    Examples:
        >>> import mfam
        >>> people = mfam.datasets.simulated_pedigree()
        >>> fit = mfam.estimate_relatives(people, adjust=["sex", "age"])
        >>> round(fit.block(("parent", "height", "height")).estimate.item(), 2)
        0.38
    """
    choose("covariance", covariance, ("normal", "sandwich"))
    choose("rule for missing values", missing, ("drop", "raise", "pairwise"))
    pedigree_data, report = _pedigree_data(families), Report()
    seed, chosen = (
        int(np.random.default_rng(rng).integers(2**32)),
        _kinds(pedigree_data, by_sex, by_line),
    )
    recipe = PedigreeSpec(pedigree_data, chosen, _weights(weights), bool(cross_traits), seed)
    if not isinstance(adjust, str | list | tuple | None):
        raise InputError("In a pedigree everyone has the same covariates: give adjust= a list.")
    terms = checked_terms(adjust, list(pedigree_data.people.covariates), report)
    people = complete_cases("", pedigree_data.people, terms, missing, report)
    if cross_traits and len(people.traits) > MOST_TRAITS:
        raise InputError(
            f"There are {len(people.traits):,} traits; the limit for cross-trait correlations in a "
            f"pedigree is {MOST_TRAITS:,}. Pass cross_traits=False, or select fewer."
        )
    kinship = recipe.kinship(people)
    if covariance == "sandwich" and len(kinship.forest) < 3:
        raise InputError(
            f"The people form {counted(len(kinship.forest), 'connected pedigree')}, which is too "
            "few for the sandwich. Use covariance='normal', which allows for all their kinship."
        )
    source = recipe.source(kinship, people, terms)
    notes = [*pedigree_data.notes, *report.announce(), *on_pairs(kinship)]
    notes += on_probes(kinship, source.theory.subsets)
    source.settings = replace(
        source.settings, covariance=covariance, missing=missing, notes=notes, families=families
    )
    return Fit(source, examine(source, recipe, terms))


def _pedigree_data(families: Families) -> PedigreeData:
    if not isinstance(families, Families) or families._pedigree_data is None:
        raise InputError(
            "estimate_relatives needs Families that hold a pedigree: read them with from_pedigree, "
            "read_plink, read_merlin or read_solar. For families with roles, use estimate."
        )
    return families._pedigree_data


def _weights(weights: str | float) -> str | float:
    if isinstance(weights, str):
        return choose("weights", weights, WEIGHTS)
    if isinstance(weights, bool) or not isinstance(weights, Real) or not 0 <= weights <= 0.99:
        raise InputError(
            f"weights= takes {listing(WEIGHTS)}, or a working heritability from 0 to 0.99; "
            f"not {weights!r}."
        )
    return float(weights)


def _kinds(
    pedigree_data: PedigreeData, by_sex: str | Sequence[str], by_line: str | Sequence[str]
) -> list[Kind]:
    def named(names: str | Sequence[str], argument: str, choices: list[str]) -> list[str]:
        listed = names if pd.api.types.is_list_like(names) else [] if names is None else [names]
        return [choose(f"relationship for {argument}=", name, choices) for name in listed]

    by_sex = named(by_sex, "by_sex", [name for name in RELATIONSHIPS if name != "spouse"])
    by_line = named(by_line, "by_line", [name for name, own in RELATIONSHIPS.items() if own.lines])
    if by_sex and (pedigree_data.sex[pedigree_data.people.family] < 0).all():
        raise InputError(
            "by_sex= needs people's sexes. Name the column in sex= when you read them."
        )
    father, mother = pedigree_data.pedigree.father, pedigree_data.pedigree.mother
    if by_line and np.isin(father[father >= 0], mother).any():
        raise InputError("by_line= needs separate sexes, but some fathers are mothers too.")
    return kinds(by_sex, by_line)
