"""Newton systems solved all at once: one factorization for the changes of state, adjoint and control.

With A and B the derivatives of F, L those of the Lagrangian, and the inverse Hessian C = R R of the cost
term, the change `du = offset + R w` of the control solves the symmetric system

    [ Lyy + barrier_weights   -Aᵀ      Lyu R       ] [ dy ]   [ -state_rhs - Lyu offset ]
    [ -A                       0       -B R        ] [ dp ] = [  B offset               ]
    [ R Luy                   -R Bᵀ    I + R Luu R ] [ w  ]   [ -R Luu offset           ]

Where Lyu and Luu vanish, w is eliminated, which leaves `-B C Bᵀ` in the middle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._interfaces import BlockDiagonal, Blocks, NewtonSolve, Point, Response, SecondDerivatives
from ocp_dolfinx._linalg.block_system import BlockSystem, Entries, entries_of
from ocp_dolfinx._linalg.bordered import BorderedSystem
from ocp_dolfinx._linalg.matrices import absolute_row_sums, multiply, multiply_sum, total
from ocp_dolfinx._linalg.plan import factorization
from ocp_dolfinx._linalg.products import explicit_sum
from ocp_dolfinx._models.state_equation import StateEquation
from ocp_dolfinx._runtime import exchange

_STATE, _ADJOINT, _CONTROL = range(3)
# The state's unknowns, by dimension, up to which the factors take a few gigabytes.
_AFFORDABLE = {1: 10**8, 2: 2_000_000, 3: 150_000}
_LEAST_PRICE = 80  # In Hessian actions.


class OptimalitySystem:
    """The factors, which all evaluations of a model share.

    `price` is about the number of Hessian actions that a solve by factorizations is worth.
    """

    def __init__(self, equation: StateEquation, variables: Variables) -> None:
        self.equation = equation
        structure = equation.solver.structure
        self._comm, self._fields = structure.fields.comm, structure.fields
        controls = self._comm.allreduce(variables.control_size)
        # Eliminating a parameter would couple all dofs with each other.
        self._has_parameters = any(u.function.ufl_element().is_real for u in variables.controls)
        self._temporaries: list[PETSc.Mat] = []
        self.is_affordable = structure.size <= _AFFORDABLE[structure.dim]
        # For a distributed control, the algebra of a low-rank model outweighs its solves.
        is_distributed = controls > max(_LEAST_PRICE, (2 if structure.dim == 3 else 0.5) * structure.size)
        self.price = 0 if is_distributed else _LEAST_PRICE
        if structure.dim == 3:  # A factorization's work grows like the square of the size.
            self.price = max(self.price, structure.size // 100)
        self._method = factorization(True, structure.dim, self._comm.size)
        self._system: BlockSystem | None = None
        self._is_eliminated = False

    def factorize(
        self,
        point: Point,
        second: SecondDerivatives,
        inverse_hessian: BlockDiagonal,
        barrier_weights: np.ndarray | None,
    ) -> NewtonSolve:
        """Assemble and factorize the system at a point. Returns the function that solves it."""
        equation, size = self.equation, len(point.state)
        jacobian, couplings = equation.linearize(point), equation.by_control(point)
        is_eliminated = bool(couplings) and not (second.yu or second.uu or self._has_parameters)
        coupling = self._explicit(couplings)
        matrices = second._replace(yu=self._explicit(second.yu), uu=self._explicit(second.uu))
        if not all(isinstance(part, PETSc.Mat | np.ndarray) for part in second.yy):
            matrices = matrices._replace(yy=self._explicit(second.yy))
        # Gauss-Newton's Hessian lacks blocks that the full one has.
        if self._system is not None and is_eliminated != self._is_eliminated:
            self._system.destroy()
            self._system = None
        if self._system is None:
            self._is_eliminated = is_eliminated
            sizes = [size, size] + [len(point.control)] * (not is_eliminated)
            self._system = equation.assembler.own(BorderedSystem(equation.solver, sizes, self._method))
        system = self._system
        tracking = [*matrices.yy, np.zeros(size) if barrier_weights is None else barrier_weights]
        blocks = [(_STATE, _STATE, self._entries(_STATE, part)) for part in tracking]
        blocks.append((_ADJOINT, _STATE, operator := entries_of(jacobian, -1.0)))
        # With equal patterns a dof's state and adjoint are eliminated together, as one stable 2 x 2 pivot.
        zeros = operator._replace(values=np.zeros_like(operator.values))
        blocks += [(_STATE, _STATE, zeros), (_ADJOINT, _ADJOINT, zeros)]
        root = inverse_hessian if is_eliminated else _square_root(inverse_hessian)
        factor = self._as_matrix(root)
        if is_eliminated:
            blocks.append((_ADJOINT, _ADJOINT, self._product(factor, coupling[0], -1.0, symmetric=True)))
        else:
            blocks += self._control_blocks(factor, coupling, matrices)
        factor.destroy()

        fixed = np.concatenate([equation.assembler.fixed_dofs, size + equation.assembler.fixed_dofs])
        scales = self._scales(matrices.yy or tracking, couplings, inverse_hessian)
        system.factorize(blocks, scales + [np.ones(len(point.control))] * (not is_eliminated), fixed)
        while self._temporaries:
            self._temporaries.pop().destroy()

        def solve(
            offset: np.ndarray, state_rhs: np.ndarray | None = None, after: Response | None = None
        ) -> Response:
            loads = [
                np.zeros(size) - total([state_rhs, multiply_sum(second.yu, offset)]),
                np.zeros(size) + multiply_sum(couplings, offset),
            ]
            if after is not None:
                loads[_ADJOINT] += multiply(jacobian, after.state) + multiply_sum(couplings, after.control)
            if not is_eliminated:
                loads.append(-root(np.zeros(len(offset)) + multiply_sum(second.uu, offset)))
            state, adjoint, *control = system.solve(loads)
            equation.solver.solves += 2
            gradient = multiply_sum(second.yu, state, True) - multiply_sum(couplings, adjoint, True)
            change = offset - inverse_hessian(gradient) if is_eliminated else offset + root(control[0])
            return Response(change, gradient + multiply_sum(second.uu, change), state)

        return solve

    def _explicit(self, parts: list[Any]) -> list[PETSc.Mat]:
        """The sum of operators as a list of one assembled matrix; an empty list stays empty."""
        is_plain = len(parts) == 1 and isinstance(parts[0], PETSc.Mat) and parts[0].getBlockSizes() == (1, 1)
        if parts and not is_plain:
            parts = [explicit_sum(self._comm, parts)]
            self._temporaries += parts
        return parts

    def _entries(self, block: int, part: PETSc.Mat | np.ndarray) -> Entries:
        assert self._system is not None
        return self._system.diagonal(block, part) if isinstance(part, np.ndarray) else entries_of(part)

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

    @staticmethod
    def _product(factor: PETSc.Mat, matrix: PETSc.Mat, sign: float, symmetric: bool = False) -> Entries:
        """The entries of `sign factor matrixᵀ`, or if `symmetric` of `sign matrix factor matrixᵀ`."""
        transposed = matrix.transpose(PETSc.Mat())
        product = factor.ptap(transposed) if symmetric else factor.matMult(transposed)
        entries = entries_of(product, sign)
        product.destroy()
        transposed.destroy()
        return entries

    def _control_blocks(
        self, factor: PETSc.Mat, couplings: list[PETSc.Mat], second: SecondDerivatives
    ) -> list[tuple[int, int, Entries]]:
        """The last row of the system, as (row, column, entries)."""
        ones = np.ones(factor.getLocalSize()[0])
        blocks = [(_CONTROL, _STATE, self._product(factor, part, 1.0)) for part in second.yu]
        blocks += [(_CONTROL, _ADJOINT, self._product(factor, part, -1.0)) for part in couplings]
        blocks.append((_CONTROL, _CONTROL, self._entries(_CONTROL, ones)))
        return blocks + [
            (_CONTROL, _CONTROL, self._product(part, factor, 1.0, symmetric=True)) for part in second.uu
        ]

    def _scales(
        self, tracking: list, couplings: list[PETSc.Mat], inverse_hessian: BlockDiagonal
    ) -> list[np.ndarray]:
        """Units of state and adjoint in which A is near one, and the blocks beside it are of one size."""
        solver, fields = self.equation.solver, self._fields
        rows, columns = np.abs(solver.field_scales)
        sums = np.sqrt(fields.spread(rows) * (columns @ solver.row_sums().by_field))
        state, adjoint = fields.spread(columns) / sums, fields.spread(rows) / sums
        first = fields.maxima(state**2 * total(map(absolute_row_sums, tracking))).max()
        pushed = inverse_hessian(
            multiply_sum(couplings, adjoint, transpose=True) + np.zeros(inverse_hessian.size)
        )
        second = fields.maxima(adjoint * multiply_sum(couplings, pushed)).max()
        balance = (second / first) ** 0.25 if first and second else (second or 1 / (first or 1.0)) ** 0.5
        return [state * balance, adjoint / balance]


def _square_root(matrix: BlockDiagonal) -> BlockDiagonal:
    """The symmetric square root of a positive semidefinite matrix, block by block."""

    def root(dofs: np.ndarray, matrices: np.ndarray) -> Blocks:
        values, vectors = np.linalg.eigh(matrices)
        return Blocks(dofs, (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.swapaxes(1, 2))

    return BlockDiagonal(*(root(*group) for group in matrix.groups))


@dataclass(frozen=True)
class FactorizedHessian:
    """The `FactorizableHessian` at a point."""

    system: OptimalitySystem
    point: Point
    second_derivatives: Callable[[], SecondDerivatives]
    apply: Callable[[np.ndarray], Response]

    def factorize(
        self, inverse_hessian: BlockDiagonal, barrier_weights: np.ndarray | None = None
    ) -> NewtonSolve:
        return self.system.factorize(self.point, self.second_derivatives(), inverse_hessian, barrier_weights)
