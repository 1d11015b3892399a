"""The linearization of a stage, exactly or on a coarser level.

A stage's vector of controls holds those of its step, and then its inputs from earlier stages.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._interfaces import Point, SecondDerivatives, Vector
from ocp_dolfinx._linalg.ksp import Ksp
from ocp_dolfinx._linalg.matrices import Values, multiply, multiply_sum, total
from ocp_dolfinx._linalg.plan import REPLICATED
from ocp_dolfinx._linalg.products import Selection, explicit_sum, product, transposed
from ocp_dolfinx._models.steady import SteadyModel

_COARSENING = 30  # The least ratio of unknowns between the mesh and the coarse level.
_SMALLEST = 200  # A mesh with less than `_COARSENING` times this many unknowns gets no coarse level.
_LARGEST = 20_000  # The most unknowns of the coarse level, which is factorized.
_LEAST_COARSENING = 6  # If no level is that coarse, the coarsest serves from this ratio on.


class LinearStage(Protocol):
    """A stage's linearized equation. Its states may be vectors of a coarser level."""

    @property
    def size(self) -> int:
        """The rank's own dofs of a state."""

    def tangent(self, change: Vector) -> Vector:
        """The change of the stage's value for a `change` of its vector of controls."""

    def second_derivatives(self) -> SecondDerivatives: ...

    def pull_back(self, load: Values) -> Vector:
        """The transpose of `tangent`."""

    def prolonged(self, state: Vector) -> Vector:
        """A state of this level on the finest one."""

    def restricted(self, load: Values) -> Values:
        """The transpose of `prolonged`."""


class ExactStage:
    """The `LinearStage` of a `model` at a `point`, with solves of an `accuracy`."""

    def __init__(self, model: SteadyModel, point: Point, accuracy: float) -> None:
        self._model, self._equation, self._point, self._accuracy = model, model.equation, point, accuracy
        self.size = len(point.state)

    def _solve(self, load: Values, transpose: bool) -> Vector:
        self._equation.linearize(self._point)
        return self._equation.solver.solve(self._equation.constrained(load), self._accuracy, transpose)

    def tangent(self, change: Vector) -> Vector:
        free = self._solve(multiply_sum(self._equation.by_control(self._point), -change), transpose=False)
        return total([free, multiply_sum(self._equation.liftings.at(self._point.control), change)])

    def second_derivatives(self) -> SecondDerivatives:
        return self._model.partial_second_derivatives(self._point)

    def pull_back(self, load: Values) -> Vector:
        return self.pulled(load, self._solve(load, transpose=True))

    def pulled(self, load: Values, adjoint: Vector) -> Vector:
        """`pull_back`, for a load whose adjoint is known."""
        lifted = multiply_sum(self._equation.liftings.at(self._point.control), load, transpose=True)
        return lifted - multiply_sum(self._equation.by_control(self._point), adjoint, transpose=True)

    def prolonged(self, state: Vector) -> Vector:
        return state

    def restricted(self, load: Values) -> Values:
        return load


class CoarseStage:
    """The Galerkin approximation of a stage whose matrices are all constant. `levels` prolong its states."""

    def __init__(self, model: SteadyModel, point: Point, levels: list[PETSc.Mat]) -> None:
        equation, comm, own = model.equation, model.comm, model.equation.assembler.own
        whole = product(*reversed(levels))
        self._prolongation = own(explicit_sum(comm, [product(equation.constrained(1.0), whole)]))
        self.size = self._prolongation.getLocalSize()[1]
        controls, length = len(point.control) - len(point.state), len(point.control)
        first, last = slice(controls), slice(controls, None)
        extension = [
            product(
                transposed(Selection(comm, part, length)), inner, Selection(comm, part, controls + self.size)
            )
            for part, inner in ((first, None), (last, self._prolongation))
        ]

        def galerkin(left: list[Any], parts: list[Any], right: list[Any]) -> list[PETSc.Mat]:
            products = [product(transposed(a), part, b) for a in left for part in parts for b in right]
            return [own(explicit_sum(comm, products))] if products else []

        states, second = [self._prolongation], model.partial_second_derivatives(point)
        self._coupling = galerkin(states, equation.by_control(point), extension)
        self._second = SecondDerivatives(
            galerkin(states, second.yy, states),
            galerkin(states, second.yu, extension),
            galerkin(extension, second.uu, extension),
        )
        (matrix,) = galerkin([whole], [equation.linearize(point)], [whole])
        self._ksp = own(Ksp("ocp_coarse_stage_", REPLICATED, matrix, [], by_steps=False))
        self._ksp.set_up(matrix)

    def _solve(self, load: Values, transpose: bool) -> Vector:
        solution = self._ksp.solve(load, 0.1, 0.0, transpose)
        return np.where(np.isfinite(solution), solution, 0.0)  # It only preconditions.

    def tangent(self, change: Vector) -> Vector:
        return self._solve(multiply_sum(self._coupling, -change), transpose=False)

    def second_derivatives(self) -> SecondDerivatives:
        return self._second

    def pull_back(self, load: Values) -> Vector:
        return multiply_sum(self._coupling, -self._solve(load, transpose=True), transpose=True)

    def prolonged(self, state: Vector) -> Vector:
        return multiply(self._prolongation, state)

    def restricted(self, load: Values) -> Values:
        return multiply(self._prolongation, load, transpose=True) if isinstance(load, np.ndarray) else load


def coarse_levels(prolongations: Callable[[], list[PETSc.Mat]], size: int) -> list[PETSc.Mat]:
    """The prolongations from a level that suits a `CoarseStage`, coarsest first; there may be none."""
    found = prolongations() if size >= _COARSENING * _SMALLEST else []
    sizes = [matrix.getSize()[1] for matrix in found]
    suitable = [level for level, coarse in enumerate(sizes) if coarse <= min(size / _COARSENING, _LARGEST)]
    suitable = suitable or [0] * (bool(sizes) and sizes[0] <= min(size / _LEAST_COARSENING, _LARGEST))
    return found[suitable[-1] :] if suitable else []
