import pytest

from control_bilinear.reduction.simulated import training


@pytest.fixture
def brief(monkeypatch):
    """Few and short runs, for tests that do not judge the accuracy of a fit."""
    monkeypatch.setattr(training, "_RUNS", 16)
    monkeypatch.setattr(training, "_MORE_RUNS", 4)
    monkeypatch.setattr(training, "_FEWEST_STEPS", 100)
