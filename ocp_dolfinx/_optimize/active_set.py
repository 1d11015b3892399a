"""Primal-dual active-set steps: semismooth Newton on the normal map, with CG and a line search."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ocp_dolfinx._interfaces import Evaluation, Projection
from ocp_dolfinx._optimize.coarse_steps import coarse_direction
from ocp_dolfinx._optimize.continuation import is_close, next_cost
from ocp_dolfinx._optimize.krylov import Direction, conjugate_gradients
from ocp_dolfinx._optimize.normal_map import Iterate, NormalMap, Progress
from ocp_dolfinx._optimize.two_level import two_level
from ocp_dolfinx._runtime.exceptions import SolverError

_FORCING = 0.03  # The reduction of the residual in an inexact Newton step.
_COARSE_FORCING = 2e-3  # The same in a step with the coarse Hessian alone.
_COARSE_GAIN = 0.2  # Near the minimum, such a step may leave at most this share of the residual.
_NEAR_MINIMUM = 1e-2  # A residual below this counts as near the minimum.
_ARMIJO = 1e-4  # The share of the predicted decrease that the line search demands.
_FAST_FALL = 0.2  # Gauss-Newton steps go on while each lowers the objective by this share.
_MAX_HALVINGS = 40  # Of a step, in the line search.
_SADDLE_CG = 12  # The CG iterations that search for negative curvature.
_MAX_STALLS = 6  # Steps in a row that lower neither the objective nor the residual.
_TINY = 1e-100  # The least perturbation of z, for a problem whose scale is zero.
_NEAR_ROUND_OFF = 1e-5  # A residual that stalls above this has another cause.
_SADDLE_ACCURACY = 1e-4  # Of the Hessian actions and of CG, in the search for negative curvature.
_SAME_ACTIVE_SET = 1e-9  # Active sets whose shares of the region differ by less count as equal.
_TIGHTEST_FORCING = 1e-7  # No step aims to leave a smaller share of the residual.
_ONE_STEP_RESIDUAL = 1e-3  # From a residual below this, a step aims at the tolerance itself.
_SAFETY = 0.3  # An inner error is kept to this share of the error that is allowed.


def active_set_steps(
    problem: NormalMap, iterate: Iterate, cost: float, max_cg: int, rough: bool = False
) -> Generator[Progress, None, Iterate]:
    """Yield each step until the residual at `cost` meets the tolerance; if `rough`, until it is close.

    An iterate with a larger cost is led down to `cost` by continuation.
    """
    stalls, best, is_far = 0, np.inf, False
    # Unless it makes the next evaluation cheaper, the true Hessian is needed only if the stand-in is poor.
    trusts_coarse = problem.model.has_coarse_hessian and not problem.model.reuses_hessian_solves
    iterate = lower_cost(problem, iterate, cost)
    while iterate.residual > problem.tolerance and not (rough and is_close(problem, iterate)):
        is_last_stage, simplified = iterate.cost == cost and not rough, iterate.evaluation.gauss_newton()
        is_far = is_far and simplified is not iterate.evaluation
        if not is_far:
            direction = _newton_direction(problem, iterate, is_last_stage, max_cg, trusts_coarse)
            is_far = direction.downhill is not None and simplified is not iterate.evaluation
        if is_far:
            direction = _newton_direction(problem, replace(iterate, evaluation=simplified), False, max_cg)
        gradient_step = Direction(-iterate.defect / iterate.cost, 0)
        found = _line_search(problem, iterate, direction) or _line_search(problem, iterate, gradient_step)
        if found is None:
            raise SolverError("no step lowers the objective")
        previous, iterate = iterate, problem.complete(*found[:2], iterate.magnitude)
        best = min(best, previous.residual)
        is_far = stays_far(is_far, found[2], previous.objective, iterate.objective)
        trusts_coarse &= (
            previous.residual > _NEAR_MINIMUM or iterate.residual < _COARSE_GAIN * previous.residual
        )
        is_level = previous.objective - iterate.objective < iterate.noise
        stalls = stalls + 1 if is_level and best / 2 < iterate.residual < _NEAR_ROUND_OFF else 0
        if stalls > _MAX_STALLS:
            raise SolverError("the residual has stopped falling, probably at the level of round-off")
        iterate = lower_cost(problem, iterate, cost)
        best = best if iterate.cost == previous.cost else np.inf
        del previous, gradient_step  # The next step's CG sets the peak of the memory.
        yield Progress(iterate, found[2], direction.iterations)
    return iterate


def stays_far(is_far: bool, step_length: float, before: float, after: float) -> bool:
    """Fletcher and Xu's rule: after a short step, Gauss-Newton steps serve while the objective falls fast."""
    return (is_far or step_length < 1) and before - after > _FAST_FALL * abs(before)


def lower_cost(problem: NormalMap, iterate: Iterate, cost: float) -> Iterate:
    """Skip the stages of the continuation that have nothing left to do."""
    while iterate.cost > cost and is_close(problem, iterate):
        iterate = problem.with_cost(iterate, next_cost(iterate.cost, cost))
    return iterate


def escape_saddle(problem: NormalMap, iterate: Iterate) -> Progress | None:
    """A step along negative curvature, which CG on a rough right-hand side meets if there is much.

    A control that rests on a bound with no multiplier may leave it, so z is nudged each way too.
    """
    control, load, active = problem.control, problem.control.probe(), iterate.projection.active
    nudge = max(problem.tolerance * iterate.scale / iterate.cost / control.volume**0.5, _TINY)
    nudged = [iterate.projection.moved(np.full_like(load, sign * nudge)) for sign in (1, -1)]
    for projection in [other for other in nudged if other.active < active - _SAME_ACTIVE_SET] or [
        iterate.projection
    ]:
        met = conjugate_gradients(
            problem.newton_system(replace(iterate, projection=projection), _SADDLE_ACCURACY),
            load,
            _SADDLE_ACCURACY,
            _SADDLE_ACCURACY,
            _SADDLE_CG,
        )
        if met.downhill is None:
            continue
        for sign in (1, -1):
            step = sign * _reach(problem, iterate, met) * met.downhill
            if found := _line_search(problem, iterate, Direction(step, met.iterations), strict=True):
                return Progress(problem.complete(*found[:2], iterate.magnitude), found[2], met.iterations)
    return None


def _reach(problem: NormalMap, iterate: Iterate, direction: Direction) -> float:
    """How far to follow negative curvature: until it alone would change the objective by its size."""
    control = problem.control
    distance = (abs(iterate.objective) / max(-direction.curvature, iterate.cost)) ** 0.5
    return (
        max(control.norm(iterate.projection.values), control.norm(direction.step), distance)
        or control.volume**0.5
    )


def _newton_direction(
    problem: NormalMap, iterate: Iterate, is_last_stage: bool, max_cg: int, trusts_coarse: bool = False
) -> Direction:
    """An inexact Newton step, by CG with the true Hessian, with the coarse one, or with both."""
    enough = float(np.clip(_SAFETY * problem.tolerance / iterate.residual, _TIGHTEST_FORCING, _FORCING))
    if trusts_coarse:
        coarse = problem.newton_system(iterate, _COARSE_FORCING, coarse=True)
        enough = max(enough, _COARSE_FORCING)
        return conjugate_gradients(
            coarse, -iterate.defect, enough if is_last_stage else _FORCING, enough, max_cg
        )
    # Near the end, go all the way in one step: an evaluation costs more than the extra iterations.
    reduction = enough if is_last_stage and iterate.residual < _ONE_STEP_RESIDUAL else _FORCING
    if iterate.coarse_gain < enough:
        return coarse_direction(problem, iterate, enough)
    system = problem.newton_system(iterate, _SAFETY * reduction)
    if problem.model.has_coarse_hessian:
        coarse = problem.newton_system(iterate, _SAFETY * reduction, coarse=True)
        return two_level(system, coarse, -iterate.defect, reduction, enough, max_cg)
    return conjugate_gradients(system, -iterate.defect, reduction, enough, max_cg)


def _line_search(
    problem: NormalMap, iterate: Iterate, direction: Direction, strict: bool = False
) -> tuple[Projection, Evaluation, float] | None:
    """Halve the step until the objective falls. A control that has no state counts as no decrease."""
    control, values, step = problem.control, iterate.projection.values, direction.step
    if direction.downhill is not None:
        sign = -1.0 if control.inner(iterate.defect, direction.downhill) > 0 else 1.0
        step = step + sign * _reach(problem, iterate, direction) * direction.downhill
    slack = -iterate.noise if strict else iterate.noise
    idle, too_long, length = 0.0, 1.0, 1.0
    for _ in range(_MAX_HALVINGS // (2 if strict else 1)):
        projection = iterate.projection.moved(length * step)
        change = projection.values - values
        needed = iterate.objective - _ARMIJO * abs(control.inner(iterate.defect, change)) + slack
        if not strict and length < 1 and control.norm(change) == 0:
            idle = length  # No value has left its bound yet, so look further out.
        elif (trial := problem.attempt(projection.values, iterate.evaluation)) and (
            trial.value + projection.control_term(iterate.cost) <= needed
        ):
            return projection, trial, length
        else:
            too_long = length
        length = (idle + too_long) / 2
    return None
