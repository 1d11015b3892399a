"""Files, pictures and errors of a result with controls of all kinds, a constraint and measured points."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp
from ocp_dolfinx._driver.start import blank_start
from ocp_dolfinx._io.storage.archive import Archive
from ocp_dolfinx._io.storage.atomic import staged
from ocp_dolfinx._io.storage.checkpoints import read_start, write_checkpoint
from ocp_dolfinx._io.storage.spreadsheets import write_control
from ocp_dolfinx._runtime.parallel import on_root
from ocp_dolfinx.plot import _raster

WORLD = MPI.COMM_WORLD
SAMPLES = Path(__file__).parents[1] / "stored"
SENSORS = np.array([[0.5, 0.5], [0.25, 0.75], [1, 1], [0.75, 0.25]])  # At nodes, for regular rates.
BUDGET = 0.1


def square(comm=WORLD, level=2):
    return ocp.mesh.rectangle(comm, level).with_regions({"patch": lambda x: x[0] < 0.5})


def exact(domain):
    x1, x2 = ufl.SpatialCoordinate(domain.mesh)
    force = [x1, ufl.min_value(x2, 0.5)]
    controls = {"rim": ufl.as_vector([x1**2, -x2]), "force": force, "h": x2**2, "lamps": [1, 2]}
    return {"state": ufl.as_vector([x1**2, -x2, x1 * x2]), "control": controls}


def build(domain, budget=10.0):
    """Unless the budget binds, the exact state meets its targets, and each control is its clipped prior."""
    cell, x = domain.mesh.basix_cell(), ufl.SpatialCoordinate(domain.mesh)
    parts = [basix.ufl.element("P", cell, 1, shape=(2,)), basix.ufl.element("P", cell, 1)]
    space = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
    y, v = fem.Function(space), ufl.TestFunction(space)
    state, best = exact(domain).values()
    rim = ocp.DirichletControl(domain, space.sub(0), "top", smoothing=0.01, prior=best["rim"], name="rim")
    force = ocp.DistributedControl(
        domain, on="patch", shape=(2,), discretization="variational", prior=x, upper=[None, 0.5], name="force"
    )
    h = ocp.BoundaryControl(domain, on="right", prior=best["h"], name="h")
    lamps = ocp.ParameterControl(domain, (2,), prior=[1, 3], upper=[None, 2], name="lamps")
    error = y - state
    F = (ufl.inner(ufl.grad(error), ufl.grad(v)) + ufl.dot(error, v)) * ufl.dx
    F -= ufl.dot(force.function - ufl.as_vector(best["force"]), ufl.split(v)[0]) * force.measure
    F -= (h.function - best["h"]) * v[2] * h.measure
    F -= ufl.dot(lamps.function - ufl.as_vector(best["lamps"]), x) * v[2] * ufl.dx
    J = [
        ufl.dot(error, error) / 2 * ufl.dx,
        ocp.PointMisfit(y[2], SENSORS, SENSORS.prod(axis=1), [1, 2, 3, 4]),
    ]
    power = ocp.IntegralBound(h.function * h.measure, upper=budget, name="power")
    return ocp.Problem(F, J, y, [rim, force, h, lamps], constraints=[power])


@pytest.fixture(scope="module")
def result():
    return ocp.solve(build(square(), BUDGET))


@pytest.fixture(scope="module")
def serial(result):
    return result if WORLD.size == 1 else ocp.solve(build(square(MPI.COMM_SELF), BUDGET))


def listed(control):
    """The values of a function on one rank, in an order of their own."""
    if isinstance(control, np.ndarray):
        return control
    return np.sort(control.x.array.reshape(-1, control.function_space.dofmap.index_map_bs), axis=0)


def assert_holds(stored, serial):
    assert list(stored.controls) == ["rim", "force", "h", "lamps"]
    for name, control in serial.controls.items():
        for part in ("values", "postprocessed", "active_set")[: 2 if name == "force" else 3]:
            found, expected = (listed(getattr(each, part)) for each in (stored.controls[name], control))
            np.testing.assert_allclose(found, expected, atol=1e-6, err_msg=f"{part} of {name}")
    # Where the force's prior just meets its bound, round-off decides.
    active = stored.controls["force"].active_set
    height, flags = active.function_space.tabulate_dof_coordinates()[:, 1], active.x.array.reshape(-1, 2)
    is_clear = ~np.isclose(height, 0.5)
    assert not flags[:, 0].any() and np.array_equal(flags[is_clear, 1], height[is_clear] > 0.5)
    assert stored.controls["lamps"].active_set.tolist() == [0, 1]
    assert stored.h == pytest.approx(2**0.5 / 4) and stored.terms == pytest.approx(serial.terms, rel=1e-5)
    assert stored.constraints["power"].value == pytest.approx(BUDGET)
    assert stored.constraints["power"].multiplier == pytest.approx(
        serial.constraints["power"].multiplier, 1e-5
    )
    (fit,) = stored.fits
    assert np.array_equal(fit.points, SENSORS) and fit.weights.tolist() == [1, 2, 3, 4]
    assert np.array_equal(fit.values, SENSORS.prod(axis=1))
    assert fit.fitted == pytest.approx(serial.fits[0].fitted, abs=1e-6)


@pytest.mark.parallel
def test_a_saved_result_loads_on_one_rank_and_opens_in_other_programs(result, serial, shared_tmp_path):
    ocp.save_result(result, shared_tmp_path)
    assert_holds(ocp.load_result(MPI.COMM_SELF, shared_tmp_path), serial)

    rim = meshio.read(shared_tmp_path / "control-rim.vtu")
    assert (rim.points[:, 1] == 1).all() and rim.point_data["rim"].shape == (5, 3)
    assert b'Vectors="rim"' in (shared_tmp_path / "control-rim.vtu").read_bytes()
    assert meshio.read(shared_tmp_path / "active_set-force.vtu").points[:, 0].max() == pytest.approx(0.5)

    points, values, _ = ocp.read_points(WORLD, shared_tmp_path / "control-h.csv")
    assert points.tolist() == [[1, k / 8] for k in (1, 3, 5, 7)]
    assert values.mean() == pytest.approx(BUDGET) and (np.diff(values) > 0).all()
    points, values, _ = ocp.read_points(WORLD, shared_tmp_path / "control-rim.csv", "value1")
    assert values == pytest.approx(points[:, 0] ** 2, abs=0.02)
    lamps = result.controls["lamps"].values.tolist()
    assert (shared_tmp_path / "control-lamps.csv").read_text() == f"index,value\n0,{lamps[0]}\n1,2.0\n"
    fit, path = result.fits[0], shared_tmp_path / "fit.csv"
    assert all(map(np.array_equal, ocp.read_points(WORLD, path), (fit.points, fit.values, fit.weights)))
    assert np.array_equal(ocp.read_points(WORLD, path, "residual").values, fit.fitted - fit.values)

    on_root(WORLD, lambda: [path.unlink() for path in shared_tmp_path.iterdir() if path.name != "fit.csv"])
    with pytest.raises(ocp.InputError, match="already holds fit.csv"):
        ocp.save_result(result, shared_tmp_path)


@pytest.mark.parallel
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_the_rows_of_a_table_do_not_depend_on_the_ranks(family, shared_tmp_path):
    def table(comm, path):
        mesh = ocp.mesh.rectangle(comm, 3, corners=[(-0.1, 0.3), (0.7, 1.1)]).mesh
        steps = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        steps.interpolate(lambda x: x[0] + 10 * x[1])
        function = fem.Function(fem.functionspace(mesh, (family, 3)))
        function.interpolate(steps if family == "DG" else lambda x: x[0] + 10 * x[1])
        with staged(comm) as staging:
            write_control(staging, path, function)
        return np.loadtxt(path, delimiter=",", skiprows=1)

    rows = table(WORLD, shared_tmp_path / "all.csv")
    np.testing.assert_allclose(rows, table(MPI.COMM_SELF, shared_tmp_path / f"{WORLD.rank}.csv"), atol=1e-12)
    assert len(rows) == (1280 if family == "DG" else 625)
    assert (places := rows[:, :2].round(9).tolist()) == sorted(places)
    assert rows[:, 2] == pytest.approx(rows[:, :2] @ [1, 10], abs=0.8 if family == "DG" else 1e-12)


def test_a_table_keeps_the_nodes_of_tiny_cells_apart(tmp_path):
    mesh = ocp.mesh.lshape(WORLD, 3, grading=0.05).mesh
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    function.interpolate(lambda x: np.hypot(x[0], x[1]))
    with staged(WORLD) as staging:
        write_control(staging, tmp_path / "radius.csv", function)
    points, values, _ = ocp.read_points(WORLD, tmp_path / "radius.csv")
    assert np.sort(values)[1] < 1e-9 and len(np.unique(points, axis=0)) == len(points)
    assert np.hypot(*points.T) == pytest.approx(values, rel=1e-6, abs=1e-20)


@pytest.mark.parallel
def test_a_checkpoint_resumes_on_one_rank_where_it_ended(result, shared_tmp_path):
    write_checkpoint(result, shared_tmp_path / "checkpoint.ocp", {})
    assert_resumes(MPI.COMM_SELF, shared_tmp_path / "checkpoint.ocp", result)


def assert_resumes(comm, path, result):
    problem = build(square(comm), BUDGET)
    resumed = ocp.solve(problem, start=read_start(Archive(comm, path), blank_start(problem)))
    assert resumed.objective == pytest.approx(result.objective, rel=1e-7)
    assert resumed.history[0].residual < 1e-5 and resumed.iterations["newton"] <= 1


@pytest.mark.parallel
def test_the_stored_samples_load_and_resume(result, serial):
    """The sample is that of the fixture `result`, saved on two ranks."""
    assert_holds(ocp.load_result(MPI.COMM_SELF, SAMPLES / "result-1-controls"), serial)
    assert_resumes(WORLD, SAMPLES / "result-1-controls" / "result.ocp", result)
    earlier = ocp.load_result(WORLD, SAMPLES / "result-1")
    assert earlier.controls["control"].values is earlier.control
    assert earlier.controls["control"].active_set is earlier.active_set
    assert (earlier.terms, earlier.constraints, earlier.fits) == ({}, {}, ())


@pytest.mark.parallel
def test_each_control_part_and_fit_has_its_panel(result, monkeypatch):
    monkeypatch.setattr(_raster, "_PIXELS", 48)
    if (figure := ocp.plot.solution(result)) is None:
        return
    panels = {axes.get_title(): axes for axes in figure.axes}
    assert {
        "state, part 2 of 2",
        "|adjoint, part 1 of 2|",
        "rim[0]",
        "|force|",
        "force, active set[1]",
        "h",
    } < set(panels)
    assert "force, active set[0]" not in panels
    for title in ("|state, part 1 of 2|", "rim"):
        arrows = panels[title].collections[-1]
        angles = np.arctan2(arrows.V, arrows.U) - np.arctan2(-arrows.Y, arrows.X**2)
        assert np.median(np.abs(angles)) < 0.03 and len(angles) > 10
    assert [bar.get_height() for bar in panels["lamps"].patches] == result.controls["lamps"].values.tolist()
    marks, fit = panels["fit: fitted − measured"].collections[-1], result.fits[0]
    drawn = dict(zip(map(tuple, marks.get_offsets()), marks.get_array(), strict=True))
    assert drawn == dict(zip(map(tuple, SENSORS), fit.fitted - fit.values, strict=True))


@pytest.mark.parallel
def test_errors_have_the_names_of_their_controls(result):
    shifts = {"rim": [3, 4], "force": [0, 2], "lamps": [3, -4]}
    known = {name: result.controls[name].projection + ufl.as_vector(by) for name, by in shifts.items()}
    found = ocp.errors(result, control=known)
    expected = {"rim_l2": 5, "rim_max": 5, "force_l2": 2**0.5, "force_max": 2}
    expected |= {name.replace("_", "_postprocessed_"): value for name, value in expected.items()}
    assert found == pytest.approx(expected | {"lamps_l2": 5, "lamps_max": 4})
    for keywords, message in [
        ({"control": 1}, "by its name"),
        ({"control": {"flux": 1}}, "no control 'flux'; the problem has: rim, force"),
        ({"control": {"lamps": [1, 2, 3]}}, r"exact lamps must be .* of shape \(2,\)"),
        ({"names": ["control_l2"]}, "unknown error norm 'control_l2'.* rim_l2"),
    ]:
        with pytest.raises(ocp.InputError, match=message):
            ocp.errors(result, **keywords)


def test_a_study_measures_each_control_against_an_exact_or_a_reference_solution():
    study = ocp.study(build, square(), [3, 4], exact=exact)
    orders = {"state_l2": 2, "rim_l2": 2, "force_l2": 2, "h_l2": 1, "h_postprocessed_l2": 2, "lamps_l2": 2}
    # Point measurements cost a factor log h.
    assert {name: study.rates[name][-1] for name in orders} == pytest.approx(orders, abs=0.3)
    compared = ocp.study(build, square(), [3], reference_level=6, names=list(orders))
    for name in orders:  # The reference has 1/64 of an error of order 2.
        assert compared.errors[name][0] == pytest.approx(study.errors[name][0], rel=0.05), name
    assert r"h\_postprocessed\_l2" in compared.to_latex()


@pytest.mark.parametrize("name", ["state_0", "h_postprocessed", "adjoint_boundary"])
def test_a_control_cannot_take_the_name_of_a_field_or_a_norm(name):
    y = fem.Function(fem.functionspace((domain := square()).mesh, ("Lagrange", 1)))
    lamp = ocp.ParameterControl(domain, name=name)
    with pytest.raises(ocp.InputError, match="is taken"):
        ocp.Problem((y - lamp.function) * ufl.TestFunction(y.function_space) * ufl.dx, y**2 * ufl.dx, y, lamp)


FILE = """
mesh = { shape = "rectangle", level = 1 }
state = { degree = 2, source = "a", dirichlet = { left = 0 } }
controls.a = { kind = "parameter", prior = 2, cost = 1 }
controls.rim = { kind = "dirichlet", on = "right", prior = 3, cost = 1 }
objective.target = "x1 * (4 - x1)"
exact.control = { a = 2.5, rim = 5 }
"""


def test_the_command_line_stops_resumes_measures_and_replaces_its_own_files(cli, tmp_path):
    (tmp_path / "rod.toml").write_text(FILE)
    (tmp_path / "rim.csv").write_text("mine")
    command = ("solve", tmp_path / "rod.toml", "--output", tmp_path, "--json")
    cli(*command, "--time-limit", "1e-9", code=None)
    done = cli(*command, "--resume")
    assert "resuming" in done.stderr
    assert [done.document["errors"][name] for name in ("a_l2", "rim_l2")] == pytest.approx([0.5, 2])
    assert ocp.load_result(WORLD, tmp_path).controls["a"].values == pytest.approx(2)
    (tmp_path / "rod.toml").write_text(FILE.replace("rim", "wall"))
    cli(*command, "--overwrite")
    assert {path.name for path in tmp_path.glob("*rim*")} == {"rim.csv"}
    assert (tmp_path / "control-wall.csv").exists()


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["parameter", "ends"])
def test_a_lone_number_and_the_ends_of_an_interval(kind, shared_tmp_path):
    def rod(domain):
        y = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
        v = ufl.TestFunction(y.function_space)
        F = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx
        if kind == "ends":
            control = ocp.DirichletControl(domain, y.function_space, cost=0)
        else:
            control = ocp.ParameterControl(domain, cost=0)
            F += (y - control.function) * v * ufl.dx
        return ocp.Problem(
            F, [ocp.PointMisfit(y, [0.2, 0.7], [2, 2]), ocp.PointMisfit(y, [0.5], [2])], y, control
        )

    def interval(level):
        return dolfinx.mesh.create_unit_interval(WORLD, 2**level)

    study = ocp.study(rod, interval, [2], reference_level=3)
    assert study.errors["control_max"] == pytest.approx([0], abs=1e-6)
    assert ocp.errors(study.result, control=5)["control_max"] == pytest.approx(3)
    ocp.save_result(study.result, shared_tmp_path)
    rows = np.loadtxt(shared_tmp_path / "control.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(rows, [[0, 2], [1, 2]] if kind == "ends" else [0, 2], atol=1e-6)
    stored = ocp.load_result(MPI.COMM_SELF, shared_tmp_path)
    assert listed(stored.control) == pytest.approx(2) and [len(fit.values) for fit in stored.fits] == [2, 1]
    assert ocp.read_points(WORLD, shared_tmp_path / "fit-2.csv", "fitted").values == pytest.approx([2])
    if (figure := ocp.plot.solution(study.result)) is not None:
        assert {"control", "fit 2: fitted − measured"} < {axes.get_title() for axes in figure.axes}
