"""What a result says of its parts, and input that would otherwise be dropped in silence."""

import dataclasses

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def square():
    return ocp.mesh.rectangle(WORLD, level=2)


def warnings(caplog):
    return WORLD.bcast([record.getMessage() for record in caplog.records if record.levelname == "WARNING"])


def ramps(square, is_list, first=300):
    """y₀' = 1 from 300, and y₁' = -1e-3 from 0, until the time 2."""
    element = basix.ufl.element("Lagrange", "triangle", 1)
    if is_list:
        V = fem.functionspace(square.mesh, element)
        y = a, b = [fem.Function(V, name="temperature"), fem.Function(V.clone())]
        v, w = ufl.TestFunctions(ufl.MixedFunctionSpace(a.function_space, b.function_space))
    else:
        y = fem.Function(fem.functionspace(square.mesh, basix.ufl.mixed_element([element, element])))
        (a, b), (v, w) = ufl.split(y), ufl.TestFunctions(y.function_space)
    F = (ufl.dot(ufl.grad(a), ufl.grad(v)) + ufl.dot(ufl.grad(b), ufl.grad(w)) - v + 1e-3 * w) * ufl.dx
    time = ocp.TimeGrid(square, 2.0, 2)
    return ocp.Problem(F, None, y, time=time, mass=(a * v + b * w) * ufl.dx, initial=[first, 0])


@pytest.mark.parametrize("is_list", [False, True])
def test_each_part_of_the_state_has_its_range_and_a_missing_series_names_the_others(
    square, is_list, shared_tmp_path
):
    ocp.save_result(result := ocp.solve(ramps(square, is_list)), shared_tmp_path)
    stored = ocp.load_result(WORLD, shared_tmp_path)
    assert stored.state_parts == [
        {"name": "temperature" if is_list else None, "min": pytest.approx(300), "max": pytest.approx(302)},
        {"name": None, "min": pytest.approx(-2e-3), "max": 0},
    ]
    assert "300 to 302" in repr(result) and "300 to 302" in repr(stored)
    assert result.state_range == pytest.approx((-2e-3, 302))
    with pytest.raises(KeyError, match="only state_0, state_1"):
        stored.series["state"]
    with pytest.raises(ocp.InputError, match=r"plot\.field"):
        ocp.plot.solution(stored)
    with pytest.raises(ocp.InputError, match=r"pass series\(t\)"):
        ocp.solve(ramps(square, is_list, stored.series["state_0"]))


def test_one_initial_number_for_several_parts_gets_a_warning(square, caplog):
    ocp.solve(dataclasses.replace(ramps(square, False), initial=300))
    assert warnings(caplog) == ["initial=300 sets every part of the state. A list gives each its own value."]


def cooling(square, reaction=lambda y: y, steps=8, **keywords):
    """y' = u - reaction(y) from 1."""
    V, u = fem.functionspace(square.mesh, ("Lagrange", 1)), ocp.ParameterControl(square, cost=1)
    y, v, time = fem.Function(V), ufl.TestFunction(V), ocp.TimeGrid(square, 1.0, steps)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (reaction(y) - u.function) * v) * ufl.dx
    return ocp.Problem(F, y**2 * ufl.dx, y, u, time=time, mass=y * v * ufl.dx, initial=1, **keywords)


def test_an_unfinished_result_has_the_range_of_all_times(square):
    def stop(step, snapshot):
        raise ocp.StopSolve

    result = ocp.solve(cooling(square), callback=stop)
    assert not result.converged and result.state_range == pytest.approx((np.exp(-1), 1), rel=0.03)
    with pytest.raises(KeyError, match="only a converged result with time has them"):
        result.series["state"]


def test_errors_in_time_name_the_likely_cause(square):
    with pytest.raises(ocp.InputError, match=r"points alone\. For one of x and t give time\.function"):
        ocp.solve(cooling(square, state_upper=lambda x, t: 2 + t + x[0]))
    with pytest.raises(ocp.OcpError, match=r"at the time .*more (time )?steps"):
        ocp.solve(cooling(square, lambda y: 1e3 * y**1.5, steps=6))
    with pytest.raises(ocp.SolverError, match="petsc_options do not suit it"):
        ocp.solve(cooling(square, lambda y: 1e3 * y**5), petsc_options={"snes_max_it": 0})


def test_a_conditional_may_choose_between_parameters(square):
    p, x = ocp.ParameterControl(square, names=["a", "b"], cost=0), ufl.SpatialCoordinate(square.mesh)
    y = fem.Function(V := fem.functionspace(square.mesh, ("DG", 0)))
    F = (y - ufl.conditional(x[0] < 0.5, p["a"], p["b"])) * ufl.TestFunction(V) * ufl.dx
    result = ocp.solve(ocp.Problem(F, (y - x[0]) ** 2 * ufl.dx, y, p))
    assert result.control == pytest.approx([0.25, 0.75])


def heated(square, control, **keywords):
    V = fem.functionspace(square.mesh, ("Lagrange", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - control.function) * v) * ufl.dx
    return ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, control, **keywords)


def test_a_name_without_effect_gets_a_warning(square, caplog):
    result = ocp.solve(heated(square, ocp.DistributedControl(square)))
    assert list(ocp.errors(result, state=0.5, names=["state_l2", "adjoint_l2"])) == ["state_l2"]
    with ocp.ReducedFunctional(result.problem) as j:
        assert j({"control": np.zeros(j.size), "contrl": 1}) == pytest.approx(0.5)
        with pytest.raises(ocp.InputError, match="control 'control', but got only"):
            j({"contrl": np.zeros(j.size)})
    missing, unknown = warnings(caplog)
    assert "No error is measured for adjoint_l2" in missing and "'contrl' names no control" in unknown


def test_a_cost_cannot_be_the_time(square):
    with pytest.raises(ocp.InputError, match="cost must be a number, and cannot follow the time"):
        ocp.DistributedControl(square, cost=ocp.TimeGrid(square, 1.0, 2).t)


@pytest.mark.parametrize("wall", [1.0, 2.0])
def test_experiments_whose_walls_give_a_shared_control_other_energies_get_a_warning(square, caplog, wall):
    V = fem.functionspace(square.mesh, ("Lagrange", 1))
    u, v = ocp.DirichletControl(square, V, on="left", norm="energy"), ufl.TestFunction(V)

    def held_at(value):
        y, dofs = fem.Function(V), fem.locate_dofs_topological(V, 1, square.facets("right"))
        F = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx
        return ocp.Problem(F, 0.5 * y**2 * ufl.dx, y, u, [fem.dirichletbc(value, dofs, V)])

    ocp.solve([held_at(1.0), held_at(wall)])
    assert ["different energies" in warning for warning in warnings(caplog)] == [True] * (wall != 1)


def test_parameters_of_other_magnitudes_get_charts_of_their_own(square):
    p = ocp.ParameterControl(square, names=["D", "Cs", "k"], prior=[1e-12, 4.0, 2.0], cost=1)
    y = fem.Function(V := fem.functionspace(square.mesh, ("Lagrange", 1)))
    F = (y - p["D"] - p["Cs"] - p["k"]) * ufl.TestFunction(V) * ufl.dx
    figure = ocp.plot.control(ocp.solve(ocp.Problem(F, 0.5 * (y - 6 - 1e-12) ** 2 * ufl.dx, y, p)))
    labels = figure and [[tick.get_text() for tick in axes.get_xticklabels()] for axes in figure.axes]
    assert WORLD.bcast(labels) == [["D"], ["Cs", "k"]]
