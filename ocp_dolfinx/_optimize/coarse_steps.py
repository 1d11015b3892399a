"""Newton steps with the coarse Hessian alone, for a start from a coarser mesh.

The first step moves the state by about the start's error, so accurate solves before it would be wasted.
For a control on a curve the coarse Hessian is good to about three digits, and needs no exact action.
For one in a volume it gains less, but an exact action would cost as much as a rough evaluation.
"""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from ocp_dolfinx._interfaces import Projection
from ocp_dolfinx._optimize.krylov import Direction, conjugate_gradients
from ocp_dolfinx._optimize.normal_map import Iterate, NormalMap, Progress

_ROUGH_ACCURACY = 1e-6  # Of the PDE solves before the first step.
_GAIN = 1e-3  # What a step is asked for, and the largest residual to take it from.
_MAX_CG = 20  # The iterations of a step for a control on a curve.
_VOLUME_GAIN = 0.03  # For a control in a volume: the share of the residual that a step aims to leave.
_USEFUL = 0.3  # The largest share that two such steps may leave.
_MAX_VOLUME_CG = 60  # The iterations of such a step.
_SAFETY = 0.3  # An inner error is kept to this share of the error that is allowed.


def corrected_start(problem: NormalMap, projection: Projection, guess: Any) -> Iterate:
    """The first iterate; if that pays, one coarse step beyond `projection`. `guess` starts the solves.

    It may be evaluated roughly if it is far from the tolerance.
    """
    model, is_on_curve = problem.model, problem.control.dimension < 2
    # Whether a saddle point system has a coarse Hessian is known only after a solve.
    is_suited = (
        model.has_coarse_hessian if is_on_curve else _is_steady_in_volume(problem) and not model.is_small
    )
    if not (model.is_convex and is_suited) or problem.accuracy > _GAIN * _ROUGH_ACCURACY:
        return problem.complete(projection, problem.evaluate(projection.values, guess))
    rough = problem.inexactly_at(projection, guess, _ROUGH_ACCURACY)
    del guess
    if suits_coarse_steps(problem, rough):
        is_resolved = _ROUGH_ACCURACY * rough.magnitude.norm < _VOLUME_GAIN * rough.residual * rough.scale
        return rough if is_resolved and rough.residual > problem.tolerance else problem.at(projection, rough)
    if not (is_on_curve and 0 < rough.residual < _GAIN) or rough.evaluation.bounded:
        return problem.at(projection, rough)
    iterate = problem.at(rough.projection.moved(coarse_direction(problem, rough, _GAIN).step), rough)
    return replace(iterate, coarse_gain=iterate.residual / rough.residual)


def coarse_direction(problem: NormalMap, iterate: Iterate, reduction: float) -> Direction:
    system = problem.newton_system(iterate, _SAFETY * _GAIN, coarse=True)
    direction = conjugate_gradients(system, -iterate.defect, reduction, reduction, _MAX_CG)
    system.apply(direction.step)  # By this action the evaluation predicts the next state and adjoint.
    return direction


def suits_coarse_steps(problem: NormalMap, iterate: Iterate) -> bool:
    """In a volume too many eigenvalues of the Hessian exceed the cost for a model of low rank."""
    model = problem.model
    is_plain = model.is_convex and not iterate.evaluation.bounded
    return is_plain and model.has_coarse_hessian and _is_steady_in_volume(problem)


def _is_steady_in_volume(problem: NormalMap) -> bool:
    return problem.model.reuses_hessian_solves and problem.control.dimension == 3


def coarse_steps(problem: NormalMap, iterate: Iterate) -> Generator[Progress, None, Iterate]:
    """Yield full steps with rough evaluations while they gain. The result is evaluated accurately.

    They are judged in pairs: one may move a rough error into smooth modes, where its residual is larger.
    """
    before = np.inf
    while iterate.residual > problem.tolerance:
        system = problem.newton_system(iterate, _SAFETY * _VOLUME_GAIN, coarse=True)
        enough = max(_SAFETY * problem.tolerance / iterate.residual, _GAIN)
        direction = conjugate_gradients(system, -iterate.defect, _VOLUME_GAIN, enough, _MAX_VOLUME_CG)
        projection = iterate.projection.moved(direction.step)
        system.hessian(projection.values - iterate.projection.values)  # It predicts state and adjoint.
        trial = problem.roughly_at(projection, iterate, _VOLUME_GAIN * iterate.residual)
        if trial.objective > iterate.objective + iterate.noise + trial.noise:
            return problem.at(iterate.projection, iterate)
        yield Progress(trial, 1.0, direction.iterations)
        if trial.residual > max(_USEFUL * before, problem.tolerance):
            return problem.at(projection, trial)
        before, iterate = iterate.residual, trial
    return iterate
