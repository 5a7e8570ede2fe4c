"""The data as the likelihood sees them: independent vectors, in batches of strata."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfam._linalg import chunks, group_means
from mfam._typing import Bools, Floats, Ints
from mfam.inference.information import Strata
from mfam.inference.parameters import Layout
from mfam.inference.plugin import spans
from mfam.reduction.cases import CompleteCases
from mfam.reduction.patterns import group_by_code, group_by_pattern
from mfam.reduction.rows import Rows
from mfam.reduction.study import ReducedStudy

#: How many numbers the matrices of one batch hold, with gaps. Memory depends on it, and not on N.
_BATCH_SIZE = 1 << 18
#: Up to this length, a family's covariance is written out whatever its layers.
_LONGEST_DENSE = 80


class Products(NamedTuple):
    """Each stratum's cross products of its design z and its traits x."""

    zz: Floats
    zx: Floats
    xx: Floats


@dataclass(frozen=True, eq=False)
class Batch:
    """Some strata with one number of layers, and the rows whose cross products are their data.

    Attributes:
        stratum: The stratum of each row, in rising order.
        family: Each row's family; or, where rows stand for size patterns, its row of means.
        weight: The fraction of a vector that each row is: k deviations make k - 1 contrasts.
        design: On (row, layer and column): each role's intercept and covariates, side by side.
        values: On (row, layer and slot), in standard deviations.
    """

    strata: Strata
    stratum: Ints
    family: Ints
    weight: Floats
    design: Floats
    values: Floats

    @property
    def uses_woodbury(self) -> bool:
        """Whether the batch has so many layers that their covariance is best not written out."""
        return _uses_woodbury(self.strata.n_layers, self.strata.layout)

    @property
    def size(self) -> int:
        """About how many numbers the batch's matrices hold."""
        width, length = self.strata.layout.width, int(self.design.shape[1] + self.values.shape[1])
        return len(self.strata) * (
            length * width**2 + width**4 if self.uses_woodbury else length**2
        )

    def split(self) -> Iterator["Batch"]:
        """The batch's strata, in batches of a bounded size."""
        budget = max(_BATCH_SIZE, self.strata.layout.width**4)  # What adding up their traces costs.
        for run in chunks(len(self.strata), self.size // len(self.strata), budget):
            rows = slice(*np.searchsorted(self.stratum, [run.start, run.stop]))
            rest = self.family[rows], self.weight[rows], self.design[rows], self.values[rows]
            yield Batch(self.strata[run], self.stratum[rows] - run.start, *rest)

    @cached_property
    def cached_products(self) -> Products:
        """Each stratum's cross products, computed once."""
        counts = np.bincount(self.stratum, minlength=len(self.strata))
        first = np.cumsum(counts) - counts
        split = self.design.shape[1]
        rows = np.hstack([self.design, self.values])
        whole = np.empty((len(counts), rows.shape[1], rows.shape[1]))
        for strata in group_by_code(np.unique(counts, return_inverse=True)[1]):
            stratum_rows = rows[first[strata, None] + np.arange(counts[strata[0]])]
            whole[strata] = stratum_rows.swapaxes(1, 2) @ stratum_rows
        parts = whole[:, :split, :split], whole[:, :split, split:], whole[:, split:, split:]
        return Products(*map(np.ascontiguousarray, parts))

    def products(self, keep: bool) -> Products:
        """Each stratum's cross products.

        Where each stratum is one vector they are far larger than the data, and are cached only if
        `keep` is set.
        """
        if keep or len(self.stratum) > len(self.strata):
            return self.cached_products
        z, x = self.design[:, :, None], self.values[:, :, None]
        return Products(
            z * self.design[:, None], z * self.values[:, None], x * self.values[:, None]
        )


def _uses_woodbury(n_layers: int, layout: Layout) -> bool:
    return n_layers > max(layout.width, _LONGEST_DENSE / layout.width)


def complete_batch(rows: Rows, scale: Floats) -> Batch:
    """The one batch of complete data, from a row for each family or a few for each size pattern."""
    roles = rows.roles
    groups = group_by_pattern([role.size.astype(np.intp) for role in roles.values()])
    groups = {sizes: members for sizes, members in groups.items() if any(sizes)}
    strata = Strata.of(
        {name: role.means.shape[1] for name, role in roles.items()},
        dict(zip(roles, np.array(list(groups), dtype=float).T, strict=True)),
        np.array([rows.count[members].sum() for members in groups.values()]),
    )
    layout = strata.layout
    means = np.concatenate(list(groups.values()))
    owners = [*groups.values(), *(roles[name].within.owner for name in layout.with_sibs)]
    family = np.concatenate(owners)
    columns = spans({name: role.design.shape[1] for name, role in roles.items()})
    design = np.zeros((len(family), sum(role.design.shape[1] for role in roles.values())))
    values = np.zeros((len(family), layout.width))
    weight = np.ones(len(family))
    start = len(means)
    for name, role in roles.items():
        design[: len(means), columns[name]] = role.design[means]
        values[: len(means), layout.spans[name]] = role.means[means]
        if name in layout.with_sibs:
            contrasts = slice(start, start + len(role.within.owner))
            start = contrasts.stop
            design[contrasts, columns[name]][:, 1:] = role.within.design
            values[contrasts, layout.spans[name]] = role.within.values
            weight[contrasts] -= role.inverse_size[role.within.owner]
    values /= scale
    stratum = np.repeat(np.arange(len(owners)), [len(owner) for owner in owners])
    return Batch(strata, stratum, family, weight, design, values)


@dataclass(frozen=True, eq=False)
class _Classes:
    """One role's people, in classes: the members of one family who have the same traits.

    Attributes:
        masks: Which traits are there, in each pattern of gaps.
        mask: Each class's pattern. Classes are in the order of their families, and then of this.
        layer: Each class's place among its family's classes.
        means: Each class's mean intercept, covariates and traits.
        owner: The class of each row of `deviations`, which leave out the classes of one person.
    """

    masks: Bools
    mask: Ints
    family: Ints
    layer: Ints
    size: Ints
    means: Floats
    owner: Ints
    deviations: Floats

    @classmethod
    def of(cls, people: CompleteCases, values: Floats, seen: Bools) -> "_Classes":
        pattern = _codes(np.packbits(seen, axis=1).T.astype(np.intp))
        masks = seen[np.unique(pattern, return_index=True)[1]]
        keys, member, size = np.unique(
            people.family * len(masks) + pattern, return_inverse=True, return_counts=True
        )
        family, mask = np.divmod(keys, len(masks))
        layer = np.arange(len(keys)) - np.searchsorted(family, family)
        rows = np.column_stack([np.ones(len(seen)), people.design.columns, values * seen])
        means = group_means(rows, member, size)
        several = size[member] > 1
        deviations = rows[several] - means[member[several]]
        return cls(masks, mask, family, layer, size, means, member[several], deviations)


def incomplete_batches(study: ReducedStudy, rows: Rows, scale: Floats) -> list[Batch]:
    """The batches of data with missing values.

    `rows` are those of the filled study, whose centres and slopes the batches share.
    """
    widths = {role: len(traits) for role, traits in study.traits.items()}
    layout = Layout(widths, [role for role in widths if rows[role].size.max() > 1])
    classes = {}
    for role, people in study.filled.people.items():
        values = (people.values - rows[role].centre) / scale[layout.spans[role]]
        classes[role] = _Classes.of(people, values, ~np.isnan(study.members[role].values))
    builder = _BatchBuilder(layout, classes)
    layer_counts = np.max(
        [np.bincount(c.family, minlength=len(study)) for c in classes.values()], axis=0
    )
    batches = [
        builder.means(group, layer_counts)
        for group in group_by_code(layer_counts)
        if layer_counts[group[0]]
    ]
    batches += [builder.contrasts(role) for role in classes if len(classes[role].owner)]
    return [part for batch in batches for part in batch.split()]


@dataclass(frozen=True, eq=False)
class _BatchBuilder:
    """Lays out the classes of all roles as batches of means and of contrasts."""

    layout: Layout
    classes: Mapping[str, _Classes]

    @cached_property
    def _columns(self) -> dict[str, slice]:
        widths = self.layout.widths
        return spans({role: c.means.shape[1] - widths[role] for role, c in self.classes.items()})

    def _empty(self, n_rows: int, n_layers: int) -> tuple[Floats, Floats, Floats]:
        """Room for the loads, the design and the values."""
        n_columns = max(span.stop for span in self._columns.values())
        load, values = np.zeros((2, n_rows, n_layers, self.layout.width))
        return load, np.zeros((n_rows, n_layers, n_columns)), values

    def means(self, families: Ints, layer_counts: Ints) -> Batch:
        """The class means of families that have one number of layers."""
        n_layers = int(layer_counts[families[0]])
        load, design, values = self._empty(len(families), n_layers)
        kinds = np.zeros((len(self.classes), n_layers, len(families)), dtype=np.intp)
        for kind, (role, classes) in zip(kinds, self.classes.items(), strict=True):
            chosen = np.flatnonzero(layer_counts[classes.family] == n_layers)
            row, layer = np.searchsorted(families, classes.family[chosen]), classes.layer[chosen]
            slots, split = self.layout.spans[role], -self.layout.widths[role]
            mask, size = classes.mask[chosen], classes.size[chosen]
            load[row, layer, slots] = classes.masks[mask] / size[:, None]
            design[row, layer, self._columns[role]] = classes.means[chosen, :split]
            values[row, layer, slots] = classes.means[chosen, split:]
            kind[layer, row] = size * len(classes.masks) + mask
        stratum_each = _uses_woodbury(n_layers, self.layout)
        kind = (
            np.arange(len(families)) if stratum_each else _codes(kinds.reshape(-1, len(families)))
        )
        return self._batch(kind, 1.0, families, np.ones(len(families)), load, design, values)

    def contrasts(self, role: str) -> Batch:
        """The deviations within a role's classes, in a stratum for each pattern of gaps."""
        classes, split = self.classes[role], -self.layout.widths[role]
        load, design, values = self._empty(len(classes.owner), 1)
        mask, family = classes.mask[classes.owner], classes.family[classes.owner]
        load[:, 0, self.layout.spans[role]] = classes.masks[mask]
        design[:, 0, self._columns[role]] = classes.deviations[:, :split]
        values[:, 0, self.layout.spans[role]] = classes.deviations[:, split:]
        weight = 1 - 1 / classes.size[classes.owner]
        return self._batch(_codes([mask]), 0.0, family, weight, load, design, values)

    def _batch(
        self,
        kind: Ints,
        shared: float,
        family: Ints,
        weight: Floats,
        load: Floats,
        design: Floats,
        values: Floats,
    ) -> Batch:
        """A stratum for each kind of row, the commonest first."""
        counts = np.bincount(kind)
        stratum = np.argsort(np.argsort(-counts, kind="stable"))[kind]
        order = np.argsort(stratum, kind="stable")
        stratum, n = stratum[order], len(counts)
        first = order[np.searchsorted(stratum, np.arange(n))]
        count = np.bincount(stratum, weight[order]).astype(float).round()
        strata = Strata(self.layout, count, np.full(n, shared), load[first])
        design, values = (part[order].reshape(len(order), -1) for part in (design, values))
        return Batch(strata, stratum, family[order], weight[order], design, values)


def _codes(columns: Sequence[Ints] | Ints) -> Ints:
    """A code, counted from 0, for each distinct combination of some columns of whole numbers."""
    code = np.zeros(len(columns[0]), dtype=np.intp)
    for column in columns:
        code = pd.factorize(code * (int(column.max()) + 1) + column)[0]
    return code
