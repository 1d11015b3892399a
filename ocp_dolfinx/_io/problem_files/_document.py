"""The tables as typed: their keys brought to one spelling, and `--set` applied."""

import re
from collections.abc import Sequence
from typing import Any

from ocp_dolfinx._io.messages import about, shown, spelling, unknown
from ocp_dolfinx._io.problem_files._decoding import parse_value
from ocp_dolfinx._io.problem_files._keys import KEYS, NAMED_SECTIONS, SECTIONS, SOLIDS, SYNONYMS, mesh_keys
from ocp_dolfinx._io.problem_files._kinds import text, word
from ocp_dolfinx._io.problem_files._syntax import tidy
from ocp_dolfinx._runtime.exceptions import InputError


def assemble(tables: dict[str, Any], overrides: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """The document with its overrides, and the dotted keys that these have added or replaced."""
    document: dict[str, Any] = {}
    for typed, entries in tables.items():
        section = _section(typed)
        if section in document:
            raise InputError(f"{section}: this is given twice")
        document[section] = _entries(section, entries)
    changed = [key for override in overrides for key in _override(document, override)]
    if "mesh" in document:
        _change_shape(document, [key.removeprefix("mesh.") for key in changed if key.startswith("mesh.")])
    # A target on the command line replaces the file's, in whichever way each is given.
    for given, other in (("target", "target_control"), ("target_control", "target")):
        if f"objective.{given}" in changed and f"objective.{other}" not in changed:
            document.get("objective", {}).pop(other, None)
    return document, changed


def _section(typed: str) -> str:
    if word(typed) not in SECTIONS:
        raise _misplaced(typed, typed) or unknown("section", typed, SECTIONS)
    return word(typed)


def _key(section: str, typed: str) -> str:
    if section in NAMED_SECTIONS:
        with about(section):
            return tidy(text(typed)) if section == "parameters" else text(typed)
    name = word(typed).replace("isation", "ization")
    if name not in KEYS[section]:
        with about(f"{section}.{typed}"):
            raise _misplaced(name, typed) or unknown("key", typed, KEYS[section])
    return name


def _misplaced(name: str, typed: str) -> InputError | None:
    homes = [f"{section}.{word(name)}" for section, keys in KEYS.items() if word(name) in keys]
    meant = SYNONYMS.get(word(name)) or " or ".join(homes)
    return InputError(f"unknown key {shown(typed)}; did you mean {meant}?") if meant else None


def _entries(section: str, entries: Any) -> Any:
    if section == "description":
        return entries
    if not isinstance(entries, dict):
        raise InputError(f"{section}: needs a table of keys under a line [{section}], not {shown(entries)}")
    normal = {}
    for typed, value in entries.items():
        name = _key(section, typed)
        if name in normal:
            raise InputError(f"{section}.{name}: this is given twice")
        normal[name] = value
    return normal


def _override(document: dict[str, Any], override: str) -> list[str]:
    """Apply one KEY=VALUE. An empty value removes the key."""
    dotted, equals, typed = override.partition("=")
    path = [step.strip().strip("\"'") for step in re.findall(r'"[^"]*"|[^.]+', dotted.strip())]
    if not equals or not path:
        raise InputError(f"--set needs KEY=VALUE, such as mesh.level=5, not {shown(override)}")
    section, value = _section(path[0]), parse_value(typed)
    if len(path) == 1 or section == "description":
        document.pop(section, None)
        if not typed.strip():
            return []
        document[section] = _entries(section, value)
        return [f"{section}.{name}" for name in document[section]] if section in KEYS else []
    table = document.setdefault(section, {})
    name = last = spelling(_key(section, path[1]), table)
    if len(path) > 2:  # An entry of a table such as state.dirichlet.
        if not isinstance(table.get(name), dict):
            table[name] = {}
        table = table[name]
        last = spelling(".".join(path[2:]), table)
    if not typed.strip():
        table.pop(last, None)
        return []
    table[last] = value
    return [f"{section}.{name}"]


def _change_shape(document: dict[str, Any], changed: list[str]) -> None:
    """A shape or file from the command line drops the keys that only the old one had."""
    mesh = document["mesh"]
    if "shape" in changed and "shape" in mesh:
        with about("mesh.shape"):
            shape = KEYS["mesh"]["shape"].kind(mesh["shape"])
        # Solids have one method of grading.
        kept = tuple(key for key in mesh_keys({"shape": shape}) if key != "method" or shape not in SOLIDS)
    elif "file" in changed:
        kept = tuple(key for key in mesh_keys({}) if key not in ("level", "method", "tags"))
    elif "angle" in changed and word(mesh.get("shape")) == "lshape":
        mesh["shape"], kept = "corner", tuple(mesh)
    else:
        return
    for key in set(mesh) - {*kept, *changed}:
        dropped = mesh.pop(key)
        if key == "angle" and mesh.get("shape") != "lshape":  # The data may still need it.
            document.setdefault("parameters", {}).setdefault("angle", dropped)
