"""Output files, written whole or not at all."""

import math
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from mfam._display import printable
from mfam._errors import InputError, require
from mfam.results.fit import Fit

#: A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def _csv(fit: Fit, path: Path, options: Mapping[str, Any]) -> None:
    table = fit.summary(**options).reset_index()
    table = table.map(lambda c: f"'{c}" if isinstance(c, str) and c.startswith(_FORMULA) else c)
    table.to_csv(path, index=False, lineterminator="\n")


def _excel(fit: Fit, path: Path, options: Mapping[str, Any]) -> None:
    """The rows of the CSV file; and on a second sheet, the lines above and below the table."""
    book, table = _openpyxl().Workbook(), fit.summary(**options).reset_index()
    page = fit._listing(**options)
    sheets: dict[str, list[Any]] = {
        "correlations": [list(table), *table.itertuples(index=False)],
        "notes": [[line] for line in (*page.heading, *page.notes)],
    }
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(map(_storable, row)))
        for cell in chain.from_iterable(sheet.iter_rows()):
            if isinstance(cell.value, str):
                cell.data_type = "s"  # Otherwise =1+1 is a formula, and #N/A an error.
    first = book.worksheets[0]
    first.freeze_panes = "A2"
    for cell, (name, column) in zip(first[1], table.items(), strict=True):
        texts = [str(name), *(value for value in column if isinstance(value, str))]
        first.column_dimensions[cell.column_letter].width = 2 + max(10, *map(len, texts))
    book.save(path)


def _storable(value: object) -> object:
    """A workbook has no NaN, infinity or control characters."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return printable(value) if isinstance(value, str) else value


def _openpyxl() -> Any:
    return require("openpyxl", "formats", "Writing a workbook")


def _netcdf(fit: Fit, path: Path, options: Mapping[str, Any]) -> None:
    fit.to_xarray(**options).to_netcdf(path, engine="scipy")


def _html(fit: Fit, path: Path, options: Mapping[str, Any]) -> None:
    head = '<!doctype html>\n<meta charset="utf-8">\n<title>Familial correlations</title>\n'
    path.write_text(f"{head}{fit.to_html(**options)}\n", encoding="utf-8")


_WRITERS: dict[str, Callable[[Fit, Path, Mapping[str, Any]], None]] = {
    ".csv": _csv,
    ".xlsx": _excel,
    ".nc": _netcdf,
    ".html": _html,
}


def check(outputs: Sequence[str], inputs: Sequence[str]) -> None:
    """Refuse, before any work, an output that cannot be written or that is an input."""
    for name in outputs:
        if (suffix := Path(name).suffix.lower()) not in _WRITERS:
            raise InputError(f"The output {name!r} must end in .csv, .xlsx, .nc or .html.")
        if suffix == ".xlsx":
            _openpyxl()
        path = _resolved(name)
        if os.path.isdir(path) or not os.path.isdir(path.parent):
            raise InputError(f"Cannot write {name!r}: it is a folder, or its folder is missing.")
        for source in filter(os.path.exists, map(_resolved, inputs)):
            if os.path.exists(path) and path.samefile(source):
                raise InputError(f"The output {name!r} is an input. Choose another name.")


def write(fit: Fit, outputs: Sequence[str], options: Mapping[str, Any]) -> None:
    """Write every output beside its place, and only then move them all in."""
    try:
        with ExitStack() as stack:
            drafts = {}
            for name in outputs:
                path = _resolved(name)
                folder = tempfile.TemporaryDirectory(prefix=".mfam", dir=path.parent)
                drafts[path] = Path(stack.enter_context(folder), path.name)
                _WRITERS[Path(name).suffix.lower()](fit, drafts[path], options)
            for path, draft in drafts.items():
                if path.exists():  # A private file stays private.
                    shutil.copymode(path, draft)
                    with suppress(OSError, AttributeError):
                        os.chown(draft, -1, path.stat().st_gid)
                draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write the output: {error.strerror or error}.") from None


def _resolved(name: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(name)))
