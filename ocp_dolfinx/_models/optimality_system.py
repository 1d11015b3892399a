"""Newton systems solved all at once, by a factorization or by multigrid."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._interfaces import EXACT, BlockDiagonal, Forcing, NewtonSolve, Response, SecondDerivatives
from ocp_dolfinx._linalg.block_system import SystemSolver
from ocp_dolfinx._linalg.bordered import BorderedSystem
from ocp_dolfinx._linalg.matrices import multiply, multiply_sum, total
from ocp_dolfinx._linalg.pair_multigrid import PairMultigrid, completed
from ocp_dolfinx._linalg.plan import factorization
from ocp_dolfinx._models.optimality_blocks import ADJOINT, STATE, Linearization, OptimalityBlocks, square_root
from ocp_dolfinx._models.state_equation import StateEquation
from ocp_dolfinx._runtime.exceptions import SolverError
from ocp_dolfinx._runtime.reporting import report

# The state's unknowns, by dimension, up to which the factors take a few gigabytes,
_AFFORDABLE = {1: 10**8, 2: 2_000_000, 3: 150_000}
_FASTEST = {1: 10**8, 2: 10_000, 3: 4_000}  # and up to which they beat multigrid.
_LEAST_PRICE = 80  # In Hessian actions.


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
        # For a distributed control, the algebra of a low-rank model outweighs its solves.
        is_distributed = controls > max(_LEAST_PRICE, (2 if structure.dim == 3 else 0.5) * structure.size)
        self.price = 0 if is_distributed else _LEAST_PRICE
        self._suits_multigrid = not (structure.needs_factorization or self._has_parameters)
        if structure.dim == 3 and not is_distributed:
            # A factorization's work grows like the square of the size.
            self.price = max(self.price, structure.size // 100)
        self._solver: SystemSolver | None = None
        self._kind = (False, False)  # Whether that is iterative, and whether the control is eliminated.
        equation.assembler.own(self)

    def is_solvable(self, second: Callable[[], SecondDerivatives]) -> bool:
        return self._size <= _AFFORDABLE[self._dim] or self._is_iterative(second())

    def is_pair(self, second: SecondDerivatives) -> bool:
        """Whether these derivatives leave a system of state and adjoint alone, without a pressure."""
        return not (second.yu or second.uu or self._equation.solver.is_saddle_point)

    def _is_iterative(self, second: SecondDerivatives) -> bool:
        return self._suits_multigrid and self._size > _FASTEST[self._dim] and self.is_pair(second)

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
        if self._solver is not None and kind == self._kind == (True, True):
            self._solver.destroy()  # It keeps its patterns, and the next blocks need the memory.
        elif self._solver is None or kind != self._kind:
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
        size = len(units[STATE])
        is_eliminated = bool(couplings) and not (second.yu or second.uu or self._has_parameters)
        root = inverse_hessian if is_eliminated else square_root(inverse_hessian)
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
            offset: np.ndarray,
            state_rhs: np.ndarray | None = None,
            after: Response | None = None,
            forcing: Forcing = EXACT,
        ) -> Response:
            loads = [
                np.zeros(size) - total([state_rhs, multiply_sum(second.yu, offset)]),
                np.zeros(size) + multiply_sum(couplings, offset),
            ]
            # The next step makes up for an iterative solve's error, which leaves nothing to refine.
            accuracy, inherited = forcing if after is None else (1.0, after.defect)
            earlier = np.zeros((2, size)) if inherited is None else inherited
            loads = list(loads + earlier)
            if not is_eliminated:
                loads.append(-root(np.zeros(len(offset)) + multiply_sum(second.uu, offset)))
            state, adjoint, *control = solved(loads, accuracy)
            self._equation.solver.solves += 2 * self._stages
            gradient = multiply_sum(second.yu, state, True) - multiply_sum(couplings, adjoint, True)
            change = offset - inverse_hessian(gradient) if is_eliminated else offset + root(control[0])
            missed = earlier[ADJOINT] + multiply(jacobian, state) + multiply_sum(couplings, change)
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
        size = len(linear.units[STATE])
        solver = self._solver_for(linear.second, [size, size] + [root.size] * (not is_eliminated))
        with OptimalityBlocks(
            self._comm, linear, inverse_hessian, root, barrier_weights, is_eliminated
        ) as system:
            solver.set_up(system.blocks, system.scales, np.concatenate([linear.fixed, size + linear.fixed]))
        return solver

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None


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
