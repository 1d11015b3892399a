"""The six problems in legacy FEniCS."""

from dataclasses import dataclass

import cases
import fenics
import numpy as np
from fenics import div, dot, dx, grad, inner


@dataclass
class Forms:
    """`residual(y, u, v, last)` is that of one state, after the `last` one. There is a target for each."""

    state_space: fenics.FunctionSpace
    control_space: fenics.FunctionSpace
    residual: object
    targets: list
    bcs: list
    is_linear: bool = True
    smoothing: float = 0.0
    prior: float = 0.0

    def observed(self, y):
        """Of a flow the velocity."""
        return fenics.as_vector([y[0], y[1]]) if y.ufl_shape else y


def nodal(space, values):
    """A scalar function, or the velocity of a mixed one."""
    function, x = fenics.Function(space), space.tabulate_dof_coordinates().T
    found = values(x)
    if found.ndim > 1:
        parts, found = found, np.zeros(space.dim())
        for index, part in enumerate(parts):
            dofs = space.sub(0).sub(index).dofmap().dofs()
            found[dofs] = part[dofs]
    function.vector()[:] = found
    return function


def forms_of(name, count):
    mesh = fenics.UnitSquareMesh(count, count)
    if name == "stokes":
        return _stokes(mesh)
    V = fenics.FunctionSpace(mesh, "P", 1)
    bcs, step = [fenics.DirichletBC(V, 0.0, "on_boundary")], 1 / cases.STEPS

    def source(y, u, v, last):
        return dot(grad(y), grad(v)) * dx - u * v * dx

    def cubic(y, u, v, last):
        return source(y, u, v, last) + cases.CUBIC * y**3 * v * dx(degree=4)

    def heat(y, u, v, last):
        return source(y, u, v, last) + (y - last) / step * v * dx

    def coefficient(y, u, v, last):
        return fenics.exp(u) * dot(grad(y), grad(v)) * dx(degree=2) - v * dx

    if name == "heat":
        times = step * np.arange(1, cases.STEPS + 1)
        return Forms(V, V, heat, [nodal(V, lambda x, t=t: cases.circling_spot(x, t)) for t in times], bcs)
    if name == "coef":
        return Forms(V, V, coefficient, [nodal(V, cases.noisy_hill)], bcs, True, cases.SMOOTHING, cases.PRIOR)
    residual = cubic if name == "cubic" else source
    return Forms(
        V, fenics.FunctionSpace(mesh, "DG", 0), residual, [nodal(V, cases.waves)], bcs, name != "cubic"
    )


def _stokes(mesh):
    cell = mesh.ufl_cell()
    W = fenics.FunctionSpace(mesh, fenics.VectorElement("P", cell, 2) * fenics.FiniteElement("P", cell, 1))
    lid = fenics.Expression(("4 * x[0] * (1 - x[0]) * (x[1] > 1 - 1e-9)", "0"), degree=2)
    bcs = [
        fenics.DirichletBC(W.sub(0), lid, "on_boundary"),
        fenics.DirichletBC(W.sub(1), 0.0, "x[0] + x[1] < 1e-9", "pointwise"),
    ]

    def residual(y, u, test, last):
        (v, p), (w, q) = fenics.split(y), fenics.split(test)
        return (inner(grad(v), grad(w)) - p * div(w) - div(v) * q - dot(u, w)) * dx

    return Forms(W, fenics.VectorFunctionSpace(mesh, "P", 1), residual, [nodal(W, cases.swirl)], bcs)
