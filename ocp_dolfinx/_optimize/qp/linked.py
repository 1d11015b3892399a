"""The interior point method with bounds on the changes of controls, which it treats like those of a state."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ocp_dolfinx._interfaces import (
    EXACT,
    BlockDiagonal,
    BoundedValues,
    FactorizableHessian,
    Forcing,
    Links,
    NewtonSolve,
    Response,
    Vector,
)
from ocp_dolfinx._optimize.qp.interior_point import InteriorPoint, InteriorSolution
from ocp_dolfinx._optimize.qp.program import QuadraticProgram
from ocp_dolfinx._optimize.stopping import NEGLIGIBLE

_SHIFT = 4 * np.finfo(float).eps  # Of a diagonal, so that round-off leaves its matrix regular.


def interior_solution(program: QuadraticProgram) -> InteriorSolution:
    """The minimum of a program without bounds on the state."""
    control, cost, links = program.control, program.cost, program.control.links()
    if links is None or not control.sum(len(links.weights)):
        return InteriorPoint(program).solve()
    curvature = program.curvature + cost
    size = (control.norm(program.anchor) + control.norm(program.gradient) / curvature) / control.volume**0.5
    bounded = BoundedValues(links.matrix @ program.anchor, links.lower, links.upper, links.weights, 0.0)
    linked = replace(program, hessian=_LinkedHessian(program.hessian, links))
    found = InteriorPoint(linked, bounded, lambda _: NEGLIGIBLE * (size or 1.0)).solve()
    # A short projected gradient step puts the values and changes on the bounds that hold them.
    gradient, deviation = program.gradient_at(found.values), control.nearest(found.values, cost).deviation
    pressed = control.project(deviation - (gradient + cost * deviation) / curvature, curvature)
    return replace(found, projection=pressed.with_cost(cost).aligned_with(gradient), gradient=gradient)


@dataclass(frozen=True)
class _LinkedHessian:
    """The `FactorizableHessian` `plain`, with the changes along the links as its state."""

    plain: FactorizableHessian
    links: Links

    def apply(self, direction: Vector) -> Response:
        return self.plain.apply(direction)._replace(state=self.links.matrix @ direction)

    def factorize(self, inverse_hessian: BlockDiagonal, barrier_weights: Vector | None = None) -> NewtonSolve:
        assert barrier_weights is not None
        matrix, inverse = self.links.matrix, _LinkedInverse(inverse_hessian, self.links, barrier_weights)
        solve_plain, last = self.plain.factorize(inverse), list[Response]()  # type: ignore[arg-type]

        def solve(
            offset: Vector,
            state_rhs: Vector | None = None,
            after: Response | None = None,
            forcing: Forcing = EXACT,
        ) -> Response:
            shift = 0.0 if state_rhs is None else state_rhs / barrier_weights
            rhs = matrix @ offset + shift + (matrix @ after.control - after.state if after else 0.0)
            moved = offset - inverse_hessian(matrix.T @ inverse.multipliers(rhs))
            last[:] = [found := solve_plain(moved, after=last[0] if after else None)]
            multipliers = inverse.multipliers(rhs - matrix @ inverse_hessian(found.gradient))
            # From the multipliers, as large barrier weights would magnify the control's round-off.
            changes = multipliers / barrier_weights - shift
            return Response(found.control, found.gradient + matrix.T @ multipliers, changes)

        return solve


class _LinkedInverse:
    """The `InverseHessian` `(plain⁻¹ + Dᵀ diag(weights) D)⁻¹`, by Woodbury's formula. D is that of the links.

    `plain` is diagonal on their dofs.
    """

    def __init__(self, plain: BlockDiagonal, links: Links, weights: Vector) -> None:
        import scipy.sparse
        from scipy.sparse.linalg import splu

        self._plain, self._matrix, self.size = plain, links.matrix, plain.size
        gram = links.matrix @ scipy.sparse.diags_array(plain(np.ones(plain.size))) @ links.matrix.T
        # Between two held values the multipliers along a run are not unique.
        shifts = 1 / weights + _SHIFT * gram.diagonal()
        capacitance = (gram + scipy.sparse.diags_array(shifts)).tocsc()
        self.multipliers = splu(capacitance).solve if len(weights) else np.asarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        free = self._plain(values)
        return free - self._plain(self._matrix.T @ self.multipliers(self._matrix @ free))

    def on_span(self, rows: np.ndarray) -> tuple[np.ndarray, Callable[[Vector], Vector]]:
        images = self(rows.T)
        return rows @ images, images.dot
