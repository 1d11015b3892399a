"""Active-set steps for a convex quadratic program, with a line search on its dual.

The iterate is a control v that need not be admissible, with `z = -∇f(v) / cost`; at the minimum
`v = Π(z)`. The Fenchel dual is convex and smooth in v, and its slope along a step needs projections
but no Hessian action. So the line search is nearly exact, and the method converges from any start.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ocp_dolfinx._interfaces import EXACT, Forcing, Projection, Response, Vector
from ocp_dolfinx._optimize.qp.program import STEP_ACCURACY, QuadraticProgram, left_after

_SLOPE_REDUCTION = 0.2  # The line search ends at this share of the first slope (Wolfe's curvature condition).
_MAX_TRIALS = 60  # Of the line search.
_SHORT_STEP = 0.02  # A step length below this counts as very short.
_DAMPED_STEP, _DAMPED_ACCURACY = 0.5, 0.02  # After a shorter step, the next solve need be no better.
_GAINFUL = 0.9  # A step that leaves less than this share of the distance of v and Π(z) gains much.
_LONGEST_STEP = 4  # The line search extends a step up to this length.
_NEAR_ROUND_OFF = 1e-8  # A relative distance of v and Π(z) that stops falling below this is noise.
_FIRST_CUT = 100  # Without a lower end, geometric bisection divides the step length by this.


@dataclass(frozen=True)
class DualSolution:
    projection: Projection
    steps: int
    converged: bool


def dual_newton(
    program: QuadraticProgram,
    projection: Projection,
    values: Vector,
    gradient: Vector,
    goal: float,
    max_steps: int,
) -> DualSolution:
    """Step from the control `values` with its `gradient`, until the normal map's norm is below `goal`.

    It gives up after `max_steps` that gain little, or once a quarter as many were very short.
    """
    control, cost = program.control, program.cost
    first_defect = cost * projection.z + gradient
    defect = None if control.norm(first_defect) <= goal / 4 else first_defect
    best, short, gainful = np.inf, 0, 0
    forcing = EXACT  # The first step may be the last, and then no other makes up for its error.
    for steps in itertools.count():
        gap = projection.values - values
        distance = control.norm(gap)
        is_round_off = best / 2 < distance <= _NEAR_ROUND_OFF * control.norm(projection.values)
        gainful += distance < _GAINFUL * best < np.inf
        best = min(best, distance)
        if defect is None and (program.curvature * distance <= goal / 2 or is_round_off):
            return DualSolution(projection, steps, True)
        if steps - gainful >= max_steps or short > max_steps / 4 or not np.isfinite(distance):
            break
        step, change, response = _newton_step(program, projection, gap, defect, forcing)
        moved, length = projection.moved(step), 1.0
        if defect is not None:  # A full step makes z and v consistent, which the dual presumes.
            defect, best = None, np.inf
        elif control.norm(moved.values - values - change) > best / 10:
            moved, length = _line_search(program, projection, moved, step, values, change)
        projection, values = moved, values + length * change
        accuracy = _DAMPED_ACCURACY if length < _DAMPED_STEP else STEP_ACCURACY
        forcing = Forcing(accuracy, left_after(forcing.defect, response.defect, length))
        short += length < _SHORT_STEP
    return DualSolution(projection, steps, False)


def _newton_step(
    program: QuadraticProgram,
    projection: Projection,
    gap: Vector,
    defect: Vector | None,
    forcing: Forcing,
) -> tuple[Vector, Vector, Response]:
    """The changes of z and v that close the `gap = Π(z) - v` and the `defect = cost z + ∇f(v)`.

    The last response comes with them.
    """
    control, cost = program.control, program.cost
    solve, load = program.hessian.factorize(projection.inverse_hessian()), 0.0 if defect is None else defect
    response = solve(gap if defect is None else gap - projection.derivative(defect) / cost, forcing=forcing)
    gradient = control.riesz(response.gradient)
    step = -(gradient + load) / cost
    if program.needs_refinement:
        mismatch = gap + projection.derivative(step) - response.control
        response = solve(mismatch, after=response)
        step -= control.riesz(response.gradient) / cost
    return step, gap + projection.derivative(step), response


def _line_search(
    program: QuadraticProgram,
    start: Projection,
    end: Projection,
    step: Vector,
    values: Vector,
    change: Vector,
) -> tuple[Projection, float]:
    """Nearly the zero of the dual's slope, from below, by the Illinois variant of regula falsi."""
    weighted = program.control.mass(step)

    def slope(projection: Projection, length: float) -> float:
        return program.control.sum(float(weighted @ (projection.values - values - length * change)))

    lengths, slopes = [0.0, 1.0], [slope(start, 0.0), slope(end, 1.0)]
    if slopes[0] >= 0:  # Only if H is indefinite.
        return end, 1.0
    enough, found, last_side = _SLOPE_REDUCTION * slopes[0], start, None
    while slopes[1] <= 0:
        # The moments of a variational control grow like a power, where Newton's steps fall short.
        if slopes[1] >= enough / 10 or lengths[1] >= _LONGEST_STEP:
            return end, lengths[1]
        found, lengths, enough = end, [lengths[1], 2 * lengths[1]], enough / 10
        end = start.moved(lengths[1] * step)
        slopes = [slopes[1], slope(end, lengths[1])]
    for trial in range(_MAX_TRIALS):
        low, high = lengths
        length = (low * slopes[1] - high * slopes[0]) / (slopes[1] - slopes[0])
        if trial % 3 == 2:  # At a tiny cost the slope jumps, at lengths of any order of magnitude.
            length = (low * high) ** 0.5 if low else high / _FIRST_CUT
        projection = start.moved(length * step)
        side = int((here := slope(projection, length)) > 0)
        lengths[side], slopes[side] = length, here
        if side == last_side:
            slopes[1 - side] /= 2
        found, last_side = found if side else projection, side
        if enough <= here <= 0:
            break
    return found, lengths[0]
