"""Assembled forms that are computed again only when a function in them has changed."""

from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.integrals import derivative

# A form without integrals gives the number zero, which saves arrays as well as assembly.
Values = Any


def total(*terms: Values) -> Values:
    arrays = [term for term in terms if isinstance(term, np.ndarray)]
    return sum(arrays[1:], arrays[0]) if arrays else 0.0


def multiply(matrix: PETSc.Mat, values: np.ndarray, transpose: bool = False) -> np.ndarray:
    sizes = matrix.getSizes()[:: -1 if transpose else 1]
    product = np.empty(sizes[0][0])
    arrays = (product, np.ascontiguousarray(values))
    result, factor = (
        PETSc.Vec().createWithArray(array, size, comm=matrix.comm)
        for array, size in zip(arrays, sizes, strict=True)
    )
    (matrix.multTranspose if transpose else matrix.mult)(factor, result)
    result.destroy()
    factor.destroy()
    return product


def is_negative(matrix: PETSc.Mat) -> bool:
    """Whether an elliptic operator was written with the opposite of the usual sign."""
    diagonal = matrix.getDiagonal()
    trace = diagonal.sum()
    diagonal.destroy()
    return trace < 0


class Vector:
    """A linear form, assembled on each call."""

    def __init__(self, assembler: Assembler, form: ufl.Form) -> None:
        self._assemble = None if form.empty() else assembler.vector(form)

    def __call__(self) -> Values:
        return self._assemble() if self._assemble else 0.0


class Matrix:
    """A bilinear form."""

    def __init__(self, assembler: Assembler, form: ufl.Form) -> None:
        self._changes = assembler.changes
        self._functions = [id(function) for function in form.coefficients()]
        self._assemble = None if form.empty() else assembler.matrix(form)
        self._matrix: PETSc.Mat | None = None
        self._seen: list[int] | None = None

    @property
    def is_outdated(self) -> bool:
        return self._seen != [self._changes[function] for function in self._functions]

    def current(self) -> PETSc.Mat | None:
        if self.is_outdated:
            self._matrix = self._assemble() if self._assemble else None
            self._seen = [self._changes[function] for function in self._functions]
        return self._matrix

    def __call__(self, values: np.ndarray, transpose: bool = False) -> Values:
        matrix = self.current()
        return 0.0 if matrix is None else multiply(matrix, values, transpose)


class AffineVector:
    """A linear form that is affine in state and control: assembled once, then evaluated by products."""

    def __init__(self, assembler: Assembler, form: ufl.Form, y: Any, u: Any, origin: str) -> None:
        self.by_state = Matrix(assembler, derivative(form, y))
        self.by_control = Matrix(assembler, derivative(form, u))
        zeros = {function: ufl.zero(*function.ufl_shape) for function in (y, u) if function is not None}
        self._offset = Vector(assembler, form if form.empty() else ufl.replace(form, zeros))()
        matrices = [matrix for part in (self.by_state, self.by_control) if (matrix := part.current())]
        norms = [matrix.norm(PETSc.NormType.FROBENIUS) for matrix in matrices]
        if anywhere(assembler.comm, not np.isfinite(self._offset).all()) or not np.isfinite(norms).all():
            raise InputError(f"the data of {origin} are not finite: NaN or infinite somewhere")

    def __call__(self, state: np.ndarray, control: np.ndarray) -> Values:
        return total(self._offset, self.by_state(state), self.by_control(control))
