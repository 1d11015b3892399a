"""Semismooth Newton steps on the normal map, with a line search and continuation in the cost."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp_dolfinx._optimize.continuation import is_close, next_cost
from ocp_dolfinx._optimize.krylov import Direction, conjugate_gradients, two_level
from ocp_dolfinx._optimize.reduced import Iterate, ReducedProblem, Trial
from ocp_dolfinx._runtime.exceptions import SolverError

_FORCING = 0.03
_DECREASE = 1e-4
_MAX_HALVINGS = 40
_MAX_CG = 1000
_SADDLE_CG = 12
_MAX_STALLS = 6
_ROUND_OFF = 1e-5


@dataclass(frozen=True)
class Progress:
    iterate: Iterate
    step_length: float
    cg_iterations: int


def newton_steps(
    problem: ReducedProblem, iterate: Iterate, cost: float, *, rough: bool = False, seek_descent: bool = False
) -> Iterator[Progress]:
    """Yield the start and then each step, until the residual at `cost` meets the tolerance.

    `rough` ends as soon as the control is close. `seek_descent` looks for negative curvature
    before it accepts a stationary point.
    """
    length, iterations, stalls, best = 0.0, 0, 0, np.inf
    while True:
        while iterate.cost > cost and is_close(problem, iterate):
            iterate, best = problem.with_cost(iterate, next_cost(iterate.cost, cost)), np.inf
        yield Progress(iterate, length, iterations)
        if rough and is_close(problem, iterate):
            return
        if iterate.residual > problem.tolerance:
            direction = _newton_direction(problem, iterate, iterate.cost == cost and not rough)
            found = _line_search(problem, iterate, direction) or _line_search(
                problem, iterate, _gradient_direction(iterate)
            )
            if found is None:
                raise SolverError("no step lowers the objective")
        else:
            direction = _escape_direction(problem, iterate) if seek_descent else Direction(iterate.z, 0)
            if direction.downhill is None:
                return
            found = _line_search(problem, iterate, direction, strict=True)
            if found is None:
                problem.trial(iterate.z, cost, iterate.state)
                return
        previous, (trial, length), iterations = iterate, found, direction.iterations
        iterate = problem.complete(trial)
        best = min(best, previous.residual)
        level = previous.objective - iterate.objective < problem.noise(iterate)
        stalls = stalls + 1 if level and best / 2 < iterate.residual < _ROUND_OFF else 0
        if stalls > _MAX_STALLS:
            raise SolverError("the residual has stopped falling, probably at the level of round-off")


def _newton_direction(problem: ReducedProblem, iterate: Iterate, is_last_stage: bool) -> Direction:
    enough = float(np.clip(0.3 * problem.tolerance / iterate.residual, 1e-7, _FORCING))
    # Near the end, go all the way in one step: an evaluation costs more than the extra iterations.
    reduction = enough if is_last_stage and iterate.residual < 1e-3 else _FORCING
    system = problem.system(iterate, 0.3 * reduction)
    if problem.model.equation.solver.has_coarse_level:
        coarse = problem.system(iterate, 0.3 * reduction, coarse=True)
        return two_level(system, coarse, -iterate.defect, reduction, enough, _MAX_CG)
    return conjugate_gradients(system, -iterate.defect, reduction, enough, _MAX_CG)


def _gradient_direction(iterate: Iterate) -> Direction:
    return Direction(-iterate.defect / iterate.cost, 0)


def _escape_direction(problem: ReducedProblem, iterate: Iterate) -> Direction:
    """CG on a rough right-hand side meets negative curvature, if there is much of it."""
    system, load = problem.system(iterate, 1e-4), problem.control.space.rough_values()
    found = conjugate_gradients(system, load, 1e-4, 1e-4, _SADDLE_CG)
    return Direction(np.zeros_like(load), found.iterations, found.downhill)


def _line_search(
    problem: ReducedProblem, iterate: Iterate, direction: Direction, strict: bool = False
) -> tuple[Trial, float] | None:
    """Halve the step until the objective falls. A control that has no state counts as no decrease."""
    control, values, step = problem.control, iterate.projection.values, direction.step
    if direction.downhill is not None:
        sign = -1.0 if control.inner(iterate.defect, direction.downhill) > 0 else 1.0
        step = (
            step
            + sign * max(control.norm(values), control.norm(step), control.volume**0.5) * direction.downhill
        )
    slack = -problem.noise(iterate) if strict else problem.noise(iterate)
    idle, too_long, length = 0.0, 1.0, 1.0
    for _ in range(_MAX_HALVINGS // (4 if strict else 1)):
        z = iterate.z + length * step
        change = control.project(z, iterate.cost).values - values
        if not strict and length < 1 and control.norm(change) == 0:
            idle = length  # No value has left its bound yet, so look further out.
        elif (trial := _attempt(problem, iterate, z)) and trial.objective <= (
            iterate.objective - _DECREASE * abs(control.inner(iterate.defect, change)) + slack
        ):
            return trial, length
        else:
            too_long = length
        length = (idle + too_long) / 2
    return None


def _attempt(problem: ReducedProblem, iterate: Iterate, z: np.ndarray) -> Trial | None:
    try:
        return problem.trial(z, iterate.cost, iterate.state)
    except SolverError:
        return None
