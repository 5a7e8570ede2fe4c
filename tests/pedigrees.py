"""Pedigrees of several shapes, and traits that are inherited through them."""

import numpy as np
import pandas as pd

import mfam
from mfam.pedigree.additive import RelationshipMatrix
from mfam.pedigree.links import Pedigree


class Population:
    """People added a group at a time, parents before children. Sex is 1 for male."""

    def __init__(self, rng):
        self.rng = np.random.default_rng(rng)
        self.father, self.mother, self.twin, self.sex = np.empty((4, 0), dtype=np.intp)
        self.measured = np.empty(0, dtype=bool)

    def __len__(self):
        return len(self.sex)

    def add(self, father, mother, sex=None, measured=1.0, twins=0.0):
        """A child for each father and mother. A share are identical twins of the one before."""
        n = len(father)
        new, twin = len(self) + np.arange(n), np.full(n, -1)
        sex = self.rng.integers(2, size=n) if sex is None else np.broadcast_to(sex, n).copy()
        sibs = (np.diff(father) == 0) & (np.diff(mother) == 0) & (np.arange(n - 1) % 2 == 0)
        first = np.flatnonzero(sibs & (self.rng.random(n - 1) < twins))
        twin[first] = twin[first + 1] = new[first]
        sex[first + 1] = sex[first]
        own = {"father": father, "mother": mother, "twin": twin, "sex": sex}
        for name, values in (own | {"measured": self.rng.random(n) < measured}).items():
            setattr(self, name, np.append(getattr(self, name), values))
        return new

    def founders(self, n, sex=None, measured=1.0):
        return self.add(np.full(n, -1), np.full(n, -1), sex, measured)

    @property
    def pedigree(self):
        return Pedigree(self.father, self.mother, self.twin)

    def traits(self, genetic, rng, household=None, phenotypic=None, copies=1):
        """Normal traits of variance 1 for everyone: independent `copies` of them, side by side."""
        genetic = np.atleast_2d(genetic)
        household = np.zeros_like(genetic) if household is None else np.atleast_2d(household)
        total = np.eye(len(genetic)) if phenotypic is None else phenotypic
        additive = RelationshipMatrix(self.pedigree, np.arange(len(self)))
        known = np.minimum(self.father, self.mother) >= 0
        key = np.where(known, self.father * len(self) + self.mother, -1 - np.arange(len(self)))
        home, width = pd.factorize(key)[0], copies * len(genetic)
        parts = [
            (additive.breeding_values(rng.standard_normal((additive.n_nodes, width))), genetic),
            (rng.standard_normal((home.max() + 1, width))[home], household),
            (rng.standard_normal((len(self), width)), total - genetic - household),
        ]
        values = 0
        for noise, covariance in parts:
            scale, vectors = np.linalg.eigh(covariance)
            values += noise.reshape(-1, len(scale)) @ (vectors * np.sqrt(scale.clip(0))).T
        return values.reshape(len(self), width)

    def table(self, values, **covariates):
        """A row for each person, with IDs from 1 and 0 for an unknown parent."""
        links = {"id": np.arange(len(self)), "father": self.father, "mother": self.mother}
        columns = {name: people + 1 for name, people in links.items()}
        columns["sex"] = np.array(["female", "male", None])[self.sex]
        columns["twin"] = np.where(self.twin < 0, np.nan, self.twin + 1)
        values = np.where(self.measured[:, None], values, np.nan)
        columns |= {f"t{n}": column for n, column in enumerate(values.T)}
        return pd.DataFrame(columns | covariates)

    def families(self, values, **covariates):
        return read(self.table(values, **covariates), list(covariates))


def read(table, covariates=(), **options):
    traits = [name for name in table if name[0] == "t" and name[1:].isdigit()]
    return mfam.from_pedigree(
        table,
        id="id",
        father="father",
        mother="mother",
        sex="sex",
        twins="twin",
        traits=traits,
        covariates=covariates,
        **options,
    )


def human(n_pedigrees, rng=0, measured=0.9, twins=0.0):
    """Three generations from a founding couple. Most children marry, and a fifth of those twice."""
    people = Population(rng)
    couples = people.founders(n_pedigrees, 1, measured), people.founders(n_pedigrees, 0, measured)
    for last in (False, True):
        sizes = 1 + people.rng.poisson(1.6 if last else 3, len(couples[0]))
        children = people.add(*np.repeat(couples, sizes, axis=1), None, measured, twins)
        if not last:
            times = people.rng.choice(3, len(children), p=[0.15, 0.68, 0.17])
            married = np.repeat(children, times)
            partners = people.founders(len(married), 1 - people.sex[married], measured)
            couples = np.where(people.sex[married], [married, partners], [partners, married])
    return people


def sires(n_sires, rng=0, dams=16):
    """Unmeasured sires with unequal numbers of dams, who have one to four measured offspring."""
    people = Population(rng)
    sire = people.founders(n_sires, 1, measured=0)
    sire = np.repeat(sire, people.rng.integers(dams // 3, 2 * dams - dams // 3 + 1, n_sires))
    dam = people.founders(len(sire), 0, measured=0)
    people.add(*np.repeat([sire, dam], people.rng.integers(1, 5, len(dam)), axis=1))
    return people


def randomly_mated(size, generations, rng=0):
    """One population. Each child's parents are drawn at random from the generation before."""
    people = Population(rng)
    latest = people.founders(size, np.arange(size) % 2)
    for _ in range(generations - 1):
        parents = (people.rng.choice(latest[people.sex[latest] == sex], size) for sex in (1, 0))
        latest = people.add(*parents)
    return people


def closed(size, generations, rng=0, measured=0.9, twins=0.0):
    """One population, in which a fifth of the males sire each generation's litters of three."""
    people = Population(rng)
    latest = people.founders(size, np.arange(size) % 2, measured)
    for _ in range(generations - 1):
        males, females = (latest[people.sex[latest] == sex] for sex in (1, 0))
        males = people.rng.permutation(males)[: max(len(males) // 5, 2)]
        couples = [people.rng.choice(parents, size // 3) for parents in (males, females)]
        latest = people.add(*np.repeat(couples, 3, axis=1), None, measured, twins)
    return people
