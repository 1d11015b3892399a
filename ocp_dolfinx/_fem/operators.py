"""Forms as functions of a `Point`. A matrix is assembled again only for other vectors."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._interfaces import Point, SecondDerivatives
from ocp_dolfinx._linalg.matrices import Values, multiply_sum, total
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.integrals import derivative


class Variables:
    """The functions that stand for a point's vectors in forms; without `u`, the control is data.

    They are written just before each assembly, so nothing depends on what they held before.
    """

    def __init__(self, assembler: Assembler, u: fem.Function = None) -> None:
        self.assembler, self.y, self.u, self.p = assembler, assembler.problem.y, u, assembler.adjoint
        self._functions = {"state": self.y, "control": u, "adjoint": self.p}

    def names_in(self, form: ufl.Form) -> list[str]:
        used = form.coefficients()
        return [name for name, function in self._functions.items() if any(function is f for f in used)]

    def write(self, point: Point, names: list[str]) -> None:
        for name in names:
            self.assembler.write(self._functions[name], getattr(point, name))


class Assembled:
    """A functional or a linear form, assembled on each call."""

    def __init__(self, variables: Variables, form: ufl.Form) -> None:
        self._variables, self._names = variables, variables.names_in(form)
        self._assemble: Any = None
        if not form.empty():
            self._assemble = (variables.assembler.vector if form.arguments() else variables.assembler.scalar)(
                form
            )

    def __call__(self, point: Point) -> Values:
        if self._assemble is None:
            return 0.0
        self._variables.write(point, self._names)
        return self._assemble()


class Matrix:
    """A bilinear form."""

    def __init__(self, variables: Variables, form: ufl.Form) -> None:
        self._variables, self._names = variables, variables.names_in(form)
        self._assemble = None if form.empty() else variables.assembler.matrix(form)
        self._matrices: list[PETSc.Mat] = []
        self._vectors: list[np.ndarray] | None = None

    def is_current(self, point: Point) -> bool:
        known = self._vectors
        return known is not None and all(
            getattr(point, name) is old for name, old in zip(self._names, known, strict=True)
        )

    def at(self, point: Point) -> list[PETSc.Mat]:
        """The matrix, or none if the form vanishes. It is overwritten by a call with another point."""
        if not self.is_current(point):
            self._variables.write(point, self._names)
            self._matrices = [self._assemble()] if self._assemble else []
            self._vectors = [getattr(point, name) for name in self._names]
        return self._matrices


class Curvature:
    """The second derivatives of a functional in state and control."""

    def __init__(self, variables: Variables, functional: ufl.Form) -> None:
        y, u = variables.y, variables.u
        pairs = ((y, y), (y, u), (u, u))
        self._blocks = [Matrix(variables, derivative(derivative(functional, a), b)) for a, b in pairs]

    def at(self, point: Point) -> SecondDerivatives:
        return SecondDerivatives(*(block.at(point) for block in self._blocks))


class AffineVector:
    """A linear form that is affine in state and control: assembled once, then evaluated by products.

    `by_state` and `by_control` list its matrices. `origin` is what an error message calls it.
    """

    def __init__(self, variables: Variables, form: ufl.Form, origin: str) -> None:
        nowhere = Point(np.zeros(0), np.zeros(0))
        self.by_state = Matrix(variables, derivative(form, variables.y)).at(nowhere)
        self.by_control = Matrix(variables, derivative(form, variables.u)).at(nowhere)
        zeros = {f: ufl.zero(*f.ufl_shape) for f in (variables.y, variables.u) if f is not None}
        self._offset = Assembled(variables, form if form.empty() else ufl.replace(form, zeros))(nowhere)
        norms = [matrix.norm(PETSc.NormType.FROBENIUS) for matrix in self.by_state + self.by_control]
        if (
            anywhere(variables.assembler.comm, not np.isfinite(self._offset).all())
            or not np.isfinite(norms).all()
        ):
            raise InputError(f"the data of {origin} are not finite: NaN or infinite somewhere")

    def __call__(self, point: Point) -> Values:
        products = multiply_sum(self.by_state, point.state), multiply_sum(self.by_control, point.control)
        return total([self._offset, *products])
