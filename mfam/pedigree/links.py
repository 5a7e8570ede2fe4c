"""A pedigree as arrays of parents, with its sibships and its connected components."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from mfam._typing import Bools, Ints


class Sibships(NamedTuple):
    """The children of a pedigree, grouped into sibships.

    Attributes:
        children: The people who have a known parent.
        of_child: The sibship of each of those children.
        father: The father of each sibship, or -1 if he is unknown or its members differ in him.
        mother: The mother of each sibship, or -1 if she is unknown or its members differ in her.
    """

    children: Ints
    of_child: Ints
    father: Ints
    mother: Ints


@dataclass(frozen=True, eq=False)
class Pedigree:
    """People numbered from 0, in no special order: a child may come before its parents.

    Attributes:
        father: Each person's father, or -1.
        mother: Each person's mother, or -1. Among hermaphrodites she may be a father too.
        twin: A code that identical co-twins share, or -1. Co-twins have the same two parents.
    """

    father: Ints
    mother: Ints
    twin: Ints

    def __len__(self) -> int:
        return len(self.father)

    def sibship_codes(self, by: str, people: Ints) -> Ints:
        """The sibship of each of some people, numbered in order of first appearance.

        Args:
            by: What sibs share: their `"father"`; their `"mother"`; `"both"`; `"both_unordered"`,
                which also joins reciprocal crosses; or `"father_else_mother"`, where the mother
                stands in for an unknown father. Whoever lacks such a parent is alone.
        """
        father, mother = self.father[people], self.mother[people]
        if by == "both_unordered":
            father, mother = np.sort([father, mother], axis=0)
        if by in ("both", "both_unordered"):
            key = np.where(np.minimum(father, mother) < 0, -1, father * len(self) + mother)
        elif by == "father_else_mother":
            key = np.where(father < 0, mother, father)
        else:
            key = {"father": father, "mother": mother}[by]
        return pd.factorize(np.where(key < 0, -1 - np.arange(len(people)), key))[0]

    def sibships(self, by: str) -> Sibships:
        """Group children by both parents or by one. A child who lacks such a parent is alone."""
        children = np.flatnonzero((self.father >= 0) | (self.mother >= 0))
        of_child = self.sibship_codes(by, children)
        parents = []
        for parent in (self.father[children], self.mother[children]):
            shared = np.empty(of_child.max(initial=-1) + 1, dtype=np.intp)
            shared[of_child] = parent
            shared[of_child[shared[of_child] != parent]] = -1
            parents.append(shared)
        return Sibships(children, of_child, *parents)

    def is_parent(self) -> Bools:
        """Who has offspring."""
        return np.bincount(np.append(self.father, self.mother) + 1, minlength=len(self) + 1)[1:] > 0

    def is_founder(self) -> Bools:
        """Who has no known parent."""
        return np.maximum(self.father, self.mother) < 0

    def genomes(self) -> Ints:
        """A number for each person's genome: the person's, or that of the first identical twin."""
        genome, twins = np.arange(len(self)), np.flatnonzero(self.twin >= 0)
        _, first, group = np.unique(self.twin[twins], return_index=True, return_inverse=True)
        genome[twins] = twins[first][group]
        return genome

    def full_sibships(self) -> Ints:
        """A code that full sibs and identical twins share. Anybody else has one of their own."""
        sibships, code = self.sibships("both"), len(self) + np.arange(len(self))
        code[sibships.children] = sibships.of_child
        return code[self.genomes()]

    def with_ancestors(self, people: Ints | Bools) -> Bools:
        """Who is among some people or their ancestors."""
        found = np.zeros(len(self) + 1, dtype=bool)
        found[:-1][people] = found[-1] = True  # The last place answers for an unknown parent.
        newest = np.flatnonzero(found[:-1])
        while newest.size:
            parents = np.concatenate([self.father[newest], self.mother[newest]])
            newest = pd.unique(parents[~found[parents]])
            found[newest] = True
        return found[:-1]

    def among(self, people: Ints) -> "Pedigree":
        """The pedigree of some people, numbered in the order given. Other parents become -1."""
        number = np.full(len(self) + 1, -1)
        number[people] = np.arange(len(people))
        return Pedigree(number[self.father[people]], number[self.mother[people]], self.twin[people])

    def with_mothers(self, individuals: Ints) -> "Pedigree":
        """A pedigree in which each of some individuals has a mother: a new founder, if unknown."""
        genome = self.genomes()
        motherless = np.unique(genome[individuals][self.mother[individuals] < 0])
        new = np.full(len(self), -1)
        new[motherless] = len(self) + np.arange(len(motherless))
        mother, none = np.maximum(self.mother, new[genome]), np.full(len(motherless), -1)
        return Pedigree(*(np.append(links, none) for links in (self.father, mother, self.twin)))

    def connected(self, connection: Literal["weak", "strong"]) -> Ints:
        """Each person's "weak" or "strong" component, with links from children to parents."""
        parents = np.column_stack([self.father, self.mother])
        child, side = np.nonzero(parents >= 0)
        return components(child, parents[child, side], len(self), connection)

    def own_ancestors(self) -> Ints:
        """The people who descend from themselves. A valid pedigree has none."""
        everyone = np.arange(len(self))
        if (np.maximum(self.father, self.mother) < everyone).all():
            return everyone[:0]
        component = self.connected("strong")
        in_cycle = np.bincount(component)[component] > 1
        return np.flatnonzero(in_cycle | (self.father == everyone) | (self.mother == everyone))


def components(
    start: Ints, end: Ints, n_nodes: int, connection: Literal["weak", "strong"] = "weak"
) -> Ints:
    """Each node's connected component, in the graph with edges from `start` to `end`."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = start.astype(np.int32), end.astype(np.int32)
    links = coo_array((np.ones(len(start)), ends), (n_nodes, n_nodes)).tocsr()
    return connected_components(links, connection=connection)[1].astype(np.intp)
