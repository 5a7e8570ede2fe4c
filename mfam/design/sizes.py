"""`Sizes`: the distribution of the numbers of people in a family's roles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mfam._errors import InputError, choose, counted, distinct
from mfam._typing import Floats, Ints, Seed
from mfam.families.container import Families

#: Brass's m and P, as Eliasziw (1989) quotes them.
POPULATIONS = {"us": (2.84, 0.93), "venezuela": (2.82, 2.13)}


@dataclass(frozen=True, eq=False)
class SizeData:
    """What `Sizes` hold.

    Attributes:
        patterns: The distinct combinations of sizes, on (pattern, role).
        probability: The probability of each pattern.
        listed: The sizes on (family, role), if several families were given one by one.
    """

    roles: tuple[str, ...]
    patterns: Ints
    probability: Floats
    listed: Ints | None

    @property
    def by_role(self) -> dict[str, Floats]:
        """Each role's size in each pattern."""
        return dict(zip(self.roles, self.patterns.T.astype(float), strict=True))

    def n_families(self, n_families: int | None) -> int:
        """The number of families that was asked for, checked; by default, as many as are listed."""
        if n_families is None and self.listed is not None:
            return len(self.listed)
        return whole_number("n_families", n_families)

    def draw(self, n_families: int, rng: np.random.Generator) -> Ints:
        """Sizes on (family, role): the listed ones if their number is asked for, or else random."""
        if self.listed is not None and n_families == len(self.listed):
            return self.listed
        return self.patterns[rng.choice(len(self.patterns), n_families, p=self.probability)]


class Sizes:
    """A distribution of family sizes. Make one with `Sizes.brass` or `Sizes.given`."""

    def __init__(
        self, roles: Sequence[str], patterns: Ints, probability: Floats, listed: Ints | None = None
    ) -> None:
        self._data = SizeData(tuple(roles), patterns, probability / probability.sum(), listed)

    @classmethod
    def brass(
        cls,
        population: str | tuple[float, float] = "us",
        *,
        children: str | Sequence[str] = "child",
        parents: str | Sequence[str] = (),
        minimum: int = 1,
        maximum: int | None = None,
        each: int = 0,
    ) -> "Sizes":
        """Brass's truncated negative binomial distribution of sibship sizes.

        Pr(k) is proportional to Gamma(m + k) / k! (P / (1 + P))^k.

        Args:
            population: `"us"` (1950; m = 2.84, P = 0.93), `"venezuela"` (2.82, 2.13), or `(m, P)`.
            children: One role; or two, between which a fair coin divides the sibship.
            parents: Roles that have one member in every family.
            minimum: The smallest sibship.
            maximum: The largest. By default, sizes beyond a probability of 1e-8 are left out.
            each: How many children each of two roles gets before the coin is tossed.

        Examples:
            >>> from mfam import design
            >>> design.Sizes.brass("us")
            <mfam.design.Sizes: child, mean 3.12>
        """
        from scipy.stats import binom, nbinom

        if isinstance(population, str):
            population = POPULATIONS[choose("population", population, POPULATIONS)]
        if np.shape(population) != (2,) or not 0 < min(population) <= max(population) < 100:
            raise InputError(f"Brass's m and P are two numbers in (0, 100), not {population!r}.")
        child_roles = distinct("role", children)
        roles = distinct(
            "role", [*([parents] if isinstance(parents, str) else parents), *child_roles]
        )
        negative_binomial = nbinom(population[0], 1 / (1 + population[1]))
        each = whole_number("each", each, 0)
        minimum = max(whole_number("minimum", minimum), each * len(child_roles))
        maximum = max(int(negative_binomial.isf(1e-8)), minimum) if maximum is None else maximum
        total = np.arange(minimum, whole_number("maximum", maximum, minimum) + 1)
        sibs, probability = total[:, None], negative_binomial.pmf(total)
        if len(child_roles) > 2:
            raise InputError("children= takes one role or two.")
        if len(child_roles) == 2:
            sibs = np.array([(a, k - a) for k in total for a in range(each, k - each + 1)])
            split = binom.pmf(sibs[:, 0] - each, sibs.sum(axis=1) - 2 * each, 0.5)
            probability = negative_binomial.pmf(sibs.sum(axis=1)) * split
        ones = np.ones((len(sibs), len(roles) - len(child_roles)), dtype=np.intp)
        return cls(roles, np.hstack([ones, sibs]), probability)

    @classmethod
    def given(cls, sizes: Families | xr.DataArray | Mapping[str, ArrayLike]) -> "Sizes":
        """The sizes of real families, or `{role: sizes}` with a number or an array for each role.

        Asked for as many families as were listed, it gives just those. Asked for any other number,
        it takes them as a distribution.
        """
        if isinstance(sizes, Families):
            sizes = sizes.sizes
        if isinstance(sizes, xr.Dataset):
            raise InputError("That is a result. Give its Families, or design.Sizes.")
        try:
            if isinstance(sizes, xr.DataArray):
                sizes = {
                    str(role): sizes.sel(role=role).to_numpy() for role in sizes["role"].values
                }
            table = np.array(np.broadcast_arrays(*map(np.atleast_1d, sizes.values())), float).T
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"Cannot read the sizes: {error}. Give Families, design.Sizes, or a dict such as "
                "{'child': [1, 3]}."
            ) from None
        whole_numbers = np.isfinite(table) & (table >= 0) & (table == np.floor(table))
        if (
            table.ndim != 2
            or not table.size
            or not whole_numbers.all()
            or not table.any(axis=1).all()
        ):
            raise InputError("Sizes are whole numbers, not negative, with somebody in each family.")
        listed = table.astype(np.intp)
        patterns, count = np.unique(listed, axis=0, return_counts=True)
        return cls(list(sizes), patterns, count.astype(float), listed if len(listed) > 1 else None)

    @property
    def roles(self) -> tuple[str, ...]:
        """The names of the roles that have sizes."""
        return self._data.roles

    @property
    def distribution(self) -> xr.DataArray:
        """The probability of each size, on (size, role)."""
        sizes = np.arange(self._data.patterns.max() + 1)
        values = [
            np.bincount(role_sizes, self._data.probability, len(sizes))
            for role_sizes in self._data.patterns.T
        ]
        coords = {"size": sizes, "role": list(self._data.roles)}
        return xr.DataArray(np.transpose(values), coords, ("size", "role"), "probability")

    def draw(self, n_families: int | None = None, *, rng: Seed = None) -> xr.DataArray:
        """Draw the sizes of some families, on (family, role)."""
        table = self._data.draw(self._data.n_families(n_families), np.random.default_rng(rng))
        return xr.DataArray(
            table.copy(), {"role": list(self._data.roles)}, ("family", "role"), "size"
        )

    def __repr__(self) -> str:
        means = zip(self._data.roles, self._data.probability @ self._data.patterns, strict=True)
        parts = [f"{role}, mean {mean:.2f}" for role, mean in means]
        if self._data.listed is not None:
            parts.append(counted(len(self._data.listed), "family", "families"))
        return f"<mfam.design.Sizes: {'; '.join(parts)}>"


AnySizes: TypeAlias = Sizes | Families | xr.DataArray | Mapping[str, ArrayLike]


def as_sizes(sizes: AnySizes) -> Sizes:
    """Whatever a user gave for sizes, as `Sizes`."""
    return sizes if isinstance(sizes, Sizes) else Sizes.given(sizes)


def size_data(sizes: AnySizes) -> SizeData:
    """What a user's sizes hold."""
    return as_sizes(sizes)._data  # noqa: SLF001


def whole_number(name: str, value: object, least: int = 1) -> int:
    """The value of argument `name` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)
