"""The tutorial's one command goes from the logger's file to the values of a finite volume code."""

import json
import shlex
import shutil

import numpy as np
import pytest
from test_docs import ROOT, blocks

PAGE, FILES = ROOT / "docs/tutorial-measurements.md", ROOT / "demos/quench"
# From SciPy's least_squares. The standard deviations and the gains were taken at the true values.
VALUES = [1215.7, 3499.3, 4496.6, 2497.5, 900.7, 600.9]
SPREADS = np.array([12.66, 2.85, 5.33, 3.53, 1.34, 2.98])
GAINS = {"A": 4.175, "B": 2.784, "C": 0.660, "D": 0.267}


def test_the_page_shows_the_files():
    assert blocks(PAGE, "toml") == [(FILES / "quench.toml").read_text()]
    assert (FILES / "logger.csv").read_text(encoding="cp1252").startswith(blocks(PAGE, "text")[0])


@pytest.mark.slow
def test_the_command_prints_the_table(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "copy"))
    (command,) = blocks(PAGE, "sh")
    done = cli(*shlex.split(command.replace("--plot", ""))[1:])  # The pictures have tests of their own.
    assert [
        line for line in blocks(PAGE, "text")[1].splitlines() if line not in done.stderr + done.stdout
    ] == []
    record = json.loads((tmp_path / "copy/quench/result.json").read_text())
    assert (np.abs(np.subtract(record["controls"]["h"]["value"], VALUES)) < SPREADS / 3).all()
    assert record["controls"]["h"]["std"] == pytest.approx(SPREADS, rel=0.01)
    assert record["objective"] == pytest.approx(282.04, rel=0.002)
    assert record["uncertainty"]["sensors"] == pytest.approx(GAINS, abs=1e-3)
    assert record["uncertainty"]["warnings"] == []
