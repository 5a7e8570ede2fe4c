"""The door through which every analysis takes its data."""

from mfam._errors import InputError, choose
from mfam.families.container import Families
from mfam.reduction.cases import Adjust
from mfam.reduction.partitioned import PartitionedFamilies
from mfam.reduction.study import ReducedStudy


def open_study(families: Families, adjust: Adjust = (), missing: str = "drop") -> ReducedStudy:
    """Settle covariates and missing values, and warn of what that costs."""
    if not isinstance(families, Families):
        raise InputError(
            f"Expected Families, not {type(families).__name__}. "
            "Make them with mfam.from_long or another constructor."
        )
    choose("rule for missing values", missing, ("drop", "raise", "pairwise"))
    if isinstance(families, PartitionedFamilies):
        study = families._study(adjust, missing)
    else:
        study = ReducedStudy.of(families, adjust, missing)
    study.report.announce()
    return study
