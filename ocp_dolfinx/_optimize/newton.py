"""The one Newton loop. It alone accepts a step, and declares a stage solved.

It builds a quadratic model, has a step solver minimise it with the true cost and bounds, and searches along
the step. So the objective never rises, and unless it is known to be convex, the loop ends only where a test
has met no negative curvature.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ocp_dolfinx._interfaces import Hessian
from ocp_dolfinx._optimize.constants import PATIENCE
from ocp_dolfinx._optimize.curvature import downhill_trial
from ocp_dolfinx._optimize.line_search import ProjectedPath, Trial, search, trial_at
from ocp_dolfinx._optimize.monitoring import Gains, Trust, is_to_blame
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._optimize.plan import Choice
from ocp_dolfinx._optimize.steps.model import GaveUp, QuadraticModel, Step
from ocp_dolfinx._runtime.exceptions import SolverError


@dataclass(frozen=True)
class Progress:
    """An iterate, and the step that has led to it."""

    iterate: Iterate
    method: str = ""
    length: float = 0.0
    iterations: int = 0


type Steps = Generator[Progress, None, Iterate]


class Stalled(SolverError):
    """No step solver gets any further than the `iterate`."""

    def __init__(self, cause: str, iterate: Iterate) -> None:
        super().__init__(cause)
        self.iterate = iterate


class Newton:
    """The steps of one stage, by the solvers in `choices`. `log` gets each change of method.

    `curvature` is that of the last `Step` that had one. `rejects_coarse` is set when a coarse Hessian fails.
    """

    def __init__(
        self,
        choices: list[Choice],
        trust: Trust,
        log: Callable[[str], None],
        curvature: np.ndarray | None = None,
    ) -> None:
        self.curvature, self.rejects_coarse = curvature, False
        self._choices, self._trust, self._log = list(choices), trust, log
        self._gains, self._coarse_misses = Gains(), 0

    @property
    def methods(self) -> list[str]:
        """Those of the solvers that have not given up."""
        return [choice.method for choice in self._choices]

    def steps(self, iterate: Iterate, is_enough: Callable[[Iterate], bool]) -> Steps:
        """Yield each step until one converges or `is_enough`, and return the last iterate."""
        while True:
            if not iterate.is_converged:
                progress = self._step(iterate)
            elif not iterate.problem.composite.is_convex and (found := downhill_trial(iterate)):
                trial, self._trust, self._gains = found[0], Trust(1.0, is_far=True), Gains()
                escaped = iterate.successor(trial.projection, trial.evaluation)
                progress = Progress(escaped, "negative curvature", trial.length, found[1])
            else:
                return iterate
            iterate = progress.iterate
            yield progress
            if not iterate.is_converged and is_enough(iterate):
                return iterate

    def _step(self, iterate: Iterate) -> Progress:
        """The step of the first solver that has one along which the objective falls; else a gradient step."""
        if cause := self._gains.cause_of_stall:
            raise Stalled(cause, iterate)
        while isinstance(outcome := self._attempt(iterate), GaveUp):
            if len(self._choices) > 1:
                self._move_on(outcome.reason)
            elif trial := search(ProjectedPath(iterate, iterate.projection, -iterate.defect / iterate.cost)):
                self._log(f"a gradient step stands in for {self.methods[0]}: {outcome.reason}")
                return Progress(self._accept(iterate, trial, iterate), "gradient", trial.length)
            else:
                raise Stalled(outcome.reason, iterate)
        if self._gains.stalls and not self._gains.stalls % PATIENCE:
            self._move_on("it gains nothing")
        elif self._coarse_misses > 1:  # One step may just move a rough error into smooth modes.
            self.rejects_coarse = True
            self._move_on("the coarse Hessian is too poor")
        return outcome

    def _move_on(self, reason: str) -> None:
        if len(self._choices) > 1:
            left, self._coarse_misses = self._choices.pop(0), 0
            self._trust = replace(self._trust, damping=0.0)
            self._log(f"{self._choices[0].method} takes over from {left.method}: {reason}")

    def _attempt(self, iterate: Iterate) -> Progress | GaveUp:
        """The exact Hessian's step, damped until it is positive; else, or far off, Gauss-Newton's."""
        exact, simplified, trust = iterate.evaluation.hessian, iterate.evaluation.gauss_newton, self._trust
        is_convex = iterate.problem.composite.is_convex
        simplified = None if is_convex and not trust.is_far else simplified
        is_settled = is_convex or (simplified and trust.is_far)
        for _ in range(0 if is_settled else PATIENCE):
            outcome = self._attempt_with(iterate, exact, has_fallback=True)
            if isinstance(outcome, Progress) or not outcome.is_indefinite:
                return outcome
            self._log(f"{self.methods[0]} tries again: {outcome.reason}")
            if not outcome.lacking:
                break
            self._trust = replace(
                trust, damping=2 * self._trust.damping + max(2 * outcome.lacking, iterate.cost)
            )
        self._trust = trust
        return self._attempt_with(iterate, simplified or exact, has_fallback=False)

    def _attempt_with(self, iterate: Iterate, hessian: Hessian, has_fallback: bool) -> Progress | GaveUp:
        choice, trust = self._choices[0], self._trust
        coarse = hessian.coarse if choice.is_coarse else None
        model = QuadraticModel(
            iterate,
            Hessian(coarse) if coarse else hessian,
            trust.damping,
            has_fallback,
            trust.last_length,
            curvature=self.curvature,
        )
        if isinstance(step := self._minimise(model), GaveUp):
            return step
        self.curvature = self.curvature if step.curvature is None else step.curvature
        # Inexact values would mislead the line search, which only a quadratic can do without.
        is_rough = iterate.problem.composite.is_quadratic and not self._gains.stalls
        expected = is_rough * max(step.expected_gain, choice.least_gain) * iterate.residual
        correct = partial(self._corrected, model) if step.path.origin is iterate else None
        if (trial := search(step.path, step.guess, expected, correct)) is None:
            return GaveUp("no step lowers the objective", is_indefinite=True)
        after = self._accept(iterate, trial, step.path.origin)
        self._coarse_misses += bool(coarse and is_to_blame(coarse, iterate, after))
        return Progress(after, choice.method, trial.length, step.iterations)

    def _minimise(self, model: QuadraticModel) -> Step | GaveUp:
        try:
            return self._choices[0].solver.step(model)
        except MemoryError:
            raise
        except SolverError as error:
            if len(self._choices) == 1:
                raise
            return GaveUp(str(error))

    def _corrected(self, model: QuadraticModel, rejected: Trial) -> Trial | None:
        """Fletcher's second-order correction: the model's minimum, if the integrals curve as on this trial.

        A stiff penalty on a curved constraint would otherwise allow only short steps (Maratos's effect).
        """
        iterate = model.iterate
        if (shift := iterate.evaluation.second_order_shift(rejected.evaluation)) is None:
            return None
        step = self._minimise(replace(model, shift=model.control.riesz(shift)))
        return (
            None if isinstance(step, GaveUp) or step.path.origin is not iterate else trial_at(step.path, 1.0)
        )

    def _accept(self, iterate: Iterate, trial: Trial, before: Iterate) -> Iterate:
        """`before` is the origin of the path: the iterate, under the penalty that the step has chosen."""
        after = iterate.successor(trial.projection, trial.evaluation)
        self._gains = self._gains.after(before, after, trial.length, self._trust.damping > 0)
        self._trust = self._trust.after(before, trial, after)
        return after
