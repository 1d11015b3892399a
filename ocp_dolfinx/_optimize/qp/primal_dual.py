"""A quadratic program with pointwise bounds, whose Hessian is a low-rank one plus the smoothing's matrix.

Each of its Newton systems takes a sparse factorization, and a solve for each column of the low-rank part.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp_dolfinx._interfaces import (
    EXACT,
    BlockDiagonal,
    ControlSet,
    Forcing,
    NewtonSolve,
    Projection,
    Response,
    Smoothing,
    Vector,
)
from ocp_dolfinx._optimize.qp.low_rank_hessian import LowRankHessian
from ocp_dolfinx._optimize.qp.program import WARM_STEPS, QuadraticProgram
from ocp_dolfinx._optimize.stopping import NEGLIGIBLE


class SmoothedHessian:
    """`low_rank + cost S`, as a `FactorizableHessian` for the pointwise set."""

    def __init__(
        self, control: ControlSet, smoothing: Smoothing, low_rank: LowRankHessian, cost: float
    ) -> None:
        self.control, self.smoothing, self.low_rank, self.cost = control, smoothing, low_rank, cost
        self._known: tuple[Vector, Callable[[Vector], Vector]] | None = None

    def _with_smoothing(self, response: Response) -> Response:
        return response._replace(
            gradient=response.gradient + self.cost * self.smoothing.apply(response.control)
        )

    def apply(self, direction: Vector) -> Response:
        return self._with_smoothing(self.low_rank.apply(direction))

    def energy(self, direction: Vector) -> float:
        """The norm of this Hessian with the cost."""
        weights = self.low_rank.apply(direction).state
        return float(self.cost * self.control.norm(direction) ** 2 + weights @ weights) ** 0.5

    def factorize(self, inverse_hessian: BlockDiagonal, barrier_weights: Vector | None = None) -> NewtonSolve:
        smoothed = self.smoothing.inverse_hessian(inverse_hessian, self.cost)
        solve_low_rank = self.low_rank.factorize(smoothed)

        def solve(
            offset: Vector,
            state_rhs: Vector | None = None,
            after: Response | None = None,
            forcing: Forcing = EXACT,
        ) -> Response:
            offset = offset - smoothed(self.cost * self.smoothing.apply(offset))
            return self._with_smoothing(solve_low_rank(offset, state_rhs, after, forcing))

        return solve

    def has_inverse(self, projection: Projection) -> bool:
        """Whether the last `inverse` was for this inactive set."""
        return self._known is not None and not self.control.max((self._known[0] != _shares(projection)).any())

    def inverse(self, projection: Projection) -> Callable[[Vector], Vector]:
        """The inverse of cost plus Hessian on the inactive set, for gradients in the pointwise product."""
        if self._known is None or not self.has_inverse(projection):
            smoothed = self.smoothing.inverse_hessian(projection.inverse_hessian(), self.cost)
            solve, mass = self.low_rank.factorize(smoothed), self.smoothing.pointwise.mass
            self._known = _shares(projection), lambda gradient: solve(smoothed(mass(gradient))).control
        return self._known[1]


def _shares(projection: Projection) -> Vector:
    """One at inactive dofs, and zero at active ones."""
    return projection.derivative(np.ones(len(projection.values)))


@dataclass(frozen=True)
class FaceMinimum:
    """The minimum `values` on the inactive set of `face`, and an admissible control that is `near` them."""

    face: Projection
    values: Vector
    near: Projection


def primal_dual_steps(
    program: QuadraticProgram, hessian: SmoothedHessian, face: Projection, accuracy: float
) -> FaceMinimum | None:
    """Full active-set steps, to an accuracy relative to the whole step. None if they do not end soon."""
    for _ in range(WARM_STEPS):
        defect = program.cost * face.z + program.gradient_at(face.values)
        values = face.values - hessian.inverse(face)(defect)
        predicted = hessian.smoothing.predicted(values, program.gradient_at(values), program.cost)
        error = hessian.energy(predicted.values - values)
        is_exact = error <= NEGLIGIBLE * hessian.energy(values) and hessian.has_inverse(predicted)
        if is_exact or error <= accuracy * hessian.energy(values - program.anchor):
            return FaceMinimum(face, values, predicted)
        face = predicted
    return None
