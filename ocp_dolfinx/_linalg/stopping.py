"""When CG has converged, judged by its steps.

PETSc's own test applies the preconditioner once more, only to measure the residual. In a multigrid
solve of a few iterations, that is a quarter of the work.
"""

from petsc4py import PETSc

_Reason = PETSc.KSP.ConvergedReason
_SLOW = 0.5  # At this rate the error equals the last step, much as PETSc's test assumes at any rate.
_RATE_KNOWN_AFTER = 3  # After this many iterations, the measured rate of convergence is trusted.


class StepTest:
    """Takes the error for the sum of all further steps, if they fall at the slowest rate seen so far.

    How much the first step gains depends on the load, so that rate is kept apart, from the latest solve.
    """

    def __init__(self, solution: PETSc.Vec) -> None:
        self._solution, self._previous = solution, solution.duplicate()
        self._step = self._goal = self._rate = self._first_rate = 0.0
        self._is_known = False

    def __call__(self, ksp: PETSc.KSP, iteration: int, _: float) -> int:
        if iteration == 0:
            self._previous.zeroEntries()
            return _Reason.ITERATING
        self._previous.axpy(-1.0, self._solution)
        step = self._previous.norm()
        if iteration == 1:
            self._goal = max(ksp.rtol * step, ksp.atol)
        elif iteration == 2:
            self._first_rate = step / self._step
        else:
            self._rate = max(self._rate, step / self._step)
        self._step, self._is_known = step, self._is_known or iteration > _RATE_KNOWN_AFTER
        rate = max(self._rate, self._first_rate) if iteration == 1 else self._rate
        rate = min(rate, _SLOW) if self._is_known else _SLOW
        if step * rate / (1 - rate) <= self._goal:
            return _Reason.CONVERGED_RTOL
        self._solution.copy(self._previous)
        return _Reason.ITERATING

    def destroy(self) -> None:
        self._previous.destroy()
