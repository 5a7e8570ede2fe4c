"""MINQUE gives everyone in a pedigree one mean and one variance. These checks ask if they have
them.

They compare the two ends of each relationship whose ends differ: in generation, or in sex.
"""

from abc import abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from mfam._errors import option
from mfam._linalg import divide
from mfam._typing import Floats
from mfam.diagnostics.check import Check, Suspect, Trial
from mfam.diagnostics.examination import Examination
from mfam.diagnostics.refits import RelativesExamination
from mfam.diagnostics.screening import Residuals, screen_in_blocks
from mfam.pedigree.kinds import RELATIONSHIPS, Kind

#: Two ends differ if their means are so many standard deviations apart, or their variances so far
#: apart as a proportion of the common one.
_APART = 0.25
#: That difference must also be so many standard errors.
_CLEAR = 4.5


class _CommonMoment(Check):
    """A suspect's detail is the relationship, and its first end's moment less its second's."""

    defers_to = ("sex and role",)
    moment: str
    unit: str

    @abstractmethod
    def _scores(self, residuals: Residuals) -> Floats:
        """The values whose mean is the moment, less that of everyone."""

    @abstractmethod
    def _remedy(self, kind: Kind) -> str:
        """What to do about a difference between the ends of a relationship."""

    def applies(self, exam: Examination) -> bool:
        return isinstance(exam, RelativesExamination)

    def why_skipped(self, exam: Examination) -> str | None:
        assert isinstance(exam, RelativesExamination)
        if not exam.source.unbiased:
            return f"With these weights each end of a relationship has its own {self.moment}"
        return super().why_skipped(exam)

    def suspects(self, exam: Examination) -> Iterable[Suspect]:
        assert isinstance(exam, RelativesExamination)
        kinship = exam.source.kinship
        kinds = [kind for kind in kinship.basis.kinds if _cause(kind)]
        kernels = np.array([kinship.basis.place[kind] for kind in kinds], dtype=np.intp)

        def screen_block(block: dict[str, Residuals]) -> list[Suspect]:
            residuals = block[""]
            at_end = kinship.everyone.degrees[:, residuals.sample.rows] > 0
            first, second = at_end[kernels], at_end[kinship.basis.mirror[kernels]]
            seen, scores = residuals.seen * 1.0, self._scores(residuals)
            m, n, n_both = first @ seen, second @ seen, (first & second) @ seen
            difference = (divide(first @ scores, m) - divide(second @ scores, n)) * (m * n > 0)
            variance = divide((scores**2).sum(axis=0), seen.sum(axis=0))
            se = np.sqrt(divide(np.maximum(m + n - 2 * n_both, 0), m * n) * variance)
            excess = np.abs(difference) / np.maximum(_CLEAR * se, _APART)
            return [
                Suspect(excess[k, t], residuals.traits[t], "", (kinds[k], float(difference[k, t])))
                for k, t in np.argwhere(excess > 1)
            ]

        blocks = screen_in_blocks(exam.samplers, exam.n_tests, screen_block)
        return [suspect for block in blocks for suspect in block]

    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        kind, difference = suspect.detail
        higher, lower = kind.ends if difference > 0 else kind.ends[::-1]
        finding = (
            f"Everyone is taken to share one {self.moment}, but that of {suspect.trait!r} is "
            f"higher in {higher} than in {lower}, by {abs(difference):.2f} {self.unit}"
        )
        remedy = (
            f"{self._remedy(kind)}, or use {option('weights', 'pairwise')}, which gives each end "
            "its own"
        )
        return Trial(abs(difference), True, finding, remedy)


class CommonMean(_CommonMoment):
    """A difference in mean between the two ends of a relationship, after adjusting."""

    name, moment, unit = "common mean", "mean", "standard deviations"
    all_clear = "No difference in mean between generations or sexes is seen to matter"

    def _scores(self, residuals: Residuals) -> Floats:
        return residuals.values

    def _remedy(self, kind: Kind) -> str:
        return f"Adjust for {_cause(kind)}"


class CommonVariance(_CommonMoment):
    """A difference in variance between the two ends of a relationship, after adjusting."""

    name, moment, unit = "common variance", "variance", "of the common variance"
    all_clear = "No difference in variance between generations or sexes is seen to matter"

    def _scores(self, residuals: Residuals) -> Floats:
        return residuals.values**2 - residuals.seen

    def _remedy(self, kind: Kind) -> str:
        return "Transform the trait, or rescale it by group"


def _cause(kind: Kind) -> str:
    """What the two ends of a relationship differ in; "" if nothing."""
    first, second = RELATIONSHIPS[kind.relationship].ends
    if kind.relationship != "spouse" and first != second:
        return "age or generation"
    return "sex" if kind.ordered and kind.line != "cross" else ""
