"""Cutting a measured pedigree into nuclear families, and saying what that cost."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted
from mfam._notes import Report
from mfam._typing import Bools, Ints
from mfam.families.members import Members, has_value
from mfam.families.pedigree_data import PedigreeData, id_text
from mfam.intake.people import People, own_traits
from mfam.pedigree.links import Sibships


def nuclear_people(pedigree_data: PedigreeData, everyone: Members, report: Report) -> People:
    """A family for each sibship with a measured child, or with two measured parents.

    Args:
        everyone: A row for each person of the pedigree.
    """
    pedigree, earlier = pedigree_data.pedigree, len(report.notes)
    sibships = pedigree.sibships(pedigree_data.by)
    if not len(sibships.children):
        raise InputError("Nobody in the pedigree has a known parent, so there are no families.")
    if (selfed := (sibships.father == sibships.mother) & (sibships.father >= 0)).any():
        sibships = sibships._replace(father=np.where(selfed, -1, sibships.father))
        some = counted(int(selfed.sum()), "sibship comes", "sibships come")
        report.add(f"{some} from selfing, and there the one parent stands as the mother.")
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
    eldest = np.empty(len(kept), dtype=np.intp)
    eldest[sibships.of_child[::-1]] = sibships.children[::-1]
    times = np.bincount(np.concatenate([p for p, _ in places.values()]), minlength=len(pedigree))
    _describe(pedigree_data, sibships, kept, report)
    if lost := int((measured[:-1] & (times == 0)).sum()):
        report.add(
            f"{counted(lost, 'measured person has', 'measured people have')} no known parent, "
            "and no place as the parent of a family. Only estimate_relatives uses them."
        )
    if unmeasured := int((~own).sum()):
        report.add(f"Left out {counted(unmeasured, 'child', 'children')} with no trait measured.")
    if overlap := int((times > 1).sum()):
        report.add(
            f"{counted(overlap, 'measured person stands', 'measured people stand')} in more than "
            "one family. covariance='sandwich' allows for that."
        )
    members = own_traits(members, report)
    pedigree_data = replace(pedigree_data, nuclear_notes=frozenset(report.notes[earlier:]))
    ids, cluster = (
        _family_names(pedigree_data, eldest[kept]),
        pedigree.connected("weak")[eldest[kept]],
    )
    remedy = "If so, give each one ID. If they are identical twins, mark them with twins=."
    return People(members, ids, cluster, pedigree_data, remedy=remedy)


def _describe(pedigree_data: PedigreeData, sibships: Sibships, kept: Bools, report: Report) -> None:
    pedigree, by = pedigree_data.pedigree, pedigree_data.by
    report.add(f"It has {counted(len(kept), 'sibship')}.")
    parents = {"father": pedigree.father, "mother": pedigree.mother}
    known = [role for role, parent in parents.items() if parent.max() >= 0]
    needed = parents.values() if by == "both" else [parents.pop(by)]
    if alone := int(np.logical_or.reduce([p[sibships.children] < 0 for p in needed]).sum()):
        report.add(
            f"{counted(alone, 'child has', 'children have')} an unknown "
            f"{'parent' if by == 'both' else by}, and each is a family of one."
        )
    if by == "both" and len(known) == 1:
        report.add(f"To group children by their {known[0]} alone, give by={known[0]!r}.")
    if by != "both":
        some = counted(pedigree_data.mixed, "sibship is", "sibships are")
        report.add(
            f"Children are grouped by {by} alone, and {some} known to mix half-sibs. "
            f"A sibship has a {next(iter(parents))} only if all its children share one."
        )
    if twins := int((pedigree.twin >= 0).sum()):
        report.add(f"Its {counted(twins, 'identical twin')} stand among the children.")
    if dropped := int((~kept).sum()):
        report.add(f"Left out {counted(dropped, 'sibship')} with no measured child or couple.")


def _family_names(pedigree_data: PedigreeData, eldest: Ints) -> "pd.Index[Any]":
    """`family:father x mother`, with the child's ID too where it stands alone."""
    parents = {
        "father": pedigree_data.pedigree.father[eldest],
        "mother": pedigree_data.pedigree.mother[eldest],
    }
    parents = (
        parents if pedigree_data.by == "both" else {pedigree_data.by: parents[pedigree_data.by]}
    )
    first, *second = (
        np.where(p < 0, "?", id_text(pedigree_data.keys, 1, p)) for p in parents.values()
    )
    names = first + " x " + second[0] if second else first
    alone = np.minimum.reduce(list(parents.values())) < 0
    names[alone] += " (" + id_text(pedigree_data.keys, 1, eldest[alone]) + ")"
    family = id_text(pedigree_data.keys, 0, eldest)
    return pd.Index(np.where(family == "", names, family + ":" + names), dtype=object)
