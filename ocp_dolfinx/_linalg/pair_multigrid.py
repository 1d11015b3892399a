"""Multigrid for the pair of state and adjoint, where their system is too large to factorize.

A dof's state and adjoint are one block of 2 x 2, so they are smoothed collectively. Both use the state's
prolongations, and the coarse matrices are Galerkin products.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.block_system import Block
from ocp_dolfinx._linalg.ksp import Ksp
from ocp_dolfinx._linalg.matrices import injected, multiply, own_rows, scale, set_near_null_space
from ocp_dolfinx._linalg.options import in_database
from ocp_dolfinx._linalg.plan import ALGEBRAIC_MULTIGRID, from_small_level, pair_multigrid
from ocp_dolfinx._linalg.products import explicit_sum, kronecker, product
from ocp_dolfinx._runtime.exceptions import SolverError

_BEST_ACCURACY = 1e-9
_COARSEST = 3_000  # A level with up to this many dofs is factorized.
_OVERSHOOT = 100  # The preconditioned residual may be this many times the error that the accuracy allows.
_RESTARTS = 2  # The most runs of GMRES in a solve.
_LINEAR_RATIO = 2.5  # A row's sum over its diagonal, in the mass matrix of linear tetrahedra.
_ROWS_AT_ONCE = 10_000  # In sums of matrices, which bounds their temporary memory.
_OPERATOR = (1, 0)  # Its row and column among the blocks.
_PLACES = (0, 0), _OPERATOR, (1, 1)


class PairMultigrid:
    """The `SystemSolver` for the blocks `[[first, operatorᵀ], [operator, second]]` of state and adjoint.

    The `prolongations` of one of them come coarsest first. Each run of `line` dofs is a node at all times.
    """

    def __init__(self, comm: MPI.Comm, prolongations: list[PETSc.Mat], line: int) -> None:
        self._comm, self._prolongations, self._line = comm, prolongations, line
        self._objects: list[PETSc.Object | Ksp] = []
        self.first_residual = np.zeros(0)

    def set_up(self, blocks: Sequence[Block], scales: Sequence[np.ndarray], fixed: np.ndarray) -> None:
        self.destroy()
        comm, size = self._comm, len(scales[0])
        self._is_free = np.ones(size)
        self._is_free[fixed[fixed < size]] = 0
        # One unit for each block, so that constants are still prolonged to constants.
        self._units = np.exp(comm.allreduce(np.log(scales).sum(axis=1)) / comm.allreduce(size))
        parts, levels = [self._summed(blocks, place) for place in _PLACES], []
        for prolongation in reversed(self._prolongations):
            levels.append(self._level(*parts))
            fine, parts = parts, [part.ptap(prolongation) for part in parts]
            for part in fine:
                part.destroy()
        coarsest = self._level(*parts)[0].convert("aij")
        for part in parts:
            part.destroy()
        levels.append((coarsest, coarsest))
        doubled = [kronecker(matrix, 2) for matrix in self._prolongations]
        self._matrix = levels[0][0]
        self._ksp = Ksp("ocp_pair_", pair_multigrid(self._line > 1, comm.size), self._matrix, doubled, False)
        self._objects += [self._ksp, *doubled]
        self._ksp.set_up(self._matrix, levels[::-1] if doubled else ())

    def _summed(self, blocks: Sequence[Block], place: tuple[int, int]) -> PETSc.Mat:
        """A block in its units, without the fixed rows and columns. The operator keeps their diagonal."""
        is_free, unit = self._is_free, self._units[place[0]] * self._units[place[1]]
        own = [each for each in blocks if (each.row, each.column) == place and each.factor]
        summands = [product(float(unit * each.factor), each.matrix) for each in own]
        matrix = explicit_sum(self._comm, summands or [0 * is_free])
        kept = matrix.getDiagonal()
        scale(matrix, is_free, is_free)
        if place == _OPERATOR:
            kept.array[:] *= 1 - is_free
            matrix.setDiagonal(kept, PETSc.InsertMode.ADD)
        kept.destroy()
        return matrix

    def _level(self, first: PETSc.Mat, operator: PETSc.Mat, second: PETSc.Mat) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The matrix of a level, and that which its smoother factorizes.

        In time that has the couplings within each line alone. An incomplete factorization of all would
        be unstable with the midpoint rule, which does not damp.
        """
        adjoint = operator.transpose(PETSc.Mat())
        starts, columns, entries = _side_by_side(
            [own_rows(each) for each in (first, adjoint, operator, second)]
        )
        adjoint.destroy()
        whole = self._of_blocks(starts, columns, entries)
        if self._line == 1:
            return whole, whole
        lines = np.arange(*operator.getOwnershipRange(), dtype=PETSc.IntType) // self._line
        is_within = lines.repeat(np.diff(starts)) == columns // self._line
        own_starts, own = np.append(0, np.cumsum(is_within))[starts], entries[is_within]
        # Where other nodes weigh more than with linear elements, Jacobi's method needs more damping.
        sums, own_sums = (
            np.add.reduceat(np.abs(values[:, ::2]), firsts[:-1])
            for values, firsts in ((entries, starts), (own, own_starts))
        )
        ratios = np.divide(sums, own_sums, out=0 * sums, where=own_sums > 0).max(axis=1)
        own *= np.maximum(ratios / _LINEAR_RATIO, 1).repeat(np.diff(own_starts))[:, None]
        return whole, self._of_blocks(own_starts, columns[is_within], own)

    def _of_blocks(self, starts: np.ndarray, columns: np.ndarray, entries: np.ndarray) -> PETSc.Mat:
        csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), entries.ravel()
        matrix = PETSc.Mat().createBAIJ([(2 * (len(starts) - 1), None)] * 2, 2, csr=csr, comm=self._comm)
        self._objects.append(matrix)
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


def _side_by_side(parts: list[Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row starts and columns of all these CSR matrices together, and a column of entries for each."""
    pattern: Any = sum(each.astype(bool) for each in parts)
    entries = np.empty((pattern.nnz, len(parts)))
    for first in range(0, pattern.shape[0], _ROWS_AT_ONCE):
        last = min(first + _ROWS_AT_ONCE, pattern.shape[0])
        marks = pattern[first:last] * 1j  # SciPy's sums drop zeros, and an imaginary part keeps their places.
        for index, part in enumerate(parts):
            entries[pattern.indptr[first] : pattern.indptr[last], index] = (
                marks + part[first:last]
            ).data.real
    return pattern.indptr, pattern.indices, entries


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
