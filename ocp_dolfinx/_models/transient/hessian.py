"""The Hessian's action: a linearized sweep forwards, and a second adjoint one backwards."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp_dolfinx._interfaces import Point, SecondDerivatives, Vector
from ocp_dolfinx._linalg.matrices import Values, as_vector, multiply_sum, total
from ocp_dolfinx._models.steady import SteadyModel
from ocp_dolfinx._models.transient.evaluation import Sweeps
from ocp_dolfinx._models.transient.linear_stage import ExactStage, LinearStage
from ocp_dolfinx._models.transient.measurements import INITIAL
from ocp_dolfinx._models.transient.sweeps import Backward
from ocp_dolfinx._models.transient.trajectory import Trajectory


class _Pair(NamedTuple):
    """A state and its linearized change, which share a checkpoint."""

    state: Vector
    change: Vector


def hessian_action(
    evaluation: Sweeps, stage_model: SteadyModel, direction: Vector, accuracy: float, coarse: bool
) -> Vector:
    """The Hessian times a direction; if `coarse`, with the stages on a coarser level."""
    model, control = evaluation.model, evaluation.control
    stand_in = model.coarse_stage if coarse else None
    # If no matrix depends on the point, any will do, and no state need be known.
    is_constant = model.equation.is_affine and all(term.is_quadratic for term in stage_model.terms)
    states = None if is_constant else evaluation.states
    needs_adjoints = not (model.equation.is_affine or stage_model.is_gauss_newton)

    def point_of(stage: int, before: _Pair, after: _Pair) -> Point:
        return model.point(stage, control, before.state, after.state) if states else evaluation.final

    def linearized(point: Point) -> LinearStage:
        return stand_in or ExactStage(stage_model, point, accuracy)

    def advance(stage: int, before: _Pair) -> _Pair:
        after = before
        if states:
            known = states.stored[stage + 1] if states.stored else None
            after = _Pair(
                model.advance(control, evaluation.accuracy, False, stage, before.state)
                if known is None
                else known,
                before.change,
            )
        model.enter(stage, "linearized")
        value = linearized(point_of(stage, before, after)).tangent(
            model.stage_vector(stage, direction, before.change)
        )
        return _Pair(after.state, model.next_state(stage, before.change, value))

    any_stage = linearized(evaluation.final)
    first_change = np.zeros(any_stage.size) + multiply_sum(model.initial_liftings, direction)
    first = _Pair(states.first if states else evaluation.state, first_change)
    checkpoints = model.checkpoints
    if stand_in and checkpoints:  # Its states are smaller.
        checkpoints *= 2 * model.equation.solver.structure.size // model.comm.allreduce(stand_in.size)
    pairs = Trajectory(first, advance, len(model.stages), checkpoints)

    readings = [np.zeros(len(each.rows)) for each in model.terms.measurements]
    for measurements, found in zip(model.terms.measurements, readings, strict=True):
        measurements.add_readings(INITIAL, any_stage.prolonged(first_change), found)
    for stage, before, after in pairs.forwards() if readings else ():
        change = any_stage.prolonged(model.value_between(stage, before.change, after.change))
        for measurements, found in zip(model.terms.measurements, readings, strict=True):
            measurements.add_readings(stage, change, found)
    forces = [each.weights * found for each, found in zip(model.terms.measurements, readings, strict=True)]

    sweep, adjoints = Backward(model, len(control), forces), evaluation.stored_adjoints
    first_order = evaluation.adjoint_sweep() if needs_adjoints and not adjoints else None
    for stage, before, after in pairs.backwards():
        model.enter(stage, "second adjoint")
        point, vector = point_of(stage, before, after), model.stage_vector(stage, direction, before.change)
        change = model.value_between(stage, before.change, after.change)
        if stage == len(model.stages) - 1 and model.terms.final:
            sweep.begin(*_final_action(evaluation, any_stage, change, direction))
        if needs_adjoints:
            point = (
                first_order.step(stage, point).point
                if first_order
                else replace(point, adjoint=(adjoints or {})[stage])
            )
        linear = linearized(point)
        by_state, by_control = _action(linear.second_derivatives(), change, vector)
        load = as_vector(total([by_state, sweep.later_load(stage, linear)]), linear.size)
        sweep.add(stage, total([linear.pull_back(load), by_control]))
    return sweep.finished()


def _action(second: SecondDerivatives, state: Vector, control: Vector) -> tuple[Values, Values]:
    """Second derivatives times a change of state and control: the parts by state and by control."""
    by_state = total([multiply_sum(second.yy, state), multiply_sum(second.yu, control)])
    return by_state, total([multiply_sum(second.uu, control), multiply_sum(second.yu, state, transpose=True)])


def _final_action(
    evaluation: Sweeps, linear: LinearStage, change: Vector, direction: Vector
) -> tuple[Values, Values]:
    """The final term's second derivatives times the change of the last stage."""
    model, state = evaluation.model, linear.prolonged(change)
    vector = model.stage_vector(len(model.stages) - 1, direction, np.zeros(len(state)))
    parts = [_action(term.second_derivatives(evaluation.final), state, vector) for term in model.terms.final]
    return linear.restricted(total(part[0] for part in parts)), total(part[1] for part in parts)
