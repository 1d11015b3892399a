"""The checks of what a problem file says about time that need no mesh."""

from typing import Any

import numpy as np

from ocp_dolfinx._io.problem_files._definitions import TIME
from ocp_dolfinx._io.problem_files._lookup import Settings, controls_of, entry
from ocp_dolfinx._problem.time_grid import checked_times
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import about

_NEEDED = {"end": "the final time", "steps": "the number of time steps"}
_CHANGES = ("time_smoothing", "rate", "previous")  # The keys about a control's change in time.
_STEADY_ONLY = {
    "state.start": "does not apply to a problem with time, which starts from time.initial",
    "objective.target_control": "does not apply to a problem with time; give objective.target as an "
    "expression in t, or measurements in objective.points",
}


def check_time(settings: Settings, document: dict[str, Any]) -> None:
    if "time" not in settings:
        return _require_steady(settings, document)
    for name, meaning in _NEEDED.items():
        if name in settings["time"] and "times" in settings["time"]:
            raise InputError(f"time.{name} and time.times: give either end and steps, or times")
        if not settings["time"].keys() & {name, "times"}:
            raise InputError(f"time.{name} is missing: give {meaning}, or list the steps' ends in time.times")
    for section in ("parameters", "controls"):
        if TIME in settings.get(section, {}):
            raise InputError(f"{section}.t: with a section [time], t is the time; choose another name")
    for key, reason in _STEADY_ONLY.items():
        if entry(settings, key) is not None:
            raise InputError(f"{key}: {reason}")
    if "enthalpy" in settings["state"]:
        if entry(document, "state.capacity") is not None:
            raise InputError(
                "state.capacity and state.enthalpy: give only one; the first is the second's slope"
            )
        del settings["state"]["capacity"]  # Its default.
    if settings["state"]["degree"] == "hp":
        raise InputError("state.degree: a problem with time cannot have hp elements")
    for section in controls_of(settings).values():
        _check_control(settings, section)


def check_time_numbers(settings: Settings) -> None:
    """Check the times and the rates, which must be numbers by now."""
    if (times := entry(settings, "time.times")) is not None:
        with about("time.times"):
            checked_times(times)
    for section in controls_of(settings).values():
        control = entry(settings, section)
        for end in control.get("rate", ()):
            if isinstance(end, list) and len(end) != control.get("components"):
                raise InputError(f"{section}.rate: a bound that is a list needs a number for each component")
        if (rate := rate_of(control)) and np.any(np.greater(*rate)):
            raise InputError(f"{section}.rate: the bounds are crossed; the lower one comes first")


def rate_of(control: dict[str, Any]) -> list[Any] | None:
    """The keyword `rate` of a control with these keys."""
    return [np.array(end, dtype=float).tolist() for end in control.get("rate", ())] or None


def _check_control(settings: Settings, section: str) -> None:
    control = entry(settings, section)
    given = [name for name in _CHANGES if control.get(name) or (name == "previous" and name in control)]
    if given and (control.get("steady") or control.get("kind") == "initial"):
        raise InputError(f"{section}.{given[0]}: does not apply to a steady control")
    if given == ["previous"]:
        raise InputError(f"{section}.previous: has no effect without rate or time_smoothing")
    if control.get("kind") != "initial":
        return
    if not control.pop("steady", True):
        raise InputError(f"{section}.steady: an initial value cannot vary in time")
    if "initial" in settings["time"]:
        raise InputError(
            f"time.initial: [{section}] is the initial value; give a guess as {section}.prior or "
            f"{section}.start"
        )


def _require_steady(settings: Settings, document: dict[str, Any]) -> None:
    sections = controls_of(settings).values()
    keys = ["state.capacity", "state.enthalpy", "objective.final_target"]
    keys += [f"{section}.{name}" for section in sections for name in _CHANGES]
    given = [key for key in keys if entry(document, key) is not None]
    # `steady = true` holds here, and another experiment may need it.
    given += [f"{each}.steady = false" for each in sections if entry(settings, f"{each}.steady") is False]
    given += [f'{each}.kind = "initial"' for each in sections if entry(settings, f"{each}.kind") == "initial"]
    if given:
        raise InputError(f"{given[0]}: needs a section [time], with end and steps")
    del settings["state"]["capacity"]  # Its default.
