"""The matrix that PETSc sees, and what is found out about it on the way."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg import scaling
from ocp_dolfinx._linalg.matrices import scale
from ocp_dolfinx._linalg.multipliers import FreeConstants, annihilates, find_multipliers
from ocp_dolfinx._linalg.scaling import RowSums
from ocp_dolfinx._linalg.structure import Structure
from ocp_dolfinx._runtime.exceptions import SolverError


class ScaledMatrix:
    """The last matrix given to `update`, without the fields' units and with a positive diagonal.

    Incomplete Cholesky is stable only with that sign, and norms mean nothing across units.

    Attributes:
        symmetric: Whether all scaled matrices so far were.
        multipliers: The fields that are Lagrange multipliers, each with the sign of its rows.
        constants: Those of them that the matrix determines only up to a constant.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure, self._fields = structure, structure.fields
        self.symmetric = True
        self.multipliers: dict[int, float] = {}
        self.constants = FreeConstants(self._fields, {})
        self._given: PETSc.Mat = None
        self._copies: dict[str, PETSc.Mat] = {}
        self._sums: dict[bool, RowSums] = {}
        self._factors: tuple[np.ndarray, np.ndarray] | None = None
        self._is_pinned = False

    @property
    def probe(self) -> np.ndarray:
        return 1 + np.random.default_rng(self._fields.comm.rank).random(len(self._structure.constant))

    def update(self, matrix: PETSc.Mat) -> None:
        structure, fields = self._structure, self._fields
        self._given, self._sums, self._is_pinned = matrix, {}, False
        if not np.isfinite(fields.maxima(self.row_sums().by_field.sum(axis=0))).all():
            raise SolverError("the linearized state equation is not finite")
        self.multipliers = self.multipliers or find_multipliers(
            matrix, fields, structure.constant, structure.parts.scalars
        )
        free = [field for field in self.multipliers if self._has_free_constant(field)]
        self.constants = FreeConstants(fields, {field: structure.parts.integrals(field) for field in free})
        self._require_determined(free)
        self._normalize()
        self.symmetric = self.symmetric and scaling.is_symmetric(
            self._scaled, self.sizes(), self.probe, fields
        )

    def _has_free_constant(self, field: int) -> bool:
        constant, unit = (
            self._fields.part(1.0 * self._structure.constant, field),
            np.eye(self._fields.count)[field],
        )
        return all(
            annihilates(self._given, self.row_sums(transpose), constant, unit, transpose)
            for transpose in (False, True)
        )

    def _require_determined(self, free: list[int]) -> None:
        fields = self._fields
        constant = self._structure.constant * fields.spread(~np.isin(np.arange(fields.count), free))
        field = scaling.undetermined_field(self._given, self.row_sums(), constant, fields)
        if field is not None:
            advice = "add a reaction term, a Robin term or Dirichlet data"
            if field in self.multipliers:
                advice = "fix its value at one node"
            cause = f"it maps constants in {fields.name(field)} to zero"
            raise SolverError(f"the state operator is singular: {cause}; {advice}")

    def row_sums(self, transpose: bool = False) -> RowSums:
        """Those of the given matrix, or of its transpose."""
        transpose = transpose and not (self.symmetric and self._fields.count == 1)
        if transpose not in self._sums:
            self._sums[transpose] = RowSums(self._given, self._fields, transpose)
        return self._sums[transpose]

    def _normalize(self) -> None:
        fields, rows, columns = self._fields, np.ones(1), np.ones(1)
        if fields.count > 1:
            by_rows, by_columns = self.row_sums().typical(), self.row_sums(transpose=True).typical()
            blocks = np.sqrt(by_rows) * np.sqrt(by_columns.T)
            rows, columns = scaling.field_scales(blocks, list(self.multipliers))
        if self.multipliers:
            signs = scaling.field_signs(self._given, fields)
            signs[list(self.multipliers)] = list(self.multipliers.values())
            rows = rows * signs
        elif fields.count > 1 or self._structure.prolongations:
            # One sign for all, as an indefinite system would lose its symmetry.
            rows = rows * scaling.field_signs(self._given, fields)[0]
        if fields.count > 1 or rows[0] < 0 or self._factors:
            self._factors = rows, columns
            if "scaled" in self._copies:
                self._given.copy(self._copies["scaled"], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            else:
                self._copies["scaled"] = self._given.copy()
            scale(self._scaled, fields.spread(rows), fields.spread(columns))

    @property
    def _scaled(self) -> PETSc.Mat:
        return self._given if self._factors is None else self._copies["scaled"]

    def petsc(self, transposed: bool, regular: bool) -> PETSc.Mat:
        """The scaled matrix. If it must be `regular`, each free constant is pinned at one dof.

        That changes the solution for a balanced load by a constant alone.
        """
        if regular and self.constants and not self._is_pinned:
            shift = self._scaled.createVecLeft()
            shift.array_w[:] = -self.sizes() * sum(map(self.constants.pin, self.constants.weights))
            self._scaled.setDiagonal(shift, PETSc.InsertMode.ADD)
            shift.destroy()
            self._is_pinned = True
        if not transposed:
            return self._scaled
        self._copies["transposed"] = self._scaled.transpose(self._copies.get("transposed") or PETSc.Mat())
        return self._copies["transposed"]

    def scales(self, transpose: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """For each field the factors of the load and of the solution: of its rows and its columns."""
        rows, columns = self._factors or (np.ones(1), np.ones(1))
        return (columns, rows) if transpose else (rows, columns)

    def times(self, values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """A vector times one of the `scales`, or its reciprocal."""
        return values if self._factors is None else self._fields.spread(factors) * values

    def sizes(self, transpose: bool = False) -> np.ndarray:
        """The absolute row sums of the scaled matrix."""
        rows, columns = np.abs(self.scales(transpose))
        return self._fields.spread(rows) * (columns @ self.row_sums(transpose).by_field)

    def reaction(self, product: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The scaled row sums of the diagonal blocks, in which derivatives cancel and a mass term stays.

        `product` applies the given matrix as it was before its Dirichlet conditions.
        """
        fields, (rows, columns) = self._fields, self.scales()
        ones, sums = np.ones(len(self._structure.constant)), np.zeros(len(self._structure.constant))
        for field in set(range(fields.count)) - set(self.multipliers):
            sums += fields.part(product(fields.part(ones, field)), field)
        return self.times(sums, rows * columns) * self._structure.constant

    def destroy(self) -> None:
        while self._copies:
            self._copies.popitem()[1].destroy()
