"""PETSc's SNES with a line search, around the shared linear solver."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.ksp import reason_name
from ocp_dolfinx._runtime.exceptions import SolverError
from ocp_dolfinx._runtime.parallel import is_collective

_STEP_ACCURACY = 1e-4
_MAX_STEPS = 60


class _Callbacks:
    """What SNES calls. An exception must not cross PETSc's C code, so it is kept for later."""

    def __init__(self, equation: Any, is_near: Callable[[np.ndarray, np.ndarray], bool]) -> None:
        self._equation, self._is_near = equation, is_near
        self.failure: SolverError | None = None

    def residual(self, _: PETSc.SNES, state: PETSc.Vec, residual: PETSc.Vec) -> None:
        # Overflow becomes a huge residual, from which the line search backs off.
        values = np.nan_to_num(self._equation.residual(state.array_r), nan=1e100)
        residual.array_w[:] = np.clip(values, -1e100, 1e100)

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        try:
            self._equation.linearize()
            step.array_w[:] = self._equation.solver.solve(residual.array_r, _STEP_ACCURACY)
        except SolverError as error:
            self.failure = error
            step.array_w[:] = np.nan

    def converged(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        if steps and (
            norms[2] == 0 or self._is_near(snes.getSolution().array_r, snes.getFunction()[0].array_r)
        ):
            return reasons.CONVERGED_FNORM_ABS
        return reasons.DIVERGED_MAX_IT if steps >= snes.max_it else reasons.ITERATING


def solve_with_snes(
    equation: Any, guess: np.ndarray, is_near: Callable[[np.ndarray, np.ndarray], bool]
) -> np.ndarray:
    """Iterate on a `StateEquation` from `guess` until `is_near(state, residual)` holds."""
    equation.residual(guess)
    equation.linearize()
    callbacks = _Callbacks(equation, is_near)
    snes = PETSc.SNES().create(equation.jacobian.comm)
    state, residual = equation.jacobian.createVecs()
    try:
        snes.setOptionsPrefix(equation.solver.prefix)
        snes.ksp.setOptionsPrefix(equation.solver.prefix + "newton_")
        snes.setFunction(callbacks.residual, residual)
        # The Jacobian is updated where the step is solved, right after the residual at the same point.
        snes.setJacobian(lambda *_: None, equation.jacobian)
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(callbacks)
        snes.setTolerances(max_it=_MAX_STEPS)
        snes.setFromOptions()
        snes.setConvergenceTest(callbacks.converged)
        state.array_w[:] = guess
        snes.solve(None, state)
        reason = snes.getConvergedReason()
        if reason < 0:
            raise callbacks.failure or SolverError(
                f"Newton's method failed with {reason_name(PETSc.SNES.ConvergedReason, reason)}"
            )
        return state.array_r.copy()
    finally:
        if is_collective(sys.exception(), snes.comm):
            for petsc_object in (snes, state, residual):
                petsc_object.destroy()
