"""The manual's examples and the notebooks, each from top to bottom: pytest -m manual."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import warnings
from contextlib import redirect_stdout
from importlib import metadata
from io import StringIO
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]
pytestmark = pytest.mark.manual


def installed_with(name, extras, seen):
    """The distributions that pip would install for one, with some of its extras."""
    for extra in {"", *extras}:
        if (key := (canonicalize_name(name), extra)) not in seen:
            seen.add(key)
            for need in map(Requirement, metadata.requires(name) or ()):
                if need.marker is None or need.marker.evaluate({"extra": extra}):
                    installed_with(need.name, need.extras, seen)
    return {name for name, _ in seen}


def run_page(page):
    """Run a page's examples, with no package at hand but those of the extras that it names.

    In a console block, `$` starts a command, and each other line is part of its output.
    """
    text = page.read_text(encoding="utf-8")
    allowed = installed_with("mfam", re.findall(r"`mfam\[(\w+)\]`", text), set())
    for module, names in metadata.packages_distributions().items():
        if allowed.isdisjoint(map(canonicalize_name, names)):
            sys.modules.setdefault(module, None)
    from mfam import MfamWarning
    from mfam.cli import main

    warnings.simplefilter("error", MfamWarning)
    names = {}
    for kind, code in EXAMPLE.findall(text):
        if kind == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            if line.startswith("$ mfam "):
                with redirect_stdout(StringIO()) as output:
                    assert main(shlex.split(line)[2:]) == 0, line
            else:
                assert line in output.getvalue().splitlines(), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_without_warnings_and_print_what_it_shows(page, tmp_path):
    done = subprocess.run(
        [sys.executable, __file__, page],
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "mfam: warning" not in done.stderr
    for picture in tmp_path.glob("*.png") if "MFAM_PICTURES" in os.environ else ():
        shutil.copy(picture, os.environ["MFAM_PICTURES"])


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


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))
