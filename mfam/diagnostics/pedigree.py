"""The checks of a pedigree fit: those of every fit, and two of its own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import pandas as pd

from mfam._errors import InputError, listing
from mfam._linalg import divide, group_sums
from mfam._typing import Ints
from mfam.diagnostics.driving import check_driving
from mfam.diagnostics.examination import (
    NO_SHIFT,
    TRIED,
    Examination,
    People,
    Terms,
    only,
    suspects,
    worst_shift,
)
from mfam.diagnostics.people import check_people
from mfam.families.members import Members
from mfam.pedigree.kinds import RELATIONSHIPS
from mfam.relatives.estimator import RelativesEstimator
from mfam.relatives.spec import PedigreeSpec
from mfam.results.source import Check

#: Two ends differ if their means are so many standard deviations apart, or their variances so far
#: apart as a share of the common one; and if that is also so many standard errors.
_APART, _CLEAR = 0.25, 4.5
#: A covariate of whole numbers is tried as codes if it has at most so many values, and if they
#: explain so much more of a trait's variance than its slope does.
_MOST_CODES, _UNEXPLAINED = 200, 0.1


@dataclass(frozen=True, eq=False)
class InPedigree(Examination):
    """Everyone is in one role, which has no name.

    Attributes:
        with_sibs: Whether a person's sibs are left out too.
    """

    source: RelativesEstimator
    recipe: PedigreeSpec
    with_sibs: bool = False
    _latest: dict[object, RelativesEstimator] = field(default_factory=dict)

    def trial(self, people: People, terms: Terms, covariance: str) -> RelativesEstimator:
        if not people:
            raise InputError("Nobody is left.")
        group = people[""]
        if (key := (group.traits, terms[""], group.family.tobytes())) not in self._latest:
            self._latest.clear()
            self._latest[key] = self.recipe.source(self.recipe.kinship(group), group, terms[""])
        found = self._latest[key]
        return replace(found, settings=replace(found.settings, covariance=covariance))

    def leave_out(self, found: Mapping[str, Ints], trait: str) -> tuple[People, str, str]:
        group, rows = self.kept[""], found[""]
        unit = self.as_families(group).family if self.with_sibs else group.family
        gone, names = np.isin(unit, unit[rows]), self.recipe.pedigree_data.names
        call = f"a missing value for {listing(names(group.family[gone]), 10)}"
        return {"": group.take(~gone)}, f"for person {names(group.family[rows])[0]!r}", call

    def as_families(self, group: Members) -> Members:
        pedigree, own = self.recipe.pedigree_data.pedigree, group.family
        parent = np.where(pedigree.father[own] < 0, pedigree.mother[own], pedigree.father[own])
        return replace(group, family=pd.factorize(np.where(parent < 0, -1 - own, parent))[0])


def examine(
    source: RelativesEstimator, recipe: PedigreeSpec, terms: tuple[str, ...]
) -> Iterator[Check]:
    """Every check, made when it is asked for."""
    kept, everyone = source.people, recipe.pedigree_data.people
    if len(kept) < len(everyone):
        everyone = everyone.take(np.argsort(recipe.keys[everyone.family]))
    else:
        everyone = kept
    exam = InPedigree(source, {"": kept}, {"": everyone}, {"": terms}, recipe)
    checks, blamed = check_people(exam)
    yield from checks
    yield check_driving(replace(exam, with_sibs=True), blamed)
    yield _check_codes(exam)
    sexes_blamed = any(check.advice for check in checks if check.name == "sex and role")
    yield from _check_ends(exam, sexes_blamed)


def _check_codes(exam: InPedigree) -> Check:
    """Whether a covariate that was given a slope is a code for groups, as a herd's number is."""
    sample, terms, largest = exam.samples[""], exam.terms[""], NO_SHIFT
    for name in terms:
        column = sample.people.covariates.get(name)
        if not isinstance(column, np.ndarray) or (column % 1).any():
            continue
        codes, levels = pd.factorize(column)
        if not 2 < len(levels) <= min(_MOST_CODES, len(codes) / 5):
            continue
        sums, sizes = (
            group_sums(own.astype(float), codes, len(levels))
            for own in (sample.residuals, sample.seen)
        )
        beyond_chance = divide(sums**2, sizes).sum(axis=0) - len(levels) - 5 * len(levels) ** 0.5
        share = divide(beyond_chance, sizes.sum(axis=0))
        for trait in islice(suspects(exam.kept, {"": share - _UNEXPLAINED}), TRIED):
            group = only(exam.kept, trait)[""]
            coded = {**group.covariates, f"{name} ": pd.Categorical(group.covariates[name])}
            after = exam.measure({"": replace(group, covariates=coded)}, {"": (*terms, f"{name} ")})
            shift = worst_shift(exam.measure({"": group}), after)
            if shift.harm > 1:
                finding = (
                    f"Covariate {name!r} has a slope, but taking its {len(levels)} values as "
                    f"groups moves {shift}"
                )
                advice = f"if they are codes, read the data with categorical={[name]}"
                return Check("covariates", shift.size, finding, advice)
            largest = max(largest, shift, key=lambda own: own.size)
    return Check("covariates", largest.size, "No covariate with a slope looks like a code")


def _check_ends(exam: InPedigree, sexes_blamed: bool) -> Iterator[Check]:
    """Whether the two ends of a relationship differ in mean, or in variance, once adjusted."""
    kinship, sample = exam.source.kinship, exam.samples[""]
    basis, seen = kinship.basis, sample.seen * 1.0
    causes = {}
    for kind in basis.kinds:
        ends = RELATIONSHIPS[kind.relationship].ends
        if kind.relationship != "spouse" and ends[0] != ends[1]:
            causes[kind] = "age or generation"
        elif kind.ordered and kind.line != "cross" and not sexes_blamed:
            causes[kind] = "sex"
    kinds = list(causes) if exam.source.unbiased else []
    places = np.array([basis.place[kind] for kind in kinds], dtype=np.intp)
    among = kinship.everyone.degrees[:, sample.rows] > 0
    first, second = among[places], among[basis.mirror[places]]
    m, n, both = first @ seen, second @ seen, (first & second) @ seen
    noise = np.sqrt(divide(np.maximum(m + n - 2 * both, 0), m * n))
    for moment, scores in ("mean", sample.residuals), ("variance", sample.residuals**2 - seen):
        size = (divide(first @ scores, m) - divide(second @ scores, n)) * (m * n > 0)
        error = noise * np.sqrt(divide((scores**2).sum(axis=0), seen.sum(axis=0)))
        telling = np.abs(size) / np.maximum(_CLEAR * error, _APART)
        if telling.max(initial=0) <= 1:
            finding = f"No difference in {moment} between elders and juniors is seen to matter"
            yield Check(f"common {moment}", float(np.abs(size).max(initial=0)), finding)
            continue
        k, t = np.unravel_index(telling.argmax(), telling.shape)
        higher, lower = kinds[k].ends[:: 1 if size[k, t] > 0 else -1]
        unit, remedy = "standard deviations", f"adjust for {causes[kinds[k]]}"
        if moment == "variance":
            unit, remedy = "of the common variance", "transform the trait, or rescale it by group"
        finding = (
            f"Everyone is taken to share one {moment}, but that of {sample.people.traits[t]!r} is "
            f"higher in {higher} than in {lower}, by {abs(size[k, t]):.2f} {unit}"
        )
        advice = f"{remedy}, or use weights='pairwise', which gives each end its own"
        yield Check(f"common {moment}", abs(float(size[k, t])), finding, advice)
