"""The time of a problem: its grid, the `t` of the forms, and functions that follow it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from ocp_dolfinx._pointwise.interpolation import interpolate
from ocp_dolfinx._problem.controls import as_number
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx.mesh._domain import Domain, MeshLike, as_domain

SCHEMES = ("midpoint", "euler")
MAX_STEPS = 10**7


@dataclass(frozen=True)
class _InPlace:
    """Stands for the values of a function that `fill` brings to the present `t`."""

    fill: Callable[[], None]


class Timeline:
    """The constant `t`, and the `followers`: the functions that follow it, each with its values."""

    def __init__(self, t: fem.Constant) -> None:
        self.t = t
        self.followers: dict[fem.Function, Any] = {}

    def follow(self, function: fem.Function, fill: Callable[[], None]) -> None:
        """Like `TimeGrid.function`, for one of which only a few dofs count."""
        self.followers[function] = _InPlace(fill)

    def update(self, function: fem.Function) -> None:
        values, now = self.followers[function], float(self.t.value)
        if isinstance(values, _InPlace):
            return values.fill()
        is_python = callable(values) and not isinstance(values, ufl.core.expr.Expr)
        interpolate(function, (lambda x: values(x, now)) if is_python else values, "a function of time")

    def set(self, time: float, followers: Sequence[fem.Function]) -> None:
        self.t.value = time
        for function in followers:
            self.update(function)

    @contextmanager
    def restored(self) -> Iterator[None]:
        before = float(self.t.value)
        yield
        self.set(before, list(self.followers))

    def held_by(self, data: Any) -> list[fem.Constant | fem.Function]:
        """`t` and the functions that follow it, as far as a form, an expression or a condition reads them."""
        own = [self.t, *self.followers]
        if isinstance(data, list | tuple):
            return list(dict.fromkeys(holder for part in data for holder in self.held_by(part)))
        if isinstance(data, fem.DirichletBC):
            found = [holder for holder in own if same(holder, data.g)]
        elif isinstance(data, ufl.Form | ufl.core.expr.Expr):
            held = extract_type(data, (fem.Constant, fem.Function))
            found = [holder for holder in own if holder in held]
        else:
            return []
        inner = [self.held_by(self.followers[holder]) for holder in found if holder is not self.t]
        return [
            holder for holder in own if any(holder is other for part in (found, *inner) for other in part)
        ]

    def show(self, time: float, data: Any) -> None:
        """Bring what the data read to a time."""
        self.set(time, [holder for holder in self.held_by(data) if holder is not self.t])


class TimeGrid:
    """Equal steps from 0 to `end`, for the keyword `time` of a `Problem`.

    Args:
        domain: A `Domain`, a DOLFINx mesh or a `MeshData`.
        end: The final time.
        steps: The number of steps. A control that varies in time is constant on each.
        scheme: "midpoint", which has order 2 and takes damped half steps at both ends, or "euler", which is
            the implicit Euler method, dG(0).
        memory: The bytes that each rank may spend on the states of a sweep. Beyond that, states are
            computed again from checkpoints, and a result keeps fewer of them.

    Attributes:
        t: The time, a `fem.Constant` for use in forms, bounds, priors and Dirichlet conditions.

    Raises:
        InputError: A value is not valid.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> time = ocp.TimeGrid(domain, end=60.0, steps=30)
        >>> ambient = 293 + 5 * ufl.sin(time.t / 10)
    """

    def __init__(
        self, domain: MeshLike, end: float, steps: int, *, scheme: str = "midpoint", memory: float = 1e9
    ) -> None:
        self.domain: Domain = as_domain(domain)
        self.end, self.steps, self.scheme, self.memory = end, steps, scheme, memory
        self.timeline = Timeline(fem.Constant(self.domain.mesh, 0.0))  # For the package, not for users.
        check_grid(self)

    @property
    def t(self) -> fem.Constant:
        """The time, for use in forms."""
        return self.timeline.t

    @t.setter
    def t(self, constant: fem.Constant) -> None:
        self.timeline.t = constant

    @property
    def times(self) -> np.ndarray:
        """The `steps + 1` ends of the steps."""
        return np.linspace(0, float(self.end), self.steps + 1)

    def function(
        self,
        space: fem.FunctionSpace,
        values: ufl.core.expr.Expr | Callable[[np.ndarray, float], np.ndarray],
    ) -> fem.Function:
        """A function that follows the time, for a Dirichlet condition or as data in a form. Collective.

        Args:
            space: Its space.
            values: A UFL expression that may hold `t`, or a function of points of shape (3, n) and the time.

        Returns:
            The interpolant, which a solve makes anew for each time.
        """
        function = fem.Function(space)
        self.timeline.followers[function] = values
        self.timeline.update(function)
        return function


def check_grid(grid: TimeGrid) -> None:
    """Refuse values that are not valid. A user may set them anew between solves."""
    for name in ("end", "memory"):
        if not 0 < as_number(name, getattr(grid, name)) < math.inf:
            raise InputError(f"{name} must be positive and finite, not {getattr(grid, name)!r}")
    if (
        isinstance(grid.steps, bool)
        or not isinstance(grid.steps, Integral)
        or not 0 < grid.steps <= MAX_STEPS
    ):
        raise InputError(f"steps must be a whole number from 1 to {MAX_STEPS:,}, not {grid.steps!r}")
    if grid.scheme not in SCHEMES:
        raise InputError(f"unknown scheme {grid.scheme!r}; choose from {', '.join(SCHEMES)}")
