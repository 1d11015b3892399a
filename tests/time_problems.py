"""Problems with time that have exact solutions, and their errors.

The first is after Meidner and Vexler. The others are examples of DOpElib (OPT/InstatPDE, 3 and 1).
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from problems import unknowns
from ufl import dx, exp, pi, sin

import ocp_dolfinx as ocp


def square(cells, side=1.0, comm=MPI.COMM_WORLD):
    return ocp.mesh.as_domain(mesh.create_rectangle(comm, [[0, 0], [side, side]], [cells, cells]))


def cold_walls(domain, y):
    return [
        fem.dirichletbc(
            0.0, fem.locate_dofs_topological(y.function_space, 1, domain.facets()), y.function_space
        )
    ]


def stiffness(y, v):
    return ufl.dot(ufl.grad(y), ufl.grad(v)) * dx


def bounded_heating(domain, steps, degree=1, discretization="constant", **grid):
    """Gives the problem, and the exact control and state as expressions in its `t`."""
    (y, v, x), time = unknowns(domain, degree), ocp.TimeGrid(domain, 0.1, steps, **grid)
    a, shape = -(5**0.5), sin(pi * x[0]) * sin(pi * x[1])
    w, last = exp(a * pi**2 * time.t) * shape, np.exp(a * np.pi**2 * 0.1) * shape
    u = ufl.max_value(ufl.min_value(-(pi**4) * (w - last), -1), -70)
    control = ocp.DistributedControl(
        domain, cost=np.pi**-4, lower=-70, upper=-1, discretization=discretization
    )
    F = stiffness(y, v) - control.function * v * dx + (pi**4 * w + u) * v * dx(degree=8)
    J = 0.5 * (y - pi**2 * (a**2 - 5) * w / (2 + a) - 2 * pi**2 * last) ** 2 * dx(degree=6)
    state = -(pi**2) * w / (2 + a)
    return (
        ocp.Problem(F, J, y, control, cold_walls(domain, y), time=time, mass=y * v * dx, initial=state),
        u,
        state,
    )


def dimmer(domain, steps, degree=3, **grid):
    """A control in time only, u = 1 - t."""
    (y, v, x), time = unknowns(domain, degree), ocp.TimeGrid(domain, 1.0, steps, **grid)
    t, s, control = time.t, sin(x[0]) * sin(x[1]), ocp.ParameterControl(domain, cost=1)
    g = (3 - 2 * t - 3 * exp(-2 * t)) / 4
    F = stiffness(y, v) - control.function * s * v * dx(degree=8)
    J = 0.5 * (y - (g + 4 / pi**2 + 8 * (1 - t) / pi**2) * s) ** 2 * dx(degree=8)
    return ocp.Problem(F, J, y, control, cold_walls(domain, y), time=time, mass=y * v * dx)


def initial_value(domain, steps, degree=3, **grid):
    """Gives the problem, and the exact control."""
    (y, v, x), time = unknowns(domain, degree), ocp.TimeGrid(domain, 1.0, steps, **grid)
    t, s = time.t, sin(x[0]) * sin(x[1])
    E, control = exp(t - t**2), ocp.InitialControl(domain, y.function_space, cost=1, prior=s)
    control.function.x.array[:] = 0
    F = stiffness(y, v) + y**2 * v * dx - ((3 - 2 * t) * E * s + E**2 * s**2) * v * dx(degree=8)
    final = 0.5 * (y - s) ** 2 * dx(degree=8)
    return ocp.Problem(F, None, y, control, cold_walls(domain, y), time=time, mass=y * v * dx, final=final), s


def heating(domain, steps=8, grid=None, **keywords):
    """Neumann control of the heat equation, with active bounds."""
    (y, v, x), time = unknowns(domain), ocp.TimeGrid(domain, 1.0, steps, **grid or {})
    control = ocp.BoundaryControl(domain, **{"cost": 1e-2, "lower": -0.5, "upper": 0.5} | keywords)
    F = stiffness(y, v) - control.function * v * control.measure
    J = 0.5 * (y - x[0] * x[1] - sin(3 * x[0])) ** 2 * dx(degree=6)
    return ocp.Problem(F, J, y, control, time=time, mass=y * v * dx)


SLAB_TIMES = [0, 10, 20, 40, 60, 100, 150, 225, 300, 400, 550, 750, 1000, 1300]


def slab(cap=None, rate=None, times=SLAB_TIMES, **grid):
    """A steel slab with a heater on each face, which radiates. All is in SI units."""
    thickness = 0.04
    domain = mesh.create_interval(MPI.COMM_WORLD, 8, [0, thickness])
    y, v, x = unknowns(ocp.mesh.as_domain(domain))
    limits = {"rate": (-rate, rate), "previous": 0} if rate else {}
    heaters = ocp.ParameterControl(domain, (2,), cost=1e-8, lower=0, upper=[1.5e5, 6e4], name="q", **limits)
    flux = heaters.function[0] * (1 - x[0] / thickness) + heaters.function[1] * x[0] / thickness
    F = 30 * stiffness(y, v) - (flux - 0.8 * 5.67e-8 * (y**4 - 300.0**4)) * v * ufl.ds
    time, initial = ocp.TimeGrid(domain, times=times, scheme="euler", **grid), y.copy()
    initial.x.array[:] = 300
    J = (y - 900) ** 2 / (2 * thickness) * dx
    return ocp.Problem(F, J, y, heaters, time=time, mass=3.9e6 * y * v * dx, initial=initial, state_upper=cap)


def heated_block(time, source):
    """An insulated body, for which y' = source."""
    y, v, _ = unknowns(time.domain)
    return ocp.Problem(stiffness(y, v) - source * v * dx, None, y, time=time, mass=y * v * dx)
