"""What a real Jupyter kernel shows: one picture for each plot, and a progress bar that needs no widgets."""

import os
import re
from pathlib import Path

import pytest

import cosim

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

SETUP = """
import cosim
tank = cosim.Model(states={"h": 0.0}, inputs={"q": 0.0}, ode=lambda v: {"h": v.q - v.h})
run = cosim.simulate(tank, cosim.PID("h", "q", setpoint=1, gain=1, period=1), until=3, progress=True)
"""
# Each cell with the number of its pictures. The first loads Matplotlib's backend.
PLOTS = {
    "cosim.plot(run)": 1,
    "import matplotlib.pyplot as plt; plt.plot([0, 1])": 1,
    "figure = cosim.plot(run, ['h'])": 1,
    "figure": 1,
}


def test_no_plot_opens_a_figure_in_its_own_way():
    """Only `new_figure` and `shown_once` prepare one for a notebook. A plot that returns axes needs neither."""
    opening = re.compile(r"rc_context|figure(, \w+)? = plt\.")
    files = Path(cosim.__file__).parent.rglob("*.py")
    assert [file.name for file in files if opening.search(file.read_text(encoding="utf-8"))] == ["style.py"]


def test_a_notebook_shows_a_bar_and_each_plot_once():
    cells = [nbformat.v4.new_code_cell(source) for source in (SETUP, *PLOTS)]
    book = nbformat.v4.new_notebook(cells=cells)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    nbclient.NotebookClient(book, timeout=300, kernel_name="python3").execute(env=environment)
    first, *others = (cell.outputs for cell in book.cells)
    (bar,) = [output.data["text/plain"] for output in first if "data" in output]
    assert bar.startswith("Simulating") and "100%" in bar
    assert "ipywidgets" not in str(first)
    pictures = [sum("image/png" in output.get("data", {}) for output in outputs) for outputs in others]
    assert pictures == list(PLOTS.values())
