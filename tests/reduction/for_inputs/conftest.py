import contextlib

import pytest

from control_bilinear.reduction.for_inputs import examiner, run_plan


@pytest.fixture(scope="session")
def briefly():
    """A context with a twelfth of the training samples, which no public argument can ask for.

    It only saves time, in tests that do not judge the accuracy of a fit.
    """

    @contextlib.contextmanager
    def context():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(run_plan, "_TRAINING_RUNS", 16)
            patch.setattr(run_plan, "_EXTRA_TRAINING_RUNS", 2)
            patch.setattr(run_plan, "_MIN_STEPS", 100)
            yield

    return context


@pytest.fixture
def brief(briefly):
    """Few and short runs throughout one test."""
    with briefly():
        yield


@pytest.fixture
def unsearched(monkeypatch):
    """No peak or steady errors, for tests of resonant or large plants that do not read them."""
    monkeypatch.setattr(examiner.Examiner, "add_peaks", lambda *args: None)
    monkeypatch.setattr(examiner.Examiner, "add_steady_errors", lambda *args: None)
