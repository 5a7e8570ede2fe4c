"""A fit as shaded matrices, in text or in HTML. The more traits, the less each cell says."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape

import numpy as np

from mfam._html import framed
from mfam.results.display import printable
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
</style>"""


@dataclass(frozen=True, eq=False)
class Shaded:
    """Lines of heading, the notes, and then the blocks, all on one scale of colour."""

    heading: Sequence[str]
    blocks: Sequence[Grid]
    notes: Sequence[str]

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
        lines = [*map(printable, self.heading), *(f"! {printable(n)}" for n in self.notes), key]
        for block in self.blocks:
            lines += ["", printable(f"{block.name}: {_caption(block)}"), *self._lines(block)]
        return "\n".join(lines)

    def _shade(self, block: Grid, i: int, j: int) -> str:
        if not block.clear[i, j]:
            return " "
        return _SHADES[min(int(4 * abs(block.estimate[i, j]) / self.limit), 3)]

    def _lines(self, block: Grid) -> list[str]:
        names, across = [printable(row) for row in block.rows], range(len(block.columns))
        header = [printable(name) for name in block.columns]

        def cell(i: int, j: int) -> str:
            shade, mark = self._shade(block, i, j), "!" * int(block.noted[i, j])
            if self.width > 10:
                return "·" if shade == " " else shade if block.estimate[i, j] > 0 else "-"
            figures = block.cell(i, j) if self.width <= 4 else block.figures(i, j)[0]
            return f"{shade}{' ' * (not figures.startswith('-'))}{figures}{mark}"

        cells = [[cell(i, j) for j in across] for i in range(len(names))]
        if self.width <= 4:
            return _aligned([["", *(f"  {name}" for name in header)], *map(_row, names, cells)])
        # Numbers stand for the columns, and a trait with itself is given in full at the side.
        own = [block.columns.index(row) if row in block.columns else -1 for row in block.rows]
        names = [f"{j + 1 if j >= 0 else '':>2} {name}" for j, name in zip(own, names, strict=True)]
        header = [f"  {j + 1}" for j in across]
        if self.width > 10:
            cells = [["".join(row)] for row in cells]
            header = ["".join(f"{j + 1:<5}" for j in across[::5])]
        table = [["", "with itself", *header]]
        for i, (name, j) in enumerate(zip(names, own, strict=True)):
            itself = block.cell(i, j) + "!" * int(block.noted[i, j]) if j >= 0 else ""
            table.append([name, itself, *cells[i]])
        others = [f"{j + 1} {printable(block.columns[j])}" for j in across if j not in own]
        return [*_aligned(table), *[f"Other columns: {', '.join(others)}"] * bool(others)]

    def html(self) -> str:
        """A fragment of HTML, in which the user's names stay text."""
        mark = "Bold" if self.width <= 12 else "A dot"
        key = (
            f"Red is positive and blue negative, deepest at {self.limit:g}. {mark}: the interval "
            f"leaves out 0.{' Point at a cell for its interval.' * (self.width > 6)}"
        )
        blocks = "".join(
            f'<div class="block"><strong>{escape(block.name)}</strong> '
            f"<small>{escape(_caption(block))}</small>{self._table(block)}</div>"
            for block in self.blocks
        )
        body = f'{_STYLE}<div class="blocks">{blocks}</div><p><small>{key}</small></p>'
        return framed(self.heading, self.notes, body)

    def _table(self, block: Grid) -> str:
        head = "".join(f"<th><span>{escape(name)}</span></th>" for name in block.columns)
        rows = "".join(
            f"<tr><th>{escape(name)}</th>"
            + "".join(self._cell(block, i, j) for j in range(len(block.columns)))
            + "</tr>"
            for i, name in enumerate(block.rows)
        )
        return (
            f'<table class="{"many" if self.width > 6 else "few"}"><thead><tr><th></th>{head}</tr>'
            f"</thead><tbody>{rows}</tbody></table>"
        )

    def _cell(self, block: Grid, i: int, j: int) -> str:
        value, clear = float(np.nan_to_num(block.estimate[i, j])), block.clear[i, j]
        estimate, interval = block.figures(i, j)
        colour = "214,70,50" if value > 0 else "50,125,215"
        look = f'style="background:rgba({colour},{0.7 * min(abs(value) / self.limit, 1):.2f})"'
        shown = "•" * int(clear) if self.width > 12 else estimate or "-"
        shown = "!" if self.width > 12 and block.noted[i, j] else shown
        shown += "!" * int(self.width <= 12 and block.noted[i, j])
        shown = f'<span class="clear">{shown}</span>' if clear and self.width <= 12 else shown
        if self.width <= 6:
            return f"<td {look}>{shown}<br><small>{interval}</small></td>"
        hint = escape(f"{block.rows[i]} ~ {block.columns[j]}: {block.cell(i, j) or 'no estimate'}")
        return f'<td {look} title="{hint}">{shown}</td>'


def _caption(block: Grid) -> str:
    sides = f"; {block.roles[0]} in rows" if block.roles[0] != block.roles[1] else ""
    return block.counts + sides


def _row(name: str, cells: list[str]) -> list[str]:
    return [name, *cells]


def _aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
