"""The notebooks run, and their own assertions hold."""

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT, slow


@pytest.mark.parametrize("name", ["paper", slow("damage"), slow("calibration"), slow("outline")])
def test_notebook(name, monkeypatch):
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")  # sampling is too long a job without them
    path = ROOT / "notebooks" / f"{name}.ipynb"
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": path.parent}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
