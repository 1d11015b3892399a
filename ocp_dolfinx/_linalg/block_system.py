"""A symmetric matrix that is put together from blocks, and factorized."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.ksp import Ksp
from ocp_dolfinx._linalg.matrices import add_to_diagonal, multiply, scale
from ocp_dolfinx._linalg.plan import Method
from ocp_dolfinx._runtime.exceptions import SolverError
from ocp_dolfinx._runtime.parallel import anywhere

_REFINEMENTS = 4  # The most solves in iterative refinement.
_SMALL_RESIDUAL = 1e-11  # The relative residual at which refinement ends.
# MUMPS's extra memory for delayed pivots, in per cent. Each factorization allocates it anew.
_WORKSPACES = (20, 100, 400, 3000)
_LEAST_GAIN = 100  # Refinement ends if a solve lowers the squared residual by less than this factor.


class Block(NamedTuple):
    """A summand of a symmetric system, on or below its diagonal. An array is a diagonal `matrix`.

    One with the `factor` zero only widens the pattern.
    """

    row: int
    column: int
    matrix: PETSc.Mat | np.ndarray
    factor: float = 1.0


class SystemSolver(Protocol):
    """A solver for symmetric systems of blocks."""

    @property
    def first_residual(self) -> np.ndarray:
        """What the last solve has left of the first block's load, but for round-off."""

    def set_up(self, blocks: Sequence[Block], scales: Sequence[np.ndarray], fixed: np.ndarray) -> None:
        """The unknowns are in units of `scales`, and those at the local indices `fixed` are zero."""

    def solve(self, loads: Sequence[np.ndarray], accuracy: float = 0.0) -> list[np.ndarray]:
        """The solution of each block, to that relative `accuracy` or as near as it gets."""

    def destroy(self) -> None: ...


class _Entries(NamedTuple):
    """The entries of a block in coordinate form, by its own global numbers. Equal places are added."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def _checksum(numbers: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(numbers).data)


class BlockSystem:
    """The direct `SystemSolver`. Each rank holds its `sizes` unknowns, block after block."""

    def __init__(self, comm: MPI.Comm, sizes: Sequence[int], method: Method) -> None:
        self._comm, self._sizes, self._method = comm, sizes, method
        counts = np.array(comm.allgather(list(sizes)))  # By rank and block.
        self._block_starts = np.cumsum(counts, axis=0) - counts
        self._starts = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)
        self._matrix: PETSc.Mat = None
        self._ksp: Ksp | None = None
        self.first_residual = np.zeros(sizes[0])
        self._workspaces = list(_WORKSPACES)
        self._pattern: list[tuple[int, int, int, int]] = []

    def _entries(self, block: Block) -> _Entries:
        if isinstance(block.matrix, np.ndarray):
            numbers = self._block_starts[self._comm.rank, block.row] + np.arange(self._sizes[block.row])
            return _Entries(numbers, numbers, block.factor * block.matrix)
        starts, columns, values = block.matrix.getValuesCSR()
        rows = np.arange(*block.matrix.getOwnershipRange()).repeat(np.diff(starts))
        return _Entries(rows, columns, block.factor * values)

    def _renumbered(self, block: int, numbers: np.ndarray) -> np.ndarray:
        """The system's global numbers for those of one block."""
        owners = np.searchsorted(self._block_starts[:, block], numbers, side="right") - 1
        return numbers + (self._starts - self._block_starts)[owners, block]

    def set_up(self, blocks: Sequence[Block], scales: Sequence[np.ndarray], fixed: np.ndarray) -> None:
        """Assemble and factorize, keeping the ordering if possible."""
        parts = [(block.row, block.column, self._entries(block)) for block in blocks]
        pattern = [(i, j, _checksum(e.rows), _checksum(e.columns)) for i, j, e in parts]
        parts += [(j, i, _Entries(e.columns, e.rows, e.values)) for i, j, e in parts if i != j]
        if anywhere(self._comm, pattern != self._pattern):
            self.destroy()
            self._allocate(parts)
            self._pattern = pattern
        self._scales = np.concatenate(scales)
        self._scales[fixed] = 0
        self._matrix.setValuesCOO(np.concatenate([*(part.values for *_, part in parts), 0 * self._scales]))
        scale(self._matrix, self._scales, self._scales)
        add_to_diagonal(self._matrix, self._scales == 0)
        self._factorize()

    def _allocate(self, blocks: Sequence[tuple[int, int, _Entries]]) -> None:
        own = self._starts[self._comm.rank, 0] + np.arange(sum(self._sizes))
        rows = [self._renumbered(block, part.rows) for block, _, part in blocks]
        columns = [self._renumbered(block, part.columns) for _, block, part in blocks]
        self._matrix = PETSc.Mat().create(self._comm)
        self._matrix.setSizes([(len(own), None)] * 2)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(
            *(np.concatenate([*part, own]).astype(PETSc.IntType) for part in (rows, columns))
        )

    def _factorize(self) -> None:
        """Factorize, and try again with more workspace if that fails."""
        if self._ksp is None:
            method = dict(self._method)
            if method.get("pc_factor_mat_solver_type") == "mumps":
                method["mat_mumps_icntl_14"] = self._workspaces[0]
            self._ksp = Ksp("ocp_block_system_", method, self._matrix, [], system="the optimality system")
        self._ksp.set_up(self._matrix)
        if anywhere(self._comm, self._ksp.petsc.pc.getFailedReason()):
            self._ksp.destroy()
            self._ksp = None
            if len(self._workspaces) == 1:
                raise SolverError("the optimality system could not be factorized")
            del self._workspaces[0]
            self._factorize()

    def solve(self, loads: Sequence[np.ndarray], accuracy: float = 0.0) -> list[np.ndarray]:
        """By the factors and iterative refinement."""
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
