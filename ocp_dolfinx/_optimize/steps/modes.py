"""The quadratic model of a proximal Newton step for a control with smoothing.

Lanczos's method finds the part of the Gauss-Newton Hessian that exceeds the cost. With it, the model's active
set is found without any PDE solve. CG then corrects for the rest of the Hessian, with that part as its
preconditioner, so that it can serve for several steps.
"""

from dataclasses import replace

import numpy as np

from ocp_dolfinx._interfaces import Action, ControlSet, Projection, Smoothing, Vector
from ocp_dolfinx._optimize.constants import (
    BEST_ACCURACY,
    ESTIMATE,
    LOOSE_FORCING,
    PATIENCE,
    TIGHT_FORCING,
    action_accuracy,
)
from ocp_dolfinx._optimize.krylov import NewtonSystem, conjugate_gradients
from ocp_dolfinx._optimize.qp.linked import interior_solution
from ocp_dolfinx._optimize.qp.low_rank_hessian import LowRankHessian
from ocp_dolfinx._optimize.qp.primal_dual import FaceMinimum, SmoothedHessian, primal_dual_steps
from ocp_dolfinx._optimize.qp.program import QuadraticProgram
from ocp_dolfinx._optimize.steps.conjugate_gradients import CRAWLING
from ocp_dolfinx._optimize.steps.model import GaveUp, QuadraticModel, Step, indefinite

_WEAK_MODE = 8.0  # A Hessian action below this multiple of the cost is left to CG.
_STALE = 0.2  # After this relative change of the control, its modes and its active set are found again.


class Modes:
    """The `StepSolver` with at most `rank` modes."""

    method = "low-rank"

    def __init__(self, rank: int) -> None:
        self._rank = rank
        self._hessian: SmoothedHessian | None = None
        # Where the modes were found, the largest of them, and the cost that they exceed.
        self._origin, self._largest, self._cutoff = np.zeros(0), 0.0, 0.0
        self._is_coarse, self._is_stale, self._has_failed = True, True, False
        self._actions, self._last_change = 0, 0.0

    def step(self, model: QuadraticModel) -> Step | GaveUp:
        if self._has_failed:
            return GaveUp("the interior point method has not converged")
        self._actions, smoothing = 0, model.control.smoothing
        assert smoothing is not None
        hessian = self._updated_hessian(model, smoothing)
        program = _program(model, hessian)
        is_near = model.control.is_smooth or (model.last_length and self._last_change < _STALE)
        best = smoothing.pointwise.nearest(model.projection.values, program.cost)
        found = primal_dual_steps(program, hessian, best, LOOSE_FORCING) if is_near else None
        if found is None:
            interior = interior_solution(program)
            best, self._has_failed = interior.projection, not interior.converged
            found = primal_dual_steps(program, hessian, best, LOOSE_FORCING)
        if found is not None:
            if isinstance(corrected := self._corrected(model, program, hessian, found), GaveUp):
                return corrected
            best = corrected
        self._last_change = _change(model, program.control, best.values)
        return Step(model.segment_to(smoothing.from_pointwise(best)), self._actions)

    def _updated_hessian(self, model: QuadraticModel, smoothing: Smoothing) -> SmoothedHessian:
        evaluation, hessian = model.iterate.evaluation, self._hessian
        if hessian is not None and not evaluation.composite.is_quadratic:
            has_moved = _change(model, smoothing.pointwise, self._origin) > _STALE
            # Modes that were weak beside a damped cost are missing, so less damping needs new ones.
            self._is_stale |= bool(evaluation.bounded or has_moved or model.cost < self._cutoff)
        if hessian is None or self._is_stale:
            convex = evaluation.gauss_newton or evaluation.hessian
            self._is_coarse &= convex.coarse is not None
            modes = self._lanczos(model, convex.coarse if convex.coarse and self._is_coarse else convex.apply)
            hessian = SmoothedHessian(model.control, smoothing, modes, model.cost)
        elif hessian.cost != model.cost:
            hessian = SmoothedHessian(model.control, smoothing, hessian.low_rank, model.cost)
        self._hessian, self._is_stale = hessian, False
        return hessian

    def _corrected(
        self, model: QuadraticModel, program: QuadraticProgram, hessian: SmoothedHessian, found: FaceMinimum
    ) -> Projection | GaveUp:
        """Shift the program's gradient until its minimum is that with the true Hessian.

        Negative curvature ends this, and without a fallback leaves the convex model's minimum.
        """
        pointwise, anchor, cost = program.control, program.anchor, program.cost
        is_quadratic = model.iterate.problem.composite.model.traits.is_quadratic
        nonlinearity = 0.0 if is_quadratic else _change(model, pointwise, found.values)
        forcing = float(
            np.clip(max(nonlinearity, ESTIMATE * model.enough), ESTIMATE * TIGHT_FORCING, LOOSE_FORCING)
        )
        accuracy = action_accuracy(forcing * (cost / max(self._largest, cost)) ** 0.5)

        def missing(direction: Vector) -> Vector:
            self._actions += 1
            action = model.hessian.apply(direction, accuracy).gradient
            return pointwise.riesz(action - hessian.low_rank.apply(direction).gradient)

        is_current = is_quadratic or self._origin is anchor
        shift, limit = np.zeros(len(anchor)), CRAWLING * (10 if is_current and not self._is_coarse else 1)
        for _ in range(PATIENCE):
            face, inverse = found.face, hessian.inverse(found.face)
            load = shift - missing(found.values - anchor)
            error = abs(pointwise.inner(load, inverse(load))) ** 0.5
            if error <= (allowed := forcing * hessian.energy(found.values - anchor)):
                break
            system = NewtonSystem(1.0, missing, face.derivative, pointwise, inverse)
            direction = conjugate_gradients(system, load, allowed / error, allowed / error, limit)
            if direction.downhill is not None and model.has_fallback:
                return indefinite(model, direction)
            if direction.downhill is not None:
                break
            shift = shift - direction.step
            shifted = replace(program, gradient=program.gradient + shift)
            found = primal_dual_steps(shifted, hessian, face, forcing) or found
            if direction.iterations == limit:
                self._is_coarse, self._is_stale = False, True
            if found.face is face or self._is_stale:
                break
        return found.near

    def _lanczos(self, model: QuadraticModel, action: Action) -> LowRankHessian:
        """Where the Hessian with the cost is negative, the model has its magnitude (saddle-free Newton)."""
        control, vector = model.control, model.control.probe()
        cost = max(model.iterate.cost, LOOSE_FORCING * model.cost)
        basis, projected = np.empty((self._rank, len(vector))), np.zeros((self._rank, self._rank))
        count, small, size, remaining, largest = 0, 0, control.norm(vector), np.inf, 0.0
        while count < self._rank and small < PATIENCE and size > BEST_ACCURACY * largest:
            basis[count] = vector / size
            vector = control.riesz(action(basis[count], action_accuracy(cost / remaining)).gradient)
            count, remaining = count + 1, max(control.norm(vector), cost * _WEAK_MODE)
            for _ in range(2):  # Orthogonalizing twice keeps round-off out of the small eigenvalues.
                overlaps = control.sum(basis[:count] @ control.mass(vector))
                projected[:count, count - 1] += overlaps
                vector = vector - overlaps @ basis[:count]
            size, small = control.norm(vector), small + 1 if remaining <= cost * _WEAK_MODE else 0
            largest = max(largest, remaining)
        eigenvalues, modes = np.linalg.eigh(projected[:count, :count], UPLO="U")
        eigenvalues = np.abs(eigenvalues + cost) - cost
        kept = eigenvalues > ESTIMATE * _WEAK_MODE * cost
        self._origin, self._largest, self._cutoff = model.anchor, largest, cost
        self._actions += count
        return LowRankHessian.of_modes(control, modes[:, kept].T @ basis[:count], eigenvalues[kept])


def _change(model: QuadraticModel, pointwise: ControlSet, other: Vector) -> float:
    """The largest relative distance of any component from the model's anchor."""
    norms, deviation = pointwise.norms, model.projection.deviation
    sizes = np.maximum(norms(deviation), norms(deviation + other - model.anchor))
    return float(np.max(norms(other - model.anchor) / np.where(sizes > 0, sizes, 1.0)))


def _program(model: QuadraticModel, hessian: SmoothedHessian) -> QuadraticProgram:
    """The model in the pointwise set, with the smoothing as a part of the Hessian."""
    pointwise, deviation, cost = hessian.smoothing.pointwise, model.projection.deviation, model.cost
    probe = pointwise.probe()
    curvature = pointwise.norm(pointwise.riesz(hessian.low_rank.apply(probe).gradient)) / pointwise.norm(
        probe
    )
    gradient = pointwise.riesz(model.control.mass(model.gradient + cost * deviation)) - cost * deviation
    return QuadraticProgram(pointwise, cost, model.anchor, gradient, hessian, curvature)
