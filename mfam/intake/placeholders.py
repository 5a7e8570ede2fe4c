"""IDs that stand for "not known". Taken as real, one makes relatives of strangers."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import counted
from mfam._typing import Ints
from mfam.io.missing import PLACEHOLDER

#: Only the IDs with the most rows are looked at.
_LOOKED_AT = 1000
_CODE = re.compile(r"(?:0+|-\d|-?99+|-?88+)(?:\.0)?")


def largest(sizes: Ints, ids: "pd.Index[Any]") -> "pd.Series[Any]":
    """The sizes of the largest groups, by ID."""
    chosen = np.arange(min(len(sizes), _LOOKED_AT))
    if len(sizes) > _LOOKED_AT:
        at_least = np.cumsum(np.bincount(sizes)[::-1])[::-1]
        least = np.flatnonzero(at_least >= _LOOKED_AT)[-1]
        chosen = np.flatnonzero(sizes >= least)
        chosen = chosen[np.argsort(-sizes[chosen], kind="stable")[:_LOOKED_AT]]
    return pd.Series(sizes[chosen], pd.Index(list(map(str, ids[chosen].tolist())), dtype=object))


def family_warnings(sizes: "pd.Series[Any]", key: Sequence[str]) -> Iterator[str]:
    """A sentence for each family whose ID looks like a placeholder."""
    for name, size, part in _suspects(sizes, len(key)):
        value = name.split(":")[part] if len(key) > 1 else name
        remedy = (
            f"give na_values={{{key[part]!r}: {value!r}}} and no_family='drop'"
            if key[part]
            else "leave them out"
        )
        yield (
            f"The family ID {name!r} looks like a placeholder, and makes relatives of "
            f"{counted(size, 'person', 'people')}. If their families are unknown, {remedy}."
        )


def parent_warnings(sizes: "pd.Series[Any]", column: str) -> Iterator[str]:
    """A sentence for each parent whose ID does, given the numbers of children."""
    for name, size, _ in _suspects(sizes, 1):
        yield (
            f"The ID {name!r} in column {column!r} looks like a placeholder, and counts as one "
            f"parent of {counted(size, 'child', 'children')}. If it means unknown, give "
            f"na_values={{{column!r}: {name!r}}}."
        )


def _suspects(sizes: "pd.Series[Any]", n_parts: int) -> Iterator[tuple[str, int, int]]:
    """Up to three IDs that several share, each with its size and the part of it that is suspect."""
    names, counts = sizes.index.tolist(), sizes.to_numpy()
    found = []
    for place in np.flatnonzero(counts > 1).tolist():
        parts = names[place].split(":") if n_parts > 1 else [names[place]]
        for part, text in enumerate(parts if len(parts) == n_parts else []):
            if PLACEHOLDER.fullmatch(text) or (_CODE.fullmatch(text) and _odd(text, place, sizes)):
                found.append((names[place], int(counts[place]), part))
    yield from sorted(found, key=lambda suspect: (-suspect[1], suspect[0]))[:3]


def _odd(code: str, place: int, sizes: "pd.Series[Any]") -> bool:
    """Whether a number that could be a code is unlike the other IDs, in its size or its value."""
    others = sizes.drop(sizes.index[place])
    if not len(others):
        return False
    if sizes.iloc[place] >= max(2 * others.max(), 4) and len(others) > 2:
        return True
    number = float(code)
    if code != sizes.index[place]:  # It is one part of a longer key.
        return number < 0
    numbers = pd.to_numeric(others.index, errors="coerce").dropna()
    if len(numbers) < len(others) / 2:
        return True
    if number < 0:
        return bool((numbers < 0).mean() < 0.2)
    if len(sizes) == _LOOKED_AT:  # The IDs beside it may be among those that were not kept.
        return False
    return bool(numbers.min() >= 100 if number == 0 else number > 2 * numbers.max())
