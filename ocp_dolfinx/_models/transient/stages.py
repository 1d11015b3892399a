"""The time stepping scheme, as a sequence of stages with one and the same matrix.

A stage solves `mass (Y - y) / rate_step + F(Y) = 0` for its value Y, from the last state y. An Euler stage
goes on with Y. A midpoint stage has Y in its middle, and goes on with 2 Y - y. Rannacher's Euler half steps
at the start damp rough initial data, and those at the end do so for the adjoint.
"""

from dataclasses import dataclass

import numpy as np

_DAMPED_AT_START = 2  # The first steps, which are each two Euler half steps.
_DAMPED_AT_END = 1  # The last steps, likewise.
_ROUND_OFF = 1e-12  # A time within this share of the final time after a step's end belongs to that step.


@dataclass(frozen=True)
class Stages:
    """The stages of a time grid. The arrays have an entry for each stage.

    Attributes:
        steps: The step that it belongs to.
        times: The time of its value.
        lengths: Its share of the time, which is its weight in the objective.
        rate_step: The time from the last state to its value.
    """

    end: float
    count_steps: int
    is_piecewise_constant: bool
    steps: np.ndarray
    times: np.ndarray
    lengths: np.ndarray
    rate_step: float

    @staticmethod
    def of(end: float, count: int, scheme: str) -> "Stages":
        """The stages of `count` equal steps up to the time `end`."""
        numbers, step = np.arange(count), end / count
        if scheme == "euler":
            return Stages(end, count, True, numbers, (numbers + 1) * step, np.full(count, step), step)
        is_halved = (numbers < _DAMPED_AT_START) | (numbers >= count - _DAMPED_AT_END)
        steps = np.repeat(numbers, 1 + is_halved)
        halves = np.where(is_halved[steps], 1, 2)
        times = (np.cumsum(halves) - halves + 1) * (step / 2)
        return Stages(end, count, False, steps, times, halves * (step / 2), step / 2)

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def step_length(self) -> float:
        return self.end / self.count_steps

    @property
    def grid(self) -> np.ndarray:
        return np.linspace(0, self.end, self.count_steps + 1)

    @property
    def middles(self) -> np.ndarray:
        """The midpoints of the steps."""
        return (np.arange(self.count_steps) + 0.5) * self.step_length

    @property
    def adjoint_times(self) -> np.ndarray:
        """The adjoint of a stage belongs to the time `rate_step` before its end."""
        return np.cumsum(self.lengths) - self.rate_step

    def extrapolation(self, stage: int) -> float:
        """The factor a in the next state `a Y + (1 - a) y`."""
        return round(float(self.lengths[stage]) / self.rate_step)

    def interpolation(self, times: np.ndarray, of_adjoint: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Two stages for each time and their weights, both of shape (n, 2)."""
        if self.is_piecewise_constant:
            stages = step_at(self.grid, times)
            return np.column_stack([stages, stages]), np.tile([1.0, 0.0], (len(stages), 1))
        return linear_interpolation(self.adjoint_times if of_adjoint else self.times, times)


def step_at(grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The step that each time lies in. Each step holds its end, and the first its start too."""
    return np.clip(np.searchsorted(grid, times - _ROUND_OFF * grid[-1]) - 1, 0, len(grid) - 2)


def linear_interpolation(nodes: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two nodes for each time and their weights. Beyond the nodes it extrapolates."""
    left = np.clip(np.searchsorted(nodes, times) - 1, 0, max(len(nodes) - 2, 0))
    right = np.minimum(left + 1, len(nodes) - 1)
    share = (times - nodes[left]) / np.where(right > left, nodes[right] - nodes[left], np.inf)
    return np.column_stack([left, right]), np.column_stack([1 - share, share])
