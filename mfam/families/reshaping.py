"""The work behind `select`, `groupby`, `split` and `merge`, on each role's members."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError, choose, counted, listing, worded
from mfam._notes import Note, warning
from mfam._typing import Ints
from mfam.families.members import Members, all_traits, concatenate, known_traits, persons, stacked
from mfam.families.pedigree_data import PedigreeData
from mfam.io import limits

#: What `shared_code` gives for a unit whose people have different codes.
CONFLICTING = -2


def with_traits(
    members: Mapping[str, Members], traits: str | Sequence[str] | Mapping[str, Sequence[str]]
) -> tuple[dict[str, Members], list[str]]:
    """Each role with those of some traits that it has; and all the chosen traits, in order."""
    members = dict(members)
    if isinstance(traits, Mapping):
        for role, role_traits in traits.items():
            group = members[choose("role", role, members)]
            members[role] = group.with_traits(known_traits(role_traits, [group]))
        return members, all_traits(members.values())
    names = known_traits(traits, members.values())
    for role, group in members.items():
        if (has := set(group.traits)).isdisjoint(names):
            raise InputError(
                f"Role {role!r} has none of the traits {listing(names)}. Leave it out with roles=."
            )
        members[role] = group.with_traits([name for name in names if name in has])
    return members, names


def grouped(
    members: Mapping[str, Members],
    pedigree_data: PedigreeData | None,
    cluster: Ints | None,
    covariate: str,
    notes: list[Note],
) -> dict[Any, tuple[dict[str, Members], PedigreeData | None]]:
    """The members and the pedigree data that have each value of a covariate."""
    groups = list(members.values())
    _need_covariate("These families have", covariate, [n for m in groups for n in m.covariates])
    everyone = [*groups, *([pedigree_data.people] if pedigree_data else [])]
    _need_constant(everyone, covariate)
    codes, levels = levels_of(everyone, covariate)
    advice = "Group by a covariate with few values."
    limits.check(len(levels), limits.LEVELS, f"The covariate {covariate!r}", "values", advice)
    family = np.concatenate([group.family for group in groups])
    level_code, n_families = np.concatenate(codes[: len(groups)]), int(family.max()) + 1
    level_code = np.where(
        level_code < 0, shared_code(family, level_code, n_families)[family], level_code
    )
    if lost := int((level_code < 0).sum()):
        people = counted(lost, "individual")
        notes.append(warning("no_group", f"Left out {people} with no {covariate!r}."))
    unit = family if cluster is None else cluster[family]
    if n_divided := int((shared_code(unit, level_code, n_families) == CONFLICTING).sum()):
        kind = ("family", "families") if cluster is None else ("cluster", "clusters")
        notes.append(
            warning(
                "related_groups",
                f"{covariate!r} varies within {counted(n_divided, *kind)}, so the groups are "
                "related and their fits are not independent.",
                "To compare them in one fit, use split().",
            )
        )
    if pedigree_data is not None:
        by_place = shared_code(persons(groups), level_code, len(pedigree_data.pedigree))
        codes[-1] = np.where(codes[-1] < 0, by_place[pedigree_data.people.person], codes[-1])
    parts = np.split(level_code, np.cumsum(list(map(len, groups)))[:-1])
    return {
        levels[code]: (
            {r: m.take(part == code) for r, m, part in zip(members, groups, parts, strict=True)},
            pedigree_data and pedigree_data.keeping(codes[-1] == code),
        )
        for code in np.unique(level_code[level_code >= 0])
    }


def divided(
    role: str, group: Members, by: str, into: Mapping[Any, str] | None, notes: list[Note]
) -> dict[str, Members]:
    """The new roles that a covariate makes of one."""
    _need_covariate(f"Role {role!r} has", by, list(group.covariates))
    _need_constant([group], by)
    (codes,), levels = levels_of([group], by)
    targets = np.array([*new_roles(levels, into, by), None])
    if lost := int((codes < 0).sum()):
        people = counted(lost, "individual")
        notes.append(warning("no_new_role", f"Left out {people} in role {role!r} with no {by!r}."))
    names = dict.fromkeys(targets[:-1] if into is None else into.values())
    advice = "Split by a covariate with few values."
    limits.check(len(names), limits.LEVELS, f"The covariate {by!r}", "values", advice)
    return {name: group.take((targets == name)[codes]) for name in names}


def merged(members: Mapping[str, Members]) -> Members:
    """Several roles as one, with the role that each person first had as a covariate."""
    first, groups = next(iter(members)), []
    for role, group in members.items():
        if differing := set(group.traits) ^ set(members[first].traits):
            raise InputError(
                f"Cannot merge {first!r} and {role!r}: only one of them has "
                f"{listing(sorted(differing))}. Use select(traits=...) first."
            )
        former: Any = pd.Categorical.from_codes(np.zeros(len(group), int), pd.Index([role]))
        covariates = dict(group.covariates)
        covariates.setdefault("role", former)
        groups.append(replace(group, covariates=covariates).with_records(group.records))
    return concatenate(groups)


def replacing(
    members: Mapping[str, Members], old: Collection[str], new: Mapping[str, Members]
) -> dict[str, Members]:
    """The members, with `new` standing where the first of `old` stood."""
    for name in new:
        if not isinstance(name, str) or not name:
            raise InputError(f"A role's name must be text, not {name!r}.")
        if name in members and name not in old:
            raise InputError(f"There is already a role {name!r}. Choose another name.")
    result: dict[str, Members] = {}
    for role, group in members.items():
        result.update(new if role in old else {role: group})
    return result


def _need_covariate(subject: str, name: str, known: Sequence[str]) -> None:
    """Refuse a covariate that is not among the `known` ones. `subject` opens the message."""
    if name not in known:
        others = f", only {listing(dict.fromkeys(known))}" if known else ""
        advice = worded("Name the column in covariates=.", "Check the column in --split.")
        raise InputError(f"{subject} no covariate {name!r}{others}. {advice}")


def _need_constant(groups: Sequence[Members], name: str) -> None:
    """Refuse to divide people by a covariate on which one person's records differ."""
    for group in groups:
        records = group.records
        if records is not None and name in records.covariates and varies(records, name):
            raise InputError(
                f"Cannot divide individuals by {name!r}, which varies among one individual's "
                "records. Divide the table's rows before reading them."
            )


def varies(rows: Members, name: str) -> bool:
    """Whether a covariate has two values on rows that have the same `family`."""
    codes = pd.factorize(pd.Series(rows.covariates[name]))[0]
    return bool((shared_code(rows.family, codes, len(rows.sizes)) == CONFLICTING).any())


def levels_of(groups: Sequence[Members], name: str) -> tuple[list[Ints], list[Any]]:
    """Each group's codes in a covariate, with -1 for missing; and the values that they stand for.

    Whole numbers come back as integers.
    """
    codes, levels = pd.factorize(pd.Series(stacked(groups, name)), sort=True)
    values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels.tolist()]
    return np.split(codes, np.cumsum([len(group) for group in groups])[:-1]), values


def new_roles(levels: Sequence[Any], into: Mapping[Any, str] | None, by: str) -> list[str]:
    """The new role of each level. Case counts only where `into` tells levels apart by it."""
    names = list(map(_text, levels))
    if into is None:
        return names
    exact = {_text(level): role for level, role in into.items()}
    folded = {level.casefold(): role for level, role in exact.items()}
    if len(folded) == len(exact):
        exact = {name: folded[name.casefold()] for name in names if name.casefold() in folded}
    if unplaced := [name for name in names if name not in exact]:
        raise InputError(f"into= gives no role for {by!r} = {listing(unplaced)}. Add it there.")
    return [exact[name] for name in names]


def shared_code(unit: Ints, codes: Ints, n_units: int) -> Ints:
    """The code that each unit's people share: -1 if none has one, `CONFLICTING` if they differ."""
    unit, codes = unit[codes >= 0], codes[codes >= 0]
    shared = np.full(n_units, -1)
    shared[unit] = codes
    shared[unit[shared[unit] != codes]] = CONFLICTING
    return shared


def _text(value: object) -> str:
    """A covariate's value as text, so that 1, 1.0 and '1' are one level."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
