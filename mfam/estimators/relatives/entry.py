"""`estimate_relatives`: from a pedigree to a fit."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from mfam._errors import InferenceWarning, InputError, Report, choose, counted, listing, warn
from mfam._typing import Bools, Floats, Ints, Seed
from mfam.estimators.relatives import remarks
from mfam.estimators.relatives.kinship import FEWEST_PAIRS, Kinship
from mfam.estimators.relatives.normal_errors import PedigreeTheory
from mfam.estimators.relatives.pearson import Pearson
from mfam.estimators.relatives.projection import Projection
from mfam.estimators.relatives.ratios import Ratios
from mfam.estimators.relatives.source import Relatives
from mfam.estimators.relatives.subsets import Subsets, observed
from mfam.estimators.relatives.unbiased import Unbiased
from mfam.estimators.relatives.working import rough_heritabilities, working_heritability
from mfam.families.container import Families
from mfam.families.lineage import Lineage
from mfam.families.members import Members
from mfam.pedigree.kinds import RELATIONSHIPS, UNKNOWN, Kind, ends_in_order, kinds
from mfam.pedigree.pieces import Forest
from mfam.reduction.cases import checked_terms, complete_cases
from mfam.reduction.covariates import Design
from mfam.results.fit import Fit
from mfam.results.source import Settings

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
        covariance: `"normal"`; or `"sandwich"`, which does without normality, but needs some 30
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
    lineage, report = _lineage(families), Report()
    weights, chosen = _weights(weights), _kinds(lineage, by_sex, by_line)
    if not isinstance(adjust, str | list | tuple | None):
        raise InputError("In a pedigree everyone has the same covariates: give adjust= a list.")
    terms = checked_terms(adjust, list(lineage.people.covariates), report)
    people = complete_cases("", lineage.people, terms, missing, report)
    if cross_traits and len(people.traits) > MOST_TRAITS:
        raise InputError(
            f"There are {len(people.traits):,} traits; the limit for cross-trait correlations in a "
            f"pedigree is {MOST_TRAITS:,}. Pass cross_traits=False, or select fewer."
        )
    kinship = _kinship(lineage, people, chosen)
    if covariance == "sandwich" and len(kinship.forest) < 3:
        raise InputError(
            f"The people form {counted(len(kinship.forest), 'connected pedigree')}, which is too "
            "few for the sandwich. Use covariance='normal', which allows for all their kinship."
        )
    people = people.take(kinship.forest.order)
    design = Design.of(people.covariates, len(people), terms)
    columns = np.column_stack([np.ones(len(people)), design.columns])
    values = _centred(people)
    working = 0.0 if isinstance(weights, str) else weights
    details = {"adjust": ", ".join(terms)} if terms else {}
    if weights == "adaptive":
        working = working_heritability(rough_heritabilities(kinship, values, columns))
        details["working_heritability"] = f"{working:g}"
    seed = int(np.random.default_rng(rng).integers(2**32))

    def fit(present: Bools, traits: Ints) -> Ratios | None:
        if present.sum() < columns.shape[1] + FEWEST_PAIRS:
            return None
        own = observed(values, present, traits)
        projection = Projection(kinship, working, present, columns * present[:, None])
        ratios: Ratios
        if weights in ("pairwise", "uniform"):
            ratios = Pearson(projection, own, bool(cross_traits), weights == "uniform")
        else:
            ratios = Unbiased(projection, own, bool(cross_traits), seed)
        left, whole = (np.einsum("pi,pi->i", part, part) for part in (ratios.residuals, own))
        if (flat := left <= 1e-20 * whole).any():
            raise InputError(
                remarks.constant([people.traits[t] for t in traits[flat]], bool(terms))
            )
        return ratios

    subsets = Subsets(values, fit, bool(cross_traits), seed)
    if not subsets.fits:
        raise InputError(
            f"Too few people have a trait: {columns.shape[1] + FEWEST_PAIRS:,} are needed, with "
            f"{counted(len(design.names), 'column')} of covariates."
        )
    notes = [*lineage.notes, *report.announce(), *remarks.on_pairs(kinship)]
    notes += remarks.on_probes(kinship, subsets)
    gaps = remarks.gaps(subsets, values, people.traits)
    for gap in gaps if subsets.fits[0][0].of_kernels else ():
        if gap.clear:
            notes.append(
                f"Everyone is taken to share one {gap.moment}, but {gap.figure}. {gap.advice}"
            )
            warn(notes[-1], InferenceWarning)
    shown = [kind for kind in chosen if kind.sexes != UNKNOWN]
    scheme = weights if isinstance(weights, str) else f"heritability {weights:g}"
    settings = Settings(
        dict.fromkeys(ends_in_order(shown), people.traits),
        scheme,
        scheme,
        covariance,
        len(kinship.forest),
        bool(cross_traits),
        missing,
        details,
        notes,
        {kind.name: kind.ends for kind in shown},
        families=families,
    )
    theory = PedigreeTheory.at_estimates(subsets, len(people.traits))
    obstacles = remarks.obstacles(kinship, subsets, covariance == "sandwich")
    return Fit(Relatives(settings, kinship, theory, design, obstacles))


def _lineage(families: Families) -> Lineage:
    if not isinstance(families, Families) or families._lineage is None:
        raise InputError(
            "estimate_relatives needs Families that hold a pedigree: read them with from_pedigree, "
            "read_plink, read_merlin or read_solar. For families with roles, use estimate."
        )
    return families._lineage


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
    lineage: Lineage, by_sex: str | Sequence[str], by_line: str | Sequence[str]
) -> list[Kind]:
    def named(names: str | Sequence[str], argument: str, choices: list[str]) -> list[str]:
        listed = names if pd.api.types.is_list_like(names) else [] if names is None else [names]
        return [choose(f"relationship for {argument}=", name, choices) for name in listed]

    by_sex = named(by_sex, "by_sex", [name for name in RELATIONSHIPS if name != "spouse"])
    by_line = named(by_line, "by_line", [name for name, own in RELATIONSHIPS.items() if own.lines])
    if by_sex and (lineage.sex[lineage.people.family] < 0).all():
        raise InputError(
            "by_sex= needs people's sexes. Name the column in sex= when you read them."
        )
    father, mother = lineage.pedigree.father, lineage.pedigree.mother
    if by_line and np.isin(father[father >= 0], mother).any():
        raise InputError("by_line= needs separate sexes, but some fathers are mothers too.")
    return kinds(by_sex, by_line)


def _kinship(lineage: Lineage, people: Members, chosen: Sequence[Kind]) -> Kinship:
    if len(people) > 1:
        keys = pd.util.hash_pandas_object(lineage.keys, index=False).to_numpy()
        kinship = Kinship(Forest(lineage.pedigree, lineage.sex, people.family, keys), chosen)
        if kinship.basis.kinds:
            return kinship
    raise InputError(
        f"No relationship has {FEWEST_PAIRS} pairs among the "
        f"{counted(len(people), 'person', 'people')} with every value that is needed."
    )


def _centred(people: Members) -> Floats:
    """The traits less their first values, so that a large mean costs no digits."""
    values = people.values
    first = values[np.isnan(values).argmin(axis=0), np.arange(values.shape[1])]
    return np.asarray(np.subtract(values, first, order="C"))
