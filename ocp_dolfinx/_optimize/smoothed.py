"""The quadratic model of a proximal Newton step for a control with smoothing and bounds.

Lanczos's method finds the part of the Hessian that exceeds the cost. The interior point method then sees
pointwise bounds, and a Hessian that is the sum of this part and the smoothing's sparse matrix.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from ocp_dolfinx._interfaces import (
    BlockDiagonal,
    Evaluation,
    NewtonSolve,
    Projection,
    Response,
    SmoothedControlSet,
    Vector,
)
from ocp_dolfinx._optimize.interior_point import InteriorPoint
from ocp_dolfinx._optimize.low_rank import LowRankHessian
from ocp_dolfinx._optimize.normal_map import BEST_ACCURACY, NormalMap
from ocp_dolfinx._optimize.quadratic_program import QuadraticProgram
from ocp_dolfinx._optimize.subproblems import Subproblem

_EXHAUSTED = 1e-14
_NEGLIGIBLE, _CONFIRMATIONS = 0.5, 3  # Lanczos ends after this many actions below this part of the cost.
_DAMPING = 5.0


@dataclass(frozen=True)
class _SmoothedHessian:
    """`low_rank + cost S`, as a `FactorizableHessian` for the pointwise set."""

    control: SmoothedControlSet
    low_rank: LowRankHessian
    cost: float

    def _with_smoothing(self, response: Response) -> Response:
        return response._replace(
            gradient=response.gradient + self.cost * self.control.smoothing(response.control)
        )

    def apply(self, direction: Vector) -> Response:
        return self._with_smoothing(self.low_rank.apply(direction))

    def factorize(self, compliance: BlockDiagonal, stiffness: Vector | None = None) -> NewtonSolve:
        softened = self.control.softened(compliance, self.cost)
        solve_low_rank = self.low_rank.factorize(softened)

        def solve(offset: Vector, force: Vector | None = None, after: Response | None = None) -> Response:
            offset = offset - softened(self.cost * self.control.smoothing(offset))
            return self._with_smoothing(solve_low_rank(offset, force, after))

        return solve


class Smoothed:
    """The `SubproblemSolver`, with at most `budget` Hessian actions for each model.

    After a short step it damps the next ones, as Levenberg and Marquardt do. It is exhausted by an undamped
    step that changes the control by less than the part `settled`.
    """

    expected_gain = 0.0

    def __init__(self, problem: NormalMap, budget: int, settled: float) -> None:
        self._problem, self._budget, self._settled = problem, budget, settled
        self._control = cast(SmoothedControlSet, problem.control)
        self._hessian: LowRankHessian | None = None
        self._damping, self.is_exhausted = 1.0, False  # The model's cost over the true one.

    def minimize(self, subproblem: Subproblem) -> tuple[Projection, int]:
        control, evaluation, guess = self._control, subproblem.evaluation, subproblem.guess
        anchor, pointwise, actions = evaluation.control, control.pointwise, 0
        if evaluation.bounded or not self._problem.model.is_quadratic:
            length, self._hessian = subproblem.last_length, None
            self._damping = max(
                self._damping * (1 / _DAMPING if length == 1 else min(length**-2, _DAMPING**3)), 1.0
            )
        cost = self._damping * guess.cost
        if self._hessian is None:
            self._hessian, actions = self._lanczos(evaluation, cost)
        probe = pointwise.probe()
        curvature = pointwise.norm(pointwise.riesz(self._hessian.apply(probe).gradient)) / pointwise.norm(
            probe
        )
        # The program's own term has the larger cost, but the slope at the anchor must stay as it is.
        deviation = anchor - control.prior
        slope = control.mass(subproblem.gradient + guess.cost * deviation) - cost * pointwise.mass(deviation)
        hessian = _SmoothedHessian(control, self._hessian, cost)
        found = InteriorPoint(
            QuadraticProgram(pointwise, cost, anchor, pointwise.riesz(slope), hessian, curvature)
        ).solve()
        projection = control.from_pointwise(found.projection.with_cost(guess.cost))
        sizes = (
            control.norms(projection.values - control.prior)
            + control.norms(projection.values) * self._settled
        )
        has_settled = (control.norms(projection.values - anchor) <= self._settled * sizes).all()
        self.is_exhausted = not found.converged or bool(has_settled and self._damping == 1)
        return projection, actions

    def _lanczos(self, evaluation: Evaluation, cost: float) -> tuple[LowRankHessian, int]:
        """Where the Hessian with the cost is negative, the model has its magnitude (saddle-free Newton)."""
        control = self._control
        coarse, vector = self._problem.model.has_coarse_hessian, control.probe()
        basis, projected = np.empty((self._budget, len(vector))), np.zeros((self._budget, self._budget))
        count, small, size, remaining = 0, 0, control.norm(vector), np.inf
        while count < self._budget and small < _CONFIRMATIONS and size > _EXHAUSTED * np.abs(projected).max():
            basis[count] = vector / size
            accuracy = np.clip(_NEGLIGIBLE * cost / remaining, 100 * BEST_ACCURACY, 1e-3)
            vector = control.riesz(evaluation.hessian(basis[count], float(accuracy), coarse))
            count, remaining = count + 1, max(control.norm(vector), cost * _NEGLIGIBLE)
            for _ in range(2):  # Orthogonalizing twice keeps round-off out of the small eigenvalues.
                overlaps = control.sum(basis[:count] @ control.mass(vector))
                projected[:count, count - 1] += overlaps
                vector = vector - overlaps @ basis[:count]
            size, small = control.norm(vector), small + 1 if remaining <= cost * _NEGLIGIBLE else 0
        eigenvalues, modes = np.linalg.eigh(projected[:count, :count], UPLO="U")
        eigenvalues = np.abs(eigenvalues + cost) - cost
        kept = eigenvalues > 0.1 * _NEGLIGIBLE * cost
        return LowRankHessian.of_modes(control, modes[:, kept].T @ basis[:count], eigenvalues[kept]), count
