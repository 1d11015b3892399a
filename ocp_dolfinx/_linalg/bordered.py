"""The optimality system of a state with free constants."""

from collections.abc import Sequence

import numpy as np

from ocp_dolfinx._linalg.block_system import Block, BlockSystem
from ocp_dolfinx._linalg.linear import LinearSolver
from ocp_dolfinx._linalg.plan import Method

_STATE, _ADJOINT = range(2)


class BorderedSystem(BlockSystem):
    """Its first two blocks are a state and an adjoint, whose free constants have the mean zero.

    The two conditions would be dense rows, which slow a sparse factorization. So the state operator is
    pinned at one dof, and the Woodbury formula removes the pin and adds the border. That takes four more
    solves for each free constant after a factorization.
    """

    def __init__(self, solver: LinearSolver, sizes: Sequence[int], method: Method) -> None:
        super().__init__(solver.structure.fields.comm, sizes, method)
        self._constants = solver.constants

    def set_up(self, blocks: Sequence[Block], scales: Sequence[np.ndarray], fixed: np.ndarray) -> None:
        constants = self._constants
        if not constants:
            return super().set_up(blocks, scales, fixed)
        pins = {field: constants.pin(field) for field in constants.weights}
        pinning = sum(pins.values()) / (scales[_STATE] * scales[_ADJOINT])
        super().set_up([*blocks, Block(_ADJOINT, _STATE, pinning)], scales, fixed)

        vectors = [vector for field, pin in pins.items() for vector in (constants.weights[field], pin)]
        self._border = np.array(
            [self._column(block, vector, scales[block]) for vector in vectors for block in (_STATE, _ADJOINT)]
        )
        self._responses = np.array([self._solve_pinned(column) for column in self._border])
        # Of each field's four columns the last two are its pins, which the pinning couples by one.
        coupling = np.kron(np.eye(len(pins)), np.kron([[0, 0], [0, 1]], [[0, 1], [1, 0]]))
        self._capacitance = self._comm.allreduce(self._border @ self._responses.T) - coupling

    def _column(self, block: int, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """A vector of one block as one of all, with length one in the scaled system."""
        length = self._comm.allreduce(float(np.sum((scale * vector) ** 2))) ** 0.5
        parts = [vector / length if other == block else np.zeros(n) for other, n in enumerate(self._sizes)]
        return np.concatenate(parts)

    def _solve_pinned(self, load: np.ndarray) -> np.ndarray:
        return np.concatenate(super().solve([load]))

    def solve(self, loads: Sequence[np.ndarray], accuracy: float = 0.0) -> list[np.ndarray]:
        if not self._constants:
            return super().solve(loads)
        balanced = [*map(self._constants.balanced, loads[:2]), *loads[2:]]
        solution = self._solve_pinned(np.concatenate(balanced))
        factors = np.linalg.solve(self._capacitance, self._comm.allreduce(self._border @ solution))
        return np.split(solution - factors @ self._responses, np.cumsum(self._sizes)[:-1])
