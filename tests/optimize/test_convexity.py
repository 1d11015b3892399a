"""Only a proof of convexity spares a solve the test for negative curvature."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner

import ocp_dolfinx as ocp
from ocp_dolfinx._ufl.convexity import is_convex

CONVEX = [
    "0.5 * (y[0] - x[0]) ** 2",
    "w * y[0] * y[0] - y[1]",
    "inner(grad(y), grad(y)) / w",
    "dot(y - x, y - x) * x[0] ** 2",
    "ufl.conditional(x[0] > 0.5, 1, 0) * y[0] ** 4",
    "ufl.max_value(y[0] - 1, 0) ** 2 + ufl.exp(y[1])",
]
NOT_CONVEX = [
    "-(y[0] ** 2)",
    "negative * y[0] ** 2",
    "(x[0] - 0.5) * y[0] ** 2",
    "y[0] ** 2 + y[1] ** 2 + 3 * y[0] * y[1]",
    "inner(grad(y), grad(y).T)",
    "(y[0] ** 2 - 1) ** 2",
    "y[0] ** 3",
    "w / (1 + y[0] ** 2)",
    "ufl.min_value(y[0] ** 2, 1)",
    "ufl.conditional(y[0] > 0, y[0] ** 2, 1)",
]


@pytest.mark.parametrize("integrand", CONVEX + NOT_CONVEX)
def test_the_rules_of_composition(integrand):
    grid = ocp.mesh.rectangle(MPI.COMM_SELF, 0).mesh
    y = fem.Function(fem.functionspace(grid, ("P", 1, (2,))))
    names = {
        "y": y,
        "x": ufl.SpatialCoordinate(grid),
        "w": fem.Constant(grid, 2.0),
        "negative": fem.Constant(grid, -2.0),
    }
    form = eval(integrand, {"ufl": ufl, "dot": dot, "grad": grad, "inner": inner} | names) * dx
    assert is_convex(form, [y], lambda constant: constant.value >= 0) == (integrand in CONVEX)


@pytest.mark.parallel
def test_a_coordinate_is_a_positive_weight_only_where_the_mesh_says_so():
    """y = u on (-1, 1), and J = ∫ x y² / 2 is least with |u| = 1 on the left and u = 0 on the right."""
    domain = ocp.mesh.as_domain(mesh.create_interval(MPI.COMM_WORLD, 8, [-1, 1]))
    V = fem.functionspace(domain.mesh, ("DG", 0))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
    u = ocp.DistributedControl(domain, discretization="constant", cost=1e-2, lower=-1, upper=1)
    result = ocp.solve(ocp.Problem((y - u.function) * v * dx, x[0] * y**2 / 2 * dx, y, u))
    assert result.objective == pytest.approx(-1 / 4 + 1e-2 / 2)


@pytest.mark.parallel
def test_a_saddle_of_a_quadratic_with_a_positive_diagonal_is_left():
    """y = u, and J = (y₀² + y₁²)/2 + 3 y₀ y₁ is least at y = ±(1, -1)."""
    domain = ocp.mesh.rectangle(MPI.COMM_WORLD, 1)
    V = fem.functionspace(domain.mesh, ("P", 1, (2,)))
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = ocp.ParameterControl(domain, (2,), cost=0.5, lower=-1, upper=1)
    result = ocp.solve(ocp.Problem(dot(y - u.function, v) * dx, (dot(y, y) / 2 + 3 * y[0] * y[1]) * dx, y, u))
    assert result.objective == pytest.approx(-1.5) and np.prod(result.control) == -1
    assert "negative curvature" in [step.method for step in result.history]
