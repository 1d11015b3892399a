"""Starts from a shifted result, from a loaded one, and from plain values."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import unknowns
from time_problems import heating, slab, square, stiffness

import ocp_dolfinx as ocp

WORLD = MPI.COMM_WORLD
EVEN = 50.0 * np.arange(27)


def first_iterate(problem, start):
    def stop(step, snapshot):
        raise ocp.StopSolve

    return ocp.solve(problem, start=start, callback=stop)


def advanced(result, dt):
    """The next problem of receding-horizon control."""
    problem = replace(result.problem, initial=result.series["state"](dt))
    if problem.control.rate:
        problem.control.previous = result.control(dt)
    problem.control.function.x.array[:] = 0
    return problem


def dimmed_plate():
    """Linear-quadratic, so that a cold start takes a single Newton step too."""
    (y, v, _), time = unknowns(domain := square(8)), ocp.TimeGrid(domain, 2.4, 24)
    u = ocp.ParameterControl(domain, cost=1e-3, lower=0, upper=2, rate=(-3, 3), previous=0)
    F = (
        stiffness(y, v)
        + 0.3 * y * v * ufl.ds
        - u.function * ufl.SpatialCoordinate(domain.mesh)[0] * v * ufl.ds
    )
    return ocp.Problem(F, (y - 1) ** 2 / 2 * ufl.dx, y, u, time=time, mass=y * v * ufl.dx)


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    "build",
    [
        pytest.param(dimmed_plate, marks=pytest.mark.parallel),
        lambda: slab(rate=500, times=EVEN),
        pytest.param(lambda: slab(cap=905, times=EVEN), marks=pytest.mark.slow),
    ],
)
@pytest.mark.many_sweeps
def test_a_shifted_start_takes_less_than_half_the_solves(build):
    first = ocp.solve(build())
    dt = first.problem.time.times[1]
    problem = advanced(first, dt)
    cold, warm = ocp.solve(problem), ocp.solve(problem, start=first.shifted(dt))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-7)
    assert warm.iterations["pde_solves"] < cold.iterations["pde_solves"] / 2


def test_a_shifted_start_goes_on_with_the_last_values_on_any_steps():
    result = ocp.solve(slab(times=EVEN[:9]))
    values = result.control.values
    longer = first_iterate(slab(times=EVEN[:11]), result.shifted(100))
    assert longer.control.values == pytest.approx(values[[2, 3, 4, 5, 6, 7, 7, 7, 7, 7]])


def test_the_rest_of_an_optimal_plan_is_optimal():
    result = ocp.solve(slab(cap=905, rate=None))
    times = result.problem.time.times
    rest = advanced(result, times[3])
    rest.time.times = times[3:] - times[3]
    again = ocp.solve(rest, start=result.shifted(times[3]))
    assert again.control.values == pytest.approx(result.control.values[3:], rel=1e-4, abs=1)
    assert again.iterations["newton"] <= 1


@pytest.mark.parallel
@pytest.mark.parametrize("is_steady", [False, True])
def test_a_loaded_result_needs_no_further_step(shared_tmp_path, is_steady):
    def build():
        problem = heating(square(4), 4, sparsity=1e-2)
        u, y, v = problem.control, problem.y, problem.F.arguments()[0]
        u.steady = is_steady
        return replace(problem, F=problem.F + y * v * ufl.dx, time=None, mass=None) if is_steady else problem

    result = ocp.solve(build(), tolerance=1e-10)
    ocp.save_result(result, shared_tmp_path)
    loaded = ocp.load_result(WORLD, shared_tmp_path)
    again = ocp.solve(build(), start=loaded)
    assert again.objective == pytest.approx(result.objective, rel=1e-9) and again.iterations["newton"] == 0
    if not is_steady:
        starts = [first_iterate(build(), each.shifted(0.25)).objective for each in (loaded, result)]
        assert starts[0] == pytest.approx(starts[1], rel=1e-9) and starts[0] > 1.001 * result.objective


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.many_sweeps
def test_a_loaded_result_brings_its_multipliers_and_they_do_not_hold_a_raised_cap(shared_tmp_path):
    plan = ocp.solve(replace(dimmed_plate(), state_upper=1.1))
    ocp.save_result(plan, shared_tmp_path)
    problem, loaded = advanced(plan, 0.1), ocp.load_result(WORLD, shared_tmp_path)
    starts = [first_iterate(problem, each.shifted(0.1)).history[0].objective for each in (plan, loaded)]
    without = first_iterate(problem, replace(plan.shifted(0.1), multiplier=None)).history[0].objective
    assert starts[1] == pytest.approx(starts[0], rel=1e-7) and starts[0] > (1 + 1e-5) * without
    raised = replace(problem, state_upper=50)
    assert ocp.solve(raised, start=loaded.shifted(0.1)).objective == pytest.approx(
        ocp.solve(raised).objective
    )


def ramp(t):
    return [100 * t, 7.0]


MIDDLES = EVEN[:4] + 25


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        (5, [[5, 5]] * 4),
        ([1, 2], [[1, 2]] * 4),
        (np.array([*map(ramp, MIDDLES)]), [*map(ramp, MIDDLES)]),
        (ramp, [*map(ramp, MIDDLES)]),
        (
            ocp.Series([0, 100], [ramp(0), ramp(100)], 100),
            [*map(ramp, [25, 75, 100, 100])],
        ),
    ],
)
def test_plain_values_for_parameters(given, wanted):
    assert first_iterate(slab(times=EVEN[:5]), {"q": given}).control.values == pytest.approx(np.array(wanted))


@pytest.mark.parallel
def test_plain_values_for_a_function():
    problem = heating(square(4), 4, discretization="linear")
    x, time, own = (
        ufl.SpatialCoordinate(problem.time.domain.mesh),
        problem.time,
        problem.control.function.copy(),
    )
    own.interpolate(lambda x: x[0] / 4)
    values = own.x.array[: own.function_space.dofmap.index_map.size_local]
    middles = (np.arange(4) + 0.5) / 4
    series = first_iterate(problem, {"control": time.t * x[0] / 4}).control
    assert series.values == pytest.approx(np.outer(middles, values))
    for given in (series, series.values, lambda x, t: t * x[0] / 4):
        assert first_iterate(problem, {"control": given}).control.values == pytest.approx(series.values)
    for given in (own, own.x.array, lambda x: x[0] / 4, x[0] / 4):
        assert first_iterate(problem, {"control": given}).control.values == pytest.approx(
            np.tile(values, (4, 1))
        )
    elsewhere = fem.Function(problem.y.function_space)
    elsewhere.interpolate(lambda x: x[0] / 4)
    assert first_iterate(problem, {"control": elsewhere}).control.values[0] == pytest.approx(values)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"heat": 1}, "the problem's controls are: 'q'"),
        ({"q": [1, 2, 3]}, r"start of the control 'q': .*shape \(2,\)"),
        ({"q": np.ones((3, 2))}, "values for 3 steps, but there are 4"),
        ({"q": "hot"}, "give numbers"),
        ({"q": np.nan}, "not finite"),
        ([1, 2], "or a dictionary"),
    ],
)
def test_mistakes_in_a_start_are_named(start, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.solve(slab(times=EVEN[:5]), start=start)


def test_only_times_of_the_result_can_be_shifted_to():
    result = ocp.solve(slab(times=EVEN[:3]))
    for dt in (-1, 101, np.nan):
        with pytest.raises(ocp.InputError, match=r"dt must be a time in \[0, 100\]"):
            result.shifted(dt)
