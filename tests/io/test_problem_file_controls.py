"""Problem files with several controls of any kind, constraints, measured points and data from files."""

import json
import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from test_problem_files import WALL, norm, solved

import ocp_dolfinx as ocp
from ocp_dolfinx._io.model_files import load_model
from ocp_dolfinx._io.problem_files import load
from ocp_dolfinx._io.problem_files._decoding import parse_toml
from ocp_dolfinx._io.problem_files._document import assemble
from ocp_dolfinx._io.problem_files._keys import KEYS
from ocp_dolfinx._io.problem_files._settings import check_used, normalise
from ocp_dolfinx._runtime.inputs import first_changed
from ocp_dolfinx._runtime.parallel import on_root

COMM = MPI.COMM_WORLD
MANUAL = (Path(__file__).parents[2] / "docs" / "problem-files.md").read_text(encoding="utf-8")
# With y = a x1 (1 - x1/2) + b x1, which degree 2 reproduces.
ROD = """
mesh = { shape = "rectangle", level = 1 }
state = { degree = 2, source = "a", flux = { right = "b" }, dirichlet = { left = 0 } }
controls.a = { kind = "parameter" }
controls.b = { kind = "parameter" }
objective.points = "sensors.csv"
"""
SENSORS = "Rod\n\nX;Y;Value;Weight\n0,5;0,3;2,25;1\n1;1;4;1\n0,2;0,2;99;0\n"  # a = 2, b = 3
# The wall in millimetres, with a tagged curve between its two halves.
SEAM = (
    WALL.replace('3\n1 3 "Cold"', '4\n1 5 "seam"\n1 3 "Cold"')
    .replace("$Elements\n6\n", "$Elements\n7\n7 1 2 5 3 2 5\n")
    .replace(
        "2 1 0 0\n3 2 0 0\n4 0 1 0\n5 1 1 0\n6 2 1 0",
        "2 1e3 0 0\n3 2e3 0 0\n4 0 1e3 0\n5 1e3 1e3 0\n6 2e3 1e3 0",
    )
)


@pytest.fixture
def write(shared_tmp_path):
    def write(name, text):
        on_root(COMM, lambda: (shared_tmp_path / name).write_text(text, encoding="utf-8"))
        return shared_tmp_path / name

    return write


@pytest.fixture
def rod(write):
    write("sensors.csv", SENSORS)
    return write("rod.toml", ROD)


def values(result):
    return {name: np.ravel(control.values).tolist() for name, control in result.controls.items()}


def state_error(result, formula):
    mesh = result.state.function_space.mesh
    return norm(result.state - formula(ufl.SpatialCoordinate(mesh)), mesh)


@pytest.mark.parallel
def test_parameters_from_points_and_under_a_budget(rod):
    assert values(solved(rod)[0]) == {"a": [pytest.approx(2)], "b": [pytest.approx(3)]}
    # On the line a + b = 4, the residuals are -(a + 2)/8 and -a/2.
    result, _ = solved(rod, "constraints.power={integrand = 'a + b', upper = 4}")
    assert values(result) == {
        "a": [pytest.approx(-2 / 17, abs=1e-5)],
        "b": [pytest.approx(70 / 17, abs=1e-5)],
    }
    assert result.constraints["power"].value == pytest.approx(4)


def test_a_vector_of_parameters_with_bounds_for_each(rod):
    result, _ = solved(
        rod,
        "controls={p = {kind = 'parameter', components = 2, upper = '[0, inf]', start = -1}}",
        "parameters={a = 'dot(p, [1, 0])', b = 'dot(p, [0, 1])'}",
    )
    assert values(result) == {"p": pytest.approx([0, 4.1], abs=1e-6)}


def test_the_exact_dirichlet_problem():
    errors = []
    for level in (3, 5):
        result, exact = solved("dirichlet-exact", level=level)
        errors.append(ocp.errors(result, **exact))
    assert result.objective == pytest.approx(11 / 45 + 1 / 0.15, rel=1e-2)
    assert all(errors[1][key] < errors[0][key] / 3.5 for key in ("state_l2", "adjoint_l2", "control_l2"))


def test_corners_of_a_dirichlet_control_are_graded_as_dirichlet_corners():
    def corners(*overrides):
        file = load(COMM, "dirichlet-exact", ["mesh={shape = 'lshape', grading = 'auto'}", *overrides])
        return {corner.position: corner.exponent for corner in file.domain(1).corners}

    assert corners() == corners("control.on=side1", "state.dirichlet=0") == {(0, 0): pytest.approx(2 / 3)}
    assert corners("control.on=side1")[0, 0] == pytest.approx(1 / 3)


def test_grading_brings_a_dirichlet_control_nearer_to_the_limit():
    """On the L-shape the objective rises with every level."""
    overrides = ["mesh={shape = 'lshape'}", "parameters.s=-1/3", "control.cost=1", "state.source=1e-9"]
    uniform, finer, graded = (
        solved("dirichlet-exact", *overrides, f"mesh.grading={grading}", level=level)[0].objective
        for grading, level in ((1, 3), (1, 5), ("auto", 3))
    )
    assert uniform < graded < finer


@pytest.mark.slow
def test_the_manuals_coefficient_and_lamp_are_recovered(write):
    path = write("lamp.toml", re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[0])
    result, _ = solved(path, "controls.M.smoothing=1e-6", level=3)
    mesh = result.state.function_space.mesh
    assert norm(result.controls["m"].values - (ufl.SpatialCoordinate(mesh)[0] - 0.5), mesh) < 0.02
    assert float(np.squeeze(result.controls["lamp"].values)) == pytest.approx(5, rel=0.02)


@pytest.mark.parallel
def test_the_state_of_several_controls_is_reached_by_them(rod):
    """With the true controls as priors the minimum is 0, if each enters the target as it enters F."""
    result, _ = solved(
        rod,
        "controls={}",
        "controls.wall={kind = 'dirichlet', on = 'right', cost = 1, prior = '2 + x2', start = 0}",
        "controls.h={kind = 'field', on = 'top', cost = 1, prior = '1 + (x1 > 0.5)', start = 3}",
        "controls.q={kind = 'neumann', on = 'bottom', cost = 1, prior = 4, start = 0}",
        "regions={west = 'x1 < 0.5 and x2 == 1', east = 'x1 > 0.5 and x2 == 1'}",
        "state={boundary_reaction = {top = 'h*y'}, dirichlet = {left = 0}}",
        "objective={target_control = {wall = '2 + x2', h = {west = 1, east = 2}, Q = 4}}",
    )
    assert result.objective < 1e-12


@pytest.mark.parallel
def test_a_scaled_mesh_with_an_interior_curve(write):
    write("wall.msh", SEAM)
    path = write("wall.toml", 'mesh = { file = "wall.msh", scale = 1e-3, level = 1 }')
    result, _ = solved(path, "state.dirichlet={cold = 0, seam = 1}")
    assert state_error(result, lambda x: ufl.min_value(x[0], 1)) < 1e-9
    # With the flux u on the warm side, y is u on the seam and 2u there: (u - 5) + 2 (2u - 5) + u = 0.
    control = "control={kind = 'neumann', on = 'warm side', cost = 1, discretization = 'linear'}"
    bounds = "constraints.flat={integrand = 'y', on = 'seam', lower = -9}"
    result, _ = solved(
        path, "state.dirichlet.cold=0", control, bounds, "objective={on = ['seam', 4], target = 5}"
    )
    assert state_error(result, lambda x: 2.5 * x[0]) < 1e-6
    assert result.constraints["flat"].value == pytest.approx(2.5)


def test_a_diffusion_that_depends_on_the_state():
    """Kirchhoff's transformation: log(y) is linear."""
    state = "state={degree = 2, diffusion = '1/y', dirichlet = {left = 1, right = 'exp(1)'}}"
    overrides = ["mesh={shape = 'rectangle', level = 3}", "parameters=", "exact=", state]
    with pytest.raises(ocp.InputError, match="state.diffusion: must be finite.*see state.start"):
        solved("poisson-corner", *overrides)
    assert (
        state_error(solved("poisson-corner", *overrides, "state.start=2")[0], lambda x: ufl.exp(x[0])) < 1e-4
    )


@pytest.mark.parallel
def test_a_stored_control_gives_the_stored_state_again(write, shared_tmp_path):
    first, _ = solved("mixed-diffusion", "state.dirichlet={top = 0}", "control.on=", level=2)
    ocp.save_result(first, shared_tmp_path / "run")
    path = write(
        "again.toml",
        """mesh = { shape = "rectangle", level = 2 }
        parameters.earlier = { file = "run" }
        exact.state = "earlier"
        [state]
        diffusion = "2 + sin(2*pi*x1*x2)"
        source = 5
        dirichlet.top = "2 * earlier"
        flux."left,bottom,right" = { file = "run", field = "control" }
        """,
    )
    for overrides in ([], ["state.flux=", "state.dirichlet=earlier"]):
        result, exact = solved(path, *overrides)
        assert ocp.errors(result, **exact, names=["state_l2"])["state_l2"] < 1e-8
    copy = ocp.read_function(first, first.control.function_space, "control")
    np.testing.assert_allclose(copy.x.array, first.control.x.array, atol=1e-7)
    with pytest.raises(ocp.InputError, match="state.flux: .*control.vtu: the data do not cover"):
        solved(path, "state.flux={file = 'run/control.vtu'}")


def test_scattered_data_serve_every_level_and_a_resumed_run_notices_their_change(cli, write):
    write("scan.csv", "x,y,T\n0,0,1\n1000,0,3\n0,1000,4\n1000,1000,6\n400,400,3\n")
    path = write(
        "plate.toml",
        """mesh.shape = "rectangle"
        state.dirichlet = { file = "scan.csv", field = "T", scale = 1e-3 }
        exact.state = "1 + 2*x1 + 3*x2"
        """,
    )
    command = ("study", path, "--levels", "1:2", "--output", path.with_name("out"))
    levels = cli(*command, "--json").document["levels"]
    assert [level["errors"]["state_l2"] < 1e-8 for level in levels] == [True, True]
    cli(*command, "--resume")
    write("scan.csv", "x,y,T\n0,0,1\n1000,0,3\n0,1000,4\n1000,1000,7\n")
    assert "the data file has changed" in cli(*command, "--resume", code=2).stderr


def test_a_model_file_notes_the_data_that_it_reads(write):
    sensors = write("sensors.csv", SENSORS)
    code = "import ocp_dolfinx\ndomain = build = lambda argument: None\nfrom mpi4py import MPI\n"
    code += f"ocp_dolfinx.read_points(MPI.COMM_WORLD, {str(sensors)!r})"
    model = load_model(COMM, str(write("model.py", code)))
    write("sensors.csv", SENSORS + "0;0;0;1")
    assert first_changed(model.input_folder, model.inputs) == "sensors.csv"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["controls.c.cost=1"], "controls.c: unknown control 'c'. Known: a, b"),
        (["controls.a.cots=1"], "controls.a.cots: unknown key 'cots'; did you mean 'cost'"),
        (["controls.a.alpha=1"], "controls.a.alpha: .*did you mean controls.a.cost"),
        (["control.cost=1"], "control: .*write controls.a or controls.b"),
        (["controls.a.cost=1e-2,1e-3"], "controls.a.cost: .*use `ocp-dolfinx sweep --vary KEY=A,B,C`"),
        (["controls.a.cost=[1, 2]"], "controls.a.cost: .*use `ocp-dolfinx sweep --vary KEY=A,B,C`"),
        (["controls.a.on=top"], "controls.a.on: does not apply to a control of kind parameter"),
        (["controls.a.upper=x1"], "controls.a.upper: must be a number, but depends on x1"),
        (["controls.a.lower=2", "controls.a.upper=1"], "controls.a.lower and controls.a.upper: .*crossed"),
        (["controls.x1.kind=field"], "controls.x1: x1 has a fixed meaning"),
        (["parameters.a=1"], "controls.a: parameters.a has the same name"),
        (["state.source=1"], "controls.a: a parameter adds no term by itself"),
        (["state.start=a"], "state.start: depends on the control a"),
        (["state.diffusion=a"], "state.diffusion: must be positive.*see controls.a.start"),
        (
            ["controls.b={kind='field', on='top', cost=1}"],
            "state.flux.right: the control b has values on top only",
        ),
        (["controls.a={kind='field', cost=1, lower='x1', upper=0.1}"], "controls.a.lower and .*: crossed"),
        (["objective.target_control.a=1"], "objective.target_control: needs a value for each control"),
        (["constraints.c.integrand=a"], "constraints.c.upper is missing"),
        (["constraints.c={integrand = 'x1', upper = 1}"], "constraints.c.integrand: depends on neither"),
        (["objective.points.scale=1.5"], r"objective.points: .*sensors.csv: row 5: the point \(1.5, 1.5\)"),
        (["objective.points=gone.csv"], "objective.points: no such file"),
        (["mesh.shape=box"], "objective.points: .*sensors.csv: has no column x3"),
        (["objective.target=scan.csv"], 'objective.target: .*write { file = "scan.csv" }'),
        (["objective.target={file=sensors.csv, feld=T}"], "objective.target: unknown key 'feld'"),
        (["parameters.s.file=sensors.csv", "regions.hot=s > 1"], "regions.hot: cannot use data from a file"),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_faults_name_file_key_and_cause(rod, overrides, message):
    with pytest.raises(ocp.InputError, match=f"^{re.escape(str(rod))}: {message}"):
        solved(rod, *overrides)


def test_a_control_starts_at_its_start_or_else_at_its_prior(rod):
    file = load(
        COMM, rod, ["controls.a={kind = 'field', cost = 1, prior = 2, start = 3}", "controls.b.prior=4"]
    )
    controls = file.build(file.domain()).controls
    assert {name: set(control.function.x.array) for name, control in controls.items()} == {"a": {3}, "b": {4}}


DOTTED = [
    *("controls", "controls.a", "constraints.c", "parameters.s", "state.source", "state.flux.right"),
    *("objective.points", "objective.target_control", "exact.control"),
    *(f"controls.a.{key}" for key in KEYS["controls"]),
    *(f"constraints.c.{key}" for key in KEYS["constraints"]),
]
VALUES = ["", "0", "2", "a", "s", "y", "x1", "field", "dirichlet", "linear", "[1, 2]", "{}", "{a = 1, b = 2}"]
VALUES += ["{file = 'f'}", "{file = 1}", "{a = {top = 1}, B = {file = 'f'}}", "{kind = 'field', cost = 0}"]


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(
    st.lists(
        st.builds("{}{}={}".format, *map(st.sampled_from, (DOTTED, ["", "", ".a", ".file"], VALUES))),
        max_size=3,
    )
)
def test_any_overrides_are_normalised_or_refused(overrides):
    try:
        document, changed = assemble(parse_toml(ROD), overrides)
        found, used = normalise(document)
        check_used(found.get("parameters", {}), used, changed)
    except ocp.InputError:
        return
    assert normalise(json.loads(json.dumps(found, allow_nan=False)))[0] == found
