"""Inverse problems: point measurements, smoothing, coefficients and parameters."""

from types import SimpleNamespace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dense import bounded_least_squares
from dense_problem import QUICKLY
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc
from problems import unknowns

import ocp_dolfinx as ocp
from ocp_dolfinx._controls.nodal import NodalControlSet
from ocp_dolfinx._controls.sobolev import H1Product, SobolevControlSet
from ocp_dolfinx._linalg import definite

WORLD = MPI.COMM_WORLD
SENSORS = np.array([(i / 14, j / 14) for j in range(1, 14) for i in range(1, 14)])


def solve(problem, **keywords):
    return ocp.solve(problem, jit_options=QUICKLY, **keywords)


def square(level, size=1.0):
    return ocp.mesh.rectangle(WORLD, level, [(0, 0), (size, size)])


def grounded(y):
    space, mesh = y.function_space, y.function_space.mesh
    mesh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(space, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    return [fem.dirichletbc(np.zeros(y.ufl_shape), dofs, space)]


def diffusion(a, y, v):
    return a * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx(degree=2)


def coefficient(level, start=0.0, size=1.0, unit=1.0, conductivity=1.0, **keywords):
    """A domain of the `size`, y in the `unit`, and exp(m) in that of `conductivity`, change only numbers."""
    domain, shift = square(level, size), np.log(conductivity)
    y, v, _ = unknowns(domain)
    options = {"cost": 0, "smoothing": 1e-5 * unit**2, "lower": shift - 0.5, "upper": shift + 0.5}
    m = ocp.DistributedControl(domain, discretization="linear", **options | keywords)
    m.function.x.array[:] = start + shift
    source = fem.Constant(domain.mesh, 10 * unit * conductivity / size**2)
    points = SENSORS[::5]
    values = 0.7 * np.prod(np.sin(np.pi * points), axis=1) * (0.5 + points[:, 0])
    J = ocp.PointMisfit(y, size * points, unit * values)
    return ocp.Problem(diffusion(ufl.exp(m.function), y, v) - source * v * ufl.dx, J, y, m, grounded(y))


@pytest.mark.slow
def test_the_counts_do_not_grow_with_the_mesh():
    """Round-off moves the count of a single level by several steps, so two coarse ones set the measure."""
    *coarse, fine = (solve(coefficient(level)) for level in (4, 5, 6))
    assert 0.05 < fine.history[-1].active < 0.95
    steps, solves = (max(each.iterations[name] for each in coarse) for name in ("newton", "pde_solves"))
    assert fine.iterations["newton"] <= steps + 2 and fine.iterations["pde_solves"] <= min(1.3 * solves, 900)


@pytest.mark.parallel
def test_units_change_nothing():
    plain, scaled = solve(coefficient(3)), solve(coefficient(3, size=1e-3, unit=1e5, conductivity=1e-13))
    assert scaled.objective == pytest.approx(1e10 * plain.objective, rel=1e-7)
    assert scaled.iterations["newton"] <= plain.iterations["newton"] + 4


@pytest.mark.parametrize("weights", [{"smoothing": 1e-3}, {"smoothing": 0, "cost": 1.0}], ids=str)
def test_poor_starts_lead_to_the_same_coefficient(weights):
    good, *others = (solve(coefficient(3, start, lower=-6, upper=None, **weights)) for start in (0, -5, 5))
    assert [other.objective for other in others] == pytest.approx([good.objective] * 2, rel=1e-8)


def test_strong_smoothing_leaves_the_best_constant():
    """The state is that of m = 0 times exp(-m), so the best constant has a formula."""
    fit = solve(coefficient(3, lower=0, upper=0)).fits[0]
    best = -np.log(fit.fitted @ fit.values / (fit.fitted @ fit.fitted))
    found = solve(coefficient(3, smoothing=1e8, lower=None, upper=None))
    assert found.control.x.array == pytest.approx(best, abs=1e-5)
    with pytest.raises(ocp.ConvergenceError, match="lower the smoothing"):
        solve(coefficient(3, smoothing=1e14, lower=None, upper=None))


@pytest.mark.parallel
def test_multigrid_for_the_smoothing_gives_the_same(monkeypatch):
    direct = solve(coefficient(3, smoothing=1e-2))
    monkeypatch.setattr(definite, "_DIRECT_BELOW", {2: 0})
    assert solve(coefficient(3, smoothing=1e-2)).objective == pytest.approx(direct.objective, rel=1e-9)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(2, 70), st.integers(0, 2**31), st.floats(-2, 4), st.sampled_from([0.0, 0.3, 3.0]))
def test_the_projection_solves_the_obstacle_problem(size, seed, exponent, sparsity):
    random = np.random.default_rng(seed)
    weights, prior, z = random.uniform(0.5, 2, size), random.normal(size=size), 2 * random.normal(size=size)
    lower = np.where(random.random(size) < 0.3, -np.inf, random.uniform(-1, 0.2, size))
    upper = np.where(random.random(size) < 0.3, np.inf, random.uniform(0.2, 1, size))
    slopes = np.diff(np.eye(size), axis=0)
    dense = np.diag(weights) + 10**exponent * slopes.T @ slopes
    matrix = PETSc.Mat().createDense(dense.shape, array=dense, comm=MPI.COMM_SELF).convert("aij")
    solvers = []
    owner = SimpleNamespace(comm=MPI.COMM_SELF, own=lambda solver: solvers.append(solver) or solver)
    nodal = NodalControlSet(MPI.COMM_SELF, weights, (lower, upper), sparsity, 1, None, prior)
    found = SobolevControlSet(nodal, H1Product(owner, matrix, weights, 1)).project(z, 1.0).values
    for petsc_object in (*solvers, matrix):
        petsc_object.destroy()

    # It must be the minimum in its orthant, whichever side its zeros are counted to.
    root = np.linalg.cholesky(dense).T
    for side in (1, -1):
        signs = np.where(found, np.sign(found), side)
        ends = np.where(signs > 0, np.maximum(lower, 0), lower), np.where(signs > 0, upper, 0)
        pull = signs * sparsity * weights
        expected = bounded_least_squares(root, root @ (prior + z), pull, *ends, np.zeros(size))[0]
        assert found == pytest.approx(expected, abs=1e-8)


def test_a_gradient_in_the_domain_means_smoothing():
    problem = coefficient(3, cost=1e-2, smoothing=1e-3)
    expected, m = solve(problem).objective, problem.control
    m.smoothing = 0
    written = 1e-3 / 2 * ufl.inner(ufl.grad(m.function), ufl.grad(m.function)) * ufl.dx
    m.function.x.array[:] = 0
    result = solve(ocp.Problem(problem.F, [problem.J, written], problem.y, m, problem.bcs))
    assert result.objective == pytest.approx(expected, rel=1e-8)
    assert np.array_equal(result.postprocessed.x.array, result.control.x.array)


def three_parameters(level, points):
    """DOpElib's example OPT/StatPDE/Example2."""
    domain = square(level)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    y, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain.mesh)
    control = ocp.ParameterControl(domain, (3,), cost=0, name="u")
    u = control.function

    def state(u, x, sin, factors=(1, 1, 1)):
        waves = [sin(i * np.pi * x[0]) * sin(j * np.pi * x[1]) for i, j in ((1, 1), (1, 2), (2, 2))]
        return [factors[0] * u[0] * waves[0] + factors[1] * u[1] * waves[1], factors[2] * u[2] * waves[2]]

    source = np.pi**2 * ufl.as_vector(state(u, x, ufl.sin, (2, 5, 8)))
    F = diffusion(1, y, v) - ufl.dot(source, v) * ufl.dx(degree=4)
    J = [ocp.PointMisfit(y[k], points, state([1, 0.5, 1], np.transpose(points), np.sin)[k]) for k in (0, 1)]
    return ocp.Problem(F, J, y, control, grounded(y))


@pytest.mark.parallel
def test_three_parameters_from_three_points():
    points = [(0.5, 0.5), (0.5, 0.25), (0.25, 0.25)]
    errors = [np.abs(solve(three_parameters(level, points)).control - [1, 0.5, 1]).max() for level in (4, 5)]
    assert errors[1] < min(errors[0] / 3.5, 5e-3)


def test_undetermined_parameters_are_named():
    with pytest.raises(ocp.ConvergenceError, match=r"does not determine u\[0\], u\[1\],"):
        solve(three_parameters(3, [(0.25, 0.25)]))


def test_a_control_that_nothing_holds_is_refused():
    with pytest.raises(ocp.InputError, match="not well posed"):
        solve(coefficient(2, smoothing=0, lower=None, upper=None))


def blockwise(mesh, values, count):
    """`values[i + count j]` on the square (i, j)."""
    indicators = fem.Function(fem.functionspace(mesh, ("DG", 0, (count**2,))))
    indicators.interpolate(
        lambda x: 1.0 * (np.arange(count**2)[:, None] == [1, count] @ (count * x[:2] // 1))
    )
    return ufl.dot(values, indicators)


@pytest.mark.slow
def test_a_coefficient_and_169_points():
    """Aristoff and Bangerth's benchmark, and then its inverse."""
    mesh = dolfinx.mesh.create_unit_square(WORLD, 32, 32, dolfinx.mesh.CellType.quadrilateral)
    control = ocp.ParameterControl(mesh, (64,), cost=0)
    y, v, _ = unknowns(control.domain)
    F = diffusion(blockwise(mesh, control.function, 8), y, v) - 10 * v * ufl.dx

    def fit(values, start, lower, upper):
        control.function.x.array[:], control.lower, control.upper = start, lower, upper
        return solve(ocp.Problem(F, ocp.PointMisfit(y, SENSORS, values), y, control, grounded(y)))

    for theta, stored in (
        (1, [0.0769377756, 0.7372811693]),
        (np.arange(1, 65), [0.0230142006, 0.0268542528]),
    ):
        values = fit(np.zeros(169), theta, theta, theta).fits[0].fitted
        assert values[[0, 84]] == pytest.approx(stored, abs=1e-10)
    assert fit(values, 1, 0.1, None).control == pytest.approx(theta, rel=1e-4)


@pytest.mark.parametrize("is_linear", [True, False])
@pytest.mark.slow
def test_hundreds_of_parameters(is_linear):
    """One for each square of the mesh: the same as a function that is constant on each."""
    mesh = dolfinx.mesh.create_unit_square(WORLD, 16, 16, dolfinx.mesh.CellType.quadrilateral)
    numbers = ocp.ParameterControl(mesh, (256,), cost=0.1 / 256, upper=0.2)
    field, objectives = ocp.DistributedControl(mesh, cost=0.1, upper=0.2), []
    for control, u in ((numbers, blockwise(mesh, numbers.function, 16)), (field, field.function)):
        y, v, _ = unknowns(control.domain)
        F = diffusion(1, y, v) - 10 * (u if is_linear else ufl.exp(u) - 1) * v * ufl.dx(degree=2)
        J = ocp.PointMisfit(y, SENSORS, 0.1 * np.prod(np.sin([np.pi, 2 * np.pi] * SENSORS), axis=1), 0.05)
        objectives.append(ocp.solve(ocp.Problem(F, J, y, control, grounded(y))).objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-8)


def measured(points, values, weights=1):
    problem = coefficient(2, lower=0, upper=0)
    J = ocp.PointMisfit(
        problem.y + ufl.SpatialCoordinate(problem.y.function_space.mesh)[0], points, values, weights
    )
    return solve(ocp.Problem(problem.F, J, problem.y, problem.control, problem.bcs))


@pytest.mark.parallel
def test_each_point_counts_once():
    """Vertices and midpoints of edges: on the borders of cells and ranks, and just beyond the boundary."""
    line = np.linspace(0, 1, 9) + np.r_[-1e-12, np.zeros(7), 1e-12]
    points, weights = np.array([(a, b) for a in line for b in line]), 1 + np.arange(81.0)
    fitted = measured(points, np.zeros(81)).fits[0].fitted
    is_outer = (np.abs(points - 0.5) > 0.49).any(axis=1)
    assert fitted[is_outer] == pytest.approx(points[is_outer, 0], abs=1e-10)
    assert measured(points, fitted + 2, weights).objective == pytest.approx(2 * weights.sum(), rel=1e-12)


@pytest.mark.parallel
def test_a_point_outside_gets_its_row():
    with pytest.raises(
        ocp.InputError, match=r"row 2 of the points.*\(1.05, 0.5\) lies outside the mesh by 0.05.*curved"
    ):
        measured([(0, 0), (0.5, 0.5), (1.05, 0.5), (1, 1)], np.zeros(4))


@pytest.mark.parallel
def test_the_derivatives_of_a_nonlinear_measurement():
    problem = coefficient(3, start=0.3)
    y, m = problem.y, problem.control
    gain = ocp.ParameterControl(m.domain, prior=0.7, name="gain")
    flux = gain.function**2 * ufl.exp(m.function) * ufl.grad(y)[0] + ufl.sin(gain.function * y) * y
    J = ocp.PointMisfit(flux, SENSORS[::7], np.arange(25) / 10, 1 + np.arange(25))
    test = ocp.taylor_test(
        ocp.Problem(problem.F, J, y, [m, gain], problem.bcs), step=0.02, jit_options=QUICKLY
    )
    assert (test.gradient_order, test.hessian_order) == pytest.approx((2, 3), abs=0.1)
