"""Set-up shared by the tests and the docstring examples."""

import os
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_bilinear as cb
from control_bilinear._runtime.threads import cores

plt.switch_backend("Agg")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """With `-n auto`, start a worker for each core that this process may use.

    The workers inherit the environment. They fill the cores, so BLAS threads would only compete.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    return cores()


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(cb=cb, ct=ct, np=np)


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark models."""
    folder = os.environ.get("CONTROL_BILINEAR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("CONTROL_BILINEAR_DATA does not name a folder of benchmark models")
    return Path(folder)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
