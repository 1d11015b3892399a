"""The schemes: their orders on uneven steps, what they conserve, and what a result says of its error."""

import logging
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import unknowns
from time_problems import dimmer, heated_block, heating, square, stiffness
from ufl import dx

import ocp_dolfinx as ocp
from ocp_dolfinx._fem.clock import Clock
from ocp_dolfinx._fem.operators import AffineVector
from ocp_dolfinx._linalg.linear import LinearSolver

WORLD = MPI.COMM_WORLD
ORDERS = {"euler": 1, "midpoint": 2, "bdf2": 2, "crank-nicolson": 2}
UNEVEN = [0, 0.1, 0.3, 0.45, 0.75, 1]


def largest(values):
    return WORLD.allreduce(np.max(values, initial=-np.inf), op=max)


def norm(expression):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(expression**2 * dx))) ** 0.5


@pytest.mark.parametrize("scheme", ORDERS)
def test_state_and_postprocessed_control_have_the_order_on_uneven_steps(scheme):
    """y' = -y + u with a final target has the control c exp(t)."""
    domain, errors = square(2), []
    (y, v, _), time = unknowns(domain), ocp.TimeGrid(domain, times=UNEVEN, scheme=scheme)
    u = ocp.ParameterControl(domain, cost=1)
    F = stiffness(y, v) + (y - u.function) * v * dx
    problem = ocp.Problem(F, None, y, u, time=time, mass=y * v * dx, final=(y - 1) ** 2 / 2 * dx)
    c = 1 / (np.e + np.sinh(1))
    for time.steps in (40, 80):
        result = ocp.solve(problem)
        states, inner = result.series["state"], np.linspace(0.2, 0.7, 51)
        state_error = largest(np.abs(states.values - c * np.sinh(states.times)[:, None]))
        errors.append([state_error, max(abs(result.postprocessed(t) - c * np.exp(t)) for t in inner)])
    state_order, control_order = np.log2(np.divide(*errors))
    if scheme == "bdf2":  # Its discrete adjoint is not consistent at the end, or where the length changes.
        assert state_order == pytest.approx(1, abs=0.15)
    else:
        assert (state_order, control_order) == pytest.approx((ORDERS[scheme],) * 2, abs=0.15)


@pytest.mark.parametrize("scheme", ORDERS)
def test_a_simulation_has_the_order_that_its_estimate_assumes(scheme):
    time, errors = ocp.TimeGrid(square(2), times=UNEVEN, scheme=scheme), []
    problem = heated_block(time, ufl.exp(2 * time.t))
    for time.steps in (20, 40):
        result = ocp.solve(problem)
        states = result.series["state"]
        exact = np.expm1(2 * states.times) / 2
        errors.append(largest(np.abs(states.values - exact[:, None])) / exact[-1])
        assert result.time_error == pytest.approx(errors[-1], rel=0.15)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(ORDERS[scheme], abs=0.15)


@pytest.mark.parametrize(("steps", "is_warned"), [(3, True), (100, False)])
def test_long_steps_get_a_warning(steps, is_warned, caplog):
    time = ocp.TimeGrid(square(2), 1.0, steps, scheme="euler")
    with caplog.at_level(logging.WARNING, "ocp_dolfinx"):
        ocp.solve(heated_block(time, ufl.exp(2 * time.t)))
    assert ("time steps are too long" in caplog.text) == is_warned


def test_bdf2_has_the_minimum_of_a_dense_time_loop():
    domain, steps, k = ocp.mesh.as_domain(mesh.create_unit_square(MPI.COMM_SELF, 8, 8)), 10, 0.1
    y, v, x = unknowns(domain)
    M, K = (
        fem.assemble_matrix(fem.form(ufl.derivative(a, y))).to_dense() for a in (y * v * dx, stiffness(y, v))
    )
    B = fem.assemble_vector(fem.form(x[0] * v * dx)).array
    states = [np.zeros((len(M), steps))] * 2
    for step, unit in enumerate(np.eye(steps)):
        new, old, older = (1.5, 2, -0.5) if step else (1, 1, 0)
        load = M @ (old * states[-1] + older * states[-2]) + k * np.outer(B, unit)
        states.append(np.linalg.solve(new * M + k * K, load))
    H, g = k * sum(S.T @ M @ S for S in states) + 1e-2 * k * np.eye(steps), k * sum(B @ S for S in states)

    u, time = ocp.ParameterControl(domain, cost=1e-2), ocp.TimeGrid(domain, 1.0, steps, scheme="bdf2")
    F, J = stiffness(y, v) - u.function * x[0] * v * dx, (y - x[0]) ** 2 / 2 * dx
    result = ocp.solve(ocp.Problem(F, J, y, u, time=time, mass=y * v * dx))
    assert result.objective == pytest.approx(1 / 6 - g @ np.linalg.solve(H, g) / 2, rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ORDERS)
def test_an_enthalpy_keeps_its_latent_heat_with_any_steps(scheme):
    """The heat 11 takes H from -5 to 6."""
    rod = ocp.mesh.as_domain(mesh.create_unit_interval(WORLD, 16))
    (y, v, _), time = unknowns(rod), ocp.TimeGrid(rod, times=UNEVEN, scheme=scheme)
    enthalpy = y + 5 * ufl.tanh(20 * (y - 0.5))
    result = ocp.solve(ocp.Problem(stiffness(y, v) - 11 * v * dx, None, y, time=time, mass=enthalpy * v * dx))
    assert result.state.x.array == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_enthalpy_that_falls_gets_a_warning(sign, caplog):
    (y, v, _), latent = unknowns(domain := square(2)), fem.Constant(domain.mesh, 0.06 * sign)
    mass, time = (
        (y + latent * ufl.tanh(20 * (y - 0.5))) * v * dx,
        ocp.TimeGrid(domain, 1.0, 1, scheme="euler"),
    )
    with caplog.at_level(logging.WARNING, "ocp_dolfinx"):
        ocp.solve(ocp.Problem(stiffness(y, v) - v * dx, None, y, time=time, mass=mass))
    assert ("sign of the latent heat" in caplog.text) == (sign < 0)


@pytest.mark.parametrize("scheme", ["euler", "midpoint", "crank-nicolson"])
def test_the_peak_is_seen_where_a_heater_is_turned_down(scheme):
    time = ocp.TimeGrid(square(2), 10.0, 10, scheme=scheme)
    block = heated_block(time, ufl.conditional(time.t <= 5, 10.0, -10.0))
    result = ocp.solve(replace(block, J=ocp.PointMisfit(block.y, [[0.5, 0.5]], [0], times=[5])))
    seen = result.state_range[1], largest(result.series["state"](5).x.array), result.fits[0].fitted[0]
    assert seen == pytest.approx([50] * 3)


def test_crank_nicolson_keeps_the_energy_of_a_wave():
    string = mesh.create_unit_interval(WORLD, 64)
    W = fem.functionspace(string, basix.ufl.mixed_element([basix.ufl.element("P", "interval", 2)] * 2))
    w, x = fem.Function(W), ufl.SpatialCoordinate(string)
    (y, speed), (q, v) = ufl.split(w), ufl.TestFunctions(W)
    time = ocp.TimeGrid(string, times=2 * np.linspace(0, 1, 41) ** 1.5, scheme="crank-nicolson")
    F, mass = stiffness(y, v) - speed * q * dx, (y * q + speed * v) * dx
    ocp.solve(ocp.Problem(F, None, w, time=time, mass=mass, initial=[ufl.cos(4 * ufl.pi * x[0]), 0]))
    assert norm(speed) ** 2 + norm(y.dx(0)) ** 2 == pytest.approx(8 * np.pi**2, rel=1e-4)


@pytest.mark.parametrize("scheme", ["midpoint", "crank-nicolson"])
def test_stokes_flow_has_order_two_in_velocity_and_pressure_at_all_ends(scheme):
    """The exact solution lies in the Taylor-Hood space, so only the time makes an error."""
    domain, errors = square(2), []
    parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    W, x = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts)), ufl.SpatialCoordinate(domain.mesh)
    y, time = fem.Function(W), ocp.TimeGrid(domain, 1.0, 1, scheme=scheme)
    (v, p), (w, q), t = ufl.split(y), ufl.TestFunctions(W), time.t
    shape, pressure = ufl.as_vector([x[1] ** 2, x[0] ** 2]), ufl.cos(2 * t) * (x[0] - 0.5)
    force = 3 * ufl.cos(3 * t) * shape - 0.01 * ufl.sin(3 * t) * ufl.div(ufl.grad(shape)) + ufl.grad(pressure)
    F = (
        0.01 * ufl.inner(ufl.grad(v), ufl.grad(w)) - p * ufl.div(w) - ufl.div(v) * q - ufl.dot(force, w)
    ) * dx
    walls = time.function(W.sub(0).collapse()[0], ufl.sin(3 * t) * shape)
    dofs = fem.locate_dofs_topological((W.sub(0), walls.function_space), 1, domain.facets())
    problem = ocp.Problem(
        F, None, y, None, [fem.dirichletbc(walls, dofs, W.sub(0))], time=time, mass=ufl.dot(v, w) * dx
    )
    squares = [fem.form(error**2 * dx) for error in (v - ufl.sin(3 * t) * shape, p - pressure)]
    for time.steps in (32, 64):
        states, found = ocp.solve(problem).series["state"], []
        for t.value in states.times[1:]:
            y.x.array[:] = states(t.value).x.array
            found.append([fem.assemble_scalar(square) ** 0.5 for square in squares])
        errors.append(np.max(found, axis=0))
    assert (np.log2(np.divide(*errors)) > 1.8).all()


def test_each_distinct_length_takes_one_set_up(monkeypatch):
    problem, updates, update = heating(square(4), grid={"scheme": "euler"}), [], LinearSolver.update
    monkeypatch.setattr(LinearSolver, "update", lambda *arguments: updates.append(update(*arguments)))
    problem.time.times = np.cumsum([0, *[0.01, 0.03, 0.1] * 4])
    assert ocp.solve(problem).iterations["pde_solves"] > 100
    assert len(updates) <= 6  # The estimate of the error halves each.


@pytest.mark.slow_variants
@pytest.mark.parametrize("step", [1, 8, 20])
@pytest.mark.parametrize("is_linear", [True, False])
def test_the_last_check_finds_wrong_data_in_any_one_step(monkeypatch, step, is_linear):
    problem, remembered = heating(square(4), 20, {"scheme": "euler"}), Clock.remembered
    y, v = problem.y, problem.F.arguments()[0]
    F = problem.F - problem.time.t * v * dx
    problem = replace(problem, F=F if is_linear else F + y**3 * v * ufl.ds)

    def spoilt(clock, key, compute, is_long=False):
        is_wrong = isinstance(key, AffineVector) and np.isclose(clock.now, step / 20)
        return remembered(clock, key, compute, is_long) * (1.001 if is_wrong else 1)

    monkeypatch.setattr(Clock, "remembered", spoilt)
    with pytest.raises(ocp.SolverError, match="the state equation, assembled afresh"):
        ocp.solve(problem)


@pytest.mark.parallel
@pytest.mark.many_sweeps
def test_a_nonlinear_problem_factorizes_far_less_often_than_it_solves(monkeypatch):
    def solved(memory):
        problem = heating(square(4), 10, {"memory": memory}, cost=1e-4)
        updates.clear()
        result = ocp.solve(replace(problem, F=problem.F + problem.y**4 * problem.F.arguments()[0] * ufl.ds))
        return result.objective, len(updates) / result.iterations["pde_solves"]

    updates, update = [], LinearSolver.update
    monkeypatch.setattr(LinearSolver, "update", lambda *arguments: updates.append(update(*arguments)))
    (objective, share), (without_memory, its_share) = solved(1e9), solved(2e4 / WORLD.size)
    assert objective == pytest.approx(without_memory, rel=1e-9) and share < 0.1 < its_share


@pytest.mark.parametrize("scheme", ORDERS)
def test_the_postprocessed_control_stays_near_the_discrete_one_at_a_small_cost(scheme):
    problem = dimmer(square(4, np.pi), 10, degree=1, scheme=scheme)
    problem.control.cost, problem.control.lower, problem.control.upper = 1e-7, -50, 50
    result = ocp.solve(problem)
    values = result.control.values
    reach = np.abs(np.diff(values)).max()
    assert (
        max(abs(result.postprocessed(t) - result.control(t)) for t in np.linspace(0, 1, 101)) <= 1.5 * reach
    )


def test_an_unstable_last_step_does_not_excuse_a_large_gradient():
    """Where the state is negative, its square feeds it. That must not count as the round-off of all steps."""
    (y, v, _), time = unknowns(domain := square(2)), ocp.TimeGrid(domain, 1.0, 20, scheme="euler")
    u = ocp.ParameterControl(domain, cost=1e-3)
    F = stiffness(y, v) + (y**2 - u.function) * v * dx
    problem = ocp.Problem(F, (y - 1) ** 2 * dx, y, u, time=time, mass=y * v * dx)
    results = [ocp.solve(problem, start={"control": start}) for start in (0, [0] * 19 + [-96])]
    assert results[1].objective == pytest.approx(results[0].objective, rel=1e-8)
    assert results[1].history[0].residual > 0.1
