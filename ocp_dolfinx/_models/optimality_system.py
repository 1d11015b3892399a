"""Newton systems solved all at once: one factorization for the changes of state, adjoint and control.

With A and B the derivatives of F, L those of the Lagrangian, and the compliance C = R R, the change
`du = offset + R w` of the control solves the symmetric system

    [ Lyy + stiffness   -Aᵀ      Lyu R       ] [ dy ]   [ -force - Lyu offset ]
    [ -A                 0       -B R        ] [ dp ] = [  B offset           ]
    [ R Luy             -R Bᵀ    I + R Luu R ] [ w  ]   [ -R Luu offset       ]

Where Lyu and Luu vanish, w is eliminated, which leaves `-B C Bᵀ` in the middle.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._interfaces import BlockDiagonal, NewtonSolve, Point, Response, SecondDerivatives
from ocp_dolfinx._linalg.block_system import BlockSystem, Entries, entries_of
from ocp_dolfinx._linalg.bordered import BorderedSystem
from ocp_dolfinx._linalg.matrices import absolute_row_sums, multiply, multiply_sum, total
from ocp_dolfinx._linalg.plan import factorization
from ocp_dolfinx._models.state_equation import StateEquation
from ocp_dolfinx._runtime import exchange

_STATE, _ADJOINT, _CONTROL = range(3)
# The state's unknowns, by dimension, up to which the factors take a few gigabytes.
_AFFORDABLE = {1: 10**8, 2: 2_000_000, 3: 150_000}
_LEAST_PRICE = 80


class OptimalitySystem:
    """The factors, which all evaluations of a model share. `controls` counts the control's dofs.

    `price` is about the number of Hessian actions that a solve by factorizations is worth.
    """

    def __init__(self, equation: StateEquation, controls: int) -> None:
        self.equation, structure = equation, equation.solver.structure
        self._comm, self._fields = structure.fields.comm, structure.fields
        self.is_affordable = structure.size <= _AFFORDABLE[structure.dim]
        # For a distributed control, the algebra of a low-rank model outweighs its solves.
        is_distributed = controls > max(_LEAST_PRICE, (2 if structure.dim == 3 else 0.5) * structure.size)
        self.price = 0 if is_distributed else _LEAST_PRICE
        if structure.dim == 3:  # A factorization's work grows like the square of the size.
            self.price = max(self.price, structure.size // 100)
        self._method = factorization(True, structure.dim, self._comm.size)
        self._system: BlockSystem | None = None

    def factorize(
        self, point: Point, second: SecondDerivatives, compliance: BlockDiagonal, stiffness: np.ndarray | None
    ) -> NewtonSolve:
        equation, size = self.equation, len(point.state)
        jacobian, couplings = equation.linearize(point), equation.by_control(point)
        is_eliminated = not (second.yu or second.uu) and len(couplings) == 1
        if self._system is None:
            sizes = [size, size] + [len(point.control)] * (not is_eliminated)
            self._system = equation.assembler.own(BorderedSystem(equation.solver, sizes, self._method))
        system = self._system
        tracking = [*second.yy, np.zeros(size) if stiffness is None else stiffness]
        blocks = [(_STATE, _STATE, self._entries(_STATE, part)) for part in tracking]
        blocks.append((_ADJOINT, _STATE, operator := entries_of(jacobian, -1.0)))
        # With equal patterns a dof's state and adjoint are eliminated together, as one stable 2 x 2 pivot.
        zeros = operator._replace(values=np.zeros_like(operator.values))
        blocks += [(_STATE, _STATE, zeros), (_ADJOINT, _ADJOINT, zeros)]
        root = compliance if is_eliminated else _square_root(compliance)
        factor = self._as_matrix(root, len(point.control))
        if is_eliminated:
            blocks.append((_ADJOINT, _ADJOINT, self._product(factor, couplings[0], -1.0, symmetric=True)))
        else:
            blocks += self._control_blocks(factor, root, couplings, second)
        factor.destroy()

        fixed = np.concatenate([equation.assembler.fixed_dofs, size + equation.assembler.fixed_dofs])
        scales = self._scales(second.yy or tracking, couplings, compliance)
        system.factorize(blocks, scales + [np.ones(len(point.control))] * (not is_eliminated), fixed)

        def solve(
            offset: np.ndarray, force: np.ndarray | None = None, after: Response | None = None
        ) -> Response:
            loads = [
                np.zeros(size) - total([force, multiply_sum(second.yu, offset)]),
                np.zeros(size) + multiply_sum(couplings, offset),
            ]
            if after is not None:
                loads[_ADJOINT] += multiply(jacobian, after.state) + multiply_sum(couplings, after.control)
            if not is_eliminated:
                loads.append(-root(np.zeros(len(offset)) + multiply_sum(second.uu, offset)))
            state, adjoint, *control = system.solve(loads)
            equation.solver.solves += 2
            gradient = multiply_sum(second.yu, state, True) - multiply_sum(couplings, adjoint, True)
            change = offset - compliance(gradient) if is_eliminated else offset + root(control[0])
            return Response(change, gradient + multiply_sum(second.uu, change), state)

        return solve

    def _entries(self, block: int, part: PETSc.Mat | np.ndarray) -> Entries:
        assert self._system is not None
        return self._system.diagonal(block, part) if isinstance(part, np.ndarray) else entries_of(part)

    def _as_matrix(self, matrix: BlockDiagonal, size: int) -> PETSc.Mat:
        """Zeros are stored too, so that the pattern of a product does not depend on the active set."""
        width, order = matrix.dofs.shape[1], np.argsort(matrix.dofs.ravel())
        first = exchange.offset(self._comm, size)
        columns = first + np.broadcast_to(matrix.dofs[:, None], matrix.blocks.shape).reshape(-1, width)[order]
        starts = np.arange(0, size * width + 1, width, dtype=PETSc.IntType)
        csr = (starts, columns.ravel().astype(PETSc.IntType), matrix.blocks.reshape(-1, width)[order].ravel())
        return PETSc.Mat().createAIJ([(size, None)] * 2, csr=csr, comm=self._comm)

    @staticmethod
    def _product(factor: PETSc.Mat, matrix: PETSc.Mat, sign: float, symmetric: bool = False) -> Entries:
        """`sign factor matrixᵀ`, and if `symmetric` with `matrix` in front."""
        transposed = matrix.transpose(PETSc.Mat())
        product = factor.ptap(transposed) if symmetric else factor.matMult(transposed)
        entries = entries_of(product, sign)
        product.destroy()
        transposed.destroy()
        return entries

    def _control_blocks(
        self, factor: PETSc.Mat, root: BlockDiagonal, couplings: list[PETSc.Mat], second: SecondDerivatives
    ) -> list[tuple[int, int, Entries]]:
        ones = np.ones(root.dofs.size)
        blocks = [(_CONTROL, _STATE, self._product(factor, part, 1.0)) for part in second.yu]
        blocks += [(_CONTROL, _ADJOINT, self._product(factor, part, -1.0)) for part in couplings]
        blocks.append((_CONTROL, _CONTROL, self._entries(_CONTROL, ones)))
        for part in second.uu:
            matrix = (
                self._as_matrix(BlockDiagonal.diagonal(part), len(part))
                if isinstance(part, np.ndarray)
                else part.copy()
            )
            blocks.append((_CONTROL, _CONTROL, self._product(matrix, factor, 1.0, symmetric=True)))
            matrix.destroy()
        return blocks

    def _scales(
        self, tracking: list, couplings: list[PETSc.Mat], compliance: BlockDiagonal
    ) -> list[np.ndarray]:
        """Units of state and adjoint in which A is near one, and the blocks beside it are of one size."""
        solver, fields = self.equation.solver, self._fields
        rows, columns = np.abs(solver.field_scales)
        sums = np.sqrt(fields.spread(rows) * (columns @ solver.row_sums().by_field))
        state, adjoint = fields.spread(columns) / sums, fields.spread(rows) / sums
        first = fields.maxima(state**2 * total(map(absolute_row_sums, tracking))).max()
        pushed = compliance(multiply_sum(couplings, adjoint, transpose=True) + np.zeros(compliance.dofs.size))
        second = fields.maxima(adjoint * multiply_sum(couplings, pushed)).max()
        balance = (second / first) ** 0.25 if first and second else (second or 1 / (first or 1.0)) ** 0.5
        return [state * balance, adjoint / balance]


def _square_root(matrix: BlockDiagonal) -> BlockDiagonal:
    values, vectors = np.linalg.eigh(matrix.blocks)
    return BlockDiagonal(
        matrix.dofs, (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.swapaxes(1, 2)
    )


@dataclass(frozen=True)
class FactorizedHessian:
    """The `FactorizableHessian` at a point."""

    system: OptimalitySystem
    point: Point
    second_derivatives: Callable[[Point], SecondDerivatives]
    apply: Callable[[np.ndarray], Response]

    def factorize(self, compliance: BlockDiagonal, stiffness: np.ndarray | None = None) -> NewtonSolve:
        return self.system.factorize(self.point, self.second_derivatives(self.point), compliance, stiffness)
