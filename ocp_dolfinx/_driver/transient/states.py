"""The series of states and adjoints that a result keeps."""

from typing import Any

import numpy as np

from ocp_dolfinx._driver.ranges import range_entries
from ocp_dolfinx._driver.series import Series
from ocp_dolfinx._driver.transient.discrete import TransientProblem
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._models.transient.extremes import Extremes
from ocp_dolfinx._models.transient.stage_equation import History


class _Rows:
    """Values at the `kept` ends of steps: as many as the memory holds."""

    def __init__(self, discrete: TransientProblem) -> None:
        self._discrete, steps, model = discrete, discrete.steps, discrete.model
        count = steps.count + 1 if model.checkpoints is None else max(model.vectors // 4, 2)
        self.kept = np.unique(np.linspace(0, steps.count, count).round().astype(int))
        self.rows = np.zeros((len(self.kept), discrete.assembler.size))

    def series(self, name: str) -> Series:
        steps, template = self._discrete.steps, self._discrete.assembler.function(self.rows[0], name)
        is_complete = len(self.kept) > steps.count
        return Series(
            steps.ends[self.kept],
            self._discrete.assembler.states.rows_of_dofs(self.rows),
            steps.end,
            _template=template,
            is_complete=is_complete,
        )


class StateRecorder(_Rows):
    """The states at a `control`, and their range. It closes the steps that the sweeps have left open."""

    def __init__(self, discrete: TransientProblem, control: Vector, accuracy: float) -> None:
        super().__init__(discrete)
        self.control, self.accuracy = control, accuracy
        self.rows[0] = initial = discrete.model.initial.at(control)
        self._extremes = Extremes(discrete.assembler.states, initial)

    def add(self, index: int, history: History) -> None:
        """Take in a stage, with its result followed by the history before."""
        model, stages = self._discrete.model, self._discrete.stages
        if stages.last[step := stages[index].step] == index:
            self._keep(step + 1, model.closed(self.control, self.accuracy, stages.postponed[step], history))

    def _keep(self, end: int, state: Vector) -> None:
        if self.kept[row := np.searchsorted(self.kept, end)] == end:
            self.rows[row] = state
        self._extremes.add(state)

    def ranges(self) -> dict[str, Any]:
        """Those fields of a `Result`, over all times."""
        return range_entries(self._discrete.problem.y, self._extremes.lows, self._extremes.highs)


class AdjointRecorder(_Rows):
    """Interpolates the adjoints of the stages to the ends of the steps."""

    def __init__(self, discrete: TransientProblem) -> None:
        super().__init__(discrete)
        self._stages, self._weights = discrete.stages.adjoint_interpolation(discrete.steps.ends[self.kept])

    def add(self, index: int, adjoint: Vector) -> None:
        for row, side in zip(*np.nonzero(self._stages == index), strict=True):
            self.rows[row] += self._weights[row, side] * adjoint
