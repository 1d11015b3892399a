"""Functions of time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ocp_dolfinx._models.transient.stages import linear_interpolation, step_at
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.blocks import State, as_shown, set_own_values

_SAME_TIME = 1e-9  # Times that differ by less than this share of the final one count as equal.


@dataclass(frozen=True, eq=False)
class Series:
    """A function, or parameters, at several times.

    `series[k]` is that at `times[k]`, and `series(t)` that at any time. Both are collective, and give a new
    `fem.Function`, for a list of states a list, or for parameters an array.

    Attributes:
        times: In ascending order. For a series that is constant on each step, the middles of the steps.
        values: A row for each time: the rank's own dofs, or the parameters, which all ranks hold.
        end: The final time of the problem.
        is_piecewise_constant: Whether it is constant on each step. If not, it is linear between the times.
        is_complete: False if it lacks some steps, because the grid's `memory` was short.

    Example:
        >>> ramp = ocp.Series(np.array([0.0, 2.0]), np.array([1.0, 5.0]), end=2.0)
        >>> float(ramp(0.5)), len(ramp)
        (2.0, 2)
    """

    times: np.ndarray
    values: np.ndarray
    end: float
    is_piecewise_constant: bool = False
    _template: fem.Function | None = None  # Of the right space and name; None for parameters.
    _exact: Callable[[float], np.ndarray] | None = None  # The row of any time, where it is known better.
    is_complete: bool = True

    def __post_init__(self) -> None:
        for name in ("times", "values"):  # They may be given as lists.
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=float))
        if (
            self.times.ndim != 1
            or self.values.shape[:1] != self.times.shape
            or (np.diff(self.times) <= 0).any()
        ):
            raise InputError("a Series needs rising times, and a row of values for each")

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> State | np.ndarray:
        return self._shown(self.values[index])

    def __call__(self, time: float) -> State | np.ndarray:
        if np.size(time) != 1:
            raise InputError(
                "a Series is a function of one time, and not of points: pass series(t) or series[-1] for it"
            )
        if not -_SAME_TIME * self.end <= time <= (1 + _SAME_TIME) * self.end:
            raise InputError(f"the time {time:g} is not in [0, {self.end:g}]")
        time = float(time)
        return self._shown(interpolated_row(self, time) if self._exact is None else self._exact(time))

    def _shown(self, row: np.ndarray) -> State | np.ndarray:
        if self._template is None:
            return np.array(row)
        function = self._template.copy()
        function.name = self._template.name
        set_own_values(function, row)
        return as_shown(function)


class NamedSeries(dict[str, Series]):
    """The series of a result, which says what it has if a name is missing."""

    def __missing__(self, name: str) -> Series:
        known = f"only {', '.join(self)}" if self else "none: only a converged result with time has them"
        raise KeyError(f"there is no series {name!r}; this result has {known}")


def interpolated_row(series: Series, time: float) -> np.ndarray:
    """The row of any time, from the stored ones."""
    if series.is_piecewise_constant:
        return series.values[step_at(knots_of(series), np.array([time]))[0]]
    rows, weights = linear_interpolation(series.times, np.array([time]))
    return np.tensordot(weights[0], series.values[rows[0]], 1)


def knots_of(series: Series) -> np.ndarray:
    """The times between which a series is constant or linear."""
    if not series.is_piecewise_constant:
        return series.times
    # Each middle mirrors the start of its step into the end.
    signs = (-1.0) ** np.arange(len(series))
    ends = np.append(0, 2 * signs * np.cumsum(signs * series.times))
    even = np.linspace(0, series.end, len(series) + 1)
    are_middles = (np.diff(ends) > 0).all() and abs(ends[-1] - series.end) <= _SAME_TIME * series.end
    return ends if are_middles and np.abs(ends - even).max() > _SAME_TIME * series.end else even


def template_of(series: Series) -> fem.Function | None:
    """A function of the space and name that a series has; None for parameters."""
    return series._template
