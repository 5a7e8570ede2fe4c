"""The table of people that every constructor makes, and the one way from it to `Families`."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError, listing
from mfam._notes import Report
from mfam._typing import Ints
from mfam.families.container import Families
from mfam.families.members import Members
from mfam.families.pedigree_data import PedigreeData
from mfam.intake.checks import WHOLE, Findings, Tally


@dataclass(frozen=True, eq=False)
class People:
    """A row for each measured person, kept role by role.

    Attributes:
        ids: The families' IDs.
        key: The columns that those came from; none if mfam made them up, and "" for an array.
        remedy: What a user should do, in this shape of table, about a person entered twice.
        tally: What became of the rows that are not here.
        examined: How many people the checks take in full, before they turn to a sample.
    """

    members: Mapping[str, Members]
    ids: "pd.Index[Any]"
    cluster: Ints | None = None
    pedigree_data: PedigreeData | None = None
    key: Sequence[str] = ()
    remedy: str = "If so, keep one row for each."
    tally: Tally = field(default_factory=Counter)
    examined: int = WHOLE

    def findings(self) -> Findings:
        """What the checks need to know."""
        apart = None
        if self.pedigree_data is not None:
            apart = self.pedigree_data.people.take(self.pedigree_data.apart(self.members.values()))
        ids = self.ids if self.key else pd.RangeIndex(len(self.ids))
        return Findings.of(self.members, ids, apart, self.tally, self.examined)

    def admit(self, report: Report) -> Families:
        """Examine the people, raise the warnings, and make the families."""
        self.findings().judge(self.key, self.remedy, report)
        pedigree_data = self.pedigree_data and self.pedigree_data.noting(report.notes)
        notes = report.announce()
        return Families(
            self.members, self.ids, cluster=self.cluster, notes=notes, pedigree_data=pedigree_data
        )


def own_traits(members: Mapping[str, Members], report: Report) -> dict[str, Members]:
    """Give each role only the traits that somebody in it has."""
    present = {
        role: list(compress(group.traits, ~np.isnan(group.extremes[0])))
        for role, group in members.items()
        if len(group)
    }
    every = next(iter(members.values())).traits if members else ()
    report_absent_traits(every, present, report)
    return {
        role: group.with_traits(present[role]) if present.get(role) else group
        for role, group in members.items()
    }


def refuse_absent_traits(traits: Sequence[str], present: Iterable[str]) -> None:
    """Refuse a trait that nobody has."""
    if nowhere := sorted(set(traits).difference(present)):
        raise InputError(f"Nobody has a value of {listing(nowhere)}. Check traits=.")


def report_absent_traits(
    traits: Sequence[str], present: Mapping[str, Sequence[str]], report: Report
) -> None:
    """Say which traits a role goes without, and refuse one that every role does."""
    refuse_absent_traits(traits, set().union(*present.values()))
    for role, own in present.items():
        if 0 < len(own) < len(traits):
            absent = listing(sorted(set(traits).difference(own)))
            report.add(f"Role {role!r} goes without {absent}: nobody in it has a value.")
