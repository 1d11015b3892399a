"""The least and the largest value of the state, and of each of its parts."""

from typing import Any

import numpy as np

from ocp_dolfinx._pointwise.interpolation import pieces_of
from ocp_dolfinx._ufl.blocks import given_name, own_values, set_own_values


def range_entries(y: Any, lows: np.ndarray, highs: np.ndarray) -> dict[str, Any]:
    """Those fields of a `Result`, from the extremes of each of this rank's dofs of `y`. Collective."""
    comm = y.function_space.mesh.comm

    def extremes(low: np.ndarray, high: np.ndarray) -> tuple[float, float]:
        least, largest = float(low.min(initial=np.inf)), float(high.max(initial=-np.inf))
        return comm.allreduce(least, op=min), comm.allreduce(largest, op=max)

    def by_part(values: np.ndarray) -> list[np.ndarray]:
        set_own_values(whole := y.copy(), values)
        return [own_values(piece) for piece in pieces_of(whole)]

    parts = []
    if y.ufl_element().is_mixed:
        for given, (low, high) in zip(y.split(), map(extremes, by_part(lows), by_part(highs)), strict=True):
            parts.append({"name": given_name(y, given), "min": low, "max": high})
    return {"state_range": extremes(lows, highs), "_state_parts": parts}
