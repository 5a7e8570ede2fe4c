"""The preparation of a study, which every analysis starts with.

Nuclear families, pedigrees and Dask tables all take the same steps: resolve each role's terms,
take complete cases and note who is lost, apply the guards, and raise the warnings.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from mfam._cache import Cache
from mfam._errors import InputError, choose, counted, option, worded
from mfam._notes import Note, announce, warning
from mfam._typing import Floats, Ints
from mfam.families.family_data import FamilyData
from mfam.families.members import Members
from mfam.families.pedigree_data import PedigreeData, count_pairs
from mfam.reduction.cases import (
    KEEPING,
    Adjust,
    CaseSummary,
    constant_covariate_notes,
    covariate_range,
    loss_notes,
    take_complete_cases,
    terms_by_role,
)
from mfam.reduction.covariates import LARGEST_VALUE
from mfam.reduction.study import ReducedStudy, too_large


def prepare_study(families: FamilyData, adjust: Adjust = (), missing: str = "drop") -> ReducedStudy:
    """Settle the covariates and missing values of nuclear families, and warn of what that costs.

    The latest study is kept on the families, so the same arguments give the same object again.
    """
    study = prepare_study_quietly(families, adjust, missing)
    announce(study.notes)
    return study


def prepare_study_quietly(families: FamilyData, adjust: Adjust, missing: str) -> ReducedStudy:
    """The study that `prepare_study` returns, without raising the warnings in its notes."""
    people: _People
    if isinstance(families, _People):
        people = families
    else:
        people = _InMemory(
            families.members, families.ids, families.cluster, families.sizes, families.pedigree_data
        )
    return _prepare(people, adjust, missing, families.nuclear_study)


def prepare_pedigree(
    families: FamilyData, adjust: str | Sequence[str] = (), missing: str = "drop"
) -> ReducedStudy:
    """Settle the covariates and missing values of a whole pedigree, and warn of what that costs.

    The study has one role, "", of the measured people, whose `person` is their number in the
    pedigree. The latest such study is kept on the families, beside the latest of `prepare_study`,
    so the same arguments give the same object again.
    """
    if not isinstance(adjust, str | list | tuple | None):
        raise InputError(
            f"In a pedigree everyone has the same covariates: give {option('adjust')} a list."
        )
    data = families.pedigree_data
    assert data is not None
    people = _InMemory({"": data.people}, pd.RangeIndex(len(data.pedigree)))
    study = _prepare(people, adjust, missing, families.pedigree_study)
    announce(study.notes)
    return study


@runtime_checkable
class _People(Protocol):
    """What preparing a study needs of its people, who are in memory or on Dask's workers."""

    @property
    def members(self) -> Mapping[str, Members]:
        """Each role's traits and covariates, with or without its people."""

    @property
    def can_keep_gaps(self) -> bool:
        """Whether an analysis can use people who lack a trait."""

    def covariate_range(self, role: str, name: str) -> Floats:
        """The least and the greatest value of a covariate in a role."""

    def complete_cases(
        self, terms: Mapping[str, Sequence[str]], missing: str
    ) -> tuple[ReducedStudy, Mapping[str, CaseSummary]]:
        """The study of the people who have what is needed, and what that did to each role."""


def _prepare(
    people: _People, adjust: Adjust, missing: str, latest: Cache[ReducedStudy]
) -> ReducedStudy:
    """Make a study with its notes, unless it is the one in `latest`, which it then replaces."""
    choose("rule for missing values", missing, ("drop", "raise", *KEEPING))
    notes: list[Note] = []
    terms = terms_by_role(people.members, people.covariate_range, adjust, notes)
    key = (tuple(terms.items()), missing, tuple(notes))
    return latest.get(key, lambda: _new_study(people, terms, missing, notes))


def _new_study(
    people: _People, terms: Mapping[str, Sequence[str]], missing: str, notes: list[Note]
) -> ReducedStudy:
    """The study of the people who have what some terms need, with the notes so far and its own."""
    notes += constant_covariate_notes(people.members, people.covariate_range, terms)
    study, summaries = people.complete_cases(terms, missing)
    for role, cases in summaries.items():
        notes += loss_notes(role, cases, missing, len(study.traits[role]), people.can_keep_gaps)
        if cases.largest >= LARGEST_VALUE:
            raise too_large()
    study.notes = tuple(dict.fromkeys([*notes, *study.notes]))
    return study


@dataclass(frozen=True, eq=False)
class _InMemory:
    """People in memory, ready to be prepared.

    Attributes:
        sizes: How many people each family has, for the roles in which that is known already.
        cut_from: The pedigree that nuclear families were cut from, if any.
    """

    members: Mapping[str, Members]
    ids: "pd.Index[Any]"
    cluster: Ints | None = None
    sizes: Mapping[str, Ints] = field(default_factory=dict)
    cut_from: PedigreeData | None = None
    can_keep_gaps = True

    def covariate_range(self, role: str, name: str) -> Floats:
        return covariate_range(self.members[role].covariates[name])

    def complete_cases(
        self, terms: Mapping[str, Sequence[str]], missing: str
    ) -> tuple[ReducedStudy, Mapping[str, CaseSummary]]:
        kept, summaries = {}, {}
        for role, group in self.members.items():
            kept[role], summaries[role] = take_complete_cases(group, terms[role], missing)
        sizes = {role: size for role, size in self.sizes.items() if not summaries[role].n_lost}
        notes = () if self.cut_from is None else _cutting_notes(self.cut_from, self.members, kept)
        return ReducedStudy(self.ids, kept, terms, self.cluster, notes, sizes), summaries


def _cutting_notes(
    data: PedigreeData, members: Mapping[str, Members], kept: Mapping[str, Members]
) -> tuple[Note, ...]:
    """Warnings of what nuclear families lose of a pedigree: many people, or its identical twins."""
    notes = []
    alternative = worded("mfam.estimate_relatives", "mfam relatives")
    apart = data.unplaced(members.values())
    if apart.mean() > 0.1:
        finding = (
            f"Left out {apart.sum():,} of the pedigree's {len(apart):,} measured individuals, who "
            "stand in no nuclear family."
        )
        notes.append(warning("outside_nuclear_families", finding, f"{alternative} uses them."))
    twin = data.pedigree.twin
    if twin.max() < 0:
        return tuple(notes)
    for role, group in kept.items():
        codes = twin[group.person]
        keys = group.family[codes >= 0] * len(twin) + codes[codes >= 0]
        n_pairs = count_pairs(np.unique(keys, return_counts=True)[1])
        if 0 < n_pairs < count_pairs(np.bincount(group.family)):
            finding = (
                f"Role {role!r} has {counted(n_pairs, 'pair')} of identical twins, who count here "
                "as ordinary sibs and inflate the sibs' correlation."
            )
            notes.append(warning("twins_among_sibs", finding, f"{alternative} keeps them apart."))
    return tuple(notes)
