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
_BATCH = 1 << 18
#: Up to this length, a family's covariance is written out whatever its layers.
_DEEP = 80


class Products(NamedTuple):
    """Each stratum's cross products of its design z and its traits x."""

    zz: Floats
    zx: Floats
    xx: Floats


@dataclass(frozen=True, eq=False)
class Batch:
    """Some strata with one number of layers, and the rows whose cross products are their data.

    Attributes:
        stratum: That of each row, in rising order.
        family: Each row's family; or, where rows stand for size patterns, its row of means.
        weight: The share of a vector that each row is: k deviations make k - 1 contrasts.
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
    def is_deep(self) -> bool:
        """Whether it has so many layers that their covariance is best not written out."""
        return _is_deep(self.strata.n_layers, self.strata.layout)

    @property
    def size(self) -> int:
        """About how many numbers its matrices hold."""
        width, length = self.strata.layout.width, int(self.design.shape[1] + self.values.shape[1])
        return len(self.strata) * (length * width**2 + width**4 if self.is_deep else length**2)

    def split(self) -> Iterator["Batch"]:
        """The same strata in batches of a bounded size."""
        budget = max(_BATCH, self.strata.layout.width**4)  # What adding up their traces costs.
        for run in chunks(len(self.strata), self.size // len(self.strata), budget):
            rows = slice(*np.searchsorted(self.stratum, [run.start, run.stop]))
            rest = self.family[rows], self.weight[rows], self.design[rows], self.values[rows]
            yield Batch(self.strata[run], self.stratum[rows] - run.start, *rest)

    @cached_property
    def kept_products(self) -> Products:
        """The cross products, worked out once."""
        counts = np.bincount(self.stratum, minlength=len(self.strata))
        first, split = np.cumsum(counts) - counts, self.design.shape[1]
        rows = np.hstack([self.design, self.values])
        whole = np.empty((len(counts), rows.shape[1], rows.shape[1]))
        for strata in group_by_code(np.unique(counts, return_inverse=True)[1]):
            own = rows[first[strata, None] + np.arange(counts[strata[0]])]
            whole[strata] = own.swapaxes(1, 2) @ own
        parts = whole[:, :split, :split], whole[:, :split, split:], whole[:, split:, split:]
        return Products(*map(np.ascontiguousarray, parts))

    def products(self, keep: bool) -> Products:
        """The same; but those of single vectors, which are far larger than they, only if asked."""
        if keep or len(self.stratum) > len(self.strata):
            return self.kept_products
        z, x = self.design[:, :, None], self.values[:, :, None]
        return Products(
            z * self.design[:, None], z * self.values[:, None], x * self.values[:, None]
        )


def _is_deep(n_layers: int, layout: Layout) -> bool:
    return n_layers > max(layout.width, _DEEP / layout.width)


def complete_batch(rows: Rows, scale: Floats) -> Batch:
    """Complete data, from a row for each family or a few for each size pattern."""
    roles = rows.roles
    groups = group_by_pattern([role.size.astype(np.intp) for role in roles.values()])
    groups = {sizes: members for sizes, members in groups.items() if any(sizes)}
    strata = Strata.of(
        {name: role.means.shape[1] for name, role in roles.items()},
        dict(zip(roles, np.array(list(groups), dtype=float).T, strict=True)),
        np.array([rows.count[members].sum() for members in groups.values()]),
    )
    layout, means = strata.layout, np.concatenate(list(groups.values()))
    owners = [*groups.values(), *(roles[name].within.owner for name in layout.with_sibs)]
    family = np.concatenate(owners)
    columns = spans({name: role.design.shape[1] for name, role in roles.items()})
    design = np.zeros((len(family), sum(role.design.shape[1] for role in roles.values())))
    values, weight = np.zeros((len(family), layout.width)), np.ones(len(family))
    start = len(means)
    for name, role in roles.items():
        design[: len(means), columns[name]] = role.design[means]
        values[: len(means), layout.spans[name]] = role.means[means]
        if name in layout.with_sibs:
            own = slice(start, start := start + len(role.within.owner))
            design[own, columns[name]][:, 1:] = role.within.design
            values[own, layout.spans[name]] = role.within.values
            weight[own] -= role.inverse_size[role.within.owner]
    values /= scale
    stratum = np.repeat(np.arange(len(owners)), [len(owner) for owner in owners])
    return Batch(strata, stratum, family, weight, design, values)


@dataclass(frozen=True, eq=False)
class _Classes:
    """One role's people, in classes: the members of one family who have the same traits.

    Attributes:
        masks: Which traits are there, in each pattern of gaps.
        mask: Each class's pattern. Classes are in the order of their families, and then of this.
        layer: Its place among its family's classes.
        means: Its mean intercept, covariates and traits.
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
        means, several = group_means(rows, member, size), size[member] > 1
        deviations = rows[several] - means[member[several]]
        return cls(masks, mask, family, layer, size, means, member[several], deviations)


def gap_batches(study: ReducedStudy, rows: Rows, scale: Floats) -> list[Batch]:
    """Data with gaps. `rows` are those of the filled study, whose centres and slopes they share."""
    widths = {role: len(traits) for role, traits in study.traits.items()}
    layout = Layout(widths, [role for role in widths if rows[role].size.max() > 1])
    classes = {}
    for role, people in study.filled.people.items():
        values = (people.values - rows[role].centre) / scale[layout.spans[role]]
        classes[role] = _Classes.of(people, values, ~np.isnan(study.members[role].values))
    builder = _Builder(layout, classes)
    depth = np.max([np.bincount(c.family, minlength=len(study)) for c in classes.values()], axis=0)
    batches = [builder.means(group, depth) for group in group_by_code(depth) if depth[group[0]]]
    batches += [builder.contrasts(role) for role, own in classes.items() if len(own.owner)]
    return [part for batch in batches for part in batch.split()]


@dataclass(frozen=True, eq=False)
class _Builder:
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

    def means(self, families: Ints, depth: Ints) -> Batch:
        """The class means of families that have one number of layers."""
        n_layers = int(depth[families[0]])
        load, design, values = self._empty(len(families), n_layers)
        kinds = np.zeros((len(self.classes), n_layers, len(families)), dtype=np.intp)
        for kind, (role, classes) in zip(kinds, self.classes.items(), strict=True):
            own = np.flatnonzero(depth[classes.family] == n_layers)
            row, layer = np.searchsorted(families, classes.family[own]), classes.layer[own]
            slots, split = self.layout.spans[role], -self.layout.widths[role]
            mask, size = classes.mask[own], classes.size[own]
            load[row, layer, slots] = classes.masks[mask] / size[:, None]
            design[row, layer, self._columns[role]] = classes.means[own, :split]
            values[row, layer, slots] = classes.means[own, split:]
            kind[layer, row] = size * len(classes.masks) + mask
        alone = _is_deep(n_layers, self.layout)
        kind = np.arange(len(families)) if alone else _codes(kinds.reshape(-1, len(families)))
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
