"""The parts of the panel as HTML, which is drawn far sooner than a figure."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from mfam._display import framed
from mfam._notes import Note
from mfam.panel.trial import SchemeDetail, SchemeResult
from mfam.results.display import ShadedMatrices
from mfam.results.matrices import figures

_STYLE = """<style>
.mfam-panel .mfam {line-height: 1.35}
.mfam-panel .mfam p {margin-bottom: 0.3em}
.mfam-panel .schemes {border-collapse: collapse; font-size: 12px}
.mfam-panel .schemes td, .mfam-panel .schemes th {padding: 2px 6px; text-align: left;
  white-space: nowrap}
.mfam-panel .schemes thead th {font-weight: normal; border-bottom: 1px solid #8886;
  vertical-align: bottom}
.mfam-panel .schemes .chosen {background: #3C8DC533; font-weight: bold}
.mfam-panel .schemes .reason {white-space: normal; max-width: 38em; opacity: 0.75; font-size: 11px}
.mfam-panel .schemes svg {vertical-align: middle}
.mfam-panel .weights td, .mfam-panel .weights th {text-align: right; padding: 1px 5px}
</style>"""
_BLUE = "#3C8DC5"
#: The widths of the small charts in a scheme's row, and their height, in pixels.
_WEIGHTS, _BAR, _INTERVAL, _HEIGHT = 72, 60, 110, 18


def comparison(results: Mapping[str, SchemeResult | str], chosen: str, entry: str) -> str:
    """A row for each scheme, the most efficient first, with one entry's estimate and interval.

    Args:
        results: By the scheme's name, its result or the reason why it has none.
    """
    fitted = {name: r for name, r in results.items() if isinstance(r, SchemeResult)}
    means = {name: r.entries["efficiency"].mean() for name, r in fitted.items()}
    limits = np.array([r.entries.loc[entry, ["lower", "upper"]] for r in fitted.values()], float)
    ends = np.nanmin([0, *limits.ravel()]), np.nanmax([0.1, *limits.ravel()])
    rows = []
    for name in sorted(results, key=lambda name: -np.nan_to_num(means.get(name, -1))):
        if isinstance(result := results[name], SchemeResult):
            cells = "".join(f"<td>{cell}</td>" for cell in _cells(result, entry, ends))
        else:
            cells = f'<td class="reason" colspan="5">{escape(result)}</td>'
        look = ' class="chosen"' if name == chosen else ""
        rows.append(f"<tr{look}><td>{escape(name)}</td>{cells}</tr>")
    head = (
        "<th>scheme</th><th>weight by<br>family size</th><th>mean efficiency</th><th>lowest</th>"
        f'<th colspan="2">{escape(entry)}: correlation, 95% interval</th>'
    )
    table = f'<table class="schemes"><thead><tr>{head}</tr></thead>{"".join(rows)}</table>'
    key = (
        "<p><small>At 80% efficiency, maximum likelihood would be as precise with 80% of the "
        "families.<br>Choose a scheme by its efficiency, not by its estimate.</small></p>"
    )
    weights = _weights(fitted[chosen], chosen) if chosen in fitted else ""
    return _STYLE + framed(["Schemes side by side"], [], table + key) + weights


def _cells(result: SchemeResult, entry: str, ends: tuple[float, float]) -> list[str]:
    """A scheme's weights, its mean and lowest efficiency, and an estimate drawn and written."""
    weight, efficiency = result.sizes["weight"].to_numpy(), result.entries["efficiency"]
    step, heights = _WEIGHTS / len(weight), _HEIGHT * np.nan_to_num(weight / weight.max()).clip(0)
    bars = "".join(_box(n * step, 0.8 * step, height, "#888") for n, height in enumerate(heights))
    filled = _BAR * np.clip(np.nan_to_num(efficiency.mean()), 0, 1)
    gauge = _box(0, _BAR, 12, "#8883") + _box(0, filled, 12, _BLUE)
    numbers = result.entries.loc[[entry], ["estimate", "lower", "upper"]].to_numpy()[0]
    point, lower, upper, zero = np.interp([*numbers, 0], ends, (3, _INTERVAL - 3))
    marks, middle = _box(zero, 1, _HEIGHT, "#8888"), _HEIGHT / 2
    if np.isfinite(lower + upper):
        marks += f'<path d="M{lower:.1f} {middle}H{upper:.1f}" stroke="currentColor"/>'
    if np.isfinite(point):
        marks += f'<circle cx="{point:.1f}" cy="{middle}" r="3" fill="currentColor"/>'
    return [
        _chart(_WEIGHTS, bars),
        f"{_chart(_BAR, gauge)} {_percent(efficiency.mean())}",
        _percent(efficiency.min()),
        _chart(_INTERVAL, marks),
        " ".join(figures(numbers)),
    ]


def _percent(proportion: float) -> str:
    return "-" if np.isnan(proportion) else f"{proportion:.0%}"


def _chart(width: int, shapes: str) -> str:
    return f'<svg width="{width}" height="{_HEIGHT}">{shapes}</svg>'


def _box(left: float, width: float, height: float, colour: str) -> str:
    """A rectangle that stands on the bottom of a chart."""
    return (
        f'<rect x="{left:.1f}" y="{_HEIGHT - height:.1f}" width="{width:.1f}" '
        f'height="{height:.1f}" fill="{colour}"/>'
    )


def _weights(result: SchemeResult, name: str) -> str:
    """The chosen scheme's weights in figures, with a column for each size of family."""
    sizes = result.sizes
    rows = {
        str(sizes.index.name): sizes.index,
        "families": sizes["number"].map("{:,.0f}".format),
        "weight": sizes["weight"].map("{:.2f}".format),
    }
    lines = "".join(
        f"<tr><th>{label}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
        for label, cells in rows.items()
    )
    table = f'<table class="schemes weights">{lines}</table>'
    return framed([f"{name}: the weight of one family, against the mean"], [], table)


def matrix(detail: SchemeDetail, name: str) -> str:
    """The chosen scheme's whole block."""
    return ShadedMatrices([f"{name}: correlations, with 95% intervals"], [detail.matrix], []).html()


def notes(said: Sequence[Note], name: str) -> str:
    """The chosen scheme's warnings, and then its facts."""
    n_warnings = sum(note.level == "warning" for note in said)
    heading = f"{name}: {n_warnings or 'no'} warning{'s' * (n_warnings != 1)}"
    return framed([heading], said, "")


def code(call: str) -> str:
    """Code that one click selects."""
    look = "user-select: all; white-space: pre-wrap; background: #8882; padding: 0.5em; margin: 0"
    return framed(["The same in code"], [], f'<pre style="{look}">{escape(call)}</pre>')
