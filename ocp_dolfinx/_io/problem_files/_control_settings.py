"""The checks and defaults of controls and constraints that need no mesh."""

from collections.abc import Collection
from typing import Any

from ocp_dolfinx._io.messages import spelling, unknown
from ocp_dolfinx._io.problem_files import _kinds as kinds
from ocp_dolfinx._io.problem_files._definitions import TIME, check_name
from ocp_dolfinx._io.problem_files._keys import COEFFICIENT_KINDS, CONTROL_KINDS, INTEGRALS
from ocp_dolfinx._io.problem_files._lookup import (
    BY_CONTROL,
    Settings,
    controls_of,
    definitions_of,
    entry,
    is_table,
    keys_by_control,
    keys_using,
    pieces,
)
from ocp_dolfinx._io.problem_files._syntax import SWEEP_ADVICE
from ocp_dolfinx._problem.parameters import checked_entry_names
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import about

_ABSENT_ENTRIES = {"cost": 0, "prior": 0, "lower": "-inf", "upper": "inf", "start": None}
_INAPPLICABLE = {
    **dict.fromkeys(("neumann", "robin", "distributed"), ("components", "names")),
    "dirichlet": ("components", "names"),
    "field": ("names",),
    "parameter": ("on", "smoothing", "covariance", "norm"),
    "initial": ("on", "components", "names", "time_smoothing", "norm"),
}
# A number has no discretization, and values of the state have that of the state.
_WITHOUT_DISCRETIZATION = ("dirichlet", "initial", "parameter")


def check_controls(settings: Settings) -> None:
    if "control" in settings and "controls" in settings:
        names = " or ".join(f"controls.{name}" for name in settings["controls"])
        raise InputError(f"control: cannot stand beside named controls; write {names}, or name this one too")
    for name, section in controls_of(settings).items():
        control = entry(settings, section)
        if section != "control" and name in settings.get("parameters", {}):
            raise InputError(f"{section}: parameters.{name} has the same name; choose another")
        if "kind" not in control:
            raise InputError(f"{section}.kind is missing: give one of {', '.join(CONTROL_KINDS)}")
        for key in _INAPPLICABLE[control["kind"]]:
            if key in control:
                raise InputError(f"{section}.{key}: does not apply to a control of kind {control['kind']}")
        if control["kind"] == "parameter" or control.keys() & {"smoothing", "time_smoothing", "covariance"}:
            control.setdefault("cost", 0.0)
        if "names" in control:
            _check_names_of_entries(settings, section)
        if "cost" not in control:
            raise InputError(f"{section}.cost is missing: give a positive number, or 0")
    for key in BY_CONTROL:
        _check_by_control(settings, key)


def _check_names_of_entries(settings: Settings, section: str) -> None:
    control, sections = entry(settings, section), controls_of(settings)
    others = [
        name
        for each in sections.values()
        if each != section
        for name in entry(settings, each).get("names", ())
    ]
    with about(f"{section}.names"):
        for name in checked_entry_names(control["names"]):
            check_name(name)
            if name in (*others, *sections, *settings.get("parameters", {})) or (
                name == TIME and "time" in settings
            ):
                raise InputError(f"{name} has another meaning in this file; choose another name")
        if len(control["names"]) == 1:
            raise InputError(f"needs two or more; for one number write [controls.{control['names'][0]}]")
        if control.setdefault("components", float(len(control["names"]))) != len(control["names"]):
            raise InputError(f"their number differs from {section}.components, which may be left out")


def with_named_entries_listed(section: str, keys: dict[str, Any]) -> dict[str, Any]:
    """A section's typed keys, with a list for each table such as `lower = { k = 0 }`."""
    if not section.startswith("control") or "names" not in keys:
        return keys
    with about(f"{section}.names"):
        names, keys = kinds.names(keys["names"]), dict(keys)
    for key, absent in _ABSENT_ENTRIES.items():
        if not isinstance(keys.get(key), dict):
            continue
        with about(f"{section}.{key}"):
            given = {spelling(name, names): value for name, value in keys[key].items()}
            for name in given.keys() - names:
                raise unknown("name", name, names)
            if absent is None and (lacking := [name for name in names if name not in given]):
                raise InputError(f"needs a value for {lacking[0]} too")
            keys[key] = [given.get(name, absent) for name in names]
    return keys


def drop_unused_controls(settings: Settings, optional: Collection[str]) -> None:
    """A control of the file need not act in each of its experiments."""
    for name, section in controls_of(settings).items():
        is_unused = entry(settings, section)["kind"] in COEFFICIENT_KINDS and not keys_using(settings, name)
        if name in optional and is_unused and len(controls_of(settings)) > 1:
            del settings["controls"][name]


def _check_by_control(settings: Settings, key: str) -> None:
    value, names = entry(settings, key), list(controls_of(settings))
    if value is None or not names:
        return
    if "controls" in settings and is_table(value):
        spelt = {spelling(name, names): item for name, item in value.items()}
        value.clear()
        value.update(spelt)
    keys = keys_by_control(settings, key)
    for name in keys.keys() - names:
        with about(key):
            raise unknown("control", name, names)
    must_list_all = key == "objective.target_control"
    if len(names) > 1 and (not is_table(value) or (must_list_all and len(keys) < len(names))):
        listed = ", ".join(f"{name} = ..." for name in names)
        raise InputError(f"{key}: needs a value for each control, as in {{ {listed} }}")
    for name, dotted in keys.items():
        is_number = entry(settings, controls_of(settings)[name])["kind"] == "parameter"
        for place, part, expression in pieces(settings, dotted):
            if is_table(expression) or (part is not None and is_number):
                raise InputError(f"{place}: needs a number or an expression, not a table of parts")


def check_costs(settings: Settings) -> None:
    """A list must have a cost for each component. The weights must be numbers by now."""
    for section in controls_of(settings).values():
        control = entry(settings, section)
        if isinstance(cost := control["cost"], list) and len(cost) != control.get("components"):
            wanted = f"one number or {control['components']}" if "components" in control else "a number"
            raise InputError(
                f"{section}.cost: must be {wanted}, not a list of {len(cost)}; "
                f"to solve for each value {SWEEP_ADVICE}"
            )


def choose_discretizations(settings: Settings, document: dict[str, Any]) -> None:
    """Set the discretizations that the document leaves open. The weights must be numbers by now."""
    for section in controls_of(settings).values():
        control, is_given = entry(settings, section), "discretization" in entry(document, section)
        if control["kind"] in _WITHOUT_DISCRETIZATION:
            if is_given and (control["kind"] == "parameter" or control["discretization"] != "linear"):
                raise InputError(
                    f"{section}.discretization: does not apply to a control of kind {control['kind']}"
                )
            del control["discretization"]
        elif is_given:
            continue
        elif control.get("smoothing") or "covariance" in control or control.get("norm") == "energy":
            control["discretization"] = "linear"
        elif settings["state"]["degree"] == "hp" and control["kind"] != "field":
            control["discretization"] = "variational"


def check_controls_act(settings: Settings) -> None:
    """Refuse a field or parameter that no expression uses: it was most likely forgotten."""
    usable = definitions_of(settings).controls
    for name, section in controls_of(settings).items():
        kind = entry(settings, section)["kind"]
        if kind in COEFFICIENT_KINDS and not (
            name in usable and keys_using(settings, name).keys() - {INTEGRALS}
        ):
            raise InputError(
                f"{section}: a {kind} adds no term by itself, and no expression uses it; "
                f'write for instance state.source = "{name} * x1"'
            )


def check_constraints(settings: Settings) -> None:
    definitions = definitions_of(settings)
    for name, constraint in settings.get("constraints", {}).items():
        section = f"constraints.{name}"
        if "integrand" not in constraint:
            raise InputError(f'{section}.integrand is missing: give an expression, such as "y"')
        for key, part, expression in pieces(settings, f"{section}.integrand"):
            if not definitions.resolve(expression).names & {"y", *definitions.controls}:
                raise InputError(f"{key}: depends on neither y nor a control")
            if part is not None and "on" in constraint:
                raise InputError(f"{section}.on: has no effect, as the integrand names its parts")
        lower, upper = constraint.get("lower"), constraint.get("upper")
        if lower is None and upper is None:
            raise InputError(f"{section}.upper is missing: give lower, upper or both")
        if lower is not None and upper is not None and lower > upper:
            raise InputError(
                f"{section}.lower and {section}.upper: the bounds are crossed, {lower:g} > {upper:g}"
            )
