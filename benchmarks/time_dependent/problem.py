"""Neumann control of the heat equation on the graded L-shape, for times from 0 to 1.

minimise ½∫‖y - target‖² + cost/2 ∫‖u‖²
with  ∂y/∂t - Δy = 0,  ∂y/∂n = u,  y(0) = 0,  |u| ≤ bound
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp

COST, BOUND = 1e-2, 0.5
# On one rank, PETSc's own factors solve faster than MUMPS's, and its LU faster than its Cholesky.
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
FINE_DX = ufl.dx(degree=6)


def lshape(level):
    return ocp.mesh.lshape(MPI.COMM_SELF, level, grading=0.5)


def target(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return x[0] * x[1] + ufl.sin(3 * x[0])


def stiffness(y, v):
    return ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx


def build(domain, steps, in_time_only=False, **grid):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    kind = ocp.ParameterControl if in_time_only else ocp.BoundaryControl
    control = kind(domain, cost=COST, lower=-BOUND, upper=BOUND)
    F = stiffness(y, v) - control.function * v * (ufl.ds if in_time_only else control.measure)
    J = 0.5 * (y - target(domain.mesh)) ** 2 * FINE_DX
    return ocp.Problem(F, J, y, control, time=ocp.TimeGrid(domain, 1.0, steps, **grid), mass=y * v * ufl.dx)


def facet_lengths(space):
    return fem.assemble_vector(fem.form(ufl.TestFunction(space) * ufl.dx)).array


def relative_error(rows, reference, lengths):
    """In L², of controls with a row for each step."""
    return float(np.sqrt(((rows - reference) ** 2 @ lengths).sum() / (reference**2 @ lengths).sum()))
