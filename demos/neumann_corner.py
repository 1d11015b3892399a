"""Neumann control of a semilinear equation on the L-shape (Pfefferer 2014, Example 4.60).

The reentrant corner slows the postprocessed control to order 7/6. Grading restores order 2.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl import dot, grad

import ocp_dolfinx as ocp


def exact(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    r, phi = (
        ufl.sqrt(dot(x, x)),
        ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * ufl.pi / 4,
    )  # cut outside the domain
    s = r ** (2 / 3) * ufl.cos(2 / 3 * phi)
    return {"state": s, "adjoint": -s, "control": ufl.max_value(-0.5, ufl.min_value(s, 0.5))}


def build(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v, n = fem.Function(V), ufl.TestFunction(V), ufl.FacetNormal(domain.mesh)
    dx, ds = ufl.dx(degree=4), ufl.ds(degree=6)
    control = ocp.BoundaryControl(domain, cost=1, lower=-0.5, upper=0.5)
    s, _, best = exact(domain).values()

    F = (dot(grad(y), grad(v)) + (y + y**3 - s - s**3) * v) * dx - (dot(grad(s), n) - best) * v * ds
    F -= control.function * v * control.measure
    J = 0.5 * (y - 2 * s - 3 * s**3) ** 2 * dx - dot(grad(s), n) * y * ds
    return ocp.Problem(F, J, y, control)


for grading in (1, 0.5):
    domain = ocp.mesh.lshape(MPI.COMM_WORLD, grading=grading)
    study = ocp.study(build, domain, range(3, 6), exact=exact, names=["state_l2", "postprocessed_l2"])
    if MPI.COMM_WORLD.rank == 0:
        print(f"grading {grading}\n{study}")
