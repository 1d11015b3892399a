"""A problem with time and without a control."""

import numpy as np

from ocp_dolfinx._driver.result import Result, Start
from ocp_dolfinx._driver.series import NamedSeries
from ocp_dolfinx._driver.settings import ACCURACY_PER_TOLERANCE, Settings, common_entries
from ocp_dolfinx._driver.transient.capacity import warn_of_falling_enthalpy
from ocp_dolfinx._driver.transient.discrete import TransientProblem
from ocp_dolfinx._driver.transient.result import fits_of
from ocp_dolfinx._driver.transient.states import StateRecorder
from ocp_dolfinx._driver.transient.time_error import time_error
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.operators import Assembled
from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._models.state_equation import NO_CONTROL
from ocp_dolfinx._models.transient.evaluation import Sweeps
from ocp_dolfinx._models.transient.stage_equation import History
from ocp_dolfinx._models.verification import VerificationError, sturdier_accuracy, verify_state
from ocp_dolfinx._runtime.exceptions import InputError


def simulate(assembler: Assembler, settings: Settings, start: Start | None) -> Result:
    """Step through the state equation. If the last check fails, do so again with more accurate solves."""
    if not settings.is_final:
        raise InputError("a simulation needs no start from a coarser level")
    discrete, accuracy = TransientProblem(assembler), ACCURACY_PER_TOLERANCE * settings.tolerance
    while True:
        try:
            return _simulated(discrete, settings, accuracy)
        except VerificationError as error:
            accuracy = sturdier_accuracy(discrete.model.equation.solver, accuracy, error)


def _simulated(discrete: TransientProblem, settings: Settings, accuracy: float) -> Result:
    assembler, model, problem = discrete.assembler, discrete.model, discrete.problem
    recorder, residuals = StateRecorder(discrete, NO_CONTROL, accuracy), [0.0]
    F = Assembled(discrete.variables, discrete.F)

    def record(index: int, point: Point, history: History) -> None:
        residuals.append(verify_state(F, model.equation, point, settings.tolerance))
        recorder.add(index, history)

    evaluation = Sweeps(model, NO_CONTROL, accuracy, is_first=True, visit=record)
    point, fits = Point(evaluation.final.state, NO_CONTROL), fits_of(discrete, evaluation)
    has_objective = problem.J is not None or problem.final is not None
    warn_of_falling_enthalpy(discrete, recorder)
    error = time_error(discrete, recorder)
    discrete.publish(point)
    return Result(
        **common_entries(assembler, model.equation.solver, point, 0) | recorder.ranges(),
        converged=True,
        objective=evaluation.misfit if has_objective else None,
        terms=dict.fromkeys(("cost", "smoothing", "sparsity"), 0.0) | {"misfit": evaluation.misfit}
        if has_objective
        else {},
        residual=float(np.max(residuals)),
        history=(),
        seconds=settings.seconds(),
        restart=Start({"state": assembler.function(point.state, "state")}),
        fits=fits,
        series=NamedSeries(state=recorder.series("state")),
        time_error=error,
    )
