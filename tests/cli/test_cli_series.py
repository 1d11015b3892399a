"""The commands `study` and `adapt`, stopped and resumed, and `--plot`."""

import csv
import json
import math

from mpi4py import MPI

import pytest

from ocp_dolfinx import load_result
from ocp_dolfinx._runtime.parallel import on_root

WORLD = MPI.COMM_WORLD
ADAPT = ("adapt", "neumann-lshape", "--set", "mesh.level=1", "--set", "mesh.grading=1", "--json")


def figures(document):
    return [
        figure
        for level in document["levels"]
        for figure in (level["dofs"]["state"], level["errors"]["state_l2"], level.get("estimate", 0))
    ]


def in_short_runs(cli, *command):
    """Repeat a command with no time to spare, on all ranks and on one in turn, until it is done."""
    command = (*command, "--resume", "--time-limit", 0)
    for runs in range(60):
        if runs % 2:
            done = on_root(WORLD, lambda: cli(*command, code=None, comm=MPI.COMM_SELF))
        else:
            done = cli(*command, code=None)
        if done.returncode != 3:
            break
    assert done.returncode == 0 and runs > 0, done.stderr
    return done.document


@pytest.mark.parallel
def test_a_study_skips_its_finished_levels(cli, shared_tmp_path):
    command = ("study", "neumann-lshape", "--output", shared_tmp_path, "--resume", "--levels")
    first = cli(*command, "1,3", "--json").document
    done = cli(*command, "1:3", "--table", "csv")
    assert (
        "level 2  step" in done.stderr
        and "level 1  step" not in done.stderr
        and "level 3  step" not in done.stderr
    )
    assert done.stdout == (shared_tmp_path / "convergence.csv").read_text()
    low, middle, high = json.loads((shared_tmp_path / "result.json").read_text())["levels"]
    assert low == first["levels"][0] and [middle["problem"]["mesh"]["level"], high["level"]] == [2, 3]
    rate = math.log(middle["errors"]["state_l2"] / high["errors"]["state_l2"], middle["h"] / high["h"])
    last_row = list(csv.DictReader(done.stdout.splitlines()))[-1]
    assert float(last_row["state_l2_rate"]) == pytest.approx(rate) == high["rates"]["state_l2"]
    assert load_result(WORLD, shared_tmp_path).level == 3
    assert "--reference-level was not set" in cli(*command, "1:3", "--reference-level", 4, code=2).stderr


@pytest.mark.parametrize("problem", ["neumann-lshape", "poisson-corner"])
@pytest.mark.slow
def test_a_study_with_a_reference_gets_there_in_short_runs(cli, tmp_path, problem):
    command = ("study", problem, "--levels", "0:1", "--reference-level", 2, "--json")
    pieced = in_short_runs(cli, *command, "--output", tmp_path)
    assert figures(pieced) == pytest.approx(figures(cli(*command).document), rel=1e-6)


def test_a_study_refuses_a_last_level_that_cannot_fit_before_it_solves(cli):
    done = cli("study", "neumann-lshape", "--levels", "1:30", code=2)
    assert "Level 30 is too fine" in done.stderr and "step" not in done.stderr


@pytest.mark.parallel
@pytest.mark.slow
def test_adaptivity_resumes_to_the_same_meshes(cli, shared_tmp_path):
    whole = cli(*ADAPT, "--max-dofs", 60).document
    assert whole["stop"] == "max_dofs" and len(whole["levels"]) > 2
    assert in_short_runs(cli, *ADAPT, "--max-cycles", 2, "--output", shared_tmp_path)["stop"] == "max_cycles"
    extend = (*ADAPT, "--max-dofs", 60, "--output", shared_tmp_path, "--resume")
    extended = cli(*extend).document
    assert figures(extended) == pytest.approx(figures(whole), rel=1e-5)
    again = cli(*extend)
    assert again.document == extended and "step" not in again.stderr


@pytest.mark.slow
def test_pictures_are_added_to_a_finished_run(cli, tmp_path):
    command = ("study", "neumann-lshape", "--levels", "1:2", "--json", "--output", tmp_path, "--resume")
    assert cli(*command).document == cli(*command, "--plot").document
    pictures = {path.stem for path in tmp_path.glob("*.png") if path.read_bytes().startswith(b"\x89PNG")}
    assert pictures == {"mesh", "state", "adjoint", "control", "history", "convergence"}
    cli("study", "poisson-corner", "--levels", "1", "--output", tmp_path, "--overwrite")
    left = {path.name for path in tmp_path.iterdir()}
    assert left == {".ocp-files", "level-1", "result.json", "convergence.csv", "convergence.tex"}
