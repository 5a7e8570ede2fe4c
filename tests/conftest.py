import os

import pytest

# The tests run side by side, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a new file, and return its path."""

    def write(content, name="study.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def _small_core(monkeypatch):
    """Eliminate even small equations sparsely. Nearly all of them would otherwise be dense."""
    monkeypatch.setattr("mfam.pedigree.block_ldl._SMALL_CORE", 16)
