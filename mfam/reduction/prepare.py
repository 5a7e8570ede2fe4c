"""The door through which every analysis takes its data."""

import numpy as np

from mfam._errors import InputError, choose, counted
from mfam.families.container import Families
from mfam.families.pedigree_data import PedigreeData, count_pairs
from mfam.reduction.cases import KEEPING, Adjust
from mfam.reduction.partitioned import PartitionedFamilies
from mfam.reduction.study import ReducedStudy


def as_families(families: object) -> Families:
    """Refuse anything else."""
    if not isinstance(families, Families):
        raise InputError(
            f"Expected Families, not {type(families).__name__}. "
            "Make them with mfam.from_long or another constructor."
        )
    return families


def open_study(families: Families, adjust: Adjust = (), missing: str = "drop") -> ReducedStudy:
    """Settle covariates and missing values, and warn of what that costs."""
    families = as_families(families)
    choose("rule for missing values", missing, ("drop", "raise", *KEEPING))
    if isinstance(families, PartitionedFamilies):
        study = families._study(adjust, missing)
    else:
        study = ReducedStudy.of(families, adjust, missing)
    if families._pedigree_data is not None:
        _check_pedigree(families, families._pedigree_data, study)
    study.report.announce()
    return study


def _check_pedigree(families: Families, pedigree_data: PedigreeData, study: ReducedStudy) -> None:
    """Warn of many people left out, and of identical twins who are pooled with other pairs."""
    if (apart := pedigree_data.apart(families._members.values())).mean() > 0.1:
        study.report.add(
            f"Left out {apart.sum():,} of the pedigree's {len(apart):,} measured people, who "
            "stand in no nuclear family. mfam.estimate_relatives uses them.",
            serious=True,
        )
    if (twin := pedigree_data.pedigree.twin).max() < 0:
        return
    for role, group in study.members.items():
        codes = twin[group.person]
        keys = group.family[codes >= 0] * len(twin) + codes[codes >= 0]
        pairs = count_pairs(np.unique(keys, return_counts=True)[1])
        if 0 < pairs < count_pairs(np.bincount(group.family)):
            study.report.add(
                f"Role {role!r} has {counted(pairs, 'pair')} of identical twins, who count here as "
                "ordinary sibs and inflate the sibs' correlation. mfam.estimate_relatives keeps "
                "them apart.",
                serious=True,
            )
