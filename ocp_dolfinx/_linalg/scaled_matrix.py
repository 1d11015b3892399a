"""The matrix that PETSc sees, and what is found out about it on the way."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg import scaling
from ocp_dolfinx._linalg.matrices import multiply_sum, scale
from ocp_dolfinx._linalg.multipliers import FreeConstants, annihilates, find_multipliers
from ocp_dolfinx._linalg.scaling import RowSums
from ocp_dolfinx._linalg.structure import Structure
from ocp_dolfinx._linalg.thinning import without_zeros
from ocp_dolfinx._runtime.exceptions import NonFiniteOperatorError, SingularOperatorError

_UNSCALED = np.ones(1), np.ones(1)


class ScaledMatrix:
    """The last matrix given to `update`, without the fields' units and with a positive diagonal.

    Incomplete Cholesky is stable only with that sign, and norms mean nothing across units.

    Attributes:
        symmetric: Whether all scaled matrices so far were.
        multipliers: The fields that are Lagrange multipliers, each with the sign of its rows.
        constants: The multipliers that the matrix determines only up to a constant.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure, self._fields = structure, structure.fields
        self.symmetric = True
        self.multipliers: dict[int, float] = {}
        self.constants = FreeConstants(self._fields, {}, structure.constant)
        self._given: PETSc.Mat = None
        self._copies: dict[str, PETSc.Mat] = {}
        self._sums: dict[bool, RowSums] = {}
        self._factors: tuple[np.ndarray, np.ndarray] | None = None
        self._is_full_current = False

    @property
    def probe(self) -> np.ndarray:
        return 1 + np.random.default_rng(self._fields.comm.rank).random(len(self._structure.constant))

    def update(self, matrix: PETSc.Mat) -> None:
        structure, fields = self._structure, self._fields
        self._given, self._sums, self._is_full_current = matrix, {}, False
        self._drop("thin", "thin transposed")
        if fields.count > 1:  # All questions below take several products.
            matrix = self._copies["thin"] = without_zeros(matrix)
            self._sums = {transpose: RowSums(matrix, fields, transpose) for transpose in (False, True)}
        if not np.isfinite(fields.maxima(self.row_sums().by_field.sum(axis=0))).all():
            raise NonFiniteOperatorError("the linearized state equation is not finite")
        self.multipliers = self.multipliers or find_multipliers(
            matrix, fields, structure.constant, structure.parts.scalars
        )
        free = [field for field in self.multipliers if self._has_free_constant(matrix, field)]
        self.constants = FreeConstants(
            fields, {field: structure.parts.integrals(field) for field in free}, structure.constant
        )
        self._require_determined(matrix, free)
        self._choose_factors()
        if fields.count > 1:
            scale(matrix, *map(fields.spread, self.scales()))
        else:
            matrix = self.full()
        self.symmetric = self.symmetric and scaling.is_symmetric(matrix, self.sizes(), self.probe, fields)
        if not self.multipliers:
            self._drop("thin")

    def _has_free_constant(self, matrix: PETSc.Mat, field: int) -> bool:
        constant = self._fields.part(1.0 * self._structure.constant, field)
        unit = np.eye(self._fields.count)[field]
        return all(
            annihilates(matrix, self.row_sums(transpose), constant, unit, transpose)
            for transpose in (False, True)
        )

    def _require_determined(self, matrix: PETSc.Mat, free: list[int]) -> None:
        fields = self._fields
        constant = self._structure.constant * fields.spread(~np.isin(np.arange(fields.count), free))
        field = scaling.undetermined_field(matrix, self.row_sums(), constant, fields)
        if field is not None:
            advice = "add a reaction term, a Robin term or Dirichlet data"
            if field in self.multipliers:
                advice = "fix its value at one node"
            cause = f"it maps constants in {fields.name(field)} to zero"
            raise SingularOperatorError(f"the state operator is singular: {cause}; {advice}")

    def row_sums(self, transpose: bool = False) -> RowSums:
        """The absolute row sums of the given matrix, or of its transpose."""
        transpose = transpose and not (self.symmetric and self._fields.count == 1)
        if transpose not in self._sums:
            self._sums[transpose] = RowSums(self._given, self._fields, transpose)
        return self._sums[transpose]

    def _choose_factors(self) -> None:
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

    def thin(self, transposed: bool = False) -> PETSc.Mat:
        """The scaled matrix of a saddle point system without its zeros. Each update makes a new one."""
        if transposed and "thin transposed" not in self._copies:
            self._copies["thin transposed"] = self._copies["thin"].transpose(PETSc.Mat())
        return self._copies["thin transposed" if transposed else "thin"]

    def full(self, transposed: bool = False) -> PETSc.Mat:
        """The scaled matrix with the given one's pattern, and with each free constant pinned at one dof.

        The pin changes the solution for a balanced load by a constant alone.
        """
        copies, fields = self._copies, self._fields
        if transposed:
            copies["transposed"] = self.full().transpose(copies.get("transposed") or PETSc.Mat())
            return copies["transposed"]
        if self._factors is None:
            return self._given
        if not self._is_full_current:
            if "full" in copies:
                self._given.copy(copies["full"], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            else:
                copies["full"] = self._given.copy()
            scale(copies["full"], *map(fields.spread, self._factors))
            if self.constants:
                self._pin(copies["full"])
            self._is_full_current = True
        return copies["full"]

    def _pin(self, matrix: PETSc.Mat) -> None:
        shift = -self.sizes() * sum(map(self.constants.pin, self.constants.weights))
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)  # A coarse one has no diagonal.
        first = matrix.getOwnershipRange()[0]
        for dof in np.flatnonzero(shift).tolist():
            matrix.setValue(first + dof, first + dof, shift[dof], PETSc.InsertMode.ADD)
        matrix.assemble()

    def scales(self, transpose: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """For each field the factors of the load and of the solution: of its rows and its columns."""
        rows, columns = self._factors or _UNSCALED
        return (columns, rows) if transpose else (rows, columns)

    def times(self, values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """A vector times one of the `scales`, or its reciprocal."""
        return values if self._factors is None else self._fields.spread(factors) * values

    def sizes(self, transpose: bool = False) -> np.ndarray:
        """The absolute row sums of the scaled matrix."""
        rows, columns = np.abs(self.scales(transpose))
        return self._fields.spread(rows) * (columns @ self.row_sums(transpose).by_field)

    def reaction(self, summands: Sequence[PETSc.Mat | np.ndarray]) -> np.ndarray:
        """The scaled row sums of the diagonal blocks, in which derivatives cancel and a mass term stays.

        The `summands` make up the given matrix as it was before its Dirichlet conditions.
        """
        fields, (rows, columns) = self._fields, self.scales()
        ones, sums = np.ones(len(self._structure.constant)), np.zeros(len(self._structure.constant))
        for field in set(range(fields.count)) - set(self.multipliers):
            sums += fields.part(multiply_sum(summands, fields.part(ones, field)), field)
        return self.times(sums, rows * columns) * self._structure.constant

    def destroy(self) -> None:
        self._drop(*self._copies)

    def _drop(self, *names: str) -> None:
        for name in names:
            if name in self._copies:
                self._copies.pop(name).destroy()
