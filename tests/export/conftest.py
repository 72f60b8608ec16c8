import pytest

from control_bilinear.export import trial


@pytest.fixture
def short_trial(monkeypatch):
    """The exporter's own runs are as short as those of the tests."""
    monkeypatch.setattr(trial, "_STEPS", 2000)
