"""Checks of what a problem says about time."""

import logging
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._problem.controls import Control, control_weights, is_python_function, nonlocal_term
from ocp_dolfinx._problem.initial import InitialControl
from ocp_dolfinx._problem.statement import (
    Statement,
    control_label,
    expressions_in,
    final_integrals,
    final_misfits,
    inner_integrals,
    misfits_of,
    named_data,
    variables_of,
)
from ocp_dolfinx._problem.submeshes import is_known_mesh
from ocp_dolfinx._problem.time_grid import TimeGrid, check_grid
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.reporting import report
from ocp_dolfinx._ufl.dependencies import has_view, holds

_TIME_SLACK = 1e-6  # Of the final time: what a time loses if it is stored with seven digits.


def check_time(problem: Statement) -> None:
    """Check the grid, and what the controls and measurements say about time. It runs before each solve."""
    if (time := problem.time) is None:
        return _require_steady(problem)
    check_grid(time)
    if problem.elements:
        raise InputError("a problem with time cannot have hp elements")
    for name, control in problem.controls.items():
        label = control_label(problem, name)
        if control.steady and time.timeline.held_by([control.lower, control.upper, control.prior]):
            raise InputError(f"{label} is steady, so it has no bounds or prior that vary")
        _check_changes(control, label)
        if not control.steady:
            _require_varying_allowed(problem, control, label)
    if any(misfit.times is not None for misfit in final_misfits(problem)):
        raise InputError("a PointMisfit with times belongs in J, and not in the final term")
    for misfit in misfits_of(problem):
        if misfit.source.has_implied_times and misfit.times is None:
            raise InputError(
                "the data of a PointMisfit are from a table with times, but have been rearranged: give times="
            )
        if misfit.times is None and len(np.unique(misfit.points, axis=0)) < len(misfit.points):
            report(
                problem.y.function_space.mesh.comm,
                logging.WARNING,
                "A PointMisfit has several readings at one point, but no times, so each is compared with the "
                "state at all times. Give times= if they were taken one after another.",
            )
        if misfit.times is not None:
            end = float(time.end)
            is_outside = np.abs(misfit.times - end / 2) > (0.5 + _TIME_SLACK) * end
            if is_outside.any():
                row, describe = int(is_outside.argmax()), misfit.source.describe_row
                raise InputError(
                    f"{describe(row)}: the time {misfit.times[row]:g} "
                    f"is not in [0, {end:g}]. Of a file's times, time_scale converts "
                    "the unit, and time_origin and time_end choose a part"
                )
            _warn_of_short_record(problem, misfit.times, float(time.times[1]))


def _warn_of_short_record(problem: Statement, times: np.ndarray, first_step: float) -> None:
    if len(np.unique(times)) > 1 and times.max() < first_step:
        report(
            problem.y.function_space.mesh.comm,
            logging.WARNING,
            f"All readings lie within the first time step: the last is at {times.max():g}, and the step ends "
            f"at {first_step:g}. Check the unit of their times, which time_scale converts.",
        )


def _require_varying_allowed(problem: Statement, control: Control, label: str) -> None:
    advice = "so it cannot vary in time: give it steady=True (in a problem file, steady = true)"
    if term := nonlocal_term(control):
        raise InputError(f"{label} has {term}, {advice}")
    timed = [misfit.expression for misfit in misfits_of(problem) if misfit.times is not None]
    places = {"the initial value": expressions_in(problem.initial), "a PointMisfit with times": timed}
    for place, expressions in places.items():
        if any(holds(expression, control.function) for expression in expressions):
            raise InputError(f"{label} stands in {place}, {advice}")
    final = [final_integrals(problem), inner_integrals(problem.final)]
    final += [misfit.expression for misfit in final_misfits(problem)]
    if any(holds(part, control.function) for part in final):
        raise InputError(
            f"the final term holds {label}, which varies in time and has no final value; move that part "
            "into J, or give the control steady=True"
        )


def _terms_on_changes(control: Control) -> list[str]:
    """Which of the arguments about its change in time a control has."""
    given = {
        "time_smoothing": bool(control_weights(control).time_smoothing),
        "rate": control.rate is not None,
        "previous": control.previous is not None,
    }
    return [name for name in given if given[name]]


def _check_changes(control: Control, label: str) -> None:
    if not (given := _terms_on_changes(control)):
        return
    if control.steady:
        raise InputError(f"{label} is steady, so it has no {given[0]}")
    if given == ["previous"]:
        raise InputError(f"previous has no effect on {label} without rate or time_smoothing")
    if control.discretization == "variational":
        raise InputError(f"{given[0]} needs the discretization 'constant' or 'linear'")
    if isinstance(control.previous, list | tuple) and any(entry is None for entry in control.previous):
        raise InputError("previous needs a value for each component")


def check_time_data(problem: Statement) -> None:
    """Refuse data that would not follow the time, and functions of time that hold the state or a control."""
    if problem.time is None:
        return
    timeline, data = problem.time.timeline, named_data(problem)
    for name, given in data.items():
        timeline.require_own(given, name)
    for follower in timeline.read_by(list(data.values())):
        for variable, function in variables_of(problem).items():
            if _reads(problem.time, follower, function):
                raise InputError(
                    f"a function of time depends on {variable}, but must be fixed data. Write that term into "
                    "the form itself; for a Dirichlet value use a DirichletValue, which may hold parameters "
                    "and the time, or a DirichletControl"
                )


def _reads(time: TimeGrid, follower: fem.Function, variable: fem.Function) -> bool:
    """Whether a function of time reads a variable. Of a Python function only its values can tell."""
    values = time.timeline.followers[follower]
    if not is_python_function(values):
        return any(holds(part, variable) or has_view(part, variable) for part in expressions_in(values))
    kept, now, found = variable.x.array.copy(), float(time.t.value), [follower.copy(), follower.copy()]
    try:
        time.t.value = float(time.end)
        time.timeline.fill(found[0], values)
        variable.x.array[:] = np.pi + np.arange(len(kept))
        time.timeline.fill(found[1], values)
    finally:
        variable.x.array[:], time.t.value = kept, now
    is_same = np.array_equal(found[0].x.array, found[1].x.array, equal_nan=True)
    return anywhere(variable.function_space.mesh.comm, not is_same)


def check_time_forms(problem: Statement) -> None:
    """Check the kinds of `time`, `mass` and `final`. It runs once."""
    if not isinstance(problem.time, TimeGrid):
        raise InputError(f"time must be a TimeGrid, not {type(problem.time).__name__}")
    space, mass = problem.y.function_space, problem.mass
    if not is_known_mesh(problem, problem.time.domain.mesh):
        raise InputError("the time grid and the state y belong to different meshes")
    spaces = (
        [argument.ufl_function_space() for argument in mass.arguments()] if isinstance(mass, ufl.Form) else []
    )
    if spaces not in ([space], [space, space]) or not (len(spaces) == 2 or holds(mass, problem.y)):
        raise InputError(
            "a problem with time needs the form `mass` whose time derivative joins F, such as y * v * dx"
        )
    if final_integrals(problem).arguments():
        raise InputError("the final term must be an integral without test or trial functions")
    if problem.y.ufl_element().is_mixed and isinstance(problem.initial, Real) and problem.initial != 0:
        message = f"initial={problem.initial} sets every part of the state. A list gives each its own value."
        report(problem.y.function_space.mesh.comm, logging.WARNING, message)


def _require_steady(problem: Statement) -> None:
    """Refuse whatever needs time in a problem without it."""
    controls = problem.controls.values()
    given = {
        "a mass form": problem.mass is not None,
        "an initial value": problem.initial is not None,
        "a final term": problem.final is not None,
        "an InitialControl": any(isinstance(control, InitialControl) for control in controls),
        **{name: True for control in controls for name in _terms_on_changes(control)},
        "a PointMisfit with times": any(misfit.times is not None for misfit in misfits_of(problem)),
    }
    for feature, is_given in given.items():
        if is_given:
            raise InputError(f"{feature} needs a problem with time: pass time=TimeGrid(domain, end, steps)")
