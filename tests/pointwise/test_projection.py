"""The projection and the cut quadrature, against closed forms."""

import math

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import ocp_dolfinx as ocp
from ocp_dolfinx._controls.nodal import project
from ocp_dolfinx._controls.variational import VariationalControlSet
from ocp_dolfinx._pointwise import Points, Region
from ocp_dolfinx._pointwise.cutting import cut_rule

quick = settings(derandomize=True, deadline=None, max_examples=40)
numbers = st.floats(-3, 3).map(lambda value: round(value, 3))
SIMPLICES = [basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron]


@quick
@given(numbers, st.floats(0, 2), numbers, st.floats(0, 3))
def test_the_projection_minimises_distance_plus_sparsity_within_the_bounds(z, threshold, lower, width):
    candidates = np.linspace(lower, lower + width, 501)
    found = project(np.array([z]), threshold, lower, lower + width)
    assert lower <= found[0] <= lower + width
    assert (found - z) ** 2 / 2 + threshold * abs(found) <= min(
        (candidates - z) ** 2 / 2 + threshold * abs(candidates)
    ) + 1e-12


@quick
@given(st.lists(st.integers(-30, 30), min_size=2, max_size=4, unique=True))
def test_the_positive_part_of_a_linear_function_is_integrated_exactly(values):
    dim, values = len(values) - 1, np.array(values) + 0.5

    def linear(cells, points):
        return np.broadcast_to(
            values[0] + points @ (values[1:] - values[0]), (len(cells), points.shape[-2])
        ).copy()

    rule = cut_rule(SIMPLICES[dim - 1], np.arange(1), [linear], 1, linear=True)
    assert len(rule.cut) == (values.min() < 0 < values.max())
    if len(rule.cut):
        # The Hermite-Genocchi formula turns the integral into a divided difference.
        terms = (max(a, 0) ** (dim + 1) / np.prod([a - b for b in values if b != a]) for a in values)
        found = np.sum(rule.weights * np.maximum(linear(rule.owners, rule.points), 0))
        assert found == pytest.approx(sum(terms) / math.factorial(dim + 1), rel=1e-10)


@pytest.fixture(scope="module")
def quadratics():
    control = ocp.DistributedControl(mesh.create_unit_interval(MPI.COMM_SELF, 1))
    return VariationalControlSet(control.layout.place.space("DG", 2), (-0.4, 0.7), 0.3)


@quick
@given(st.lists(st.sampled_from([-2.9, -1.3, -0.2, 0.1, 0.6, 1.7, 2.6]), min_size=3, max_size=3))
def test_variational_moments_cost_and_derivative_hold_across_kinks(quadratics, z):
    z, x = np.array(z), quadratics.space.space.tabulate_dof_coordinates()[:, 0]
    polynomial = np.poly1d(np.polyfit(x, z, 2))
    # Where z just touches a kink's level, Π has no derivative to compare with.
    extremes = polynomial(polynomial.deriv().roots)
    assume(np.abs(np.subtract.outer(extremes, [-0.7, -0.3, 0.3, 1.0])).min(initial=1) > 1e-6)
    kinks = [r.real for level in (-0.7, -0.3, 0.3, 1.0) for r in (polynomial - level).roots if 0 < r.real < 1]

    def integral(integrand):
        return quad(
            lambda t: integrand(t, project(polynomial(t), 0.3, -0.4, 0.7)), 0, 1, points=kinks or None
        )[0]

    found = quadratics.project(z, 1.0)
    assert quadratics.inner(found.values, x**2) == pytest.approx(integral(lambda t, u: u * t**2), abs=1e-10)
    assert found.control_term(1.0) == pytest.approx(integral(lambda t, u: u**2 / 2 + 0.3 * abs(u)), abs=1e-10)
    change = np.array([1.0, -2.0, 0.5])
    ahead, behind = (quadratics.project(z + step * change, 1.0).values for step in (1e-6, -1e-6))
    assert found.derivative(change) == pytest.approx((ahead - behind) / 2e-6, abs=1e-5)


@pytest.mark.parallel
def test_an_integral_finds_the_kinks_of_its_integrand():
    cells = mesh.create_unit_square(MPI.COMM_WORLD, 3, 2)
    x = ufl.SpatialCoordinate(cells)
    assert Region.of_cells(cells).integrate(ufl.max_value(0.7 - x[0] - x[1], 0), 1) == pytest.approx(
        0.7**3 / 6
    )


def test_pointwise_values_are_those_of_a_compiled_expression():
    cells = mesh.create_unit_square(MPI.COMM_SELF, 2, 2, mesh.CellType.quadrilateral)
    cells.geometry.x[:, 0] *= 1 + cells.geometry.x[:, 1]
    x, w = ufl.SpatialCoordinate(cells), fem.Function(fem.functionspace(cells, ("Lagrange", 2, (2,))))
    w.interpolate(lambda x: np.sin(x[:2] + x[0] * x[1]))
    expression = ufl.grad(w).T * ufl.grad(ufl.atan2(x[1], x[0]) * abs(w[0] - 0.5)) + ufl.div(
        w
    ) * fem.Constant(cells, [1.0, 2.0])
    reference, indices = np.array([[0.2, 0.3], [0.9, 0.6]]), np.arange(4, dtype=np.int32)
    expected = fem.Expression(expression, reference).eval(cells, indices)
    assert Points(cells, indices, reference).evaluate(expression) == pytest.approx(expected)


def test_a_function_of_points_that_returns_another_shape_is_named():
    space = ocp.DistributedControl(ocp.mesh.rectangle(MPI.COMM_SELF, 1)).layout.space
    with pytest.raises(ocp.InputError, match=r"the bound lower must return an array of shape \(8,\)"):
        space.bounds(lambda x: x, None)
