"""The command, when its output cannot be written."""

import errno
import io
import sys

from mfam.cli import main
from tests.intake.doors import sibs


class FullDisk(io.StringIO):
    def write(self, text):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_is_one_line(tmp_path, monkeypatch, capsys):
    sibs(40).to_csv(path := tmp_path / "a.csv")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", FullDisk())
        assert main(["estimate", str(path), "--family", "family", "--traits", "y"]) == 2
    assert capsys.readouterr().err.endswith("Cannot write the output: No space left on device.\n")
