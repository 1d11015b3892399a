"""The tutorial's commands identify the coefficient from which its data were simulated."""

import shlex
import shutil

import numpy as np
import pytest
from test_docs import ROOT, blocks

PAGE, FILES = ROOT / "docs/tutorial-coefficient.md", ROOT / "demos/cooled_plate"


def test_the_page_shows_the_files():
    uniform, control = blocks(PAGE, "toml")
    assert uniform == (FILES / "uniform.toml").read_text()
    assert control in (FILES / "jet.toml").read_text()
    assert (FILES / "temperatures.csv").read_text(encoding="utf-8").startswith(blocks(PAGE, "text")[1])


@pytest.mark.slow
def test_the_commands_find_the_jet(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "plate"))
    # The pictures have tests of their own, and would take most of the time.
    commands = [shlex.split(block.replace("--plot", "--json"))[1:] for block in blocks(PAGE, "sh")]
    mesh, uniform, sweep = (cli(*command).document for command in commands)
    assert mesh["parts"]["heated"]["measure"] == pytest.approx(0.1 * 0.06 - np.pi * 0.006**2, rel=0.01)

    noise_misfit, chosen = 49 * 0.2**2 / 2, sweep["runs"][sweep["discrepancy"]["run"]]
    assert uniform["terms"]["misfit"] > 1000 * noise_misfit
    assert chosen["terms"]["misfit"] == pytest.approx(noise_misfit, rel=0.01)

    table = tmp_path / "plate/jet" / chosen["folder"] / "control-h.csv"
    x1, x2, _, found = np.loadtxt(table, delimiter=",", skiprows=1, unpack=True)
    true = 80 + 220 * np.exp(-((x1 - 0.065) ** 2 + (x2 - 0.03) ** 2) / 0.025**2)
    assert np.linalg.norm(found - true) < 0.06 * np.linalg.norm(true)
    assert found.max() == pytest.approx(300, rel=0.06)
