"""Stokes and Navier-Stokes states: the free pressure, the field split, Newton steps, and published values."""

import logging
import runpy
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from flows import Flow, lid, square
from ufl import dot, dx, grad, inner

import ocp_dolfinx as ocp
from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._fem.assembler import Assembler, Options
from ocp_dolfinx._interfaces import BlockDiagonal
from ocp_dolfinx._linalg import linear
from ocp_dolfinx._linalg.linear import LinearSolver
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._models.steady import FirstGuess

WORLD = MPI.COMM_WORLD
SPLIT = {"pc_type": "fieldsplit"}
WALLS = ["left", "bottom", "top"]


def largest(values):
    return WORLD.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def state_of(flow, *bcs, convection=False, **options):
    problem = ocp.Problem(flow.F + flow.convection if convection else flow.F, None, flow.y, None, bcs)
    return ocp.solve(problem, flow.domain, **options)


def steered(flow, convection=False, **options):
    """A body force tracks a velocity, and a pressure whose mean is not zero, with a varying weight."""
    control = ocp.DistributedControl(flow.domain, shape=(2,), **options)
    F = flow.F - dot(control.function, flow.w) * control.measure
    J = ((flow.v[0] - flow.x[1]) ** 2 + flow.constant(0.01) * flow.x[0] * (flow.p - 3) ** 2) * dx
    return ocp.Problem(F + flow.convection if convection else F, J, flow.y, control, [flow.wall(lid)])


def channel(outflow):
    """A sine flows in, and a parabola out. Their fluxes are equal if `outflow` is one."""

    def velocity(x):
        profile = np.where(x[0] < 0.5, np.pi / 2 * np.sin(np.pi * x[1]), 6 * outflow * x[1] * (1 - x[1]))
        return np.array([profile, 0 * x[0]])

    return velocity


@pytest.mark.parallel
@pytest.mark.parametrize(("sign", "options"), [(-1, None), (1, {"pc_type": "lu"}), (1, SPLIT)])
def test_a_free_pressure_has_the_integral_mean_zero(sign, options):
    """Poiseuille's flow, on a mesh where the mean of the nodal values is another one."""
    grid = mesh.create_unit_square(WORLD, 6, 4)
    grid.geometry.x[:, 0] **= 2
    flow = Flow(grid, viscosity=1e-3, sign=sign)
    state = state_of(flow, flow.wall(lambda x: [x[1] * (1 - x[1]), 0 * x[0]]), petsc_options=options).state
    pressure = state.sub(1).collapse()
    exact = 2e-3 * (0.5 - pressure.function_space.tabulate_dof_coordinates()[:, 0])
    assert largest(pressure.x.array - exact) < 1e-9


@pytest.mark.parallel
def test_a_net_inflow_is_refused_but_not_the_error_of_interpolation(caplog):
    flow = Flow(square(3))
    assert state_of(flow, flow.wall(channel(1))).converged and not caplog.records
    for outflow in (0, 0.9):
        with pytest.raises(ocp.InputError, match=r"no solution.*net flux (1|0\.1),.*inflow and outflow"):
            state_of(flow, flow.wall(channel(outflow)))
    assert state_of(flow, flow.wall(channel(0.998))).converged
    assert WORLD.rank or "net flux 0.002" in caplog.text


def test_a_system_without_a_multiplier_stays_singular():
    y = fem.Function(fem.functionspace(square(2).mesh, ("P", 1, (2,))))
    strain = ufl.sym(grad(y))
    with pytest.raises(ocp.SolverError, match="singular.*constants in component 0"):
        ocp.solve(ocp.Problem(ufl.derivative(inner(strain, strain) * dx, y), None, y))


@pytest.mark.parametrize("options", [pytest.param(None, marks=pytest.mark.parallel), SPLIT])
def test_derivatives_of_an_objective_in_the_free_pressure(options):
    problem = steered(Flow(square(2), viscosity=0.05), convection=True, cost=1e-3)
    taylor = ocp.taylor_test(problem, step=1, petsc_options=options)
    assert (taylor.gradient_order, taylor.hessian_order) == pytest.approx((2, 3), abs=0.1)


@pytest.mark.parallel
@pytest.mark.parametrize("viscosity", [1e-3, 1e3])
def test_the_factorized_optimality_system_agrees_with_the_reduced_hessian(viscosity):
    with Assembler(steered(Flow(square(2), viscosity, sign=1)), Options()) as assembler:
        discrete, zeros = DiscreteProblem(assembler), np.zeros(assembler.size)
        offset = np.random.default_rng(WORLD.rank).random(discrete.variables.control_size)
        here = discrete.model.at(0 * offset, 1e-12, FirstGuess(zeros, zeros))
        inverse_hessian = BlockDiagonal.diagonal(np.full(len(offset), 1e6))
        found = here.hessian.all_at_once.factorize(inverse_hessian)(offset)
        expected = here.hessian.apply(found.control, 1e-12)
    assert largest(found.state - expected.state) < 1e-7 * largest(expected.state)
    assert largest(found.gradient - expected.gradient) < 1e-7 * largest(expected.gradient)


def test_a_control_of_a_closed_boundary_must_hold_its_net_flux():
    flow = Flow(square(2))
    control = ocp.DirichletControl(flow.domain, flow.space.sub(0), on="right", cost=1)
    J, bcs = inner(grad(flow.v), grad(flow.v)) * dx, [flow.wall(channel(0), WALLS)]
    with pytest.raises(ocp.InputError, match="net flux.*IntegralBound"):
        ocp.solve(ocp.Problem(flow.F, J, flow.y, control, bcs))
    balance = ocp.IntegralBound(ufl.div(flow.v) * dx, lower=0, upper=0)
    ocp.solve(ocp.Problem(flow.F, J, flow.y, control, bcs, constraints=[balance]))
    outflow = fem.assemble_scalar(fem.form(flow.v[0] * flow.domain.ds("right")))
    assert WORLD.allreduce(outflow) == pytest.approx(1, abs=1e-3)


@pytest.fixture
def iterations(monkeypatch):
    """Those of each solve by the field split, which takes over above 5,000 unknowns. It may not fail."""
    counts, solve = [], LinearSolver.solve

    def is_large(structure):
        return structure.size > 5_000

    def counted(solver, *arguments, **keywords):
        before, solution = solver.iterations, solve(solver, *arguments, **keywords)
        if is_large(solver.structure):
            assert not solver.is_direct
            counts.append(solver.iterations - before)
        return solution

    monkeypatch.setattr(linear, "wants_split", is_large)
    monkeypatch.setattr(LinearSolver, "solve", counted)
    return counts


@pytest.mark.parametrize(
    ("numbers", "walls"),
    [
        ({"viscosity": 1e-9, "sign": 1}, None),
        pytest.param({"inertia": 1e5}, WALLS, marks=pytest.mark.parallel),
        ({"contrast": 1e6}, None),
        ({"softness": 1e-5}, None),
        ({"inertia": 1e8}, None),
    ],
)
def test_the_field_split_takes_few_iterations_on_any_mesh(iterations, numbers, walls):
    counts = []
    for level in (5, 6):
        flow = Flow(square(level), **numbers)
        state_of(flow, flow.wall(lid, walls))
        counts.append(iterations[0])
        iterations.clear()
    assert counts[1] <= counts[0] + 3 <= 36


def test_the_field_split_serves_convection_and_fields_that_vanish(iterations):
    flow = Flow(square(5), viscosity=0.1)
    state_of(flow, flow.wall(lambda x: [x[1] * (1 - x[1]), 0 * x[0]]), convection=True)
    assert largest(flow.y.sub(0).sub(1).collapse().x.array) < 1e-10
    flow = Flow(square(5), viscosity=0.01)
    state_of(flow, flow.wall(lid), convection=True)
    flow = Flow(square(5, size=1e-3), viscosity=1e-3)
    flow.F += flow.constant(9810) * flow.w[1] * dx
    pressure = state_of(flow, flow.wall()).state.sub(1).collapse()
    assert largest(pressure.x.array) == pytest.approx(9.81 / 2) and max(iterations) < 50


@pytest.mark.parallel
def test_the_prolongation_from_the_level_below_keeps_a_quadratic_velocity():
    flow = Flow(square(5))
    with Assembler(ocp.Problem(flow.F, None, flow.y), Options(), flow.domain) as assembler:
        split = assembler.linear_solver().structure.parts.split(2)
        flow.y.sub(0).interpolate(quadratic := lambda x: np.array([x[0] * x[1], x[0] ** 2 - 3 * x[1] ** 2]))
        vertices = flow.domain.mesh.geometry.x[: flow.domain.mesh.topology.index_map(0).size_local]
        values = multiply(split.from_level_below()[0], quadratic(vertices.T).T.ravel())
        assert largest(values - flow.y.x.array[split.velocity]) < 1e-14


def test_the_level_below_spares_the_fine_one_most_hessian_actions(iterations):
    result = ocp.solve(steered(Flow(square(5)), cost=1e-4, lower=-5, upper=5))
    hessian_actions = sum(step.cg_iterations for step in result.history)  # An exact one takes two solves.
    evaluations = 2 * len(result.history)
    assert 0 < result.history[-1].active < 1 and len(iterations) - evaluations < hessian_actions


# Ghia, Ghia and Shin (1982), Table I: the horizontal velocity on the line x₁ = ½, at the heights k/64.
HEIGHTS = np.array([11, 18, 29, 32, 47]) / 64
GHIA = {
    400: [-0.24299, -0.32726, -0.17119, -0.11477, 0.16256],
    1000: [-0.38289, -0.27805, -0.10648, -0.06080, 0.18719],
}


@pytest.mark.parametrize("reynolds", GHIA)
def test_the_driven_cavity_from_a_zero_start(reynolds):
    flow = Flow(square(5), viscosity=1 / reynolds)
    velocity = state_of(flow, flow.wall(lid), convection=True).state.sub(0).collapse()
    x = velocity.function_space.tabulate_dof_coordinates()
    found = [velocity.x.array[::2][np.hypot(x[:, 0] - 0.5, x[:, 1] - height) < 1e-9][0] for height in HEIGHTS]
    assert found == pytest.approx(GHIA[reynolds], abs=1.5e-5 * reynolds)


def test_continuation_takes_over_where_the_line_search_fails(caplog):
    flow = Flow(square(4), viscosity=1 / 2000)
    with caplog.at_level(logging.INFO):
        assert state_of(flow, flow.wall(lid), convection=True).converged
    assert [record.message.split(":")[0] for record in caplog.records] == [
        "the state equation, from the lifted Dirichlet values"
    ]


def test_the_body_force_has_the_values_of_multiphenicsx():
    flow = Flow(mesh.create_unit_square(WORLD, 32, 32), softness=1e-5)

    def target(x):
        factors = (1 - np.cos(0.8 * np.pi * x)) * (1 - x) ** 2
        slopes = 0.8 * np.pi * np.sin(0.8 * np.pi * x) * (1 - x) ** 2 - 2 * (1 - np.cos(0.8 * np.pi * x)) * (
            1 - x
        )
        return 10 * np.array([factors[0] * slopes[1], -slopes[0] * factors[1]])

    control = ocp.DistributedControl(flow.domain, shape=(2,), cost=1e-5, discretization="variational")
    F = flow.F - dot(control.function, flow.w) * control.measure
    misfit = flow.v - flow.velocity(target)
    result = ocp.solve(ocp.Problem(F, 0.5 * dot(misfit, misfit) * dx, flow.y, control, [flow.wall()]))
    assert result.history[0].objective == pytest.approx(0.1784536, abs=1e-7)
    assert result.objective == pytest.approx(0.0052941, abs=1e-7)


@pytest.mark.slow
def test_the_flow_past_a_cylinder_has_the_value_of_dolfin_adjoint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path(str(Path(__file__).parents[2] / "demos/flow_past_cylinder.py"))["result"]
    assert result.objective == pytest.approx(19.98, rel=1e-3)
    assert (tmp_path / "flow_past_cylinder.png").exists()
