"""Solving a problem with a control on one mesh."""

import logging
from functools import cached_property, partial

from ocp_dolfinx._controls.nodal import NodalProjection
from ocp_dolfinx._driver.diagnosis import kink_advice, round_off_advice
from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._driver.postprocessing import Postprocessing
from ocp_dolfinx._driver.result import Result, Start, Step
from ocp_dolfinx._driver.settings import Settings, common_entries
from ocp_dolfinx._driver.start import first_iterate, first_penalty
from ocp_dolfinx._driver.verification import verify_optimum
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._models.verification import VerificationError, sturdier_accuracy
from ocp_dolfinx._optimize.normal_map import NormalMap, Progress
from ocp_dolfinx._optimize.path_following import PathFollowing, penalty_term, violation
from ocp_dolfinx._optimize.strategy import Steps, minimize, minimize_past_saddles
from ocp_dolfinx._problem.fingerprint import Fingerprint
from ocp_dolfinx._runtime.exceptions import ConvergenceError, InputError, SolverError
from ocp_dolfinx._runtime.reporting import report

_USELESS_START = 0.9  # From this residual on, a start from another result is treated like none.


class ControlRun:
    """The optimizer's steps on one mesh, with their history."""

    def __init__(self, assembler: Assembler, settings: Settings) -> None:
        self._assembler, self._settings = assembler, settings
        self._discrete = DiscreteProblem(assembler)
        self._problem = NormalMap(self._discrete.model, self._discrete.control, settings.tolerance)
        self._fingerprint = Fingerprint(assembler.problem)
        self._history: list[Step] = []

    def solve(self, start: Start | None) -> Result:
        start = start or Start({})
        self._iterate = first_iterate(self._discrete, self._problem, start)
        self._run(self._first_steps(start))
        while self._settings.is_final:
            try:
                verify_optimum(self._discrete, self._problem, self._iterate)
                break
            except VerificationError as error:
                self._run(self._steps_after(error))
        return self._result(converged=True)

    def _first_steps(self, start: Start) -> Steps:
        problem, cost, iterate = self._problem, self._discrete.cost, self._iterate
        is_warm = start.is_resumed or ("adjoint" in start.fields and iterate.residual < _USELESS_START)
        if iterate.evaluation.bounded:
            self._path = PathFollowing(problem, iterate, cost, self._settings.state_tolerance)
            penalty = first_penalty(self._discrete, start)
            return (yield from self._path.steps(penalty, "adjoint" in start.fields, start.is_resumed))
        may_be_saddle = start.is_resumed or not start.fields
        return (
            yield from (minimize_past_saddles if may_be_saddle else minimize)(problem, iterate, cost, is_warm)
        )

    def _steps_after(self, error: VerificationError) -> Steps:
        """Go on from the rejected result, with a sturdier solver."""
        problem = self._problem
        problem.accuracy = sturdier_accuracy(self._discrete.model.equation.solver, problem.accuracy, error)
        self._iterate = problem.at(self._iterate.projection, self._iterate)
        if self._iterate.evaluation.bounded:
            return (yield from self._path.follow(self._iterate, is_warm=True))
        return (yield from minimize(problem, self._iterate, self._discrete.cost, is_warm=True))

    def _run(self, steps: Steps) -> None:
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
        settings, iterate = self._settings, progress.iterate
        if self._history and not progress.step_length:  # A new stage begins where the last one ended.
            self._iterate = iterate
            return
        penalty = bounded.penalty if (bounded := iterate.evaluation.bounded) else 0.0
        if sum(step.penalty == penalty for step in self._history) > settings.max_iterations:
            raise self._failure(f"max_iterations ({settings.max_iterations}) is reached")
        self._iterate = iterate
        step = Step(
            level=self._discrete.declared.domain.level,
            iteration=len(self._history),
            objective=iterate.objective,
            residual=iterate.residual,
            cost=iterate.cost,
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
            round_off_advice(equation, point, self._settings.tolerance),
        )
        self._discrete.publish(point)
        return ConvergenceError(". ".join(filter(None, [message, *advice])), result)

    @cached_property
    def _postprocessing(self) -> Postprocessing:
        return Postprocessing(self._discrete)

    def _result(self, converged: bool) -> Result:
        assembler, discrete, iterate = self._assembler, self._discrete, self._iterate
        point, projection = iterate.evaluation.point, iterate.projection
        assert isinstance(projection, NodalProjection)
        restart = {name: assembler.function(getattr(point, name), name) for name in ("state", "adjoint")}
        restart["unprojected"] = discrete.space.function(projection.z, "unprojected")
        # A coarse level only hands on its state and adjoint.
        is_shown = self._settings.is_final or not converged
        entries = self._postprocessing.fields(projection, point) if is_shown else {}
        objective = iterate.evaluation.value + projection.control_term(
            discrete.cost if converged else iterate.cost
        )
        scalars = {"cost": iterate.cost}
        if bounded := iterate.evaluation.bounded:
            objective, scalars["penalty"] = (
                objective - penalty_term(discrete.control, bounded),
                bounded.penalty,
            )
            entries["multiplier"] = assembler.function(bounded.penalty * bounded.excess, "multiplier")
            entries["violation"] = violation(discrete.control, bounded)
        discrete.publish(point)
        steps = max(len(self._history) - 1, 0)
        return Result(
            **common_entries(assembler, discrete.model.equation.solver, len(point.control), steps),
            converged=converged,
            objective=objective,
            residual=iterate.residual,
            history=tuple(self._history),
            seconds=self._settings.seconds(),
            restart=Start(restart, scalars),
            state=assembler.solution(point.state, "state"),
            adjoint=assembler.solution(point.adjoint, "adjoint"),
            _fingerprint=self._fingerprint,
            **entries,
        )
