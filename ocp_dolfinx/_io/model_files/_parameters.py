"""The keywords of a model's functions as settings, with `--set` applied. No value is ever executed."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path, PurePath
from typing import Any

from ocp_dolfinx._io.messages import shown, unknown
from ocp_dolfinx._io.model_files._program import Program
from ocp_dolfinx._io.problem_files import (
    Settings,
    flag,
    key_value,
    number_value,
    parse_value,
    solver_settings,
)
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import about

_REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True)
class Parameters:
    """The `keywords` of each function, but for the level and the time, and the same as `settings`."""

    keywords: dict[str, dict[str, Any]]
    takes_level: bool
    takes_time: bool
    settings: Settings


def parameters_of(program: Program, overrides: Sequence[str]) -> Parameters:
    """The defaults of the functions' keywords, with overrides of the form KEY=VALUE.

    Functions that name the same parameter get the same value.
    """
    declared = {name: _keywords(function) for name, function in program.functions.items()}
    # An argument t of `exact` that nothing else explains is the time.
    takes_time = [name for name, own in declared.items() if "t" in own] == ["exact"] and (
        declared["exact"]["t"] is _REQUIRED
    )
    if takes_time:
        del declared["exact"]["t"]
    defaults = {"level": None} | _defaults(declared)
    keys = {name: f"{_section(name, declared['domain'])}.{name}" for name in defaults}
    values, for_solver = dict(defaults), []
    for override in overrides:
        dotted, equals, typed = (part.strip() for part in override.partition("="))
        if not equals or not dotted:
            raise InputError(f"--set needs KEY=VALUE, such as mesh.level=5, not {shown(override)}")
        if dotted.partition(".")[0].casefold() == "solver" and dotted not in keys:
            for_solver.append(override)
            continue
        section, _, name = dotted.rpartition(".")
        if name not in keys or section not in ("", "parameters", keys[name].partition(".")[0]):
            raise unknown("setting", dotted, [*(keys.values() if section else keys), "solver.*"])
        with about(keys[name]):
            values[name] = _converted(keys[name], typed, defaults[name]) if typed else defaults[name]

    settings: Settings = {"mesh": {}, "parameters": {}, "solver": solver_settings(program.solver, for_solver)}
    for name, value in values.items():
        with about(keys[name]):
            if value is _REQUIRED:
                raise InputError(f"this has no default: give it one, or add --set {keys[name]}=VALUE")
            if name == "level" and (value is not None or "level" in declared["domain"]):
                value = key_value("mesh.level", int(value) if isinstance(value, Integral) else value)
        settings[_section(name, declared["domain"])][name] = _recorded(value)
    keywords = {
        function: {name: values[name] for name in names if name != "level"}
        for function, names in declared.items()
    }
    return Parameters(keywords, "level" in declared["domain"], takes_time, settings)


def _section(name: str, of_domain: Mapping[str, Any]) -> str:
    return "mesh" if name == "level" or name in of_domain else "parameters"


def _keywords(function: Callable[..., Any]) -> dict[str, Any]:
    """The default of each argument after the first, if it is something that can be typed."""
    _, *others = inspect.signature(function).parameters.values()
    named = [each for each in others if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    return {each.name: each.default for each in named if each.default is _REQUIRED or _is_plain(each.default)}


def _defaults(declared: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    defaults: dict[str, Any] = {}
    for function, keywords in declared.items():
        if "level" in keywords and function != "domain":
            raise InputError(f"`{function}` is called on several levels: use domain.level, not an argument.")
        for name, default in keywords.items():
            earlier = defaults.setdefault(name, default)
            if earlier is _REQUIRED:
                defaults[name] = default
            elif default is not _REQUIRED and _recorded(default) != _recorded(earlier):
                raise InputError(
                    f"the parameter {name} has two defaults, {shown(earlier)} and {shown(default)}. "
                    "Its functions share one value: give the default in one of them only."
                )
    return defaults


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, Real | str | PurePath)


def _converted(key: str, typed: str, default: Any) -> Any:
    """A typed value, of the kind of its default."""
    value = parse_value(typed)
    if key in ("mesh.level", "mesh.grading"):  # as in a problem file, which allows a number or "auto"
        return key_value(key, value)
    if isinstance(default, str | PurePath):
        text = value if isinstance(value, str) else typed
        return text if isinstance(default, str) else Path(text).expanduser()
    return _like(value, default)


def _like(value: Any, default: Any) -> Any:
    """A parsed value, converted to the type of `default`."""
    if isinstance(default, bool):
        return flag(value)
    if isinstance(default, Real):
        number = number_value(value)
        return int(number) if isinstance(default, Integral) and number.is_integer() else number
    if isinstance(default, list | tuple):
        if not isinstance(value, list):
            raise InputError(f"needs a list, such as {_recorded(default)}, not {shown(value)}")
        alike = len({type(item) for item in default}) == 1
        items = [_like(item, default[0] if alike else None) for item in value]
        return items if isinstance(default, list) else tuple(items)
    if not _is_plain(value):
        raise InputError(f"needs a number, text, true, false or a list, not {shown(value)}")
    return value


def _recorded(value: Any) -> Any:
    """A value that JSON stores and reads back unchanged."""
    if isinstance(value, list | tuple):
        return [_recorded(item) for item in value]
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Integral):
        return int(value)
    return float(value) if isinstance(value, Real) and math.isfinite(value) else str(value)
