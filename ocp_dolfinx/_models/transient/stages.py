"""The stages of all steps of a grid, with those that close a step.

The result of a midpoint stage misses algebraic equations, and rings after a jump of the Dirichlet values. The
state that a step shows then comes from *closing* stages, which have the same matrix, no weight in the
objective, and no effect on later steps:

- An Euler half step from the middle to the end. It keeps order 2, as its error is not handed on.
- If a pressure must follow moving data, one more to the start, and a third that takes the derivative of the
  parabola through these three states.
"""

from collections.abc import Container
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ocp_dolfinx._problem.schemes import Scheme, Stage, Steps

_TIME_SLACK = 1e-12  # A time within this share of the final time after a step's end belongs to that step.


class Closing(IntEnum):
    """What it takes to know the state at the end of a step, unless the last stage lies there."""

    NOTHING = 0
    HALF_STEP = 1
    PARABOLA = 2


@dataclass(frozen=True)
class Stages:
    """A `scheme` on its `steps`, as the sequence `solved` of all stages that each sweep takes.

    Attributes:
        last: For each step the index of its last stage there.
        postponed: For each step its closing stages, if they are left to those who want its state.
        depth: The number of latest results that a stage may read.
        width: The most of them that one stage does read.
    """

    scheme: Scheme
    steps: Steps
    closing: Closing
    solved: list[Stage]
    last: list[int]
    postponed: list[list[Stage]]
    depth: int
    width: int

    @staticmethod
    def of(scheme: Scheme, steps: Steps, closing: Closing, closed: Container[int] = ()) -> "Stages":
        """Each sweep closes the steps in `closed`."""
        solved: list[Stage] = []
        last, postponed, results, depth = [], [], [-1], 1  # The indices of the scheme's own results.
        for step in range(steps.count):
            own = scheme.stages(steps, step)
            for stage in own:
                past = tuple((len(solved) - results[-back], share) for back, share in stage.past)
                results.append(len(solved))
                solved.append(stage._replace(past=past))
            closings = _closings(steps, own, len(solved) - results[-len(own) - 1], closing)
            # Whoever closes a step later has its last result besides those before.
            depth = max(
                [depth, *(back - k - 1 for k, stage in enumerate(closings) for back, _ in stage.past)]
            )
            solved += closings if step in closed else []
            postponed.append([] if step in closed else closings)
            last.append(len(solved) - 1)
        depth = max(depth, *(back for stage in solved for back, _ in stage.past))
        width = max(len(stage.past) for stages in (solved, *postponed) for stage in stages)
        return Stages(scheme, steps, closing, solved, last, postponed, depth, width)

    def __len__(self) -> int:
        return len(self.solved)

    def __getitem__(self, index: int) -> Stage:
        return self.solved[index]

    def end_of(self, index: int) -> int | None:
        """The number of the step's end at which this stage's result is the state, if there is one."""
        step = self[index].step
        return step + 1 if self.last[step] == index and not self.postponed[step] else None

    def adjoint_interpolation(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two stages for each time, and the weights of their adjoints, both of shape (n, 2)."""
        weighted = np.flatnonzero([stage.weight for stage in self.solved])
        if self.scheme.is_piecewise_constant:
            around, weights = _constant_on_steps(self.steps, times)
        else:
            nodes = np.array([stage.time - stage.lag for stage in self.solved])
            around, weights = linear_interpolation(nodes[weighted], times)
        return weighted[around], weights


def _closings(steps: Steps, own: list[Stage], start: int, closing: Closing) -> list[Stage]:
    """The closing stages of a step with its `own` stages, whose start lies so many results back."""
    step, is_at_end = own[-1].step, own[-1].extrapolation == 1
    if closing is Closing.NOTHING:
        return []
    stages: list[Stage] = []
    half, end = float(steps.lengths[step]) / 2, steps.just_before_end(step)

    def add(time: float, *terms: tuple[float, dict[int, float]]) -> dict[int, float]:
        """A half step from a sum of states. Each is given by the shares of results, and so is the new one."""
        backs = sorted({back for _, state in terms for back in state})
        shares = (sum(factor * state.get(back, 0) for factor, state in terms) for back in backs)
        past = tuple((back + len(stages), share) for back, share in zip(backs, shares, strict=True))
        stages.append(Stage(step, time, half, 0.0, past))
        return {1 - len(stages): 1.0}

    middle = {2: 1.0} if is_at_end else {start: 0.5, 1: 0.5}
    at_end = {1: 1.0} if is_at_end else add(end, (1, middle))
    if closing is Closing.PARABOLA:
        at_start = add(steps.just_after_start(step), (2, {start: 1.0}), (-1, middle))
        add(end, (2, middle), (-0.5, at_start), (-0.5, at_end))
    return stages


def state_interpolation(scheme: Scheme, steps: Steps, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two ends of steps for each time and their weights, both of shape (n, 2). End 0 is the initial state."""
    if not scheme.is_piecewise_constant:
        return linear_interpolation(steps.ends, times)
    around, weights = _constant_on_steps(steps, times)
    return (around + 1) * (times > 0)[:, None], weights


def _constant_on_steps(steps: Steps, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = step_at(steps.ends, times)
    return np.column_stack([found, found]), np.tile([1.0, 0.0], (len(found), 1))


def step_at(grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The step that each time lies in. Each step holds its end, and the first its start too."""
    return np.clip(np.searchsorted(grid, times - _TIME_SLACK * grid[-1]) - 1, 0, len(grid) - 2)


def linear_interpolation(nodes: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two nodes for each time and their weights. Beyond the nodes it extrapolates."""
    left = np.clip(np.searchsorted(nodes, times) - 1, 0, max(len(nodes) - 2, 0))
    right = np.minimum(left + 1, len(nodes) - 1)
    share = (times - nodes[left]) / np.where(right > left, nodes[right] - nodes[left], np.inf)
    return np.column_stack([left, right]), np.column_stack([1 - share, share])
