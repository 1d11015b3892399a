"""A model file for the command line: hold the top of a steel plate at one temperature, in SI units.

A heat flux 0 ≤ u ≤ max_flux enters from below, and all other faces radiate to the room:

    minimise ½‖T - target‖² on the top + cost/2 ‖u‖²  with  -div(k grad T) = 0

    ocp-dolfinx solve demos/heater_model.py --set target=650 --output run
    mpirun -n 2 ocp-dolfinx study demos/heater_model.py --levels 1:3 --reference-level 4
"""

import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import ocp_dolfinx as ocp

STEFAN_BOLTZMANN = 5.670374419e-8  # W / (m² K⁴)
ROOM = 293.0  # K


def domain(comm, level=3, width=0.1, thickness=0.02):
    return ocp.mesh.box(comm, level, corners=[(0, 0, 0), (width, width, thickness)])


def build(domain, target=600.0, conductivity=15.0, emissivity=0.8, max_flux=2e4, cost=1e-9):
    # Constants let all values of the parameters share one compiled form.
    wanted, k, epsilon = (fem.Constant(domain.mesh, value) for value in (target, conductivity, emissivity))
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    T, v = fem.Function(V), ufl.TestFunction(V)
    T.x.array[:] = target  # the start of Newton's method

    # "front" and "back" are the faces at the lowest and the highest x₃.
    heater = ocp.BoundaryControl(domain, on="front", cost=cost, lower=0, upper=max_flux)
    radiating = domain.ds(["left", "right", "bottom", "top", "back"])
    F = k * dot(grad(T), grad(v)) * dx - heater.function * v * heater.measure
    F += epsilon * STEFAN_BOLTZMANN * (T**4 - ROOM**4) * v * radiating
    J = 0.5 * (T - wanted) ** 2 * domain.ds("back")
    return ocp.Problem(F, J, T, heater)
