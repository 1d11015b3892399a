"""An approximate inverse of the Schur complement `S = -C - B A⁻¹ Bᵀ` of a flow, from its matrices alone.

For `A = ν K + σ M`, Cahouet and Chabard approximate `(B A⁻¹ Bᵀ)⁻¹` by `ν Mp⁻¹ + σ Kp⁻¹`, with the mass
matrix and the Laplacian of the pressure. Here `Mp / ν` is the mass matrix with the diagonal of
`B diag(A)⁻¹ Bᵀ`, and `Kp / σ` is `B (σ M)⁻¹ Bᵀ` with a diagonal M. So both follow the coefficients.
"""

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.fields import ratio
from ocp_dolfinx._linalg.ksp import Ksp
from ocp_dolfinx._linalg.matrices import absolute, diagonal, multiply, scale
from ocp_dolfinx._linalg.plan import Method, coarse_method
from ocp_dolfinx._linalg.structure import Structure

_SMOOTHING: Method = {"ksp_type": "preonly", "pc_type": "sor", "pc_sor_its": 2}
# A mass term counts if its share of A's diagonal exceeds this over the square of the cells across the domain.
_RELEVANT_MASS = 3.0
_SHIFT = 1e-10  # Of its diagonal, which makes the Laplacian of a closed domain regular.
_NEARLY_FREE = 0.1  # The constant's Rayleigh quotient, if the others are near one.


class SchurInverse:
    """A PETSc preconditioner for a Schur complement matrix. `reaction` holds the row sums of `σ M`.

    The constant pressure is treated on its own if S maps it to little, or to nothing as it `is_free`.
    """

    def __init__(self, structure: Structure, mass: PETSc.Mat, reaction: np.ndarray, is_free: bool) -> None:
        self._structure, self._comm = structure, structure.fields.comm
        self._mass, self._reaction, self._is_free = mass, reaction, is_free
        self._inverses: list[Ksp] = []

    def _sum(self, values: np.ndarray) -> float:
        return self._comm.allreduce(float(values.sum()))

    def setUp(self, pc: PETSc.PC) -> None:
        self.destroy(pc)
        schur = pc.getOperators()[0]
        A, _, gradient, divergence, block = references = schur.getSchurComplementSubMatrices()
        stiffness = np.abs(diagonal(A))
        viscous = self._viscous_part(schur, divergence, block, stiffness)
        weights = multiply(viscous, np.ones(viscous.getLocalSize()[0]))
        self._add(viscous, block, _SMOOTHING)
        if (inertia := self._inertia(divergence, stiffness)) is not None:
            laplacian = _weighted_product(divergence, 1 / inertia, gradient)
            size = laplacian.getSize()[0]
            self._add(laplacian, block, coarse_method(self._structure, False, size))

        ones = 1.0 * (weights != 0)  # A pressure with a Dirichlet value has no weight.
        self._ones, self._weights = ones, weights / self._sum(weights)
        on_constant = 0.0 if self._is_free else self._sum(ones * multiply(schur, ones))
        self._is_deflated = abs(on_constant) < _NEARLY_FREE * self._sum(weights)
        self._constant_inverse = 1 / on_constant if on_constant else 0.0
        for matrix in (schur, *references):
            matrix.destroy()

    def _viscous_part(
        self, schur: PETSc.Mat, divergence: PETSc.Mat, block: PETSc.Mat, stiffness: np.ndarray
    ) -> PETSc.Mat:
        """`Mp / ν`. A constant factor makes it agree with `B A⁻¹ Bᵀ` on a rough pressure."""
        starts, columns, entries = divergence.getValuesCSR()
        squares = PETSc.Mat().createAIJ(
            divergence.getSizes(), csr=(starts, columns, entries**2), comm=self._comm
        )
        target = multiply(squares, ratio(1.0 * (stiffness > 0), stiffness))
        squares.destroy()
        matrix, weights = self._mass.copy(), np.sqrt(target / diagonal(self._mass))
        scale(matrix, weights, weights)
        noise = np.random.default_rng(self._comm.rank).standard_normal(len(target))
        probe = ratio(noise * (target > 0), np.sqrt(target))
        wanted = self._sum(probe * (multiply(block, probe) - multiply(schur, probe)))
        matrix.scale(abs(wanted) / self._sum(probe * multiply(matrix, probe)))
        return matrix

    def _inertia(self, divergence: PETSc.Mat, stiffness: np.ndarray) -> np.ndarray | None:
        """A positive diagonal for `σ M`, or None if that is negligible.

        The row sums of quadratic elements are not positive, so their share of A's diagonal is averaged
        over the neighbourhood of each pressure dof, and back.
        """
        near, ones = absolute(divergence), np.ones(divergence.getLocalSize()[0])
        share = np.maximum(ratio(multiply(near, self._reaction), multiply(near, stiffness)), 0)
        spread = ratio(multiply(near, share, transpose=True), multiply(near, ones, transpose=True))
        near.destroy()
        count = self._sum(ones)
        least = _RELEVANT_MASS * count ** (-2 / self._structure.dim)
        if self._sum(share) / count < least:
            return None
        return np.where(stiffness > 0, stiffness, 1.0) * np.maximum(spread, least)

    def _add(self, matrix: PETSc.Mat, block: PETSc.Mat, method: Method) -> None:
        """Take over a positive matrix, add C to it, and set up its inverse."""
        matrix.axpy(-1.0, block, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        shift = matrix.getDiagonal()
        shift.scale(1 + _SHIFT)
        matrix.setDiagonal(shift)
        self._inverses.append(Ksp("ocp_schur_", method, matrix, [], system="the pressure's preconditioner"))
        self._inverses[-1].set_up(matrix)
        shift.destroy()
        matrix.destroy()  # The KSP holds its own reference.

    def apply(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        values, total = load.array_r, 0.0
        with np.errstate(invalid="ignore", over="ignore"):  # The Krylov method reports what is not finite.
            if self._is_deflated:
                total = self._sum(self._ones * values)
                values = values - total * self._weights
            pressure = -sum(inverse.precondition(values) for inverse in self._inverses)
            if self._is_deflated:
                pressure += (
                    self._constant_inverse * total - self._sum(self._weights * pressure)
                ) * self._ones
        solution.array_w[:] = pressure

    def destroy(self, _: PETSc.PC) -> None:
        while self._inverses:
            self._inverses.pop().destroy()


def _weighted_product(left: PETSc.Mat, weights: np.ndarray, right: PETSc.Mat) -> PETSc.Mat:
    """`left diag(weights) right`."""
    weighted = right.copy()
    scale(weighted, weights, np.ones(right.getLocalSize()[1]))
    product = left.matMult(weighted)
    weighted.destroy()
    return product
