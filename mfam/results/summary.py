"""The whole of a fit as one table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mfam.results.tables import Bounded
from mfam.results.views import parameter_names

LABELS = ("role_a", "role_b", "trait_a", "trait_b")
COUNTS = ("n_families", "n_a", "n_b")


def summarise(blocks: Sequence[Bounded]) -> pd.DataFrame:
    """A row for each distinct correlation."""
    return pd.concat([_rows(block) for block in blocks])


def _rows(block: Bounded) -> pd.DataFrame:
    table = block.table
    entries, settings = table.entries, table.source.settings
    traits = settings.traits
    names = [np.array(traits[role], dtype=object)[trait] for role, trait in entries.slots]
    note = np.full(len(entries), "", dtype=object)
    for remark, concerned in block.remarks.items():
        note[concerned] = [f"{old}; {remark}" if old else remark for old in note[concerned]]
    return pd.DataFrame(
        {
            **({"relationship": settings.name(entries.pair)} if settings.blocks else {}),
            **dict(zip(LABELS, [*entries.pair, *names], strict=True)),
            **block.columns,
            **{name: getattr(table.counts, name).round().astype(int) for name in COUNTS},
            "note": note,
            "n_pairs": table.counts.n_pairs.round().astype(int),
        },
        index=pd.Index(parameter_names(entries, traits), name="parameter"),
    )
