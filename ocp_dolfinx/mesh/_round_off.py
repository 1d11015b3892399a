"""How exact coordinates are. Far from the origin that is less than a tolerance relative to a cell."""

import numpy as np
from numpy.typing import ArrayLike


def round_off(x: ArrayLike) -> float:
    """The error that a few operations leave in a distance between the points `x`."""
    return 16 * float(np.finfo(float).eps * np.abs(x).max(initial=0))
