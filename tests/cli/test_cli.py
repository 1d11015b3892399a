"""The command line: what it prints and writes, and how it ends."""

import json
import os
import pty
import re
from contextlib import suppress

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp
from ocp_dolfinx._io.problem_files import load
from ocp_dolfinx._io.storage import load_result
from ocp_dolfinx._runtime.parallel import on_root

WORLD = MPI.COMM_WORLD
SMALL = ("solve", "neumann-lshape", "--set", "mesh.level=2")


def settings(*assignments):
    return [word for assignment in assignments for word in ("--set", assignment)]


def test_the_main_job_gives_the_values_of_an_independent_code(run, tmp_path):
    # PETSc's monitor prints from C to standard output.
    changes = settings("mesh.level=5", "mesh.grading=0.5", 'solver.petsc_options={ksp_converged_reason = ""}')
    done = run("ocp-dolfinx", "solve", "neumann-lshape", *changes, "--json", ranks=2, cwd=tmp_path)
    result = json.loads(done.stdout)
    expected = {
        "state_l2": 1.138e-3,
        "adjoint_l2": 6.971e-4,
        "control_l2": 1.3325e-2,
        "postprocessed_l2": 1.528e-3,
    }
    assert {name: result["errors"][name] for name in expected} == pytest.approx(expected, rel=0.01)
    assert (result["format"], result["converged"], result["ranks"]) == (1, True, 2)
    assert result["dofs"] == {"state": 3201, "control": 256}
    assert result["seconds"].keys() >= {"mesh", "compile", "solve", "errors", "total"}
    assert result["problem"]["mesh"]["level"] == 5 and "dolfinx" in result["versions"]
    steps = re.findall(r"level 5  step +(\d+)", done.stderr)
    assert steps == [str(step) for step in range(result["iterations"]["newton"] + 1)]
    assert "Linear" in done.stderr and "\x1b" not in done.stderr
    assert not any(tmp_path.iterdir())


def test_a_terminal_gets_a_live_line(start):
    screen, terminal = pty.openpty()
    job = start("ocp-dolfinx", *SMALL, stderr=terminal)
    os.close(terminal)
    shown = b""
    with suppress(OSError), open(screen, "rb", buffering=0) as reader:
        while chunk := reader.read(4096):
            shown += chunk
    assert job.finish().stdout.split()[:2] == ["converged", "yes"]
    assert b"solving ..." in shown and shown.endswith(b"\r\x1b[K")


@pytest.mark.parallel
def test_the_output_folder_holds_the_result(cli, shared_tmp_path):
    printed = cli(*SMALL, "--json", "--output", shared_tmp_path / "a b" / "é").document
    folder = shared_tmp_path / "a b" / "é"
    fields = ["state", "adjoint", "control", "postprocessed", "active_set"]
    assert {path.name for path in folder.iterdir()} == {
        ".ocp-files",
        "result.json",
        "result.ocp",
        "control.csv",
        *(f"{f}.vtu" for f in fields),
    }
    stored = load_result(WORLD, folder)
    assert json.loads((folder / "result.json").read_text()) == printed == stored.record
    control, active = (meshio.read(folder / f"{f}.vtu").cell_data[f][0] for f in ("control", "active_set"))
    assert len(control) == printed["dofs"]["control"] and 0 < np.count_nonzero(active) < len(active)
    np.testing.assert_array_equal(active, np.sign(control) * (np.abs(control) == 0.5))


@pytest.mark.parallel
def test_a_loaded_control_enters_forms_over_the_mesh(cli, shared_tmp_path):
    cli("solve", "tracking-lshape", *settings("mesh.level=2"), "--output", shared_tmp_path)
    stored = load_result(WORLD, shared_tmp_path / "result.json")
    # The state equation -Δy + y = 0, ∂ₙy = u, tested with 1.
    balance = stored.state * ufl.dx(stored.mesh) - stored.control * ufl.ds(stored.mesh)
    assert abs(WORLD.allreduce(fem.assemble_scalar(fem.form(balance, entity_maps=stored.entity_maps)))) < 1e-7
    assert WORLD.allreduce(stored.state.x.array.max(initial=0), op=MPI.MAX) > 0.1


@pytest.mark.parallel
def test_a_problem_without_control_has_only_a_state(cli, shared_tmp_path):
    done = cli("solve", "poisson-corner", *settings("mesh.level=2"), "--output", shared_tmp_path)
    assert "error state_l2" in done.stdout and "objective" not in done.stdout
    assert list(load_result(WORLD, shared_tmp_path).fields) == ["state"]


@pytest.mark.parallel
def test_automatic_grading_reports_its_corners(cli):
    done = cli(*SMALL, *settings("mesh.grading=auto"), "--json")
    (corner,) = done.document["corners"]
    assert corner["position"] == [0, 0] and corner["exponent"] == pytest.approx(2 / 3)
    assert (
        f"corner at (0, 0): angle 270 degrees, exponent 0.667, grading {corner['grading']:.3g}" in done.stderr
    )


@pytest.mark.parametrize(
    ("region", "key", "values"),
    [("x1 < Width", "parameters.width", (1, 0.5)), ("x1 < f(0)", "tables.f.values", ("[1,0]", "[0.5,0]"))],
)
def test_a_sweep_makes_a_region_anew_when_its_meaning_changes(cli, tmp_path, region, key, values):
    (tmp_path / "a.toml").write_text(
        f"""
        mesh = {{ shape = "rectangle", level = 1 }}
        parameters.width = 1
        tables.f = {{ nodes = [0, 1], values = [1, 0] }}
        regions.hot = "{region}"
        state = {{ reaction = "y", source = {{ hot = 1 }} }}
        """
    )
    runs = cli("sweep", tmp_path / "a.toml", "--vary", f"{key}={values[0]},{values[1]}", "--json").document
    assert [max(run["state_range"]) > 0.9 for run in runs["runs"]] == [True, False]


def test_a_sweep_grades_anew_for_another_norm_of_a_dirichlet_control(cli):
    problem = ("dirichlet-energy", *settings("mesh.level=1", "exact="), "--json")
    swept = cli("sweep", *problem, "--vary", "control.norm=energy,l2").document["runs"][-1]
    alone = cli("solve", *problem, *settings("control.norm=l2")).document
    assert swept["objective"] == pytest.approx(alone["objective"])


def test_a_tilde_is_the_home_folder_for_results_too(tmp_path, monkeypatch):
    file = load(WORLD, "poisson-corner", ["mesh.level=1"])
    result = ocp.solve(file.build(file.domain()))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    ocp.save_result(result, "~/run")
    assert (tmp_path / "run" / "result.ocp").exists() and load_result(WORLD, "~/run").converged


def test_a_printed_example_is_a_problem_file(cli, tmp_path):
    assert re.search(r"^neumann-lshape +\w", cli("examples").stdout, re.MULTILINE)
    (tmp_path / "mine.toml").write_text(cli("examples", "neumann-lshape").stdout)
    mine = cli("solve", tmp_path / "mine.toml", *SMALL[2:], "--json").document
    assert mine["objective"] == cli(*SMALL, "--json").document["objective"]


def test_info_names_the_build(cli):
    facts = cli("info", "--json").document
    assert facts["scalar_type"] == "float64" and facts["versions"]["dolfinx"].startswith("0.11")
    assert facts["versions"]["mpi"] in cli("info").stdout


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["control.cots=1"], ["cots", "did you mean", "cost"]),
        (["control.on=side9"], ["control.on", "side9", "side1"]),
        (["regions.far=x1 > 9", "control.on=far"], ["control.on", "far"]),
        (["control.cost=-1"], ["control.cost", "not negative"]),
        (["control.lower=1"], ["control.lower", "control.upper"]),
        (["control.lower=x1"], ["control.lower", "control.upper"]),
        (["parameters.a=b", "parameters.b=a"], ["parameters", "circular"]),
        (["state.source=log(x1)"], ["state.source", "finite"]),
        (["state.reaction=0"], ["singular"]),
        (["mesh.level=40"], ["level"]),
        (["mesh.level"], ["KEY=VALUE"]),
    ],
)
def test_a_bad_problem_gets_one_message_and_exit_code_2(cli, changes, words):
    done = cli(*SMALL, *settings(*changes), "--json", code=2)
    (message,) = re.findall(r"^error: (neumann-lshape: .*)", done.stderr, re.MULTILINE)
    assert [word for word in words if word not in message] == []
    assert done.document == {"format": 1, "converged": False, "error": message}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((), "name a command"),
        (("solve",), "PROBLEM"),
        (("solve", "neuman-lshape"), "did you mean 'neumann-lshape'"),
        (("examples", "nothing"), "neumann-lshape"),
        ((*SMALL, "--resume"), "--output"),
        ((*SMALL, "--plot"), "--output"),
        (("study", "neumann-lshape", "--levels", "3:1"), "rising"),
        (("study", "neumann-lshape", "--levels", "1:3", "--reference-level", "3"), "above the last level"),
        (("adapt", "neumann-lshape", "--tolerance", "0"), "positive"),
        (("adapt", "neumann-lshape", "--max-dofs", "1.5"), "whole number"),
        ((*SMALL, "--time-limit", "nan"), "seconds"),
        ((*SMALL, "--time-limit=-1"), "seconds"),
        ((*SMALL, "--output", ""), "empty"),
        ((*SMALL, "--output", __file__), "it is a file"),
        ((*SMALL, "--output", f"{__file__}/below"), "cannot write"),
    ],
)
def test_bad_arguments_end_before_any_work(cli, arguments, words):
    done = cli(*arguments, code=2)
    assert done.stderr.startswith("error: ") and words in done.stderr and not done.stdout


@pytest.mark.parallel
def test_a_state_equation_without_a_solution_is_a_failure(cli):
    # Integrating -Δy + y² + 1 = 0 with ∂ₙy = 0 gives a contradiction.
    changes = settings("mesh.level=2", "state.reaction=y^2 + 1", "state.source=0", "state.flux=0")
    done = cli("solve", "poisson-corner", *changes, "--json", code=1)
    assert not done.document["converged"] and "state equation" in done.document["error"]


@pytest.mark.parallel
def test_an_unconverged_run_keeps_its_iterate_and_resumes_with_more_steps(cli, shared_tmp_path):
    command = (*SMALL, "--json", "--output", shared_tmp_path, "--resume")
    short = cli(*command, *settings("solver.max_iterations=1"), code=1).document
    assert not short["converged"] and "max_iterations" in short["error"]
    assert on_root(WORLD, lambda: json.loads((shared_tmp_path / "result.json").read_text())) == short
    resumed = cli(*command).document
    assert resumed["history"][0]["objective"] == pytest.approx(short["objective"], rel=1e-8)
    assert resumed["objective"] == pytest.approx(cli(*SMALL, "--json").document["objective"], rel=1e-8)


def test_bad_input_gets_one_message_under_mpirun(run):
    done = run("ocp-dolfinx", *SMALL, "--set", "control.lower=x1", ranks=3, code=2)
    assert done.stderr.count("error:") == 1 and "Traceback" not in done.stderr and not done.stdout


@pytest.mark.slow_variants
@pytest.mark.parametrize("victim", ["wording.step", "Session.record"])
def test_an_unexpected_exception_on_one_rank_ends_all(run, tmp_path, victim):
    script = (
        "import sys; from ocp_dolfinx._cli import main, wording; from mpi4py import MPI\n"
        "from ocp_dolfinx._cli.session import Session\n"
        f"if MPI.COMM_WORLD.rank == 1: {victim} = lambda *_: 1 / 0\n"
        "sys.exit(main())"
    )
    done = run("python", "-c", script, *SMALL, "--output", tmp_path, ranks=2, code=1, timeout=60)
    assert "On rank 1 of 2" in done.stderr and "ZeroDivisionError" in done.stderr
