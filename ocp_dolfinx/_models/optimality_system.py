"""Newton systems solved all at once: one factorization for the changes of state, adjoint and control.

With A and B the derivatives of F, L those of the Lagrangian, and the inverse Hessian C = R R of the cost
term, the change `du = offset + R w` of the control solves the symmetric system

    [ Lyy + barrier_weights   -Aᵀ      Lyu R       ] [ dy ]   [ -state_rhs - Lyu offset ]
    [ -A                       0       -B R        ] [ dp ] = [  B offset               ]
    [ R Luy                   -R Bᵀ    I + R Luu R ] [ w  ]   [ -R Luu offset           ]

Where Lyu and Luu vanish, w is eliminated, which leaves `-B C Bᵀ` in the middle.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._interfaces import BlockDiagonal, Blocks, NewtonSolve, Point, Response, SecondDerivatives
from ocp_dolfinx._linalg.block_system import Block, SystemSolver
from ocp_dolfinx._linalg.bordered import BorderedSystem
from ocp_dolfinx._linalg.matrices import absolute_row_sums, multiply, multiply_sum, total
from ocp_dolfinx._linalg.pair_multigrid import PairMultigrid, completed
from ocp_dolfinx._linalg.plan import factorization
from ocp_dolfinx._linalg.products import explicit_sum
from ocp_dolfinx._models.state_equation import StateEquation
from ocp_dolfinx._runtime import exchange
from ocp_dolfinx._runtime.exceptions import SolverError
from ocp_dolfinx._runtime.reporting import report

_STATE, _ADJOINT, _CONTROL = range(3)
# The state's unknowns, by dimension, up to which the factors take a few gigabytes,
_AFFORDABLE = {1: 10**8, 2: 2_000_000, 3: 150_000}
_FASTEST = {1: 10**8, 2: 50_000, 3: 4_000}  # and up to which they beat multigrid.
_STEP_ACCURACY = 1e-3  # Of a solve whose error the next one makes up for.
_LEAST_PRICE = 80  # In Hessian actions.


class Linearization(NamedTuple):
    """A, the summands of B, and L. In the `units` of state and adjoint, A is near one."""

    jacobian: PETSc.Mat
    couplings: list[Any]
    second: SecondDerivatives
    fixed: np.ndarray
    units: tuple[np.ndarray, np.ndarray]

    @staticmethod
    def at(equation: StateEquation, point: Point, second: SecondDerivatives) -> "Linearization":
        jacobian, solver, fields = (
            equation.linearize(point),
            equation.solver,
            equation.solver.structure.fields,
        )
        rows, columns = np.abs(solver.field_scales)
        sums = np.sqrt(fields.spread(rows) * (columns @ solver.row_sums().by_field))
        units = fields.spread(columns) / sums, fields.spread(rows) / sums
        return Linearization(
            jacobian, equation.by_control(point), second, equation.assembler.fixed_dofs, units
        )


class OptimalitySystem:
    """The solver that all evaluations of a model share. Each dof has a value in so many `stages`.

    `price` is about the number of Hessian actions that a solve by it is worth.
    """

    def __init__(self, equation: StateEquation, variables: Variables, stages: int = 1) -> None:
        self._equation, self._stages, structure = equation, stages, equation.solver.structure
        self._comm, self._size = structure.fields.comm, stages * structure.size
        self._dim = min(structure.dim + (stages > 1), 3)
        controls = self._comm.allreduce(variables.control_size)
        # Eliminating a parameter would couple all dofs with each other.
        self._has_parameters = any(u.function.ufl_element().is_real for u in variables.controls)
        self._temporaries: list[PETSc.Mat] = []
        # For a distributed control, the algebra of a low-rank model outweighs its solves.
        is_distributed = controls > max(_LEAST_PRICE, (2 if structure.dim == 3 else 0.5) * structure.size)
        self.price = 0 if is_distributed else _LEAST_PRICE
        self._suits_multigrid = not (structure.needs_factorization or self._has_parameters)
        if (
            structure.dim == 3 and not is_distributed
        ):  # A factorization's work grows like the square of the size.
            self.price = max(self.price, structure.size // 100)
        self._solver: SystemSolver | None = None
        self._kind = (False, False)  # Whether that is iterative, and whether the control is eliminated.
        equation.assembler.own(self)

    def is_solvable(self, second: Callable[[], SecondDerivatives]) -> bool:
        return self._size <= _AFFORDABLE[self._dim] or self._is_iterative(second())

    def _is_iterative(self, second: SecondDerivatives) -> bool:
        is_pair = not (second.yu or second.uu or self._equation.solver.is_saddle_point)
        return self._suits_multigrid and self._size > _FASTEST[self._dim] and is_pair

    @cached_property
    def _hierarchy(self) -> list[PETSc.Mat]:
        """It coarsens in space alone."""
        equation, structure = self._equation, self._equation.solver.structure
        found = structure.prolongations or structure.hierarchy()
        levels = completed(found, equation.jacobian, structure.rigid_motions(), self._stages)
        return list(map(equation.assembler.own, levels))

    def _solver_for(self, second: SecondDerivatives, sizes: list[int]) -> SystemSolver:
        """Gauss-Newton's Hessian lacks blocks that the full one has, and so may get another."""
        kind = self._is_iterative(second), len(sizes) == 2
        if self._solver is None or kind != self._kind or all(kind):  # Only a factorization reuses anything.
            self.destroy()
            if all(kind):
                self._solver = PairMultigrid(self._comm, self._hierarchy, self._stages)
            elif self._size <= _AFFORDABLE[self._dim]:
                method = factorization(True, self._dim, self._comm.size)
                self._solver = BorderedSystem(self._equation.solver, sizes, method)
            else:
                raise SolverError("the optimality system is too large to be factorized")
        self._kind = kind
        return self._solver

    def factorize(
        self, linear: Linearization, inverse_hessian: BlockDiagonal, barrier_weights: np.ndarray | None
    ) -> NewtonSolve:
        """Assemble the system and set its solver up. Returns the function that solves it."""
        jacobian, couplings, second, _, units = linear
        size = len(units[_STATE])
        is_eliminated = bool(couplings) and not (second.yu or second.uu or self._has_parameters)
        root = inverse_hessian if is_eliminated else _square_root(inverse_hessian)
        set_up = partial(self._set_up, linear, inverse_hessian, root, barrier_weights, is_eliminated)
        solver = set_up()

        def solved(loads: list[np.ndarray], accuracy: float) -> list[np.ndarray]:
            nonlocal solver
            try:
                return solver.solve(loads, accuracy)
            except SolverError as error:
                if isinstance(error, MemoryError) or not all(self._kind):
                    raise
                report(self._comm, logging.INFO, str(error))
                self._suits_multigrid = False
                solver = set_up()
                return solver.solve(loads, accuracy)

        def solve(
            offset: np.ndarray, state_rhs: np.ndarray | None = None, after: Response | None = None
        ) -> Response:
            loads = [
                np.zeros(size) - total([state_rhs, multiply_sum(second.yu, offset)]),
                np.zeros(size) + multiply_sum(couplings, offset),
            ]
            # The next step makes up for an iterative solve's error, which leaves nothing to refine.
            accuracy = 0.0 if after is None else 1.0 if len(after.control) else _STEP_ACCURACY
            earlier = np.zeros((2, size)) if after is None or after.defect is None else after.defect
            loads = list(loads + earlier)
            if not is_eliminated:
                loads.append(-root(np.zeros(len(offset)) + multiply_sum(second.uu, offset)))
            state, adjoint, *control = solved(loads, accuracy)
            self._equation.solver.solves += 2 * self._stages
            gradient = multiply_sum(second.yu, state, True) - multiply_sum(couplings, adjoint, True)
            change = offset - inverse_hessian(gradient) if is_eliminated else offset + root(control[0])
            missed = earlier[_ADJOINT] + multiply(jacobian, state) + multiply_sum(couplings, change)
            defect = np.array([solver.first_residual, missed])
            return Response(change, gradient + multiply_sum(second.uu, change), state, defect)

        return solve

    def _set_up(
        self,
        linear: Linearization,
        inverse_hessian: BlockDiagonal,
        root: BlockDiagonal,
        barrier_weights: np.ndarray | None,
        is_eliminated: bool,
    ) -> SystemSolver:
        jacobian, second, size = linear.jacobian, linear.second, len(linear.units[_STATE])
        solver = self._solver_for(second, [size, size] + [root.size] * (not is_eliminated))
        try:
            coupling, factor = self._explicit(linear.couplings), self._as_matrix(root)
            matrices = second._replace(yu=self._explicit(second.yu), uu=self._explicit(second.uu))
            if not all(isinstance(part, PETSc.Mat | np.ndarray) for part in second.yy):
                matrices = matrices._replace(yy=self._explicit(second.yy))
            tracking = [*matrices.yy, np.zeros(size) if barrier_weights is None else barrier_weights]
            blocks = [
                *(Block(_STATE, _STATE, part) for part in tracking),
                Block(_ADJOINT, _STATE, jacobian, -1.0),
            ]
            # With equal patterns a dof's state and adjoint are eliminated as one stable 2 x 2 pivot.
            blocks += [Block(_STATE, _STATE, jacobian, 0.0), Block(_ADJOINT, _ADJOINT, jacobian, 0.0)]
            if is_eliminated:
                blocks.append(
                    Block(_ADJOINT, _ADJOINT, self._product(factor, coupling[0], symmetric=True), -1.0)
                )
            else:
                blocks += self._control_blocks(factor, coupling, matrices)
            factor.destroy()
            scales = self._scales(linear, matrices.yy or tracking, inverse_hessian)
            fixed = np.concatenate([linear.fixed, size + linear.fixed])
            solver.set_up(blocks, scales + [np.ones(root.size)] * (not is_eliminated), fixed)
        except SolverError:
            self._drop_temporaries()
            raise
        self._drop_temporaries()
        return solver

    def _temporary(self, matrix: PETSc.Mat) -> PETSc.Mat:
        self._temporaries.append(matrix)
        return matrix

    def _drop_temporaries(self) -> None:
        while self._temporaries:
            self._temporaries.pop().destroy()

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None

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
        product = factor.ptap(transposed) if symmetric else factor.matMult(transposed)
        plain = self._temporary(product.copy())  # The product keeps its factors and work space.
        product.destroy()
        transposed.destroy()
        return plain

    def _control_blocks(
        self, factor: PETSc.Mat, couplings: list[PETSc.Mat], second: SecondDerivatives
    ) -> list[Block]:
        """The last row of the system."""
        return [
            *(Block(_CONTROL, _STATE, self._product(factor, part)) for part in second.yu),
            *(Block(_CONTROL, _ADJOINT, self._product(factor, part), -1.0) for part in couplings),
            Block(_CONTROL, _CONTROL, np.ones(factor.getLocalSize()[0])),
            *(Block(_CONTROL, _CONTROL, self._product(part, factor, symmetric=True)) for part in second.uu),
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
    linearization: Callable[[], Linearization]
    apply: Callable[[np.ndarray], Response]

    def factorize(
        self, inverse_hessian: BlockDiagonal, barrier_weights: np.ndarray | None = None
    ) -> NewtonSolve:
        return self.system.factorize(self.linearization(), inverse_hessian, barrier_weights)
