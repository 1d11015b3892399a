"""A Hessian `L Lᵀ` of low rank that keeps what each Hessian action has shown.

The Hessian of f is compact, so few directions carry most of it. Each action adds a column by the
symmetric rank-one update, in its stable form with conjugate directions (Nyström's approximation).
For a convex f the result is exact on all these directions, and never exceeds the true Hessian.

An earlier model may serve as a guess for the other directions. Each action corrects it by the same update
where it is too small, and else by that of BFGS, so the model stays positive and exact on what was explored.
"""

from functools import cached_property

import numpy as np

from ocp_dolfinx._interfaces import EXACT, ControlSet, Forcing, InverseHessian, NewtonSolve, Response, Vector

_LARGEST_UPDATE = 100  # An update beyond this many times the Hessian's norm is refused.
_LEAST_EIGENVALUE = 1e-16  # Of the capacitance matrix with a unit diagonal. Less is round-off.
_TOO_SMALL = 0.8  # A guess counts as that if it has less than this share of the curvature in a direction.


class LowRankHessian:
    """A `FactorizableHessian`, by the Sherman-Morrison-Woodbury formula. Its state is `Lᵀ du`.

    `guess` has the rows of an earlier Lᵀ.
    """

    def __init__(self, control: ControlSet, size: int, guess: np.ndarray | None = None) -> None:
        self._control = control
        self._guess = np.zeros((0, size)) if guess is None else guess  # It vanishes on the directions.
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
        return len(self._columns) + len(self._guess)

    @cached_property
    def factor(self) -> np.ndarray:
        """The rows of Lᵀ."""
        return np.vstack([self._columns, self._guess]) if len(self._guess) else self._columns

    def leading(self, least: float, count: int) -> np.ndarray:
        """Rows of Lᵀ for at most `count` of the largest eigenvalues, of those above `least`."""
        control, rows = self._control, self.factor
        images = np.reshape([control.riesz(row) for row in rows], rows.shape)
        eigenvalues, modes = np.linalg.eigh(control.sum(rows @ images.T))
        return modes[:, eigenvalues > least][:, -count:].T @ rows

    def guessed(self, direction: Vector) -> Vector:
        """The model's product with an unexplored direction."""
        return self._control.sum(self._guess @ direction) @ self._guess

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
        if len(self._guess):
            self._guess = self._rest_of_guess(self._directions[-1], self._columns[-1])
        vars(self).pop("factor", None)
        return square / energy

    def _rest_of_guess(self, direction: Vector, action: Vector) -> np.ndarray:
        """The Schur complement of the corrected guess, by a Householder reflection."""
        rows = self._guess
        weights = self._control.sum(rows @ direction)
        if (share := weights @ weights) < _TOO_SMALL:
            rows = np.vstack([rows, (action - weights @ rows) / (1 - share) ** 0.5])
            weights = np.append(weights, (1 - share) ** 0.5)
        weights[-1] += np.copysign(np.linalg.norm(weights), weights[-1])
        return rows[:-1] - np.outer(weights[:-1], 2 * (weights @ rows) / (weights @ weights))

    def apply(self, direction: Vector) -> Response:
        weights = self._control.sum(self.factor @ direction)
        return Response(direction, weights @ self.factor, weights)

    def factorize(
        self, inverse_hessian: InverseHessian, barrier_weights: Vector | None = None
    ) -> NewtonSolve:
        columns, total = self.factor, self._control.sum
        gram, inverse_times = inverse_hessian.on_span(columns)
        capacitance = np.eye(self.rank) + total(gram)
        scales = np.diag(capacitance) ** -0.5
        eigenvalues, eigenvectors = np.linalg.eigh(scales[:, None] * capacitance * scales)
        root = scales[:, None] * eigenvectors / np.maximum(eigenvalues, _LEAST_EIGENVALUE) ** 0.5

        def solve(
            offset: Vector,
            state_rhs: Vector | None = None,
            after: Response | None = None,
            forcing: Forcing = EXACT,
        ) -> Response:
            missed = total(columns @ after.control) - after.state if after else 0.0
            weights, change = np.zeros(self.rank), offset
            for _ in range(2):  # Refine once, as the capacitance matrix has the condition ‖H‖ / cost.
                correction = root @ (root.T @ (total(columns @ change) + missed - weights))
                weights, change = weights + correction, change - inverse_times(correction)
            return Response(change, weights @ columns, weights)

        return solve
