"""From an iterate of a problem with time to the entries of its result."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._controls.varying import VaryingUnknown
from ocp_dolfinx._driver import postprocessing
from ocp_dolfinx._driver.postprocessing import control_result, has_pointwise_gradient
from ocp_dolfinx._driver.ranges import range_entries
from ocp_dolfinx._driver.result import ControlResult, Fit, Start
from ocp_dolfinx._driver.series import NamedSeries, Series, interpolated_row
from ocp_dolfinx._driver.settings import fit_of
from ocp_dolfinx._driver.start import restart_values
from ocp_dolfinx._driver.transient.capacity import warn_of_falling_enthalpy
from ocp_dolfinx._driver.transient.discrete import TransientProblem
from ocp_dolfinx._driver.transient.gradients import SteadyGradient, VaryingGradient
from ocp_dolfinx._driver.transient.states import AdjointRecorder, StateRecorder
from ocp_dolfinx._driver.transient.time_error import time_error
from ocp_dolfinx._driver.transient.verification import lagrangians_of
from ocp_dolfinx._driver.unknowns import Outcome
from ocp_dolfinx._interfaces import BoundedValues, Point, Vector
from ocp_dolfinx._models.transient.evaluation import Sweeps


def transient_entries(
    discrete: TransientProblem, outcome: Outcome, is_shown: bool, is_done: bool
) -> dict[str, Any]:
    """The counterpart of `steady_entries`. Unless the solve `is_done`, it skips the costly sweeps."""
    evaluation = outcome.evaluation
    entries: dict[str, Any] = {"misfit": evaluation.misfit}
    gradients = _gradients(discrete, outcome) if is_done else {}
    if is_done and is_shown:
        entries |= _series_entries(discrete, evaluation, list(gradients.values()))
    else:
        entries |= range_entries(discrete.problem.y, evaluation.extremes.lows, evaluation.extremes.highs)
        if gradients:
            _add_adjoints(evaluation, list(gradients.values()), None)
    restart, controls = {}, {}
    for name, (unknown, own) in zip(discrete.problem.controls, outcome.controls, strict=True):
        gradient = gradients.get(name)
        restart[name] = stepwise(discrete, unknown, restart_values(unknown, own))
        if not isinstance(unknown, VaryingUnknown):
            controls[name] = control_result(unknown, own, gradient and (gradient.space, gradient.total))
            continue
        unprojected = gradient and _unprojected(discrete, unknown, gradient, own)
        if is_shown:
            controls[name] = _varying_result(discrete, unknown, own, unprojected)
        elif unprojected and unknown.follows_gradient:  # It is the better start on a finer mesh.
            restart[name] = unprojected[1]
    if outcome.bounded and "series" in entries:
        entries["series"]["multiplier"] = _multiplier(discrete, outcome.bounded)
    point = evaluation.point
    fields = {name: discrete.assembler.function(getattr(point, name), name) for name in ("state", "adjoint")}
    return entries | {
        "restart": Start(fields, series=restart, multiplier=entries.get("series", {}).get("multiplier")),
        "controls": controls,
        "fits": fits_of(discrete, evaluation),
    }


def fits_of(discrete: TransientProblem, evaluation: Sweeps) -> tuple[Fit, ...]:
    """The fits of the measurements with times, and of those in the final term."""
    comm = discrete.assembler.comm
    pairs = zip(discrete.model.terms.measurements, evaluation.readings, strict=True)
    discrete.model.enter_end()
    timed = [
        fit_of(each.misfit, each.rows, each.fitted(Point(readings, evaluation.control)), comm)
        for each, readings in pairs
    ]
    return (
        *timed,
        *(
            fit_of(term.misfit, term.rows, term.fitted(evaluation.final), comm)
            for term in discrete.final_point_terms
        ),
    )


def _gradients(discrete: TransientProblem, outcome: Outcome) -> dict[str, Any]:
    """For each control that has a pointwise gradient, what adds that up."""
    lagrangians, final = lagrangians_of(discrete, outcome), outcome.evaluation.final
    return {
        unknown.name: SteadyGradient(discrete, unknown, lagrangians, final)
        if unknown.declared.steady
        else VaryingGradient(discrete, unknown, lagrangians)
        for unknown in discrete.unknowns
        if not (unknown.declared.steady and (unknown.is_variational or not unknown.is_field))
        and all(
            has_pointwise_gradient(discrete, unknown, form) for form in (lagrangians[True], discrete.final)
        )
    }


def _add_adjoints(evaluation: Sweeps, gradients: list[Any], recorder: AdjointRecorder | None) -> None:
    for index, (point, *_), history in evaluation.adjoint_stages():
        if recorder:
            recorder.add(index, np.asarray(point.adjoint))
        for gradient in gradients:
            gradient.add(evaluation.model.stages[index], point, history)


def _series_entries(discrete: TransientProblem, evaluation: Sweeps, gradients: list[Any]) -> dict[str, Any]:
    """The last sweeps, which give the states and adjoints, and add up the `gradients`."""
    evaluation.states.restrict(discrete.model.checkpoints)  # The series need the room.
    adjoints = AdjointRecorder(discrete)
    states = StateRecorder(discrete, evaluation.control, evaluation.accuracy)
    _add_adjoints(evaluation, gradients, adjoints)
    for index, before, after in evaluation.states.forwards():
        states.add(index, (after[0], *before))
    warn_of_falling_enthalpy(discrete, states)
    return {
        "series": NamedSeries(state=states.series("state"), adjoint=adjoints.series("adjoint")),
        **states.ranges(),
        "time_error": time_error(discrete, states),
    }


def _multiplier(discrete: TransientProblem, bounded: BoundedValues) -> Series:
    """That of the bounds on the state, as a density in space and time."""
    steps, assembler = discrete.steps, discrete.assembler
    rows = (bounded.penalty * bounded.excess).reshape(steps.count, assembler.size)
    return Series(
        steps.middles,
        assembler.states.rows_of_dofs(rows),
        steps.end,
        True,
        assembler.function(rows[0], "multiplier"),
    )


def _series(
    discrete: TransientProblem, unknown: Unknown, space: Any, times: np.ndarray, values: np.ndarray, name: str
) -> Series:
    """A `Series` from the rank's own dofs in a space of the control, at each time."""
    rows = values.reshape(len(times), values.size // len(times))
    shape, end = unknown.declared.shape, discrete.steps.end
    if unknown.is_field:
        return Series(times, rows, end, _template=space.function(None, name, shape))
    shared = space.comm.allreduce(rows if rows.size else np.zeros((len(times), int(np.prod(shape)))))
    return Series(times, shared.reshape(len(times), *shape), end)


def stepwise(
    discrete: TransientProblem, unknown: Unknown, values: Vector, name: str = "unprojected"
) -> Series:
    """A `Series` that is constant on each step, from a vector of the optimizer."""
    steps = discrete.steps
    space, times = (
        (unknown.base, steps.middles)
        if isinstance(unknown, VaryingUnknown)
        else (unknown.space, np.array([steps.end / 2]))
    )
    return replace(_series(discrete, unknown, space, times, values, name), is_piecewise_constant=True)


def _unprojected(
    discrete: TransientProblem, unknown: Unknown, gradient: VaryingGradient, pieces: list[Any]
) -> tuple[Any, Series, Vector]:
    """The argument of the projection over time, with its space and the thresholds of the sparsity."""
    if unknown.switches:
        times, rows, thresholds = gradient.switching(unknown, pieces)
    else:
        thresholds = unknown.sparsity / (costs := postprocessing.costs_of(unknown, pieces))
        times, rows = gradient.unprojected(costs, thresholds)
    return gradient.space, _series(discrete, unknown, gradient.space, times, rows, "unprojected"), thresholds


def _through_middles(discrete: TransientProblem, unknown: VaryingUnknown, values: Vector) -> Series:
    """The line from the previous value through those of the steps. It has their rates."""
    times = discrete.steps.middles
    if unknown.previous:
        times, values = np.append(0, times), np.append(np.column_stack(unknown.previous), values)
    return _series(discrete, unknown, unknown.base, times, values, "control")


def _varying_result(
    discrete: TransientProblem,
    unknown: VaryingUnknown,
    pieces: list[Any],
    unprojected: tuple[Any, Series, Vector] | None,
) -> ControlResult:
    """The result of a control that varies in time.

    Without a pointwise gradient, the postprocessed control interpolates the middles of the steps.
    """
    declared = copy(unknown.declared)  # It may get other bounds for a later solve.
    grid, steps = discrete.grid, discrete.steps
    values, active = postprocessing.nodal_values(unknown, pieces)
    discrete_control = stepwise(discrete, unknown, values, "control")
    space, z, threshold = unprojected or (
        unknown.base,
        _through_middles(discrete, unknown, values),
        np.zeros(len(unknown.costs)),
    )
    bounds = [declared.lower, declared.upper]

    def own_row(time: float) -> Vector:
        grid.timeline.show(time, bounds)
        return postprocessing.projected(
            declared, space, np.ravel(interpolated_row(z, time))[: len(pieces) * space.size], threshold
        )

    def row(time: float) -> np.ndarray:
        return own_row(time) if unknown.is_field else space.shared(own_row(time)).reshape(declared.shape)

    def projection(time: float) -> Any:
        if not unknown.is_field:
            return postprocessing.as_expression(row(time))
        grid.timeline.show(time, bounds)
        return postprocessing.projection_with_kinks(declared, space, z(time), threshold)

    shown = _series(
        discrete,
        unknown,
        space,
        steps.ends,
        np.array([own_row(time) for time in steps.ends]),
        "postprocessed",
    )
    return ControlResult(
        values=discrete_control,
        postprocessed=replace(shown, _exact=row),
        active_set=stepwise(discrete, unknown, active, "active_set"),
        projection=projection,
        summary=postprocessing.summary(unknown, pieces, values),
        terms=postprocessing.control_terms(unknown, pieces),
    )
