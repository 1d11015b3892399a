"""The Newton loop, against dense solves and on problems that defeat the textbook loop."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import ufl
from dolfinx import fem
from problems import lshape, tracking, unknowns

import ocp_dolfinx as ocp

COSTS = 10.0 ** -np.arange(9)


def dense_problem(problem):
    """The Hessian and slope of J at zero, and the control's mass matrix, from plain DOLFINx matrices."""
    control, space = problem.control, problem.y.function_space
    y, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
    u, w = (
        ufl.TrialFunction(control.function.function_space),
        ufl.TestFunction(control.function.function_space),
    )

    def dense(form):
        return fem.assemble_matrix(fem.form(form, entity_maps=control.entity_maps)).to_dense()

    to_state = np.linalg.solve(
        dense((ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx), dense(u * v * control.measure)
    )
    target = fem.assemble_vector(fem.form((x[0] * x[1] + ufl.sin(3 * x[0])) * v * ufl.dx(degree=6))).array
    return to_state.T @ dense(y * v * ufl.dx) @ to_state, -to_state.T @ target, dense(u * w * control.measure)


@pytest.mark.parametrize("discretization", ["constant", "linear"])
@pytest.mark.parametrize("cost", [1, 0.1, 1e-4, 1e-8])
def test_the_minimum_is_that_of_a_dense_bound_constrained_solve(cost, discretization):
    problem = tracking(lshape(3, comm=MPI.COMM_SELF), cost=cost, discretization=discretization)
    hessian, slope, mass = dense_problem(problem)
    root = scipy.linalg.cholesky(hessian + cost * mass)
    expected = scipy.optimize.lsq_linear(
        root, -np.linalg.solve(root.T, slope), (-0.5, 0.5), "bvls", tol=1e-15
    ).x
    assert ocp.solve(problem).control.x.array == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", ["neumann", "robin"])
def test_a_nonlinear_minimum_is_the_one_that_scipy_finds(kind):
    problem = tracking(lshape(2, comm=MPI.COMM_SELF), kind, cubic=True, cost=1e-2)
    result, control = ocp.solve(problem), problem.control
    with ocp.ReducedFunctional(problem) as j:
        bounds, options = [(control.lower, control.upper)] * j.size, {"ftol": 0, "gtol": 1e-10}
        found = scipy.optimize.minimize(
            j, np.full(j.size, 0.3), jac=j.gradient, bounds=bounds, options=options
        )
    assert result.objective == pytest.approx(found.fun, rel=1e-10)
    assert result.control.x.array == pytest.approx(found.x, abs=1e-4)


@pytest.mark.parametrize("cubic", [False, True])
@pytest.mark.slow
def test_every_cost_converges_in_steps_that_hardly_grow_with_the_level(cubic):
    steps = {
        level: [ocp.solve(tracking(lshape(level), cubic=cubic, cost=c)).iterations["newton"] for c in costs]
        for level, costs in ((4, COSTS), (6, COSTS[::2]))
    }
    assert max(steps[4] + steps[6]) <= 30
    assert (np.array(steps[6]) <= np.array(steps[4][::2]) + 7).all()


@pytest.mark.parametrize("discretization", ["linear", "variational"])
def test_tiny_costs_converge_in_the_other_discretizations(discretization):
    assert ocp.solve(tracking(lshape(4), cost=1e-8, discretization=discretization)).iterations["newton"] <= 30


def test_inexact_solves_do_not_stall_an_ill_conditioned_newton_system():
    problem = tracking(lshape(6), cost=1e-5)
    x = ufl.SpatialCoordinate(problem.control.domain.mesh)
    nearly_reachable = 0.5 * (problem.y - 0.3 * x[0] - 0.1 * x[1] ** 2) ** 2 * ufl.dx
    result = ocp.solve(ocp.Problem(problem.F, nearly_reachable, problem.y, problem.control))
    assert result.iterations["linear"] > result.iterations["pde_solves"]
    assert max(step.cg_iterations for step in result.history) < 60


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_units_of_the_objective_do_not_matter(factor):
    plain = tracking(lshape(3), cost=1e-2)
    scaled = tracking(lshape(3), cost=1e-2 * factor)
    scaled = ocp.Problem(
        scaled.F, fem.Constant(scaled.control.domain.mesh, factor) * scaled.J, scaled.y, scaled.control
    )
    assert ocp.solve(scaled).control.x.array == pytest.approx(ocp.solve(plain).control.x.array, abs=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("target", [0.0, 0.25])
def test_a_target_that_can_be_reached_converges_although_the_gradient_vanishes(target):
    domain = lshape(3)
    y, v, _ = unknowns(domain)
    control = ocp.DistributedControl(domain, cost=1e-10, lower=-1, upper=1)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx - control.function * v * control.measure
    result = ocp.solve(ocp.Problem(F, (y - fem.Constant(domain.mesh, target)) ** 2 * ufl.dx, y, control))
    assert result.state.x.array == pytest.approx(target, abs=1e-6)
    assert result.objective == pytest.approx(1.5e-10 * target**2, rel=1e-3)


@pytest.mark.parallel
def test_a_start_on_a_maximum_ends_in_a_minimum():
    domain = lshape(2)
    y, v, _ = unknowns(domain)
    control = ocp.DistributedControl(domain, cost=0.4, lower=-3, upper=3)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx - control.function * v * control.measure
    result = ocp.solve(ocp.Problem(F, (y**2 - 1) ** 2 * ufl.dx, y, control))
    # Constants give y = u, and (u² - 1)² + 0.2 u² is least at u² = 0.9.
    assert result.control.x.array**2 == pytest.approx(0.9, rel=1e-6)
    assert ocp.second_order_check(result) > 0


def test_the_second_order_check_gives_the_dense_eigenvalue():
    problem = tracking(lshape(2, comm=MPI.COMM_SELF), cost=0.5)
    hessian, _, mass = dense_problem(problem)
    concave = ocp.Problem(problem.F, -0.1 * problem.J, problem.y, problem.control)
    result = ocp.solve(concave)
    free = np.ix_(*[result.active_set.x.array == 0] * 2)
    expected = scipy.linalg.eigvalsh(-0.1 * hessian[free], mass[free])[0] + 0.5
    assert 0 < expected < 0.45
    assert ocp.second_order_check(result) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parallel
def test_a_solve_that_does_not_converge_raises_with_its_last_iterate():
    problem = tracking(lshape(3), cost=1e-2)
    with pytest.raises(ocp.ConvergenceError, match="max_iterations") as caught:
        ocp.solve(problem, max_iterations=2)
    last = caught.value.result
    assert not last.converged and last.iterations["newton"] == 2 and last.residual > 1e-8
    assert np.array_equal(problem.control.function.x.array, last.control.x.array)
    assert ocp.solve(problem, start=last).objective == pytest.approx(
        ocp.solve(tracking(lshape(3), cost=1e-2)).objective
    )


def test_a_tolerance_below_round_off_is_no_success():
    with pytest.raises(ocp.ConvergenceError, match="round-off"):
        ocp.solve(tracking(lshape(3)), tolerance=1e-20)


@pytest.mark.parallel
@pytest.mark.parametrize("source", ["same", "rebuilt", "other"])
def test_a_warm_start_from_any_mesh_saves_steps(source):
    domain = lshape(4)
    cold = ocp.solve(tracking(domain, cost=1e-2))
    other = {"same": domain, "rebuilt": lshape(4), "other": lshape(4, grading=0.6)}[source]
    warm = ocp.solve(tracking(domain, cost=1e-2), start=ocp.solve(tracking(other, cost=1e-2)))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-10)
    assert warm.iterations["newton"] <= (cold.iterations["newton"] - 3 if source == "other" else 0)
    assert cold.iterations["newton"] > 3


def test_an_error_in_one_ranks_callback_ends_all(run):
    script = (
        "from problems import *\n"
        "ocp.solve(tracking(lshape(2)), callback=lambda _, snapshot: (1 / MPI.COMM_WORLD.rank, snapshot()))"
    )
    done = run("python", "-c", script, ranks=2, code=1, timeout=90, cwd=Path(__file__).parents[1])
    assert "ZeroDivisionError" in done.stderr
