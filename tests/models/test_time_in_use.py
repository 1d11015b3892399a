"""Problems with time as an engineer states them: a steel plate, in SI units."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp

LENGTH, HEIGHT, CAPACITY, CONDUCTIVITY, COLD, END, STEPS = 0.1, 0.05, 3.6e6, 50.0, 293.0, 600.0, 4


def heated_plate(rate, unit=1.0, steps=STEPS, is_final=False, **keywords):
    """A source u(t) shall warm it by `rate` kelvin a second. The time counts in `unit` seconds."""
    domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=1, corners=[[0, 0], [LENGTH, HEIGHT]])
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v = fem.Function(space), ufl.TestFunction(space)
    time, source = ocp.TimeGrid(domain, END / unit, steps), ocp.ParameterControl(domain, (), **keywords)
    capacity, slope = (fem.Constant(domain.mesh, value) for value in (CAPACITY / unit, rate * unit))
    F = (CONDUCTIVITY * ufl.dot(ufl.grad(y), ufl.grad(v)) - source.function * v) * ufl.dx
    J = 0.5 * (y - COLD - slope * time.t) ** 2 * ufl.dx
    running, final = (None, J) if is_final else (J, None)
    mass = capacity * y * v * ufl.dx
    return ocp.Problem(F, running, y, source, time=time, mass=mass, initial=COLD, final=final)


@pytest.mark.parallel
@pytest.mark.parametrize(("unit", "upper"), [(1.0, np.inf), (3600.0, 1e6), (1.0, 2e5)])
def test_parameter_in_time_without_a_cost_meets_the_energy_balance(unit, upper):
    result = ocp.solve(heated_plate(0.1, unit, cost=0, upper=upper))
    np.testing.assert_allclose(result.control.values, min(0.1 * CAPACITY, upper), rtol=1e-5)


@pytest.mark.parametrize("steps", [pytest.param(2, marks=pytest.mark.parallel), 20])
def test_final_target_fixes_the_energy_but_not_its_course_in_time(steps):
    with pytest.raises(ocp.ConvergenceError, match=r"does not determine control\(t\), which.*time_smoothing"):
        ocp.solve(heated_plate(0.1, steps=steps, is_final=True, cost=0))
    result = ocp.solve(heated_plate(0.1, steps=steps, is_final=True, cost=0, time_smoothing=1e-9))
    np.testing.assert_allclose(result.control.values, 0.1 * CAPACITY, rtol=1e-5)


def test_bounds_that_cross_only_after_the_middle_of_the_last_step_keep_the_result():
    problem = heated_plate(0.1, cost=0, lower=0)
    problem.control.upper = 1e5 * (0.95 - problem.time.t / END)
    control = ocp.solve(problem).control
    np.testing.assert_allclose(control.values, 1e5 * (0.95 - control.times / END))


@pytest.mark.parallel
def test_a_field_that_grows_exponentially_with_another_takes_long_steps():
    """The lethality of a heat treatment. After another control, the value is that of a fresh start."""
    can = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2, corners=[[0, 0], [0.02, 0.02]])
    W = fem.functionspace(
        can.mesh, basix.ufl.mixed_element([basix.ufl.element("Lagrange", "triangle", 1)] * 2)
    )

    def treated(bath):
        y, (v, w) = fem.Function(W), ufl.TestFunctions(W)
        T, lethality = ufl.split(y)
        F = 0.6 * ufl.dot(ufl.grad(T), ufl.grad(v)) * ufl.dx + 500 * (T - bath.function) * v * ufl.ds
        F -= 10 ** ((T - 70) / 7) / 60 * w * ufl.dx(degree=4)
        time, mass = (
            ocp.TimeGrid(can, 2400.0, 8, scheme="crank-nicolson"),
            (4e6 * T * v + lethality * w) * ufl.dx,
        )
        return ocp.Problem(F, None, y, bath, time=time, mass=mass, initial=[20, 0], final=lethality * ufl.dx)

    def values(temperatures):
        with ocp.ReducedFunctional(treated(ocp.ParameterControl(can, cost=0, steady=True))) as j:
            return [j([temperature]) for temperature in temperatures]

    assert values([60.0, 90.0])[1] == pytest.approx(values([90.0])[0], rel=1e-7)
