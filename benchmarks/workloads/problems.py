"""The workloads: problems, meshes, elements and costs as users bring them."""

import tempfile

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import cos, div, dx, grad, inner, pi, sin, sym

import ocp_dolfinx as ocp

comm = MPI.COMM_SELF


def operator(y, v):
    if y.ufl_shape:
        return (2 * inner(sym(grad(y)), sym(grad(v))) + 1.5 * div(y) * div(v)) * dx
    return (inner(grad(y), grad(v)) + y * v) * dx


def tracking(cost, degree=1, kind=ocp.BoundaryControl, bound=0.5, cubic=False, target=None, **keywords):
    def build(domain):
        V = fem.functionspace(domain.mesh, ("Lagrange", degree))
        y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
        control = kind(domain, cost=cost, lower=bound and -bound, upper=bound)
        F = operator(y, v) - control.function * v * control.measure
        wanted = target(x) if target else x[0] * x[1] + sin(3 * x[0])
        return ocp.Problem(
            F + y**3 * v * dx if cubic else F, 0.5 * (y - wanted) ** 2 * dx, y, control, **keywords
        )

    return build


def elastic(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (3,)))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
    control = ocp.BoundaryControl(domain, on="back", cost=1e-2, lower=-0.1, upper=0.1)
    F = operator(y, v) - control.function * inner(ufl.FacetNormal(domain.mesh), v) * control.measure
    clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, domain.facets("left")), V)
    return ocp.Problem(F, 0.5 * (y[2] - 0.05 * sin(5 * x[0])) ** 2 * dx, y, control, [clamp])


def heating(cost, kind, bound, radiation=0, **keywords):
    """The heat equation, with half as many steps as a side has cells."""

    def build(domain):
        V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
        grid = ocp.TimeGrid(domain, end=1.0, steps=2 ** (domain.level - 1))
        control = kind(domain, cost=cost, lower=bound and -bound, upper=bound)
        F = operator(y, v) - control.function * v * control.measure
        F = F + radiation * ((1 + y) ** 4 - 1) * v * ufl.ds if radiation else F
        J = 0.5 * (y - sin(pi * grid.t / 2) * waves(x)) ** 2 * dx
        return ocp.Problem(F, J, y, control, time=grid, mass=y * v * dx, initial=0, **keywords)

    return build


def bitten_cube(n):
    with tempfile.TemporaryDirectory() as folder, open(f"{folder}/cube.geo", "w") as script:
        script.write(
            'SetFactory("OpenCASCADE"); Box(1) = {0,0,0,1,1,1}; Sphere(2) = {1,1,1,0.6};\n'
            "BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};\n"
            f"Mesh.MeshSizeMax = 1/{n}; Mesh.Algorithm3D = 10;\n"
        )
        script.flush()
        return ocp.mesh.read(comm, script.name)


def waves(x):
    return cos(pi * x[0]) * cos(2 * pi * x[1])


def graded_lshape(level):
    return ocp.mesh.lshape(comm, level, 0.5)


def bisected_lshape(level):
    return ocp.mesh.lshape(comm, level, 0.5, method="bisection")


def box(level):
    return ocp.mesh.box(comm, level)


def rectangle(level):
    return ocp.mesh.rectangle(comm, level)


def dolfinx_square(n):
    return ocp.mesh.as_domain(mesh.create_unit_square(comm, n, n))


WORKLOADS = {  # What builds the problem on a domain, and what makes the domain of a size.
    "quadratic": (tracking(1e-2, 2), graded_lshape),
    "bisection": (tracking(1e-2), bisected_lshape),
    "elastic": (elastic, box),
    "quadratic-3d": (tracking(1e-2, 2), box),
    "own-3d": (tracking(1e-4), bitten_cube),
    "own-2d": (tracking(1e-4), dolfinx_square),
    "semilinear": (tracking(1e-6, cubic=True), graded_lshape),
    "state-bounds": (tracking(1e-4, 1, ocp.DistributedControl, None, state_upper=0.8), rectangle),
    "nearly-reached": (tracking(1e-8, 1, ocp.DistributedControl, 30, target=waves), rectangle),
    "state-bounds-3d": (tracking(1e-4, 1, ocp.DistributedControl, None, state_upper=0.8), box),
    "nearly-reached-3d": (tracking(1e-8, 1, ocp.DistributedControl, 30, target=waves), box),
    "heat-radiation": (heating(1e-4, ocp.BoundaryControl, 5, radiation=0.5), rectangle),
    "heat-nearly-reached": (heating(1e-8, ocp.DistributedControl, 30), rectangle),
    "heat-state-bounds": (heating(1e-4, ocp.DistributedControl, None, state_upper=0.5), rectangle),
}
