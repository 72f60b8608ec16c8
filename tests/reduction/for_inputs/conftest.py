import pytest

from control_bilinear.reduction.for_inputs import examiner, run_plan


@pytest.fixture
def brief(monkeypatch):
    """Few and short runs, for tests that do not judge the accuracy of a fit."""
    monkeypatch.setattr(run_plan, "_TRAINING_RUNS", 16)
    monkeypatch.setattr(run_plan, "_EXTRA_TRAINING_RUNS", 2)
    monkeypatch.setattr(run_plan, "_MIN_STEPS", 100)


@pytest.fixture
def unsearched(monkeypatch):
    """No peak or steady errors, for tests of resonant or large plants that do not read them."""
    monkeypatch.setattr(examiner.Examiner, "add_peaks", lambda *args: None)
    monkeypatch.setattr(examiner.Examiner, "add_steady_errors", lambda *args: None)
