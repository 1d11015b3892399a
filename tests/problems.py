"""Problems in UFL that several test files share."""

from mpi4py import MPI

import ufl
from dolfinx import fem

import ocp_dolfinx as ocp


def unknowns(domain, degree=1):
    space = fem.functionspace(domain.mesh, ("Lagrange", degree))
    return fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain.mesh)


def tracking(domain, kind="neumann", cubic=False, degree=1, **control_options):
    """The problem on which the textbook active-set loop cycles, and its relatives."""
    y, v, x = unknowns(domain, degree)
    options = {"cost": 0.1, "lower": 0.1 if kind == "robin" else -0.5, "upper": 2 if kind == "robin" else 0.5}
    control_class = ocp.DistributedControl if kind == "distributed" else ocp.BoundaryControl
    control = control_class(domain, **options | control_options)
    u = control.function
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y + y**3 if cubic else y) * v) * ufl.dx
    F += (u * y - 1 if kind == "robin" else -u) * v * control.measure
    J = 0.5 * (y - x[0] * x[1] - ufl.sin(3 * x[0]) - (kind == "robin")) ** 2 * ufl.dx
    return ocp.Problem(F, J, y, control)


def lshape(level, grading=0.5, comm=MPI.COMM_WORLD):
    return ocp.mesh.lshape(comm, level=level, grading=grading)


def state_iterations(domain):
    """The Krylov iterations of one state equation."""
    y, v, x = unknowns(domain)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx - x[0] * v * ufl.ds
    return ocp.solve(ocp.Problem(F, None, y), domain).iterations["linear"]
