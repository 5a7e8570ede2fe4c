import pytest

from mfam.relatives import form_traces


@pytest.fixture(autouse=True)
def few_probes(monkeypatch):
    """Most tests need no precise errors, and these take most of a small fit's time."""
    monkeypatch.setattr(form_traces, "_MOST_SETS", 4)
    monkeypatch.setattr(form_traces, "_MOST_PROBES", 4)
