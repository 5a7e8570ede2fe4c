"""The command, when its output cannot be written, or it is interrupted."""

import errno
import io
import signal
import subprocess
import sys

import pytest

from mfam.cli import main
from tests.intake.doors import sibs

pytestmark = pytest.mark.slow


class FullDisk(io.StringIO):
    def write(self, text):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_is_one_line(tmp_path, monkeypatch, capsys):
    sibs(40).to_csv(path := tmp_path / "a.csv")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", FullDisk())
        assert main(["estimate", str(path), "--family", "family", "--traits", "y"]) == 2
    assert capsys.readouterr().err.endswith("Cannot write the output: No space left on device.\n")


on_posix = pytest.mark.skipif(sys.platform == "win32", reason="It needs signals and limits.")


def run(folder, output, setup):
    """The command in a new process, after some Python. No draft may stay behind."""
    sibs(40).to_csv(folder / "a.csv")
    flags = ["heritability", f"{folder}/a.csv", "--family=family", "--traits=y"]
    script = f"""
import os, resource, runpy, signal, sys
sys.argv = {["mfam", *flags, "-o", str(folder / output)]}
{setup}
runpy.run_module("mfam", run_name="__main__")
"""
    done = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True)
    assert [path.name for path in folder.iterdir()] == ["a.csv"]
    return done.returncode, done.stderr


@on_posix
@pytest.mark.parametrize(("output", "size"), [("h.pdf", 2000), ("h.xlsx", 200), ("h.xlsx", 4000)])
def test_a_write_that_fails_half_way_is_one_line(tmp_path, output, size):
    setup = "import matplotlib.font_manager\n"
    setup += f"resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))"
    assert run(tmp_path, output, setup) == (
        2,
        "mfam: error: Cannot write the output: File too large.\n",
    )


@on_posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_while_writing_leaves_nothing(tmp_path, name):
    setup = "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    setup += f"os.replace = lambda *_: signal.raise_signal(signal.{name})"
    assert run(tmp_path, "h.csv", setup) == (128 + getattr(signal, name), "")


@on_posix
def test_ctrl_c_while_the_libraries_load_is_quiet(tmp_path):
    setup = """
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(event, details):
    if event == "import" and details[0] == "pandas":
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(interrupt)
"""
    assert run(tmp_path, "h.csv", setup) == (-signal.SIGINT, "")
