"""Tables for a paper whose labels stay text in Markdown and in Excel."""

import re
from contextlib import ExitStack
from itertools import chain
from typing import Any

import pandas as pd

from mfam._display import printable
from mfam._errors import require

#: The characters that end a cell of a Markdown table, or start markup in it.
_MARKUP = re.compile(r"[|\\*`<]")


def exportable(table: pd.DataFrame) -> pd.DataFrame:
    """The table itself; or, if pandas would export a label as markup or a formula, a safe one."""
    if not any(_MARKUP.search(n) or n.startswith("=") or "\n" in n for n in _labels(table)):
        return table
    safe = _TextTable(table)
    safe.attrs = table.attrs
    return safe


def _labels(table: pd.DataFrame) -> set[str]:
    levels = (axis.get_level_values(n) for axis in table.axes for n in range(axis.nlevels))
    return set(map(str, chain.from_iterable(levels)))


class _TextTable(pd.DataFrame):
    """A DataFrame that escapes its labels as it exports them."""

    @property
    def _constructor(self) -> "type[_TextTable]":
        return _TextTable

    def _renamed(self, names: dict[str, str]) -> Any:
        return pd.DataFrame(self).rename(index=names, columns=names)

    def to_markdown(self, *args: Any, **options: Any) -> Any:
        """As in pandas, with a backslash before any markup in a label."""
        names = {name: _MARKUP.sub(r"\\\g<0>", printable(name)) for name in _labels(self)}
        return self._renamed(names).to_markdown(*args, **options)

    def to_excel(self, excel_writer: Any, *args: Any, **options: Any) -> None:  # type: ignore[misc]
        """As in pandas, but no label becomes a formula."""
        formulas = {name for name in _labels(self) if name.startswith("=")}
        with ExitStack() as stack:
            writer = excel_writer
            if not isinstance(writer, pd.ExcelWriter):
                require("openpyxl", "formats", "Writing a workbook")
                engine: Any = options.pop("engine", None) or "openpyxl"
                writer = stack.enter_context(pd.ExcelWriter(writer, engine=engine))
            if writer.engine != "openpyxl":  # Only its cells can be marked as text afterwards.
                self._renamed({n: f"'{n}" for n in formulas}).to_excel(writer, *args, **options)
                return
            self._renamed({}).to_excel(writer, *args, **options)
            for sheet in writer.sheets.values():
                for cell in chain.from_iterable(sheet.iter_rows()):
                    if cell.value in formulas:
                        cell.data_type = "s"
