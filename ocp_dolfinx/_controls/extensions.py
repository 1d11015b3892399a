"""The energies of extensions from the boundary, as `SobolevProduct`s.

Their matrices are dense, so a product or a solve with one is a sparse solve in the domain.
"""

from collections import deque
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.definite import DefiniteSolver
from ocp_dolfinx._linalg.matrices import diagonal, multiply
from ocp_dolfinx._linalg.products import explicit_sum, product, transposed
from ocp_dolfinx._runtime.parallel import anywhere

_FLUX_MASS = 1e-3  # Over the energy's diagonal. Woodbury's formula loses about as many digits.
_TRACE_MASS = 0.1  # Over the energy of the smoothest values that are not constant.
_CANCELLATION = 1e7  # The energy of a constant flux over its mass, from which a solve is refined.
_REMEMBERED = 16


def _each(matrix: PETSc.Mat, rows: np.ndarray, transpose: bool = False) -> np.ndarray:
    """The product with a vector, or with each row of an array."""
    if rows.ndim == 1:
        return multiply(matrix, rows, transpose)
    images = [multiply(matrix, row, transpose) for row in rows]
    return np.reshape(images, (len(rows), matrix.getLocalSize()[transpose]))


class _Remembered:
    """A linear `operator` with its last products. The optimizer asks for many of them again, for norms."""

    def __init__(self, comm: MPI.Comm, operator: Callable[[Vector], Vector]) -> None:
        self._comm, self._operator = comm, operator
        self._known: deque[tuple[Vector, Vector]] = deque(maxlen=_REMEMBERED)

    def __call__(self, values: Vector) -> Vector:
        known = [(np.zeros(len(values)),) * 2, *self._known]
        differences = self._comm.allreduce(np.array([(values != own).any() for own, _ in known], int))
        if not differences.all():
            return known[differences.argmin()][1].copy()
        self._known.append((values.copy(), image := self._operator(values)))
        return image.copy()


class Energy:
    """The energy over its `unit`, plus the diagonal `masses`; `exact` multiplies without these.

    The `extender` solves for the extension. `new_solver` makes a solver for the whole product.
    """

    unit: float
    masses: Vector
    diagonal: Vector

    def __init__(
        self, comm: MPI.Comm, extender: DefiniteSolver, new_solver: Callable[[], "_Woodbury | _Robin"]
    ) -> None:
        self._comm, self.exact = comm, _Remembered(comm, self._exact)
        self._extender, self._free, self.constrained = extender, new_solver(), new_solver()

    def _exact(self, values: Vector) -> Vector:
        raise NotImplementedError

    def apply(self, values: Vector) -> Vector:
        return self.exact(values) + self.masses * values

    def solve(self, loads: np.ndarray) -> np.ndarray:
        return self._free.solve(loads)

    def destroy(self) -> None:
        for solver in (self._extender, self._free, self.constrained):
            solver.destroy()


class _Woodbury:
    """Solves with the free rows and columns of the `energy`, which is `Bᵀ A⁻¹ B + diag(masses)`."""

    def __init__(self, energy: "FluxEnergy", operator: PETSc.Mat, load: PETSc.Mat, dimension: int) -> None:
        self._operator, self._load, self._masses, self._dimension = operator, load, energy.masses, dimension
        self._energy, self._comm = energy, operator.comm.tompi4py()
        self._inverses = np.full(len(self._masses), np.nan)  # Of the diagonal that the solver was made for.
        self._owned: tuple[DefiniteSolver, PETSc.Mat] | None = None

    def solve(
        self, load: np.ndarray, is_free: np.ndarray | bool = True, added: np.ndarray | float = 0.0
    ) -> np.ndarray:
        solution = self._roughly(load, is_free, added)
        if self._energy.needs_refinement:
            rows = np.atleast_2d(is_free * solution)
            images = np.reshape([self._energy.apply(row) for row in rows], solution.shape)
            solution += self._roughly(load - is_free * images - added * solution, is_free, added)
        return solution

    def _roughly(self, load: np.ndarray, is_free: np.ndarray | bool, added: np.ndarray | float) -> np.ndarray:
        entries = is_free * self._masses + added
        inverses = is_free / entries
        if anywhere(self._comm, self._owned is None or not np.array_equal(inverses, self._inverses)):
            self.destroy()
            robin = product(self._load, inverses, transposed(self._load))
            matrix = explicit_sum(self._comm, [self._operator, robin])
            self._owned, self._inverses = (DefiniteSolver(matrix, self._dimension), matrix), inverses
        assert self._owned
        extension = self._owned[0].solve(_each(self._load, inverses * load))
        return (load - is_free * _each(self._load, extension, True)) / entries

    def destroy(self) -> None:
        for petsc_object in self._owned or ():
            petsc_object.destroy()
        self._owned = None


class FluxEnergy(Energy):
    """`Bᵀ A⁻¹ B`, the Neumann-to-Dirichlet map of the `operator` A for the `load` matrix B.

    `volumes` are A times a constant. They split off the mean, as A is nearly singular on a small domain.
    """

    unit = 1.0

    def __init__(self, operator: PETSc.Mat, load: PETSc.Mat, volumes: Vector, dimension: int) -> None:
        comm = operator.comm.tompi4py()
        self._load, self._sum, self._volumes = load, comm.allreduce, volumes
        self._volume = self._sum(float(volumes.sum()))
        self.diagonal = _jacobi(operator, load)
        self.masses = _FLUX_MASS * self.diagonal
        new_solver = partial(_Woodbury, self, operator, load, dimension)
        super().__init__(comm, DefiniteSolver(operator, dimension), new_solver)
        flux = self._sum(float(multiply(load, np.ones(len(self.masses))).sum()))
        self.needs_refinement = flux**2 / self._volume > _CANCELLATION * self._sum(float(self.masses.sum()))

    def _exact(self, values: Vector) -> Vector:
        load = multiply(self._load, values)
        mean = self._sum(float(load.sum())) / self._volume
        rest = self._extender.solve(load - mean * self._volumes)
        rest -= self._sum(float(rest @ self._volumes)) / self._volume
        return multiply(self._load, rest + mean, transpose=True)


def _jacobi(operator: PETSc.Mat, load: PETSc.Mat) -> Vector:
    """The diagonal of `Bᵀ A⁻¹ B`, with A's diagonal in place of A."""
    rough = explicit_sum(operator.comm.tompi4py(), [product(transposed(load), 1 / diagonal(operator), load)])
    entries = diagonal(rough)
    rough.destroy()
    return entries


class _Robin:
    """Solves with the free rows and columns of `TraceEnergy` plus a diagonal, as with a Robin condition."""

    def __init__(self, energy: "TraceEnergy") -> None:
        self._energy, self._solver = energy, DefiniteSolver(energy.stiffness, energy.dimension)

    def solve(
        self, load: np.ndarray, is_free: np.ndarray | bool = True, added: np.ndarray | float = 0.0
    ) -> np.ndarray:
        energy = self._energy
        is_free = np.broadcast_to(is_free, energy.masses.shape)
        is_held = energy.is_wall | (energy.lifted(1.0 * ~is_free) > 0)
        robin = energy.lifted(energy.unit * is_free * (energy.masses + added))
        extension = self._solver.solve(
            energy.lifted(energy.unit * is_free * load), ~is_held, robin + is_held * energy.stiffness_diagonal
        )
        return np.where(is_free, _each(energy.trace, extension), load / np.where(is_free, 1.0, added))

    def destroy(self) -> None:
        self._solver.destroy()


class TraceEnergy(Energy):
    """The Schur complement of the `stiffness` on the dofs that `trace` selects: the Steklov-Poincaré map.

    The extension vanishes where `is_wall`. `masses` are the lumped ones, and `extent` is the domain's.
    """

    def __init__(
        self,
        stiffness: PETSc.Mat,
        trace: PETSc.Mat,
        is_wall: np.ndarray,
        masses: Vector,
        extent: float,
        dimension: int,
    ) -> None:
        self.stiffness, self.trace, self.masses, self.dimension = stiffness, trace, masses, dimension
        self.unit = _TRACE_MASS / extent
        is_control = self.lifted(np.ones(len(masses))) > 0
        self.is_wall, self._is_inner = is_wall & ~is_control, ~(is_wall | is_control)
        self.stiffness_diagonal = diagonal(stiffness)
        self.diagonal = multiply(trace, self.stiffness_diagonal) / self.unit + masses  # An upper bound.
        comm = stiffness.comm.tompi4py()
        super().__init__(comm, DefiniteSolver(stiffness, dimension), partial(_Robin, self))

    def lifted(self, values: np.ndarray) -> np.ndarray:
        return _each(self.trace, values, transpose=True)

    def _extended(self, given: Vector, is_free: np.ndarray) -> Vector:
        load = is_free * multiply(self.stiffness, given)
        return given - is_free * self._extender.solve(load, is_free, ~is_free * self.stiffness_diagonal)

    def least(self, at_walls: Vector) -> tuple[Vector, float]:
        """The trace with the least energy if the extension has these values at the walls, and that energy."""
        if not anywhere(self._comm, (self.is_wall * at_walls).any()):
            return np.zeros(len(self.masses)), 0.0
        extension = self._extended(self.is_wall * at_walls, ~self.is_wall)
        energy = self._comm.allreduce(float(extension @ multiply(self.stiffness, extension)))
        return multiply(self.trace, extension), energy

    def _exact(self, values: Vector) -> Vector:
        extension = self._extended(self.lifted(values), self._is_inner)
        return multiply(self.trace, multiply(self.stiffness, extension)) / self.unit
