"""A user's own PETSc options, given as a dictionary or through PETSc's database."""

import logging
import re
from contextlib import contextmanager

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from problems import lshape, tracking, unknowns

import ocp_dolfinx as ocp


@contextmanager
def database_with(options):
    database = PETSc.Options("mine_")
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


def solve_with_dictionary(problem, options):
    return ocp.solve(problem, petsc_options=options)


def solve_with_database(problem, options):
    with database_with(options):
        return ocp.solve(problem, petsc_options_prefix="mine_")


either_way = pytest.mark.parametrize("solve", [solve_with_dictionary, solve_with_database])


def first_moment(level):
    """With natural boundary conditions, the integral of y is that of the load x₀ + 1."""
    y, v, x = unknowns(lshape(level))
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - x[0] - 1) * v) * ufl.dx
    return ocp.Problem(F, y * ufl.dx, y)


@pytest.mark.parallel
@either_way
def test_options_override_the_solver_and_leave_no_trace(solve):
    before, expected = PETSc.Options().getAll(), ocp.solve(tracking(lshape(3), cubic=True))
    options = {"ksp_type": "cg", "pc_type": "jacobi", "snes_linesearch_type": "basic"}
    result = solve(tracking(lshape(3), cubic=True), options)
    assert result.iterations["linear"] > 10 * result.iterations["pde_solves"]
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    assert PETSc.Options().getAll() == before


@pytest.mark.parallel
@either_way
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "jacobi"},
        {"PC_Type": "jacobi"},
        {"ksp_type": "cg", "pc_type": "sor", "ksp_rtol": 1e-2},
        {"ksp_type": "gmres"},
    ],
)
def test_a_chosen_solver_gives_the_exact_integral(solve, options):
    assert solve(first_moment(3), options).objective == pytest.approx(2.5, rel=1e-7)


@pytest.mark.parallel
@either_way
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "nonsense"},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"pc_type": "none", "ksp_max_it": 2},
    ],
)
@pytest.mark.parametrize("problem", [lambda: tracking(lshape(3)), lambda: first_moment(3)])
def test_a_solver_that_cannot_work_is_no_success(solve, options, problem):
    with pytest.raises(ocp.SolverError):
        solve(problem(), options)


@pytest.mark.parallel
@either_way
def test_an_option_set_on_one_rank_holds_on_all(solve):
    options = {"pc_type": "jacobi"} if MPI.COMM_WORLD.rank == 0 else {}
    assert solve(first_moment(3), options).objective == pytest.approx(2.5, rel=1e-7)


@pytest.mark.parallel
def test_algebraic_multigrid_leaves_the_dirichlet_values_alone():
    domain = lshape(4)
    y, v, _ = unknowns(domain)
    space, exact = y.function_space, fem.Function(y.function_space)
    exact.interpolate(lambda x: 1 + x[0] - x[1])
    bcs = [fem.dirichletbc(exact, fem.locate_dofs_topological(space, 1, domain.facets()))]
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y**3 - exact**3) * v) * ufl.dx
    state = ocp.solve(ocp.Problem(F, None, y, bcs=bcs), petsc_options={"pc_type": "gamg"}).state
    assert state.x.array == pytest.approx(exact.x.array, abs=1e-8)


def test_the_database_wins_over_the_dictionary():
    with database_with({"pc_type": "jacobi"}):
        result = ocp.solve(first_moment(3), petsc_options={"pc_type": "lu"}, petsc_options_prefix="mine_")
    assert result.iterations["linear"] > 10 * result.iterations["pde_solves"]
    assert result.objective == pytest.approx(2.5, rel=1e-7)


def test_a_prefix_without_options_keeps_the_default_solver():
    with database_with({"pc_type": "jacobi"}):
        named = ocp.solve(tracking, lshape(7), petsc_options_prefix="other_")
    assert named.iterations == ocp.solve(tracking, lshape(7)).iterations


@either_way
def test_bad_options_are_not_blamed_on_a_nonlinear_equation(solve):
    with pytest.raises(ocp.SolverError, match="^PETSc could not .* petsc_options"):
        solve(tracking(lshape(2), cubic=True), {"pc_type": "nonsense"})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("petsc_options", "-pc_type lu"),
        ("petsc_options", {1: "lu"}),
        ("petsc_options_prefix", "-mine_"),
        ("petsc_options_prefix", "my own_"),
        ("petsc_options_prefix", 1),
    ],
)
def test_malformed_options_are_named(name, value):
    with pytest.raises(ocp.InputError, match=f"^{name} must"):
        ocp.solve(first_moment(1), **{name: value})


@pytest.mark.parallel
@either_way
@pytest.mark.parametrize(
    ("option", "printed"),
    [
        ("ksp_monitor", "KSP Residual norm"),
        ("ksp_monitor_true_residual", "true resid norm"),
        ("ksp_converged_reason", "converged due to"),
        ("ksp_view", "type: mg"),
        ("mg_levels_ksp_monitor", "Residual norms for"),
        ("snes_monitor", "SNES Function norm"),
        ("snes_view", "SNES Object"),
    ],
)
@pytest.mark.slow_variants
def test_a_monitor_shows_the_default_solver_and_leaves_it_as_it_is(solve, option, printed, capfd):
    domain = lshape(6)
    expected, found = (
        ocp.solve(tracking(domain, cubic=True, cost=1)),
        solve(tracking(domain, cubic=True, cost=1), {option: None}),
    )
    assert found.iterations == expected.iterations
    assert found.objective == pytest.approx(expected.objective, rel=1e-13)
    assert printed in MPI.COMM_WORLD.bcast(capfd.readouterr().out)


@pytest.mark.parametrize("is_on", [True, False])
def test_true_and_false_switch_a_viewer(is_on, capfd):
    ocp.solve(first_moment(1), petsc_options={"ksp_view": is_on})
    assert ("KSP Object" in capfd.readouterr().out) == is_on


def test_an_indefinite_matrix_is_factorized_in_silence(capfd):
    y, v, x = unknowns(lshape(3))
    ocp.solve(ocp.Problem((ufl.dot(ufl.grad(y), ufl.grad(v)) - 300 * (y - x[0]) * v) * ufl.dx, None, y))
    assert not capfd.readouterr().out


def test_the_log_shows_steps_and_changes_of_method(caplog):
    domain = lshape(6)
    y, v, x = unknowns(domain)
    with caplog.at_level(logging.DEBUG, "ocp_dolfinx"):
        result = ocp.solve(tracking(lshape(2)))
        ocp.solve(
            ocp.Problem((ufl.dot(ufl.grad(y), ufl.grad(v)) - 300 * (y - x[0]) * v) * ufl.dx, None, y), domain
        )
    assert caplog.text.count("objective") == len(result.history)
    assert "ksp_type cg with pc_type mg failed" in caplog.text


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="it needs MUMPS")
def test_the_log_names_each_system_and_the_package_that_factorizes_it(caplog):
    with caplog.at_level(logging.DEBUG, "ocp_dolfinx.solver"):
        ocp.solve(tracking(lshape(4), "distributed", cost=1e-8))
    assert "the state equation, " in caplog.text
    assert re.search(r"the optimality system, [\d,]+ unknowns: .* pc_type cholesky \(mumps\)", caplog.text)
