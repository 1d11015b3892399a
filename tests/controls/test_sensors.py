"""What a PointMisfit makes of times, masks, curved walls and the borders of cells."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp
from ocp_dolfinx._runtime.parallel import on_root

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD


def symbols(domain, **options):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    return fem.Function(V), ufl.TestFunction(V), ocp.ParameterControl(domain, cost=0, **options)


def constant_fit(misfit_of, domain=None):
    """The result for y = u."""
    y, v, u = symbols(domain or ocp.mesh.rectangle(WORLD, level=1))
    return ocp.solve(ocp.Problem((y - u.function) * v * ufl.dx, misfit_of(y), y, u))


def readings(cells, expression_of, points):
    """What sensors read of an expression in the coordinates."""
    V = fem.functionspace(cells, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(cells)
    J = ocp.PointMisfit(y + expression_of(x), points, np.zeros(len(points)))
    return ocp.solve(ocp.Problem(y * v * ufl.dx, J, y)).fits[0].fitted


@pytest.fixture
def log(shared_tmp_path):
    """Readings of y = 2 t."""
    text = "Time [s],x,y,value\n" + "".join(f"{t},0.5,0.5,{2 * t}\n" for t in (0.1, 0.2, 0.3, 0.4))
    on_root(WORLD, lambda: (shared_tmp_path / "log.csv").write_text(text))
    return ocp.read_points(WORLD, shared_tmp_path / "log.csv")


def rate(*arguments):
    """The p of y' = p that fits best."""
    domain = ocp.mesh.rectangle(WORLD, level=1)
    y, v, p = symbols(domain, steady=True)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) - p.function * v) * ufl.dx
    time, mass = ocp.TimeGrid(domain, 1.0, 20), y * v * ufl.dx
    return float(
        ocp.solve(ocp.Problem(F, ocp.PointMisfit(y, *arguments), y, p, time=time, mass=mass)).control
    )


def test_times_reach_the_misfit_by_every_way(log):
    points, values, weights = log
    late = values > 0.5
    assert rate(*log) == pytest.approx(2)
    assert rate(log.points, log.values) == pytest.approx(2)
    assert rate(1.0 * points[late, :2], 3 * values[late]) == pytest.approx(6)
    assert rate(points[::-1], values[::-1], weights[::-1]) == pytest.approx(2)
    assert isinstance(values.max(), float)


def test_times_that_got_lost_are_asked_for(log, caplog):
    points, values, weights = log
    rate(points.tolist(), np.array(values))
    assert WORLD.bcast("Give times=" in caplog.text)
    for columns in ((np.vstack([points] * 2), np.concatenate([values] * 2)), (points, np.roll(values, 1))):
        with pytest.raises(ocp.InputError, match="rearranged: give times="):
            rate(*columns)
    points[:], values[:] = points[[1, 0, 2, 3]], values[[1, 0, 2, 3]]
    with pytest.raises(ocp.InputError, match="rearranged: give times="):
        rate(points, values, weights)


def test_a_steady_problem_takes_the_rows_of_one_time(log):
    rows = log.times == 0.3
    assert constant_fit(
        lambda y: ocp.PointMisfit(y, log.points[rows], log.values[rows])
    ).control == pytest.approx(0.6)
    with pytest.raises(ocp.InputError, match="row 1 .* another time"):
        constant_fit(lambda y: ocp.PointMisfit(y, *log))


@pytest.mark.parametrize("masked", range(3))
def test_a_masked_row_is_no_measurement(masked):
    columns = [[[0.5, 0.5], [0.2, -9999], [0.7, 0.1]], [2, -9999, 2], [1, -9999, 1]]
    columns[masked] = np.ma.masked_equal(columns[masked], -9999)
    result = constant_fit(lambda y: ocp.PointMisfit(y, *columns))
    assert result.control == pytest.approx(2) and len(result.fits[0].values) == 2


def test_rows_keep_their_numbers_beside_masked_ones():
    with pytest.raises(ocp.InputError, match="row 2 of the points"):
        constant_fit(
            lambda y: ocp.PointMisfit(y, [[0, 0], [0, 0], [5, 5]], np.ma.masked_invalid([np.nan, 1, 1]))
        )
    with pytest.raises(ocp.InputError, match="all measurements .* masked"):
        constant_fit(lambda y: ocp.PointMisfit(y, [[0, 0]], np.ma.masked_all(1)))


def test_sensors_on_an_arc_read_the_nearest_point_of_its_chords():
    cells, angles = ocp.mesh.sector(WORLD, angle=np.pi, level=3).mesh, np.radians([10, 40, 70, 100, 130, 160])
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    x = np.concatenate(WORLD.allgather(cells.geometry.x[:, :2]))
    arc = np.unique(np.arctan2(np.abs(x[:, 1]), x[:, 0])[np.isclose(np.hypot(*x.T), 1)].round(13))
    ends = arc[np.searchsorted(arc, angles) + [[-1], [0]]]
    normals = np.column_stack([np.cos(ends.mean(axis=0)), np.sin(ends.mean(axis=0))])
    gaps = (points * normals).sum(axis=1) - np.cos(np.ptp(ends, axis=0) / 2)
    assert gaps.max() > 1e-4
    found = readings(cells, lambda x: x[0] + 2 * x[1], points)
    assert found == pytest.approx((points - gaps[:, None] * normals) @ [1, 2], abs=1e-10)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_sensors_beside_a_face_an_edge_and_a_corner(cell):
    cells = dolfinx.mesh.create_unit_cube(WORLD, 3, 2, 2, dolfinx.mesh.CellType[cell])
    points = np.array([[1.03, 0.3, 0.6], [0.4, -0.02, 1.03], [-0.02, -0.01, -0.03], [0.1, 0.2, 0.3]])
    found = readings(cells, lambda x: x[0] + 2 * x[1] + 4 * x[2], points)
    assert found == pytest.approx(points.clip(0, 1) @ [1, 2, 4], abs=1e-10)


def test_a_quantity_that_jumps_is_averaged_over_the_cells():
    cells = dolfinx.mesh.create_unit_square(WORLD, 2, 2, dolfinx.mesh.CellType.quadrilateral)
    k = fem.Function(fem.functionspace(cells, ("DG", 0)))
    k.interpolate(lambda x: 1.0 + (x[0] > 0.5) + 2 * (x[1] > 0.5))
    found = readings(cells, lambda x: k**2, [[0.5, 0.5], [0.5, 0.2], [0.1, 0.5], [0.9, 0.9], [1.01, 0.5]])
    assert found == pytest.approx([30 / 4, 5 / 2, 10 / 2, 16, 20 / 2])


def test_a_gradient_on_borders_gives_the_exact_source_and_derivatives():
    """-Δy = u has y' = u (1/2 - x). At a node that is the mean of the slopes of the interpolant."""
    domain = ocp.mesh.rectangle(WORLD, level=3)
    y, v, u = symbols(domain)
    V, points = y.function_space, np.array([[0.5, 0.5], [0.25, 0.5], [0.5, 0.25], [0.75, 0.75], [0.5, 0.3]])
    walls = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, domain.facets(["left", "right"])), V)]
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) - u.function * v) * ufl.dx
    J = ocp.PointMisfit(y.dx(0), points, 0.5 - points[:, 0])
    assert ocp.solve(ocp.Problem(F, J, y, u, walls)).control == pytest.approx(1)
    J = ocp.PointMisfit(ufl.exp(y.dx(0)) * (1 + u.function * y), points, np.arange(5), 1 + np.arange(5))
    test = ocp.taylor_test(ocp.Problem(F, J, y, u, walls), step=0.05)
    assert (test.gradient_order, test.hessian_order) == pytest.approx((2, 3), abs=0.1)


def test_a_message_resolves_a_mesh_in_map_coordinates():
    domain = ocp.mesh.rectangle(WORLD, level=1, corners=[(5e5, 7.4e6), (5e5 + 300, 7.4e6 + 200)])
    with pytest.raises(
        ocp.InputError, match=r"\(500100, 7400450\) .* \[500000, 500300\] × \[7400000, 7400200\]"
    ):
        constant_fit(lambda y: ocp.PointMisfit(y, [[500100, 7400450]], [1.0]), domain)
