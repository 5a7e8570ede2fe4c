"""Simulated families."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mfam._errors import InputError, choose
from mfam._linalg import group_means
from mfam._typing import Floats, Ints, Seed
from mfam.design.model import Model
from mfam.design.sizes import AnySizes, Sizes, as_sizes
from mfam.families.container import Families
from mfam.families.members import Members
from mfam.inference.information import Strata
from mfam.reduction.patterns import group_by_pattern


def simulate(
    model: Model,
    sizes: AnySizes,
    n_families: int | None = None,
    *,
    distribution: str = "normal",
    df: float = 6.0,
    rng: Seed = None,
) -> Families:
    """Draw families with zero means, unit variances and the model's correlations.

    Args:
        model: The correlations.
        sizes: A `Sizes`, or anything that `Sizes.given` takes.
        n_families: How many; by default, as many as the sizes list.
        distribution: `"normal"`; `"t"`, where a whole family is multivariate t; or `"skewed"`,
            where the effects of families and of people are standardised chi-squares.
        df: The degrees of freedom of the t (above 2) or of the chi-square.
        rng: A seed or generator.

    Examples:
        >>> from mfam import design
        >>> model = design.Model({("child", "child"): 0.4})
        >>> len(design.simulate(model, design.Sizes.brass("us"), 50, rng=1))
        50
    """
    sizes = as_sizes(sizes)
    return Simulator(model, sizes, distribution, df)(
        sizes._number(n_families), np.random.default_rng(rng)
    )


@dataclass
class Simulator:
    """A checked recipe, for drawing many studies."""

    model: Model
    sizes: Sizes
    distribution: str
    df: float

    def __post_init__(self) -> None:
        choose("distribution", self.distribution, ("normal", "t", "skewed"))
        if not (least := 2 if self.distribution == "t" else 0) < self.df < np.inf:
            raise InputError(f"df must be finite and above {least}, not {self.df!r}.")
        self.model._strata(self.sizes._by_role, self.sizes._probability)
        components = self.model._components
        self._has_family_effect = np.linalg.eigvalsh(components.between)[0] > -1e-10
        if self.distribution == "skewed" and not self._has_family_effect:
            raise InputError(
                "Skewed traits are a family's effect plus a person's, and these correlations are "
                "possible only for small families, so no family effect has them."
            )
        self._between = _square_root(components.between)
        self._within = {
            r: _square_root(components.within[s, s]) for r, s in components.spans.items()
        }

    def __call__(self, n_families: int, rng: np.random.Generator) -> Families:
        """One study."""
        table = self.sizes._draw(n_families, rng)
        sizes = {role: table[:, self.sizes.roles.index(role)] for role in self.model.roles}
        shared = self._noise(rng, n_families, len(self._between))
        shared = shared @ self._between if self._has_family_effect else self._means(shared, sizes)
        stretch = np.ones(n_families)
        if self.distribution == "t":
            stretch = np.sqrt((self.df - 2) / rng.chisquare(self.df, n_families))
        members = {}
        for role, size in sizes.items():
            family = np.repeat(np.arange(n_families), size)
            own = self._noise(rng, len(family), len(self._within[role])) @ self._within[role]
            if not self._has_family_effect:
                own -= group_means(own, family, size)[family]
            values = (shared[family, self.model._components.spans[role]] + own) * stretch[
                family, None
            ]
            members[role] = Members(family, self.model.traits[role], values)
        return Families(
            members, pd.RangeIndex(1, n_families + 1), notes=["These data are simulated."]
        )

    def _noise(self, rng: np.random.Generator, *shape: int) -> Floats:
        if self.distribution == "skewed":
            return (rng.chisquare(self.df, shape) - self.df) / float(np.sqrt(2 * self.df))
        return rng.standard_normal(shape)

    def _means(self, noise: Floats, sizes: dict[str, Ints]) -> Floats:
        """Families' means drawn directly, which works even where C is not a covariance."""
        groups, components = group_by_pattern(list(sizes.values())), self.model._components
        patterns = dict(zip(sizes, np.array(list(groups), dtype=float).T, strict=True))
        covariances = Strata.of(components.widths, patterns, np.ones(len(groups))).covariances(
            components
        )
        means = np.empty_like(noise)
        for families, covariance in zip(groups.values(), covariances, strict=False):
            means[families] = noise[families] @ _square_root(covariance)
        return means


def _square_root(matrix: Floats) -> Floats:
    """The symmetric root, which is unique, so a seed gives the same data on any machine."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(np.where(values > 1e-12, values, 0))) @ vectors.T)
