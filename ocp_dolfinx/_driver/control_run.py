"""Solving a problem with a control on one mesh."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ocp_dolfinx._driver.diagnosis import (
    divergence_advice,
    kink_advice,
    options_advice,
    undetermined_parameters,
)
from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._driver.discretization import discretization_of
from ocp_dolfinx._driver.joint import Discretized
from ocp_dolfinx._driver.joint_result import joint_result, lone_control_entries
from ocp_dolfinx._driver.postprocessing import control_terms
from ocp_dolfinx._driver.result import ConstraintResult, Result, Start, Step
from ocp_dolfinx._driver.settings import Settings, common_entries
from ocp_dolfinx._driver.unknowns import Outcome
from ocp_dolfinx._models.verification import VerificationError, sturdier_accuracy
from ocp_dolfinx._optimize.newton import Progress, Steps
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._optimize.schedule import Schedule
from ocp_dolfinx._problem.experiments import LONE
from ocp_dolfinx._problem.fingerprint import Fingerprint
from ocp_dolfinx._runtime.exceptions import ConvergenceError, InputError, SolverError, StopSolve
from ocp_dolfinx._runtime.interruption import raise_deferred_ctrl_c
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.reporting import report


class ControlRun:
    """The optimizer's steps on one mesh from a `start`, with their history."""

    def __init__(self, problem: Discretized, settings: Settings, start: Start | None) -> None:
        self._discrete, self._verify, self._settings = problem.program, problem.verify, settings
        self._comm, self._members = self._discrete.comm, self._discrete.members
        self._fingerprint = Fingerprint(*(member.problem for member in self._members.values()))
        self._log = partial(report, self._comm, logging.INFO)
        self._history: list[Step] = []
        first = problem.first_iterate(self._discrete, start or Start({}))
        self._iterate = first.evaluated(settings.tolerance)
        self._schedule = Schedule(
            self._discrete, first.origin(self._iterate), settings.state_tolerance, self._log
        )

    def solve(self) -> Result:
        """Optimize, and on the finest mesh go on until the result passes the last check."""
        discrete, settings = self._discrete, self._settings
        self._run(self._schedule.steps(self._iterate))
        while settings.is_final:
            try:
                self._verify(discrete, self._iterate, settings.tolerance)
                break
            except VerificationError as error:
                self._run(self._steps_after(error))
        if settings.is_final and (cause := undetermined_parameters(discrete, self._iterate)):
            raise ConvergenceError(cause, self.result(converged=False))
        return self.result(converged=True)

    def _steps_after(self, error: VerificationError) -> Steps:
        """Go on from the rejected result, with a sturdier solver."""
        member = self._members.get(error.experiment or LONE) or next(iter(self._members.values()))
        accuracy = sturdier_accuracy(member.model.equation.solver, self._iterate.accuracy, error)
        last = replace(self._iterate, accuracy=accuracy)
        self._iterate = last.successor(last.projection, last.trial(last.projection.values))
        return (yield from self._schedule.resumed(self._iterate))

    def _run(self, steps: Steps) -> None:
        """Take and record all steps, and turn a failure into a `ConvergenceError`."""
        while True:
            try:
                progress = next(steps)
            except StopIteration as end:
                # The last stages may have needed no step.
                self._iterate = end.value
                self._history[-1] = replace(self._history[-1], **self._figures(end.value))
                return
            except SolverError as error:
                raise self._failure(str(error)) from error
            self._record(progress)

    def _record(self, progress: Progress) -> None:
        """Add a step to the history and the log, and call the user's callback."""
        settings, figures = self._settings, self._figures(progress.iterate)
        if sum(step.penalty == figures["penalty"] for step in self._history) > settings.max_iterations:
            raise self._failure(f"max_iterations ({settings.max_iterations}) is reached")
        self._iterate = progress.iterate
        step = Step(
            level=self._discrete.unknowns[0].declared.domain.level,
            iteration=len(self._history),
            step_length=float(progress.length),
            cg_iterations=progress.iterations,
            method=progress.method,
            **figures,
        )
        self._history.append(step)
        self._log(str(step))
        settings.progress(step)
        if settings.callback:
            self._call_back(step)
        raise_deferred_ctrl_c(self._comm)

    def _figures(self, iterate: Iterate) -> dict[str, Any]:
        """What a `Step` says of its iterate."""
        figures = {
            "objective": iterate.objective,
            "residual": iterate.residual,
            "cost": self._discrete.declared_cost * iterate.cost / self._discrete.cost,
            "active": iterate.projection.active,
            "penalty": bounded.penalty if (bounded := iterate.evaluation.bounded) else 0.0,
        }
        return {name: float(figure) for name, figure in figures.items()}

    def _call_back(self, step: Step) -> None:
        """A request to stop on any rank counts for all."""
        assert self._settings.callback is not None
        self._publish()
        try:
            self._settings.callback(step, partial(self.result, converged=False))
            wants_stop = False
        except StopSolve:
            wants_stop = True
        if (changed := self._fingerprint.change()) is not None:
            raise InputError(f"the callback has changed {changed} during the solve; do that between solves")
        if anywhere(self._comm, wants_stop):
            raise StopSolve

    def _publish(self) -> None:
        for name, outcome in self._discrete.outcomes(self._iterate).items():
            self._members[name].publish(outcome.evaluation.point)

    def _failure(self, cause: str) -> ConvergenceError:
        result, tolerance = self.result(converged=False), self._iterate.problem.tolerance
        message = f"not converged: {cause}; the residual is {result.residual:.2e}"
        advice = [kink_advice(member.problem) for member in self._members.values()]
        advice += map(options_advice, self._members.values())
        advice.append(divergence_advice(self._history))
        for name, outcome in self._discrete.outcomes(self._iterate).items():
            member = self._members[name]
            advice += [
                adviser(member, outcome, tolerance) for adviser in discretization_of(member.problem).advisers
            ]
        self._publish()
        return ConvergenceError(". ".join(filter(None, dict.fromkeys([message, *advice]))), result)

    def _curvature(self) -> dict[str, np.ndarray]:
        """Each control's part, with an axis for its steps."""
        discrete, rows = self._members.get(LONE), self._schedule.curvature
        if rows is None or discrete is None or discrete.problem.time is None:
            return {}
        return {
            unknown.name: rows[:, part].reshape(len(rows), *unknown.shape_in_time)
            for unknown, part in zip(discrete.unknowns, discrete.parts, strict=True)
        }

    def result(self, converged: bool) -> Result:
        """The last iterate."""
        outcomes = self._discrete.outcomes(self._iterate)
        parts = {name: self._result_of(self._members[name], own, converged) for name, own in outcomes.items()}
        if LONE in parts:
            return parts[LONE]
        names = [constraint.name for constraint in self._discrete.constraints]
        return joint_result(parts, names, self._comm.allreduce(self._discrete.size))

    def _result_of(self, discrete: DiscreteProblem, outcome: Outcome, converged: bool) -> Result:
        assembler, iterate = discrete.assembler, self._iterate
        names = [constraint.name for constraint in discrete.constraints]
        is_shown = self._settings.is_final or not converged
        entries = discretization_of(discrete.problem).entries(discrete, outcome, is_shown, converged)
        by_control = [control_terms(*control) for control in outcome.controls]
        terms = {"misfit": float(entries.pop("misfit"))}
        terms |= {name: float(np.sum([own[name] for own in by_control])) for name in by_control[0]}
        # Amid a stage, the next multipliers are a stiff penalty times a violation that is yet to be removed.
        settled = outcome.multipliers if converged else self._schedule.multipliers[outcome.integrals]
        scalars = {"cost": iterate.cost} | {
            f"multiplier:{n}": m for n, m in zip(names, settled.tolist(), strict=True)
        }
        if bounded := outcome.bounded:
            scalars["penalty"] = bounded.penalty
            entries["violation"] = self._comm.allreduce(float(abs(bounded.excess).max(initial=0)), op=max)
        entries["restart"] = replace(
            entries["restart"], scalars=scalars | entries["restart"].scalars, curvature=self._curvature()
        )
        found = map(ConstraintResult, outcome.evaluation.integrals.tolist(), outcome.multipliers.tolist())
        point, steps = outcome.evaluation.point, max(len(self._history) - 1, 0)
        discrete.publish(point)
        return Result(
            **common_entries(assembler, discrete.model.equation.solver, point, steps) | entries,
            **lone_control_entries(entries.get("controls", {})),
            converged=converged,
            objective=sum(terms.values()),
            terms=terms,
            constraints=dict(zip(names, found, strict=True)),
            residual=iterate.residual,
            history=tuple(self._history),
            seconds=self._settings.seconds(),
            adjoint=assembler.solution(point.adjoint, "adjoint"),
            _fingerprint=self._fingerprint,
        )
