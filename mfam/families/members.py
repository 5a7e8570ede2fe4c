"""The people who hold one role."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from mfam._typing import Bools, Floats, Ints

Covariate: TypeAlias = "Floats | pd.Categorical"


@dataclass(frozen=True, eq=False)
class Members:
    """A row per person, in any order. The arrays belong to mfam and are never written to.

    Attributes:
        family: Each person's position in the families' IDs.
        traits: The names of the columns of `values`.
        values: People by traits; finite, or NaN where a value is missing.
        covariates: Floats with NaN for missing, or a categorical with text levels.
    """

    family: Ints
    traits: tuple[str, ...]
    values: Floats
    covariates: Mapping[str, Covariate] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.family)

    @cached_property
    def missing(self) -> Bools | None:
        """Which values are missing, or None where none is."""
        if not len(self) or not np.isnan(self.values.min()):
            return None
        return np.isnan(self.values)

    @property
    def largest_size(self) -> int:
        """The most of these people in one family."""
        return int(np.bincount(self.family).max(initial=0))

    def take(self, people: Ints | Bools) -> "Members":
        """Some of the people."""
        covariates = {name: column[people] for name, column in self.covariates.items()}
        return Members(self.family[people], self.traits, self.values[people], covariates)

    def with_traits(self, traits: Sequence[str]) -> "Members":
        """Some of the traits, in the order given."""
        if tuple(traits) == self.traits:
            return self
        position = {trait: index for index, trait in enumerate(self.traits)}
        columns = [position[trait] for trait in traits]
        return replace(self, traits=tuple(traits), values=self.values[:, columns])


def has_value(values: Floats, axis: int = 1) -> Bools:
    """Which people have some trait; or, along axis 0, which traits somebody has."""
    return ~np.asarray(np.isnan(values).all(axis=axis))


def concatenate(groups: Sequence[Members]) -> Members:
    """Stack people who have the same traits. A covariate that some lack is missing for them."""
    traits = groups[0].traits
    frame = pd.concat(
        [pd.DataFrame(dict(group.covariates), index=range(len(group))) for group in groups]
    )
    covariates: dict[str, Covariate] = {
        str(name): column.to_numpy() if column.dtype == float else pd.Categorical(column)
        for name, column in frame.items()
    }
    return Members(
        np.concatenate([group.family for group in groups]),
        traits,
        np.concatenate([group.with_traits(traits).values for group in groups]),
        covariates,
    )
