"""A notebook runs in a fresh kernel, and shows progress, tables and a figure."""

import json
import sys

import pytest
from test_docs import ROOT, blocks

RUN = """
import sys, nbclient, nbformat
from jupyter_client import KernelManager

notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sys.argv[1:])))
nbclient.NotebookClient(notebook, km=KernelManager(transport="ipc"), timeout=200).execute(cleanup_kc=True)
print(nbformat.writes(notebook))
"""


@pytest.mark.slow
def test_results_figures_and_progress_show_by_themselves(run, tmp_path):
    (example,) = blocks(ROOT / "docs/uncertainty.md", "python")
    slowly = (
        "import time\nm.function.x.array[:] = 0\n"
        "ocp.solve(result.problem, callback=lambda step, _: step.iteration or time.sleep(2.1));"
    )
    cells = [example, "result", "found", "ocp.plot.fit(result)", slowly]
    home = dict.fromkeys(("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"), tmp_path)
    notebook = json.loads(run(sys.executable, "-c", RUN, *cells, cwd=tmp_path, env=home).stdout)
    _, result, found, figure, progress = (
        {kind: "".join(lines) for output in cell["outputs"] for kind, lines in output.get("data", {}).items()}
        for cell in notebook["cells"]
    )
    assert (
        len(result["text/plain"]) < 1000
        and "<td" in result["text/html"]
        and "control lamp" in result["text/html"]
    )
    assert " ± " in found["text/html"]
    assert figure["image/png"].startswith("iVBORw0KGgo")
    assert "objective" in progress["text/plain"]
