import pytest

from control_bilinear.export import exact_runs


@pytest.fixture
def short_trial(monkeypatch):
    """The exporter's own runs are as short as those of the tests."""
    monkeypatch.setattr(exact_runs, "STEPS", 2000)
