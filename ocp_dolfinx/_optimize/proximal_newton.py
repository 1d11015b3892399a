"""Proximal Newton steps: minimise a quadratic model of f within the bounds.

Each step finds the model's own active set, so a small cost does not shorten it. The line search runs
along the straight segment, on which the objective is convex if f is.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from ocp_dolfinx._interfaces import BoundedValues, ControlSet, Evaluation, Vector
from ocp_dolfinx._optimize.active_set import stays_far
from ocp_dolfinx._optimize.normal_map import Iterate, NormalMap, Progress
from ocp_dolfinx._optimize.subproblems import Subproblem, SubproblemSolver
from ocp_dolfinx._runtime.exceptions import SolverError

_MAX_BACKTRACKS = 12  # Of the line search.
_MAX_STALLS = 3  # Steps in a row that gain nothing.
_BISECTIONS = 50  # For the predicted step length: nearly all digits of a float.
_SHORTEST_GUESS = 0.1  # Of a step's length. Where f grows like an exponential, a parabola gives nearly 0.
_SAFETY = 0.3  # A subproblem is solved to this share of the tolerance.
_BACKTRACKING = 4  # Each failed trial divides the step length by this.
_CLEAR_GAIN = 10  # A decrease of the objective counts if it is this many times its noise.


@dataclass(frozen=True)
class _Anchor:
    """A convex combination of admissible controls. `control_term` is that of theirs, an upper bound."""

    evaluation: Evaluation
    gradient: Vector
    control_term: float

    @staticmethod
    def of(iterate: Iterate) -> "_Anchor":
        return _Anchor(iterate.evaluation, iterate.gradient, iterate.projection.control_term(iterate.cost))

    @property
    def objective(self) -> float:
        return self.evaluation.value + self.control_term


def proximal_newton_steps(
    problem: NormalMap, iterate: Iterate, solver: SubproblemSolver, is_warm: bool, is_far: bool
) -> Generator[Progress, None, Iterate]:
    """Yield the minimum of each model, until one meets the tolerance or progress ends; return the best.

    The first model is that of Gauss-Newton if the iterate `is_far` from a minimum.
    """
    anchor, best, least_residual, stalls = _Anchor.of(iterate), iterate, iterate.residual, 0
    length = 1.0
    while iterate.residual > problem.tolerance or length < 1:
        if solver.is_exhausted or stalls >= _MAX_STALLS:
            return best
        defect, goal = least_residual * iterate.scale, _SAFETY * problem.tolerance * iterate.scale
        evaluation = anchor.evaluation.gauss_newton() if is_far else anchor.evaluation
        subproblem = Subproblem(
            evaluation, anchor.gradient, iterate.projection, is_warm, defect, goal, length
        )
        projection, inner_iterations = solver.minimize(subproblem)
        if not np.isfinite(problem.control.norm(projection.values)):
            return best
        # Inexact values would mislead the line search, which only a quadratic f can do without.
        is_inexact = problem.model.is_quadratic and not iterate.evaluation.bounded and not stalls
        expected = solver.expected_gain * least_residual if is_inexact else 0.0
        try:
            iterate, is_warm = problem.roughly_at(projection, iterate, expected), True
        except MemoryError:
            raise
        except SolverError:
            if not solver.damps:
                return best
            length, stalls = _SHORTEST_GUESS, stalls + 1
            continue
        before = anchor
        anchor, length = _line_search(problem, anchor, iterate)
        yield Progress(iterate, length, inner_iterations)
        is_far = stays_far(is_far, length, before.objective, anchor.objective)
        has_gained = (
            iterate.residual < least_residual / 2
            or before.objective - anchor.objective > _CLEAR_GAIN * iterate.noise
            or (length < 1 and _touches_elsewhere(problem.control, before.evaluation, anchor.evaluation))
        )
        stalls = 0 if has_gained else stalls + 1
        least_residual = min(least_residual, max(iterate.residual, problem.tolerance))
        best = iterate if iterate.objective <= best.objective + best.noise else best
    return iterate


def _touches_elsewhere(control: ControlSet, before: Evaluation, after: Evaluation) -> bool:
    """Whether the state passes its bounds at other places, so that the next model is another one."""
    if before.bounded is None or after.bounded is None:
        return False
    return bool(control.max(((before.bounded.excess != 0) != (after.bounded.excess != 0)).any()))


def _line_search(problem: NormalMap, anchor: _Anchor, end: Iterate) -> tuple[_Anchor, float]:
    """The end of the segment if it is no worse, or else the best point on it that can be found."""
    control, finish = problem.control, _Anchor.of(end)
    allowed = anchor.objective + anchor.evaluation.value_error() + end.noise
    # Without convexity a stationary point may be a maximum.
    if finish.objective <= allowed or (problem.model.is_convex and end.residual <= problem.tolerance):
        return finish, 1.0
    change = finish.evaluation.control - anchor.evaluation.control
    length = _predicted_length(control, anchor, finish)
    if not problem.model.is_quadratic and finish.evaluation.bounded is None:
        length = max(length, _SHORTEST_GUESS)
    bend = end.cost / 2 * control.norm(change) ** 2  # The control's term sags below its chord.
    for _ in range(_MAX_BACKTRACKS):
        trial = problem.attempt(anchor.evaluation.control + length * change, anchor.evaluation)
        term = (1 - length) * (anchor.control_term - length * bend) + length * finish.control_term
        if trial is not None and trial.value + term <= allowed:
            return _Anchor(trial, control.riesz(trial.gradient()), term), length
        length /= _BACKTRACKING
    return anchor, length


def _predicted_length(control: ControlSet, start: _Anchor, end: _Anchor) -> float:
    """The minimum on the segment if f is quadratic but for the penalty, and the state linear."""
    first, last = start.evaluation.bounded, end.evaluation.bounded

    def penalty_slope(length: float) -> float:
        if first is None or last is None:
            return 0.0
        change = last.values - first.values
        between: BoundedValues = replace(first, values=first.values + length * change)
        return first.penalty * control.sum(float((first.weights * change) @ between.excess))

    change = end.evaluation.control - start.evaluation.control
    slopes = [
        control.inner(point.gradient, change) - penalty_slope(length) + end.control_term - start.control_term
        for point, length in ((start, 0.0), (end, 1.0))
    ]
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_falling = (1 - middle) * slopes[0] + middle * slopes[1] + penalty_slope(middle) < 0
        low, high = (middle, high) if is_falling else (low, middle)
    return high
