"""Every code sample, example and notebook runs, and shows what it says."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import control as ct
import nbclient
import nbformat
import numpy as np
import pytest

import control_bilinear as cb

ROOT = Path(__file__).parents[1]
SAMPLES = {
    page.name: samples
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (samples := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run_example(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    return run_example


def figure(label, text):
    return float(re.search(label + r"\s+([-+.\de]+)", text)[1])


@pytest.mark.slow
@pytest.mark.parametrize("page", SAMPLES)
def test_samples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(SAMPLES[page]), page, "exec"), {})
    assert capsys.readouterr().out


@pytest.mark.slow
def test_a_range_a_run_and_a_tolerance_are_enough(tmp_path):
    plant, t = cb.models.boost(), np.linspace(0, 0.08, 801)
    rom = cb.bilinear_reduce(
        plant, inputs=cb.InputRange(0.2, 0.8), interval=cb.TimeWindow(0, 0.08), error_tol=0.01
    )
    assert rom.nstates <= 4
    assert figure("simulated error", str(rom.reduction)) <= 0.01
    assert rom.reduction.stable_in_range

    result = cb.compare(plant, rom, t, np.interp(t, [0, 0.03, 0.031, 0.08], [0.3, 0.8, 0.4, 0.6]))
    assert result.output_errors.max() < 0.01
    assert result.plot().axes.shape == (2, 2)

    sampled = ct.input_output_response(rom.sample(1e-4), t, 0.6).outputs
    assert sampled[:, -1] == pytest.approx(plant.operating_point(0.6).outputs, rel=0.01)

    cb.export_c(rom, tmp_path / "converter.c", 1e-4)
    assert "void converter_step(" in (tmp_path / "converter.h").read_text()


@pytest.mark.slow
def test_quickstart(run):
    text = run("quickstart.py")
    assert figure("2500 ->", text) <= 6
    assert max(figure("peak error in heater", text), figure("peak error in corner", text)) <= 1
    assert figure("simulated error", text) < 0.01
    assert figure("simulated error is", text) < 0.01
    assert Path("quickstart.png").exists()


def test_quickstart_with_a_file_and_a_range(run):
    cb.save(cb.models.heat(5), "heat.mat")
    text = run("quickstart.py", "heat.mat", "--range", -30, 0, "--stop", 0.4, "--order", 3)
    assert "25 -> 3" in text
    assert "[-30, 0]" in text
    assert figure("simulated error is", text) < 0.01


@pytest.mark.slow
def test_quickstart_with_a_file(run, data):
    text = run("quickstart.py", data / "rail_bilinear_1357.mat")
    assert "1357 -> 20" in text
    assert figure("H2 error", text) < 1e-7
    assert figure(", or", text) < 1e-3


def test_paper_tables(run):
    text = run("paper_tables.py")
    rows = re.findall(r"^\w+ +(\d\.\d{4}) +(\d\.\d{4})$", text, re.MULTILINE)
    assert len(rows) == 10
    assert all(paper == ours for paper, ours in rows[:7])
    assert all(ours <= paper for paper, ours in rows[7:])
    assert re.search(r"FLHMORA.*\n +ConvergenceWarning.*\n +history.* 1\.0318\n", text)


@pytest.mark.slow
def test_paper_examples(run):
    blocks = run("paper_examples.py").strip().split("\n\n")
    for block in blocks:
        errors = [float(error) for error in re.findall(r"H2 error ([-+.\de]+)", block)]
        assert errors[-1] == min(errors) < errors[0]
    assert len(blocks) == len(list(Path().glob("*.png"))) == 6


@pytest.mark.slow
def test_nonlinear_ladder(run):
    text = run("nonlinear_ladder.py")
    assert figure("optimal, order 4", text) < 200 * figure("simulated error", text) < 1
    assert 2 < figure("Carleman, order 110", text) < figure("linearized, order 10", text)


def test_closed_loop(run):
    text = run("closed_loop.py")
    assert figure("ends at", text) == pytest.approx(0.03, rel=0.005)
    assert figure("differ by", text) < 0.1


@pytest.mark.slow
def test_converter(run):
    text = run("converter.py")
    assert figure("40 ->", text) <= 4
    assert figure("ends at", text) == pytest.approx(42, abs=0.05)
    assert figure("differ by", text) < 0.3
    assert {path.suffix for path in Path().glob("converter.*")} == {".c", ".h", ".png"}


@pytest.mark.slow
def test_cooling_plate(run):
    text = run("cooling_plate.py")
    assert figure("full plate is within", text) < 0.5
    assert figure("field is off by", text) < 0.15 * figure("spans", text)
    assert Path("cooling_plate.png").exists()


@pytest.mark.slow
def test_pipe_mpc(run):
    pytest.importorskip("casadi")
    text = run("pipe_mpc.py")
    assert figure("300 ->", text) == 4
    assert figure("full pipe is within", text) < 0.5


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_hot_spot(run):
    text = run("hot_spot.py")
    assert figure("filter is within", text) < min(1, 0.2 * figure("model alone", text))
    assert figure("band holds", text) > 97
    assert Path("hot_spot.png").exists()


@pytest.mark.slow
def test_fokker_planck(run):
    text = run("fokker_planck.py")
    assert figure("1500 ->", text) <= 4
    assert figure("optimal, order .", text) < 1
    assert 0.9 < figure("holds up to", text) < 1
    assert figure("mass stays within", text) < 1e-3


@pytest.mark.slow
def test_parameters(run):
    text = run("parameters.py")
    assert figure("simulated error", text) < 0.002
    assert figure("fitted conductivity", text) == pytest.approx(167, rel=0.01)
    assert figure("fitted film", text) == pytest.approx(35, rel=0.01)


@pytest.mark.slow
def test_heated_pipe(run):
    text = run("heated_pipe.py")
    assert figure("ends at", text) == pytest.approx(298, abs=0.05)
    assert figure("differ by", text) < figure("peak error in outlet", text) < 2


@pytest.mark.slow
def test_measurements(run):
    text = run("measurements.py")
    assert figure("fresh run is", text) < 2 * figure("simulated error", text) < 0.1
    assert figure("linear error", text) > 0.2


@pytest.mark.slow
def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    text = "".join(output.get("text") or output["data"]["text/plain"] for output in outputs)
    assert "Warning" not in text
    assert 0.05 < figure("peak error in outlet", text) <= 0.5
    assert figure("optimal, order .", text) < 1
    slow, short = map(float, re.findall(r"whole range, order 3 +([.\d]+)%", text))
    assert figure("band, order 3", text) < slow / 10
    assert figure("window, order 3", text) < short / 5
    assert figure("ends at", text) == pytest.approx(figure("rests at", text), abs=0.3)
