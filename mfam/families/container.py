"""`Families`: the people of a study, by family and role."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError, counted, distinct, listing
from mfam._notes import Note, announce, fact
from mfam.families import reshaping
from mfam.families.family_data import FamilyData
from mfam.families.members import all_traits, has_value, known_traits
from mfam.families.overview import overview
from mfam.families.transforms import Transform, transform_all


class Families:
    """The individuals of a study, by family and role. It never changes once made.

    Make one with `from_long`, `from_wide`, `from_arrays`, `from_pedigree` or a reader, not by
    calling the class. An individual with no trait at all is left out, and so is a family with
    nobody.
    """

    def __init__(self, data: FamilyData) -> None:
        self._data = data

    @property
    def roles(self) -> tuple[str, ...]:
        """The roles, earlier before later."""
        return self._data.roles

    @property
    def traits(self) -> dict[str, tuple[str, ...]]:
        """Each role's traits."""
        return self._data.traits

    @property
    def ids(self) -> "pd.Index[str]":
        """The families' IDs as text, in order of first appearance."""
        return self._data.text_ids.copy()

    @property
    def sizes(self) -> xr.DataArray:
        """The number of individuals with at least one trait, on (family, role)."""
        self._data.require_people("A size for each family")
        return xr.DataArray(
            np.column_stack(list(self._data.sizes.values())),
            coords={"family": self.ids.to_numpy(dtype=object), "role": list(self.roles)},
            dims=("family", "role"),
            name="size",
        )

    @property
    def notes(self) -> tuple[Note, ...]:
        """Who was left out and why, and whatever else the reader of the data reported."""
        return self._data.notes

    def __len__(self) -> int:
        return len(self._data)

    def select(
        self,
        roles: str | Sequence[str] | None = None,
        traits: str | Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        *,
        ids: Any = None,
        having: str | Sequence[str] = (),
    ) -> "Families":
        """Keep some roles and traits, in the order given, and some families.

        A pedigree keeps all its links, and the values of the individuals who are selected.

        Args:
            roles: The roles to keep; all by default.
            traits: A list, of which each role keeps those that it has, or `{role: list}`,
                which also picks the roles if `roles` does not.
            ids: The IDs of the families to keep; all by default.
            having: Roles in which a family must have somebody. They need not be among `roles`.
        """
        data = self._data
        if roles is None:
            roles = list(traits) if isinstance(traits, Mapping) else self.roles
        members = {role: data.role(role) for role in distinct("role", roles)}
        if traits is not None:
            members, names = reshaping.with_traits(members, traits)
        notes: list[Note] = []
        pedigree_data = data.pedigree_data
        if ids is not None or len(having):
            kept = data.chosen(ids, [having] if isinstance(having, str) else having)
            members = {role: group.take(kept[group.family]) for role, group in members.items()}
            total = counted(len(self), "family", "families")
            notes.append(fact("selected", f"Selected {kept.sum():,} of {total}."))
        if pedigree_data is not None and (notes or len(members) < len(self.roles)):
            pedigree_data = pedigree_data.keeping(~pedigree_data.unplaced(members.values()))
        if pedigree_data is not None and traits is not None:
            people = pedigree_data.people.with_traits(names)
            pedigree_data = replace(pedigree_data, people=people).keeping(has_value(people.values))
        return Families(data.with_members(members, notes, pedigree_data))

    def drop(self, ids: Any) -> "Families":
        """Leave out the families with these IDs.

        In a pedigree, their individuals lose their values, unless they stand in another family too.
        """
        data = self._data
        gone, pedigree_data = data.among(ids), data.pedigree_data
        if gone.all():
            raise InputError("That would drop every family.")
        members = {role: group.take(~gone[group.family]) for role, group in data.members.items()}
        if pedigree_data is not None:
            never_placed = pedigree_data.unplaced(data.members.values())
            pedigree_data = pedigree_data.keeping(
                never_placed | ~pedigree_data.unplaced(members.values())
            )
        dropped = counted(int(gone.sum()), "family", "families")
        note = fact("dropped", f"Dropped {dropped}: {listing(data.ids[gone], 4)}.")
        return Families(data.with_members(members, [note] if gone.any() else [], pedigree_data))

    def transform(
        self, how: Transform, traits: str | Sequence[str] | None = None, *, by: str | None = None
    ) -> "Families":
        """Put traits on another scale. They keep their names.

        Each role is transformed on its own. In a pedigree, where one individual can hold several
        roles, everyone is transformed together, so that an individual has one value.

        Args:
            how: `"log"`; `"rank_normal"`, the normal quantile of (rank - 3/8) / (n + 1/4), in
                which ties share their mean rank; `"standardise"`, to mean 0 and variance 1; or a
                function from an array of one trait's observed values to as many numbers.
            traits: The traits to transform; all by default. An ordinal trait is refused.
            by: A covariate, each of whose levels is transformed on its own. A pedigree knows its
                `"generation"`.

        Examples:
            >>> import mfam
            >>> mfam.datasets.galton().transform("log").notes
            ("Transformed 'height' by log.",)
        """
        data = self._data
        data.require_people("A transform")
        groups = [data.pedigree_data.people] if data.pedigree_data else data.members.values()
        chosen = all_traits(groups) if traits is None else known_traits(traits, groups)
        data.refuse_ordinal("A transform", chosen)
        notes: list[Note] = []
        members, pedigree_data = transform_all(
            data.members, data.pedigree_data, how, traits, by, notes
        )
        return Families(data.with_members(members, announce(notes), pedigree_data))

    def groupby(self, covariate: str) -> "dict[Any, Families]":
        """A `Families` for each value of a covariate, such as a population or a zygosity.

        Individuals with no value go with their family, if the rest of it agree on one. Any others
        are left out with a warning.
        """
        data = self._data
        data.require_people("Grouping")
        notes: list[Note] = []
        groups = reshaping.grouped(data.members, data.pedigree_data, data.cluster, covariate, notes)
        announced = announce(notes)
        by_level = {}
        for level, (members, pedigree_data) in groups.items():
            label = fact("group", f"Only those whose {covariate!r} is {level!r}.")
            by_level[level] = Families(
                data.with_members(members, [*announced, label], pedigree_data)
            )
        return by_level

    def split(self, role: str, by: str, into: Mapping[Any, str] | None = None) -> "Families":
        """Divide a role by a covariate, as children into sons and daughters.

        Args:
            role: The role to divide.
            by: A covariate, named in `covariates=` when the data were read.
            into: The new role for each value; by default the value itself. Individuals whose value
                is missing are left out with a warning, though a pedigree keeps them.
        """
        data = self._data
        data.require_people("Splitting a role")
        notes: list[Note] = []
        parts = reshaping.divided(role, data.role(role), by, into, notes)
        members = reshaping.replacing(data.members, [role], parts)
        return Families(data.with_members(members, announce(notes), data.pedigree_data))

    def merge(self, roles: Sequence[str], into: str) -> "Families":
        """Join roles that have the same traits, as mothers and fathers into parents.

        The new role has one mean. The old roles stay as the covariate "role", so where they differ
        in level, fit with `adjust="role"`.
        """
        data = self._data
        data.require_people("Merging roles")
        old = {role: data.role(role) for role in distinct("role", roles)}
        members = reshaping.replacing(data.members, old, {into: reshaping.merged(old)})
        return Families(data.with_members(members, (), data.pedigree_data))

    def to_pandas(self) -> pd.DataFrame:
        """A row for each individual, family by family: `family`, `role`, covariates and traits.

        The covariate "role" that `merge` leaves is called `former_role` here. Clusters and a
        pedigree are not in the table. With `repeats="keep"` there is a row for each record, and
        the column `person` says whose it is. An ordinal trait is an ordered categorical.
        """
        data = self._data
        ids, tables = self.ids, []
        for role, people in data.members.items():
            group, whose = people, {}
            if (records := people.records) is not None:
                group = replace(records, family=people.family[records.family])
                whose = {"person": data.person_names(people.person_numbers[records.family])}
            covariates = {
                "former_role" if n == "role" else n: c for n, c in group.covariates.items()
            }
            parts = {"family": ids[group.family], "role": role} | whose, covariates
            frames = [pd.DataFrame(dict(part), pd.RangeIndex(len(group))) for part in parts]
            table = pd.concat([*frames, pd.DataFrame(group.values, columns=group.traits)], axis=1)
            if not table.columns.is_unique:
                twice = table.columns[table.columns.duplicated()]
                raise InputError(f"The table would have two columns called {listing(twice)}.")
            tables.append(table.set_axis(group.family))
        table = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
        for trait in data.ordinal.keys() & all_traits(data.members.values()):
            codes = table[trait].fillna(-1).to_numpy(np.intp)
            table[trait] = pd.Categorical.from_codes(
                codes, pd.Index(data.ordinal[trait]), ordered=True
            )
        return table

    def __repr__(self) -> str:
        return overview(self._data).text()

    def _repr_html_(self) -> str:
        return overview(self._data).html()


def family_data(families: object) -> FamilyData:
    """What a user's `Families` hold. Anything else is refused."""
    if not isinstance(families, Families):
        raise InputError(
            f"Expected Families, not {type(families).__name__}. "
            "Make them with mfam.from_long or another constructor."
        )
    return families._data  # noqa: SLF001
