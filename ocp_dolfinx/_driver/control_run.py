"""Solving a problem with a control on one mesh."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from ocp_dolfinx._driver.diagnosis import kink_advice, round_off_advice, undetermined_parameters
from ocp_dolfinx._driver.kinds import kind_of
from ocp_dolfinx._driver.outer_iteration import OuterIteration
from ocp_dolfinx._driver.postprocessing import control_terms
from ocp_dolfinx._driver.result import ConstraintResult, Result, Start, Step
from ocp_dolfinx._driver.settings import Settings, common_entries
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._models.verification import VerificationError, sturdier_accuracy
from ocp_dolfinx._optimize.active_set import escape_saddle
from ocp_dolfinx._optimize.augmented_lagrangian import AugmentedEvaluation, multipliers_of
from ocp_dolfinx._optimize.normal_map import Iterate, Progress
from ocp_dolfinx._optimize.path_following import PathFollowing
from ocp_dolfinx._optimize.strategy import Steps, minimize
from ocp_dolfinx._problem.fingerprint import Fingerprint
from ocp_dolfinx._problem.statement import named_constraints
from ocp_dolfinx._runtime.exceptions import ConvergenceError, InputError, SolverError
from ocp_dolfinx._runtime.reporting import report


class ControlRun:
    """The optimizer's steps on one mesh from a `start`, with their history."""

    def __init__(self, assembler: Assembler, settings: Settings, start: Start | None) -> None:
        self._assembler, self._settings, self._start = assembler, settings, start or Start({})
        self._kind = kind_of(assembler.problem)
        self._discrete = self._kind.discrete(assembler, levels_below=settings.levels_below)
        self._fingerprint = Fingerprint(assembler.problem)
        first = self._kind.first_iterate(self._discrete, self._start)
        self._outer = OuterIteration(self._discrete, first, settings.tolerance)
        self._first_penalty = first.penalty
        self._problem = self._outer.problem
        self._path: PathFollowing | None = None
        self._history: list[Step] = []
        self._iterate = self._outer.first_iterate(first)

    def solve(self) -> Result:
        """Optimize, and on the finest mesh go on until the result passes the last check."""
        start = self._start
        is_warm = start.is_resumed or ("adjoint" in start.fields and self._outer.is_near(self._iterate))
        self._run(self._steps(is_warm))
        while self._settings.is_final:
            try:
                self._kind.verify(self._discrete, self._problem, self._iterate, self._outer.proximal)
                break
            except VerificationError as error:
                self._run(self._steps_after(error))
        if self._settings.is_final and (cause := undetermined_parameters(self._discrete, self._iterate)):
            raise ConvergenceError(cause, self._result(converged=False))
        return self._result(converged=True)

    def _steps(self, is_warm: bool) -> Steps:
        """All steps from the present iterate. A stationary point with negative curvature is left again."""
        iterate = yield from self._outer.steps(self._iterate, is_warm, self._stage)
        while not self._problem.model.is_convex and (escape := escape_saddle(self._problem, iterate)):
            yield escape
            iterate = yield from self._outer.steps(escape.iterate, True, self._stage)
        return iterate

    def _stage(self, iterate: Iterate, is_warm: bool) -> Steps:
        """The steps of one stage of the outer iteration; by path following if the state has bounds."""
        problem, cost, start = self._problem, self._discrete.cost, self._start
        if self._path is not None:
            return (yield from self._path.follow(iterate, is_warm))
        if iterate.evaluation.bounded:
            self._path = PathFollowing(problem, iterate, cost, self._settings.state_tolerance)
            return (
                yield from self._path.steps(self._first_penalty, "adjoint" in start.fields, start.is_resumed)
            )
        return (yield from minimize(problem, iterate, cost, is_warm))

    def _steps_after(self, error: VerificationError) -> Steps:
        """Go on from the rejected result, with a sturdier solver."""
        problem = self._problem
        problem.accuracy = sturdier_accuracy(self._discrete.model.equation.solver, problem.accuracy, error)
        self._iterate = problem.at(self._iterate.projection, self._iterate)
        return (yield from self._steps(is_warm=True))

    def _run(self, steps: Steps) -> None:
        """Take and record all steps, and turn a failure into a `ConvergenceError`."""
        while True:
            try:
                progress = next(steps)
            except StopIteration as end:
                self._iterate = end.value
                return
            except SolverError as error:
                raise self._failure(str(error)) from error
            self._record(progress)

    def _record(self, progress: Progress) -> None:
        """Add a step to the history and the log, and call the user's callback."""
        settings, iterate = self._settings, progress.iterate
        if self._history and not progress.step_length:  # A new stage begins where the last one ended.
            self._iterate = iterate
            return
        penalty = bounded.penalty if (bounded := iterate.evaluation.bounded) else 0.0
        if sum(step.penalty == penalty for step in self._history) > settings.max_iterations:
            raise self._failure(f"max_iterations ({settings.max_iterations}) is reached")
        self._iterate = iterate
        step = Step(
            level=self._discrete.unknowns[0].declared.domain.level,
            iteration=len(self._history),
            objective=iterate.objective,
            residual=iterate.residual,
            cost=self._discrete.declared_cost * iterate.cost / self._discrete.cost,
            step_length=progress.step_length,
            active=iterate.projection.active,
            cg_iterations=progress.inner_iterations,
            penalty=penalty,
        )
        self._history.append(step)
        report(self._assembler.comm, logging.INFO, str(step))
        if settings.callback:
            self._discrete.publish(iterate.evaluation.point)
            settings.callback(step, partial(self._result, converged=False))
            if (changed := self._fingerprint.change()) is not None:
                raise InputError(
                    f"the callback has changed {changed} during the solve; do that between solves"
                )

    def _failure(self, cause: str) -> ConvergenceError:
        result = self._result(converged=False)
        message = f"not converged: {cause}; the residual is {result.residual:.2e}"
        equation, point = self._discrete.model.equation, self._iterate.evaluation.point
        advice = (
            kink_advice(self._assembler.problem),
            None if self._assembler.clock else round_off_advice(equation, point, self._settings.tolerance),
        )
        self._discrete.publish(point)
        return ConvergenceError(". ".join(filter(None, [message, *advice])), result)

    def _result(self, converged: bool) -> Result:
        assembler, discrete, iterate = self._assembler, self._discrete, self._iterate
        evaluation, names = iterate.evaluation, named_constraints(assembler.problem)
        entries = self._kind.entries(discrete, iterate, self._settings.is_final or not converged, converged)
        by_control = list(map(control_terms, discrete.unknowns, discrete.pieces_of(iterate.projection)))
        terms = {"misfit": float(entries.pop("misfit"))}
        terms |= {name: float(np.sum([own[name] for own in by_control])) for name in by_control[0]}
        multipliers = dict(zip(names, multipliers_of(evaluation).tolist(), strict=True))
        # Amid a stage, the next multipliers are a stiff penalty times a violation that is yet to be removed.
        settled = multipliers_of(evaluation) if converged else self._outer.multipliers
        scalars = {"cost": iterate.cost} | {
            f"multiplier:{n}": m for n, m in zip(names, settled.tolist(), strict=True)
        }
        entries["restart"] = replace(entries["restart"], scalars=scalars | entries["restart"].scalars)
        if isinstance(evaluation, AugmentedEvaluation):
            values = zip(names, evaluation.plain.constraints.tolist(), strict=True)
            entries["constraints"] = {
                name: ConstraintResult(value, multipliers[name]) for name, value in values
            }
        if len(entries.get("controls", ())) == 1:
            (only,) = entries["controls"].values()
            entries["control"] = only.values
            entries |= {name: getattr(only, name) for name in ("postprocessed", "active_set", "projection")}
        point, steps = evaluation.point, max(len(self._history) - 1, 0)
        discrete.publish(point)
        return Result(
            **common_entries(assembler, discrete.model.equation.solver, point, steps) | entries,
            converged=converged,
            objective=sum(terms.values()),
            terms=terms,
            residual=iterate.residual,
            history=tuple(self._history),
            seconds=self._settings.seconds(),
            adjoint=assembler.solution(point.adjoint, "adjoint"),
            _fingerprint=self._fingerprint,
        )
