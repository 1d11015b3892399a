"""Multigrid for the pair of state and adjoint, where their system is too large to factorize.

A dof's state and adjoint are one block of 2 x 2, so they are smoothed collectively. Both use the state's
prolongations, and the coarse matrices are Galerkin products.
"""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.block_system import Block
from ocp_dolfinx._linalg.interleaving import Interleaving
from ocp_dolfinx._linalg.ksp import Ksp
from ocp_dolfinx._linalg.matrices import (
    absolute_sums,
    add_to_diagonal,
    diagonal,
    injected,
    multiply,
    own_rows,
    scale,
    set_near_null_space,
)
from ocp_dolfinx._linalg.options import in_database
from ocp_dolfinx._linalg.plan import ALGEBRAIC_MULTIGRID, from_small_level, pair_multigrid
from ocp_dolfinx._linalg.products import detached, explicit_sum, kronecker, product
from ocp_dolfinx._runtime.exceptions import SolverError
from ocp_dolfinx._runtime.exchange import offset

_BEST_ACCURACY = 1e-9
_COARSEST = 3_000  # A level with up to this many dofs is factorized.
_OVERSHOOT = 100  # The preconditioned residual may be this many times the error that the accuracy allows.
_RESTARTS = 2  # The most runs of GMRES in a solve.
_LINEAR_RATIO = 2.5  # A row's sum over its diagonal, in the mass matrix of linear tetrahedra.
_OPERATOR = (1, 0)  # Its row and column among the blocks.
_PLACES = (0, 0), _OPERATOR, (1, 1)


class PairMultigrid:
    """The `SystemSolver` for the blocks `[[first, operatorᵀ], [operator, second]]` of state and adjoint.

    The `prolongations` of one of them come coarsest first. Each run of `line` dofs is a node at all times.
    """

    def __init__(self, comm: MPI.Comm, prolongations: list[PETSc.Mat], line: int) -> None:
        self._comm, self._prolongations, self._line = comm, prolongations, line
        self._objects: list[PETSc.Object | Ksp] = []
        self._levels: list[_Level] = []  # Finest first.
        self.first_residual = np.zeros(0)

    def set_up(self, blocks: Sequence[Block], scales: Sequence[np.ndarray], fixed: np.ndarray) -> None:
        self.destroy()
        comm, size = self._comm, len(scales[0])
        if not self._levels:
            sizes = [size, *(each.getLocalSize()[1] for each in self._prolongations[::-1])]
            self._levels = [_Level(comm, offset(comm, each), self._line) for each in sizes]
        self._is_free = np.ones(size)
        self._is_free[fixed[fixed < size]] = 0
        # One unit for each block, so that constants are still prolonged to constants.
        self._units = np.exp(comm.allreduce(np.log(scales).sum(axis=1)) / comm.allreduce(size))
        parts, levels = [self._summed(blocks, place) for place in _PLACES], []
        for level, prolongation in zip(self._levels, [*self._prolongations[::-1], None], strict=True):
            fine, parts = parts, [detached(part.ptap(prolongation)) for part in parts if prolongation]
            matrices = level.matrices(*fine)
            self._objects += matrices
            levels.append((matrices[0], matrices[-1]))
        coarsest = levels[-1][0].convert("aij")
        levels[-1] = coarsest, coarsest
        doubled = [kronecker(matrix, 2) for matrix in self._prolongations]
        self._matrix, method = levels[0][0], pair_multigrid(self._line > 1, comm.size)
        self._ksp = Ksp("ocp_pair_", method, self._matrix, doubled, system="the optimality system")
        self._objects += [self._ksp, *doubled]
        self._ksp.set_up(self._matrix, levels[::-1] if doubled else ())

    def _summed(self, blocks: Sequence[Block], place: tuple[int, int]) -> PETSc.Mat:
        """A block in its units, without the fixed rows and columns. The operator keeps their diagonal."""
        is_free, unit = self._is_free, self._units[place[0]] * self._units[place[1]]
        own = [each for each in blocks if (each.row, each.column) == place and each.factor]
        summands = [product(float(unit * each.factor), each.matrix) for each in own]
        matrix = explicit_sum(self._comm, summands or [0 * is_free])
        kept = (1 - is_free) * diagonal(matrix)
        scale(matrix, is_free, is_free)
        if place == _OPERATOR:
            add_to_diagonal(matrix, kept)
        return matrix

    def solve(self, loads: Sequence[np.ndarray], accuracy: float = 0.0) -> list[np.ndarray]:
        if accuracy >= 1:
            self.first_residual = loads[0]
            return [0 * load for load in loads]
        scales, accuracy = np.outer(self._is_free, self._units).ravel(), max(accuracy, _BEST_ACCURACY)
        load = scales * np.column_stack(loads).ravel()
        solution, residual = np.zeros_like(load), load
        for _ in range(_RESTARTS):
            solution += self._ksp.solve(residual, accuracy, 0.0)
            residual, failure = load - multiply(self._matrix, solution), self._ksp.failure
            # A cycle that overshoots voids a tolerance relative to the preconditioned load.
            size = self._comm.allreduce(float(solution @ solution)) ** 0.5
            if failure or self._ksp.petsc.getResidualNorm() <= _OVERSHOOT * accuracy * size:
                break
        else:
            failure = "an unstable smoother"
        if failure:
            raise SolverError(f"multigrid for the optimality system failed with {failure}")
        self.first_residual = residual[::2] / self._units[0]
        return list((scales * solution).reshape(-1, 2).T.copy())

    def destroy(self) -> None:
        while self._objects:
            self._objects.pop().destroy()


class _Level:
    """Makes the matrices of a level, on which the rank's dofs begin at the global number `first`."""

    def __init__(self, comm: MPI.Comm, first: int, line: int) -> None:
        self._comm, self._line = comm, line
        self._upper = Interleaving(lambda rows, columns: first + rows <= columns)
        self._lines = Interleaving(lambda rows, columns: (first + rows) // line == columns // line)

    def matrices(self, first: PETSc.Mat, operator: PETSc.Mat, second: PETSc.Mat) -> list[PETSc.Mat]:
        """The level's own, of which the upper half is stored, and one for the smoother if that differs.

        It destroys the given ones as it goes, for this is where a solve takes the most memory.
        """
        parts = list(map(_taken_rows, (first, operator.transpose(PETSc.Mat()), operator, second)))
        smoothing = [self._within_lines(parts)] if self._line > 1 else []
        entries = self._upper.entries(parts)
        parts.clear()
        return [self._created(PETSc.Mat().createSBAIJ, self._upper, entries), *smoothing]

    def _within_lines(self, parts: list[Any]) -> PETSc.Mat:
        """ILU of all couplings would be unstable with the midpoint rule, which does not damp."""
        entries, starts = self._lines.entries(parts), self._lines.starts
        # Where other nodes weigh more than with linear elements, Jacobi's method needs more damping.
        sums = np.column_stack([absolute_sums(part.indptr, part.data) for part in parts[::2]])
        own_sums = np.column_stack([absolute_sums(starts, column) for column in entries.T[::2]])
        ratios = np.divide(sums, own_sums, out=0 * sums, where=own_sums > 0).max(axis=1)
        entries *= np.maximum(ratios / _LINEAR_RATIO, 1).repeat(np.diff(starts))[:, None]
        return self._created(PETSc.Mat().createBAIJ, self._lines, entries)

    def _created(
        self, create: Callable[..., PETSc.Mat], pattern: Interleaving, entries: np.ndarray
    ) -> PETSc.Mat:
        sizes = [(2 * (len(pattern.starts) - 1), None)] * 2
        csr = pattern.starts, pattern.columns, entries.ravel()
        return create(sizes, 2, csr=csr, comm=self._comm)


def _taken_rows(matrix: PETSc.Mat) -> Any:
    rows = own_rows(matrix)
    matrix.destroy()
    return rows


def completed(
    prolongations: list[PETSc.Mat], matrix: PETSc.Mat, modes: np.ndarray, copies: int
) -> list[PETSc.Mat]:
    """New prolongations for vectors with so many `copies` of each dof, from a level that is small enough.

    Where the given ones end too early, smoothed aggregation on the state's `matrix` goes on from there.
    `modes` are as in `set_near_null_space`.
    """
    algebraic = []
    if copies * (prolongations[0] if prolongations else matrix).getSize()[1] > _COARSEST:
        coarse = matrix.copy()
        for prolongation in reversed(prolongations):
            fine, coarse = coarse, coarse.ptap(prolongation)
            fine.destroy()
            modes = injected(prolongation, modes) if len(modes) else modes
        algebraic = _aggregated(coarse, modes)
    levels = from_small_level([*algebraic, *prolongations], _COARSEST / copies)
    found = [kronecker(each, copies) for each in levels]
    for each in algebraic:
        each.destroy()
    return found


def _aggregated(matrix: PETSc.Mat, modes: np.ndarray) -> list[PETSc.Mat]:
    """GAMG's prolongations, coarsest first. It destroys the matrix."""
    pc = PETSc.PC().create(matrix.comm)
    if len(modes):
        set_near_null_space(matrix, modes)
    pc.setOptionsPrefix("ocp_pair_levels_")
    pc.setOperators(matrix)
    try:
        with in_database("ocp_pair_levels_", ALGEBRAIC_MULTIGRID):
            pc.setFromOptions()
            pc.setUp()
        return [pc.getMGInterpolation(level) for level in range(1, pc.getMGLevels())]
    finally:
        pc.destroy()
        matrix.destroy()
