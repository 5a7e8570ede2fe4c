"""Single values, and whole families, that lie far from the rest."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from mfam._errors import counted
from mfam._linalg import divide
from mfam._typing import Bools, Floats, Ints
from mfam.diagnostics.check import ResidualCheck, Suspect, Trial
from mfam.diagnostics.examination import Examination
from mfam.diagnostics.screening import FALSE_ALARMS, FarValues, Residuals, grubbs

#: Outliers that hold this proportion of a variance shrink the trait's correlations by a tenth.
_MOST_VARIANCE = 0.2


class Outliers(ResidualCheck):
    """Values that fail Grubbs's test, as slips of the pen do.

    A suspect's detail is the rows of one role's outliers, farthest first, and the proportion of
    the trait's variance that they hold; for each role that has any.
    """

    name = "outliers"
    all_clear = "No outlier moves an estimate enough to matter"
    spares_few_values = True

    def screen(self, exam: Examination, block: Mapping[str, Residuals]) -> Iterator[Suspect]:
        details: dict[str, dict[str, tuple[Ints, float]]] = {}
        for role, residuals in block.items():
            for column, distance in zip(
                residuals.outliers.columns, residuals.outliers.distance.T, strict=True
            ):
                if n_far := np.count_nonzero(distance):
                    trait, squares = residuals.traits[column], float(distance @ distance)
                    detail = details.setdefault(trait, {})
                    rows = residuals.sample.rows[np.argsort(-distance)[:n_far]]
                    detail[role] = rows, squares / (squares + len(distance))
                    yield Suspect(distance.max(), trait, role, detail)

    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        distance, trait, role, detail = suspect
        rows = {other: detail[other][0] for other in (role, *detail)}
        proportion = max(proportion for _, proportion in detail.values())
        left_out = exam.leave_out(rows)
        shift = exam.shift_to(left_out.rest, trait)
        if shift is not None and shift.harm > 1:
            effect = f"moves {shift}"
        elif proportion > _MOST_VARIANCE:
            effect = f"takes {proportion:.0%} off the trait's variance"
        else:
            return None if shift is None else Trial(shift.size, False)
        group, n_others = exam.kept[role], sum(map(len, rows.values())) - 1
        value = group.values[rows[role][0], group.traits.index(trait)]
        others = f" and {counted(n_others, 'other outlier')}" if n_others else ""
        finding = (
            f"Trait {trait!r} is {value:g} {left_out.where}, which is {distance:,.0f} standard "
            f"deviations from the rest, and leaving out that{others} {effect}"
        )
        figure = 0.0 if shift is None else shift.size
        return Trial(figure, True, finding, f"Correct the data, or {left_out.how}")


class InfluentialFamily(ResidualCheck):
    """A family that drives an estimate, though none of its values is an outlier on its own.

    Grubbs's test is applied to deviations within sibships, to sibships' means, and to the sums and
    differences of two roles' means. A suspect's detail is the row of one member.
    """

    name = "influence"
    all_clear = "No odd family moves an estimate enough to matter"
    defers_to = ("outliers", "normality", "selection")
    spares_few_values = True

    def screen(self, exam: Examination, block: Mapping[str, Residuals]) -> Iterator[Suspect]:
        level = FALSE_ALARMS / exam.n_tests / (len(exam.samplers) + 1)
        for role, residuals in block.items():
            sample, sizes, traits = residuals.sample, residuals.sizes, residuals.traits
            if sizes.max() < 2:
                continue
            with_sibs = residuals.seen & (sizes > 1)[sample.sibship]
            df = residuals.df - (sizes == 1).sum(axis=0)
            far = grubbs(_within_sibships(residuals, with_sibs), with_sibs, df, level)
            yield from _suspects(far, traits, role, sample.rows)
            far = grubbs(residuals.sibship_means, sizes > 0, residuals.df, level)
            yield from _suspects(far, traits, role, sample.first)
        for first, second in combinations(block, 2):
            yield from _two_roles(exam, block, first, second, level)

    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        left_out = exam.leave_out({suspect.role: np.array([suspect.detail])}, with_sibs=True)
        remedy = f"Check them, or {left_out.how}"
        if own := _own_level(exam, suspect):
            name, level = own
            remedy = (
                f"They make up most of {name!r} {level!r}, so check that, or adjust for {name!r}"
            )
        return Trial.of(
            exam.shift_to(left_out.rest, suspect.trait),
            f"The values of {suspect.trait!r} {left_out.where} and their relatives are together "
            "unlike any others, and leaving them out",
            remedy,
        )


def _own_level(exam: Examination, suspect: Suspect) -> tuple[str, str] | None:
    """A factor that is not adjusted for, and its level that is nearly the suspect's sibship."""
    group = exam.kept[suspect.role]
    sibship = exam.sibships(group)
    is_theirs = sibship == sibship[suspect.detail]
    for name, column in group.covariates.items():
        if isinstance(column, pd.Categorical) and name not in exam.terms[suspect.role]:
            level = np.bincount(column.codes[is_theirs] + 1).argmax() - 1
            in_level = column.codes == level
            is_alike = (in_level & is_theirs).sum() > (in_level | is_theirs).sum() / 2
            if level < 0 or not is_alike:
                continue
            # A factor that follows the sibships throughout cannot be adjusted for.
            n_levels = len(column.categories)
            if len(pd.unique(sibship * (n_levels + 1) + column.codes)) > 2 * n_levels:
                return name, str(column.categories[int(level)])
    return None


def _within_sibships(residuals: Residuals, with_sibs: Bools) -> Floats:
    """Each value less its sibship's mean, scaled to one variance whatever the sibship's size."""
    sibship, sizes = residuals.sample.sibship, residuals.sizes
    deviations = divide(residuals.sums, sizes).T.take(sibship, axis=1).T
    np.subtract(residuals.values, deviations, out=deviations)
    deviations *= np.sqrt(divide(sizes, sizes - 1))[sibship] * with_sibs
    return deviations


def _two_roles(
    exam: Examination, block: Mapping[str, Residuals], first: str, second: str, level: float
) -> Iterator[Suspect]:
    """The families in which two roles' means have an extreme sum, or an extreme difference."""
    a, b = block[first], block[second]
    families = exam.kept[first].family[a.sample.first], exam.kept[second].family[b.sample.first]
    _, in_a, in_b = np.intersect1d(*families, assume_unique=True, return_indices=True)
    traits, of_a, of_b = np.intersect1d(a.traits, b.traits, return_indices=True)
    cells_a, cells_b = np.ix_(in_a, of_a), np.ix_(in_b, of_b)
    seen = np.broadcast_to(a.sizes > 0, a.sums.shape)[cells_a]
    seen = seen & np.broadcast_to(b.sizes > 0, b.sums.shape)[cells_b]
    df = seen.sum(axis=0) - 1.0 - max(a.sample.regression.rank, b.sample.regression.rank)
    for sign in (1, -1):
        combined = (a.sibship_means[cells_a] + sign * b.sibship_means[cells_b]) * seen
        far = grubbs(combined, seen, df, level)
        yield from _suspects(far, traits.tolist(), first, a.sample.first[in_a])


def _suspects(far: FarValues, traits: Sequence[str], role: str, rows: Ints) -> Iterator[Suspect]:
    for column, distance in zip(far.columns, far.distance.T, strict=True):
        if distance.any():
            yield Suspect(distance.max(), traits[column], role, rows[distance.argmax()])
