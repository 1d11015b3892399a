"""The tables as typed: their keys brought to one spelling, and `--set` applied."""

import logging
import re
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

from ocp_dolfinx._io.messages import shown, spelling, unknown
from ocp_dolfinx._io.problem_files._decoding import parse_value
from ocp_dolfinx._io.problem_files._keys import (
    KEYS,
    NAMED_SECTIONS,
    POINTS,
    REPEATED_SECTIONS,
    SECTIONS,
    SOLIDS,
    SYNONYMS,
    mesh_keys,
)
from ocp_dolfinx._io.problem_files._kinds import FILE_KEYS, POINTS_KINDS, is_data_file, text, word
from ocp_dolfinx._io.problem_files._syntax import tidy
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import PROBLEM_FILES, about


def assemble(tables: dict[str, Any], overrides: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """The document with its overrides, and the dotted keys that these have added or replaced."""
    document: dict[str, Any] = {}
    for typed, entries in tables.items():
        section = _section(typed)
        if section in document:
            raise InputError(f"{section}: this is given twice")
        document[section] = _entries(section, entries)
    changed = [key for override in overrides for key in _override(document, override)]
    _drop_replaced(document, changed)
    return document, changed


def replaced(
    common: dict[str, Any], tables: dict[str, Any], overrides: Sequence[str]
) -> tuple[dict[str, Any], list[str], list[str]]:
    """A copy of a document with the keys of these tables and overrides, and the dotted names of each."""
    document, changed = deepcopy(common), list[str]()

    def take(holder: dict[str, Any], name: str, entries: dict[str, Any], section: str) -> None:
        table = holder.setdefault(spelling(name, holder), {})
        for key, value in entries.items():
            if section in REPEATED_SECTIONS:
                take(table, key, value, f"{section}.{spelling(key, table)}")
                continue
            key = spelling(key, table)
            if f"{section}.{key}" == POINTS and key in table:  # Another file has the same sensors.
                changed.extend(f"{POINTS}.{own}" for own in _points(value))
                value = _points(table[key]) | _points(value)
            else:
                changed.append(f"{section}.{key}")
            table[key] = value

    for typed, entries in tables.items():
        if (section := _section(typed)) != "description":
            take(document, section, _entries(section, entries), section)
    overridden = [key for override in overrides for key in _override(document, override)]
    _drop_replaced(document, changed + overridden)
    return document, changed, overridden


def _points(value: Any) -> dict[str, Any]:
    return {word(key): item for key, item in value.items()} if isinstance(value, dict) else {"file": value}


def _drop_replaced(document: dict[str, Any], changed: list[str]) -> None:
    """Drop the keys that the `changed` ones stand in for."""
    if "mesh" in document:
        _change_shape(document, [key.removeprefix("mesh.") for key in changed if key.startswith("mesh.")])
    # A target on the command line replaces the file's, in whichever way each is given.
    for given, other in (("target", "target_control"), ("target_control", "target")):
        if f"objective.{given}" in changed and f"objective.{other}" not in changed:
            document.get("objective", {}).pop(other, None)
    # So do its steps.
    for names, others in (({"times"}, ("end", "steps")), ({"end", "steps"}, ("times",))):
        for other in others if {f"time.{name}" for name in names} <= set(changed) else ():
            if f"time.{other}" not in changed:
                document.get("time", {}).pop(other, None)


def _section(typed: str) -> str:
    if word(typed) not in SECTIONS:
        raise _misplaced(typed, typed) or unknown("section", typed, (*SECTIONS, "experiments"))
    return word(typed)


def _key(section: str, typed: str) -> str:
    """`section` is dotted if it is one of several, such as controls.heater."""
    if section in NAMED_SECTIONS or section in REPEATED_SECTIONS:
        with about(section):
            return text(typed) if section == "regions" else tidy(text(typed))
    name, keys = word(typed).replace("isation", "ization"), KEYS[section.partition(".")[0]]
    if name not in keys:
        with about(f"{section}.{typed}"):
            raise _misplaced(name, typed, section) or unknown("key", typed, keys)
    return name


def _misplaced(name: str, typed: str, section: str = "") -> InputError | None:
    """The error for a key that belongs to another section or has another name; else None."""
    homes = [
        f"{home}{'.NAME' * (home in REPEATED_SECTIONS)}.{word(name)}"
        for home, keys in KEYS.items()
        if word(name) in keys and home != "controls"
    ]
    meant = SYNONYMS.get(word(name)) or " or ".join(homes)
    if section.startswith("controls."):
        meant = meant.replace("control.", f"{section}.")
    return InputError(f"unknown key {shown(typed)}; did you mean {meant}?") if meant else None


def _entries(section: str, entries: Any) -> Any:
    if section == "description":
        return entries
    if not isinstance(entries, dict):
        parent = section.partition(".")[0]
        line = f"{parent}.NAME" if parent in REPEATED_SECTIONS else section
        raise InputError(f"{section}: needs a table of keys under a line [{line}], not {shown(entries)}")
    normal = {}
    for typed, value in entries.items():
        name = _key(section, typed)
        if name in normal:
            raise InputError(f"{section}.{name}: this is given twice")
        normal[name] = _entries(f"{section}.{name}", value) if section in REPEATED_SECTIONS else value
    return normal


def _override(document: dict[str, Any], override: str) -> list[str]:
    """Apply one KEY=VALUE. An empty value removes the key."""
    dotted, equals, typed = override.partition("=")
    path = [step.strip().strip("\"'") for step in re.findall(r'"[^"]*"|[^.]+', dotted.strip())]
    if not equals or not path:
        raise InputError(f"--set needs KEY=VALUE, such as mesh.level=5, not {shown(override)}")
    holder, name, steps = document, _section(path[0]), path[1:]
    section, value = name, parse_value(typed) if typed.strip() else None
    if section in REPEATED_SECTIONS and steps:
        holder = document.setdefault(section, {})
        name = spelling(_key(section, steps.pop(0)), holder)
        if holder and name not in holder and (steps or value is None) and not _adds_one(steps, value):
            with about(f"{section}.{name}"):
                raise unknown(section.removesuffix("s"), name, holder)
        section = f"{section}.{name}"
    if not steps or section == "description":
        holder.pop(name, None)
        if value is None:
            return []
        holder[name] = _entries(section, value)
        return [f"{section}.{key}" for key in holder[name]] if section.partition(".")[0] in KEYS else []
    table = holder.setdefault(name, {})
    key = spelling(_key(section, steps[0]), table)
    changed = f"{section}.{key}"
    if changed == POINTS:
        if isinstance(table.get(key), str):
            table[key] = {"file": table[key]}
        if steps[1:]:
            changed += f".{word(steps[1])}"
        elif isinstance(value, str):
            changed += ".file"
            if (old := _points(table.get(key))).keys() - FILE_KEYS:  # The other file has the same sensors.
                value = old | {"file": value}
    is_users_name = section in NAMED_SECTIONS or bool(steps[1:])  # The spelling of other keys is checked.
    if not _set_entry(table, key, steps[1:], value) and is_users_name:
        logging.getLogger(PROBLEM_FILES).warning(f"--set {override}: there is no such entry to remove.")
    return [] if value is None else [changed]


def _adds_one(steps: list[str], value: Any) -> bool:
    """Whether this override begins a new control or constraint. Any other name is most likely misspelt."""
    return value is not None and word(steps[0]) in ("kind", "integrand")


def _set_entry(table: dict[str, Any], key: str, steps: list[str], value: Any) -> bool:
    """Set or remove an entry; False if there was none to remove.

    `steps` lead into a table such as state.dirichlet. The name of a part may hold dots.
    """
    while steps:
        is_part = is_data_file(table.get(key)) and word(steps[0]) not in (
            POINTS_KINDS if key == "points" else FILE_KEYS
        )
        if is_part or not isinstance(table.get(key), dict):
            table[key] = {}
        table = table[key]
        key = spelling(steps[0], table)
        if len(steps) > 1 and (
            key == "sensors" or isinstance(table.get(key), dict) or word(steps[-1]) == "file"
        ):
            steps = steps[1:]
        else:
            key, steps = spelling(".".join(steps), table), []
    if value is None:
        return table.pop(key, None) is not None
    table[key] = value
    return True


def _change_shape(document: dict[str, Any], changed: list[str]) -> None:
    """A shape or file from the command line drops the keys that only the old one had."""
    mesh = document["mesh"]
    if "shape" in changed and "shape" in mesh:
        with about("mesh.shape"):
            shape = KEYS["mesh"]["shape"].kind(mesh["shape"])
        # Solids have other methods of grading.
        kept = tuple(key for key in mesh_keys({"shape": shape}) if key != "method" or shape not in SOLIDS)
    elif "file" in changed:
        kept = tuple(key for key in mesh_keys({}) if key not in ("level", "method", "name", "tags"))
    elif "angle" in changed and word(mesh.get("shape")) == "lshape":
        mesh["shape"], kept = "corner", tuple(mesh)
    else:
        return
    for key in set(mesh) - {*kept, *changed}:
        dropped = mesh.pop(key)
        if key == "angle" and mesh.get("shape") != "lshape":  # The data may still need it.
            document.setdefault("parameters", {}).setdefault("angle", dropped)
