import pytest

from mfam.estimators.relatives import coupling


@pytest.fixture(autouse=True)
def few_probes(monkeypatch):
    """Most tests need no precise errors, and these take most of a small fit's time."""
    monkeypatch.setattr(coupling, "_MOST_SETS", 4)
    monkeypatch.setattr(coupling, "_MOST_COLOURS", 4)
