"""A solve ends neither at a maximum nor with a false alarm, and does end for Ctrl-C."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import ocp_dolfinx as ocp
from ocp_dolfinx._linalg import snes, stopping

WORLD = MPI.COMM_WORLD


def symbols(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    return fem.Function(V), ufl.TestFunction(V)


def double_well(goal=1.0, limits=lambda y: {}, **options):
    """y = p², so J = (p² - goal)² / 2 has a maximum at p = 0."""
    domain = ocp.mesh.rectangle(WORLD, level=2)
    (y, v), p = symbols(domain), ocp.ParameterControl(domain, **options)
    F = (dot(grad(y), grad(v)) + (y - p.function**2) * v) * dx
    return ocp.Problem(F, 0.5 * (y - fem.Constant(domain.mesh, goal)) ** 2 * dx, y, p, **limits(y))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cost", "limits"),
    [
        (0, lambda y: {}),
        (1e-3, lambda y: {"constraints": [ocp.IntegralBound(y * dx, upper=10)]}),
        (1e-3, lambda y: {"state_upper": 10}),
    ],
)
def test_a_start_at_a_maximum_is_left_whatever_stages_the_solve_has(cost, limits):
    result = ocp.solve(double_well(limits=limits, cost=cost))
    assert result.objective == pytest.approx(cost / 2 - cost**2 / 8, abs=1e-10)


@pytest.mark.parallel
def test_a_warm_start_does_not_climb_to_a_maximum():
    earlier = double_well(0.25, cost=1e-3, lower=0)
    earlier.control.function.x.array[:] = 0.5
    result = ocp.solve(double_well(cost=1e-3, lower=0), start=ocp.solve(earlier))
    assert result.objective == pytest.approx(1e-3 / 2 - 1e-6 / 8)


def test_a_coarse_minimum_that_is_a_fine_maximum_is_left():
    """The state is p² w, for a wave w that the coarse level underrates. So J is a quadratic in p²."""
    cost, fine = 0.3, ufl.dx(degree=6)

    def wave(domain):
        x = ufl.SpatialCoordinate(domain.mesh)
        return ufl.sin(12 * ufl.pi * x[0]) * ufl.sin(12 * ufl.pi * x[1])

    def build(domain, p=None):
        (y, v), control = symbols(domain), None if p else ocp.ParameterControl(domain, cost=cost)
        V, square = y.function_space, (p or control.function) ** 2
        walls = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, domain.facets()), V)
        F = (dot(grad(y), grad(v)) - 288 * ufl.pi**2 * wave(domain) * square * v) * fine
        return ocp.Problem(F, 0.5 * (y - wave(domain)) ** 2 * fine, y, control, [walls])

    domain = ocp.mesh.rectangle(WORLD, level=6)
    w = ocp.solve(build(domain, 1)).state
    mean, square = (fem.assemble_scalar(fem.form(w * factor * fine)) for factor in (wave(domain), w))
    assert ocp.solve(build, domain).objective == pytest.approx(0.125 - (mean - cost / 2) ** 2 / (2 * square))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "own_terms"), [({"lower": 1}, 0.5), ({"prior": 1, "sparsity": 0.1}, 0.095)]
)
def test_a_control_without_effect_passes_the_last_check(options, own_terms):
    domain = ocp.mesh.rectangle(WORLD, level=2)
    (y, v), m = symbols(domain), ocp.DistributedControl(domain, cost=1, **options)
    F = (ufl.exp(m.function) * dot(grad(y), grad(v)) + y * v) * dx
    J = 0.5 * (y - ufl.SpatialCoordinate(domain.mesh)[0]) ** 2 * dx
    assert ocp.solve(ocp.Problem(F, J, y, m)).objective == pytest.approx(1 / 6 + own_terms)


@pytest.mark.parametrize(
    ("owner", "callback"),
    [
        (snes._Scaled, "function"),
        (snes._Scaled, "apply"),
        (snes._Scaled, "converged"),
        (stopping.StepTest, "__call__"),
    ],
)
@pytest.mark.parametrize("calls", [1, 5])
def test_ctrl_c_arrives_through_petsc(monkeypatch, owner, callback, calls):
    original, made = getattr(owner, callback), []

    def interrupted(*arguments):
        made.append(None)
        if len(made) == calls:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, callback, interrupted)
    domain = ocp.mesh.rectangle(WORLD, level=7)
    (y, v), u = symbols(domain), ocp.DistributedControl(domain, cost=1e-2)
    F = (dot(grad(y), grad(v)) + (y + y**3 - 1 - u.function) * v) * dx
    y.x.array[0] = 1  # So that the solve stays on this level, which has multigrid.
    with pytest.raises(KeyboardInterrupt):
        ocp.solve(ocp.Problem(F, 0.5 * (y - 3) ** 2 * dx, y, u))


@pytest.mark.parallel
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("units", [[1e9, 1, 1], [15, 4e6, 2e-4]])
@pytest.mark.parametrize("steps", [None, 3])
def test_the_entries_of_a_parameter_may_have_any_units(units, start, steps):
    """With y = q₀ + q₁ x₁ + q₂ x₂ and its target 2 + 3 x₁ - x₂, only the bound on q₂ leaves a misfit."""
    domain, units = ocp.mesh.rectangle(WORLD, level=2), np.array(units, float)
    (y, v), x = symbols(domain), ufl.SpatialCoordinate(domain.mesh)
    p = ocp.ParameterControl(domain, shape=(3,), cost=0, lower=[None, 0, -0.5 * units[2]])
    p.function.x.array[:] = start * units
    q = ufl.elem_div(p.function, fem.Constant(domain.mesh, units))
    F, J = (y - q[0] - q[1] * x[0] - q[2] * x[1]) * v * dx, (y - 2 - 3 * x[0] + x[1]) ** 2 * dx
    time = (
        {"time": ocp.TimeGrid(domain, 1.0, steps, scheme="euler"), "mass": 1e-9 * y * v * dx} if steps else {}
    )
    found = ocp.solve(ocp.Problem(F, J, y, p, **time)).control
    rows = np.atleast_2d(found.values if steps else found) / units
    assert rows == pytest.approx(np.tile([1.75, 3, -0.5], (steps or 1, 1)), rel=1e-5)


@pytest.mark.parallel
def test_the_components_of_a_function_may_have_any_units():
    """Each component of y is that of u in its own unit, and wants to be 1."""
    domain, units = ocp.mesh.rectangle(WORLD, level=1), np.array([1e9, 1e-3])
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = ocp.DistributedControl(
        domain, shape=(2,), cost=0, lower=0, upper=list(5 * units), discretization="linear"
    )
    F = dot(y - ufl.elem_div(u.function, fem.Constant(domain.mesh, units)), v) * dx
    result = ocp.solve(ocp.Problem(F, ((y[0] - 1) ** 2 + (y[1] - 1) ** 2) * dx, y, u))
    assert result.control.x.array.reshape(-1, 2) / units == pytest.approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize("upper", [0.5, 10])
def test_smoothing_works_with_a_bound_on_the_state(upper):
    domain = ocp.mesh.rectangle(WORLD, level=2)
    y, v = symbols(domain)
    u = ocp.DistributedControl(domain, cost=1e-2, smoothing=1e-3, discretization="linear")
    F, best = (dot(grad(y), grad(v)) + (y - u.function) * v) * dx, min(upper, 1 / 1.01)
    result = ocp.solve(ocp.Problem(F, 0.5 * (y - 1) ** 2 * dx, y, u, state_upper=upper))
    assert result.objective == pytest.approx(((best - 1) ** 2 + 1e-2 * best**2) / 2, rel=1e-4)


def test_a_bound_that_a_constant_control_meets_is_not_called_impossible():
    """u = -1.28 gives y = -1.31."""
    domain, dx = ocp.mesh.rectangle(WORLD, level=2), ufl.dx(degree=4)
    (y, v), (target, _) = symbols(domain), symbols(domain)
    target.interpolate(
        lambda x: -0.1585 + 1.1483 * np.sin(4 * x[0]) - 1.0478 * x[1] - 0.4366 * np.cos(5 * x[0] * x[1])
    )
    m = ocp.DistributedControl(domain, cost=0.07277, upper=-1.1244, discretization="linear")
    u = ocp.DistributedControl(
        domain, cost=5.223e-6, lower=-1.286, upper=1.6, sparsity=3e-4, discretization="linear"
    )
    F = 0.3724 * ufl.exp(m.function) * dot(grad(y), grad(v)) * dx
    F += (0.1223 * y + 0.8925 * y**3 + 0.8736 - u.function) * v * dx
    result = ocp.solve(ocp.Problem(F, 0.5 * (y - target) ** 2 * dx, y, [m, u], state_upper=-0.81445))
    assert result.state.x.array.max() < -0.8144 and result.objective == pytest.approx(0.2673, abs=5e-4)


def test_an_objective_without_a_minimum_is_called_unbounded():
    domain = ocp.mesh.rectangle(WORLD, level=2)
    (y, v), u = symbols(domain), ocp.DistributedControl(domain, cost=1e-3)
    F = (dot(grad(y), grad(v)) + (y - u.function) * v) * dx
    with pytest.raises(ocp.ConvergenceError, match="probably unbounded below"):
        ocp.solve(ocp.Problem(F, -(y**2) * dx, y, u), max_iterations=50)


LAMP = """mesh = { shape = "rectangle", level = 2 }
time = { end = 1, steps = 6 }
state = { source = "lamp * x1", dirichlet = { left = "t" } }
controls.rim = { kind = "neumann", on = "right", cost = 1e-3, upper = 0.5 }
controls.lamp = { kind = "parameter", lower = -3, upper = 3, steady = true }
constraints.energy = { integrand = "rim", lower = -0.1 }
objective = { target = "sin(5*t)*x2" }
"""


@pytest.mark.slow_variants
@pytest.mark.parametrize("steps", [1, 2])
def test_a_run_with_a_bound_on_an_integral_resumes_from_amid_a_stage(cli, tmp_path, steps):
    (tmp_path / "a.toml").write_text(LAMP)
    command = ("solve", tmp_path / "a.toml", "--json")
    cli(*command, "--output", tmp_path, "--set", f"solver.max_iterations={steps}", code=1)
    resumed = cli(*command, "--output", tmp_path, "--resume").document
    assert resumed["objective"] == pytest.approx(cli(*command).document["objective"], rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("weight", [1e-6, 1e-12])
def test_bounds_hold_the_mean_of_a_control_with_only_time_smoothing(weight):
    """With y' = u the gradient is (1 - t)(1/6 - t/2), so the control switches at the time 1/3."""
    square = ocp.mesh.rectangle(MPI.COMM_WORLD, level=1)
    V, time = fem.functionspace(square.mesh, ("Lagrange", 1)), ocp.TimeGrid(square, 1.0, 6)
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = ocp.ParameterControl(square, cost=0, time_smoothing=weight, lower=-1, upper=1)
    F, J = (ufl.dot(ufl.grad(y), ufl.grad(v)) - u.function * v) * ufl.dx, (2 / 3 - time.t) * y * ufl.dx
    result = ocp.solve(ocp.Problem(F, J, y, u, time=time, mass=y * v * ufl.dx))
    assert result.control.values == pytest.approx([-1, -1, 1, 1, 1, 1])
