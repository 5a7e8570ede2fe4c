"""Where progress is shown, and how it reads."""

import io
import sys
import warnings
from itertools import count, islice
from types import SimpleNamespace

import pytest

import mfam
from mfam import _progress


def written(monkeypatch, items, terminal, **options):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "_DELAY", 0)
    assert list(_progress.track(items, "Work", **options)) == [0, 1, 2]
    return stream.getvalue()


def test_a_file_gets_no_progress_but_a_notebook_does(monkeypatch):
    assert not written(monkeypatch, range(3), terminal=False)
    notebook = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=object()))
    monkeypatch.setitem(sys.modules, "IPython", notebook)
    assert "Work" in written(monkeypatch, range(3), terminal=False)


@pytest.mark.parametrize(
    ("items", "most", "text"),
    [
        (range(3), None, "Work: 0 of 3 |"),
        (islice(count(), 3), 40, "Work: 0 of at most 40 steps"),
        (islice(count(), 3), None, "Work: 0 steps"),
    ],
)
def test_a_terminal_gets_the_total_where_it_is_known(items, most, text, monkeypatch):
    assert text in written(monkeypatch, items, terminal=True, most=most)


@pytest.mark.parametrize("progress", [True, False])
@pytest.mark.slow
def test_a_mixed_model_shows_all_its_bars_or_none(monkeypatch, capsys, progress):
    monkeypatch.setattr(_progress, "_DELAY", 0)
    herd = mfam.datasets.simulated_pedigree()
    monkeypatch.setattr(_progress, "_is_watched", lambda: True)
    with warnings.catch_warnings(action="ignore", category=mfam.MfamWarning):
        mfam.mixed_model(herd, progress=progress).effects()
    bars = capsys.readouterr().err
    assert ("Inbreeding" in bars, bool(bars)) == (progress, progress)
