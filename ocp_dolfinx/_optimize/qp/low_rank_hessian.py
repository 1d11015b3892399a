"""A Hessian `L Lᵀ` of low rank that keeps what each Hessian action has shown.

The Hessian of f is compact, so few directions carry most of it. Each action adds a column by the
symmetric rank-one update, in its stable form with conjugate directions (Nyström's approximation).
For a convex f the result is exact on all these directions, and never exceeds the true Hessian.
"""

import numpy as np

from ocp_dolfinx._interfaces import ControlSet, InverseHessian, NewtonSolve, Response, Vector

_LARGEST_UPDATE = 100  # An update beyond this many times the Hessian's norm is refused.
_LEAST_EIGENVALUE = 1e-16  # Of the capacitance matrix with a unit diagonal. Less is round-off.


class LowRankHessian:
    """A `FactorizableHessian`, by the Sherman-Morrison-Woodbury formula. Its state is `Lᵀ du`."""

    def __init__(self, control: ControlSet, size: int) -> None:
        self._control = control
        # Rows, with H directions[k] = columns[k] and directions[j] · columns[k] = δⱼₖ.
        self._directions, self._columns = np.zeros((0, size)), np.zeros((0, size))

    @staticmethod
    def of_modes(control: ControlSet, modes: np.ndarray, eigenvalues: Vector) -> "LowRankHessian":
        """From orthonormal `modes`, as rows, with their positive eigenvalues."""
        hessian, roots = LowRankHessian(control, modes.shape[1]), np.sqrt(eigenvalues)[:, None]
        hessian._directions = modes / roots
        hessian._columns = roots * np.reshape([control.mass(mode) for mode in modes], modes.shape)
        return hessian

    @property
    def rank(self) -> int:
        return len(self._columns)

    def unexplored(self, direction: Vector) -> Vector:
        """The part of a direction that is conjugate to all known ones: H maps it to the model's error."""
        once = direction - self._control.sum(self._columns @ direction) @ self._directions
        twice = once - self._control.sum(self._columns @ once) @ self._directions
        # The second pass removes the round-off of the first. If little is left, all of it was round-off.
        return twice * (self._control.norm(twice) > self._control.norm(once) / 2)

    def add(self, direction: Vector, action: Vector, curvature: float) -> float:
        """Take in the action on an unexplored direction. Gives the update's norm, or 0 if it is refused.

        An update far beyond the Hessian's norm `curvature` shows that H is indefinite or the action noise.
        """
        control = self._control
        # Inexact solves leave the action slightly unsymmetric, which would undo the conjugacy.
        action = action - control.sum(self._directions @ action) @ self._columns
        energy = control.sum(float(direction @ action))
        square = control.sum(float(control.riesz(action) @ action))
        if not 0 < square < _LARGEST_UPDATE * curvature * energy:
            return 0.0
        self._directions = np.vstack([self._directions, direction / energy**0.5])
        self._columns = np.vstack([self._columns, action / energy**0.5])
        return square / energy

    def apply(self, direction: Vector) -> Response:
        weights = self._control.sum(self._columns @ direction)
        return Response(direction, weights @ self._columns, weights)

    def factorize(
        self, inverse_hessian: InverseHessian, barrier_weights: Vector | None = None
    ) -> NewtonSolve:
        columns, total = self._columns, self._control.sum
        gram, yielding = inverse_hessian.on_span(columns)
        capacitance = np.eye(self.rank) + total(gram)
        scales = np.diag(capacitance) ** -0.5
        eigenvalues, eigenvectors = np.linalg.eigh(scales[:, None] * capacitance * scales)
        root = scales[:, None] * eigenvectors / np.maximum(eigenvalues, _LEAST_EIGENVALUE) ** 0.5

        def solve(offset: Vector, state_rhs: Vector | None = None, after: Response | None = None) -> Response:
            missed = total(columns @ after.control) - after.state if after else 0.0
            weights, change = np.zeros(self.rank), offset
            for _ in range(2):  # Refine once, as the capacitance matrix has the condition ‖H‖ / cost.
                correction = root @ (root.T @ (total(columns @ change) + missed - weights))
                weights, change = weights + correction, change - yielding(correction)
            return Response(change, weights @ columns, weights)

        return solve
