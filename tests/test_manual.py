"""The manual's examples and the notebooks, each from top to bottom: pytest -m manual."""

import re
import shlex
from pathlib import Path

import pytest

from mfam.cli import main

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]
pytestmark = pytest.mark.manual


@pytest.mark.filterwarnings("ignore:.*too close to its neighbour")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_print_what_it_shows(page, tmp_path, monkeypatch, capsys):
    """In a console block, `$` starts a command, and each other line is part of its output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for kind, text in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        if kind == "python":
            exec(compile(text, page.name, "exec"), names)
            continue
        for line in text.replace("\\\n", "").splitlines():
            if line.startswith("$ mfam "):
                assert main(shlex.split(line)[2:]) == 0, line
                output = capsys.readouterr().out.splitlines()
            else:
                assert line in output


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_outputs_and_runs_without_warnings(path, tmp_path):
    import nbclient
    import nbformat

    def outputs(notebook):
        return [output for cell in notebook.cells for output in cell.get("outputs", [])]

    notebook = nbformat.read(path, as_version=4)
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    nbclient.NotebookClient(notebook, timeout=900).execute(cwd=str(tmp_path))
    assert not [output.text for output in outputs(notebook) if "Warning" in output.get("text", "")]
