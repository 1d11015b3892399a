"""Sweeps and the discrepancy principle.

With -Δy + y = u, no flux and constant data d, the optimum is constant: u = y = d / (1 + cost).
"""

import csv
import json
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import unknowns
from test_cli_series import in_short_runs
from test_mesh_files import write

import ocp_dolfinx as ocp
from ocp_dolfinx._cli.loading import listed
from ocp_dolfinx._studies.discrepancy import Discrepancy
from ocp_dolfinx._studies.noise import expected_misfit

WORLD = MPI.COMM_WORLD
AREA = 6
PROBLEM = """
[parameters]
d = 2
[mesh]
shape = "rectangle"
corners = [[0, 0], [3, 2]]
level = 1
[state]
reaction = "y"
[control]
kind = "distributed"
cost = 1
[objective]
target = "d"
"""


def misfit(cost, d=2):
    return AREA / 2 * (d * cost / (1 + cost)) ** 2


def rectangle():
    return ocp.mesh.rectangle(WORLD, 1, corners=[(0, 0), (3, 2)])


def build(domain, cost, objective=lambda y: 0.5 * (y - 2) ** 2 * ufl.dx, **keywords):
    y, v, _ = unknowns(domain)
    control = ocp.DistributedControl(domain, cost=cost, **keywords)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - control.function) * v) * ufl.dx
    return ocp.Problem(F, objective(y), y, control)


@pytest.fixture
def problem(shared_tmp_path):
    return write(shared_tmp_path / "flat.toml", PROBLEM)


@pytest.mark.parallel
def test_a_sweep_has_the_exact_misfits_and_norms():
    costs = np.array([10, 1, 0.1])
    found = ocp.sweep(build, rectangle(), costs, name="cost")
    rows = list(csv.DictReader(found.to_csv().splitlines()))
    exact = {"cost": costs, "misfit": misfit(costs), "norm": AREA**0.5 * 2 / (1 + costs)}
    for name, column in (exact | {"control.integral": AREA * 2 / (1 + costs)}).items():
        assert [float(row[name]) for row in rows] == pytest.approx(column)
    assert found.value == 0.1 and found.result.control.x.array == pytest.approx(2 / 1.1)
    # The last solve began at the optimum for the cost before.
    assert found.records[2]["history"][0]["objective"] == pytest.approx(misfit(1) + 0.1 * AREA / 2)
    assert str(found).split()[:4] == ["cost", "objective", "misfit", "norm"]
    assert len(json.loads(found.to_json())["runs"]) == 3


@pytest.mark.parametrize("costs", [[10, 0.01], [1e-9], [1e9, 1e8], [0.25, 1]], ids=str)
def test_the_noise_finds_its_cost_from_anywhere(costs):
    found = ocp.sweep(build, rectangle(), costs, noise=0.4)  # 2 cost / (1 + cost) = 0.4
    assert found.value == pytest.approx(0.25, rel=1e-3) and len(found.records) < 16
    assert found.result.terms["misfit"] == pytest.approx(AREA / 2 * 0.4**2, rel=1e-3)
    assert found.records[found.discrepancy["run"]]["value"] == found.value


@pytest.mark.parallel
def test_point_measurements_weigh_the_noise():
    points, values, weights = [[1, 1], [2, 0.5], [3, 2]], np.array([2.0, 2.1, 1.8]), np.array([1, 2, 5])
    measured = partial(ocp.PointMisfit, points=points, values=values, weights=weights)
    found = ocp.sweep(partial(build, objective=measured), rectangle(), [1], noise=0.3)
    assert weights @ (found.result.fits[0].fitted - values) ** 2 == pytest.approx(8 * 0.3**2, rel=1e-3)


def test_the_norm_is_that_of_the_control_whose_weight_varies():
    def two_controls(domain, smoothing):
        y, v, x = unknowns(domain)
        controls[:] = [ocp.DistributedControl(domain, cost=0.1, smoothing=s) for s in (smoothing, 0.5)]
        F = (
            ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - controls[0].function - controls[1].function) * v
        ) * ufl.dx
        return ocp.Problem(F, 0.5 * (y - x[0]) ** 2 * ufl.dx, y, controls)

    controls = []
    found = ocp.sweep(two_controls, rectangle(), [1, 0.2])
    slope = ufl.grad(found.result.controls["control1"].values)
    assert found.records[1]["norm"] ** 2 == pytest.approx(fem.assemble_scalar(fem.form(slope**2 * ufl.dx)))


def test_the_misfit_of_the_noise_follows_the_weights_of_the_squares():
    domain = rectangle()

    def objective(y):
        error, slope = ufl.exp(y) - 1, ufl.grad(y)
        inside = (error * 3 * error + ufl.inner(slope, slope) / 4) * ufl.dx
        return [inside + 2 * y**2 * domain.ds("top"), ocp.PointMisfit(y, [[1, 1]], [0], weights=7)]

    expected = (3 + 2 / 4) * AREA + 2 * 3 + 7 / 2
    assert expected_misfit(build(domain, 1, objective), 0.1) == pytest.approx(expected * 0.01)
    for other in (lambda y: (y**2 + y) * ufl.dx, lambda y: y**4 * ufl.dx, lambda y: y * (y - 1) * ufl.dx):
        with pytest.raises(ocp.InputError, match="has another term"):
            expected_misfit(build(domain, 1, other), 0.1)


@pytest.mark.parametrize(
    ("keywords", "noise", "message"),
    [({}, 2.5, r"noise 2\. The data lie within"), ({"upper": 1.5}, 0.4, r"noise 0.5\. The noise is larger")],
)
def test_a_noise_that_no_cost_reaches(keywords, noise, message):
    with pytest.raises(ocp.InputError, match=message) as raised:
        ocp.sweep(partial(build, **keywords), rectangle(), [1], noise=noise)
    assert raised.value.sweep.records[0]["value"] == 1 and raised.value.sweep.result.converged


@pytest.mark.slow
def test_a_sweep_that_misses_its_noise_still_draws(cli, problem, tmp_path):
    cli(
        "sweep",
        problem,
        "--vary",
        "control.cost=1",
        "--noise",
        3,
        "--output",
        tmp_path / "run",
        "--plot",
        code=2,
    )
    assert {"l-curve.png", "control.png"} <= {path.name for path in (tmp_path / "run").iterdir()}


def searched(misfit_of, first, aim):
    records = [{"value": first, "terms": {"misfit": misfit_of(first)}}]
    for value in Discrepancy("cost", [first], 1.0, aim).further_values(records):
        records.append({"value": value, "terms": {"misfit": misfit_of(value)}})
    return records


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.floats(-30, 30), st.floats(-12, 12), st.floats(0.001, 0.999), st.floats(0, 3))
def test_the_search_ends_at_the_aim_in_any_units(unit, distance, share, floor):
    def tikhonov(cost):
        return floor + np.mean((cost / (cost + 10**unit * np.arange(1, 30) ** -4.0)) ** 2)

    records = searched(tikhonov, 10 ** (unit + distance - 3), floor + share)
    assert records[-1]["terms"]["misfit"] == pytest.approx(floor + share, rel=1e-3) and len(records) < 25


def test_a_misfit_that_jumps_is_no_success():
    with pytest.raises(ocp.InputError, match="jumps over that near cost = 0.3"):
        searched(lambda cost: cost + (cost > 0.3), 1.0, 0.8)


@pytest.mark.parametrize(
    ("values", "noise", "message"),
    [
        ([], None, "must be a list"),
        (0.1, None, "must be a list"),
        ([1, np.nan], None, "finite"),
        ([1, 1.0], None, "given twice"),
        ([1, -1], None, r"\(with value = -1\)"),
        ([1, 0], 0.1, "must be positive"),
        ([1], 0, "noise must be a positive"),
    ],
)
def test_bad_arguments(values, noise, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.sweep(build, rectangle(), values, noise=noise)


@pytest.mark.parallel
def test_a_search_gets_there_in_short_runs(cli, problem):
    command = ("sweep", problem, "--vary", "control.cost=0.3,0.2", "--noise", 0.4, "--json")
    whole, pieced = cli(*command).document, in_short_runs(cli, *command, "--output", problem.parent)
    assert whole["discrepancy"]["value"] == pytest.approx(0.25, rel=1e-3)
    assert [run["value"] for run in pieced["runs"]] == [run["value"] for run in whole["runs"]]
    chosen = ocp.load_result(WORLD, problem.parent / pieced["runs"][pieced["discrepancy"]["run"]]["folder"])
    assert chosen.terms["misfit"] == pytest.approx(misfit(0.25), rel=1e-3)


@pytest.mark.slow
def test_a_sweep_is_extended_and_drawn_and_keeps_to_its_problem(cli, problem):
    folder = problem.parent / "out"
    command = ("sweep", problem, "--output", folder, "--resume", "--vary")
    cli(*command, "control.cost=1,0.1")
    done = cli(*command, "control.cost=[1e0, 1/2, 0.1]", "--table", "csv", "--plot")
    assert [line.split("] ")[1] for line in done.stderr.splitlines() if "finished" in line] == [
        f"{folder / name} holds a finished result" for name in ("value-1", "value-2")
    ]
    assert done.stdout == (folder / "sweep.csv").read_text() and (folder / "l-curve.png").exists()
    found = [float(row["misfit"]) for row in csv.DictReader(done.stdout.splitlines())]
    assert found == pytest.approx(misfit(np.array([1, 0.5, 0.1])))
    document = json.loads((folder / "result.json").read_text())
    assert document["runs"][1]["history"][0]["objective"] == pytest.approx(misfit(1) + 0.5 * AREA / 2)
    curve = ocp.plot.l_curve(document).axes[0].lines[0].get_xydata()
    assert curve == pytest.approx(np.array([[misfit(c), AREA**0.5 * 2 / (1 + c)] for c in (0.1, 0.5, 1)]))
    changed = cli(*command, "control.cost=1", "--set", "parameters.d=3", code=2)
    assert "parameters.d was 2.0 and is now 3.0" in changed.stderr
    assert "--vary was" in cli(*command, "parameters.d=2", code=2).stderr


@pytest.mark.parametrize(
    ("vary", "misfits", "meshes"),
    [
        ("parameters.d=1,2*2", [misfit(1, 1), misfit(1, 4)], 1),
        ("control.discretization=constant,linear", [misfit(1)] * 2, 1),
        ("mesh.corners=[[0,0],[3,2]],[[5,5],[6,8]]", [misfit(1), misfit(1) / 2], 2),
    ],
)
def test_any_key_may_vary(cli, problem, vary, misfits, meshes):
    done = cli("sweep", problem, "--vary", vary, "--json")
    assert [run["terms"]["misfit"] for run in done.document["runs"]] == pytest.approx(misfits)
    assert [run["norm"] for run in done.document["runs"]] == [None] * 2
    assert done.stderr.count("cells on") == meshes


def test_a_model_is_swept_and_its_words_stay_text(cli, tmp_path):
    text = f"import sys; sys.path.append({str(Path(__file__).parent)!r}); import test_sweep as flat\n"
    text += "def domain(comm): return flat.rectangle()\n"
    text += "def build(domain, alpha=1.0, label='a'): return flat.build(domain, alpha / 4)\n"
    model = write(tmp_path / "model.py", text)
    document = cli("sweep", model, "--vary", "alpha=8", "--noise", 0.4, "--json").document
    assert document["discrepancy"]["value"] == pytest.approx(1, rel=1e-3)
    command = ("sweep", model, "--vary", "label==A1,b_%", "--table")
    assert [row[0] for row in csv.reader(cli(*command, "csv").stdout.splitlines())] == [
        "label",
        "'=A1",
        "b_%",
    ]
    assert "\nb\\_\\% & " in cli(*command, "latex").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["control.cost"], "--vary needs KEY=A,B,C"),
        (["control.cost=1,,2"], "--vary needs KEY=A,B,C"),
        (["control.cots=1,2"], "did you mean"),
        (["control.cost=1,-1"], "control.cost: must be"),
        (["control.cost=1", "--vary", "parameters.d=1"], "varies one setting"),
        (["parameters.d=1,2", "--noise", 0.1], "none of those is proportional to parameters.d"),
    ],
)
def test_bad_input_shows_before_any_solve(cli, problem, arguments, message):
    stderr = cli("sweep", problem, "--vary", *arguments, code=2).stderr
    assert message in stderr and "step" not in stderr


@settings(max_examples=100, derandomize=True)
@given(st.lists(st.sampled_from(["1e-3", "max(1, x1)", "[1, 2]", '"a,b"', "{a = 1, b = 2}"]), min_size=2))
def test_commas_separate_values_at_the_top_only(items):
    assert listed(" , ".join(items)) == items


def test_the_summary_shows_terms_state_controls_and_constraints(cli, tmp_path):
    model = """
import ufl
from dolfinx import fem
import ocp_dolfinx as ocp

def domain(comm):
    return ocp.mesh.rectangle(comm, 1)

def build(domain):
    y = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    v = ufl.TestFunction(y.function_space)
    heat = ocp.DistributedControl(domain, name="heat")
    lamp = ocp.ParameterControl(domain, cost=1, name="lamp")
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - heat.function - lamp.function) * v) * ufl.dx
    limit = ocp.IntegralBound(y * ufl.dx, upper=1, name="mean")
    return ocp.Problem(F, 0.5 * (y - 3) ** 2 * ufl.dx, y, [heat, lamp], constraints=[limit])
"""
    lines = [
        " ".join(line.split()) for line in cli("solve", write(tmp_path / "m.py", model)).stdout.splitlines()
    ]
    assert {
        "terms misfit 2, cost 0.25",
        "state 1 to 1",
        "control heat 0.5 to 0.5, integral 0.5",
        "control lamp 0.5",
        "constraint mean 1, multiplier 1.5",
    } <= set(lines)
