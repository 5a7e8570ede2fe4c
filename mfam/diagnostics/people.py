"""The checks that look at single people, in nuclear families and in pedigrees alike."""

from mfam.diagnostics.examination import Examination, suspects
from mfam.diagnostics.groups import check_groupings, check_losses
from mfam.diagnostics.outliers import check_outliers, far_values
from mfam.diagnostics.shape import check_shape
from mfam.results.source import Check

ON_PEOPLE = ("outliers", "normality", "sex and role", "missing values")


def check_people(exam: Examination) -> tuple[list[Check], set[str]]:
    """The checks in `ON_PEOPLE`, and the traits that have far values or the wrong shape."""
    far = far_values(exam)
    outliers, (shape, blamed) = check_outliers(exam, far), check_shape(exam, far)
    if outliers.advice:
        blamed += suspects(exam.kept, {role: own.max(axis=0) for role, own in far.items()})
    return [outliers, shape, check_groupings(exam), check_losses(exam)], set(blamed)
