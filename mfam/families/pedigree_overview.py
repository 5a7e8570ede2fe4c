"""The display of a pedigree: its people, generations, inbreeding, and pairs by relationship."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mfam._display import html_table, text_table
from mfam._errors import InputError, counted
from mfam.families.pedigree_data import PedigreeData
from mfam.pedigree.additive import mean_inbreeding
from mfam.pedigree.generations import generations
from mfam.pedigree.kernels import Paths
from mfam.pedigree.kinds import kinds

#: The relationships that lie within a nuclear family.
_NUCLEAR = ("spouse", "parent", "sib", "mz_twin")
#: The most people for whom a display works out inbreeding. All else in it takes linear time.
_MOST_FOR_INBREEDING = 200_000


@dataclass(frozen=True, eq=False)
class PedigreeOverview:
    """The counts that describe a pedigree.

    Attributes:
        title: The numbers of people, in all and measured.
        lines: Sentences on its depth, its parents and its inbreeding.
        pairs: The number of pairs of measured people in each relationship that has any.
    """

    title: str
    lines: Sequence[str]
    pairs: Mapping[str, int]

    @classmethod
    def of(cls, data: PedigreeData) -> "PedigreeOverview":
        """Count the people and the pairs of a pedigree, without listing any pair."""
        pedigree, measured = data.pedigree, data.people.person_numbers
        title = f"{counted(len(pedigree), 'individual')}, {len(measured):,} measured"
        if data.people.records is not None:
            title += f" in {counted(len(data.people.records), 'record')}"
        fathers, mothers = (len(np.unique(p[p >= 0])) for p in (pedigree.father, pedigree.mother))
        founders = int((np.maximum(pedigree.father, pedigree.mother) < 0).sum())
        parents = f"{counted(fathers, 'father')} and {counted(mothers, 'mother')}"
        lines = [f"{counted(founders, 'founder')}, {parents}."]
        if n_sires := len(np.setdiff1d(pedigree.father[measured], -1)):
            n_dams = len(np.setdiff1d(pedigree.mother[measured], -1))
            if (n_sires, n_dams) != (fathers, mothers):
                lines[0] += (
                    f" The measured have {counted(n_sires, 'father')} and "
                    f"{counted(n_dams, 'mother')}."
                )
        paths, ones, pairs = Paths(pedigree, data.sex, measured), np.ones(len(measured)), {}
        for kind in kinds():
            n_paths = (paths.kernel(kind) @ ones).sum()
            if n_pairs := round(n_paths if kind.ordered else n_paths / 2):
                pairs[kind.name] = n_pairs
        ranked = dict(sorted(pairs.items(), key=lambda item: -item[1]))
        return cls(title, [_depth_and_inbreeding(data), *lines], ranked)

    @property
    def mostly_nuclear(self) -> bool:
        """Whether nuclear families hold at least half of the pairs of relatives."""
        return 2 * sum(self.pairs.get(name, 0) for name in _NUCLEAR) >= sum(self.pairs.values())

    def text(self) -> list[str]:
        """The table of pairs, as lines of plain text."""
        return text_table(self._rows, right=(1,)) if self.pairs else []

    def html(self) -> str:
        """The table of pairs, as HTML."""
        return html_table(self._rows, right=(1,)) if self.pairs else ""

    @property
    def _rows(self) -> list[list[str]]:
        return [["relationship", "measured pairs"], *([k, f"{n:,}"] for k, n in self.pairs.items())]


def _depth_and_inbreeding(data: PedigreeData) -> str:
    try:
        depth = int(generations(data.pedigree).max()) + 1
    except InputError as error:
        return str(error)
    opening = counted(depth, "generation")
    if len(data.pedigree) > _MOST_FOR_INBREEDING:
        return f"{opening}; inbreeding is left for a fit to work out."
    if inbreeding := mean_inbreeding(data.pedigree, data.people.person_numbers):
        return f"{opening}; mean inbreeding about {inbreeding:.2g}, in a sample of the measured."
    return f"{opening}; no inbreeding in a sample of the measured."
