"""Where a pressure is free up to a constant, what flows into the domain must flow out again."""

import logging

import numpy as np

from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._linalg.fields import ratio
from ocp_dolfinx._linalg.matrices import Values, absolute, multiply, multiply_sum
from ocp_dolfinx._linalg.refinement import ROUND_OFF
from ocp_dolfinx._models.state_operator import StateOperator
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.reporting import report

# Interpolating boundary values with a jump, as at the ends of a lid, leaves a net flux of first order in the
# mesh size. This share of the gross flux, over the number of cells across the domain, is put down to that.
_INTERPOLATION_ERROR = 0.3
_LARGEST_SHARE = 0.025  # A larger net flux is refused on any mesh.
_WORTH_A_WARNING = 1e-4


def require_no_net_flux(equation: StateOperator, point: Point, residual: Values, is_final: bool) -> None:
    """Raise `InputError` if the sum of a free multiplier's equations, which no state changes, is too large.

    Unless the point `is_final`, a net flux that the control may yet remove is let pass.
    """
    solver, structure = equation.solver, equation.solver.structure
    if not solver.constants:
        return
    fields, residual = structure.fields, equation.constrained(residual)
    nets = np.abs(fields.sums(residual))
    noise = ROUND_OFF * fields.sums(solver.row_sums().terms(point.state))
    for field in solver.constants.weights:
        if nets[field] <= noise[field]:
            continue
        is_controlled = _is_controlled(equation, point, field)
        if is_controlled and not is_final:
            continue
        share = nets[field] / fields.sums(_gross_fluxes(equation, point, residual))[field]
        found = f"Dirichlet values and sources have the net flux {nets[field]:.3g}, {share:.2%} of their size"
        cells_across = fields.sums(np.ones(len(residual)))[field] ** (1 / structure.dim)
        if share > min(_INTERPOLATION_ERROR / cells_across, _LARGEST_SHARE):
            advice = (
                "hold the net flux by an IntegralBound" if is_controlled else "balance inflow and outflow"
            )
            raise InputError(
                f"the state equation has no solution: {fields.name(field)} is free up to a constant, as the "
                f"pressure in a closed domain is, but {found}; {advice}, or leave a part of the boundary open"
            )
        if is_final and share > _WORTH_A_WARNING:
            message = f"{found}; it is taken for an error of interpolation, and spread over the domain"
            report(fields.comm, logging.WARNING, message)


def _gross_fluxes(equation: StateOperator, point: Point, residual: np.ndarray) -> np.ndarray:
    """For each row its source, or its piece of the boundary times the speed there, in whatever direction."""
    fields, free = equation.solver.structure.fields, equation.constrained(point.state)
    is_fixed = 1 - equation.constrained(1.0)
    magnitudes = list(map(absolute, equation.by_state(point)))
    areas, fluxes = (
        np.array([multiply_sum(magnitudes, fields.part(values, field)) for field in range(fields.count)])
        for values in (is_fixed, np.abs(point.state - free))
    )
    for matrix in magnitudes:
        matrix.destroy()
    sources = np.abs(residual - multiply(equation.jacobian, free))
    return np.maximum(sources, areas.max(axis=0) * ratio(fluxes, areas).max(axis=0))


def _is_controlled(equation: StateOperator, point: Point, field: int) -> bool:
    """Whether the control can change the sum of the field's equations."""
    fields = equation.solver.structure.fields
    constant = fields.part(np.ones(len(point.state)), field)
    return anywhere(fields.comm, np.any(multiply_sum(equation.by_control(point), constant, transpose=True)))
