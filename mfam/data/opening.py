"""The door through which every analysis takes its data."""

from mfam._errors import InputError, choose
from mfam.data.families import Families
from mfam.data.partitioned import PartitionedFamilies
from mfam.data.sample import Adjust
from mfam.data.study import Study


def open_study(families: Families, adjust: Adjust = (), missing: str = "drop") -> Study:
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
        study = Study.of(families, adjust, missing)
    study.report.announce()
    return study
