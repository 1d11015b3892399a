"""The Newton system `(cost + H D) dz = -N`, with H the Hessian and D the derivative of the projection.

The operator is self-adjoint in the product `(a, D b)` of L², which sees the inactive set alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]
Product = Callable[[np.ndarray, np.ndarray], float]

_STEP_ERROR = 0.1


@dataclass(frozen=True)
class NewtonSystem:
    cost: float
    hessian: Operator
    derivative: Operator
    inner: Product

    def apply(self, direction: np.ndarray) -> np.ndarray:
        return self.cost * direction + self.hessian(self.derivative(direction))

    def norm(self, values: np.ndarray) -> float:
        return max(self.inner(values, self.derivative(values)), 0.0) ** 0.5


@dataclass(frozen=True)
class Direction:
    """`downhill` is a direction of negative curvature and unit length, if one was met."""

    step: np.ndarray
    iterations: int
    downhill: np.ndarray | None = None


def conjugate_gradients(
    system: NewtonSystem, load: np.ndarray, reduction: float, enough: float, limit: int
) -> Direction:
    """Reduce the residual by `reduction` and further until the step is accurate, or else by `enough`."""
    step, residual, search = np.zeros_like(load), load, load
    size = first = system.norm(load)
    iterations = 0
    while size > enough * first and iterations < limit:
        # The step's error is at most the residual over the cost, which matters if that is small.
        if size <= reduction * first and size <= _STEP_ERROR * system.cost * system.norm(step):
            break
        image = system.apply(search)
        iterations += 1
        curvature = system.inner(system.derivative(search), image)
        if curvature <= 0:
            return Direction(step, iterations, system.derivative(search) / system.norm(search))
        length = size**2 / curvature
        step, residual = step + length * search, residual - length * image
        size, previous = system.norm(residual), size
        search = residual + (size / previous) ** 2 * search
    # On the active set the equation is explicit.
    return Direction(step + (residual - system.derivative(residual)) / system.cost, iterations)


def two_level(
    system: NewtonSystem, coarse: NewtonSystem, load: np.ndarray, reduction: float, enough: float, limit: int
) -> Direction:
    """Solve with a cheap Hessian, and correct for the true residual: cheaply again, if that sufficed."""
    first = conjugate_gradients(coarse, load, reduction, enough, limit)
    residual = load - system.apply(first.step)
    left = system.norm(residual) / (system.norm(load) or np.inf)
    if first.downhill is None and left < 0.5:
        reduction, enough = (min(goal / (left or goal), 0.5) for goal in (reduction, enough))
        second = conjugate_gradients(
            coarse if left < reduction else system, residual, reduction, enough, limit
        )
        if second.downhill is None:
            return Direction(first.step + second.step, first.iterations + second.iterations)
    return conjugate_gradients(system, load, reduction, enough, limit)


def smallest_eigenvalue(system: NewtonSystem, seed: np.ndarray, tolerance: float, limit: int) -> float:
    """By Lanczos's method, which approaches it from above. Infinite if nothing is inactive."""
    basis: list[np.ndarray] = []
    projected = np.zeros((limit + 1, limit))
    vector, size, lowest = seed, system.norm(seed), np.inf
    for k in range(limit if size else 0):
        basis.append(vector / size)
        vector = system.apply(basis[-1])
        for _ in range(2):  # Orthogonalizing twice keeps round-off out of the small eigenvalues.
            weighted = system.derivative(vector)
            overlaps = [system.inner(weighted, other) for other in basis]
            projected[: k + 1, k] += overlaps
            vector = vector - np.array(overlaps) @ np.array(basis)
        size = system.norm(vector)
        values, vectors = np.linalg.eigh(projected[: k + 1, : k + 1], UPLO="U")
        lowest = values[0]
        if size * abs(vectors[-1, 0]) <= tolerance * abs(lowest) or size <= 1e-12 * np.abs(values).max():
            break
    return float(lowest)
