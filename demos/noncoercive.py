"""Neumann control of a non-coercive equation (Apel, Mateos and Rösch 2024, Section 6, with the cost 1).

The operator is neither symmetric nor positive. The control converges at order 1 without any grading.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl import div, dot, grad

import ocp_dolfinx as ocp


def exact(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    r, phi = ufl.sqrt(dot(x, x)), ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * ufl.pi / 4
    s = r ** (2 / 3) * ufl.cos(2 / 3 * phi)
    return {"state": s, "control": s}


def build(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    dx, ds = ufl.dx(degree=6), ufl.ds(degree=6)
    control = ocp.BoundaryControl(domain, cost=1)
    s, a = exact(domain)["state"], dot(x, x) ** (-1.25 / 2)
    b = 6 * a * x

    F = (dot(grad(y), grad(v)) + (dot(b, grad(y - s)) + a * (y - s)) * v) * dx
    F -= (dot(grad(s), n) - s) * v * ds + control.function * v * control.measure
    J = 0.5 * (y - s + div(s * b) - a * s) ** 2 * dx - dot(grad(s) + s * b, n) * y * ds
    return ocp.Problem(F, J, y, control)


study = ocp.study(build, ocp.mesh.lshape(MPI.COMM_WORLD), range(3, 6), exact=exact, names=["control_l2"])
if MPI.COMM_WORLD.rank == 0:
    print(study)
