import pytest

from control_bilinear.reduction.for_inputs import schedule


@pytest.fixture
def brief(monkeypatch):
    """Few and short runs, for tests that do not judge the accuracy of a fit."""
    monkeypatch.setattr(schedule, "_RUNS", 16)
    monkeypatch.setattr(schedule, "_MORE_RUNS", 4)
    monkeypatch.setattr(schedule, "_FEWEST_STEPS", 100)
