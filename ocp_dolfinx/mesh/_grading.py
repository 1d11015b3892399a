"""How a mesh is graded towards its corners."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Corner:
    """A boundary point where solutions behave like r^exponent, and the grading towards it."""

    position: tuple[float, ...]
    angle: float
    exponent: float
    grading: float
    radius: float


def transformed(x: np.ndarray, corners: tuple[Corner, ...]) -> np.ndarray:
    """Move each point at distance r < radius from a corner to radius * (r / radius)^(1 / grading)."""
    for corner in corners:
        if corner.grading < 1:
            away = x - corner.position
            ratio = np.sqrt(np.einsum("ij,ij->i", away, away)) / corner.radius
            near = np.flatnonzero(ratio < 1)
            x = x.copy()
            x[near] = corner.position + away[near] * ratio[near, None] ** (1 / corner.grading - 1)
    return x
