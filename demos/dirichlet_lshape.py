"""Dirichlet control on the L-shape: the control vanishes at convex corners and has a pole at the other.

    minimise ½‖y - 1‖² + ½‖u‖²  with  -Δy = 0,  y = u on the boundary

The pole is r^(-1/3), and a mesh that is graded for it restores the order 1. An upper bound cuts it off.
The demo writes the pictures dirichlet-lshape.png and dirichlet-bounded.png.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import ocp_dolfinx as ocp


def build(domain, upper=None):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    control = ocp.DirichletControl(domain, V, cost=1, upper=upper)

    F = dot(grad(y), grad(v)) * dx
    J = 0.5 * (y - 1) ** 2 * dx
    return ocp.Problem(F, J, y, control)


domain = ocp.mesh.lshape(MPI.COMM_WORLD, level=5, grading="auto", norm="flux")
free = ocp.solve(build(domain))
bounded = ocp.solve(build(domain, upper=0.3))

ocp.plot.control(free, "dirichlet-lshape.png")
ocp.plot.solution(bounded, "dirichlet-bounded.png")
if MPI.COMM_WORLD.rank == 0:
    print(f"objective {free.objective:.6f} without the bound, and {bounded.objective:.6f} with it")
