"""The two displays of a fit, in text and in HTML: rows of numbers, and shaded matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from html import escape

import numpy as np
import pandas as pd

from mfam._display import framed, html_table, note_lines, paragraphs, printable, text_table
from mfam._errors import counted, worded
from mfam._notes import Note, fact
from mfam.results.matrices import Grid, deepest

#: The most traits along a side that are shown at all.
MOST_SHOWN = 40
_SHADES = "░▒▓█"
# Shades are translucent and text keeps the page's colour, which suits light and dark alike.
_STYLE = """<style>
.mfam .blocks {display: flex; flex-wrap: wrap; gap: 0.8em 2em; align-items: flex-start}
.mfam .block {max-width: 100%; overflow-x: auto}
.mfam .block table {border-collapse: collapse; margin: 0.2em 0 0; width: auto; table-layout: auto;
  color: inherit; font-size: 12px}
.mfam .block table tr, .mfam .block table tr:hover {background: none !important}
.mfam .block table td, .mfam .block table th {padding: 3px 7px; text-align: center; border: 0;
  white-space: nowrap; line-height: 1.25; min-width: 0; font-weight: normal}
.mfam .block table td {border: 1px solid rgba(128, 128, 128, 0.25)}
.mfam .block table tbody th {text-align: right}
.mfam .block small {font-size: 10px}
.mfam .block .clear {font-weight: bold}
.mfam .block .many td, .mfam .block .many th {padding: 0 2px; font-size: 10px; min-width: 10px}
.mfam .block .many thead th {vertical-align: bottom; padding: 2px 0}
.mfam .block .many thead span {writing-mode: vertical-rl; transform: rotate(180deg)}
.mfam .block .dense td, .mfam .block .dense th {padding: 0 1px; font-size: 9px; line-height: 10px;
  min-width: 8px}
.mfam .imprecise {opacity: 0.75; margin-bottom: 0.5em}
.mfam .imprecise summary {cursor: pointer}
</style>"""
_NUMBERS = ("estimate", "se", "bias", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Listing:
    """A fit as a heading, a table with a row for each correlation, and notes."""

    heading: Sequence[str]
    table: pd.DataFrame
    notes: Sequence[Note]

    @classmethod
    def of(
        cls, heading: Sequence[str], summary: pd.DataFrame, notes: Sequence[Note], most: int | None
    ) -> "Listing":
        """Format a summary. If it has more than `most` rows, same-trait entries come first."""
        shown = summary
        if most is not None and len(summary) > most:
            same = summary[summary["trait_a"] == summary["trait_b"]]
            shown = same if len(same) else summary
            n_blocks = len(shown[["role_a", "role_b"]].drop_duplicates())
            shown = shown.groupby(["role_a", "role_b"]).head(max(most // n_blocks, 1))
            notes = [partly_shown(f"{len(shown)} of {len(summary):,} correlations"), *notes]
        blocks = {"roles": shown["role_a"] + "-" + shown["role_b"]}
        counts = {"families": shown["n_families"]}
        if "relationship" in shown:
            blocks, counts = {"relationship": shown["relationship"]}, {"pairs": shown["n_pairs"]}
        table = pd.DataFrame(
            {
                **blocks,
                "trait_a": shown["trait_a"],
                "trait_b": shown["trait_b"],
                **{name: shown[name].map(_decimal) for name in _NUMBERS},
                "p_value": shown["p_value"].map(_probability),
                **{name: count.map("{:,}".format) for name, count in counts.items()},
            }
        )
        return cls(heading, table, notes)

    def text(self) -> str:
        """Plain text, with names to the left and numbers to the right."""
        notes = ["", *note_lines(self.notes)] if self.notes else []
        table = text_table(self._rows, self._numeric)
        return "\n".join([*map(printable, self.heading), "", *table, *notes])

    def html(self) -> str:
        """A fragment of HTML, in which the user's names stay text."""
        return framed(self.heading, self.notes, html_table(self._rows, self._numeric))

    @property
    def _rows(self) -> list[list[str]]:
        return [list(self.table), *self.table.to_numpy().tolist()]

    @property
    def _numeric(self) -> range:
        return range(3, self.table.shape[1])


def _decimal(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:z.4f}"


def _probability(value: float) -> str:
    if np.isnan(value):
        return "-"
    return "<1e-300" if value < 1e-300 else f"{value:.4f}" if value >= 1e-3 else f"{value:.1e}"


@dataclass(frozen=True, eq=False)
class ShadedMatrices:
    """A fit as matrices on one scale of colour. The more traits, the less each cell says.

    Attributes:
        folded: The notes on each imprecise block, which is folded away together with them.
    """

    heading: Sequence[str]
    blocks: Sequence[Grid]
    notes: Sequence[Note]
    folded: Mapping[str, Sequence[Note]] = field(default_factory=dict)

    @cached_property
    def limit(self) -> float:
        """The value that gets the deepest shade."""
        return deepest(self.blocks)

    @cached_property
    def width(self) -> int:
        """The most columns in a block."""
        return max(len(block.columns) for block in self.blocks)

    def text(self) -> str:
        """Plain text, some 100 characters wide."""
        key = (
            f"Shades {_SHADES} run from 0 to {self.limit:g} either way; there is none where the "
            "interval includes 0."
        )
        if self.width > 10:
            key += "\nA negative one is shown as -. Columns are numbered as the traits are."
        lines = [*map(printable, self.heading), *note_lines(self.notes), key]
        for block in self.blocks:
            lines += ["", printable(f"{block.name}: {_caption(block)}")]
            if block.imprecise and self.width > 10:  # It would be nothing but dots.
                lines.append(printable(f"See table({block.name!r})."))
            else:
                lines += [*note_lines(self.folded.get(block.name, ())), *self._lines(block)]
        return "\n".join(lines)

    def _shade(self, block: Grid, i: int, j: int) -> str:
        if block.imprecise or not block.clear[i, j]:
            return " "
        return _SHADES[min(int(4 * abs(block.estimate[i, j]) / self.limit), 3)]

    def _lines(self, block: Grid) -> list[str]:
        names, across = [printable(row) for row in block.rows], range(len(block.columns))
        header = [printable(name) for name in block.columns]

        def cell(i: int, j: int) -> str:
            shade, mark = self._shade(block, i, j), _mark(block, i, j)
            if self.width > 10:
                return "·" if shade == " " else shade if block.estimate[i, j] > 0 else "-"
            figures = block.cell(i, j) if self.width <= 4 else block.figures(i, j)[0]
            return f"{shade}{' ' * (not figures.startswith('-'))}{figures}{mark}"

        cells = [[cell(i, j) for j in across] for i in range(len(names))]
        if self.width <= 4:
            rows = [[name, *row] for name, row in zip(names, cells, strict=True)]
            return text_table([["", *(f"  {name}" for name in header)], *rows])
        # Numbers stand for the columns, and a trait with itself is given in full at the side.
        diagonal = [block.columns.index(row) if row in block.columns else -1 for row in block.rows]
        names = [
            f"{j + 1 if j >= 0 else '':>2} {name}" for j, name in zip(diagonal, names, strict=True)
        ]
        header = [f"  {j + 1}" for j in across]
        if self.width > 10:
            cells = [["".join(row)] for row in cells]
            header = ["".join(f"{j + 1:<5}" for j in across[::5])]
        table = [["", "with itself", *header]]
        for i, (name, j) in enumerate(zip(names, diagonal, strict=True)):
            itself = block.cell(i, j) + _mark(block, i, j) if j >= 0 else ""
            table.append([name, itself, *cells[i]])
        others = [f"{j + 1} {printable(block.columns[j])}" for j in across if j not in diagonal]
        return [*text_table(table), *([f"Other columns: {', '.join(others)}"] if others else [])]

    def html(self) -> str:
        """A fragment of HTML, in which the user's names stay text."""
        mark = "Bold" if self.width <= 12 else "A dot"
        key = (
            f"Red is positive and blue negative, deepest at {self.limit:g}. {mark}: the interval "
            f"leaves out 0.{' Point at a cell for its interval.' * (self.width > 6)}"
        )
        shown = "".join(
            f'<div class="block">{_title(block)}{self._table(block)}</div>'
            for block in self.blocks
            if not block.imprecise
        )
        folded = "".join(
            f'<details class="block imprecise"><summary>{_title(block)}'
            f"{self._count_of_warnings(block)}</summary>"
            f"{paragraphs(self.folded.get(block.name, ()))}{self._table(block)}</details>"
            for block in self.blocks
            if block.imprecise
        )
        body = f'{_STYLE}<div class="blocks">{shown}</div><p><small>{key}</small></p>{folded}'
        return framed(self.heading, self.notes, body)

    def _count_of_warnings(self, block: Grid) -> str:
        n = sum(note.level == "warning" for note in self.folded.get(block.name, ()))
        return f" <small><b>{counted(n, 'warning')}</b></small>" if n else ""

    def _table(self, block: Grid) -> str:
        size = "many dense" if self.width > 20 else "many" if self.width > 6 else "few"
        head = "".join(f"<th><span>{escape(name)}</span></th>" for name in block.columns)
        rows = "".join(
            f"<tr><th>{escape(name)}</th>"
            + "".join(self._cell(block, i, j) for j in range(len(block.columns)))
            + "</tr>"
            for i, name in enumerate(block.rows)
        )
        return (
            f'<table class="{size}"><thead><tr><th></th>{head}</tr>'
            f"</thead><tbody>{rows}</tbody></table>"
        )

    def _cell(self, block: Grid, i: int, j: int) -> str:
        value, clear = float(np.nan_to_num(block.estimate[i, j])), block.clear[i, j]
        estimate, interval = block.figures(i, j)
        colour = "214,70,50" if value > 0 else "50,125,215"
        depth = 0 if block.imprecise else 0.7 * min(abs(value) / self.limit, 1)
        look = f'style="background:rgba({colour},{depth:.2f})"'
        if self.width > 12:
            shown = _mark(block, i, j) or ("•" if clear else "")
        else:
            shown = (estimate or "-") + _mark(block, i, j)
            shown = f'<span class="clear">{shown}</span>' if clear else shown
        if self.width <= 6:
            return f"<td {look}>{shown}<br><small>{interval}</small></td>"
        hint = escape(f"{block.rows[i]} ~ {block.columns[j]}: {block.cell(i, j) or 'no estimate'}")
        return f'<td {look} title="{hint}">{shown}</td>'


def _mark(block: Grid, i: int, j: int) -> str:
    return "!" if block.noted[i, j] else ""


def _title(block: Grid) -> str:
    return f"<strong>{escape(block.name)}</strong> <small>{escape(_caption(block))}</small>"


def _caption(block: Grid) -> str:
    sides = f"; {block.roles[0]} in rows" if block.roles[0] != block.roles[1] else ""
    return block.counts + sides + "; imprecise, so not shaded" * block.imprecise


def partly_shown(shown: str) -> Note:
    """The note on a display that has no room for all of a fit."""
    return fact("partly_shown", f"{shown}; {worded('summary()', 'an --output file')} has all.")
