"""Error norms against values worked out by hand."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import tracking

import ocp_dolfinx as ocp

COMM = MPI.COMM_WORLD
CELLS = [pytest.param(cell, marks=pytest.mark.parallel) for cell in ("interval", "triangle")]
CELLS += ["quadrilateral", "tetrahedron", "hexahedron"]


@pytest.fixture(scope="module")
def holding():
    """`holding(mesh, values, degree)` is a result with that state and nothing else."""
    solved = ocp.solve(tracking(ocp.mesh.rectangle(COMM, 1)))
    bare = replace(solved, adjoint=None, controls={})

    def holding(mesh, values, degree=1, shape=()):
        state = fem.Function(fem.functionspace(mesh, ("Lagrange", degree, shape)))
        state.interpolate(values)
        return replace(bare, state=state)

    return holding


def unit_mesh(cell, n):
    if cell == "interval":
        return dolfinx.mesh.create_unit_interval(COMM, n)
    if cell in ("triangle", "quadrilateral"):
        return dolfinx.mesh.create_unit_square(COMM, n, n, CellType[cell])
    return dolfinx.mesh.create_unit_cube(COMM, n, n, n, CellType[cell])


def parabola(x):
    return x[0] ** 2


def interpolation_errors(h, dim):
    """The interpolant of the parabola errs by t (h - t) at distance t from a mesh line."""
    return {
        "state_l2": (h**4 / 30) ** 0.5,
        "state_h1": (h**4 / 30 + h**2 / 3) ** 0.5,
        "state_boundary_l2": (2 * (dim - 1) * h**4 / 30) ** 0.5,
    }


def check(found, h, dim, tolerance):
    assert 0.95 * h**2 / 4 <= found.pop("state_max") <= 1.000001 * h**2 / 4
    assert found == pytest.approx(interpolation_errors(h, dim), rel=tolerance, abs=1e-8)


@pytest.mark.parametrize("cell", CELLS)
def test_against_an_exact_solution(holding, cell):
    mesh = unit_mesh(cell, 3)
    found = ocp.errors(holding(mesh, parabola), state=parabola(ufl.SpatialCoordinate(mesh)))
    check(found, 1 / 3, mesh.topology.dim, 1e-10)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("n", "tolerance"), [(4, 1e-6), (5, 0.05)], ids=["nested", "not nested"])
def test_against_a_reference(holding, cell, n, tolerance):
    coarse = holding(unit_mesh(cell, 2), parabola)
    found = ocp.errors(coarse, reference=holding(unit_mesh(cell, n), parabola, degree=2))
    check(found, 1 / 2, coarse.state.function_space.mesh.topology.dim, tolerance)


def test_a_vector_has_the_euclidean_norm(holding):
    def values(x):
        return np.array([0.6, 0.8])[:, None] * parabola(x)

    coarse, fine = (holding(unit_mesh("triangle", 3 * k), values, k, (2,)) for k in (1, 2))
    x = ufl.SpatialCoordinate(coarse.state.function_space.mesh)
    check(ocp.errors(coarse, state=ufl.as_vector([0.6, 0.8]) * parabola(x)), 1 / 3, 2, 1e-10)
    check(ocp.errors(coarse, reference=fine), 1 / 3, 2, 1e-6)


def test_a_singular_gradient_is_integrated_accurately(holding):
    """On the unit square, |grad r^(1/2)|² = 1 / (4 r) has the integral asinh(1) / 2."""
    mesh = ocp.mesh.rectangle(COMM, 4).mesh
    x = ufl.SpatialCoordinate(mesh)
    found = ocp.errors(holding(mesh, lambda x: 0 * x[0]), state=ufl.dot(x, x) ** 0.25)
    assert found["state_h1"] ** 2 - found["state_l2"] ** 2 == pytest.approx(np.arcsinh(1) / 2, rel=5e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("level", [0, 2])
def test_points_beyond_a_chord_do_not_count_as_zero(holding, level):
    coarse = holding(ocp.mesh.sector(COMM, 1.5 * np.pi, level).mesh, lambda x: 5 + x[0] - 2 * x[1])
    fine = ocp.mesh.sector(COMM, 1.5 * np.pi, 4, grading=0.3).mesh
    found = ocp.errors(coarse, reference=holding(fine, lambda x: 6 + x[0] - 2 * x[1]))
    step = 1.5 * np.pi / 96
    area, length = 48 * np.sin(step), 2 + 192 * np.sin(step / 2)
    expected = {"state_l2": area, "state_h1": area, "state_boundary_l2": length, "state_max": 1}
    assert found == pytest.approx({name: value**0.5 for name, value in expected.items()}, rel=1e-7)


@pytest.mark.parallel
def test_curved_cells(holding):
    def bent(n):
        """A quadratic map of the square, with area 1, on which quadratic elements hold x2 exactly."""
        flat = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, n, n)
        space = fem.functionspace(flat, ("Lagrange", 2))
        x, cells = space.tabulate_dof_coordinates()[:, :2], space.dofmap.list.astype(np.int64)
        x[:, 1] += 0.4 * x[:, 0] ** 2
        count = len(x) * (COMM.rank == 0)
        element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
        return dolfinx.mesh.create_mesh(COMM, cells[:count], element, x[:count].copy())

    coarse, fine = holding(bent(2), lambda x: x[1], 2), holding(bent(5), lambda x: x[1] + 1, 2)
    found = ocp.errors(coarse, reference=fine, names=["state_l2", "state_h1", "state_max"])
    assert found == pytest.approx({"state_l2": 1, "state_h1": 1, "state_max": 1}, rel=1e-9)


def test_stretched_cells(holding):
    """The cell around a point is then far from being the one with the nearest centre."""
    coarse, fine = (dolfinx.mesh.create_unit_square(COMM, n, m) for n, m in ((3, 60), (30, 7)))
    found = ocp.errors(holding(coarse, parabola), reference=holding(fine, parabola, 2))
    check(found, 1 / 3, 2, 1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize(("kind", "sides"), [("neumann", 1), ("distributed", 0)])
def test_the_control_is_integrated_across_both_kinks(kind, sides):
    def with_kink(level, at):
        domain = ocp.mesh.rectangle(COMM, level)
        ramp = ufl.max_value(ufl.SpatialCoordinate(domain.mesh)[0] - at, 0)
        result = ocp.solve(tracking(domain, kind))
        return replace(result, controls={"control": replace(result.controls["control"], projection=ramp)})

    # The ramps differ by t for t < 0.3, and by 0.3 on the last 0.4 and on the right side.
    square = (1 + sides) * (0.3**3 / 3 + 0.4 * 0.3**2) + sides * 0.3**2
    expected = pytest.approx({"postprocessed_l2": square**0.5, "postprocessed_max": 0.3}, rel=1e-7)
    coarse, names = with_kink(1, 0.3), ["postprocessed_l2", "postprocessed_max"]
    x = ufl.SpatialCoordinate(coarse.state.function_space.mesh)
    assert ocp.errors(coarse, control=ufl.max_value(x[0] - 0.6, 0), names=names) == expected
    assert ocp.errors(coarse, reference=with_kink(2, 0.6), names=names) == expected


def test_a_result_has_no_error_against_itself():
    result = ocp.solve(tracking(ocp.mesh.lshape(COMM, 2, 0.5), discretization="constant"))
    found = ocp.errors(result, reference=result)
    assert found.pop("control_l2") > 1e-3 and found.pop("control_max") > 1e-3  # against the postprocessed one
    assert len(found) == 10 and max(found.values()) < 1e-7


@pytest.mark.parallel
def test_refusals(holding):
    square, lshape = ocp.mesh.rectangle(COMM, 3, [[-1, -1], [1, 1]]), ocp.mesh.lshape(COMM, 2)
    square, lshape = (holding(domain.mesh, parabola) for domain in (square, lshape))
    x = ufl.SpatialCoordinate(lshape.state.function_space.mesh)
    for result, keywords, message in [
        (lshape, {"reference": square}, "covers another region"),
        (square, {"reference": lshape}, "covers only 75%"),
        (square, {"reference": holding(unit_mesh("interval", 4), parabola)}, "another dimension"),
        (lshape, {"reference": lshape, "state": x[0]}, "not both"),
        (lshape, {"reference": lshape.state}, "takes a Result"),
        (lshape, {"state": x}, "must be a UFL expression of shape"),
        (lshape, {"state": parabola}, "must be a UFL expression of shape"),
        (lshape, {"state": ufl.sqrt(x[0])}, "not finite"),
        (lshape, {"state": x[0], "names": ["state_h2"]}, "unknown error norm 'state_h2'"),
    ]:
        with pytest.raises(ocp.InputError, match=message):
            ocp.errors(result, **keywords)
