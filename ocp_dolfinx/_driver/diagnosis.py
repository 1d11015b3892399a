"""What may be the cause if the optimizer fails."""

import numpy as np

from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._linalg.fields import ratio
from ocp_dolfinx._models.state_equation import StateEquation
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import SolverError
from ocp_dolfinx._ufl.dependencies import kinks_in


def kink_advice(problem: Problem) -> str | None:
    """A word on operators that Newton's method may not get past."""
    for name, form in problem._forms.items():
        for variable, function in problem._variables.items():
            if kinks := set().union(*(kinks_in(part.integrand(), function) for part in form.integrals())):
                return (
                    f"{name} applies {' and '.join(sorted(kinks))} to {variable}: if that leaves a kink, "
                    "where it is not differentiable, smooth it, as sqrt(s**2 + width**2) does abs(s)"
                )
    return None


def round_off_advice(equation: StateEquation, point: Point, tolerance: float) -> str | None:
    """If one more correction still moves the state by more than the tolerance, that is round-off."""
    fields = equation.solver.structure.fields
    try:
        equation.linearize(point)
        correction = equation.solver.solve(equation.residual(point), 1e-2)
    except SolverError:
        return None
    errors = ratio(fields.norms(correction), fields.norms(point.state))
    errors = np.where(errors < 0.1, errors, 0)  # A field that should be zero is all round-off.
    if errors.max() <= tolerance:
        return None
    return (
        f"Round-off leaves {fields.name(int(errors.argmax()))} with a relative error of {errors.max():.0e}: "
        "raise the tolerance, or remove large offsets, such as the ambient pressure, from the state"
    )
