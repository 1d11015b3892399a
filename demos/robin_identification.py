"""Recovering a Robin coefficient from its state (Winkler 2020, Section 6, with the flux 1).

The piecewise constant control converges at order 1, and the postprocessed one at order 2.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import ocp_dolfinx as ocp


def build(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, target, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(domain.mesh)

    def equation(y, coefficient):
        return (dot(grad(y), grad(v)) + y * v) * dx + (coefficient * y - 1) * v * domain.ds()

    true = ufl.conditional(x[0] < 1e-12, ufl.max_value(-0.01, 1 - 30 * (x[1] - 0.5) ** 2), -0.01)
    ocp.solve(ocp.Problem(equation(target, true), None, target, None))

    control = ocp.BoundaryControl(domain, cost=0.01, lower=0)
    return ocp.Problem(equation(y, control.function), 0.5 * (y - target) ** 2 * dx, y, control)


domain = ocp.mesh.rectangle(MPI.COMM_WORLD)
study = ocp.study(build, domain, range(3, 6), reference_level=7, names=["control_l2", "postprocessed_l2"])
if MPI.COMM_WORLD.rank == 0:
    print(study)
