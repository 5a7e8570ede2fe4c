"""Genetic groups: founders of different origins, whose mean breeding values differ (Quaas 1988).

An unknown parent belongs to a group. An individual's share of ancestry from a group is the mean of
its parents' shares, and each group but the first has a fixed slope on that share.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, listing, option
from mfam._notes import Note, fact, warning
from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Members, as_levels
from mfam.families.pedigree_data import PedigreeData
from mfam.io import limits
from mfam.pedigree.additive import RelationshipMatrix
from mfam.pedigree.generations import dated_generations
from mfam.pedigree.links import Pedigree

#: The most groups. Each is a dense column of the fixed effects' design.
_MOST_GROUPS = 500


@dataclass(frozen=True, eq=False)
class Ancestry:
    """Everyone's share of ancestry from each genetic group but the first.

    Attributes:
        covariate: The one that names the groups, if any does.
        names: Each share's name as a covariate, such as "genetic_group[immigrant]".
        shares: On (individual of the pedigree, group).
    """

    covariate: str | None
    names: tuple[str, ...]
    shares: Floats

    @classmethod
    def of(
        cls, data: PedigreeData, covariate: str | None, measured: Ints, notes: list[Note]
    ) -> "Ancestry":
        """The groups that a covariate names; with None, first and later founders."""
        pedigree = data.pedigree
        n_unknown = (pedigree.father < 0) * 1 + (pedigree.mother < 0)
        if covariate is None:
            group, labels = (
                np.sign(dated_generations(pedigree)),
                ["first generation", "later founders"],
            )
        else:
            column = as_levels(data.covariates[covariate])
            column = column[_row_for_group(pedigree, column.codes < 0)[n_unknown > 0]]
            column = column.remove_unused_categories()
            group, labels = np.zeros(len(pedigree), dtype=np.intp), [*column.categories, "(blank)"]
            group[n_unknown > 0] = np.where(column.codes < 0, len(labels) - 1, column.codes)
        subject = option("genetic_groups", covariate or True)
        limits.check(len(labels), _MOST_GROUPS, subject, "groups", "Merge some of them.")
        matrix = RelationshipMatrix(pedigree, np.arange(len(pedigree)))
        own = np.zeros((matrix.n_nodes, len(labels)))
        own[matrix.node, group] = n_unknown / 2
        shares = matrix.inherited(own)
        used = np.flatnonzero(shares[measured].any(axis=0))
        if len(used) < 2:
            raise InputError(
                f"With {subject}, all the unknown parents behind the measured individuals are in "
                f"the one group {labels[used[0]]!r}. Give a row and a group to each founder, or "
                f"leave out {option('genetic_groups')}."
            )
        counted_in = (n_unknown > 0) & pedigree.with_ancestors(measured)
        sizes = np.bincount(group[counted_in], minlength=len(labels))
        listed = ", ".join(f"{labels[g]!r} {sizes[g]:,}" for g in used[:8]) + ", ..." * (
            len(used) > 8
        )
        notes.append(
            fact("genetic_groups", f"Individuals with an unknown parent, by group: {listed}.")
        )
        if covariate is not None and used[-1] == len(labels) - 1:
            blank = data.names((group == used[-1]) & counted_in)
            finding = (
                f"{counted(len(blank), 'individual has', 'individuals have')} an unknown parent "
                f"and no {covariate!r}, and they make a genetic group of their own: "
                f"{listing(blank, 4)}."
            )
            notes.append(warning("no_genetic_group", finding, "Give each a row with its group."))
        return cls(
            covariate, tuple(f"genetic_group[{labels[g]}]" for g in used[1:]), shares[:, used[1:]]
        )

    def added_to(self, records: Members) -> Members:
        """Some records with the shares as covariates."""
        shares = dict(zip(self.names, self.shares[records.person_numbers].T, strict=True))
        return replace(records, covariates={**records.covariates, **shares})


def _row_for_group(pedigree: Pedigree, is_blank: Bools) -> Ints:
    """Whose row names each individual's group.

    Identical twins who are founders are given two parents, who have no rows and so take a twin's.
    """
    row, parents = np.arange(len(pedigree)), np.array([pedigree.father, pedigree.mother])
    is_unnamed = np.append(is_blank & (parents < 0).all(axis=0), False)
    twins = np.flatnonzero((pedigree.twin >= 0) & ~is_blank & is_unnamed[parents].all(axis=0))
    row[parents[:, twins]] = twins
    return row


def without_undated(data: PedigreeData, records: Members, notes: list[Note]) -> Members:
    """The records without those of founders with no offspring, whose generation nothing shows."""
    undated = (data.pedigree.is_founder() & ~data.pedigree.is_parent())[records.person_numbers]
    if undated.all():
        raise InputError(f"{option('genetic_groups', True)} needs individuals with known parents.")
    if undated.any():
        names = data.names(pd.unique(records.person_numbers[undated]))
        finding = (
            f"Left out {counted(len(names), 'founder')} with no offspring, since nothing shows "
            f"whether they are of the first generation: {listing(names, 4)}."
        )
        remedy = f"To keep them, name a column of groups in {option('genetic_groups')}."
        notes.append((warning if undated.mean() > 0.1 else fact)("undated", finding, remedy))
    return records.take(~undated)
