"""A solve ends neither at a maximum nor with a false alarm, and does end for Ctrl-C."""

from mpi4py import MPI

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
