"""The last check of an optimum: state, adjoint and optimality equations, assembled afresh."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._driver.unknowns import Outcome
from ocp_dolfinx._fem.operators import Assembled, ControlGradient
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.fields import ratio
from ocp_dolfinx._linalg.matrices import as_vector, multiply_sum, total
from ocp_dolfinx._models.verification import VerificationError, verify_adjoint, verify_state
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._problem.controls import FieldControl, bounds_in, is_python_function
from ocp_dolfinx._problem.experiments import LONE
from ocp_dolfinx._problem.statement import listed, named_bounds
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.integrals import derivative

_GRADIENT_NOISE = 1e-12  # Of the gradient's formula, relative to the residual's scale.


def _fresh_gradient(
    discrete: DiscreteProblem, outcome: Outcome, tolerance: float, more: Sequence[Any]
) -> Vector:
    """Check state and adjoint, and give the gradient of J and of `more` integrals."""
    variables, point = discrete.variables, outcome.evaluation.point
    model = discrete.model.with_multipliers(outcome.multipliers, outcome.bounded)
    model.equation.solver.release()  # Otherwise the assembly below would set the peak of the memory.
    lagrangian = discrete.lagrangian(outcome.multipliers)
    verify_state(Assembled(variables, discrete.F), model.equation, point, tolerance)
    lagrangian_by_state = Assembled(variables, derivative(lagrangian, variables.y))
    by_state = verify_adjoint(lagrangian_by_state, model, discrete.direct_terms, point, tolerance)
    parts = [ControlGradient(variables, ufl.Form([*lagrangian.integrals(), *more]))(point)]
    parts += [term.by_control(point) for term in discrete.direct_terms]
    parts.append(
        multiply_sum(variables.liftings.at(point.control), as_vector(by_state, len(point.state)), True)
    )
    require_fixed_bounds(discrete, outcome)
    return total(parts) + np.zeros(len(point.control))


def steady_gradient_error(member: DiscreteProblem, outcome: Outcome, tolerance: float) -> Vector:
    """Check state and adjoint, and give what the model's gradient misses of one that is assembled afresh."""
    return _fresh_gradient(member, outcome, tolerance, ()) - outcome.evaluation.gradient()


def require_small_error(iterate: Iterate, error: Vector, tolerance: float) -> None:
    """`error` is that of the dual gradient."""
    control = iterate.problem.control
    residual = ratio(control.norms(control.riesz(error)), iterate.scales).max()
    if not residual <= tolerance:
        raise VerificationError(f"the gradient, assembled afresh, differs by {residual:.1e}")


def verify_optimum(discrete: DiscreteProblem, iterate: Iterate, tolerance: float) -> None:
    """Raises `VerificationError` unless all three equations hold to the tolerance."""
    control, deviation = iterate.problem.control, iterate.projection.deviation
    outcome = discrete.outcomes(iterate)[LONE]
    # With the problem's own costs, and DOLFINx's own mass matrix.
    costs = [part for unknown in discrete.unknowns for part in _cost_form(unknown).integrals()]
    gradient = _fresh_gradient(discrete, outcome, tolerance, costs)
    for unknown, part in zip(discrete.unknowns, discrete.parts, strict=True):
        own = unknown.deviation(outcome.evaluation.control[part])
        gradient[part] += unknown.smoothing_gradient(own) + (
            0 if unknown.is_field else unknown.at_dofs(unknown.costs) * own
        )
    # `cost (z - deviation)` is the multiplier of the bounds.
    defects = control.norms(control.riesz(gradient) + iterate.cost * (iterate.projection.z - deviation))
    # Without a cost, the proximal terms may add the tolerance once more.
    allowed = (1.2 if discrete.weights.all() else 2.2) * tolerance
    allowed += _GRADIENT_NOISE + _geometric_round_off(discrete)
    # The gradient may vanish altogether. The cost's terms still leave their round-off.
    scales = np.maximum(iterate.scales, _GRADIENT_NOISE / tolerance * iterate.cost * control.norms(deviation))
    if not (defects <= allowed * scales).all():
        residual = ratio(defects, scales).max()
        raise VerificationError(
            f"the optimality condition, assembled afresh, has the residual {residual:.1e}"
        )


def _cost_form(unknown: Unknown) -> ufl.Form:
    """The L² cost of a function, with the discrete prior; empty for parameters and without a cost."""
    if not (unknown.is_field and unknown.costs.any()):
        return ufl.Form([])
    declared, deviation = cast(FieldControl, unknown.declared), unknown.u
    if declared.prior is not None:
        deviation = deviation - unknown.function(
            unknown.joined([piece.prior for piece in unknown.pieces]), "prior"
        )
    costs = fem.Constant(declared.layout.region.mesh, unknown.costs.reshape(declared.shape).copy())
    return ufl.inner(ufl.elem_mult(costs, deviation), deviation) / 2 * declared.layout.measure


def _geometric_round_off(discrete: DiscreteProblem) -> float:
    """Far from the origin, two ways to compute the size of a cell differ by this part of it."""
    comm, widths = discrete.assembler.comm, [np.inf]
    for unknown in discrete.unknowns:
        if dimension := unknown.space.dimension:
            volume, size = comm.allreduce(np.array([unknown.weights.sum(), unknown.space.size]))
            widths.append((volume / size) ** (1 / dimension))
    farthest = comm.allreduce(float(np.abs(discrete.assembler.mesh.geometry.x).max(initial=0)), op=max)
    return np.finfo(float).eps * farthest / min(widths)


def require_fixed_bounds(discrete: DiscreteProblem, outcome: Outcome) -> None:
    """Refuse bounds whose values have changed, as those of a Python function that reads the state."""
    given = named_bounds(discrete.problem).values()
    if not any(is_python_function(part) for bound in given for part in listed(bound)):
        return
    discrete.publish(outcome.evaluation.point)
    before: list[Any] = [
        end for unknown in discrete.unknowns for ends in unknown.given_bounds for end in ends
    ]
    now = [
        end for u in discrete.unknowns for ends in bounds_in(u.declared, u.space, check=False) for end in ends
    ]
    if bounded := outcome.bounded:
        fresh = discrete.penalized_bounds()
        before, now = [*before, bounded.lower, bounded.upper], [*now, fresh.lower, fresh.upper]
    if anywhere(discrete.assembler.comm, not all(map(np.array_equal, before, now))):
        raise InputError(
            "a bound is a function whose values have changed during the solve, perhaps because it reads the "
            "state or the time; bounds are fixed data, so put a mixed constraint into J as a penalty, and "
            "write one that varies as UFL in time.t, or with time.function"
        )
