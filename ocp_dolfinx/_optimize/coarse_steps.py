"""Newton steps with the coarse Hessian alone, for a start from a coarser mesh.

The first step moves the state by about the start's error, so accurate solves before it would be wasted.
For a control on a curve the coarse Hessian is good to about three digits, and needs no exact action.
"""

from dataclasses import replace
from typing import Any

from ocp_dolfinx._interfaces import Projection
from ocp_dolfinx._optimize.krylov import Direction, conjugate_gradients
from ocp_dolfinx._optimize.normal_map import Iterate, NormalMap

_ROUGH_ACCURACY = 1e-6
_GAIN = 1e-3  # What a step is asked for, and the largest residual to take it from.
_MAX_CG = 20


def corrected_start(problem: NormalMap, projection: Projection, guess: Any) -> Iterate:
    """The first iterate; if that pays, one coarse step beyond `projection`. `guess` starts the solves."""
    model = problem.model
    is_suited = model.is_convex and model.has_coarse_hessian and problem.control.dimension < 2
    if not is_suited or problem.accuracy > _GAIN * _ROUGH_ACCURACY:
        return problem.complete(projection, problem.evaluate(projection.values, guess))
    rough = problem.inexactly_at(projection, guess, _ROUGH_ACCURACY)
    del guess
    if not 0 < rough.residual < _GAIN or rough.evaluation.bounded:
        return problem.at(projection, rough)
    iterate = problem.at(rough.projection.moved(coarse_direction(problem, rough, _GAIN).step), rough)
    return replace(iterate, coarse_gain=iterate.residual / rough.residual)


def coarse_direction(problem: NormalMap, iterate: Iterate, reduction: float) -> Direction:
    system = problem.newton_system(iterate, 0.3 * _GAIN, coarse=True)
    direction = conjugate_gradients(system, -iterate.defect, reduction, reduction, _MAX_CG)
    system.apply(direction.step)  # By this action the evaluation predicts the next state and adjoint.
    return direction
