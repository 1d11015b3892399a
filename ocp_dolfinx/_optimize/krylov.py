"""The Newton system `(cost + H D) dz = -N`, with H the Hessian and D the derivative of the projection.

The operator is self-adjoint in the product `(a, D b)` of L², which sees the inactive set alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp_dolfinx._interfaces import ControlSet

Operator = Callable[[np.ndarray], np.ndarray]

_STEP_ERROR = 0.1  # The bound on a step's relative error at which CG may stop.
_KEPT_NUMBERS = 2e7  # The most floats that kept vectors may take on each rank: 160 MB.
_ALWAYS_KEPT_NUMBERS = 1e6  # This many may be kept whatever the memory limit.
_BREAKDOWN = 1e-8  # A search direction below this share of the residual is round-off.
# In exact CG the slope equals ‖r‖². Below this share of it, the residual is projected again.
_REPROJECT_BELOW = 0.9
_RESTART_BELOW = 0.1  # Below this share, CG restarts.
_LANCZOS_BREAKDOWN = 1e-12  # A Lanczos vector below this share of the largest Ritz value is round-off.


def vectors_in_memory(control: ControlSet, memory: float = np.inf) -> int:
    """How many pairs of control vectors a method may keep, if it should stay within `memory` bytes."""
    numbers = min(max(memory / 8, _ALWAYS_KEPT_NUMBERS), _KEPT_NUMBERS)
    return max(2, int(numbers * control.sum(1) / (2 * control.size)))


@dataclass(frozen=True)
class NewtonSystem:
    """For CG alone, a `preconditioner` may take the place of D. It must see the same inactive set."""

    cost: float
    hessian: Operator
    derivative: Operator
    control: ControlSet
    preconditioner: Operator | None = None
    memory: float = np.inf  # The bytes that CG's directions may take on each rank.

    def apply(self, direction: np.ndarray) -> np.ndarray:
        return self.cost * direction + self.hessian(self.derivative(direction))

    def products(self, rows: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
        """`(row, D values)` for each row, in one reduction."""
        weighted = self.control.mass(self.derivative(values))
        return self.control.sum(np.array([row @ weighted for row in rows]))

    def norm(self, values: np.ndarray) -> float:
        return max(float(self.products([values], values)[0]), 0.0) ** 0.5


@dataclass(frozen=True)
class Direction:
    """`downhill` is a direction of unit length with the negative `curvature`, if one was met."""

    step: np.ndarray
    iterations: int
    downhill: np.ndarray | None = None
    curvature: float = 0.0


def _combined(factors: np.ndarray, vectors: Sequence[np.ndarray]) -> Any:
    return sum(factor * vector for factor, vector in zip(factors, vectors, strict=True))


def conjugate_gradients(
    system: NewtonSystem, load: np.ndarray, reduction: float, enough: float, limit: int
) -> Direction:
    """Reduce the residual by `reduction` and further until the step is accurate, or else by `enough`.

    Directions are made conjugate to all that fit in memory. The short recurrence loses this
    quickly on a Hessian with fast decaying eigenvalues and inexact solves, and takes many times longer.
    """
    control, metric = system.control, system.preconditioner or system.derivative

    def products(rows: Sequence[np.ndarray], weighted: np.ndarray) -> np.ndarray:
        return control.sum(np.array([row @ weighted for row in rows]))

    def norm(pair: np.ndarray) -> float:
        return max(control.inner(*pair), 0.0) ** 0.5

    # D may be a sparse solve. So vectors are paired with their images under it, and only residuals need it.
    step, residual = np.zeros((2, len(load))), np.array([load, metric(load)])
    size = first = norm(residual)
    memory = max(2, 2 * vectors_in_memory(control, system.memory) // 3)
    searches: list[np.ndarray] = []
    images: list[np.ndarray] = []
    iterations = 0
    while size > enough * first and iterations < limit:
        # The step's error is at most the residual over the cost, which matters if that is small.
        if size <= reduction * first and size <= _STEP_ERROR * system.cost * norm(step):
            break
        search = residual - _combined(products(images, control.mass(residual[1])), searches)
        image = system.cost * search[0] + system.hessian(search[1])
        iterations += 1
        curvature, slope = products([image, residual[0]], control.mass(search[1]))
        if curvature <= 0:
            length = norm(search)
            if length <= _BREAKDOWN * size:  # Earlier directions span the inactive set.
                break
            return Direction(step[0], iterations, search[1] / length, curvature / length**2)
        step, left = step + slope / curvature * search, residual[0] - slope / curvature * image
        searches[memory - 1 :], images[memory - 1 :] = [search / curvature**0.5], [image / curvature**0.5]
        if slope < _REPROJECT_BELOW * size**2:
            # Inexact solves have left a part of the residual in the old directions.
            lengths = products([pair[1] for pair in searches], control.mass(left))
            step, left = step + _combined(lengths, searches), left - _combined(lengths, images)
        if slope < _RESTART_BELOW * size**2:  # Conjugacy is lost: restart.
            searches, images = [], []
        residual = np.array([left, metric(left)])
        size = norm(residual)
    # On the active set the equation is explicit.
    return Direction(step[0] + (residual[0] - system.derivative(residual[0])) / system.cost, iterations)


def smallest_eigenvalue(system: NewtonSystem, seed: np.ndarray, tolerance: float, limit: int) -> float:
    """The smallest eigenvalue, from above, by Lanczos's method. Infinite if nothing is inactive."""
    basis: list[np.ndarray] = []
    projected = np.zeros((limit + 1, limit))
    vector, size, lowest = seed, system.norm(seed), np.inf
    for k in range(limit if size else 0):
        basis.append(vector / size)
        vector = system.apply(basis[-1])
        for _ in range(2):  # Orthogonalizing twice keeps round-off out of the small eigenvalues.
            overlaps = system.products(basis, vector)
            projected[: k + 1, k] += overlaps
            vector = vector - _combined(overlaps, basis)
        size = system.norm(vector)
        values, vectors = np.linalg.eigh(projected[: k + 1, : k + 1], UPLO="U")
        lowest = values[0]
        if (
            size * abs(vectors[-1, 0]) <= tolerance * abs(lowest)
            or size <= _LANCZOS_BREAKDOWN * np.abs(values).max()
        ):
            break
    return float(lowest)
