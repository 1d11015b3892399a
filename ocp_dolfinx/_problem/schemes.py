"""The time stepping schemes. Each is a rule for the stages of a step, from which all derivatives follow.

A stage has a value Y, and a result R that later stages build on. With earlier results R_j it solves

    Σ share_j (mass(R) - mass(R_j)) / span + F(Y) = 0,        R = extrapolation Y + (1 - extrapolation) R_1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_DAMPED_AT_START = 2  # The first steps of the midpoint scheme, which are each two Euler half steps.
_DAMPED_AT_END = 1  # The last steps, likewise.
_INSIDE = 16 * np.finfo(float).eps  # Over the final time. Data this near to a jump are those of one side.


class Stage(NamedTuple):
    """One solve within a `step`, with the data of a `time`.

    `past` pairs how many results back each R_j lies with its share. `weight` is the time that the stage
    stands for in the objective, and its adjoint belongs to the time `lag` earlier than its own.
    """

    step: int
    time: float
    span: float
    weight: float
    past: tuple[tuple[int, float], ...] = ((1, 1.0),)
    extrapolation: int = 1
    lag: float = 0.0

    @property
    def length(self) -> float:
        """The factor of its equation in the Lagrangian, which makes its adjoint as large as the true one."""
        return self.weight or self.span

    @property
    def reach(self) -> float:
        """The time from the mean of the earlier results to its value."""
        return self.span / self.extrapolation


class Steps:
    """The `ends` of the steps, from zero on. `lengths` that differ by round-off alone are made equal."""

    def __init__(self, ends: np.ndarray) -> None:
        self.ends, self.end, self.count = ends, float(ends[-1]), len(ends) - 1
        self.middles = (ends[:-1] + ends[1:]) / 2
        distinct, places = np.unique(np.diff(ends), return_inverse=True)
        groups = np.cumsum(np.diff(distinct, prepend=distinct[0]) > _INSIDE * self.end)[places]
        self.lengths = (np.bincount(groups, np.diff(ends)) / np.bincount(groups))[groups]

    def halved(self) -> "Steps":
        return Steps(np.append(np.column_stack([self.ends[:-1], self.middles]).ravel(), self.end))

    def just_after_start(self, step: int) -> float:
        return float(self.ends[step] + _INSIDE * self.end)

    def just_before_end(self, step: int) -> float:
        return float(self.ends[step + 1] - _INSIDE * self.end)


class Scheme(NamedTuple):
    """`stages` gives those of one step. The next step starts from the result of the last."""

    order: int
    stages: Callable[[Steps, int], list[Stage]]
    is_piecewise_constant: bool = False
    has_midpoint_stages: bool = False


def _euler(steps: Steps, step: int) -> list[Stage]:
    length = float(steps.lengths[step])
    return [Stage(step, float(steps.ends[step + 1]), length, length)]


def _bdf2(steps: Steps, step: int) -> list[Stage]:
    """The derivative of the parabola through three results, after one Euler step."""
    (euler,) = _euler(steps, step)
    if not step:
        return [euler]
    ratio = float(steps.lengths[step] / steps.lengths[step - 1])
    older = ratio**2 / (1 + 2 * ratio)
    return [
        euler._replace(span=euler.span * (1 + ratio) / (1 + 2 * ratio), past=((1, 1 + older), (2, -older)))
    ]


def _crank_nicolson(steps: Steps, step: int) -> list[Stage]:
    length = float(steps.lengths[step])
    return [Stage(step, float(steps.middles[step]), length, length, extrapolation=2)]


def _damped_midpoint(steps: Steps, step: int) -> list[Stage]:
    """Rannacher's half steps damp rough initial data at the start, and a rough final target at the end."""
    if _DAMPED_AT_START <= step < steps.count - _DAMPED_AT_END:
        return _crank_nicolson(steps, step)
    half, times = float(steps.lengths[step]) / 2, (float(steps.middles[step]), steps.just_before_end(step))
    return [Stage(step, time, half, half, lag=half) for time in times]


SCHEMES = {
    "midpoint": Scheme(2, _damped_midpoint, has_midpoint_stages=True),
    "euler": Scheme(1, _euler, is_piecewise_constant=True),
    "bdf2": Scheme(2, _bdf2),
    "crank-nicolson": Scheme(2, _crank_nicolson, has_midpoint_stages=True),
}
