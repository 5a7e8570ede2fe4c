"""The family and the cluster of each row of a table."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from mfam._errors import listing
from mfam._typing import Bools, Ints
from mfam.io.cells import Labels, joined
from mfam.io.table import TypedTable

NO_FAMILY = ("raise", "drop", "alone")


def family_key(
    table: TypedTable,
    key: Sequence[str],
    needed: Bools | None,
    advice: str = "",
    spared: Mapping[str, Collection[float]] | None = None,
) -> Labels:
    """The ID that one or more columns make, which the `needed` rows must have."""
    parts = [table.identifiers(name, None if spared is None else spared[name]) for name in key]
    for name, part in zip(key, parts, strict=True):
        table.require(name, part, needed, "family ID", advice)
    return joined(parts)


def families_of(
    table: TypedTable, key: Sequence[str], used: Bools | None, no_family: str
) -> tuple[Labels, Bools | None]:
    """The family of each `used` row, numbered as if the others were not there; None is all rows.

    Also which of those rows had no ID, if any had none. They have -1, unless each is left "alone".
    """
    needed = used if no_family == "raise" else np.zeros(len(table), dtype=bool)
    advice = ". To keep or leave out such rows, give no_family='alone' or no_family='drop'"
    ids, stray = family_key(table, key, needed, advice), None
    if no_family != "raise":
        stray = (ids.codes < 0) & (True if used is None else used)
    if stray is not None and no_family == "alone" and stray.any():
        rows = table.index[stray] if table.index.is_unique else np.flatnonzero(stray)
        codes = ids.codes.copy()
        codes[stray] = len(ids.levels) + np.arange(len(rows))
        ids = Labels(codes, pd.Index([*ids.names, *(f"(row {row})" for row in rows)], dtype=object))
        used = np.ones(len(table), dtype=bool) if used is None else used
    return (ids if used is None else only(ids, used)), stray


def only(ids: Labels, used: Bools) -> Labels:
    """The same rows, with no family for those that are not `used`."""
    kept = ids.take(used)
    codes = np.full(len(used), -1)
    codes[used] = kept.codes
    return Labels(codes, kept.levels)


def clusters_of(table: TypedTable, name: str | None, families: Labels) -> Ints | None:
    """Each family's cluster, which all its rows must agree on."""
    if name is None:
        return None
    rows, found = np.flatnonzero(families.codes >= 0), table.identifiers(name)
    table.require(name, found, families.codes >= 0, "cluster")
    cluster = np.zeros(len(families.levels), dtype=np.intp)
    cluster[families.codes[rows]] = found.codes[rows]
    for row in rows[cluster[families.codes[rows]] != found.codes[rows]][:1]:
        family = families.codes[row]
        both = listing(found.levels[[found.codes[row], cluster[family]]])
        problem = f"family {str(families.levels[family])!r} is in two clusters, {both}"
        raise table.error(name, row, problem)
    return cluster
