"""Problems with time: the discrete problem and its derivatives, memory, and what is refused."""

import tracemalloc
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dense import bounded_least_squares
from dolfinx import fem
from problems import lshape, unknowns
from time_problems import cold_walls, heating, square, stiffness
from ufl import dx

import ocp_dolfinx as ocp
from ocp_dolfinx._linalg.linear import LinearSolver

SENSORS = np.array([[0.5, 0.5], [0.25, 0.3], [1, 1], [0.5, 0.5], [0.6, 0.8]])
TIMES = np.array([0.0, 0.3, 0.55, 0.8, 1.0])


def dense_heating(steps, scheme):
    """The states of `heating` for each control, with the scheme written as in a textbook, and its minimum."""
    problem = heating(lshape(2, comm=MPI.COMM_SELF))
    y, control, v = problem.y, problem.control, problem.F.arguments()[0]

    def dense(form, function):
        return fem.assemble_matrix(
            fem.form(ufl.derivative(form, function), entity_maps=control.entity_maps)
        ).to_dense()

    M, K, B = dense(problem.mass, y), dense(problem.F, y), -dense(problem.F, control.function)
    tracked, constant = (
        -fem.assemble_vector(fem.form(ufl.derivative(problem.J, y, v))).array,
        fem.assemble_scalar(fem.form(problem.J)),
    )
    count, tau = B.shape[1], 1 / steps
    state, H, g = np.zeros((len(M), steps * count)), 1e-2 * tau * np.diag(np.tile(B.sum(axis=0), steps)), 0
    for step in range(steps):
        load = np.kron(np.eye(steps)[step], B)
        parts = (
            [(tau, 1)]
            if scheme == "euler"
            else [(tau / 2, 1)] * 2
            if step in (0, 1, steps - 1)
            else [(tau, 0.5)]
        )
        for length, theta in parts:
            new = np.linalg.solve(
                M + theta * length * K, (M - (1 - theta) * length * K) @ state + length * load
            )
            seen, state = theta * new + (1 - theta) * state, new
            H, g = H + length * seen.T @ M @ seen, g - length * tracked @ seen
    root, bound = np.linalg.cholesky(H).T, np.full(len(H), 0.5)
    u = bounded_least_squares(root, -np.linalg.solve(root.T, g), 0 * g, -bound, bound, 0 * g)[0]
    return u @ H @ u / 2 + g @ u + constant, (state @ u).max()


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["midpoint", "euler"])
@pytest.mark.parametrize("memory", [1e9, 1])
def test_the_minimum_is_that_of_a_dense_solve(scheme, memory):
    result = ocp.solve(heating(lshape(2), 6, {"scheme": scheme, "memory": memory}))
    objective, hottest = dense_heating(6, scheme)
    assert result.objective == pytest.approx(objective, rel=1e-9)
    assert MPI.COMM_WORLD.allreduce(result.state.x.array.max(), op=max) == pytest.approx(hottest, rel=1e-6)
    assert result.series["state"].times[[0, -1]].tolist() == [0, 1]
    assert result.series["state"](1.0).x.array == pytest.approx(result.state.x.array)


def everything(domain, steps=5, **grid):
    """Nonlinear and unsymmetric, with all kinds of control and of term, and data that vary in time."""
    (y, v, x), time = unknowns(domain), ocp.TimeGrid(domain, 1.0, steps, **grid)
    t, V = time.t, y.function_space
    cooling = ocp.BoundaryControl(
        domain, on="right", name="cooling", lower=0, upper=1 + t, prior=t / 2, cost=1e-2
    )
    lamp = ocp.ParameterControl(
        domain, (2,), name="lamp", cost=1e-3, upper=[2 - t, None], time_smoothing=1e-4
    )
    heat = ocp.ParameterControl(domain, name="heat", steady=True, prior=1, lower=0.5, cost=0.1)
    rim = ocp.DirichletControl(domain, V, "top", name="rim", cost=0.1)
    start = ocp.InitialControl(domain, V, name="start", cost=0.1, upper=0.3)
    F = (1 + t) * stiffness(y, v) + (y.dx(0) + y**3 - ufl.dot(lamp.function, x)) * v * dx
    F += cooling.function * (y - t) * v * cooling.measure
    J = [(1 + t) * (y - t * x[0]) ** 2 * dx, ocp.PointMisfit(2 * y + 1, SENSORS, 1 + TIMES, 0.1, times=TIMES)]
    wall = fem.dirichletbc(
        time.function(V, t * x[1]), fem.locate_dofs_topological(V, 1, domain.facets("left"))
    )
    return ocp.Problem(
        F,
        J,
        y,
        [cooling, lamp, heat, rim, start],
        [wall],
        time=time,
        mass=heat.function * (y + y**3 / 9) * v * dx,
        final=(y - heat.function) ** 4 * dx,
    )


def rectangle():
    return ocp.mesh.rectangle(MPI.COMM_WORLD, 2)


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    "grid",
    [{}, {"memory": 1}, {"scheme": "euler"}, {"scheme": "bdf2", "memory": 1}, {"scheme": "crank-nicolson"}],
)
def test_gradient_and_hessian_are_those_of_the_discrete_problem(grid):
    problem = everything(rectangle(), **grid)
    problem.time.times, problem.controls["lamp"].previous = [0, 0.1, 0.25, 0.6, 0.8, 1], [1, 2]
    test = ocp.taylor_test(problem, step=0.01)
    assert (test.gradient_order, test.hessian_order) == pytest.approx((2, 3), abs=0.1)


@pytest.mark.parallel
def test_derivatives_depend_on_neither_the_ranks_nor_recomputation():
    def figures(comm, memory):
        problem = everything(ocp.mesh.rectangle(comm, 2), 4, memory=memory)
        at = [control.function for control in problem.controls.values()]
        with ocp.ReducedFunctional(problem) as j:
            gradient = j.gradient(at)
            direction = j.riesz(gradient)
            return [j(at), *comm.allreduce(np.array([gradient, j.hessian(at, direction)]) @ direction)]

    assert figures(MPI.COMM_WORLD, 1) == pytest.approx(figures(MPI.COMM_SELF, 1e9), rel=1e-9)


@pytest.mark.slow
def test_all_kinds_at_once_reach_a_stationary_point():
    result = ocp.solve(everything(rectangle(), 3, scheme="euler"), tolerance=1e-5)
    values = {name: control.values for name, control in result.controls.items()}
    assert (values["lamp"].values[:, 0] <= 2 - values["lamp"].times).all()
    with ocp.ReducedFunctional(result.problem) as j:
        assert j(values) == pytest.approx(result.objective, rel=1e-9)
        assert np.abs(j.gradient(values)[j.slices["rim"]]).max() < 1e-6
    assert result.fits[0].times.tolist() == TIMES.tolist()


def test_a_budget_over_time_is_met_with_its_multiplier():
    def solved(budget):
        problem = heating(lshape(2))
        bound = ocp.IntegralBound(problem.control.function * problem.control.measure, lower=budget)
        return ocp.solve(replace(problem, constraints=[bound]))

    result, nearby = solved(1.0), [solved(1.0 + change).objective for change in (-1e-3, 1e-3)]
    assert result.controls["control"].summary["integral"] == pytest.approx(1.0, rel=1e-7)
    assert -result.constraints["constraint"].multiplier == pytest.approx(np.diff(nearby)[0] / 2e-3, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "keywords", [{"time_smoothing": 1e-2}, {"time_smoothing": 1e-2, "smoothing": 1e-3, "cost": 0}]
)
def test_the_penalty_on_the_time_derivative(keywords):
    result = ocp.solve(heating(lshape(2), 6, **keywords))
    control, series = result.problem.control, result.control
    rates = sum(control.layout.region.integrate((series[k + 1] - series[k]) ** 2, 2) for k in range(5)) * 6
    slopes = (
        sum(
            fem.assemble_scalar(fem.form(ufl.grad(series[k]) ** 2 * dx))
            for k in range(6)
            if "smoothing" in keywords
        )
        / 6
    )
    assert result.terms["smoothing"] == pytest.approx(
        (1e-2 * rates + 1e-3 * MPI.COMM_WORLD.allreduce(slopes)) / 2
    )
    with ocp.ReducedFunctional(result.problem) as j:
        u, slope = series.values.ravel(), j.riesz(j.gradient(series))
    assert np.abs(u - np.clip(u - slope, -0.5, 0.5)).max(initial=0) < 1e-7


@pytest.mark.parametrize("scheme", ["midpoint", "euler"])
def test_a_measurement_at_the_start_sees_the_initial_value(scheme):
    domain = square(4)
    (y, v, _), time = unknowns(domain), ocp.TimeGrid(domain, 1.0, 2, scheme=scheme)
    sensor = ocp.PointMisfit(y, [[0.5, 0.5]], [0], times=[0])
    quench = ocp.Problem(
        stiffness(y, v), sensor, y, None, cold_walls(domain, y), time=time, mass=y * v * dx, initial=800
    )
    assert ocp.solve(quench).fits[0].fitted == pytest.approx([800])


def test_rough_initial_data_do_not_ring():
    domain = square(16)
    (y, v, x), time = unknowns(domain), ocp.TimeGrid(domain, 0.2, 10)
    block = ufl.conditional(abs(x[0] - 0.5) + abs(x[1] - 0.5) < 0.2, 1, 0)
    result = ocp.solve(
        ocp.Problem(
            stiffness(y, v), None, y, None, cold_walls(domain, y), time=time, mass=y * v * dx, initial=block
        )
    )
    peaks = result.series["state"].values.max(axis=1)
    assert (np.diff(peaks) < 0).all() and result.state_range[0] > -1e-12
    assert peaks[-1] / peaks[-2] == pytest.approx(np.exp(-2 * np.pi**2 * 0.02), rel=0.05)


@pytest.mark.slow
def test_a_coefficient_from_measurements_in_time_takes_one_set_up_for_each_value(monkeypatch):
    domain, updates = square(6), []
    (y, v, x), time = unknowns(domain), ocp.TimeGrid(domain, 1.0, 12)
    k = ocp.ParameterControl(domain, steady=True, cost=0, lower=0.01, prior=1)
    F, given = (
        k.function * stiffness(y, v) - x[0] * v * dx,
        {"time": time, "mass": y * v * dx, "bcs": cold_walls(domain, y)},
    )
    k.function.x.array[:] = 0.2
    data = (
        ocp.solve(ocp.Problem(F, ocp.PointMisfit(y, SENSORS, 0 * TIMES, times=TIMES), y, **given))
        .fits[0]
        .fitted
    )
    k.function.x.array[:] = 1
    update = LinearSolver.update
    monkeypatch.setattr(LinearSolver, "update", lambda *arguments: updates.append(update(*arguments)))
    result = ocp.solve(ocp.Problem(F, ocp.PointMisfit(y, SENSORS, data, times=TIMES), y, k, **given))
    assert result.control == pytest.approx(0.2, rel=1e-6)
    assert len(updates) < result.iterations["pde_solves"] / 30


@pytest.mark.parallel
def test_nested_iteration_coarsens_the_time_and_the_hessian():
    steps = []
    result = ocp.solve(
        lambda domain: heating(domain, 24),
        lshape(6),
        callback=lambda step, snapshot: steps.append((step.level, len(snapshot().control))),
    )
    assert sorted(set(steps)) == [(4, 12), (6, 24)]
    assert result.iterations["pde_solves"] <= 12 * 27  # Sweeps times stages: 8, and room for a step.


def test_memory_does_not_grow_with_the_steps_beyond_its_budget():
    domain = square(48)
    (y, v, _), time = unknowns(domain), ocp.TimeGrid(domain, 1.0, 1, memory=8e5)
    lamp, peaks = ocp.ParameterControl(domain), []
    problem = ocp.Problem(
        stiffness(y, v) - lamp.function * v * dx, (y - 1) ** 2 * dx, y, lamp, time=time, mass=y * v * dx
    )
    for time.steps in (10, 100):
        with ocp.ReducedFunctional(problem) as j:
            tracemalloc.start()
            j.hessian(lamp.function, np.ones(time.steps))
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
    assert peaks[1] < 100 * y.x.array.nbytes  # One trajectory.


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mass": None}, "needs the form `mass`"),
        ({"time": None}, "a mass form needs a problem with time"),
        ({"time": 3}, "time must be a TimeGrid"),
        ({"initial": "warm"}, "the initial value must be a number"),
        ({"initial": np.nan}, "the initial value is not finite"),
    ],
)
def test_bad_problems_are_named(change, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.solve(replace(heating(lshape(2)), **change))


def test_what_does_not_apply_is_refused():
    problem = heating(lshape(2))
    control = problem.control
    with pytest.raises(ocp.InputError, match="does not cover time"):
        ocp.adapt(heating, lshape(2, 1), max_cycles=2)
    with pytest.raises(ocp.InputError, match="has no final value"):
        replace(problem, final=control.function * control.measure)
    with pytest.raises(ocp.InputError, match=r"row 1 .* the time 2 is not in \[0, 1\]"):
        replace(problem, J=ocp.PointMisfit(problem.y, [[0, 0], [0, 0]], [0, 0], times=[1, 2]))
    with pytest.raises(ocp.InputError, match="steps must be a whole number"):
        ocp.TimeGrid(lshape(2), 1, 2.5)
    control.steady, control.upper = True, problem.time.t
    with pytest.raises(ocp.InputError, match="is steady"):
        ocp.solve(problem)
