"""`Model`: the true correlations of a study that is being planned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mfam._errors import InputError, choose, distinct
from mfam._linalg import is_positive_definite
from mfam._typing import Floats, Pair
from mfam.inference.entries import Slot
from mfam.inference.information import Strata
from mfam.inference.plugin import Components
from mfam.results.fit import Fit, fit_data
from mfam.results.joint import need_cross_traits
from mfam.results.source import HasNuclearModel
from mfam.results.views import View, Which


class ImpossibleError(InputError):
    """No families could have these correlations."""


@dataclass(frozen=True, eq=False)
class ModelData:
    """What a `Model` holds.

    Attributes:
        with_sibs: The roles that have an intraclass block.
    """

    traits: Mapping[str, tuple[str, ...]]
    with_sibs: Sequence[str]
    components: Components

    @property
    def roles(self) -> tuple[str, ...]:
        """The names of the roles, in the model's order."""
        return tuple(self.traits)

    @property
    def pairs(self) -> list[Pair]:
        """The pairs of roles that have blocks: the interclass ones, and then the intraclass."""
        roles = self.roles
        interclass = [(a, b) for place, a in enumerate(roles) for b in roles[place + 1 :]]
        return [*interclass, *((role, role) for role in self.with_sibs)]

    def view(self, which: Which | None) -> View:
        """The block or entry that a user named. None stands for a model's only block."""
        if which is None and len(self.pairs) > 1:
            raise InputError(f"Name a pair of roles: the model has {self.pairs}.")
        view = View.of(self.pairs[0] if which is None else which, self.traits)
        if view.entries.pair not in self.pairs:
            raise InputError(f"The model has no intraclass correlation for {view.pair[0]!r}.")
        return view

    def truth(self, view: View) -> Floats:
        """The true correlation of each entry of a view."""
        return self.components.lookup(*view.entries.slots, False)

    def strata(self, sizes: Mapping[str, Floats], count: Floats) -> Strata:
        """The strata of families with these sizes, if the model is possible for them."""
        if set(sizes) != set(self.roles):
            raise InputError(f"The model has the roles {self.roles}, and the sizes {tuple(sizes)}.")
        strata = Strata.of(self.components.widths, sizes, count)
        for role in set(strata.layout.with_sibs) - set(self.with_sibs):
            raise InputError(f"Some families have more than one {role}: give ({role!r}, {role!r}).")
        least_eigenvalue = np.linalg.eigvalsh(strata.covariances(self.components))[:, 0]
        impossible = np.flatnonzero(least_eigenvalue < -1e-10)
        if impossible.size:
            if impossible[-1] >= len(count):
                role = list(strata.layout.with_sibs)[impossible[-1] - len(count)]
                where = (
                    f": two individuals in role {role!r} would be more alike than one with themself"
                )
            else:
                family = {role: int(sizes[role][impossible[0]]) for role in sizes}
                where = f" in a family of sizes {family}"
            raise ImpossibleError(
                f"These correlations are impossible{where}. The covariance matrix would have the "
                f"eigenvalue {least_eigenvalue[impossible[0]]:.3g}."
            )
        return strata


class Model:
    """The true correlations of a planned study, by role and trait, with unit variances.

    Correlations that no family with one or two members in each role could have are refused at
    once. Those that fail only in larger families are refused when they meet such sizes.

    Args:
        correlations: A matrix for each pair of roles, with the first role's traits down the side.
            One number stands for that multiple of `within_person`. An interclass block that is
            left out is zero. A role without an intraclass block can have only one member.
        traits: Names for all roles, or `{role: names}`, which also orders the roles. Otherwise
            they are in order of first mention.
        within_person: The correlation matrix of one individual's traits, for all roles or by role.
            By default the traits are uncorrelated.

    Examples:
        >>> from mfam import design
        >>> model = design.Model({("mother", "child"): 0.3, ("child", "child"): 0.4})
        >>> model.roles
        ('mother', 'child')
    """

    def __init__(
        self,
        correlations: Mapping[Any, ArrayLike],
        *,
        traits: str | Sequence[str] | Mapping[str, Sequence[str]] = "trait",
        within_person: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> None:
        if isinstance(correlations, Mapping):
            correlations = {
                tuple(pair.split("-")) if isinstance(pair, str) else pair: value
                for pair, value in correlations.items()
            }
        if (
            not isinstance(correlations, Mapping)
            or not correlations
            or not all(isinstance(pair, tuple) and len(pair) == 2 for pair in correlations)
        ):
            raise InputError(
                "correlations maps pairs of roles to values: {('child', 'child'): 0.3}."
            )
        roles = [role for pair in correlations for role in pair]
        traits_by_role = traits if isinstance(traits, Mapping) else dict.fromkeys(roles, traits)
        self._traits = {
            role: tuple(distinct("trait", names)) for role, names in traits_by_role.items()
        }
        if not isinstance(within_person, Mapping):
            within_person = (
                {} if within_person is None else dict.fromkeys(traits_by_role, within_person)
            )
        within_by_role = {role: np.eye(len(names)) for role, names in self._traits.items()}
        for role, matrix in within_person.items():
            within_by_role[role] = self._checked_within_person(
                choose("role", role, traits_by_role), matrix
            )
        blocks: dict[Pair, Floats] = {}
        for (a, b), given in correlations.items():
            if (choose("role", a, traits_by_role), choose("role", b, traits_by_role)) in blocks:
                raise InputError(f"The block of {a!r} and {b!r} is given twice.")
            blocks[a, b] = self._checked_block(a, b, given, within_by_role)
            blocks[b, a] = blocks[a, b].T
        with_sibs = [role for role in traits_by_role if (role, role) in blocks]

        def lookup(first: Slot, second: Slot, same_person: bool) -> Floats:
            pair = first.role, second.role
            if pair[0] == pair[1] and (same_person or pair not in blocks):
                return np.asarray(within_by_role[first.role][first.trait, second.trait])
            return np.asarray(blocks[pair][first.trait, second.trait] if pair in blocks else 0.0)

        widths = {role: len(names) for role, names in self._traits.items()}
        self._data = ModelData(self._traits, with_sibs, Components.from_lookup(widths, lookup))
        # Refuse at once what is impossible even with two sibs in a role, or with its one member.
        self._data.strata(
            {r: np.array([2.0 if r in with_sibs else 1.0]) for r in traits_by_role},
            np.ones(1),
        )

    @classmethod
    def from_fit(cls, fit: Fit) -> "Model":
        """The model whose correlations are a fit's estimates.

        The estimates of a likelihood fit are always possible; moment estimates may be refused.
        """
        data = fit_data(fit)
        need_cross_traits(data.source, "A model")
        if not isinstance(data.source, HasNuclearModel):
            raise InputError(
                "A model of nuclear families needs a fit by roles, as from mfam.estimate, whose "
                "entries come from one model: not one with missing='pairwise'."
            )
        traits, lookup = data.settings.traits, data.source.plug_in()

        def matrix(a: str, b: str, same_person: bool = False) -> Floats:
            slots = Slot(a, np.arange(len(traits[a]))[:, None]), Slot(b, np.arange(len(traits[b])))
            return lookup(*slots, same_person)

        roles = [role for role in traits if any(role in pair for pair in fit.pairs)]
        return cls(
            {pair: matrix(*pair) for pair in fit.pairs},
            traits={role: traits[role] for role in roles},
            within_person={role: matrix(role, role, same_person=True) for role in roles},
        )

    @property
    def roles(self) -> tuple[str, ...]:
        """The names of the roles, in the model's order."""
        return self._data.roles

    @property
    def traits(self) -> dict[str, tuple[str, ...]]:
        """The names of the traits, by role."""
        return dict(self._traits)

    def correlation(self, role_a: str, role_b: str) -> xr.DataArray:
        """The true correlations between two roles, on (trait_a, trait_b)."""
        view = self._data.view((role_a, role_b))
        return view.dataset({"correlation": self._data.truth(view)[view.index]}, {})["correlation"]

    def __repr__(self) -> str:
        lines = ["<mfam.design.Model>"]
        for a, b in self._data.pairs:
            block = self.correlation(a, b)
            shown = f" {block.item():.4g}" if block.size == 1 else f"\n{block.to_pandas().round(4)}"
            lines.append(f"{a}-{b}:{shown}")
        return "\n".join(lines)

    def _checked_matrix(self, what: str, given: Any, a: str, b: str) -> Floats:
        """A user's number or matrix for roles a and b, checked. Errors call it `what`."""
        shape = len(self._traits[a]), len(self._traits[b])
        try:
            if isinstance(given, xr.DataArray) and {"trait_a", "trait_b"} <= set(given.coords):
                given = given.sel(trait_a=list(self._traits[a]), trait_b=list(self._traits[b]))
                given = given.transpose("trait_a", "trait_b")
            matrix = np.array(given, dtype=float)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"Cannot read {what}: {error}.") from None
        if matrix.shape not in ((), shape) or not np.isfinite(matrix).all():
            raise InputError(f"{what} must be finite and of shape {shape}, not {matrix.shape}.")
        if a == b and not np.allclose(matrix, matrix.T):
            raise InputError(f"{what} must be symmetric.")
        return matrix

    def _checked_within_person(self, role: str, given: ArrayLike) -> Floats:
        """A role's correlation matrix within a person, checked."""
        matrix = self._checked_matrix(f"within_person of {role!r}", given, role, role)
        if (
            not matrix.ndim
            or not np.allclose(np.diag(matrix), 1)
            or not is_positive_definite(matrix)
        ):
            raise ImpossibleError(
                f"within_person of {role!r} must be a positive definite correlation matrix."
            )
        return matrix

    def _checked_block(
        self, a: str, b: str, given: ArrayLike, within_by_role: Mapping[str, Floats]
    ) -> Floats:
        """A block as a matrix. One number multiplies the roles' mean matrix within a person."""
        matrix = self._checked_matrix(f"The block ({a!r}, {b!r})", given, a, b)
        if matrix.ndim:
            return matrix
        if (
            self._traits[a] != self._traits[b]
            and within_by_role[a].size * within_by_role[b].size > 1
        ):
            raise InputError(f"Roles {a!r} and {b!r} have different traits, so give a matrix.")
        return matrix * (within_by_role[a] + within_by_role[b]) / 2


def model_data(model: Model) -> ModelData:
    """What a user's `Model` holds."""
    return model._data  # noqa: SLF001
