"""Every notebook runs, with short chains in place of the settings in its "parameters" cell."""

from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))
SHORT = {"seed": 1, "progressbar": False, "chains": 2, "cores": 1, "draws": 50, "tune": 100}
# The agent model is sampled by SMC, which does not tune.
SETTINGS = {"reopening": {key: value for key, value in SHORT.items() if key != "tune"}}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_stored_with_its_figures_at_a_modest_size(path):
    text = path.read_text(encoding="utf-8")
    assert '"image/png"' in text
    assert '"output_type": "error"' not in text
    assert "NOT CONVERGED" not in text
    assert "site-packages" not in text
    assert len(text) < 1_000_000


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs(path, tmp_path, monkeypatch):
    nbclient = pytest.importorskip("nbclient")
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    (cell,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    cell.source = f"settings = {SETTINGS.get(path.stem, SHORT)}"

    def figures():
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    stored = figures()
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=1200)
    assert figures() == stored
