"""A document to its normal form, with every check that needs no mesh."""

import math
from collections.abc import Collection
from typing import Any

from ocp_dolfinx._fem.hp import HpElements
from ocp_dolfinx._io.problem_files import _kinds as kinds
from ocp_dolfinx._io.problem_files._control_settings import (
    check_constraints,
    check_controls,
    check_controls_act,
    check_costs,
    choose_discretizations,
    drop_unused_controls,
    with_named_entries_listed,
)
from ocp_dolfinx._io.problem_files._definitions import COORDINATES, check_name
from ocp_dolfinx._io.problem_files._keys import (
    DEFAULT_LEVEL,
    KEYS,
    NAMED_SECTIONS,
    REPEATED_SECTIONS,
    SHAPES,
    mesh_keys,
)
from ocp_dolfinx._io.problem_files._lookup import (
    LSHAPE_ANGLE,
    Settings,
    controls_of,
    data_keys,
    definitions_of,
    entry,
    pieces,
    tables,
)
from ocp_dolfinx._io.problem_files._measurement_settings import (
    check_measurements,
    check_table_numbers,
    check_tables,
)
from ocp_dolfinx._io.problem_files._scope import Scope
from ocp_dolfinx._io.problem_files._syntax import SWEEP_ADVICE
from ocp_dolfinx._io.problem_files._time_settings import check_time, check_time_numbers
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import about


def normalise(document: dict[str, Any], optional: Collection[str] = ()) -> tuple[Settings, set[str]]:
    """The settings of a document with defaults, and the names that they use.

    They are a valid document of the same problem. The `optional` controls are left out if nothing uses them.
    """
    settings: Settings = {}
    present = {"mesh", "state", "solver"} | {
        name for name in document if document[name] or name in ("control", "time", "uncertainty")
    }
    for section in (*NAMED_SECTIONS, *KEYS):
        if section in present:
            settings[section] = normal_section(section, document.get(section, {}))
    if settings.get("exact") == {}:  # Its entries were empty tables.
        del settings["exact"]
    _check_mesh(settings["mesh"])
    check_time(settings, document)
    check_tables(settings)
    check_controls(settings)
    drop_unused_controls(settings, optional)
    check_measurements(settings)
    _check_sections(settings)
    if settings["state"]["degree"] == "hp":
        settings["state"].setdefault("slope", HpElements.slope)
    used = _check_names(settings) | _compute_numbers(settings)
    check_costs(settings)
    check_table_numbers(settings)
    check_time_numbers(settings)
    choose_discretizations(settings, document)
    check_controls_act(settings)
    check_constraints(settings)
    for section in ("state", *controls_of(settings).values()):
        _check_bounds(settings, section)
    _check_reactions(settings)
    mesh = settings["mesh"]
    if mesh.get("shape") == "lshape" and not math.isclose(mesh.pop("angle", LSHAPE_ANGLE), LSHAPE_ANGLE):
        raise InputError('mesh.angle: an lshape has the angle 3*pi/2; for others use shape = "corner"')
    return settings, used


def solver_keywords(settings: Settings) -> dict[str, Any]:
    """The entries of the table `solver` that are keywords of `solve`."""
    return {key: value for key, value in settings["solver"].items() if key != "second_order_check"}


def normal_section(section: str, entries: dict[str, Any]) -> dict[str, Any]:
    """`section` is dotted if it is one of several, such as controls.heater."""
    if section in REPEATED_SECTIONS:
        for name in entries:
            with about(f"{section}.{name}"):
                check_name(name if section != "constraints" else f"_{name.replace('-', '_')}")
        return {name: normal_section(f"{section}.{name}", table) for name, table in entries.items()}
    entries = with_named_entries_listed(section, entries)
    normal, keys = {}, KEYS.get(section.partition(".")[0], {})
    for name in entries if section in NAMED_SECTIONS else keys:
        with about(f"{section}.{name}"):
            if section == "parameters":
                check_name(name)
                normal[name] = kinds.function(entries[name])
            elif section == "regions":
                normal[name] = kinds.expression(entries[name])
            elif name in entries and entries[name] != {}:
                normal[name] = keys[name].kind(entries[name])
            elif keys[name].default is not None:
                normal[name] = keys[name].default
    return normal


def _check_mesh(mesh: dict[str, Any]) -> None:
    if "shape" in mesh and "file" in mesh:
        raise InputError("mesh.shape and mesh.file: give only one of them")
    if "shape" not in mesh and "file" not in mesh:
        raise InputError(f"mesh.shape is missing: give one of {', '.join(SHAPES)}, or mesh.file")
    shape, allowed = mesh.get("shape", "mesh file"), mesh_keys(mesh)
    for name in mesh:
        if name not in allowed and (shape, name) != ("lshape", "angle"):
            raise InputError(f"mesh.{name}: does not apply to a {shape}, whose keys are {', '.join(allowed)}")
    for name in ("angle", "vertices"):
        if name in allowed and name not in mesh:
            raise InputError(f"mesh.{name} is missing: a {shape} needs it")
    mesh.setdefault("level", DEFAULT_LEVEL if "shape" in mesh else 0)


def _check_sections(settings: Settings) -> None:
    objective, state = settings.get("objective", {}), settings["state"]
    if "slope" in state and state["degree"] != "hp":
        del state["slope"]  # So that --set state.degree=1 compares an hp problem with ordinary elements.
    if not controls_of(settings):
        needy = [
            f"{section}.{name}"
            for section in ("objective", "constraints", "uncertainty")
            for name in settings.get(section, {})
        ]
        needy += [f"state.{name}" for name in ("lower", "upper") if name in state]
        needy += [f"exact.{name}" for name in ("adjoint", "control") if name in settings.get("exact", {})]
        if needy:
            raise InputError(
                f"{needy[0]}: needs a section [control]; without one this is a boundary value problem"
            )
        return
    if "target" in objective and "target_control" in objective:
        raise InputError("objective.target and objective.target_control: give only one of them")
    if not objective.keys() & {"target_control", "points", "final_target"}:
        settings["objective"] = {"target": 0.0} | objective


def _check_names(settings: Settings) -> set[str]:
    """Resolve every expression that may vary in space, and give the names that they use."""
    definitions = definitions_of(settings)
    for name in definitions.entries:
        definitions.lookup(name)
    places = [(f"regions.{name}", text, COORDINATES) for name, text in settings.get("regions", {}).items()]
    for key, datum in data_keys(settings).items():
        places += [(place, text, datum.allowed) for place, _, text in pieces(settings, key)]
    used: set[str] = set()
    for place, expression, allowed in places:
        with about(place):
            used |= definitions.resolve(expression, allowed).names
    return used


def _compute_numbers(settings: Settings) -> set[str]:
    """Put values in place of the expressions of numeric keys, and give the names that they used."""
    scope = Scope(definitions_of(settings))
    used: set[str] = set()

    def computed(value: Any) -> Any:
        if isinstance(value, list):
            return [computed(item) for item in value]
        if isinstance(value, dict):
            return {key: computed(item) for key, item in value.items()}
        used.update(scope.definitions.resolve(value, ()).names)
        return scope.value(value, ())

    for section, keys, entries in tables(settings):
        for name, value in entries.items():
            kind = keys[name].kind
            if isinstance(kind, kinds.Number) and value not in kind.words:
                with about(f"{section}.{name}"):
                    entries[name] = kind.checked(computed(value))
    return used


def _check_bounds(settings: Settings, section: str) -> None:
    """Drop the bounds that are infinite, and refuse numbers that cross."""
    scope, entries, numbers = Scope(definitions_of(settings)), entry(settings, section), {}
    for name, absent in (("lower", -math.inf), ("upper", math.inf)):
        if name not in entries or scope.definitions.varies(entries[name]):
            continue
        with about(f"{section}.{name}"):
            value = scope.value(entries[name])
            if isinstance(value, tuple) and "components" in entries:
                continue
            if not isinstance(value, float) or value == -absent:
                advice = f"; to solve for each value {SWEEP_ADVICE}" * isinstance(value, tuple)
                raise InputError(f"must be a scalar, and finite or {absent}{advice}")
        numbers[name] = entries[name] = float(value)
        if value == absent:
            del entries[name]
    if numbers.get("lower", -math.inf) > numbers.get("upper", math.inf):
        raise InputError(
            f"{section}.lower and {section}.upper: the bounds are crossed, "
            f"{numbers['lower']:g} > {numbers['upper']:g}"
        )


def _check_reactions(settings: Settings) -> None:
    definitions = definitions_of(settings)
    control_kinds = {entry(settings, section)["kind"] for section in controls_of(settings).values()}
    anchored = "dirichlet" in settings["state"] or bool(control_kinds & {"robin", "dirichlet"})
    for key, instead in (("state.reaction", "state.source"), ("state.boundary_reaction", "state.flux")):
        for place, _, expression in pieces(settings, key):
            if "y" in definitions.resolve(expression).names:
                anchored = True
            elif isinstance(expression, dict):
                raise InputError(
                    f"{place}: is the whole term and must hold y: "
                    'define c = { file = ... } under [parameters], and write "c*y"'
                )
            elif expression != 0:
                raise InputError(
                    f"{place}: is the whole term and must hold y: write ({expression})*y, or for an exchange "
                    f"with surroundings at 20 ({expression})*(y - 20); or move it to {instead}"
                )
    if not anchored and "time" not in settings:
        raise InputError(
            "state: the operator is singular, as y is fixed only up to a constant; "
            "give state.reaction, state.boundary_reaction or state.dirichlet"
        )


def check_used(parameters: Collection[str], used: Collection[str], changed: Collection[str]) -> None:
    """A misspelt parameter must not pass for a sweep, or for another experiment."""
    for name in parameters:
        if f"parameters.{name}" in changed and name not in used:
            others = ", ".join(each for each in parameters if each in used) or "none"
            raise InputError(
                f"parameters.{name}: no expression uses it, so setting it has no effect. In use: {others}"
            )
