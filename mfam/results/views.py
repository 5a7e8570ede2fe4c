"""From the roles and traits that a user names to entries, and back to labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from mfam._errors import InputError, choose, listing
from mfam._typing import Floats, Ints, Pair
from mfam.inference.entries import Entries

#: A block, by two roles or by its printed name; or one entry of it, with two traits after that.
Which: TypeAlias = Sequence[str]
Traits: TypeAlias = Mapping[str, Sequence[str]]


@dataclass(frozen=True, eq=False)
class View:
    """A block or an entry as the user asked for it.

    Attributes:
        pair: The roles, in the user's order.
        entries: Its distinct correlations, with the roles in the fit's order.
        index: The place in `entries` of each cell.
        labels: The traits along each of the cells' dimensions.
        whole: Whether `entries` are all those of their block.
        title: The block's printed name.
    """

    pair: Pair
    entries: Entries
    index: Ints
    labels: Mapping[str, Sequence[str]]
    whole: bool
    title: str

    @classmethod
    def of(
        cls,
        which: Which,
        traits: Traits,
        cross_traits: bool = True,
        blocks: Mapping[str, Pair] | None = None,
    ) -> "View":
        """Check the names, and find the entries. `blocks` are those with names of their own."""
        which = spelled_out(which, traits, blocks or {})
        a, b = (choose("role", role, traits) for role in which[:2])
        title = next((name for name, ends in (blocks or {}).items() if ends == (a, b)), f"{a}-{b}")
        roles = list(traits)
        step = 1 if roles.index(a) <= roles.index(b) else -1
        ordered = (a, b) if step == 1 else (b, a)
        if len(which) == 4:
            if not cross_traits and which[2] != which[3]:
                raise InputError("This fit has no cross-trait correlations: cross_traits=False.")
            cell = [
                traits[role].index(choose(f"trait of {role!r}", trait, traits[role]))
                for role, trait in zip((a, b), which[2:], strict=True)
            ]
            i, j = sorted(cell) if a == b else cell[::step]
            return cls(
                (a, b),
                Entries(ordered, np.array([i]), np.array([j])),
                np.array(0),
                {},
                False,
                title,
            )
        entries = Entries.distinct(ordered, traits, cross_traits)
        places = np.arange(len(entries))
        if not cross_traits:
            return cls(
                (a, b),
                entries,
                places,
                {"trait": [traits[ordered[0]][i] for i in entries.i]},
                True,
                title,
            )
        index = np.empty((len(traits[ordered[0]]), len(traits[ordered[1]])), dtype=np.intp)
        index[entries.i, entries.j] = places
        if a == b:
            index[entries.j, entries.i] = places
        return cls(
            (a, b),
            entries,
            index.T if step < 0 else index,
            {"trait_a": traits[a], "trait_b": traits[b]},
            True,
            title,
        )

    @property
    def flipped(self) -> bool:
        """Whether the user named the later role first."""
        return self.pair != self.entries.pair

    @property
    def cells(self) -> Entries:
        """An entry for each cell, in the order of `index.ravel()`."""
        return self.entries[self.index.ravel()]

    def name(self, traits: Traits) -> str:
        """The block or entry, for a sentence."""
        return self.title if self.whole else parameter_names(self.entries, traits)[0]

    def aligned(self, other: "View") -> "View":
        """This view's cells in the order of another view, which must have the same traits."""
        if list(self.labels) != list(other.labels):
            raise InputError("Set a block against a block, or an entry against an entry.")
        index = self.index
        for axis, (present, wanted) in enumerate(
            zip(self.labels.values(), other.labels.values(), strict=True)
        ):
            if differing := set(present) ^ set(wanted):
                raise InputError(
                    f"Only one of the blocks {other.pair} and {self.pair} has "
                    f"{listing(sorted(differing))}. Name single entries, or select the same traits."
                )
            place = {trait: position for position, trait in enumerate(present)}
            index = index.take([place[trait] for trait in wanted], axis=axis)
        return replace(self, index=index, labels=other.labels)

    def per_entry(self, values: ArrayLike, what: str) -> Floats:
        """One value, or an array in the shape of the cells, as a value for each entry."""
        try:
            if isinstance(values, xr.DataArray) and set(values.dims) == set(self.labels):
                values = values.sel({d: list(t) for d, t in self.labels.items()}).transpose(
                    *self.labels
                )
            cells = np.array(values, dtype=float)
            if cells.shape not in ((), self.index.shape):
                raise ValueError(f"its shape is {cells.shape}")
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{what} must be a number or an array of shape {self.index.shape}: {error}."
            ) from None
        by_entry = np.empty(len(self.entries))
        by_entry[self.index] = cells
        if not np.allclose(by_entry[self.index], cells, equal_nan=True):
            raise InputError(f"{what} must be symmetric, as an intraclass block is.")
        return by_entry

    def dataset(
        self,
        variables: Mapping[str, NDArray[Any]],
        attrs: Mapping[str, Any],
        leading: Mapping[str, Sequence[Any]] | None = None,
    ) -> xr.Dataset:
        """Label values that stand in the order of the cells, after any `leading` dimensions."""
        coords = {dim: list(labels) for dim, labels in {**(leading or {}), **self.labels}.items()}
        dims, shape = tuple(coords), tuple(map(len, coords.values()))
        data = {name: (dims, values.reshape(shape)) for name, values in variables.items()}
        return xr.Dataset(data, coords, dict(attrs))


def block_names(traits: Traits, blocks: Mapping[str, Pair]) -> list[tuple[str, Pair]]:
    """Every block's printed name, with its roles. `blocks` are those with names of their own."""
    return list(blocks.items()) or [(f"{a}-{b}", (a, b)) for a in traits for b in traits]


def spelled_out(which: Which, traits: Traits, blocks: Mapping[str, Pair]) -> Sequence[str]:
    """Two roles, and any two traits, in place of a block's printed name."""
    parts = [which] if isinstance(which, str) else which
    if not isinstance(parts, Sequence) or not 1 <= len(parts) <= 4:
        raise InputError(
            "Name a block by two roles, such as ('mother', 'child') or 'mother-child', or an entry "
            f"by two roles and their two traits; not by {which!r}."
        )
    if len(parts) % 2 == 0:
        return parts
    named = block_names(traits, blocks)
    choose("block", parts[0], dict(named))
    matches = [pair for name, pair in named if name == parts[0]]
    if len(matches) > 1:
        raise InputError(f"{parts[0]!r} could be {matches[0]} or {matches[1]}. Name the two roles.")
    return (*matches[0], *parts[1:])


def parameter_names(entries: Entries, traits: Traits) -> list[str]:
    """A name for each entry, such as `mother[height]~son[weight]`."""
    a, b = entries.pair
    return [
        f"{a}[{traits[a][i]}]~{b}[{traits[b][j]}]"
        for i, j in zip(entries.i.tolist(), entries.j.tolist(), strict=True)
    ]
