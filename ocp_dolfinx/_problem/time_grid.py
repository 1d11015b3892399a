"""The steps and the scheme of a problem with time."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral

import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._problem.controls import as_number
from ocp_dolfinx._problem.schemes import SCHEMES, Stage, Steps
from ocp_dolfinx._problem.timeline import Timeline
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._domain import Domain, MeshLike, as_domain

MAX_STEPS = 10**7
_SHORTEST_STEP = 1e-11  # Over the final time. Round-off would blur the ends of a shorter one.


class TimeGrid:
    """The steps from 0 to `end`, for the keyword `time` of a `Problem`.

    All arguments but the domain are attributes, which may be changed between solves. Uneven steps keep their
    proportions under another `end` or number of `steps`: twice the number halves each.

    Args:
        domain: A `Domain`, a DOLFINx mesh or a `MeshData`.
        end: The final time.
        steps: The number of equal steps. A control that varies in time is constant on each.
        times: In place of `end` and `steps`, the ends of uneven steps, rising from 0.
        scheme: "midpoint", which has order 2 and takes damped half steps at both ends; "crank-nicolson",
            the same without damping, for waves; "bdf2"; or "euler", the implicit Euler method.
        memory: The bytes that each rank may spend on the states of a sweep. Beyond that, states are
            computed again from checkpoints, and a result keeps fewer of them. All-at-once steps are taken
            only if the matrix of all time steps fits into it too.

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
        self,
        domain: MeshLike,
        end: float | None = None,
        steps: int | None = None,
        *,
        times: Sequence[float] | np.ndarray | None = None,
        scheme: str = "midpoint",
        memory: float = 1e9,
    ) -> None:
        self.domain: Domain = as_domain(domain)
        self.scheme, self.memory = scheme, memory
        self._given_times: np.ndarray | None = None
        if times is None and end is not None and steps is not None:
            self.end, self.steps = end, steps
        elif times is not None and end is None and steps is None:
            self.times = times
        else:
            raise InputError("a TimeGrid takes either end and steps, or times")
        check_grid(self)
        self.timeline = Timeline(self.domain.mesh)  # For the package, not for users.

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
        if (given := self._given_times) is None:
            return np.linspace(0, float(self.end), self.steps + 1)
        times = _resampled(given, self.steps) * (float(self.end) / given[-1])
        return np.append(times[:-1], float(self.end))

    @times.setter
    def times(self, times: Sequence[float] | np.ndarray) -> None:
        self._given_times = checked_times(times)
        self.end, self.steps = float(self._given_times[-1]), len(self._given_times) - 1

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
        return self.timeline.function(space, values)


def _resampled(times: np.ndarray, steps: int) -> np.ndarray:
    """The ends of so many steps, with the proportions of the given ones."""
    return np.interp(np.linspace(0, len(times) - 1, steps + 1), np.arange(len(times)), times)


def steps_of(grid: TimeGrid, count: int | None = None) -> Steps:
    """The grid's steps, or a `count` of them with the same proportions."""
    return Steps(_resampled(grid.times, grid.steps if count is None else count))


def stages_of(grid: TimeGrid) -> list[Stage]:
    """The stages of the grid's scheme in all its steps."""
    steps = steps_of(grid)
    return [stage for step in range(steps.count) for stage in SCHEMES[grid.scheme].stages(steps, step)]


def checked_times(given: Sequence[float] | np.ndarray) -> np.ndarray:
    """A copy of the ends of steps, if they are valid."""
    is_list = isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
    if not is_list or np.ndim(np.asarray(given, dtype=object)) != 1 or len(given) < 2:
        raise InputError(f"times must list the ends of the steps, such as [0, 10, 30], not {given!r}")
    times = np.array([as_number("each of the times", time) for time in given])
    if not np.isfinite(times).all():
        raise InputError("times must be finite")
    if times[0] != 0:
        raise InputError(f"times must begin with 0, the time of the initial value, not with {times[0]:g}")
    if (is_short := np.diff(times) <= _SHORTEST_STEP * np.abs(times).max()).any():
        first, second = times[int(is_short.argmax()) :][:2]
        raise InputError(
            f"times must rise by more than round-off, but {first:.15g} is followed by {second:.15g}"
        )
    return times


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
    if not isinstance(grid.scheme, str) or grid.scheme not in SCHEMES:
        raise InputError(f"unknown scheme {grid.scheme!r}; choose from {', '.join(SCHEMES)}")
