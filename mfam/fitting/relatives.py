"""`estimate_relatives`: from a pedigree to a fit."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from mfam._errors import InputError, choose, counted, listing, option, worded
from mfam._notes import announce
from mfam._typing import Seed
from mfam.diagnostics.driver import run_checks
from mfam.diagnostics.refits import RelativesExamination
from mfam.families.container import Families, family_data
from mfam.families.few_values import category_notes
from mfam.families.pedigree_data import PedigreeData
from mfam.fitting.defaults import Default, unless_given
from mfam.liability.estimator import PedigreeLiability, liability_details
from mfam.liability.fit import LiabilityFit
from mfam.liability.scores import Scores
from mfam.pedigree.kinds import RELATIONSHIPS, Kind, kinds
from mfam.reduction.prepare import prepare_pedigree
from mfam.relatives.estimator import RelativesEstimator
from mfam.relatives.notes import notes_on_monte_carlo, notes_on_pairs
from mfam.relatives.pearson import Pearson
from mfam.relatives.spec import PedigreeSpec
from mfam.results.fit import Fit
from mfam.results.fit_data import FitData

WEIGHTS = ("adaptive", "pairwise", "uniform")
#: The most traits for which every pair is estimated, in every relationship.
MOST_TRAITS = 1000
#: With as good as so many pedigrees of equal size, ordinal traits get the sandwich by default.
_MANY_PEDIGREES = 200
#: Pearson's r is refused if so many columns of covariates lower a correlation by more than this.
_MANY_COLUMNS, _MOST_INDUCED = 10, 0.05
#: Or if they shrink it by more than this, and by more than two thirds of its standard error.
_MOST_LOST = 0.02


def estimate_relatives(
    families: Families,
    *,
    weights: str | float = Default("adaptive"),
    by_sex: str | Sequence[str] = (),
    by_line: str | Sequence[str] = (),
    covariance: str = Default("normal"),
    adjust: str | Sequence[str] = (),
    missing: str = "drop",
    cross_traits: bool = True,
    rng: Seed = 0,
) -> Fit:
    """Estimate a correlation matrix for each relationship in a pedigree of any shape.

    The blocks are `spouse`, `parent`, `sib`, `mz_twin`, `half_sib`, `grandparent`, `avuncular` and
    `cousin`, and `trait_a` belongs to the older generation, or to the father. The estimator is
    Rao's MINQUE: each relationship is a matrix K that counts paths between individuals, and the
    forms X' P K P X are solved together for covariances that are unbiased under any weighting P,
    with loops and inbreeding too. Standard errors allow for all kinship, so one connected pedigree
    will do.

    If the families have `ordinal=` traits, the result is a `LiabilityFit`. The default weights are
    then 0. Its `"normal"` errors come from simulating normal liabilities, and the sandwich is the
    default in 200 or more separate pedigrees.

    Args:
        families: From `from_pedigree`, `read_plink`, `read_merlin` or `read_solar`.
        weights: A working heritability in [0, 0.99], which affects precision but not bias;
            `"adaptive"`, which takes it from a first pass; or FCOR's Pearson correlation over
            pairs, with each pair (`"pairwise"`) or each pedigree (`"uniform"`) counting alike.
        by_sex: Relationships to split by the two individuals' sexes, as into `sib_male_female`.
        by_line: Relationships to split by the parent who links them, as into `half_sib_maternal`.
        covariance: `"normal"`; or `"sandwich"`, which does without normality, but needs 20 or more
            separate pedigrees.
        adjust: Covariates. Everyone shares one mean and one set of slopes.
        missing: `"drop"` leaves out individuals who lack a trait, and `"raise"` refuses them. With
            `"pairwise"` each entry uses the individuals who have its two traits.
        cross_traits: If false, only same-trait correlations.
        rng: A seed or generator for Hutchinson's trace estimator, which enters the standard errors,
            and the estimates in a large connected pedigree. The fit's notes say how much it
            matters.

    Examples:
        >>> import mfam
        >>> individuals = mfam.datasets.simulated_pedigree()
        >>> fit = mfam.estimate_relatives(individuals, adjust=["sex", "age"])
        >>> round(fit.block(("parent", "height", "height")).estimate.item(), 2)
        0.38
    """
    choose("covariance", covariance, ("normal", "sandwich"))
    choose("rule for missing values", missing, ("drop", "raise", "pairwise"))
    if not isinstance(families, Families) or family_data(families).pedigree_data is None:
        raise InputError(
            worded(
                "estimate_relatives needs Families that hold a pedigree: read them with "
                "from_pedigree, read_plink, read_merlin or read_solar. For families with roles, "
                "use estimate.",
                "mfam relatives needs a pedigree. For families with roles, use mfam estimate.",
            )
        )
    data = family_data(families)
    study = prepare_pedigree(data, adjust, missing)
    pedigree_data, people = data.pedigree_data, study.members[""]
    assert pedigree_data is not None
    if cross_traits and len(people.traits) > MOST_TRAITS:
        raise InputError(
            f"There are {len(people.traits):,} traits; the limit for cross-trait correlations in a "
            f"pedigree is {MOST_TRAITS:,}. Pass {option('cross_traits', False)}, or select fewer."
        )
    seed = int(np.random.default_rng(rng).integers(2**32))
    chosen = _kinds(pedigree_data, by_sex, by_line)
    ordinal = {t: names for t, names in data.ordinal.items() if t in people.traits}
    if ordinal:
        # Unweighted forms hold no squares, whose noise is great and whose mean follows covariates.
        weights = unless_given(weights, 0.0)
    spec = PedigreeSpec(pedigree_data, chosen, _weights(weights), bool(cross_traits), seed)
    kinship = spec.kinship(people)
    if covariance == "sandwich" and len(kinship.forest) < 3:
        raise InputError(
            f"The individuals form {counted(len(kinship.forest), 'connected pedigree')}, which is "
            f"too few for the sandwich. Use {option('covariance', 'normal')}, which allows for all "
            "their kinship."
        )
    terms, sizes = study.covariates[""], kinship.forest.sizes
    if ordinal and sizes.sum() ** 2 >= _MANY_PEDIGREES * (sizes @ sizes):
        covariance = unless_given(covariance, "sandwich")
    scores = Scores("", people.take(kinship.forest.order), terms, ordinal) if ordinal else None
    analysed = people if scores is None else scores.people.take(np.argsort(kinship.forest.order))
    source = spec.estimator(kinship, analysed, terms)
    _refuse_ruined_pearson(source)
    source.settings = replace(
        source.settings,
        covariance=str(covariance),
        missing=missing,
        details={**source.settings.details, **liability_details(ordinal)},
        families=data,
    )
    notes = [*pedigree_data.notes, *study.notes, *notes_on_pairs(kinship)]
    notes += category_notes(ordinal, [people])
    notes += notes_on_monte_carlo(kinship, source.theory.subsets)
    if scores is None:
        checks = run_checks(RelativesExamination.of(study, source, spec))
        return Fit(FitData(source, notes, checks))
    # The checks refit with other covariates, so they need the categories and not the scores.
    coded = replace(source, people=people.take(kinship.forest.order))
    checks = run_checks(RelativesExamination.of(study, coded, spec))
    notes += announce(scores.notes)
    return LiabilityFit(PedigreeLiability(source, scores, seed), notes, checks)


def _refuse_ruined_pearson(source: RelativesEstimator) -> None:
    """Refuse Pearson's r where the levels of a fixed factor take much of relatives' resemblance."""
    forms, n_columns = source.theory.subsets.fits[0][0], len(source.design.names)
    if not isinstance(forms, Pearson) or n_columns < _MANY_COLUMNS:
        return
    if (lowest := forms.induced_correlations().min()) < -_MOST_INDUCED:
        raise InputError(
            f"Pearson's r cannot be used with these {n_columns:,} columns of {option('adjust')}: "
            f"relatives share their levels, which alone would lower a correlation by "
            f"{-lowest:.2f}. Leave out {option('weights')}, since the default allows for that."
        )
    # Even levels that relatives do not share take their part of a correlation, say of 0.3.
    n = len(source.people)
    if 0.3 * n_columns / n > max(_MOST_LOST, 2 / 3 / n**0.5):
        raise InputError(
            f"Pearson's r cannot be used with these {n_columns:,} columns of {option('adjust')}: "
            f"among {n:,} individuals they would shrink it by some {n_columns / n:.0%}. Leave out "
            f"{option('weights')}, since the default allows for that."
        )


def _weights(weights: str | float) -> str | float:
    if isinstance(weights, str):
        return choose("weights", str(weights), WEIGHTS)
    if isinstance(weights, bool) or not isinstance(weights, Real) or not 0 <= weights <= 0.99:
        raise InputError(
            f"{option('weights')} takes {listing(WEIGHTS)}, or a working heritability from 0 to "
            "0.99; "
            f"not {weights!r}."
        )
    return float(weights)


def _kinds(
    pedigree_data: PedigreeData, by_sex: str | Sequence[str], by_line: str | Sequence[str]
) -> list[Kind]:
    def named(names: str | Sequence[str], argument: str, choices: list[str]) -> list[str]:
        listed = names if pd.api.types.is_list_like(names) else [] if names is None else [names]
        return [choose(f"relationship for {option(argument)}", name, choices) for name in listed]

    by_sex = named(by_sex, "by_sex", [name for name in RELATIONSHIPS if name != "spouse"])
    by_line = named(by_line, "by_line", [name for name, kin in RELATIONSHIPS.items() if kin.lines])
    if by_sex and (pedigree_data.sex[pedigree_data.people.person] < 0).all():
        raise InputError(
            f"{option('by_sex')} needs individuals' sexes. Name their column in {option('sex')}."
        )
    father, mother = pedigree_data.pedigree.father, pedigree_data.pedigree.mother
    if by_line and np.isin(father[father >= 0], mother).any():
        raise InputError(
            f"{option('by_line')} needs separate sexes, but some fathers are mothers too."
        )
    return kinds(by_sex, by_line)
