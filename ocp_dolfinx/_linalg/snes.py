"""PETSc's SNES with a line search, around the shared linear solver.

The line search compares norms of residuals, so SNES sees each row over the size of its terms, and
each field over its own size.
"""

import sys
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.fields import ratio
from ocp_dolfinx._linalg.ksp import reason_name
from ocp_dolfinx._linalg.linear import LinearSolver
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._linalg.options import in_database
from ocp_dolfinx._runtime.exceptions import SolverError
from ocp_dolfinx._runtime.parallel import is_collective

_STEP_ACCURACY = 1e-4  # Of the linear solve in a Newton step.
_FORCING = 0.5  # The share of the scaled residual that the linear solve may leave.
_MAX_REFINEMENTS = 3  # Linear solves for one step.
_MAX_STEPS = 60  # Newton steps with one scaling of the fields.
_MAX_RESCALINGS = 20  # Runs of Newton's method, each with a new scaling.
_GROWTH = 100  # A field that grows by this factor is scaled anew.
_HUGE = 1e100  # Stands for a residual that has overflowed.
_Reason = PETSc.SNES.ConvergedReason


class NonlinearSystem(Protocol):
    @property
    def solver(self) -> LinearSolver: ...

    def residual(self, state: np.ndarray) -> np.ndarray: ...

    def linearize(self, state: np.ndarray) -> PETSc.Mat:
        """Bring `solver` up to date, and give the Jacobian."""

    def is_near(self, state: np.ndarray, residual: np.ndarray) -> bool: ...


class _Scaled:
    """What SNES calls. An exception must not cross PETSc's C code, so it is kept for later."""

    def __init__(self, system: NonlinearSystem, guess: np.ndarray) -> None:
        self._system, self._fields = system, system.solver.structure.fields
        self.state, self._residual = guess, system.residual(guess)
        self.jacobian = system.linearize(guess)
        self.failure: SolverError | None = None
        self.is_outdated = False
        sizes = self._fields.maxima(guess)
        if self._fields.count > 1 or not sizes.all():
            sizes = np.maximum(sizes, self._fields.maxima(system.solver.estimate(self._residual)))
        self._sizes = sizes
        terms = system.solver.row_sums().terms_for(sizes)
        self._weights = ratio(1.0 * (terms > 0), terms)
        # Powers of two, so that scaling changes no digit of the Dirichlet values.
        self.units = self._fields.spread(np.exp2(np.frexp(sizes)[1]))

    def function(self, _: PETSc.SNES, scaled: PETSc.Vec, result: PETSc.Vec) -> None:
        if self._fields.maxima((state := self.units * scaled.array_r) - self.state).any():
            self.state, self._residual = state, self._system.residual(state)
        # Overflow becomes a huge residual, from which the line search backs off.
        with np.errstate(all="ignore"):
            result.array_w[:] = np.clip(
                np.nan_to_num(self._weights * self._residual, nan=_HUGE), -_HUGE, _HUGE
            )

    def mult(self, _: PETSc.Mat, change: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._weights * multiply(self.jacobian, self.units * change.array_r)

    def apply(self, _: PETSc.PC, __: PETSc.Vec, step: PETSc.Vec) -> None:
        """The Newton step at the point of the last residual."""
        try:
            self._system.linearize(self.state)
            step.array_w[:] = self._step() / self.units
        except SolverError as error:
            self.failure = error
            step.array_w[:] = np.nan

    def _step(self) -> np.ndarray:
        """Iterative refinement until the step descends in our norm, which a Krylov method does not know."""
        step, defect = np.zeros_like(self.state), self._residual
        wanted = _FORCING * self._norm(defect)
        for _ in range(_MAX_REFINEMENTS):
            step += self._system.solver.solve(defect, _STEP_ACCURACY)
            defect = self._residual - multiply(self.jacobian, step)
            if not self._norm(defect) > wanted:
                break
        return step

    def _norm(self, residual: np.ndarray) -> float:
        weighted = self._weights * residual
        return float(np.sqrt(self.jacobian.comm.tompi4py().allreduce(weighted @ weighted)))

    def converged(self, snes: PETSc.SNES, steps: int, _: tuple[float, float, float]) -> int:
        if steps and self._system.is_near(self.state, self._residual):
            return _Reason.CONVERGED_FNORM_ABS
        if steps and self._fields.count > 1:
            has_grown = (self._fields.maxima(self.state) > _GROWTH * self._sizes).any()
            has_woken = self._fields.maxima(self._residual * (self._weights == 0)).any()
            self.is_outdated = bool(has_grown or has_woken)
        if self.is_outdated:
            return _Reason.CONVERGED_ITS
        return _Reason.DIVERGED_MAX_IT if steps >= snes.max_it else _Reason.ITERATING


def solve_with_snes(system: NonlinearSystem, guess: np.ndarray, steps: Mapping[str, Any]) -> np.ndarray:
    """Newton steps from `guess` until `system.is_near` holds. `steps` are SNES's options for their kind."""
    user = system.solver.options
    options = {key: value for key, value in (user.choices | user.monitors).items() if key.startswith("snes")}
    with in_database(user.prefix, {**steps, **options}):
        for _ in range(_MAX_RESCALINGS):
            scaled = _Scaled(system, guess)
            guess = _run(scaled, user.prefix)
            if not scaled.is_outdated:
                return guess
    raise SolverError("Newton's method diverges")


def _run(scaled: _Scaled, prefix: str) -> np.ndarray:
    comm = scaled.jacobian.comm
    snes = PETSc.SNES().create(comm)
    jacobian = PETSc.Mat().createPython(scaled.jacobian.getSizes(), comm=comm)
    state, residual = scaled.jacobian.createVecs()
    try:
        jacobian.setPythonContext(scaled)
        jacobian.setUp()
        snes.setOptionsPrefix(prefix)
        snes.ksp.setOptionsPrefix(prefix + "newton_")
        snes.setFunction(scaled.function, residual)
        snes.setJacobian(lambda *_: None, jacobian)  # It is updated where the step is solved.
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(scaled)
        snes.setTolerances(max_it=_MAX_STEPS)
        snes.setFromOptions()
        snes.setConvergenceTest(scaled.converged)
        state.array_w[:] = scaled.state / scaled.units
        snes.solve(None, state)
        if (reason := snes.getConvergedReason()) < 0:
            raise scaled.failure or SolverError(f"Newton's method failed with {reason_name(_Reason, reason)}")
        return scaled.units * state.array_r
    finally:
        if is_collective(sys.exception(), comm):
            for petsc_object in (snes, jacobian, state, residual):
                petsc_object.destroy()
