"""Getting near the solution of a nonlinear state equation, from a poor start if need be."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._linalg.fields import ratio
from ocp_dolfinx._linalg.homotopy import follow_homotopy
from ocp_dolfinx._linalg.matrices import multiply_sum
from ocp_dolfinx._linalg.refinement import Solution
from ocp_dolfinx._linalg.snes import solve_with_snes
from ocp_dolfinx._models.state_operator import StateOperator
from ocp_dolfinx._runtime.exceptions import (
    InputError,
    NonFiniteOperatorError,
    SingularOperatorError,
    SolverError,
)
from ocp_dolfinx._runtime.reporting import report

_NEAR = 1e-4  # From this relative error on, corrections with the last Jacobian gain digits fast.
_NEAR_ROUND_OFF = 1e-12  # A backward error this small counts too: a field of round-off has no relative error.
_CHORD_CONTRACTION = 8  # Steps with an old Jacobian must shrink by this factor each.
_LARGE_JUMP = 0.1  # From the guess to the Dirichlet values, relative to the field's size.
_SHIFTS = 10.0 ** np.arange(-24, 25)  # The constants that are tried as a start.
_MERIT_TIE = 0.1  # Residuals whose logarithms differ by less count as equal.
_DAMPED: dict[str, Any] = {}
_FULL = {"snes_linesearch_type": "basic"}
_FEW_FULL = _FULL | {"snes_max_it": 8}  # More could wander to another solution than the last state's.

type _Attempt = tuple[str, np.ndarray, dict[str, Any]]  # A start's name and values, and the kind of steps.


def _from_last_state(values: np.ndarray) -> list[_Attempt]:
    """A line search crawls if one field drives another exponentially. Full steps solve them in turn."""
    return [("the last state", values, _DAMPED), ("the last state, with full steps", values, _FEW_FULL)]


class NonlinearState:
    """The state equation for one control, as a `NonlinearSystem`."""

    def __init__(self, equation: StateOperator, control: np.ndarray) -> None:
        self._equation, self._control = equation, control
        self.solver, self._fields = equation.solver, equation.solver.structure.fields

    def residual(self, state: np.ndarray) -> np.ndarray:
        return self._equation.residual(Point(state, self._control))

    def linearize(self, state: np.ndarray) -> PETSc.Mat:
        return self._equation.linearize(Point(state, self._control))

    @contextmanager
    def _optional(self, work: str) -> Iterator[None]:
        """Work without which Newton's method can go on, so that its failure is only logged."""
        try:
            yield
        except MemoryError:
            raise
        except SolverError as error:
            report(self._fields.comm, logging.INFO, f"the state equation, {work}: {error}")

    def _is_finite(self, values: np.ndarray) -> bool:
        return bool(np.isfinite(self._fields.maxima(values)).all())

    def require_finite(self, residual: np.ndarray, is_first: bool) -> None:
        if not self._is_finite(residual):
            error = InputError if is_first else SolverError
            raise error("the data of the state equation are not finite: NaN or infinite somewhere")

    def is_near(self, state: np.ndarray, residual: np.ndarray) -> bool:
        """Whether the error, estimated with the last Jacobian, is small enough to keep that Jacobian."""
        try:
            errors = self._fields.norms(self.solver.estimate(residual))
        except MemoryError:
            raise
        except SolverError:
            return False
        is_near = errors <= _NEAR * self._fields.norms(state)
        return bool(
            is_near.all() or self.solver.row_sums().backward_errors(residual, state).max() <= _NEAR_ROUND_OFF
        )

    def chord_steps(self, start: Solution) -> Solution | None:
        """Steps with the last Jacobian until the solution is near; None unless they contract fast."""
        state, residual, last = start.values, start.residual, np.inf
        with self._optional("steps with the last Jacobian"):
            while self._is_finite(residual):
                step = self.solver.solve(residual, _NEAR)
                state, size = state - step, self.solver.scaled_norm(step)
                if not size < last / _CHORD_CONTRACTION:
                    break
                residual = self.residual(state)
                # The next step is about as much smaller again.
                ahead = self._fields.norms(step) * (size / last if last < np.inf else 1.0)
                if (ahead <= _NEAR * self._fields.norms(state)).all() and self._is_finite(residual):
                    return Solution(state, residual)
                last = size
        return None

    def approach(self, guess: np.ndarray, start: Solution, is_first: bool) -> Solution:
        """Newton's method from `start`, which is `guess` with the Dirichlet values put in.

        The first solve has no good guess, so it goes on to other starts if that fails.
        """
        with self._optional("a linearization at the start"):
            if is_first or not self._equation.is_linearized:
                self.linearize(start.values)
            if self.is_near(start.values, start.residual):
                return start
        failures: list[SolverError] = []
        attempts = self._attempts(guess, start.values) if is_first else _from_last_state(start.values)
        for name, values, steps in attempts:
            if not self._is_finite(self.residual(values)):
                continue
            try:
                state = solve_with_snes(self, values, steps)
                return Solution(state, self.residual(state))
            except SolverError as error:
                if isinstance(error, MemoryError) or isinstance(error.__cause__, PETSc.Error):
                    # The machine or the options are at fault, not the equation.
                    raise
                report(self._fields.comm, logging.INFO, f"the state equation, from {name}: {error}")
                failures.append(error)
        if not failures or not self._is_finite(start.residual):
            self.require_finite(start.residual, is_first)
        if all(isinstance(failure, NonFiniteOperatorError) for failure in failures):
            raise SolverError(
                "the derivative of the state equation is not finite. UFL gives NaN for that of a root at "
                "zero, also in abs(s)**0.25 * s; write (s**2 + width**2)**0.125 * s instead"
            )
        if all(isinstance(failure, SingularOperatorError) for failure in failures):
            raise SolverError(f"the state equation may have no solution, or many: {failures[-1]}")
        cause = str(failures[0]).split(":")[0]  # Advice for a linear equation would mislead.
        doubt = ", or your petsc_options do not suit it" * bool(self.solver.options.choices)
        message = f"the state equation may have no solution{doubt}; from the start, {cause}"
        raise SolverError(message) from failures[0]

    def _attempts(self, guess: np.ndarray, start: np.ndarray) -> Iterator[_Attempt]:
        jump, lifted = start - guess, None
        has_jump = (self._fields.maxima(jump) > _LARGE_JUMP * self._fields.maxima(start)).any()
        if has_jump and (lifted := self._lifted(guess, start)) is not None:
            yield "the lifted Dirichlet values", lifted, _DAMPED
            yield from self._continuations(guess, start)
        yield "the given values", start, _DAMPED
        if lifted is None:
            yield from self._continuations(guess, start)
        if has_jump:
            mean = self._fields.spread(ratio(self._fields.sums(jump), self._fields.sums(jump != 0)))
            shift = mean * self.solver.structure.constant
            near = self._lifted(guess + np.where(jump != 0, mean, shift), start + shift)
            yield "the mean Dirichlet value", start + shift if near is None else near, _DAMPED
        for sign in (1, -1):
            yield "a constant", self._shifted(start, sign), _DAMPED
        yield "the given values, with full steps", start if lifted is None else lifted, _FULL

    def _continuations(self, guess: np.ndarray, start: np.ndarray) -> Iterator[_Attempt]:
        """The ends of the homotopies from the guess, and from zero: a coarse mesh may give a bad guess."""
        origins = [guess, np.zeros(len(guess))] if self._fields.maxima(guess).any() else [guess]
        for origin in origins:
            fixed, target = self.solver.structure.fixed_dofs, origin.copy()
            target[fixed] = start[fixed]
            residual = self.residual(origin)
            if not self._is_finite(residual) or (lifted := self._lifted(origin, target)) is None:
                continue
            end = None
            with self._optional("a continuation in the data"):
                tangent = lifted - origin - self.solver.solve(residual, _NEAR)
                end = follow_homotopy(self, origin, target, tangent)
            if end is not None:
                yield "the end of a continuation in the data", end, _DAMPED

    def _lifted(self, guess: np.ndarray, start: np.ndarray) -> np.ndarray | None:
        """Spread a jump to the Dirichlet values over the domain, by the linearization at the guess."""
        with self._optional("lifting the Dirichlet values"):
            self.linearize(guess)
            load = multiply_sum(self._equation.by_state(Point(guess, self._control)), start - guess)
            return start - self.solver.solve(self._equation.constrained(load), _NEAR)
        return None

    def _shifted(self, start: np.ndarray, sign: int) -> np.ndarray:
        """The start plus the largest power of ten, with that sign, that gives about the least residual.

        This escapes zero, where the derivative of a term like y³ is singular.
        """
        constant = float(sign) * self.solver.structure.constant
        with np.errstate(all="ignore"):
            norms = np.array(
                [self._fields.norms(self.residual(start + shift * constant)) for shift in _SHIFTS]
            )
            merits = np.nan_to_num(np.log(norms + np.finfo(float).tiny).sum(axis=1), nan=np.inf)
        return start + _SHIFTS[np.flatnonzero(merits <= merits.min() + _MERIT_TIE)[-1]] * constant
