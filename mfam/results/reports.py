"""The whole of a fit at once: as a table, as a file, and on the screen."""

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError, counted
from mfam._typing import Seed
from mfam.inference import intervals
from mfam.results.display import Page
from mfam.results.matrices import grids, one_block, side_by_side
from mfam.results.questions import Questions
from mfam.results.shaded import MOST_SHOWN, Shaded
from mfam.results.source import IntervalOptions
from mfam.results.tables import (
    DEFAULT_INTERVAL,
    LABELS,
    EntryTable,
    IntervalTable,
    add_intervals,
    announce,
    sentences_of,
    summarise,
)
from mfam.results.views import Which


class Reports(Questions):
    """The part of a `Fit` that reports all its blocks together."""

    def summary(
        self,
        *,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        p_adjust: str | None = None,
        n_resamples: int = 2000,
        rng: Seed = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """A row for each distinct correlation, with its counts and any note.

        Args:
            p_adjust: `"holm"` or `"benjamini_hochberg"` adds `p_adjusted`, over all the rows.
                The other arguments are those of `interclass`.
        """
        blocks = self._all(level, interval, IntervalOptions(n_resamples, rng, progress))
        frame = summarise(blocks)
        if p_adjust is not None:
            adjusted = intervals.adjust_p_values(frame["p_value"].to_numpy(), p_adjust)
            frame.insert(list(frame).index("p_value") + 1, "p_adjusted", adjusted)
        notes = announce(sentences_of(blocks))
        frame.attrs.update(self._attrs() | {"level": level, "interval": interval} | notes)
        return frame

    def to_xarray(
        self,
        *,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        cov: bool = False,
        rng: Seed = None,
    ) -> xr.Dataset:
        """The whole fit on a `parameter` dimension: `summary()` and each entry's components.

        Args:
            cov: Whether to add the joint covariance.
        """
        frame = self.summary(level=level, interval=interval, rng=rng)
        parts = [self._source.components(table.entries) for table in self._tables.values()]
        frame[["cross", "total_a", "total_b"]] = np.hstack(parts).T
        frame["n_pairs"] = frame["n_pairs"].astype(float)  # Too many for netCDF's integers.
        dataset = xr.Dataset(
            {name: ("parameter", np.array(column.tolist())) for name, column in frame.items()},
            {"parameter": frame.index.tolist()},
            frame.attrs,
        ).set_coords([name for name in ("relationship", *LABELS) if name in frame])
        if notes := " ".join([*self._notes, dataset.attrs.get("notes", "")]).strip():
            dataset.attrs["notes"] = notes
        return dataset.assign(cov=self.cov()) if cov else dataset

    def table(
        self,
        pair: Which | None = None,
        digits: int = 2,
        *,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Estimates and intervals as text, such as "0.40 (0.32, 0.47)", for a paper.

        With a `pair`, that block as a matrix. Without, a column for each block, and a row for each
        trait and then for each two traits. pandas' `to_latex(escape=True)`, `to_markdown` and
        `to_excel` take it from there.

        Examples:
            >>> import mfam
            >>> mfam.estimate(mfam.datasets.galton()).table("father-son")
                                  son height
            father height  0.43 (0.33, 0.53)
        """
        if isinstance(digits, bool) or not isinstance(digits, int | np.integer) or digits < 0:
            raise InputError(f"digits must be a whole number from 0 up, not {digits!r}.")
        view = None if pair is None else self._view(pair)
        tables = list(self._tables.values()) if view is None else [self._table(view)]
        blocks = add_intervals(tables, level, interval, IntervalOptions(rng=rng))
        notes = announce(sentences_of(blocks))
        if view is None or not self._settings.cross_traits:
            table = side_by_side(summarise(blocks), digits)
        else:
            table = one_block(grids(summarise(blocks))[0], view.flipped, digits)
        table.attrs.update(self._attrs() | {"level": level, "interval": interval} | notes)
        return table

    def to_text(
        self, *, level: float = 0.95, interval: str = DEFAULT_INTERVAL, rng: Seed = None
    ) -> str:
        """Every correlation, rounded, as a table of plain text."""
        return self._page(level, interval, rng).text()

    def to_html(
        self, *, level: float = 0.95, interval: str = DEFAULT_INTERVAL, rng: Seed = None
    ) -> str:
        """The same as a fragment of HTML."""
        return self._page(level, interval, rng).html()

    def __repr__(self) -> str:
        return self._matrices().text()

    def _repr_html_(self) -> str:
        return self._matrices().html()

    def _matrices(
        self,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        rng: Seed = None,
        aloud: bool = False,
    ) -> Shaded | Page:
        """Shaded matrices; or rows, if each block is one number or only a diagonal."""
        widest = max(map(len, self._settings.traits.values()))
        if widest == 1 or not self._settings.cross_traits:
            return self._page(level, interval, rng, aloud, MOST_SHOWN)
        tables, notes = list(self._tables.values()), list(self._notes)
        if widest > MOST_SHOWN:
            shown = (t.entries[np.maximum(t.entries.i, t.entries.j) < MOST_SHOWN] for t in tables)
            tables = [EntryTable(self._source, entries) for entries in shown]
            notes.append(f"The first {MOST_SHOWN} of {widest:,} traits; summary() has all.")
        blocks = add_intervals(tables, level, interval, IntervalOptions(rng=rng))
        notes += _remarks(blocks, aloud)
        return Shaded(self._heading(level, interval), grids(summarise(blocks)), notes)

    def _page(
        self,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        rng: Seed = None,
        aloud: bool = False,
        most: int | None = None,
    ) -> Page:
        blocks = self._all(level, interval, IntervalOptions(rng=rng))
        notes = [*self._notes, *_remarks(blocks, aloud)]
        return Page.of(self._heading(level, interval), summarise(blocks), notes, most)

    def _heading(self, level: float, interval: str) -> list[str]:
        settings = self._settings
        details = [f"{name}: {value}" for name, value in settings.details.items()]
        unit = ("connected pedigree",) if settings.blocks else ("family", "families")
        return [
            f"Familial correlations in {counted(settings.n_families, *unit)}",
            self._method(),
            "; ".join(
                [
                    f"{settings.covariance} covariance",
                    f"{100 * level:g}% {interval} intervals",
                    *details,
                ]
            ),
        ]

    def _method(self) -> str:
        if self._settings.blocks:
            return f"weights: {self._settings.interclass}"
        kinds = {"intraclass" if a == b else "interclass": None for a, b in self._tables}
        return "; ".join(f"{kind}: {getattr(self._settings, kind)}" for kind in kinds)

    def _all(self, level: float, interval: str, options: IntervalOptions) -> list[IntervalTable]:
        return add_intervals(list(self._tables.values()), level, interval, options)


def _remarks(blocks: list[IntervalTable], aloud: bool) -> list[str]:
    """What a display says of its numbers. It is in sight there, so a warning is optional."""
    sentences = sentences_of(blocks)
    announce(sentences if aloud else [])
    return sentences
