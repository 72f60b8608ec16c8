import pytest

from control_bilinear.export import exact_runs


@pytest.fixture
def short_trial(monkeypatch):
    """Shorten the exporter's reference runs to the length of the tests' runs, to save time."""
    monkeypatch.setattr(exact_runs, "STEPS_PER_RUN", 2000)
