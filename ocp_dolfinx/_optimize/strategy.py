"""The choice of method, for one penalty on the state.

Active-set steps with CG are the cheapest while the cost is not far below the Hessian. Beyond that,
or once they crawl, proximal Newton steps take over: with a low-rank Hessian, and if that needs too
high a rank, with a factorized one.
"""

from collections.abc import Generator, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from ocp_dolfinx._interfaces import Evaluation
from ocp_dolfinx._optimize.active_set import active_set_steps, lower_cost
from ocp_dolfinx._optimize.coarse_steps import coarse_steps, suits_coarse_steps
from ocp_dolfinx._optimize.continuation import curvature_along_defect, is_close, next_cost, with_cost_near
from ocp_dolfinx._optimize.krylov import vectors_in_memory
from ocp_dolfinx._optimize.normal_map import Iterate, NormalMap, Progress
from ocp_dolfinx._optimize.proximal_newton import proximal_newton_steps
from ocp_dolfinx._optimize.smoothed import Smoothed
from ocp_dolfinx._optimize.subproblems import AllAtOnce, LowRank, SubproblemSolver
from ocp_dolfinx._runtime.exceptions import SolverError

type Steps = Generator[Progress, None, Iterate]

_LOW_RANK_PAYS = 30  # Above this ‖H‖ / cost, a low-rank Hessian beats CG where it is cheap.
_ILL_CONDITIONED = 1e3  # Above this one, proximal Newton steps are preferred in any dimension.
_CRAWLING_CG = 40  # Active-set steps are given up if one takes this many CG iterations,
_CRAWLING_SHORT_STEPS = 4  # or if this many were short,
_CRAWLING_STEPS = 30  # or after this many in all.
_SHORT_STEP = 0.1  # A step length below this counts as short.
_ONE_NEWTON_STEP = 1e-3  # Below this residual a single active-set step is likely to finish.
_MAX_CG = 1000  # The iterations of an active-set step when no other method is left.
_MAX_RANK = 400  # Of a low-rank Hessian.
_STAGE_STEPS = 10  # A stage of the continuation by proximal steps ends after this many,
_STAGE_RESIDUAL = 0.5  # or after a full step to a residual below this.
# If a smoothed control's mean has less curvature than this over the cost, the tolerance is tightened.
_WEAK_MEAN = 1e-2
_LOST_MEAN = 1e-8  # With less than this, round-off decides the mean.
_LEAST_RESIDUAL = 1e-13  # The tolerance is not tightened beyond this.
_LEAST_COST = 1e-15  # Over ‖H‖. Below it the cost drowns in the Hessian's round-off.
_LEAST_COST_PER_TOLERANCE = 1e-7  # For a tight tolerance, the least cost over ‖H‖ is this share of it.
_MEAN_ACCURACY = 1e-3  # Of the Hessian action that measures the curvature of the mean.


def minimize(problem: NormalMap, iterate: Iterate, cost: float, is_warm: bool, rough: bool = False) -> Steps:
    """Yield the start and each step until the residual meets the tolerance, or raise `SolverError`.

    The start may have a larger cost than `cost`. If `rough`, a close control may end the steps.
    """
    if not problem.control.is_pointwise:
        return (yield from _minimize_smoothed(problem, iterate, cost, is_warm, rough))
    condition = problem.condition(iterate) * iterate.cost / cost
    curvature = 0.0
    if not is_warm and not is_close(problem, iterate):
        # The norm is needed anyway if a low-rank Hessian follows, and the smaller one suits continuation.
        if problem.model.is_convex and problem.model.low_rank_budget and not iterate.evaluation.bounded:
            curvature = problem.hessian_norm(iterate.evaluation)
        else:
            curvature = curvature_along_defect(problem, iterate)
        condition = curvature / cost
    is_moderate = condition <= _ILL_CONDITIONED and iterate.cost == cost
    is_coarse = is_warm and is_moderate and suits_coarse_steps(problem, iterate)
    is_hard = not is_coarse and _suits_proximal_newton(problem, iterate, condition, is_warm)
    if not is_hard:
        iterate = with_cost_near(problem, iterate, curvature)
    iterate = lower_cost(problem, iterate, cost)
    yield Progress(iterate)

    if is_coarse:
        iterate = yield from coarse_steps(problem, iterate)
    if not is_hard:
        iterate = yield from _until_crawling(
            active_set_steps(problem, iterate, cost, _CRAWLING_CG, rough), iterate
        )
    is_done = iterate.residual <= problem.tolerance or (rough and is_close(problem, iterate))
    if is_done and iterate.cost == cost:
        return iterate
    return (
        yield from _minimize_hard(
            problem, iterate, cost, is_warm or not is_hard, not (is_warm and is_hard), rough
        )
    )


def _minimize_hard(
    problem: NormalMap, iterate: Iterate, cost: float, is_warm: bool, is_far: bool, rough: bool
) -> Steps:
    """The least cost that can be resolved depends on the Hessian, which may shrink on the way."""
    iterate = problem.with_curvature(iterate)
    working = working_cost(problem, iterate.evaluation, cost)
    if is_far and not problem.model.is_quadratic:
        iterate = yield from _proximal_continuation(problem, iterate, working)
    while True:
        fallback, iterate = iterate, problem.with_cost(iterate, working)
        for solver in _subproblem_solvers(problem, iterate):
            if iterate.residual > problem.tolerance:
                iterate = yield from proximal_newton_steps(problem, iterate, solver, is_warm, is_far)
        if fallback.cost > working and not is_close(problem, iterate):
            iterate = fallback
        iterate = yield from active_set_steps(problem, iterate, working, _MAX_CG, rough)
        lower = cost if working == cost else working_cost(problem, iterate.evaluation, cost)
        if working == cost or lower > max(cost, working / 2):
            return iterate
        working, is_warm = lower, True


def _proximal_continuation(problem: NormalMap, iterate: Iterate, cost: float) -> Steps:
    """Lower a raised cost by stages. At once, the model's minimum would lie far along a curved valley."""
    while (lower := next_cost(iterate.cost, cost)) > cost:
        iterate = problem.with_cost(iterate, lower)
        solver = list(_subproblem_solvers(problem, iterate))[-1]
        for progress in islice(proximal_newton_steps(problem, iterate, solver, True, True), _STAGE_STEPS):
            yield progress
            if progress.iterate.objective < iterate.objective:
                iterate = progress.iterate
                if progress.step_length == 1 and iterate.residual < _STAGE_RESIDUAL:
                    break
    return iterate


def _minimize_smoothed(
    problem: NormalMap, iterate: Iterate, cost: float, is_warm: bool, rough: bool
) -> Steps:
    """Active-set steps serve a large cost. Otherwise they only finish what proximal Newton steps leave."""
    iterate = problem.with_cost(iterate, cost) if iterate.cost != cost else iterate
    yield Progress(iterate)
    iterate = problem.with_curvature(iterate)
    if np.linalg.norm(iterate.magnitude.curvatures) <= _LOW_RANK_PAYS * cost:
        iterate = yield from _until_crawling(
            active_set_steps(problem, iterate, cost, _CRAWLING_CG, rough), iterate
        )
    if rough and is_close(problem, iterate):
        return iterate
    solver = Smoothed(problem, min(_MAX_RANK, 2 * vectors_in_memory(problem.control)))
    iterate = yield from proximal_newton_steps(problem, iterate, solver, is_warm, not is_warm)
    iterate = yield from active_set_steps(problem, iterate, cost, _MAX_CG, rough)
    return iterate if rough else (yield from _settle_means(problem, iterate))


def _settle_means(problem: NormalMap, iterate: Iterate) -> Steps:
    """Smoothing does not hold a control's mean. If little else does, a small residual says little of it."""
    tolerance, norms = problem.tolerance, problem.control.norms
    if np.min(iterate.magnitude.curvatures) > _LOW_RANK_PAYS * iterate.cost:
        return iterate
    flat = np.ones(len(iterate.gradient))
    image = flat + problem.newton_system(iterate, _MEAN_ACCURACY).hessian(flat) / iterate.cost
    stiffness = np.min(norms(image) / norms(flat))
    if stiffness < _LOST_MEAN:
        raise SolverError(
            "the objective hardly depends on the mean of a control with smoothing, so round-off decides it; "
            "lower the smoothing, or give the control a cost"
        )
    if stiffness > _WEAK_MEAN:
        return iterate
    problem.tolerance = min(tolerance, max(stiffness * tolerance, _LEAST_RESIDUAL))
    try:
        return (yield from active_set_steps(problem, iterate, iterate.cost, _MAX_CG))
    finally:
        problem.tolerance = tolerance


def _suits_proximal_newton(problem: NormalMap, iterate: Iterate, condition: float, is_warm: bool) -> bool:
    """Whether proximal Newton steps should start. Without convexity they are safe near a minimum only."""
    model = problem.model
    if condition > _ILL_CONDITIONED:
        return model.is_convex or is_warm
    # On a curve the coarse Hessian is so good that active-set steps soon finish from a warm start.
    is_cheap = model.is_convex and model.low_rank_budget > 0 and not iterate.evaluation.bounded
    if (
        not is_cheap
        or model.is_small
        or problem.control.dimension == 3  # In a volume its algebra outweighs the solves.
        or (is_warm and model.has_coarse_hessian and problem.control.dimension < 2)
    ):
        return False
    if model.has_coarse_hessian and iterate.residual > _ONE_NEWTON_STEP:
        return True
    return condition > _LOW_RANK_PAYS and not is_close(problem, iterate)


def working_cost(problem: NormalMap, evaluation: Evaluation, cost: float) -> float:
    """The cost, or the least one that arithmetic can resolve: the difference is within the tolerance."""
    return max(
        cost,
        min(_LEAST_COST, _LEAST_COST_PER_TOLERANCE * problem.tolerance)
        * problem.unpenalized_curvature(evaluation),
    )


def _until_crawling(steps: Steps, iterate: Iterate) -> Steps:
    short = 0
    with suppress(SolverError):
        for count, progress in enumerate(steps, start=1):
            yield progress
            iterate, short = progress.iterate, short + (progress.step_length < _SHORT_STEP)
            is_slow = progress.inner_iterations >= _CRAWLING_CG or short >= _CRAWLING_SHORT_STEPS
            if is_slow or count >= _CRAWLING_STEPS:
                break
    return iterate


def _subproblem_solvers(problem: NormalMap, iterate: Iterate) -> Iterator[SubproblemSolver]:
    model = problem.model
    budget = min(_MAX_RANK, vectors_in_memory(problem.control))
    if model.is_factorizable:
        budget = 0 if iterate.evaluation.bounded else min(budget, model.low_rank_budget)
    if budget:
        yield LowRank(problem, budget, model.has_coarse_hessian)
    if model.is_factorizable:
        yield AllAtOnce(problem)
