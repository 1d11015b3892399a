"""Iteration counts, the choice of solver, and long sweeps."""

import json
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from problems import lshape, state_iterations, tracking, unknowns

import ocp_dolfinx as ocp
from ocp_dolfinx._fem.assembler import Assembler, Options
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._linalg.plan import plan
from ocp_dolfinx._linalg.seams import SeamSmoother
from ocp_dolfinx._linalg.structure import DIRECT_BELOW_AMG

DIRECT = {"pc_type": "lu"}
TESTS = Path(__file__).parents[1]


def per_solve(result):
    return result.iterations["linear"] / result.iterations["pde_solves"]


def test_multigrid_iterations_grow_neither_with_the_level_nor_with_the_grading():
    counts = np.array([[state_iterations(lshape(level, mu)) for level in (6, 7, 8)] for mu in (1, 0.5, 0.3)])
    assert counts.min() > 1 and counts.max() <= 12
    # Without a coarse grid, they would double from level to level.
    assert (counts[:, -1] <= counts[:, 0] + 2).all() and (counts[-1] <= counts[0] + 2).all()


def test_nested_iteration_leaves_one_or_two_steps_for_the_finest_level():
    results = [ocp.solve(partial(tracking, cost=1e-2), lshape(level)) for level in (6, 7, 8)]
    assert all(result.iterations["newton"] <= 2 for result in results[1:])
    assert results[2].iterations["pde_solves"] <= results[0].iterations["pde_solves"] <= 12


@pytest.mark.alone
@pytest.mark.timeout(900)
def test_ranks_change_neither_the_objective_nor_the_counts(run):
    counts = (1, 2, 3, 4, 8)
    rows = np.array([json.loads(run("python", TESTS / "rank_counts.py", ranks=n).stdout) for n in counts])
    assert rows[:, :2] == pytest.approx(np.tile(rows[0, :2], (5, 1)), rel=1e-10)
    assert rows[:, 3].max() <= rows[1, 3] + 1
    # Grading 0.3 stretches the cells at the corner, where many ranks meet: that may cost one more.
    assert (rows[:, 3:] <= rows[0, 3:] + [1, 2, 1]).all()
    # The start and three steps with the coarse Hessian, each with a state and an adjoint.
    assert rows[:, 2].max() <= 8


@pytest.mark.parallel
@pytest.mark.parametrize("operator", ["noncoercive", "indefinite", "dirichlet"])
def test_multigrid_gives_the_answer_of_a_direct_solver(operator):
    def build(domain):
        y, v, x = unknowns(domain)
        control = ocp.BoundaryControl(domain, cost=1, lower=-0.1, upper=0.1)
        weight = ufl.dot(x, x) ** -0.625
        lower_order = weight * (6 * ufl.dot(x, ufl.grad(y)) + y) if operator == "noncoercive" else -30 * y
        F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + lower_order * v) * ufl.dx(
            degree=4
        ) - control.function * v * control.measure
        fixed = fem.locate_dofs_topological(y.function_space, 1, domain.facets(["side2", "side3"]))
        bcs = [fem.dirichletbc(1.0, fixed, y.function_space)] if operator == "dirichlet" else []
        return ocp.Problem(F, (y - x[0]) ** 2 * ufl.dx, y, control, bcs)

    domain = lshape(6)
    result, direct = ocp.solve(build, domain), ocp.solve(build, domain, petsc_options=DIRECT)
    assert per_solve(direct) == 1 < per_solve(result)
    assert result.control.x.array == pytest.approx(direct.control.x.array, abs=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("wind", [30.0, 300.0, 2000.0])
def test_convection_that_defeats_multigrid_still_gives_the_right_state(wind):
    domain = lshape(6)
    y, v, x = unknowns(domain)
    transport = fem.Constant(domain.mesh, wind) * y.dx(0) + 100 * y
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + transport * v) * ufl.dx - x[0] * v * ufl.ds
    problem = ocp.Problem(F, y * y * ufl.dx, y)
    result = ocp.solve(problem, domain)
    assert result.objective == pytest.approx(ocp.solve(problem, petsc_options=DIRECT).objective, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize(
    ("grading", "wind", "reaction"),
    [
        (1, (0, 0), -755.8),
        (0.3, (0, 0), -256.5),
        (0.5, (0, 0), -1275),
        (1, (158.33, -122.737), 1.776),
        (1, (7, -71), -41.6),
    ],
)
def test_an_unstable_preconditioner_cannot_fake_convergence(sign, grading, wind, reaction):
    domain = lshape(6, grading)
    y, v, x = unknowns(domain)
    sign, wind, reaction = (fem.Constant(domain.mesh, np.array(c, float)) for c in (sign, wind, reaction))
    lower_order = ufl.dot(wind, ufl.grad(y)) + reaction * y - x[0]
    problem = ocp.Problem(sign * (ufl.dot(ufl.grad(y), ufl.grad(v)) + lower_order * v) * ufl.dx, None, y)
    found = ocp.solve(problem, domain).state.x.array
    y.x.array[:] = 0
    expected = ocp.solve(problem, petsc_options=DIRECT).state.x.array
    assert found == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())


@pytest.mark.slow_variants
@pytest.mark.parallel
@pytest.mark.parametrize("has_dirichlet_data", [False, True])
def test_the_sign_of_a_nonlinear_equation_does_not_matter_to_the_optimizer(has_dirichlet_data):
    def build(sign, domain):
        given = tracking(domain, "distributed", cubic=True)
        space = given.y.function_space
        bcs = [fem.dirichletbc(1.0, fem.locate_dofs_topological(space, 1, domain.facets()), space)]
        return ocp.Problem(sign * given.F, given.J, given.y, given.control, bcs * has_dirichlet_data)

    result, expected = (ocp.solve(partial(build, sign), lshape(7)) for sign in (-1, 1))
    assert result.iterations == expected.iterations
    assert result.control.x.array == pytest.approx(expected.control.x.array, abs=1e-10)


@pytest.mark.parallel
def test_hopeless_multigrid_soon_gives_way_to_a_factorization():
    domain = lshape(6)
    y, v, x = unknowns(domain)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) - 300 * (y - x[0] - 1) * v) * ufl.dx
    result = ocp.solve(ocp.Problem(F, y * ufl.dx, y), domain)
    assert result.objective == pytest.approx(2.5, rel=1e-8)  # Testing with v = 1 gives this integral.
    assert 1 < result.iterations["linear"] < 100


@pytest.mark.parametrize("wind", [(1250, -950), (-4700, 1650), (50, 1500), (-3600, 2650)])
def test_a_chosen_multigrid_under_strong_convection_is_right_or_fails(wind):
    domain = lshape(6, 0.3)
    y, v, x = unknowns(domain)
    transport = ufl.dot(fem.Constant(domain.mesh, np.array(wind, float)), ufl.grad(y)) + 5 * y
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (transport - x[0]) * v) * ufl.dx
    problem = ocp.Problem(F, y * y * ufl.dx, y)
    expected = ocp.solve(problem, petsc_options=DIRECT).objective
    y.x.array[:] = 0
    try:
        result = ocp.solve(problem, domain, petsc_options={"pc_type": "mg"})
    except ocp.SolverError as error:
        assert "linear solver failed" in str(error) or "accurately" in str(error)
    else:
        assert result.objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("factor", [-1.0, 1e-20, -1e-20, 1e20])
def test_neither_sign_nor_scale_of_the_equation_matters_to_multigrid(factor):
    domain = lshape(6)
    y, v, x = unknowns(domain)
    factor = fem.Constant(domain.mesh, factor)
    F = factor * (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx - factor * x[0] * v * ufl.ds
    assert ocp.solve(ocp.Problem(F, None, y), domain).iterations["linear"] == state_iterations(domain)


@pytest.mark.parallel
@pytest.mark.parametrize("grading, anisotropy, jump", [(1, 1, 1), (0.3, 1, 1), (0.5, 100, 1), (0.5, 1, 1e3)])
def test_cg_stops_when_the_error_is_near_the_tolerance(grading, anisotropy, jump):
    domain = lshape(6, grading)
    y, v, x = unknowns(domain)
    stretch, contrast = (fem.Constant(domain.mesh, float(value)) for value in (anisotropy, jump))
    diffusion = ufl.conditional(x[0] + 0.3 * x[1] > 0.21, contrast, 1)
    F = (diffusion * (stretch * y.dx(0) * v.dx(0) + y.dx(1) * v.dx(1)) + y * v) * ufl.dx
    with Assembler(ocp.Problem(F, None, y), Options(), domain) as assembler:
        matrix, solver = assembler.matrix(ufl.derivative(F, y))(), assembler.linear_solver()
        solver.update(matrix)
        points = y.function_space.tabulate_dof_coordinates()[: assembler.size].T
        # Smooth and rough solutions take turns, as the test carries its rates from one solve to the next.
        for tolerance in (1e-8, 1e-2, 1e-4, 1e-6):
            for waves in (1, 300, 10):
                exact = np.sin(waves * points[0] + 1) * np.cos(waves * points[1])
                error = solver.solve(multiply(matrix, exact), tolerance) - exact
                assert solver.norm(error) < 3 * tolerance * solver.norm(exact)
        assert not solver.is_direct and not solver.solve(np.zeros(assembler.size), 1e-8).any()


@pytest.mark.parallel
@pytest.mark.parametrize("has_seams", [True, False])
def test_the_smoother_is_symmetric_and_positive_as_cg_needs(has_seams):
    y, v, _ = unknowns(lshape(3, 0.3))
    F = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx if has_seams else 0
    F += y * v * ufl.dx(scheme="vertex", degree=1)
    with Assembler(ocp.Problem(F, None, y), Options()) as assembler:
        matrix = assembler.matrix(ufl.derivative(F, y))()
        pc = assembler.own(PETSc.PC().createPython(SeamSmoother(), comm=assembler.comm))
        pc.setOptionsPrefix("test_")
        pc.setOperators(matrix)
        a, b, image_a, image_b = (assembler.own(matrix.createVecLeft()) for _ in range(4))
        a.array_w[:], b.array_w[:] = np.random.default_rng(assembler.comm.rank).normal(
            size=(2, assembler.size)
        )
        pc.apply(a, image_a)
        pc.apply(b, image_b)
        assert b.dot(image_a) == pytest.approx(a.dot(image_b), rel=1e-10) and a.dot(image_a) > 0


@pytest.mark.parametrize("kind", ["robin", "distributed"])
@pytest.mark.slow
def test_the_coarse_hessian_does_not_change_the_answer(kind):
    build, domain = partial(tracking, kind=kind, cubic=True, cost=1e-2), lshape(7)
    direct = ocp.solve(build, domain, petsc_options=DIRECT)
    assert ocp.solve(build, domain).control.x.array == pytest.approx(direct.control.x.array, abs=1e-5)


@pytest.mark.slow
def test_a_large_mesh_without_a_hierarchy_gets_algebraic_multigrid(caplog):
    domain = ocp.mesh.box(lshape(0).mesh.comm, level=5)
    caplog.set_level("DEBUG", "ocp_dolfinx")
    plain, nested = (
        ocp.solve(tracking(ocp.mesh.as_domain(domain.mesh), cost=1)),
        ocp.solve(partial(tracking, cost=1), domain),
    )
    assert "pc_type gamg" in caplog.text and "failed" not in caplog.text
    assert min(per_solve(plain), per_solve(nested)) > 1
    assert plain.objective == pytest.approx(nested.objective, rel=1e-8)


@pytest.mark.alone
@pytest.mark.timeout(660)
def test_a_thousand_solves_neither_recompile_nor_leak(run):
    report = json.loads(run("python", TESTS / "sweep.py", ranks=2, timeout=600).stdout)
    assert report["compile_seconds"] == 0
    assert report["communicators_lost"] == 0
    assert report["megabytes_gained"] < 10
    assert report["mean_steps"] < 3


@pytest.mark.slow
@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="it needs BoomerAMG")
@pytest.mark.parallel
def test_stretched_cells_take_few_iterations():
    domain = ocp.mesh.box(MPI.COMM_WORLD, 5)
    domain.mesh.geometry.x[:, 2] *= 0.02
    y, v, x = unknowns(domain)
    u = ocp.BoundaryControl(domain, cost=0.1, upper=0.3)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx - u.function * v * u.measure
    result = ocp.solve(ocp.Problem(F, (y - x[0]) ** 2 / 2 * ufl.dx, y, u))
    assert 1 < per_solve(result) < 8


def windy_cube(diffusion):
    domain = ocp.mesh.box(MPI.COMM_WORLD, 4)
    y, v, x = unknowns(domain)
    u, wind = ocp.DistributedControl(domain, cost=1e-3, lower=0, upper=5), ufl.as_vector([1, 0.3, 0.2])
    F = fem.Constant(domain.mesh, diffusion) * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx
    F += (ufl.dot(wind, ufl.grad(y)) - u.function) * v * ufl.dx
    walls = fem.locate_dofs_topological(y.function_space, 2, domain.facets())
    return ocp.Problem(
        F, (y - x[0] * x[1]) ** 2 / 2 * ufl.dx, y, u, [fem.dirichletbc(0.0, walls, y.function_space)]
    )


@pytest.mark.slow
@pytest.mark.parallel
def test_convection_in_a_volume_needs_no_factorization(monkeypatch):
    direct = ocp.solve(windy_cube(2e-3), petsc_options=DIRECT)
    monkeypatch.setitem(DIRECT_BELOW_AMG, 3, 1000)
    monkeypatch.setattr("ocp_dolfinx._linalg.linear.plan", lambda *given: plan(*given)[:-1])  # Without LU.
    assert ocp.solve(windy_cube(2e-3)).objective == pytest.approx(direct.objective, rel=1e-8)


@pytest.mark.slow
def test_a_coarse_hessian_that_has_failed_is_not_tried_again(monkeypatch):
    monkeypatch.setattr("ocp_dolfinx._linalg.structure.DIRECT_BELOW_MULTIGRID", 1000)
    methods = [step.method for step in ocp.solve(windy_cube(2e-2)).history[1:]]
    assert methods[0] == "coarse cg" and "coarse cg" not in methods[methods.index("cg") :]


def test_the_coarse_grid_of_quadratic_elasticity_gets_the_rigid_motions(monkeypatch):
    V = fem.functionspace(
        mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [10, 1, 1]], [40, 4, 4]), ("P", 2, (3,))
    )
    clamp, counts = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V), []
    for limit in (4000, 2500):  # The coarse grid has 3,075 unknowns, so it is factorized only at first.
        monkeypatch.setitem(DIRECT_BELOW_AMG, 3, limit)
        y, v = fem.Function(V), ufl.TestFunction(V)
        strain, test = ufl.sym(ufl.grad(y)), ufl.sym(ufl.grad(v))
        F = (2 * ufl.inner(strain, test) + 1.5 * ufl.div(y) * ufl.div(v) + 1e-6 * v[2]) * ufl.dx
        counts.append(ocp.solve(ocp.Problem(F, None, y, bcs=[clamp])).iterations["linear"])
    assert counts[0] < counts[1] < 4 * counts[0]  # Without them it takes ten times as many.
