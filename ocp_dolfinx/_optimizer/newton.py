"""Semismooth Newton steps on the normal map, with a line search and continuation in the cost."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp_dolfinx._exceptions import SolverError
from ocp_dolfinx._optimizer.krylov import Direction, conjugate_gradients
from ocp_dolfinx._optimizer.reduced import Iterate, ReducedProblem, Trial

_COST_FACTOR = 10
_STAGE_TOLERANCE = 0.05
_DECREASE = 1e-4
_MAX_HALVINGS = 40
_MAX_CG = 500
_SADDLE_CG = 12
_MAX_STALLS = 4


@dataclass(frozen=True)
class Progress:
    iterate: Iterate
    step_length: float
    cg_iterations: int


class Stalled(SolverError):
    """No step leads further."""


def starting_cost(problem: ReducedProblem, iterate: Iterate) -> float:
    """A cost that rivals the Hessian, so that Newton's method converges from afar."""
    if problem.control.is_smooth or _is_close(problem, iterate):
        return iterate.cost
    slope = iterate.defect / problem.control.norm(iterate.defect)
    curvature = problem.control.inner(slope, problem.system(iterate, 0.1).hessian(slope))
    stages = np.floor(np.log(max(curvature / iterate.cost, 1)) / np.log(_COST_FACTOR))
    return iterate.cost * _COST_FACTOR ** float(stages)


def _is_close(problem: ReducedProblem, iterate: Iterate) -> bool:
    """Whether a gradient step would hardly move the control."""
    control, values = problem.control, iterate.projection.values
    moved = control.project(iterate.z - iterate.defect / iterate.cost, iterate.cost).values
    return iterate.residual <= problem.tolerance or control.norm(
        moved - values
    ) <= _STAGE_TOLERANCE * control.norm(values)


def newton_steps(
    problem: ReducedProblem, iterate: Iterate, cost: float, tolerance: float, seek_descent: bool = False
) -> Iterator[Progress]:
    """Yield the start and then each step, until the residual at `cost` meets the tolerance.

    `seek_descent` looks for negative curvature before it accepts a stationary point.
    """
    length, iterations, stalls = 0.0, 0, 0
    while True:
        while iterate.cost > cost and _is_close(problem, iterate):
            lower = iterate.cost / _COST_FACTOR
            iterate = problem.with_cost(iterate, lower if lower > 1.01 * cost else cost)
        yield Progress(iterate, length, iterations)
        if iterate.residual > tolerance or iterate.cost > cost:
            direction = _newton_direction(problem, iterate, tolerance if iterate.cost == cost else None)
            found = _line_search(problem, iterate, direction) or _line_search(
                problem, iterate, _gradient_direction(iterate)
            )
            if found is None:
                raise Stalled("no step lowers the objective")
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
        stuck = (
            iterate.residual > 0.9 * previous.residual
            and previous.objective - iterate.objective < problem.noise(iterate)
        )
        stalls = stalls + 1 if stuck else 0
        if stalls > _MAX_STALLS:
            raise Stalled("the residual has stopped falling, probably at the level of round-off")


def _newton_direction(problem: ReducedProblem, iterate: Iterate, goal: float | None) -> Direction:
    is_last_stage = goal is not None
    # The error that the control can have is the defect over the cost; resolve that, not the defect.
    size = problem.control.norm(iterate.projection.derivative(iterate.defect))
    reach = iterate.cost * problem.control.norm(iterate.projection.values)
    forcing = float(np.clip(0.03 * reach / size if size else 1.0, 1e-3, 0.03))
    if is_last_stage:
        needed = 0.3 * goal / iterate.residual
        forcing = max(min(forcing, iterate.residual), needed) if needed < 1e-5 else min(needed, forcing)
    system = problem.system(iterate, 0.3 * forcing)
    tolerance = forcing * min(
        system.norm(iterate.defect) if not is_last_stage else np.inf, problem.control.norm(iterate.defect)
    )
    return conjugate_gradients(system, -iterate.defect, tolerance, _MAX_CG)


def _gradient_direction(iterate: Iterate) -> Direction:
    return Direction(-iterate.defect / iterate.cost, 0)


def _escape_direction(problem: ReducedProblem, iterate: Iterate) -> Direction:
    """CG on a rough right-hand side meets negative curvature, if there is much of it."""
    system, load = problem.system(iterate, 1e-4), problem.control.space.rough_values()
    found = conjugate_gradients(system, load, 1e-4 * system.norm(load), _SADDLE_CG)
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
    for length in 0.5 ** np.arange(_MAX_HALVINGS // (4 if strict else 1)):
        try:
            trial = problem.trial(iterate.z + length * step, iterate.cost, iterate.state)
        except SolverError:
            continue
        predicted = abs(control.inner(iterate.defect, trial.projection.values - values))
        if trial.objective <= iterate.objective - _DECREASE * predicted + slack:
            return trial, float(length)
    return None
