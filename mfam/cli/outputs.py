"""Output files, written whole or not at all."""

import gc
import math
import os
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from mfam import plot
from mfam._display import printable
from mfam._errors import InputError, require
from mfam.io import limits
from mfam.results.fit import Fit, fit_data

#: A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
#: Writes a result to a path.
Writer: TypeAlias = Callable[[Any, Path], None]
FIGURES = (".png", ".pdf", ".svg")
#: The rows that a sheet has, below its header.
_MOST_ROWS = 2**20 - 1


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table in which no text is a formula."""
    table = table.map(lambda c: f"'{c}" if isinstance(c, str) and c.startswith(_FORMULA) else c)
    table.to_csv(path, index=False, lineterminator="\n")


def write_workbook(sheets: Mapping[str, pd.DataFrame | Sequence[str]], path: Path) -> None:
    """Write a sheet for each table, or list of notes."""
    book = _openpyxl().Workbook()
    book.remove(book.active)
    for title, table in sheets.items():
        sheet, rows = book.create_sheet(title), list[Sequence[object]]()
        if isinstance(table, pd.DataFrame):
            advice = "Write the other formats, and take that table from Python."
            limits.check(len(table), _MOST_ROWS, f"The sheet {title!r}", "rows", advice)
            rows += [list(table), *table.itertuples(index=False)]
        else:
            rows += [[line] for line in table]
        for row in rows:
            sheet.append(list(map(_storable, row)))
        for cell in chain.from_iterable(sheet.iter_rows()):
            if isinstance(cell.value, str):
                cell.data_type = "s"  # Otherwise =1+1 is a formula, and #N/A an error.
        if isinstance(table, pd.DataFrame):
            _lay_out(sheet, table)
    book.save(path)


def _lay_out(sheet: Any, table: pd.DataFrame) -> None:
    sheet.freeze_panes = "A2"
    for cell, (name, column) in zip(sheet[1], table.items(), strict=True):
        texts = [str(name), *(value for value in column if isinstance(value, str))]
        sheet.column_dimensions[cell.column_letter].width = 2 + max(10, *map(len, texts))


def _storable(value: object) -> object:
    """A workbook has no NaN, infinity or control characters."""
    if value is pd.NA:
        return None
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return printable(value) if isinstance(value, str) else value


def _openpyxl() -> Any:
    return require("openpyxl", "formats", "Writing a workbook")


def write_page(title: str, body: str, path: Path) -> None:
    """Write some HTML as a page."""
    head = f'<!doctype html>\n<meta charset="utf-8">\n<title>{title}</title>\n'
    path.write_text(f"{head}{body}\n", encoding="utf-8")


class FitReport(NamedTuple):
    """A fit, and the options of its intervals."""

    fit: Fit
    options: Mapping[str, Any]


def _csv(result: FitReport, path: Path) -> None:
    write_csv(result.fit.summary(**result.options).reset_index(), path)


def _excel(result: FitReport, path: Path) -> None:
    fit, options = result
    table, page = fit.summary(**options).reset_index(), fit_data(fit).listing(**options)
    write_workbook({"correlations": table, "notes": [*page.heading, *page.notes]}, path)


def _netcdf(result: FitReport, path: Path) -> None:
    result.fit.to_xarray(**result.options).to_netcdf(path, engine="scipy")


def _html(result: FitReport, path: Path) -> None:
    write_page("Familial correlations", result.fit.to_html(**result.options), path)


def write_figure(figure: Any, path: Path) -> None:
    """Write a figure in the format that the path's suffix names."""
    figure.savefig(path, format=path.suffix[1:].lower(), dpi=300)


def _figure(result: FitReport, path: Path) -> None:
    """The matrices, if there are any; or else a row for each correlation."""
    data = result.fit.to_xarray(**result.options)
    has_matrices = (data["trait_a"] != data["trait_b"]).any()
    write_figure(plot.matrices(data) if has_matrices else plot.forest(data).figure, path)


WRITERS: dict[str, Writer] = {".csv": _csv, ".xlsx": _excel, ".nc": _netcdf, ".html": _html}
WRITERS |= dict.fromkeys(FIGURES, _figure)


def check(outputs: Sequence[str], inputs: Sequence[str], writers: Mapping[str, Writer]) -> None:
    """Refuse, before any work, an output that cannot be written or that is an input."""
    for name in outputs:
        if (suffix := Path(name).suffix.lower()) not in writers:
            *others, last = writers
            raise InputError(f"The output {name!r} must end in {', '.join(others)} or {last}.")
        if suffix in FIGURES:
            require("matplotlib", "plot", "Drawing a figure")
        if suffix == ".xlsx":
            _openpyxl()
        path = _resolved(name)
        if os.path.isdir(path) or not os.path.isdir(path.parent):
            raise InputError(f"Cannot write {name!r}: it is a folder, or its folder is missing.")
        for source in filter(os.path.exists, map(_resolved, inputs)):
            if os.path.exists(path) and path.samefile(source):
                raise InputError(f"The output {name!r} is an input. Choose another name.")


def write(result: object, outputs: Sequence[str], writers: Mapping[str, Writer]) -> None:
    """Write every output beside its place, and only then move them all in."""
    if not outputs:
        return
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        with _tidy_on_signals():
            _write_all(result, outputs, writers)
        return
    except Exception as error:
        if (cause := _system_error(error)) is None:
            raise
    finally:
        # The files that a library left open fail once more as they are collected, with a traceback.
        gc.collect()
        sys.unraisablehook = hook
    raise InputError(f"Cannot write the output: {cause}.")


def _write_all(result: object, outputs: Sequence[str], writers: Mapping[str, Writer]) -> None:
    with ExitStack() as stack:
        drafts = {}
        for name in outputs:
            path = _resolved(name)
            folder = tempfile.TemporaryDirectory(prefix=".mfam", dir=path.parent)
            drafts[path] = Path(stack.enter_context(folder), path.name)
            writers[Path(name).suffix.lower()](result, drafts[path])
        for path, draft in drafts.items():
            if path.exists():  # A private file stays private.
                shutil.copymode(path, draft)
                with suppress(OSError, AttributeError):
                    os.chown(draft, -1, path.stat().st_gid)
            draft.replace(path)


def _system_error(error: BaseException | None) -> str | None:
    """What the system said of a failed write, though a library's clean-up may have failed since."""
    while error is not None and not isinstance(error, OSError):
        error = error.__context__
    return None if error is None else error.strerror or str(error)


@contextmanager
def _tidy_on_signals() -> Iterator[None]:
    """Turn the signals that would end the process at once into an exit that removes the drafts."""

    def leave(number: int, _: object) -> None:
        raise SystemExit(128 + number)

    with ExitStack() as stack:
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number is not None and signal.getsignal(number) == signal.SIG_DFL:
                with suppress(ValueError):  # Only the main thread may set a handler.
                    stack.callback(signal.signal, number, signal.signal(number, leave))
        yield


def _resolved(name: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(name)))
