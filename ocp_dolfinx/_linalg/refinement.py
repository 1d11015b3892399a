"""Iterative refinement: corrections until an equation holds, row by row and field by field."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp_dolfinx._linalg.fields import ratio
from ocp_dolfinx._linalg.linear import LinearSolver
from ocp_dolfinx._runtime.exceptions import SolverError

ROUND_OFF = 3e-14  # A backward error that assembly and products cause by themselves.
_BACKWARD_PER_ACCURACY = 15  # The accuracy is a mean over the dofs, and the backward error a maximum.
_NEGLIGIBLE_CHANGE = 1e-9
_MAX_CORRECTIONS = 30


@dataclass(frozen=True)
class Solution:
    """`residual` was updated along with `values`, and not computed anew."""

    values: np.ndarray
    residual: np.ndarray


@dataclass(frozen=True)
class Equation:
    """`product` applies the matrix of a linear equation. A nonlinear one can `relinearize` instead."""

    name: str
    residual: Callable[[np.ndarray], np.ndarray]
    transpose: bool = False
    product: Callable[[np.ndarray], np.ndarray] | None = None
    relinearize: Callable[[np.ndarray], object] | None = None


def refine(solver: LinearSolver, equation: Equation, start: Solution, accuracy: float) -> Solution:
    """Our own solvers need one correction for a linear equation; otherwise the last must be small."""
    fields, values, residual = solver.structure.fields, start.values, start.residual
    allowed = max(_BACKWARD_PER_ACCURACY * accuracy, ROUND_OFF)
    is_trusted = equation.product is not None and not solver.options.choices
    last_change = last_error = np.inf

    def backward_error() -> float:
        return solver.row_sums(equation.transpose).backward_errors(residual, values).max()

    for count in range(_MAX_CORRECTIONS):
        is_retry = is_trusted and count > 0
        correction = solver.solve(residual, accuracy, equation.transpose, None if is_retry else values)
        values = values - correction
        changes = ratio(fields.norms(correction), fields.norms(values))
        change = changes.max()
        if change > 100:
            # A field has nearly vanished. What is left of it is noise if it should be zero, so start there.
            values = np.where(fields.spread(changes * max(accuracy, 1e-12) > 1e-2), 0.0, values)
        elif is_trusted and equation.product:
            residual = residual - equation.product(correction)
            if (error := backward_error()) <= allowed:
                return Solution(values, residual)
            if error > last_error / 2 and not solver.fall_back("no small residual"):
                break
            last_error = error
            continue
        elif change <= accuracy or change > last_change / 2:
            # The residual is that before the correction, which is small or round-off.
            error = backward_error()
            if error <= ROUND_OFF or change < max(accuracy, _NEGLIGIBLE_CHANGE) and error <= 5 * allowed:
                return Solution(values, residual)
            if change <= accuracy:
                solver.fall_back("no small residual")
        residual = equation.residual(values)
        if change > 100 and not fields.maxima(residual).any():
            return Solution(values, residual)
        if equation.relinearize and change > last_change / 100:
            equation.relinearize(values)
        last_change = change
    worst = int(np.argmax(solver.row_sums(equation.transpose).backward_errors(residual, values)))
    where = "" if fields.count == 1 else f" in its component {worst}"
    cause = "the solver that petsc_options choose" if solver.options.choices else "a nearly singular operator"
    raise SolverError(f"the {equation.name} equation could not be solved accurately{where}: suspect {cause}")
