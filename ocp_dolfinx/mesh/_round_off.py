"""How exact coordinates are. Far from the origin that is less than a tolerance relative to a cell."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def round_off(x: ArrayLike, axis: int | None = None) -> Any:
    """The error that a few operations leave in distances near the points `x`; with `axis`, near each."""
    return 16 * np.finfo(float).eps * np.abs(x).max(axis=axis, initial=0)
