"""The tutorial runs in a real kernel, and shows what its text says."""

from pathlib import Path

import pytest

TUTORIAL = Path(__file__).parents[1] / "docs/tutorial.ipynb"
CHECKS = """
r, summary = result.summary["r"], result.summary
assert summary["converged"] and not summary["warnings"] and abs(r["mean"] - 0.01) < 3 * r["sd"]
assert broken.summary["r"]["mean"] > 0.01 + 5 * broken.summary["r"]["sd"]
found = mended.summary["r"]
assert mended.summary["fit"]["good"] and abs(found["mean"] - 0.01) < 3 * found["sd"]
assert abs(expected.summary["r"]["sd"] / found["sd"] - 1) < 0.3
assert smaller.summary["r"]["sd"] > expected.summary["r"]["sd"]
import arviz
assert abs(arviz.summary(result.to_arviz(), round_to=9)["mean"]["r"] - r["mean"]) < 1e-8
"""


@pytest.mark.validation
def test_the_tutorial(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(TUTORIAL, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS))
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    text = "".join(o.get("text", "") + o.get("data", {}).get("text/plain", "") for o in outputs)
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 8
    assert "draws until converged" in text
    assert "Not fitted: `sed_scatter`" in text
    assert "the 140 GHz map has the wrong unit" in text
