"""The quadratic model of a proximal Newton step for a control with smoothing.

Lanczos's method finds the part of the Gauss-Newton Hessian that exceeds the cost. With it, the model's active
set is found without any PDE solve. CG then corrects for the rest of the Hessian, with that part as its
preconditioner, so that it can serve for several steps.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from ocp_dolfinx._interfaces import Evaluation, Projection, SmoothedControlSet, Vector
from ocp_dolfinx._optimize.interior_point import InteriorPoint
from ocp_dolfinx._optimize.krylov import NewtonSystem, conjugate_gradients
from ocp_dolfinx._optimize.low_rank import LowRankHessian
from ocp_dolfinx._optimize.normal_map import BEST_HESSIAN_ACCURACY, NormalMap
from ocp_dolfinx._optimize.quadratic_program import QuadraticProgram
from ocp_dolfinx._optimize.smoothed_program import FaceMinimum, SmoothedHessian, primal_dual_steps
from ocp_dolfinx._optimize.subproblems import Subproblem

_EXHAUSTED = 1e-14  # A Lanczos vector below this share of the largest action is round-off.
_NEGLIGIBLE = 8.0  # A Hessian action below this multiple of the cost is negligible.
_CONFIRMATIONS = 3  # Lanczos's method ends after this many negligible actions in a row.
_DAMPING = 5.0  # A full step divides the Levenberg-Marquardt damping by this.
_STALE = 0.2  # After this relative change of the control, its modes are computed again.
_FAR = 0.3  # After this one, its active set is no good start.
_TIGHTEST = 1e-4  # The least relative error of a step that is asked for.
_LOOSEST = 0.03  # The largest that is allowed.
_MAX_CORRECTIONS = 3  # Of the model's minimum, each by one run of CG.
_SLOW_CG = 40  # The limit on CG iterations with modes from a coarse level or another control.
_MAX_CG = 400  # The limit with the true modes.
_WORST_ACCURACY = 1e-3  # The largest relative error of a Hessian action.


class Smoothed:
    """The `SubproblemSolver`, with a Hessian of at most the `rank`.

    After a short step it damps the next ones, as Levenberg and Marquardt do.
    """

    expected_gain, damps = 0.0, True

    def __init__(self, problem: NormalMap, rank: int) -> None:
        self._problem, self._rank = problem, rank
        self._control = cast(SmoothedControlSet, problem.control)
        self._hessian: SmoothedHessian | None = None
        self._origin, self._largest = np.zeros(0), 0.0  # Where it was found, and its norm.
        self._is_coarse, self._is_stale = problem.model.has_coarse_hessian, True
        self._damping = 1.0  # The model's cost over the true one.
        self._actions, self._last_change, self.is_exhausted = 0, 0.0, False

    def minimize(self, subproblem: Subproblem) -> tuple[Projection, int]:
        self._actions, control, guess = 0, self._control, subproblem.guess
        hessian = self._updated_hessian(subproblem)
        program = self._program(subproblem, hessian)
        is_near = control.is_smooth or (subproblem.is_warm and self._last_change < _FAR)
        best = control.pointwise.nearest(guess.values, program.cost)
        found = primal_dual_steps(program, hessian, best, _LOOSEST) if is_near else None
        if found is None:
            interior = InteriorPoint(program).solve()
            best, self.is_exhausted = interior.projection, not interior.converged
            found = primal_dual_steps(program, hessian, best, _LOOSEST)
        if found is not None:
            best = self._corrected(subproblem, program, hessian, found)
        self._last_change = self._change(program.anchor, best.values)
        return control.from_pointwise(best.with_cost(guess.cost)), self._actions

    def _change(self, before: Vector, after: Vector) -> float:
        """The largest relative one in the values of any control."""
        norms, prior = self._control.pointwise.norms, self._control.prior
        sizes = np.maximum(norms(before - prior), norms(after - prior))
        return float(np.max(norms(after - before) / np.where(sizes > 0, sizes, 1.0)))

    def _updated_hessian(self, subproblem: Subproblem) -> SmoothedHessian:
        evaluation, length, hessian = subproblem.evaluation, subproblem.last_length, self._hessian
        if hessian is not None and (evaluation.bounded or not self._problem.model.is_quadratic):
            # Modes that were negligible beside a damped cost are missing, so less damping needs new ones.
            self._is_stale |= self._damping > 1
            factor = 1 / _DAMPING if length == 1 else min(length**-2, _DAMPING**3)
            self._damping = max(self._damping * factor, 1.0)
            has_moved = length < 1 or self._change(self._origin, evaluation.control) > _STALE
            self._is_stale |= bool(evaluation.bounded or has_moved)
        cost = self._damping * subproblem.guess.cost
        if hessian is None or self._is_stale:
            hessian = SmoothedHessian(self._control, self._lanczos(evaluation.gauss_newton(), cost), cost)
        elif hessian.cost != cost:
            hessian = SmoothedHessian(self._control, hessian.low_rank, cost)
        self._hessian, self._is_stale = hessian, False
        return hessian

    def _program(self, subproblem: Subproblem, hessian: SmoothedHessian) -> QuadraticProgram:
        control, anchor, cost = self._control, subproblem.evaluation.control, hessian.cost
        pointwise, probe = control.pointwise, control.pointwise.probe()
        curvature = pointwise.norm(pointwise.riesz(hessian.low_rank.apply(probe).gradient))
        # The program's own term has the larger cost, but the slope at the anchor must stay as it is.
        deviation = anchor - control.prior
        slope = control.mass(subproblem.gradient + subproblem.guess.cost * deviation)
        gradient = pointwise.riesz(slope) - cost * deviation
        return QuadraticProgram(pointwise, cost, anchor, gradient, hessian, curvature / pointwise.norm(probe))

    def _corrected(
        self, subproblem: Subproblem, program: QuadraticProgram, hessian: SmoothedHessian, found: FaceMinimum
    ) -> Projection:
        """Shift the program's gradient until its minimum is that with the true Hessian.

        Negative curvature ends this, and leaves the convex model's minimum.
        """
        pointwise, anchor, cost = program.control, program.anchor, program.cost
        nonlinearity = 0.0 if self._problem.model.is_quadratic else self._change(anchor, found.values)
        enough = 0.1 * subproblem.goal / subproblem.defect
        forcing = float(np.clip(max(nonlinearity, enough), _TIGHTEST, _LOOSEST))
        accuracy = float(
            np.clip(
                forcing * (cost / max(self._largest, cost)) ** 0.5,
                BEST_HESSIAN_ACCURACY,
                _WORST_ACCURACY,
            )
        )

        def missing(direction: Vector) -> Vector:
            self._actions += 1
            action = subproblem.evaluation.hessian(direction, accuracy)
            return pointwise.riesz(action - hessian.low_rank.apply(direction).gradient)

        is_current = self._problem.model.is_quadratic or self._origin is anchor
        shift, limit = np.zeros(len(anchor)), _MAX_CG if is_current and not self._is_coarse else _SLOW_CG
        for _ in range(_MAX_CORRECTIONS):
            face, inverse = found.face, hessian.inverse(found.face)
            load = shift - missing(found.values - anchor)
            error = abs(pointwise.inner(load, inverse(load))) ** 0.5
            if error <= (allowed := forcing * hessian.energy(found.values - anchor)):
                break
            system = NewtonSystem(1.0, missing, face.derivative, pointwise, inverse)
            direction = conjugate_gradients(system, load, allowed / error, allowed / error, limit)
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

    def _lanczos(self, evaluation: Evaluation, cost: float) -> LowRankHessian:
        """Where the Hessian with the cost is negative, the model has its magnitude (saddle-free Newton)."""
        control, vector = self._control, self._control.probe()
        basis, projected = np.empty((self._rank, len(vector))), np.zeros((self._rank, self._rank))
        count, small, size, remaining, largest = 0, 0, control.norm(vector), np.inf, 0.0
        while count < self._rank and small < _CONFIRMATIONS and size > _EXHAUSTED * largest:
            basis[count] = vector / size
            accuracy = np.clip(cost / remaining, BEST_HESSIAN_ACCURACY, _WORST_ACCURACY)
            vector = control.riesz(evaluation.hessian(basis[count], float(accuracy), self._is_coarse))
            count, remaining = count + 1, max(control.norm(vector), cost * _NEGLIGIBLE)
            for _ in range(2):  # Orthogonalizing twice keeps round-off out of the small eigenvalues.
                overlaps = control.sum(basis[:count] @ control.mass(vector))
                projected[:count, count - 1] += overlaps
                vector = vector - overlaps @ basis[:count]
            size, small = control.norm(vector), small + 1 if remaining <= cost * _NEGLIGIBLE else 0
            largest = max(largest, remaining)
        eigenvalues, modes = np.linalg.eigh(projected[:count, :count], UPLO="U")
        eigenvalues = np.abs(eigenvalues + cost) - cost
        kept = eigenvalues > 0.1 * _NEGLIGIBLE * cost
        self._origin, self._largest, self._actions = evaluation.control, largest, self._actions + count
        return LowRankHessian.of_modes(control, modes[:, kept].T @ basis[:count], eigenvalues[kept])
