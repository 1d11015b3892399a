"""Problem files with experiments, tables, readings and error bars, through the command line."""

import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from test_cli_series import in_short_runs

import ocp_dolfinx as ocp

WORLD = MPI.COMM_WORLD
SAMPLE = Path(__file__).parents[1] / "stored" / "result-3-experiments"
PROBLEM, TRUTH = SAMPLE / "problem.toml", [2, 20, 1]
# The derivatives of the readings in k, wall and offset: once with the flux 40, and three times with 80.
SLOPES = np.array([[-flux * x / 4, 1, x > 0.5] for flux in (40, 80, 80, 80) for x in (0.25, 0.75)])
COVARIANCE = 0.1**2 * np.linalg.inv(SLOPES.T @ SLOPES)


def with_keys(*keys):
    return [PROBLEM, *(word for key in keys for word in ("--set", key))]


def assert_is_whole(stored):
    assert stored.controls["p"].values == pytest.approx(TRUTH, rel=1e-6)
    assert np.array(stored.uncertainty["covariance"]) == pytest.approx(COVARIANCE, rel=1e-5)
    steady, ramp = stored.experiments
    assert ramp is stored.experiments["ramp"] and len(stored.fits) == 4
    assert ramp.fits[1].fitted == pytest.approx([51, 54, 57]) and list(ramp.fits[1].sensors) == ["B"]
    for state, wall, slope in ((steady.state, 20, 20), (ramp.series["state"](1.0), 23, 40)):
        assert state.x.array == pytest.approx(
            wall + slope * state.function_space.tabulate_dof_coordinates()[:, 0]
        )


@pytest.mark.parallel
def test_a_steady_and_a_timed_experiment_on_two_meshes_get_there_in_short_runs(cli, shared_tmp_path):
    keys = (
        'uncertainty.integrals={ sum = "wall + offset" }',
        "uncertainty.samples=3",
        "controls.p.start={ k = 2.01, wall = 20, offset = 0 }",
        "controls.p.lower={ K = 0 }",
        "experiments.ramp.objective.points=ramp.csv",
    )
    document = in_short_runs(cli, "solve", *with_keys(*keys), "--json", "--output", shared_tmp_path)
    assert_is_whole(ocp.load_result(WORLD, shared_tmp_path))
    spread = COVARIANCE[1:, 1:].sum() ** 0.5
    for name, duration in (("sum-steady", 1), ("sum-ramp", 2)):
        expected = {"value": 21 * duration, "std": spread * duration}
        assert document["uncertainty"]["integrals"][name] == pytest.approx(expected, rel=1e-5)
    table = np.loadtxt(shared_tmp_path / "parameters.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    assert pytest.approx(np.array([TRUTH, np.diag(COVARIANCE) ** 0.5]), rel=1e-5) == table.T
    assert np.loadtxt(shared_tmp_path / "samples/parameters.csv", delimiter=",", skiprows=1).shape == (3, 3)


def test_a_result_of_format_3_still_loads_and_starts_a_solve(cli, tmp_path):
    """The sample comes from two ranks, with --uncertainty."""
    assert_is_whole(ocp.load_result(WORLD, SAMPLE))
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    done = cli("solve", PROBLEM, "--output", folder, "--resume", "--uncertainty", "--json")
    assert "step  1" not in done.stderr and done.document["history"] == ocp.load_result(WORLD, SAMPLE).history


@pytest.mark.slow
def test_experiments_are_drawn_swept_and_studied(cli, tmp_path):
    cli("solve", PROBLEM, "--uncertainty", "--plot", "--output", tmp_path)
    assert all(
        (tmp_path / f"{name}.png").exists() for name in ("fit", "uncertainty", "experiment-ramp/state")
    )
    runs = cli("sweep", PROBLEM, "--vary", "experiments.ramp.parameters.flux=80,90", "--json").document[
        "runs"
    ]
    assert [run["controls"]["p"]["value"][0] for run in runs] == pytest.approx([2, 2.5])
    assert "p.offset" in cli("sweep", PROBLEM, "--vary", "mesh.level=1", "--table", "latex").stdout
    levels = cli("study", PROBLEM, "--levels", "1:2", "--reference-level", 3, "--json").document["levels"]
    assert [level["experiments"]["ramp"]["dofs"]["state"] for level in levels] == [25, 81]


@pytest.mark.slow
def test_a_table_is_fitted_and_an_experiment_may_have_its_own_control(cli, tmp_path):
    """With k(y) = 1 + y / 10 and y = 0 at the wall, y + y² / 20 is the flux times x1."""
    x = np.array([0.25, 0.5, 1])
    for flux, offset in ((5, 0), (15, 0.5)):
        np.savetxt(
            tmp_path / f"{flux}.csv",
            [np.sqrt(100 + 20 * flux * x) - 10 + offset],
            delimiter=",",
            header="A,B,C",
        )
    (tmp_path / "rod.toml").write_text(
        """
        mesh = { shape = "rectangle", level = 3 }
        state = { degree = 3, diffusion = "k(y)", dirichlet = { left = 0 } }
        tables.k = { nodes = [0, 20], values = "k" }
        controls.k = { kind = "parameter", start = 1, lower = 0.1 }
        controls.offset = { kind = "parameter" }
        objective.points = { sensors = { A = [0.25, 0.5], B = [0.5, 0.5], C = [1, 0.5] }, sigma = 0.01 }
        objective.reading = "y + offset"
        [experiments.a]
        state.flux = { right = 5 }
        objective.points = "5.csv"
        [experiments.b]
        state.flux = { right = 15 }
        objective.points = "15.csv"
        controls.offset.start = 1
        """
    )
    controls = cli("solve", tmp_path / "rod.toml", "--json").document["controls"]
    assert controls["k"]["value"] == pytest.approx([1, 3], rel=1e-3)
    assert [controls[f"offset-{name}"]["value"] for name in "ab"] == pytest.approx([0, 0.5], abs=1e-3)


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("experiments.rmap.mesh.level=1", "unknown experiment 'rmap'"),
        ("experiments.ramp.parameters.flx=1", "experiments.ramp: parameters.flx: no expression uses it"),
        ("parameters.flx=1", "parameters.flx: no expression uses it"),
        ("experiments.ramp.solver.tolerance=1e-3", "belongs to the file"),
        ("experiments.ramp.uncertainty.samples=7", "belongs to the file"),
        ("controls.p.lower={ kk = 0 }", "unknown name 'kk'"),
        ("objective.reading.C=y", "unknown sensor 'C'"),
        ("objective.points.sigma={ A = 1 }", "needs a value for B"),
        ("uncertainty.seed=1", "no effect without uncertainty.samples"),
        ("controls.p.covariance={ std = 1, length = 1 }", "does not apply"),
        ("tables.f={ nodes = [1, 0], values = [1, 2] }", "must rise"),
    ],
)
def test_mistakes_name_the_key_and_the_cause(cli, key, cause):
    assert cause in cli("solve", *with_keys(key), code=2).stderr


@pytest.mark.parametrize(("key", "value"), [("objective.points", "ramp.csv"), ("objective.points.sigma", 1)])
def test_a_key_of_the_measurements_that_each_experiment_has_cannot_be_set_for_all(cli, key, value):
    keys = [f"{start}{key}={value}" for start in ("", "experiments.steady.", "experiments.ramp.")]
    assert "each experiment has its own" in cli("solve", *with_keys(*keys), code=2).stderr


def test_a_file_for_one_experiment_may_lie_in_the_working_folder(cli, tmp_path, monkeypatch):
    shutil.copy(SAMPLE / "ramp.csv", tmp_path / "day2.csv")
    monkeypatch.chdir(tmp_path)
    cli("mesh", *with_keys("experiments.ramp.objective.points=day2.csv"))


def test_an_expression_may_use_a_list_of_costs(cli):
    cli("mesh", *with_keys("controls.p.cost=[0, 0, 1]", "controls.p.prior=cost"))


def test_an_experiment_cannot_change_a_table_of_a_shared_control(cli):
    table = "tables.f={ nodes = [0, 1], values = [1, 2] }"
    keys = (table, "controls.p.prior=f(0)", "experiments.ramp.tables.f.values=[3, 4]")
    assert "shares that control" in cli("solve", *with_keys(*keys), code=2).stderr
