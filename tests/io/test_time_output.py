"""Results with time on disk, and runs with time that are stopped and resumed."""

import json
import os
import signal
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from time_problems import heating, square

import ocp_dolfinx as ocp
from ocp_dolfinx._cli import checkpointing, wording
from ocp_dolfinx._driver.start import blank_start
from ocp_dolfinx._io.problem_files import load
from ocp_dolfinx._io.storage import paraview, series, spreadsheets
from ocp_dolfinx._io.storage.archive import Archive, write_archive
from ocp_dolfinx._io.storage.atomic import staged
from ocp_dolfinx._io.storage.checkpoints import read_start
from ocp_dolfinx._models.transient import trajectory
from ocp_dolfinx._runtime.parallel import on_root
from ocp_dolfinx._studies.noise import expected_misfit

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
SAMPLE = Path(__file__).parents[1] / "stored" / "result-2-time"
SMALL = ("heating-lshape", "--set", "mesh.level=1", "--set", "time.steps=4", "--set", "control.cost=1")
NESTED = """
import ocp_dolfinx as ocp
from time_problems import heating

def domain(comm):
    return ocp.mesh.rectangle(comm, 3).refine().refine()

def build(domain):
    return heating(domain, 14, cost=0.3)
"""


def sample_problem(comm):
    file = load(comm, SAMPLE / "problem.toml")
    return file.build(file.domain())


@pytest.fixture(scope="module")
def serial():
    return ocp.solve(sample_problem(SELF))


def by_place(values):
    """The rows of a series on one rank, with the nodes in an order that no numbering changes."""
    if values._template is None:
        return values.values
    return values.values[:, np.lexsort(values._template.function_space.tabulate_dof_coordinates().round(9).T)]


def series_of(result):
    found = {name: result.series[name] for name in ("state", "adjoint")}
    for part in ("values", "postprocessed", "active_set"):
        found |= {f"{name} {part}": getattr(result.controls[name], part) for name in ("rim", "lamps")}
    return found


def numbers_of(result):
    return {name: by_place(each) for name, each in series_of(result).items()} | {
        "offset": result.controls["offset"].values
    }


def assert_holds(stored, result, numbers=None):
    """The times of a `result`, and its numbers or the given ones."""
    for found, expected in zip(series_of(stored).values(), series_of(result).values(), strict=True):
        assert (found.end, found.is_piecewise_constant) == (2, expected.is_piecewise_constant)
        assert np.array_equal(found.times, expected.times)
    for name, found in numbers_of(stored).items():
        np.testing.assert_allclose(found, (numbers or numbers_of(result))[name], atol=1e-6, err_msg=name)
    assert stored.time == {"end": 2, "steps": 4, "scheme": "midpoint"}
    assert stored.fits[0].times.tolist() == [0.3, 2] and stored.fits[0].values.tolist() == [1, 3]


def frames(path):
    listed = ElementTree.parse(path).iter("DataSet")
    return {float(each.get("timestep")): meshio.read(path.parent / each.get("file")) for each in listed}


@pytest.mark.parallel
def test_a_result_loads_on_one_rank_and_opens_in_other_programs(serial, shared_tmp_path):
    ocp.save_result(serial if WORLD.size == 1 else ocp.solve(sample_problem(WORLD)), shared_tmp_path)
    assert_holds(ocp.load_result(SELF, shared_tmp_path), serial)

    states = frames(shared_tmp_path / "state.pvd")
    assert list(states) == [0, 0.5, 1, 1.5, 2]
    for time, grid in states.items():
        assert grid.point_data["state"][grid.points[:, 0] == 0] == pytest.approx(time)
    assert list(frames(shared_tmp_path / "control-rim.pvd")) == [0.25, 0.75, 1.25, 1.75]

    rim = ocp.read_points(WORLD, shared_tmp_path / "control-rim.csv")
    assert rim.times.tolist() == np.repeat([0.25, 0.75, 1.25, 1.75], 2).tolist()
    assert rim.values == pytest.approx(by_place(serial.controls["rim"].values).ravel(), abs=1e-6)
    lamps = np.genfromtxt(shared_tmp_path / "control-lamps.csv", delimiter=",", names=True)
    assert lamps.dtype.names == ("t", "value1", "value2")
    assert lamps["value2"] == pytest.approx(serial.controls["lamps"].values.values[:, 1], abs=1e-6)
    assert ocp.read_points(WORLD, shared_tmp_path / "fit.csv").times.tolist() == [0.3, 2]


@pytest.mark.parallel
def test_the_stored_sample_loads_and_resumes(serial):
    """It was saved on two ranks. expected.json has what that release solves on one."""
    assert_holds(ocp.load_result(SELF, SAMPLE), serial, json.loads((SAMPLE / "expected.json").read_text()))
    problem = sample_problem(WORLD)
    resumed = ocp.solve(
        problem, start=read_start(Archive(WORLD, SAMPLE / "result.ocp"), blank_start(problem))
    )
    assert resumed.objective == pytest.approx(serial.objective)
    # That release interpolated readings between other states, so its optimum is only near.
    assert resumed.history[0].objective == pytest.approx(serial.objective, rel=0.01)
    assert serial.history[0].objective > 1.5 * serial.objective
    assert (SAMPLE / "result.ocp").read_bytes()[12] == 2  # Readers of format 1 refuse it.


@pytest.mark.parallel
def test_a_long_mixed_series_is_stored_whole_and_shown_thinned(shared_tmp_path, monkeypatch):
    monkeypatch.setattr(series, "_NUMBERS_PER_BATCH", 200)
    monkeypatch.setattr(paraview, "_MAX_FRAMES", 3)
    monkeypatch.setattr(spreadsheets, "_SPREADSHEET_ROWS", 50)
    elements = [basix.ufl.element("P", "triangle", 3, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    mesh, times, rows = square(3).mesh, np.arange(7.0), []
    whole = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(elements)))
    for t in times:
        whole.sub(0).interpolate(lambda x, t=t: t * x[:2] ** 3)
        whole.sub(1).interpolate(lambda x, t=t: t + x[0])
        rows.append(whole.x.array[: whole.function_space.dofmap.index_map.size_local].copy())
    mixed, path = ocp.Series(times, np.array(rows), 6.0, _template=whole), shared_tmp_path / "series.ocp"
    with staged(WORLD) as staging:
        entries, tables = series.series_tables(WORLD, {"y": mixed})
        write_archive(staging, path, {"series": entries}, tables)
        paraview.write_pvd(staging, path.with_name("v.pvd"), "v", series.frames_of("y", mixed)["y_0"])
    for t, grid in (shown := frames(path.with_name("v.pvd"))).items():
        assert grid.point_data["v"] == pytest.approx(t * grid.points**3)
    assert list(shown) == [0, 3, 6]

    space = fem.functionspace(square(3, comm=SELF).mesh, elements[0])
    found = series.read_series(Archive(SELF, path), "y_0", fem.Function(space))
    assert found.values == pytest.approx(np.outer(times, space.tabulate_dof_coordinates()[:, :2] ** 3))

    scalar = series.read_series(
        Archive(WORLD, path), "y_1", fem.Function(fem.functionspace(mesh, elements[1]))
    )
    with staged(WORLD) as staging:
        spreadsheets.write_control(staging, path.with_name("p.csv"), scalar)
    t, x1, _, value = np.loadtxt(path.with_name("p.csv"), delimiter=",", skiprows=1).T
    assert t.tolist() == np.repeat([0, 3, 6], 16).tolist() and value == pytest.approx(t + x1)


@pytest.mark.parallel
def test_jobs_without_any_time_finish_on_changing_ranks(cli, shared_tmp_path):
    command = ("solve", *SMALL, "--json", "--output", shared_tmp_path, "--resume", "--time-limit", 0)
    first = cli(*command, code=3)
    assert "step" not in first.stderr and "anything new to save" in first.stderr
    for runs in range(40):
        is_alone = runs % 3 == 1
        done = (
            on_root(WORLD, lambda: cli(*command, code=None, comm=SELF))
            if is_alone
            else cli(*command, code=None)
        )
        if done.returncode != 3:
            break
    assert done.returncode == 0 and runs > 3
    assert done.document["objective"] == pytest.approx(
        cli("solve", *SMALL, "--json").document["objective"], 1e-8
    )
    left = on_root(WORLD, lambda: [*shared_tmp_path.glob("checkpoint*"), *shared_tmp_path.glob(".*")])
    assert [path.name for path in left] == [".ocp-files"]


@pytest.fixture(scope="module")
def optimum():
    return ocp.solve(heating(ocp.mesh.rectangle(WORLD, 5), 14, cost=0.3)).objective


@pytest.mark.slow_variants
@pytest.mark.parametrize(("level", "steps_before"), [(3, 1), (5, 0), (5, 2)])
def test_a_signal_stops_within_a_sweep_and_the_last_step_is_saved(
    cli, optimum, tmp_path, monkeypatch, level, steps_before
):
    """Level 3 has 12 steps, and level 5 has 14."""
    monkeypatch.setattr("ocp_dolfinx.mesh._domain._LEAST_COARSE_CELLS", 1)
    monkeypatch.setattr(checkpointing, "_WORK_PER_CHECKPOINT", 1e9)
    monkeypatch.setattr(trajectory, "_SECONDS_BETWEEN_REPORTS", 0)
    (tmp_path / "model.py").write_text(NESTED)
    command = ("solve", tmp_path / "model.py", "--json")
    steps, beats, beat, line = [], [], trajectory.Pulse.__call__, wording.step

    def signalled(pulse, sweep, stage):
        is_there = (pulse._count > 12) == (level == 5) and stage == 5
        if beats or (is_there and sum(step.level == level for step in steps) == steps_before):
            beats.append(stage)
            os.kill(os.getpid(), signal.SIGTERM)
        beat(pulse, sweep, stage)

    handlers = {
        number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)
    }
    with monkeypatch.context() as patch:
        patch.setattr(trajectory.Pulse, "__call__", signalled)
        patch.setattr(wording, "step", lambda step: steps.append(step) or line(step))
        stopped = cli(*command, "--output", tmp_path, code=3)
    for number, handler in handlers.items():
        signal.signal(number, handler)
    assert beats == [5] and "SIGTERM" in stopped.document["stopped"] and "forward sweep at" in stopped.stderr

    resumed = cli(*command, "--output", tmp_path, "--resume")
    assert f"resuming on level {steps[-1].level}" in resumed.stderr
    first = next(each for each in resumed.stderr.splitlines() if " step  0 " in each)
    assert float(first.split()[first.split().index("objective") + 1]) == pytest.approx(steps[-1].objective)
    assert resumed.document["objective"] == pytest.approx(optimum, rel=1e-8)


def test_the_other_commands(cli, tmp_path):
    assert "0 to 2 in 4 steps, midpoint" in cli("solve", SAMPLE / "problem.toml").stdout
    assert cli("mesh", *SMALL, "--json").document["volume"] == pytest.approx(3)
    refused = cli("adapt", *SMALL, code=2).stderr
    assert "does not cover time" in refused and " step " not in refused
    sweep = ("sweep", *SMALL, "--json", "--output", tmp_path)
    cli(*sweep, "--vary", "time.steps=2")
    runs = cli(*sweep, "--vary", "time.steps=2,4", "--resume").document["runs"]
    assert [run["time"]["steps"] for run in runs] == [2, 4]
    assert runs[1]["objective"] == pytest.approx(cli("solve", *SMALL, "--json").document["objective"])
    cli(
        "solve",
        *SMALL,
        "--output",
        tmp_path / "value-1",
        "--overwrite",
        "--set",
        "solver.max_iterations=1",
        code=1,
    )
    assert not json.loads((tmp_path / "value-1" / "result.json").read_text())["converged"]
    assert not (tmp_path / "value-1" / "state.frames").exists()


def test_the_misfit_of_noise_counts_the_time():
    domain = square(2)
    y, time = fem.Function(fem.functionspace(domain.mesh, ("P", 1))), ocp.TimeGrid(domain, 3.0, 4)
    v, square_of_y = ufl.TestFunction(y.function_space), y**2 * ufl.dx
    once, always = (ocp.PointMisfit(y, [[0, 0]], [0], 10, times=times) for times in ([1.0], None))
    J = [0.5 * square_of_y, once, always]
    problem = ocp.Problem(y * v * ufl.dx, J, y, time=time, mass=y * v * ufl.dx, final=0.5 * square_of_y)
    assert expected_misfit(problem, 2.0) == pytest.approx(4 * (3 + 10 + 30 + 1) / 2)


MODEL = """
import ufl
from dolfinx import fem
import ocp_dolfinx as ocp

def domain(comm, level=1):
    return ocp.mesh.rectangle(comm, level)

def build(domain, steps=3):
    y = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    v, time = ufl.TestFunction(y.function_space), ocp.TimeGrid(domain, 2.0, steps)
    return ocp.Problem(-v * ufl.dx, None, y, time=time, mass=y * v * ufl.dx)

def exact(domain, t):
    return {"state": t}
"""


def test_the_exact_solution_of_a_model_gets_the_time(cli, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    record = cli("solve", tmp_path / "model.py", "--set", "steps=4", "--json", "--output", tmp_path).document
    assert record["time"]["steps"] == 4 and record["errors"] and max(record["errors"].values()) < 1e-9
    assert ocp.load_result(WORLD, tmp_path).series["state"](0.7).x.array == pytest.approx(0.7)
