"""Flows in Taylor-Hood elements. All numbers are constants, so that the tests share their compiled forms."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

import ocp_dolfinx as ocp


def lid(x):
    """The top moves with speed one, and its corners rest."""
    top = (x[1] > 1 - 1e-9) & (x[0] > 1e-9) & (x[0] < 1 - 1e-9)
    return np.array([1.0 * top, 0 * x[0]])


class Flow:
    """`inertia v - div(viscosity c^x₁ ∇v) + ∇p = 0` and `sign div v + softness p = 0`, for a contrast c."""

    def __init__(self, domain, viscosity=1, contrast=1, inertia=0, softness=0, sign=-1):
        self.domain, mesh = ocp.mesh.as_domain(domain), ocp.mesh.as_domain(domain).mesh
        self.dim, cell = mesh.topology.dim, mesh.basix_cell()
        parts = [basix.ufl.element("P", cell, 2, shape=(self.dim,)), basix.ufl.element("P", cell, 1)]
        self.space = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        self.y, self.x = fem.Function(self.space), ufl.SpatialCoordinate(mesh)
        (self.v, self.p), (self.w, self.q) = (v, p), (w, q) = ufl.split(self.y), ufl.TestFunctions(self.space)
        nu = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        nu.interpolate(lambda x: viscosity * contrast ** x[0])
        inertia, softness, sign = (self.constant(number) for number in (inertia, softness, sign))
        momentum = nu * inner(grad(v), grad(w)) + inertia * dot(v, w) - p * div(w)
        self.F = (momentum + (sign * div(v) + softness * p) * q) * dx
        self.convection = dot(grad(v) * v, w) * dx

    def constant(self, value):
        return fem.Constant(self.domain.mesh, np.array(value, dtype=float))

    def velocity(self, values=None):
        function = fem.Function(self.space.sub(0).collapse()[0])
        if values is not None:
            function.interpolate(values)
        return function

    def wall(self, values=None, on=None):
        given = self.velocity(values)
        spaces, facets = (self.space.sub(0), given.function_space), self.domain.facets(on)
        return fem.dirichletbc(given, fem.locate_dofs_topological(spaces, self.dim - 1, facets), spaces[0])

    def integral(self, integrand):
        return self.domain.mesh.comm.allreduce(fem.assemble_scalar(fem.form(integrand * dx)))


def square(level, size=1.0):
    return ocp.mesh.rectangle(MPI.COMM_WORLD, level, corners=[(0, 0), (size, size)])
