"""A linear mixed model as matrices: fixed effects, and a list of random terms of one kind.

A term is a relationship matrix K among some levels, and k effects with designs Z_1 ... Z_k. For p
traits its effects have covariance K (x) G, where G is kp by kp. So it adds

    sum over c and d of (Z_c K Z_d') (x) G_cd

to the covariance of the records. Direct and maternal genes are one term with two effects, and so
are the genes that act in two sexes. The residual is a term too: its levels are the records, it has
an effect for each group of them, and its design is one over the root of each record's weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mfam._typing import Bools, Floats, Ints
from mfam.inference.parameters import entries_of
from mfam.mixed.relationships import Relationship
from mfam.pedigree.sparse import Sparse, diagonal

#: This is added to the residual variances, of traits with variance 1, so that R has an inverse.
RESIDUAL_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class Kernel:
    """One summand of the records' covariance: a matrix among the records, (x) a block of a G.

    Attributes:
        matrix: Z_c K Z_d', as anything that multiplies columns on (record, column) with `@`.
        numbers: The place in theta of each entry of the block, or -1.
        units: What each of those parameters is multiplied by.
        floor: What is added to the variances among them.
    """

    matrix: Any
    numbers: Ints
    units: Floats
    floor: float

    def block(self, theta: Floats) -> Floats:
        """G_cd."""
        entries = entries_of(theta, self.numbers) + self.floor * np.eye(len(self.numbers))
        return entries * self.units

    def times(self, columns: Floats) -> Floats:
        """The matrix times columns on (record, ...)."""
        return np.asarray(self.matrix @ columns.reshape(len(columns), -1)).reshape(columns.shape)


@dataclass(frozen=True, eq=False)
class Between:
    """Z_c K Z_d', which is never written out."""

    left: Sparse
    relationship: Relationship
    transposed_right: Sparse

    def __matmul__(self, values: Floats) -> Floats:
        return np.asarray(self.left @ self.relationship.times(self.transposed_right @ values))


@dataclass(frozen=True, eq=False)
class Term:
    """Random effects with covariance K (x) G. G has a row for each effect and trait.

    Attributes:
        designs: Each effect's Z, on (record, level).
        numbers: The place in theta of each entry of G. It is -1 where the entry is zero, as for a
            trait that an effect does not touch.
        scale: A rough standard deviation for each row of G. theta holds G over these.
        floor: What is added to the variances in theta.
    """

    relationship: Relationship
    designs: Sequence[Sparse]
    numbers: Ints
    scale: Floats
    floor: float = 0.0

    def rows(self, effect: int) -> slice:
        """An effect's rows of G."""
        p = len(self.scale) // len(self.designs)
        return slice(effect * p, (effect + 1) * p)

    @cached_property
    def kernels(self) -> dict[tuple[int, int], Kernel]:
        """The kernel of each two effects that are not independent."""
        kernels, units = {}, np.outer(self.scale, self.scale)
        for c, d in np.ndindex(len(self.designs), len(self.designs)):
            block = self.rows(c), self.rows(d)
            if c == d or (self.numbers[block] >= 0).any():
                matrix = Between(self.designs[c], self.relationship, self.designs[d].T)
                floor = self.floor if c == d else 0.0
                kernels[c, d] = Kernel(matrix, self.numbers[block], units[block], floor)
        return kernels


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Records, their fixed effects and their random terms; and which likelihood is wanted.

    Attributes:
        values: On (record, trait), with NaN for a gap, and of about unit variance.
        fixed: The fixed effects' design, on (record, column).
        active: The columns that each trait uses, on (column, trait).
        signed: Whether a G other than the residual's may have negative eigenvalues.
    """

    values: Floats
    fixed: Sparse
    active: Bools
    terms: Sequence[Term]
    residual: Term
    reml: bool
    signed: bool

    @cached_property
    def kernels(self) -> list[Kernel]:
        """The kernels of the terms in turn, and then those of the residual."""
        return [kernel for term in (*self.terms, self.residual) for kernel in term.kernels.values()]

    @cached_property
    def n_parameters(self) -> int:
        """The length of theta."""
        return max(int(kernel.numbers.max()) for kernel in self.kernels) + 1

    @cached_property
    def n_observations(self) -> int:
        """The number of observed values."""
        return int(np.isfinite(self.values).sum())

    @cached_property
    def residual_group(self) -> Ints:
        """Which of the residual's effects each record has."""
        diagonals = [design.diagonal() for design in self.residual.designs]
        return np.asarray(np.argmax(diagonals, axis=0))

    @cached_property
    def root_weights(self) -> Floats:
        """The root of each record's weight."""
        return np.asarray(1 / sum(design.diagonal() for design in self.residual.designs))

    def by_parameter(self, entries: Floats) -> Floats:
        """Derivatives in each kernel's block, on (kernel, trait, trait, column), as in theta."""
        sums = np.zeros((self.n_parameters + 1, entries.shape[-1]))
        for kernel, own in zip(self.kernels, entries, strict=True):
            np.add.at(sums, kernel.numbers, own * kernel.units[..., None])
        return sums[:-1]

    def unweighted(self) -> "LinearModel":
        """The model of the records times `root_weights`, all of which have weight 1."""
        if (self.root_weights == 1).all():
            return self
        scaling = diagonal(self.root_weights)
        *terms, residual = (
            replace(term, designs=[scaling @ design for design in term.designs])
            for term in (*self.terms, self.residual)
        )
        values, fixed = scaling @ self.values, scaling @ self.fixed
        return replace(self, values=values, fixed=fixed, terms=terms, residual=residual)


def derivatives_times(kernels: Sequence[Kernel], spread: Sequence[Floats], n: int) -> Floats:
    """dV/dtheta x, on (record, trait, parameter), for the records' covariance V.

    Args:
        spread: Each kernel's matrix times x, on (record, trait).
        n: The length of theta.
    """
    columns = np.zeros((*spread[0].shape, n))
    for kernel, image in zip(kernels, spread, strict=True):
        for trait, (numbers, units) in enumerate(zip(kernel.numbers, kernel.units, strict=True)):
            present = numbers >= 0
            columns[:, trait, numbers[present]] += image[:, present] * units[present]
    return columns
