"""Where a pressure is free up to a constant, what flows into the domain must flow out again."""

import logging
from typing import TYPE_CHECKING

import numpy as np

from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._linalg.matrices import Values, absolute, multiply, multiply_sum
from ocp_dolfinx._linalg.refinement import ROUND_OFF
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import report

if TYPE_CHECKING:
    from ocp_dolfinx._models.state_equation import StateEquation

# Interpolating boundary values with a jump leaves a net flux of first order in the mesh size. This much
# of the gross flux, over the number of cells across the domain, is put down to that.
_INTERPOLATION_ERROR = 0.1
_WORTH_A_WARNING = 1e-4  # Of the gross flux.


def require_no_net_flux(equation: "StateEquation", point: Point, residual: Values, is_final: bool) -> None:
    """Raise `InputError` if the sum of a free multiplier's equations, which no state changes, is too large.

    Unless the point `is_final`, a net flux that the control may yet remove is let pass.
    """
    solver, structure = equation.solver, equation.solver.structure
    if not solver.constants:
        return
    fields, residual = structure.fields, equation.constrained(residual)
    nets = np.abs(fields.sums(residual))
    noise = ROUND_OFF * fields.sums(solver.row_sums().terms(point.state))
    # The Jacobian has no Dirichlet columns, so this difference is what the data put into each row.
    sources = np.abs(residual - multiply(equation.jacobian, equation.constrained(point.state)))
    for field in solver.constants.weights:
        if nets[field] <= noise[field] or (not is_final and _is_controlled(equation, point, field)):
            continue
        gross = fields.sums(np.maximum(sources, _boundary_terms(equation, point)))[field]
        share = nets[field] / gross
        found = f"Dirichlet values and sources have the net flux {nets[field]:.3g}, {share:.2%} of their size"
        cells_across = fields.sums(np.ones(len(sources)))[field] ** (1 / structure.dim)
        if share > _INTERPOLATION_ERROR / cells_across:
            advice = "balance inflow and outflow, or leave a part of the boundary open"
            if _is_controlled(equation, point, field):
                advice = (
                    "hold the control's net flux by an IntegralBound, or leave a part of the boundary open"
                )
            raise InputError(
                f"the state equation has no solution: {fields.name(field)} is free up to a constant, as the "
                f"pressure in a closed domain is, but {found}; {advice}"
            )
        if is_final and share > _WORTH_A_WARNING:
            message = f"{found}; it is taken for an error of interpolation, and spread over the domain"
            report(fields.comm, logging.WARNING, message)


def _boundary_terms(equation: "StateEquation", point: Point) -> np.ndarray:
    """The size of the terms with Dirichlet values in each row. Those along a wall count too."""
    values = np.abs(point.state - equation.constrained(point.state))
    magnitudes = [absolute(part) for part in equation.by_state(point)]
    terms = multiply_sum(magnitudes, values)
    for matrix in magnitudes:
        matrix.destroy()
    return terms


def _is_controlled(equation: "StateEquation", point: Point, field: int) -> bool:
    fields = equation.solver.structure.fields
    constant = fields.part(np.ones(len(point.state)), field)
    slope = multiply_sum(equation.by_control(point), constant, transpose=True)
    return fields.comm.allreduce(bool(np.any(slope)), op=max)
