"""The series of states and adjoints that a result keeps."""

import numpy as np

from ocp_dolfinx._driver.series import Series
from ocp_dolfinx._driver.transient.discrete import TransientProblem
from ocp_dolfinx._interfaces import Vector


class Recorder:
    """Interpolates the values of the stages to the ends of the steps, as many as the memory holds.

    Unlike the states between them, these values meet the algebraic equations, and never oscillate.
    """

    def __init__(self, discrete: TransientProblem, name: str, first: Vector | None = None) -> None:
        self._discrete, self._name, stages, model = discrete, name, discrete.stages, discrete.model
        count = stages.count_steps + 1 if model.checkpoints is None else max(model.vectors // 4, 2)
        self._times = stages.grid[np.unique(np.linspace(0, stages.count_steps, count).round().astype(int))]
        self._stages, self._weights = stages.interpolation(self._times, of_adjoint=name == "adjoint")
        self._rows = np.zeros((len(self._times), discrete.assembler.size))
        self._low, self._high = np.inf, -np.inf
        if first is not None:
            self._rows[0], self._weights[0] = first, 0
            self.add(-1, first)

    def add(self, stage: int, values: Vector) -> None:
        for row, side in zip(*np.nonzero(self._stages == stage), strict=True):
            self._rows[row] += self._weights[row, side] * values
        self._low, self._high = values.min(initial=self._low), values.max(initial=self._high)

    def series(self) -> Series:
        assembler = self._discrete.assembler
        return Series(
            self._times,
            self._rows,
            self._discrete.stages.end,
            _template=assembler.function(self._rows[0], self._name),
            is_complete=len(self._times) > self._discrete.stages.count_steps,
        )

    def range(self) -> tuple[float, float]:
        comm = self._discrete.assembler.comm
        return comm.allreduce(float(self._low), op=min), comm.allreduce(float(self._high), op=max)
