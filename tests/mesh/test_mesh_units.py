"""Meshes, point location and errors do not depend on the unit of length, or on the origin."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_checks import quality, simplices, size
from test_mesh_files import TAGGED, meshed, write

import ocp_dolfinx as ocp
from ocp_dolfinx import mesh

WORLD = MPI.COMM_WORLD
U_SHAPE = np.array([(0, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (0.3, 2)])
pytestmark = [
    pytest.mark.parallel,
    pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e-6, 0), (1e6, 0), (1, 1e6), (1e-3, 1e5)]),
]


def origin(offset):
    return offset * np.array([1, 0.37])


@pytest.mark.parametrize("method", ["transform", "bisection", "gmsh"])
@pytest.mark.slow_variants
def test_a_graded_polygon(unit, offset, method):
    def made(unit, offset):
        vertices = unit * U_SHAPE + origin(offset)
        return mesh.polygon(WORLD, vertices, level=3, grading="auto", method=method, dirichlet="side1")

    domain, plain = made(unit, offset), made(1, 0)
    assert [c.radius / unit for c in domain.corners] == pytest.approx([c.radius for c in plain.corners])
    assert size(domain, "bottom") / unit == pytest.approx(3)
    # Round-off breaks ties between equal lengths differently.
    assert len(simplices(domain)) == pytest.approx(len(simplices(plain)), rel=0.05)
    assert quality(simplices(domain)) > 0.75 * quality(simplices(plain))


def test_a_corner_is_chosen_by_its_place_and_keeps_its_radius_between_oblique_sides(unit, offset):
    vertices = unit * U_SHAPE @ [[0.6, 0.8], [-0.8, 0.6]] + origin(offset)
    domain = mesh.polygon(WORLD, vertices, grading={tuple(vertices[4]): 0.5}, radius=0.9 * unit)
    assert [c.radius / unit for c in domain.corners] == pytest.approx([0.9])


def test_bisection_and_regions(unit, offset):
    low = origin(offset)
    west = {"west": lambda x: x[0] - low[0] < 0.25 * unit}
    square = mesh.rectangle(WORLD, 5, [low, low + unit], method="bisection", regions=west)
    assert len(simplices(square)) == 2 * 4**5 and size(square, "west") / unit**2 == pytest.approx(0.25)


def test_a_file_with_straight_cells_of_second_order(unit, offset, shared_tmp_path):
    lines = meshed(shared_tmp_path, TAGGED, 2.2, ElementOrder=2).read_text().splitlines()
    for row in range(lines.index("$Nodes") + 2, lines.index("$EndNodes")):
        tag, *x = lines[row].split()
        lines[row] = " ".join([tag, *(repr(unit * float(value) + offset) for value in x)])
    domain = mesh.read(WORLD, write(shared_tmp_path / "moved.msh", "\n".join(lines)), 1)
    assert [size(domain, "strip") / unit**2, size(domain, "seam") / unit] == pytest.approx([1, 2])


@cache
def errors(unit, offset):
    """Against a reference on another mesh, so that points are located; made dimensionless."""

    def solved(level):
        domain = mesh.rectangle(WORLD, level, [origin(offset), origin(offset) + unit])
        V, L = fem.functionspace(domain.mesh, ("Lagrange", 1)), fem.Constant(domain.mesh, float(unit))
        x = (ufl.SpatialCoordinate(domain.mesh) - fem.Constant(domain.mesh, origin(offset))) / L
        y, v, u = (
            fem.Function(V),
            ufl.TestFunction(V),
            ocp.BoundaryControl(domain, cost=unit / 100, upper=0.5),
        )
        F = (L * L * ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx - L * u.function * v * u.measure
        return ocp.solve(ocp.Problem(F, 0.5 * (y - x[0] * x[1]) ** 2 * ufl.dx, y, u))

    found = ocp.errors(solved(3), reference=solved(5))
    powers = {"state_l2": 1, "state_boundary_l2": 0.5, "state_max": 0, "control_l2": 0.5, "control_max": 0}
    return {name: found[name] / unit**power for name, power in powers.items()}


@pytest.mark.slow_variants
def test_errors_against_a_reference(unit, offset):
    assert errors(unit, offset) == pytest.approx(errors(1, 0), rel=1e-4)
