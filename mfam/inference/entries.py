"""Sets of correlations, named by roles and by the positions of traits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfam._typing import Bools, Ints, Pair


class Slot(NamedTuple):
    """Some traits of one role, by their positions among that role's traits."""

    role: str
    trait: Ints


@dataclass(frozen=True, eq=False)
class Entries:
    """The correlations between trait i[e] of the first role and trait j[e] of the second.

    They belong to two different people, unless `same_person`: then they are the ordinary
    correlations between the traits of one role.

    With `log_variance` too, and i equal to j, they stand for the logarithms of those traits'
    variances. Such entries serve only to find covariances with the errors of other entries.
    """

    pair: Pair
    i: Ints
    j: Ints
    same_person: bool = False
    log_variance: bool = False

    @classmethod
    def distinct(
        cls, pair: Pair, traits: Mapping[str, Sequence[str]], cross_traits: bool = True
    ) -> "Entries":
        """Each correlation of a block once, or only those between traits of one name."""
        first, second = traits[pair[0]], traits[pair[1]]
        if not cross_traits:
            position = {trait: j for j, trait in enumerate(second)}
            shared = [(i, position[trait]) for i, trait in enumerate(first) if trait in position]
            return cls(pair, *np.array(shared, dtype=np.intp).reshape(-1, 2).T)
        if pair[0] == pair[1]:
            return cls(pair, *np.triu_indices(len(first)))
        return cls(pair, *np.indices((len(first), len(second))).reshape(2, -1))

    def __len__(self) -> int:
        return len(self.i)

    def __getitem__(self, index: Ints | Bools | slice) -> "Entries":
        return replace(self, i=self.i[index], j=self.j[index])

    @property
    def key(self) -> tuple[object, ...]:
        """A hashable value that equal entries share."""
        return self.pair, self.same_person, self.log_variance, self.i.tobytes(), self.j.tobytes()

    @property
    def slots(self) -> tuple[Slot, Slot]:
        """The role and the traits of the first and of the second variable of the correlations."""
        return Slot(self.pair[0], self.i), Slot(self.pair[1], self.j)

    @property
    def intraclass(self) -> bool:
        """Whether both variables are in one role."""
        return self.pair[0] == self.pair[1]

    @property
    def same_trait_intraclass(self) -> Bools:
        """Which entries are between sibs on one trait."""
        return np.asarray((self.i == self.j) & self.intraclass)
