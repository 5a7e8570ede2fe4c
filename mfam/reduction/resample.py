"""Bootstrap samples of whole families, or of whole clusters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from mfam._errors import InputError
from mfam._typing import Ints
from mfam.reduction.study import ReducedStudy


class _Groups:
    """The items of each group, ready to be listed for any sequence of groups."""

    def __init__(self, group: Ints, n_groups: int) -> None:
        self.order = np.argsort(group, kind="stable")
        self.sizes = np.bincount(group, minlength=n_groups)
        self.first = np.cumsum(self.sizes) - self.sizes

    def items(self, groups: Ints) -> tuple[Ints, Ints]:
        """The items of those groups, and for each the place of its group in `groups`."""
        sizes = self.sizes[groups]
        place = np.repeat(np.arange(len(groups)), sizes)
        offset = np.arange(len(place)) - (np.cumsum(sizes) - sizes)[place]
        return self.order[self.first[groups][place] + offset], place


def resamples(study: ReducedStudy, rng: np.random.Generator) -> Iterator[tuple[ReducedStudy, Ints]]:
    """Endless bootstrap samples, each with the families that it is made of."""
    study.need_people("The bootstrap")
    n_families, cluster = len(study), study.cluster
    roles = {role: _Groups(group.family, n_families) for role, group in study.members.items()}
    cluster = np.arange(n_families) if cluster is None else cluster
    clusters = _Groups(cluster, int(cluster.max()) + 1)
    if len(clusters.sizes) < 3:
        raise InputError(f"The bootstrap needs at least 3 clusters, not {len(clusters.sizes)}.")
    while True:
        families, _ = clusters.items(rng.integers(len(clusters.sizes), size=len(clusters.sizes)))
        members = {}
        for role, groups in roles.items():
            people, family = groups.items(families)
            members[role] = replace(study.members[role].take(people), family=family)
        yield ReducedStudy(pd.RangeIndex(len(families)), members, study.covariates), families
