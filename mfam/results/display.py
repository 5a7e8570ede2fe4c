"""One summary of a fit, with a row for each correlation, as text or as HTML."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from mfam._html import framed

_NUMBERS = ("estimate", "se", "bias", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Page:
    """Lines above a table, the table, and notes below it."""

    heading: Sequence[str]
    table: pd.DataFrame
    notes: Sequence[str]

    @classmethod
    def of(
        cls, heading: Sequence[str], summary: pd.DataFrame, notes: Sequence[str], most: int | None
    ) -> "Page":
        """Format a summary. If it has more than `most` rows, same-trait entries come first."""
        shown = summary
        if most is not None and len(summary) > most:
            same = summary[summary["trait_a"] == summary["trait_b"]]
            shown = same if len(same) else summary
            n_blocks = len(shown[["role_a", "role_b"]].drop_duplicates())
            shown = shown.groupby(["role_a", "role_b"]).head(max(most // n_blocks, 1))
            notes = [f"{len(shown)} of {len(summary):,} correlations; summary() has all.", *notes]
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
        columns = []
        for place, (name, column) in enumerate(self.table.items()):
            cells = [str(name), *map(printable, column)]
            width = max(map(len, cells))
            columns.append([c.ljust(width) if place < 3 else c.rjust(width) for c in cells])
        rows = ["  ".join(row) for row in zip(*columns, strict=True)]
        notes = ["", *map(printable, self.notes)] if self.notes else []
        return "\n".join([*map(printable, self.heading), "", *rows, *notes])

    def html(self) -> str:
        """A fragment of HTML, in which the user's names stay text."""
        table = self.table.to_html(index=False, border=0, escape=True)
        return framed(self.heading, [], table + "".join(f"<p>{escape(n)}</p>" for n in self.notes))


def _decimal(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:z.4f}"


def _probability(value: float) -> str:
    if np.isnan(value):
        return "-"
    return "<1e-300" if value < 1e-300 else f"{value:.4f}" if value >= 1e-3 else f"{value:.1e}"


def printable(text: str) -> str:
    """A name with any control characters spelled out."""
    return text if text.isprintable() else repr(text)[1:-1]
