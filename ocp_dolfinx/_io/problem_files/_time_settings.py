"""The checks of what a problem file says about time that need no mesh."""

from typing import Any

from ocp_dolfinx._io.problem_files._definitions import TIME
from ocp_dolfinx._io.problem_files._lookup import Settings, controls_of, entry
from ocp_dolfinx._runtime.exceptions import InputError

_NEEDED = {"end": "the final time", "steps": "the number of time steps"}
_NO_BOUNDS = "a problem with time cannot have bounds on the state"
_STEADY_ONLY = {
    "state.start": "does not apply to a problem with time, which starts from time.initial",
    "state.lower": _NO_BOUNDS,
    "state.upper": _NO_BOUNDS,
    "objective.target_control": "does not apply to a problem with time; give objective.target as an "
    "expression in t, or measurements in objective.points",
}


def check_time(settings: Settings, document: dict[str, Any]) -> None:
    if "time" not in settings:
        return _require_steady(settings, document)
    for name, meaning in _NEEDED.items():
        if name not in settings["time"]:
            raise InputError(f"time.{name} is missing: give {meaning}")
    for section in ("parameters", "controls"):
        if TIME in settings.get(section, {}):
            raise InputError(f"{section}.t: with a section [time], t is the time; choose another name")
    for key, reason in _STEADY_ONLY.items():
        if entry(settings, key) is not None:
            raise InputError(f"{key}: {reason}")
    if settings["state"]["degree"] == "hp":
        raise InputError("state.degree: a problem with time cannot have hp elements")
    for section in controls_of(settings).values():
        _check_control(settings, section)


def _check_control(settings: Settings, section: str) -> None:
    control = entry(settings, section)
    if control.get("steady") and control.get("time_smoothing"):
        raise InputError(f"{section}.time_smoothing: does not apply to a steady control")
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
    keys = ["state.capacity", "objective.final_target"]
    keys += [f"{section}.{name}" for section in sections for name in ("steady", "time_smoothing")]
    given = [key for key in keys if entry(document, key) is not None]
    given += [f'{each}.kind = "initial"' for each in sections if entry(settings, f"{each}.kind") == "initial"]
    if given:
        raise InputError(f"{given[0]}: needs a section [time], with end and steps")
    del settings["state"]["capacity"]  # Its default.
