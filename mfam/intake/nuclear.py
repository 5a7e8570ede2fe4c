"""Cutting a measured pedigree into nuclear families, and saying what that cost."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError, Report, counted, listing
from mfam._typing import Bools, Ints
from mfam.families.container import Families
from mfam.families.lineage import Lineage
from mfam.families.members import Members, has_value
from mfam.intake import columns
from mfam.intake.identity import Register
from mfam.pedigree.links import Sibships

_SEXES = {"m": 1, "male": 1, "f": 0, "fem": 0, "female": 0}
_UNKNOWN_SEX = {"0", "-9", "u", "unk", "unknown", "?", "x"}


def nuclear_families(
    pedigree: Register, lineage: Lineage, everyone: Members, report: Report
) -> Families:
    """A family for each sibship with a measured child, or with two measured parents.

    Args:
        everyone: A row for each person of the pedigree.
    """
    by = lineage.by
    sibships = lineage.pedigree.sibships(by)
    if not len(sibships.children):
        raise InputError("Nobody in the pedigree has a known parent, so there are no families.")
    # The last place answers for the unknown parent, -1.
    measured = np.append(has_value(everyone.values), False)
    own = measured[sibships.children]
    kept = measured[sibships.father] & measured[sibships.mother]
    kept[sibships.of_child[own]] = True
    if not kept.any():
        raise InputError("No sibship has a measured child, or two measured parents.")
    family = np.cumsum(kept) - 1
    places = {
        role: (parent[kept & measured[parent]], family[kept & measured[parent]])
        for role, parent in (("mother", sibships.mother), ("father", sibships.father))
    } | {"child": (sibships.children[own], family[sibships.of_child[own]])}
    members = {
        role: replace(everyone.take(people), family=families, person=people)
        for role, (people, families) in places.items()
    }
    eldest = sibships.children[np.unique(sibships.of_child, return_index=True)[1]][kept]
    cluster = lineage.pedigree.connected("weak")[eldest]
    times = np.bincount(np.concatenate([p for p, _ in places.values()]), minlength=len(pedigree))
    _describe(pedigree, sibships, by, kept, report)
    if lost := int((measured[:-1] & (times == 0)).sum()):
        report.add(
            f"Left out {counted(lost, 'measured person', 'measured people')} with no known parent "
            "and no place as the parent of a family.",
            serious=bool(lost > 0.1 * measured.sum()),
        )
    if unmeasured := int((~own).sum()):
        report.add(f"Left out {counted(unmeasured, 'child', 'children')} with no trait measured.")
    if overlap := int((times > 1).sum()):
        report.add(
            f"{counted(overlap, 'measured person stands', 'measured people stand')} in more than "
            "one family. covariance='sandwich' allows for that."
        )
    members = columns.own_traits(members, report)
    ids = _family_names(pedigree, eldest, by)
    return Families(members, ids, cluster=cluster, notes=report.announce(), lineage=lineage)


def _describe(pedigree: Register, sibships: Sibships, by: str, kept: Bools, report: Report) -> None:
    people = counted(len(pedigree.rows), "person", "people")
    report.add(f"The pedigree has rows for {people}, and {counted(len(kept), 'sibship')}.")
    parents = {"father": pedigree.father, "mother": pedigree.mother}
    needed = parents.values() if by == "both" else [parents.pop(by)]
    if alone := int(np.logical_or.reduce([p[sibships.children] < 0 for p in needed]).sum()):
        report.add(
            f"{counted(alone, 'child has', 'children have')} an unknown "
            f"{'parent' if by == 'both' else by}, and each is a family of one."
        )
    if by != "both":
        ((other, parent),) = parents.items()
        known = parent[sibships.children] >= 0
        pairs = np.unique(
            sibships.of_child[known] * len(pedigree) + parent[sibships.children[known]]
        )
        mixed = int((np.bincount(pairs // len(pedigree)) > 1).sum())
        some = counted(mixed, "sibship is", "sibships are")
        report.add(
            f"Children are grouped by {by} alone, and {some} known to mix half-sibs. "
            f"A sibship has a {other} only if all its children share one."
        )
    if dropped := int((~kept).sum()):
        report.add(f"Left out {counted(dropped, 'sibship')} with no measured child or couple.")


def _family_names(pedigree: Register, eldest: Ints, by: str) -> "pd.Index[Any]":
    """`family:father x mother`, with the child's ID too where it stands alone."""
    family, own = (pedigree.keys.get_level_values(level).to_numpy(object) for level in (0, 1))
    father, mother = pedigree.father[eldest], pedigree.mother[eldest]
    named = np.append(own, "?")
    names = {"father": named[father], "mother": named[mother]}.get(by)
    names = named[father] + " x " + named[mother] if names is None else names
    alone = {"father": father, "mother": mother}.get(by, np.minimum(father, mother)) < 0
    names[alone] += " (" + own[eldest[alone]] + ")"
    ids: pd.Index[Any] = pd.Index(np.where(family[eldest] == "", "", family[eldest] + ":") + names)
    return ids


def sex_of(
    pedigree: Register, recorded: pd.Categorical, codes_are_known: bool, report: Report
) -> pd.Categorical:
    """Everyone's sex as "female" or "male", from the record and from being a parent.

    Args:
        codes_are_known: Whether the format says that 1 is male and 2 female. Elsewhere that is
            assumed only if there is a 2. A coding that is not understood is kept as it is.
    """
    levels = [str(level).casefold().removesuffix(".0") for level in recorded.categories]
    known: Mapping[str, int] = _SEXES
    if codes_are_known or "2" in levels:
        known = _SEXES | {"1": 1, "2": 0}
    if not codes_are_known and not _UNKNOWN_SEX.union(known).issuperset(levels):
        return recorded
    codes = np.array([*(known.get(level, -1) for level in levels), -1])[recorded.codes]
    for role, parents, code in (("father", pedigree.father, 1), ("mother", pedigree.mother, 0)):
        parents = np.unique(parents[parents >= 0])
        if (wrong := parents[codes[parents] == 1 - code]).size:
            report.add(
                f"The recorded sex of {counted(wrong.size, role)} is not that of a {role}: "
                f"{listing(pedigree.names(wrong[:4]))}. Check that the columns are not swapped.",
                serious=True,
            )
        codes[parents[codes[parents] < 0]] = code
    return pd.Categorical.from_codes(codes, pd.Index(["female", "male"], dtype=object))
