"""Solving one problem on one mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._driver.discrete import DiscreteProblem, control_of
from ocp_dolfinx._driver.result import Result, Start, Step
from ocp_dolfinx._driver.start import first_iterate, state_guess
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._models.state_equation import StateEquation
from ocp_dolfinx._optimize.newton import Progress, newton_steps
from ocp_dolfinx._optimize.path import follow_path
from ocp_dolfinx._optimize.reduced import ReducedProblem
from ocp_dolfinx._runtime.exceptions import ConvergenceError, SolverError

Callback = Callable[[Step, Callable[[], Result]], None]


@dataclass(frozen=True)
class Settings:
    tolerance: float
    state_tolerance: float
    max_iterations: int
    callback: Callback | None
    seconds: Callable[[], dict[str, float]]


def _measures(assembler: Assembler, equation: StateEquation, controls: int, steps: int) -> dict[str, Any]:
    mesh, comm, solver = assembler.mesh, assembler.comm, equation.solver
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    # In pieces, as DOLFINx's work arrays would otherwise set the peak of the memory.
    h = max(float(mesh.h(dim, piece).max(initial=0)) for piece in np.array_split(cells, 16))
    return {
        "problem": assembler.problem,
        "_extra_fields": assembler.extra_fields(),
        "h": comm.allreduce(h, op=MPI.MAX),
        "dofs": {"state": comm.allreduce(assembler.size), "control": comm.allreduce(controls)},
        "iterations": {"newton": steps, "pde_solves": solver.solves, "linear": solver.iterations},
    }


def solve_state(assembler: Assembler, settings: Settings, start: Start | None) -> Result:
    """A problem without a control."""
    problem = assembler.problem
    equation = StateEquation(assembler, assembler.prepare(problem.F), None)
    guess = state_guess(assembler, start, "state")
    values = equation.solve(
        np.zeros(0), assembler.read(problem.y) if guess is None else guess, 0.1 * settings.tolerance
    )
    error, size = equation.solver.estimate(equation.residual(values)), equation.solver.norm(values)
    objective = None if problem.J is None else assembler.scalar(assembler.prepare(problem.J))()
    if objective is not None and not np.isfinite(objective):
        raise SolverError("the objective is not finite")
    return Result(
        **_measures(assembler, equation, 0, 0),
        converged=True,
        objective=objective,
        residual=error / size if size else error,
        history=(),
        seconds=settings.seconds(),
        restart=Start({"state": assembler.function(values, "state")}),
        state=assembler.solution(values, "state"),
    )


class ControlRun:
    """The Newton steps on one mesh, with their history."""

    def __init__(self, assembler: Assembler, settings: Settings, is_final: bool) -> None:
        self._assembler, self._settings, self._is_final = assembler, settings, is_final
        self._discrete = DiscreteProblem(assembler)
        self._reduced = ReducedProblem(self._discrete.model, self._discrete.control, settings.tolerance)
        self._history: list[Step] = []

    def solve(self, start: Start | None) -> Result:
        discrete, reduced = self._discrete, self._reduced
        self._iterate = first_iterate(discrete, reduced, start)
        if bounds := discrete.state_bounds:
            steps = follow_path(reduced, bounds, self._iterate, discrete.cost, self._settings.state_tolerance)
        else:
            is_cold = start is None or "resumed" in start.scalars
            seek_descent = is_cold and not discrete.model.looks_convex()
            steps = newton_steps(reduced, self._iterate, discrete.cost, seek_descent=seek_descent)
        while True:
            try:
                progress = next(steps, None)
            except SolverError as error:
                raise self._failure(str(error)) from error
            if progress is None:
                return self._result(converged=True)
            self._record(progress)

    def _record(self, progress: Progress) -> None:
        settings, iterate = self._settings, progress.iterate
        if self._history and not progress.step_length:  # A new stage begins where the last one ended.
            self._iterate = iterate
            return
        penalty = bounds.weight if (bounds := self._discrete.state_bounds) else 0.0
        if sum(step.penalty == penalty for step in self._history) > settings.max_iterations:
            raise self._failure(f"max_iterations ({settings.max_iterations}) is reached")
        self._iterate = iterate
        step = Step(
            level=control_of(self._discrete.problem).domain.level,
            iteration=len(self._history),
            objective=iterate.objective,
            residual=iterate.residual,
            cost=iterate.cost,
            step_length=progress.step_length,
            active=iterate.projection.active,
            cg_iterations=progress.cg_iterations,
            penalty=penalty,
        )
        self._history.append(step)
        if settings.callback:
            settings.callback(step, partial(self._result, converged=False))

    def _failure(self, cause: str) -> ConvergenceError:
        result = self._result(converged=False)
        return ConvergenceError(f"not converged: {cause}; the residual is {result.residual:.2e}", result)

    def _result(self, converged: bool) -> Result:
        assembler, discrete, iterate = self._assembler, self._discrete, self._iterate
        values = iterate.projection.values
        for function, part in (
            (assembler.problem.y, iterate.state),
            (assembler.adjoint, iterate.adjoint),
            (discrete.u, values),
        ):
            assembler.write(function, part)
        discrete.publish()
        functions = {name: assembler.function(getattr(iterate, name), name) for name in ("state", "adjoint")}
        unprojected = discrete.control.space.function(iterate.z, "unprojected")
        # A coarse level only hands on its state and adjoint.
        fields = (
            discrete.control_fields(iterate.z, values, iterate.cost)
            if self._is_final or not converged
            else {}
        )
        objective, scalars = iterate.objective, {"cost": iterate.cost}
        if bounds := discrete.state_bounds:
            objective, scalars["penalty"] = objective - bounds.value(iterate.state), bounds.weight
            fields["multiplier"] = assembler.function(bounds.multiplier(iterate.state), "multiplier")
            fields["violation"] = bounds.violation(iterate.state)
        return Result(
            **_measures(assembler, discrete.model.equation, len(values), max(len(self._history) - 1, 0)),
            converged=converged,
            objective=objective,
            residual=iterate.residual,
            history=tuple(self._history),
            seconds=self._settings.seconds(),
            restart=Start(functions | {"unprojected": unprojected}, scalars),
            state=assembler.solution(iterate.state, "state"),
            adjoint=assembler.solution(iterate.adjoint, "adjoint"),
            **fields,
        )
