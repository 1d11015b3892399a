"""Two ways to minimise the quadratic model of a proximal Newton step."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ocp_dolfinx._interfaces import Evaluation, Projection, Vector
from ocp_dolfinx._optimize.dual_newton import dual_newton
from ocp_dolfinx._optimize.interior_point import InteriorPoint
from ocp_dolfinx._optimize.low_rank import LowRankHessian
from ocp_dolfinx._optimize.normal_map import BEST_HESSIAN_ACCURACY, NormalMap
from ocp_dolfinx._optimize.quadratic_program import QuadraticProgram

_WARM_STEPS = 10  # Active-set steps from a guess, before the interior point method takes over.
_FINISHING_STEPS = 200  # Active-set steps after that method.
_LOW_RANK_FORCING = 1e-3  # The share of the defect that a low-rank step leaves.
_EXACT_FORCING = 1e-9  # The same if the model is f itself, so that only round-off limits it.
_COARSE_ERROR = 0.02  # The share of the residual that a step with the coarse Hessian typically leaves.
_COARSE_GAIN = 0.3  # If it leaves more than this, the true Hessian takes over.
_EXPENSIVE_PROGRAM = 80  # If each added column takes this many steps, the true Hessian is cheaper.
_WORST_ACCURACY = 1e-3  # The largest relative error of a Hessian action.
_ACTION_ERROR = 0.1  # The error of a Hessian action, over the cost.


@dataclass(frozen=True)
class Subproblem:
    """The model at `evaluation`. `guess` is near its minimum if `is_warm`.

    `defect` is the norm of the normal map at the guess, and `goal` is the norm that would end the solve.
    """

    evaluation: Evaluation
    gradient: Vector
    guess: Projection
    is_warm: bool
    defect: float
    goal: float
    last_length: float = 1.0  # The length of the step before.


class SubproblemSolver(Protocol):
    damps: bool  # Whether a short step makes the next one shorter.

    @property
    def is_exhausted(self) -> bool:
        """Whether another solver should take over."""

    @property
    def expected_gain(self) -> float:
        """The factor by which the last minimum should have reduced the residual."""

    def minimize(self, subproblem: Subproblem) -> tuple[Projection, int]:
        """The minimum, and the number of Hessian actions or factorizations that it took."""


class _ProgramSolver:
    """Active-set steps from a guess; if they do not end soon, from the interior point method's result."""

    def __init__(self) -> None:
        self._patience = _WARM_STEPS

    def __call__(
        self, program: QuadraticProgram, guess: Projection | None, values: Vector, goal: float
    ) -> tuple[Projection, int]:
        wasted = 0
        if guess is not None:
            found = dual_newton(program, guess, values, program.gradient_at(values), goal, self._patience)
            if found.converged:
                return found.projection, found.steps
            wasted = found.steps
        interior = InteriorPoint(program).solve()
        start = (interior.projection, interior.values, interior.gradient)
        found = dual_newton(program, *start, goal, _FINISHING_STEPS)
        # If the samples were no good start either, a guess deserves more time.
        self._patience = max(_WARM_STEPS, 3 * found.steps)
        return found.projection, wasted + interior.iterations + found.steps


class AllAtOnce:
    """Factorizes the Hessian, however many of its eigenvalues exceed the cost."""

    is_exhausted, expected_gain, damps = False, 0.0, False

    def __init__(self, problem: NormalMap) -> None:
        self._problem, self._solve_program = problem, _ProgramSolver()

    def minimize(self, subproblem: Subproblem) -> tuple[Projection, int]:
        evaluation, guess, anchor = subproblem.evaluation, subproblem.guess, subproblem.evaluation.control
        is_warm, wasted = subproblem.is_warm or self._problem.control.is_smooth, 0
        if not evaluation.bounded and (simplified := evaluation.gauss_newton()) is not evaluation:
            # The model may not be convex. Then its solvers would wander, or end at a saddle.
            if is_warm and subproblem.last_length == 1:
                program = self._program(subproblem, evaluation)
                found = dual_newton(program, guess, anchor, program.gradient, subproblem.goal, _WARM_STEPS)
                if found.converged:
                    return found.projection, found.steps
                wasted = found.steps
            evaluation = simplified
        program = self._program(subproblem, evaluation)
        projection, steps = self._solve_program(program, guess if is_warm else None, anchor, subproblem.goal)
        return projection, wasted + steps

    def _program(self, subproblem: Subproblem, evaluation: Evaluation) -> QuadraticProgram:
        problem, cost = self._problem, subproblem.guess.cost
        curvature, hessian = problem.hessian_norm(evaluation), evaluation.factorizable_hessian()
        return QuadraticProgram(
            problem.control, cost, evaluation.control, subproblem.gradient, hessian, curvature
        )


class LowRank:
    """Minimises a low-rank model, tests it by a Hessian action in the direction of the minimum, and repeats.

    It is exhausted after `budget` actions. If `coarse`, they are those of the cheap stand-in, until a step
    with it gains too little.
    """

    damps = False

    def __init__(self, problem: NormalMap, budget: int, coarse: bool) -> None:
        self._problem, self._budget, self._solve_program = problem, budget, _ProgramSolver()
        self._coarse, self._last_defect = coarse, np.inf
        self._hessian: LowRankHessian | None = None
        self._curvature = self._unexplored_norm = 0.0

    @property
    def is_exhausted(self) -> bool:
        return self._budget <= 0

    @property
    def expected_gain(self) -> float:
        return _COARSE_ERROR if self._coarse else _LOW_RANK_FORCING

    def minimize(self, subproblem: Subproblem) -> tuple[Projection, int]:
        control, evaluation, projection = self._problem.control, subproblem.evaluation, subproblem.guess
        anchor, cost = evaluation.control, projection.cost
        if self._coarse and subproblem.defect > _COARSE_GAIN * self._last_defect:
            self._coarse, self._hessian = False, None
        self._last_defect = subproblem.defect
        is_quadratic = self._problem.model.is_quadratic and not evaluation.bounded
        if self._hessian is None or not is_quadratic:
            self._hessian = LowRankHessian(control, len(anchor))
            self._curvature = self._unexplored_norm = self._problem.hessian_norm(evaluation)
        program = QuadraticProgram(control, cost, anchor, subproblem.gradient, self._hessian, self._curvature)
        forcing = _EXACT_FORCING if is_quadratic and self._problem.model.is_exact else _LOW_RANK_FORCING
        goal = max(subproblem.goal, forcing * subproblem.defect)
        values, actions, error, expected_error = anchor, 0, 0.0, np.inf
        while True:
            projection, steps = self._solve_program(program, projection, values, subproblem.goal)
            if steps > _EXPENSIVE_PROGRAM and self._problem.model.is_factorizable:
                self._budget = 0
            direction = self._hessian.unexplored(projection.values - anchor)
            if self.is_exhausted or expected_error <= goal or not control.norm(direction):
                return projection, actions
            # The action's error must stay small beside the cost.
            accuracy = np.clip(
                _ACTION_ERROR * cost / (self._unexplored_norm or cost),
                BEST_HESSIAN_ACCURACY,
                _WORST_ACCURACY,
            )
            action = evaluation.hessian(direction, float(accuracy), self._coarse)
            actions, self._budget = actions + 1, self._budget - 1
            gradient = program.gradient_at(projection.values) + control.riesz(action)
            defect = control.norm(cost * projection.aligned_with(gradient).z + gradient)
            is_value_known = self._knows_value(program, evaluation, projection, direction @ action)
            update = self._hessian.add(direction, action, self._curvature)
            last_error, error = error, min(defect, control.norm(control.riesz(action)))
            if not update or (error <= goal and (error > subproblem.goal or is_value_known)):
                return projection, actions
            # If this update gains as much as the last, the next gradient can do the next action's test.
            expected_error = error**2 / (max(last_error, error) or np.inf)
            if expected_error <= subproblem.goal and not is_value_known:
                expected_error = np.inf
            self._unexplored_norm = update
            program = replace(program, curvature=max(program.curvature, update))
            values = projection.values - direction  # There the update leaves the gradient as it was.

    def _knows_value(
        self, program: QuadraticProgram, evaluation: Evaluation, minimum: Projection, own_energy: float
    ) -> bool:
        """Whether the curvature that the model has missed changes the objective by less than the tolerance.

        Where the objective falls by many orders, a small gradient does not show that.
        """
        control, values = program.control, minimum.values
        slope = control.inner(program.gradient + program.gradient_at(values), values - program.anchor) / 2
        objective = evaluation.value + slope + minimum.control_term(program.cost)
        allowed = self._problem.tolerance * abs(objective) + evaluation.value_error()
        return control.sum(float(own_energy)) / 2 <= allowed
