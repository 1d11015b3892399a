"""The Newton system for the changes of state, adjoint and control.

With A and B the derivatives of F, L those of the Lagrangian, and the inverse Hessian C = R R of the cost
term, the change `du = offset + R w` of the control solves the symmetric system

    [ Lyy + barrier_weights   -Aᵀ      Lyu R       ] [ dy ]   [ -state_rhs - Lyu offset ]
    [ -A                       0       -B R        ] [ dp ] = [  B offset               ]
    [ R Luy                   -R Bᵀ    I + R Luu R ] [ w  ]   [ -R Luu offset           ]

Where Lyu and Luu vanish, w is eliminated, which leaves `-B C Bᵀ` in the middle.
"""

from typing import Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._interfaces import BlockDiagonal, Blocks, Point, SecondDerivatives
from ocp_dolfinx._linalg.block_system import Block
from ocp_dolfinx._linalg.matrices import absolute_row_sums, multiply_sum, total
from ocp_dolfinx._linalg.products import detached, explicit_sum
from ocp_dolfinx._models.state_equation import StateEquation
from ocp_dolfinx._runtime import exchange
from ocp_dolfinx._runtime.parallel import is_collective

STATE, ADJOINT, CONTROL = range(3)


class Linearization(NamedTuple):
    """A, the summands of B, and L. In the `units` of state and adjoint, A is near one."""

    jacobian: PETSc.Mat
    couplings: list[Any]
    second: SecondDerivatives
    fixed: np.ndarray
    units: tuple[np.ndarray, np.ndarray]

    @staticmethod
    def at(equation: StateEquation, point: Point, second: SecondDerivatives) -> "Linearization":
        jacobian, solver = equation.linearize(point), equation.solver
        fields = solver.structure.fields
        rows, columns = np.abs(solver.field_scales)
        sums = np.sqrt(fields.spread(rows) * (columns @ solver.row_sums().by_field))
        units = fields.spread(columns) / sums, fields.spread(rows) / sums
        return Linearization(
            jacobian, equation.by_control(point), second, equation.assembler.fixed_dofs, units
        )


class OptimalityBlocks:
    """The `blocks` of the system with their `scales`, while the context lasts.

    If the control `is_eliminated`, `root` is C itself.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        linear: Linearization,
        inverse_hessian: BlockDiagonal,
        root: BlockDiagonal,
        barrier_weights: np.ndarray | None,
        is_eliminated: bool,
    ) -> None:
        self._comm, self._temporaries = comm, list[PETSc.Mat]()
        jacobian, second, size = linear.jacobian, linear.second, len(linear.units[STATE])
        coupling, factor = self._explicit(linear.couplings), self._as_matrix(root)
        matrices = second._replace(yu=self._explicit(second.yu), uu=self._explicit(second.uu))
        if not all(isinstance(part, PETSc.Mat | np.ndarray) for part in second.yy):
            matrices = matrices._replace(yy=self._explicit(second.yy))
        tracking = [*matrices.yy, np.zeros(size) if barrier_weights is None else barrier_weights]
        self.blocks = [
            *(Block(STATE, STATE, part) for part in tracking),
            Block(ADJOINT, STATE, jacobian, -1.0),
        ]
        # With equal patterns a dof's state and adjoint are eliminated as one stable 2 x 2 pivot.
        self.blocks += [Block(STATE, STATE, jacobian, 0.0), Block(ADJOINT, ADJOINT, jacobian, 0.0)]
        if is_eliminated:
            middle = self._product(factor, coupling[0], symmetric=True)
            self.blocks.append(Block(ADJOINT, ADJOINT, middle, -1.0))
        else:
            self.blocks += self._control_blocks(factor, coupling, matrices)
        factor.destroy()
        self.scales = self._scales(linear, matrices.yy or tracking, inverse_hessian)
        self.scales += [np.ones(root.size)] * (not is_eliminated)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        while self._temporaries and is_collective(error, self._comm):
            self._temporaries.pop().destroy()

    def _temporary(self, matrix: PETSc.Mat) -> PETSc.Mat:
        self._temporaries.append(matrix)
        return matrix

    def _explicit(self, parts: list[Any]) -> list[PETSc.Mat]:
        """The sum of operators as a list of one assembled matrix; an empty list stays empty."""
        is_plain = len(parts) == 1 and isinstance(parts[0], PETSc.Mat) and parts[0].getBlockSizes() == (1, 1)
        return [self._temporary(explicit_sum(self._comm, parts))] if parts and not is_plain else parts

    def _as_matrix(self, matrix: BlockDiagonal) -> PETSc.Mat:
        """A PETSc matrix that stores the zeros too, so that patterns do not depend on the active set."""
        starts = np.zeros(matrix.size + 1, dtype=PETSc.IntType)
        for dofs, _ in matrix.groups:
            starts[dofs + 1] = dofs.shape[1]
        np.cumsum(starts, out=starts)
        first = exchange.offset(self._comm, matrix.size)
        columns, entries = np.empty(starts[-1], dtype=PETSc.IntType), np.empty(starts[-1])
        for dofs, matrices in matrix.groups:
            places = starts[dofs][:, :, None] + np.arange(dofs.shape[1])
            columns[places], entries[places] = first + dofs[:, None], matrices
        return PETSc.Mat().createAIJ(
            [(matrix.size, None)] * 2, csr=(starts, columns, entries), comm=self._comm
        )

    def _product(self, factor: PETSc.Mat, matrix: PETSc.Mat, symmetric: bool = False) -> PETSc.Mat:
        """`factor matrixᵀ`, or if `symmetric` `matrix factor matrixᵀ`."""
        transposed = matrix.transpose(PETSc.Mat())
        product = detached(factor.ptap(transposed) if symmetric else factor.matMult(transposed))
        transposed.destroy()
        return self._temporary(product)

    def _control_blocks(
        self, factor: PETSc.Mat, couplings: list[PETSc.Mat], second: SecondDerivatives
    ) -> list[Block]:
        """The last row of the system."""
        return [
            *(Block(CONTROL, STATE, self._product(factor, part)) for part in second.yu),
            *(Block(CONTROL, ADJOINT, self._product(factor, part), -1.0) for part in couplings),
            Block(CONTROL, CONTROL, np.ones(factor.getLocalSize()[0])),
            *(Block(CONTROL, CONTROL, self._product(part, factor, symmetric=True)) for part in second.uu),
        ]

    def _scales(
        self, linear: Linearization, tracking: list, inverse_hessian: BlockDiagonal
    ) -> list[np.ndarray]:
        """Units of state and adjoint in which A is near one, and the blocks beside it are of one size."""
        state, adjoint = linear.units
        pushed = inverse_hessian(
            multiply_sum(linear.couplings, adjoint, transpose=True) + np.zeros(inverse_hessian.size)
        )
        sizes = (
            state**2 * total(map(absolute_row_sums, tracking)),
            adjoint * multiply_sum(linear.couplings, pushed),
        )
        first, second = (self._comm.allreduce(np.abs(each).max(initial=0), MPI.MAX) for each in sizes)
        balance = (second / first) ** 0.25 if first and second else (second or 1 / (first or 1.0)) ** 0.5
        return [state * balance, adjoint / balance]


def square_root(matrix: BlockDiagonal) -> BlockDiagonal:
    """The symmetric square root of a positive semidefinite matrix, block by block."""

    def root(dofs: np.ndarray, matrices: np.ndarray) -> Blocks:
        values, vectors = np.linalg.eigh(matrices)
        return Blocks(dofs, (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.swapaxes(1, 2))

    return BlockDiagonal(*(root(*group) for group in matrix.groups))
