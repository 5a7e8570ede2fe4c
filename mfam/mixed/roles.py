"""The pedigree that the roles of nuclear families imply."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mfam._errors import InputError, listing, option, worded
from mfam._notes import Note, fact, warning
from mfam._typing import Ints
from mfam.families.family_data import FamilyData
from mfam.families.members import Covariate, Members, all_traits, as_levels, concatenate
from mfam.families.pedigree_data import PedigreeData, id_text
from mfam.families.role_names import (
    CHILDREN,
    FATHERS,
    MOTHERS,
    PARENTS,
    SEX_NAMES,
    SEX_OF_ROLE,
    WITHIN_ROLE,
)
from mfam.intake.sexes import as_covariate, code_of_word
from mfam.pedigree.links import Pedigree
from mfam.results.variance import SUPPOSED_FULL_SIBS

_TWINS = {name for name in WITHIN_ROLE if name.startswith(("mz", "dz"))}
#: The level of the covariate of roles that identical and fraternal twins share.
_ANY_TWIN = "twin"
_KNOWN = PARENTS | CHILDREN | _TWINS | {"half_sib"}


def role_covariate(families: FamilyData) -> str:
    """The name of the covariate that holds each individual's role, in `pedigree_of_roles`."""
    taken = any("role" in group.covariates for group in families.members.values())
    return "merged_role" if taken else "role"


def pedigree_of_roles(
    families: FamilyData, needs_links: bool, twins_apart: bool = False
) -> PedigreeData:
    """Families as a pedigree, in which each family has a father and a mother, measured or not.

    Args:
        needs_links: Whether the relationships will be used. If not, roles may have any names.
        twins_apart: Whether the covariate of roles tells identical twins from fraternal ones. If
            not, both have the level "twin".
    """
    members = families.members
    if needs_links and (unknown := [role for role in members if role.casefold() not in _KNOWN]):
        reader = worded("read the data with from_pedigree", "give the columns of parents")
        raise InputError(
            f"The roles {listing(unknown)} do not say how individuals are related. Call them "
            f"'father', 'mother', 'child', 'mz', 'dz' or 'half_sib'; or {reader}; or give "
            f"{option('kinship')}."
        )
    numbers, family_ids, own_ids = _number_people(families)
    n_measured = len(own_ids)
    parents = _parents(families, numbers, n_measured, needs_links)
    links = np.full((3, n_measured + parents.size), -1)
    birth, cluster, sex = np.full((3, links.shape[1]), -1)
    # Half-sibs share their father, unless the study has only mothers.
    names = {role.casefold() for role in members}
    shared_side = 1 if names & MOTHERS and not names & FATHERS else 0
    for role, group in members.items():
        name, people = role.casefold(), numbers[role]
        if name == "half_sib":
            links[shared_side, people] = parents[shared_side, group.family]
        elif name not in PARENTS:
            links[:2, people] = parents[:, group.family]
        if WITHIN_ROLE.get(name) == "mz_twin":
            links[2, people] = group.family
        sex[people] = np.maximum(sex[people], SEX_OF_ROLE.get(name, -1))
        if name in _TWINS:
            birth[people] = group.family
        if families.cluster is not None:
            cluster[people] = families.cluster[group.family]
    pedigree = Pedigree(*links)
    if needs_links and len(looped := pedigree.own_ancestors()):
        raise InputError(
            f"By their roles, {listing(own_ids[looped], 4)} are their own ancestors. Check the IDs."
        )
    ids = families.text_ids.to_numpy(dtype=object)
    own_ids = np.concatenate([own_ids, ids + ":(father)", ids + ":(mother)"])
    family_ids = np.append(family_ids, np.full(len(own_ids) - len(family_ids), "", dtype=object))
    # `from_arrays` would sort the IDs, which takes as long as a fit to twins does.
    codes, levels = zip(
        *(pd.factorize(pd.Index(i, dtype=object)) for i in (family_ids, own_ids)), strict=True
    )
    keys = pd.MultiIndex(levels, codes, verify_integrity=False)
    everyone = _in_one_group(families, numbers, twins_apart)
    supposed = [*_supposed(families), *_shared_parent(names, shared_side)]
    notes = (*families.notes, *(supposed if needs_links else ()))
    data = PedigreeData(pedigree, everyone, sex, "both", keys, notes)
    return replace(data, birth=birth, cluster=cluster, role_covariate=role_covariate(families))


def roles_tell_links(records: Members, data: PedigreeData) -> bool:
    """Whether the roles that a pedigree was made from all say how their members are related."""
    roles = as_levels(records.covariates[str(data.role_covariate)]).categories
    return {role.casefold() for role in roles} <= {*_KNOWN, _ANY_TWIN}


def with_twins_apart(roles: Covariate, twin: Ints) -> pd.Categorical:
    """A covariate of roles, with "mz" and "dz" in place of any one level for all twins."""
    roles = as_levels(roles)
    if _ANY_TWIN not in roles.categories or {"mz", "dz"} & set(roles.categories):
        return roles
    codes = np.where(roles == _ANY_TWIN, twin < 0, roles.codes + 2)
    return pd.Categorical.from_codes(codes, pd.Index(["mz", "dz", *roles.categories]))


def sexes_of(records: Members, data: PedigreeData) -> tuple[str, pd.Categorical]:
    """The name of the covariate of sexes, and its values; where it has none, those of the roles."""
    by_role = as_covariate(data.sex[records.person_numbers])
    name = next((name for name in records.covariates if name.casefold() in SEX_NAMES), None)
    if name is None:
        return "sex", by_role
    stated = as_levels(records.covariates[name])
    if data.role_covariate is None or not stated.isna().any() or by_role.isna().all():
        return name, stated
    codes = np.array([*(code_of_word(level) for level in stated.categories), -1])[stated.codes]
    if (codes[stated.codes >= 0] < 0).any():
        return name, stated
    return name, as_covariate(np.where(codes < 0, by_role.codes, codes))


def with_sex_of_roles(data: PedigreeData, named: Collection[str | None]) -> PedigreeData:
    """The pedigree with `sexes_of` its people as their covariate, if that is among the `named`."""
    people, (name, sexes) = data.people, sexes_of(data.people, data)
    if name not in named or sexes.isna().all():
        return data
    people = replace(people, covariates={**people.covariates, name: sexes})
    return replace(data, people=people.with_records(people.records))


def numbers_by_role(families: FamilyData) -> dict[str, Ints]:
    """Each role's people, by their numbers in the families' pedigree or in that of their roles."""
    if families.pedigree_data is None:
        return _number_people(families)[0]
    return {role: group.person_numbers for role, group in families.members.items()}


def _number_people(families: FamilyData) -> tuple[dict[str, Ints], NDArray[Any], NDArray[Any]]:
    """Each role's people as numbers; the family IDs of those with IDs; and everyone's own IDs.

    Somebody who has no ID comes later, and is named by family, role and place, as "17:child 2".
    """
    keys, ids = families.person_keys, families.text_ids.to_numpy(dtype=object)
    named = np.arange(0 if keys is None else len(keys))
    family_ids = np.empty(0, object) if keys is None else id_text(keys, 0, named)
    own_ids = [np.empty(0, object) if keys is None else id_text(keys, 1, named)]
    numbers, n_numbered = {}, len(named)
    for role, group in families.members.items():
        number = np.full(len(group), -1)
        if keys is not None and group.person is not None:
            number[:] = group.person
        unnamed = np.flatnonzero(number < 0)
        number[unnamed] = n_numbered + np.arange(len(unnamed))
        place = _place_in_family(group)[unnamed]
        labels = np.array([f":{role} {n + 1}" for n in range(group.largest_size)], dtype=object)
        own_ids.append(ids[group.family[unnamed]] + labels[place])
        numbers[role], n_numbered = number, n_numbered + len(unnamed)
    return numbers, family_ids, np.concatenate(own_ids)


def _place_in_family(group: Members) -> Ints:
    return np.asarray(pd.Series(group.family).groupby(group.family).cumcount())


def _parents(families: FamilyData, numbers: dict[str, Ints], n_measured: int, strict: bool) -> Ints:
    """Each family's father and mother, on (2, family); a new number, if not measured."""
    parents = n_measured + np.arange(2 * len(families)).reshape(2, -1)
    roles = [role for role in families.roles if role.casefold() in PARENTS]
    # A "parent" takes whichever place the roles with a sex have left.
    for role in sorted(roles, key=lambda role: role.casefold() not in FATHERS | MOTHERS):
        group, name = families.members[role], role.casefold()
        place = _place_in_family(group)
        for turn in range(group.largest_size):
            family, people = group.family[place == turn], numbers[role][place == turn]
            side = np.full(len(family), int(name in MOTHERS))
            if name not in FATHERS | MOTHERS:
                side = (parents[0, family] < n_measured).astype(np.intp)
            if strict and (taken := parents[side, family] < n_measured).any():
                raise InputError(
                    f"There are too many individuals in role {role!r} for a nuclear family, in "
                    f"{listing(families.text_ids[family[taken]], 4)}. Read the data as a pedigree."
                )
            parents[side, family] = people
    return parents


def _in_one_group(families: FamilyData, numbers: dict[str, Ints], twins_apart: bool) -> Members:
    """Everyone with every trait and a covariate for their role; once, whatever their families."""
    traits, groups = tuple(all_traits(families.members.values())), []
    means = {
        r: r if twins_apart or r.casefold() not in _TWINS else _ANY_TWIN for r in families.roles
    }
    name = role_covariate(families)
    levels = pd.Index(dict.fromkeys(means.values()), dtype=object)

    def widened(group: Members) -> Members:
        values = np.full((len(group), len(traits)), np.nan)
        values[:, [traits.index(trait) for trait in group.traits]] = group.values
        return replace(group, traits=traits, values=values)

    for role, group in families.members.items():
        codes = np.full(len(group), levels.get_loc(means[role]))
        people = replace(
            widened(group),
            family=numbers[role],
            person=numbers[role],
            covariates={**group.covariates, name: pd.Categorical.from_codes(codes, levels)},
        )
        groups.append(people.with_records(group.records and widened(group.records)))
    everyone = concatenate(groups)
    return everyone.take(~pd.Index(everyone.person_numbers).duplicated())


def _supposed(families: FamilyData) -> list[Note]:
    """The note that the children of a family are taken as full sibs, where no parent is known."""
    sizes = [n for role, n in families.sizes.items() if role.casefold() in CHILDREN]
    if PARENTS & {role.casefold() for role in families.roles}:
        return []
    if not sizes or np.sum(sizes, axis=0).max() < 2:
        return []
    return [SUPPOSED_FULL_SIBS.note]


def _shared_parent(roles: set[str], side: int) -> list[Note]:
    """The note on which parent half-sibs are taken to share. If both have a role, it is a guess."""
    if "half_sib" not in roles:
        return []
    finding = f"Half-sibs are taken to share their {('father', 'mother')[side]}."
    remedy = "If they share the other parent, read the data as a pedigree."
    is_guess = roles & FATHERS and roles & MOTHERS
    return [(warning if is_guess else fact)("shared_parent", finding, remedy)]
