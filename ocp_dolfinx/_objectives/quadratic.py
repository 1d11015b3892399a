"""What a control set's inner product misses of a control's cost and smoothing."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._interfaces import Point, SecondDerivatives
from ocp_dolfinx._linalg.matrices import multiply_sum
from ocp_dolfinx._linalg.products import Selection, product, transposed


class QuadraticTerm:
    """The term `½ d·(Σ matrices) d` for `d = u - centre`, on the dofs of a `selection`."""

    has_constant_matrices = True
    is_quadratic = True
    gauss_newton = None
    is_affine = is_convex = reads_state = False

    def __init__(
        self, comm: MPI.Comm, selection: Selection | None, matrices: Sequence[Any], centre: np.ndarray
    ) -> None:
        self._comm = comm
        self._centre = centre if selection is None else selection.apply(centre, True)
        self._matrices = [product(transposed(selection), part, selection) for part in matrices]

    def value(self, point: Point) -> float:
        return self._comm.allreduce(float((point.control - self._centre) @ self.by_control(point))) / 2

    def by_state(self, point: Point) -> float:
        return 0.0

    def by_control(self, point: Point) -> np.ndarray:
        return multiply_sum(self._matrices, point.control - self._centre)

    def second_derivatives(self, point: Point) -> SecondDerivatives:
        return SecondDerivatives([], [], self._matrices)
