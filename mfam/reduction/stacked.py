"""Many small studies at once, each made of a few traits and the people who have all of them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from mfam._linalg import RANK_TOLERANCE, divide, group_sums
from mfam._stacks import agreed, dot, rows_at, side_by_side
from mfam._typing import Floats, Ints
from mfam.reduction.rows import Deviations, RoleRows, Rows
from mfam.reduction.study import ReducedStudy


class StackedStudy(ReducedStudy):
    """What `ReducedStudy.restricted` gives for each study, as the rows of one stack.

    Everyone keeps a row in every study, and it is zero where they lack one of its traits.

    Args:
        chosen: Each role's traits, on (trait, study).
    """

    def __init__(self, whole: ReducedStudy, chosen: Mapping[str, Ints]) -> None:
        members = {role: whole.members[role] for role in chosen}
        super().__init__(whole.ids, members, whole.covariates, whole.cluster)
        self.whole, self.chosen = whole.filled, chosen

    @property
    def traits(self) -> dict[str, tuple[str, ...]]:
        """Those of the first study."""
        return {
            role: tuple(self.members[role].traits[trait] for trait in own[:, 0])
            for role, own in self.chosen.items()
        }

    def removed(self, role: str) -> Floats:
        return self.whole.removed(role)[:, self.chosen[role]]

    @cached_property
    def by_family(self) -> Rows:
        with np.errstate(over="ignore", invalid="ignore"):
            roles = {role: self._rows(role) for role in self.chosen}
        return self._finite(Rows(np.ones((len(self), 1)), roles))

    def _rows(self, role: str) -> RoleRows:
        people, chosen = self.whole.people[role], self.chosen[role].T
        values, gaps = people.values.T[chosen].T, self.members[role].missing
        seen = np.ones_like(values[:, 0])
        if gaps is not None:
            seen -= gaps.T[chosen].any(axis=1).T
        size = group_sums(seen, people.family, len(self))
        n_people, inverse_size = size.sum(axis=0), divide(1.0, size)[:, None]

        def split(columns: Floats) -> tuple[Floats, Floats, Floats]:
            centre = divide(dot(seen, columns), n_people)
            columns = np.subtract(columns, centre, order="F")
            columns *= seen[:, None]
            means = group_sums(columns, people.family, len(self)) * inverse_size
            columns -= rows_at(means, people.family)
            columns *= seen[:, None]
            return centre, means, columns

        centre, means, deviations = split(values)
        _, between, within = split(people.design.columns[:, :, None])
        spread = (dot(between, between) + dot(within, within)).sum(axis=0)
        if not agreed(spread > RANK_TOLERANCE):
            between, within = between[:, :0], within[:, :0]
        design = side_by_side(np.sign(size)[:, None], between)
        own = Deviations(people.family, within, deviations, np.maximum(size - 1, 0))
        return RoleRows(size, design, means, centre, own)
