import pytest

from control_bilinear.reduction.for_inputs import run_plan


@pytest.fixture
def brief(monkeypatch):
    """Few and short runs, for tests that do not judge the accuracy of a fit."""
    monkeypatch.setattr(run_plan, "_RUNS", 16)
    monkeypatch.setattr(run_plan, "_MORE_RUNS", 4)
    monkeypatch.setattr(run_plan, "_FEWEST_STEPS", 100)
