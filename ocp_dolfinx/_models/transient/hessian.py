"""The Hessian's action: a linearized sweep forwards, and a second adjoint one backwards."""

from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ocp_dolfinx._interfaces import Point, SecondDerivatives, Vector, second_derivatives_of
from ocp_dolfinx._linalg.matrices import Values, as_vector, multiply_sum, total
from ocp_dolfinx._models.steady import SteadyModel
from ocp_dolfinx._models.transient.evaluation import Sweeps
from ocp_dolfinx._models.transient.linear_stage import ExactStage, LinearStage
from ocp_dolfinx._models.transient.stage_equation import History
from ocp_dolfinx._models.transient.stepping import model_of, result_of, value_of
from ocp_dolfinx._models.transient.sweeps import Backward
from ocp_dolfinx._models.transient.trajectory import Trajectory
from ocp_dolfinx._problem.schemes import Stage


class _Pair(NamedTuple):
    """A history and its linearized change, which share a checkpoint."""

    states: History
    changes: History


def hessian_action(
    evaluation: Sweeps, stage_model: SteadyModel, direction: Vector, accuracy: float, coarse: bool
) -> tuple[Vector, Vector]:
    """The Hessian times a direction, and the change of bounded states. If `coarse`, on a coarser level."""
    model, control, stages = evaluation.model, evaluation.control, evaluation.model.stages
    # If no matrix depends on the point, any will do, and no state need be known.
    is_exact = not stage_model.is_gauss_newton
    needs_loads = is_exact and not (model.equation.liftings.is_affine and model.initial.liftings.is_affine)
    is_constant = model.equation.is_affine and all(term.is_quadratic for term in stage_model.terms)
    states = None if is_constant and not needs_loads else evaluation.states
    needs_adjoints = is_exact and not model.equation.is_affine

    def entered(stage: Stage, sweep: str, before: _Pair, after: _Pair) -> Point:
        if coarse:
            model.pulse(sweep, stage.step)
        else:
            model.enter(stage, sweep)
        return model.point(stage, control, before.states, after.states[0]) if states else evaluation.last

    def linearized(stage: Stage, point: Point) -> LinearStage:
        return (
            model.coarse_stage(stage) if coarse else ExactStage(model_of(stage, stage_model), point, accuracy)
        )

    def advance(index: int, before: _Pair) -> _Pair:
        stage, after = stages[index], before
        if states:
            known = states.stored[index + 1] if states.stored else None
            found = known or model.advance(control, evaluation.accuracy, False, index, before.states)
            after = before._replace(states=found)
        linear = linearized(stage, entered(stage, "linearized", before, after))
        value = linear.tangent(model.stage_vector(stage, direction, before.changes))
        return after._replace(
            changes=model.with_result(before.changes, result_of(stage, before.changes, value))
        )

    any_stage = linearized(stages[-1], evaluation.last)
    first_change = np.zeros(any_stage.size) + multiply_sum(model.initial.liftings.at(control), direction)
    first = _Pair(states.first if states else (), (first_change,))
    checkpoints = model.checkpoints
    if coarse and checkpoints:  # Its states are smaller.
        checkpoints *= 2 * model.equation.solver.structure.size // model.comm.allreduce(any_stage.size)
    pairs = Trajectory(first, advance, len(stages), checkpoints)

    read = [(term, np.zeros(term.reader.size)) for term in evaluation.read_terms()]
    ends = ((stages.end_of(index), after.changes[0]) for index, _, after in pairs.forwards())
    for end, change in chain([(0, first_change)], ends) if read else ():
        if end is not None:
            for term, changes in read:
                term.reader.add_readings(end, any_stage.prolonged(change), changes)

    readings, direct = [], list[Values]()
    for each, changes in read:
        duals, slope = _action(second_derivatives_of(each.term, each.point, not is_exact), changes, direction)
        readings.append(each.with_duals(duals))
        direct.append(slope)
    sweep, adjoints = Backward(model, control, readings), evaluation.stored_adjoints or {}
    first_order = evaluation.adjoint_sweep() if needs_loads or (needs_adjoints and not adjoints) else None
    for index, before, after in pairs.backwards():
        stage = stages[index]
        if index == len(stages) - 1 and model.terms.final:
            sweep.begin(*_final_action(evaluation, any_stage, after.changes[0], direction, is_exact))
        point = entered(stage, "second adjoint", before, after)
        lifted: list[Any] = []
        if first_order:
            point, first_load, *_ = first_order.step(index, point, adjoints.get(index))
            lifted = model.equation.lifting_curvature(point, first_load) if needs_loads else []
        elif needs_adjoints:
            point = replace(point, adjoint=adjoints[index])
        linear, change = linearized(stage, point), value_of(stage, before.changes, after.changes[0])
        second = linear.second_derivatives() if stage.weight or not coarse else SecondDerivatives([], [], [])
        second = second._replace(uu=second.uu + lifted)
        by_state, by_control = _action(second, change, model.stage_vector(stage, direction, before.changes))
        load = as_vector(total([by_state, sweep.later_load(index, linear)]), linear.size)
        sweep.add(index, total([linear.pull_back(load), by_control]))
    if first_order and needs_loads:
        curvature = model.initial.liftings.curvature(control, first_order.initial_pull())
        direct.append(multiply_sum(curvature, direction))
    bounded_changes = read[-1][1] if model.terms.bounded and evaluation.bounded else np.zeros(0)
    return total([sweep.finished(), *direct]), bounded_changes


def _action(second: SecondDerivatives, state: Vector, control: Vector) -> tuple[Values, Values]:
    """Second derivatives times a change of state and control: the parts by state and by control."""
    by_state = total([multiply_sum(second.yy, state), multiply_sum(second.yu, control)])
    return by_state, total([multiply_sum(second.uu, control), multiply_sum(second.yu, state, transpose=True)])


def _final_action(
    evaluation: Sweeps, linear: LinearStage, change: Vector, direction: Vector, is_exact: bool
) -> tuple[Values, Values]:
    """The final term's second derivatives times the change of the final state."""
    model, state = evaluation.model, linear.prolonged(change)
    vector = model.layout.stage_vector(
        model.stages[-1].step, direction, [0 * state] * model.equation.rate.count
    )
    model.enter_end()
    blocks = (second_derivatives_of(term, evaluation.final, not is_exact) for term in model.terms.final)
    parts = [_action(second, state, vector) for second in blocks]
    return linear.restricted(total(part[0] for part in parts)), total(part[1] for part in parts)
