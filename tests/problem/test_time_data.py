"""Data that should follow the time do so, or are refused."""

import gc
import math
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from time_problems import heated_block, square

import ocp_dolfinx as ocp
from ocp_dolfinx._problem import timeline


@pytest.fixture
def time():
    return ocp.TimeGrid(square(4), 1.0, 4, scheme="euler")


def space_of(time, shape=()):
    return fem.functionspace(time.domain.mesh, ("Lagrange", 1, shape))


def with_walls(problem, values):
    time, V = problem.time, problem.y.function_space
    dofs = fem.locate_dofs_topological(V, 1, time.domain.facets())
    return replace(problem, bcs=[fem.dirichletbc(time.function(V, values), dofs)])


@pytest.mark.parametrize("convert", [float, math.exp, lambda t: np.interp(t, [0, 1], [1, 3])])
def test_the_time_is_not_turned_into_a_number(time, convert):
    with pytest.raises(ocp.InputError, match=r"time\.function"):
        convert(time.t)


def test_the_time_of_another_grid_is_refused(time):
    other = ocp.TimeGrid(time.domain, 1.0, 8)
    for source in (2 * other.t, other.function(space_of(time), 2 * other.t)):
        with pytest.raises(ocp.InputError, match="another"):
            ocp.solve(heated_block(time, source))


def test_a_condition_that_has_outlived_its_grid_is_refused(time):
    block, other = heated_block(time, 1.0), ocp.TimeGrid(time.domain, 1.0, 8)
    bcs = with_walls(replace(block, time=other), other.t).bcs
    del other
    gc.collect()
    time.function(space_of(time), time.t)
    with pytest.raises(ocp.InputError, match="another"):
        replace(block, bcs=bcs)


@pytest.mark.parallel
def test_the_functions_of_old_grids_give_their_communicators_back(time):
    """As in a long receding horizon. MPICH has 2,048, and on several ranks each function takes two."""
    V = space_of(time)
    for _ in range(1100):
        ocp.TimeGrid(time.domain, 1.0, 4).function(V, 0.0)
    assert len(timeline._MEANT_TO_VARY[V.mesh.ufl_domain()]) < 100


def test_a_part_of_a_function_of_time_is_refused_and_a_component_follows(time):
    time.scheme = "crank-nicolson"
    source = time.function(space_of(time, (2,)), ufl.as_vector([2 * time.t, 0]))
    with pytest.raises(ocp.InputError, match=r"write g\[i\]"):
        ocp.solve(heated_block(time, source.sub(0)))
    assert ocp.solve(heated_block(time, source[0])).state.x.array == pytest.approx(1)


@pytest.mark.parallel
def test_a_control_in_a_function_of_time_is_refused(time):
    u = ocp.ParameterControl(time.domain, steady=True)
    block = heated_block(time, u.function)
    with pytest.raises(ocp.InputError, match="a function of time depends on control"):
        ocp.solve(with_walls(replace(block, J=block.y**2 * ufl.dx, control=u), u.function * time.t))


def test_a_failed_function_leaves_the_grid_as_it_was(time):
    with pytest.raises(Exception, match="ful"):
        time.function(space_of(time), lambda x, t: np.ful(x.shape[1], t))
    result = ocp.solve(with_walls(heated_block(time, 1.0), lambda x, t: t + 0 * x[0]))
    assert result.state.x.array == pytest.approx(1)


def test_an_open_functional_follows_the_data_of_a_python_function(time):
    u, slope = ocp.ParameterControl(time.domain, cost=0, steady=True), [1.0]
    block = heated_block(time, u.function)
    problem = replace(block, J=(block.y - 3 * time.t) ** 2 * ufl.dx, control=u)
    with ocp.ReducedFunctional(with_walls(problem, lambda x, t: slope[0] * t + 0 * x[0])) as j:
        assert j([3.0]) > 1
        slope[0] = 3.0
        assert j([3.0]) < 1e-12


def test_an_open_functional_follows_the_number_of_its_values(time):
    u = ocp.ParameterControl(time.domain, cost=2)
    block = heated_block(time, u.function)
    with ocp.ReducedFunctional(replace(block, J=2 * block.y * ufl.dx, control=u)) as j:
        time.steps = 2
        assert (j(np.ones(2)), j.size) == (pytest.approx(2.5), 2)
        u.steady = True
        assert j.gradient([1.0]) == pytest.approx([3.5])


@pytest.mark.parallel
def test_a_python_function_that_reads_the_time_is_no_bound(time):
    u = ocp.DistributedControl(time.domain, upper=lambda x: time.t.value + 0 * x[0])
    block = heated_block(time, u.function)
    with pytest.raises(ocp.InputError, match="whose values have changed"):
        ocp.solve(replace(block, J=(block.y - 1) ** 2 * ufl.dx, control=u))


def test_a_result_keeps_the_grid_on_which_it_was_solved(time):
    result = ocp.solve(heated_block(time, 1.0))
    solved = f"0 to {float(time.end):g} in {time.steps} steps"
    time.end, time.steps = 500, 7
    assert solved in repr(result)


@pytest.mark.parametrize("unit", [0.0, 1e-5, 1e5])
def test_a_large_part_of_the_state_hides_no_error_from_the_steps(time, unit):
    """Two Euler steps of y' = 20 (1 - y) miss the first value by 9%, and those of z' = unit nothing."""
    time.end, time.steps, time.scheme = 1, 2, "euler"
    space = fem.functionspace(time.domain.mesh, ("Lagrange", 1, (2,)))
    y, v = fem.Function(space), ufl.TestFunction(space)
    F = (20 * (y[0] - 1) * v[0] - fem.Constant(space.mesh, unit) * v[1]) * ufl.dx
    result = ocp.solve(ocp.Problem(F, None, y, time=time, mass=ufl.dot(y, v) * ufl.dx))
    assert result.time_error == pytest.approx(2 * (1 / 11 - 1 / 36) / (1 - 1 / 121), rel=1e-4)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"times": [1, 2]}, "must begin with 0"),
        ({"times": [0, 2, 2]}, "2 is followed by 2"),
        ({"times": [0, np.nan]}, "finite"),
        ({"times": 5}, "must list"),
        ({"times": [0, 1], "steps": 1}, "either end and steps, or times"),
        ({"end": 1, "steps": 1, "scheme": "rk4"}, "bdf2"),
    ],
)
def test_bad_grids_are_named(time, keywords, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.TimeGrid(time.domain, **keywords)
