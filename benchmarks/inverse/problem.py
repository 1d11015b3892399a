"""The coefficient problem of hIPPYlib's deterministic tutorial, with linear elements and with bounds.

    minimise  ½‖y - measured‖² + SMOOTHING/2 ‖∇m‖²,   -div(exp(m) ∇y) = 1,   y = 0 on the boundary

The true exp(m) is 2 in a disc and 9 around it, and those are its bounds. The noise is 5% of the largest y.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp

SMOOTHING, NOISE = 1e-8, 0.05
START = LOWER = np.log(2)
UPPER = np.log(9)


def discretize(level):
    """The domain, the space of y and of m, and its dofs on the boundary."""
    domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    return domain, space, fem.locate_dofs_topological(space, 1, domain.facets())


def diffusion(m, y, v):
    return ufl.exp(m) * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx(degree=2)


def measurements(space, boundary):
    m, y, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    m.interpolate(lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) > 0.2, UPPER, LOWER))
    ocp.solve(
        ocp.Problem(diffusion(m, y, v) - v * ufl.dx, None, y, bcs=[fem.dirichletbc(0.0, boundary, space)])
    )
    noise = np.random.default_rng(0).normal(0, NOISE * y.x.array.max(), len(y.x.array))
    noise[boundary] = 0
    return y.x.array + noise
