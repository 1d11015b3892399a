"""The outline of a plane shape, and the checks that a polygon is one."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import point_text


@dataclass(frozen=True)
class Outline:
    loops: tuple[np.ndarray, ...]  # the vertices of the outer loop, counter-clockwise, then of each hole
    sector: bool = False  # whether the edges that avoid the first vertex are arcs around it


def coordinates(points: ArrayLike, dim: int, name: str) -> np.ndarray:
    """The user's points as an array of shape (n, dim), or an `InputError` that calls them `name`."""
    try:
        array = np.array(points, float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2 or array.shape[1] != dim or not np.isfinite(array).all():
        raise InputError(
            f"The {name} must be a list of points with {dim} finite coordinates, not {points!r}."
        )
    return array


def polygon_outline(vertices: ArrayLike, holes: Iterable[ArrayLike]) -> Outline:
    """Check what gmsh would hang or crash on: edges that cross or touch, and misplaced holes."""
    loops = [_loop(vertices, "vertices")]
    loops += [_loop(hole, f"vertices of hole {number}") for number, hole in enumerate(holes, 1)]
    start, end = np.concatenate(loops), np.concatenate([np.roll(loop, -1, axis=0) for loop in loops])
    tolerance = 1e-9 * np.ptp(start, axis=0).max()
    first = np.cumsum([0, *map(len, loops)])
    following = np.concatenate([np.roll(np.arange(a, b), -1) for a, b in zip(first, first[1:], strict=False)])
    for edge, (a, b) in enumerate(zip(start, end, strict=True)):
        if np.linalg.norm(b - a) <= tolerance:
            raise InputError(f"The polygon has the vertex {point_text(a)} twice in a row.")
        t = np.clip((start - a) @ (b - a) / ((b - a) @ (b - a)), 0, 1)
        touches = np.linalg.norm(a + t[:, None] * (b - a) - start, axis=1) <= tolerance
        touches[[edge, following[edge]]] = False
        crosses = (_side(a, b, start, tolerance) * _side(a, b, end, tolerance) < 0) & (
            _side(start, end, a, tolerance) * _side(start, end, b, tolerance) < 0
        )
        if (touches | crosses).any():
            raise InputError(
                f"The polygon's edge from {point_text(a)} to {point_text(b)} crosses or touches another edge."
            )
    for number, hole in enumerate(loops[1:], 1):
        if [other for other, loop in enumerate(loops) if other != number and _inside(hole[0], loop)] != [0]:
            raise InputError(f"Hole {number} must lie inside the polygon and outside the other holes.")
    return Outline(tuple(loops))


def _loop(points: ArrayLike, name: str) -> np.ndarray:
    """The vertices of a closed polygon, counter-clockwise and with the same first one."""
    loop = coordinates(points, 2, name)
    if len(loop) > 1 and (loop[0] == loop[-1]).all():
        loop = loop[:-1]
    if len(loop) < 3:
        raise InputError(f"The {name} must be at least three points.")
    area = _cross(loop - loop[0], np.roll(loop, -1, axis=0) - loop[0]).sum()
    return loop if area > 0 else np.roll(loop[::-1], 1, axis=0)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _side(a: np.ndarray, b: np.ndarray, point: np.ndarray, tolerance: float) -> np.ndarray:
    """1 if the point is left of the line from a to b, -1 if it is right, and 0 within the tolerance."""
    area = _cross(b - a, point - a)
    return np.sign(area) * (np.abs(area) > tolerance * np.linalg.norm(b - a, axis=-1))


def _inside(point: np.ndarray, loop: np.ndarray) -> bool:
    """Whether the loop's winding number around the point is not zero."""
    a, b = loop - point, np.roll(loop, -1, axis=0) - point
    return abs(np.arctan2(_cross(a, b), (a * b).sum(axis=1)).sum()) > np.pi
