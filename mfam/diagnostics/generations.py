"""MINQUE gives everyone in a pedigree one mean and one variance. These checks ask if they have
them.

They compare the two ends of a relationship, if those differ in generation or in sex; and otherwise
the people who have that relationship, such as identical twins, with the rest.
"""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from mfam._errors import option
from mfam._linalg import divide
from mfam._typing import Bools, Floats, Ints
from mfam.diagnostics.check import Check, Suspect, Trial
from mfam.diagnostics.examination import Examination, Shift
from mfam.diagnostics.screening import FALSE_ALARMS, Residuals, screen_in_blocks
from mfam.pedigree.kinds import RELATIONSHIPS, Kind
from mfam.relatives.estimator import RelativesEstimator

#: Fewer people than this are no group: if they differ, they are outliers.
_FEWEST = 10


class _CommonMoment(Check):
    """A suspect's detail is the relationship, and its first group's moment less its second's."""

    defers_to: tuple[str, ...] = (
        "outliers",
        "sex and role",
        "missing values",
        "selection",
        "shared factor",
    )
    moment: str
    unit: str
    #: The power of the residuals whose mean is the moment.
    power: int

    @abstractmethod
    def _shift(self, exam: Examination, trait: str, group: Ints) -> Shift | None:
        """The change in an estimate when each group of people has a moment of its own."""

    @abstractmethod
    def _remedy(self, kind: Kind) -> str:
        """What to do about a difference between the groups of a relationship."""

    def _kinds(self, exam: Examination) -> list[Kind]:
        """The relationships that suppose the moment to be common."""
        return list(_estimator(exam).kinship.basis.kinds)

    def _normalised(self, moments: Floats) -> Floats:
        """Groups' moments on a scale where they are near to normal, with the same errors."""
        return moments

    def _variance(self, exam: Examination, residuals: Residuals, weights: Floats) -> Floats:
        """The variance of a weighted sum of standardised scores, which are alike in sibs."""
        alike, by_sibship = residuals.intraclass**self.power, residuals.sample.sums(weights)
        variance = (1 - alike) * (weights**2).sum(axis=0) + alike * (by_sibship**2).sum(axis=0)
        return np.asarray(variance)

    def applies(self, exam: Examination) -> bool:
        return exam.relatives_estimator is not None

    def why_skipped(self, exam: Examination) -> str | None:
        if not _estimator(exam).unbiased:
            return f"With these weights each end of a relationship has its own {self.moment}"
        return super().why_skipped(exam)

    def suspects(self, exam: Examination) -> Iterable[Suspect]:
        groups = {kind: _groups(exam, kind) for kind in self._kinds(exam)}
        critical = -special.ndtri(FALSE_ALARMS / exam.n_tests / max(len(groups), 1))

        def screen_block(block: dict[str, Residuals]) -> list[Suspect]:
            residuals, suspects = block[""], []
            for kind, both in groups.items():
                difference, deviate = self._contrast(exam, residuals, both)
                suspects += [
                    Suspect(deviate[t], residuals.traits[t], "", (kind, float(difference[t])))
                    for t in np.flatnonzero(deviate > critical).tolist()
                ]
            return suspects

        blocks = screen_in_blocks(exam.samplers, exam.n_tests, screen_block)
        return [suspect for block in blocks for suspect in block]

    def _contrast(
        self, exam: Examination, residuals: Residuals, groups: Bools
    ) -> tuple[Floats, Floats]:
        """Each trait's difference between two groups, and its size in standard errors."""
        groups = groups[:, residuals.sample.rows]
        seen, scores = residuals.seen * 1.0, residuals.values**self.power
        sizes = groups @ seen
        first, second = divide(groups @ scores, sizes)
        weights = divide(groups[0, :, None] * seen, sizes[0])
        weights -= divide(groups[1, :, None] * seen, sizes[1])
        variance, n = self._variance(exam, residuals, weights), seen.sum(axis=0)
        variance *= divide((scores**2).sum(axis=0), n) - divide(scores.sum(axis=0), n) ** 2
        distance = np.abs(self._normalised(first) - self._normalised(second))
        deviate = divide(distance, np.sqrt(np.maximum(variance, 0)))
        return first - second, deviate * (sizes.min(axis=0) >= _FEWEST)

    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        kind, difference = suspect.detail
        first, second = _groups(exam, kind)
        names = kind.ends if _cause(kind) else (kind.name, "the rest")
        higher, lower = names if difference > 0 else names[::-1]
        return Trial.of(
            self._shift(exam, suspect.trait, first + 2 * second),
            f"Everyone is taken to share one {self.moment}, but that of {suspect.trait!r} is "
            f"higher in {higher} than in {lower}, by {abs(difference):.2f} {self.unit}, and "
            "allowing for that",
            f"{self._remedy(kind)}, or use {option('weights', 'pairwise')}, which gives each end "
            "its own",
        )


class CommonMean(_CommonMoment):
    """A difference in mean between two groups of relatives, after adjusting."""

    name, moment, unit, power = "common mean", "mean", "standard deviations", 1
    all_clear = "No difference in mean between generations, sexes or twins is seen to matter"
    defers_to = (*_CommonMoment.defers_to, "covariates", "family size")

    def _variance(self, exam: Examination, residuals: Residuals, weights: Floats) -> Floats:
        # Drift alone moves groups' means apart. The sibs may be half-sibs, which bounds its size.
        kinship, heritability = _estimator(exam).kinship, np.minimum(4 * residuals.intraclass, 1)
        everyone = np.zeros((kinship.n_people, weights.shape[1]))
        everyone[residuals.sample.rows] = weights
        genetic = sum(
            (everyone[piece.rows] * (piece.additive @ everyone[piece.rows])).sum(axis=0)
            for piece in kinship.pieces
        )
        drift = heritability * genetic + (1 - heritability) * (weights**2).sum(axis=0)
        return np.asarray(np.maximum(super()._variance(exam, residuals, weights), drift))

    def _shift(self, exam: Examination, trait: str, group: Ints) -> Shift | None:
        return exam.shift_adjusting(trait, {"": pd.Categorical(group.astype(str))})

    def _remedy(self, kind: Kind) -> str:
        return f"Adjust for {_cause(kind) or 'a column that marks those individuals'}"


class CommonVariance(_CommonMoment):
    """A difference in variance between two groups of relatives, after adjusting."""

    name, moment, unit, power = "common variance", "variance", "of the common variance", 2
    all_clear = "No difference in variance between generations, sexes or twins is seen to matter"
    defers_to = (*_CommonMoment.defers_to, "common mean")
    spares_few_values = True

    def _kinds(self, exam: Examination) -> list[Kind]:
        # A block that is split by sex is scaled by the variances of its own ends.
        return [kind for kind in super()._kinds(exam) if not any(kind.sexes)]

    def _normalised(self, moments: Floats) -> Floats:
        return 3 * np.cbrt(moments)  # Wilson and Hilferty's transformation.

    def _shift(self, exam: Examination, trait: str, group: Ints) -> Shift | None:
        people = exam.kept[""].with_traits([trait])
        residuals = Residuals(exam.samplers[""].everyone, [trait], people.values, exam.n_tests)
        values, seen = residuals.values[:, 0], residuals.seen[:, 0]
        variances = np.bincount(group, values**2) / np.maximum(np.bincount(group, seen), 1)
        rescaled = divide(values, np.sqrt(variances[group]))[:, None]
        rescaled[np.isnan(people.values)] = np.nan
        return exam.shift_to({"": replace(people, values=rescaled)}, trait)

    def _remedy(self, kind: Kind) -> str:
        return "Standardise the trait within each of those groups"


def _estimator(exam: Examination) -> RelativesEstimator:
    """The estimator of a fit to which these checks apply."""
    assert exam.relatives_estimator is not None
    return exam.relatives_estimator


def _groups(exam: Examination, kind: Kind) -> Bools:
    """Who is in each of the two groups that a relationship sets apart, on (group, person)."""
    kinship = _estimator(exam).kinship
    kernel = kinship.basis.place[kind]
    first, second = kinship.everyone.degrees[[kernel, kinship.basis.mirror[kernel]]] > 0
    return np.stack([first, second if _cause(kind) else ~(first | second)])


def _cause(kind: Kind) -> str:
    """What the two ends of a relationship differ in; "" if nothing."""
    first, second = RELATIONSHIPS[kind.relationship].ends
    if kind.relationship != "spouse" and first != second:
        return "age or generation"
    return "sex" if kind.ordered and kind.line != "cross" else ""
