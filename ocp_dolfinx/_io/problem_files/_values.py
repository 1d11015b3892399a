"""Single settings by the rules of a problem file, for a problem that is stated elsewhere."""

from collections.abc import Sequence
from typing import Any

from ocp_dolfinx._io.messages import shown
from ocp_dolfinx._io.problem_files import _kinds as kinds
from ocp_dolfinx._io.problem_files._definitions import Definitions
from ocp_dolfinx._io.problem_files._document import assemble
from ocp_dolfinx._io.problem_files._keys import KEYS
from ocp_dolfinx._io.problem_files._scope import Scope
from ocp_dolfinx._io.problem_files._settings import normal_section
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import about


def number_value(value: Any) -> float:
    """A number, or the value of an expression without names such as 3*pi/2."""
    number = Scope(Definitions({})).value(kinds.expression(value), ())
    if not isinstance(number, float) or number != number:
        raise InputError(f"needs a number, not {shown(value)}")
    return float(number)


def key_value(key: str, value: Any) -> Any:
    """The normal form of a value of a dotted key."""
    section, name = key.split(".")
    kind = KEYS[section][name].kind
    value = kind(value)
    return (
        kind.checked(number_value(value))
        if isinstance(kind, kinds.Number) and value not in kind.words
        else value
    )


def solver_settings(entries: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """The section [solver] with its defaults, and with overrides of the form solver.KEY=VALUE."""
    settings = normal_section("solver", assemble({"solver": entries}, overrides)[0].get("solver", {}))
    for name, value in settings.items():
        with about(f"solver.{name}"):
            settings[name] = key_value(f"solver.{name}", value)
    return settings
