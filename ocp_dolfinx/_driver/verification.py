"""The last check of an optimum: state, adjoint and optimality equations, assembled afresh."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._fem.operators import Assembled
from ocp_dolfinx._models.verification import VerificationError, verify_adjoint, verify_state
from ocp_dolfinx._objectives.state_bounds import state_penalty
from ocp_dolfinx._optimize.normal_map import Iterate, NormalMap
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.integrals import derivative

_ROUND_OFF = 1e-12  # Of the gradient's formula, relative to the residual's scale.


def verify_optimum(discrete: DiscreteProblem, problem: NormalMap, iterate: Iterate) -> None:
    """Raises `VerificationError` unless all three equations hold to the tolerance."""
    variables, control, tolerance = discrete.variables, discrete.control, problem.tolerance
    point, bounded = iterate.evaluation.point, iterate.evaluation.bounded
    model = discrete.model.with_penalty(bounded.penalty if bounded else 0.0)
    model.equation.solver.release()  # Otherwise the assembly below would set the peak of the memory.
    verify_state(variables, discrete.F, model.equation, point, tolerance)
    verify_adjoint(variables, discrete.lagrangian, model, point, tolerance)

    # With the problem's own cost, and DOLFINx's own mass matrix. `cost (z - u)` is the bounds' multiplier.
    cost = (
        fem.Constant(discrete.assembler.mesh, discrete.cost) / 2 * discrete.u**2 * discrete.declared.measure
    )
    gradient = Assembled(variables, derivative(discrete.lagrangian + cost, discrete.u))(point)
    defect = control.norm(control.riesz(gradient) + iterate.cost * (iterate.projection.z - point.control))
    if not defect <= (1.2 * tolerance + _ROUND_OFF + _geometric_round_off(discrete)) * iterate.scale:
        residual = defect / iterate.scale if iterate.scale else np.inf
        raise VerificationError(
            f"the optimality condition, assembled afresh, has the residual {residual:.1e}"
        )
    _require_fixed_bounds(discrete, iterate)


def _geometric_round_off(discrete: DiscreteProblem) -> float:
    """Far from the origin, two ways to compute the size of a cell differ by this part of it."""
    control, x = discrete.control, discrete.assembler.mesh.geometry.x
    if not control.dimension:
        return 0.0
    width = (control.volume / control.size) ** (1 / control.dimension)
    return np.finfo(float).eps * control.max(np.abs(x).max(initial=0)) / width


def _require_fixed_bounds(discrete: DiscreteProblem, iterate: Iterate) -> None:
    """A bound that is a Python function may read the state, which only its values can show."""
    bounds = discrete.problem._bounds.values()
    if not any(callable(bound) and not isinstance(bound, ufl.core.expr.Expr) for bound in bounds):
        return
    discrete.publish(iterate.evaluation.point)
    before: list[Any] = [discrete.control.lower, discrete.control.upper]
    now: list[Any] = list(
        discrete.space.bounds(discrete.declared.lower, discrete.declared.upper, check=False)
    )
    if bounded := iterate.evaluation.bounded:
        fresh = state_penalty(discrete.assembler).bounds
        before, now = [*before, bounded.lower, bounded.upper], [*now, fresh.lower, fresh.upper]
    if anywhere(discrete.assembler.comm, not all(map(np.array_equal, before, now))):
        raise InputError(
            "a bound is a function whose values have changed during the solve, perhaps because it reads the "
            "state; bounds are fixed data, so put a mixed constraint into J as a penalty"
        )
