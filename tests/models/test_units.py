"""No decision of the solver depends on the units of an equation, a field, the domain or the objective."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from problems import lshape, unknowns
from ufl import div, dot, ds, dx, grad, inner

import ocp_dolfinx as ocp

WORLD = MPI.COMM_WORLD
units = st.integers(-15, 11).map(lambda exponent: 1.7 * 10.0**exponent)
lengths = st.integers(-9, 6).map(lambda exponent: 0.6 * 10.0**exponent)
quick = settings(derandomize=True, deadline=None, max_examples=12, phases=[Phase.generate])


def largest(values):
    return WORLD.allreduce(values.max(initial=-np.inf), MPI.MAX)


def scaled_square(length, cells=6):
    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    square.geometry.x[:] *= length
    return square


def coupled_solution(
    is_nonlinear, length=1.0, fields=(1, 1), equations=(1, 1), control_unit=1.0, objective=1.0
):
    """Two coupled fields with convection and Dirichlet data. Gives the solution without its units."""
    square = scaled_square(length)
    space = fem.functionspace(square, ("Lagrange", 1, (2,)))
    y, v = fem.Function(space), ufl.TestFunction(space)
    L, A, B, E, G, U, W = (
        fem.Constant(square, float(c)) for c in (length, *fields, *equations, control_unit, objective)
    )
    cost = 1e-3 * objective * length / control_unit**2
    control = ocp.BoundaryControl(square, cost=cost, lower=-control_unit, upper=0.5 * control_unit)
    a, b, u, x = y[0] / A, y[1] / B, control.function / U, ufl.SpatialCoordinate(square) / L
    F = E * (
        (L**2 * dot(grad(a), grad(v[0])) + (3 * L * a.dx(0) + a - 0.2 * b) * v[0]) * dx
        - L * u * v[0] * control.measure
    )
    F += G * (L**2 * dot(grad(b), grad(v[1])) + (10 * b**3 * is_nonlinear + b - 4 * a) * v[1]) * dx
    bcs = [fem.dirichletbc(np.array([0.5 * fields[0], 2.0 * fields[1]]), np.zeros(1, np.int32), space)]
    result = ocp.solve(ocp.Problem(F, W * (b - x[0] + x[1] ** 2) ** 2 * dx, y, control, bcs))
    state = result.state.x.array.reshape(-1, 2) / fields
    return np.hstack(
        [result.objective / objective / length**2, result.control.x.array / control_unit, state.ravel()]
    )


@pytest.mark.parametrize("is_nonlinear", [False, True])
@quick
@given(lengths, st.tuples(units, units), st.tuples(units, units), units, units)
@pytest.mark.slow
def test_a_rescaled_system_has_the_same_solution(is_nonlinear, length, fields, equations, control, objective):
    found = coupled_solution(is_nonlinear, length, fields, equations, control, objective)
    assert found == pytest.approx(coupled_solution(is_nonlinear), abs=1e-6)


def bounded_solution(bound, length=1.0, state=1.0, control_unit=1.0, objective=1.0):
    square = scaled_square(length)
    y, v, x = unknowns(ocp.mesh.as_domain(square))
    L, Y, U, W = (fem.Constant(square, float(c)) for c in (length, state, control_unit, objective))
    control = ocp.DistributedControl(square, cost=1e-4 * objective / control_unit**2, lower=-9 * control_unit)
    F = (L**2 * dot(grad(y), grad(v)) + (y - Y / U * control.function) * v) * dx
    result = ocp.solve(
        ocp.Problem(F, W * (y / Y - x[0] / L) ** 2 * dx, y, control, state_upper=bound * state)
    )
    return result.state.x.array / state, result.violation / state, result.iterations["newton"]


@pytest.mark.parametrize("bound", [0.5, 0.0])
@quick
@given(lengths, units, units, units)
@pytest.mark.slow
def test_the_default_tolerance_of_state_bounds_scales_with_the_state(
    bound, length, state, control, objective
):
    found, expected = bounded_solution(bound, length, state, control, objective), bounded_solution(bound)
    assert found[0] == pytest.approx(expected[0], abs=1e-8)
    assert found[1] == pytest.approx(expected[1], rel=1e-3) and 0 < found[1] < 1e-5


@pytest.mark.parallel
def test_a_tiny_state_bound_holds_and_a_given_tolerance_is_absolute():
    domain = ocp.mesh.rectangle(WORLD, 3)
    y, v, _ = unknowns(domain)
    control = ocp.DistributedControl(domain, cost=1e-3)
    F = (dot(grad(y), grad(v)) + (y - control.function) * v) * dx
    problem = ocp.Problem(F, 0.5 * (y - 1e-6) ** 2 * dx, y, control, state_upper=5e-7)
    assert ocp.solve(problem).state.x.array == pytest.approx(5e-7, rel=1e-5, abs=0)
    assert 1e-11 < ocp.solve(problem, state_tolerance=1e-9).violation <= 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize("level", [3, 6])
def test_penalized_rows_do_not_hide_that_a_matrix_is_unsymmetric(level):
    domain = lshape(level)
    y, v, _ = unknowns(domain)
    control = ocp.DistributedControl(domain, cost=1e-3)
    F = (dot(grad(y), grad(v)) + (10 * y.dx(0) - control.function) * v) * dx
    J, space = 0.5 * (y - 1) ** 2 * dx, y.function_space
    walls = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, domain.facets()), space)
    expected = ocp.solve(ocp.Problem(F, J, y, control, [walls]))
    y.x.array[:] = control.function.x.array[:] = 0
    found = ocp.solve(ocp.Problem(F + 1e20 * y * v * ds, J, y, control))
    assert found.objective == pytest.approx(expected.objective, rel=1e-9)
    assert found.state.x.array == pytest.approx(expected.state.x.array, abs=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("source", [1e-20, 0.0, 1e9, 1e12, 1e20])
def test_a_large_field_does_not_hide_the_error_of_a_small_one(source):
    square = ocp.mesh.rectangle(WORLD, 4)
    space = fem.functionspace(square.mesh, ("Lagrange", 1, (2,)))
    y, v = fem.Function(space), ufl.TestFunction(space)
    walls = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(space, 1, square.facets()), space)
    F = (
        inner(grad(y), grad(v)) - fem.Constant(square.mesh, source) * v[0] + 100 * (y[1] ** 3 - 1) * v[1]
    ) * dx
    state = ocp.solve(ocp.Problem(F, None, y, None, [walls])).state
    assert largest(state.x.array[1::2]) == pytest.approx(0.99932167, abs=1e-8)


def stokes(viscosity, length, is_pinned, convection=False):
    """Water at rest under gravity: the velocity is zero, and the pressure linear."""
    square = mesh.create_unit_square(WORLD, 5, 5)
    square.geometry.x[:] *= length
    parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    space = fem.functionspace(square, basix.ufl.mixed_element(parts))
    y, (z, q) = fem.Function(space), ufl.TestFunctions(space)
    (w, p), mu = ufl.split(y), fem.Constant(square, viscosity)
    F = (mu * inner(grad(w), grad(z)) - p * div(z) - q * div(w) + 9810 * z[1]) * dx
    F += 1000 * dot(grad(w) * w, z) * dx if convection else 0
    velocity, pressure = (space.sub(part).collapse()[0] for part in (0, 1))
    edge = ocp.mesh.as_domain(square).facets()
    dofs = fem.locate_dofs_topological((space.sub(0), velocity), 1, edge)
    bcs = [fem.dirichletbc(fem.Function(velocity), dofs, space.sub(0))]
    origin = fem.locate_dofs_geometrical((space.sub(1), pressure), lambda x: x[0] + x[1] < 1e-9 * length)
    bcs += [fem.dirichletbc(fem.Function(pressure), origin, space.sub(1))] * is_pinned
    return ocp.Problem(F, None, y, None, bcs)


SCALES = [(1e-3, 1e-4), (1e21, 1e6), (1e-3, 1.0)]


@pytest.mark.parallel
@pytest.mark.parametrize("convection", [False, True])
@pytest.mark.parametrize(("viscosity", "length"), SCALES)
def test_a_saddle_point_system_in_si_units_with_a_field_that_is_zero(viscosity, length, convection):
    pressure = ocp.solve(stokes(viscosity, length, True, convection)).state.sub(1).collapse()
    height = pressure.function_space.tabulate_dof_coordinates()[:, 1]
    assert pressure.x.array == pytest.approx(-9810 * height, abs=1e-5 * length)


@pytest.mark.parallel
@pytest.mark.parametrize("convection", [False, True])
@pytest.mark.parametrize(("viscosity", "length"), SCALES)
def test_a_free_pressure_has_the_mean_zero_in_any_units(viscosity, length, convection):
    pressure = ocp.solve(stokes(viscosity, length, False, convection)).state.sub(1).collapse()
    height = pressure.function_space.tabulate_dof_coordinates()[:, 1]
    assert pressure.x.array == pytest.approx(9810 * (length / 2 - height), abs=1e-5 * length)


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_an_equation_that_is_singular_at_the_zero_start_is_solved_in_any_units(unit):
    y, v, _ = unknowns(lshape(2))
    scale = fem.Constant(y.function_space.mesh, unit)
    F = dot(grad(y / scale), grad(v)) * dx + ((y / scale) ** 4 - 300.0**4) * 5.67e-8 * v * ds
    assert ocp.solve(ocp.Problem(F, None, y)).state.x.array / unit == pytest.approx(300)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("law", "value"), [("exp", 8.0), ("exp", 40.0), ("linear", 300.0), ("inverse", 300.0)]
)
def test_a_large_dirichlet_value_needs_no_start(law, value):
    """With K' = k, the equation -div(k(y) grad y) = f is linear in K(y)."""
    line = ocp.mesh.as_domain(mesh.create_unit_interval(WORLD, 200))
    y, v, _ = unknowns(line, 2)
    k, K = {
        "exp": (ufl.exp(y - value), np.exp),
        "linear": (y / value, lambda s: (s + value) ** 2 / value / 2),
    }.get(law, (value / y, lambda s: value * np.log(s + value)))
    ends = fem.dirichletbc(
        value, fem.locate_dofs_topological(y.function_space, 0, line.facets()), y.function_space
    )
    state = ocp.solve(
        ocp.Problem((k * dot(grad(y), grad(v)) - 8 * v) * dx(degree=6), None, y, None, [ends])
    ).state
    assert K(largest(state.x.array) - value) - K(0) == pytest.approx(1, rel=1e-6)


def test_round_off_from_a_large_offset_is_named():
    square = scaled_square(1.0)
    space = fem.functionspace(square, ("Lagrange", 1, (2,)))
    y, v, control = fem.Function(space), ufl.TestFunction(space), ocp.DistributedControl(square, cost=1e-3)
    F = (
        inner(grad(y), grad(v))
        + (y[0] - 1e12 - control.function) * v[0]
        + (y[1] + y[1] ** 3 + y[0].dx(0) - control.function) * v[1]
    ) * dx
    with pytest.raises(ocp.ConvergenceError, match="Round-off leaves component 1 .* offsets"):
        ocp.solve(ocp.Problem(F, (y[1] - 1) ** 2 * dx, y, control), max_iterations=3)


@pytest.mark.parallel
@pytest.mark.parametrize("value", [0.0, 1e-14])
@pytest.mark.parametrize("level", [2, 6])
def test_a_start_that_dwarfs_the_solution_leaves_no_trace(level, value):
    y, v, _ = unknowns(domain := lshape(level))
    walls = fem.dirichletbc(
        value, fem.locate_dofs_topological(y.function_space, 1, domain.facets()), y.function_space
    )
    y.interpolate(lambda x: 1 + np.sin(5 * x[0]))
    state = ocp.solve(ocp.Problem(dot(grad(y), grad(v)) * dx, None, y, None, [walls]), domain).state
    assert state.x.array == pytest.approx(value, rel=1e-7, abs=0)
