"""All-at-once steps. The residuals that judge them come from solves of state and adjoint, step by step."""

import logging
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import unknowns

import ocp_dolfinx as ocp
from ocp_dolfinx._linalg.ksp import Ksp
from ocp_dolfinx._models import optimality_system

WORLD = MPI.COMM_WORLD


def heated(domain, cost=1e-7, bound=None, cubic=0, degree=1, grid=None, **keywords):
    """A distributed control, with Dirichlet values on one side."""
    y, v, x = unknowns(domain, degree)
    u = ocp.DistributedControl(domain, cost=cost, lower=bound and -bound, upper=bound)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y + y.dx(0) - u.function) * v) * ufl.dx
    F = F + cubic * y**3 * v * ufl.dx(degree=4) if cubic else F
    target = ufl.sin(ufl.pi * x[0]) * ufl.cos(2 * ufl.pi * x[1]) * (ufl.sin(2 * grid.t) if grid else 1)
    left = fem.locate_dofs_geometrical(y.function_space, lambda x: x[0] < 1e-9)
    bcs = [fem.dirichletbc(0.0, left, y.function_space)]
    keywords |= {"time": grid, "mass": y * v * ufl.dx, "initial": 0} if grid else {}
    return ocp.Problem(F, 0.5 * (y - target) ** 2 * ufl.dx(degree=4), y, u, bcs, **keywords)


@pytest.fixture
def counts(monkeypatch):
    """The iterations of each solve by multigrid that is asked for three digits."""
    found, solve = [], Ksp.solve

    def counting(self, load, relative, *others):
        solution = solve(self, load, relative, *others)
        if self.petsc.getOptionsPrefix() == "ocp_pair_" and relative == 1e-3:
            found.append(self.iterations)
        return solution

    monkeypatch.setattr(Ksp, "solve", counting)
    return found


@pytest.mark.slow_variants
@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["midpoint", "euler", "bdf2", "crank-nicolson"])
def test_one_step_solves_a_linear_quadratic_problem_in_time(scheme):
    domain = ocp.mesh.rectangle(WORLD, 2)
    grid = ocp.TimeGrid(domain, times=np.linspace(0, 1, 8) ** 1.5, scheme=scheme)
    y, v, x = unknowns(domain)
    inside, outside = (
        ocp.DistributedControl(domain, cost=1e-6, name="inside"),
        ocp.BoundaryControl(domain, cost=3e-5, name="outside"),
    )
    F = ((1 + grid.t) * ufl.dot(ufl.grad(y), ufl.grad(v)) + (y.dx(0) - inside.function) * v) * ufl.dx
    left = fem.locate_dofs_geometrical(y.function_space, lambda x: x[0] < 1e-9)
    problem = ocp.Problem(
        F - outside.function * v * outside.measure,
        (2 - grid.t) * (y - grid.t * x[1]) ** 2 * ufl.dx,
        y,
        [inside, outside],
        [fem.dirichletbc(0.5, left, y.function_space)],
        time=grid,
        mass=(1 + x[0]) * y * v * ufl.dx,
        initial=0.5,
        final=(y - x[0]) ** 2 * ufl.dx,
    )
    assert [step.method for step in ocp.solve(problem).history] == ["", "all-at-once"]


@pytest.mark.slow
def test_steps_in_time_converge_quadratically():
    domain = ocp.mesh.rectangle(WORLD, 2)
    problem = heated(domain, cost=1e-6, cubic=100, grid=ocp.TimeGrid(domain, end=1.0, steps=6))
    history = ocp.solve(problem, tolerance=1e-10).history
    assert {step.method for step in history[1:]} == {"all-at-once"}
    before, after = next((a.residual, b.residual) for a, b in pairwise(history) if a.residual < 1e-2)
    assert after < 10 * before**2


def cube():
    return heated(ocp.mesh.box(WORLD, 3), bound=30)


def own_cube_with_a_cap():
    domain = ocp.mesh.as_domain(mesh.create_unit_cube(WORLD, 5, 5, 5))
    return heated(domain, cost=1e-4, degree=2, state_upper=0.5)


def in_time(**keywords):
    domain = ocp.mesh.rectangle(WORLD, 3)
    return heated(domain, grid=ocp.TimeGrid(domain, end=1.0, steps=8), **keywords)


@pytest.mark.slow_variants
@pytest.mark.parallel
@pytest.mark.parametrize(
    "build",
    [
        cube,
        own_cube_with_a_cap,
        lambda: in_time(cost=1e-4, state_upper=0.4),
        lambda: in_time(bound=30, cubic=10),
    ],
)
def test_multigrid_finds_the_optimum_of_the_factorization(build, counts, with_pair_multigrid, caplog):
    direct = ocp.solve(build(), state_tolerance=1e-7)
    assert not counts
    with_pair_multigrid()
    with caplog.at_level(logging.INFO, "ocp_dolfinx.solver"):
        iterative = ocp.solve(build(), state_tolerance=1e-7)
    assert counts and "failed" not in caplog.text
    assert iterative.objective == pytest.approx(direct.objective, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("cost", [1e-5, 1e-7, 1e-9])
@pytest.mark.parametrize(
    ("shape", "level", "steps", "limit"),
    [("box", 4, 0, 6), ("box", 5, 0, 6), ("rectangle", 4, 16, 14), ("rectangle", 5, 32, 14)],
)
def test_the_counts_are_flat_in_the_mesh_and_the_cost(shape, level, steps, limit, cost, counts):
    domain = getattr(ocp.mesh, shape)(WORLD, level)
    ocp.solve(
        heated(domain, cost, bound=30, grid=ocp.TimeGrid(domain, end=1.0, steps=steps) if steps else None)
    )
    assert np.median(counts) <= limit


@pytest.mark.parallel
def test_the_counts_are_flat_in_the_ranks(counts):
    ocp.solve(heated(ocp.mesh.box(WORLD, 4), bound=30))
    assert np.median(counts) <= 6


@pytest.mark.parallel
def test_a_factorization_takes_over_where_multigrid_fails(with_pair_multigrid, monkeypatch, caplog):
    direct = ocp.solve(cube())
    with_pair_multigrid()
    monkeypatch.setattr("ocp_dolfinx._linalg.plan._MAX_PAIR_ITERATIONS", 2)
    with caplog.at_level(logging.INFO, "ocp_dolfinx.solver"):
        assert ocp.solve(cube()).objective == pytest.approx(direct.objective, rel=1e-10)
    assert ("multigrid for the optimality system failed" in caplog.text) == (WORLD.rank == 0)


@pytest.mark.parallel
def test_multigrid_serves_ranks_that_own_no_control(with_pair_multigrid, counts):
    def build():
        domain = ocp.mesh.rectangle(WORLD, 4, corners=[[0, 0], [8, 1]])
        y, v, x = unknowns(domain)
        u = ocp.BoundaryControl(domain, on="left", cost=1e-4)
        F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx - u.function * v * u.measure
        return ocp.Problem(F, (y - x[1]) ** 2 * ufl.dx, y, u, state_upper=0.6)

    direct = ocp.solve(build())
    with_pair_multigrid()
    assert ocp.solve(build()).objective == pytest.approx(direct.objective, rel=1e-5) and counts


def test_hessian_actions_take_over_where_no_solver_is_left(with_pair_multigrid, monkeypatch):
    domain = ocp.mesh.box(WORLD, 3)
    direct = ocp.solve(heated(domain, cost=1e-5, bound=30))
    with_pair_multigrid()
    monkeypatch.setattr("ocp_dolfinx._linalg.plan._MAX_PAIR_ITERATIONS", 2)
    monkeypatch.setitem(optimality_system._AFFORDABLE, 3, 0)
    result = ocp.solve(heated(domain, cost=1e-5, bound=30))
    assert result.objective == pytest.approx(direct.objective, rel=1e-10)
    assert direct.history[-1].method == "all-at-once" != result.history[-1].method


def test_the_steps_are_not_held_at_once_beyond_the_memory():
    domain = ocp.mesh.rectangle(WORLD, 2)
    roomy, tight = (
        ocp.solve(heated(domain, cost=1e-5, grid=ocp.TimeGrid(domain, end=1.0, steps=8, memory=memory)))
        for memory in (1e9, 1e5)
    )
    assert tight.objective == pytest.approx(roomy.objective, rel=1e-10)
    assert roomy.history[-1].method == "all-at-once" != tight.history[-1].method
