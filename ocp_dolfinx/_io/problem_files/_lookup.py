"""Finding the controls, data and definitions in the settings of a problem."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ocp_dolfinx._io.problem_files._definitions import Definition, Definitions
from ocp_dolfinx._io.problem_files._keys import KEYS, REPEATED_SECTIONS, Datum, Key
from ocp_dolfinx._io.problem_files._kinds import is_data_file
from ocp_dolfinx._io.problem_files._syntax import Expression

type Settings = dict[str, dict[str, Any]]

LSHAPE_ANGLE = 1.5 * math.pi
# These hold a value for each control.
BY_CONTROL = ("objective.target_control", "exact.control")


def entry(settings: Settings, dotted: str) -> Any:
    """The value of a dotted key or section; None if it is absent."""
    value: Any = settings
    for step in dotted.split("."):
        value = value.get(step) if isinstance(value, dict) else None
    return value


def tables(settings: Settings) -> Iterator[tuple[str, dict[str, Key], dict[str, Any]]]:
    """The dotted name, the possible keys and the entries of each table."""
    for section, keys in KEYS.items():
        if section in REPEATED_SECTIONS:
            yield from (
                (f"{section}.{name}", keys, table) for name, table in settings.get(section, {}).items()
            )
        elif section in settings:
            yield section, keys, settings[section]


def controls_of(settings: Settings) -> dict[str, str]:
    """The dotted section of each control, by name. That of [control] is called "control"."""
    if "control" in settings:
        return {"control": "control"}
    return {name: f"controls.{name}" for name in settings.get("controls", {})}


def is_table(value: Any) -> bool:
    """Whether a value maps parts or controls to functions."""
    return isinstance(value, dict) and not is_data_file(value)


def keys_by_control(settings: Settings, key: str) -> dict[str, str]:
    """For one of `BY_CONTROL`, the dotted key of each control's value. A lone control need not be named."""
    value, names = entry(settings, key), list(controls_of(settings))
    if value is None or not names:
        return {}
    if "controls" in settings and is_table(value) and (len(names) > 1 or list(value) == names):
        return {name: f"{key}.{name}" for name in value}
    return {names[0]: key}


def data_keys(settings: Settings) -> dict[str, Datum]:
    """The dotted keys that are given and may vary in space, each with its control or constraint."""
    found = {}
    for section, keys, entries in tables(settings):
        for name, datum in keys.items():
            if name not in entries or not isinstance(datum, Datum):
                continue
            if (key := f"{section}.{name}") in BY_CONTROL:
                owners = keys_by_control(settings, key)
            else:
                owners = {section.rpartition(".")[2]: key}
            for owner, dotted in owners.items():
                control = entry(settings, controls_of(settings)[owner]) if datum.where == "control" else {}
                found[dotted] = replace(
                    datum,
                    owner=owner,
                    is_constant=control.get("kind") == "parameter",
                    is_steady=datum.is_steady or control.get("steady") or control.get("kind") == "initial",
                )
                if (key, control.get("kind")) == ("objective.target_control", "dirichlet"):
                    found[dotted] = replace(found[dotted], nodal=True, names=())
    return found


def pieces(settings: Settings, key: str) -> Iterator[tuple[str, str | None, Expression]]:
    """The dotted key, the part (None for the default) and the expression of each piece of a datum."""
    value = entry(settings, key)
    if is_table(value):
        yield from ((f"{key}.{part}", part, expression) for part, expression in value.items())
    elif value is not None:
        yield key, None, value


def definitions_of(settings: Settings) -> Definitions:
    """The parameters, the controls, and the keys that expressions may use unless those take their name."""
    mesh, controls, entries = settings["mesh"], controls_of(settings), {}
    if "angle" in mesh or mesh.get("shape") == "lshape":
        entries["angle"] = Definition("mesh.angle", mesh.get("angle", LSHAPE_ANGLE))
    if (end := entry(settings, "time.end")) is not None:
        entries["end"] = Definition("time.end", end)
    elif isinstance(times := entry(settings, "time.times"), list) and times:
        entries["end"] = Definition("time.times", times[-1])
    for section in controls.values() if len(controls) == 1 else ():
        for name, absent in (("cost", 0.0), ("sparsity", 0.0), ("lower", "-inf"), ("upper", "inf")):
            entries[name] = Definition(f"{section}.{name}", entry(settings, section).get(name, absent))
    entries = {name: definition for name, definition in entries.items() if name not in controls}
    for name, expression in settings.get("parameters", {}).items():
        entries[name] = Definition(f"parameters.{name}", expression)
    for control, section in controls.items():
        names = entry(settings, section).get("names", ())
        for name in names:
            unit = ", ".join(str(int(other == name)) for other in names)
            entries[name] = Definition(f"{section}.names", f"dot({control}, [{unit}])")
    usable = tuple(name for name in controls if name not in entries)
    return Definitions(entries, usable, "time" in settings, settings.get("tables", {}))


def keys_using(settings: Settings, name: str) -> dict[str, Datum]:
    """The data in which a name stands, directly or through parameters."""
    definitions = definitions_of(settings)
    return {
        key: datum
        for key, datum in data_keys(settings).items()
        if any(name in definitions.resolve(expression).names for _, _, expression in pieces(settings, key))
    }
