"""Problems with time as an engineer states them: a steel plate, in SI units."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp

LENGTH, HEIGHT, CAPACITY, CONDUCTIVITY, COLD, END, STEPS = 0.1, 0.05, 3.6e6, 50.0, 293.0, 600.0, 4


def heated_plate(rate, unit=1.0, **keywords):
    """A source u(t) shall warm it by `rate` kelvin a second. The time counts in `unit` seconds."""
    domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=1, corners=[[0, 0], [LENGTH, HEIGHT]])
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v = fem.Function(space), ufl.TestFunction(space)
    time, source = ocp.TimeGrid(domain, END / unit, STEPS), ocp.ParameterControl(domain, (), **keywords)
    capacity, slope = (fem.Constant(domain.mesh, value) for value in (CAPACITY / unit, rate * unit))
    F = (CONDUCTIVITY * ufl.dot(ufl.grad(y), ufl.grad(v)) - source.function * v) * ufl.dx
    J = 0.5 * (y - COLD - slope * time.t) ** 2 * ufl.dx
    return ocp.Problem(F, J, y, source, time=time, mass=capacity * y * v * ufl.dx, initial=COLD)


@pytest.mark.parallel
@pytest.mark.parametrize(("unit", "upper"), [(1.0, np.inf), (3600.0, 1e6), (1.0, 2e5)])
def test_parameter_in_time_without_a_cost_meets_the_energy_balance(unit, upper):
    result = ocp.solve(heated_plate(0.1, unit, cost=0, upper=upper))
    np.testing.assert_allclose(result.control.values, min(0.1 * CAPACITY, upper), rtol=1e-5)
