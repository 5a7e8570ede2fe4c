"""The goodness of fit of a mixed model: a Dataset that prints as a table."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mfam._display import framed, html_table, printable, text_table
from mfam._notes import fact
from mfam._typing import Floats

_DIMS = ("comparison", "trait")
_VARIABLES = ("n", "observed", "expected", "se", "z", "p_value")
_KEY = (
    "z is the score test, and is blank where the model leaves that comparison free. Means are in "
    "standard deviations, and variances in units of the total."
)
#: The heading of each column of a table, the variable in it, and the format of that.
_Columns: TypeAlias = Sequence[tuple[str, str, str]]
_OF_RELATIVES: _Columns = (
    ("pairs", "n", ",.0f"),
    ("correlation", "observed", "z.2f"),
    ("expected", "expected", "z.2f"),
    ("z", "z", "z.1f"),
    ("p_value", "p_value", ".2g"),
)
_OF_GROUPS: _Columns = (
    ("n", "n", ",.0f"),
    ("mean", "observed_mean", "z.2f"),
    ("z", "z_mean", "z.1f"),
    ("variance", "observed", "z.2f"),
    ("expected", "expected", "z.2f"),
    ("z", "z", "z.1f"),
)


class GoodnessOfFit(xr.Dataset):  # type: ignore[no-untyped-call]
    """A Dataset like any other, but for its display."""

    __slots__ = ()

    def __repr__(self) -> str:
        if (tables := _tables(self)) is None:
            return super().__repr__()
        texts = ["\n".join(text_table(rows, range(2, len(rows[0])))) for rows in tables]
        return "\n\n".join([printable(_heading(self)), *texts, textwrap.fill(_KEY, 90)])

    def _repr_html_(self) -> str:
        if (tables := _tables(self)) is None:
            return super()._repr_html_()
        body = "".join(html_table(rows, range(2, len(rows[0]))) for rows in tables)
        return framed([_heading(self)], [fact("key", _KEY)], body)


def _heading(data: xr.Dataset) -> str:
    return f"Goodness of fit of {data.attrs.get('model', 'the model')}"


def _tables(data: xr.Dataset) -> list[list[list[str]]] | None:
    """The rows for the relatives and for the groups; None, unless they would show everything."""
    if "trait" in data.coords and not data["trait"].ndim:
        data = data.expand_dims("trait")
    is_whole = set(data.data_vars) == set(_VARIABLES) and {"statistic", "group"} <= set(data.coords)
    if not is_whole or any(set(values.dims) != set(_DIMS) for values in data.values()):
        return None
    table = data.to_dataframe(_DIMS[::-1]).reset_index()
    relatives, means, variances = (
        table[(table["statistic"] == statistic) & (table["n"] > 0)]
        for statistic in ("correlation", "mean", "variance")
    )
    groups = variances.merge(means, on=["trait", "group"], suffixes=("", "_mean"))
    if not len(groups) == len(means) == len(variances):
        return None
    parts = (relatives, _OF_RELATIVES), (groups, _OF_GROUPS)
    return [_rows(part, columns) for part, columns in parts if len(part)] or None


def _rows(table: pd.DataFrame, columns: _Columns) -> list[list[str]]:
    traits = table["trait"].astype(str).mask(table["trait"].duplicated(), "")
    cells = [[_number(value, style) for value in table[name]] for _, name, style in columns]
    body = zip(traits, map(str, table["group"]), *cells, strict=True)
    return [["", "", *(heading for heading, _, _ in columns)], *map(list, body)]


def _number(value: Any, style: str) -> str:
    return format(value, style) if np.isfinite(value) else ""


def goodness_dataset(
    labels: Sequence[tuple[str, str, float]], traits: Sequence[str], values: Mapping[str, Floats]
) -> GoodnessOfFit:
    """The labelled result.

    Args:
        labels: Each comparison's statistic, its group or relationship, and its relatedness.
        values: Each variable, on (comparison, trait).
    """
    statistic, group, relatedness = ([label[n] for label in labels] for n in range(3))
    names = [g if s == "correlation" else f"{s} of {g}" for s, g, _ in labels]
    coords = {
        "comparison": np.array(names, dtype=object),
        "trait": list(traits),
        "statistic": ("comparison", np.array(statistic, dtype=object)),
        "group": ("comparison", np.array(group, dtype=object)),
        "relatedness": ("comparison", np.array(relatedness, dtype=float)),
    }
    variables = {name: (_DIMS, values[name]) for name in _VARIABLES}
    return GoodnessOfFit(variables | {"n": (_DIMS, values["n"].astype(np.int32))}, coords)
