"""The manual's examples and the notebooks, each from top to bottom: pytest -m manual.

With MFAM_OUTPUTS=1, what the examples print is written into the pages, instead of being checked.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import warnings
from contextlib import redirect_stdout
from decimal import Decimal
from importlib import metadata
from io import StringIO
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(
    r"(?P<example>^```(?P<kind>python|console)\n(?P<code>.*?)^```\n)"
    r"(?:\s*^```text\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]


def installed_with(name, extras, seen):
    """The distributions that pip would install for one, with some of its extras."""
    for extra in {"", *extras}:
        if (key := (canonicalize_name(name), extra)) not in seen:
            seen.add(key)
            for need in map(Requirement, metadata.requires(name) or ()):
                if need.marker is None or need.marker.evaluate({"extra": extra}):
                    installed_with(need.name, need.extras, seen)
    return {name for name, _ in seen}


def same_number(shown, printed):
    """Whole numbers must be equal, and others within two units of their last digit."""
    a, b = Decimal(shown), Decimal(printed)
    last_digit = min(a.as_tuple().exponent, b.as_tuple().exponent)
    return a == b if last_digit == 0 else abs(a - b) <= Decimal(2).scaleb(last_digit)


def same_output(shown, printed):
    """Whether two outputs agree, but for spacing, last digits and pandas' name for text."""
    a, b = (
        NUMBER.split(" ".join(text.split()).replace("dtype: object", "dtype: str"))
        for text in (shown, printed)
    )
    return a[::2] == b[::2] and all(map(same_number, a[1::2], b[1::2]))


def run_python(match, names, rewrite):
    """Run a python block, and return it with a text block that shows what it prints."""
    with redirect_stdout(StringIO()) as output:
        exec(compile(match["code"], "example", "exec"), names)
    printed = "\n".join(line.rstrip() for line in output.getvalue().splitlines()).strip("\n")
    if rewrite:
        return match["example"] + (f"\n```text\n{printed}\n```\n" if printed else "")
    assert same_output(match["shown"] or "", printed), (
        f"{match[0]}\nprints\n\n{printed}\n\nMFAM_OUTPUTS=1 writes that into the page."
    )
    return match[0]


def run_console(match):
    """Run a console block, where `$` starts a command, and each other line is in its output."""
    from mfam.cli import main

    for line in match["code"].replace("\\\n", "").splitlines():
        if line.startswith("$ mfam "):
            with redirect_stdout(StringIO()) as output:
                assert main(shlex.split(line)[2:]) == 0, line
        else:
            assert line in output.getvalue().splitlines(), line
    return match[0]


def run_page(page):
    """Run a page's examples, with no package at hand but those of the extras that it names."""
    text = page.read_text(encoding="utf-8")
    allowed = installed_with("mfam", re.findall(r"`mfam\[(\w+)\]`", text), set())
    for module, names in metadata.packages_distributions().items():
        if allowed.isdisjoint(map(canonicalize_name, names)):
            sys.modules.setdefault(module, None)
    import pandas as pd

    from mfam import MfamWarning

    pd.set_option("display.width", 120, "display.max_columns", None)
    warnings.simplefilter("error", MfamWarning)
    names, rewrite = {}, bool(os.environ.get("MFAM_OUTPUTS"))

    def run(match):
        return (
            run_python(match, names, rewrite) if match["kind"] == "python" else run_console(match)
        )

    if (refreshed := EXAMPLE.sub(run, text)) != text:
        page.write_text(refreshed, encoding="utf-8")


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("a  0.33 (0.22, 0.45)", "a 0.34 (0.20,  0.45)\n", True),
        ("-0.00, p 6.21e-39", "0.00, p 6.22e-39", True),
        ("dtype: str", "dtype: object", True),
        ("0.33", "0.36", False),
        ("0.33", "-0.33", False),
        ("p 6e-39", "p 6e-38", False),
        ("df 3", "df 2", False),
        ("sib 0.33", "parent 0.33", False),
        ("0.33", "0.33 0.33", False),
    ],
)
def test_outputs_may_differ_only_in_spacing_and_last_digits(shown, printed, same):
    assert same_output(shown, printed) is same


@pytest.mark.parametrize("stale", ["", "\n```text\n```\n", "\n```text\n3\n```\n"])
def test_a_missing_or_stale_output_fails_and_can_be_rewritten(stale):
    example = "```python\nprint(1 + 1)\n```\n"
    match = EXAMPLE.match(example + stale)
    with pytest.raises(AssertionError, match="MFAM_OUTPUTS"):
        run_python(match, {}, rewrite=False)
    assert run_python(match, {}, rewrite=True) == example + "\n```text\n2\n```\n"


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_without_warnings_and_print_what_it_shows(page, tmp_path):
    done = subprocess.run(
        [sys.executable, __file__, page],
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "agg", "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "mfam: warning" not in done.stderr
    for picture in tmp_path.glob("*.png") if "MFAM_PICTURES" in os.environ else ():
        shutil.copy(picture, os.environ["MFAM_PICTURES"])


@pytest.mark.manual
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
    assert not [output for output in outputs(notebook) if "Warning:" in str(output)]


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))
