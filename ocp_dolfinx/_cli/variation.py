"""The values of `--vary`."""

import math

from ocp_dolfinx._cli.loading import is_number, listed
from ocp_dolfinx._io.messages import shown
from ocp_dolfinx._io.problem_files import number_value, parse_value
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._studies.sweep import checked_values


def varied(argument: str) -> tuple[str, dict[float | str, str]]:
    """The key in KEY=A,B,C, and each value with the text that was typed for it."""
    key, _, text = (side.strip() for side in argument.partition("="))
    typed = listed(text)
    if not key or not all(typed):
        raise InputError(f"--vary needs KEY=A,B,C, such as control.cost=1e-2,1e-3, not {shown(argument)}")
    return key, dict(zip(checked_values(map(_value, typed), key), typed, strict=True))


def _value(typed: str) -> float | str:
    parsed = parse_value(typed)
    if is_number(typed) and math.isfinite(number := number_value(parsed)):
        return parsed if type(parsed) is int else number
    return parsed if isinstance(parsed, str) else typed
