"""The terms that the problems are made of, on the unit square or cube and without units.

A density is a function of `at`, which holds either UFL expressions or NumPy arrays at quadrature points:
the state `y`, the list `u` of a control's components, `x`, `t`, `target`, `exp`, and all `COEFFICIENTS`.
The reference differentiates densities by complex steps, so they must be analytic.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import ocp_dolfinx as ocp

# The axis that is normal to each side, and the side's place on it.
SIDES = {"left": (0, 0.0), "right": (0, 1.0), "bottom": (1, 0.0), "top": (1, 1.0)}
FIXED_SIDE = "left"  # Where a case may have a Dirichlet condition.

# The range of each number in the densities.
COEFFICIENTS = {
    "diffusivity": (0.03, 3),
    "reaction": (0.1, 10),
    "cubic": (0.1, 10),
    "heating": (-2, 2),
    "final_weight": (0.1, 10),
}


@dataclass(frozen=True)
class Term:
    """A density on the domain. If it names a control, it reads that one, and lies on its region."""

    density: Callable
    control: str | None = None


@dataclass(frozen=True)
class ControlKind:
    declare: Callable  # (domain, state space, side, **keywords) -> ocp.Control
    discretizations: tuple[str, ...] = ()  # To choose from. Without any, a function is linear.
    side: str | None = None  # None for the whole domain.
    entries: int = 0  # The number of parameters, or 0 for a function.
    load: Callable | None = None  # Its density in the state equation, which multiplies v.
    diffusion: Callable | None = None  # Replaces the density that multiplies grad(y)·grad(v).
    sets_state: str | None = None  # "boundary" or "initial". Such a control has the state's unit.
    is_coefficient: bool = False  # The data hold it weakly: it needs some cost, or both bounds.
    is_positive: bool = False


def _distributed(domain, space, side, **keywords):
    return ocp.DistributedControl(domain, **keywords)


def _on_boundary(domain, space, side, **keywords):
    return ocp.BoundaryControl(domain, on=side, **keywords)


def _parameters(domain, space, side, smoothing, **keywords):
    return ocp.ParameterControl(domain, shape=(len(keywords["prior"]),), **keywords)


def _initial_value(domain, space, side, steady, time_smoothing, rate, previous, **keywords):
    return ocp.InitialControl(domain, space, **keywords)


DISCRETIZATIONS = ("constant", "linear")
CONTROL_KINDS = {
    "source": ControlKind(_distributed, DISCRETIZATIONS, load=lambda at: -at.u[0]),
    "flux": ControlKind(_on_boundary, DISCRETIZATIONS, side="top", load=lambda at: -at.u[0]),
    "dirichlet": ControlKind(ocp.DirichletControl, side="right", sets_state="boundary"),
    "parameters": ControlKind(_parameters, entries=2, load=lambda at: -at.u[0] - at.u[1] * at.x[0] * at.x[1]),
    "robin": ControlKind(
        _on_boundary,
        DISCRETIZATIONS,
        side="top",
        load=lambda at: at.u[0] * at.y,
        is_coefficient=True,
        is_positive=True,
    ),
    "diffusion": ControlKind(
        _distributed,
        DISCRETIZATIONS,
        diffusion=lambda at: at.diffusivity * at.exp(at.u[0]),
        is_coefficient=True,
    ),
    "initial": ControlKind(_initial_value, sets_state="initial"),
}

PLAIN_DIFFUSION = Term(lambda at: at.diffusivity)

# Each is monotone in y, so that the state is unique. They vary in space, because neither a constant state
# nor the state's integral would feel a diffusion coefficient otherwise.
STATE_LOADS = {
    "linear": lambda at: at.reaction * (1 + at.x[0]) * at.y - at.heating * (1 + at.x[1]),
    "cubic": lambda at: at.reaction * (1 + at.x[0]) * at.y + at.cubic * at.y**3 - at.heating * (1 + at.x[1]),
}

OBJECTIVES = {
    "tracking": lambda at: (at.y - (1 + at.t) * at.target) ** 2 / 2,
    "double well": lambda at: ((at.y - at.t * at.target) ** 2 - 1) ** 2 / 4 + at.y**2 * at.target**2 / 20,
}

FINAL_TERM = Term(lambda at: at.final_weight * (at.y - at.target) ** 2 / 2)

# What may be bounded, as a function of a control's name. Any lower bound on the square is nonconvex.
INTEGRANDS = {
    "mean_state": lambda control: Term(lambda at: at.y),
    "mean_control": lambda control: Term(lambda at: sum(at.u), control),
    "squared_state": lambda control: Term(lambda at: at.y**2),
}


def target_values(amplitudes, x):
    """The target at points of shape (dim, n). Both sides interpolate it at the nodes."""
    shapes = [np.ones_like(x[0]), np.sin(4 * x[0]), x[-1], np.cos(5 * x[0] * x[1])]
    return np.asarray(amplitudes) @ shapes
