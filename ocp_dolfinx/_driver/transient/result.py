"""From an iterate of a problem with time to the entries of its result."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._controls.varying import VaryingUnknown
from ocp_dolfinx._driver import postprocessing
from ocp_dolfinx._driver.postprocessing import PointwiseGradient, control_result, has_pointwise_gradient
from ocp_dolfinx._driver.result import ControlResult, Fit, Start
from ocp_dolfinx._driver.series import Series, interpolated_row
from ocp_dolfinx._driver.settings import fit_of
from ocp_dolfinx._driver.start import restart_values
from ocp_dolfinx._driver.transient.discrete import TransientProblem
from ocp_dolfinx._driver.transient.states import Recorder
from ocp_dolfinx._driver.transient.verification import sweeps_of
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._models.transient.evaluation import Sweeps
from ocp_dolfinx._optimize.normal_map import Iterate


def transient_entries(
    discrete: TransientProblem, iterate: Iterate, is_shown: bool, is_done: bool
) -> dict[str, Any]:
    """The counterpart of `steady_entries`. Unless the solve `is_done`, it skips the costly sweep."""
    evaluation, pieces = sweeps_of(iterate), discrete.pieces_of(iterate.projection)
    entries: dict[str, Any] = {"misfit": evaluation.misfit}
    gradients = _last_sweep(discrete, iterate, entries if is_shown else None) if is_done else {}
    restart, controls = {}, {}
    for unknown, own in zip(discrete.unknowns, pieces, strict=True):
        gradient = gradients.get(unknown.name)
        restart[unknown.name] = stepwise(discrete, unknown, restart_values(unknown, own))
        if not isinstance(unknown, VaryingUnknown):
            controls[unknown.name] = control_result(unknown, own, gradient and (gradient[0], gradient[1][0]))
            continue
        unprojected = gradient and _unprojected(
            discrete, unknown, *gradient, postprocessing.costs_of(unknown, own)
        )
        if is_shown:
            controls[unknown.name] = _varying_result(discrete, unknown, own, unprojected)
        elif unprojected and unknown.is_field:  # It is the better start on a finer mesh.
            restart[unknown.name] = unprojected[1]
    point = evaluation.point
    fields = {name: discrete.assembler.function(getattr(point, name), name) for name in ("state", "adjoint")}
    return entries | {
        "restart": Start(fields, series=restart),
        "controls": controls,
        "fits": fits_of(discrete, evaluation),
    }


def fits_of(discrete: TransientProblem, evaluation: Sweeps) -> tuple[Fit, ...]:
    """The fits of the measurements with times, and of those in the final term."""
    comm = discrete.assembler.comm
    pairs = zip(discrete.model.terms.measurements, evaluation.readings, strict=True)
    discrete.assembler.set_time(discrete.stages.end)
    timed = [fit_of(each.misfit, each.rows, readings, comm) for each, readings in pairs]
    return (
        *timed,
        *(
            fit_of(term.misfit, term.rows, term.fitted(evaluation.final), comm)
            for term in discrete.final_point_terms
        ),
    )


def _last_sweep(
    discrete: TransientProblem, iterate: Iterate, entries: dict[str, Any] | None
) -> dict[str, tuple[Any, np.ndarray]]:
    """Put the states and adjoints into `entries`, and give each pointwise gradient with its space.

    It has a row for each stage, or one for a steady control.
    """
    evaluation, stages, assembler = sweeps_of(iterate), discrete.stages, discrete.assembler
    lagrangians = discrete.lagrangian(iterate.evaluation.outer.slope), discrete.final
    pointwise = {
        unknown: PointwiseGradient(discrete, unknown, *lagrangians)
        for unknown in discrete.unknowns
        if not (unknown.declared.steady and (unknown.is_variational or not unknown.is_field))
        and all(has_pointwise_gradient(discrete, unknown, form) for form in lagrangians)
    }
    rows: dict[Unknown, list[Vector]] = {unknown: [] for unknown in pointwise}
    if entries is not None:
        evaluation.states.restrict(discrete.model.checkpoints)  # The series need the room.
    recorders = (
        []
        if entries is None
        else [Recorder(discrete, "state", evaluation.states.first), Recorder(discrete, "adjoint")]
    )
    for stage, point in evaluation.points_with_adjoints() if recorders or pointwise else ():
        for recorder, values in zip(recorders, (point.state, np.asarray(point.adjoint)), strict=False):
            recorder.add(stage, values)
        for unknown in filter(lambda unknown: unknown.declared.steady, pointwise):
            summed = rows[unknown].pop() if rows[unknown] else pointwise[unknown](point, 1)
            rows[unknown].append(summed + stages.lengths[stage] * pointwise[unknown](point))
        if not stages.is_piecewise_constant and stages.extrapolation(stage) == 1:
            # The adjoint of a half step belongs to its beginning.
            point = replace(point, state=point.control[len(point.control) - len(point.state) :])
            assembler.set_time(float(stages.adjoint_times[stage]))
        for unknown in filter(lambda unknown: not unknown.declared.steady, pointwise):
            rows[unknown].append(pointwise[unknown](point))
    if entries is not None:
        entries["series"] = {"state": recorders[0].series(), "adjoint": recorders[1].series()}
        entries["state_range"] = recorders[0].range()
    return {unknown.name: (pointwise[unknown].space, np.array(rows[unknown][::-1])) for unknown in pointwise}


def _series(
    discrete: TransientProblem, unknown: Unknown, space: Any, times: np.ndarray, values: np.ndarray, name: str
) -> Series:
    """A `Series` from the rank's own dofs in a space of the control, at each time."""
    rows = values.reshape(len(times), values.size // len(times))
    shape, end = unknown.declared.shape, discrete.stages.end
    if unknown.is_field:
        return Series(times, rows, end, _template=space.function(None, name, shape))
    shared = space.comm.allreduce(rows if rows.size else np.zeros((len(times), int(np.prod(shape)))))
    return Series(times, shared.reshape(len(times), *shape), end)


def stepwise(
    discrete: TransientProblem, unknown: Unknown, values: Vector, name: str = "unprojected"
) -> Series:
    """A `Series` that is constant on each step, from a vector of the optimizer."""
    stages = discrete.stages
    space, times = (
        (unknown.base, stages.middles)
        if isinstance(unknown, VaryingUnknown)
        else (unknown.space, np.array([stages.end / 2]))
    )
    return replace(_series(discrete, unknown, space, times, values, name), is_piecewise_constant=True)


def _unprojected(
    discrete: TransientProblem, unknown: Unknown, space: Any, gradients: np.ndarray, costs: Vector
) -> tuple[Any, Series]:
    """`prior - gradient / cost` at the times of the adjoint, with its space."""
    stages, declared = discrete.stages, unknown.declared
    times = stages.middles if stages.is_piecewise_constant else stages.adjoint_times
    priors = postprocessing.unprojected_from(declared, space, 0 * gradients[0], costs)
    varies = discrete.grid.timeline.held_by(declared.prior)
    rows = -gradients / np.resize(costs, gradients.shape[1])
    for row, time in zip(rows, times, strict=True):
        if varies:
            discrete.grid.timeline.show(float(time), declared.prior)
            priors = postprocessing.unprojected_from(declared, space, 0 * row, costs)
        row += priors
    series = _series(discrete, unknown, space, times, rows, "unprojected")
    return space, replace(series, is_piecewise_constant=stages.is_piecewise_constant)


def _varying_result(
    discrete: TransientProblem,
    unknown: VaryingUnknown,
    pieces: list[Any],
    unprojected: tuple[Any, Series] | None,
) -> ControlResult:
    """The result of a control that varies in time.

    Without a pointwise gradient, the postprocessed control interpolates the middles of the steps.
    """
    declared = copy(unknown.declared)  # It may get other bounds for a later solve.
    grid, stages = discrete.grid, discrete.stages
    values, active = postprocessing.nodal_values(unknown, pieces)
    discrete_control = stepwise(discrete, unknown, values, "control")
    space, z = unprojected or (
        unknown.base,
        replace(discrete_control, is_piecewise_constant=stages.is_piecewise_constant),
    )
    threshold, bounds = (
        bool(unprojected) * unknown.sparsity / postprocessing.costs_of(unknown, pieces),
        [declared.lower, declared.upper],
    )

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
        stages.grid,
        np.array([own_row(time) for time in stages.grid]),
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
