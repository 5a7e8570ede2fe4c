"""The relatives and the groups among a mixed model's records, on which its fit is judged."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mfam._linalg import divide
from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Members, as_levels
from mfam.families.pedigree_data import GENERATION, PedigreeData
from mfam.families.reshaping import shared_code
from mfam.families.role_names import TWIN_ORDER, ZYGOSITY
from mfam.mixed.roles import roles_tell_links, sexes_of, with_twins_apart
from mfam.mixed.score_tests import Covariance
from mfam.pedigree.generations import dated_generations
from mfam.pedigree.kernels import Kernel, Paths
from mfam.pedigree.kinds import Kind
from mfam.pedigree.links import Pedigree
from mfam.pedigree.sparse import Sparse, selector

#: A comparison needs so many pairs, or individuals.
FEWEST = 10
IDENTICAL, FRATERNAL, SPOUSES = "MZ twins", "DZ twins", "spouses"
FOUNDERS = "late founders"
#: The name of each relationship, from the closest down.
_RELATIVES = {
    Kind("mz_twin"): IDENTICAL,
    Kind("sib"): "full sibs",
    Kind("parent", "maternal"): "mother-offspring",
    Kind("parent", "paternal"): "father-offspring",
    Kind("half_sib", "maternal"): "maternal half-sibs",
    Kind("half_sib", "paternal"): "paternal half-sibs",
    Kind("grandparent"): "grandparent-grandchild",
    Kind("avuncular"): "avuncular",
    Kind("cousin"): "cousins",
    Kind("spouse"): SPOUSES,
}
_PLAINER = {
    "mother-offspring, like sex": "mother-daughter",
    "mother-offspring, unlike sex": "mother-son",
    "father-offspring, like sex": "father-son",
    "father-offspring, unlike sex": "father-daughter",
}
#: The relationships in which pairs of like sex stand apart from the others.
_BY_SEX = ("sib", "parent", "half_sib")
#: More generations than this are taken in as many runs; and a covariate with more levels than this
#: is no grouping.
_MOST_GENERATIONS, _MOST_LEVELS = 5, 12


@dataclass(frozen=True, eq=False)
class Relatives:
    """The pairs in one relationship. With `@` it is their symmetric kernel among the records.

    Attributes:
        relationship: Its name, without the sexes.
        sexes: "like sex", "unlike sex" or "sex unknown"; or "", if it has all of those.
        kernel: Among the individuals.
        records: On (record, individual); or None, if each individual is one record.
    """

    relationship: str
    sexes: str
    kind: Kind
    kernel: Kernel
    records: Sparse | None

    @property
    def name(self) -> str:
        """Such as "full sibs, like sex"."""
        name = ", ".join(filter(None, [self.relationship, self.sexes]))
        return _PLAINER.get(name, name)

    def count(self, chosen: Bools) -> int:
        """The number of pairs among the individuals who have some records."""
        has = chosen.astype(float)
        has = has if self.records is None else np.sign(self.records.T @ has)
        return round(float(has @ (self.kernel @ has)) / (1 if self.kind.ordered else 2))

    @cached_property
    def n_pairs(self) -> int:
        """The number of pairs in all."""
        return self.count(np.ones(len(self), dtype=bool))

    def __len__(self) -> int:
        return int((self.kernel.left if self.records is None else self.records).shape[0])

    def times(self, values: Floats, transposed: bool = False) -> Floats:
        """For each record at a pair's first end, the sum of the values at its second; or back."""
        kernel = self.kernel.transposed if transposed else self.kernel
        if self.records is None:
            return kernel @ values
        return np.asarray(self.records @ (kernel @ (self.records.T @ values)))

    def __matmul__(self, values: Floats) -> Floats:
        forward = self.times(values)
        return forward + self.times(values, transposed=True) if self.kind.ordered else forward


@dataclass(frozen=True, eq=False)
class _Centred:
    """A kernel of the deviations from some groups' means. `groups` is on (record, group)."""

    kernel: Relatives
    groups: Sparse

    def __matmul__(self, values: Floats) -> Floats:
        return self._less_means(self.kernel @ self._less_means(values))

    def _less_means(self, values: Floats) -> Floats:
        sizes = self.groups.T @ np.ones((len(values), 1))
        return np.asarray(values - self.groups @ divide(self.groups.T @ values, sizes))


@dataclass(frozen=True, eq=False)
class Grouping:
    """Some groups of records.

    Attributes:
        covariate: The name by which `mixed_model` knows them; or None, if it has none.
        members: 0 or 1, on (record, group).
    """

    covariate: str | None
    names: list[str]
    members: Floats

    @property
    def level(self) -> Ints:
        """Each record's group, or -1."""
        return np.where(self.members.any(axis=1), self.members.argmax(axis=1), -1)


class Comparisons:
    """The relatives and the groups that have enough of some records."""

    def __init__(self, data: PedigreeData, records: Members) -> None:
        self._data, self._records = data, records
        self._individual, self._individuals = pd.factorize(records.person_numbers)
        self._first = np.unique(self._individual, return_index=True)[1]
        self.has_links = data.role_covariate is None or roles_tell_links(records, data)

    @cached_property
    def sexes(self) -> Grouping | None:
        """The two sexes, if most individuals have one."""
        name, sexes = sexes_of(self._records, self._data)
        sexes = sexes.set_categories(sexes.categories.drop("unknown", errors="ignore"))
        found = self._grouping(name, sexes)
        is_usual = found and len(found.names) == 2 and found.members.sum() > len(sexes) / 2
        return found if is_usual else None

    @cached_property
    def relatives_by_sex(self) -> list[Relatives]:
        """The `relatives`, with like sex apart from unlike in the closer ones."""
        parts = (part for pairs in self.relatives for part in self._by_sex(pairs))
        return [pairs for pairs in parts if pairs.n_pairs >= FEWEST]

    @cached_property
    def relatives(self) -> list[Relatives]:
        """The relationships, from the closest down."""
        if not self.has_links:
            return []
        pedigree, individuals = self._data.pedigree, self._individuals
        paths, is_parent = Paths(pedigree, self._data.sex, individuals), pedigree.is_parent()
        absent = [] if is_parent[individuals].any() else ["parent", "grandparent", "spouse"]
        absent += [] if (is_parent & ~pedigree.is_founder()).any() else ["avuncular", "cousin"]
        absent += [] if (pedigree.twin >= 0).any() else ["mz_twin"]
        absent += [] if _has_half_sibs(pedigree) else ["half_sib"]
        repeats = len(individuals) < len(self._records)
        records = selector(self._individual, len(individuals)) if repeats else None
        whole = [
            Relatives(name, "", kind, paths.kernel(kind), records)
            for kind, name in _RELATIVES.items()
            if kind.relationship not in absent
        ]
        parts = (part for pairs in whole for part in self._by_birth(pairs))
        return [pairs for pairs in parts if pairs.n_pairs >= FEWEST]

    def tested(self, pairs: Relatives) -> Covariance:
        """The departure in which a relationship has a correlation of its own.

        Selected parents are all alike in being selected, so spouses are taken about the means of
        their generation's fathers and mothers.
        """
        if pairs.relationship != SPOUSES:
            return Covariance(pairs)
        is_father, is_mother = (
            pairs.times(np.ones(len(pairs)), back) > 0 for back in (False, True)
        )
        group = np.where(is_father | is_mother, 2 * self._generation + is_father, -1)
        return Covariance(_Centred(pairs, selector(group, group.max() + 1)))

    @cached_property
    def _generation(self) -> Ints:
        return dated_generations(self._data.pedigree)[self._records.person_numbers]

    def _by_birth(self, pairs: Relatives) -> list[Relatives]:
        """Fraternal twins apart from other sibs."""
        if self._data.birth is None or pairs.kind != Kind("sib"):
            return [pairs]
        is_twin, kernel = self._data.birth[self._individuals] >= 0, pairs.kernel
        if is_twin.all():
            return [replace(pairs, relationship=FRATERNAL)]
        twins = replace(pairs, relationship=FRATERNAL, kernel=kernel.between(is_twin, is_twin))
        return [twins, replace(pairs, kernel=kernel.involving(~is_twin))]

    def _by_sex(self, pairs: Relatives) -> list[Relatives]:
        """Like sex apart from unlike, if there are enough of each."""
        if self.sexes is None or pairs.kind.relationship not in _BY_SEX:
            return [pairs]
        one, other = self.sexes.members[self._first].T > 0
        kernel = pairs.kernel
        kernels = {
            "like sex": kernel.between(one, one) + kernel.between(other, other),
            "unlike sex": kernel.between(one, other) + kernel.between(other, one),
        }
        if not (one | other).all():
            kernels["sex unknown"] = kernel.involving(~one & ~other)
        parts = [replace(pairs, sexes=name, kernel=k.trimmed()) for name, k in kernels.items()]
        return parts if min(part.n_pairs for part in parts[:2]) >= FEWEST else [pairs]

    @cached_property
    def groupings(self) -> list[Grouping]:
        """The groups, by sex, role, zygosity, twin order and generation; and the late founders."""
        return [grouping for grouping in self._groupings() if grouping is not None]

    def _groupings(self) -> Iterator[Grouping | None]:
        data, covariates, person = (
            self._data,
            self._records.covariates,
            self._records.person_numbers,
        )
        yield self.sexes
        if data.role_covariate is not None:
            roles = with_twins_apart(covariates[data.role_covariate], data.pedigree.twin[person])
            yield self._grouping(data.role_covariate, roles)
        for name in ("role", ZYGOSITY, TWIN_ORDER):
            if name in covariates and name != data.role_covariate:
                yield self._grouping(name, as_levels(covariates[name]))
        if data.role_covariate is None:
            dated = self._generation
            generation = as_levels(covariates.get(GENERATION, (dated + 1).astype(float)))
            yield self._group(IDENTICAL, data.pedigree.twin[person] >= 0)
            yield self._grouping(GENERATION, _in_runs(generation))
            yield self._group(FOUNDERS, data.pedigree.is_founder()[person] & (dated > 0))

    def _grouping(self, covariate: str, levels: pd.Categorical) -> Grouping | None:
        sizes = np.bincount(levels.codes[self._first] + 1, minlength=len(levels.categories) + 1)
        kept: Ints = np.flatnonzero(sizes[1:] >= FEWEST)
        if not 2 <= len(kept) <= _MOST_LEVELS:
            return None
        names = [f"{covariate} {level}" for level in levels.categories[kept]]
        return Grouping(covariate, names, (levels.codes[:, None] == kept) * 1.0)

    def _group(self, name: str, members: Bools) -> Grouping | None:
        size = members[self._first].sum()
        is_enough = FEWEST <= size <= len(self._first) - FEWEST
        return Grouping(None, [name], members[:, None].astype(float)) if is_enough else None


def _has_half_sibs(pedigree: Pedigree) -> bool:
    """Whether some parent has offspring with several mates, or with one who is not known."""
    father, mother = pedigree.father, pedigree.mother
    return any(
        (shared_code(own[own >= 0], mate[own >= 0], len(pedigree))[own[own >= 0]] < 0).any()
        or (mate[own >= 0] < 0).any()
        for own, mate in ((father, mother), (mother, father))
    )


def _in_runs(generations: pd.Categorical) -> pd.Categorical:
    """Generations in a few runs of consecutive ones, such as "1-20"."""
    generations = generations.remove_unused_categories()
    if len(generations.categories) <= _MOST_GENERATIONS:
        return generations
    runs = np.array_split(generations.categories.to_numpy(), _MOST_GENERATIONS)
    names = ["-".join(dict.fromkeys([run[0], run[-1]])) for run in runs]
    run = np.append(np.repeat(np.arange(len(runs)), list(map(len, runs))), -1)
    return pd.Categorical.from_codes(run[generations.codes], pd.Index(names, dtype=object))
