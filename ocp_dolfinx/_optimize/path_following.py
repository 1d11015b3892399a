"""Bounds on the state: minimise for growing Moreau-Yosida penalties, until the violation is small.

If the Hessian can be factorized, the interior point method goes ahead. For a linear-quadratic problem it
finds the last penalty and its minimum at once.
"""

from dataclasses import replace

import numpy as np

from ocp_dolfinx._interfaces import BoundedValues, ControlSet, Evaluation, Vector
from ocp_dolfinx._optimize.interior_point import InteriorPoint
from ocp_dolfinx._optimize.normal_map import Iterate, NormalMap, Progress
from ocp_dolfinx._optimize.quadratic_program import QuadraticProgram
from ocp_dolfinx._optimize.strategy import Steps, minimize, working_cost
from ocp_dolfinx._runtime.exceptions import SolverError

_GROWTH = 10.0  # Of the penalty, from stage to stage.
_MAX_STAGES = 30  # Each has one penalty.
_MAX_LINEARIZATIONS = 20  # Of a nonlinear problem, for the interior point method.
_RELATIVE_VIOLATION = 1e-5  # The default `state_tolerance`, over the state's range.
_UNDER_WAY = 5  # A resumed solve with this many times the first penalty skips the interior point method.
_WELL_PREDICTED = 1e-3  # Linearizing ends when the predicted state is off by this share of the violation.
_DOMINANT_PENALTY = 1e4  # The bounds may be impossible if the penalty term is this many times the objective.
_LEVELLED_OFF = 0.02  # A squared violation that falls by less than this share in a stage has stopped falling.
_LEAST_RANGE = 0.1  # The state's range counts as at least this share of its largest value.


def violation(control: ControlSet, bounded: BoundedValues) -> float:
    return control.max(np.abs(bounded.excess).max(initial=0))


def penalty_term(control: ControlSet, bounded: BoundedValues) -> float:
    return bounded.penalty / 2 * control.sum(float(bounded.weights @ bounded.excess**2))


class PathFollowing:
    """`start` has no penalty. `tolerance` is the violation that may remain; by default a relative one."""

    def __init__(self, problem: NormalMap, start: Iterate, cost: float, tolerance: float | None) -> None:
        self._problem, self._start, self._cost, self._tolerance = problem, start, cost, tolerance
        control, bounded = problem.control, _bounded(start.evaluation)
        curvature = problem.hessian_norm(start.evaluation) + cost
        probe = control.probe()
        response = start.evaluation.bounded_change(probe / control.norm(probe))
        square = control.sum(float(bounded.weights @ response**2))
        # With this penalty, the violation weighs as much in the Hessian as all the rest.
        self._first_penalty = curvature / (square or 1.0)

        # A state near zero has no size of its own. Take the bounds', or that of a gradient step's effect.
        ends = np.abs(np.concatenate([bounded.lower, bounded.upper]))
        smallest_bound = -control.max(-ends[ends > 0].min(initial=np.inf))
        distance = control.norm(start.gradient + cost * start.projection.values) / curvature
        reach = distance * control.max(np.abs(response).max(initial=0)) + violation(control, bounded)
        self._least_size = min(0.1 * smallest_bound, 0.01 * reach) or np.finfo(float).tiny ** 0.5

    def allowed_violation(self, values: Vector) -> float:
        """The user's tolerance, or a share of the state's range, which ignores an offset such as 273 K."""
        if self._tolerance is not None:
            return self._tolerance
        largest = self._problem.control.max
        high, low = largest(values.max(initial=-np.inf)), -largest(-values.min(initial=np.inf))
        return _RELATIVE_VIOLATION * max(high - low, _LEAST_RANGE * max(high, -low), self._least_size)

    def steps(self, penalty: float, is_warm: bool, is_resumed: bool) -> Steps:
        """Yield each stage's start and steps. `penalty` is that of the start's own solve, or 0."""
        problem, model = self._problem, self._problem.model
        is_under_way = is_resumed and penalty > _UNDER_WAY * self._first_penalty
        iterate = problem.with_penalty(self._start, max(penalty, self._first_penalty))
        has_interior = model.is_factorizable and problem.control.is_pointwise
        if has_interior and not (is_under_way or self._is_solved(iterate)):
            yield Progress(iterate)
            if not model.is_quadratic:  # The linearization at the start may be far off.
                iterate = problem.with_penalty(self._start, self._first_penalty)
                iterate = yield from minimize(problem, iterate, self._cost, is_warm, rough=True)
                is_warm = True
            if model.is_quadratic or not self._is_feasible(iterate):
                iterate = yield from self._interior_point_steps(iterate, is_warm)
                is_warm = True
        return (yield from self.follow(iterate, is_warm))

    def _is_feasible(self, iterate: Iterate) -> bool:
        bounded = _bounded(iterate.evaluation)
        return violation(self._problem.control, bounded) <= self.allowed_violation(bounded.values)

    def _is_solved(self, iterate: Iterate) -> bool:
        return iterate.residual <= self._problem.tolerance and self._is_feasible(iterate)

    def _interior_point_steps(self, iterate: Iterate, is_warm: bool) -> Steps:
        """Minimise the model at each iterate, as long as it predicts the next state better and better."""
        problem, control = self._problem, self._problem.control
        unpenalized, last_mismatch = problem.model.with_penalty(0.0), np.inf
        for _ in range(1 if unpenalized.is_quadratic else _MAX_LINEARIZATIONS):
            anchor = unpenalized.at(iterate.evaluation.control, problem.accuracy, iterate.evaluation)
            cost, gradient = working_cost(problem, anchor, self._cost), control.riesz(anchor.gradient())
            hessian, curvature = anchor.factorizable_hessian(), problem.hessian_norm(anchor)
            program = QuadraticProgram(control, cost, anchor.control, gradient, hessian, curvature)
            found = InteriorPoint(program, anchor.bounded, self.allowed_violation, is_warm).solve()
            if not found.converged or (trial := problem.attempt(found.projection.values, anchor)) is None:
                break
            # The state is not quite the predicted one, and the penalty must not magnify the difference.
            mismatch = control.max(np.abs(_bounded(trial).values - found.bounded).max(initial=0))
            if mismatch > last_mismatch:
                break
            expected = violation(control, replace(_bounded(trial), values=found.bounded))
            penalty = found.penalty * expected / mismatch if mismatch > expected else found.penalty
            problem.model = unpenalized.with_penalty(max(penalty, self._first_penalty))
            iterate = problem.complete(found.projection, problem.evaluate(trial.control, trial))
            yield Progress(iterate, 1.0, found.iterations)
            if mismatch <= _WELL_PREDICTED * expected:
                break
            last_mismatch, is_warm = mismatch, True
        if last_mismatch == np.inf and not found.converged:  # Follow the whole path instead.
            return problem.with_penalty(iterate, self._first_penalty)
        return iterate

    def follow(self, iterate: Iterate, is_warm: bool) -> Steps:
        """The stages from an iterate with a penalty on."""
        problem, control = self._problem, self._problem.control
        rough, squares = True, []
        for _ in range(_MAX_STAGES):
            before = iterate.projection.values
            iterate = yield from minimize(problem, iterate, self._cost, is_warm, rough)
            is_warm = True
            if self._is_solved(iterate):
                return iterate
            # A stage that has not moved says nothing on whether the bounds can be met.
            if self._is_feasible(iterate) or (rough and not control.norm(iterate.projection.values - before)):
                rough = False
                continue
            bounded = _bounded(iterate.evaluation)
            term = penalty_term(control, bounded)
            squares.append(term / bounded.penalty)
            if term > _DOMINANT_PENALTY * abs(iterate.objective - term) and _has_levelled_off(squares):
                break
            iterate = problem.with_penalty(iterate, _GROWTH * bounded.penalty)
        raise SolverError(
            "the bounds on the state cannot be met: their violation stays at "
            f"{violation(control, _bounded(iterate.evaluation)):.3g} however strongly it is penalized; "
            "widen them or the bounds on the control"
        )


def _bounded(evaluation: Evaluation) -> BoundedValues:
    assert evaluation.bounded is not None
    return evaluation.bounded


def _has_levelled_off(squares: list[float]) -> bool:
    """Whether the violation has stopped falling. A weak penalty gains little too, but more each stage."""
    if len(squares) < 4:
        return False
    gains = [before - after for before, after in zip(squares[-4:], squares[-3:], strict=False)]
    return gains[0] < _LEVELLED_OFF * squares[-1] and max(gains[1:]) <= max(gains[0], 0)
