"""What `Families` show of themselves, as text or as HTML."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from mfam._errors import counted, listing
from mfam._html import framed
from mfam._typing import Ints

#: No colour is set, so the table follows a light or a dark page.
_CELL = "padding:.25em .7em;vertical-align:top;border-bottom:1px solid #8886;text-align:"
_ALIGNED = ("left", "right", "right", "left;white-space:nowrap", "left;max-width:32em")


@dataclass(frozen=True, eq=False)
class Overview:
    """A row for each role, and remarks.

    Attributes:
        frequencies: How many families have 0, 1, 2, ... members in each role.
    """

    n_families: int
    frequencies: Mapping[str, Ints]
    traits: Mapping[str, Sequence[str]]
    remarks: Sequence[str]

    def text(self) -> str:
        """Plain text."""
        heading = f"<mfam.Families: {counted(self.n_families, 'family', 'families')}>"
        return "\n".join([heading, self._table(3).to_string(), *self.remarks])

    def html(self) -> str:
        """A fragment of HTML, in which the user's names stay text."""
        table = self._table(6).reset_index(names="role")
        body = "".join(_row("td", row) for row in table.itertuples(index=False, name=None))
        remarks = "".join(f"<li>{escape(remark)}</li>" for remark in self.remarks)
        content = (
            '<table style="border-collapse:collapse;table-layout:auto;margin-left:0">'
            f"<thead>{_row('th', list(table))}</thead><tbody>{body}</tbody></table>"
            f"<ul>{remarks}</ul>"
        )
        return framed([counted(self.n_families, "family", "families")], [], content)

    def _table(self, most_traits: int) -> pd.DataFrame:
        rows = {}
        for role, frequency in self.frequencies.items():
            sizes = np.flatnonzero(frequency[1:]) + 1
            families, people = int(frequency[sizes].sum()), int(frequency[sizes] @ sizes)
            spread = f"{sizes[0]}-{sizes[-1]}, mean {people / families:.2f}"
            size = str(sizes[0]) if len(sizes) == 1 else spread
            rows[role] = people, families, size, listing(self.traits[role], most_traits)
        return pd.DataFrame.from_dict(rows, "index", None, ["people", "families", "size", "traits"])


def _row(tag: str, cells: Sequence[object]) -> str:
    texts = (escape(cell) if isinstance(cell, str) else f"{cell:,}" for cell in cells)
    pairs = zip(_ALIGNED, texts, strict=True)
    row = "".join(f'<{tag} style="{_CELL}{side}">{text}</{tag}>' for side, text in pairs)
    return f"<tr>{row}</tr>"
