"""A symmetric matrix that is put together from blocks, and factorized."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.ksp import Ksp
from ocp_dolfinx._linalg.matrices import multiply, scale
from ocp_dolfinx._linalg.plan import Method
from ocp_dolfinx._runtime.exceptions import SolverError

_REFINEMENTS = 4  # The most solves in iterative refinement.
_SMALL_RESIDUAL = 1e-11  # The relative residual at which refinement ends.
# MUMPS's extra memory for delayed pivots, in per cent. Each factorization allocates it anew.
_WORKSPACES = (20, 100, 400, 3000)
_LEAST_GAIN = 100  # Refinement ends if a solve lowers the squared residual by less than this factor.


class Entries(NamedTuple):
    """The entries of a block in coordinate form, by its own global numbers. Equal places are added."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def entries_of(matrix: PETSc.Mat, factor: float = 1.0) -> Entries:
    starts, columns, values = matrix.getValuesCSR()
    return Entries(np.arange(*matrix.getOwnershipRange()).repeat(np.diff(starts)), columns, factor * values)


def _checksum(numbers: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(numbers).data)


class BlockSystem:
    """Each rank holds its `sizes` unknowns of each block, one block after the other."""

    def __init__(self, comm: MPI.Comm, sizes: Sequence[int], method: Method) -> None:
        self._comm, self._sizes, self._method = comm, sizes, method
        counts = np.array(comm.allgather(list(sizes)))  # By rank and block.
        self._block_starts = np.cumsum(counts, axis=0) - counts
        self._starts = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)
        self._matrix: PETSc.Mat = None
        self._ksp: Ksp | None = None
        self._workspaces = list(_WORKSPACES)
        self._pattern: list[tuple[int, int, int, int]] = []

    def diagonal(self, block: int, values: np.ndarray) -> Entries:
        numbers = self._block_starts[self._comm.rank, block] + np.arange(self._sizes[block])
        return Entries(numbers, numbers, values)

    def _renumbered(self, block: int, numbers: np.ndarray) -> np.ndarray:
        """The system's global numbers for those of one block."""
        owners = np.searchsorted(self._block_starts[:, block], numbers, side="right") - 1
        return numbers + (self._starts - self._block_starts)[owners, block]

    def factorize(
        self, blocks: Sequence[tuple[int, int, Entries]], scales: Sequence[np.ndarray], fixed: np.ndarray
    ) -> None:
        """Assemble and factorize the `blocks` on and below the diagonal, keeping the ordering if possible.

        The unknowns are in units of `scales`, and those at the local indices `fixed` are zero.
        """
        pattern = [(i, j, _checksum(e.rows), _checksum(e.columns)) for i, j, e in blocks]
        blocks = [*blocks, *((j, i, Entries(e.columns, e.rows, e.values)) for i, j, e in blocks if i != j)]
        if self._comm.allreduce(pattern != self._pattern, op=MPI.LOR):
            self.destroy()
            self._allocate(blocks)
            self._pattern = pattern
        self._scales = np.concatenate(scales)
        self._scales[fixed] = 0
        self._matrix.setValuesCOO(np.concatenate([*(part.values for *_, part in blocks), 0 * self._scales]))
        scale(self._matrix, self._scales, self._scales)
        ones = self._matrix.createVecLeft()
        ones.array_w[:] = self._scales == 0
        self._matrix.setDiagonal(ones, PETSc.InsertMode.ADD)
        ones.destroy()
        self._set_up()

    def _allocate(self, blocks: Sequence[tuple[int, int, Entries]]) -> None:
        own = self._starts[self._comm.rank, 0] + np.arange(sum(self._sizes))
        rows = [self._renumbered(block, part.rows) for block, _, part in blocks]
        columns = [self._renumbered(block, part.columns) for _, block, part in blocks]
        self._matrix = PETSc.Mat().create(self._comm)
        self._matrix.setSizes([(len(own), None)] * 2)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(
            *(np.concatenate([*part, own]).astype(PETSc.IntType) for part in (rows, columns))
        )

    def _set_up(self) -> None:
        """Factorize, and try again with more workspace if that fails."""
        if self._ksp is None:
            method = dict(self._method)
            if method.get("pc_factor_mat_solver_type") == "mumps":
                method["mat_mumps_icntl_14"] = self._workspaces[0]
            self._ksp = Ksp("ocp_block_system_", method, self._matrix, [], by_steps=False)
        self._ksp.set_up(self._matrix)
        if self._comm.allreduce(bool(self._ksp.petsc.pc.getFailedReason()), op=MPI.LOR):
            self._ksp.destroy()
            self._ksp = None
            if len(self._workspaces) == 1:
                raise SolverError("the optimality system could not be factorized")
            del self._workspaces[0]
            self._set_up()

    def solve(self, loads: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The solution of each block, by the factors and iterative refinement."""
        assert self._ksp is not None
        residual = load = self._scales * np.concatenate(loads)
        solution, sizes = np.zeros_like(load), [self._comm.allreduce(float(load @ load))]
        for _ in range(_REFINEMENTS):
            solution += self._ksp.precondition(residual)
            residual = load - multiply(self._matrix, solution)
            sizes.append(self._comm.allreduce(float(residual @ residual)))
            if not _SMALL_RESIDUAL**2 * sizes[0] < sizes[-1] < sizes[-2] / _LEAST_GAIN:
                break
        return np.split(self._scales * solution, np.cumsum(self._sizes)[:-1])

    def destroy(self) -> None:
        for petsc_object in (self._ksp, self._matrix):
            if petsc_object is not None:
                petsc_object.destroy()
        self._ksp, self._matrix, self._pattern = None, None, []
