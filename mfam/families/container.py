"""`Families`: the people of a study, by family and role."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import DataWarning, InputError, choose, counted, listing, unknown, warn
from mfam._typing import Ints
from mfam.families.members import Members, concatenate, has_value


class Families:
    """The people of a study, by family and role. It never changes once made.

    Make one with `from_long`, `from_wide`, `from_arrays`, `from_pedigree` or a reader, not by
    calling the class. A person with no trait at all is left out, and so is a family with nobody.
    """

    def __init__(
        self,
        members: Mapping[str, Members],
        ids: "pd.Index[Any]",
        *,
        cluster: Ints | None = None,
        notes: Iterable[str] = (),
        overlap: int = 0,
    ) -> None:
        # cluster: a code for each family. notes: sentences on who was left out, and why.
        # overlap: how many measured people stand in more than one family.
        notes = list(notes)
        members = _measured(members, notes)
        sizes = np.stack([np.bincount(m.family, minlength=len(ids)) for m in members.values()])
        occupied = np.asarray(sizes.any(axis=0))
        if not occupied.all():
            lost = counted(int((~occupied).sum()), "family", "families")
            notes.append(f"Left out {lost} in which nobody is measured.")
            position = np.cumsum(occupied) - 1
            members = {role: replace(m, family=position[m.family]) for role, m in members.items()}
            ids, sizes = ids[occupied], sizes[:, occupied]
            cluster = None if cluster is None else cluster[occupied]
        if cluster is not None:
            cluster = pd.factorize(cluster)[0]
        sizes.flags.writeable = False
        self._members = members
        self._ids = ids
        self._sizes = dict(zip(members, sizes, strict=True))
        self._cluster = cluster
        self._notes = tuple(notes)
        self._overlap = overlap
        self._cache: dict[Hashable, Any] = {}  # The latest study of these families.

    @property
    def roles(self) -> tuple[str, ...]:
        """The roles, earlier before later."""
        return tuple(self.traits)

    @property
    def traits(self) -> dict[str, tuple[str, ...]]:
        """Each role's traits."""
        return {role: members.traits for role, members in self._members.items()}

    @property
    def ids(self) -> "pd.Index[str]":
        """The families' IDs as text, in order of first appearance."""
        return self._text_ids.copy()

    @property
    def sizes(self) -> xr.DataArray:
        """The number of people with at least one trait, on (family, role)."""
        return xr.DataArray(
            np.column_stack(list(self._sizes.values())),
            coords={"family": self.ids.to_numpy(dtype=object), "role": list(self.roles)},
            dims=("family", "role"),
            name="size",
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """Who was left out and why, and whatever else the reader of the data reported."""
        return self._notes

    @cached_property
    def _text_ids(self) -> "pd.Index[str]":
        return self._ids.astype(str).rename("family")

    def __len__(self) -> int:
        return len(self._ids)

    def select(
        self,
        roles: str | Sequence[str] | None = None,
        traits: str | Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    ) -> "Families":
        """Keep some roles and traits, in the order given.

        Args:
            roles: The roles to keep; all by default.
            traits: A list, of which each role keeps those that it has, or `{role: list}`,
                which also picks the roles if `roles` does not.
        """
        if roles is None:
            roles = list(traits) if isinstance(traits, Mapping) else self.roles
        members = {role: self._role(role) for role in distinct("role", roles)}
        if isinstance(traits, Mapping):
            for role, names in traits.items():
                group = members[choose("role", role, members)]
                members[role] = group.with_traits(_known(names, group.traits))
        elif traits is not None:
            names = _known(traits, [trait for m in members.values() for trait in m.traits])
            for role, group in members.items():
                own = set(group.traits)
                if own.isdisjoint(names):
                    raise InputError(
                        f"Role {role!r} has none of the traits {listing(names)}. "
                        "Leave it out with roles=."
                    )
                members[role] = group.with_traits([name for name in names if name in own])
        return self._with(members)

    def split(self, role: str, by: str, into: Mapping[Any, str] | None = None) -> "Families":
        """Divide a role by a covariate, as children into sons and daughters.

        Args:
            role: The role to divide.
            by: A covariate, named in `covariates=` when the data were read.
            into: The new role for each value; by default the value itself. People whose value
                is missing are left out with a warning.
        """
        group = self._role(role)
        if by not in group.covariates:
            raise InputError(
                f"Role {role!r} has no covariate {by!r}; it has "
                f"{listing(group.covariates) or 'none'}. Name the column in covariates=."
            )
        codes, levels = pd.factorize(pd.Series(group.covariates[by]), sort=True)
        targets = _targets([_level(level) for level in levels], into, by)
        parts = {}
        for name in dict.fromkeys(targets if into is None else into.values()):
            chosen = [code for code, target in enumerate(targets) if target == name]
            parts[name] = group.take(np.isin(codes, chosen))
        notes = []
        if lost := int((codes < 0).sum()):
            notes.append(
                f"Left out {counted(lost, 'person', 'people')} in role {role!r} with no {by!r}."
            )
            warn(notes[0], DataWarning)
        return self._with(self._replacing([role], parts), notes)

    def merge(self, roles: Sequence[str], into: str) -> "Families":
        """Join roles that have the same traits, as mothers and fathers into parents.

        The new role has one mean. Where the old ones differ in level, adjust for a covariate
        that tells them apart.
        """
        roles = distinct("role", roles)
        groups = [self._role(role) for role in roles]
        for role, group in zip(roles, groups, strict=True):
            if differing := set(group.traits) ^ set(groups[0].traits):
                raise InputError(
                    f"Cannot merge {roles[0]!r} and {role!r}: only one of them has "
                    f"{listing(sorted(differing))}. Use select(traits=...) first."
                )
        return self._with(self._replacing(roles, {into: concatenate(groups)}))

    def to_pandas(self) -> pd.DataFrame:
        """A row for each person, family by family: `family`, `role`, the covariates, the traits."""
        ids, tables = self.ids, []
        for role, group in self._members.items():
            parts = {"family": ids[group.family], "role": role}, group.covariates
            frames = [pd.DataFrame(dict(part), pd.RangeIndex(len(group))) for part in parts]
            table = pd.concat([*frames, pd.DataFrame(group.values, columns=group.traits)], axis=1)
            if not table.columns.is_unique:
                twice = table.columns[table.columns.duplicated()]
                raise InputError(f"The table would have two columns called {listing(twice)}.")
            tables.append(table.set_axis(group.family))
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def __repr__(self) -> str:
        lines = [f"<mfam.Families: {counted(len(self), 'family', 'families')}>"]
        table = pd.DataFrame([self._describe(role) for role in self.roles], index=self.roles)
        lines.append(table.to_string())
        return "\n".join([*lines, *self._remarks()])

    def _describe(self, role: str) -> dict[str, object]:
        frequency = self._size_frequency(role)[1:]
        sizes = np.flatnonzero(frequency) + 1
        families, people = int(frequency.sum()), int(frequency[sizes - 1] @ sizes)
        spread = f"{sizes[0]}-{sizes[-1]}, mean {people / families:.2f}"
        return {
            "people": people,
            "families": families,
            "size": str(sizes[0]) if len(sizes) == 1 else spread,
            "traits": listing(self.traits[role], 3),
        }

    def _size_frequency(self, role: str) -> Ints:
        """How many families have 0, 1, 2, ... members in a role."""
        return np.bincount(self._sizes[role])

    def _remarks(self) -> list[str]:
        remarks = []
        if names := dict.fromkeys(n for m in self._members.values() for n in m.covariates):
            remarks.append(f"Covariates: {listing(names)}.")
        if self._cluster is not None:
            remarks.append(f"Families form {counted(len(np.unique(self._cluster)), 'cluster')}.")
        for role in self.roles:
            if incomplete := self._n_incomplete(role):
                people = counted(incomplete, "person", "people")
                remarks.append(
                    f"Some trait is missing for {people} in role {role!r}; "
                    "an analysis leaves them out unless missing='pairwise'."
                )
        return [*remarks, *self._notes]

    def _n_incomplete(self, role: str) -> int:
        missing = self._members[role].missing
        return 0 if missing is None else int(missing.any(axis=1).sum())

    def _role(self, role: str) -> Members:
        return self._members[choose("role", role, self._members)]

    def _replacing(self, old: Sequence[str], new: Mapping[str, Members]) -> dict[str, Members]:
        """The members, with `new` standing where the first of `old` stood."""
        for name in new:
            if not isinstance(name, str) or not name:
                raise InputError(f"A role's name must be text, not {name!r}.")
            if name in self._members and name not in old:
                raise InputError(f"There is already a role {name!r}. Choose another name.")
        members: dict[str, Members] = {}
        for role, group in self._members.items():
            members.update(new if role in old else {role: group})
        return members

    def _with(self, members: Mapping[str, Members], notes: Iterable[str] = ()) -> "Families":
        return Families(
            members,
            self._ids,
            cluster=self._cluster,
            notes=(*self._notes, *notes),
            overlap=self._overlap,
        )


def distinct(kind: str, names: str | Iterable[str]) -> list[str]:
    """One name or several, as a list that is not empty and repeats nothing."""
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise InputError(f"Give at least one {kind}.")
    if len(set(names)) < len(names):
        repeated = pd.Index(names)[pd.Index(names).duplicated()]
        raise InputError(f"The {kind} {repeated[0]!r} is named twice.")
    return names


def unmeasured(role: str, n_people: int) -> str:
    """The note on people who were left out for having no trait at all."""
    people = counted(n_people, "person", "people")
    return f"Left out {people} in role {role!r} with no trait measured."


def _known(traits: str | Iterable[str], choices: Sequence[str]) -> list[str]:
    names, known = distinct("trait", traits), set(choices)
    for name in names:
        if name not in known:
            raise unknown("trait", name, choices)
    return names


def _measured(members: Mapping[str, Members], notes: list[str]) -> dict[str, Members]:
    """Leave out people with no trait at all, and roles with nobody."""
    kept = {}
    for role, group in members.items():
        if group.missing is not None and not (some := has_value(group.values)).all():
            notes.append(unmeasured(role, int((~some).sum())))
            group = group.take(some)
        if len(group):
            kept[role] = group
        else:
            notes.append(f"Nobody is measured in role {role!r}.")
    if not kept:
        raise InputError("Nobody has a value for any of the traits.")
    return kept


def _level(value: object) -> str:
    """A covariate's value as text, so that 1, 1.0 and '1' are one level."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _targets(levels: list[str], into: Mapping[Any, str] | None, by: str) -> list[str]:
    """The new role of each level. Case counts only where `into` tells levels apart by it."""
    if into is None:
        return levels
    exact = {_level(level): role for level, role in into.items()}
    folded = {level.casefold(): role for level, role in exact.items()}
    if len(folded) == len(exact):
        exact = {level: folded[level.casefold()] for level in levels if level.casefold() in folded}
    if unplaced := [level for level in levels if level not in exact]:
        raise InputError(f"into= gives no role for {by!r} = {listing(unplaced)}. Add it there.")
    return [exact[level] for level in levels]
