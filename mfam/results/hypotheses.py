"""Joint hypotheses about a fit, as linear constraints on its distinct correlations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mfam._errors import InputError, counted, unknown
from mfam._notes import announced, doubt
from mfam._typing import Floats, Ints, Pair
from mfam.inference import wald
from mfam.inference.entries import Entries
from mfam.results.joint import check_size, joint_test, need_cross_traits
from mfam.results.source import Source
from mfam.results.tables import EntryTable
from mfam.results.views import View, Which, parameter_names

Contrast: TypeAlias = Mapping[Any, float] | Sequence[Mapping[Any, float]] | ArrayLike


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """contrast @ rho[parameters] = value, where `parameters` are rows of the fit's summary.

    Attributes:
        scale_free: Whether it says just the same of atanh(rho), which is nearer to normal.
    """

    text: str
    parameters: Ints
    contrast: Floats
    value: Floats
    scale_free: bool = False


@dataclass(frozen=True, eq=False)
class Parameters:
    """The distinct correlations of a fit, numbered block after block."""

    source: Source
    blocks: Mapping[Pair, Entries]
    view: Callable[[Which], View]

    @property
    def names(self) -> list[str]:
        """The name of each correlation, as in the index of `Fit.summary`."""
        traits = self.source.settings.traits
        return [name for block in self.blocks.values() for name in parameter_names(block, traits)]

    def numbers(self, view: View) -> Ints:
        """The number of each cell of a view."""
        pairs, cells = list(self.blocks), view.cells
        start = sum(len(self.blocks[pair]) for pair in pairs[: pairs.index(cells.pair)])
        block = self.blocks[cells.pair]
        width = len(self.source.settings.traits[cells.pair[1]])
        place = np.searchsorted(block.i * width + block.j, cells.i * width + cells.j)
        return (start + place).reshape(view.index.shape)

    def entries(self, numbers: Ints) -> list[Entries]:
        """The entries of each block that have some numbers, which must be in rising order."""
        chosen, start = [], 0
        for block in self.blocks.values():
            positions = numbers[(numbers >= start) & (numbers < start + len(block))] - start
            chosen += [block[positions]] if positions.size else []
            start += len(block)
        return chosen

    def _name(self, view: View) -> str:
        return view.name(self.source.settings.traits)

    def zero(self, which: Which) -> Hypothesis:
        """The hypothesis that every correlation of a block is zero."""
        view = self.view(which)
        return _equalities(f"{self._name(view)} = 0", self.numbers(view))

    def diagonal(self, which: Which) -> Hypothesis:
        """The hypothesis that a block's correlations between different traits are zero."""
        view = self._matrix(which)
        first, second = (np.array(traits) for traits in view.labels.values())
        crossed = self.numbers(view)[first[:, None] != second]
        return _equalities(f"{self._name(view)} = 0 across traits", crossed)

    def symmetric(self, which: Which) -> Hypothesis:
        """The hypothesis that a block equals its transpose."""
        view = self._matrix(which)
        mirror = self.view(view.pair[::-1]).aligned(view)
        return _equalities(
            f"{self._name(view)} is symmetric", self.numbers(view), self.numbers(mirror)
        )

    def equal(self, which: Sequence[Which]) -> Hypothesis:
        """The hypothesis that several blocks, or several entries, are equal."""
        views = [] if isinstance(which, str) else [self.view(one) for one in which]
        if len(views) < 2:
            raise InputError("equal= takes a list of two or more blocks or entries.")
        numbers = np.array([self.numbers(view.aligned(views[0])) for view in views])
        return _equalities(" = ".join(map(self._name, views)), numbers[:-1], numbers[1:])

    def linear(self, contrast: Contrast, value: ArrayLike) -> Hypothesis:
        """The hypothesis contrast @ rho = value, in any form that `Fit.wald_test` takes."""
        names = self.names
        if isinstance(contrast, xr.DataArray):
            contrast = contrast.transpose(..., "parameter", missing_dims="ignore").to_pandas()
        if isinstance(contrast, pd.DataFrame):
            contrast = contrast.to_dict("records")
        if isinstance(contrast, Mapping | pd.Series):
            contrast = [dict(contrast)]
        try:
            if isinstance(contrast, Sequence) and all(isinstance(r, Mapping) for r in contrast):
                contrast = [self._row(row, names) for row in contrast if isinstance(row, Mapping)]
            matrix = np.atleast_2d(np.array(contrast, dtype=float))
            values = np.broadcast_to(np.array(value, dtype=float), len(matrix))
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot read the contrast or its value: {error}.") from None
        if matrix.shape[1:] != (len(names),) or not np.isfinite([*matrix.flat, *values]).all():
            raise InputError(
                f"A contrast has a finite coefficient for each of the {len(names):,} rows of "
                "fit.summary(), or is a dict from their names to coefficients."
            )
        parameters = np.flatnonzero(matrix.any(axis=0))
        text = f"{counted(len(matrix), 'linear constraint')} on {len(parameters)} correlations"
        if len(matrix) == 1:
            terms = " ".join(f"{matrix[0, p]:+g} {names[p]}" for p in parameters)
            text = f"{terms} = {values[0]:g}"
        return Hypothesis(text, parameters, matrix[:, parameters], values)

    def _row(self, coefficients: Mapping[Any, float], names: list[str]) -> Floats:
        row, place = np.zeros(len(names)), {name: number for number, name in enumerate(names)}
        for key, coefficient in coefficients.items():
            if key in place:
                row[place[key]] += coefficient
            elif isinstance(key, tuple) or "~" not in str(key):
                row[self.numbers(self.view(key))] += coefficient
            else:
                raise unknown("correlation", key, names)
        return row

    def _matrix(self, which: Which) -> View:
        need_cross_traits(self.source, "That hypothesis")
        if not (view := self.view(which)).whole:
            raise InputError("That hypothesis is about a whole block. Name two roles.")
        return view

    def test(self, hypothesis: Hypothesis) -> xr.Dataset:
        """The Wald test of a hypothesis, as `Fit.wald_test` returns it."""
        source, blocks = self.source, self.entries(hypothesis.parameters)
        traits = source.settings.traits
        if len({traits[block.pair[0]][i] for block in blocks for i in block.i}) > 1:
            need_cross_traits(source, "A joint test over several traits")
        contrast, value = wald.independent_constraints(hypothesis.contrast, hypothesis.value)
        tables = [EntryTable(source, block) for block in blocks]
        notes = [note for table in tables for note in table.notes]
        if any(np.isnan(table.estimate).any() for table in tables):
            raise InputError(f"Some of those correlations have no estimate. {' '.join(notes)}")
        outcome, df = joint_test([tables], contrast, value, hypothesis.scale_free)
        if outcome.df > max(df / 5, 1):
            finding = (
                f"{outcome.df:,} constraints are many for {df:,.0f} degrees of freedom, "
                "so the p-value is only a rough guide."
            )
            notes.append(doubt("many_constraints", finding))
        return xr.Dataset(outcome._asdict(), attrs={"null": hypothesis.text, **announced(notes)})


def _equalities(text: str, first: Ints, second: Ints | None = None) -> Hypothesis:
    """Each of `first` equals its partner in `second`, or else zero."""
    sides = np.column_stack([side.ravel() for side in (first, second) if side is not None])
    sides = np.unique(np.sort(sides, axis=1), axis=0)
    parameters, column = np.unique(sides, return_inverse=True)
    check_size(len(parameters) ** 2, "Test fewer correlations at once.")
    contrast = np.zeros((len(sides), len(parameters)))
    for sign, columns in zip((1, -1), column.reshape(sides.shape).T, strict=False):
        contrast[np.arange(len(sides)), columns] += sign
    return Hypothesis(text, parameters, contrast, np.zeros(len(sides)), scale_free=True)
