"""Every code sample, example and notebook runs, and shows what it says."""

import re
import runpy
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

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


@pytest.mark.parametrize("page", SAMPLES)
def test_samples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(SAMPLES[page]), page, "exec"), {})
    assert capsys.readouterr().out


def test_quickstart(run):
    assert figure("simulated error", run("quickstart.py")) < 1e-4
    assert Path("quickstart.png").exists()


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
    assert figure("reduced +error", text) < 0.5 < 5 < figure("linearized +error", text)


def test_closed_loop(run):
    text = run("closed_loop.py")
    assert figure("ends at", text) == pytest.approx(0.03, rel=0.005)
    assert figure("differ by", text) < 0.1


@pytest.mark.slow
def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    text = "".join(output.get("text") or output["data"]["text/plain"] for output in outputs)
    assert "Warning" not in text
    assert figure("about u0 +error", text) < figure("about 0 +error", text) / 10
    assert figure("\nscaled, order 4", text) < figure("unscaled, order 4", text) / 10
