"""Covariates that a fit adjusts for in the wrong way; and the size of a sibship as one."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from mfam._errors import option, worded
from mfam._linalg import divide, group_sums
from mfam._typing import Floats, Ints
from mfam.diagnostics.check import ResidualCheck, Suspect, Trial, scored
from mfam.diagnostics.examination import Examination
from mfam.diagnostics.screening import Residuals
from mfam.diagnostics.sizes import SIZE_ALL_CLEAR, size_remedy
from mfam.families.members import Covariate

#: Whole numbers are tried as codes if they have so many people to each value.
_PEOPLE_PER_CODE = 3
#: And if as groups they explain so much more of a trait's variance than their slope does.
_UNEXPLAINED = 0.1


class CodesWithASlope(ResidualCheck):
    """A covariate that has a slope, but is a code for groups, as a herd's number is.

    A suspect's detail is the covariate's name.
    """

    name = "covariates"
    all_clear = "No covariate with a slope looks like a code"
    defers_to = ("selection",)

    def screen(self, exam: Examination, block: Mapping[str, Residuals]) -> Iterator[Suspect]:
        for role, residuals in block.items():
            for name in exam.terms[role]:
                column = residuals.sample.covariates.get(name)
                codes = level_codes(column) if isinstance(column, np.ndarray) else None
                if codes is not None and 2 < codes.max() + 1 <= len(codes) / _PEOPLE_PER_CODE:
                    excess = _explained_as_groups(residuals, np.maximum(codes, 0)) - _UNEXPLAINED
                    yield from scored(residuals, role, excess, name)

    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        name = suspect.detail
        columns = {
            role: pd.Categorical(group.covariates[name])
            for role, group in exam.kept.items()
            if name in exam.terms[role]
        }
        remedy = worded(
            f"read the data with categorical={[name]}", f"add {option('categorical', name)}"
        )
        return Trial.of(
            exam.shift_adjusting(suspect.trait, columns),
            f"Covariate {name!r} has a slope, but taking its "
            f"{len(columns[suspect.role].categories)} values as groups",
            f"If they are codes, {remedy}",
        )


class SibshipSize(ResidualCheck):
    """A mean that follows the number of full sibs in a pedigree, as it often does in litters."""

    name = "family size"
    all_clear = SIZE_ALL_CLEAR
    defers_to = ("missing values", "selection")

    def applies(self, exam: Examination) -> bool:
        return exam.pedigree is not None

    def screen(self, exam: Examination, block: Mapping[str, Residuals]) -> Iterator[Suspect]:
        sizes = self._sizes(exam)[block[""].sample.rows]
        yield from scored(block[""], "", block[""].explained_by(sizes[:, None]))

    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        return Trial.of(
            exam.shift_adjusting(suspect.trait, {"": self._sizes(exam)}),
            f"The mean of {suspect.trait!r} changes with the number of full sibs, and adjusting "
            "for that",
            size_remedy(),
        )

    @staticmethod
    def _sizes(exam: Examination) -> Floats:
        """The size of each person's sibship less the mean; and 0 where a parent is unknown."""
        pedigree, person = exam.pedigree, exam.kept[""].person
        assert pedigree is not None

        def sizes() -> Floats:
            sibship = pedigree.sibship_codes("both", np.arange(len(pedigree)))
            size = np.bincount(sibship)[sibship[person]].astype(float)
            known = np.minimum(pedigree.father, pedigree.mother)[person] >= 0
            return np.asarray((size - size @ known / max(known.sum(), 1)) * known)

        return exam.once("sibship sizes", sizes)


def level_codes(column: Covariate) -> Ints | None:
    """A code for each value of a factor or of whole numbers, or -1 for a gap; otherwise None."""
    if isinstance(column, np.ndarray) and (column % 1 > 0).any():
        return None
    return pd.factorize(column)[0]


def _explained_as_groups(residuals: Residuals, codes: Ints) -> Floats:
    """The proportion of each variance that some groups explain, beyond what chance and sibs can."""
    n_levels, seen = int(codes.max()) + 1, residuals.seen.astype(float)
    sums, sizes = (group_sums(part, codes, n_levels) for part in (residuals.values, seen))
    cell, cells = pd.factorize(residuals.sample.sibship * n_levels + codes)
    sib_pairs = group_sums(group_sums(seen, cell, len(cells)) ** 2, cells % n_levels, n_levels)
    expected = (sizes > 0) + residuals.intraclass * divide(sib_pairs - sizes, sizes)
    by_chance = expected.sum(axis=0) + 5 * np.sqrt((expected**2).sum(axis=0))
    return divide(divide(sums**2, sizes).sum(axis=0) - by_chance, sizes.sum(axis=0))
