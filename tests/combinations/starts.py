"""The ways to start a solve.

Each takes a `Trial` and a function like `ocp.solve`. It returns the result, and the reference's vector of the
controls that it gave as the start, or None.
"""

from dataclasses import replace

import numpy as np

import ocp_dolfinx as ocp
from combinations.building import build_problem
from combinations.gathering import gather_controls


def cold(trial, solve):
    return solve(trial.problem()), None


def from_feasible_control(trial, solve):
    problem = trial.problem()
    for control in trial.case.controls:
        values = problem.controls[control.name].function.x.array
        values[:] = np.resize(control.feasible_value * np.array(control.units), values.shape)
    return solve(problem), trial.feasible_control


def from_stopped_solve(trial, solve):
    try:
        stopped = solve(trial.problem(), max_iterations=trial.case.dice.choice("steps to stop", range(1, 5)))
    except ocp.ConvergenceError as error:
        stopped = error.result
    return _from_result(trial, solve, stopped)


def from_neighbour(trial, solve):
    """The neighbour has another target and larger costs, and so the same feasible set."""
    case = trial.case
    neighbour = replace(
        case,
        target=tuple(0.7 * amplitude + 0.1 for amplitude in case.target),
        controls=tuple(replace(control, cost=10 * control.cost) for control in case.controls),
    )
    try:
        result = solve(build_problem(neighbour, trial.limits, trial.domain))
    except ocp.OcpError as error:
        error.add_note("This was the neighbour's solve.")
        raise
    return _from_result(trial, solve, result)


def from_coarser_level(trial, solve):
    return solve(trial.problem, trial.domain), None


def from_plain_values(trial, solve):
    values = {
        control.name: control.feasible_value * np.squeeze(control.units) for control in trial.case.controls
    }
    return solve(trial.problem(), start=values), trial.feasible_control


def from_shifted_result(trial, solve):
    """Without time there is nothing to shift."""
    earlier, time = solve(trial.problem()), trial.case.time
    return solve(
        trial.problem(), start=earlier.shifted(time.ends[1] * trial.case.units.time) if time else earlier
    ), None


def _from_result(trial, solve, earlier):
    controls = gather_controls(earlier, trial.reference)
    return solve(trial.problem(), start=earlier), controls


STARTS = {
    "cold": cold,
    "feasible": from_feasible_control,
    "stopped": from_stopped_solve,
    "neighbour": from_neighbour,
    "coarser level": from_coarser_level,
    "plain values": from_plain_values,
    "shifted": from_shifted_result,
}


def start_of(case):
    return case.dice.choice("start", ["cold", *STARTS])
