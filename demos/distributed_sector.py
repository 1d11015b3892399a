"""Distributed control on a sector, in the maximum norm (Apel, Rösch and Sirch 2008, with the cost 1).

Order 2 in this norm needs a grading below 1/3. A uniform mesh gives order 2/3.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl import div, dot, grad

import ocp_dolfinx as ocp

cost, lower, upper = 1.0, -0.3, 1.0


def exact(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    r, phi = ufl.sqrt(dot(x, x)), ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * ufl.pi / 4
    w = (r ** (2 / 3) - r**2.5) * ufl.sin(2 / 3 * phi)
    return {"state": w, "adjoint": cost * w, "control": ufl.max_value(lower, ufl.min_value(-w, upper))}


def build(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v, dx = fem.Function(V), ufl.TestFunction(V), ufl.dx(degree=4)
    control = ocp.DistributedControl(domain, cost=cost, lower=lower, upper=upper)
    w, p, best = exact(domain).values()

    F = (dot(grad(y), grad(v)) + (div(grad(w)) + best) * v) * dx - control.function * v * control.measure
    J = 0.5 * (y - w - div(grad(p))) ** 2 * dx
    boundary = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, domain.facets()), V)
    return ocp.Problem(F, J, y, control, bcs=[boundary])


for grading in (1, 0.3):
    domain = ocp.mesh.sector(MPI.COMM_WORLD, 3 * ufl.pi / 2, grading=grading, radius=1)
    study = ocp.study(build, domain, range(3, 6), exact=exact, names=["postprocessed_max"])
    if MPI.COMM_WORLD.rank == 0:
        print(f"grading {grading}\n{study}")
