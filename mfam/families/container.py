"""`Families`: the people of a study, by family and role; and their display as text or HTML."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from mfam._display import framed, html_table, note_lines, text_table
from mfam._errors import InputError, choose, counted, distinct, listing, unknown, worded
from mfam._notes import Note, announce, fact, not_yet_shown
from mfam._typing import Bools, Ints
from mfam.families import reshaping
from mfam.families.members import Members, all_traits, has_value, known_traits, measured, persons
from mfam.families.pedigree_data import PedigreeData, person_names
from mfam.families.pedigree_overview import PedigreeOverview
from mfam.families.transforms import Transform, transform_all
from mfam.io.cells import clean

#: The code of the note on families that were left out for having nobody.
_EMPTY_FAMILIES = "empty_families"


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
        notes: Iterable[Note] = (),
        pedigree_data: PedigreeData | None = None,
        person_keys: pd.MultiIndex | None = None,
        ordinal: Mapping[str, tuple[str, ...]] | None = None,
    ) -> None:
        # cluster: a code for each family. notes: sentences on who was left out, and why.
        # person_keys: the family ID, or "", and the own ID of each `Members.person`.
        # ordinal: each ordinal trait's categories, lowest first. Its values are their places there.
        notes = list(notes)
        members = measured(members, notes)
        sizes = np.zeros((len(members), len(ids)), dtype=np.intp)
        for role_sizes, group in zip(sizes, members.values(), strict=True):
            role_sizes[: len(group.sizes)] = group.sizes
        occupied = np.asarray(sizes.any(axis=0))
        if not occupied.all():
            lost = counted(int((~occupied).sum()), "family", "families")
            notes.append(fact(_EMPTY_FAMILIES, f"Left out {lost} in which nobody is measured."))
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
        self._pedigree_data = pedigree_data
        self._person_keys = person_keys if pedigree_data is None else pedigree_data.keys
        held = all_traits([*members.values(), *([pedigree_data.people] if pedigree_data else [])])
        ordinal = ordinal or {}
        self._ordinal: Mapping[str, tuple[str, ...]] = {t: ordinal[t] for t in held if t in ordinal}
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
    def notes(self) -> tuple[Note, ...]:
        """Who was left out and why, and whatever else the reader of the data reported."""
        return self._notes

    @cached_property
    def _text_ids(self) -> "pd.Index[str]":
        return self._ids.astype(str).rename("family")

    @cached_property
    def _overlap(self) -> int:
        """How many measured people stand in more than one family."""
        return int((np.bincount(persons(self._members.values()) + 1)[1:] > 1).sum())

    def __len__(self) -> int:
        return len(self._ids)

    def select(
        self,
        roles: str | Sequence[str] | None = None,
        traits: str | Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        *,
        ids: Any = None,
        having: str | Sequence[str] = (),
    ) -> "Families":
        """Keep some roles and traits, in the order given, and some families.

        A pedigree keeps all its links, and the values of the people who are selected.

        Args:
            roles: The roles to keep; all by default.
            traits: A list, of which each role keeps those that it has, or `{role: list}`,
                which also picks the roles if `roles` does not.
            ids: The IDs of the families to keep; all by default.
            having: Roles in which a family must have somebody. They need not be among `roles`.
        """
        if roles is None:
            roles = list(traits) if isinstance(traits, Mapping) else self.roles
        members = {role: self._role(role) for role in distinct("role", roles)}
        if traits is not None:
            members, names = reshaping.with_traits(members, traits)
        notes: list[Note] = []
        pedigree_data = self._pedigree_data
        if ids is not None or len(having):
            kept = self._chosen(ids, [having] if isinstance(having, str) else having)
            members = {role: group.take(kept[group.family]) for role, group in members.items()}
            total = counted(len(self), "family", "families")
            notes.append(fact("selected", f"Selected {kept.sum():,} of {total}."))
        if pedigree_data is not None and (notes or len(members) < len(self.roles)):
            pedigree_data = pedigree_data.keeping(~pedigree_data.unplaced(members.values()))
        if pedigree_data is not None and traits is not None:
            people = pedigree_data.people.with_traits(names)
            pedigree_data = replace(pedigree_data, people=people).keeping(has_value(people.values))
        return self._with(members, notes, pedigree_data)

    def drop(self, ids: Any) -> "Families":
        """Leave out the families with these IDs.

        In a pedigree, their people lose their values, unless they stand in another family too.
        """
        gone, pedigree_data = self._among(ids), self._pedigree_data
        if gone.all():
            raise InputError("That would drop every family.")
        members = {role: group.take(~gone[group.family]) for role, group in self._members.items()}
        if pedigree_data is not None:
            never_placed = pedigree_data.unplaced(self._members.values())
            pedigree_data = pedigree_data.keeping(
                never_placed | ~pedigree_data.unplaced(members.values())
            )
        dropped = counted(int(gone.sum()), "family", "families")
        note = fact("dropped", f"Dropped {dropped}: {listing(self._ids[gone], 4)}.")
        return self._with(members, [note] if gone.any() else [], pedigree_data)

    def transform(self, how: Transform, traits: str | Sequence[str] | None = None) -> "Families":
        """Put traits on another scale. They keep their names.

        Each role is transformed on its own. In a pedigree, where one person can hold several
        roles, everyone is transformed together, so that a person has one value.

        Args:
            how: `"log"`; `"rank_normal"`, the normal quantile of (rank - 3/8) / (n + 1/4), in
                which ties share their mean rank; or a function from an array of one trait's
                observed values to as many numbers.
            traits: The traits to transform; all by default. An ordinal trait is refused.

        Examples:
            >>> import mfam
            >>> mfam.datasets.galton().transform("log").notes
            ("Transformed 'height' by log.",)
        """
        groups = [self._pedigree_data.people] if self._pedigree_data else self._members.values()
        chosen = all_traits(groups) if traits is None else known_traits(traits, groups)
        self._refuse_ordinal("A transform", chosen)
        notes: list[Note] = []
        members, pedigree_data = transform_all(
            self._members, self._pedigree_data, how, traits, notes
        )
        return self._with(members, announce(notes), pedigree_data)

    def groupby(self, covariate: str) -> "dict[Any, Families]":
        """A `Families` for each value of a covariate, such as a population or a zygosity.

        People with no value go with their family, if the rest of it agree on one. Any others are
        left out with a warning.
        """
        notes: list[Note] = []
        groups = reshaping.grouped(
            self._members, self._pedigree_data, self._cluster, covariate, notes
        )
        announced = announce(notes)
        by_level = {}
        for level, (members, pedigree_data) in groups.items():
            label = fact("group", f"Only those whose {covariate!r} is {level!r}.")
            by_level[level] = self._with(members, [*announced, label], pedigree_data)
        return by_level

    def split(self, role: str, by: str, into: Mapping[Any, str] | None = None) -> "Families":
        """Divide a role by a covariate, as children into sons and daughters.

        Args:
            role: The role to divide.
            by: A covariate, named in `covariates=` when the data were read.
            into: The new role for each value; by default the value itself. People whose value
                is missing are left out with a warning, though a pedigree keeps them.
        """
        notes: list[Note] = []
        parts = reshaping.divided(role, self._role(role), by, into, notes)
        members = reshaping.replacing(self._members, [role], parts)
        return self._with(members, announce(notes), self._pedigree_data)

    def merge(self, roles: Sequence[str], into: str) -> "Families":
        """Join roles that have the same traits, as mothers and fathers into parents.

        The new role has one mean. The old roles stay as the covariate "role", so where they differ
        in level, fit with `adjust="role"`.
        """
        old = {role: self._role(role) for role in distinct("role", roles)}
        members = reshaping.replacing(self._members, old, {into: reshaping.merged(old)})
        return self._with(members, (), self._pedigree_data)

    def to_pandas(self) -> pd.DataFrame:
        """A row for each person, family by family: `family`, `role`, the covariates, the traits.

        The covariate "role" that `merge` leaves is called `former_role` here. Clusters and a
        pedigree are not in the table. With `repeats="keep"` there is a row for each record, and
        the column `person` says whose it is. An ordinal trait is an ordered categorical.
        """
        ids, tables = self.ids, []
        for role, people in self._members.items():
            group, whose = people, {}
            if (records := people.records) is not None:
                group = replace(records, family=people.family[records.family])
                whose = {"person": self._person_names(people.person_numbers[records.family])}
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
        for trait in self._ordinal.keys() & all_traits(self._members.values()):
            codes = table[trait].fillna(-1).to_numpy(np.intp)
            table[trait] = pd.Categorical.from_codes(
                codes, pd.Index(self._ordinal[trait]), ordered=True
            )
        return table

    def _refuse_ordinal(self, purpose: str, traits: Collection[str] | None = None) -> None:
        """Refuse a purpose that would take codes for measurements, of some `traits` or of any."""
        if names := [name for name in self._ordinal if traits is None or name in traits]:
            route = worded("mfam.estimate or mfam.estimate_relatives", "--method moments")
            others = worded(
                "choose the other traits with families.select(traits=...)",
                "leave them out of --traits and --ordinal",
            )
            if traits is not None:
                others = "name only the other traits"
            raise InputError(
                f"{purpose} cannot take the ordinal {'trait' if len(names) == 1 else 'traits'} "
                f"{listing(names)}. Use {route} for categories as they are, on the liability "
                f"scale; or {others}."
            )

    def _person_names(self, people: Ints) -> NDArray[Any]:
        """Some people's IDs as text, with None for those who have none."""
        assert self._person_keys is not None
        names = np.full(len(people), None)
        names[people >= 0] = person_names(self._person_keys, people[people >= 0])
        return names

    def __repr__(self) -> str:
        return self._overview().text()

    def _repr_html_(self) -> str:
        return self._overview().html()

    def _overview(self) -> "Overview":
        frequencies = {role: self._size_frequency(role) for role in self.roles}
        pedigree, data = self._pedigree_overview, self._pedigree_data
        if pedigree is None or data is None:
            return Overview(len(self), frequencies, self.traits, self._overview_notes())
        relatives = "mfam.estimate_relatives for correlations by relationship"
        genetic = "mfam.mixed_model for heritabilities"
        if self._ordinal:
            genetic = "mfam.genetics.variance_components of that fit for heritabilities"
        arranged = data.by != "both" or not {*self.roles} <= {"mother", "father", "child"}
        if pedigree.mostly_nuclear or arranged:
            advice = f"Next: mfam.estimate for the nuclear families, {relatives}, or {genetic}."
            notes = self._overview_notes()
            return Overview(len(self), frequencies, self.traits, notes, pedigree, advice)
        notes = [fact("traits", f"Traits: {listing(data.people.traits)}."), *self._column_notes()]
        if incomplete := int(np.isnan(data.people.values).any(axis=1).sum()):
            people = counted(incomplete, "person", "people")
            notes.append(fact("gaps", f"Some trait is missing for {people}."))
        advice = f"Next: {relatives}, or {genetic}."
        return Overview(len(self), {}, self.traits, [*notes, *data.notes], pedigree, advice)

    @cached_property
    def _pedigree_overview(self) -> PedigreeOverview | None:
        return None if self._pedigree_data is None else PedigreeOverview.of(self._pedigree_data)

    def _size_frequency(self, role: str) -> Ints:
        """How many families have 0, 1, 2, ... members in a role."""
        return np.bincount(self._sizes[role])

    def _column_notes(self) -> list[Note]:
        """The notes that name the ordinal traits and the covariates."""
        ordered = [f"{t!r} ({' < '.join(names)})" for t, names in self._ordinal.items()]
        notes = [fact("ordinal", f"Ordinal: {', '.join(ordered)}.")] if ordered else []
        if names := dict.fromkeys(n for m in self._members.values() for n in m.covariates):
            notes.append(fact("covariates", f"Covariates: {listing(names)}."))
        return notes

    def _overview_notes(self) -> list[Note]:
        """The notes under the table of roles: on the kinds of columns and gaps, then the rest."""
        notes = self._column_notes()
        if self._cluster is not None:
            clusters = counted(len(np.unique(self._cluster)), "cluster")
            notes.append(fact("clusters", f"Families form {clusters}."))
        for role in self.roles:
            if incomplete := self._n_incomplete(role):
                finding = (
                    f"Some trait is missing for {counted(incomplete, 'person', 'people')} in role "
                    f"{role!r}; an analysis leaves them out unless missing= is 'pairwise' or 'use'."
                )
                notes.append(fact("gaps", finding))
        return [*notes, *self._notes]

    def _n_incomplete(self, role: str) -> int:
        """How many people in a role lack some trait."""
        missing = self._members[role].missing
        return 0 if missing is None else int(missing.any(axis=1).sum())

    def _role(self, role: str) -> Members:
        return self._members[choose("role", role, self._members)]

    def _among(self, ids: Any) -> Bools:
        """Which families have one of some IDs, all of which must be known."""
        ids = ids.to_numpy().ravel() if isinstance(ids, xr.DataArray) else ids
        names = list(map(clean, ids if pd.api.types.is_list_like(ids) else [ids]))
        for name in pd.Index(names, dtype=object).difference(self._text_ids)[:1]:
            raise unknown("family", name, self._text_ids[:10_000])
        return np.asarray(self._text_ids.isin(names))

    def _chosen(self, ids: Any, having: Sequence[str]) -> Bools:
        """Which families have one of `ids`, if any are given, and somebody in each role of
        `having`.
        """
        kept = np.ones(len(self), dtype=bool) if ids is None else self._among(ids)
        for role in having:
            kept = kept & (self._sizes[choose("role", role, self.roles)] > 0)
        if not kept.any():
            raise InputError("No family is left by ids= and having=.")
        return kept

    def _with(
        self,
        members: Mapping[str, Members],
        notes: Sequence[Note] = (),
        pedigree_data: PedigreeData | None = None,
    ) -> "Families":
        """These families with other members, and more notes.

        Any `notes` must account for the families that are emptied, which then get no note of their
        own.
        """
        pedigree_data = pedigree_data and pedigree_data.noting(notes)
        families = Families(
            members,
            self._ids,
            cluster=self._cluster,
            pedigree_data=pedigree_data,
            person_keys=self._person_keys,
            ordinal=self._ordinal,
        )
        losses = [n for n in families._notes if not (notes and n.code == _EMPTY_FAMILIES)]
        families._notes = (*self._notes, *notes, *losses)
        return families


@dataclass(frozen=True, eq=False)
class Overview:
    """What `Families` display: a table with a row for each role, and notes.

    Attributes:
        frequencies: How many families have 0, 1, 2, ... members in each role. It is empty for a
            pedigree that its nuclear families would describe badly.
        pedigree: The counts of the pedigree that the families come from, which are shown first.
        advice: The calls that suit that pedigree.
    """

    n_families: int
    frequencies: Mapping[str, Ints]
    traits: Mapping[str, Sequence[str]]
    notes: Sequence[Note]
    pedigree: PedigreeOverview | None = None
    advice: str = ""

    def text(self) -> str:
        """The overview as plain text."""
        title, *lines = self._heading()
        lines += self.pedigree.text() if self.pedigree else []
        if self.frequencies:
            lines += [""] * bool(self.pedigree) + text_table(self._rows(3), right=(1, 2))
        return "\n".join([f"<mfam.Families: {title}>", *lines, *note_lines(self.notes)])

    def html(self) -> str:
        """The overview as a fragment of HTML, in which the user's names are escaped."""
        tables = self.pedigree.html() if self.pedigree else ""
        tables += html_table(self._rows(6), right=(1, 2)) if self.frequencies else ""
        return framed(self._heading(), not_yet_shown(self.notes), tables)

    def _heading(self) -> list[str]:
        if self.pedigree is None:
            return [counted(self.n_families, "family", "families")]
        nuclear = f"; {counted(self.n_families, 'nuclear family', 'nuclear families')}"
        title = f"Pedigree of {self.pedigree.title}{nuclear * bool(self.frequencies)}"
        return [title, *self.pedigree.lines, self.advice]

    def _rows(self, most_traits: int) -> list[list[str]]:
        rows = [["role", "people", "families", "size", "traits"]]
        for role, frequency in self.frequencies.items():
            sizes = np.flatnonzero(frequency[1:]) + 1
            families, people = int(frequency[sizes].sum()), int(frequency[sizes] @ sizes)
            spread = f"{sizes[0]}-{sizes[-1]}, mean {people / families:.2f}"
            size = str(sizes[0]) if len(sizes) == 1 else spread
            traits = listing(self.traits[role], most_traits)
            rows.append([role, f"{people:,}", f"{families:,}", size, traits])
        return rows
