"""The names of a problem's error norms."""

from collections.abc import Collection

from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError

FIELDS = ("state", "adjoint")
FIELD_NORMS = tuple(f"{field}_{norm}" for field in FIELDS for norm in ("l2", "h1", "boundary_l2", "max"))
FINAL_NORM = "state_final_l2"
_NORMS_IN_TIME = ("state_l2", "adjoint_l2", FINAL_NORM)
_CONTROL_NORMS, _LONE_LABELS = ("l2", "max"), ("control", "postprocessed")


def checked_names(names: Collection[str] | None, problem: Problem | None = None) -> set[str]:
    """The wanted norms, all by default. Without the problem, any name may be that of a control."""
    known = norm_names(problem)
    wanted = set(known if names is None else [names] if isinstance(names, str) else names)
    unknown = wanted - set(known)
    if problem is None:
        unknown = {name for name in unknown if str(name).rpartition("_")[2] not in _CONTROL_NORMS}
    if unknown:
        raise InputError(f"unknown error norm {min(map(repr, unknown))}; choose from {', '.join(known)}")
    return wanted


def norm_names(problem: Problem | None) -> list[str]:
    of_controls = (
        [norm for name in problem.controls for norm in control_norm_names(problem, name)] if problem else []
    )
    return [
        *(_NORMS_IN_TIME if problem and problem.time else FIELD_NORMS),
        *(of_controls or (f"{label}_{norm}" for label in _LONE_LABELS for norm in _CONTROL_NORMS)),
    ]


def control_norm_names(problem: Problem, name: str) -> list[str]:
    norms = ("l2",) if varies(problem, name) else _CONTROL_NORMS
    return [f"{label}_{norm}" for label in labels(problem, name) for norm in norms]


def varies(problem: Problem, name: str) -> bool:
    """Whether a control varies in time."""
    return problem.time is not None and not problem.controls[name].steady


def labels(problem: Problem, name: str) -> tuple[str, str]:
    """What the norms of a control and of its postprocessed form begin with."""
    return _LONE_LABELS if len(problem.controls) == 1 else (name, f"{name}_postprocessed")
