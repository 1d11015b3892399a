"""The range of the state over time."""

import numpy as np

from ocp_dolfinx._fem.embedding import Embedding
from ocp_dolfinx._interfaces import Vector


class Extremes:
    """The `lows` and `highs` of each of this rank's dofs, from the `first` state on."""

    def __init__(self, states: Embedding, first: Vector) -> None:
        self._states, dofs = states, states.dofs(first)
        self.lows, self.highs = dofs.copy(), dofs.copy()

    def add(self, state: Vector) -> None:
        dofs = self._states.dofs(state)
        np.minimum(self.lows, dofs, out=self.lows)
        np.maximum(self.highs, dofs, out=self.highs)
