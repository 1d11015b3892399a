"""GMRES with PETSc's field split, for a saddle point system."""

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.ksp import Ksp, set_levels
from ocp_dolfinx._linalg.plan import Method
from ocp_dolfinx._linalg.schur import SchurInverse
from ocp_dolfinx._linalg.structure import Group, Split
from ocp_dolfinx._linalg.user_split import set_splits

_BEST_REDUCTION = 1e-11  # GMRES may stagnate below this. Iterative refinement goes further.
_LEAST_REDUCTION = 1e-3  # Until then the residual says little of the pressure, as in a long channel.
_OVERSHOOT = 3  # The tolerance of a solve may exceed the one that was asked for by this factor.
_MAX_ATTEMPTS = 3  # Runs of GMRES for one solve, each from the result of the last.


class SplitKsp(Ksp):
    """GMRES with the field split for one matrix, which is best given without its stored zeros."""

    _residual_margin = 1000  # GMRES underrates errors of the pressure by the inf-sup constant squared.

    def __init__(
        self, prefix: str, method: Method, matrix: PETSc.Mat, split: Split, schur: SchurInverse
    ) -> None:
        super().__init__(prefix, method, matrix, [])
        self._split, self._schur = split, schur
        self._iterations = 0

    def _configure(self) -> None:
        super()._configure()
        pc, split, first = self.petsc.pc, self._split, self._load.getOwnershipRange()[0]
        set_splits(
            pc, [Group(split.velocity, split.block, "velocity"), Group(split.pressure, 1, "pressure")], first
        )
        pc.setUp()
        velocity, pressure = pc.getFieldSplitSubKSP()
        if velocity.pc.getType() == "mg" and split.prolongations:
            set_levels(velocity.pc, split.prolongations)
            velocity.pc.setFromOptions()
        if pressure.pc.getType() == "python" and pressure.pc.getPythonContext() is None:
            pressure.pc.setPythonContext(self._schur)
        for inner in (velocity, pressure):
            inner.setUp()
            inner.destroy()  # Our reference to it.

    def solve(
        self, load: np.ndarray, relative: float, absolute: float, transpose: bool = False
    ) -> np.ndarray:
        """Solve, and go on if the preconditioned load, by which GMRES measures, dwarfs the solution."""
        relative, self._iterations = min(max(relative, _BEST_REDUCTION), _LEAST_REDUCTION), 0
        for attempt in range(_MAX_ATTEMPTS):
            self.petsc.setInitialGuessNonzero(attempt > 0)
            solution = super().solve(load, relative if attempt == 0 else _BEST_REDUCTION, absolute, transpose)
            self._iterations += self.petsc.its
            absolute = max(absolute, relative * self._solution.norm())
            if self.failure or self.petsc.getResidualNorm() <= _OVERSHOOT * absolute:
                break
        return solution

    @property
    def iterations(self) -> int:
        return self._iterations

    def _overshoots(self) -> bool:
        return False
