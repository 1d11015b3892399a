"""Iterative refinement: corrections until an equation holds, row by row and field by field."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp_dolfinx._linalg.fields import ratio
from ocp_dolfinx._linalg.linear import LinearSolver
from ocp_dolfinx._runtime.exceptions import SolverError

ROUND_OFF = 3e-14  # A backward error that assembly and products cause by themselves.
_BACKWARD_PER_ACCURACY = 15  # The accuracy is a mean over the dofs, and the backward error a maximum.
_NEGLIGIBLE_CHANGE = 1e-9  # A relative correction below this is small, whatever accuracy is asked for.
_CANCELLATION = 100  # A correction this many times the result leaves too much of its error in it.
_MAX_CORRECTIONS = 30  # After these, the solve has failed.
_SAFETY = 0.01  # A field split's correction aims at this share of the allowed backward error.
FAST_CONTRACTION = 100  # The usual `contraction` of an `Equation`.
# After a small correction, the backward error may exceed the allowed one by this factor.
_RESIDUAL_MARGIN = 5


@dataclass(frozen=True)
class Solution:
    """Values with their residual, which was updated along with them and not computed anew."""

    values: np.ndarray
    residual: np.ndarray


@dataclass(frozen=True)
class Equation:
    """What `refine` solves. A linear one has its matrix's `product`, a nonlinear one `relinearize`.

    The Jacobian is kept while each correction is `contraction` times smaller than the last.
    """

    name: str
    residual: Callable[[np.ndarray], np.ndarray]
    transpose: bool = False
    product: Callable[[np.ndarray], np.ndarray] | None = None
    relinearize: Callable[[np.ndarray], object] | None = None
    contraction: float = FAST_CONTRACTION


def refine(solver: LinearSolver, equation: Equation, start: Solution, accuracy: float) -> Solution:
    """Correct `start` until the equation holds to the accuracy, or raise `SolverError`.

    With our own solvers, one correction and a small residual suffice for a linear equation. Otherwise the
    last correction must be small too.
    """
    fields, values, residual = solver.structure.fields, start.values, start.residual
    allowed = max(_BACKWARD_PER_ACCURACY * accuracy, ROUND_OFF)
    trusted_product = None if solver.options.choices else equation.product
    last_change = last_error = np.inf

    def backward_errors() -> np.ndarray:
        return solver.row_sums(equation.transpose).backward_errors(residual, values)

    for count in range(_MAX_CORRECTIONS):
        if solver.is_split and count:
            # Its norm hides single rows, and it takes dozens of iterations: ask for just what they lack.
            lacking = _SAFETY * allowed / max(backward_errors().max(), allowed)
            correction = solver.solve(residual, max(accuracy, lacking), equation.transpose)
        else:
            # If one trusted solve has not sufficed, a small field is hidden beside the whole solution.
            beside = None if trusted_product and count else values
            correction = solver.solve(residual, accuracy, equation.transpose, beside)
        values = values - correction
        changes = ratio(fields.norms(correction), fields.norms(values))
        change = changes.max()
        if change > _CANCELLATION:
            values = _without_noise(solver, values, changes * max(accuracy, 1e-12) > 1 / _CANCELLATION)
        elif trusted_product:
            residual = residual - trusted_product(correction)
            if (error := backward_errors().max()) <= allowed:
                return Solution(values, residual)
            if error > last_error / 2 and not solver.fall_back("no small residual"):
                break
            last_error = error
            continue
        elif change <= accuracy or change > last_change / 2:
            # The residual is that before the correction, which is small or round-off.
            error, is_small = backward_errors().max(), change < max(accuracy, _NEGLIGIBLE_CHANGE)
            if error <= ROUND_OFF or (is_small and error <= _RESIDUAL_MARGIN * allowed):
                return Solution(values, residual)
            if change <= accuracy and not (solver.is_split and error < last_error / 2):
                solver.fall_back("no small residual")
            last_error = error if count else np.inf
        residual = equation.residual(values)
        if change > _CANCELLATION and not fields.maxima(residual).any():
            return Solution(values, residual)
        if equation.relinearize and change > last_change / equation.contraction:
            equation.relinearize(values)
        last_change = change
    where = "" if fields.count == 1 else f" in its component {np.argmax(backward_errors())}"
    raise SolverError(
        f"the {equation.name} equation could not be solved accurately{where}; {suspect(solver)}"
    )


def suspect(solver: LinearSolver) -> str:
    """The likely cause of a residual that stays large."""
    if solver.options.choices:
        return "suspect the solver that petsc_options choose"
    return "suspect a nearly singular operator, or terms that cancel to round-off"


def _without_noise(solver: LinearSolver, values: np.ndarray, has_vanished: np.ndarray) -> np.ndarray:
    """Restart fields from zero if a correction has left nothing but its own error. Zero may be exact."""
    cleared = np.where(solver.structure.fields.spread(has_vanished), 0.0, values)
    fixed = solver.structure.fixed_dofs
    cleared[fixed] = values[fixed]
    return cleared
