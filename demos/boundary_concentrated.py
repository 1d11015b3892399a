"""Boundary-concentrated hp elements (Beuchler, Hofer, Wachsmuth and Wurst 2015, Example 1).

The control converges at order 2 in the mesh size at the boundary, while the unknowns grow like 1/h.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl import div, dot, grad

import ocp_dolfinx as ocp


def exact(domain):
    x1, x2 = ufl.SpatialCoordinate(domain.mesh)
    w, p = (4 * x1 * x2 + 2 * x1 * x2**2) * ufl.exp(x1 + x2), -x1 * x2**2 * ufl.exp(x1 + x2)
    return {"state": w, "adjoint": p, "control": ufl.max_value(1, ufl.min_value(-p, 6))}


def build(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v, n = fem.Function(V), ufl.TestFunction(V), ufl.FacetNormal(domain.mesh)
    control = ocp.BoundaryControl(domain, on=["right", "top"], lower=1, upper=6, discretization="variational")
    dx, ds = ufl.dx(degree=6), control.measure(degree=6)
    w, p, best = exact(domain).values()

    F = (dot(grad(y), grad(v)) + div(grad(w)) * v) * dx - (control.function + dot(grad(w), n) - best) * v * ds
    J = 0.5 * (y - w - div(grad(p))) ** 2 * dx + dot(grad(p), n) * y * ds
    fixed = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, domain.facets(["left", "bottom"])), V)
    return ocp.Problem(F, J, y, control, bcs=[fixed], elements=ocp.HpElements())


domain = ocp.mesh.concentrated(ocp.mesh.rectangle(MPI.COMM_WORLD), level=4)
study = ocp.study(build, domain, range(4, 7), exact=exact, names=["control_l2"])
if MPI.COMM_WORLD.rank == 0:
    print(study)
