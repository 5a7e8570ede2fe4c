"""The generations of a pedigree: by depth of descent, and as they were probably born."""

import numpy as np
import pandas as pd

from mfam._errors import InputError
from mfam._typing import Ints
from mfam.pedigree.links import Pedigree

#: The longest line of descent. Each product with A takes a step for each generation.
_MOST_GENERATIONS = 1000


def generations(pedigree: Pedigree) -> Ints:
    """The length of each person's longest line of ancestors."""
    depth = np.append(np.zeros(len(pedigree), dtype=np.intp), -1)
    unsettled = np.arange(len(pedigree))
    for _ in range(_MOST_GENERATIONS):
        father, mother = pedigree.father[unsettled], pedigree.mother[unsettled]
        new_depth = 1 + np.maximum(depth[father], depth[mother])
        deeper = new_depth > depth[unsettled]
        unsettled = unsettled[deeper]
        depth[unsettled] = new_depth[deeper]
        if not unsettled.size:
            return depth[:-1]
    raise InputError(
        f"The pedigree has more than the limit of {_MOST_GENERATIONS:,} generations. Check that "
        "the columns of parents are the right ones, or leave out the earliest generations."
    )


def dated_generations(pedigree: Pedigree) -> Ints:
    """Each individual's generation, from 0, with those who married in beside their mates.

    A pedigree has no dates. A sibship is taken to be of the generation before its members' earliest
    offspring; or if they have none, of the one after its parents'. A founder is of the generation
    before its earliest offspring, not counting childless ones with another founder.
    """
    depth, sibship = generations(pedigree), pedigree.full_sibships()
    never = depth.max() + 1
    latest = np.full(len(pedigree) + 1, never)  # The last place answers for an unknown parent.
    generation = depth.copy()
    for step in range(depth.max(), -1, -1):
        here = np.flatnonzero(depth == step)
        bound = pd.Series(latest[here]).groupby(sibship[here]).transform("min").to_numpy()
        generation[here] = np.where(bound < never, bound, step)
        dated = here[(bound < never) | (step > 1)]
        for parent in (pedigree.father, pedigree.mother):
            np.minimum.at(latest, parent[dated], generation[dated] - 1)
    return generation
