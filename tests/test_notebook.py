import re

import nbclient
import nbformat
from helpers import ROOT


def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / "tour.ipynb", as_version=4)
    for cell in notebook.cells:  # Fewer steps, and nothing else changed.
        cell.source = re.sub(r"(?m)^STEPS = \d+", "STEPS = 5", cell.source)
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = str([cell.get("outputs") for cell in notebook.cells])
    assert outputs.count("<audio") >= 7
    assert "image/png" in outputs
