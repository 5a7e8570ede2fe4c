"""The fixed effects: each role's means and slopes, some of them tied across roles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfam._linalg import RANK_TOLERANCE, independent_columns
from mfam._typing import Bools, Floats, Ints
from mfam.inference.plugin import spans
from mfam.reduction.rows import Rows
from mfam.reduction.study import ReducedStudy


@dataclass(frozen=True, eq=False)
class MeanModel:
    """A coefficient for each role, trait and column of the role's design.

    The likelihood works with standardised coefficients, `start + basis @ free`. The user's are
    `origin + to_user @ standardised`: slopes in the data's units, and means at the covariates'
    average over all roles.

    Attributes:
        slot: Each coefficient's place among the stacked traits.
        column: Each coefficient's place among the stacked designs.
        group: Each coefficient's free parameter, which it shares with those that are tied to it.
        from_user: The inverse of `to_user`.
        gram: With gaps, the cross products of the coefficients' columns, over the values there are.
            A trait that one site never measured has no slope for that site.
    """

    slot: Ints
    column: Ints
    group: Ints
    origin: Floats
    from_user: Floats
    gram: Floats | None = None

    @classmethod
    def of(
        cls, study: ReducedStudy, rows: Rows, scale: Floats, ties: Sequence[tuple[int, int]]
    ) -> "MeanModel":
        """The model in which the slots of each tie have one mean."""
        from scipy.linalg import block_diag

        slots = spans({role: len(traits) for role, traits in study.traits.items()})
        columns = spans({role: rows[role].design.shape[1] for role in slots})
        overall_means = _covariate_means(study, rows)
        slot, column, origin, blocks = [], [], [], []
        for role, role_slots in slots.items():
            design = study.design(role)
            width = rows[role].design.shape[1]
            offset = design.centre - np.array([overall_means[name] for name in design.names])
            slopes = study.filled.removed(role) / design.scale[:, None]
            origin.append(np.vstack([rows[role].centre - offset @ slopes, slopes]).T.ravel())
            block = np.diag([1.0, *design.scale])
            block[0, 1:] = offset
            blocks.append(np.kron(np.diag(1 / scale[role_slots]), block))
            slot.append(np.repeat(np.arange(role_slots.start, role_slots.stop), width))
            column.append(
                np.tile(np.arange(width) + columns[role].start, role_slots.stop - role_slots.start)
            )
        stacked = np.concatenate(slot)
        group = np.arange(len(stacked))
        intercept = np.searchsorted(stacked, np.arange(len(scale)))
        for first, second in ties:
            group[group == group[intercept[second]]] = group[intercept[first]]
        gram = None
        if study.has_gaps:
            gram = block_diag(*(gram for role in slots for gram in _grams(study, role)))
        return cls(
            stacked,
            np.concatenate(column),
            group,
            np.concatenate(origin),
            block_diag(*blocks).astype(float),
            gram,
        )

    @cached_property
    def _directions(self) -> Floats:
        """How the standardised coefficients move with each of the user's parameters."""
        return np.asarray(self.from_user @ (self.group[:, None] == np.unique(self.group)))

    @cached_property
    def _unscaled_basis(self) -> Floats:
        """The directions of the user's parameters, less any that earlier ones make redundant."""
        if self.gram is None:
            return self._directions
        unit = self._directions / np.linalg.norm(self._directions, axis=0)
        gram = unit.T @ self.gram @ unit
        live = np.diag(gram) > RANK_TOLERANCE
        return self._directions[:, independent_columns(gram * np.outer(live, live))]

    @cached_property
    def undetermined(self) -> Bools:
        """Which of the user's coefficients the data leave open."""
        directions, basis = self._directions, self.basis
        if self.gram is None or basis.shape == directions.shape:
            return np.zeros(len(self.slot), dtype=bool)
        unit = directions / np.linalg.norm(directions, axis=0)
        null_directions = unit - basis @ np.linalg.solve(
            basis.T @ self.gram @ basis, basis.T @ self.gram @ unit
        )
        rows = self.to_user / np.linalg.norm(self.to_user, axis=1, keepdims=True)
        return np.asarray(np.abs(rows @ null_directions).max(axis=1) > 1e-6)

    @cached_property
    def basis(self) -> Floats:
        """The directions in which the standardised coefficients are free, of unit length."""
        return np.asarray(self._unscaled_basis / np.linalg.norm(self._unscaled_basis, axis=0))

    @property
    def log_scale(self) -> float:
        """The log determinant of the change from the user's free parameters to ours."""
        return float(np.log(np.linalg.norm(self._unscaled_basis, axis=0)).sum())

    @cached_property
    def start(self) -> Floats:
        """Standardised coefficients that meet the ties."""
        return self.from_user @ (self.origin[self.group] - self.origin)

    @cached_property
    def to_user(self) -> Floats:
        """The matrix that turns standardised coefficients into the user's, less `origin`."""
        return np.asarray(np.linalg.inv(self.from_user), dtype=float)


@dataclass(frozen=True, eq=False)
class FittedMeans:
    """Standardised coefficients, and a matrix whose cross product is their covariance."""

    model: MeanModel
    coefficients: Floats
    root: Floats

    def _placed(self, values: Floats) -> Floats:
        """Values on (coefficient, ...), put on (design column, slot, ...)."""
        column, slot = self.model.column, self.model.slot
        placed = np.zeros((column.max() + 1, slot.max() + 1, *values.shape[1:]))
        placed[column, slot] = values
        return placed

    @cached_property
    def matrix(self) -> Floats:
        """The coefficients on (design column, slot)."""
        return self._placed(self.coefficients)

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the coefficients, were theta known: Smith's Psi."""
        return self.root.T @ self.root

    @cached_property
    def covariance_by_slot(self) -> Floats:
        """The covariance of the coefficients, on (column, column, slot, slot)."""
        half = np.moveaxis(self._placed(self.covariance), 2, 0)
        return np.ascontiguousarray(self._placed(half).swapaxes(1, 2))

    @cached_property
    def _placed_root(self) -> Floats:
        return self._placed(self.root.T)

    def residuals(self, design: Floats, values: Floats) -> Floats:
        """Rows of traits less their fitted means, on (row, layer, slot, 1)."""
        fitted = design.reshape(-1, len(self.matrix)) @ self.matrix
        return (values.reshape(fitted.shape) - fitted).reshape(len(values), -1, fitted.shape[1], 1)

    def design_times_root(self, design: Floats) -> Floats:
        """X R', for rows of the design X and the root R of the coefficients' covariance.

        It says how those rows' fitted means move with each of a set of independent unit errors.
        """
        layers = design.reshape(len(design), -1, len(self.matrix))
        return np.tensordot(layers, self._placed_root, 1)


def _grams(study: ReducedStudy, role: str) -> Iterator[Floats]:
    """The cross products of a role's design, over the people who have each trait."""
    columns = study.design(role).columns
    design = np.column_stack([np.ones(len(columns)), columns])
    for seen in ~np.isnan(study.members[role].values).T:
        yield design[seen].T @ design[seen]


def _covariate_means(study: ReducedStudy, rows: Rows) -> dict[str, float]:
    """Each covariate column's mean over the people of all the roles that have it."""
    means_and_counts: dict[str, list[tuple[float, float]]] = {}
    for role in study.traits:
        design = study.design(role)
        for name, centre in zip(design.names, design.centre, strict=True):
            means_and_counts.setdefault(name, []).append(
                (centre, float(rows.count @ rows[role].size))
            )
    return {
        name: float(np.average([mean for mean, _ in roles], weights=[n for _, n in roles]))
        for name, roles in means_and_counts.items()
    }
