"""The values of `--vary`, and which of them can share a mesh."""

import math
import re
from typing import Any

from ocp_dolfinx._cli.loading import is_number, listed
from ocp_dolfinx._io.model_files import ModelFile
from ocp_dolfinx._io.problem_files import ProblemFile, number_value, parse_value, shown
from ocp_dolfinx._io.problem_files._joint_file import JointFile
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


def mesh_settings(file: ProblemFile | JointFile | ModelFile) -> Any:
    """The settings that the domain may depend on. Runs in which they are equal share a mesh."""
    settings = file.settings
    if isinstance(file, ModelFile):
        return settings["mesh"]
    regions, state = settings.get("regions", {}), settings["state"]
    defined = {*settings.get("parameters", ()), "cost", "sparsity", "smoothing", "lower", "upper", "end"}
    if state["degree"] == "hp" or defined.intersection(re.findall(r"\w+", str(list(regions.values())))):
        return settings
    dirichlet = state.get("dirichlet")  # Its parts steer the grading.
    return settings["mesh"], regions, list(dirichlet) if isinstance(dirichlet, dict) else dirichlet is None
