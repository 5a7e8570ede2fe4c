"""The panel's bars and its call, as HTML, which is drawn far sooner than a figure."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from mfam._display import framed
from mfam.panel.trial import SchemeResult

_CELL = "padding: 0 0.5em; line-height: 1.5; text-align: right"


def bars(trial: SchemeResult) -> str:
    """The weight of each size of family, and the efficiency of each trait."""
    sizes, efficiency = trial.sizes, trial.efficiency
    weights = (
        [str(size), f"{number:,.0f}", f"{weight:.2f}", weight / sizes["weight"].max()]
        for size, number, weight in sizes.itertuples()
    )
    shares = ([str(trait), f"{share:.0%}", share] for trait, share in efficiency.items())
    heading = [str(sizes.index.name), "families", "weight"]
    return framed(
        ["Weight of one family, against the mean"], [], _table(heading, weights)
    ) + framed(["Efficiency against the likelihood"], [], _table([], shares))


def code(call: str) -> str:
    """Code that one click selects."""
    look = "user-select: all; white-space: pre-wrap; background: #8882; padding: 0.5em"
    return framed(["The same in code"], [], f'<pre style="{look}">{escape(call)}</pre>')


def _table(heading: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Rows of text, each ending in a bar whose length is a share of the whole."""
    lines = ["".join(f'<th style="{_CELL}">{name}</th>' for name in heading)]
    for *texts, share in rows:
        bar = f"width: {12 * min(share, 1):.2f}em; height: 0.8em; background: #3C8DC5"
        cells = "".join(f'<td style="{_CELL}">{escape(str(text))}</td>' for text in texts)
        lines.append(f'{cells}<td style="width: 12em"><div style="{bar}"></div></td>')
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"
