"""Newton systems solved with a cheap stand-in for the Hessian, by defect correction."""

import numpy as np

from ocp_dolfinx._optimize.krylov import Direction, NewtonSystem, conjugate_gradients

_USEFUL = 0.5  # Defect correction is given up if it leaves more than this share of the residual.
_FAST = 0.15  # The coarse Hessian serves again if its correction has left less than this share.


def two_level(
    system: NewtonSystem, coarse: NewtonSystem, load: np.ndarray, reduction: float, enough: float, limit: int
) -> Direction:
    """Correct for the true residual with the stand-in while that gains fast, else with the true Hessian."""
    step, residual, iterations, left = np.zeros_like(load), load, 0, 1.0
    size, solving = system.norm(load) or np.inf, coarse
    gain = 1.0
    while True:
        least, most = (min(goal / (left or goal), _USEFUL) for goal in (reduction, enough))
        correction = conjugate_gradients(solving, residual, least, most, limit)
        if correction.downhill is not None:
            break
        step, iterations = step + correction.step, iterations + correction.iterations
        # The last correction is not tested if it gains as much as the one before.
        if solving is system or left * gain < reduction or left < reduction:
            return Direction(step, iterations)
        residual = residual - system.apply(correction.step)
        gain = system.norm(residual) / size / left
        left *= gain
        if left > _USEFUL:
            break
        solving = coarse if gain < _FAST or left < reduction else system
    return conjugate_gradients(system, load, reduction, enough, limit)
