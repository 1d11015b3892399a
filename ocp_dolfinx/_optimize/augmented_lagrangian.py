"""Bounds on integrals c(u), as the augmented Lagrangian of Hestenes, Powell and Rockafellar:

f(u) + Σ penalty/2 dist(c(u) + multiplier / penalty, [lower, upper])² - multiplier² / (2 penalty)
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ocp_dolfinx._interfaces import (
    BlockDiagonal,
    BoundedValues,
    ConstrainedEvaluation,
    Evaluation,
    FactorizableHessian,
    Model,
    NewtonSolve,
    Response,
    Vector,
)

_ROUND_OFF = 1e-13  # The relative error of a constraint's value after direct solves.
_ERROR_PER_ACCURACY = 10  # That error after iterative solves, over their accuracy.


@dataclass(frozen=True)
class AugmentedLagrangian:
    """A `Model` on top of `plain`, whose evaluations are constrained ones. `total` sums over the ranks.

    A constraint with the penalty zero is switched off.
    """

    plain: Model
    total: Any
    lower: Vector
    upper: Vector
    multipliers: Vector
    penalties: Vector
    is_affine: bool  # Whether all c are.

    @property
    def is_quadratic(self) -> bool:
        return self.plain.is_quadratic and self.is_affine and bool((self.lower == self.upper).all())

    @property
    def is_convex(self) -> bool:
        return self.plain.is_convex and self.is_affine

    @property
    def is_exact(self) -> bool:
        return self.plain.is_exact

    @property
    def has_coarse_hessian(self) -> bool:
        return self.plain.has_coarse_hessian

    @property
    def reuses_hessian_solves(self) -> bool:
        return self.plain.reuses_hessian_solves

    @property
    def is_small(self) -> bool:
        return self.plain.is_small

    @property
    def is_factorizable(self) -> bool:
        return self.plain.is_factorizable

    @property
    def low_rank_budget(self) -> int:
        return self.plain.low_rank_budget

    def with_penalty(self, penalty: float) -> "AugmentedLagrangian":
        return replace(self, plain=self.plain.with_penalty(penalty))

    def at(self, control: Vector, accuracy: float, near: Any) -> "AugmentedEvaluation":
        near = near.plain if isinstance(near, AugmentedEvaluation) else near
        plain = cast(ConstrainedEvaluation, self.plain.at(control, accuracy, near))
        return AugmentedEvaluation(self, plain, accuracy)


class AugmentedEvaluation:
    """The `Evaluation` of an `AugmentedLagrangian`.

    `multipliers` are the next ones: with them, the Lagrangian has this evaluation's gradient.
    `violations` vanish if the bounds hold, and each bound with a multiplier is met.
    """

    def __init__(self, model: AugmentedLagrangian, plain: ConstrainedEvaluation, accuracy: float) -> None:
        self._model, self.control, self._accuracy = model, plain.control, accuracy
        values, is_on = plain.constraints, model.penalties > 0
        shifted = values + np.divide(model.multipliers, model.penalties, np.zeros(len(values)), where=is_on)
        nearest = np.clip(shifted, model.lower, model.upper)
        self.violations = values - nearest
        self._is_active = is_on & ((nearest != shifted) | (model.lower == model.upper))
        self.multipliers = self._is_active * (model.multipliers + model.penalties * self.violations)
        self.plain = plain.with_multipliers(self.multipliers)
        self.value = plain.value + float((model.multipliers + self.multipliers) @ self.violations) / 2

    @property
    def bounded(self) -> BoundedValues | None:
        return self.plain.bounded

    @property
    def point(self) -> Any:
        return self.plain.point

    def gradient(self) -> Vector:
        return self.plain.gradient()

    @cached_property
    def _factor(self) -> np.ndarray:
        """The rows R of the penalty's part `Rᵀ R` of the Hessian."""
        active = np.flatnonzero(self._is_active).tolist()
        rows = [self._model.penalties[k] ** 0.5 * self.plain.constraint_gradient(k) for k in active]
        return np.reshape(rows, (len(active), len(self.control)))

    def hessian(self, direction: Vector, accuracy: float, coarse: bool = False) -> Vector:
        penalized = self._model.total(self._factor @ direction) @ self._factor
        return self.plain.hessian(direction, accuracy, coarse) + penalized

    def gauss_newton(self) -> "AugmentedEvaluation":
        if (plain := self.plain.gauss_newton()) is self.plain:
            return self
        twin = copy(self)
        twin.plain = cast(ConstrainedEvaluation, plain)
        return twin

    def bounded_change(self, direction: Vector) -> Vector:
        return self.plain.bounded_change(direction)

    def factorizable_hessian(self) -> FactorizableHessian:
        return _UpdatedHessian(self.plain.factorizable_hessian(), self._factor, self._model.total)

    def value_error(self) -> float:
        accuracy = _ROUND_OFF if self._model.is_exact else _ERROR_PER_ACCURACY * self._accuracy
        return self.plain.value_error() + accuracy * float(
            np.abs(self.multipliers * self.plain.constraints).sum()
        )

    def gradient_magnitude(self) -> Vector:
        """The plain magnitude, plus the round-off of c as the penalty magnifies it."""
        sizes = (self._model.penalties**0.5 * np.abs(self.plain.constraints))[self._is_active]
        return self.plain.gradient_magnitude() + sizes @ np.abs(self._factor)


def multipliers_of(evaluation: Evaluation) -> Vector:
    """The multipliers of the bounds on integrals; none for an evaluation without such bounds."""
    return evaluation.multipliers if isinstance(evaluation, AugmentedEvaluation) else np.zeros(0)


@dataclass(frozen=True)
class _UpdatedHessian:
    """`plain + factorᵀ factor`, by the Sherman-Morrison-Woodbury formula."""

    plain: FactorizableHessian
    factor: np.ndarray
    total: Any

    def apply(self, direction: Vector) -> Response:
        response = self.plain.apply(direction)
        return response._replace(
            gradient=response.gradient + self.total(self.factor @ direction) @ self.factor
        )

    def factorize(self, compliance: BlockDiagonal, stiffness: Vector | None = None) -> NewtonSolve:
        solve_plain, factor = self.plain.factorize(compliance, stiffness), self.factor
        if not len(factor):
            return solve_plain
        units = [solve_plain(-compliance(row)) for row in factor]
        controls, gradients, states = (np.array(rows) for rows in zip(*units, strict=True))
        capacitance = np.eye(len(factor)) - self.total(factor @ controls.T)

        def solve(offset: Vector, force: Vector | None = None, after: Response | None = None) -> Response:
            found = solve_plain(offset, force, after)
            weights = np.linalg.solve(capacitance, self.total(factor @ found.control))
            return Response(
                found.control + weights @ controls,
                found.gradient + weights @ (gradients + factor),
                found.state + weights @ states,
            )

        return solve
