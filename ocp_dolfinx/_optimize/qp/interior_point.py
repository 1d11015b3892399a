"""Mehrotra's predictor-corrector interior point method for a convex quadratic program.

Its iteration count hardly depends on the cost or the mesh, but it cannot use a good start. It works
on the control's samples. With sparsity each is the difference of two parts that are not negative.
Bounds on the state are elastic: `penalty/2 ‖y - s‖²` for an s within them, which is the model's own
penalty, and the penalty is adapted so that the violation is as small as wanted. No equation of the
model holds s, so where it would leave its bounds the step is damped pointwise, and not shortened.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp_dolfinx._interfaces import BoundedValues, Forcing, NewtonSolve, Projection, Vector
from ocp_dolfinx._optimize.qp.barriers import Box, ElasticBounds
from ocp_dolfinx._optimize.qp.program import STEP_ACCURACY, QuadraticProgram, left_after
from ocp_dolfinx._optimize.stopping import max_norm

MAX_ITERATIONS = 100  # Each takes one factorization.
_MARGINS = (1e-4, 1e-2)  # The least part of a slack that a step leaves: at the end, and before.
_FARTHER = 50  # A cold start lies this many gradient steps from the bounds. Too near costs more than too far.
_NEARER = 0.15  # The same for a warm start.
_SMOOTHING = 0.03  # A warm start's error is rough, so it moves state and gradient by this part only.
_TRUSTED_PREDICTOR = 0.3  # The second-order term of a shorter predictor is damped.
_PREDICTOR_ACCURACY = 0.02  # Of its solve, as it only steers the corrector.
_OVERSHOOT = 2  # How many times as long as s and its multipliers allow, a damped step may be.
_NEARLY_FULL = 0.95  # An undamped step of this length gains more than a damped one.
_LEAST_SIZE = 1e-6  # Of a control that is nearly zero, relative to the distance of the start.
# The share of the residual from the last change of the penalty that may remain at the end.
_PENALTY_LAG = 1e-6
_DIVERGED = 1e20  # A duality gap of this many times the first one counts as divergence.
# After convergence with state bounds, to bring active values nearer to their bounds.
_MAX_EXTRA_ITERATIONS = 8
_SNAP = 1e-9  # These end when moving the values onto the bounds changes the control by this share.
_MAX_SHORT_STEPS = 8  # The method gives up after more short steps than this.
_SHORT_STEP = 0.01  # A step length below this counts as short.
# The duality gap to end at, over cost ‖u‖². It bounds the square of the control's relative error.
_GAP = 1e-6
_GAP_WITH_STATE_BOUNDS = 1e-11  # The same with bounds on the state.


@dataclass(frozen=True)
class InteriorSolution:
    """`values` and `gradient` are those of the samples' minimum; `projection` stands for it."""

    projection: Projection
    values: Vector
    gradient: Vector
    iterations: int
    converged: bool
    bounded: Vector
    penalty: float
    least_penalty: float


@dataclass(frozen=True)
class _Step:
    """`values` and `duals` hold the changes of each box. Beyond the length `undamped` one would leave it."""

    values: list[Vector]
    duals: list[tuple[np.ndarray, np.ndarray]]
    gradient: Vector
    bounded: Vector
    longest: float
    undamped: float
    defect: np.ndarray | None


class InteriorPoint:
    """`bounded` is the state at the program's anchor, and `allowed(values)` the violation that may remain.

    The program's gradient and Hessian must then be those without a penalty. `is_warm` says that
    the anchor is near the minimum.
    """

    def __init__(
        self,
        program: QuadraticProgram,
        bounded: BoundedValues | None = None,
        allowed: Callable[[Vector], float] | None = None,
        is_warm: bool = False,
    ) -> None:
        self._program, self._control, self._allowed = program, program.control, allowed
        self._samples = self._control.samples()
        self._state: ElasticBounds | None = None
        self._unsolved: np.ndarray | None = None
        self._signs = np.array([[1.0], [-1.0]] if self._control.has_sparsity else [[1.0]])
        self._start(bounded, *((_NEARER, _SMOOTHING) if is_warm else (_FARTHER, 1.0)))

    def _start(self, bounded: BoundedValues | None, distance: float, smoothing: float) -> None:
        """A centred point, as far from the bounds as the minimum may be. All scales come from the data."""
        program, control, samples = self._program, self._control, self._samples
        curvature, root_volume = program.curvature + program.cost, control.volume**0.5
        self._size = (control.norm(program.anchor) + control.norm(program.gradient) / curvature) / root_volume
        if bounded:
            probe = control.probe()
            effect = max_norm(control, program.hessian.apply(probe).state)
            gain = effect * root_volume / control.norm(probe) or 1.0
            self._size += max_norm(control, bounded.excess) / gain
        self._size = distance * self._size or 1.0  # Without a size, zero is the minimum.

        lower, upper = samples.lower, samples.upper
        if control.has_sparsity:
            lower, upper = (
                np.maximum(np.concatenate(ends), 0) for ends in ([lower, -upper], [upper, -lower])
            )
        parts = np.ravel(self._signs * samples.evaluate(program.anchor))
        self._parts = Box(parts, lower, upper, np.tile(samples.weights, len(self._signs)), self._size)
        response = program.hessian.apply(self._dofs(self._parts.values) - program.anchor)
        self._gradient = program.gradient + control.riesz(response.gradient)
        self._size = min(self._size, control.max(np.max(upper - lower, initial=0))) or self._size
        # The slope of the control's term in each part, but for `cost * part`.
        self._offset = np.ravel(samples.sparsity - program.cost * self._signs * samples.prior)
        slope = control.norm(self._gradient) / root_volume + max_norm(control, self._offset)
        slope += smoothing**2 * curvature * self._size

        self._boxes = [self._parts]
        if bounded:
            # At this penalty, the violation weighs as much in the Hessian as the rest of it.
            least = curvature * control.volume / (gain**2 * control.sum(float(bounded.weights.sum())))
            margin = smoothing * gain * self._size
            self._state = ElasticBounds(bounded, bounded.values + response.state, margin, least)
            self._boxes.append(self._state.box)
        # Each box gets the same part of the duality gap, whatever its measure.
        measures = [control.sum(box.bounded_measure()) for box in self._boxes]
        self._shares = [
            1 / (measure * np.count_nonzero(measures)) if measure else 0.0 for measure in measures
        ]
        for box, share in zip(self._boxes, self._shares, strict=True):
            box.centre(share * slope * self._size * control.volume)

    def _signed_sum(self, parts: Vector) -> Vector:
        return np.sum(self._signs * parts.reshape(len(self._signs), -1), axis=0)

    def _dofs(self, parts: Vector) -> Vector:
        return self._samples.to_dofs(self._signed_sum(parts))

    def _by_part(self, gradient: Vector) -> Vector:
        return np.ravel(self._signs * self._samples.evaluate(gradient))

    def _gap(self) -> float:
        return self._control.sum(sum(box.gap() for box in self._boxes))

    def _is_converged(self, gap: float) -> bool:
        square = self._control.sum(float(self._parts.weights @ self._parts.values**2))
        square = max(square, (_LEAST_SIZE * self._size) ** 2 * self._control.volume)
        return gap <= (_GAP_WITH_STATE_BOUNDS if self._state else _GAP) * self._program.cost * square

    def _is_settled(self, needs_contact: bool) -> bool:
        """A stiff penalty would magnify what snapping to the bounds does to the state."""
        control, parts = self._control, self._parts
        moved = max_norm(control, parts.snapped(self._program.cost) - parts.values)
        if moved > _SNAP * max_norm(control, parts.values):
            return False
        return not (needs_contact and self._state and control.sum(self._state.undecided()))

    def solve(self, needs_contact: bool = False) -> InteriorSolution:
        """If it `needs_contact`, the state passes its bounds wherever the minimum does.

        Active-set steps would find each missing node by a short step of its own.
        """
        control, cost, state = self._control, self._program.cost, self._state
        # Each step shrinks the residuals of the linear equations by its length. A new penalty adds to them.
        infeasibility = first_gap = self._gap()
        penalty_lag = 1.0
        iterations, short, converged = 0, 0, False
        while not converged and iterations < MAX_ITERATIONS and short <= _MAX_SHORT_STEPS:
            if state and self._allowed and state.adapt_penalty(control, self._allowed(state.values)):
                penalty_lag = 1.0
            if (length := self._iterate()) is None:
                break
            iterations, short = iterations + 1, short + (length < _SHORT_STEP)
            infeasibility, penalty_lag = infeasibility * (1 - length), penalty_lag * (1 - length)
            if not self._gap() <= _DIVERGED * first_gap:  # As it does if the bounds cannot be met.
                break
            converged = penalty_lag <= _PENALTY_LAG and self._is_converged(max(self._gap(), infeasibility))
        for _ in range(_MAX_EXTRA_ITERATIONS if converged and state else 0):
            if self._is_settled(needs_contact) or not self._iterate():
                break
            iterations += 1
        snapped = self._signed_sum(self._parts.snapped(cost))
        return InteriorSolution(
            control.from_samples(snapped, self._gradient, cost),
            self._dofs(self._parts.values),
            self._gradient,
            iterations,
            converged,
            state.values if state else np.zeros(0),
            state.penalty if state else 0.0,
            state.least_penalty if state else 0.0,
        )

    def _iterate(self) -> float | None:
        """One factorization, predictor and corrector. Gives the step's length, or None if it fails."""
        parts, state, gap, centring = self._parts, self._state, self._gap(), 0.0
        inverse_weights = parts.is_movable / (self._program.cost + parts.barrier_curvature())
        inverse_hessian = self._samples.inverse_hessian(
            inverse_weights.reshape(len(self._signs), -1).sum(axis=0)
        )
        solve = self._program.hessian.factorize(
            inverse_hessian, state.box.weights * state.barrier_weights() if state else None
        )

        targets: list[Any] = [0.0] * len(self._boxes)
        if gap:
            step = self._step(solve, inverse_weights, targets, _PREDICTOR_ACCURACY)
            length = min(step.longest, 1.0)
            predicted = sum(
                box.gap(duals, length) for box, duals in zip(self._boxes, step.duals, strict=True)
            )
            centring = min(max(self._control.sum(predicted), 0.0) / gap, 1.0) ** 3
            targets = [
                centring * gap * share - min(length / _TRUSTED_PREDICTOR, 1.0) * slacks * multipliers
                for share, (slacks, multipliers) in zip(self._shares, step.duals, strict=True)
            ]
            del step  # It is as large as the iterate.
        # The start is so far off that the error of the first step would outlast several others.
        step = self._step(solve, inverse_weights, targets, 0.0 if self._unsolved is None else STEP_ACCURACY)
        if not np.isfinite(self._control.norm(step.gradient)):
            return None
        reach = 1 - float(np.clip(centring, *_MARGINS))
        length = min(reach * step.longest, 1.0)
        if state:
            if length > reach * step.undamped:
                step.values[1], step.duals[1] = state.box.damped(step.values[1], step.duals[1], length)
            state.multiplier = state.multiplier + length * state.multiplier_change(step.bounded, targets[1])
            state.excess = state.excess + length * (step.bounded - step.values[1])
        for box, values, duals in zip(self._boxes, step.values, step.duals, strict=True):
            box.advance(values, duals, length)
        self._gradient = self._gradient + length * step.gradient
        self._unsolved = left_after(self._unsolved, step.defect, length)
        return length

    def _step(
        self, solve: NewtonSolve, inverse_weights: Vector, targets: list[Any], accuracy: float
    ) -> _Step:
        """The Newton step towards products of slack and multiplier that equal `targets`."""
        control, parts, state = self._control, self._parts, self._state
        slope = self._program.cost * parts.values + self._offset + self._by_part(self._gradient)
        slope -= parts.barrier_rhs(targets[0])
        state_rhs = state.box.weights * state.multiplier_change(0.0, targets[1]) if state else None
        response = solve(
            self._dofs(-inverse_weights * slope), state_rhs, forcing=Forcing(accuracy, self._unsolved)
        )
        gradient, state_change = control.riesz(response.gradient), response.state
        values = [-inverse_weights * (slope + self._by_part(gradient))]
        if self._program.needs_refinement:
            more = solve(self._dofs(values[0]) - response.control, after=response)
            values[0] -= inverse_weights * self._by_part(control.riesz(more.gradient))
            gradient, state_change = gradient + control.riesz(more.gradient), state_change + more.state
            response = more
        if state:
            values.append(state.box_change(state_change, targets[1]))
        duals = [box.changes(*pair) for box, *pair in zip(self._boxes, values, targets, strict=True)]
        falls = [control.max(box.steepest_fall(pair)) for box, pair in zip(self._boxes, duals, strict=True)]
        undamped = 1 / max(falls) if max(falls) else np.inf
        longest = undamped if undamped > _NEARLY_FULL else 1 / max(falls[0], falls[-1] / _OVERSHOOT)
        return _Step(values, duals, gradient, state_change, longest, undamped, response.defect)
