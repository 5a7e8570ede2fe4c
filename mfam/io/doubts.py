"""Numbers that parse, but may not be what they seem. A column's extremes say where to look."""

from collections.abc import Iterator, Sequence

import numpy as np

from mfam._typing import Floats
from mfam.io.options import Reading

_NINES = [10.0**digits - 1 for digits in range(1, 8)] + [99.9, 99.99, 99.999, 999.9, 999.99]
_CODES = np.array([*_NINES[1:], *np.negative(_NINES)])


def doubts(
    names: Sequence[str], values: Floats, extremes: Floats, reading: Reading
) -> Iterator[str]:
    """A sentence for each doubt. `values` and their `extremes` have a row for each name."""
    for column, end in np.argwhere(np.isin(extremes, _CODES)):
        if _stands_apart(code := extremes[column, end], values[column]):
            yield (
                f"The value {code:g} stands far from the rest of {names[column]!r}. "
                "If it means missing, add it to na_values=."
            )
    largest = np.abs(extremes).max(axis=1)
    for column in np.flatnonzero((largest >= 100) & (largest < 1000) & (largest % 1 == 0)).tolist():
        if reading.decimal is None and _has_grouped_thousands(np.abs(values[column])):
            yield (
                f"In {names[column]!r}, small numbers with three decimals stand beside whole "
                "hundreds. If the point groups thousands, give decimal=','."
            )


def _stands_apart(code: float, values: Floats) -> bool:
    rest = values[(values != code) & ~np.isnan(values)]
    if not rest.size:
        return False
    low, high = np.quantile(np.clip(rest, -1e100, 1e100), [0.05, 0.95])
    return bool(code < 0 <= rest.min() or max(low - code, code - high) > high - low)


def _has_grouped_thousands(sizes: Floats) -> bool:
    """Whether these look like 987 and 1.234, where the second was written for 1234."""
    pointed = sizes[sizes % 1 > 0]
    return bool(
        pointed.size
        and 1 < pointed.min() <= pointed.max() < np.nanmax(sizes) / 10
        and np.allclose(pointed, pointed.round(3), rtol=1e-12)
        and not np.allclose(pointed, pointed.round(2), rtol=1e-12)
    )
